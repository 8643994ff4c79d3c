"""Block: redraw a few neighbouring coordinates, such as one particle or one term of a model."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.types import Count, Flag, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Outcome, Start, Variables
from pscd_jax.solvers.common.random import pick

MAX_LENGTH = 3
# Samples cost little beside a polish, so there are more of them for more variables.
SAMPLES, SAMPLES_PER_VARIABLE = 5, 0.6
# A block that moves less than this would only return to the current minimum.
MIN_MOVE = 0.2
# The first step of the polish, as a fraction of the box.
RADIUS = 0.02
# How fast the average reward of a block length follows its rewards, and its floor.
REWARD_SMOOTHING, MIN_REWARD = 0.2, 0.05


class Block(Move):
    NAME = "block"
    WARM_STARTS = True

    average_rewards: Float[Array, " lengths"]  # of each block length, which is drawn in proportion
    length: Count  # of the last block

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "Block":
        return cls(jnp.ones(MAX_LENGTH, draws.dtype), jnp.int32(1))

    def count(self, context: MoveContext) -> Count:
        return SAMPLES + (SAMPLES_PER_VARIABLE * context.variables.count).astype(jnp.int32)

    def independent_until(self, row: Count, count: Count) -> Count:
        return lax.select(2 * row > count, count, (count >> 1) + 1)

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        length, here = self._length(context), context.current.point
        blocks = lax.div(context.variables.count.astype(jnp.int32) + length - 1, length)
        offset = context.variables.index - length * pick(draws[0], blocks)
        # Half of the samples find the block that is cheapest to move, and the rest its new place.
        wanted = jnp.minimum(self.count(context), candidates.values.size)
        block = jnp.where(
            2 * candidates.count > wanted,
            candidates.lowest().point != here,
            (offset >= 0) & (offset < length),
        )
        point = jnp.where(block, context.cube.place(draws[1:]), here)
        too_near = jnp.max(jnp.abs(point - here)) < MIN_MOVE
        return jnp.where(block & too_near, context.cube.reflect(point + jnp.sign(point - here) / 2), point)

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Block", Start]:
        return self.replace(length=self._length(context)), Start.at(candidates.lowest(), RADIUS)

    def learn(self, outcome: Outcome, is_own: Flag) -> "Block":
        used = is_own & (jnp.arange(1, MAX_LENGTH + 1) == self.length)
        return self.replace(
            average_rewards=self.average_rewards
            + jnp.where(used, REWARD_SMOOTHING * (MIN_REWARD + outcome.reward - self.average_rewards), 0)
        )

    def _length(self, context: MoveContext) -> Count:
        edges = jnp.sum(jnp.where(np.tri(MAX_LENGTH, dtype=bool), self.average_rewards[None], 0), axis=1)
        return 1 + jnp.sum(edges[:-1] < context.uniforms[0] * edges[-1], dtype=jnp.int32)
