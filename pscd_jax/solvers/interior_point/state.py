"""A descent of the interior-point method between two iterations, and how it begins."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._model.feasibility import Allowance, Rows, Table, is_feasible, violations
from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import LocalSearchState
from pscd_jax.solvers.common.vectors import irregular
from pscd_jax.solvers.interior_point.barrier import PUSH, Barrier, Joined, Sides
from pscd_jax.solvers.interior_point.derivatives import Products
from pscd_jax.solvers.sqp.model import FEASIBILITY, ROUNDING_ERRORS

# The first mu and sigma near feasibility, and the largest, for a problem whose slopes are of size 1.
FIRST_MU, MAX_MU, FIRST_SIGMA, MAX_SIGMA = 0.1, 10.0, 1e-3, 0.01
# Between those, the first penalty pulls with this force.
FIRST_FORCE = 10.0
# So many products estimate the size of each constraint's gradient.
PROBES = 6


class Scaling(Node):
    """Units in which the variables, the function's slopes and each constraint's slopes are of size 1."""

    lengths: Vector
    value: Scalar
    rows: Rows


class Schedule(Node):
    """The subproblem under way."""

    mu: Scalar  # the barrier's weight
    sigma: Scalar  # the inverse of the penalty's
    estimate: Rows  # of the multipliers
    ceiling: Scalar  # up to which sigma may rise again; it falls with sigma, which ends any cycle
    residual: Scalar  # the largest, when the subproblem began
    waited: Count  # iterations since then
    stalls: Count  # subproblems in a row that left the residual as it was


class InteriorDescent(LocalSearchState):
    """Its `value` is a score. Multipliers are scaled."""

    x: Vector
    slacks: Rows
    fun: Scalar
    table: Table
    multipliers: Rows
    duals: Sides  # the multipliers of the limits
    terms: Rows  # the size of each constraint's terms, in its own units
    scaling: Scaling
    schedule: Schedule
    shift: Scalar
    error: Scalar  # of the value, at most
    failures: Count  # searches in a row that found no step
    perturbations: Count
    is_perturbed: Flag  # whether the next step is, to leave a saddle
    scalings: Count  # how often the units have been chosen
    needs_units: Flag

    @classmethod
    def begin(cls, objective: Objective, x: Vector, point: Vector, score: Scalar) -> "InteriorDescent":
        """The first iteration fills it in."""
        rows, one, zero = jnp.zeros(objective.rows, x.dtype), jnp.ones((), x.dtype), jnp.int32(0)
        return cls(
            point=point,
            value=score,
            iterations=zero,
            status=jnp.where(score < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32),
            x=x,
            slacks=rows,
            fun=one,
            table=jnp.stack([rows] * 3),
            multipliers=rows,
            duals=jnp.zeros((2, x.size + rows.size), x.dtype),
            terms=rows,
            scaling=Scaling(jnp.ones_like(x), one, rows + 1),
            schedule=Schedule(one, one, rows, FIRST_SIGMA * one, one, zero, zero),
            shift=0 * one,
            error=jnp.inf * one,
            failures=zero,
            perturbations=zero,
            is_perturbed=jnp.bool_(False),
            scalings=zero,
            needs_units=jnp.bool_(True),
        )

    @property
    def predicted_decrease(self) -> Scalar:
        return jnp.where(is_feasible(self.value), self.error, jnp.inf)

    @property
    def joined(self) -> Joined:
        return jnp.concatenate([self.x, self.slacks])

    @property
    def residuals(self) -> Rows:
        return self.scaling.rows * (self.table[0] - self.slacks)

    @property
    def rounding(self) -> Rows:
        """The rounding error of each constraint, in its own units."""
        return np.finfo(self.x.dtype).eps * (self.terms + jnp.abs(self.table[0]))

    def barrier(self, objective: Objective) -> Barrier:
        limits = jnp.concatenate([jnp.stack([objective.lower, objective.upper]), self.table[1:]], axis=1)
        return Barrier(limits, jnp.concatenate([self.scaling.lengths, 1 / self.scaling.rows]))

    def allowance(self, objective: Objective) -> Allowance:
        """A constraint is active if its multiplier is larger than its gap."""
        scaling, size = self.scaling, self.x.size
        is_active = jnp.any(self.duals > self.barrier(objective).gaps(self.joined), axis=0)[size:]
        multipliers = jnp.where(is_active | (self.table[1] == self.table[2]), self.multipliers, 0)
        tolerance = jnp.maximum(
            FEASIBILITY * jnp.minimum(1 / scaling.rows, 1), ROUNDING_ERRORS * self.rounding
        )
        return Allowance(tolerance, multipliers * scaling.rows / scaling.value)


def set_out(objective: Objective, old: InteriorDescent) -> tuple[Objective, InteriorDescent]:
    """A new descent from just inside the limits, near `old.x`, in units that suit that point."""
    x, width = old.x, objective.upper - objective.lower
    typical = jnp.sqrt(jnp.mean(x**2))
    lengths = jnp.maximum(jnp.abs(x), jnp.minimum(jnp.where(typical > 0, typical, 1), 1))
    lengths = jnp.where(width > 0, jnp.minimum(lengths, width), 1)
    # From a symmetric start, exact steps stay symmetric.
    x += objective.eps**0.4 * lengths * irregular(x)
    x = Barrier(jnp.stack([objective.lower, objective.upper]), lengths).inside(x)
    objective, found = objective.sample(x)
    new = InteriorDescent.begin(objective, x, old.point, found.score)
    products = Products.at(objective, x, new.multipliers, lengths, new.scaling.rows)
    signs = lambda i: jnp.sign(irregular(x, i)) * (1 + irregular(x, i + PROBES) / 2)  # noqa: E731
    changes, bends = lax.map(lambda i: products.forward(signs(i)), jnp.arange(PROBES))
    # A slope may be small only by chance, so the violations and the curvature count too.
    norms = jnp.maximum(jnp.sqrt(jnp.mean(changes**2, axis=0)), violations(found.table) / 100)
    slope = jnp.maximum(jnp.max(jnp.abs(products.gradient)), jnp.max(jnp.abs(bends[0])) / 10)
    scaling = Scaling(lengths, _inverse(slope), _inverse(norms))

    # Far from feasibility, slacks near their limits or a heavy penalty would cut every step short.
    (values, lower, upper), excess = found.table, scaling.rows * violations(found.table)
    room = jnp.minimum(jnp.maximum(excess, PUSH) / scaling.rows, (upper - lower) / 4)
    sigma = jnp.clip(jnp.max(excess) / FIRST_FORCE, FIRST_SIGMA, MAX_SIGMA)
    mu = jnp.clip(FIRST_MU * jnp.mean(excess**2) / sigma, FIRST_MU, MAX_MU)
    new = new.replace(
        iterations=old.iterations,
        slacks=jnp.clip(values, lower + room, upper - room),
        fun=found.value,
        table=found.table,
        scaling=scaling,
        schedule=new.schedule.replace(mu=mu, sigma=sigma, residual=2 * jnp.max(excess)),
        scalings=old.scalings + 1,
        needs_units=jnp.bool_(False),
    )
    return objective.charge(1), new.replace(
        duals=jnp.minimum(new.barrier(objective).central(new.joined, mu), 1)
    )


def _inverse(size: Scalar) -> Scalar:
    return jnp.where((size > 0) & (size < jnp.inf), 1 / size, 1)
