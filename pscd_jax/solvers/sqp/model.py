"""The function and the constraints to first order at one point, and what follows from that alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.feasibility import Jacobian, Rows, Table, violations
from pscd_jax._util.linalg import column_norms
from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Flag, Mask, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.vectors import TRUE, apply, dot

# A constraint may be violated by this much, or by this fraction of its terms if they are smaller than 1.
FEASIBILITY = 9e-7
# Or by so many rounding errors of its terms. Fewer would call all points of some equalities infeasible.
ROUNDING_ERRORS = 8
# A change of the merit function by so many rounding errors counts as none.
NOISE = 2
# The share of those rounding errors that an integer's term has.
INTEGER_ROUNDING = 0.25


class Model(Node):
    """Slopes are with respect to `x / lengths`."""

    x: Vector  # in the solver's coordinates
    lengths: Vector
    value: Scalar
    table: Table
    gradient: Vector
    jacobian: Jacobian
    singular: Mask  # where a slope is not finite at `x`, so that it was taken beside it

    @classmethod
    def blank(cls, objective: Objective, x: Vector, lengths: Vector) -> "Model":
        table, jacobian = (
            jnp.zeros(shape, x.dtype) for shape in ((3, objective.rows), (objective.rows, x.size))
        )
        return cls(
            x, lengths, jnp.zeros((), x.dtype), table, jnp.zeros_like(x), jacobian, jnp.zeros(x.size, bool)
        )

    @property
    def norms(self) -> Rows:
        """The length of each constraint's gradient, or 1 in place of 0."""
        norms = column_norms(jnp.where(self.singular[:, None], 0, self.jacobian.T))
        return jnp.where(norms > 0, norms, 1)

    @property
    def sizes(self) -> Vector:
        """Each coordinate's magnitude, in lengths. Near 0 it is 1, or the length if that is less."""
        return jnp.maximum(jnp.abs(self.x), jnp.minimum(self.lengths, 1)) / self.lengths

    def lagrangian_gradient(self, multipliers: Rows) -> Vector:
        return self.gradient + apply(self.jacobian.T, multipliers)

    def rounding(self, objective: Objective) -> Rows:
        """The rounding error of each constraint, from the size of its terms."""
        eps, slopes = np.finfo(self.x.dtype).eps, jnp.abs(self.jacobian) / self.lengths[None]
        if objective.integer is not None:
            # An integer is exact, and so is its product with another. Any other product is rounded once.
            is_exact = jnp.abs(slopes - jnp.round(slopes)) <= 2 * eps * slopes
            slopes *= jnp.where(objective.integer[None], jnp.where(is_exact, 0, INTEGER_ROUNDING), 1)
        return eps * apply(slopes, jnp.abs(self.x))

    def tolerance(self, rounding: Rows) -> Rows:
        """The violation that still counts as feasible, where the constraints have this `rounding` error."""
        terms = apply(jnp.abs(self.jacobian), jnp.where(self.singular, 0, self.sizes))
        return jnp.maximum(FEASIBILITY * jnp.minimum(terms, 1), ROUNDING_ERRORS * rounding)

    def noise(self, objective: Objective, rounding: Rows, weights: Rows) -> Scalar:
        """The rounding error of the merit function with these weights."""
        values, lower, upper = jnp.unstack(self.table)
        rounding += np.finfo(self.x.dtype).eps * jnp.abs(values)
        near = (values - ROUNDING_ERRORS * rounding <= lower) | (values + ROUNDING_ERRORS * rounding >= upper)
        return objective.resolution(
            NOISE * (objective.eps * jnp.abs(self.value) + dot(weights, jnp.where(near, rounding, 0)))
        )

    def measure(self, objective: Objective) -> "Measures":
        slope = column_norms(jnp.where(self.singular, 0, self.gradient)[:, None])[0]
        norms, excess = self.norms, violations(self.table)
        return Measures(slope, norms, excess, jnp.max(excess / norms, initial=0), self.rounding(objective))


class Measures(NamedTuple):
    """What several parts of an iteration need to know about a model, worked out once."""

    slope: Scalar  # the length of the gradient
    norms: Rows
    violations: Rows
    distance: Scalar  # to the farthest of the linearised constraints that are violated
    rounding: Rows


def merit(value: Scalar, excess: Rows, weights: Rows) -> Scalar:
    """The exact penalty function, for violations of `excess`; +inf where anything is undefined."""
    total = value + dot(weights, excess)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def integers(objective: Objective) -> Mask:
    return jnp.asarray(np.zeros(objective.size, bool)) if objective.integer is None else objective.integer


class _Attempt(NamedTuple):
    model: Model
    tries: Count
    again: Flag


def linearize(objective: Objective, model: Model, has_values: Flag) -> tuple[Objective, Model]:
    """Take the slopes at `model.x`; unless `has_values`, also the values, which come with them.

    A slope such as that of a square root at 0 is infinite, and turns others into NaN. A second attempt
    then takes the slopes just beside the point.
    """
    x, lengths = model.x, model.lengths
    inwards = jnp.where(objective.upper - x < x - objective.lower, -1, 1) * objective.eps**0.5
    beside = x + inwards.astype(x.dtype) * jnp.minimum(lengths, jnp.maximum(jnp.abs(x), 1))

    def attempt(objective: Objective, last: _Attempt) -> tuple[Objective, _Attempt]:
        model = last.model
        objective, found = objective.differentiate(jnp.where(model.singular, beside, x))
        found = select(
            has_values | (last.tries > 0), found._replace(value=model.value, table=model.table), found
        )
        gradient, jacobian, broken = _finite_slopes(found, lengths)
        broken &= ~integers(objective)
        model = Model(x, lengths, found.value, found.table, gradient, jacobian, model.singular | broken)
        return objective, _Attempt(model, last.tries + 1, jnp.any(broken) & (last.tries == 0))

    objective, last = objective.repeat(lambda last: last.again, attempt, _Attempt(model, jnp.int32(0), TRUE))
    return objective, last.model


def _finite_slopes(found: Evaluation, lengths: Vector) -> tuple[Vector, Jacobian, Mask]:
    """The scaled slopes with 0 where they are not finite, and the coordinates in which any is not."""
    slopes = jnp.concatenate([found.gradient[None], found.jacobian]) * lengths[None]
    finite = jnp.isfinite(slopes)
    slopes = jnp.where(finite, slopes, 0)
    return slopes[0], slopes[1:], ~jnp.all(finite, axis=0)
