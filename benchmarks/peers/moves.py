"""What each move of the default solver is worth: a few problems again, with one move left out.

python -m benchmarks.peers.moves
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pscd_jax as pscd
from benchmarks.common import pages
from benchmarks.common.suites import cases, cost, score
from pscd_jax.solvers.auto.moves import MOVES, Restart, Resume

RUNS = 30
CHOSEN = {"bbob": ["f4-5", "f7-5", "f15-5"], "clusters": ["LJ-19"], "validation": ["cone-6"]}


class Without(pscd.Auto):
    """A move whose deficit is infinite never gets its turn. The move is traced, so all share one compile."""

    move: Any = None

    def init(self, objective: pscd.Objective, key: jax.Array) -> tuple[pscd.Objective, Any]:
        objective, state = super().init(objective, key)
        scheduler = state.shared.scheduler
        deficits = jnp.where(jnp.arange(scheduler.deficits.size) == self.move, jnp.inf, scheduler.deficits)
        shared = state.shared.replace(scheduler=scheduler.replace(deficits=deficits))
        return objective, state.replace(shared=shared)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # A search begins with a restart, and ends by resuming, so those two cannot be left out.
    left_out = {move.__name__: i for i, move in enumerate(MOVES) if move not in (Restart, Resume)}
    rows = []
    for suite, names in CHOSEN.items():
        for case in (case for case in cases(suite, None) if case.name in names):
            solvers = [Without(move=np.int32(index)) for index in (-1, *left_out.values())]
            costs = [[cost(case, seed, each, fused=True) for seed in range(RUNS)] for each in solvers]
            with_all, *without = (score(each, case.budget)[1] for each in costs)
            rows.append([case.name, f"{with_all:,.0f}", *(f"{each / with_all:.1f}" for each in without)])
            print(*rows[-1], flush=True)
    pages.rewrite("benchmarks.md", "moves", pages.table(["Problem", "With all", *left_out], rows))


if __name__ == "__main__":
    main()
