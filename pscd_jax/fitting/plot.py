"""The picture of a fit: for each data set, the data with the curve and its band, above the residuals."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pscd_jax.fitting.series import Series, suits_log_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

# Beyond this many points, error bars would hide the curve, and markers make a vector file huge.
MAX_ERROR_BARS = 500
PANELS_IN_A_ROW = 3
DATA_COLOUR, CURVE_COLOUR = "#30506d", "#d1495b"
TERM_COLOURS = ("#e69f00", "#009e73", "#56b4e9", "#cc79a7", "#8c6d31", "#7570b3", "#66a61e", "#666666")
# The names of columns are no markup, even if they hold dollar signs.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("A fit's plots need matplotlib: run pip install matplotlib.") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def draw(series: list[Series], sigmas: float, figure: "FigureBase | None") -> "Figure":
    """Complex data get their real part, their imaginary part, and a Nyquist plot."""
    panels = [
        (each, part)
        for each in series
        for part in (("Re", "Im", "Nyquist") if np.iscomplexobj(each.y) else ("",))
    ]
    columns = min(len(panels), 2 if len(panels) == 4 else PANELS_IN_A_ROW)
    rows = -(-len(panels) // columns)
    figure = new_figure(1.6 + 4.8 * columns, 4.8 * rows) if figure is None else figure
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for i, (each, part) in enumerate(panels):
        row, column = 2 * (i // columns), i % columns
        if part == "Nyquist":
            _draw_nyquist(figure.add_subplot(grid[row : row + 2, column]), each)
            continue
        top = figure.add_subplot(grid[row, column])
        _draw_series(top, figure.add_subplot(grid[row + 1, column], sharex=top), each, part, sigmas)
        if i == 0:
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if each.terms and columns == 1 else {}
            place: Any = {"loc": "best" if each.y.size <= MAX_ERROR_BARS else "upper right"} | beside
            top.legend(frameon=False, fontsize="small" if each.terms else None, **place)
    return figure.get_figure(root=True)


def _dots(series: Series) -> dict[str, Any]:
    few = series.y.size <= MAX_ERROR_BARS
    return {"color": DATA_COLOUR, "markersize": 3.5 if few else 1, "rasterized": not few}


def _draw_series(top: Any, bottom: Any, series: Series, name: str, sigmas: float) -> None:
    part, few = np.imag if name == "Im" else np.real, series.y.size <= MAX_ERROR_BARS
    x = part(series.fitted) if series.x is None else series.x
    across = x if series.x is None else series.curve[0]
    order = np.argsort(across)
    across, values, errors = across[order], part(series.curve[1])[order], part(series.curve[2])[order]
    bars = (series.bars, series.x_bars) if few else ()
    top.errorbar(x, part(series.y), *bars, fmt="o", lw=0.7, label="data", **_dots(series))
    if series.is_function_of_x:
        top.plot(across, values, color=CURVE_COLOUR, label="fit", zorder=3)
        _draw_band(top, across, values, errors, sigmas, few)
    else:
        top.plot(across, values, "x", color=CURVE_COLOUR, markersize=4, label="fit", zorder=3)
    for i, (label, term) in enumerate(series.terms.items()):
        top.plot(across, term[order], "--", color=TERM_COLOURS[i % len(TERM_COLOURS)], lw=1.2, label=label)
    top.set_ylabel(f"{name} {series.label}".strip(), **AS_TEXT)
    top.tick_params(labelbottom=False)
    bottom.axhline(0, color=CURVE_COLOUR, linewidth=1, zorder=3)
    bottom.plot(x, part(series.residuals), "o", **_dots(series))
    bottom.set_ylabel(series.residual_label)
    bottom.set_xlabel(series.x_label, **AS_TEXT)
    # Within one decade, the labels of a log axis overlap.
    if suits_log_axis(x) and x.max() > 30 * x.min():
        top.set_xscale("log")
    else:
        bottom.locator_params(axis="x", nbins=6)


def _draw_band(axes: Any, x: Any, values: Any, errors: Any, sigmas: float, few: bool) -> None:
    band = {"color": CURVE_COLOUR, "alpha": 0.25, "linewidth": 0, "rasterized": not few}
    is_open = np.isinf(errors)
    errors = np.where(is_open, np.nan, errors)
    axes.fill_between(x, values - errors, values + errors, label=f"{percent(sigmas)} confidence", **band)
    if is_open.any():
        axes.fill_between(x, 0, 1, where=is_open, transform=axes.get_xaxis_transform(), **band)


def percent(sigmas: float) -> str:
    return f"{100 * math.erf(sigmas / 2**0.5):.3g} %"


def _draw_nyquist(axes: Any, series: Series) -> None:
    """An impedance's arc is drawn above the axis, as is usual."""
    sign = -1 if np.nanmean(series.y.imag) < 0 else 1
    is_curve = series.x is not None and series.is_function_of_x
    curve = series.curve[1][np.argsort(series.curve[0])] if is_curve else series.fitted
    axes.plot(series.y.real, sign * series.y.imag, "o", **_dots(series))
    axes.plot(curve.real, sign * curve.imag, "-" if is_curve else "x", color=CURVE_COLOUR, zorder=3)
    axes.set_xlabel(f"Re {series.label}", **AS_TEXT)
    axes.set_ylabel(f"{'−' * (sign < 0)}Im {series.label}", **AS_TEXT)
    axes.set_aspect("equal", adjustable="datalim")
