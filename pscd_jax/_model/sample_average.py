"""The mean of a `Noisy` function over some keys, which is a function that gives the same value again.

A `Noisy` is traced with its key as the first number of its `args`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pscd_jax._model.evaluation import Evaluation, Request
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._util.layout import is_float
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.types import Count, Key, Scalar, Vector

# The derivatives of an answer are those of the mean over so many samples. Their error falls with its root.
DIFFERENTIATED_SAMPLES = 1024


def key_of_sample(data: Data, key: Key, number: Count) -> Data:
    """`data`, with the key of the sample that has this `number`."""
    numbers = [jax.random.fold_in(key, number), *data.args.numbers[1:]]
    return data.replace(args=data.args.replace(numbers=numbers))


def running_mean(mean: PyTree, sample: PyTree, number: Count) -> PyTree:
    """`mean`, with the sample of this `number`, from 0. A leaf that is no float takes the sample's value."""

    def add(old: Array, new: Array) -> Array:
        if not is_float(new):
            return new
        return jnp.where(jnp.isinf(old), old + new, old + (new - old) / (number + 1).astype(new.dtype))

    return jax.tree.map(add, mean, sample)


def zeros_like_output(fun: Callable[..., PyTree], *arguments: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(fun, *arguments))


class SampleAverage:
    """Stands for `function` in a `Context`. Every point gets the same `count` keys: common random numbers."""

    is_stand_in, is_least_squares, rows, labels = False, False, 0, ()

    def __init__(self, function: TracedFunction, key: Key, count: Count) -> None:
        self._function, self._key, self._count = function, key, count
        self.value_dtype, self.aux_shapes = function.value_dtype, function.aux_shapes

    def evaluate(self, request: Request, space: Space, data: Data) -> Evaluation:
        @jax.jit  # It is traced once, for its shapes and for the loop.
        def one(number: Count) -> Evaluation:
            return self._function.evaluate(request, space, key_of_sample(data, self._key, number))

        first = zeros_like_output(one, self._count)
        return lax.fori_loop(np.int32(0), self._count, lambda i, mean: running_mean(mean, one(i), i), first)

    def original(self, data: Data) -> None:
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class FixedAverage:
    """Stands for `function` where an answer is differentiated, which needs a loop of known length."""

    function: TracedFunction

    def __call__(self, x: Vector, space: Space, data: Data) -> tuple[Scalar, PyTree]:
        return self._mean(lambda data: self.function(x, space, data), data)

    def derivative(self, x: Vector, space: Space, data: Data) -> tuple[Scalar, PyTree, Vector]:
        return self._mean(lambda data: self.function.derivative(x, space, data), data)

    def original(self, data: Data) -> None:
        return None

    def _mean(self, sample: Callable[[Data], PyTree], data: Data) -> PyTree:
        one = jax.checkpoint(lambda number: sample(key_of_sample(data, data.args.numbers[0], number)))
        numbers = jnp.arange(DIFFERENTIATED_SAMPLES, dtype=jnp.int32)
        first = zeros_like_output(one, numbers[0])
        return lax.scan(lambda mean, i: (running_mean(mean, one(i), i), None), first, numbers)[0]
