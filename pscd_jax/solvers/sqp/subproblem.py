"""The elastic quadratic subproblem, by a dual active set method.

    minimise  g·d + d·B d / 2 + Σ cap_i · (distance of a_i·d from [lower_i, upper_i])

In the dual, the penalty only bounds each multiplier by its cap. So the problem needs no slack variables, and
has a solution even where the rows are dependent or contradict each other. Bounds on d are rows without a cap.

The method starts from the unconstrained minimiser and takes violated rows in one at a time: Goldfarb and
Idnani, "A numerically stable dual method for solving strictly convex quadratic programs", Mathematical
Programming, 1983. Each change of the active set is a rank-one update of one basis, with no factorisation.
Interior-point libraries such as qpax are slower at these sizes, and give NaN where the rows contradict.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pscd_jax._util.linalg import inverse_factor
from pscd_jax._util.pytree import Node, put, select, take
from pscd_jax._util.types import Count, Mask, Matrix, Scalar, Vector
from pscd_jax.solvers.common.vectors import apply, dot

AllRows = Float[Array, " m+n"]  # the constraints, and then the bounds

# Changes of the active set for each row and variable, at most. It ends a cycle among degenerate rows.
CHANGES_PER_ROW = 6
# A row counts as dependent on the active ones if no more than this many rounding errors of it are left.
DEPENDENCE = 64


class Subproblem(NamedTuple):
    """B is `factor.T @ factor + diag(ridge)`."""

    gradient: Vector
    factor: Matrix
    ridge: Vector
    normals: Float[Array, "m+n n"]  # the last n are the identity
    lower: AllRows
    upper: AllRows
    caps: AllRows
    tolerance: AllRows  # a smaller violation does not make a row active
    free: Mask  # the other coordinates are bound to 0, and have no part in the gradient, B or the constraints


class QPSolution(NamedTuple):
    step: Vector
    multipliers: AllRows  # `g + B d + Σ multiplier_i a_i = 0`, so they are positive at an upper limit


class WorkingSet(Node):
    step: Vector
    multipliers: AllRows
    # An active row owns a vector of the basis, whose product is 1 with it and 0 with the other active rows.
    # The vectors without an owner span the null space, and are orthonormal in B's inner product.
    basis: Matrix
    slots: Int[Array, " m+n"]  # each row's vector, or -1
    sides: AllRows  # 1 for a row that is held at its upper limit, and -1 at its lower
    lower: AllRows
    upper: AllRows
    entering: Count  # the row whose multiplier is on its way, or -1
    sense: Scalar  # 1 if that multiplier is rising, and -1 if it is falling
    changes: Count


def solve(problem: Subproblem) -> QPSolution:
    """The step and its multipliers."""
    first = unconstrained(problem)
    return solution_of(settle(problem, first.basis, first))


def unconstrained(problem: Subproblem) -> WorkingSet:
    """The minimiser with no row active. Its basis whitens B."""
    basis = inverse_factor(problem.factor, problem.ridge, jnp.zeros_like(problem.ridge), problem.free)
    zeros, nowhere = jnp.zeros_like(problem.lower), jnp.full(problem.lower.size, -1, jnp.int32)
    newton, limits = -_combine(apply(basis, problem.gradient), basis), (problem.lower, problem.upper)
    return WorkingSet(newton, zeros, basis, nowhere, zeros, *limits, nowhere[0], zeros[0], jnp.int32(0))


def settle(problem: Subproblem, whitening: Matrix, state: WorkingSet) -> WorkingSet:
    """Change the active set until `state` is the solution for its own limits."""
    norms = jnp.sqrt(jnp.sum(problem.normals**2, axis=1))
    limited = (jnp.minimum(-problem.lower, problem.upper) < jnp.inf)[: -state.step.size]
    limit = CHANGES_PER_ROW * (jnp.sum(limited, dtype=jnp.int32) + 2 * jnp.sum(problem.free, dtype=jnp.int32))

    def advance(state: WorkingSet) -> WorkingSet:
        state = select(state.entering < 0, _choose_row(problem, norms, state), state)
        changed = _change(problem, whitening, state.replace(entering=jnp.maximum(state.entering, 0)))
        return select(state.entering < 0, state.replace(changes=limit), changed)

    return lax.while_loop(lambda state: state.changes < limit, advance, state.replace(changes=jnp.int32(0)))


def solution_of(state: WorkingSet) -> QPSolution:
    """The step is within its bounds, and exactly on those that are active."""
    size = state.step.size
    lower, upper = state.lower[-size:], state.upper[-size:]
    step = jnp.where(state.slots[-size:] < 0, state.step, jnp.where(state.sides[-size:] > 0, upper, lower))
    return QPSolution(jnp.clip(step, lower, upper), state.multipliers)


def _choose_row(problem: Subproblem, norms: AllRows, state: WorkingSet) -> WorkingSet:
    """The row whose multiplier is most wrong. If none is, `entering` stays -1."""
    step, multipliers = state.step, state.multipliers
    values, eps = apply(problem.normals, step), np.finfo(step.dtype).eps
    above = jnp.where(
        multipliers < problem.caps, values - jnp.where(multipliers < 0, state.lower, state.upper), 0
    )
    below = jnp.where(
        multipliers > -problem.caps, jnp.where(multipliers > 0, state.upper, state.lower) - values, 0
    )
    excess = jnp.maximum(above, below)
    wrong = (state.slots < 0) & (
        excess > problem.tolerance + DEPENDENCE * eps * norms * jnp.max(jnp.abs(step))
    )
    row = jnp.argmax(jnp.where(wrong, excess / norms, -1)).astype(jnp.int32)
    found, rising = jnp.any(wrong), take(above > below, row)
    sense, own = jnp.where(rising, 1, -1).astype(step.dtype), take(multipliers, row)
    sides = put(state.sides, row, jnp.where(own == 0, sense, jnp.sign(own)))
    return state.replace(
        entering=jnp.where(found, row, -1), sense=sense, sides=jnp.where(found, sides, state.sides)
    )


def _change(problem: Subproblem, whitening: Matrix, state: WorkingSet) -> WorkingSet:
    """Move the entering row's multiplier until the row holds, or until some multiplier meets its bound."""
    row, sense, basis, owns = state.entering, state.sense, state.basis, ownership(state)
    index, is_free = jnp.arange(state.slots.size, dtype=jnp.int32), ~jnp.any(owns, axis=1)
    normal, targets = take(problem.normals, row), jnp.where(state.sides > 0, state.upper, state.lower)
    products, whole = apply(basis, normal), apply(whitening, normal)
    outside = jnp.where(is_free, products, 0)
    square = dot(outside, outside)
    independent = square > (DEPENDENCE * np.finfo(square.dtype).eps) ** 2 * dot(whole, whole)
    direction = jnp.where(independent, _combine(outside, basis), 0)
    gap = jnp.maximum(sense * (dot(normal, state.step) - take(targets, row)), 0)
    full = jnp.where(independent, gap / square, jnp.inf)

    rates = sense * jnp.where(index == row, 1, -jnp.sum(jnp.where(owns, products[:, None], 0), axis=0))
    outwards = (rates * state.sides > 0) | (state.lower == state.upper)
    ends = jnp.where(outwards, jnp.where(rates > 0, problem.caps, -problem.caps), 0)
    room = jnp.where(rates != 0, jnp.maximum((ends - state.multipliers) / rates, 0), jnp.inf)
    blocker, partial = jnp.argmin(room).astype(jnp.int32), jnp.min(room)
    added, stuck = independent & (full <= partial), ~(jnp.minimum(full, partial) < jnp.inf)
    length = jnp.where(stuck, 0, jnp.minimum(full, partial))
    blocked = (index == blocker) & ~added & ~stuck

    slot, freed = jnp.argmax(jnp.abs(outside)).astype(jnp.int32), take(state.slots, blocker)
    dropped = select(freed >= 0, _without(problem, basis, is_free, jnp.maximum(freed, 0)), basis)
    state = state.replace(
        step=state.step - sense * length * direction,
        multipliers=jnp.where(blocked, ends, state.multipliers + length * rates),
        basis=jnp.where(added, _with(basis, products, outside, direction, slot), dropped),
        slots=jnp.where(added & (index == row), slot, jnp.where(blocked, -1, state.slots)),
        entering=jnp.where(added | (blocker == row), -1, row),
        changes=jnp.where(stuck, np.iinfo(np.int32).max, state.changes + 1),
    )
    # The way from a distant unconstrained minimiser leaves rounding errors in the active rows.
    errors = jnp.sum(
        jnp.where(ownership(state), (targets - apply(problem.normals, state.step))[None], 0), axis=1
    )
    return state.replace(step=state.step + _combine(errors, state.basis))


def _with(basis: Matrix, products: Vector, outside: Vector, direction: Vector, slot: Count) -> Matrix:
    """The basis once a row with these `products` owns `slot`. A reflection turns the null space for it."""
    square, pivot = dot(outside, outside), take(outside, slot)
    mirror = put(outside, slot, pivot + jnp.sign(pivot) * jnp.sqrt(square))
    basis -= (2 * mirror / dot(mirror, mirror))[:, None] * _combine(mirror, basis)[None]
    owned = direction / square
    return put(basis - (products - outside)[:, None] * owned[None], slot, owned)


def _without(problem: Subproblem, basis: Matrix, is_free: Array, slot: Count) -> Matrix:
    """The basis once `slot` has joined the null space."""
    vector = take(basis, slot)
    image = _combine(apply(problem.factor, vector), problem.factor) + problem.ridge * vector
    square = dot(vector, image)
    basis -= jnp.where(is_free, 0, apply(basis, image) / square)[:, None] * vector[None]
    return put(basis, slot, vector / jnp.sqrt(square))


def ownership(state: WorkingSet) -> Array:
    """For each vector of the basis and each row, whether the row owns the vector."""
    return jnp.arange(state.step.size, dtype=jnp.int32)[:, None] == state.slots[None]


def _combine(weights: Vector, vectors: Matrix) -> Vector:
    return jnp.sum(weights[:, None] * vectors, axis=0)
