"""One descent by a primal-dual interior-point method with an augmented Lagrangian, an iteration at a time.

    minimise  f(x) + estimate·r + r·r / (2 sigma) - mu Σ log(gap),  where r = c(x) - s
    take Newton's step in x, the slacks s and all multipliers, and search along it
    once that step would gain little: update the estimate, lower mu, and lower sigma if r falls too slowly
    when mu and r no longer matter: end, unless the curvature is negative somewhere

The penalty makes the system solvable where constraints are dependent or contradict each other. See Armand and
Omheni, "A mixed logarithmic barrier-augmented Lagrangian method for nonlinear optimization", Journal of
Optimization Theory and Applications, 2017.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.feasibility import Allowance, Rows, Table, is_feasible, violations
from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import LocalSearchState
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import dot, irregular
from pscd_jax.solvers.interior_point import barrier as bounds
from pscd_jax.solvers.interior_point import newton
from pscd_jax.solvers.interior_point.band import Ordering
from pscd_jax.solvers.interior_point.barrier import Barrier, Joined, Sides
from pscd_jax.solvers.interior_point.derivatives import Products
from pscd_jax.solvers.local.shell import DIVERGENCE_RATIO
from pscd_jax.solvers.sqp.model import FEASIBILITY, ROUNDING_ERRORS

# The first values, for a problem whose slopes are of size 1, and the factors that lower them.
FIRST_MU, FIRST_SIGMA, MU_FACTOR, SIGMA_FACTOR = 0.1, 1e-3, 0.15, 0.1
# These are powers of the rounding error: the least sigma, and the relative error of the value at the end.
SIGMA_EXPONENT, VALUE_EXPONENT = 0.8, 0.62
# Sigma falls unless the residual has fallen to this fraction.
ENOUGH = 0.2
SUFFICIENT_DECREASE, MAX_TRIALS, MAX_CORRECTIONS = 1e-4, 20, 3
# So many searches in a row may fail, and so many updates may leave the residual as it was.
MAX_FAILURES, MAX_STALLS = 8, 6
MAX_ITERATIONS, MAX_PER_UPDATE = 3000, 40
PROBES = 6


class Scaling(Node):
    """Units in which the variables, the function's slopes and each constraint's slopes are of size 1."""

    lengths: Vector
    value: Scalar
    rows: Rows


class InteriorDescent(LocalSearchState):
    """Its `value` is a score."""

    x: Vector
    slacks: Rows
    fun: Scalar
    table: Table
    multipliers: Rows  # these and the next are scaled
    estimate: Rows
    duals: Sides
    scaling: Scaling
    mu: Scalar
    sigma: Scalar
    shift: Scalar
    residual: Scalar  # at the last update
    error: Scalar  # of the value, at most
    waited: Count  # iterations since the last update
    failures: Count
    stalls: Count

    @classmethod
    def begin(cls, objective: Objective, x: Vector, point: Vector, score: Scalar) -> "InteriorDescent":
        """The first iteration fills it in."""
        rows, one, zero = jnp.zeros(objective.rows, x.dtype), jnp.ones((), x.dtype), jnp.int32(0)
        status = jnp.where(score < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32)
        return cls(
            point, score, zero, status, x, rows, one, jnp.stack([rows] * 3), rows, rows,
            jnp.zeros((2, x.size + rows.size), x.dtype), Scaling(jnp.ones_like(x), one, rows + 1),
            FIRST_MU * one, FIRST_SIGMA * one, 0 * one, jnp.inf * one, jnp.inf * one, zero, zero, zero,
        )  # fmt: skip

    @property
    def predicted_decrease(self) -> Scalar:
        return jnp.where(is_feasible(self.value), self.error, jnp.inf)

    @property
    def joined(self) -> Joined:
        return jnp.concatenate([self.x, self.slacks])

    def barrier(self, objective: Objective) -> Barrier:
        limits = jnp.concatenate([jnp.stack([objective.lower, objective.upper]), self.table[1:]], axis=1)
        return Barrier(limits, jnp.concatenate([self.scaling.lengths, 1 / self.scaling.rows]))

    def rounding(self, objective: Objective) -> Rows:
        """Of each constraint, from the size of its terms."""
        size = jnp.sqrt(jnp.mean((self.x / self.scaling.lengths) ** 2))
        return np.finfo(self.x.dtype).eps * (size / self.scaling.rows + jnp.abs(self.table[0]))

    def allowance(self, objective: Objective) -> Allowance:
        """A constraint is active if its multiplier is larger than its gap."""
        scaling, size = self.scaling, self.x.size
        is_active = jnp.any(self.duals > self.barrier(objective).gaps(self.joined), axis=0)[size:]
        multipliers = jnp.where(is_active | (self.table[1] == self.table[2]), self.multipliers, 0)
        tolerance = jnp.maximum(FEASIBILITY * jnp.minimum(1 / scaling.rows, 1), ROUNDING_ERRORS * self.rounding(objective))
        return Allowance(tolerance, multipliers * scaling.rows / scaling.value)

    def iterate(self, objective: Objective, cube: UnitCube, ordering: Ordering) -> tuple[Objective, "InteriorDescent"]:
        objective, descent = objective.when(self.iterations == 0, lambda o, d: _set_out(o, d), self)
        objective, descent = objective.when(self.iterations > 0, lambda o, d: _advance(o, d, ordering), descent)
        return objective, descent.replace(point=cube.encode(descent.x), iterations=self.iterations + 1)


def _set_out(objective: Objective, old: InteriorDescent) -> tuple[Objective, InteriorDescent]:
    """Move inside the limits, and choose the units."""
    x, width = old.x, objective.upper - objective.lower
    typical = jnp.sqrt(jnp.mean(x**2))
    lengths = jnp.maximum(jnp.abs(x), jnp.minimum(jnp.where(typical > 0, typical, 1), 1))
    lengths = jnp.where(width > 0, jnp.minimum(lengths, width), 1)
    box = Barrier(jnp.stack([objective.lower, objective.upper]), lengths)
    # From a symmetric start, exact steps stay symmetric.
    x = box.inside(x + objective.eps**0.4 * lengths * irregular(x))
    objective, found = objective.sample(x)
    products = Products.at(objective, x, old.multipliers, lengths, old.scaling.rows)
    squares = lax.map(lambda i: products.forward(jnp.sign(irregular(x, i)) * (1 + irregular(x, i + PROBES) / 2))[0] ** 2, jnp.arange(PROBES))
    norms, slope = jnp.sqrt(jnp.mean(squares, axis=0)), jnp.max(jnp.abs(products.gradient))
    # A slope may be small only by chance, so a constraint also keeps a violation of moderate size.
    norms = jnp.maximum(norms, violations(found.table) / 100)
    slope = jnp.maximum(slope, jnp.max(jnp.abs(products.forward(irregular(x))[1])) / 10)
    scaling = Scaling(lengths, _inverse(slope), _inverse(norms))
    new = old.replace(x=x, fun=found.value, table=found.table, value=found.score, scaling=scaling)
    barrier = new.barrier(objective)
    new = new.replace(slacks=barrier.inside(jnp.concatenate([x, found.table[0]]))[x.size :])
    status = jnp.where(found.score < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32)
    return objective.charge(1), new.replace(duals=jnp.minimum(barrier.central(new.joined, new.mu), 1), status=status)


def _inverse(size: Scalar) -> Scalar:
    return jnp.where((size > 0) & (size < jnp.inf), 1 / size, 1)


class Search(NamedTuple):
    """The search along Newton's step. Each pass solves a system, or evaluates a point, or both."""

    step: Joined
    change: Rows  # of the multipliers
    first: tuple[Joined, Rows]  # those two, before any correction
    residuals: Rows  # that the step is to remove
    length: Scalar
    slope: Scalar
    shift: Scalar
    is_due: Flag  # whether the system must be solved again
    corrections: Count
    trials: Count
    is_accepted: Flag
    is_exact: Flag  # whether the conjugate gradients have converged
    point: Joined
    found: Evaluation


def _advance(objective: Objective, old: InteriorDescent, ordering: Ordering) -> tuple[Objective, InteriorDescent]:
    size, scaling, eps = old.x.size, old.scaling, objective.eps
    barrier, point, allowance = old.barrier(objective), old.joined, old.allowance(objective)
    mu, sigma, y = old.mu, old.sigma, old.multipliers
    products = Products.at(objective, old.x, y * scaling.rows / scaling.value, scaling.lengths, scaling.rows)
    objective, is_free = objective.charge(1), barrier.is_free

    curvature, pull = barrier.curvature(point, old.duals), mu * barrier.gradient(point)
    # How far each slack gives way to its multiplier. A constraint without limits gives way altogether.
    softness = jnp.where(is_free[size:], 1 / jnp.maximum(curvature[size:], eps**2), 0)
    weights, gradient = 1 / (sigma + softness), scaling.value * products.gradient + pull[:size]
    least = eps**0.75 * (1 + 0 * mu)
    system = newton.System(
        ordering, products, scaling.value, weights, curvature[:size] + ~is_free[:size], jnp.maximum(old.shift, least)
    )

    def residuals_at(point: Joined, table: Table) -> Rows:
        return scaling.rows * (table[0] - point[size:])

    def merit(point: Joined, value: Scalar, table: Table) -> Scalar:
        r = residuals_at(point, table)
        return scaling.value * value + dot(old.estimate + r / (2 * sigma), r) + mu * barrier.value(point)

    residuals, level = residuals_at(point, old.table), merit(point, old.fun, old.table)
    rounding = scaling.rows * old.rounding(objective)
    noise = 16 * eps * (jnp.abs(scaling.value * old.fun) + jnp.abs(level))
    noise += dot(jnp.abs(old.estimate) + (jnp.abs(residuals) + rounding) / sigma, rounding)
    noise = scaling.value * objective.resolution(noise / scaling.value)
    fraction = jnp.maximum(0.99, 1 - jnp.maximum(mu, 1e-4))

    def solve(search: Search) -> Search:
        forcing = search.residuals + softness * (pull[size:] - y) + sigma * (old.estimate - y)
        rhs = -gradient - products.transposed(weights * forcing)
        found = system.solve(rhs, search.shift)
        changes = products.forward(found.solution)[0]
        change = weights * (changes + forcing)
        step = jnp.concatenate([found.solution, softness * (y + change - pull[size:])])
        is_first = search.corrections == 0
        excess = old.estimate - y + residuals / sigma
        slope = dot(gradient, step[:size]) + dot(excess, changes - step[size:]) + dot(pull[size:] - y, step[size:])
        is_due = is_first & ~found.is_convex
        return search._replace(
            step=step,
            change=change,
            first=select(is_first, (step, change), search.first),
            length=barrier.longest(point, step, fraction),
            slope=jnp.where(is_first, slope, search.slope),
            shift=jnp.where(is_due, jnp.maximum(newton.larger(search.shift), system.shift), search.shift),
            is_due=is_due,
            trials=search.trials + is_due,
            is_exact=jnp.where(is_first, found.size <= 1e-4 * found.first_size, search.is_exact),
        )

    def evaluate(objective: Objective, search: Search) -> tuple[Objective, Search]:
        trial = barrier.moved(point, search.length * search.step)
        objective, found = objective.sample(trial[:size], allowance)
        rise = merit(trial, found.value, found.table) - level
        is_accepted = rise <= SUFFICIENT_DECREASE * search.length * jnp.minimum(search.slope, 0) + noise
        # A second-order correction makes up for the constraints' curvature.
        missed = residuals_at(trial, found.table) - (
            residuals + search.length * (sigma * (y + search.change - old.estimate) - search.residuals)
        )
        corrects = (search.corrections < MAX_CORRECTIONS) & jnp.isfinite(rise) & ~is_accepted
        is_back = (search.corrections > 0) & (search.corrections <= MAX_CORRECTIONS) & ~corrects & ~is_accepted
        step, change = select(is_back, search.first, (search.step, search.change))
        length = jnp.where(is_back, barrier.longest(point, step, fraction), search.length)
        return objective, search._replace(
            step=step,
            change=change,
            residuals=jnp.where(corrects, residuals + missed / search.length, search.residuals),
            length=jnp.where(is_accepted, search.length, length / 3),
            is_due=corrects,
            corrections=jnp.where(corrects, search.corrections + 1, MAX_CORRECTIONS + 1),
            trials=search.trials + 1,
            is_accepted=is_accepted,
            point=trial,
            found=found,
        )

    def one_pass(objective: Objective, search: Search) -> tuple[Objective, Search]:
        objective, search = objective.when(search.is_due, lambda o, s: (o, solve(s)), search)
        return objective.when(~search.is_due, evaluate, search)

    # Without what was left out of it, the band may need a shift that the whole matrix does not.
    is_whole = ~(jnp.any(ordering.dense_rows) | jnp.any(ordering.dense_variables))
    zero, no, blank = jnp.int32(0), jnp.bool_(False), (0 * point, 0 * y)
    first = Search(
        *blank, blank, residuals, 0 * mu, 0 * mu, jnp.where(is_whole, system.shift, jnp.maximum(old.shift, least)), ~no, zero, zero, no, no, point,
        Evaluation(old.fun, old.table, score=old.value),
    )  # fmt: skip
    objective, search = objective.repeat(lambda s: ~s.is_accepted & (s.trials < MAX_TRIALS), one_pass, first)

    moves = search.is_accepted
    dual_step = barrier.dual_step(point, old.duals, search.step, mu)
    duals = old.duals + bounds.longest(old.duals, dual_step, fraction) * dual_step
    moved = old.replace(
        x=search.point[:size], slacks=search.point[size:], fun=search.found.value, table=search.found.table,
        value=search.found.score, multipliers=y + search.length * search.change,
        duals=barrier.near_path(search.point, duals, mu),
    )  # fmt: skip
    is_short = ~moves | (search.corrections > MAX_CORRECTIONS) & (search.length < 0.05 * barrier.longest(point, search.step, fraction))
    new = select(moves, moved, old).replace(
        shift=jnp.where(is_short, newton.larger(search.shift), jnp.where(search.shift > newton.FIRST_SHIFT / 1e3, search.shift / 4, 0)),
        failures=jnp.where(moves, 0, old.failures + 1),
        waited=old.waited + 1,
    )
    return objective, _updated(objective, new, search, noise, residuals_at(new.joined, new.table))


def _updated(objective: Objective, new: InteriorDescent, search: Search, noise: Scalar, residuals: Rows) -> InteriorDescent:
    """Go on to the next subproblem if this one is solved, and say whether the descent is over."""
    barrier, scaling, eps = new.barrier(objective), new.scaling, objective.eps
    count = jnp.sum(barrier.applies, dtype=new.mu.dtype)
    gap, gain = jnp.sum(new.duals * barrier.gaps(new.joined)), jnp.abs(search.slope)
    violation, worst = dot(jnp.abs(new.multipliers), jnp.abs(residuals)), jnp.max(jnp.abs(residuals))
    tolerance = jnp.maximum(eps**VALUE_EXPONENT * jnp.maximum(jnp.abs(scaling.value * new.fun), eps**0.25), 4 * noise)
    is_feasible_now = jnp.all(jnp.abs(residuals) <= scaling.rows * new.allowance(objective).tolerance / 2)

    penalty = dot(residuals, residuals) / new.sigma
    is_solved = search.is_accepted & (gain <= jnp.maximum(0.1 * new.mu * count + 0.1 * penalty, tolerance))
    is_solved |= new.waited >= MAX_PER_UPDATE
    is_slow = (worst > ENOUGH * new.residual) & ~(is_feasible_now & (violation <= tolerance))
    least_sigma, least_mu = eps**SIGMA_EXPONENT, tolerance / jnp.maximum(count, 1) / 4
    updated = new.replace(
        estimate=new.multipliers,
        mu=jnp.where(new.waited >= MAX_PER_UPDATE, new.mu, jnp.maximum(jnp.minimum(MU_FACTOR * new.mu, new.mu**1.2), jnp.minimum(least_mu, new.mu))),
        sigma=jnp.where(is_slow, jnp.maximum(SIGMA_FACTOR * new.sigma, least_sigma), new.sigma),
        residual=worst,
        waited=jnp.int32(0),
        stalls=jnp.where((new.sigma <= least_sigma) & (worst > 0.9 * new.residual), new.stalls + 1, 0),
    )
    is_stationary = search.is_accepted & search.is_exact & (gain <= tolerance) & (search.shift <= newton.FIRST_SHIFT / 1e3)
    converged = is_stationary & is_feasible_now & (gap <= tolerance) & (violation <= tolerance)
    stalled = (new.failures >= MAX_FAILURES) | (updated.stalls >= MAX_STALLS) | (new.iterations >= MAX_ITERATIONS)
    diverged = jnp.max(jnp.abs(new.x) / scaling.lengths) > DIVERGENCE_RATIO
    status = jnp.where(converged, Status.CONVERGED, jnp.where(stalled, Status.STALLED, Status.RUNNING))
    if __import__("os").environ.get("IPD"):
        __import__("jax").debug.print("{i} f={f:.10g} r={r:.1e} mu={m:.1e} sg={s:.0e} sh={h:.0e} gain={g:.1e} tol={t:.0e} viol={v:.0e} gap={p:.0e} len={l:.1e} tr={n} ex={e} y={y:.0e}",i=new.iterations,f=new.fun,r=worst,m=new.mu,s=new.sigma,h=search.shift,g=search.slope,t=tolerance,v=violation,p=gap,l=search.length,n=search.trials,e=search.is_exact,y=jnp.max(jnp.abs(new.multipliers)))
    return select(is_solved, updated, new).replace(
        status=jnp.where(diverged, Status.DIVERGED, status).astype(jnp.int32),
        error=(gap + violation + gain + tolerance) / scaling.value,
    )
