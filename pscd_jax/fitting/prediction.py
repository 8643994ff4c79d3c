"""The fitted curve or any function of the parameters, and its standard error, by linear propagation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pscd_jax._model.linearization import jacobian
from pscd_jax._model.reading import trace
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._run.compiling import compile_for
from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import Node, PyTree
from pscd_jax._util.types import Matrix, Scalar, Vector
from pscd_jax.fitting.arrays import matmul
from pscd_jax.fitting.covariance import ROUNDING_ERRORS
from pscd_jax.fitting.missing import fill_predictors
from pscd_jax.fitting.observations import Misfit, predictors
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.least_squares import LeastSquares

Predictor = Callable[[Any], tuple[PyTree, PyTree]]


class Curve(Node):
    """The model's values, as residuals for their Jacobian and as aux for their structure."""

    misfit: Misfit

    def __call__(self, params: PyTree, x: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        values = self.misfit.evaluate(x, params, *args)[0]
        return values, values


def predict(
    problem: FitProblem, params: PyTree, root: Matrix, flat: Matrix, factor: Any, xdata: Any
) -> tuple[PyTree, PyTree]:
    """The curve, and `factor` times its error."""
    (misfit, data, args), space = problem.curve(), problem.space
    if xdata is None:
        x, gaps = data.x, [output.gaps for output in data.leaves]
    else:
        x, shapes = predictors(misfit, xdata, space, args)
        x, gaps = fill_predictors(x, jax.tree.leaves(shapes))
    function, inputs = trace(LeastSquares(Curve(misfit)), space, (x, *args), True)
    return compile_for(function, _propagate, space.flatten(params), root, flat, factor, gaps, space, inputs)()


class Derived(Node):
    """`Curve` for a function of the parameters alone."""

    fun: Callable[[PyTree], PyTree]

    def __call__(self, params: PyTree) -> tuple[PyTree, PyTree]:
        values = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, self.fun(params))
        return values, values


def derive(
    fun: Callable[[PyTree], PyTree], space: Space, params: PyTree, root: Matrix, flat: Matrix, factor: Any
) -> tuple[PyTree, PyTree]:
    """`fun(params)`, and `factor` times its error."""
    function, inputs = trace(LeastSquares(Derived(fun)), space, (), True)
    gaps = [None] * len(jax.tree.leaves(function.aux_shapes))
    return compile_for(function, _propagate, space.flatten(params), root, flat, factor, gaps, space, inputs)()


def _propagate(
    function: TracedFunction,
    x: Vector,
    root: Matrix,
    flat: Matrix,
    factor: Scalar,
    gaps: list[Any],
    space: Space,
    data: Data,
) -> tuple[PyTree, PyTree]:
    values, eps = function(x, space, data)[1], np.finfo(x.dtype).eps
    curve, columns = jacobian(lambda x: function.residuals(x, space, data), x)
    columns = jnp.where((space.lower < space.upper)[:, None], columns, 0)
    errors = column_norms(matmul(root, columns))

    # The curve is undetermined where its slopes along a flat direction do not cancel. A slope that could not
    # move it within the bounds, such as that of the place of a peak of no height, is a rounding error.
    sizes = jnp.abs(columns)
    moves = (jnp.abs(matmul(flat, columns)) > eps**0.5 * matmul(jnp.abs(flat), sizes)).any(axis=0)
    reach = jnp.where(
        flat.any(axis=0)[:, None] & (sizes > 0), sizes * (space.upper - space.lower)[:, None], 0
    )
    is_open = moves & ~(
        reach.sum(axis=0) <= eps**0.5 * errors + ROUNDING_ERRORS * eps * matmul(jnp.abs(x), sizes)
    )
    errors = jnp.where(
        jnp.isnan(curve), np.nan, jnp.where(is_open, np.inf, errors * jnp.asarray(factor, errors.dtype))
    )

    def next_errors(leaf: Array) -> Array:
        nonlocal errors
        taken, errors = errors[: leaf.size].reshape(leaf.shape), errors[leaf.size :]
        return taken

    def errors_of(leaf: Array) -> Array:
        real = next_errors(leaf)
        return lax.complex(real, next_errors(leaf)) if jnp.iscomplexobj(leaf) else real

    def blanked(leaf: Array, missing: Any) -> Array:
        if missing is None:
            return leaf
        missing = missing.reshape(leaf.shape) if missing.size == leaf.size else missing.all()
        return jnp.where(missing, complex(np.nan, np.nan) if jnp.iscomplexobj(leaf) else np.nan, leaf)

    leaves, treedef = jax.tree.flatten(values)
    return tuple(
        jax.tree.unflatten(treedef, map(blanked, each, gaps)) for each in (leaves, map(errors_of, leaves))
    )
