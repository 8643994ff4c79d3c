"""The share of their places that lanes in lockstep leave unused, under vmap and in `minimize_many`.

These are counts, not timings. A pass evaluates the function in every lane, whether the lane needs it or not.
A value and its gradient then take one place, so the share is taken as 0 where that makes up for all waiting.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

import pscd_jax as pscd
from benchmarks.common import pages
from pscd_jax import problems

LANES, RUNS, CAP = 16, 256, 2000
# They have two variables each, so that one compiled program serves all.
PROBLEMS = [problems.get(name) for name in ("RG-2", "GP", "MHB")]
passes: list[None] = []


def counted(x: Array, which: int) -> Array:
    jax.debug.callback(lambda: passes.append(None))  # Without arguments, it runs once for all lanes.
    return jax.lax.switch(which, [problem.fun for problem in PROBLEMS], x)


def waiting(results: list[pscd.Result]) -> float:
    """The share of waiting in the passes that gave `results`."""
    needed = sum(int((result.nfev + result.ngev).sum()) for result in results)
    jax.effects_barrier()
    count = len(passes)
    passes.clear()
    return max(1 - needed / (LANES * count), 0)


def measure(solver: pscd.Solver) -> Iterator[list[str]]:
    @jax.jit
    def plain(keys: Array, box: pscd.Box, options: dict[str, Any]) -> pscd.Result:
        return jax.vmap(lambda key: pscd.minimize(counted, box, key=key, solver=solver, **options))(keys)

    key = jax.random.key(0)
    for which, problem in enumerate(PROBLEMS):
        options: dict[str, Any] = {"args": which, "target": problem.target, "max_values": 50_000}
        keys = jax.random.split(key, LANES)
        capped = waiting([plain(keys, problem.box, options | {"target": -1e30, "max_values": CAP})])
        before = waiting([plain(keys, problem.box, options)])
        after = waiting(
            [
                pscd.minimize_many(
                    counted, problem.box, key=key, runs=RUNS, lanes=LANES, solver=solver, **options
                )
            ]
        )
        yield [
            f"`{type(solver).__name__}`",
            problem.name,
            *(f"{100 * share:.0f} %" for share in (capped, before, after)),
        ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    headings = [
        "Solver",
        "Problem",
        "`vmap`, equal caps",
        "`vmap`, to a target",
        "`minimize_many`, to a target",
    ]
    print(pages.table(headings, [*measure(pscd.Auto()), *measure(pscd.PSCD())], labels=2))


if __name__ == "__main__":
    main()
