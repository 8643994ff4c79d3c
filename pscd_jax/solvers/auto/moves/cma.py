"""CMA-ES: one generation of a population that adapts its covariance, on values alone.

It is the matrix-adaptation form, which needs no eigendecomposition, with mirrored samples and negative
weights. When the population has converged or stalled, its best point is polished, and the next population is
larger.

See Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution strategy", IEEE Transactions on
Evolutionary Computation, 2017.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import select, take
from pscd_jax._util.types import Count, Flag, Matrix, Scalar, Vector
from pscd_jax.solvers.auto.moves.base import (
    Candidates,
    Move,
    MoveContext,
    Outcome,
    Point,
    Start,
    Variables,
    normal,
)
from pscd_jax.solvers.common.vectors import apply, dot

# The population, as a multiple of CMA-ES's default, and its growth. Larger sees through more ripples.
POPULATION, GROWTH = 4.5, 1.4
# The standard deviation at first and at most, and the fraction of each side in which a population starts.
FIRST_SPREAD, MAX_SPREAD, START_FRACTION = 0.15, 0.4, 0.4
# The total weight with which the worse half is pushed away.
NEGATIVE_WEIGHT = 0.7
# A population is replaced after so many generations without a lower median.
PATIENCE, PATIENCE_PER_VARIABLE = 6, 1.5
# Or when it is narrower than NARROW, and PRUNING_FACTOR times its range of values would not reach the best.
NARROW, PRUNING_FACTOR = 1e-2, 30.0
# A function is rugged where a descent from a random point ends within this distance. The move's weight
# follows how often that happens.
RUGGED_DISTANCE, FIRST_RUGGEDNESS, RUGGEDNESS_SMOOTHING = 0.045, 0.3, 0.3
WEIGHT_WHEN_SMOOTH, WEIGHT_WHEN_RUGGED = 0.05, 40.0
# A population takes many rounds to reach a polish, so its reward is for a generation that sets a new best.
FIRST_PROGRESS, PROGRESS_SMOOTHING, BASE_REWARD = 0.2, 0.1, 0.1
# The factor on the rank-mu learning rate. The usual 2 is slower, and the large population allows more.
RANK_MU_FACTOR = 3.5


class RankedSums(NamedTuple):
    """Sums over the candidates so far, weighted by rank."""

    step: Vector  # of the mean, in terms of the noise
    spread: Matrix  # the rank-mu term
    median: Scalar  # the median value, once its candidate has been met


class CMA(Move):
    NAME = "cma"

    mean: Vector  # as fractions of the sides; it may leave the cube, as samples are folded back
    shape: Matrix  # a sample is `mean + shape @ noise`
    path: Vector  # the mean's recent steps, in terms of the noise
    population_size: Scalar
    best: Point  # of this population
    best_median: Scalar  # the lowest median value of this population's generations
    stall_count: Count  # generations since then
    ruggedness: Scalar
    progress: Scalar  # the recent fraction of generations that set a new best

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "CMA":
        population_size = POPULATION * (4 + jnp.floor(3 * jnp.log(variables.count)))
        return cls._begin(variables, draws, population_size, FIRST_RUGGEDNESS, FIRST_PROGRESS)

    @classmethod
    def _begin(
        cls,
        variables: Variables,
        draws: Float[Array, "n 3"],
        population_size: Scalar,
        ruggedness: Scalar | float,
        progress: Scalar | float,
    ) -> "CMA":
        size, dtype = draws.shape[0], draws.dtype
        infinity = jnp.asarray(jnp.inf, dtype)
        return cls(
            mean=0.5 + START_FRACTION * (draws[:, 2] - 0.5),
            shape=FIRST_SPREAD * (jnp.eye(size, dtype=bool) & variables.free[None]).astype(dtype),
            path=jnp.zeros(size, dtype),
            population_size=population_size,
            best=Point(jnp.zeros(size, dtype), infinity),
            best_median=infinity,
            stall_count=jnp.int32(0),
            ruggedness=jnp.asarray(ruggedness, dtype),
            progress=jnp.asarray(progress, dtype),
        )

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        return (
            (WEIGHT_WHEN_SMOOTH * context.discovery_rate + WEIGHT_WHEN_RUGGED * self.ruggedness**2)
            * (BASE_REWARD + self.progress)
            * context.tuning.cma_weight
        )

    def count(self, context: MoveContext) -> Scalar:
        return self.population_size

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        noise = _noise(context.variables, candidates, candidates.count)
        return context.cube.reflect(context.cube.corner + self.mean + apply(self.shape, noise))

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["CMA", Start]:
        lowest = candidates.lowest()
        cma, median = self._adapt(context.variables, candidates)
        cma = cma.replace(
            best=select(lowest.value < self.best.value, lowest, self.best),
            best_median=jnp.minimum(median, self.best_median),
            stall_count=jnp.where(median < self.best_median, 0, self.stall_count + 1),
            progress=self.progress
            + PROGRESS_SMOOTHING * ((lowest.value < context.best.value).astype(median.dtype) - self.progress),
        )
        spread = jnp.sqrt(context.variables.mean_square(cma.shape))
        eps = np.finfo(spread.dtype).eps
        highest = jnp.max(jnp.where(candidates.values < jnp.inf, candidates.values, -jnp.inf))
        exhausted = (
            ~(spread > 8 * eps)
            | (highest - lowest.value <= 64 * eps * jnp.abs(lowest.value))
            | (
                cma.stall_count.astype(spread.dtype)
                > PATIENCE + PATIENCE_PER_VARIABLE * context.variables.count
            )
            | (
                (spread < NARROW)
                & (lowest.value - PRUNING_FACTOR * (median - lowest.value) > context.best.value)
            )
        )
        cma = cma.replace(shape=cma.shape * jnp.minimum(MAX_SPREAD / spread, 1))
        successor = self._begin(
            context.variables,
            context.coordinate_uniforms,
            jnp.minimum(GROWTH * self.population_size, candidates.values.size),
            self.ruggedness,
            cma.progress,
        )
        return select(exhausted, successor, cma), Start.at(cma.best, spread, exhausted)

    def learn(self, outcome: Outcome, is_own: Flag) -> "CMA":
        squared_distance = outcome.variables.mean_square(outcome.end.point - outcome.origin.point)
        rugged = jnp.where(outcome.new, 1 / (1 + squared_distance / RUGGED_DISTANCE**2), 0)
        change = jnp.where(outcome.from_restart, RUGGEDNESS_SMOOTHING * (rugged - self.ruggedness), 0)
        return self.replace(ruggedness=self.ruggedness + change)

    def _adapt(self, variables: Variables, candidates: Candidates) -> tuple["CMA", Scalar]:
        """Move the mean and the shape towards the better half; also return the median value."""
        n, dtype, parents = variables.count, self.mean.dtype, candidates.count // 2
        rows = jnp.arange(candidates.values.size, dtype=jnp.int32)
        weights = jnp.log((parents.astype(dtype) + 0.5) / (rows + 1).astype(dtype))
        good, bad = (
            jnp.where(rows < parents, weights, 0),
            jnp.where((rows >= parents) & (rows < candidates.count), weights, 0),
        )
        good, bad = good / jnp.sum(good), -NEGATIVE_WEIGHT * bad / jnp.sum(bad)
        effective = 1 / dot(good, good)
        path_rate = (effective + 2) / (n + effective + 5)
        rank_one = 2 / ((n + 1.3) ** 2 + effective)
        rank_mu = jnp.minimum(
            1 - rank_one, RANK_MU_FACTOR * (effective - 1.75 + 1 / effective) / ((n + 2) ** 2 + effective)
        )

        def add(row: Count, sums: RankedSums) -> RankedSums:
            step, spread, median = sums
            value, noise = take(candidates.values, row), _noise(variables, candidates, row)
            rank = jnp.sum(
                (candidates.values < value) | ((candidates.values == value) & (rows < row)), dtype=jnp.int32
            )
            weight = take(good, rank) + take(bad, rank) * n / jnp.maximum(dot(noise, noise), 1e-6)
            spread += (weight * apply(self.shape, noise))[:, None] * noise[None]
            return RankedSums(
                step + take(good, rank) * noise, spread, jnp.where(rank == parents, value, median)
            )

        sums = RankedSums(jnp.zeros_like(self.mean), jnp.zeros_like(self.shape), self.best_median)
        step, spread, median = lax.fori_loop(np.int32(0), candidates.count, add, sums)
        path = (1 - path_rate) * self.path + jnp.sqrt(path_rate * (2 - path_rate) * effective) * step
        shape = (1 - rank_one / 2 - rank_mu / 2 * (1 - NEGATIVE_WEIGHT)) * self.shape + rank_mu / 2 * spread
        shape += rank_one / 2 * apply(self.shape, path)[:, None] * path[None]
        stretch = path_rate / (1 + path_rate) * (jnp.sqrt(dot(path, path) / (n - 0.5)) - 1)
        mean = self.mean + apply(self.shape, step)
        return self.replace(mean=mean, shape=shape * jnp.exp(jnp.minimum(stretch, 1)), path=path), median


def _noise(variables: Variables, candidates: Candidates, row: Count) -> Vector:
    """A candidate's normal numbers. An odd row mirrors the one before it."""
    odd = row & 1
    sign = (1 - 2 * odd).astype(candidates.values.dtype)
    return jnp.where(variables.free, sign * normal(take(candidates.draws, row - odd)[1:]), 0)
