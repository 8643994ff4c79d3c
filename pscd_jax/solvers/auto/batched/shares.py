"""How the places of a round are shared.

A move earns its share of every round as credit, and pays for each place that its job or its descents take.
The shares follow the weights of the sequential scheduler.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from pscd_jax.solvers.auto.archive import ranks
from pscd_jax.solvers.auto.moves import (
    CMA,
    Block,
    Crossover,
    IntegerStep,
    Pursuit,
    Restart,
    Resume,
    Scan,
    Trend,
)
from pscd_jax.solvers.auto.moves.base import Move

# Shares follow this power of the weights. Below 1, a move that is out of favour still runs beside the others.
WEIGHT_EXPONENT = 0.7
# Credit and debt are limited to so many places. More keeps the shares better, and reacts later.
MAX_CREDIT = 128.0
# A job with this much credit takes places from the highest descents, which then wait. It leaves them a share.
URGENT_CREDIT, KEPT_SHARE = 32.0, 0.25
# The share of the lanes that is kept for the moves with one start.
RESERVE = 0.15
# So many descents in a round may be pruned to free their lanes, once they have made so many iterations.
MAX_PRUNED, MIN_AGE = 2, 8
# If no descent has ended after so many iterations, the moves begin from the leading one.
LEADER_AGE = 30
# Newton's share while it does not lead, and the largest that it takes at all.
NEWTON_SHARE, MAX_NEWTON_SHARE = 0.3, 0.6
# The current iterate gives way after a number of fruitless evaluations, which grows with this power of k.
PATIENCE_EXPONENT = 0.4


class Width(NamedTuple):
    """How a move widens in a batch."""

    factor: float  # on its weight
    first_credit: float = 0.0
    candidates: int = 1  # in one job, at most; 0 for as many as a round has places
    starts: int = 1  # from one job, at most; 0 likewise
    per_start: float = 0.0  # candidates for each start, at least
    is_local: bool = True  # whether it needs a current minimum


WIDTHS: dict[type[Move], Width] = {
    Restart: Width(1.0, 0.0, candidates=0, starts=0, per_start=2.0, is_local=False),
    Scan: Width(1.0, 80.0, is_local=False),
    Resume: Width(1.0, is_local=False),
    Block: Width(2.5, candidates=128, starts=8),
    Trend: Width(1.0, candidates=3, starts=3, per_start=1.0),
    Crossover: Width(1.0, candidates=20),
    CMA: Width(2.0, -60.0, candidates=128, is_local=False),
    IntegerStep: Width(1.0, candidates=0, starts=0, per_start=2.0),
    Pursuit: Width(1.0, candidates=64),
}


def of_weights(weights: Float[Array, " moves"], batch_size: int) -> Float[Array, " moves"]:
    """The places that each move should have in a round."""
    tempered = weights**WEIGHT_EXPONENT
    return batch_size * tempered / jnp.maximum(jnp.sum(tempered), jnp.finfo(weights.dtype).tiny)


def allot(credits: Float[Array, " moves"], ready: Int[Array, " moves"], free: Array) -> Int[Array, " moves"]:
    """Give the `free` places to the jobs with points `ready`, the highest credit first."""
    places = ranks(-credits)
    taken = jnp.sum(jnp.where(places[None] < places[:, None], ready[None], 0), axis=1, dtype=jnp.int32)
    return jnp.clip(free - taken, 0, ready)


def settled(credits: Array, shares: Array, used: Array) -> Array:
    return jnp.clip(credits + shares - used.astype(credits.dtype), -MAX_CREDIT, MAX_CREDIT)
