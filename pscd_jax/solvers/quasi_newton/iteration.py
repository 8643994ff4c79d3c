"""One descent by projected BFGS, an iteration at a time.

    search along the direction, projected onto the cube
    take the gradient at the new point; if the search failed at a kink, take an aggregate subgradient
    update the inverse Hessian
    direction = the Newton step on the free coordinates
    if that predicts no decrease beyond rounding: reset the estimate, and take steepest descent instead
    if steepest descent fails too: probe the coordinates that have no slope, and then stop

For BFGS at kinks see Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods", Mathematical
Programming, 2013.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import (
    LocalSearchState,
    ProposedStep,
)
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import dot, perturbation
from pscd_jax.solvers.quasi_newton.inverse_hessian import InverseHessian
from pscd_jax.solvers.quasi_newton.line_search import search

# The values at both ends of a step give the curvature at its far end, which is where the next step starts.
# It may differ from the step's mean curvature by this factor at most.
MAX_CORRECTION = 5.0
# A decrease of this many rounding errors of the value is too small to count.
NOISE = 32
# A coordinate with no slope at all may sit on a ridge, as at a symmetric start. A probe this long finds out.
PROBE = 1e-3
# Near a smooth minimum the gradient vanishes. Above this fraction of its recent size, there is a kink.
KINK, GRADIENT_SCALE_DECAY = 1e-3, 0.9
# At a kink, up to this many gradients from its sides are aggregated, to find a descent direction along it.
MAX_SUBGRADIENTS = 8


class BFGS(LocalSearchState):
    gradient: Vector
    direction: Vector  # of the next line search
    inverse_hessian: InverseHessian
    initialised: Flag  # whether `inverse_hessian` holds an estimate
    warm_started: Flag  # whether that estimate came from another descent
    radius: Scalar  # the length of the next step that is taken without an estimate
    decreases: Float[Array, " 2"]  # the last two decreases in value
    value_at_reset: Scalar  # the value at which the estimate was last dropped, to check a convergence
    gradient_scale: Scalar  # the recent size of the gradient
    subgradient_count: Count  # how many gradients from the sides of a kink are aggregated in `gradient`
    probed: Flag  # whether the coordinates without slope have been probed since the last decrease
    gradient_undefined: Flag  # whether the gradient is NaN, here and close by
    window_start: Vector | None = None  # the point some iterations ago; a polish keeps none

    @classmethod
    def begin(
        cls,
        point: Vector,
        value: Scalar,
        radius: ArrayLike,
        inverse_hessian: InverseHessian,
        warm_start: ArrayLike,
    ) -> "BFGS":
        """Start at an evaluated point, with a step of `radius` or a nearby minimum's `inverse_hessian`."""
        infinity, warm_start = jnp.full_like(value, jnp.inf), jnp.asarray(warm_start)
        return cls(
            point=point,
            value=value,
            gradient=jnp.zeros_like(point),
            direction=jnp.zeros_like(point),
            inverse_hessian=inverse_hessian,
            initialised=warm_start,
            warm_started=warm_start,
            radius=jnp.asarray(radius, point.dtype),
            decreases=jnp.full(2, jnp.inf, point.dtype),
            value_at_reset=infinity,
            gradient_scale=jnp.zeros_like(infinity),
            subgradient_count=jnp.int32(0),
            probed=jnp.bool_(False),
            gradient_undefined=jnp.bool_(False),
            iterations=jnp.int32(0),
            status=jnp.where(value < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32),
        )

    @property
    def predicted_decrease(self) -> Scalar:
        linear = -dot(self.gradient, self.direction)
        return jnp.where(self.initialised, jnp.maximum(linear, jnp.max(self.decreases)), jnp.inf)

    @property
    def proposed_step(self) -> ProposedStep:
        return ProposedStep(self.direction, self.gradient, self.initialised)

    @property
    def is_warm_started(self) -> Flag:
        return self.warm_started

    def iterate(self, objective: Objective, cube: UnitCube) -> tuple[Objective, "BFGS"]:
        """A line search, a gradient, and the next direction. The first iteration only takes the gradient."""
        objective, found = search(
            objective, cube, self.point, self.value, self.gradient, self.direction, self.initialised
        )
        search_failed = (self.iterations > 0) & (found.value == self.value)
        at_kink = (
            search_failed & ~self.initialised & ~self.probed & (self.subgradient_count < MAX_SUBGRADIENTS)
        )
        usable = _unblocked(cube, self.point, self.gradient)
        at_kink &= jnp.max(jnp.abs(usable)) > KINK * self.gradient_scale
        across = _nudge(self.point) * self.direction / jnp.max(jnp.abs(self.direction))
        gradient_point = jnp.where(at_kink, cube.clip(self.point + across), found.point)
        objective, gradient = _gradient(
            objective, cube, gradient_point, ~search_failed | at_kink, self.gradient
        )
        gradient_undefined = jnp.where(search_failed, self.gradient_undefined, jnp.isnan(gradient).any())
        gradient = jnp.where(jnp.isnan(gradient), 0, gradient)
        share = _share_in_aggregate(usable, _unblocked(cube, self.point, gradient))
        gradient = jnp.where(at_kink, self.gradient + share * (gradient - self.gradient), gradient)

        noise = objective.resolution(NOISE * objective.eps * jnp.abs(found.value))
        descent = self._update_estimate(cube, found.point, found.value, gradient, noise)
        descent, done = descent.choose_direction(cube, search_failed & ~at_kink, noise)
        decreased = self.value - found.value > NOISE * noise
        # With no gradient at all, probe after probe would creep along one line.
        probed = self.probed & (~decreased | (gradient_undefined & ~gradient.any()))
        at_undefined_region = search_failed & ~probed & (found.last_value == jnp.inf)
        zero_slope = (gradient == 0) & (cube.span > 0)
        probe = done & zero_slope.any() & ~probed & ~at_undefined_region
        # Next to an undefined region, or without a gradient, a search that fails proves nothing.
        in_doubt = at_undefined_region | (
            gradient_undefined & ~(search_failed & (found.last_value == self.value))
        )
        ending = jnp.where(in_doubt, Status.STALLED, Status.CONVERGED)
        sideways = jnp.where(zero_slope, PROBE * _inward(cube, found.point), 0)
        return objective, descent.replace(
            direction=jnp.where(probe, sideways, descent.direction),
            initialised=descent.initialised & ~probe,
            subgradient_count=jnp.where(decreased, 0, self.subgradient_count + at_kink.astype(jnp.int32)),
            probed=probed | probe,
            gradient_undefined=gradient_undefined,
            iterations=self.iterations + 1,
            status=jnp.where(done & ~probe & objective.running, ending, Status.RUNNING).astype(jnp.int32),
        )

    def _update_estimate(
        self, cube: UnitCube, point: Vector, value: Scalar, gradient: Vector, noise: Scalar
    ) -> "BFGS":
        step, decrease = point - self.point, self.value - value
        stays_active = (step == 0) & ((point <= cube.lower) | (point >= cube.upper))
        change = jnp.where(stays_active, 0, gradient - self.gradient)
        curvature, significant = dot(step, change), decrease > NOISE * noise
        at_far_end = 6 * decrease + dot(2 * self.gradient + 4 * gradient, step)
        correction = jnp.clip(at_far_end / curvature, 1 / MAX_CORRECTION, MAX_CORRECTION)
        usable = curvature > np.finfo(point.dtype).eps * dot(jnp.abs(step), jnp.abs(change))
        change *= jnp.where(usable & significant, correction, 1)
        # A check that finds only noise must not erase the estimate, which warm-starts other descents.
        usable &= self.initialised | (self.value_at_reset == jnp.inf) | significant
        growth_power = jnp.where(self.warm_started, 0.5, 1).astype(point.dtype)
        return self.replace(
            point=point,
            value=value,
            gradient=gradient,
            inverse_hessian=self.inverse_hessian.update(
                step, change, usable, usable & ~self.initialised, growth_power, cube.span > 0
            ),
            initialised=self.initialised | usable,
            radius=jnp.where(decrease > 0, jnp.sqrt(dot(step, step)), self.radius),
            decreases=jnp.where(decrease > 0, jnp.stack([decrease, self.decreases[0]]), self.decreases),
        )

    def choose_direction(self, cube: UnitCube, search_failed: Flag, noise: Scalar) -> tuple["BFGS", Flag]:
        """Choose the next direction, and say whether the descent is over."""
        active = cube.is_blocked(self.point, -self.gradient)
        gradient = jnp.where(active, 0, self.gradient)
        # A fixed coordinate has no part in the estimate, and so needs no elimination.
        inverse_hessian, newton = self.inverse_hessian.solve(gradient, active & (cube.span > 0))
        newton = jnp.where(active | cube.is_blocked(self.point, newton), 0, newton)
        predicted_decrease = -dot(gradient, newton)
        exhausted = search_failed | (jnp.maximum(predicted_decrease, jnp.max(self.decreases)) < noise)
        initialised = (
            self.initialised & ~exhausted & (predicted_decrease > 0) & (predicted_decrease < jnp.inf)
        )

        # An estimate that is far too small looks like convergence, so a step down the gradient checks it.
        check = self.initialised & exhausted
        steepest = jnp.max(jnp.abs(gradient))
        downhill = -gradient / steepest
        downhill /= jnp.sqrt(dot(downhill, downhill))
        visible = jnp.minimum(noise / -dot(gradient, downhill), PROBE)
        resolved = NOISE * np.finfo(gradient.dtype).eps * jnp.max(jnp.abs(self.point * downhill))
        radius = jnp.maximum(jnp.maximum(visible, resolved), jnp.where(check, 0, self.radius))
        direction = jnp.where(initialised, newton, radius * downhill)
        done = (steepest == 0) | (search_failed & ~self.initialised)
        return self.replace(
            direction=jnp.where(done, 0, direction),
            inverse_hessian=inverse_hessian,
            initialised=initialised,
            warm_started=self.warm_started & initialised,
            value_at_reset=jnp.where(check, self.value, self.value_at_reset),
            gradient_scale=jnp.maximum(steepest, GRADIENT_SCALE_DECAY * self.gradient_scale),
        ), done | self._is_only_noise(steepest, noise)

    def _is_only_noise(self, steepest: Scalar, noise: Scalar) -> Flag:
        """Whether the value has fallen by no more than rounding since the reset, away from any kink."""
        no_progress = (self.value < self.value_at_reset) & (self.value_at_reset - self.value < noise)
        return no_progress & (steepest < KINK * self.gradient_scale)


class GradientAttempts(NamedTuple):
    tries: Count  # 2 once no further try is needed
    gradient: Vector


def _gradient(
    objective: Objective, cube: UnitCube, point: Vector, wanted: Flag, otherwise: Vector
) -> tuple[Objective, Vector]:
    """The gradient at `point`. Where that is NaN, as at the cusp of a norm, the gradient right beside it."""

    def attempt(objective: Objective, carry: GradientAttempts) -> tuple[Objective, GradientAttempts]:
        aside = _nudge(point) * _inward(cube, point)
        objective, gradient = cube.gradient(objective, jnp.where(carry.tries == 0, point, point + aside))
        return objective, GradientAttempts(jnp.where(jnp.isnan(gradient).any(), carry.tries + 1, 2), gradient)

    tries = jnp.where(wanted, 0, 2).astype(jnp.int32)
    objective, (_, gradient) = objective.repeat(
        lambda carry: carry.tries < 2, attempt, GradientAttempts(tries, otherwise)
    )
    return objective, gradient


def _share_in_aggregate(one: Vector, other: Vector) -> Scalar:
    """Of `other`, in the shortest vector between two gradients. That is uphill on both sides of the kink."""
    scale = jnp.max(jnp.abs(one))
    first, gap = one / scale, one / scale - other / scale
    fraction = dot(first, gap) / dot(gap, gap)
    return jnp.where(fraction > 0, jnp.minimum(fraction, 1), 0)


def _unblocked(cube: UnitCube, point: Vector, gradient: Vector) -> Vector:
    return jnp.where(cube.is_blocked(point, -gradient), 0, gradient)


def _nudge(point: Vector) -> Scalar:
    """A distance that is far above the rounding of `point`, and far below any step that matters."""
    return float(np.finfo(point.dtype).eps) ** 0.7 * jnp.maximum(jnp.max(jnp.abs(point)), 1e-3)


def _inward(cube: UnitCube, point: Vector) -> Vector:
    aside = perturbation(point)
    return jnp.where(cube.is_blocked(point, aside), -aside, aside)
