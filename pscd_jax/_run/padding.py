"""Round a problem's size up, so that one compiled solver serves many, and an edit finds it on disk.

The added variables are fixed at 0, and the added constraints have no limits. Neither costs an evaluation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.evaluation import Evaluation, Request
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._util.layout import VARIABLE, Layout
from pscd_jax.result import Result

# Larger problems keep their size. With fewer sizes a solver compiles less often, and each step costs more.
SIZES, ROWS = (8, 16), (0, 4, 16, 64)
# For a solver whose state and work grow only linearly with the size.
LINEAR_SIZES = (256, 1500, 3000, 6000, 12_000, 24_000, 48_000)


@dataclasses.dataclass(frozen=True)
class Padding:
    """The problem's own numbers of variables and of constraints, and how many are added to each."""

    size: int
    rows: int
    added_size: int = 0
    added_rows: int = 0

    @classmethod
    def rounding_up(cls, size: int, rows: int, sizes: tuple[int, ...] = SIZES) -> "Padding":
        added = (
            min((n - count for n in choices if n >= count), default=0)
            for count, choices in ((size, sizes), (rows, ROWS))
        )
        return cls(size, rows, *added)

    def inputs(self, inputs: Inputs) -> Inputs:
        """The inputs of the padded problem, whose `x` is a plain vector. They keep the caller's data."""
        space, dtype = inputs.space, inputs.space.dtype

        def pad(vector: Any, fill: Any) -> Any:
            return None if vector is None else _extended(np.asarray(vector), self.added_size, fill)

        layout = Layout(jax.tree.structure(0), (VARIABLE,), ((self.size + self.added_size,),), (dtype,))
        padded = Space(
            pad(space.lower, 0), pad(space.upper, 0), pad(space.log, 0), [], layout, pad(space.integer, 0)
        )
        region, periodic, starts = jax.tree.map(
            lambda each: pad(each, 0), (space.region, space.periodic, inputs.starts)
        )
        return inputs.replace(
            space=padded.replace(region=region, periodic=periodic), x0=pad(inputs.x0, np.nan), starts=starts
        )

    def evaluation(self, found: Evaluation) -> Evaluation:
        """An evaluation of the problem, as one of the padded problem."""
        value, table, gradient, jacobian, factor, projected, *rest = found
        if table is None and gradient is None and factor is None:
            return found
        columns, rows = self.added_size, self.added_rows
        if table is not None:
            table = _extended(table, rows, ((0,), (-np.inf,), (np.inf,)))
        if gradient is not None:
            gradient = _extended(gradient, columns)
        if jacobian is not None:
            jacobian = _extended(_extended(jacobian, columns).mT, rows).mT
        if factor is not None:
            factor, projected = (
                _extended(_extended(factor, columns).mT, columns).mT,
                _extended(projected, columns),
            )
        return Evaluation(value, table, gradient, jacobian, factor, projected, *rest)

    def result(self, known: Result) -> Result:
        return _map_sizes(
            known, lambda x: _extended(x, self.added_size), lambda row: _extended(row, self.added_rows)
        )

    def crop(self, result: Result) -> Result:
        """The inverse of `result`."""
        return _map_sizes(
            result, lambda x: np.asarray(x)[..., : self.size], lambda row: np.asarray(row)[: self.rows]
        )


class PaddedFunction:
    """A function with its padding, for the fused loop. Its closure is the function's space and data."""

    is_stand_in = False

    def __init__(self, function: TracedFunction, padding: Padding) -> None:
        self._function, self._padding, self.rows = function, padding, padding.rows + padding.added_rows
        self.value_dtype, self.aux_shapes, self.labels = (
            function.value_dtype,
            function.aux_shapes,
            function.labels,
        )
        self.is_least_squares = function.is_least_squares

    def evaluate(self, request: Request, space: Space, data: Data) -> Evaluation:
        own: Any = data.closure
        cropped = request._replace(x=request.x[: self._padding.size])
        return self._padding.evaluation(self._function.evaluate(cropped, *own))

    def original(self, data: Data) -> None:
        return None

    def jit(self, program: Callable[..., Any]) -> Any:
        return self._function.jit(_with_padding, program, self._padding)


def _with_padding(
    function: TracedFunction, program: Callable[..., Any], padding: Padding, *inputs: Any
) -> Any:
    return program(PaddedFunction(function, padding), *inputs)


def _map_sizes(result: Result, points: Callable[[Any], Any], rows: Callable[[Any], Any]) -> Result:
    minima, known = result.minima, result.feasibility
    return result.replace(
        x=points(result.x),
        minima=minima and minima.replace(x=points(minima.x)),
        feasibility=known
        and known.replace(violations=rows(known.violations), multipliers=rows(known.multipliers)),
    )


def _extended(array: Any, count: int, fill: Any = 0) -> Any:
    """`array` with `count` more entries along its last axis."""
    if not count:
        return array
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return xp.concatenate([array, _filled((*array.shape[:-1], count), fill, array.dtype)], axis=-1)


_filled = functools.lru_cache(256)(np.full)
