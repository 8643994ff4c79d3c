"""Least squares under constraints: Gauss-Newton while none is in the way, and otherwise SQP.

begin with Gauss-Newton
at an infeasible start, or once its steps leave the feasible set: go on with SQP, from its Hessian
when SQP is at a feasible point, and its step meets no constraint: go back to Gauss-Newton
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from pscd_jax._model.feasibility import is_feasible
from pscd_jax._util.linalg import column_norms, triangular_factor
from pscd_jax._util.pytree import Node, select, when
from pscd_jax._util.types import Count, Flag, Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import LocalSearchState, ProposedStep, WarmStart
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.gauss_newton import GaussNewton
from pscd_jax.solvers.gauss_newton.iteration import GaussNewtonDescent
from pscd_jax.solvers.local.shell import LocalSolver
from pscd_jax.solvers.sqp import SQP
from pscd_jax.solvers.sqp.iteration import SLOPES
from pscd_jax.solvers.sqp.neighbours import NeighbourSearch
from pscd_jax.solvers.sqp.optimality import check_search
from pscd_jax.solvers.sqp.solver import Memory, begin_search, point_in_box

# SQP takes over at so many infeasible steps. One long step says little about the minimum.
MAX_CROSSINGS = 2
# It hands back at most so many times, which ends any cycle.
MAX_RETURNS = 2
# The Jacobian's factor gets this fraction of each column's length on its diagonal, so that it has an inverse.
RIDGE = 1e-3


class HybridDescent(LocalSearchState):
    free: GaussNewtonDescent
    bound: NeighbourSearch
    is_free: Flag  # which of the two is under way
    crossings: Count
    returns: Count

    @property
    def predicted_decrease(self) -> Scalar:
        unknown = (self.is_free & (self.free.iterations == 0)) | (
            ~self.is_free & (self.bound.iterations == 0)
        )
        known = jnp.where(self.is_free, self.free.predicted_decrease, self.bound.predicted_decrease)
        return jnp.where(unknown, jnp.inf, known)

    @property
    def proposed_step(self) -> ProposedStep | None:
        return select(self.is_free, self.free.proposed_step, self.bound.proposed_step)

    def iterate(self, objective: Objective, cube: UnitCube) -> tuple[Objective, "HybridDescent"]:
        objective, hybrid = objective.when(self.is_free, lambda o, h: h.gauss_newton(o, cube), self)
        objective, hybrid = objective.when(~self.is_free, lambda o, h: h.sqp(o, cube), hybrid)
        ends = ((each.point, each.value, each.status) for each in (hybrid.free, hybrid.bound))
        point, value, status = select(hybrid.is_free, *ends)
        return objective, hybrid.replace(
            point=point, value=value, status=status, iterations=self.iterations + 1
        )

    def gauss_newton(self, objective: Objective, cube: UnitCube) -> tuple[Objective, "HybridDescent"]:
        objective, free, tried = self.free.try_step(objective, cube)
        crossings = self.crossings + (~is_feasible(tried) & (tried < jnp.inf))
        is_stopped = (free.status != Status.RUNNING) & (crossings > 0) & (free.status != Status.CONVERGED)
        leaves = (crossings >= MAX_CROSSINGS) | ~is_feasible(free.value) | is_stopped
        hybrid = self.replace(free=free, crossings=crossings, is_free=~leaves)
        return objective, when(leaves, lambda hybrid: hybrid.handed_over(objective, cube), hybrid)

    def handed_over(self, objective: Objective, cube: UnitCube) -> "HybridDescent":
        free, x = self.free, point_in_box(objective, cube, self.free.point, self.free.value)
        norms = column_norms(free.factor)
        ridge = RIDGE * jnp.maximum(norms, np.finfo(x.dtype).eps ** 0.25 * jnp.max(norms))
        factor = np.sqrt(2).item() * triangular_factor(jnp.hstack([free.factor.T, jnp.diag(ridge)]))
        warm = WarmStart(Memory(x, factor, cube.slope(x)), jnp.isfinite(factor).all() & (jnp.max(norms) > 0))
        radius = self.bound.descent.region.radius
        return self.replace(
            bound=begin_search(objective, cube, x, free.value, radius, warm, self.bound.is_thorough)
        )

    def sqp(self, objective: Objective, cube: UnitCube) -> tuple[Objective, "HybridDescent"]:
        objective, bound = self.bound.iterate(objective, cube)
        descent = bound.descent
        is_clear = (
            (descent.known == SLOPES) & jnp.all(descent.step.multipliers == 0) & ~descent.step.is_elastic
        )
        returns = is_clear & is_feasible(descent.score) & (bound.kind < 0) & (self.returns < MAX_RETURNS)
        returns &= (bound.status == Status.RUNNING) & (descent.iterations > 1)
        free = GaussNewtonDescent.begin(
            cube.encode(descent.model.x), descent.score, descent.region.radius, self.free.linear
        )
        return objective, self.replace(
            free=select(returns, free, self.free), bound=bound, is_free=returns,
            crossings=jnp.int32(0), returns=self.returns + returns,
        )  # fmt: skip

    def as_search(self, objective: Objective) -> NeighbourSearch:
        """What `check_search` needs to know of the end."""
        bound, centre = self.bound, self.bound.centre
        no_limits = jnp.zeros_like(centre.model.table) + np.array([[0], [-np.inf], [np.inf]], objective.dtype)
        inside = centre.replace(
            model=centre.model.replace(x=objective.best_x, table=no_limits),
            score=self.value,
            noise=objective.eps**0.75 * jnp.abs(self.value),
            multipliers=jnp.zeros_like(centre.multipliers),
        )
        return select(self.is_free, bound.replace(centre=inside, status=self.status), bound)


class GaussNewtonSQP(Node, LocalSolver[HybridDescent]):
    """The default local solver for a `LeastSquares` with constraints."""

    takes_constraints: ClassVar[bool] = True
    _FIRST_RADIUS = 0.3

    def begin(
        self, objective: Objective, cube: UnitCube, point: Vector, value: Scalar, radius: Scalar,
        warm_start: WarmStart, key: Key,
    ) -> tuple[Objective, HybridDescent]:  # fmt: skip
        objective, bound = SQP().begin(
            objective, cube, point, value, radius, SQP().cold_start(objective), key
        )
        return objective, _hybrid(GaussNewtonDescent.begin(point, value, radius, warm_start.memory), bound)

    def check(self, objective: Objective, last: Verdict, state: HybridDescent) -> tuple[Objective, Verdict]:
        return check_search(objective, last, state.as_search(objective))

    def cold_start(self, objective: Objective) -> WarmStart:
        return GaussNewton().cold_start(objective)

    def warm_start(self, state: HybridDescent) -> WarmStart:
        return GaussNewton().warm_start(state.free)

    def carry_over(self, previous: HybridDescent, warm_start: WarmStart) -> WarmStart:
        return GaussNewton().carry_over(previous.free, warm_start)

    def _begin_alone(
        self, objective: Objective, cube: UnitCube, point: Vector, radius: float, warm_start: WarmStart
    ) -> HybridDescent:
        value, cold = objective.best_value, SQP().cold_start(objective)
        bound = begin_search(objective, cube, objective.best_x, value, radius, cold, jnp.bool_(True))
        return _hybrid(GaussNewtonDescent.begin(point, value, radius, warm_start.memory), bound)


def _hybrid(free: GaussNewtonDescent, bound: NeighbourSearch) -> HybridDescent:
    zero = jnp.int32(0)
    return HybridDescent(free.point, free.value, zero, free.status, free, bound, jnp.bool_(True), zero, zero)
