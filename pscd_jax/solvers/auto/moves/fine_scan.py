"""A pursuit's second pass along a variable, as fine as the data demand. For a frequency it is a periodogram.

Far from its best value, a variable leaves the data unexplained, and the sum of squares has risen by about
twice the square of its term. The length in which the residuals' slope would make that change is a dip's
width. So the samples lie at equal arc lengths, which for a period is evenly in its reciprocal.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Mask, Matrix, Scalar, Vector
from pscd_jax.solvers.auto.archive import ranks

# Samples for each width, and at most in one scan.
DENSITY, MAX_SAMPLES = 1.1, 30_000
# The first pass must show this many dips: a smooth rise needs no second one, however steep it is.
MIN_DIPS = 4
# A term that explains this many times what is left has no better place.
DOMINANT = 100.0


def own_effect(factor: Matrix, along: Mask) -> Scalar:
    """The length of one column of the Jacobian, without what the most similar other one can take over.

    A phase takes over most of a frequency's, where the times lie far from 0.
    """
    column, squares = jnp.sum(jnp.where(along[None], factor, 0), axis=1), jnp.sum(factor**2, axis=0)
    overlaps = jnp.sum(factor * column[:, None], axis=0) / jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return jnp.sqrt(jnp.maximum(jnp.sum(column**2) - jnp.max(jnp.where(along, 0, overlaps**2)), 0))


class FineScan(Node):
    base: Vector  # the point through which it goes
    counts: Float[Array, " cells"]  # of the samples in each equal part of the variable's side
    taken: Scalar
    score: Scalar  # the lowest so far
    place: Scalar  # of that sample, as a fraction of the side
    is_offered: Flag  # whether that sample has been a start

    @classmethod
    def none(cls, base: Vector, cells: int) -> "FineScan":
        zero = jnp.zeros((), base.dtype)
        return cls(base, jnp.zeros(cells, base.dtype), zero, zero + jnp.inf, zero, jnp.bool_(False))

    @classmethod
    def after(cls, base: Vector, level: Scalar, squares: Array, effects: Array, dips: Count) -> "FineScan":
        """From the first pass through `base`, where the sum of squares is `level`. It may need no sample."""
        cells, rises = squares.size, jnp.nan_to_num(squares - level, nan=np.inf, posinf=np.inf)
        typical = jnp.sum(jnp.where(ranks(rises) == cells // 2, rises, 0))
        counts = DENSITY / cells * effects / jnp.sqrt(jnp.maximum(rises, typical))
        counts = jnp.pad(jnp.where(counts < jnp.inf, counts, 0), 1)
        counts = jnp.maximum(counts[1:-1], (counts[:-2] + counts[1:-1] + counts[2:]) / 3)
        total = jnp.sum(counts)
        is_due = (total > 1.5 * cells) & (dips >= MIN_DIPS) & (typical > 0) & (typical < DOMINANT * level)
        counts = jnp.where(is_due, counts * jnp.minimum(MAX_SAMPLES / total, 1), 0)
        return cls.none(base, cells).replace(counts=counts)

    @property
    def is_running(self) -> Flag:
        return self.taken < jnp.sum(self.counts)

    def fractions(self, offset: Scalar) -> Float[Array, " cells"]:
        """The places of as many further samples as there are cells."""
        cells = self.counts.size
        numbers = self.taken + np.arange(cells, dtype=self.taken.dtype) + offset
        before = jnp.sum(jnp.where(np.tri(cells, k=-1, dtype=bool), self.counts[None], 0), axis=1)
        parts = (numbers[:, None] - before[None]) / jnp.maximum(self.counts, 1e-9)[None]
        return jnp.sum(jnp.clip(parts, 0, 1), axis=1) / cells

    def add(self, fractions: Array, scores: Array) -> "FineScan":
        lowest = jnp.min(scores)
        is_lower, place = lowest < self.score, jnp.max(jnp.where(scores == lowest, fractions, 0))
        return self.replace(
            taken=self.taken + scores.size,
            score=jnp.minimum(lowest, self.score),
            place=jnp.where(is_lower, place, self.place),
            is_offered=self.is_offered & ~is_lower,
        )
