"""Where to start a global search on the sides of a box that are open, or far wider than the data need.

    a parameter that enters linearly: up to the size at which its term is as large as the data
    any other: over the decades in which it changes the model

Both come from the model's values alone, so they serve any loss, and a model without derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.space import WIDEST, Space
from pscd_jax._run.failures import is_failure, quiet_callbacks
from pscd_jax._util.pytree import is_traced
from pscd_jax._util.types import Mask, Vector
from pscd_jax.fitting.arrays import constant, namespace
from pscd_jax.fitting.observations import Misfit, Observations
from pscd_jax.least_squares import real_vector

# A parameter is tested for linearity with each of these steps, at other values of the rest each time.
STEPS = 10.0 ** np.array([0, 3, -2, 6, 1, 0, 2, -1, 4, 0, 5, 1])
DECADES, LADDERS = np.arange(-15.0, 16.0), 4
# A decade matters if it changes the model by this fraction of the largest change, and does not take it
# beyond this many times the data.
VISIBLE, HOPELESS = 0.01, 1e4
# A finite side gives way to a region only if it is this many times longer.
SHRINKAGE = 100.0

Values = Callable[[Any], Any]  # the model's, for points along the leading axes


class Region(NamedTuple):
    lower: Vector
    upper: Vector
    is_linear: Mask


def loose_sides(space: Space) -> np.ndarray:
    """The continuous coordinates whose concrete bounds may stand for "no bound"."""
    lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
    is_wide = upper - lower >= WIDEST * np.maximum(np.abs(np.clip(0, lower, upper)), 1) * 0.99
    if space.region is not None:
        is_wide &= not is_traced(space.region) and np.equal(space.region, (lower, upper)).all(axis=0)
    return is_wide & ~space.integer_mask & ~(space.log_mask & (upper < np.inf))


def find_region(
    misfit: Any, data: Observations, args: tuple[Any, ...], space: Space, loose: np.ndarray, start: Any
) -> Region:
    """The region for concrete bounds. It stays open where none is found.

    Only the `loose` sides change. `start` is NaN where there is none.
    """
    values = _evaluator(misfit, data, args, space)
    ys = constant([output.observed for output in data.leaves])
    size = namespace(ys).max(namespace(ys).stack([abs(y).max() for y in ys]))
    lower, upper = (np.asarray(side, float) for side in (space.lower, space.upper))
    known = space.region or (lower, upper)
    with np.errstate(all="ignore"):
        size = namespace(size).where(size > 0, size, 1)
        bases = _bases(known[0], known[1], loose, data.x, start)
        is_linear, reach = _linear_sizes(values, bases, np.flatnonzero(loose), lower, upper, space.dtype)
        xp = namespace(reach, size, bases)
        reach, near = 2 * size * reach, np.clip(0, lower, upper)
        reach = xp.maximum(reach, np.abs(near))
        first, last = near - reach, near + reach
        others = np.flatnonzero(loose if is_traced(is_linear) else loose & ~is_linear)
        if others.size:
            heights = xp.clip(xp.where(upper > near, near + reach / 2, near - reach / 2), lower, upper)
            bases = xp.where(is_linear, heights, bases[:LADDERS])
            ends = _decades(values, bases, others, lower, upper, size)
            first, last = (xp.where(is_linear, *pair) for pair in zip((first, last), ends, strict=True))
        first, last = xp.maximum(first, lower), xp.minimum(last, upper)
        is_used = loose & (first < last) & (SHRINKAGE * (last - first) < upper - lower)
        first, last = xp.where(is_used, first, known[0]), xp.where(is_used, last, known[1])
        return Region(first.astype(space.dtype), last.astype(space.dtype), is_linear)


def _evaluator(misfit: Misfit, data: Observations, args: tuple[Any, ...], space: Space) -> Values:
    def model(flat: Vector) -> Any:
        return real_vector(misfit.evaluate(data.x, space.unflatten(flat), *args)[0])

    traced, shape = jax.make_jaxpr(model, return_shape=True)(np.zeros(space.size, space.dtype))
    compiled = jax.jit(model)

    def one(point: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(compiled(point), float)
        except Exception as error:
            if not is_failure(error):
                raise
            return np.full(shape.shape, np.nan)

    def values(points: Any) -> Any:
        rows = points.reshape(-1, space.size).astype(space.dtype)
        if is_traced(rows, traced.consts):
            return constant(jax.lax.map(model, jnp.asarray(rows))).reshape(*points.shape[:-1], -1)
        with quiet_callbacks(), jax.core.eval_context():  # noqa: TID251
            return np.stack(list(map(one, rows))).reshape(*points.shape[:-1], -1)

    return values


def _bases(lower: Any, upper: Any, loose: np.ndarray, x: Any, start: Any) -> Any:
    """A point for each step. Loose coordinates take their start, or sizes that the predictors suggest."""
    x = constant([leaf for leaf in jax.tree.leaves(x) if leaf.size > 1 and leaf.dtype.kind == "f"][:1])
    xp = namespace(lower, upper, x, start)
    fractions = np.random.default_rng(0).uniform(0.05, 0.95, (STEPS.size, loose.size))
    span = xp.ptp(x[0]) / 4 if x else 1.0
    span = xp.where(span > 0, span, 1)
    sizes = xp.resize(xp.stack([span, 1 / span, xp.ones_like(span)]), STEPS.size)[:, None] * 2 * fractions
    near = xp.clip(0, lower, upper)
    guess = xp.where(xp.abs(start) > 0, constant(start), near + xp.where(upper > near, sizes, -sizes))
    inside = lower + fractions * (upper - lower)
    inside = xp.where(lower > 0, lower * (upper / lower) ** fractions, inside)
    return xp.clip(xp.where(loose, guess, inside), lower, upper)


def _linear_sizes(
    values: Values, bases: Any, tested: np.ndarray, lower: np.ndarray, upper: np.ndarray, dtype: np.dtype
) -> tuple[Any, Any]:
    """Which coordinates enter linearly, and the typical move of each that changes the model by 1."""
    xp, axes = namespace(bases), np.eye(lower.size, dtype=bool)[tested]
    up, down = upper - bases, bases - lower
    steps = xp.minimum(STEPS[:, None] * xp.maximum(xp.abs(bases), 1), xp.maximum(up, down) / 4)
    steps = xp.where(up >= down, steps, -steps)[:, tested]
    here = values(bases)[:, None]
    near, far = (values(bases[:, None] + xp.where(axes, k * steps[..., None], 0)) for k in (1, 3))
    xp = namespace(here)
    change, bend = xp.max(abs(near - here), axis=2), xp.max(abs(far - here - 3 * (near - here)), axis=2)
    rounding = 100 * np.finfo(dtype).eps * xp.max(abs(here) + abs(far), axis=2)
    is_defined = xp.isfinite(here).all(axis=2)
    is_seen = is_defined & (change > rounding)
    is_straight = ~is_defined | ((bend <= rounding + 1e-6 * change) & (bend < np.inf))
    sizes = xp.sort(xp.where(is_seen, abs(steps) / change, np.inf), axis=0)
    median = xp.take_along_axis(sizes, (xp.maximum(is_seen.sum(axis=0) - 1, 0) // 2)[None], axis=0)[0]
    is_linear = is_straight.all(axis=0) & is_seen.any(axis=0)
    return (is_linear[:, None] & axes).any(axis=0), xp.where(
        axes & is_linear[:, None], median[:, None], 0
    ).sum(0)


def _decades(
    values: Values, bases: Any, tested: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: Any
) -> tuple[Any, Any]:
    """The range in which each tested coordinate matters; infinite if that has no end within its bounds."""
    first, last = np.full(lower.size, -np.inf), np.full(lower.size, np.inf)
    for index in tested:
        rungs = np.concatenate([-(10 ** DECADES[::-1]), 10**DECADES])
        rungs = np.unique(np.clip(rungs, lower[index], upper[index]))
        this = np.arange(lower.size) == index
        found = values(namespace(bases).where(this, rungs[:, None], bases[:, None]))
        xp = namespace(found, size)
        changes = xp.max(abs(found[:, 1:] - found[:, :-1]), axis=2)
        sizes = xp.max(abs(found), axis=2)
        is_useful = (xp.minimum(sizes[:, 1:], sizes[:, :-1]) < HOPELESS * size) & (changes < np.inf)
        changes = xp.minimum(xp.max(xp.where(is_useful, changes, 0), axis=0), size)
        matters = changes > VISIBLE * xp.max(changes)
        low, high = (
            xp.min(xp.where(matters, rungs[:-1], np.inf)),
            xp.max(xp.where(matters, rungs[1:], -np.inf)),
        )
        # A place on an open axis can lie anywhere, and these few values would not find it.
        fades = matters.any() & (xp.maximum(-low, high) < np.abs(rungs).max())
        fades &= np.isfinite(lower[index]) | np.isfinite(upper[index])
        first, last = xp.where(this & fades, low, first), xp.where(this & fades, high, last)
    return first, last
