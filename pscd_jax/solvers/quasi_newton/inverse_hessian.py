"""Estimates of the inverse Hessian: a dense matrix for few variables, the last few steps for many.

BFGS and its two-loop recursion are in Nocedal and Wright, "Numerical Optimization", 2nd edition, Springer,
2006, chapters 6 and 7. The limited-memory form is from Liu and Nocedal, "On the limited memory BFGS method
for large scale optimization", Mathematical Programming, 1989. Its first matrix is the diagonal of Gilbert and
Lemaréchal, "Some numerical experiments with variable-storage quasi-Newton algorithms", in the same volume.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import Node, put, take
from pscd_jax._util.types import Count, Flag, Mask, Matrix, Scalar, Vector
from pscd_jax.solvers.common.vectors import apply, dot

# Up to this many variables the estimate is a matrix, which needs fewer evaluations but n * n memory and time.
MAX_DENSE = 128
# Steps that the limited-memory estimate keeps.
MEMORY = 12
# BFGS corrects an inverse Hessian that is too large quickly and one that is too small slowly. So the first
# estimate errs on the large side, and the whole matrix grows when a step shows it to be too small. Each
# direction that is too large costs a trial, so the first scale is FIRST_SCALE only up to FEW_VARIABLES.
FIRST_SCALE, FEW_VARIABLES = 5.0, 6
MAX_GROWTH, GROWTH_WITHOUT_CURVATURE = 1e3, 3.0


class Elimination(NamedTuple):
    matrix: Matrix
    pending: Mask  # the active coordinates that are still to be eliminated


class FirstLoop(NamedTuple):
    """The state of the first loop of the two-loop recursion."""

    vector: Vector
    weights: Float[Array, " memory"]
    scale: Scalar  # of the initial inverse Hessian; 0 until a pair with positive curvature sets it


class DenseInverseHessian(Node):
    matrix: Matrix
    active: Mask  # the coordinates at a bound, which have been eliminated from the other rows

    def update(
        self, step: Vector, change: Vector, usable: Flag, first: Flag, growth_power: Scalar, free: Mask
    ) -> "DenseInverseHessian":
        """The BFGS update for a `step` and the `change` in the gradient; `first` resets the estimate."""
        curvature = jnp.where(usable, dot(step, change), 1)
        diagonal = free.astype(step.dtype)
        identity = np.eye(step.size, dtype=step.dtype) * diagonal[None]
        scale = 1 + (FIRST_SCALE - 1) * jnp.minimum(FEW_VARIABLES / jnp.sum(diagonal), 1)
        matrix = jnp.where(first, identity * (scale * dot(step, step) / curvature), self.matrix)
        image = apply(matrix, change)
        overshoot = dot(change, image) / curvature
        growth = jnp.clip(1 / overshoot, 1, MAX_GROWTH) ** growth_power
        # The BFGS formula, as one symmetric pair of outer products.
        other = (step * ((1 + growth * overshoot) / 2) - growth * image) / curvature
        updated = growth * matrix + (step[:, None] * other[None] + other[:, None] * step[None])
        stretch = jnp.where(dot(step, change) < 0, GROWTH_WITHOUT_CURVATURE, 1).astype(step.dtype)
        return DenseInverseHessian(jnp.where(usable, updated, stretch * matrix), self.active & ~first)

    def solve(self, gradient: Vector, active: Mask) -> tuple["DenseInverseHessian", Vector]:
        """The Newton step on the coordinates that are not `active` at a bound."""

        def eliminate(carry: Elimination) -> Elimination:
            # What remains is the inverse of the Hessian without this coordinate (a Schur complement).
            matrix, pending = carry
            i = jnp.argmax(pending)
            row, this = take(matrix, i), jnp.arange(pending.size) == i
            rest = matrix - row[:, None] * (row / take(row, i))[None]
            alone = jnp.where(this[:, None] & this[None], matrix, 0)
            return Elimination(jnp.where(this[:, None] | this[None], alone, rest), pending & ~this)

        matrix, _ = lax.while_loop(
            lambda carry: carry.pending.any(), eliminate, Elimination(self.matrix, active & ~self.active)
        )
        return DenseInverseHessian(matrix, active), -apply(matrix, gradient)


class LimitedMemoryInverseHessian(Node):
    steps: Float[Array, "memory n"]  # a ring buffer
    changes: Float[Array, "memory n"]
    count: Count  # pairs stored so far
    diagonal: Vector | None = None  # the shape of the first matrix; None in a state of an earlier release

    def update(
        self, step: Vector, change: Vector, usable: Flag, first: Flag, growth_power: Scalar, free: Mask
    ) -> "LimitedMemoryInverseHessian":
        count = jnp.where(first, 0, self.count)
        row = lax.rem(count, np.int32(MEMORY))
        # A pair of zeros is passed over, and the next pair takes its row.
        steps = put(self.steps, row, jnp.where(usable, step, 0))
        changes, diagonal = put(self.changes, row, jnp.where(usable, change, 0)), self.diagonal
        if diagonal is not None:
            diagonal = jnp.where(first, 1, diagonal)
            diagonal = jnp.where(usable, _updated_diagonal(diagonal, step, change), diagonal)
        return LimitedMemoryInverseHessian(steps, changes, count + usable.astype(jnp.int32), diagonal)

    def solve(self, gradient: Vector, active: Mask) -> tuple["LimitedMemoryInverseHessian", Vector]:
        """The two-loop recursion, on the coordinates that are not `active` at a bound."""
        rows, diagonal = jnp.minimum(self.count, MEMORY), 1 if self.diagonal is None else self.diagonal

        def pair(age: Count) -> tuple[Vector, Vector, Scalar]:
            row = lax.rem(self.count - 1 - age, np.int32(MEMORY))
            step, change = (jnp.where(active, 0, take(ring, row)) for ring in (self.steps, self.changes))
            curvature = dot(step, change)
            return step, change, jnp.where(curvature > 0, 1 / curvature, 0)

        def newest_first(age: Count, carry: FirstLoop) -> FirstLoop:
            vector, weights, scale = carry
            step, change, inverse = pair(age)
            weight = inverse * dot(step, vector)
            scale = jnp.where(
                (scale == 0) & (inverse > 0), 1 / dot(inverse * change, diagonal * change), scale
            )
            return FirstLoop(vector - weight * change, put(weights, age, weight), scale)

        def oldest_first(k: Count, vector: Vector) -> Vector:
            step, change, inverse = pair(rows - 1 - k)
            return vector + (take(weights, rows - 1 - k) - inverse * dot(change, vector)) * step

        start = FirstLoop(gradient, jnp.zeros(MEMORY, gradient.dtype), jnp.zeros((), gradient.dtype))
        vector, weights, scale = lax.fori_loop(np.int32(0), rows, newest_first, start)
        return self, -lax.fori_loop(np.int32(0), rows, oldest_first, scale * diagonal * vector)


def _updated_diagonal(diagonal: Vector, step: Vector, change: Vector) -> Vector:
    """The inverse of the diagonal of the BFGS update of its inverse. Only its shape counts."""
    curvature, pushed = dot(step, change), step / diagonal
    ratio = dot(change / curvature, diagonal * change)
    stiffness = ratio * (1 / diagonal - pushed**2 / dot(pushed, step)) + change * (change / curvature)
    growth = jnp.clip(ratio / (stiffness * diagonal), 1 / MAX_GROWTH, MAX_GROWTH)
    return diagonal * jnp.where(growth == growth, growth, 1)


InverseHessian = DenseInverseHessian | LimitedMemoryInverseHessian


def empty_inverse_hessian(size: int, dtype: np.dtype) -> InverseHessian:
    """A buffer for an estimate; the first update fills it."""
    if size <= MAX_DENSE:
        return DenseInverseHessian(jnp.eye(size, dtype=dtype), jnp.zeros(size, bool))
    return LimitedMemoryInverseHessian(
        jnp.zeros((MEMORY, size), dtype),
        jnp.zeros((MEMORY, size), dtype),
        jnp.int32(0),
        jnp.ones(size, dtype),
    )
