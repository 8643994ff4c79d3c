"""Notice that a fit's model has changed since the fit, as one that reads a loop's variable does."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pscd_jax._run.failures import EvaluationError
from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import is_traced
from pscd_jax._util.warn import warn
from pscd_jax.fitting.measuring import Measurer, OfResiduals

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit

# Another program or machine may give a value that differs by this many rounding errors of its terms, and an
# adaptive ODE solver by this fraction. More would miss small changes; less would raise false alarms.
ROUNDING_ERRORS, SMALLEST_CHANGE = 200, 1e-9
REMEDY = "Fit again, or pass what changes in args, of which each fit keeps its own copy."


def check_unchanged(fit: "Fit", fingerprint: Any, method: str) -> None:
    """Raise if the program differs from `fingerprint`. Without one, warn if the value at `fit.x` differs."""
    if is_traced(fit) or (measurer := Measurer(fit.problem)).is_traced:
        return
    now = fingerprint and measurer.fingerprint()
    if now and now == fingerprint:
        return
    # A changed constraint does no harm to the curve.
    if (
        now
        and now[0] == fingerprint[0]
        and (method in ("profile", "plot_contour") or not measurer.function.rows)
    ):
        raise ValueError(
            f"{method} would not describe this fit: its functions, or something that they close over, have "
            f"changed since. {REMEDY}"
        )
    if _has_other_value(fit, measurer):
        warn(f"{method} does not describe this fit: its function has another value at x now. {REMEDY}")


def _has_other_value(fit: "Fit", measurer: Measurer) -> bool:
    x = fit.problem.space.flatten(fit.x)
    try:
        found = measurer(x, np.asarray(fit.multipliers, x.dtype))
    except EvaluationError:
        return False
    with np.errstate(all="ignore"):
        if isinstance(found, OfResiduals):
            then, now = np.sqrt(np.asarray(fit.chi_square)), np.sqrt(found.chi_square)
            if fit.rescaled_fun is not None:
                then = then / np.asarray(fit.problem.curve()[1].unit)
            size = then + np.nansum(column_norms(found.factor) * np.abs(x))
        else:
            then, now = np.asarray(fit.fun), np.asarray(found.value)
            size = np.abs(then) + 1
        eps = max(np.finfo(x.dtype).eps, np.finfo(now.dtype).eps)
        return bool(
            np.isfinite(then) and not abs(now - then) <= max(ROUNDING_ERRORS * eps, SMALLEST_CHANGE) * size
        )
