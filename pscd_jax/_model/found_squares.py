"""A scalar function that turns out to be a sum of squares, with its residuals.

Its values and gradients still come from the caller's own program.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.link import Link
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._tracing.interpreter import run
from pscd_jax._tracing.singularities import with_finite_slopes
from pscd_jax._tracing.squares import SumOfSquares, Unrecognised
from pscd_jax._util.pytree import is_traced
from pscd_jax._util.types import Residuals, Vector

# Gauss-Newton takes about this many times fewer iterations than BFGS. A gradient costs so many values, and
# the solver's own work in an iteration as much as computing so many numbers.
SAVING, GRADIENT_COST, OVERHEAD = 3, 4, 100_000
# With more variables, a Gauss-Newton step's own factorisations outweigh the saving.
MAX_VARIABLES = 16
# Forward mode cannot pass through these, or would call the host once for each variable.
WITHOUT_JACOBIAN = ("custom_vjp", "custom_lin", "callback", "ffi_call", "shard_map")


def with_residuals(function: TracedFunction, space: Space, data: Data, shares_args: bool) -> TracedFunction:
    """`function` as a `FoundSquares`, if it is one and its Jacobian pays. Runs may not share the `args`."""
    if type(function) is not TracedFunction or function.is_least_squares or space.integer is not None:
        return function
    found = function.keep((FoundSquares, space.size), lambda: FoundSquares.of(function, space))
    if found is None:
        return function
    known = data if shares_args else data.replace(args=jax.tree.map(lambda _: np.nan, data.args))
    inputs = [None if is_traced(each) else each for each in found.inputs(None, space, known)]
    return found if found.form.has_positive_weights(inputs) else function


class FoundSquares(TracedFunction):
    form: SumOfSquares
    _residuals: Any  # their program
    _for_columns: Any  # what runs that for its Jacobian

    @classmethod
    def of(cls, function: TracedFunction, space: Space) -> "FoundSquares | None":
        found, size = object.__new__(cls), space.size
        vars(found).update(vars(function), _compiled={}, is_least_squares=True)
        vars(found).pop("_twin", None)
        is_unusual = found.may_be_random or found.has_effects or found.has_collectives or found._eager
        if size > MAX_VARIABLES or is_unusual or found.value_dtype != space.dtype:
            return None
        if any(word in name for name in found.primitive_names for word in WITHOUT_JACOBIAN):
            return None
        try:
            found.form = form = SumOfSquares(found._program, len(found._inline))
            found._residuals = jax.make_jaxpr(lambda *inputs: [form.residuals(inputs)])(
                *found._program.in_avals
            )
        except (Unrecognised, RecursionError, TypeError, ValueError):
            return None
        found.residual_count = count = found._residuals.out_avals[0].shape[0]
        if jax.export.is_symbolic_dim(count) or count < size or (function.rows and not form.is_plain):
            return None
        cost = min(function.cost, 1e12)
        if (2 + size) * cost + count * size**2 > SAVING * (GRADIENT_COST * cost + OVERHEAD):
            return None
        found._for_columns = with_finite_slopes(found._residuals, len(found._inline), True)
        return found

    def inputs(self, x: Any, space: Space, data: Data) -> list[Any]:
        rest = iter(data.closure)
        inputs = [*(next(rest) if const is None else const for const in self._inline), x]
        inputs += [*space.constants, *data.fun, *data.args.numbers]
        return [*inputs, *data.constraints, x] if self.labels else inputs

    def residuals(self, x: Vector, space: Space, data: Data) -> Residuals:
        inputs = self.inputs(x, space, data)
        if self._for_columns is None:
            return run(self._residuals, *inputs)[0]
        return self._for_columns(self._residuals, None, inputs)[1][0]

    def link(self, space: Space, data: Data) -> Link | None:
        if self.form.is_plain:
            return None
        factor, offset = self.form.factor_and_offset(
            self.inputs(jnp.zeros(space.size, space.dtype), space, data)
        )
        return Link(*(jnp.asarray(each, space.dtype) for each in (factor, offset, self.form.power)))

    def _from_residuals(self, x: Vector, space: Space, data: Data) -> Evaluation:
        value, aux, gradient = self.derivative(x, space, data)
        return Evaluation(value, gradient=gradient, aux=aux, **self.linearize(x, space, data)._asdict())


def link_of(function: Any, space: Space, data: Data) -> Link | None:
    """None where the value is the sum of the residuals' squares itself, or where there are none."""
    return function.link(space, data) if isinstance(function, FoundSquares) else None


def link_on_host(function: TracedFunction, space: Space, data: Data) -> Link | None:
    if not isinstance(function, FoundSquares) or function.form.is_plain:
        return None
    return jax.device_get(function.jit(link_of)(space, data))
