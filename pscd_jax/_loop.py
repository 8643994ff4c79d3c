"""The one loop that runs every solver: budgets, target and status."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pscd_jax._function import Function
from pscd_jax._native import natively
from pscd_jax._problem import Problem
from pscd_jax._setting import Setting, Tally
from pscd_jax._tree import Node
from pscd_jax.box import Box
from pscd_jax.objective import Objective
from pscd_jax.result import Minima, Result, Status
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.start import evaluate_start

# A run stalls after this many steps in a row without a value, since `max_values` alone would never end it.
MOST_IDLE_STEPS = 10_000


class Run(Node):
    """All that changes during a run."""

    tally: Tally
    state: Any  # the solver's own
    nit: Array
    idle: Array  # steps since the last value was evaluated


class Loop:
    """A problem and its solver, inside a trace. Its methods are pure functions of a `Run`."""

    def __init__(self, function: Function, problem: Problem) -> None:
        self.problem = problem
        self.solver: Solver = problem.solver.unpack()
        self.setting = Setting(function, problem, finite=self.solver.is_global)

    def start(self, key: Array, known: Tally | None = None) -> Run:
        """Start the solver, from nothing or from what an earlier run has `known`."""
        objective = Objective(self.setting, known or self.setting.empty_tally())
        if not self.solver.is_global:
            objective = evaluate_start(objective)
        elif known is None and self.problem.x0 is not None:
            objective, _ = objective.value(objective.best_x)
        objective, state = self.solver.init(objective, key)
        zero = jnp.zeros_like(objective.nfev)
        return Run(objective._tally, state, zero, zero)

    def is_running(self, run: Run) -> Array:
        objective = Objective(self.setting, run.tally)
        within_limits = objective.running & (run.nit < self.problem.limits.max_iters)
        return within_limits & (self._own_status(run) == Status.RUNNING)

    def step(self, run: Run) -> Run:
        """One step of a run for which `is_running` holds."""
        objective, state = self.solver.step(Objective(self.setting, run.tally, known_running=True), run.state)
        idle = jnp.where(objective.nfev > run.tally.nfev, 0, run.idle + 1)
        return Run(objective._tally, state, run.nit + 1, idle)

    def advance(self, run: Run, until: ArrayLike | None = None) -> Run:
        """Step until the run ends, or until it has made `until` iterations in all."""

        def goes_on(run: Run) -> Array:
            return self.is_running(run) if until is None else self.is_running(run) & (run.nit < until)

        return natively(lambda run: lax.while_loop(goes_on, self.step, run), run)

    def result(self, run: Run) -> Result:
        """The result so far, with points still flat: `shape_points` and `build_points` finish it."""
        setting, tally, target = self.setting, run.tally, self.problem.limits.target
        objective, own, running = Objective(setting, tally), self._own_status(run), self.is_running(run)
        endings = {
            Status.INVALID_BOX: ~setting.valid,
            Status.RUNNING: running,
            Status.UNBOUNDED: (tally.value == -jnp.inf) & (own != Status.DIVERGED),
            Status.NO_FINITE_VALUE: tally.value == jnp.inf,
            Status.TARGET_MET: (tally.value <= target) & jnp.isfinite(tally.value),
        }
        # A step that the caps cut short saw refused evaluations, so its verdict is void.
        status = jnp.where(objective.running & (own != Status.RUNNING), own, Status.BUDGET_SPENT)
        for ending, applies in reversed(endings.items()):
            status = jnp.where(applies, ending, status)
        at_minimum = self.solver.report(objective, run.state).at_minimum
        at_minimum &= self.solver.is_global | objective.running
        success = jnp.where(jnp.isnan(target), at_minimum, tally.value <= target) & jnp.isfinite(tally.value)
        minima = None
        if (found := self.solver.minima(objective, run.state)) is not None:
            points = lax.map(setting.decode, found[0]) if self.problem.box._log is not None else found[0]
            minima = Minima(points, found[1], jnp.sum(found[1] < jnp.inf))
        x, status = setting.decode(tally.x), status.astype(jnp.int32)
        return Result(x, tally.value, tally.aux, tally.nfev, tally.ngev, run.nit, status, success, minima)

    def _own_status(self, run: Run) -> Array:
        """The ending that the solver asks for, where the caller's limits leave that to it."""
        status = self.solver.report(Objective(self.setting, run.tally), run.state).status
        overruled = self.solver.is_global & self.problem.limits.set_by_caller
        return jnp.where(
            run.idle >= MOST_IDLE_STEPS, Status.STALLED, jnp.where(overruled, Status.RUNNING, status)
        )


def shape_points(result: Result, box: Box) -> Result:
    """Cut flat points into the box's variable leaves. This half of unflattening belongs inside `jit`."""
    return _map_points(box._layout.split, result)


def build_points(result: Result, box: Box) -> Result:
    """Put the user's pytree around the leaves. This half stays outside `jit`, which returns only arrays."""
    return _map_points(lambda leaves: box._layout.build(leaves, box._constants), result)


def _map_points(convert: Any, result: Result) -> Result:
    minima = result.minima and result.minima.replace(x=convert(result.minima.x))
    return result.replace(x=convert(result.x), minima=minima)
