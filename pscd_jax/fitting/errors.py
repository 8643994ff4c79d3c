"""From the result of a run to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.feasibility import Rows
from pscd_jax._model.printing import with_advice
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._run.arguments import as_box
from pscd_jax._run.failures import EvaluationError
from pscd_jax._util.checks import as_real, check_function
from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax._util.types import Count, Flag, Mask, Matrix, Scalar, Vector
from pscd_jax._util.warn import warn
from pscd_jax.constraints import as_constraints
from pscd_jax.fitting import covariance
from pscd_jax.fitting.arrays import constant, matmul, namespace
from pscd_jax.fitting.fit import Fit
from pscd_jax.fitting.jumps import Probe, errors_of_jumps
from pscd_jax.fitting.measuring import Measurement, Measurer, OfResiduals, measure, probe
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.least_squares import LeastSquares
from pscd_jax.result import Minima, Result, Status

# Another minimum fits about as well if it is within this many standard deviations of the best.
ALTERNATIVE_SIGMAS = 3
# A parameter rests on a bound within this many rounding errors, which a log scale can cost.
BOUND_ROUNDING = 64


def estimate_errors(
    fun: Callable[..., Any],
    result: Result,
    box: Any = None,
    *,
    args: PyTree = (),
    has_aux: bool = False,
    constraints: Any = None,
    autodiff: str = "auto",
    absolute_sigma: bool = False,
    errordef: float | None = None,
) -> Fit:
    """Add errors to the `result` of minimising a negative log-likelihood, or a `LeastSquares`.

    The covariance is the inverse of the Hessian of `fun`; for a `LeastSquares` it is that of `curve_fit`.

    Args:
        fun, box, args, has_aux, constraints, autodiff: as they were given to `minimize`.
        result: the result of one run.
        absolute_sigma: for a `LeastSquares`, whether the residuals are in units of their standard
            deviations. Otherwise their variance is estimated from the fit.
        errordef: the rise of `fun` at one standard deviation, as in iminuit: 0.5 for a negative
            log-likelihood, which is the default, and 1 for a chi-square. It implies `absolute_sigma`.

    Example:
        >>> import jax.numpy as jnp, pscd_jax as pscd
        >>> def poisson(rate, count):
        ...     return rate - count * jnp.log(rate)
        >>> result = pscd.minimize(poisson, x0=50.0, args=100)
        >>> round(float(pscd.estimate_errors(poisson, result, args=100).stderr), 1)
        10.0
    """
    check_function(fun)
    if not isinstance(result, Result):
        raise TypeError(f"result must be what minimize returned, not {type(result).__name__}.")
    if np.ndim(result.fun):
        raise ValueError(
            f"result holds runs of shape {np.shape(result.fun)}. Map estimate_errors over them with jax.vmap."
        )
    args = args if isinstance(args, tuple) else (args,)
    rules = as_constraints(constraints)
    if bool(rules) != (result.feasibility is not None):
        raise ValueError("constraints must be those that minimize was given, since they change the errors.")
    if errordef is not None and not is_traced(errordef):
        errordef = as_real("errordef", errordef, allow_zero=False)
    problem = FitProblem.of(fun, as_box(box, result.x), args, has_aux, autodiff, rules)
    return with_errors(Measurer(problem), result, absolute_sigma or errordef is not None, errordef=errordef)


class Optimum(NamedTuple):
    """What the errors need of a result."""

    x: Vector
    value: Scalar
    is_feasible: Flag
    multipliers: Rows
    minima: Minima | None  # with a list of arrays for `x`
    omitted: Count  # residuals that are 0 and do not count
    widening: Scalar  # the factor on the variances that `errordef` asks for


def with_errors(
    measurer: Measurer, result: Result, absolute_sigma: bool, omitted: Any = 0, errordef: Any = None
) -> Fit:
    problem, space, known = measurer.problem, measurer.problem.space, result.feasibility
    minima = result.minima and result.minima.replace(x=problem.variables(result.minima.x))
    omitted = namespace(omitted).asarray(omitted).astype(np.int32)
    is_feasible: Any = np.True_ if known is None else known.is_feasible
    multipliers: Any = np.zeros(0, space.dtype) if known is None else known.multipliers
    widening = 1 if errordef is None else errordef * (2 if measurer.loss is None else 1)
    widening = namespace(widening).asarray(widening, space.dtype)
    errordef = None if errordef is None else namespace(errordef).asarray(errordef, space.dtype)
    answer = Optimum(
        space.flatten(result.x, "result.x"), result.fun, is_feasible, multipliers, minima, omitted, widening
    )
    in_trace = measurer.function.jit(_summarise_in_trace, bool(absolute_sigma))
    inputs = answer, space, measurer.data, measurer.loss
    if is_traced(inputs) or measurer.is_traced:
        fields = in_trace(*inputs)
    elif (fields := _summarise_on_host(measurer, answer, bool(absolute_sigma))) is None:
        fields = jax.tree.map(_unknown, jax.eval_shape(in_trace, *inputs))
        fields["undetermined"] = [~flags for flags in fields["undetermined"]]
    for name in ("stderr", "at_bound", "undetermined"):
        fields[name] = problem.like_x(fields[name])
    if (others := fields["alternatives"]) is not None:
        fields["alternatives"] = others.replace(x=problem.like_x(others.x))
    inherited = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
    if is_traced(omitted):  # Concrete data have been counted, and refused.
        needed = 1 if measurer.function.rows else jnp.maximum(jnp.sum(space.lower < space.upper), 1)
        lacks = (omitted > 0) & (measurer.function.residual_count - omitted < needed)
        status = jnp.where(lacks, np.int32(Status.TOO_FEW_POINTS), result.status)
        inherited |= {"status": status, "success": result.success & ~lacks}
    fit = Fit(**inherited, **fields, problem=problem, absolute_sigma=bool(absolute_sigma), errordef=errordef)
    fit = with_advice(fit, vars(result).get("_advice", ""))
    return fit.with_first_error(result.first_error).with_fingerprint(measurer.fingerprint())


def _summarise_on_host(measurer: Measurer, answer: Optimum, absolute_sigma: bool) -> dict[str, Any] | None:
    """None if `x` is an arbitrary point, or if a derivative raises an error there."""
    answer, space = jax.tree.map(np.asarray, (answer, measurer.problem.space))
    if not np.isfinite(answer.value):
        return None
    try:
        measured = measurer(answer.x, answer.multipliers.astype(space.dtype), answer.omitted, absolute_sigma)
    except EvaluationError as error:
        warn(f"The errors are unknown, since a derivative failed at the best point: {error}")
        return None
    with np.errstate(all="ignore"):
        return jax.device_put(_summarise(measured, measurer.probe, answer, space, absolute_sigma))


def _summarise_in_trace(
    function: TracedFunction,
    absolute_sigma: bool,
    answer: Optimum,
    space: Space,
    data: Data,
    loss: LeastSquares | None,
) -> dict[str, Any]:
    measured = measure(
        function, answer.x, answer.multipliers, space, data, loss, answer.omitted, absolute_sigma
    )
    fixed = constant((space, data, loss))
    return _summarise(measured, lambda x: probe(function, x, *fixed), answer, space, absolute_sigma)


def _unknown(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan if jnp.issubdtype(like.dtype, jnp.floating) else 0, like.dtype)


def _summarise(
    measured: Measurement, probe: Probe, answer: Optimum, space: Space, absolute_sigma: bool
) -> dict[str, Any]:
    """The fields that a `Fit` adds, with a list of arrays for each tree like `x`."""
    xp, x, minima = namespace(measured), answer.x, answer.minima
    searched = space.lower < space.upper
    space, value = space.centred(x).with_integers_at(x), xp.where(answer.is_feasible, answer.value, np.nan)
    free = space.lower < space.upper
    at_bound = free & (_touches(x, space.lower) | _touches(x, space.upper))

    def curvature(held: Mask) -> covariance.Curvature:
        rest = space.replace(lower=xp.where(held, x, space.lower), upper=xp.where(held, x, space.upper))
        if isinstance(measured, OfResiduals):
            found = covariance.of_residuals(measured, x, rest, answer.omitted + held.sum(), absolute_sigma)
        else:
            found = covariance.of_likelihood(measured, x, rest, at_bound & ~held, answer.omitted + held.sum())
        return found._replace(
            deviation=found.deviation * xp.sqrt(answer.widening), rise=found.rise * answer.widening
        )

    found = first = curvature(xp.zeros(x.size, bool))
    is_narrow = first.deviation * column_norms(first.root) < space.upper - space.lower
    suspects = free & xp.isfinite(value) & (first.flat.any(axis=0) | ~is_narrow)
    jumps = errors_of_jumps(probe, *constant((x, space, value, first, suspects)))
    if xp is jnp or jumps.any():
        found = curvature(jumps > 0)

    is_finite = xp.isfinite(found.deviation)
    known = ~found.flat.any(axis=0) & is_finite & xp.isfinite(value)
    root = found.root * xp.where(is_finite, found.deviation, 1)
    root = xp.concatenate([root, jumps[:, None] * _companions(first.flat)])
    errors = column_norms(root)
    units = root / xp.where(errors > 0, errors, 1)[None]
    correlation = matmul(units.T, units)
    unknown = xp.where(xp.isfinite(value), np.inf, np.nan).astype(x.dtype)
    stderr = xp.where(free, xp.where(known, errors, unknown), 0)
    # The solver may have ended anywhere between the ends of a jump.
    reach = stderr + 2 * jumps

    limits = constant(measured.limits)
    diagonal, both_free = xp.eye(x.size, dtype=bool), free[:, None] & free[None]
    is_open = both_free & ~(known[:, None] & known[None])
    products = correlation * errors[:, None] * errors[None]
    undetermined = free & ~(stderr < space.upper - space.lower)
    return {
        "stderr": space.layout.split(stderr),
        "covariance": xp.where(is_open, xp.where(diagonal, unknown, np.nan), products),
        "correlation": xp.where(diagonal, 1, xp.where(is_open, np.nan, xp.clip(correlation, -1, 1))),
        "at_bound": _split_flags(space, at_bound),
        "undetermined": _split_flags(space, undetermined),
        "chi_square": found.chi_square,
        "dof": found.dof,
        "alternatives": minima and _alternatives(*constant((minima, x, value, reach, found.rise))),
        "root": xp.where(is_finite, root, np.nan),
        "flat": found.flat,
        "is_jump": jumps > 0,
        "limit_distances": xp.where(
            limits.is_equality,
            np.inf,
            limits.slack / column_norms(matmul(constant(root), limits.gradients.T)),
        ),
        "rise": found.rise,
        "points": None if measured.size is None else measured.size - answer.omitted,
        "free_count": xp.sum(searched, dtype=np.int32) - xp.sum(limits.is_equality, dtype=np.int32),
    }


def _companions(flat: Matrix) -> Matrix:
    """Row k is the move of all parameters that keeps the fit as it is, if parameter k moves by 1."""
    xp, lengths = namespace(flat), column_norms(flat)
    units = flat / xp.where(lengths > 0, lengths, 1)[None]
    moves = matmul(units.T, flat) / xp.where(lengths > 0, lengths, 1)[:, None]
    return xp.where(xp.eye(len(flat), dtype=bool), 1, xp.where(xp.isfinite(moves), moves, 0))


def _touches(x: Vector, bound: Vector) -> Mask:
    return abs(x - bound) <= BOUND_ROUNDING * np.finfo(x.dtype).eps * abs(x)


def _split_flags(space: Space, flags: Mask) -> list[Array]:
    return [leaf != 0 for leaf in space.layout.split(flags)]


def _alternatives(minima: Minima, x: Vector, value: Scalar, stderr: Vector, rise: Scalar) -> Minima:
    """The minima that fit about as well as `x`, but lie outside its error bars."""
    xp, rows = namespace(x), len(minima.fun)
    points = xp.concatenate([leaf.reshape(rows, -1) for leaf in minima.x], axis=1)
    kept = xp.any(xp.abs(points - x[None]) > stderr[None], axis=1)
    kept &= (minima.fun < np.inf) & (minima.fun <= value + ALTERNATIVE_SIGMAS**2 * rise)
    sources = kept[None] & (xp.cumsum(kept)[None] == xp.arange(1, rows + 1)[:, None])

    def compact(padding: float, leaf: Array) -> Array:
        filled = sources.any(axis=1).reshape((rows,) + (1,) * (leaf.ndim - 1))
        return xp.where(filled, leaf[xp.argmax(sources, axis=1)], padding)

    moved = list(map(functools.partial(compact, np.nan), minima.x))
    hits = None if minima.hits is None else compact(0, minima.hits)
    return Minima(moved, compact(np.inf, minima.fun), xp.sum(kept), hits)
