"""Time and peak memory for 1,000 and 10,000 runs of the published method on RG-10."""

import resource
import sys
import time

import jax

import pscd_jax as pscd
from pscd_jax import problems


def seconds(runs: int) -> float:
    problem, began = problems.get("RG-10"), time.perf_counter()
    result = pscd.minimize_many(
        problem.fun, problem.box, key=jax.random.key(0), runs=runs,
        solver=pscd.PSCD(), target=problem.target, max_values=50_000,
    )  # fmt: skip
    jax.block_until_ready(result)
    return time.perf_counter() - began


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    seconds(2)  # Compile.
    few, many = seconds(1_000), seconds(10_000)
    text = (
        f"10,000 runs of `PSCD` on RG-10 take {many / few:.1f} times as long as 1,000, and the process "
        f"peaks at {peak_megabytes() / 1000:.2f} GB."
    )
    print(text)


if __name__ == "__main__":
    main()
