"""Matching pursuit, for a `LeastSquares`: move one variable to where the others could best fit the data.

A value says little about a trial frequency or a peak's trial place, since the amplitude and the phase are
still those of the old one. So each sample along the variable is scored by the minimum of the residuals'
linear model there. Along a frequency, that is a periodogram of what the other terms leave unexplained.
Where the dips are narrower than the samples' spacing, a `FineScan` follows in further rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import Node, put, select, take
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.moves.base import (
    Candidates,
    Move,
    MoveContext,
    Outcome,
    Point,
    Start,
    Surveyed,
    Variables,
)
from pscd_jax.solvers.auto.moves.fine_scan import FineScan, own_effect
from pscd_jax.solvers.common.random import pick
from pscd_jax.solvers.common.vectors import dot

# Each sample costs a value and a Jacobian. More find a narrower dip in one round.
SAMPLES = 32
# The fraction of rounds that sample a log-scaled variable evenly, which suits a frequency but not a period.
LINEAR_PROBABILITY = 0.5
# Along an amplitude the score is constant. Two scores that agree this closely end the round.
FLAT = 1e-5
RADIUS = 0.02
# At the end of a fine scan, each other variable is redrawn so many times, since a phase no longer fits.
REDRAWS = 3
# A minimum that is lower by this fraction has other residuals, and all variables are scanned again.
NEW_LEVEL = 1e-3


class Scores(NamedTuple):
    taken: Count
    squares: Float[Array, " samples"]
    scores: Float[Array, " samples"]  # +inf from `taken` on
    effects: Float[Array, " samples"]

    @property
    def is_flat(self) -> Flag:
        return jnp.abs(self.scores[0] - self.scores[1]) < FLAT * jnp.abs(self.scores[0])

    def add(self, squares: Scalar, projected: Vector, effect: Scalar) -> "Scores":
        score = squares - dot(projected, projected)
        row = squares, jnp.where(jnp.isnan(score), jnp.inf, score), effect
        return Scores(
            self.taken + 1, *(put(old, self.taken, new) for old, new in zip(self[1:], row, strict=True))
        )


class Coverage(Node):
    """How far the variables have been scanned through the lowest minimum."""

    lowest: Point
    remaining: Count  # passes, of which each variable gets two
    has_fine_dips: Flag  # whether any scan so far has needed a second pass
    fine: FineScan
    redraws: Count  # the candidates that follow this round's start


class Pursuit(Move):
    NAME = "pursuit"
    SURVEYED = SAMPLES

    variable: Count  # they take turns
    start: Vector
    has_start: Flag
    coverage: Coverage = None  # type: ignore[assignment]

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "Pursuit":
        first = pick(draws[0, 2], variables.count.astype(jnp.int32))
        start = jnp.zeros(len(draws), draws.dtype)
        return cls(first, start, jnp.bool_(False), _no_coverage(start))

    def __setstate__(self, state: dict) -> None:
        super().__setstate__({"coverage": _no_coverage(state["start"])} | state)

    @property
    def is_unfinished(self) -> Flag:
        return self.coverage.has_fine_dips & (self.coverage.remaining > 0)

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        usual = context.tuning.pursuit_weight * average_reward
        is_due = self.coverage.fine.is_running | self.is_unfinished
        return jnp.where(is_due, jnp.maximum(usual, context.tuning.fine_scan_weight), usual)

    def survey(self, objective: Objective, context: MoveContext) -> tuple[Objective, "Pursuit"]:
        points, along = self.survey_points(context), self._along(context)

        def add(objective: Objective, found: Scores) -> tuple[Objective, Scores]:
            point = take(points, found.taken)
            objective, squares = context.cube.squares(objective, point)
            objective, (factor, projected) = context.cube.linearize(objective, point)
            return objective, found.add(squares, projected, own_effect(factor, along))

        def wants_more(found: Scores) -> Flag:
            return (found.taken < SAMPLES) & (self.coverage.fine.is_running | ~found.is_flat)

        unknown = jnp.full(SAMPLES, jnp.inf, objective.dtype)
        objective, found = objective.repeat(wants_more, add, Scores(jnp.int32(0), unknown, unknown, unknown))
        return objective, self._conclude(context, points, found)

    def after_survey(self, context: MoveContext, found: Surveyed) -> "Pursuit":
        squares = context.squares(found.values)
        scores = jnp.nan_to_num(squares - found.gains, nan=np.inf, posinf=np.inf)
        effects = jnp.sum(jnp.where(self._along(context)[None], found.effects, 0), axis=1)
        return self._conclude(
            context, self.survey_points(context), Scores(jnp.int32(SAMPLES), squares, scores, effects)
        )

    def survey_points(self, context: MoveContext) -> Float[Array, "samples n"]:
        fine, evenly = self.coverage.fine, self._is_even(context)
        placed = jax.vmap(lambda fraction: context.cube.place(fraction, evenly))(self._fractions(context))
        base = jnp.where(fine.is_running, fine.base, self._base(context).point)
        return jnp.where(self._along(context)[None], placed, base[None])

    def _along(self, context: MoveContext) -> Array:
        return context.variables.index == self.variable

    def _base(self, context: MoveContext) -> Point:
        return select(self.coverage.remaining > 0, self.coverage.lowest, context.current)

    def _is_even(self, context: MoveContext) -> Flag:
        is_planning = self.coverage.fine.is_running | (self.coverage.remaining > 0)
        return (context.uniforms[1] < LINEAR_PROBABILITY) & ~is_planning

    def _fractions(self, context: MoveContext) -> Float[Array, " samples"]:
        fine, offset = self.coverage.fine, context.uniforms[0]
        coarse = (np.arange(SAMPLES, dtype=offset.dtype) + offset) / SAMPLES
        return jnp.where(fine.is_running, fine.fractions(offset), coarse)

    def _conclude(self, context: MoveContext, points: Float[Array, "samples n"], found: Scores) -> "Pursuit":
        """Take the lowest dip but the current one; or in a fine scan, a sample that promises a gain."""
        coverage, base, along = self.coverage, self._base(context), self._along(context)
        scores, padded, was_fine = (
            found.scores,
            jnp.pad(found.scores, 1, constant_values=jnp.inf),
            coverage.fine.is_running,
        )
        is_dip = (scores <= padded[:-2]) & (scores <= padded[2:]) & (scores < jnp.inf)
        distances = jnp.max(
            jnp.abs(points - jnp.where(was_fine, coverage.fine.base, base.point)[None]), axis=1
        )
        dips = is_dip & (distances > 1 / SAMPLES)
        start = take(points, jnp.argmin(jnp.where(dips, scores, jnp.inf)))

        level = context.squares(base.value)
        effects = found.effects * jnp.sum(jnp.where(along, context.cube.sides, 0))
        count = jnp.sum(is_dip, dtype=jnp.int32) * (coverage.remaining > 0)
        planned = FineScan.after(base.point, level, found.squares, effects, count)
        spacing = (jnp.max(distances) - jnp.min(distances)) / SAMPLES
        fine = coverage.fine.add(
            self._fractions(context), jnp.where(distances > 3 * spacing, scores, jnp.inf)
        )
        offers = was_fine & ~fine.is_offered & (fine.score < jnp.where(fine.is_running, level, jnp.inf))
        start = jnp.where(was_fine, jnp.where(along, context.cube.place(fine.place), fine.base), start)
        variables = context.variables.count.astype(jnp.int32)
        # Each variable first gets a coarse pass alone, which is often enough and far cheaper.
        has_fine_dips = coverage.has_fine_dips | planned.is_running
        planned = planned.replace(counts=jnp.where(coverage.remaining > variables, 0, planned.counts))
        fine = select(was_fine, fine.replace(is_offered=fine.is_offered | offers), planned)

        coverage = coverage.replace(
            remaining=jnp.maximum(coverage.remaining - ~fine.is_running, 0),
            has_fine_dips=has_fine_dips,
            fine=fine,
            redraws=offers * REDRAWS * (variables - 1),
        )
        following = jnp.where(fine.is_running, self.variable, lax.rem(self.variable + 1, variables))
        return Pursuit(following, start, jnp.where(was_fine, offers, dips.any() & ~found.is_flat), coverage)

    def count(self, context: MoveContext) -> Count:
        return self.has_start + self.coverage.redraws

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        """The start, and then the start with one other variable redrawn. Each of those has a few turns."""
        variables, turn = context.variables.count.astype(jnp.int32), candidates.count - 1
        scanned = jnp.sum(
            jnp.where(self.start != self.coverage.fine.base, context.variables.index, 0), dtype=jnp.int32
        )
        redrawn = lax.rem(scanned + 1 + lax.div(turn, np.int32(REDRAWS)), variables)
        fraction = (lax.rem(turn, np.int32(REDRAWS)).astype(draws.dtype) + context.uniforms[1]) / REDRAWS
        return jnp.where(
            (context.variables.index == redrawn) & (turn >= 0), context.cube.place(fraction), self.start
        )

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Pursuit", Start]:
        return self, Start.at(candidates.lowest(), RADIUS)

    def learn(self, outcome: Outcome, is_own: Flag) -> "Pursuit":
        old, end = self.coverage, outcome.end
        is_new = end.value < jnp.where(
            old.lowest.value < jnp.inf, old.lowest.value - NEW_LEVEL * jnp.abs(old.lowest.value), jnp.inf
        )
        afresh = old.replace(
            lowest=end,
            remaining=2 * outcome.variables.count.astype(jnp.int32),
            fine=FineScan.none(old.fine.base, SAMPLES),
        )
        return self.replace(coverage=select(is_new, afresh, old))


def _no_coverage(start: Vector) -> Coverage:
    zero, nowhere = jnp.int32(0), Point(start, jnp.full((), jnp.inf, start.dtype))
    return Coverage(nowhere, zero, jnp.bool_(False), FineScan.none(start, SAMPLES), zero)
