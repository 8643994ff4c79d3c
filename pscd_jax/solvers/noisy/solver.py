"""The search for the least mean of a `Noisy` function, around a solver for ordinary functions.

    search:   in each of four stages, run the solver on the mean of more samples, for fewer evaluations
    rank:     after each, measure its minima and the earlier ones on fresh samples; the best start the next
    select:   in each of six rounds, refine and measure the candidates, and drop the worst
    estimate: measure the last one on fresh samples, which no choice has biased

Few samples allow a long search, and many find the right basin where the noise hides it. The stages try both.
See Pasupathy, "On choosing parameters in retrospective-approximation algorithms for stochastic root finding
and simulation optimization", Operations Research, 2010.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.incumbent import Incumbent
from pscd_jax._model.starts import Starts
from pscd_jax._util.pytree import Node, PyTree, put, select, static, take
from pscd_jax._util.types import Count, Flag, Key, Points, Scalar, Values, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Result, Status
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.common.batches import Batchable, with_batch_size
from pscd_jax.solvers.common.start import evaluate_start
from pscd_jax.solvers.noisy import selection
from pscd_jax.solvers.noisy.samples import (
    GROUPS,
    Estimate,
    as_count,
    averaged,
    estimate_value,
    in_turn,
    with_cost_of,
)
from pscd_jax.solvers.noisy.selection import SIZE, Pool
from pscd_jax.solvers.protocol import Report, Solver

BEGIN, SEARCH, RANK, SELECT, ESTIMATE, DONE = map(np.int32, range(6))
# The budgets of the stages, relative to each other.
STAGE_WEIGHTS = np.array([1.0, 1.0, 1.5, 3.0])
# The most candidates that each round leaves.
SURVIVORS = np.array([4, 3, 2, 2, 1, 1], np.int32)
STAGES, ROUNDS = len(STAGE_WEIGHTS), len(SURVIVORS)
# The shares of the budget for the stages and for the last estimate, and the share of a stage for its ranking.
SEARCH_SHARE, ESTIMATE_SHARE, RANK_SHARE = 0.65, 0.05, 0.1
# The evaluations of the last stage, and more for each of the first variables. More leaves it fewer samples.
LAST_EVALUATIONS, PER_VARIABLE, MAX_COUNTED = 120, 20, 40
# So many of the best candidates are starts of the next stage.
CARRIED = 3
# A candidate needs so many samples in a round, and a run so many in all.
MIN_PER_CANDIDATE, MIN_BUDGET = 100, 1000
# A mean that seems to have met the target is tested on so many samples, and must pass by so many errors.
TRIAL_SAMPLES, MARGIN = 200, 2.0


class Stage(Node):
    """A run of the solver on the mean of `count` samples."""

    key: Key
    count: Count
    max_evals: Count
    incumbent: Incumbent
    state: PyTree


class NoisyState(Node):
    phase: Count
    number: Count  # of the stage, or of the round
    row: Count  # the candidate whose turn it is
    budget: Scalar  # of a ranking, or of each candidate in this round
    base: Scalar  # what was spent before the first stage
    key: Key
    stage: Stage
    pool: Pool
    leader: Estimate  # of the best candidate so far in this round
    scales: Vector
    stderr: Scalar  # of the run's best value
    is_settled: Flag  # whether the last step found nothing beyond the noise
    is_on_trial: Flag  # whether the next step tests the target


class NoisySearch(Node, Solver[NoisyState], Batchable):
    """The run's best point is the latest choice, and its value the mean of samples that did not find it."""

    takes_integers: ClassVar[bool] = True

    solver: Solver
    batch_size: int | None = static(1)

    @classmethod
    def around(cls, solver: Solver) -> "NoisySearch":
        return cls(solver, solver.batch_size if isinstance(solver, Batchable) else 1)

    @property
    def _inner(self) -> Any:
        return with_batch_size(self.solver, self.batch_size or 1)

    def init(self, objective: Objective, key: Key) -> tuple[Objective, NoisyState]:
        x, zero, no = objective.best_x, jnp.int32(0), jnp.bool_(False)
        pool = Pool.of(jnp.tile(x, (SIZE, 1)), zero + 1)
        shapes = jax.eval_shape(lambda: self._start_stage(objective, pool, key, zero + 1, zero + 1, no)[1])
        stage = jax.tree.map(jnp.zeros_like, shapes)
        width, infinity = objective.region[1] - objective.region[0], jnp.full((), jnp.inf, x.dtype)
        scales = jnp.where((width > 0) & (width < jnp.inf), width, jnp.maximum(jnp.abs(x), 1))
        leader = Estimate(infinity, infinity, jnp.zeros(GROUPS, x.dtype), objective.incumbent.aux)
        phase = jnp.where(_left(objective) < MIN_BUDGET / 2, ESTIMATE, BEGIN)
        state = NoisyState(
            phase, zero, zero, infinity, _spent(objective), key, stage, pool, leader, scales, infinity, no, no
        )
        return objective, state

    def step(self, objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
        # A checkpoint may go on with a larger budget.
        total = _spent(objective) + _left(objective) - state.base
        goes_on = (state.phase == ESTIMATE) & (
            _left(objective) > jnp.maximum(3 * ESTIMATE_SHARE * total, MIN_BUDGET)
        )
        state = select(
            goes_on, state.replace(phase=BEGIN, number=jnp.int32(0), base=_spent(objective)), state
        )
        phase = jnp.where(
            state.is_on_trial | (_left(objective) < ESTIMATE_SHARE * total / 2), ESTIMATE, state.phase
        )
        for each, work in enumerate((self._begin, self._search, self._rank, _select, _estimate)):
            objective, state = in_turn(objective, phase == each, work, state)
        return objective, state

    def report(self, objective: Objective, state: NoisyState) -> Report:
        return Report(jnp.where(state.phase == DONE, Status.CONVERGED, Status.RUNNING), state.is_settled)

    def conclude(self, objective: Objective, state: NoisyState, result: Result) -> Result:
        """`result` with its standard error, and with a verdict that allows for it."""
        has_ended = (state.phase == DONE) & jnp.isfinite(result.fun)
        is_met = has_ended & _meets_target(objective, result.fun, state.stderr)
        status = jnp.where(
            is_met, Status.TARGET_MET, jnp.where(state.is_settled, Status.CONVERGED, Status.BUDGET_SPENT)
        )
        return result.replace(
            fun_stderr=state.stderr.astype(result.fun.dtype),
            status=jnp.where(has_ended, status, result.status).astype(jnp.int32),
            success=jnp.where(
                objective.context.inputs.limits.has_target, is_met, has_ended & state.is_settled
            ),
        )

    def _stage_objective(self, objective: Objective, pool: Pool, stage: Stage, is_first: Flag) -> Objective:
        context = averaged(objective, stage.key, stage.count, stage.max_evals)
        if isinstance(self.solver, Auto):
            context.inputs = context.inputs.replace(starts=_starts(objective, pool, is_first))
        return Objective(context, stage.incumbent)

    def _start_stage(
        self, objective: Objective, pool: Pool, key: Key, count: Count, max_evals: Count, is_first: Flag
    ) -> tuple[Objective, Stage]:
        for_samples, own = jax.random.split(key)
        before = objective.context.empty_incumbent().replace(x=pool.candidates.x[0])
        stage = Stage(for_samples, count, max_evals, before, None)
        inner = self._stage_objective(objective, pool, stage, is_first)
        inner, state = self._inner.init(
            inner if isinstance(self.solver, Auto) else evaluate_start(inner), own
        )
        return with_cost_of(objective, before, inner.incumbent, count), stage.replace(
            incumbent=inner.incumbent, state=state
        )

    def _begin(self, objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
        (key, own), used = jax.random.split(state.key), _spent(objective) - state.base
        share = take(
            jnp.asarray(STAGE_WEIGHTS / np.cumsum(STAGE_WEIGHTS[::-1])[::-1], used.dtype), state.number
        )
        budget = share * (SEARCH_SHARE * (used + _left(objective)) - used)
        least = LAST_EVALUATIONS + PER_VARIABLE * jnp.minimum(objective.dimension, MAX_COUNTED).astype(
            used.dtype
        )
        for_search = (1 - RANK_SHARE) * jnp.maximum(budget, 1)
        count = as_count(0.5 + (for_search / least) ** (state.number.astype(used.dtype) / (STAGES - 1)))
        objective, stage = self._start_stage(
            objective, state.pool, own, count, as_count(for_search / count), _is_first(state)
        )
        return objective, state.replace(phase=SEARCH, key=key, stage=stage, budget=RANK_SHARE * budget)

    def _search(self, objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
        stage = state.stage
        inner = self._stage_objective(objective, state.pool, stage, _is_first(state))
        inner, own = inner.when(True, self._inner.step, stage.state)
        objective = with_cost_of(objective, stage.incumbent, inner.incumbent, stage.count)
        # Until a point has been measured, a pause gives the lowest sample.
        is_shown = _is_first(state) & (inner.best_value < jnp.inf)
        shown = objective.incumbent.replace(
            x=inner.best_x, value=inner.incumbent.value, aux=inner.incumbent.aux
        )
        goes_on = inner.running & (self._inner.report(inner, own).status == Status.RUNNING)
        return Objective(objective.context, select(is_shown, shown, objective.incumbent)), state.replace(
            phase=jnp.where(goes_on, SEARCH, RANK), stage=stage.replace(incumbent=inner.incumbent, state=own)
        )

    def _minima(self, inner: Objective, state: PyTree) -> tuple[Points, Values]:
        """The best point of a stage, and the best other ends of its descents."""
        points, values = inner.best_x[None], inner.best_value[None]
        if not isinstance(self.solver, Auto):
            return points, values
        archive, cube = state.shared.archive, state.shared.cube
        rows = selection.in_order(archive.values)[:SIZE]
        ends = jax.vmap(lambda point: inner.clip(cube.decode(inner, point)))(archive.points[rows])
        return jnp.concatenate([points, ends]), jnp.concatenate([values, archive.values[rows]])

    def _rank(self, objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
        (key, own), pool, rows = jax.random.split(state.key), state.pool, np.arange(SIZE)
        new, values = self._minima(
            self._stage_objective(objective, pool, state.stage, _is_first(state)), state.stage.state
        )
        points = jnp.concatenate([new, pool.candidates.x])
        # The new ends stand for the starts that they came from, but the best start keeps its place too.
        is_kept = (rows == 0) | ((rows >= CARRIED) & (rows < pool.count))
        order = jnp.where(
            jnp.concatenate([values < jnp.inf, is_kept]), np.arange(len(points), dtype=values.dtype), jnp.inf
        )
        is_due = (order < jnp.inf) & ~selection.repeats(objective, points, order, state.scales)
        count = as_count(state.budget / jnp.sum(is_due).astype(values.dtype))

        def measure(
            row: Count, carry: tuple[Objective, Values, Estimate]
        ) -> tuple[Objective, Values, Estimate]:
            objective, means, best = carry
            objective, found = estimate_value(objective, take(points, row), own, count * take(is_due, row))
            mean = jnp.where(take(is_due, row), found.mean, jnp.inf)
            return objective, put(means, row, mean), select(mean < best.mean, found, best)

        first = (
            objective,
            jnp.full_like(order, jnp.inf),
            state.leader.replace(mean=jnp.full_like(order[0], jnp.inf)),
        )
        objective, means, best = jax.lax.fori_loop(np.int32(0), np.int32(len(points)), measure, first)
        count = jnp.clip(jnp.sum(means < jnp.inf, dtype=jnp.int32), 1, SIZE)
        is_last = state.number == STAGES - 1
        state = state.replace(
            phase=jnp.where(is_last, SELECT, BEGIN),
            number=jnp.where(is_last, 0, state.number + 1),
            row=jnp.int32(0),
            key=key,
            pool=Pool.of(points[selection.in_order(means)[:SIZE]], count),
            is_settled=jnp.bool_(False),
        )
        return _choose(objective, state, best)


def _select(objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
    """One candidate's turn in a round."""
    left, pool, opens = _left(objective), state.pool, state.row == 0
    for_round = (left - ESTIMATE_SHARE * (_spent(objective) + left - state.base)) / (
        ROUNDS - state.number
    ).astype(left.dtype)
    count = jnp.where(opens, jnp.minimum(pool.count, as_count(for_round / MIN_PER_CANDIDATE)), pool.count)
    budget = jnp.where(opens, for_round / count.astype(left.dtype), state.budget)
    key, own = jax.random.split(state.key)
    objective, pool, found, is_settled = selection.advance(
        objective, pool.replace(count=count), state.row, state.scales, own, budget
    )
    leads = opens | (
        take(pool.means, state.row) < jnp.min(jnp.where(np.arange(SIZE) < state.row, pool.means, jnp.inf))
    )
    state = state.replace(
        row=state.row + 1, budget=budget, pool=pool, leader=select(leads, found, state.leader)
    )

    def close(objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
        state = state.replace(
            phase=jnp.where(state.number == ROUNDS - 1, ESTIMATE, SELECT),
            number=state.number + 1,
            row=jnp.int32(0),
            key=key,
            pool=pool.thinned(objective, state.scales, take(jnp.asarray(SURVIVORS), state.number)),
            is_settled=is_settled & (count == 1),
        )
        return _choose(objective, state, state.leader)

    return objective.when(state.row == count, close, state)


def _estimate(objective: Objective, state: NoisyState) -> tuple[Objective, NoisyState]:
    (key, own), left = jax.random.split(state.key), _left(objective)
    is_last = ~state.is_on_trial | (left < 4 * TRIAL_SAMPLES)
    objective, found = estimate_value(
        objective, state.pool.candidates.x[0], own, as_count(jnp.where(is_last, left, TRIAL_SAMPLES))
    )
    objective, state = _choose(objective, state, found)
    is_done = is_last | _meets_target(objective, found.mean, found.stderr)
    return objective, state.replace(
        phase=jnp.where(is_done, DONE, state.phase), key=key, is_on_trial=jnp.bool_(False)
    )


def _choose(objective: Objective, state: NoisyState, estimate: Estimate) -> tuple[Objective, NoisyState]:
    """Make the first candidate the run's best point."""
    old = objective.incumbent
    new = old.replace(
        x=state.pool.candidates.x[0], value=estimate.mean.astype(old.value.dtype), aux=estimate.aux
    )
    is_on_trial = _meets_target(objective, estimate.mean, estimate.stderr)
    return Objective(objective.context, new), state.replace(stderr=estimate.stderr, is_on_trial=is_on_trial)


def _starts(objective: Objective, pool: Pool, is_first: Flag) -> Starts:
    """The caller's starts for the first stage, and the best candidates for the others."""
    context = objective.context
    own = context.inputs.starts or Starts(None, None)
    carried = jax.vmap(context.decode)(pool.candidates.x[:CARRIED][::-1])
    count = jnp.where(is_first, context.x0 is not None, jnp.minimum(pool.count, CARRIED))
    if own.given is None:
        return Starts(carried, own.sampler, count)
    given = jnp.concatenate([carried, own.given])
    return Starts(
        jnp.where(is_first, given, jnp.roll(given, -CARRIED, axis=0)),
        own.sampler,
        jnp.where(is_first, len(own.given), count),
    )


def _is_first(state: NoisyState) -> Flag:
    """Whether no point has been measured yet."""
    return (state.number == 0) & (state.stderr == jnp.inf)


def _meets_target(objective: Objective, mean: Scalar, stderr: Scalar) -> Flag:
    return mean + MARGIN * stderr <= objective.context.inputs.limits.stop_value


def _spent(objective: Objective) -> Scalar:
    return (objective.nfev + objective.incumbent.ngev).astype(objective.dtype)


def _left(objective: Objective) -> Scalar:
    """A cap on the values alone is taken as one on all samples."""
    context, spent = objective.context, objective.nfev + objective.incumbent.ngev
    left = jnp.minimum(context.max_evals, context.max_values) - spent
    # A float may round a large count up.
    return left.astype(objective.dtype) * jnp.where(left > 2**23, 1 - 2 * objective.eps, 1).astype(
        objective.dtype
    )
