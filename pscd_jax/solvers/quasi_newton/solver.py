"""Projected BFGS as a solver of its own. The method and its sources are in `iteration`."""

import jax.numpy as jnp
from jax import lax

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import WarmStart
from pscd_jax.solvers.common.optimality import Verdict, check_optimality, extent_of
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import constant, perturbation
from pscd_jax.solvers.local.shell import LocalSolver, unless_diverged
from pscd_jax.solvers.quasi_newton.inverse_hessian import MAX_DENSE, empty_inverse_hessian
from pscd_jax.solvers.quasi_newton.iteration import BFGS

# A descent that hardly moves in so many iterations is checked. Fewer may discard a Hessian half learnt.
WINDOW, WINDOW_PER_VARIABLE = 64, 4


class QuasiNewton(Node, LocalSolver[BFGS]):
    """A local solver: BFGS projected onto the box, with limited memory above 128 variables.

    It has no tolerance to set. When neither a Newton step nor a step down the gradient lowers the value by
    more than rounding, it checks optimality. If that finds a lower point, it continues from there with the
    scales that the check measured, so the units of `x` and of the value do not matter.

    Example:
        >>> import jax.numpy as jnp, pscd_jax as pscd
        >>> box = pscd.Box(0, 1, shape=2)
        >>> result = pscd.minimize(lambda x: jnp.sum((x - 2) ** 2), box, solver=pscd.QuasiNewton())
        >>> result.x.tolist()
        [1.0, 1.0]
    """

    _FIRST_RADIUS = 0.1

    def begin(
        self,
        objective: Objective,
        cube: UnitCube,
        point: Vector,
        value: Scalar,
        radius: Scalar,
        warm_start: WarmStart,
        key: Key,
    ) -> tuple[Objective, BFGS]:
        return objective, BFGS.begin(point, value, radius, warm_start.memory, warm_start.usable)

    def cold_start(self, objective: Objective) -> WarmStart:
        return WarmStart(empty_inverse_hessian(objective.size, objective.dtype), jnp.bool_(False))

    def warm_start(self, state: BFGS) -> WarmStart:
        return WarmStart(state.inverse_hessian, state.iterations > 2)

    def _first_cube(self, objective: Objective) -> UnitCube:
        return UnitCube.of(objective) if objective.size <= MAX_DENSE else UnitCube.uniform(objective)

    def _begin_alone(
        self, objective: Objective, cube: UnitCube, point: Vector, radius: float, warm_start: WarmStart
    ) -> BFGS:
        descent = BFGS.begin(point, objective.best_value, radius, warm_start.memory, False)
        return descent.replace(window_start=point)

    def _iterate_alone(self, objective: Objective, cube: UnitCube, descent: BFGS) -> tuple[Objective, BFGS]:
        objective, descent = descent.iterate(objective, cube)
        # From a symmetric start, such as the centre, exact steps stay symmetric and may end at a saddle.
        skew = jnp.where(descent.iterations == 1, objective.eps ** (1 / 3) * perturbation(descent.point), 0)
        return objective, _end_if_creeping(
            objective, descent.replace(direction=descent.direction * (1 + skew))
        )

    def _check_alone(self, objective: Objective, last: Verdict, descent: BFGS) -> tuple[Objective, Verdict]:
        extent = extent_of(objective)
        objective, verdict = check_optimality(objective, last, extent, max_axes=MAX_DENSE)
        return objective, unless_diverged(objective, verdict, extent)


def _end_if_creeping(objective: Objective, descent: BFGS) -> BFGS:
    """Along a kink, or where the value is all rounding, tiny decreases can go on for ever."""
    assert descent.window_start is not None
    window = WINDOW + WINDOW_PER_VARIABLE * jnp.minimum(objective.dimension, MAX_DENSE)
    due = lax.rem(descent.iterations, window) == 0
    moved = jnp.max(jnp.abs(descent.point - descent.window_start))
    creeping = due & (moved < objective.eps ** (2 / 3) * jnp.max(jnp.abs(descent.point)))
    return descent.replace(
        status=lax.select(creeping, constant(Status.STALLED), descent.status),
        window_start=lax.select(due, descent.point, descent.window_start),
    )
