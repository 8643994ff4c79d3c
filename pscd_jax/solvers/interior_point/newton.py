"""Newton's system, by preconditioned conjugate gradients, with a shift that makes it positive definite.

    (H + A' diag(weights) A + diag(barrier + shift * metric)) step = rhs

For the shift see Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", Mathematical Programming, 2006.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._model.feasibility import Rows
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.solvers.common.vectors import dot, irregular
from pscd_jax.solvers.interior_point.band import Band, Ordering, Product
from pscd_jax.solvers.interior_point.derivatives import Products

# The factor on a shift that was too small, the first such shift, and the most attempts.
GROWTH, FIRST_SHIFT, MAX_ATTEMPTS = 8.0, 1e-6, 30
# Steps of the conjugate gradients, with a band and without one. The residual falls to the rounding error to
# this power.
MAX_STEPS, MAX_PLAIN_STEPS, TOLERANCE_EXPONENT = 80, 2000, 0.5
# Each diagonal entry of the preconditioner grows by so many rounding errors, which covers those of the
# products.
ROUNDING_ERRORS = 16
# Without a band, so many products estimate the size of each row.
PROBES = 8


class KrylovState(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    size: Scalar  # of the residual, in the preconditioner's norm
    first_size: Scalar
    steps: Count
    is_convex: Flag  # along every direction so far


class System:
    """The matrix at one point, with its preconditioner."""

    def __init__(
        self,
        ordering: Ordering,
        products: Products,
        scale: Scalar,
        weights: Rows,
        barrier: Vector,
        metric: Vector,
        shift: Scalar,
    ) -> None:
        """`scale` is a factor on H. The shift grows from `shift` until the band is positive definite."""

        def product(vector: Vector, weights: Rows) -> Vector:
            changes, bends = products.forward(vector)
            return scale * jnp.where(jnp.isfinite(bends), bends, 0) + products.transposed(weights * changes)

        self.product: Product = lambda vector: product(vector, weights) + barrier * vector
        self._ordering, self._metric, dtype = ordering, metric, barrier.dtype
        if not ordering.width:
            sizes = lax.map(
                lambda i: product(jnp.sign(irregular(barrier, i)), weights) ** 2, jnp.arange(PROBES)
            )
            self._diagonal, self.shift = jnp.sqrt(jnp.mean(sizes, axis=0)) + barrier + shift * metric, shift
            return
        band = Band.of(ordering, lambda vector: product(vector, weights * ~ordering.dense_rows), dtype)
        entries = jnp.abs(jnp.diagonal(band.diagonal, axis1=1, axis2=2))
        added = (
            ordering.to_blocks(barrier + ordering.dense_variables, 1.0)
            + ROUNDING_ERRORS * np.finfo(dtype).eps * entries
        )

        def attempt(last: tuple[Band, Flag, Scalar, Count]) -> tuple[Band, Flag, Scalar, Count]:
            shift = jnp.where(last[3] == 0, last[2], larger(last[2]))
            return *band.factor(added + shift * ordering.to_blocks(metric)), shift, last[3] + 1

        self._factor, _, self.shift, _ = lax.while_loop(
            lambda last: ~last[1] & (last[3] < MAX_ATTEMPTS),
            attempt,
            (band, jnp.bool_(False), shift, jnp.int32(0)),
        )

    def _precondition(self, vector: Vector) -> Vector:
        if not (ordering := self._ordering).width:
            return vector / self._diagonal
        return ordering.from_blocks(self._factor.solve(ordering.to_blocks(vector)))

    def solve(self, rhs: Vector, shift: Scalar) -> KrylovState:
        """It ends early at a direction without curvature, which is then `direction`."""
        eps, limit = float(np.finfo(rhs.dtype).eps), MAX_STEPS if self._ordering.width else MAX_PLAIN_STEPS

        def step(old: KrylovState) -> KrylovState:
            improved = self._precondition(old.residual)
            size = dot(old.residual, improved)
            direction = improved + jnp.where(old.steps > 0, size / old.size, 0) * old.direction
            image = self.product(direction) + shift * self._metric * direction
            curvature = dot(direction, image)
            length = jnp.where(curvature > 0, size / curvature, 0)
            return KrylovState(
                old.solution + length * direction, old.residual - length * image, direction, size,
                jnp.where(old.steps == 0, size, old.first_size), old.steps + 1, (curvature > 0) | (size == 0),
            )  # fmt: skip

        def goes_on(now: KrylovState) -> Flag:
            is_large = (now.steps == 0) | (now.size > eps ** (2 * TOLERANCE_EXPONENT) * now.first_size)
            return is_large & now.is_convex & (now.steps < limit)

        zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
        return lax.while_loop(
            goes_on, step, KrylovState(zero, rhs, zero, one, one, jnp.int32(0), jnp.bool_(True))
        )


def larger(shift: Scalar) -> Scalar:
    return jnp.maximum(GROWTH * shift, FIRST_SHIFT)
