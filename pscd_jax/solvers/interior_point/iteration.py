"""One descent by a primal-dual interior-point method with an augmented Lagrangian, an iteration at a time.

    minimise  f(x) + estimate·r + r·r / (2 sigma) - mu Σ log(gap),  where r = c(x) - s for slacks s
    once a step would gain little: update the estimate, lower mu, and lower sigma if r falls too slowly
    when mu and r no longer matter: end, unless the curvature is negative or the units were far too large

The penalty makes the system solvable where constraints are dependent or contradict each other. See Armand and
Omheni, "A mixed logarithmic barrier-augmented Lagrangian method for nonlinear optimization", Journal of
Optimization Theory and Applications, 2017.
"""

from typing import NamedTuple

import jax.numpy as jnp

from pscd_jax._util.pytree import select
from pscd_jax._util.types import Flag, Scalar
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.vectors import dot
from pscd_jax.solvers.interior_point.band import Ordering
from pscd_jax.solvers.interior_point.state import InteriorDescent, Schedule, set_out
from pscd_jax.solvers.interior_point.step import StepReport, take_step
from pscd_jax.solvers.local.shell import DIVERGENCE_RATIO

MU_FACTOR, SIGMA_FACTOR = 0.15, 0.1
# Sigma falls unless a subproblem has brought the residual down to this fraction.
ENOUGH = 0.2
# A residual that grows beyond this size, and beyond the subproblem's first, shows the penalty to be too weak.
RUNAWAY = 0.5
# If it is small and steps are cut, the penalty is too stiff for the constraints' curvature, and sigma rises.
SMALL, RELAXATION, CEILING_FACTOR = 0.02, 3.0, 0.5
# Powers of the rounding error: the least sigma, the relative error of the value at the end, and the least
# scaled value that this is relative to.
SIGMA_EXPONENT, VALUE_EXPONENT, FLOOR_EXPONENT = 0.8, 0.6, 0.25
# Above this shift, a small gain says little about how far the subproblem's solution is.
MODERATE_SHIFT = 0.01
MAX_FAILURES, MAX_STALLS, MAX_ITERATIONS, MAX_PER_SUBPROBLEM = 24, 6, 1500, 40
# A saddle that so many perturbations do not leave is a valley of equal minima, if its curvature is tiny.
MAX_PERTURBATIONS = 2
# A descent begins again, up to so many times in all, if the slopes at its end are smaller by this factor.
MAX_SCALINGS, RESCALING = 3, 100.0


class Errors(NamedTuple):
    """How far a point is from a solution, in scaled units."""

    gap: Scalar  # by which the barrier raises the value
    residual: Scalar  # the largest
    tolerance: Scalar  # of the value
    violation: Scalar  # by which the residuals change the value
    is_feasible: Flag  # so much that this does not matter

    @classmethod
    def of(cls, objective: Objective, descent: InteriorDescent) -> "Errors":
        scaling, sizes, eps = descent.scaling, jnp.abs(descent.residuals), objective.eps
        rounding = jnp.abs(descent.multipliers) * scaling.rows * descent.rounding
        tolerance = jnp.maximum(
            eps**VALUE_EXPONENT * jnp.maximum(jnp.abs(scaling.value * descent.fun), eps**FLOOR_EXPONENT),
            scaling.value * objective.resolution(4 * jnp.linalg.norm(rounding) / scaling.value),
        )
        violation = dot(jnp.abs(descent.multipliers), sizes)
        is_feasible = jnp.all(sizes <= scaling.rows * descent.allowance(objective).tolerance / 2)
        is_feasible &= violation <= tolerance + jnp.sum(rounding)
        gap = jnp.sum(descent.duals * descent.barrier(objective).gaps(descent.joined))
        return cls(gap, jnp.max(sizes), tolerance, violation, is_feasible)


def iterate(
    objective: Objective, old: InteriorDescent, ordering: Ordering
) -> tuple[Objective, InteriorDescent]:
    def begin(objective: Objective, old: InteriorDescent) -> tuple[Objective, InteriorDescent]:
        objective, new = set_out(objective, old)
        is_due = (old.scalings == 0) | (new.scaling.value > RESCALING * old.scaling.value)
        return objective, select(is_due, new, old.replace(status=jnp.int32(Status.CONVERGED)))

    def advance(objective: Objective, old: InteriorDescent) -> tuple[Objective, InteriorDescent]:
        objective, new, report = take_step(objective, old, ordering)
        errors = Errors.of(objective, new)
        new = new.replace(schedule=_next_schedule(objective, new, report, errors))
        return objective, _judged(objective, new, report, errors)

    objective, new = objective.when(old.needs_units, begin, old)
    objective, new = objective.when(~old.needs_units, advance, new)
    return objective, new.replace(iterations=old.iterations + 1)


def _next_schedule(
    objective: Objective, descent: InteriorDescent, report: StepReport, errors: Errors
) -> Schedule:
    old, residual, least_sigma = descent.schedule, errors.residual, objective.eps**SIGMA_EXPONENT
    count = jnp.sum(descent.barrier(objective).applies, dtype=old.mu.dtype)
    # After a step that was cut short, the multipliers are far from those of the subproblem.
    penalty = dot(descent.residuals, descent.residuals) / old.sigma * jnp.where(report.length > 0.5, 1, 1e-3)
    allowed = jnp.where(report.shift < MODERATE_SHIFT, 0.1, 1e-4) * (old.mu * count + penalty)
    is_solved = report.is_taken & (report.gain <= jnp.maximum(allowed, 4 * report.noise) + errors.tolerance)
    is_overdue, stiffer = (
        old.waited + 1 >= MAX_PER_SUBPROBLEM,
        jnp.maximum(SIGMA_FACTOR * old.sigma, least_sigma),
    )
    is_slow = residual > jnp.where(is_overdue, jnp.maximum(old.residual, SMALL), ENOUGH * old.residual)
    is_slow &= ~errors.is_feasible
    least_mu = jnp.minimum(errors.tolerance / jnp.maximum(count, 1) / 4, old.mu)
    following = Schedule(
        mu=jnp.where(is_overdue, old.mu, jnp.maximum(jnp.minimum(MU_FACTOR * old.mu, old.mu**1.2), least_mu)),
        sigma=jnp.where(is_slow, stiffer, old.sigma),
        estimate=descent.multipliers,
        ceiling=jnp.where(is_slow, CEILING_FACTOR * old.ceiling, old.ceiling),
        residual=residual,
        waited=jnp.int32(0),
        stalls=jnp.where((old.sigma <= least_sigma) & (residual > 0.9 * old.residual), old.stalls + 1, 0),
    )
    runs_away = report.is_taken & (residual > jnp.maximum(old.residual, RUNAWAY))
    crawls = report.is_cut & (residual < SMALL) & (old.sigma < old.ceiling)
    same = old.replace(
        sigma=jnp.where(runs_away, stiffer, jnp.where(crawls, RELAXATION * old.sigma, old.sigma)),
        residual=jnp.where(runs_away, 2 * residual, old.residual),
        waited=old.waited + 1,
    )
    return select(is_solved | is_overdue, following, same)


def _judged(
    objective: Objective, descent: InteriorDescent, report: StepReport, errors: Errors
) -> InteriorDescent:
    """The descent with its status."""
    scaling, eps = descent.scaling, objective.eps
    is_stationary = report.is_taken & report.is_exact & ~descent.is_perturbed & errors.is_feasible
    is_stationary &= jnp.maximum(report.gain, errors.gap) <= errors.tolerance
    at_saddle = is_stationary & report.is_indefinite
    is_level = at_saddle & (descent.perturbations >= MAX_PERTURBATIONS) & (report.shift < eps**0.25)
    converged = is_level | (is_stationary & report.is_undamped)
    # Then the tolerance rests on the units, and those of a distant start may be far too large.
    needs_units = converged & (jnp.abs(scaling.value * descent.fun) < eps**FLOOR_EXPONENT)
    needs_units &= descent.scalings < MAX_SCALINGS
    stalled = (descent.failures >= MAX_FAILURES) | (descent.schedule.stalls >= MAX_STALLS)
    stalled |= (descent.iterations >= MAX_ITERATIONS) | (descent.perturbations > 4 * MAX_PERTURBATIONS)
    diverged = jnp.max(jnp.abs(descent.x) / scaling.lengths) > DIVERGENCE_RATIO
    status = jnp.where(
        converged & ~needs_units, Status.CONVERGED, jnp.where(stalled, Status.STALLED, Status.RUNNING)
    )
    return descent.replace(
        status=jnp.where(diverged, Status.DIVERGED, status).astype(jnp.int32),
        perturbations=descent.perturbations + at_saddle,
        is_perturbed=at_saddle,
        needs_units=needs_units,
        error=(errors.gap + errors.violation + report.gain + errors.tolerance) / scaling.value,
    )
