"""The compiled programs of a `Search`, each for `Function.jit`."""

import jax
from jax import Array, lax

from pscd_jax._function import Function
from pscd_jax._implicit import attach
from pscd_jax._loop import Loop, Run, shape_points
from pscd_jax._native import natively
from pscd_jax._problem import Problem
from pscd_jax._search.history import Gains
from pscd_jax._setting import Tally
from pscd_jax._tree import Node, PyTree
from pscd_jax.objective import Objective
from pscd_jax.result import Result


class Stage(Node):
    """A run between two steps, with its history."""

    run: Run
    gains: Gains


class Piece(Node):
    """Where a piece ended."""

    stage: Stage
    result: Result  # flat
    cut: Array  # whether a cap or the target may have cut the last step short


def start(function: Function, problem: Problem, key: Array) -> Stage:
    run = Loop(function, lax.stop_gradient(problem)).start(key)
    return Stage(run, Gains.first(run.tally))


def restart(function: Function, problem: Problem, key: Array, known: Result, gains: Gains) -> Stage:
    """Start the solver anew from the best point and the counts of an earlier run."""
    loop = Loop(function, problem)
    tally = Tally(problem.box._encode(known.x), known.fun, known.aux, known.nfev, known.ngev)
    tally = tally.replace(x=Objective(loop.setting, tally).clip(tally.x))
    # The same key would visit the same points again.
    run = loop.start(jax.random.fold_in(key, known.nfev.astype("uint32")), tally)
    return Stage(run.replace(nit=known.nit), gains.note(known.fun, run.tally))


def advance(function: Function, problem: Problem, stage: Stage, steps: Array, work: Array) -> Piece:
    """Take up to `steps` steps, and no more once steps and evaluations add up to `work`."""
    loop, first = Loop(function, problem), stage.run
    nit, nfev, ngev = first.nit, first.tally.nfev, first.tally.ngev

    def goes_on(stage: Stage) -> Array:
        run = stage.run
        done = (run.nit - nit) + (run.tally.nfev - nfev) + (run.tally.ngev - ngev)
        return loop.is_running(run) & (run.nit - nit < steps) & (done < work)

    def step(stage: Stage) -> Stage:
        run = loop.step(stage.run)
        return Stage(run, stage.gains.note(stage.run.tally.value, run.tally))

    stage = natively(lambda stage: lax.while_loop(goes_on, step, stage), stage)
    return Piece(stage, loop.result(stage.run), ~Objective(loop.setting, stage.run.tally).running)


def step(function: Function, problem: Problem, run: Run) -> Run:
    return Loop(function, lax.stop_gradient(problem)).advance(run, run.nit + 1)


def result(function: Function, problem: Problem, run: Run) -> Result:
    return finish(function, problem, Loop(function, lax.stop_gradient(problem)).result(run))


def finish(function: Function, problem: Problem, flat: Result) -> Result:
    return shape_points(attach(function, problem, flat), problem.box)


def evaluate(function: Function, problem: Problem, x: Array) -> tuple[Array, PyTree]:
    """The value and the aux at a flat point in the user's units."""
    return function(x, problem.box, problem.data)
