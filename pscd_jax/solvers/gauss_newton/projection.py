"""Variable projection: finding the variables that enter the residuals linearly, and solving for them.

Heights, amplitudes and offsets are such variables. A step that follows a curved valley for the others leaves
them far from their best values, which one linear solve mends. See Golub and Pereyra, "The differentiation of
pseudo-inverses and nonlinear least squares problems whose variables separate", SIAM Journal on Numerical
Analysis, 1973.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Flag, Mask, Matrix, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import apply, dot, perturbation
from pscd_jax.solvers.gauss_newton import trust_region

# A value agrees with the linear model if it is within this many times its rounding error.
AGREEMENT = 30.0
# A variable is tested only where it can change the value by this many times that tolerance. Less takes a
# variable with hardly any effect for a linear one.
VISIBLE = 300.0
# Far from a minimum, a linear variable goes at most this fraction of the way to a bound. An amplitude of 0
# would leave its term without any slope, though the term might fit a little further on.
TO_BOUND = 0.8


class LinearVariables(Node):
    """Variables in which the residuals are linear, all at once: of two factors, only one is."""

    found: Mask
    untested: Mask

    @classmethod
    def unknown(cls, size: int) -> "LinearVariables":
        return cls(jnp.zeros(size, bool), jnp.ones(size, bool))

    def test(
        self, objective: Objective, cube: UnitCube, point: Vector, value: Scalar, noise: Scalar,
        factor: Matrix, gradient: Vector, is_due: Flag,
    ) -> tuple[Objective, "LinearVariables"]:  # fmt: skip
        """Spend a value on each untested variable: does the linear model predict a long step exactly?"""
        line = Lines.through(objective, cube, point, jnp.ones_like(self.found))
        below, above = line.room
        norms, tolerance = column_norms(factor), AGREEMENT * noise
        reach = (2 + perturbation(point)) * jnp.sqrt(value) / norms
        steps = jnp.where(above > -below, jnp.minimum(reach, above / 2), jnp.maximum(-reach, below / 2))
        visible = is_due & ((steps * norms) ** 2 > VISIBLE * tolerance)

        def test_one(objective: Objective, known: LinearVariables) -> tuple[Objective, LinearVariables]:
            this = np.arange(point.size) == jnp.argmax(known.untested & visible)
            step = jnp.where((known.found | this) & visible, steps, 0)
            objective, actual = cube.squares(objective, line.follow(step))
            image = apply(factor, step)
            rise = dot(image, image)
            agrees = jnp.abs(actual - value - dot(gradient, step) - rise) <= tolerance * (1 + rise / value)
            return objective, LinearVariables(known.found | (this & agrees), known.untested & ~this)

        return objective.repeat(lambda known: jnp.any(known.untested & visible), test_one, self)

    def solve(
        self, objective: Objective, cube: UnitCube, point: Vector, size: Scalar
    ) -> tuple[Objective, Vector]:
        """Spend a Jacobian to move them to their best values at `point`. `size` is a typical residual."""
        objective, (factor, projected) = cube.linearize(objective, point)
        lines, factor = (
            Lines.through(objective, cube, point, self.found),
            jnp.where(self.found[None], factor / size, 0),
        )
        below, above = (TO_BOUND * room for room in lines.room)
        gradient, unlimited = apply(factor.T, projected / size), jnp.full_like(size, jnp.inf)
        step = trust_region.solve(factor, gradient, below, above, unlimited).step
        return objective, lines.follow(jnp.where(jnp.isfinite(step), step, 0))


class Lines(Node):
    """Steps from a point of the cube that are straight in the caller's units, even on a log scale."""

    cube: UnitCube
    point: Vector
    rates: Vector  # of the exponential that leads from the cube to those units; 0 where there is none
    room: tuple[Vector, Vector]  # the steps that end on the lower and on the upper bounds

    @classmethod
    def through(cls, objective: Objective, cube: UnitCube, point: Vector, straight: Mask) -> "Lines":
        """The variables that are not to go `straight` follow the cube."""
        rates = cube.rate
        if objective.logarithmic is not None:
            rates = jnp.where(objective.logarithmic, cube.scale, rates)
        rates = jnp.where(straight, rates, 0)
        below, above = (
            lax.select(rates == 0, gap, jnp.expm1(rates * gap) / rates)
            for gap in (cube.lower - point, cube.upper - point)
        )
        return cls(cube, point, rates, (below, above))

    def follow(self, step: Vector) -> Vector:
        """The end of `step`. One that goes to a bound ends exactly there."""
        cube, (below, above) = self.cube, self.room
        margin = 4 * np.finfo(step.dtype).eps * jnp.abs(step)
        point = self.point + jnp.where(self.rates == 0, step, jnp.log1p(self.rates * step) / self.rates)
        return jnp.where(
            step - below <= margin,
            cube.lower,
            jnp.where(above - step <= margin, cube.upper, cube.clip(point)),
        )
