"""Fits at the limits of their floating-point type: rescaling the residuals, and naming the limit."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import numpy as np

from pscd_jax._model.status import Status
from pscd_jax._util.pytree import is_traced
from pscd_jax.fitting.arrays import USE_FLOAT64, constant, namespace
from pscd_jax.fitting.observations import Observations
from pscd_jax.least_squares import LeastSquares
from pscd_jax.result import Result

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit

AnyResult = TypeVar("AnyResult", bound=Result)
Method = TypeVar("Method", bound=Callable[..., Any])

# Weighted data are left as they are within this share of the type's range of exponents: in float32, from
# 3e-8 to 3e7. The squares of their rounding errors then stay well inside the range.
SAFE_EXPONENTS = 0.2
# Rounding matters if neighbouring numbers lie further apart than this many standard errors.
COARSE = 0.1


def in_own_precision(method: Method) -> Method:
    """Let a method of a fit in float64 work where JAX has since gone back to float32."""

    @functools.wraps(method)
    def wrapped(fit: "Fit", *args: Any, **options: Any) -> Any:
        if fit.problem.space.dtype != np.float64 or jax.dtypes.canonicalize_dtype(float) == np.float64:
            return method(fit, *args, **options)
        with jax.enable_x64(True):
            found = method(fit, *args, **options)
        return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, found)

    return cast(Method, wrapped)


def unit_of_residuals(data: Observations, fun: LeastSquares) -> Any | None:
    """A power of two by which to divide the residuals, so that they can be squared; or None."""
    xp, outputs = namespace(data.outputs, fun.scale), constant(data.leaves)
    with np.errstate(all="ignore"):
        size = xp.max(xp.stack([xp.max(xp.abs(output.y) / output.deviations) for output in outputs]))
    if fun.loss != "linear":  # The largest may be an outlier.
        size = xp.minimum(size, xp.asarray(constant(fun.scale), size.dtype))
    limit = -np.finfo(size.dtype).minexp
    exponent = xp.clip(xp.frexp(size)[1], -limit, limit - 1)
    exponent = xp.where(xp.abs(exponent) > SAFE_EXPONENTS * limit, exponent, 0)
    return xp.ldexp(xp.ones_like(size), exponent) if is_traced(exponent) or exponent else None


def in_units_of_data(result: AnyResult, unit: Any) -> AnyResult:
    """Undo the division of the residuals. A concrete value that float32 cannot hold comes as float64."""

    def restore(value: Any) -> Any:
        if is_traced(value, unit):
            return (jax.lax.optimization_barrier(value * unit) * unit).astype(value.dtype)
        with np.errstate(all="ignore"):
            wide = np.asarray(value, float) * float(unit) * float(unit)
            rounded = wide.astype(value.dtype)
        return jax.device_put(rounded) if np.array_equal(rounded, wide, equal_nan=True) else wide

    fields, changes = vars(result), {}
    for name in fields.keys() & {"fun", "chi_square"}:
        changes[name] = restore(fields[name])
    for name, part in {"minima": "fun", "alternatives": "fun", "feasibility": "multipliers"}.items():
        if (node := fields.get(name)) is not None:
            changes[name] = node.replace(**{part: restore(getattr(node, part))})
    return result.replace(**changes)


def rescaled_options(options: dict[str, Any], unit: Any) -> dict[str, Any]:
    """Those of `minimize` that deal with the function's value."""
    changes = {}
    for name in ("target", "noise"):
        if (value := options.get(name)) is not None:
            divisor = unit if is_traced(unit) else float(unit)
            changes[name] = value / divisor / divisor
    if callable(callback := options.get("callback")):
        changes["callback"] = lambda result: callback(in_units_of_data(result, unit))
    return options | changes


def describe_precision(fit: "Fit", message: str) -> str:
    """`message`, or what takes its place where float32 is the cause or may be."""
    space = fit.problem.space
    if space.dtype != np.float32:
        return message
    x, errors = (
        np.concatenate(
            [np.reshape(leaf, (*np.shape(fit.status), -1)) for leaf in fit.problem.variables(tree)], -1
        )
        for tree in (fit.x, fit.stderr)
    )
    gaps, is_stalled = np.spacing(np.abs(x).astype(np.float32)), np.equal(fit.status, Status.STALLED)
    coarse = (errors > 0) & (gaps > COARSE * errors)
    if np.ndim(fit.status) == 0 and coarse.any():
        worst = int(np.argmax(np.where(coarse, gaps, 0) / np.where(coarse, errors, 1)))
        cause = (
            f"float32 holds {fit.names[worst]} only in steps of {gaps[worst]:.2g}, and its error is "
            f"{errors[worst]:.2g}. Subtract any offset from the data and the parameter, or {USE_FLOAT64}."
        )
        return (
            f"The solver stalled at the limit of its precision: {cause}"
            if is_stalled
            else f"{message} But {cause}"
        )
    has_no_errors = np.isinf(errors).any(-1) & (np.isinf(errors) | (errors == 0)).all(-1)
    if np.any(is_stalled | np.equal(fit.status, Status.NO_FINITE_VALUE) | has_no_errors):
        return (
            f"{message} The cause may be float32, which holds 7 digits and sizes from 1e-38 to 3e38, also "
            f"inside the model. Use units in which the numbers are near 1, or {USE_FLOAT64}."
        )
    return message
