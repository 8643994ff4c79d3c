"""The numbers behind the picture of a fit: for each data set its points, its curve and its residuals."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from pscd_jax._util.checks import check_names
from pscd_jax.fitting import counts
from pscd_jax.fitting.datasets import labels_of, name_of_path, point_axis, rows_of
from pscd_jax.fitting.observations import Observations
from pscd_jax.fitting.output import Output
from pscd_jax.fitting.prediction import Predictor
from pscd_jax.models import Shape
from pscd_jax.models._components import components

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit

# The curve is drawn through this many points besides the data's own.
GRID_POINTS = 500
# A positive predictor gets a log axis if its median lies within this fraction of its range.
LOG_AXIS_MEDIAN = 0.05
# A table in one array has at most this many columns.
MAX_COLUMNS = 24


class Series(NamedTuple):
    """One data set, real or complex. NaN marks an omitted point."""

    label: str
    x_label: str
    x: np.ndarray | None  # None to draw it against the fitted values
    y: np.ndarray
    bars: np.ndarray | None  # the lengths of the error bars, below and above
    x_bars: np.ndarray | None
    residuals: np.ndarray
    residual_label: str
    fitted: np.ndarray
    curve: tuple[Any, np.ndarray, np.ndarray]  # its x, its values and their errors
    is_function_of_x: bool
    terms: dict[str, np.ndarray]  # on the curve's x


class Abscissa(NamedTuple):
    """A predictor that an array of `ydata` can be drawn against."""

    label: str
    leaf: int  # of `xdata`
    index: Any  # within it; `...` for the whole


def suits_log_axis(x: np.ndarray) -> bool:
    return bool(x.min() > 0 and np.median(x) - x.min() < LOG_AXIS_MEDIAN * np.ptp(x))


def collect(fit: "Fit", predict: Predictor, column: Any) -> list[Series]:
    """An array is drawn against `column`, or the one predictor that it depends on, or its fitted values."""
    data, model = fit.problem.curve()[1], fit.problem.model
    xs, treedef = jax.tree.flatten(jax.tree.map(np.asarray, data.x))
    fitted = [list(map(np.asarray, jax.tree.leaves(tree))) for tree in predict(None)]
    # Where the variance was estimated, `sigma` holds only relative weights.
    spread = (
        1.0 if fit.absolute_sigma else float(np.sqrt(fit.rise)) * float(1 if data.unit is None else data.unit)
    )
    spread = spread if 0 < spread < np.inf else 1.0

    def predict_with(leaf: int, i: int, new: np.ndarray) -> list[np.ndarray]:
        found = predict(jax.tree.unflatten(treedef, [*xs[:leaf], new, *xs[leaf + 1 :]]))
        return [np.asarray(jax.tree.leaves(tree)[i]) for tree in found]

    def matters(each: Abscissa, i: int) -> bool:
        rolled = xs[each.leaf].copy()
        rolled[each.index] = np.roll(rolled[each.index], 1)
        return not np.array_equal(predict_with(each.leaf, i, rolled)[0], fitted[0][i], equal_nan=True)

    series = []
    for i, (output, labels) in enumerate(zip(data.leaves, labels_of(data), strict=True)):
        shape, axis = output.y.shape, point_axis(output.y.shape, data)
        found = list(_abscissas(data, shape, axis))
        used = [each for each in found if len(found) == 1 or matters(each, i)]
        chosen = _named(found, used, column) if column is not None else used[0] if len(used) == 1 else None
        values, errors = (rows_of(each[i], shape, axis) for each in fitted)
        x, x_bars, dense = [None] * len(labels), [None] * len(labels), None
        if chosen is not None:
            x = _along(xs[chosen.leaf][chosen.index], shape, axis)
            if data.sigma_x is not None and data.sigma_x[chosen.leaf] is not None:
                x_bars = spread * _along(np.asarray(data.sigma_x[chosen.leaf])[chosen.index], shape, axis)
            if used == [chosen] and chosen.index is ...:
                dense = _dense_curve(
                    functools.partial(predict_with, chosen.leaf, i), xs[chosen.leaf], axis, values
                )
        y, bars, residuals, unit = _points(output, values, axis, spread)
        for row, label in enumerate(labels):
            curve = (
                (x[row], values[row], errors[row]) if dense is None else tuple(each[row] for each in dense)
            )
            terms = {}
            if isinstance(model, Shape) and chosen:
                terms = components(
                    model, jax.tree.unflatten(treedef, [curve[0]]), fit.x, fit.problem.curve()[2]
                )
            series.append(
                Series(
                    label, chosen.label if chosen else "fitted value", x[row], y[row],
                    None if bars is None else bars[:, row], x_bars[row], residuals[row], unit,
                    values[row], curve, chosen is None or used in ([], [chosen]), terms,
                )
            )  # fmt: skip
    return series


def _abscissas(data: Observations, shape: tuple[int, ...], axis: int | None) -> Iterator[Abscissa]:
    points = int(np.prod(shape)) if axis is None else shape[axis]
    if axis is None and np.count_nonzero(np.greater(shape, 1)) > 1:
        points = -1  # An image has no abscissa.
    for leaf, (path, x) in enumerate(jax.tree.leaves_with_path(data.x)):
        name = name_of_path(path, "x")
        if x.dtype.kind == "c":
            continue
        if (x.size == points and max(x.shape, default=1) == points) or (
            axis is not None and x.shape == shape
        ):
            yield Abscissa(name, leaf, ...)
        elif x.ndim == 2 and points in x.shape and x.size <= MAX_COLUMNS * points:
            is_rows = x.shape[1] == points
            for k in range(x.size // points):
                yield Abscissa(
                    f"{name}[{k}]" if is_rows else f"{name}[:, {k}]", leaf, k if is_rows else np.s_[:, k]
                )


def _named(found: list[Abscissa], used: list[Abscissa], column: Any) -> Abscissa:
    if isinstance(column, int) and -len(found) <= column < len(found):
        return found[column]
    for each in [*used, *found]:
        if str(column) in (each.label, each.label.rpartition(".")[2]):
            return each
    check_names("x", [column], [each.label for each in found])
    raise AssertionError


def _along(x: np.ndarray, shape: tuple[int, ...], axis: int | None) -> Any:
    """The predictor of each data set."""
    if axis is None or x.shape == shape:
        return rows_of(x, shape, axis)
    return np.broadcast_to(x.ravel(), (shape[1 - axis], x.size))


def _points(output: Output, values: np.ndarray, axis: int | None, spread: float) -> tuple[Any, Any, Any, str]:
    """The data, their error bars, their residuals, and what those are."""
    output = jax.tree.map(np.asarray, output)

    def rows(array: Any) -> Any:
        return None if array is None else rows_of(array, output.y.shape, axis)

    blank = np.where(rows(True if output.used is None else output.used), 0, np.nan * (1 + 0 * rows(output.y)))
    y = rows(output.observed) + blank
    if output.is_count:
        lower, upper = counts.intervals(rows(output.y), rows(output.trials))
        residuals = counts.deviance_residuals(jax.numpy.asarray(values), rows(output.y), rows(output.trials))
        return y, np.abs([y - lower, upper - y]), blank - np.asarray(residuals), "deviance residual"
    sigma = rows(output.sigma if output.cholesky is None else np.linalg.norm(output.cholesky, axis=1))
    if sigma is None:
        return y, None, y - values, "data − fit"
    return y, np.stack([spread * sigma] * 2), (y - values) / (spread * sigma), "(data − fit) / σ"


def _dense_curve(predict: Any, given: np.ndarray, axis: int | None, fitted: np.ndarray) -> list[Any] | None:
    """For each data set a fine grid, its values and errors; None if the model depends on its grid."""
    (count, points), is_shared = fitted.shape, given.size == fitted.shape[1]
    if points > GRID_POINTS or given.dtype.kind != "f":
        return None
    rows = given.reshape(1, -1) if is_shared else rows_of(given, given.shape, axis)
    fine = [(np.geomspace if suits_log_axis(x) else np.linspace)(x.min(), x.max(), GRID_POINTS) for x in rows]
    joined = np.concatenate([rows, fine], axis=1).astype(given.dtype)
    order = np.argsort(joined, axis=1, kind="stable")
    grids, size = np.take_along_axis(joined, order, axis=1), points + GRID_POINTS
    shape = (size,) if axis is None else (size, count) if axis == 0 else (count, size)
    grid = (
        grids.reshape([1 if n == 1 else -1 for n in given.shape])
        if is_shared
        else grids.T
        if axis == 0
        else grids
    )
    try:
        values, errors = (rows_of(each, shape, axis) for each in predict(grid))
    except (TypeError, ValueError):  # The model holds arrays of the data's length.
        return None
    # A convolution or a running sum gives other values on another grid.
    again = np.take_along_axis(values, np.argsort(order, axis=1)[:, :points], axis=1)
    if (np.abs(again - fitted) > 1e-3 * np.nanmax(np.abs(fitted))).any():
        return None
    return [np.broadcast_to(grids, values.shape), values, errors]
