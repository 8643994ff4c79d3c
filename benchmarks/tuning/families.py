"""Generators that draw a new problem from a seed, with its own size, units, box and rotation.

Every minimum is known by construction. A fit's target is its value at the parameters that made its data.
`Auto` is tuned on the families in `TUNED`, with seeds below 1000. Those in `UNSEEN` only report.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pscd_jax as pscd

Generator = np.random.Generator
POINTS = 64


class Draw(NamedTuple):
    fun: Callable[..., Any]  # of `x` and `data`
    lower: np.ndarray
    upper: np.ndarray
    data: Any
    target: float
    constraint: pscd.Constraint | None = None

    def solve(self, seed: int, **options: Any) -> pscd.Result:
        box, key = pscd.Box(self.lower, self.upper), jax.random.key(seed)
        return pscd.minimize(
            self.fun, box, key=key, args=(self.data,), constraints=self.constraint, **options
        )


def landscape(
    shape: Callable[[Array, Array], Array], sizes: list[int], sides: tuple[float, float], turned: bool = True,
    rule: Callable[[Array, Array], Array] | None = None, is_equality: bool = True,
) -> Callable[[Generator], Draw]:  # fmt: skip
    """`shape(z, numbers)` and any `rule` are 0 at z = 0. The rule is added with a multiplier, so it binds."""

    def centred(x: Array, data: dict[str, Array]) -> Array:
        return jnp.sum(data["turn"] * ((x - data["truth"]) / data["units"])[None], axis=1)

    def held(x: Array, data: dict[str, Array]) -> Array:
        return rule(centred(x, data), data["numbers"]) if rule else jnp.zeros(())

    def fun(x: Array, data: dict[str, Array]) -> Array:
        return data["size"] * (shape(centred(x, data), data["numbers"]) - data["pull"] * held(x, data) + 1)

    def draw(rng: Generator) -> Draw:
        n = rng.choice(sizes)
        units, side = 10 ** rng.uniform(-2, 2, n), np.exp(rng.uniform(*np.log(sides)))
        lower = side * units * rng.uniform(-1, 0, n)
        data = {
            "truth": lower + side * units * rng.uniform(0.15, 0.85, n),
            "turn": np.linalg.qr(rng.normal(size=(n, n)))[0] if turned else np.eye(n),
            "units": units, "numbers": rng.random((8, n)), "size": 10 ** rng.uniform(-3, 3),
            "pull": side * rng.random() / 2,
        }  # fmt: skip
        constraint = rule and pscd.Constraint(held, 0 if is_equality else -np.inf, 0)
        return Draw(fun, lower, lower + side * units, data, data["size"] * (1 + 1e-5), constraint)

    return draw


def inverse(
    model: Callable[[Array, Array], Array], term: list[tuple[float, float]], counts: list[int], form: str,
    noise: float = 0.0, points: int = POINTS,
) -> Callable[[Generator], Draw]:  # fmt: skip
    """A sum of terms with the given ranges. `form` is how a user writes the misfit."""

    def residuals(x: Array, data: dict[str, Array]) -> Array:
        return model((x / data["units"]).reshape(-1, len(term)).T[..., None], data["t"]).sum(0) - data["y"]

    forms = {
        "sum": lambda x, data: jnp.sum(residuals(x, data) ** 2),
        "rms": lambda x, data: jnp.sqrt(jnp.mean(residuals(x, data) ** 2)),
        "cauchy": lambda x, data: jnp.sum(jnp.log1p(residuals(x, data) ** 2)),
        "residuals": pscd.LeastSquares(residuals),
    }

    def draw(rng: Generator) -> Draw:
        lower, upper = np.tile(np.array(term, float).T, rng.choice(counts))
        units, share = 10 ** rng.uniform(-2, 2, lower.size), rng.uniform(0.1, 0.9, lower.size)
        ratio = np.where(lower > 0, upper / np.where(lower > 0, lower, 1), 1)
        truth = units * np.where(ratio > 30, lower * ratio**share, lower + share * (upper - lower))
        data = {"units": units, "t": np.sort(rng.random(points)), "y": np.zeros(points)}
        exact = np.asarray(residuals(truth, data))
        scatter = exact.std() * (noise or 1e-4)
        data["y"] = exact + scatter * rng.normal(size=points)
        return Draw(forms[form], lower * units, upper * units, data, float(forms[form](truth, data)))

    return draw


def ripples(z: Array, u: Array) -> Array:
    return jnp.sum((0.02 + 0.2 * u[0]) * z**2 + (0.5 + u[1]) * (1 - jnp.cos((2 + 3 * u[2]) * z)))


def deep_ripples(z: Array, u: Array) -> Array:
    return jnp.sum(z**2 + (6 + 6 * u[0]) * (1 - jnp.cos(2 * np.pi * z)))


def terraces(z: Array, u: Array) -> Array:
    return jnp.log1p(jnp.sum((0.5 + u[0]) * z**2)) + 1 - jnp.exp(jnp.mean(jnp.cos((3 + 3 * u[1]) * z)) - 1)


def double_wells(z: Array, u: Array) -> Array:
    return jnp.sum(z**2 * ((z - 1 - u[0]) ** 2 + 0.05 + 0.3 * u[1]))


def valley(z: Array, u: Array) -> Array:
    return jnp.sum(jnp.cosh(z * u[0]) - 1 + 30 * u[1] * (jnp.roll(z, 1) - z**2 * u[2]) ** 2 + 0.1 * z**2)


def pits(z: Array, u: Array) -> Array:
    """Gaussian wells on a slope, of which the deepest is at 0."""
    others = jnp.sum((z[None] - 6 * (u[1:] - 0.5)) ** 2, axis=1)
    depths = jnp.append(jnp.exp(-(z @ z) / (0.6 + u[0, 0])), 0.9 * u[1:, 1] * jnp.exp(-others / 1.5))
    return 1 - jnp.max(depths) + 0.01 * z @ z


def swell(z: Array, u: Array) -> Array:
    return 0.15 * z @ z + jnp.sum(1 - jnp.cos(3 * (u[:3] - 0.5) @ z))


def plane(z: Array, u: Array) -> Array:
    return (0.5 + u[7]) @ z


def budget(z: Array, u: Array) -> Array:
    return jnp.sum(z)


def sphere(z: Array, u: Array) -> Array:
    centre = 1 + 2 * u[7]
    return (z @ z - 2 * centre @ z) / jnp.sqrt(centre @ centre)


def tone(p: Array, t: Array) -> Array:
    return p[0] * jnp.sin(p[1] * t + p[2])


def modulated(p: Array, t: Array) -> Array:
    return p[0] * jnp.cos(p[1] * t + p[2] * jnp.sin(p[3] * t))


def orbit(p: Array, t: Array) -> Array:
    return p[0] * jnp.sin(2 * np.pi * t / p[1] + p[2])


def line(p: Array, t: Array) -> Array:
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)


def thin_film(p: Array, t: Array) -> Array:
    """The light that a layer of some thickness, finesse and dispersion lets through."""
    return p[0] / (1 + p[1] * jnp.sin(p[2] * (1 + t) * (1 + p[3] * t**2)) ** 2)


def chirp(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3] * t**2 + p[4])


def echo(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-(((t - p[1]) / 0.12) ** 2)) * jnp.cos(p[2] * (t - p[1]))


def pulsar(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(jnp.cos(2 * np.pi * t / p[1] + p[2]))


def decay(p: Array, t: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * t)


def dose_response(p: Array, t: Array) -> Array:
    return p[0] / (1 + jnp.exp(p[1] * (p[2] - t)))


HEIGHT, PHASE = (0.3, 2), (-np.pi, np.pi)
TUNED = {
    "scalar": {
        "tones": inverse(tone, [HEIGHT, (5, 120), PHASE], [1, 2, 3], "sum"),
        "modulation": inverse(modulated, [HEIGHT, (20, 100), (0.3, 4), (3, 30)], [1], "sum"),
        "robust-tones": inverse(tone, [HEIGHT, (5, 60), PHASE], [1, 2], "cauchy"),
        "ripples": landscape(ripples, [2, 4, 7], (10, 100)),
        "aligned-ripples": landscape(ripples, [3, 8, 15], (10, 100), turned=False),
        "double-wells": landscape(double_wells, [2, 4, 6], (4, 8)),
        "valley": landscape(valley, [2, 5], (3, 10)),
        "pits": landscape(pits, [2, 3, 4], (5, 9)),
    },
    "fit": {
        "orbits": inverse(orbit, [HEIGHT, (0.002, 1), PHASE], [1, 2], "residuals", 0.2, 150),
        "lines": inverse(line, [HEIGHT, (0, 1), (0.01, 0.08)], [2, 3, 4], "residuals", 0.02, 150),
        "decays": inverse(decay, [(0, 5), (0.1, 100)], [2, 3], "residuals", 0.002),
    },
    "constrained": {
        "ripples-on-a-plane": landscape(ripples, [3, 5, 8], (6, 20), turned=False, rule=plane),
        "deep-ripples-on-a-sphere": landscape(deep_ripples, [4, 8], (8, 12), turned=False, rule=sphere),
        "deep-ripples-on-a-budget": landscape(deep_ripples, [5, 10], (8, 12), turned=False, rule=budget),
        "wells-in-a-ball": landscape(double_wells, [2, 4, 6], (4, 8), rule=sphere, is_equality=False),
        "valley-on-a-sphere": landscape(valley, [3, 5], (3, 10), rule=sphere),
    },
}
UNSEEN = {
    "scalar": {
        "thin-film": inverse(thin_film, [HEIGHT, (0.2, 3), (5, 60), (0, 0.2)], [1], "sum"),
        "chirp": inverse(chirp, [HEIGHT, (0, 3), (10, 90), (-30, 30), PHASE], [1], "rms"),
        "echoes": inverse(echo, [HEIGHT, (0, 1), (30, 90)], [1, 2, 3], "sum", points=150),
        "terraces": landscape(terraces, [2, 5, 10], (8, 40)),
        "swell": landscape(swell, [2, 3, 6], (8, 30)),
    },
    "fit": {
        "pulsar": inverse(pulsar, [HEIGHT, (0.001, 1), PHASE], [1], "residuals", 0.3, 150),
        "dose-response": inverse(dose_response, [(-2, 2), (5, 100), (0, 1)], [1, 2, 3], "residuals", 0.02),
    },
    "constrained": {
        "terraces-on-a-sphere": landscape(terraces, [3, 5, 8], (6, 15), turned=False, rule=sphere),
        "swell-in-a-half-space": landscape(swell, [2, 4, 6], (8, 30), rule=plane, is_equality=False),
    },
}


def draws(family: Callable[[Generator], Draw], first: int, count: int) -> list[tuple[int, Draw]]:
    return [(seed, family(np.random.default_rng(seed))) for seed in range(first, first + count)]
