"""Trend: fit a bowl to the best minima, and go to its bottom.

Ripples on a wide bowl hide it from a descent, but their minima lie on it. The model is a round quadratic,
with a small correction to the curvature of each coordinate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.types import Count, Scalar, Values, Vector
from pscd_jax.solvers.auto.archive import ranks
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Start
from pscd_jax.solvers.common.vectors import apply, dot

# A round bowl takes n + 2 minima. The fit uses a random number of them, up to this many times more.
MAX_SURPLUS = 3.0
# The size of each coordinate's own curvature term. Smaller keeps the bowl rounder when minima are few.
DIAGONAL = 0.07
RIDGE = 1e-6
# The step in each coordinate is at most this many times the spread of the minima.
MAX_REACH = 3.0
# The first step of the polish, as a fraction of the distance from the current minimum.
RADIUS = 0.02


class Trend(Move):
    NAME = "trend"
    WARM_STARTS = True

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        is_ready = context.archive.count.astype(average_reward.dtype) >= context.variables.count + 2
        return jnp.where(is_ready, context.tuning.trend_weight * average_reward, 0)

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        archive, size, n = context.archive, context.size, context.variables.count
        rank = ranks(archive.values)
        used = archive.filled & (rank.astype(draws.dtype) < (n + 2) * (1 + MAX_SURPLUS * draws[0]) - 0.5)
        centre = jnp.sum(jnp.where(rank[:, None] == 0, archive.points, 0), axis=0)
        offsets = jnp.where(used[:, None], archive.offsets(centre), 0)
        heights = jnp.where(used, archive.values - jnp.min(archive.values), 0)
        spread = jnp.sqrt(jnp.sum(offsets**2) / (n * jnp.sum(used, dtype=draws.dtype)))
        z = offsets / spread
        squares = jnp.sum(z**2, axis=1, keepdims=True) / n
        weights = jnp.where(used[:, None], 1 / (1 + squares), 0)
        terms = weights * jnp.concatenate([z, DIAGONAL * z**2, squares, jnp.ones_like(squares)], axis=1)
        unknowns = 2 * n.astype(jnp.int32) + 2
        fitted = _ridge_regression(terms, weights[:, 0] * heights / jnp.max(heights), unknowns)
        slopes, curvatures = fitted[:size], 2 * (DIAGONAL * fitted[size : 2 * size] + fitted[2 * size] / n)
        step = -spread * slopes / jnp.maximum(curvatures, jnp.abs(slopes) / MAX_REACH)
        return centre + jnp.where(jnp.isnan(step), 0, step)

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Trend", Start]:
        chosen = candidates.lowest()
        away = chosen.point - context.current.point
        return self, Start.at(chosen, RADIUS * jnp.sqrt(dot(away, away)) + 1e-6)


class Regression(NamedTuple):
    iterations: Count
    solution: Float[Array, " terms"]
    residuals: Values
    direction: Float[Array, " terms"]
    squared_gradient: Scalar


def _ridge_regression(
    terms: Float[Array, "rows terms"], targets: Values, unknowns: Count
) -> Float[Array, " terms"]:
    """By conjugate gradients, since a factorisation would keep the loop from being compiled as one kernel."""
    size, tiny = terms.shape[1], np.finfo(terms.dtype).eps ** 1.5

    def iterate(state: Regression) -> Regression:
        gradient = jnp.sum(terms * state.residuals[:, None], axis=0) - RIDGE * state.solution
        squared = dot(gradient, gradient)
        direction = gradient + squared / state.squared_gradient * state.direction
        image = apply(terms, direction)
        length = squared / (dot(image, image) + RIDGE * dot(direction, direction) + tiny**2)
        solution, residuals = state.solution + length * direction, state.residuals - length * image
        return Regression(state.iterations + 1, solution, residuals, direction, squared)

    zero = jnp.zeros(size, terms.dtype)
    first = Regression(jnp.int32(0), zero, targets, zero, jnp.ones((), terms.dtype))
    return lax.while_loop(
        lambda state: (state.iterations < 2 * unknowns) & (state.squared_gradient > tiny), iterate, first
    ).solution
