"""Vary the default solver's constants on the generated problems that serve for tuning.

    python -m benchmarks.tuning.vary [--seeds 24] [--default-call] [CHANGE ...]

A change is `name=value`, or several joined by commas, for the names in `Tuning`. Each gets a line, with the
share of runs solved and their cost for each kind of problem, and then the cost for each family. A weight of 0
leaves a move out. The constants are traced here, so nothing compiles again.
"""

import argparse
import warnings

import jax
import numpy as np

import pscd_jax as pscd
from benchmarks.common.suites import score, summary
from benchmarks.tuning.families import TUNED, Draw, draws
from pscd_jax.solvers.auto.tuning import TUNING

BUDGET = 20_000


def measure(problems: list[tuple[int, Draw]], solver: pscd.Auto, has_target: bool) -> tuple[float, float]:
    """With a target, the evaluations for each run solved; without, those of an average run."""
    ends = []
    for seed, draw in problems:
        limits = {"target": draw.target, "max_evals": BUDGET} if has_target else {}
        result = draw.solve(seed, solver=solver, fused=False, **limits)
        ends.append((bool(result.success and result.fun <= draw.target), int(result.nfev + result.ngev)))
    if has_target:
        return score([cost if is_solved else None for is_solved, cost in ends], BUDGET)
    return tuple(np.mean(ends, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("changes", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--kinds", nargs="+", choices=TUNED, default=list(TUNED))
    parser.add_argument("--default-call", action="store_true", help="with no target and no cap")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problems = {
        kind: [draws(each, 0, options.seeds) for each in TUNED[kind].values()] for kind in options.kinds
    }
    print(*(name for kind in options.kinds for name in TUNED[kind]))
    for change in options.changes:
        pairs = (each.split("=") for each in change.split(",") if each)
        solver = pscd.Auto(tuning=TUNING._replace(**{name: float(value) for name, value in pairs}))
        scores = [
            [measure(each, solver, not options.default_call) for each in kind] for kind in problems.values()
        ]
        costs = (f"{cost:.0f}" + f"({share:.0%})" * int(share < 1) for kind in scores for share, cost in kind)
        print(f"{change or 'as it is':40}", *map(summary, scores), " ".join(costs), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
