"""How far a fit searches: globally wherever the bounds and the model allow it, and otherwise from `x0`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pscd_jax._run.arguments import local_solver_for
from pscd_jax._run.starts import several_starts
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax.box import Box
from pscd_jax.fitting.names import names_of
from pscd_jax.fitting.region import find_region, loose_sides
from pscd_jax.least_squares import LeastSquares
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.protocol import Solver


class SearchPlan(NamedTuple):
    box: Box  # with its region
    solver: Solver | None
    local_because: str | None = None  # for the report, where the fit has to be local


def plan_search(
    fun: LeastSquares,
    box: Box,
    args: tuple[Any, ...],
    x0: PyTree,
    solver: Any,
    has_key: bool,
    has_rules: bool,
) -> SearchPlan:
    """`args` are those of `fun`. A region that the box already has is kept."""
    space = box.space
    if is_traced(space.lower, space.upper, space.log, space.integer) or not isinstance(solver, Auto | None):
        return SearchPlan(box, solver)
    loose = loose_sides(space)
    if not loose.any() or (solver is not None and solver.sampler is not None):
        return SearchPlan(box, solver)
    is_open = loose & ~(np.isfinite(space.lower) & np.isfinite(space.upper))
    start: Any = np.full(space.size, np.nan)
    if x0 is not None and several_starts(box, x0) is not None:
        x0 = None  # They are for a global search, and none of them says more of the region than another.
    if x0 is not None:
        start = space.flatten(space.layout.completed("x0", x0, np.nan), "x0")
    may_be_local = solver is None and is_open.any() and x0 is not None and _is_complete(x0, box)
    names = np.array(names_of(space.layout))

    def local(reason: str | None) -> SearchPlan:
        return SearchPlan(box, local_solver_for(fun, space, has_rules), reason)

    if may_be_local and not has_key:
        return local("A global one needs finite bounds, or a key if only linear parameters lack them.")
    region = find_region(fun.residuals, args[0], args[1:], space, loose, start)
    nonlinear = is_open if is_traced(region.is_linear) else is_open & ~region.is_linear
    if may_be_local and nonlinear.any():
        return local(f"A global one needs bounds for {_listed(names[nonlinear])}.")
    if not is_traced(region.lower, region.upper):
        unknown = is_open & ~(np.isfinite(region.lower) & np.isfinite(region.upper))
        if unknown.any():
            raise ValueError(
                f"A global search needs finite bounds for {_listed(names[unknown])}. Only a parameter that "
                "enters the model linearly can do without. Give them, or a complete x0 for a local fit."
            )
        if np.array_equal(region[:2], (space.lower, space.upper)):
            return SearchPlan(box, solver)
    return SearchPlan(box.replace(space=space.replace(region=(region.lower, region.upper))), solver)


def _is_complete(x0: PyTree, box: Box) -> bool:
    if not isinstance(x0, dict):
        return True
    marks = box.space.layout.completed("x0", jax.tree.map(lambda _: 0.0, x0), np.nan)
    return not np.isnan(jax.tree.leaves(marks)).any()


def _listed(names: np.ndarray) -> str:
    return ", ".join(names[:6]) + f" and {names.size - 6} more" * (names.size > 6)
