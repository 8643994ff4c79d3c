"""All that the default solver remembers between steps."""

from typing import Any

import jax
import jax.numpy as jnp

from pscd_jax._model.starts import Starts
from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.archive import Archive, Tally
from pscd_jax.solvers.auto.iterate import CurrentIterate
from pscd_jax.solvers.auto.moves import Restart, Resume, index_of
from pscd_jax.solvers.auto.moves.base import UNIFORMS, Candidates, Move, MoveContext, Moves, Point, Variables
from pscd_jax.solvers.auto.polish import Polish, Window, iteration_limit, tie_tolerance
from pscd_jax.solvers.auto.scheduler import Scheduler
from pscd_jax.solvers.auto.stopping import StoppingRule
from pscd_jax.solvers.auto.tuning import TUNING, Tuning
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.random import draw
from pscd_jax.solvers.common.unit_cube import UnitCube


class Shared(Node):
    """What the search has learnt from all its rounds."""

    variables: Variables
    cube: UnitCube
    moves: Moves
    scheduler: Scheduler
    archive: Archive
    unfinished: Count  # its row of the lowest pruned descent among the minima to report, or -1
    iterate: CurrentIterate
    lowest: Scalar  # the lowest value at which a polish has ended without being pruned
    verdict: Verdict  # on the best point
    stopping: StoppingRule
    tuning: Tuning | None = None  # None for the usual one, whose numbers XLA can then fold

    @property
    def tuned(self) -> Tuning:
        return self.tuning or TUNING

    def is_move(self, move: Count, kind: type[Move]) -> Flag:
        return move == index_of(self.moves, kind)

    def context(self, objective: Objective, key: Key) -> tuple[Key, MoveContext]:
        """The next key, and what the moves may look at in a new round."""
        key, draws = draw(key, (UNIFORMS + 3 * objective.size,))
        draws = draws.astype(objective.dtype)
        below_all_ends = objective.best_value < self.lowest - tie_tolerance(objective, self.lowest)
        starts = objective.context.inputs.starts or Starts(None, None)
        sampler: Any = starts.sampler

        def in_cube(point: Vector) -> Vector:
            return self.cube.encode(objective.context.encode(point))

        return key, MoveContext(
            variables=self.variables,
            cube=self.cube,
            current=self.iterate.current,
            best=Point(self.cube.encode(objective.best_x), objective.best_value),
            unpolished=below_all_ends | self.verdict.found_lower,
            archive=self.archive,
            unfinished=self.unfinished,
            discovery_rate=self.scheduler.discovery_rate,
            uniforms=draws[:UNIFORMS],
            coordinate_uniforms=draws[UNIFORMS:].reshape(-1, 3),
            integer=objective.integer,
            tuning=self.tuned,
            link=objective.context.link,
            given=None if starts.given is None else jax.vmap(in_cube)(starts.given),
            sampler=None if sampler is None else lambda key: in_cube(sampler(key)),
        )

    def forced_move(self, context: MoveContext) -> Count:
        """The move that must go next, or -1 if the scheduler may choose."""
        restart, resume = index_of(self.moves, Restart), index_of(self.moves, Resume)
        # Before the run may end, the minima that it reports are brought to full precision.
        closing = self.stopping.done & ((context.unfinished >= 0) | context.unpolished)
        forced = jnp.where(context.current.value == jnp.inf, restart, jnp.where(closing, resume, -1))
        return jnp.where(self.verdict.found_lower, resume, forced).astype(jnp.int32)


class Round(Node):
    """What belongs to one descent, from the choice of its move until its outcome is recorded."""

    move: Count
    candidates: Candidates
    polish: Polish
    continued: Flag  # whether it continues from an optimality check
    tally: Tally  # what it counts for in the archive
    cost: Count  # its evaluations so far
    key: Key


class AutoState(Node):
    shared: Shared
    round: Round  # the one under way, or the last

    def has_closed(self, objective: Objective) -> Flag:
        """Whether nothing is left that the stopping rule waits for."""
        is_overdue = objective.spent.astype(objective.dtype) > self.shared.stopping.closing_limit
        return ~self.round.polish.active & ((self.shared.unfinished < 0) | is_overdue)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles hold the fields side by side. A round under way then counts its cost afresh."""
        if "shared" in state:
            super().__setstate__(state)
            return
        polish, scheduler, zero = state["polish"], state["scheduler"], 0 * state["round_start"]
        variables = Variables.of(state["cube"].lower, state["cube"].upper)
        limit = iteration_limit(variables.count.astype(jnp.int32))
        added = {
            "cube": state["polish_cube"],
            "max_iterations": limit,
            "window": Window(polish.window.value, zero),
        }
        fields: dict[str, Any] = state | {
            "variables": variables,
            "scheduler": Scheduler(**vars(scheduler), discovery_rate=state["discovery_rate"]),
            "polish": Polish(**vars(polish) | added),
            "continued": state["verdict"].found_lower,
            "tally": Tally(state["hits"], state["starts"]),
            "cost": zero,
            "tuning": None,
        }
        shared, last = (kind(*(fields[name] for name in kind.__annotations__)) for kind in (Shared, Round))
        vars(self).update(shared=shared, round=last)
