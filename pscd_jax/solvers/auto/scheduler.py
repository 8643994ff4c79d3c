"""Which move goes next. Moves share the evaluations in proportion to their recent success.

This is adaptive operator selection, with a deficit for each move in place of a random choice. Compare
Shreedhar and Varghese, "Efficient fair queuing using deficit round-robin", IEEE/ACM Transactions on
Networking, 1996.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._util.pytree import Node, take
from pscd_jax._util.types import Count, Scalar
from pscd_jax.solvers.auto.moves.base import MoveContext, Moves, Outcome

FIRST_REWARD = 0.3
# The fraction of its cost that becomes a move's deficit after an improvement, so that it soon goes again.
DEFICIT_AFTER_IMPROVEMENT = 0.2
# The first guess at the fraction of descents that end at a new minimum, and how fast it is updated.
FIRST_DISCOVERY_RATE, DISCOVERY_SMOOTHING = 0.8, 0.25


class Scheduler(Node):
    """A move's deficit starts at the cost of its last round, and falls at a rate equal to its weight."""

    deficits: Float[Array, " moves"]  # in evaluations
    average_reward: Float[Array, " moves"]
    discovery_rate: Scalar  # the recent fraction of descents that ended at a new minimum

    @classmethod
    def create(cls, delays: Sequence[float], dtype: np.dtype) -> "Scheduler":
        rewards = jnp.full(len(delays), FIRST_REWARD, dtype)
        return cls(jnp.asarray(delays, dtype), rewards, jnp.asarray(FIRST_DISCOVERY_RATE, dtype))

    def weights(self, moves: Moves, context: MoveContext) -> Float[Array, " moves"]:
        return jnp.stack(
            [
                move.weight(context, context.tuning.min_reward + self.average_reward[i])
                for i, move in enumerate(moves)
            ]
        )

    def next(self, moves: Moves, context: MoveContext, forced: Count) -> tuple["Scheduler", Count]:
        """The move whose deficit reaches 0 first, unless one is `forced` (otherwise -1)."""
        weights = self.weights(moves, context)
        waits = jnp.where(weights > 0, self.deficits / weights, jnp.inf)
        move = jnp.argmin(waits).astype(jnp.int32)
        waited = jnp.where(forced >= 0, 0, take(waits, move))
        return self.replace(deficits=self.deficits - waited * weights), jnp.where(forced >= 0, forced, move)

    def record(self, moves: Moves, move: Count, cost: Count, outcome: Outcome) -> "Scheduler":
        """Charge `move` for the evaluations of its round, and reward it."""
        dtype, this = self.deficits.dtype, np.arange(len(moves), dtype=np.int32) == move
        fraction = jnp.where(outcome.improved, DEFICIT_AFTER_IMPROVEMENT, 1).astype(dtype)
        judged = this & (outcome.polished | np.array([each.FAILS_WITHOUT_START for each in moves]))
        reward_change = outcome.tuning.reward_smoothing * (outcome.reward - self.average_reward)
        # A descent that was meant to leave the current minimum, and did not, says nothing about the others.
        explored = outcome.polished & (outcome.from_restart | ~(outcome.resumed | outcome.returned))
        rate_change = DISCOVERY_SMOOTHING * (outcome.new.astype(dtype) - self.discovery_rate)
        return Scheduler(
            deficits=jnp.where(this, (cost + 1).astype(dtype) * fraction, self.deficits),
            average_reward=self.average_reward + jnp.where(judged, reward_change, 0),
            discovery_rate=self.discovery_rate + jnp.where(explored, rate_change, 0),
        )
