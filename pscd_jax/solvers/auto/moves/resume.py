"""Resume: finish a descent that was pruned, or begin one at a best point that no polish has visited."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pscd_jax._util.pytree import select, take
from pscd_jax._util.types import Scalar, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Point, Start

# The weight while the best point is unpolished. It is small, as CMA-ES sets a new best with most generations.
WEIGHT_WHEN_UNPOLISHED = 0.01
RADIUS = 1e-3


class Resume(Move):
    NAME = "resume"

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        return jnp.where(
            context.unpolished,
            WEIGHT_WHEN_UNPOLISHED
            if context.sampler is None
            else context.tuning.paused_fraction * context.sampler_weight,
            jnp.where(context.unfinished >= 0, context.tuning.resume_weight, 0),
        )

    def count(self, context: MoveContext) -> int:
        return 0

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        return context.best.point

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Resume", Start]:
        row = jnp.maximum(context.unfinished, 0)
        pruned = Point(take(context.archive.points, row), take(context.archive.values, row))
        return self, Start.at(select(context.unpolished, context.best, pruned), RADIUS)
