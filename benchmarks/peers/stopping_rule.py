"""The default call, with no target and no cap: how often it ends at the global minimum, and at what cost.

python -m benchmarks.peers.stopping_rule [--nist FOLDER]

A run counts if it ends at the global minimum and reports success.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import pscd_jax as pscd
from benchmarks.common import pages
from benchmarks.common.suites import Case, cases, total

RUNS = {"paper": 20, "nist": 10, "gkls": 40, "validation": 20}
THOROUGHNESS = (1.0, 0.3)


def measure(case: Case, runs: int, thoroughness: float) -> tuple[float, float]:
    """The fraction of runs that end at the global minimum with success, and the mean cost of a run."""
    ends = []
    for seed in range(runs):
        problem, solver = case.instance(seed), pscd.Auto(thoroughness=thoroughness)
        key = jax.random.key(seed)
        result = pscd.minimize(
            problem.fun, problem.box, key=key, args=problem.args, solver=solver, fused=True
        )
        ends.append((bool(result.success & (result.fun <= problem.target)), int(result.nfev + result.ngev)))
    solved, mean_cost = np.mean(ends, axis=0)
    return solved, mean_cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear regression files")
    nist, rows = parser.parse_args().nist, []
    jax.config.update("jax_enable_x64", True)
    for suite, runs in RUNS.items():
        for thoroughness in THOROUGHNESS if cases(suite, nist) else ():
            scores = {case.name: measure(case, runs, thoroughness) for case in cases(suite, nist)}
            solved, mean_cost = total(list(scores.values()))
            rows.append([suite, f"{thoroughness:g}", pages.percent(solved), f"{mean_cost:,.0f}"])
            misses = [f"{name} {share:.0%}" for name, (share, _) in scores.items() if share < 1]
            print(*rows[-1], *misses, sep="; ", flush=True)
    headings = ["Suite", "`thoroughness`", "Runs solved", "Evaluations per run"]
    pages.rewrite("benchmarks.md", "stopping", pages.table(headings, rows, labels=2))


if __name__ == "__main__":
    main()
