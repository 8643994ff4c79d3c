"""The interior-point method as a solver and as a polish. The method and its sources are in `iteration`."""

from typing import ClassVar

import jax.numpy as jnp

from pscd_jax._model.feasibility import is_feasible
from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import WarmStart
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.interior_point.band import Ordering
from pscd_jax.solvers.interior_point.iteration import iterate
from pscd_jax.solvers.interior_point.state import InteriorDescent
from pscd_jax.solvers.local.shell import LocalSolver

# Descents that may begin at the best point and end above it, before the run gives that point up.
MAX_RETURNS = 1
# The end of a descent takes the place of a best point that is lower by up to so many times its error.
ERRORS = 8.0


class InteriorPoint(Node, LocalSolver[InteriorDescent]):
    """It needs the function itself, for products with its first and second derivatives."""

    takes_constraints: ClassVar[bool] = True
    _FIRST_RADIUS = 1.0

    ordering: Ordering

    def begin(
        self, objective: Objective, cube: UnitCube, point: Vector, value: Scalar, radius: Scalar,
        warm_start: WarmStart, key: Key,
    ) -> tuple[Objective, InteriorDescent]:  # fmt: skip
        return objective, InteriorDescent.begin(
            objective, objective.clip(cube.decode(objective, point)), point, value
        )

    def iterate(
        self, objective: Objective, cube: UnitCube, state: InteriorDescent
    ) -> tuple[Objective, InteriorDescent]:
        objective, descent = iterate(objective, state, self.ordering)
        descent = descent.replace(point=cube.encode(descent.x))
        return objective.when(descent.status == Status.CONVERGED, _settle, descent)

    def check(self, objective: Objective, last: Verdict, state: InteriorDescent) -> tuple[Objective, Verdict]:
        """A descent has checked its own end. If that is not the best point, the next must begin there."""
        is_best = jnp.all(state.x == objective.best_x) & (state.status == Status.CONVERGED)
        count = jnp.where(is_best, 0, last.continuations + 1)
        status = jnp.where(count > MAX_RETURNS, Status.STALLED, Status.RUNNING)
        status = jnp.where(is_best | (state.status == Status.DIVERGED), state.status, status).astype(
            jnp.int32
        )
        level = objective.best_value - jnp.where(is_best, ERRORS * state.error, 0)
        return objective, Verdict(
            status, level, state.scaling.lengths, count.astype(last.continuations.dtype)
        )

    def _begin_alone(
        self, objective: Objective, cube: UnitCube, point: Vector, radius: float, warm_start: WarmStart
    ) -> InteriorDescent:
        return InteriorDescent.begin(objective, objective.best_x, point, objective.best_value)


def _settle(objective: Objective, end: InteriorDescent) -> tuple[Objective, InteriorDescent]:
    """Put the variables on their active bounds if that keeps the point feasible, and make it the best."""
    barrier, size, allowance = end.barrier(objective), end.x.size, end.allowance(objective)
    gaps = barrier.gaps(end.joined)
    on_lower, on_upper = (gaps < objective.eps**0.25 * end.duals)[:, :size]
    snapped = jnp.where(on_lower, objective.lower, jnp.where(on_upper, objective.upper, end.x))
    margin = ERRORS * end.error

    def attempt(objective: Objective, carry: tuple[Count, InteriorDescent]) -> tuple[Objective, tuple]:
        tries, end = carry
        x = jnp.where(tries == 0, snapped, end.x)
        own, found = objective.branch(x, jnp.full_like(end.value, jnp.inf)).sample(x, allowance)
        is_kept = is_feasible(found.score) & (found.score <= end.value + margin)
        is_best = is_kept & (found.score <= objective.best_value + margin)
        incumbent = select(is_best, own.incumbent, objective.incumbent.with_counts_of(own.incumbent))
        end = select(is_kept, end.replace(x=x, value=found.score), end)
        return Objective(objective.context, incumbent), (tries + 1 + is_kept, end)

    objective, (_, end) = objective.repeat(lambda carry: carry[0] < 2, attempt, (jnp.int32(0), end))
    return objective, end
