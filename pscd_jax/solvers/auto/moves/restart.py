"""Restart: evaluate a fresh subpopulation, and take the point that is low and far from the known minima."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import put, select, take
from pscd_jax._util.types import Count, Flag, Scalar, Values, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Outcome, Point, Start, Variables
from pscd_jax.solvers.common.vectors import FALSE

MAX_MEMBERS = 36
# Its weight while some of the caller's starts have had no descent, which puts it before all other moves.
PENDING_WEIGHT = 1e4
# The first subpopulation keeps to this fraction of each side, as bounds are usually set wide of the answer.
FIRST_FRACTION = 0.7
# The fraction of restarts that sample a log-scaled variable on a linear scale, in case its value is of the
# order of the far bound.
LINEAR_PROBABILITY = 0.3
# Its first weight halves in so many rounds.
FIRST_ROUNDS = 4
FIRST_DUPLICATE_RATE, DUPLICATE_SMOOTHING = 0.2, 0.35
# The first step of the polish: long from the lowest point, short from one that may be in a small basin.
LOW_RADIUS, FAR_RADIUS = 0.1, 0.05
# Up to this many variables, the steps of the sequence are powers of one number, which fills the cube best.
MAX_LOW_DISCREPANCY = 10


class Restart(Move):
    NAME = "restart"

    position: Vector  # the last point of an additive recurrence, which leaves fewer gaps than random points
    stride: Vector
    rounds: Scalar
    duplicate_rate: Scalar  # the recent fraction of its own descents that ended at a known minimum
    pending: Count | None = None  # of the caller's starts, each of which gets a descent; None without any

    @property
    def is_unfinished(self) -> Flag:
        return FALSE if self.pending is None else self.pending > 0

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "Restart":
        dtype, count = draws.dtype, variables.count
        powers = jnp.asarray(_even_strides(), dtype).at[count.astype(jnp.int32) - 1, variables.index]
        stride = jnp.where(
            count <= MAX_LOW_DISCREPANCY, powers.get(mode="clip", wrap_negative_indices=False), draws[:, 1]
        )
        return cls(draws[:, 0], stride, jnp.zeros((), dtype), jnp.asarray(FIRST_DUPLICATE_RATE, dtype))

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        weight = (
            context.tuning.restart_weight
            + context.tuning.first_restart_weight / (1 + self.rounds / FIRST_ROUNDS)
        ) * average_reward + context.tuning.exhausted_restart_weight * (
            1 - context.discovery_rate
        ) ** 3 * self.duplicate_rate
        weight = weight if context.sampler is None else weight + context.sampler_weight
        return weight if self.pending is None else jnp.where(self.is_unfinished, PENDING_WEIGHT, weight)

    def count(self, context: MoveContext) -> Scalar:
        count = jnp.minimum(
            context.tuning.first_members + context.tuning.members_per_restart * self.rounds, MAX_MEMBERS
        )
        return count if self.pending is None else jnp.where(self.is_unfinished, 1, count)

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        point = self._sample(context, candidates, draws)
        if context.given is None or self.pending is None:
            return point
        own = take(context.given, len(context.given) - jnp.maximum(self.pending, 1))
        return jnp.where(self.is_unfinished & (candidates.count == 0), own, point)

    def _sample(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        if context.sampler is not None:
            first, second = (draws[:2] * 2**24).astype(jnp.uint32)
            return context.sampler(jax.random.fold_in(jax.random.key(first), second))
        fraction = self._sequence_point(candidates.count + 1)
        fraction = jnp.where(self.rounds == 0, 0.5 + FIRST_FRACTION * (fraction - 0.5), fraction)
        return context.cube.place(
            fraction, evenly=(self.rounds > 0) & (context.uniforms[0] < LINEAR_PROBABILITY)
        )

    def scores(self, context: MoveContext, candidates: Candidates) -> Values:
        archive = context.archive
        weights = jnp.sqrt(archive.hits.astype(archive.values.dtype))

        def score(row: Count, scores: Values) -> Values:
            # The steepest drop to a known minimum, weighted by how often descents end there. A point in
            # none of their basins has no steep one.
            drops = (take(candidates.values, row) - archive.values) / archive.squared_distances(
                take(candidates.points, row)
            )
            return put(scores, row, jnp.max(jnp.where(jnp.isnan(drops), -jnp.inf, weights * drops)))

        scored = jnp.where(_seeks_far(context), candidates.count, 0)
        scores = lax.fori_loop(np.int32(0), scored, score, candidates.values)
        return jnp.where(candidates.values < jnp.inf, scores, jnp.inf)

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Restart", Start]:
        chosen = candidates.lowest(self.scores(context, candidates))
        # The caller's guess, if there is one, is the first start.
        guess = (self.rounds == 0) & (context.best.value < jnp.inf)
        chosen = Point(
            jnp.where(guess, context.best.point, chosen.point),
            jnp.where(guess, context.best.value, chosen.value),
        )
        restart = self.replace(position=self._sequence_point(candidates.count), rounds=self.rounds + 1)
        if self.pending is not None:
            chosen = select(self.is_unfinished, Point(candidates.points[0], candidates.values[0]), chosen)
            restart = restart.replace(pending=jnp.maximum(self.pending - 1, 0))
        return restart, Start.at(chosen, jnp.where(_seeks_far(context), FAR_RADIUS, LOW_RADIUS))

    def learn(self, outcome: Outcome, is_own: Flag) -> "Restart":
        change = DUPLICATE_SMOOTHING * (jnp.where(outcome.new, -self.duplicate_rate, 1 - self.duplicate_rate))
        return self.replace(duplicate_rate=self.duplicate_rate + jnp.where(is_own, change, 0))

    def _sequence_point(self, steps: Count) -> Vector:
        fraction = self.position + steps.astype(self.position.dtype) * self.stride
        return fraction - jnp.floor(fraction)


def _seeks_far(context: MoveContext) -> Flag:
    return (context.uniforms[1] > context.discovery_rate / 2) & (context.archive.count > 0)


def _even_strides() -> np.ndarray:
    """Row n - 1 holds the negative powers of the root of x ** (n + 1) = x + 1, the golden ratio's kin."""
    counts, roots = np.arange(1.0, MAX_LOW_DISCREPANCY + 1), np.full(MAX_LOW_DISCREPANCY, 2.0)
    for _ in range(60):
        roots = (1 + roots) ** (1 / (counts + 1))
    return roots[:, None] ** -counts
