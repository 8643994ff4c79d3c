"""One round of the default solver.

    begin:  the scheduler chooses a move, which has its candidates evaluated and chooses a start
    polish: descend until the descent ends, heads into a known minimum, or is pruned
    end:    at a new best minimum, check optimality; the next round continues from any lower point
            find out whether the end is a known minimum
            record the outcome: in the archive, moves, scheduler, current iterate and stopping rule

The polish changes only the `Round`, and recording evaluates nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp

from pscd_jax._util.pytree import select, take
from pscd_jax._util.types import Count, Flag, Key
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.archive import Tally
from pscd_jax.solvers.auto.candidates import make_move
from pscd_jax.solvers.auto.moves import Pursuit, Restart, Resume
from pscd_jax.solvers.auto.moves.base import MoveContext, Start
from pscd_jax.solvers.auto.outcome import Match, assess, check_best, entry_for, needs_check
from pscd_jax.solvers.auto.polish import Cutoffs, Polish, has_sampler, tie_tolerance
from pscd_jax.solvers.auto.state import AutoState, Round, Shared
from pscd_jax.solvers.auto.stopping import AutoSettings
from pscd_jax.solvers.common.local_search import LocalSearch
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.vectors import FALSE
from pscd_jax.solvers.local.shell import continuation


class Source(NamedTuple):
    """Where a start comes from."""

    fresh: Flag  # a sample of the box, which is independent of all that is known
    resumed: Flag  # a point that an earlier round has left unfinished
    reopened: Count  # if that is a pruned descent, its row in the archive; else -1
    continued: Flag  # if that is a lower point from the optimality check
    similar: Flag  # a point that resembles the current minimum

    @classmethod
    def of(cls, shared: Shared, context: MoveContext, move: Count, start: Start) -> "Source":
        resumed = shared.is_move(move, Resume)
        return cls(
            fresh=shared.is_move(move, Restart) & (start.value < jnp.inf),
            resumed=resumed,
            reopened=jnp.where(resumed & ~context.unpolished, context.unfinished, -1),
            continued=shared.verdict.found_lower,
            similar=take(jnp.array([each.WARM_STARTS for each in shared.moves]), move),
        )


class Stages(NamedTuple):
    """The stages of a round, for one local method and one choice of settings."""

    method: LocalSearch
    settings: AutoSettings

    def begin(self, objective: Objective, state: AutoState) -> tuple[Objective, AutoState]:
        shared, last, spent = state.shared, state.round, objective.spent
        key, context = shared.context(objective, last.key)
        scheduler, move = shared.scheduler.next(shared.moves, context, shared.forced_move(context))
        objective, moves, candidates, start, key = make_move(
            objective, context, shared.moves, move, last.candidates, key
        )

        source = Source.of(shared, context, move, start)
        # A resumed descent stands for those that it continues.
        tally = select(source.continued, last.tally, Tally.of_one(source.fresh))
        archive, tally = shared.archive.reopen(source.reopened, otherwise=tally)
        stopping = shared.stopping.add_start(objective, source.fresh, start.value)
        shared = shared.replace(moves=moves, scheduler=scheduler, archive=archive, stopping=stopping)

        objective, polish = self.begin_polish(objective, shared, last.polish, source, start, key)
        begun = Round(move, candidates, polish, source.continued, tally, objective.spent - spent, key)
        return objective, AutoState(shared, begun)

    def polish(self, objective: Objective, state: AutoState, iterations: int) -> tuple[Objective, AutoState]:
        """Go on with the polish, for so many `iterations` at most."""
        spent, pause = objective.spent, state.round.polish.descent.iterations + iterations
        objective, polish = objective.repeat(
            lambda polish: polish.active & (polish.descent.iterations < pause),
            lambda objective, polish: polish.iterate(
                self.method, objective, state.shared.archive, state.shared.tuned
            ),
            state.round.polish,
        )
        cost = state.round.cost + (objective.spent - spent)
        return objective, state.replace(round=state.round.replace(polish=polish, cost=cost))

    def end(self, objective: Objective, state: AutoState) -> tuple[Objective, AutoState]:
        shared, ended = state.shared, state.round

        def check(objective: Objective, last: tuple[Verdict, Polish]) -> tuple[Objective, tuple]:
            objective, *checked = check_best(self.method, objective, shared.cube, *last, ended.continued)
            return objective, tuple(checked)

        is_due = needs_check(objective, shared, ended)
        objective, (verdict, polish) = objective.when(is_due, check, (shared.verdict, ended.polish))
        shared = shared.replace(verdict=verdict, stopping=shared.stopping.with_noise(objective))
        match = Match.of(shared, polish)
        objective, between = objective.when(
            match.suspect >= 0, lambda o, _: shared.cube.value(o, match.between), jnp.nan * match.lowest
        )
        shared = self.record(objective, shared, ended.replace(polish=polish), match.row_given(between))
        return objective, state.replace(shared=shared)

    def begin_polish(
        self, objective: Objective, shared: Shared, last: Polish, source: Source, start: Start, key: Key
    ) -> tuple[Objective, Polish]:
        usual, rescaled = (shared.cube, start.point), continuation(objective, shared.verdict)
        cube, point = select(source.continued, rescaled, usual)
        warm_start = shared.iterate.warm_start
        warm_start = warm_start.replace(usable=warm_start.usable & source.similar)
        warm_start = self.method.carry_over(last.descent, warm_start)
        start, cutoffs = start.replace(point=point), self.cutoffs(objective, shared, source)
        return Polish.begin(self.method, objective, cube, start, cutoffs, warm_start, key)

    def cutoffs(self, objective: Objective, shared: Shared, source: Source) -> Cutoffs:
        """A descent is worth finishing if it may beat the current minimum, or the last of those sought."""
        current = shared.iterate.current.value
        known = jnp.where(source.resumed, jnp.inf, current - tie_tolerance(objective, current))
        pruned = jnp.where(source.fresh & shared.stopping.is_dominated, jnp.inf, known)
        slow = current + shared.stopping.resolution(self.settings)
        # A run can end only once its best descent has.
        paused = (
            jnp.where(shared.stopping.done & source.resumed, jnp.inf, jnp.full_like(slow, -jnp.inf))
            if has_sampler(objective)
            else None
        )
        if self.settings.max_minima is None:
            return Cutoffs(known, pruned, slow, paused)
        last = shared.archive.highest(among=self.settings.max_minima)
        return Cutoffs(known, jnp.maximum(pruned, last), jnp.maximum(slow, last), paused)

    def record(self, objective: Objective, shared: Shared, ended: Round, row: Count) -> Shared:
        """Learn from a round that ended at the archive's `row`, or at a new minimum where that is -1."""
        resolution, polish = shared.stopping.resolution(self.settings), ended.polish
        outcome, entry = assess(shared, ended, row, resolution), entry_for(shared, ended, row)
        archive = shared.archive.add(entry, resolution)
        listed = shared.archive.would_list(entry, resolution, among=self.settings.reported)
        # What a descent learns in the cube of an optimality check does not hold in the usual one.
        learnt = self.method.warm_start(polish.descent)
        learnt = learnt.replace(usable=learnt.usable & ~ended.continued)
        own = [outcome.polished & (ended.move == index) for index in range(len(shared.moves))]
        moves = tuple(move.learn(outcome, is_own) for move, is_own in zip(shared.moves, own, strict=True))
        pursuit = next((move for move in moves if isinstance(move, Pursuit)), None)
        waits, has_scanned = (
            (FALSE, FALSE) if pursuit is None else (pursuit.is_unfinished, pursuit.coverage.has_fine_dips)
        )
        restart = next(move for move in moves if isinstance(move, Restart))
        if restart.pending is not None:
            waits |= restart.is_unfinished
        return shared.replace(
            archive=archive,
            unfinished=archive.unfinished(self.settings.reported),
            lowest=polish.lowest_end(shared.lowest),
            moves=moves,
            scheduler=shared.scheduler.record(shared.moves, ended.move, ended.cost, outcome),
            iterate=shared.iterate.advance(outcome, learnt, ended.cost),
            stopping=shared.stopping.update(
                objective, archive, self.settings, shared.tuned, listed, waits, has_scanned
            ),
        )
