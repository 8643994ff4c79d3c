"""A validation set of problems. It accepts or rejects a finished change.

Every minimum is known by construction: a fit's data come from its own model, without noise. Each seed moves
the minimum within the box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Family(NamedTuple):
    """`fun(x, truth)` is 0 at `x = truth`, and nowhere lower."""

    fun: Callable[[Array, Array], Array]
    lower: np.ndarray
    upper: np.ndarray
    target: float

    def truth(self, seed: int) -> np.ndarray:
        fraction = np.random.default_rng([17, seed]).uniform(0.15, 0.85, self.lower.size)
        return self.lower + fraction * (self.upper - self.lower)


def landscape(fun: Callable[[Array], Array], size: int, side: float, turned: bool = False) -> Family:
    """A function with its minimum at 0, moved to the truth."""
    turn = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0] if turned else np.eye(size)
    bound = np.full(size, float(side))
    return Family(lambda x, truth: fun(jnp.sum(turn * (x - truth)[None], axis=1)), -bound, bound, 1e-6)


def fit(model: Callable[[Array], Array], lower: list[float], upper: list[float]) -> Family:
    def misfit(x: Array, truth: Array) -> Array:
        return jnp.mean((model(x) - model(truth)) ** 2)

    return Family(misfit, np.array(lower, float), np.array(upper, float), 1e-9)


def egg_crate(z: Array) -> Array:
    return jnp.sum(z**2 + 25 * jnp.sin(z) ** 2)


def ripples_in_a_trough(z: Array) -> Array:
    return jnp.sum(np.geomspace(0.01, 0.1, z.size) * z**2 + 1 - jnp.cos(np.linspace(2, 5, z.size) * z))


def ripples_on_a_cone(z: Array) -> Array:
    return jnp.sqrt(1 + jnp.sum(z**2)) - 1 + jnp.sum(jnp.sin(2 * z) ** 2)


def rings(z: Array) -> Array:
    radius = jnp.sqrt(jnp.sum(z**2) + 1e-30)
    return 1 - jnp.cos(3 * radius) + 0.02 * radius**2


def double_wells(z: Array) -> Array:
    return jnp.sum(z**2 * ((z - 1.5) ** 2 + 0.1))


def three_bowls(z: Array) -> Array:
    others = jnp.minimum(0.3 + 0.5 * jnp.sum((z - 1) ** 2), 0.6 + 0.4 * jnp.sum((z + 1) ** 2))
    return jnp.minimum(jnp.sum(z**2), others)


TIMES = np.sort(np.random.default_rng(0).uniform(0, 1, 48))
ANTENNAS = np.random.default_rng(1).uniform(-6, 6, (2, 14))
ANCHORS = np.array([[0.0, 0.0], [1.0, 0.1], [0.4, 0.9]])


def three_tones(p: Array) -> Array:
    return jnp.sum(p[0:3] * jnp.sin(p[3:6] * TIMES[:, None] + p[6:9]), axis=1)


def chirp(p: Array) -> Array:
    return p[0] * jnp.sin(p[1] * TIMES + p[2] * TIMES**2 + p[3])


def modulated_amplitude(p: Array) -> Array:
    return (1 + p[0] * jnp.cos(p[1] * TIMES + p[2])) * jnp.cos(p[3] * TIMES + p[4])


def modulated_phase(p: Array) -> Array:
    return p[0] * jnp.cos(p[1] * TIMES + p[2] * jnp.sin(p[3] * TIMES))


def ring_down(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES + p[3]) + p[4]


def two_bearings(p: Array) -> Array:
    """Two plane waves, as an array of antennas receives them."""
    phases = ANTENNAS[0][:, None] * p[0:2] + ANTENNAS[1][:, None] * p[2:4]
    return jnp.concatenate([jnp.sum(p[4:6] * wave(phases), axis=1) for wave in (jnp.cos, jnp.sin)])


def three_lines(p: Array) -> Array:
    """A spectrum of Lorentzian lines."""
    return jnp.sum(p[0:3] / (1 + ((np.linspace(0, 1, 64)[:, None] - p[3:6]) / p[6:9]) ** 2), axis=1)


def sensor_network(p: Array) -> Array:
    """The squared distances along a chain of five sensors, and from each to one of three anchors."""
    places = p.reshape(5, 2)
    gaps = [places[1:] - places[:-1], places[2:] - places[:-2], places - ANCHORS[[0, 1, 2, 0, 1]]]
    return jnp.sum(jnp.concatenate(gaps) ** 2, axis=1)


def robot_arm(p: Array) -> Array:
    """Where the second and the last joint of a planar arm lie."""
    angles, links = jnp.sum(np.tri(5) * p[None], axis=1), np.array([[5, 4, 0, 0, 0], [5, 4, 3, 2, 1]]) / 5
    return jnp.concatenate([jnp.sum(links * wave(angles)[None], axis=1) for wave in (jnp.cos, jnp.sin)])


def oral_dose(p: Array) -> Array:
    """The concentration of a drug that is absorbed, and then cleared."""
    return p[0] * (jnp.exp(-p[1] * 24 * TIMES) - jnp.exp(-p[2] * 24 * TIMES))


RIPPLES = {
    "egg-crate-2": landscape(egg_crate, 2, 400, turned=True),
    "trough-4": landscape(ripples_in_a_trough, 4, 150, turned=True),
    "trough-10": landscape(ripples_in_a_trough, 10, 150),
    "cone-6": landscape(ripples_on_a_cone, 6, 60, turned=True),
    "cone-10": landscape(ripples_on_a_cone, 10, 60, turned=True),
    "rings-3": landscape(rings, 3, 40),
}
FREQUENCIES = {
    "three-tones": fit(three_tones, [0.3] * 3 + [5] * 3 + [-4] * 3, [2] * 3 + [90] * 3 + [4] * 3),
    "chirp": fit(chirp, [0.3, 5, -40, -4], [2, 90, 40, 4]),
    "amplitude-mod": fit(modulated_amplitude, [0.1, 3, -4, 30, -4], [1, 30, 4, 120, 4]),
    "phase-mod": fit(modulated_phase, [0.3, 20, 0.3, 3], [2, 100, 4, 30]),
    "ring-down": fit(ring_down, [0.3, 0.2, 5, -4, -1], [3, 4, 120, 4, 1]),
    "bearings": fit(two_bearings, [-1.5] * 4 + [0.3] * 2, [1.5] * 4 + [2] * 2),
}
FEW_BASINS = {
    "double-wells-4": landscape(double_wells, 4, 3, turned=True),
    "three-bowls-6": landscape(three_bowls, 6, 3),
    "three-lines": fit(three_lines, [0.2] * 3 + [0] * 3 + [0.01] * 3, [3] * 3 + [1] * 3 + [0.08] * 3),
    "sensors": fit(sensor_network, [0] * 10, [1] * 10),
    "robot-arm": fit(robot_arm, [-2.5] * 5, [2.5] * 5),
    "oral-dose": fit(oral_dose, [1, 0.02, 0.4], [20, 0.3, 4]),
}
KINDS = {"Ripples on a bowl": RIPPLES, "Frequencies and phases": FREQUENCIES, "A few basins": FEW_BASINS}
FAMILIES = RIPPLES | FREQUENCIES | FEW_BASINS
