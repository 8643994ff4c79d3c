"""A fit as `print` shows it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pscd_jax._model.constraint_table import name_of_row
from pscd_jax._model.printing import describe_evidence, describe_failures
from pscd_jax._util.pytree import PyTree
from pscd_jax.fitting.datasets import labels_of, point_axis, rows_of
from pscd_jax.fitting.student import student_quantile
from pscd_jax.models._shape import Shape, terms_of

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit

# Correlations are listed from this size on. Less makes a longer report, of pairs that matter little.
STRONG_CORRELATION = 0.9
MAX_CORRELATIONS, MAX_PARAMETERS = 6, 60
# An error shows this many digits, and its value as many decimals.
ERROR_DIGITS = 2
# A bound or an inequality within this many errors cuts off enough of the scatter to earn a note.
NEAR_LIMIT = 1.5
# With fewer degrees of freedom, one estimated standard error covers less than 65 %.
FEW_DOF = 8
# Under these losses a far point loses all its pull, and the sandwich estimate needs more of them.
REDESCENDING, FEW_ROBUST_DOF = ("cauchy", "arctan"), 20
# A chi-square this far above its mean earns a note. Chance gives one in a thousand.
UNLIKELY_SIGMAS = 3.1
# Below this count, a deviance does not follow chi-square.
FEW_COUNTS = 5


def format_fit(fit: "Fit") -> str:
    if np.ndim(fit.status):
        return _format_batch(fit)
    sections = [
        _summary(fit),
        _parameters(fit),
        _data_sets(fit),
        _cautions(fit),
        _constraints(fit),
        _correlations(fit),
        _alternatives(fit),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def with_error(value: float, error: float, dtype: Any = np.float64) -> tuple[str, str]:
    """`value` and `error`, rounded to the same place, unless that lies beyond the digits of `dtype`."""
    shortest = str(np.dtype(dtype).type(value)).removesuffix(".0")
    if not (math.isfinite(value) and 0 < error < math.inf):
        return shortest if error == 0 else f"{value:.6g}", f"{error:g}"
    leading = math.floor(math.log10(max(abs(value), error)))
    last = math.floor(math.log10(float(f"{error:.{ERROR_DIGITS - 1}e}"))) - ERROR_DIGITS + 1
    if leading - last > np.finfo(dtype).precision + 2:
        return shortest, f"{error:.{ERROR_DIGITS}g}"
    power = 0 if -4 <= leading <= 5 or (leading > 0 and last <= 0) else leading
    decimals, suffix = max(power - last, 0), f"e{power:+03d}" if power else ""
    first, second = (f"{number / 10.0**power:.{decimals}f}{suffix}" for number in (value, error))
    return first, second


def printable(name: str) -> str:
    """A user's name on one line: a newline, a tab or a terminal's escape code is spelt as in Python."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def flat(fit: "Fit", tree: PyTree, leading: tuple[int, ...] = ()) -> np.ndarray:
    leaves = fit.problem.variables(tree)
    return np.concatenate([np.reshape(np.asarray(leaf), (*leading, -1)) for leaf in leaves], axis=-1)


def _summary(fit: "Fit") -> list[str]:
    local = fit.local_because and f"The search was local, from x0. {fit.local_because}"
    sentences = fit.message, local, describe_evidence(fit), describe_failures(fit, "The model")
    lines = [*filter(None, sentences), f"Evaluations: {int(fit.nfev) + int(fit.ngev):,}"]
    if fit.chi_square is None or fit.dof is None:
        name = "Negative log-likelihood" if fit.errordef is None or float(fit.errordef) == 0.5 else "Minimum"
        return [*lines, f"{name}: {float(fit.fun):.8g}"]
    if not np.isfinite(fit.fun):
        return lines
    reduced = f" (reduced: {float(fit.chi_square) / int(fit.dof):.4g})" if int(fit.dof) > 0 else ""
    if reduced and fit.absolute_sigma and getattr(fit.problem.fun.unpack(), "loss", None) == "linear":
        reduced = f"{reduced[:-1]}, p-value: {float(np.asarray(fit.p_value)):.2g})"
    return [
        *lines,
        f"{_statistic(fit)}: {float(fit.chi_square):.6g} with {fit.dof} degrees of freedom{reduced}",
    ]


def _statistic(fit: "Fit") -> str:
    return "Deviance" if fit.problem.is_count else "Chi-square"


def _data_sets(fit: "Fit") -> list[str]:
    if fit.problem.model is None or not np.isfinite(fit.fun):
        return []
    data = fit.problem.curve()[1]
    labels = [label for each in labels_of(data) for label in each]
    if len(labels) < 2:
        return []
    try:
        sums = np.concatenate([np.ravel(each) for each in jax.tree.leaves(fit.chi_squares)])
    except ValueError:  # The model has changed since the fit.
        return []
    counts = [
        int(row.sum()) * (1 + np.iscomplexobj(each.y))
        for each in data.leaves
        for row in rows_of(
            True if each.used is None else each.used, each.y.shape, point_axis(each.y.shape, data)
        )
    ]
    rows = [
        [name, f"{sum_:.6g}", f"from {n} values"] for name, sum_, n in zip(labels, sums, counts, strict=True)
    ]
    return [f"{_statistic(fit)} of each data set:", *_table(rows, "<><")]


def _parameters(fit: "Fit") -> list[str]:
    space, rows = fit.problem.space.centred(flat(fit, fit.x)), []
    columns = (flat(fit, tree) for tree in (fit.x, fit.stderr, fit.at_bound, fit.undetermined))
    bounds = np.asarray(space.lower), np.asarray(space.upper), space.integer_mask
    jumps = np.zeros(space.size, bool) if fit.is_jump is None else np.asarray(fit.is_jump)
    for name, x, error, at_bound, undetermined, lower, upper, integer, is_jump in zip(
        fit.names, *columns, *bounds, jumps, strict=True
    ):
        value, spread = with_error(float(x), float(error), space.dtype)
        side, room = "lower" if x - lower < upper - x else "upper", min(x - lower, upper - x)
        notes = {
            "fixed": lower == upper,
            "an integer, taken as exact": integer and lower < upper,
            f"on its {side} bound": at_bound,
            f"near its {side} bound": room < NEAR_LIMIT * error and not (at_bound or undetermined),
            "not determined by the data": undetermined,
            "error from its profile, since it has no slope": is_jump,
        }
        note = ", ".join(text for text, applies in notes.items() if applies)
        rows.append([name, value, "" if lower == upper or integer else f"± {spread}", note])
    rows = [rows[i] for i in fit.problem.written]
    return _table(_by_term(fit, rows) if isinstance(fit.problem.model, Shape) else rows, "<><<")


def _by_term(fit: "Fit", rows: list[list[str]]) -> list[list[str]]:
    """Each term's parameters, and what follows from them, under its name."""
    for name, (x, error) in fit.derived.items() if np.isfinite(fit.fun) else ():
        value, spread = with_error(float(x), float(error), fit.problem.space.dtype)
        rows.append([name, value, f"± {spread}", "derived"])
    grouped = []
    for term in terms_of(fit.problem.model):
        own = [row for row in rows if row[0].startswith(f"{term.label}_")]
        rows = [row for row in rows if row not in own]
        grouped += [[term.label, "", "", ""], *(["  " + row[0].partition("_")[2], *row[1:]] for row in own)]
    return grouped + rows


def _cautions(fit: "Fit") -> list[str]:
    """The reasons why one standard error may not cover the truth in 68 % of such fits."""
    lines = []
    if fit.feasibility is not None and fit.limit_distances is not None:
        near = np.flatnonzero(np.less(fit.limit_distances, NEAR_LIMIT))
        if names := ", ".join(
            printable(name_of_row(fit.feasibility.labels, int(row))) for row in near[:MAX_CORRELATIONS]
        ):
            lines.append(f"An inequality cuts into the errors, so use profile(): {names}.")
    if fit.dof is None or fit.chi_square is None or not np.isfinite(fit.fun) or (dof := int(fit.dof)) <= 0:
        return lines
    if fit.absolute_sigma is False and dof < FEW_DOF:
        lines.append(
            "The variance comes from few points. For 68 % confidence, multiply the errors by "
            f"Student's factor, {student_quantile(1, dof):.2f}."
        )
    # The cube root of chi-square is nearly Gaussian.
    excess = ((float(fit.chi_square) / dof) ** (1 / 3) - 1 + 2 / (9 * dof)) * math.sqrt(9 * dof / 2)
    loss = getattr(fit.problem.fun.unpack(), "loss", None)
    if fit.absolute_sigma is False and loss in REDESCENDING and dof < FEW_ROBUST_DOF:
        lines.append(f"With so few points, the errors under the {loss} loss are rough. Try loss='huber'.")
    if fit.problem.is_count:
        if _has_few_counts(fit):
            lines.append(
                "Most points have few counts, so the p-value is rough. The errors hold all the same."
            )
        elif excess > UNLIKELY_SIGMAS:
            lines.append(
                "The deviance is too large for such counts, so the errors are too small. Check the model."
            )
    elif fit.absolute_sigma and loss == "linear" and excess > UNLIKELY_SIGMAS:
        lines.append(
            "Chi-square is too large for sigma, so the errors are too small. Check the model and sigma."
        )
    return lines


def _has_few_counts(fit: "Fit") -> bool:
    outputs = jax.tree.map(np.asarray, fit.problem.curve()[1].leaves)
    rarer = [each.y if each.trials is None else np.minimum(each.y, each.trials - each.y) for each in outputs]
    return bool(np.median(np.concatenate(list(map(np.ravel, rarer)))) < FEW_COUNTS)


def _constraints(fit: "Fit") -> list[str]:
    if fit.feasibility is None or not (active := np.flatnonzero(np.asarray(fit.multipliers))).size:
        return []
    rows = [[name_of_row(fit.feasibility.labels, int(row))] for row in active]
    return ["Active constraints (only equalities reduce the errors):", *_table(rows, "<")]


def _correlations(fit: "Fit") -> list[str]:
    matrix, names = np.asarray(fit.correlation), fit.names
    pairs = np.argwhere(np.triu(np.abs(matrix) >= STRONG_CORRELATION, 1))
    strongest = sorted(pairs, key=lambda pair: -abs(matrix[tuple(pair)]))[:MAX_CORRELATIONS]
    rows = [[f"{names[i]} and {names[j]}", f"{matrix[i, j]:+.4f}"] for i, j in strongest]
    return ["Strong correlations:", *_table(rows, "<>")] if rows else []


def _alternatives(fit: "Fit") -> list[str]:
    if fit.alternatives is None or not (count := int(fit.alternatives.count)):
        return []
    values = np.asarray(fit.alternatives.fun)
    points = flat(fit, fit.alternatives.x, values.shape)[:count]
    rows = [
        [name, *(with_error(float(x), float(error), points.dtype)[0] for x in row)]
        for name, row, error in zip(fit.names, points.T, flat(fit, fit.stderr), strict=True)
    ]
    rows = [rows[i] for i in fit.problem.written]
    rows.insert(0, ["(minimised value)", *(f"{value:.6g}" for value in values[:count])])
    return ["Other minima that fit about as well:", *_table(rows, "<" + ">" * count)]


def _format_batch(fit: "Fit") -> str:
    shape = np.shape(fit.status)
    if not math.prod(shape):
        return "An empty batch of fits."
    x, errors, at_bound, undetermined = (
        flat(fit, tree, (math.prod(shape),)).T for tree in (fit.x, fit.stderr, fit.at_bound, fit.undetermined)
    )
    rows = [["", "median", "median error", "on a bound", "not determined"]]
    for name, xs, sizes, bounded, unknown in zip(fit.names, x, errors, at_bound, undetermined, strict=True):
        rows.append(
            [name, *with_error(_median(xs), _median(sizes), x.dtype), str(bounded.sum()), str(unknown.sum())]
        )
    rows = [rows[0], *(rows[i + 1] for i in fit.problem.written)]
    return "\n".join([fit.message, "", *_table(rows, "<>>>>")])


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else math.nan


def _table(rows: Sequence[Sequence[Any]], alignments: str) -> list[str]:
    shown = [list(map(printable, row)) for row in rows[:MAX_PARAMETERS]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  "
        + "  ".join(f"{c:{side}{w}}" for c, side, w in zip(row, alignments, widths, strict=True)).rstrip()
        for row in shown
    ]
    return lines + [f"  ... and {len(rows) - len(shown)} more"] * (len(rows) > len(shown))
