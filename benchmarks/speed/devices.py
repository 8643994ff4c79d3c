"""The speed of a mesh of two CPU devices against a mesh of one, for the published method on RG-10."""

import time

import jax

import pscd_jax as pscd
from pscd_jax import problems

RUNS, REPEATS = 512, 4


def seconds(devices: int) -> float:
    problem, mesh = (
        problems.get("RG-10"),
        jax.make_mesh((devices,), ("runs",), devices=jax.devices()[:devices]),
    )
    began = time.perf_counter()
    result = pscd.minimize_many(
        problem.fun, problem.box, key=jax.random.key(0), runs=RUNS, mesh=mesh,
        solver=pscd.PSCD(), target=problem.target, max_values=50_000,
    )  # fmt: skip
    jax.block_until_ready(result)
    return time.perf_counter() - began


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    # The first round compiles.
    rounds = [(seconds(1), seconds(2)) for _ in range(1 + REPEATS)][1:]
    one, two = map(min, zip(*rounds, strict=True))
    print(f"A mesh of two CPU devices is {one / two:.1f} times as fast as a mesh of one.")


if __name__ == "__main__":
    main()
