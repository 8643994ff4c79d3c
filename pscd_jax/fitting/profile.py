"""Profile-likelihood intervals, and the joint region of two parameters.

    for each parameter and each side: hold the parameter at some distance, and refit the others
    the square root of the value's rise is nearly linear in that distance: find its root by the secant method

A concrete fit is profiled by a loop in Python, so that each refit is a plain call of `minimize`, which
copes with a model that raises. A traced fit runs the same steps in a `lax.while_loop`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._model.feasibility import Rows
from pscd_jax._run.arguments import local_solver_for
from pscd_jax._run.failures import AllPointsFailed
from pscd_jax._run.minimize import minimize
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax._util.types import Count, Flag, Mask, Scalar, Vector
from pscd_jax.box import Box
from pscd_jax.fitting.arrays import namespace, repeat
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.result import Status

# An end is found to this fraction of its distance. Less takes more refits.
TOLERANCE = 1e-4
# Until a refit lies outside the interval, the distance grows at most this much at a time. More would
# sooner leave the valley that the refits follow.
MAX_GROWTH = 4.0
MAX_REFITS = 40


class ProfileBracket(NamedTuple):
    """The search for one end. Distances are from the best fit, and deviations in standard deviations."""

    inside: Scalar
    outside: Scalar  # inf until one is known
    start: Vector  # the refit at `inside`
    last: Scalar
    deviation: Scalar  # at `last`
    point: Vector  # the refit at `last`
    multipliers: Rows | None  # of its constraints
    trial: Scalar
    refits: Count
    done: Flag


class Profiler(NamedTuple):
    """A fit, as its refits need it."""

    problem: FitProblem  # with its integers fixed
    x: Vector
    value: Scalar
    rise: Scalar
    multipliers: Rows  # zeros

    @classmethod
    def of(cls, problem: FitProblem, params: PyTree, value: Scalar, rise: Scalar, rows: int) -> "Profiler":
        x = problem.space.flatten(params)
        problem = problem.replace(space=problem.space.centred(x).with_integers_at(x).replace(integer=None))
        multipliers: Any = np.zeros(rows, x.dtype)
        return cls(problem, x, value, rise, multipliers)


def intervals(
    fit: Profiler, stderr: PyTree, sigmas: float, chosen: Sequence[int], options: dict[str, Any]
) -> tuple[PyTree, PyTree]:
    """The ends at `sigmas` standard errors, below and above, for the `chosen` coordinates. Others get NaN."""
    space, dtype = fit.problem.space, fit.x.dtype
    errors, indices = space.flatten(stderr), np.tile(chosen, 2)
    signs = np.repeat(np.array([-1, 1], dtype), len(chosen))

    def find(fit: Profiler, errors: Vector, sigmas: Any, index: Any, sign: Any) -> tuple[Scalar, Any]:
        xp = namespace(fit, index)
        held = xp.arange(space.size) == index
        end, refit = _find_end(fit, held, sign * held, xp.asarray(errors)[index], sigmas, options)
        return end[index], refit

    if is_traced(fit, errors, sigmas):
        fixed = lax.stop_gradient((fit, errors, sigmas))
        ends, refits = lax.map(lambda side: find(*fixed, *side), (indices, signs))
        ends = _differentiable(fit.problem, ends, refits, indices, fit.value + sigmas**2 * fit.rise)
    else:
        with np.errstate(all="ignore"):
            ends = np.array(
                [find(fit, errors, sigmas, *side)[0] for side in zip(indices, signs, strict=True)], dtype
            )
    sources = np.full(space.size, len(chosen))
    sources[list(chosen)] = np.arange(len(chosen))
    lower, upper = (namespace(side).append(side, dtype.type(np.nan))[sources] for side in ends.reshape(2, -1))
    return space.unflatten(lower), space.unflatten(upper)


def contour(
    fit: Profiler, pair: Sequence[int], steps: np.ndarray, sigmas: float, options: dict[str, Any]
) -> np.ndarray:
    """Where the fit is `sigmas` standard deviations worse along each of `steps` in a `pair` of coordinates.

    Each step would be one standard deviation if the model were linear.
    """
    held: Any = np.isin(np.arange(fit.x.size), pair)
    directions = np.zeros((len(steps), fit.x.size), fit.x.dtype)
    directions[:, pair] = steps
    with np.errstate(all="ignore"):
        return np.array(
            [_find_end(fit, held, each, 1, sigmas, options)[0][list(pair)] for each in directions]
        )


def _find_end(
    fit: Profiler, held: Mask, direction: Vector, error: Any, sigmas: Any, options: dict[str, Any]
) -> tuple[Vector, tuple[Vector, Rows | None]]:
    """The end along a `direction` of the `held` parameters, and its refit. `error` is in its lengths."""
    xp, problem, space = namespace(fit, direction), fit.problem, fit.problem.space
    x, value, rise, error = map(xp.asarray, (fit.x, fit.value, fit.rise, error))
    bounds = xp.where(direction > 0, xp.asarray(space.upper), xp.asarray(space.lower))
    rooms = xp.where(direction != 0, (bounds - x) / xp.where(direction != 0, direction, 1), np.inf)
    room = xp.abs(xp.min(rooms))

    def place(distance: Scalar) -> Vector:
        return xp.where(direction == 0, x, xp.where(distance >= rooms, bounds, x + direction * distance))

    def refit(old: ProfileBracket) -> ProfileBracket:
        trial = old.trial
        point, reached, multipliers = _refit(problem, held, place(trial), old.start, options)
        reached = xp.asarray(reached)
        deviation = xp.sqrt(xp.maximum(reached - value, 0) / rise).astype(x.dtype)
        within = (deviation < sigmas) | (reached <= value)
        inside, outside = xp.where(within, trial, old.inside), xp.where(within, old.outside, trial)
        secant = trial + (sigmas - deviation) * (trial - old.last) / (deviation - old.deviation)
        limit = xp.where(outside < np.inf, outside, MAX_GROWTH * trial)
        fallback = xp.where(outside < np.inf, (inside + outside) / 2, limit)
        useful = (inside < secant) & (secant < limit) & (old.deviation < np.inf)
        hit = (xp.abs(deviation - sigmas) <= TOLERANCE * sigmas) | (outside - inside <= TOLERANCE * inside)
        done = hit | (inside >= room)
        following = xp.where(done, trial, xp.minimum(xp.where(useful, secant, fallback), room))
        start = xp.where(within, point, old.start)
        return ProfileBracket(
            inside, outside, start, trial, deviation, point, multipliers, following, old.refits + 1, done
        )

    guess = xp.where(room < np.inf, room / MAX_GROWTH, xp.maximum(xp.max(xp.abs(x * held)), 1))
    first = xp.minimum(xp.where(error < np.inf, sigmas * error, guess), room).astype(x.dtype)
    multipliers = xp.asarray(fit.multipliers)
    zero, known = xp.zeros_like(first), xp.isfinite(value) & ~xp.isnan(rise)
    bracket = ProfileBracket(
        zero, zero + np.inf, x, zero, zero, x, multipliers, first, xp.int32(0), (first == 0) | ~known
    )
    bracket = repeat(xp, lambda bracket: ~bracket.done & (bracket.refits < MAX_REFITS), refit, bracket)
    distance = xp.where(bracket.done | (bracket.outside < np.inf), bracket.trial, np.inf)
    return xp.where(known, place(distance), np.nan), (bracket.point, bracket.multipliers)


def _refit(
    problem: FitProblem, held: Any, place: Vector, start: Vector, options: dict[str, Any]
) -> tuple[Vector, Scalar, Rows | None]:
    """The best point with some parameters `held` at `place`, its value and its multipliers."""
    xp, space, fun = namespace(held, place), problem.space, problem.fun.unpack()
    lower, upper, start = (xp.where(held, place, vector) for vector in (space.lower, space.upper, start))
    box = Box(0, 1).replace(space=space.replace(lower=lower, upper=upper))
    constraints = problem.constraints.unpack()
    solver = local_solver_for(fun, space, bool(constraints))
    options = {"solver": solver, "autodiff": problem.autodiff, "constraints": constraints} | options
    x0, args = space.unflatten(start), problem.args.unpack()
    try:
        result = minimize(fun, box, x0=x0, args=args, has_aux=problem.has_aux, **options)
    except AllPointsFailed:
        return start, xp.asarray(np.inf), None
    if not is_traced(result.status) and int(result.status) == Status.STOPPED:
        raise KeyboardInterrupt  # `minimize` has caught it, and this refit would shorten the interval.
    if result.feasibility is None:
        return space.flatten(result.x), result.fun, result.multipliers
    return (
        space.flatten(result.x),
        xp.where(result.feasibility.is_feasible, result.fun, np.inf),
        result.multipliers,
    )


def _differentiable(problem: FitProblem, ends: Any, refits: Any, indices: Any, level: Scalar) -> Any:
    """An end moves so that its refit stays at `level`, or else with the bound that it has met."""
    space = problem.space
    function, data = problem.trace(problem.fun.unpack())

    def lagrangian(point: Vector, multipliers: Rows) -> Scalar:
        if not function.rows:
            return function(point, space, data)[0]
        value, _, (entries, lower, upper) = function.sample(point, space, data)
        gaps = jnp.where(multipliers == 0, 0, entries - jnp.where(multipliers > 0, upper, lower))
        return value + jnp.sum(multipliers * gaps)

    def gradient(point: Vector, multipliers: Rows) -> Vector:
        fixed = lax.stop_gradient((space, data))
        if function.rows:
            return function.lagrangian(point, multipliers, *fixed)[2]
        return function.derivative(point, *fixed)[2]

    values = lax.map(lambda refit: lagrangian(*refit), refits)
    slopes = lax.map(lambda refit: gradient(*refit), refits)
    slopes, excess = slopes[np.arange(len(indices)), indices], values - level
    usable = jnp.isfinite(excess) & (jnp.abs(slopes) > 0)
    change = jnp.where(usable, excess - lax.stop_gradient(excess), 0) / jnp.where(usable, slopes, 1)
    below, above = np.split(indices, 2)
    bounds = jnp.concatenate([jnp.asarray(space.lower)[below], jnp.asarray(space.upper)[above]])
    return jnp.where(ends == bounds, bounds, ends - change.astype(ends.dtype))
