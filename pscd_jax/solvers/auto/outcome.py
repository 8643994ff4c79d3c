"""What a polish has found: whether its end is optimal, whether it is new, and what it is worth."""

from typing import NamedTuple

import jax.numpy as jnp

from pscd_jax._util.pytree import select, take
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.auto.archive import SAME_MINIMUM_DISTANCE, Entry, first_index
from pscd_jax.solvers.auto.moves import Restart, Resume
from pscd_jax.solvers.auto.moves.base import Outcome, Point
from pscd_jax.solvers.auto.polish import CRAWLING, Polish, tie_tolerance
from pscd_jax.solvers.auto.state import Round, Shared
from pscd_jax.solvers.common.local_search import LocalSearch
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.unit_cube import UnitCube

# Where the segment between two ends is tested. A simple fraction could meet a third minimum of a lattice.
GOLDEN_SECTION, BESIDE = 0.381966, 0.02
# With the caller's noise, a point so much farther away shows a hill or a slope above it.
BESIDE_NOISE = 0.15


def needs_check(objective: Objective, shared: Shared, ended: Round) -> Flag:
    """Whether a polish has ended at the best value, which no verdict covers."""
    polish, best = ended.polish, objective.best_value
    reached = polish.lowest_end(shared.lowest) <= best + tie_tolerance(objective, best)
    if objective.rows:  # A descent from the best point may end higher, and the run must still be able to end.
        reached |= polish.finished & shared.is_move(ended.move, Resume)
    # A target decides success, so the check waits until the search is stuck.
    due = reached & ~shared.verdict.is_current(objective) & (~objective.has_target | shared.stopping.done)
    return ended.continued | due


def check_best(
    method: LocalSearch, objective: Objective, cube: UnitCube, last: Verdict, polish: Polish, continued: Flag
) -> tuple[Objective, Verdict, Polish]:
    """Check the best point. The polish then ends where the check does."""
    best = objective.best_value
    objective, verdict = method.check(objective, last, polish.descent)
    if not objective.rows:
        verdict = verdict.unless_creeping(last)
    status = jnp.where(verdict.found_lower, Status.STALLED, verdict.status).astype(jnp.int32)
    at_best = polish.ended_at(Point(cube.encode(objective.best_x), objective.best_value), status)
    return objective, verdict, select(continued | (objective.best_value < best), at_best, polish)


class Match(NamedTuple):
    """Which known minimum the end of a polish is.

    Distance alone cannot tell. Ripples may lie a millionth of the box apart, while in float32 the descents
    into one flat minimum end a hundredth of the box apart. Ends that are close and have equal values are one
    minimum. If only one of these holds, a point between them decides (a hill-valley test).
    """

    row: Count  # in the archive, or -1
    suspect: Count  # the row that needs that test, or -1
    between: Vector
    lowest: Scalar  # the range of values there that mean one minimum
    highest: Scalar

    @classmethod
    def of(cls, shared: Shared, polish: Polish) -> "Match":
        point, value = polish.descent.point, polish.descent.value
        archive, band = shared.archive, shared.stopping.band
        distances = archive.squared_distances(point)
        level = jnp.abs(archive.values - value) <= band
        close = distances < SAME_MINIMUM_DISTANCE**2
        row = first_index((close & level) | (distances < polish.squared_uncertainty))
        row = jnp.where(polish.known >= 0, polish.known, row)
        is_suspect, beside = level | (close & archive.finished), BESIDE
        if shared.stopping.is_stated is not None:  # Noise can hold a descent anywhere on the way down.
            is_suspect, beside = is_suspect | (archive.values < value), BESIDE_NOISE
        suspects = jnp.where(is_suspect, distances, jnp.inf)
        nearest = first_index(suspects == jnp.min(suspects))
        other = take(archive.values, nearest)
        # A descent that stopped short of a minimum has a way down right beside its end.
        fraction = jnp.where(
            take(level, nearest), GOLDEN_SECTION, jnp.where(value > other, beside, 1 - beside)
        )
        return cls(
            row,
            jnp.where((row < 0) & polish.finished & (jnp.min(suspects) < jnp.inf), nearest, -1),
            point + fraction.astype(point.dtype) * take(archive.offsets(point), nearest),
            jnp.minimum(value, other) - band,
            jnp.maximum(value, other) + band,
        )

    def row_given(self, value_between: Scalar) -> Count:
        is_same = (self.suspect >= 0) & (value_between <= self.highest) & (value_between >= self.lowest)
        return jnp.where(is_same, self.suspect, self.row)


def assess(shared: Shared, ended: Round, row: Count, resolution: Scalar) -> Outcome:
    """Compare the end of a round with the current iterate and the archive, in which it has this `row`."""
    polish, archive, current = ended.polish, shared.archive, shared.iterate.current
    end = Point(shared.cube.wrap(polish.descent.point), polish.descent.value)
    value = jnp.where(polish.known >= 0, take(archive.values, jnp.maximum(row, 0)), end.value)
    tied = jnp.abs(value - current.value) <= resolution
    returned = tied | (end.squared_distance(current) < polish.squared_uncertainty)
    new = (row < 0) & ~returned & (end.value < jnp.inf)
    improved = (end.value < current.value) & (current.value < jnp.inf) & ~tied
    if polish.cutoffs.paused is not None:  # To crawl on along the same valley is no merit of the move.
        has_merit = polish.finished | (current.value - end.value > 2 * CRAWLING * jnp.abs(end.value))
        new, improved = new & has_merit, improved & has_merit
    rank, count = archive.rank(end.value).astype(value.dtype), jnp.maximum(archive.count, 1)
    rank_score = jnp.maximum(1 - rank / count.astype(value.dtype), 0) / jnp.sqrt(1 + rank)
    return Outcome(
        variables=shared.variables,
        end=end,
        current=current,
        from_restart=shared.is_move(ended.move, Restart),
        resumed=shared.is_move(ended.move, Resume),
        origin=polish.origin,
        candidates=ended.candidates,
        new=new,
        returned=returned,
        improved=improved,
        reward=jnp.where(improved, 1, jnp.where(new, shared.tuned.new_reward * rank_score, 0)),
        tuning=shared.tuned,
    )


def entry_for(shared: Shared, ended: Round, row: Count) -> Entry:
    """What a round adds to the archive.

    A polish that was heading into a known minimum is a hit, and leaves its point alone. One that the
    optimality check continues has not ended yet, and adds nothing.
    """
    polish, goes_on = ended.polish, shared.verdict.found_lower
    value = jnp.where((polish.known >= 0) | goes_on, jnp.inf, polish.descent.value)
    return Entry(
        row=jnp.where(goes_on, -1, row),
        point=shared.cube.wrap(polish.descent.point),
        value=value,
        finished=polish.finished & (value < jnp.inf),
        converged=polish.descent.status == Status.CONVERGED,
        tally=ended.tally,
    )
