"""A replacement for `scipy.optimize.curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from pscd_jax._util.checks import choose
from pscd_jax.box import Box
from pscd_jax.fitting.curve_fit import curve_fit as fit_in_jax
from pscd_jax.fitting.fit import Fit
from pscd_jax.result import Status
from pscd_jax.scipy._differences import HostModel
from pscd_jax.solvers.auto import Auto

# These set the tolerances and the inner workings of SciPy's own solvers. A fit here goes to working
# precision.
IGNORED = {
    "ftol", "xtol", "gtol", "epsfcn", "factor", "diag", "x_scale", "diff_step", "tr_solver", "tr_options",
    "jac_sparsity", "verbose", "workers",
}  # fmt: skip
# A Jacobian costs a call for each parameter here, so the search asks for less evidence than it does in JAX.
THOROUGHNESS = 0.5


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    rng: Any = 0,
    return_fit: bool = False,
    **kwargs: Any,
) -> Any:
    """Fit the NumPy model `f(xdata, *params)`, and return `(popt, pcov)` as SciPy's `curve_fit` does.

    The search is global if each parameter has finite bounds or enters linearly. Otherwise it is local.

    Args:
        f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, jac: as in SciPy.
        full_output, nan_policy: as in SciPy. `infodict` holds `nfev`, the calls of `f`, and `fvec`.
        method: one of SciPy's names. It changes nothing.
        rng: a seed or a NumPy generator for the global search.
        return_fit: return the `Fit` in place of the tuple, for its report, profiles and plots.
        kwargs: `loss` and `f_scale` are SciPy's. `maxfev` or `max_nfev` caps the values and Jacobians of a
            local fit. Tolerances and scales change nothing. `max_evals`, `time_limit`, `progress` and
            `solver` are those of `minimize`.

    Example:
        >>> import numpy as np
        >>> from pscd_jax.scipy import curve_fit
        >>> def wave(t, amplitude, rate):
        ...     return amplitude * np.sin(rate * t)
        >>> t = np.linspace(0, 6, 50)
        >>> popt, pcov = curve_fit(wave, t, wave(t, 2, 7), bounds=(0, [9, 20]))
        >>> popt.round(6).tolist()
        [2.0, 7.0]
    """
    lower, upper, start = _bounds_and_start(f, p0, bounds)
    is_bounded = bool(np.isfinite([lower, upper]).any())
    if choose("method", method or "trf", ("lm", "trf", "dogbox")) == "lm" and is_bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave method out.")
    if not (jac is None or callable(jac)):
        choose("jac", jac, ("2-point", "3-point", "cs"))
    xdata, y, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if kwargs.pop("col_deriv", False) and callable(by_columns := jac):
        jac = lambda *arguments: np.transpose(by_columns(*arguments))  # noqa: E731
    cap, options = _options(kwargs)
    # The model's own errors reach the caller as they are.
    with np.errstate(all="ignore"):
        first = f(xdata, *start)
    y = np.broadcast_arrays(y, first)[0] if y.size == 1 else y
    if y.size < np.sum(lower < upper):
        raise TypeError(
            f"The number of func parameters={start.size} must not exceed the number of data points={y.size}"
        )

    model = HostModel(f, jac, xdata, y.shape, (lower, upper))
    is_plain = type(xdata) is np.ndarray and np.isfinite(xdata).all()
    is_closed = np.isfinite([lower, upper]).all()
    with jax.enable_x64(True):
        if is_closed:
            options.setdefault("solver", Auto(thoroughness=THOROUGHNESS))
        elif cap and not is_bounded:
            options.setdefault("max_evals", cap)
        key = jax.random.key(np.random.default_rng(rng).integers(2**31)) if is_bounded else None
        fit = fit_in_jax(
            model, xdata if is_plain else None, y, Box(lower, upper), key=key, sigma=sigma,
            absolute_sigma=absolute_sigma, x0=start, args=(np.int32(model.number),), **options,
        )  # fmt: skip
    if return_fit:
        return jax.device_get(fit)
    popt, pcov = np.array(fit.x), np.array(fit.covariance)
    # The optimality check may move a parameter that has no effect, where SciPy leaves it at its start.
    reset = np.where(np.isinf(np.diag(pcov)), start, popt)
    is_idle = (reset != popt).any() and np.array_equal(
        model.values(None, popt, y.shape), model.values(None, reset, y.shape)
    )
    popt = reset if is_idle else popt
    if not (is_idle and int(fit.status) == Status.DIVERGED):
        _check_ending(fit, cap)
    if not np.isfinite(pcov).all():
        pcov.fill(np.inf)
        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2)
    if not full_output:
        return popt, pcov
    residuals = (model.values(None, popt, y.shape) - y).ravel()
    if sigma is not None:
        is_matrix = sigma.shape == (y.size, y.size) and y.size > 1
        residuals = (
            np.linalg.solve(np.linalg.cholesky(sigma), residuals) if is_matrix else residuals / sigma.ravel()
        )
    return popt, pcov, {"nfev": model.calls, "fvec": residuals}, fit.message, 1


def _bounds_and_start(
    f: Callable[..., Any], p0: Any, bounds: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Without `p0` the start is 1, the middle of two bounds, or 1 away from a single one."""
    if p0 is None:
        kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
        size = sum(each.kind in kinds for each in inspect.signature(f).parameters.values()) - 1
        if size < 1:
            raise ValueError("Unable to determine number of fit parameters. Give p0.")
    else:
        size = np.size(p0)
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if len(sides) != 2 or not {np.size(side) for side in sides} <= {1, size}:
        raise ValueError(f"bounds must be a pair (lower, upper), each with one number or with {size}.")
    lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), size).copy() for side in sides)
    if p0 is not None:
        start = np.array(p0, float).ravel()
        if ((start < lower) | (start > upper)).any() and (lower <= upper).all():
            raise ValueError("Initial guess is outside of provided bounds. Move p0, or leave it out.")
        return lower, upper, start
    with np.errstate(invalid="ignore"):
        has_lower, has_upper = np.isfinite([lower, upper])
        cases = [has_lower & has_upper, has_lower, has_upper]
        return lower, upper, np.select(cases, [lower / 2 + upper / 2, lower + 1, upper - 1], 1.0)


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, ...]:
    is_checked = nan_policy is None if check_finite is None else check_finite
    convert = np.asarray_chkfinite if is_checked else np.asarray
    y, sigma = np.atleast_1d(convert(ydata, float)), None if sigma is None else np.asarray(sigma, float)
    xdata = convert(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    if not y.size:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None and sigma.size != 1 and sigma.shape not in ((y.size,), (y.size, y.size)):
        raise ValueError(
            f"`sigma` has incorrect shape. Give one number, {y.size}, or a square matrix of that size."
        )
    if is_checked or nan_policy is None:
        return xdata, y, sigma
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function. Use 'omit'.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    x = np.asarray(xdata, float)
    kept = ~(np.isnan(x).reshape(-1, x.shape[-1]).any(axis=0) | np.isnan(y))
    if kept.all():
        return xdata, y, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values. Pass nan_policy='omit' to leave them out.")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    return x[..., kept], y[kept], sigma


def _options(kwargs: dict[str, Any]) -> tuple[int | None, dict[str, Any]]:
    """SciPy's cap, and the options for the fit."""
    if "args" in kwargs:
        raise ValueError(
            "'args' is not a supported keyword argument. Close over them, as with functools.partial."
        )
    caps = [kwargs.pop(name, None) for name in ("maxfev", "max_nfev")]
    options = {
        "scale" if name == "f_scale" else name: each for name, each in kwargs.items() if name not in IGNORED
    }
    for name in options.keys() - {"loss", "scale", "max_evals", "time_limit", "progress", "solver"}:
        raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")
    return next((int(cap) for cap in caps if cap), None), options


def _check_ending(fit: Fit, cap: int | None) -> None:
    """Differences carry noise, so a descent that can go no further counts as converged, as in SciPy."""
    if not (fit.success or (int(fit.status) == Status.STALLED and np.isfinite(fit.fun))):
        remedy = f" Raise maxfev from {cap}." if cap and int(fit.status) == Status.BUDGET_SPENT else ""
        raise RuntimeError(f"Optimal parameters not found: {fit.message}{remedy}")
