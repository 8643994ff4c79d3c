"""Rounds, which are the calls of the function that must follow each other, for several batch sizes.

    python -m benchmarks.speed.rounds

These are counts, not timings. The problems had no part in tuning the batched search.

There are two runs of each of the 18 problems of the validation set.
"""

import warnings

import jax
import numpy as np

import pscd_jax as pscd
from benchmarks.common import pages
from benchmarks.common.suites import cases, score, total

RUNS, SIZES, MAX_ROUNDS = 2, (1, 8, 64), 30_000


def measure(size: int) -> list[str]:
    solver, to_target, found, rounds = pscd.Auto(batch_size=size), [], [], []
    for case in cases("held-out", None):
        costs, budget = [], max(MAX_ROUNDS // size, 1000)
        for seed in range(RUNS):
            problem = case.instance(seed)
            options = {"key": jax.random.key(seed), "args": problem.args, "solver": solver}
            result = pscd.minimize(problem.fun, problem.box, **options)
            found.append(bool(result.success and result.fun <= problem.target))
            rounds.append(int(result.rounds))
            cap = {"max_evals" if size == 1 else "max_iters": budget}
            result = pscd.minimize(problem.fun, problem.box, target=problem.target, **options, **cap)
            costs.append(int(result.rounds) if result.success else None)
        to_target.append(score(costs, budget))
        print(size, case.name, costs, rounds[-RUNS:], found[-RUNS:], flush=True)
    (solved, cost), default = total(to_target), np.exp(np.mean(np.log(rounds)))
    return [
        str(size),
        pages.percent(solved),
        f"{cost:,.0f}",
        pages.percent(np.mean(found)),
        f"{default:,.0f}",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Repeated plain calls")
    headings = [
        "`batch_size`",
        "With a target: solved",
        "Rounds per solved run",
        "Default call: solved",
        "Rounds",
    ]
    print(text := pages.table(headings, map(measure, SIZES)))
    pages.rewrite("benchmarks.md", "rounds", text)


if __name__ == "__main__":
    main()
