"""Crossover: take coordinates from another minimum, one at a time, and keep each that lowers the value.

Where the variables are nearly independent, that combines the best parts of both, for one value each.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import select
from pscd_jax._util.types import Count, Flag, Mask, Scalar, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Outcome, Point, Start, Variables

# A coordinate is tried if the minima differ in it by this fraction of their largest difference.
MIN_DIFFERENCE = 0.05
MAX_TRIALS = 20
# The first step of the polish, as a fraction of the box.
RADIUS = 0.002


class Crossover(Move):
    NAME = "crossover"
    WARM_STARTS = True
    FAILS_WITHOUT_START = True

    partner: Point  # the best other minimum since this move's last round; its value is +inf if there is none

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "Crossover":
        return cls(Point(jnp.zeros(len(draws), draws.dtype), jnp.asarray(jnp.inf, draws.dtype)))

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        is_ready = (self.partner.value < jnp.inf) & (context.archive.count >= 3)
        return jnp.where(is_ready, context.tuning.crossover_weight * average_reward, 0)

    def count(self, context: MoveContext) -> Count:
        return jnp.minimum(jnp.sum(self._differs(context), dtype=jnp.int32), MAX_TRIALS)

    def independent_until(self, row: Count, count: Count) -> Count:
        return row + 1

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        differs, lowest = self._differs(context), candidates.lowest()
        # The coordinates take their turns in a random order.
        turns = jnp.where(differs, context.coordinate_uniforms[:, 0], -1)
        last = lax.fori_loop(
            np.int32(0),
            candidates.count + 1,
            lambda _, last: jnp.max(jnp.where(turns < last, turns, -1)),
            jnp.ones((), turns.dtype),
        )
        base = jnp.where(lowest.value < context.current.value, lowest.point, context.current.point)
        return jnp.where(turns == last, self.partner.point, base)

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Crossover", Start]:
        chosen = candidates.lowest()
        used = self.partner.replace(value=jnp.full_like(chosen.value, jnp.inf))
        return Crossover(used), Start.at(chosen, RADIUS, chosen.value < context.current.value)

    def learn(self, outcome: Outcome, is_own: Flag) -> "Crossover":
        worse = select(outcome.end.value < outcome.current.value, outcome.current, outcome.end)
        return Crossover(
            select(outcome.new & ~is_own & (worse.value < self.partner.value), worse, self.partner)
        )

    def _differs(self, context: MoveContext) -> Mask:
        differences = jnp.abs(self.partner.point - context.current.point)
        return differences > MIN_DIFFERENCE * jnp.max(differences)
