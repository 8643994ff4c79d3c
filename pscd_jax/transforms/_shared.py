"""What several transformations need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._util.checks import refuse_complex
from pscd_jax._util.pytree import ARRAYS, PyTree, is_traced
from pscd_jax.box import Box


def require(name: str, **arguments: Any) -> None:
    """Refuse a call of `update` that leaves out one of `arguments`."""
    for argument, value in arguments.items():
        if value is None:
            raise ValueError(
                f"{name} needs {argument}: call update(grads, state, params"
                f"{''.join(f', {other}=...' for other in arguments if other != 'params')})."
            )


def is_variable(leaf: Any) -> bool:
    """Whether a leaf is optimised. Integer leaves, such as counters, are not."""
    if isinstance(leaf, ARRAYS):
        return jnp.issubdtype(leaf.dtype, jnp.inexact)
    return isinstance(leaf, float | complex)


def has_variables(tree: PyTree) -> bool:
    """Whether there is anything to optimise. A group of `optax.partition` may be empty."""
    return any(is_variable(leaf) and np.size(leaf) for leaf in jax.tree.leaves(tree))


def map_variables(function: Callable[..., Any], params: PyTree, updates: PyTree, *others: PyTree) -> PyTree:
    """New updates from `function(param, update, *others)`. Leaves that are not variables keep theirs."""

    def of_leaf(param: Any, update: Any, *rest: Any) -> Any:
        return function(param, update, *rest) if is_variable(param) and update is not None else update

    return jax.tree.map(of_leaf, params, updates, *others)


def bounds_for(box: Box, params: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The lower bound, upper bound and log flag of each leaf, with the bounds rounded inwards to its type.

    `params` may be only the part of the variables that `optax.partition` hands on.
    """
    if box.space.integer is not None:
        raise ValueError("An optax transformation cannot keep integers whole. Use minimize for this box.")
    if box.space.periodic is not None:
        raise ValueError(
            "An optax transformation cannot wrap a periodic side. Leave that side open, or use minimize."
        )
    layout = box.space.layout
    paths = layout.paths()

    def spread(flat: Any, inwards: float = 0) -> PyTree:
        by_path = dict(zip(paths, layout.split(flat), strict=True))

        def of_leaf(path: tuple[Any, ...], leaf: Any) -> Any:
            if not is_variable(leaf):
                return leaf
            refuse_complex(f"params{jax.tree_util.keystr(path)}", leaf)
            for depth in range(len(path) + 1):
                if path[:depth] in by_path:
                    bound = by_path[path[:depth]]
                    return _rounded(bound, jnp.result_type(leaf), inwards) if inwards else bound
            raise ValueError(
                f"box has no bounds for params{jax.tree_util.keystr(path)}. "
                "Build it with Box.like(params, lower, upper)."
            )

        return jax.tree.map_with_path(of_leaf, params)

    log = False if box.space.log is None else spread(box.space.log)
    return spread(box.space.lower, np.inf), spread(box.space.upper, -np.inf), log


def _rounded(bound: Any, dtype: np.dtype, towards: float) -> Any:
    """`bound` in `dtype`, rounded in the direction of `towards`. Concrete bounds stay concrete."""
    if bound.dtype == dtype:
        return bound
    if not is_traced(bound):
        bound = np.asarray(bound)
    xp: Any = np if isinstance(bound, np.ndarray) else jnp
    with np.errstate(all="ignore"):
        nearest = bound.astype(dtype)
        fixed = nearest if xp is np else jax.lax.stop_gradient(nearest)
        back = fixed.astype(bound.dtype)
        is_outside = back < bound if towards > 0 else back > bound
        return xp.where(is_outside, xp.nextafter(fixed, np.asarray(towards, dtype)), nearest)


def move_within(x: Array, move: Array, lower: Array, upper: Array) -> Array:
    """`move`, shortened so that `x + move` lies between the bounds even after rounding."""
    dtype = jnp.result_type(x)
    precision = jnp.finfo(dtype)

    def rounded(array: Array) -> Array:
        # XLA may keep half-precision sums in float32, and would then test another sum than the one applied.
        return jax.lax.optimization_barrier(array) if precision.bits < 32 else array

    move = rounded(jnp.asarray(move, dtype))
    end = rounded(x + move)
    move = rounded(jnp.where(end < lower, lower - x, jnp.where(end > upper, upper - x, move)))
    # A unit in the last place or two, spelt so that it can be differentiated and is not flushed to 0.
    margin = jax.lax.stop_gradient(jnp.abs(move)) * np.asarray(precision.eps, dtype)
    end = rounded(x + move)
    return rounded(jnp.where(end < lower, move + margin, jnp.where(end > upper, move - margin, move)))
