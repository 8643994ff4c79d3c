"""Gauss-Newton for a function that is not a sum of squares itself, but an increasing function of one."""

import jax.numpy as jnp

from pscd_jax._util.types import Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.local_search import LocalSearch, LocalSearchState, ProposedStep, WarmStart
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.gauss_newton.iteration import GaussNewtonDescent
from pscd_jax.solvers.gauss_newton.solver import GaussNewton


class LinkedDescent(LocalSearchState):
    inner: GaussNewtonDescent  # its values are sums of squares
    slope: Scalar  # of the link

    @property
    def predicted_decrease(self) -> Scalar:
        return self.slope * self.inner.predicted_decrease

    @property
    def proposed_step(self) -> ProposedStep:
        step = self.inner.proposed_step
        return step.replace(gradient=self.slope * step.gradient)


class LinkedGaussNewton(LocalSearch[LinkedDescent]):
    def begin(
        self, objective: Objective, cube: UnitCube, point: Vector, value: Scalar, radius: Scalar,
        warm_start: WarmStart, key: Key,
    ) -> tuple[Objective, LinkedDescent]:  # fmt: skip
        inner = GaussNewtonDescent.begin(point, objective.squares(value), radius, warm_start.memory)
        return objective, LinkedDescent(
            point, value, inner.iterations, inner.status, inner, jnp.ones_like(value)
        )

    def iterate(
        self, objective: Objective, cube: UnitCube, state: LinkedDescent
    ) -> tuple[Objective, LinkedDescent]:
        link = objective.context.link
        assert link is not None
        objective, inner = state.inner.iterate(objective, cube)
        # The way there and back would change a known value by a rounding error.
        value = jnp.where(inner.value == state.inner.value, state.value, link.value(inner.value))
        value = jnp.where(inner.value <= link.squares(objective.best_value), objective.best_value, value)
        return objective, LinkedDescent(
            inner.point, value, inner.iterations, inner.status, inner, link.slope(inner.value)
        )

    def cold_start(self, objective: Objective) -> WarmStart:
        return GaussNewton().cold_start(objective)

    def warm_start(self, state: LinkedDescent) -> WarmStart:
        return GaussNewton().warm_start(state.inner)

    def carry_over(self, previous: LinkedDescent, warm_start: WarmStart) -> WarmStart:
        return GaussNewton().carry_over(previous.inner, warm_start)
