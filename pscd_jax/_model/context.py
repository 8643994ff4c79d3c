"""The part of an `Objective` that a run never changes."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.evaluation import Evaluation, Request, Wanted, shapes_of_parts
from pscd_jax._model.feasibility import Standing
from pscd_jax._model.found_squares import link_of
from pscd_jax._model.incumbent import Incumbent, Memos
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.memo import Memo
from pscd_jax._model.rounds import evaluate_round
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._util.types import Points, Vector


class Context:
    """What stays the same during a run. Loops close over it, so `vmap` does not copy it for each lane."""

    # In a `Coroutine`, it takes the place of the function.
    suspend: Callable[[Vector, Wanted], Evaluation] | None = None

    def __init__(self, function: TracedFunction, inputs: Inputs, finite: bool) -> None:
        space, limits = inputs.space, inputs.limits
        self.function, self.inputs = function, inputs
        self.link = inputs.link or link_of(function, space, inputs.data)
        bounds = space.unrolled()
        self.lower, self.upper = (space.encode(jnp.asarray(side)) for side in (bounds.lower, bounds.upper))
        self.dimension = jnp.maximum(jnp.sum(self.lower < self.upper, dtype=jnp.int32), 1)
        # The limits are read where they are used, so that a suspended run can be given new ones.
        self.max_evals, self.max_values = limits.max_evals, limits.max_values
        self.stop_value = limits.stop_value
        self.valid: Any = np.True_
        if not function.is_stand_in:  # A plain call has checked its box.
            self.valid = ~functools.reduce(jnp.logical_or, space.faults(finite).values()).any()
            self.max_evals = jnp.where(self.valid, limits.max_evals, 0)
        self.region: Any = bounds.region and tuple(
            jnp.clip(space.encode(jnp.asarray(side)), self.lower, self.upper) for side in bounds.region
        )
        self.start = space.round(_centre(*(self.region or (self.lower, self.upper))))
        self.x0 = None
        if inputs.x0 is not None:
            self.x0 = self._inside(inputs.x0)
            self.start = self.encode(inputs.x0)

    def encode(self, point: Vector) -> Vector:
        """A start from the user's units to the solver's, inside the box. NaN takes the entry of `start`."""
        return jnp.where(jnp.isnan(point), self.start, self.inputs.space.encode(self._inside(point)))

    def _inside(self, point: Vector) -> Vector:
        space = self.inputs.space
        return space.round(jnp.clip(space.wrap(point), space.lower, space.upper))

    def without_caps(self) -> "Context":
        """For a part of a run whose evaluations are counted by the whole."""
        context: Any = copy.copy(self)
        context.max_evals = context.max_values = np.asarray(2**30, self.max_evals.dtype)
        return context

    def within(self, lower: Vector, upper: Vector) -> "Context":
        """The same problem in a part of its box."""
        context = copy.copy(self)
        context.lower, context.upper = lower, upper
        return context

    def decode(self, x: Vector) -> Vector:
        """From the solver's coordinates to the user's. The bounds and `x0` are recovered exactly."""
        space = self.inputs.space
        x = space.wrap(x)
        if (logarithmic := space.logarithmic) is None:
            return x
        point = space.decode(x)
        point = jnp.where(x <= self.lower, space.lower, jnp.where(x >= self.upper, space.upper, point))
        if self.x0 is not None:
            point = jnp.where((x == self.start) & ~jnp.isnan(self.x0), self.x0, point)
        return jnp.where(logarithmic, point, x)

    def evaluate(self, x: Vector, wanted: Wanted, incumbent: Incumbent | None) -> Evaluation:
        """The function at a point of the space. The point and the slopes are in the solver's units."""
        if self.suspend is not None:
            return self.suspend(x, wanted)
        space, point = self.inputs.space, self.decode(x)
        request = Request(point, wanted, incumbent and incumbent.score)
        found = self.function.evaluate(request, space, self.inputs.data)
        return self._in_own_units(found, point)

    def evaluate_round(self, points: Points, wanted: Wanted, demands: Array) -> Evaluation:
        """`evaluate` at several points in one call."""
        inputs, request = self.inputs, Request(jax.vmap(self.decode)(points), wanted, demands=demands)
        if self.function.is_stand_in:
            found = self.function.evaluate(request, inputs.space, inputs.data)
        else:
            found = evaluate_round(self.function, request, inputs.space, inputs.data, inputs.mesh)
        return jax.vmap(self._in_own_units)(found, request.x)

    def _in_own_units(self, found: Evaluation, point: Vector) -> Evaluation:
        if self.inputs.space.log is None:
            return found
        slopes = self.inputs.space.encode_gradient(jnp.ones_like(point), point)
        if found.factor is not None:
            found = found._replace(factor=found.factor * slopes[None])
        if found.gradient is not None:
            found = found._replace(gradient=found.gradient * slopes, jacobian=found.jacobian * slopes[None])
        return found

    def shapes(self, wanted: Wanted) -> Evaluation:
        """Those of an evaluation at one point."""
        function, shapes = self.function, shapes_of_parts(self.start.size, self.function.rows)
        parts = {
            part: jax.ShapeDtypeStruct(
                shapes[part], function.value_dtype if part == "value" else self.start.dtype
            )
            for part in wanted.parts
        }
        return Evaluation(**parts, aux=function.aux_shapes if "value" in parts else None)

    def empty_incumbent(self) -> Incumbent:
        aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.function.aux_shapes)
        zero = jnp.zeros((), self.max_evals.dtype)
        infinity = jnp.full((), jnp.inf, self.function.value_dtype)
        incumbent = Incumbent(self.start, infinity, aux, zero, zero, joined=zero)
        rows, x = self.function.rows, self.start
        if rows:
            table, score = jnp.zeros((3, rows), x.dtype), jnp.full((), jnp.inf, x.dtype)
            incumbent = incumbent.replace(standing=Standing(score, table, table[0]))
        if self.inputs.space.integer is not None:
            blank = self.blank_derivatives()
            memos = Memos(Memo.empty((incumbent.value, blank.table[0])), Memo.empty(blank), zero)
            incumbent = incumbent.replace(memos=memos)
        return incumbent

    def blank_derivatives(self) -> Evaluation:
        shapes = shapes_of_parts(self.start.size, self.function.rows)
        return Evaluation(**{part: jnp.zeros(shapes[part], self.start.dtype) for part in Wanted.BOTH.parts})


def _centre(lower: Vector, upper: Vector) -> Vector:
    """The middle of the box; where a side is open, the point nearest to 0 that is 1 away from the other."""
    middle = jnp.clip(lower / 2 + upper / 2, lower, upper)
    return jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), middle, jnp.clip(0, lower + 1, upper - 1))
