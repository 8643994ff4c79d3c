"""The choice among the best minima, by successive halving on fresh samples that all of them share.

See Karnin, Koren and Somekh, "Almost optimal exploration in multi-armed bandits", ICML, 2013.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._util.pytree import Node, put, select, take
from pscd_jax._util.types import Count, Flag, Key, Points, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.archive import ranks
from pscd_jax.solvers.noisy.refinement import Candidate, refine
from pscd_jax.solvers.noisy.samples import GROUPS, Estimate, as_count, estimate_value

SIZE = 8
FIRST_RADIUS = 0.1
# Of a candidate's samples in a round, the shares of the gradient, of the descent, of the value at its end,
# and of the value at its start: while it has rivals, and once it is alone.
SHARES = np.array([[0.3, 0.25, 0.39, 0.06], [0.7, 0.2, 0.05, 0.05]])
# A candidate is dropped at once if it is higher than the best by so many standard errors.
CLEARLY = 4.0
# A step is taken back if it rises by so many.
UPHILL = 3.0
# Points nearer to each other than this fraction of each variable's scale are one candidate.
SAME = 0.02


class Pool(Node):
    """The candidates, best first."""

    candidates: Candidate  # with a leading axis
    count: Count
    totals: Float[Array, "size groups"]  # of all their values so far, in groups
    means: Float[Array, " size"]  # likewise, without the groups

    @classmethod
    def of(cls, points: Points, count: Count) -> "Pool":
        zeros = jnp.zeros(SIZE, points.dtype)
        candidates = Candidate(points, zeros + FIRST_RADIUS, zeros)
        return cls(candidates, count, jnp.zeros((SIZE, GROUPS), points.dtype), zeros)

    def thinned(self, objective: Objective, scales: Vector, most: Count) -> "Pool":
        """The best, without those that are clearly worse than the first, or repeat a better one."""
        means = jnp.where(
            np.arange(SIZE) < self.count, jnp.nan_to_num(self.means, nan=np.inf, posinf=np.inf), jnp.inf
        )
        gaps = self.totals - take(self.totals, jnp.argmin(means))[None]
        is_worse = jnp.mean(gaps, axis=1) > CLEARLY * jnp.std(gaps, axis=1, ddof=1) / GROUPS**0.5
        means = jnp.where(is_worse | repeats(objective, self.candidates.x, means, scales), jnp.inf, means)
        count = jnp.clip(jnp.sum(means < jnp.inf, dtype=jnp.int32), 1, most)
        rows = in_order(means)
        kept = jax.tree.map(lambda leaf: leaf[rows], (self.candidates, self.totals, self.means))
        return Pool(kept[0], count, *kept[1:])


def in_order(values: Array) -> Array:
    """The rows from the lowest value up."""
    return jnp.argmax(ranks(values)[None] == np.arange(values.size, dtype=np.int32)[:, None], axis=1)


def repeats(objective: Objective, points: Points, values: Array, scales: Vector) -> Array:
    """Whether each point is the same as one of lower rank."""
    rank = ranks(values)

    def is_repeat(row: Count) -> Flag:
        offsets = (points - take(points, row)[None]) / scales[None]
        if objective.periodic is not None:
            offsets -= jnp.where(objective.periodic[None], jnp.round(offsets), 0)
        if objective.integer is not None:
            offsets *= jnp.where(objective.integer, scales, 1)[None]
        return jnp.any((jnp.max(jnp.abs(offsets), axis=1) < SAME) & (rank < take(rank, row)))

    return jax.lax.map(is_repeat, jnp.arange(values.size))


def advance(
    objective: Objective, pool: Pool, row: Count, scales: Vector, key: Key, budget: Scalar
) -> tuple[Objective, Pool, Estimate, Flag]:
    """Refine one candidate, and measure it. Also say whether it was a minimum to within the noise."""
    shares = budget * take(jnp.asarray(SHARES, budget.dtype), (pool.count == 1).astype(jnp.int32))
    old, (for_step, for_values) = (
        jax.tree.map(lambda leaf: take(leaf, row), pool.candidates),
        jax.random.split(key),
    )
    objective, step = refine(objective, old, scales, for_step, shares[0], shares[1])

    # The step must not be clearly uphill on fresh samples, which are the first of those that rank its end.
    def measure(
        i: Count, carry: tuple[Objective, Estimate, Estimate]
    ) -> tuple[Objective, Estimate, Estimate, Estimate]:
        objective, first, second = carry
        count = as_count(jnp.where(i < 2, shares[3], shares[2] - shares[3]))
        x = jnp.where((i == 0) | ((i == 2) & _is_uphill(first, second)), old.x, step.candidate.x)
        key = jax.random.fold_in(for_values, i // 2)
        objective, found = estimate_value(
            objective, x, key, jnp.where((i == 2) & (pool.count == 1), 0, count)
        )
        return objective, select(i == 0, found, first), select(i == 1, found, second), found

    blank = Estimate(budget, budget, pool.totals[0], objective.incumbent.aux)
    objective, before, after, further = jax.lax.fori_loop(
        np.int32(0), np.int32(3), lambda i, carry: measure(i, carry[:3]), (objective, blank, blank, blank)
    )
    is_uphill = _is_uphill(before, after)
    new = select(is_uphill, old.replace(radius=step.length / 2), step.candidate)
    latest = select(pool.count == 1, select(is_uphill, before, after), further)
    weight = as_count(shares[2] - shares[3]).astype(budget.dtype)
    pool = Pool(
        jax.tree.map(lambda rows, one: put(rows, row, one), pool.candidates, new),
        pool.count,
        put(pool.totals, row, take(pool.totals, row) + weight * latest.groups),
        put(pool.means, row, take(pool.means, row) + weight * latest.mean),
    )
    is_level = step.decrease <= jnp.maximum(latest.stderr / 2, objective.eps**0.5 * jnp.abs(latest.mean))
    return objective, pool, latest, step.is_complete & (step.is_noise | is_level)


def _is_uphill(before: Estimate, after: Estimate) -> Flag:
    rises = after.groups - before.groups
    error = jnp.nan_to_num(jnp.std(rises, ddof=1) / GROUPS**0.5, nan=0.0)
    return after.mean > before.mean + UPHILL * error
