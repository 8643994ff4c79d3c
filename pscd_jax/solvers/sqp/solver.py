"""Sequential quadratic programming as a solver of its own. The method and its sources are in `iteration`."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from pscd_jax._util.checks import check_fits
from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Flag, Key, Matrix, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.local_search import WarmStart
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.local.shell import LocalSolver
from pscd_jax.solvers.sqp.iteration import SQPDescent
from pscd_jax.solvers.sqp.model import Model, integers
from pscd_jax.solvers.sqp.neighbours import NeighbourSearch
from pscd_jax.solvers.sqp.optimality import check_search

# The first radius of a polish, as a multiple of what its move suggests. Constraints often stop a long step.
RADIUS_FACTOR = 3.0
# A polish holds up to this many integers that its move has changed.
MAX_HELD = 2


class Memory(NamedTuple):
    """What a search hands on from its end."""

    x: Vector
    factor: Matrix  # in the solver's coordinates, times `lengths`
    lengths: Vector


class SQP(Node, LocalSolver[NeighbourSearch]):
    """A local solver for constraints and integers: sequential quadratic programming in a trust region.

    The start need not be feasible, and constraints may be repeated, dependent or badly scaled. It has no
    tolerance to set. Above 100 variables without integers, a matrix-free interior-point method takes over.

    Example:
        >>> import jax.numpy as jnp, pscd_jax as pscd
        >>> in_disc = pscd.Constraint(lambda x: x @ x, upper=2)
        >>> result = pscd.minimize(jnp.sum, x0=[3.0, 0.0], constraints=in_disc, solver=pscd.SQP())
        >>> bool(jnp.allclose(result.x, -1, atol=1e-3))
        True
    """

    takes_constraints: ClassVar[bool] = True
    takes_integers: ClassVar[bool] = True
    _FIRST_RADIUS = 0.3

    def begin(
        self,
        objective: Objective,
        cube: UnitCube,
        point: Vector,
        value: Scalar,
        radius: Scalar,
        warm_start: WarmStart,
        key: Key,
    ) -> tuple[Objective, NeighbourSearch]:
        x = point_in_box(objective, cube, point, value)
        return objective, begin_search(
            objective, cube, x, value, RADIUS_FACTOR * radius, warm_start, ~objective.has_target
        )

    def check(self, objective: Objective, last: Verdict, state: NeighbourSearch) -> tuple[Objective, Verdict]:
        return check_search(objective, last, state)

    def cold_start(self, objective: Objective) -> WarmStart:
        size, rows = objective.size, objective.size + objective.rows
        check_fits(
            f"SQP's subproblem for {size} variables and {objective.rows} constraints",
            size * rows * objective.dtype.itemsize,
            "Use fewer variables or constraints.",
            copies=8,
        )
        ones = jnp.ones(size, objective.dtype)
        return WarmStart(Memory(ones, jnp.eye(size, dtype=objective.dtype), ones), jnp.bool_(False))

    def warm_start(self, state: NeighbourSearch) -> WarmStart:
        centre = state.centre
        return WarmStart(Memory(centre.model.x, centre.factor, centre.model.lengths), centre.is_learnt)

    def _begin_alone(
        self, objective: Objective, cube: UnitCube, point: Vector, radius: float, warm_start: WarmStart
    ) -> NeighbourSearch:
        return begin_search(
            objective, cube, objective.best_x, objective.best_value, radius, warm_start, jnp.bool_(True)
        )


def begin_search(
    objective: Objective,
    cube: UnitCube,
    x: Vector,
    value: Scalar,
    radius: Scalar | float,
    warm_start: WarmStart,
    is_thorough: Flag,
) -> NeighbourSearch:
    memory, whole, width = warm_start.memory, integers(objective), objective.region[1] - objective.region[0]
    lengths = jnp.where(cube.rate != 0, width, cube.scale)
    lengths = jnp.where(whole, jnp.maximum(jnp.where(width < jnp.inf, width, jnp.abs(x)), 1), lengths)
    factor = memory.factor * (lengths / memory.lengths)[None]
    # A start that differs from a known minimum in few integers would only be led back to it.
    moved = whole & (x != memory.x)
    held = moved & warm_start.usable & (jnp.sum(moved) <= MAX_HELD)
    descent = SQPDescent.begin(
        Model.blank(objective, x, lengths), value, radius, factor, warm_start.usable, held
    )
    return NeighbourSearch.begin(objective, cube.encode(x), descent, is_thorough)


def point_in_box(objective: Objective, cube: UnitCube, point: Vector, value: Scalar) -> Vector:
    # The way through the cube would change the best point by a rounding error.
    is_best = (value == objective.best_value) & jnp.all(
        jnp.abs(cube.encode(objective.best_x) - point) <= objective.eps * jnp.abs(point)
    )
    return jnp.where(is_best, objective.best_x, objective.clip(cube.decode(objective, point)))
