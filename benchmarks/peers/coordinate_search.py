"""`CoordinateSearch` against HumpDay's `CoordinateDescent`, at equal budgets of values.

A case's error is the median of `f - f*` over 30 runs. Both start at random points of the box, and the
minimiser lies off its centre. Run: python -m benchmarks.peers.coordinate_search
"""

import itertools
import random
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from humpday.optimizers.search_algorithms import CoordinateDescent

import pscd_jax as pscd

RUNS = 30
BUDGETS = (200, 2000)
OFFSETS = (0.0, 100.0)


def sphere(x: Any, xp: Any) -> Any:
    return xp.sum((10 * x - 5.7) ** 2)


def rosenbrock(x: Any, xp: Any) -> Any:
    x = 4 * x - 2
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(x: Any, xp: Any) -> Any:
    x = 10 * x - 5.7
    return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2))) - xp.exp(xp.mean(xp.cos(2 * np.pi * x)))


def peer_error(fun: Any, size: int, budget: int, offset: float) -> float:
    values = []
    for seed in range(RUNS):
        random.seed(seed)
        np.random.seed(seed)
        values.append(
            CoordinateDescent(lambda x: fun(np.asarray(x), np) + offset, budget, size).optimize()[0]
        )
    return float(np.median(values)) - offset


def shifted(x: jax.Array, fun: Any, offset: float) -> jax.Array:
    return fun(x, jnp) + offset


def our_error(fun: Any, size: int, budget: int, offset: float) -> float:
    values = [
        pscd.minimize(
            shifted, pscd.Box(0, 1, shape=size), key=jax.random.key(seed), solver=pscd.CoordinateSearch(),
            x0=np.random.default_rng(seed).uniform(size=size), args=(fun, offset), max_evals=budget,
        ).fun
        for seed in range(RUNS)
    ]  # fmt: skip
    return float(np.median(values)) - offset


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    errors = []
    for case in itertools.product((sphere, rosenbrock, ackley), (2, 5, 10), BUDGETS, OFFSETS):
        errors.append((our_error(*case), peer_error(*case)))
        print(case[0].__name__, *case[1:], *(f"{error:.2g}" for error in errors[-1]), flush=True)
    text = (
        f"With equal budgets, `CoordinateSearch` ends lower than HumpDay's coordinate search in "
        f"{sum(ours < theirs for ours, theirs in errors)} of {len(errors)} cases with 2 to 10 variables."
    )
    print(text)


if __name__ == "__main__":
    main()
