"""The moves of a batched search. Each has a job under way, which gets some places in some rounds.

survey, if the move has one; evaluate its candidates; choose one start, or several
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.evaluation import DERIVATIVES, VALUE, WELCOME, Evaluation
from pscd_jax._util.pytree import Node, when
from pscd_jax._util.types import Count, Flag, Key, Points
from pscd_jax.solvers.auto.moves.base import UNIFORMS, Candidates, Move, MoveContext, Point, Start, Surveyed
from pscd_jax.solvers.auto.moves.fine_scan import own_effect
from pscd_jax.solvers.common.batches import where_rows
from pscd_jax.solvers.common.random import draw

T = TypeVar("T")


class Job(Node):
    is_open: Flag
    # What the move saw when the job began, which must not change under it.
    current: Point
    uniforms: Array
    coordinate_uniforms: Array
    surveyed: Count
    survey: Surveyed
    wanted: Count  # candidates
    candidates: Candidates

    @classmethod
    def closed(cls, move: Move, rows: int, size: int, dtype: np.dtype) -> "Job":
        zero, values = jnp.int32(0), jnp.zeros(move.SURVEYED, dtype)
        rows_of_survey = jnp.zeros((move.SURVEYED, size), dtype)
        return cls(
            is_open=jnp.bool_(False),
            current=Point(jnp.zeros(size, dtype), jnp.zeros((), dtype)),
            uniforms=jnp.zeros(UNIFORMS, dtype),
            coordinate_uniforms=jnp.zeros((size, 3), dtype),
            surveyed=zero,
            survey=Surveyed(values, rows_of_survey, values, rows_of_survey),
            wanted=zero,
            candidates=Candidates.empty(rows, size, dtype),
        )

    @property
    def rows(self) -> int:
        return self.candidates.values.size

    @property
    def is_surveying(self) -> Flag:
        return self.surveyed < self.survey.values.size

    @property
    def is_complete(self) -> Flag:
        return self.is_open & ~self.is_surveying & (self.candidates.count >= self.wanted)

    @property
    def has_begun(self) -> Flag:
        return self.is_open & ((self.surveyed > 0) | (self.candidates.count > 0))

    def width(self, batch_size: int) -> int:
        """The most places that it can take in a round."""
        return min(batch_size, max(self.rows, self.survey.values.size))

    def at_least(self, count: Count) -> "Job":
        """The job, wanting no fewer than `count` more candidates."""
        return self.replace(wanted=jnp.maximum(self.wanted, self.candidates.count + count))

    def view(self, context: MoveContext) -> MoveContext:
        return context.replace(
            current=self.current, uniforms=self.uniforms, coordinate_uniforms=self.coordinate_uniforms
        )

    def opened(self, context: MoveContext, wanted: Count) -> "Job":
        candidates = self.candidates.replace(
            values=jnp.full_like(self.candidates.values, jnp.inf), count=jnp.int32(0)
        )
        return self.replace(
            is_open=jnp.bool_(True),
            current=context.current,
            uniforms=context.uniforms,
            coordinate_uniforms=context.coordinate_uniforms,
            surveyed=jnp.int32(0),
            wanted=jnp.minimum(wanted, self.rows),
            candidates=candidates,
        )

    def ready(self, move: Move) -> Count:
        """How many of its points can be evaluated now."""
        first = self.candidates.count
        candidates = jnp.minimum(move.independent_until(first, self.wanted), self.wanted) - first
        return (
            jnp.where(self.is_surveying, move.SURVEYED - self.surveyed, candidates).astype(jnp.int32)
            * self.is_open
        )

    def propose(
        self, move: Move, context: MoveContext, count: Count, key: Key, width: int
    ) -> tuple["Job", Points]:
        """Its next `count` points, in the first of `width` rows."""
        context, old, size = self.view(context), self.candidates, context.size

        def candidates(old: Candidates) -> Candidates:
            rows = old.count + np.arange(min(width, self.rows), dtype=np.int32)
            new = _in_rows(self.rows, old.count, count)
            draws = draw(key, (len(rows), size + 1))[1].astype(old.draws.dtype)
            drawn = old.replace(draws=new.fill(old.draws, draws))
            points = jax.vmap(lambda row, draws: move.propose(context, drawn.replace(count=row), draws))(
                rows, draws
            )
            return drawn.replace(points=new.fill(old.points, jax.vmap(context.cube.clip)(points)))

        job = self.replace(candidates=when((count > 0) & ~self.is_surveying, candidates, old))
        points = _following(job.candidates.points, old.count, width)
        if move.SURVEYED:
            survey = lambda _: _following(move.survey_points(context), self.surveyed, width)  # noqa: E731
            points = when((count > 0) & self.is_surveying, survey, points)
        return job, points

    @property
    def demand(self) -> Count:
        return jnp.where(self.is_surveying, VALUE | DERIVATIVES, VALUE | WELCOME)

    def absorb(self, move: Move, context: MoveContext, count: Count, found: Surveyed) -> tuple["Job", Move]:
        """Take what was `found` at those points."""
        old, is_surveying = self.candidates, self.is_surveying
        added = jnp.where(is_surveying, 0, count)
        values = _in_rows(self.rows, old.count, added).fill(old.values, found.values)
        job = self.replace(candidates=old.replace(values=values, count=old.count + added))
        if not move.SURVEYED:
            return job, move
        survey = _in_rows(move.SURVEYED, self.surveyed, count - added).fill(self.survey, found)
        job = job.replace(survey=survey, surveyed=self.surveyed + count - added)
        ends = is_surveying & (count > 0) & ~job.is_surveying
        move = when(ends, lambda move: move.after_survey(self.view(context), survey), move)
        return job.replace(
            wanted=jnp.where(ends, jnp.asarray(move.count(context)).astype(jnp.int32), job.wanted)
        ), move

    def choose(self, move: Move, context: MoveContext, width: int) -> tuple[Move, Start]:
        """The move's own start, and then its other candidates from the best on: `width` in all."""
        context, candidates = self.view(context), self.candidates
        updated, first = move.choose(context, candidates)
        is_other = jnp.any(candidates.points != first.point[None], axis=1) & (candidates.values < jnp.inf)
        scores = jnp.where(is_other, move.scores(context, candidates), jnp.nan)
        rows = jnp.argsort(scores)[: width - 1]
        values = jnp.where(is_other[rows], candidates.values[rows], jnp.inf)
        points = jnp.concatenate([first.point[None], candidates.points[rows]])
        return updated, Start(points, jnp.append(first.value, values), jnp.full(len(points), first.radius))


class Rows(NamedTuple):
    """A range of an array's rows."""

    mask: Array
    offsets: Array  # of each row from the range's first

    def fill(self, old: T, new: T) -> T:
        """`old`, with the first rows of `new` in this range."""
        moved = jax.tree.map(lambda rows: rows[jnp.clip(self.offsets, 0, len(rows) - 1)], new)
        return where_rows(self.mask, moved, old)


def _in_rows(rows: int, first: Count, count: Count) -> Rows:
    return range_of(jnp.arange(rows, dtype=jnp.int32), first, count)


def range_of(places: Array, first: Count | int, count: Count) -> Rows:
    """The rows whose `places` are the `count` from `first` on."""
    return Rows((places >= first) & (places < first + count), places - first)


def _following(rows: Array, first: Count, count: int) -> Array:
    return rows[jnp.minimum(first + np.arange(count, dtype=np.int32), len(rows) - 1)]


def as_surveyed(context: MoveContext, points: Points, found: Evaluation) -> Surveyed:
    """A round's evaluations, at points of the box, as the moves see them."""
    slopes = jax.vmap(context.cube.slope)(points)
    gradients = found.gradient * slopes
    is_usable = jnp.isfinite(gradients) & (found.score < jnp.inf)[:, None] & context.variables.free[None]
    gains = jnp.zeros_like(found.score) if found.projected is None else jnp.sum(found.projected**2, axis=1)
    effects = jnp.zeros_like(slopes)
    if found.factor is not None:
        of_each = jax.vmap(jax.vmap(own_effect, (None, 0)), (0, None))
        effects = of_each(found.factor * slopes[:, None], jnp.eye(context.size, dtype=bool))
    return Surveyed(found.score, jnp.where(is_usable, gradients, 0), gains, effects)
