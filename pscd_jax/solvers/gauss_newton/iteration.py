"""One descent by Gauss-Newton in a trust region, an iteration at a time.

    if the radius has shortened the proposed step: solve for the linear variables at its end
    evaluate the step; grow or shrink the radius by how well the model predicted its value
    if the value fell: move there, and linearise the residuals
    if it fell only a little: keep the last model instead, with a BFGS update
    propose the step that minimises the model within the radius and the box
    if that predicts no decrease beyond rounding: stop

Gauss-Newton leaves the curvature of the residuals out, and is slow where they are large. The switch to BFGS
mends that: Fletcher and Xu, "Hybrid methods for nonlinear least squares", IMA Journal of Numerical Analysis,
1987.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import select
from pscd_jax._util.types import Count, Flag, Matrix, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import LocalSearchState, ProposedStep
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import apply, dot
from pscd_jax.solvers.gauss_newton import trust_region
from pscd_jax.solvers.gauss_newton.convergence import NOISE, is_stationary, value_noise
from pscd_jax.solvers.gauss_newton.projection import LinearVariables, Lines

# A step that gains less than POOR of the predicted decrease shrinks the radius, and one that gains more than
# GOOD grows it. Faster growth crosses the box sooner, and wastes more steps in a curved valley.
POOR, GOOD, GROWTH = 0.25, 0.75, 2.0
# The radius shrinks to the minimum of a parabola along the step, within these fractions of the step.
MIN_SHRINK, MAX_SHRINK = 0.25, 0.5
# Below this relative decrease, BFGS updates the model. More helps large residuals sooner, and slows the
# descent along a curved valley.
SLOW_DECREASE = 0.01
# A side of the box that is this many times a variable's own scale stands for "no bound".
LOOSE = 1e4
# The solve for the linear variables ignores the radius, so it fails at any radius if they are linear only
# in a part of the box. A descent does without it once this many steps in a row have failed.
MAX_REJECTIONS = 4


class GaussNewtonDescent(LocalSearchState):
    gradient: Vector
    factor: Matrix  # of the Jacobian, in the cube
    model: Matrix  # `factor`, or its BFGS update; `2 model' model` stands for the Hessian
    is_updated: Flag  # whether `model` is such an update
    curvature: Vector  # the larger of the two factors' column norms, when the point was reached
    lengths: Vector  # the axes of the trust region at a radius of 1
    radius: Scalar
    step: Vector  # the next to try; it is straight in the linear variables
    is_damped: Flag  # whether the radius has shortened it
    gain: Scalar  # the decrease that the model predicts for it
    decreases: Float[Array, " 2"]  # the last two decreases in value
    is_undefined: Flag  # whether the Jacobian at `point` is NaN
    linear: LinearVariables
    rejections: Count  # in a row; it stays at MAX_REJECTIONS

    @classmethod
    def begin(
        cls, point: Vector, value: Scalar, radius: ArrayLike, linear: LinearVariables
    ) -> "GaussNewtonDescent":
        """Start at an evaluated point, with a step of at most `radius`."""
        zeros, matrix, no = jnp.zeros_like(point), jnp.zeros(2 * point.shape, point.dtype), jnp.bool_(False)
        return cls(
            point=point,
            value=value,
            iterations=jnp.int32(0),
            status=jnp.where(value < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32),
            gradient=zeros,
            factor=matrix,
            model=matrix,
            is_updated=no,
            curvature=zeros,
            lengths=zeros,
            radius=jnp.asarray(radius, point.dtype),
            step=zeros,
            is_damped=~no,
            gain=jnp.zeros_like(value),
            decreases=jnp.full(2, jnp.inf, point.dtype),
            is_undefined=no,
            linear=linear,
            rejections=jnp.int32(0),
        )

    @property
    def predicted_decrease(self) -> Scalar:
        return jnp.maximum(self.gain, jnp.max(self.decreases))

    @property
    def proposed_step(self) -> ProposedStep:
        return ProposedStep(self.step, self.gradient, ~self.is_damped)

    def iterate(self, objective: Objective, cube: UnitCube) -> tuple[Objective, "GaussNewtonDescent"]:
        return self.try_step(objective, cube)[:2]

    def try_step(
        self, objective: Objective, cube: UnitCube
    ) -> tuple[Objective, "GaussNewtonDescent", Scalar]:
        """A value, which it returns, a Jacobian if that fell, and the next step. The first has no step."""
        first, linear, trusted = self.iterations == 0, self.linear, self.rejections < MAX_REJECTIONS
        objective, point = objective.when(
            self.is_damped & linear.found.any() & trusted & (self.value > 0),
            lambda objective, point: linear.solve(objective, cube, point, jnp.sqrt(self.value)),
            Lines.through(objective, cube, self.point, linear.found).follow(self.step),
        )
        objective, value = objective.when(
            jnp.any(point != self.point), lambda objective, _: cube.squares(objective, point), self.value
        )
        moved = first | (value < self.value)
        point, value = select(first & ~(value < self.value), (self.point, self.value), (point, value))
        objective, (factor, projected) = objective.when(
            moved,
            lambda objective, _: cube.linearize(objective, point),
            (self.factor, jnp.zeros_like(point)),
        )
        descent = select(
            moved,
            self._move(cube, point, value, factor, 2 * apply(factor.T, projected)),
            self.replace(model=self.factor, is_updated=jnp.bool_(False)),
        )
        descent = descent.replace(
            radius=self._next_radius(value),
            iterations=self.iterations + 1,
            rejections=jnp.where(moved & trusted, 0, self.rejections + trusted),
        )
        return *descent.plan(objective, cube, self), value

    def plan(
        self, objective: Objective, cube: UnitCube, last: "GaussNewtonDescent"
    ) -> tuple[Objective, "GaussNewtonDescent"]:
        """Look for linear variables, and propose the next step."""
        x = cube.decode(objective, self.point)
        sizes = jnp.maximum(jnp.abs(x / cube.slope(x)), jnp.where(cube.rate == 0, 0, jnp.abs(self.point)))
        noise = value_noise(self.value, dot(column_norms(self.factor), sizes), objective.eps)
        if (link := objective.context.link) is not None:
            noise += NOISE * objective.eps * jnp.abs(link.offset) / link.slope(self.value)
        if objective.context.inputs.noise is not None:
            noise = jnp.maximum(
                noise, objective.resolution(0 * noise) / (link.slope(self.value) if link else 1)
            )
        # From a good start, full steps converge, and the tests would be wasted.
        is_due = last.is_damped & (last.iterations > 0) & ~self.is_undefined
        objective, linear = self.linear.test(
            objective, cube, self.point, self.value, noise, self.factor, self.gradient, is_due
        )
        return objective, self.replace(linear=linear).propose(objective, cube, last, sizes, noise)

    def _next_radius(self, value: Scalar) -> Scalar:
        scaled, decrease = self.step / self.lengths, self.value - value
        length, slope = jnp.sqrt(dot(scaled, scaled)), dot(self.gradient, self.step)
        vertex = slope / (slope + decrease) / 2
        shrunk = length * jnp.where(vertex > MIN_SHRINK, jnp.minimum(vertex, MAX_SHRINK), MIN_SHRINK)
        grown = jnp.where(decrease > GOOD * self.gain, jnp.maximum(self.radius, GROWTH * length), self.radius)
        return jnp.where(self.gain > 0, jnp.where(decrease > POOR * self.gain, grown, shrunk), self.radius)

    def _move(
        self, cube: UnitCube, point: Vector, value: Scalar, factor: Matrix, gradient: Vector
    ) -> "GaussNewtonDescent":
        """The descent at a lower point, with the model for that point."""
        first, step, decrease = self.iterations == 0, point - self.point, self.value - value
        image = apply(self.model, step)
        expected = 2 * apply(self.model.T, image)
        # Without a Jacobian, the last model has to serve for one more step.
        undefined = ~jnp.isfinite(gradient).all()
        factor, gradient = select(undefined, (self.factor, self.gradient + expected), (factor, gradient))

        change, square = gradient - self.gradient, 2 * dot(image, image)
        ratio = dot(change, step) / square
        updated = self.model + image[:, None] * ((change / jnp.sqrt(ratio) - expected) / square)[None]
        slow = (decrease < SLOW_DECREASE * self.value) & (ratio > 0) & jnp.isfinite(updated).all()
        model, norms = jnp.where(slow, updated, factor), column_norms(factor)
        lengths = jnp.where(first, _lengths(cube, point, jnp.sqrt(value) / norms), self.lengths)
        return self.replace(
            point=point,
            value=value,
            gradient=gradient,
            factor=factor,
            model=model,
            is_updated=slow,
            curvature=jnp.maximum(norms, column_norms(model)),
            lengths=jnp.maximum(lengths, jnp.minimum(jnp.abs(point), cube.span)),
            decreases=jnp.where(first, self.decreases, jnp.stack([decrease, self.decreases[0]])),
            is_undefined=undefined,
        )

    def propose(
        self, objective: Objective, cube: UnitCube, last: "GaussNewtonDescent", sizes: Vector, noise: Scalar
    ) -> "GaussNewtonDescent":
        """Choose the next step, or end the descent."""
        # Relative to the value and to the trust region, all numbers are of moderate size.
        size = jnp.sqrt(jnp.where(self.value > 0, self.value, 1))
        scale = self.lengths / size
        lines = Lines.through(objective, cube, self.point, self.linear.found)
        below, above = (room / self.lengths for room in lines.room)
        found = trust_region.solve(
            self.model * scale[None], self.gradient * scale / size / 2, below, above, self.radius
        )
        step = jnp.where(jnp.isfinite(found.step), found.step * self.lengths, 0)
        image = apply(self.model, step)
        gain, damped = -dot(self.gradient, step) - dot(image, image), found.damping > 0

        decreased = last.value - self.value > noise
        # Only the Jacobian's own model may end the descent, and only after a step that gained nothing.
        exhausted = ~(gain > noise) & ~decreased & ~self.is_updated & (~damped | (self.radius < last.radius))
        exhausted |= self.value == 0

        gradient = jnp.where(cube.is_blocked(self.point, -self.gradient), 0, self.gradient)
        stationary = is_stationary(sizes, gradient, self.curvature, noise, objective.eps) & ~self.is_undefined
        ending = jnp.where(stationary | (self.value == 0), Status.CONVERGED, Status.STALLED)
        # An update that predicts no decrease may just be too stiff, so the Jacobian's model gets a turn.
        drop = self.is_updated & ~(gain > noise) & ~decreased
        status = jnp.where(exhausted & objective.running, ending, Status.RUNNING).astype(jnp.int32)
        return self.replace(
            step=jnp.where(drop, 0, step), gain=jnp.where(drop, 0, gain), is_damped=damped, status=status
        )


def _lengths(cube: UnitCube, point: Vector, reach: Vector) -> Vector:
    """Each variable's scale: its side of the box, unless that is open or loose.

    `reach` is the change in the variable that would change the residuals by their own size.
    """
    reach = jnp.where((reach > 0) & (reach < jnp.inf), reach, jnp.where(point == 0, 1, 0))
    own = jnp.where(jnp.abs(point) > reach / LOOSE, jnp.abs(point), reach)
    return jnp.where(cube.sides <= LOOSE * jnp.maximum(jnp.abs(point), reach), 1, own)
