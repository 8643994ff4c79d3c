"""Models without a natural box, beside 16 starts of `optax.lbfgs`; and a circuit with and without `periodic`.

python -m benchmarks.peers.open_models [sampler] [periodic]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import pscd_jax as pscd
from benchmarks.common import pages

SEEDS, STARTS = 5, 16
# A start of the peer ends at this gradient, or after so many iterations.
TOLERANCE, ITERATIONS = 1e-8, 500


class Model(NamedTuple):
    loss: Callable[..., Any]
    sampler: Callable[..., Any]
    data: tuple[Any, ...]


def _misfit(factors: Any, matrix: Any, seen: Any) -> Any:
    return jnp.sum(seen * (factors["left"] @ factors["right"].T - matrix) ** 2)


def _factors(key: Any) -> Any:
    return dict(zip(("left", "right"), 0.1 * jax.random.normal(key, (2, 200, 5)), strict=True))


def completion(rng: np.random.Generator) -> Model:
    left, right = rng.normal(size=(2, 200, 5))
    matrix = left @ right.T + 0.01 * rng.normal(size=(200, 200))
    return Model(_misfit, _factors, (matrix, 1.0 * (rng.random((200, 200)) < 0.12)))


NETWORK = nn.Sequential(
    [
        nn.Dense(12, param_dtype=float),
        nn.tanh,
        nn.Dense(12, param_dtype=float),
        nn.tanh,
        nn.Dense(1, param_dtype=float),
    ]
)


def _error(params: Any, x: Any, y: Any) -> Any:
    return jnp.mean((NETWORK.apply(params, x)[:, 0] - y) ** 2)


def _weights(key: Any) -> Any:
    return NETWORK.init(key, jnp.zeros((1, 2)))


def network(rng: np.random.Generator) -> Model:
    x, waves = rng.uniform(-2, 2, (200, 2)), rng.normal(size=(2, 2))
    return Model(_error, _weights, (x, np.prod(np.sin(2 * x @ waves), axis=1)))


def _intensities(x: Any, probes: Any, measured: Any) -> Any:
    return jnp.mean(((probes @ x) ** 2 - measured) ** 2)


def _signal(key: Any) -> Any:
    return jax.random.normal(key, (64,)) / 8


def phase_retrieval(rng: np.random.Generator) -> Model:
    probes = rng.normal(size=(192, 64))
    return Model(
        _intensities, _signal, (probes, (probes @ rng.normal(size=64) / 8) ** 2 + 0.01 * rng.normal(size=192))
    )


def _lbfgs(loss: Callable[..., Any], start: Any, data: tuple[Any, ...]) -> tuple[Any, Any]:
    """The lowest value, and the values and gradients that it took."""
    optimizer, fun = optax.lbfgs(), lambda params: loss(params, *data)

    def step(carry: Any) -> Any:
        params, state, count = carry
        value, gradient = optax.value_and_grad_from_state(fun)(params, state=state)
        updates, state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=fun)
        return optax.apply_updates(params, updates), state, count + 2 * state[-1].info.num_linesearch_steps

    def goes_on(carry: Any) -> Any:
        state = carry[1]
        is_steep = optax.tree.norm(state[-1].grad) > TOLERANCE
        is_falling = state[-1].info.decrease_error <= 0
        return (state[0].count == 0) | ((state[0].count < ITERATIONS) & is_steep & is_falling)

    params, _, count = jax.lax.while_loop(goes_on, step, (start, optimizer.init(start), 2))
    return fun(params), count


def sampler() -> None:
    rows, peer = [], jax.jit(_lbfgs, static_argnums=0)
    for name, draw in {
        "Completion, 2,000 variables": completion,
        "Flax network, 205": network,
        "Phase retrieval, 64": phase_retrieval,
    }.items():
        shares, counts = [], []
        for seed in range(SEEDS):
            model, key = draw(np.random.default_rng(seed)), jax.random.key(seed)
            ends = np.array(
                [peer(model.loss, model.sampler(each), model.data) for each in jax.random.split(key, STARTS)]
            )
            lowest, count = ends[:, 0].min(), int(ends[:, 1].sum())
            result = pscd.minimize(
                model.loss,
                key=key,
                solver=pscd.Auto(sampler=model.sampler),
                args=model.data,
                target=lowest * (1 + 1e-6),
                max_evals=2 * count,
            )
            shares.append(int(result.nfev + result.ngev) / count if result.success else np.inf)
            counts.append(count)
            print(name, lowest, count, shares[-1], flush=True)
        rows.append([name, f"{np.median(counts):,.0f}", f"{np.median(shares):.2f}", f"{max(shares):.2f}"])
    pages.rewrite(
        "benchmarks.md",
        "open-models",
        pages.table(["Model", "Peer's evaluations", "Our share, median", "Worst"], rows),
    )


QUBITS, LAYERS, BUDGET = 8, 13, 10_000


def energy(angles: Any, fields: Any) -> Any:
    """Of an Ising chain in transverse `fields`, after layers of Y rotations and a ladder of CNOT gates."""
    index = np.arange(2**QUBITS)
    bits = index >> np.arange(QUBITS)[:, None] & 1

    def layer(state: Any, halves: Any) -> tuple[Any, None]:
        turns = [
            jnp.array([[jnp.cos(half), -jnp.sin(half)], [jnp.sin(half), jnp.cos(half)]]) for half in halves
        ]
        left, right = (
            functools.reduce(jnp.kron, part) for part in (turns[: QUBITS // 2], turns[QUBITS // 2 :])
        )
        return (left @ state.reshape(len(left), -1) @ right.T).ravel()[index ^ index >> 1], None

    state = jax.lax.scan(layer, 1.0 * (index == 0), angles / 2)[0]
    flipped = fields @ state[index ^ 1 << np.arange(QUBITS)[:, None]]
    return -state @ (flipped + np.sum(1 - 2 * (bits[1:] ^ bits[:-1]), axis=0) * state)


def periodic() -> None:
    rows, fields = [], np.random.default_rng(0).uniform(0.5, 1.5, QUBITS)
    couplings = np.diag(fields) + np.eye(QUBITS, k=1)
    ground = -np.linalg.svd(couplings, compute_uv=False).sum()
    for is_periodic in (True, False):
        box = pscd.Box(-np.pi, np.pi, shape=(LAYERS, QUBITS), periodic=is_periodic)
        found = pscd.minimize_many(
            energy, box, key=jax.random.key(0), runs=2 * SEEDS, args=fields, max_evals=BUDGET
        )
        stuck = np.sum(np.abs(found.x) == np.pi) / len(found)
        rows.append([f"`periodic={is_periodic}`", f"{np.median(found.fun - ground):.2g}", f"{stuck:.1f}"])
        print(rows[-1], flush=True)
    pages.rewrite(
        "benchmarks.md",
        "periodic",
        pages.table(["Box", "Energy above the ground state", "Angles at ±π"], rows),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["sampler", "periodic"]:
        {"sampler": sampler, "periodic": periodic}[part]()
