"""What an `Objective` is made of: the part that a run never changes, and the part that it adds to."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from pscd_jax._function import Function
from pscd_jax._problem import Problem
from pscd_jax._tree import Node, PyTree


class Tally(Node):
    """What the evaluations so far add up to."""

    x: Array  # (n,) the best point, in the solver's coordinates; before any evaluation, the start
    value: Array  # its value, in the type that `fun` returns
    aux: PyTree
    nfev: Array
    ngev: Array


class Setting:
    """What stays the same during a run. It is closed over, so no loop carries it from lane to lane."""

    def __init__(self, function: Function, problem: Problem, finite: bool) -> None:
        box, limits = problem.box, problem.limits
        self.function, self.problem = function, problem
        self.valid = ~functools.reduce(jnp.logical_or, box._faults(finite).values()).any()
        self.lower, self.upper = box._encode(jnp.asarray(box._lower)), box._encode(jnp.asarray(box._upper))
        self.max_evals = jnp.where(self.valid, limits.max_evals, 0)
        self.max_values = limits.max_values
        # A value of -inf ends a run as a target does.
        self.enough = jnp.where(jnp.isnan(limits.target), -jnp.inf, limits.target)
        self.start = _centre(self.lower, self.upper)
        self.x0 = None
        if problem.x0 is not None:
            self.x0 = jnp.clip(problem.x0, box._lower, box._upper)
            self.start = jnp.where(jnp.isnan(self.x0), self.start, box._encode(self.x0))

    def decode(self, x: Array) -> Array:
        """From the solver's coordinates to the user's. The bounds and `x0` come back to the bit."""
        box = self.problem.box
        if box._log is None:
            return x
        point = jnp.clip(jnp.exp(x), box._lower, box._upper)
        point = jnp.where(x <= self.lower, box._lower, jnp.where(x >= self.upper, box._upper, point))
        if self.x0 is not None:
            point = jnp.where((x == self.start) & ~jnp.isnan(self.x0), self.x0, point)
        return jnp.where(box._log, point, x)

    def empty_tally(self) -> Tally:
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.function.aux_shapes)
        zero = jnp.zeros((), self.max_evals.dtype)
        return Tally(self.start, jnp.full((), jnp.inf, self.function.value_dtype), aux, zero, zero)


def _centre(lower: Array, upper: Array) -> Array:
    """The middle of the box; where a side is open, the point nearest to 0 that is 1 away from the other."""
    middle = jnp.clip(lower / 2 + upper / 2, lower, upper)
    return jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), middle, jnp.clip(0, lower + 1, upper - 1))
