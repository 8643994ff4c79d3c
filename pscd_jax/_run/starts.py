"""From `x0` and a sampler to checked starts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.space import Space
from pscd_jax._model.starts import Sampler, Starts, region_of
from pscd_jax._tracing.diagnostics import UNTRACEABLE
from pscd_jax._util.layout import VARIABLE, as_array
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax._util.types import Key, Points, Vector
from pscd_jax._util.warn import warn
from pscd_jax.box import Box
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.protocol import Solver


def is_list_of_starts(x0: PyTree) -> bool:
    """Whether `x0` can stand for several starts where no box says what one looks like."""
    if type(x0) is not list or len(x0) < 2 or any(np.isscalar(each) for each in x0):
        return False
    forms = {(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in x0}
    return len(forms) == 1


def example_of_x(
    box: Any, x0: PyTree, sampler: Callable[[Key], PyTree] | None, solver: Solver | None
) -> PyTree:
    """What gives the variables their structure if the box does not."""
    if sampler is not None:
        try:
            return sampler(jax.random.key(0))
        except Exception as error:
            error.add_note("The sampler was called with one argument, a JAX key.")
            raise
    return x0[0] if box is None and solver is not None and solver.is_global else x0


def read_starts(box: Box, x0: PyTree, solver: Solver) -> tuple[Space, Vector | None, Starts | None]:
    """The space, with the region that the starts give it; the one start; and several, or their sampler."""
    space, given = box.space, None if x0 is None else several_starts(box, x0)
    start = start_in(box, x0) if x0 is not None and given is None else None
    if given is not None and not isinstance(solver, Auto):
        raise ValueError(
            f"x0 holds {len(given)} starts, and {type(solver).__name__} takes one. Use Auto(), or "
            "minimize_many with x0=PerRun(starts) for a run from each."
        )
    sampler = solver.sampler if isinstance(solver, Auto) else None
    if given is None and sampler is None:
        return space, start, None
    try:
        starts = Starts(given, None if sampler is None else Sampler.of(sampler, space))
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the sampler. Draw with jax.random from its key, or draw some starts beforehand "
            f"and pass their list as x0. JAX said: {str(error).splitlines()[0]}"
        ) from error
    return _with_region(space, starts), start, starts


def _with_region(space: Space, starts: Starts) -> Space:
    """A sampler sets every scale. Given starts set only those that the box leaves open."""
    if starts.sampler is None and not is_traced(space) and (space.region is not None or space.is_finite):
        return space
    first, last = region_of(
        *jax.lax.stop_gradient((starts, space)) if is_traced(starts, space) else (starts, space)
    )
    xp: Any = jnp if is_traced(first, space) else np
    if xp is np:
        first, last, source = (
            np.asarray(first),
            np.asarray(last),
            "The sampler's draws" if starts.sampler else "The starts in x0",
        )
        if not np.isfinite([first, last]).all():
            name = space.layout.name(int(np.argmin(np.isfinite(first + last))))
            raise ValueError(f"{source} are NaN or infinite at {name}. Give finite numbers there.")
        if np.array_equal(first, last) and not np.array_equal(space.lower, space.upper):
            remedy = "Draw them from the key, with jax.random" if starts.sampler else "Give different ones"
            raise ValueError(
                f"{source} are all the same point of the box, so they give the search no scale. {remedy}."
            )
    if starts.sampler is None:
        is_closed = xp.isfinite(space.lower) & xp.isfinite(space.upper)
        first, last = xp.where(is_closed, space.lower, first), xp.where(is_closed, space.upper, last)
    return space.replace(region=(first, last))


def several_starts(box: Box, x0: PyTree) -> Points | None:
    """The rows of an `x0` that is a list of starts, or has a leading axis of them; None for one start."""
    layout = box.space.layout
    try:
        leaves = zip(layout.treedef.flatten_up_to(x0), layout.roles, strict=True)
        arrays = [as_array("x0", leaf) for leaf, role in leaves if role is VARIABLE]
    except (ValueError, TypeError):
        if type(x0) not in (list, tuple) or not x0 or jax.tree_util.all_leaves(x0[:1]):
            return None
        rows = [start_in(box, each) for each in x0]
        return (jnp if is_traced(rows) else np).stack(rows)
    count = len(arrays[0]) if arrays[0].ndim else 0
    if not count or [array.shape for array in arrays] != [(count, *shape) for shape in layout.shapes]:
        return None
    xp: Any = jnp if is_traced(arrays) else np
    points = xp.concatenate([array.reshape(count, -1) for array in arrays], axis=1).astype(layout.dtype)
    _check_numbers(box.space, points)
    check_inside(box.space, points)
    return points


def _check_numbers(space: Space, starts: Any) -> None:
    if not is_traced(starts) and np.isnan(starts).any():
        name = space.layout.name(int(np.argmax(np.isnan(starts))) % space.size)
        raise ValueError(f"x0 is NaN at {name}. Give a number there, or leave x0 out.")


def start_in(box: Box, x0: PyTree) -> Vector:
    """`x0` as a flat vector. What a dict leaves out is NaN, which stands for the middle of its range."""
    space = box.space
    start = named = space.flatten(space.layout.completed("x0", x0, np.nan), "x0")
    if isinstance(x0, dict):
        named = space.flatten(space.layout.completed("x0", x0, 0.0), "x0")
    _check_numbers(space, named)
    check_inside(box.space, start)
    return start


def check_inside(space: Space, starts: Any) -> None:
    """Warn of a concrete start that will be moved into the box. It may have a leading axis of runs."""
    if is_traced(space.lower, space.upper, space.periodic, starts):
        return
    bounds = space.unrolled()
    starts, lower, upper = np.broadcast_arrays(starts, bounds.lower, bounds.upper)
    if (outside := np.flatnonzero(((starts < lower) | (starts > upper)) & (lower <= upper))).size:
        x, low, high = (each.flat[outside[0]] for each in (starts, lower, upper))
        warn(
            f"x0 lies outside the box: {space.layout.name(outside[0] % space.size)} is {x}, and its bounds "
            f"are [{low}, {high}]. The search starts at the nearest point inside, so its answer may be worse "
            "than x0. Move x0, or widen the box."
        )
