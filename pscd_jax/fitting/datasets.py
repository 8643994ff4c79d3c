"""The data sets of a fit: each array of `ydata`, or each row or column of one that has only a few."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._util.pytree import ARRAYS, Packed, PyTree
from pscd_jax.fitting.observations import Observations
from pscd_jax.fitting.output import Output
from pscd_jax.fitting.problem import FitProblem

# An axis with more outputs than this is taken for a further predictor, as the rows of an image are.
MAX_OUTPUTS = 12


def point_axis(shape: tuple[int, ...], data: Observations) -> int | None:
    """The axis along which each data set of an array runs; None if the array is one data set."""
    if len(shape) != 2 or 1 in shape:
        return None
    lengths = [leaf.size for leaf in jax.tree.leaves(data.x)]
    axis = max((1, 0), key=lambda axis: (shape[axis] in lengths, shape[axis]))
    return axis if shape[1 - axis] <= MAX_OUTPUTS else None


def rows_of(array: Any, shape: tuple[int, ...], axis: int | None) -> np.ndarray:
    """A row for each data set, of an array that broadcasts to an output's `shape`."""
    array = np.reshape(array, shape) if np.size(array) == np.prod(shape) else np.broadcast_to(array, shape)
    return np.asarray(array).reshape(1, -1) if axis is None else np.moveaxis(np.asarray(array), axis, -1)


def labels_of(data: Observations) -> list[list[str]]:
    """For each array, the names of its data sets."""
    labels = []
    for path, output in jax.tree.leaves_with_path(data.outputs, lambda node: isinstance(node, Output)):
        name, axis = name_of_path(path, "y"), point_axis(output.y.shape, data)
        labels.append([name] if axis is None else [f"{name}[{i}]" for i in range(output.y.shape[1 - axis])])
    return labels


def name_of_path(path: Any, root: str) -> str:
    if path and isinstance(path[0], jax.tree_util.SequenceKey):
        return root + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".") or root


def chi_squares(problem: FitProblem, params: PyTree) -> PyTree:
    misfit, data, args = problem.curve()

    def sums(flat: Any, data: Observations, packed: Packed) -> PyTree:
        residuals = misfit(problem.space.unflatten(flat), data, *packed.unpack())
        residuals = residuals[0] if misfit.has_aux else residuals
        return jax.tree.map(lambda each: jnp.sum(abs(each) ** 2, point_axis(each.shape, data)), residuals)

    plain = data.replace(priors=None, unit=None)
    return jax.jit(sums)(problem.space.flatten(params), plain, Packed.of(args, ARRAYS))
