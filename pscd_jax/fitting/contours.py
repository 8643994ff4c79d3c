"""The picture of the joint confidence region of two parameters."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pscd_jax._util.checks import as_real
from pscd_jax.fitting import profile
from pscd_jax.fitting.names import coordinates
from pscd_jax.fitting.plot import AS_TEXT, CURVE_COLOUR, DATA_COLOUR, new_figure, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

    from pscd_jax.fitting.fit import Fit

# Each point of an outline takes about three refits.
POINTS = 48


def draw(
    fit: "Fit", profiler: profile.Profiler, names: Sequence[Any], sigmas: Any, figure: "FigureBase | None"
) -> "Figure":
    pair = [_coordinate(fit, name) for name in names]
    if pair[0] == pair[1]:
        raise ValueError(f"A joint region needs two different parameters, not {names[0]!r} twice.")
    levels = sorted(as_real("sigmas", each, allow_zero=False) for each in np.ravel(sigmas).tolist())
    variances, axes_of_ellipse = np.linalg.eigh(np.asarray(fit.correlation, float)[np.ix_(pair, pair)])
    errors = np.asarray(fit.problem.space.flatten(fit.stderr), float)[pair]
    angles = np.linspace(0, 2 * np.pi, POINTS, endpoint=False)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    steps = (circle * np.sqrt(np.abs(variances))) @ axes_of_ellipse.T * errors
    centre = np.asarray(profiler.x)[pair]

    figure = new_figure(5.6, 4.8) if figure is None else figure
    axes = figure.add_subplot()
    for rank, level in reversed(list(enumerate(levels))):
        radius = _radius(fit, level)
        outline = profile.contour(profiler, pair, steps, radius, {})
        outline = np.where(np.isfinite(outline), outline, np.nan)
        shade = 0.45 / (rank + 1) ** 1.3
        axes.fill(*outline.T, facecolor=(CURVE_COLOUR, shade), edgecolor=CURVE_COLOUR, label=percent(level))
        ellipse = centre + radius * np.vstack([steps, steps[:1]])
        axes.plot(*ellipse.T, ":", color=DATA_COLOUR, lw=1, label="from the covariance" * (rank == 0) or None)
    axes.plot(*centre, "+", color=DATA_COLOUR, markersize=9, label="best fit")
    axes.set_xlabel(fit.names[pair[0]], **AS_TEXT)
    axes.set_ylabel(fit.names[pair[1]], **AS_TEXT)
    axes.locator_params(axis="x", nbins=6)
    axes.legend(frameon=False)
    return figure.get_figure(root=True)


def _coordinate(fit: "Fit", name: Any) -> int:
    found = coordinates("plot_contour", name, fit.names)
    if len(found) > 1:
        raise ValueError(
            f"{name!r} stands for {len(found)} parameters. Name one, such as {fit.names[found[0]]!r}."
        )
    if not 0 < (error := fit.problem.space.flatten(fit.stderr)[found[0]]) < np.inf:
        cause = "fixed" if error == 0 else "not determined by the data"
        raise ValueError(f"{name!r} is {cause}, so it has no region. Choose another parameter.")
    return found[0]


def _radius(fit: "Fit", sigmas: float) -> float:
    """In standard errors: from chi-square with two degrees of freedom, or F if the variance was estimated."""
    square = -2 * math.log(math.erfc(sigmas / 2**0.5))
    if fit.absolute_sigma is False and fit.dof is not None:
        square = int(fit.dof) * math.expm1(square / int(fit.dof))
    return math.sqrt(square)
