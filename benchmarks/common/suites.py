"""The suites on which evaluations are counted, and their score."""

import argparse
import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import pscd_jax as pscd
from benchmarks.common.nist import regressions
from benchmarks.common.validation import FAMILIES
from pscd_jax import problems
from pscd_jax.problems import Problem

# Runs of each problem. A peer, being far slower, gets a third of them.
RUNS = {"paper": 45, "nist": 15, "bbob": 15, "clusters": 60, "gkls": 60}
# A wider box would change the minimum of these.
KEEP_THEIR_BOX = {"BP", "HSK", "MC", "NF2"}
CLUSTERS = "LJ-13,LJ-19,LJ-23,LJ-26,LJ-30,Thomson-16,Thomson-22,Thomson-32"


@dataclasses.dataclass
class Case:
    name: str
    budget: int  # values plus gradients
    instance: Callable[[int], Problem]  # for each seed; all share one function


def off_centre(problem: Problem, seed: int) -> Problem:
    """Widen each side by up to 30 %, as many of the papers' minima lie at the centre of their box."""
    if problem.name in KEEP_THEIR_BOX:
        return problem
    lower, upper = problem.box.lower, problem.box.upper
    below, above = 0.3 * (upper - lower) * np.random.default_rng(seed).random((2, problem.box.size))
    return dataclasses.replace(problem, box=pscd.Box(lower - below, upper + above))


def sharing(members: list[Problem]) -> list[Problem]:
    """The same problems, all of one size, as one function that switches: a solver then compiles once."""

    def fun(x: jax.Array, which: jax.Array) -> jax.Array:
        return jax.lax.switch(which, [lambda x, one=one: one.fun(x, *one.args) for one in members], x)

    return [dataclasses.replace(member, fun=fun, args=which) for which, member in enumerate(members)]


def sharing_by_size(members: list[Problem]) -> list[Problem]:
    """The same problems, by size. Those of one size share a compile."""
    sizes = sorted({problem.box.size for problem in members})
    return [each for size in sizes for each in sharing([one for one in members if one.box.size == size])]


def paper_problems() -> list[Problem]:
    """The papers' 16, by size. Those of one size share a compile."""
    return sharing_by_size(problems.select("paper"))


def paper() -> Iterator[Case]:
    for problem in paper_problems():
        yield Case(problem.name, 50_000, lambda seed, problem=problem: off_centre(problem, seed))


def unchanging(members: list[Problem], budget: int) -> Iterator[Case]:
    for problem in members:
        yield Case(problem.name, budget, lambda seed, problem=problem: problem)


def gkls() -> Iterator[Case]:
    for name in problems.GKLS_CLASSES[:6]:
        yield Case(name, 30_000, lambda seed, name=name: problems.get(f"{name}-{1 + seed % 100}"))


def switching(functions: list[Callable[..., jax.Array]]) -> Callable[..., jax.Array]:
    return lambda x, which, data: jax.lax.switch(which, functions, x, data)


def bbob(size: int) -> Iterator[Case]:
    import bbobax

    sources = [kind(num_dims=size) for kind in bbobax.BBOB_PROBLEMS.values()]
    fun = switching(
        [lambda x, shape, each=each: each.evaluate(jax.random.key(0), x, shape).fitness for each in sources]
    )

    def instance(which: int, seed: int) -> Problem:
        # Some of the arrays are weakly typed, which would compile the solver again.
        shape = jax.tree.map(
            lambda leaf: np.asarray(leaf) if leaf.dtype == np.float64 else leaf,
            sources[which].sample(jax.random.key(7000 + seed)),
        )
        args = (np.int32(which), shape)
        return Problem(f"f{which + 1}-{size}", fun, pscd.Box(-5, 5, shape=size), args=args, target=1e-8)

    for which in range(len(sources)):
        yield Case(f"f{which + 1}-{size}", 2000 * size, functools.partial(instance, which))


def validation() -> Iterator[Case]:
    def instance(name: str, fun: Callable[..., jax.Array], which: int, seed: int) -> Problem:
        family = FAMILIES[name]
        args = (np.int32(which), family.truth(seed))
        return Problem(name, fun, pscd.Box(family.lower, family.upper), args=args, target=family.target)

    for size in sorted({family.lower.size for family in FAMILIES.values()}):
        names = [name for name, family in FAMILIES.items() if family.lower.size == size]
        fun = switching([FAMILIES[name].fun for name in names])
        for which, name in enumerate(names):
            yield Case(name, 20_000, functools.partial(instance, name, fun, which))


@functools.cache
def cases(suite: str, nist: Path | None) -> list[Case]:
    """The cases of a suite; none, with the reason printed, where something is missing."""
    if suite == "nist":
        if nist is None or not (nist / "ENSO.dat").is_file():
            print("nist is skipped: --nist must name a folder with NIST's .dat files.")
            return []
        return list(unchanging(sharing_by_size(regressions(nist)), 30_000))
    if suite == "bbob":
        if importlib.util.find_spec("bbobax") is None:
            print("bbob is skipped: it needs the bbobax package.")
            return []
        return [*bbob(5), *bbob(10)]
    if suite == "clusters":
        return list(unchanging(problems.select(CLUSTERS), 100_000))
    return list({"paper": paper, "gkls": gkls, "validation": validation}[suite]())


def cost(case: Case, seed: int, solver: pscd.Solver, fused: bool | None = None) -> int | None:
    """The evaluations that one of our solvers needs, or None if the budget is not enough."""
    problem = case.instance(seed)
    result = pscd.minimize(
        problem.fun, problem.box, key=jax.random.key(seed), solver=solver, args=problem.args,
        target=problem.target, max_evals=case.budget, fused=fused,
    )  # fmt: skip
    return int(result.nfev + result.ngev) if result.success else None


def score(costs: list[int | None], budget: int) -> tuple[float, float]:
    """The share of runs solved, and all that was spent for each success: at most ten budgets."""
    solved = sum(cost is not None for cost in costs)
    spent = sum(budget if cost is None else cost for cost in costs)
    return solved / len(costs), min(spent / solved, 10 * budget) if solved else 10 * budget


def total(scores: list[tuple[float, float]]) -> tuple[float, float]:
    """A suite's mean share solved, and the geometric mean of its costs."""
    shares, costs = np.transpose(scores)
    return float(shares.mean()), float(np.exp(np.log(costs).mean()))


def summary(scores: list[tuple[float, float]]) -> str:
    solved, mean_cost = total(scores)
    return f"{100 * solved:.1f} % at {mean_cost:,.0f}"


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--suites", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear regression files")
    return parser
