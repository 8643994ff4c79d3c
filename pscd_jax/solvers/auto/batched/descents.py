"""The descents of a batched search: one in each lane, and one optimality check among them.

Each is a coroutine of the code that the sequential search runs. It sees the run's best point as it was when
its iteration began.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._model.context import Context
from pscd_jax._model.coroutine import Coroutine, Suspended
from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.incumbent import Incumbent
from pscd_jax._tracing import cpu_loop
from pscd_jax._util.pytree import Node, put, select, take, when
from pscd_jax._util.types import Count, Flag, Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.archive import Tally
from pscd_jax.solvers.auto.moves.base import Start
from pscd_jax.solvers.auto.outcome import check_best
from pscd_jax.solvers.auto.polish import Polish
from pscd_jax.solvers.auto.round import Source, Stages
from pscd_jax.solvers.auto.state import Shared
from pscd_jax.solvers.common.optimality import Verdict

T = TypeVar("T")

# The stages of a lane. One that has ENDED may go through a check or a hill-valley test, and end again.
FREE, DUE, DESCENDING, ENDED, CHECKING, TESTING = map(np.int32, range(6))
AXIS = "pscd_jax descents"


class Task(Node):
    """Which descent a lane holds, and how far that has come."""

    stage: Count
    move: Count
    source: Source
    tally: Tally
    start: Start
    is_checked: Flag
    suspect: Count  # the archive's row against which it was tested, or -1
    between: Vector  # the point of that test
    value_between: Scalar

    @classmethod
    def of(cls, stage: Any, move: Any, source: Source, tally: Tally, start: Start) -> "Task":
        stage, move = jnp.asarray(stage, jnp.int32), jnp.asarray(move, jnp.int32)
        return cls(
            stage, move, source, tally, start, jnp.bool_(False), jnp.int32(-1), start.point, start.value
        )


class Account(Node):
    """What a coroutine has to tell the run."""

    nfev: Count
    ngev: Count
    # With constraints, only a descent knows the tolerance by which its points are ranked.
    best: Incumbent | None
    has_news: Flag

    @classmethod
    def empty(cls, objective: Objective) -> "Account":
        zero = jnp.zeros_like(objective.nfev)
        return cls(
            zero, zero, _without_counts(objective.incumbent) if objective.rows else None, jnp.bool_(False)
        )

    def offer_to(self, incumbent: Incumbent) -> Incumbent:
        if (best := self.best) is None:
            return incumbent
        is_taken = self.has_news & ((best.score < incumbent.score) | jnp.all(best.x == incumbent.x))
        return select(is_taken, best.with_counts_of(incumbent), incumbent)

    def run(
        self, context: Context, incumbent: Incumbent, work: Callable[[Objective], tuple]
    ) -> tuple[Self, Any]:
        """Do `work` on an objective of its own, and note what that has spent and found."""
        # A copy, since the run's incumbent changes while the work waits.
        first = jax.tree.map(jnp.copy, _without_counts(self.offer_to(incumbent)))
        objective, *outputs = work(Objective(context.without_caps(), first, known_running=True))
        last = objective.incumbent
        account = self.replace(nfev=self.nfev + last.nfev - 1, ngev=self.ngev + last.ngev)
        if last.standing is None or first.standing is None:
            return account, outputs
        changed = (last.score != first.score) | jnp.any(
            last.standing.multipliers != first.standing.multipliers
        )
        return account.replace(best=last, has_news=self.has_news | changed), outputs


class Lane(Node):
    task: Task
    polish: Polish
    account: Account
    key: Key


class Check(Node):
    """The optimality check. The lane whose descent led to it waits, and lends it its place in the round."""

    lane: Count  # that it serves, also while that descends from a lower point; else -1
    is_due: Flag
    verdict: Verdict
    polish: Polish
    continued: Flag
    account: Account


class Descents:
    """The coroutines of one step."""

    def __init__(self, stages: Stages, objective: Objective, shared: Shared, like: Lane) -> None:
        self._stages, self._objective, self._shared = stages, objective, shared
        self.lane = Coroutine(objective.context, self._descend, like)
        if not self.lane.can_suspend:
            raise ValueError(
                "This polish evaluates under jax.vmap, so it cannot share the calls of a batch. "
                "Use another, or batch_size=1."
            )

    def resume(self, lanes: Suspended[Lane], found: Evaluation) -> Suspended[Lane]:
        """Take each lane on to its next request. A CPU is quicker with one lane at a time."""

        def goes_on(lane: Lane) -> Flag:
            return (lane.task.stage == DUE) | (lane.task.stage == DESCENDING)

        def one(index: Count, lanes: Suspended[Lane]) -> Suspended[Lane]:
            def resume(lanes: Suspended[Lane]) -> Suspended[Lane]:
                return with_row(
                    lanes, index, self.lane.resume(row_of(lanes, index), row_of(found, index), goes_on)
                )

            return when(goes_on(row_of(lanes.state, index)), resume, lanes)

        def in_turn(lanes: Suspended[Lane]) -> Suspended[Lane]:
            return lax.fori_loop(np.int32(0), np.int32(len(lanes.counter)), one, lanes)

        is_on_cpu = self._objective.context.function.is_stand_in or jax.default_backend() == "cpu"
        if is_on_cpu and cpu_loop.is_allowed():
            return natively(self._objective, in_turn, lanes)
        return jax.vmap(lambda lane, own: self.lane.resume(lane, own, goes_on, AXIS), axis_name=AXIS)(
            lanes, found
        )

    def _descend(self, context: Context, lane: Lane) -> Lane:
        """The beginning of a polish, or one iteration."""
        stages, shared, task = self._stages, self._shared, lane.task

        def begin(objective: Objective) -> tuple[Objective, Polish, Key]:
            key, own = jax.random.split(lane.key)
            return *stages.begin_polish(objective, shared, lane.polish, task.source, task.start, own), key

        def iterate(objective: Objective) -> tuple[Objective, Polish, Key]:
            polish = lane.polish.replace(cutoffs=stages.cutoffs(objective, shared, task.source))
            return *polish.iterate(stages.method, objective, shared.archive, shared.tuned), lane.key

        account, (polish, key) = lane.account.run(
            context,
            self._objective.incumbent,
            lambda objective: lax.cond(task.stage == DUE, begin, iterate, objective),
        )
        return Lane(task.replace(stage=jnp.where(polish.active, DESCENDING, ENDED)), polish, account, key)


def checker(stages: Stages, objective: Objective, shared: Shared, like: Check) -> Coroutine[Check]:
    def body(context: Context, check: Check) -> Check:
        def work(objective: Objective) -> tuple[Objective, Verdict, Polish]:
            return check_best(
                stages.method, objective, shared.cube, check.verdict, check.polish, check.continued
            )

        account, (verdict, polish) = check.account.run(context, objective.incumbent, work)
        return check.replace(is_due=jnp.bool_(False), verdict=verdict, polish=polish, account=account)

    return Coroutine(objective.context, body, like)


def natively(objective: Objective, loop: Callable[[T], T], state: T) -> T:
    """`loop(state)` as native code on the host. The fused loop sees to that by itself."""
    return cpu_loop.run_in_parts(loop, state) if objective.context.function.is_stand_in else loop(state)


def row_of(tree: Any, index: Count | int) -> Any:
    return jax.tree.map(lambda rows: take(rows, index), tree)


def with_row(tree: Any, index: Count, row: Any) -> Any:
    return jax.tree.map(lambda rows, new: put(rows, index, new), tree, row)


def _without_counts(incumbent: Incumbent) -> Incumbent:
    """It starts at one value, since the first of a run is always taken as the best."""
    zero = jnp.zeros_like(incumbent.nfev)
    return incumbent.replace(nfev=zero + 1, ngev=zero, joined=zero, memos=None)
