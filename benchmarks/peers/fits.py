"""Evaluations to the best fit, with no start: `Auto` on a `LeastSquares` beside SciPy's `least_squares`.

    python -m benchmarks.peers.fits [--suites nist applied] [--nist FOLDER] [--solvers auto trf lm]

The residuals at a point cost 1, and so does their Jacobian. SciPy gets exact Jacobians, and random starts
until the budget ends.

The applied fits are nine sums of peaks, exponentials or oscillations, with 5 to 13 parameters and new data in
each of 15 runs. SciPy makes 5 runs. The budget is 30,000.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

import pscd_jax as pscd
from benchmarks.common import nist, pages
from benchmarks.common.applied_fits import EXPERIMENTS, Experiment
from benchmarks.common.peers import Finished
from benchmarks.common.suites import Case, cost, score, summary
from pscd_jax.problems import Problem

BUDGET = 30_000
SOLVERS = {
    "auto": "`Auto`",
    "trf": "Multistart `least_squares`, trf",
    "lm": "Multistart `least_squares`, lm",
}
SUITES = {"nist": "nist, as residuals", "applied": "applied fits"}
# SciPy's starts are spread by the logarithm between bounds of one sign and above this ratio, as ours are.
LOG_SCALE_RATIO = 30


def nist_case(data: nist.Dataset) -> Case:
    fun = pscd.LeastSquares(lambda b: data.model(b, data.x) - data.y)
    return Case(data.name, BUDGET, lambda seed: Problem(data.name, fun, data.box, target=data.target))


def applied_case(name: str, experiment: Experiment) -> Case:
    fun = pscd.LeastSquares(lambda p, y: experiment.model(experiment.x, p) - y)

    @functools.cache
    def instance(seed: int) -> Problem:
        truth, y = experiment.simulate(seed)
        return Problem(name, fun, pscd.Box(*experiment.bounds), args=(y,), target=experiment.target(truth, y))

    return Case(name, BUDGET, instance)


@functools.cache
def compiled(residuals: Callable[..., Any]) -> tuple[Any, Any]:
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def scipy_cost(method: str, problem: Problem, seed: int) -> int | None:
    """The evaluations that `least_squares` needs from random starts, or None if the budget is not enough."""
    assert isinstance(problem.fun, pscd.LeastSquares) and problem.target is not None
    (residuals, jacobian), target = compiled(problem.fun.residuals), problem.target
    lower, upper = np.asarray(problem.box.lower), np.asarray(problem.box.upper)
    rng, spent, solved = np.random.default_rng(seed), 0, False

    def values(x: np.ndarray) -> np.ndarray:
        nonlocal spent, solved
        found = np.asarray(residuals(x, *problem.args))
        spent, solved = spent + 1, bool(found @ found <= target and np.all((lower <= x) & (x <= upper)))
        if solved or spent >= BUDGET:
            raise Finished
        return found

    def slopes(x: np.ndarray) -> np.ndarray:
        nonlocal spent
        spent += 1
        return np.nan_to_num(np.asarray(jacobian(x, *problem.args)))

    # MINPACK's method takes no bounds, and no tolerance below the machine's precision.
    options: dict[str, Any] = {"method": method, "ftol": 1e-10, "xtol": 1e-14, "gtol": 1e-15}
    options |= {"x_scale": "jac"} if method == "lm" else {"x_scale": upper - lower, "bounds": (lower, upper)}
    with warnings.catch_warnings(action="ignore"):
        ratio = upper / lower
        logarithmic = (ratio > 0) & np.isfinite(ratio) & (np.abs(np.log(ratio)) > np.log(LOG_SCALE_RATIO))
        while not solved and spent < BUDGET:
            fraction = rng.random(lower.size)
            start = np.where(logarithmic, lower * ratio**fraction, lower + fraction * (upper - lower))
            with contextlib.suppress(Finished, ValueError, np.linalg.LinAlgError):
                optimize.least_squares(values, start, slopes, **options)
    return spent if solved else None


def measure(solver: str, case: Case, runs: int) -> tuple[float, float]:
    if solver == "auto":
        return score([cost(case, seed, pscd.Auto()) for seed in range(runs)], BUDGET)
    return score([scipy_cost(solver, case.instance(seed), seed) for seed in range(max(runs // 3, 1))], BUDGET)


def cases(suite: str, folder: Path | None) -> list[Case]:
    if suite == "applied":
        return [applied_case(*item) for item in EXPERIMENTS.items()]
    if folder is None or not (folder / "ENSO.dat").is_file():
        print("nist is skipped: --nist must name a folder with NIST's .dat files.")
        return []
    return [nist_case(data) for data in nist.datasets(folder)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear regression files")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--runs", type=int, default=15, help="of each problem; SciPy gets a third as many")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    totals = []
    for suite in options.suites:
        rows: list[list[tuple[float, float]]] = []
        for case in cases(suite, options.nist):
            if not rows:
                print(f"\n{suite:15}", *(f"{solver:>20}" for solver in options.solvers))
            rows.append([measure(solver, case, options.runs) for solver in options.solvers])
            print(f"{case.name:15}", *(f"{summary([cell]):>20}" for cell in rows[-1]), flush=True)
        if rows:
            print(f"{'all':15}", *(f"{summary(list(column)):>20}" for column in zip(*rows, strict=True)))
            for solver, (solved, costs) in zip(options.solvers, np.transpose(rows, (1, 2, 0)), strict=True):
                totals.append((SUITES[suite], SOLVERS[solver], solved.mean(), np.exp(np.log(costs).mean())))
    if len(totals) == len(SUITES) * len(SOLVERS) and options.runs == parser.get_default("runs"):
        pages.rewrite("benchmarks.md", "fits", pages.cost_table(totals))


if __name__ == "__main__":
    main()
