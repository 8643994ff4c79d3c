"""Time and memory of one fit with its errors, for 100,000 and for 1,000,000 data points.

    python -m benchmarks.speed.fit_scaling [--points 100000]

The search is global, with a fixed number of evaluations. The memory is all that XLA sets aside for the fit.
"""

import argparse
import timeit

import jax
import numpy as np
from jax import Array

import pscd_jax as pscd
from benchmarks.common.applied_fits import exponentials

TRUTH, NOISE, MAX_EVALS = np.array([3, 0.7, 0.5]), 0.1, 100


def fit(x: Array, y: Array, sigma: Array) -> tuple[Array, Array]:
    box, key = pscd.Box([0, 0.01, -5], [50, 100, 5]), jax.random.key(0)
    found = pscd.curve_fit(exponentials, x, y, box, key=key, sigma=sigma, max_evals=MAX_EVALS)
    return found.x, found.stderr


def measure(points: int) -> np.ndarray:
    x, sigma = np.linspace(0, 10, points), np.full(points, NOISE)
    data = jax.device_put((x, exponentials(x, TRUTH) + np.random.default_rng(0).normal(0, sigma), sigma))
    program = jax.jit(fit).lower(*data).compile()
    found, errors = jax.block_until_ready(program(*data))
    seconds = np.median(timeit.repeat(lambda: jax.block_until_ready(program(*data)), number=1))
    memory = program.memory_analysis()
    assert memory is not None
    megabytes = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6
    off = np.max(np.abs(found - TRUTH) / errors)
    print(
        f"{points:9,} points: {seconds:.2f} s, {megabytes:.1f} MB, {off:.1f} standard errors from the truth"
    )
    return np.array([seconds, megabytes])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--points", type=int, default=100_000, help="of the smaller fit")
    points = parser.parse_args().points
    jax.config.update("jax_enable_x64", True)
    smaller = measure(points)
    seconds, memory = measure(10 * points) / smaller
    print(f"Ten times the points take {seconds:.1f} times as long, and {memory:.1f} times the memory.")


if __name__ == "__main__":
    main()
