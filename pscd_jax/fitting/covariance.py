"""The covariance of the parameters at a minimum, from the residuals' Jacobian or from the Hessian.

The matrix is scaled to a unit diagonal, so that units do not matter, and inverted by Gram-Schmidt. A
direction without curvature is set aside, and each parameter that moves along one gets an infinite error.
The other errors are those of any generalised inverse. Unlike a singular value decomposition, this has
derivatives where singular values are equal, and is quick under `vmap`.

Equality constraints confine the directions to their tangent space. Inequalities, like bounds, are ignored.
Concrete arrays stay in NumPy throughout, so that nothing is compiled for them.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.space import Space
from pscd_jax._util.linalg import column_norms, safe_sqrt
from pscd_jax._util.types import Count, Mask, Matrix, Scalar, Vector
from pscd_jax.fitting.arrays import constant, matmul, namespace, scan
from pscd_jax.fitting.measuring import Normals, OfLikelihood, OfResiduals

# A direction is flat if the scaled matrix is within this many rounding errors of 0 along it. More would
# refuse errors to ill-conditioned fits; fewer would take rounding for information.
ROUNDING_ERRORS = 30
# A curved flat valley shows some curvature where the gradient is not quite 0. It is put down to that up to
# this many times the relative Newton step, and never above the limit.
GRADIENT_MARGIN, MAX_FALSE_CURVATURE = 30, 1e-3


class Curvature(NamedTuple):
    """What the data say about the parameters. The covariance is `deviation² * root' root`."""

    root: Matrix
    flat: Matrix  # each row is 0, or a direction in which the parameters can move without changing the fit
    slopes: Vector  # a move of one parameter alone raises the minimised value by the square of move * slope
    deviation: Scalar
    rise: Scalar  # of the minimised value, at one standard error
    chi_square: Scalar | None = None
    dof: Count | None = None


def of_residuals(
    found: OfResiduals, x: Vector, space: Space, omitted: Count, absolute_sigma: bool
) -> Curvature:
    """From the Jacobian of the plain residuals. `omitted` of them are 0 and do not count."""
    xp, (chi_square, factor, size, robust, limits) = namespace(found), found
    factor = factor if robust is None else robust.bread
    tolerance = ROUNDING_ERRORS * max(np.finfo(x.dtype).eps, np.finfo(chi_square.dtype).eps)
    norms, free = constant(column_norms(factor)), space.lower < space.upper
    # Scaling would blow up a column of rounding errors, such as that of the place of a peak of no height.
    has_effect = norms * (space.upper - space.lower) > tolerance * xp.sum(norms * xp.abs(x))
    scales = xp.where(has_effect, 1 / norms, 1)
    directions = _tangents(limits.normals * scales[None], free)
    factor = xp.where(has_effect[None], factor * scales[None], 0)
    root, flat, rank = _invert(factor, directions, tolerance**2, is_factor=True)

    dof = size - xp.asarray(omitted).astype(np.int32) - rank
    ratio: Any
    if robust is None:
        deviation, ratio = safe_sqrt(chi_square / xp.maximum(dof, 1).astype(chi_square.dtype)), 1
    else:
        meat = xp.where(has_effect[None], robust.meat * scales[None], 0)
        root, deviation, ratio = matmul(matmul(meat, root.T), root), robust.deviation, robust.ratio
    deviation = xp.ones_like(deviation) if absolute_sigma else xp.where(dof > 0, deviation, np.inf)
    rise, flat = ratio * deviation**2, flat * scales[None]
    return Curvature(root * scales[None], flat, norms, deviation.astype(x.dtype), rise, chi_square, dof)


def linear_gain(found: Evaluation, free: Mask) -> Scalar:
    """How far a sum of squares falls in its linear model, if the `free` parameters are refitted."""
    xp, norms = namespace(found.factor), column_norms(found.factor)
    factor = found.factor / xp.where(norms > 0, norms, 1)[None]
    tolerance = ROUNDING_ERRORS * np.finfo(factor.dtype).eps
    root = _invert(factor, xp.diag(free.astype(factor.dtype)), tolerance**2, is_factor=True)[0]
    return xp.sum(matmul(matmul(root, factor.T), found.projected) ** 2)


def of_likelihood(found: OfLikelihood, x: Vector, space: Space, at_bound: Mask, omitted: Count) -> Curvature:
    """From the Hessian of a negative log-likelihood; with equality constraints, of its Lagrangian."""
    xp, (value, gradient, hessian, limits, size) = namespace(found), found
    eps, free = max(np.finfo(x.dtype).eps, np.finfo(value.dtype).eps), space.lower < space.upper
    diagonal = xp.abs(constant(xp.diagonal(hessian)))
    curved = free & (diagonal > 0)
    scales = xp.where(curved, 1 / xp.sqrt(diagonal), 1)
    steps = xp.abs(constant(gradient)) * scales / xp.maximum(xp.abs(x) / scales, 1)
    false_curvature = GRADIENT_MARGIN * xp.max(xp.where(curved & ~at_bound, steps, 0))
    tolerance = ROUNDING_ERRORS * eps + xp.minimum(false_curvature, MAX_FALSE_CURVATURE)

    def invert(used: Mask) -> tuple[Matrix, Matrix, Count]:
        matrix = xp.where(used[:, None] & used[None], hessian + hessian.T, 0) / 2
        directions = _tangents(limits.normals * scales[None], used)
        return _invert(matrix * scales[:, None] * scales[None], directions, tolerance, is_factor=False)

    # On a bound the Hessian need not be positive definite. Those parameters are then taken as fixed.
    whole, inner = invert(free), invert(free & ~at_bound)
    is_held = xp.any((whole[1] != 0) & at_bound[None])
    root = xp.where(is_held, inner[0], whole[0]) * scales[None]
    flat = xp.where(is_held, inner[1] + xp.diag(at_bound.astype(x.dtype)), whole[1]) * scales[None]
    curvature = Curvature(root, flat, xp.sqrt(diagonal / 2), xp.ones((), x.dtype), xp.full((), 0.5, x.dtype))
    if size is None:
        return curvature
    rank = xp.where(is_held, inner[2] + xp.sum(at_bound, dtype=np.int32), whole[2])
    return curvature._replace(chi_square=value, dof=size - xp.asarray(omitted).astype(np.int32) - rank)


def _tangents(normals: Normals, free: Mask) -> Matrix:
    """Rows that span the moves of the `free` parameters along the constraints. The others are exactly 0."""
    xp = namespace(normals, free)
    index, eps = xp.arange(free.size), np.finfo(normals.dtype).eps

    def eliminate(rows: Matrix, normal: Vector) -> tuple[Matrix, None]:
        slopes = xp.sum(rows * normal[None], axis=1)
        k = xp.argmax(xp.abs(slopes))
        # A constraint that repeats the earlier ones leaves only rounding errors.
        is_new = xp.abs(slopes[k]) > eps**0.75 * xp.max(xp.abs(normal))
        reduced = rows - (slopes / xp.where(is_new, slopes[k], 1))[:, None] * rows[k][None]
        return xp.where(is_new, xp.where((index == k)[:, None], 0, reduced), rows), None

    axes = xp.diag(free.astype(normals.dtype))
    return scan(eliminate, axes, xp.where(free[None], normals, 0))[0] if len(normals) else axes


def _invert(
    matrix: Matrix, directions: Matrix, tolerance: Scalar | float, is_factor: bool
) -> tuple[Matrix, Matrix, Count]:
    """A generalised inverse's root, the flat directions and the rank: of `matrix`, or its square.

    It is confined to the span of the rows of `directions`.
    """
    xp, size = namespace(matrix, directions), len(matrix)
    index = xp.arange(size, dtype=np.int32)

    def eliminate(rows: Float[Array, "n 2*n"], k: Count) -> tuple[Float[Array, "n 2*n"], tuple]:
        pivot = rows[k]
        image, direction = pivot[:size], pivot[size:]
        products = xp.sum(rows[:, :size] * (image if is_factor else direction)[None], axis=1)
        square, length = products[k], xp.sum(direction**2)
        curved = square > tolerance * length
        square = xp.where(curved, square, 1)
        rows -= xp.where((index > k) & curved, products / square, 0)[:, None] * pivot[None]
        flat = xp.where(curved, 0, constant(direction / xp.sqrt(xp.where(length > 0, length, 1))))
        return rows, (xp.where(curved, direction / xp.sqrt(square), 0), flat, curved)

    # The right half records the directions, and the left half their images under `matrix`.
    rows = xp.concatenate([matmul(directions, matrix.T), directions], axis=1)
    root, flat, curved = scan(eliminate, rows, index)[1]
    # Rounding gives every parameter a small share in a flat direction. A share counts if it would dominate
    # the parameter's variance even with all the curvature that the tolerance allows.
    is_rounding = flat**2 <= tolerance * xp.sum(root**2, axis=0)[None]
    return root, xp.where(is_rounding, 0, flat), xp.sum(curved, dtype=np.int32)
