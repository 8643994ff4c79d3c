"""The one loop that runs every solver: budgets, target and status."""

import copy
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from pscd_jax._model.context import Context
from pscd_jax._model.feasibility import is_feasible, violations
from pscd_jax._model.incumbent import Incumbent
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._tracing.cpu_loop import run_native
from pscd_jax._util.checks import check_fits
from pscd_jax._util.pytree import Node, PyTree
from pscd_jax._util.transfer import size_in_bytes
from pscd_jax._util.types import Count, Flag, Key
from pscd_jax.objective import Objective
from pscd_jax.result import Feasibility, Minima, Result, Status
from pscd_jax.solvers.common.batches import batch_size_of
from pscd_jax.solvers.common.start import evaluate_given_starts, evaluate_start
from pscd_jax.solvers.common.vectors import constant
from pscd_jax.solvers.noisy import NoisySearch
from pscd_jax.solvers.protocol import Solver, State

T = TypeVar("T")

# A run stalls after this many steps in a row without a value, since `max_values` alone would never end it.
MAX_IDLE_STEPS = 10_000


class Run(Generic[State], Node):
    """All that changes during a run."""

    incumbent: Incumbent
    state: State  # the solver's own
    nit: Count
    idle: Count  # steps since the last value was evaluated


class Loop:
    """A problem and its solver, inside a trace. Its methods are pure functions of a `Run`."""

    def __init__(self, function: TracedFunction, inputs: Inputs) -> None:
        self.inputs = inputs
        self.solver: Solver = inputs.solver.unpack()
        noisy = self.solver if isinstance(self.solver, NoisySearch) else None
        self.context = Context(function, inputs, finite=(noisy.solver if noisy else self.solver).is_global)
        if noisy:  # One lucky sample must not end the run, so the solver applies the target.
            self.context.stop_value = constant(-np.inf, function.value_dtype)

    def using(self, context: Context) -> "Loop":
        """The same loop, evaluating through `context`."""
        loop = copy.copy(self)
        loop.context = context
        return loop

    def start(self, key: Key, known: Incumbent | None = None) -> Run:
        """Start the solver, afresh or from the incumbent `known` of an earlier run."""
        objective = Objective(self.context, known or self.context.empty_incumbent())
        if not self.solver.is_global:
            objective = evaluate_start(objective)
        elif known is None and self.inputs.x0 is not None:
            objective, _ = objective.when(
                ~jnp.isnan(self.inputs.x0).all(), lambda start, _: (start.value(start.best_x)[0], None), None
            )
        if known is None:
            objective = evaluate_given_starts(objective)
        objective, state = self.solver.init(objective, key)
        check_fits(
            f"The state of {type(self.solver).__name__} for {objective.size:,} variables",
            size_in_bytes([leaf for leaf in jax.tree.leaves((objective, state)) if hasattr(leaf, "dtype")]),
            "Use fewer variables, or a solver or settings that store less.",
        )
        zero = jnp.zeros_like(objective.nfev)
        return Run(objective.incumbent, state, zero, zero)

    def is_running(self, run: Run) -> Flag:
        objective = Objective(self.context, run.incumbent)
        within_limits = objective.running & (run.nit < self.inputs.limits.max_iters)
        return within_limits & (self._solver_status(run) == Status.RUNNING)

    def step(self, run: Run) -> Run:
        """One step of a run for which `is_running` holds."""
        objective, state = self.solver.step(
            Objective(self.context, run.incumbent, known_running=True), run.state
        )
        idle = jnp.where(objective.nfev > run.incumbent.nfev, 0, run.idle + 1)
        return Run(objective.incumbent, state, run.nit + 1, idle)

    def advance(self, run: Run, until: ArrayLike | None = None) -> Run:
        """Step until the run ends, or until it has made `until` iterations in all."""

        def should_continue(run: Run) -> Flag:
            return self.is_running(run) if until is None else self.is_running(run) & (run.nit < until)

        return self.repeat(should_continue, self.step, run)

    def repeat(self, condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
        """`lax.while_loop`, as one native function unless it must wait for evaluations."""
        if self.context.function.is_stand_in:
            return lax.while_loop(condition, body, state)
        return run_native(lambda state: lax.while_loop(condition, body, state), state)

    def result(self, run: Run) -> Result:
        """The result so far, with points still flat: `shape_points` and `build_points` finish it."""
        context, incumbent, target = self.context, run.incumbent, self.context.stop_value
        objective, solver_status, running = (
            Objective(context, incumbent),
            self._solver_status(run),
            self.is_running(run),
        )
        value, standing, feasibility = incumbent.feasible_value, incumbent.standing, None
        endings = {
            Status.INVALID_BOX: ~context.valid,
            Status.RUNNING: running,
            Status.UNBOUNDED: (value == -jnp.inf) & (solver_status != Status.DIVERGED),
            Status.NO_FINITE_VALUE: incumbent.value == jnp.inf,
            Status.TARGET_MET: (value <= target) & jnp.isfinite(value),
        }
        if standing is not None:
            feasible, labels = is_feasible(standing.score), context.function.labels
            endings[Status.INFEASIBLE] = ~feasible
            multipliers = jnp.where(feasible, standing.multipliers, 0)
            feasibility = Feasibility(feasible, violations(standing.table), multipliers, labels)
        # A step that the caps cut short got +inf in place of values, so the solver's status is ignored.
        status = jnp.where(
            objective.running & (solver_status != Status.RUNNING), solver_status, Status.BUDGET_SPENT
        )
        for ending, applies in reversed(endings.items()):
            status = jnp.where(applies, ending, status)
        at_minimum = self.solver.report(objective, run.state).at_minimum
        at_minimum &= self.solver.is_global | objective.running
        success = jnp.where(self.inputs.limits.has_target, value <= target, at_minimum)
        success &= jnp.isfinite(value)
        minima = None
        if (found := self.solver.minima(objective, run.state)) is not None:
            points, values = found
            if standing is not None:  # The solver knows scores, of which the first is the best point's.
                values = jnp.where(is_feasible(values), values.at[0].set(value.astype(values.dtype)), jnp.inf)
            if self.inputs.space.log is not None or self.inputs.space.periodic is not None:
                points = lax.map(context.decode, points)
            if jax.config.jax_debug_nans:  # type: ignore[attr-defined]
                points = jnp.where((values < jnp.inf)[:, None], points, 0)  # JAX would stop at the padding.
            minima = Minima(
                points, values, jnp.sum(values < jnp.inf), self.solver.count_hits(objective, run.state)
            )
        x, status = context.decode(incumbent.x), status.astype(jnp.int32)
        result = Result(
            x,
            incumbent.value,
            incumbent.aux,
            incumbent.nfev,
            incumbent.ngev,
            run.nit,
            status,
            success,
            minima,
            failures=jnp.zeros_like(incumbent.nfev),
            evidence=self.solver.report_evidence(objective, run.state),
            feasibility=feasibility,
            rounds=incumbent.rounds,
        )
        return (
            self.solver.conclude(objective, run.state, result)
            if isinstance(self.solver, NoisySearch)
            else result
        )

    def _solver_status(self, run: Run) -> Count:
        """The status by the solver's own stopping rule. The caller's limits overrule a global solver's."""
        report = self.solver.report(Objective(self.context, run.incumbent), run.state)
        overruled = self.solver.is_global & self.inputs.limits.set_by_caller
        ending: ArrayLike = Status.STALLED
        patience: ArrayLike = MAX_IDLE_STEPS
        if (space := self.inputs.space).integer is not None:  # A small space can run out of new points.
            widths = space.upper - space.lower
            points = jnp.prod(jnp.where(space.integer | (widths == 0), widths + 1, jnp.inf))
            if batch_size_of(self.solver) == 1:  # Rounds also count the points that come again.
                patience = jnp.where(report.at_minimum & (run.incumbent.nfev >= points), 1, patience)
            ending = jnp.where(report.at_minimum, Status.CONVERGED, ending)
        return jnp.where(run.idle >= patience, ending, jnp.where(overruled, Status.RUNNING, report.status))


def shape_points(result: Result, space: Space) -> Result:
    """Cut flat points into the box's variable leaves. This half of unflattening belongs inside `jit`."""
    return _map_points(space.layout.split, result)


def build_points(result: Result, space: Space) -> Result:
    """Put the user's pytree around the leaves. This half stays outside `jit`, which returns only arrays."""
    return _map_points(lambda leaves: space.layout.build(leaves, space.constants), result)


def _map_points(convert: Callable[[PyTree], PyTree], result: Result) -> Result:
    minima = result.minima and result.minima.replace(x=convert(result.minima.x))
    return result.replace(x=convert(result.x), minima=minima)
