"""Wall time for one value of the published method, under each schedule and under plain vmap.

python -m benchmarks.speed.schedules
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax

import pscd_jax as pscd
from benchmarks.common import pages
from pscd_jax import problems

RUNS, REPEATS = 256, 5
# On a CPU, vmap is so much slower that it gets fewer runs.
FEW_RUNS, LANES = 64, 16
PROBLEMS = ["RG-2", "RG-10", "WF"]


def nanoseconds(solve: Callable[..., pscd.Result], repeats: int) -> float:
    """The least time for one value, once compiled."""
    jax.block_until_ready(solve(max_values=1))
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(solve(max_values=50_000))
        times.append(time.perf_counter() - began)
    return 1e9 * min(times) / int(result.nfev.sum())


def compare(name: str) -> dict[str, float]:
    problem, key = problems.get(name), jax.random.key(0)
    options: dict[str, Any] = {"solver": pscd.PSCD(), "target": problem.target}
    many = functools.partial(pscd.minimize_many, problem.fun, problem.box, key=key, runs=RUNS, **options)

    @jax.jit
    def plain(max_values: int) -> pscd.Result:
        one = functools.partial(pscd.minimize, problem.fun, problem.box, max_values=max_values, **options)
        return jax.vmap(one)(key=jax.random.split(key, FEW_RUNS))

    return {
        "The default": nanoseconds(many, REPEATS),
        "`threads=1`": nanoseconds(functools.partial(many, threads=1), 2),
        f"`lanes={LANES}`": nanoseconds(functools.partial(many, runs=FEW_RUNS, lanes=LANES), 1),
        "Plain `jax.vmap`": nanoseconds(plain, 1),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    columns = [compare(name) for name in PROBLEMS]
    rows = ([schedule, *(f"{column[schedule]:,.0f}" for column in columns)] for schedule in columns[0])
    print(pages.table(["Nanoseconds per value of `PSCD`", *PROBLEMS], rows))


if __name__ == "__main__":
    main()
