"""The data of a fit, checked against its model, and the weighted residuals between the two."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.space import Space
from pscd_jax._tracing.diagnostics import UNTRACEABLE
from pscd_jax._util.checks import choose
from pscd_jax._util.pytree import ARRAYS, Node, Packed, PyTree, is_traced, static
from pscd_jax._util.types import Count, Scalar
from pscd_jax.fitting.arrays import (
    as_arrays,
    as_floats,
    as_numbers,
    describe_shapes,
    is_table,
    squeezed,
)
from pscd_jax.fitting.integers import check_integers, with_fewest_integers
from pscd_jax.fitting.missing import check_finite, fill_predictors
from pscd_jax.fitting.noise import NoiseModel, errors_of_predictors
from pscd_jax.fitting.output import Output
from pscd_jax.fitting.priors import Priors


class Observations(Node):
    x: PyTree
    outputs: PyTree  # an `Output` for each array of `ydata`
    unit: Scalar | None = None  # divides the residuals, where their squares would leave the type's range
    sigma_x: list[Any] | None = None  # for each leaf of `x`, its errors or None
    priors: Priors | None = None

    @property
    def leaves(self) -> list[Output]:
        return jax.tree.leaves(self.outputs, is_leaf=lambda node: isinstance(node, Output))

    @property
    def count(self) -> Count | int:
        """The real numbers that are fitted."""
        return sum(output.count for output in self.leaves) + (len(self.priors.places) if self.priors else 0)

    @property
    def omitted(self) -> Count | int:
        return sum(output.replace(used=None).count - output.count for output in self.leaves)


class Misfit(Node):
    """`(model - data) / sigma`, as the residuals of a `LeastSquares`."""

    model: Callable[..., Any]
    has_aux: bool = static()

    def __call__(self, params: PyTree, data: Observations, *args: Any) -> PyTree:
        values, aux = self.evaluate(data.x, params, *args)
        leaves, treedef = jax.tree.flatten(data.x)

        def shift(index: int, sigma: Array) -> PyTree:
            def moved(leaf: Array) -> PyTree:
                x = jax.tree.unflatten(treedef, [*leaves[:index], leaf, *leaves[index + 1 :]])
                return self.evaluate(x, params, *args)[0]

            return jax.jvp(moved, (leaves[index],), (sigma,))[1]

        shifts = [shift(i, sigma) for i, sigma in enumerate(data.sigma_x or ()) if sigma is not None]
        residuals = jax.tree.map(
            lambda value, output, *shifts: output.residuals(value, shifts), values, data.outputs, *shifts
        )
        if (unit := data.unit) is not None:
            residuals = jax.tree.map(lambda leaf: leaf / unit.astype(leaf.dtype), residuals)
        if data.priors is not None:
            residuals = residuals, data.priors.residuals(params)
        return (residuals, aux) if self.has_aux else residuals

    def evaluate(self, x: PyTree, params: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        """The model's values, in the form that `ydata` is given, and its aux."""
        returned = self.model(x, params, *args)
        if self.has_aux and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError("With has_aux=True, model must return a pair (values, aux). Drop has_aux.")
        values, aux = returned if self.has_aux else (returned, None)
        if values is None:
            raise TypeError("model returned None. Return its values at xdata.")
        return jax.tree.map(jnp.asarray, as_arrays("The model's output", values)), aux


def observe(
    misfit: Misfit,
    xdata: Any,
    ydata: Any,
    noise: NoiseModel,
    nan_policy: str | None,
    space: Space,
    args: tuple,
) -> Observations:
    """Check the data. Omitted points get no weight, so that no shape depends on how many there are."""
    omit = nan_policy is not None and choose("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    x, shapes, is_faulty = _read(misfit, xdata, space, args, omit)
    treedef: Any = jax.tree.structure(shapes)
    y = as_floats("ydata", _like_model("ydata", ydata, treedef), space.dtype)
    if treedef != jax.tree.structure(y):
        raise ValueError(
            f"The model returns {describe_shapes(shapes)}, but ydata has {describe_shapes(y)}. "
            "Give both the same structure."
        )
    for value, given in zip(jax.tree.leaves(shapes), jax.tree.leaves(y), strict=True):
        _check_output(value, given, x)
    sigmas = _for_each_output("sigma", noise.sigma, treedef, space.dtype)

    x, gaps = fill_predictors(x, jax.tree.leaves(y)) if omit else (x, [None] * len(sigmas))
    check_finite("xdata", x, omit)
    check_finite("ydata", y, omit, allow_nan=omit)
    outputs: Iterable[Output] = map(Output.of, jax.tree.leaves(y), sigmas, gaps)
    if noise.likelihood != "gaussian":
        outputs = map(
            Output.as_counts, outputs, _for_each_output("trials", noise.trials, treedef, space.dtype)
        )
    if is_faulty is not None:  # Traced data cannot be refused, so the run finds no finite value.
        outputs = (each.replace(y=jnp.where(is_faulty, np.nan, each.y)) for each in outputs)
    data = Observations(
        x,
        treedef.unflatten(outputs),
        sigma_x=None if noise.sigma_x is None else errors_of_predictors(noise.sigma_x, x, omit),
        priors=None if noise.priors is None else Priors.of(noise.priors, space),
    )
    if data.sigma_x is not None:
        _check_for_sigma_x(data)
    return data


def _check_for_sigma_x(data: Observations) -> None:
    if any(output.cholesky is not None or output.y.dtype.kind == "c" for output in data.leaves):
        raise ValueError("sigma_x needs real, independent points. Give a standard deviation for each.")
    for sigma in jax.tree.leaves(data.sigma_x):
        if all(sigma.size > output.y.size for output in data.leaves):
            raise ValueError(
                "With sigma_x, each predictor needs an array of its own. Give xdata and sigma_x as dicts."
            )


def predictors(misfit: Misfit, xdata: Any, space: Space, args: tuple) -> tuple[PyTree, PyTree]:
    """`xdata` as the model gets it, and the shapes of the model's values."""
    return _read(misfit, xdata, space, args, False)[:2]


def _read(misfit: Misfit, xdata: Any, space: Space, args: tuple, omit: bool) -> tuple[PyTree, PyTree, Any]:
    """`predictors`, and the verdict of `check_integers`."""
    flat, packed = np.zeros(space.size, space.dtype), Packed.of(args, ARRAYS)

    def model(flat: Array, x: PyTree, packed: Packed) -> PyTree:
        return misfit.evaluate(x, space.unflatten(flat), *packed.unpack())[0]

    def read(x: PyTree) -> tuple[PyTree, Any, PyTree]:
        return x, *jax.make_jaxpr(model, return_shape=True)(flat, x, packed)

    try:
        try:
            x, traced, shapes = read(as_floats("xdata", as_arrays("xdata", xdata), space.dtype))
        except (TypeError, IndexError, ValueError):
            given = as_floats(
                "xdata", as_arrays("xdata", xdata, stack=False), space.dtype, keep_integers=True
            )
            if not any(leaf.dtype.kind in "iu" for leaf in jax.tree.leaves(given)):
                raise
            x, traced, shapes = read(with_fewest_integers(given, space.dtype, read))
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the model: it hands xdata or a parameter to NumPy or Python, or branches on "
            "it with a Python `if`. Write it with jax.numpy and jnp.where. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, IndexError, KeyError, ValueError, AttributeError) as error:
        error.add_note(
            "The model is called as model(xdata, params), with all parameters in one argument that has the "
            "structure of the box. A table as xdata arrives as a dict of its columns."
        )
        raise
    return x, shapes, check_integers(traced, jax.tree.leaves((flat, x, packed)), omit)


def _like_model(argument: str, value: Any, treedef: Any) -> PyTree:
    """A table is one array, with a column for each output, if the model returns one array."""
    whole = treedef.num_nodes == 1 and is_table(value)
    arrays = as_numbers(argument, value) if whole else as_arrays(argument, value)
    return jax.tree.map(lambda leaf: leaf.astype(int) if leaf.dtype == bool else leaf, arrays)


def _for_each_output(argument: str, given: Any, treedef: Any, dtype: np.dtype) -> list[Any]:
    sigma = as_floats(argument, _like_model(argument, given, treedef), dtype)
    if sigma is None or getattr(sigma, "shape", None) == ():
        return [sigma] * treedef.num_leaves
    if jax.tree.structure(sigma) == treedef:
        return jax.tree.leaves(sigma)
    if getattr(sigma, "shape", None) == (treedef.num_leaves,) and type(treedef.unflatten(sigma)) is tuple:
        return list(sigma)
    raise ValueError(f"{argument} has {describe_shapes(sigma)}. Give one number, or the structure of ydata.")


def _check_output(value: jax.ShapeDtypeStruct, y: Array, x: PyTree) -> None:
    if y.size == 0:
        raise ValueError("ydata is empty. Give at least as many points as there are parameters.")
    if value.shape and squeezed(value.shape) != squeezed(y.shape):
        remedy = "Give xdata and ydata the same length, and return one value for each entry of ydata."
        if squeezed(value.shape) == 2 * squeezed(y.shape):
            remedy = "A column of shape (n, 1) has been broadcast against a row: flatten it with ravel()."
        elif value.shape == y.shape[::-1]:
            remedy = "Transpose one of them."
        raise ValueError(
            f"The model returns shape {value.shape} for xdata of {describe_shapes(x)}, but ydata has shape "
            f"{y.shape}. {remedy}"
        )
    if (value.dtype.kind == "c") != (y.dtype.kind == "c"):
        raise TypeError(
            f"The model returns {value.dtype}, but ydata holds {y.dtype}. Make both complex, or take the "
            "real part or the modulus of the complex one."
        )


def check_enough(data: Observations, space: Space) -> None:
    """Raise for fewer points than parameters. Where either count is traced, the errors are infinite."""
    count: Any = data.count
    if is_traced(count, space.lower, space.upper) or jax.export.is_symbolic_dim(count):
        return
    free = np.count_nonzero(np.less(space.lower, space.upper))
    if count < free:
        raise ValueError(
            f"There are fewer data points ({count}) than free parameters ({free}). Give more points, "
            "or fix some parameters with equal bounds."
        )
