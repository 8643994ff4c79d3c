"""The local minima found so far."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from pscd_jax._util.pytree import Node, put, select, take
from pscd_jax._util.types import Count, Flag, Mask, Points, Scalar, Values, Vector
from pscd_jax.solvers.common.vectors import row_sums

# Two points with equal values that are closer than this, as a fraction of the box, are one minimum.
SAME_MINIMUM_DISTANCE = 1e-3


class Tally(NamedTuple):
    """What a descent counts for: see `Archive.hits` and `Archive.starts`."""

    hits: Count
    starts: Count

    @classmethod
    def of_one(cls, fresh: Flag) -> "Tally":
        return cls(jnp.int32(1), fresh.astype(jnp.int32))


class Entry(NamedTuple):
    """The end of a descent."""

    row: Count  # of the known minimum at which it ended, or -1
    point: Vector
    value: Scalar  # +inf if the point is not to be kept
    finished: Flag
    converged: Flag
    tally: Tally


class Archive(Node):
    points: Points  # in the unit cube, in no order
    values: Values  # +inf in an empty row
    hits: Int[Array, " rows"]  # how many descents ended there
    # How many descents from fresh samples ended at this value. Of minima with equal values, one has them all.
    starts: Int[Array, " rows"]
    # False where the polish was pruned, so that the point is only near a minimum.
    finished: Bool[Array, " rows"]
    converged: Bool[Array, " rows"]  # whether the point is a minimiser to working precision
    periodic: Mask | None = None  # the coordinates in which distances wrap around

    @classmethod
    def empty(cls, rows: int, size: int, dtype: np.dtype, periodic: Mask | None = None) -> "Archive":
        no, zero = jnp.zeros(rows, bool), jnp.zeros(rows, jnp.int32)
        return cls(
            jnp.zeros((rows, size), dtype), jnp.full(rows, jnp.inf, dtype), zero, zero, no, no, periodic
        )

    @property
    def filled(self) -> Bool[Array, " rows"]:
        return self.values < jnp.inf

    @property
    def count(self) -> Count:
        return jnp.sum(self.filled, dtype=jnp.int32)

    def rank(self, value: Scalar) -> Count:
        """How many minima lie below `value`."""
        return jnp.sum(self.values < value, dtype=jnp.int32)

    def highest(self, among: int) -> Scalar:
        """The highest value `among` so many of the best minima; +inf while there are fewer."""
        return jnp.max(jnp.where(ranks(self.values) < among, self.values, -jnp.inf))

    def would_list(self, entry: Entry, resolution: Scalar, among: int) -> Flag:
        """Whether `entry` is a new minimum, and clearly `among` so many of the best."""
        return entry.finished & (entry.row < 0) & (self.rank(entry.value + resolution) < among)

    def unfinished(self, among: int) -> Count:
        """The row of the lowest pruned descent, if it is `among` so many of the best minima; else -1."""
        values = jnp.where(self.finished, jnp.inf, self.values)
        lowest = jnp.min(values)
        return jnp.where(self.rank(lowest) < among, first_index((values == lowest) & (values < jnp.inf)), -1)

    def count_unfinished_starts(self, among: int) -> Count:
        """How many of the best `among` rows are pruned descents from fresh samples."""
        pruned = self.filled & ~self.finished & (self.starts > 0)
        return jnp.sum(pruned & (ranks(self.values) < among), dtype=jnp.int32)

    def offsets(self, point: Vector) -> Points:
        """The shortest way from `point` to each minimum."""
        offsets = self.points - point[None]
        return (
            offsets
            if self.periodic is None
            else offsets - jnp.where(self.periodic[None], jnp.round(offsets), 0)
        )

    def squared_distances(self, point: Vector) -> Values:
        return jnp.where(self.filled, row_sums(self.offsets(point) ** 2), jnp.inf)

    def find(self, point: Vector) -> Count:
        """The row of the minimum at `point`, or -1."""
        return first_index(self.squared_distances(point) < SAME_MINIMUM_DISTANCE**2)

    def add(self, entry: Entry, resolution: Scalar) -> "Archive":
        """A new minimum takes the place of the worst. A known one moves if the entry's point is lower."""
        row, point, value, finished, converged, (hits, starts) = entry
        known = row >= 0
        row = jnp.where(known, row, jnp.argmax(self.values).astype(row.dtype))
        old, was_finished = take(self.values, row), known & take(self.finished, row)
        # A finished point is replaced only by another, so that a minimiser is not lost to a stray low value.
        lower = jnp.where(was_finished, finished & (value < old), (known & finished) | (value < old))
        this = np.arange(self.values.size, dtype=np.int32) == row
        moved, replaced = this & lower, this & lower & ~known
        values, credits = jnp.where(moved, value, self.values), jnp.where(replaced, 0, self.starts)
        # Starts count together with the others that ended at an equal value.
        equal = jnp.abs(values - jnp.where(known & ~lower, old, value)) <= resolution
        credited = equal & (np.arange(equal.size) == jnp.argmax(jnp.where(equal, credits, -1)))
        return self.replace(
            points=put(self.points, row, jnp.where(lower, point, take(self.points, row))),
            values=values,
            hits=jnp.where(replaced, hits, self.hits + jnp.where(this & known, hits, 0)),
            starts=credits + jnp.where(credited, starts, 0),
            finished=jnp.where(moved, finished, self.finished),
            converged=jnp.where(moved, converged, self.converged),
        )

    def reopen(self, row: Count, otherwise: Tally) -> tuple["Archive", Tally]:
        """Take the descent in `row` out, with what it counted for. -1 takes none."""
        tally = Tally(take(self.hits, jnp.maximum(row, 0)), take(self.starts, jnp.maximum(row, 0)))
        values = jnp.where(jnp.arange(self.values.size) == row, jnp.inf, self.values)
        return self.replace(values=values), select(row >= 0, tally, otherwise)


def first_index(mask: Bool[Array, " rows"]) -> Count:
    """The first place where `mask` holds, or -1."""
    place = jnp.min(jnp.where(mask, jnp.arange(mask.size, dtype=jnp.int32), mask.size))
    return jnp.where(place < mask.size, place, -1)


def ranks(values: Values) -> Int[Array, " rows"]:
    """Each value's rank, from 0. A sort would keep the loop from being compiled into one kernel."""
    index = jnp.arange(values.size)
    before = (values[None] < values[:, None]) | (
        (values[None] == values[:, None]) & (index[None] < index[:, None])
    )
    return jnp.sum(before, axis=1, dtype=jnp.int32)
