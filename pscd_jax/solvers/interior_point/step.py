"""Newton's step in the variables, the slacks and all multipliers, and the search along it.

solve for the step; if the curvature along it is negative, raise the shift and solve again
if the merit function does not fall: correct the step for the constraints' curvature, a few times
if it still does not: shorten the first step, and in the end give up with a larger shift
"""

from typing import NamedTuple

import jax.numpy as jnp

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.feasibility import Rows, Table
from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Flag, Scalar
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.vectors import dot, irregular
from pscd_jax.solvers.interior_point import newton
from pscd_jax.solvers.interior_point.band import Ordering
from pscd_jax.solvers.interior_point.barrier import Joined, longest
from pscd_jax.solvers.interior_point.derivatives import Products
from pscd_jax.solvers.interior_point.state import InteriorDescent

SUFFICIENT_DECREASE, MAX_TRIALS, MAX_CORRECTIONS = 1e-4, 20, 3
# A search gives up below this fraction of its step, and the next has this many times the shift.
MIN_FRACTION, SHIFT_JUMP = 0.05, 10.0
# Powers of the rounding error: the least shift, and the perturbation at a saddle.
SHIFT_EXPONENT, PERTURBATION_EXPONENT = 0.75, 0.15
# A shift falls by this factor in each step, and is dropped once it is negligible.
SHIFT_DECAY, NEGLIGIBLE_SHIFT = 0.25, 1e-9
# In one product a constraint's terms may cancel, so their size is the largest of recent ones, which fade so.
TERMS_DECAY = 0.8


class Direction(NamedTuple):
    step: Joined
    change: Rows  # of the multipliers
    residuals: Rows  # that it is to remove


class StepSearch(Node):
    """Each pass solves the system, or evaluates a point, or both."""

    direction: Direction
    first: Direction  # before any correction
    length: Scalar
    slope: Scalar  # of the merit function, along the first direction
    shift: Scalar
    is_due: Flag  # whether the system must be solved again
    corrections: Count
    trials: Count
    is_accepted: Flag
    has_failed: Flag
    is_exact: Flag  # whether the conjugate gradients have converged
    point: Joined
    found: Evaluation


class StepReport(NamedTuple):
    """What a step says about the subproblem."""

    is_taken: Flag
    length: Scalar
    gain: Scalar  # twice the decrease that the model predicted
    noise: Scalar  # of the merit function
    shift: Scalar
    is_undamped: Flag  # whether that is negligible
    is_indefinite: Flag  # whether it had to be raised
    is_exact: Flag
    is_cut: Flag  # whether no correction could save the whole step


class MeritModel:
    """The merit function and its Newton system, at the point of one descent."""

    def __init__(self, objective: Objective, old: InteriorDescent, ordering: Ordering) -> None:
        size, scaling, schedule, eps = old.x.size, old.scaling, old.schedule, objective.eps
        self.barrier, self.allowance = old.barrier(objective), old.allowance(objective)
        multipliers = old.multipliers * scaling.rows / scaling.value
        self.products = Products.at(objective, old.x, multipliers, scaling.lengths, scaling.rows)
        terms = self.products.forward(irregular(old.x, old.iterations) * old.x / scaling.lengths)[0]
        self.old = old = old.replace(
            terms=jnp.fmax(2 * jnp.abs(terms) / scaling.rows, TERMS_DECAY * old.terms)
        )

        is_free, curvature = self.barrier.is_free, self.barrier.curvature(old.joined, old.duals)
        pull = schedule.mu * self.barrier.gradient(old.joined)
        self.gradient = jnp.concatenate([scaling.value * self.products.gradient, -old.multipliers]) + pull
        # How far each slack gives way to its multiplier. A constraint without limits gives way altogether.
        self.softness = jnp.where(is_free[size:], 1 / jnp.maximum(curvature[size:], eps**2), 0)
        self.weights = 1 / (schedule.sigma + self.softness)
        # The shift limits a variable's step in proportion to its size, once that has outgrown its length.
        self.metric = 1 / jnp.maximum(jnp.abs(old.x) / scaling.lengths, 1) ** 2
        self.least_shift, diagonal = (
            jnp.maximum(old.shift, eps**SHIFT_EXPONENT),
            curvature[:size] + ~is_free[:size],
        )
        self.system = newton.System(
            ordering, self.products, scaling.value, self.weights, diagonal, self.metric, self.least_shift
        )
        self.perturbation = (
            eps**PERTURBATION_EXPONENT * jnp.sqrt(self.metric) * irregular(old.x, old.perturbations)
        )
        self.perturbation *= old.is_perturbed & is_free[:size]

        self.level, rounding = self.merit(old.joined, old.fun, old.table), scaling.rows * old.rounding
        noise = 16 * eps * (jnp.abs(scaling.value * old.fun) + jnp.abs(self.level))
        noise += dot(
            jnp.abs(schedule.estimate) + (jnp.abs(old.residuals) + rounding) / schedule.sigma, rounding
        )
        self.noise = scaling.value * objective.resolution(noise / scaling.value)
        # Of each gap to a limit, that one step may use.
        self.fraction = jnp.maximum(0.99, 1 - jnp.maximum(schedule.mu, 1e-4))

    def residuals(self, point: Joined, table: Table) -> Rows:
        return self.old.scaling.rows * (table[0] - point[self.old.x.size :])

    def merit(self, point: Joined, value: Scalar, table: Table) -> Scalar:
        r, schedule = self.residuals(point, table), self.old.schedule
        penalty = dot(schedule.estimate + r / (2 * schedule.sigma), r)
        return self.old.scaling.value * value + penalty + schedule.mu * self.barrier.value(point)

    def longest(self, direction: Direction) -> Scalar:
        return self.barrier.longest(self.old.joined, direction.step, self.fraction)

    def solve(self, search: StepSearch) -> StepSearch:
        old, size, residuals = self.old, self.old.x.size, search.direction.residuals
        sigma, lag = old.schedule.sigma, old.schedule.estimate - old.multipliers
        forcing = residuals + self.softness * self.gradient[size:] + sigma * lag
        rhs = -self.gradient[:size] - self.products.transposed(self.weights * forcing)
        found = self.system.solve(rhs + search.shift * self.perturbation, search.shift)
        changes = self.products.forward(found.solution)[0]
        change = self.weights * (changes + forcing)
        step = jnp.concatenate([found.solution, self.softness * (change - self.gradient[size:])])
        slope = dot(self.gradient, step) + dot(lag + old.residuals / sigma, changes - step[size:])
        direction, is_first = Direction(step, change, residuals), search.corrections == 0
        is_due = is_first & ~found.is_convex
        return search.replace(
            direction=direction,
            first=select(is_first, direction, search.first),
            length=self.longest(direction),
            slope=jnp.where(is_first, slope, search.slope),
            shift=jnp.where(
                is_due, jnp.maximum(newton.larger(search.shift), self.system.shift), search.shift
            ),
            is_due=is_due,
            trials=search.trials + is_due,
            is_exact=jnp.where(is_first, found.size <= 1e-4 * found.first_size, search.is_exact),
        )

    def evaluate(self, objective: Objective, search: StepSearch) -> tuple[Objective, StepSearch]:
        old, size, (step, change, residuals) = self.old, self.old.x.size, search.direction
        point = self.barrier.moved(old.joined, search.length * step)
        objective, found = objective.sample(point[:size], self.allowance)
        rise = self.merit(point, found.value, found.table) - self.level
        is_accepted = rise <= SUFFICIENT_DECREASE * search.length * jnp.minimum(search.slope, 0) + self.noise
        is_accepted |= old.is_perturbed & jnp.isfinite(rise)

        linear = old.schedule.sigma * (old.multipliers + change - old.schedule.estimate) - residuals
        missed = (self.residuals(point, found.table) - old.residuals) / search.length - linear
        corrects = ~is_accepted & (search.corrections < MAX_CORRECTIONS) & jnp.isfinite(rise)
        shortens, whole = ~is_accepted & ~corrects, self.longest(search.first)
        length = jnp.where(search.corrections <= MAX_CORRECTIONS, whole, search.length)
        has_failed = shortens & (length < MIN_FRACTION * whole)
        first = search.first.step[:size]
        shift = SHIFT_JUMP * jnp.maximum(search.shift, -search.slope / dot(self.metric * first, first))
        return objective, search.replace(
            direction=select(shortens, search.first, Direction(step, change, old.residuals + missed)),
            length=jnp.where(is_accepted, search.length, length / 3),
            shift=jnp.where(has_failed, shift, search.shift),
            is_due=corrects,
            corrections=jnp.where(corrects, search.corrections + 1, MAX_CORRECTIONS + 1),
            trials=search.trials + 1,
            is_accepted=is_accepted,
            has_failed=has_failed,
            point=point,
            found=found,
        )


def take_step(
    objective: Objective, old: InteriorDescent, ordering: Ordering
) -> tuple[Objective, InteriorDescent, StepReport]:
    problem, size = MeritModel(objective, old, ordering), old.x.size
    old, barrier, mu = problem.old, problem.barrier, old.schedule.mu

    def one_pass(objective: Objective, search: StepSearch) -> tuple[Objective, StepSearch]:
        objective, search = objective.when(search.is_due, lambda o, s: (o, problem.solve(s)), search)
        return objective.when(~search.is_due, problem.evaluate, search)

    # Without what was left out of it, the band may need a shift that the whole matrix does not.
    is_whole = ~(jnp.any(ordering.dense_rows) | jnp.any(ordering.dense_variables))
    shift, zero, no = (
        jnp.where(is_whole, problem.system.shift, problem.least_shift),
        jnp.int32(0),
        jnp.bool_(False),
    )
    none = Direction(jnp.zeros_like(old.joined), jnp.zeros_like(old.slacks), old.residuals)
    here = Evaluation(old.fun, old.table, score=old.value)
    first = StepSearch(none, none, 0 * mu, 0 * mu, shift, ~no, zero, zero, no, no, no, old.joined, here)
    objective, search = objective.charge(1).repeat(
        lambda search: ~search.is_accepted & ~search.has_failed & (search.trials < MAX_TRIALS),
        one_pass,
        first,
    )

    dual_step = barrier.dual_step(old.joined, old.duals, search.direction.step, mu)
    duals = old.duals + longest(old.duals, dual_step, problem.fraction) * dual_step
    moved = old.replace(
        x=search.point[:size],
        slacks=search.point[size:],
        fun=search.found.value,
        table=search.found.table,
        value=search.found.score,
        multipliers=old.multipliers + search.length * search.direction.change,
        duals=barrier.near_path(search.point, duals, mu),
        shift=jnp.where(search.shift > NEGLIGIBLE_SHIFT, SHIFT_DECAY * search.shift, 0),
        failures=zero,
    )
    stayed = old.replace(
        shift=jnp.where(search.has_failed, search.shift, newton.larger(search.shift)),
        failures=old.failures + 1,
    )
    report = StepReport(
        is_taken=search.is_accepted,
        length=search.length,
        gain=jnp.abs(search.slope),
        noise=problem.noise,
        shift=search.shift,
        is_undamped=search.shift <= max(NEGLIGIBLE_SHIFT, 2 * objective.eps**SHIFT_EXPONENT),
        is_indefinite=search.shift > problem.least_shift,
        is_exact=search.is_exact,
        is_cut=search.trials > MAX_CORRECTIONS + 1,
    )
    return objective, select(search.is_accepted, moved, stayed), report
