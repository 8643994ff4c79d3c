"""Is `success` true? Known minima in random units: `python -m benchmarks.verdicts [CASES]`.

A case is a bowl in normalised variables `z = rotation @ (x - centre) / unit`. Each variable has a unit from
1e-12 to 1e12, and bounds that are tight, loose or absent. All of that is passed in `args`, so there is one
compiled program for each size, precision and solver.

A run has reached the minimum within 30 rounding errors of the value and of x. It is elsewhere beyond 3,000,
unless x is right to half its digits.
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pscd_jax as pscd
from benchmarks.common import pages

CASES = 10_000
SHAPES = ("quadratic", "quartic valley", "curved valley", "cancelling terms", "linear tails")
# The solver, the number of variables, and the share of the cases.
PLAN = (
    (pscd.QuasiNewton(), 2, 0.2),
    (pscd.QuasiNewton(), 6, 0.25),
    (pscd.QuasiNewton(), 80, 0.03),
    (pscd.Auto(), 3, 0.2),
    (pscd.GradientDescent(), 3, 0.06),
    (pscd.CoordinateDescent(), 3, 0.08),
    (pscd.CoordinateSearch(restarts=0), 3, 0.1),
    (pscd.Optax(optax.lbfgs()), 3, 0.06),
    (pscd.PSCD(), 2, 0.02),
)
# A run has reached the minimum within this many rounding errors of the value, or is away beyond that many,
# unless its normalised variables are right to half their digits.
REACHED, AWAY = 30, 3000


class Case(NamedTuple):
    shape: np.ndarray  # an index into SHAPES
    centre: np.ndarray
    unit: np.ndarray
    rotation: np.ndarray
    weights: np.ndarray
    height: np.ndarray
    offset: np.ndarray


class Tally(NamedTuple):
    cases: int
    reached: int
    recognised: int  # runs that reached the minimum and reported success
    false: list[int]  # the seeds of runs that reported success away from it
    evaluations: float  # the median


def excess(x, case, xp=jnp):
    """The height above the minimum, before it is scaled."""
    z = xp.sum(case.rotation * ((x - case.centre) / case.unit), axis=1)
    w = case.weights
    shapes = [
        xp.sum(w * z**2),
        z[0] ** 4 + xp.sum(w[1:] * z[1:] ** 2),
        z[0] ** 2 + xp.sum(w[1:] * (z[1:] - z[0] ** 2) ** 2),
        xp.sum(w * ((z + 1) ** 2 - 2 * z - 1)),
        xp.sum(w * z**2 / (1 + xp.sqrt(1 + z**2))),
    ]
    return xp.stack(shapes)[case.shape]


def function(x, case):
    return case.height * (excess(x, case) + case.offset)


def draw_case(seed, size, dtype, bounded):
    """A case, its box and its start."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-12, 12, size)
    centre = unit * rng.normal(size=size) * rng.choice([0, 1, 1, 30], size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.7 else np.eye(size)
    numbers = (centre, unit, rotation, 10 ** rng.uniform(0, 2, size), 10 ** rng.uniform(-6, 6))
    numbers += (rng.choice([0, 0, 1, -1, 100]),)
    case = Case(np.int32(rng.integers(len(SHAPES))), *(np.asarray(each, dtype) for each in numbers))
    start = np.where(rng.random(size) < 0.15, 0, centre + unit * rng.uniform(-2, 2, size))
    reach = rng.choice([3, 1e3, 1e6, 1e12 if bounded else np.inf], (2, size)) * rng.uniform(1, 2, (2, size))
    box = pscd.Box((centre - reach[0] * unit).astype(dtype), (centre + reach[1] * unit).astype(dtype))
    return case, box, start.astype(dtype)


def judge(x, case):
    """Whether `x` has reached the minimum, and whether it is away from it."""
    eps = float(np.finfo(x.dtype).eps)
    exact = Case(case.shape, *(np.asarray(each, float) for each in case[1:]))
    cancelling = SHAPES[case.shape] == "cancelling terms"
    grain = eps * np.max(1 + np.abs(exact.centre / exact.unit))
    noise = eps * abs(exact.offset) + exact.weights.sum() * (eps if cancelling else grain**2)
    height = excess(np.asarray(x, float), exact._replace(shape=0) if cancelling else exact, np)
    return height <= REACHED * noise, not height <= max(AWAY * noise, eps)


def program(solver):
    @jax.jit
    def run(case, box, start, seed):
        x0 = None if solver.is_global else start
        return pscd.minimize(function, box, x0=x0, args=(case,), solver=solver, key=jax.random.key(seed))

    return run


def measure(solver, size, dtype, seeds):
    run = program(solver)
    reached, recognised, false, costs = 0, 0, [], []
    for seed in seeds:
        case, box, start = draw_case(seed, size, dtype, solver.is_global)
        result = run(case, box, start, seed)
        (there, away), success = judge(np.asarray(result.x), case), bool(result.success)
        reached += there
        recognised += success and there
        false += [seed] if success and away else []
        costs.append(int(result.nfev) + int(result.ngev))
    return Tally(len(costs), int(reached), int(recognised), false, float(np.median(costs)))


def main(cases=CASES):
    jax.config.update("jax_enable_x64", True)
    tallies = {}
    for solver, size, share in PLAN:
        for dtype in (np.float64, np.float32):
            first = sum(tally.cases for each in tallies.values() for tally in each)
            tally = measure(solver, size, dtype, range(first, first + round(cases * share / 2)))
            tallies.setdefault(f"`{type(solver).__name__}`", []).append(tally)
            print(type(solver).__name__, size, dtype.__name__, tally, flush=True)
    tallies["All"] = [tally for each in tallies.values() for tally in each]
    rows = []
    for name, each in tallies.items():
        total, reached, recognised, false = np.sum([(*t[:3], len(t.false)) for t in each], axis=0)
        rows.append(
            [name, f"{total:,}", f"{reached:,}", pages.percent(recognised / max(reached, 1)), str(false)]
        )
    headings = ["Solver", "Cases", "Reached the minimum", "Of those, with success", "Success elsewhere"]
    print(text := pages.table(headings, rows))
    if cases == CASES:
        pages.rewrite("benchmarks.md", "verdicts", text)
    return bool(false or recognised < 0.99 * reached)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
