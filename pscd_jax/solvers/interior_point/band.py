"""A preconditioner: the band of a symmetric matrix that is known by its products, and its Cholesky factor.

In a suitable order of the variables, the matrix is block tridiagonal. Columns three blocks apart share no
row, so three products for each column of a block give all entries: Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices", IMA Journal of Applied Mathematics, 1974.
A dense matrix is one block.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from pscd_jax._util.pytree import Node, static
from pscd_jax._util.types import Flag, Mask, Vector

Blocks: TypeAlias = Float[Array, "blocks width width"]
Product: TypeAlias = Callable[[Vector], Vector]

# Products that are taken together. More is faster, and multiplies the memory that the function needs.
PRODUCTS_AT_ONCE = 32


class Ordering(Node):
    """Where the entries of the matrix lie."""

    places: Int[Array, " n"]  # of the variables, in the order that makes the band narrow
    # What would widen the band too much is left to the conjugate gradients, which need a step for each.
    dense_variables: Mask
    dense_rows: Bool[Array, " m"]
    width: int = static()  # of a block; 0 where no order gives a band that is affordable

    @property
    def blocks(self) -> int:
        return -(-self.places.size // self.width)

    def to_blocks(self, vector: Vector, fill: float = 0.0) -> Float[Array, "blocks width"]:
        padded = jnp.full(self.blocks * self.width, fill, vector.dtype)
        return padded.at[self.places].set(vector, unique_indices=True).reshape(self.blocks, self.width)

    def from_blocks(self, blocks: Float[Array, "blocks width"]) -> Vector:
        return blocks.ravel()[self.places]


class Band(NamedTuple):
    """A block tridiagonal matrix, or its lower triangular factor."""

    diagonal: Blocks
    left: Blocks  # of each diagonal block

    @classmethod
    def of(cls, ordering: Ordering, product: Product, dtype: np.dtype) -> "Band":
        blocks, width, is_sparse = ordering.blocks, ordering.width, ~ordering.dense_variables
        colours = min(blocks, 3)

        def columns(colour: Array) -> Array:
            vector = ((ordering.places % (colours * width) == colour) & is_sparse).astype(dtype)
            return ordering.to_blocks(product(vector) * is_sparse)

        count = colours * width
        found = lax.map(columns, jnp.arange(count, dtype=jnp.int32), batch_size=_divisor(count))
        found, index = found.reshape(colours, width, blocks, width), np.arange(blocks)
        diagonal, left = (found[own % colours, :, index].mT for own in (index, index - 1))
        return cls(diagonal, left * (index > 0).astype(dtype)[:, None, None])

    def factor(self, added: Float[Array, "blocks width"]) -> tuple["Band", Flag]:
        """Of the matrix with `added` on its diagonal; and whether that is positive definite."""

        def eliminate(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Band]:
            diagonal, left, extra = row
            if len(added) > 1:
                left = solve_triangular(last, left.T, lower=True).T
                diagonal -= jnp.matmul(left, left.T, precision="highest")
            own = jnp.linalg.cholesky(diagonal + jnp.diag(extra))
            return own, Band(own, left)

        factor = lax.scan(eliminate, jnp.eye(added.shape[1], dtype=added.dtype), (*self, added))[1]
        return factor, jnp.isfinite(jnp.diagonal(factor.diagonal[-1])).all()

    def solve(self, rhs: Float[Array, "blocks width"]) -> Float[Array, "blocks width"]:
        """Given a factor, solve the system of its matrix."""

        def forwards(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own = solve_triangular(row[0], row[2] - jnp.matmul(row[1], last, precision="highest"), lower=True)
            return own, own

        def backwards(pushed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own = solve_triangular(row[0], row[2] - pushed, lower=True, trans=1)
            return jnp.matmul(own, row[1], precision="highest"), own

        half = lax.scan(forwards, jnp.zeros_like(rhs[0]), (*self, rhs))[1]
        return lax.scan(backwards, jnp.zeros_like(rhs[0]), (*self, half), reverse=True)[1]


def _divisor(count: int) -> int:
    """A remainder would be compiled by itself."""
    return max(size for size in range(1, PRODUCTS_AT_ONCE + 1) if count % size == 0)
