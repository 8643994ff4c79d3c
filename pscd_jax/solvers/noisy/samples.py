"""Counted samples of a `Noisy` function: at one point, or as the function of a whole descent."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._model.context import Context
from pscd_jax._model.evaluation import Request, Wanted
from pscd_jax._model.incumbent import Incumbent
from pscd_jax._model.sample_average import SampleAverage, key_of_sample, running_mean, zeros_like_output
from pscd_jax._util.pytree import Node, PyTree
from pscd_jax._util.types import Count, Flag, Key, Scalar, Vector
from pscd_jax.objective import Objective

T = TypeVar("T")

# Samples are also averaged in so many groups, whose differences give the error of a paired comparison.
GROUPS = 8


class Estimate(Node):
    """The mean at one point."""

    mean: Scalar  # +inf if any sample is undefined
    stderr: Scalar
    groups: Float[Array, " groups"]
    aux: PyTree


def as_count(number: Any) -> Count:
    """A number of samples: at least 1."""
    return jnp.clip(jnp.floor(number), 1, 2**30).astype(jnp.int32)


def in_turn(
    objective: Objective, is_due: Flag, work: Callable[[Objective, T], tuple[Objective, T]], state: T
) -> tuple[Objective, T]:
    """`Objective.when`. Under `vmap` every lane does the `work`, so the others get no samples for it."""
    context = copy.copy(objective.context)
    context.max_evals = jnp.where(is_due, context.max_evals, 0)
    own, state = Objective(context, objective.incumbent).when(is_due, work, state)
    return Objective(objective.context, own.incumbent), state


def _allowed(objective: Objective, count: Count) -> Count:
    return jnp.clip(objective.remaining, 0, count).astype(jnp.int32)


def _moments(objective: Objective, x: Vector, key: Key, count: Count, wanted: Wanted) -> tuple[Any, ...]:
    """Of the value or the gradient: the mean, its standard error and the groups' sums; and the mean aux."""
    context, inputs, dtype = objective.context, objective.context.inputs, objective.dtype
    point = context.decode(x)

    @jax.jit
    def one(number: Count) -> tuple[Array, PyTree]:
        found = context.function.evaluate(
            Request(point, wanted), inputs.space, key_of_sample(inputs.data, key, number)
        )
        if wanted is Wanted.VALUE:
            return found.value.astype(dtype), found.aux
        return inputs.space.encode_gradient(found.gradient, point), None

    def add(i: Count, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        (old, squares, sums), sample = carry, one(i)
        new = running_mean(old, sample, i)
        if wanted is Wanted.VALUE:
            sums += jnp.where(np.arange(GROUPS, dtype=np.int32) == i % GROUPS, sample[0], 0)
        return new, squares + (sample[0] - old[0]) * (sample[0] - new[0]), sums

    zeros = zeros_like_output(one, count)
    (mean, aux), squares, sums = lax.fori_loop(
        np.int32(0), count, add, (zeros, zeros[0], jnp.zeros(GROUPS, dtype))
    )
    size = count.astype(dtype)
    stderr = jnp.sqrt(squares / size / (size - 1))
    return mean, jnp.where(stderr == stderr, stderr, jnp.inf), sums, aux


def estimate_value(objective: Objective, x: Vector, key: Key, count: Count) -> tuple[Objective, Estimate]:
    count = _allowed(objective, count)
    mean, stderr, sums, aux = _moments(objective, x, key, count, Wanted.VALUE)
    sizes = (count + GROUPS - 1 - np.arange(GROUPS, dtype=np.int32)) // GROUPS
    estimate = Estimate(
        jnp.where(jnp.isnan(mean), jnp.inf, mean), stderr, sums / sizes.astype(sums.dtype), aux
    )
    return _counted(objective, count, 0, 0), estimate


def estimate_gradient(
    objective: Objective, x: Vector, key: Key, count: Count
) -> tuple[Objective, Vector, Vector]:
    """The mean gradient and its standard errors. Where it is not finite, it is NaN."""
    count = _allowed(objective, count)
    mean, stderr, _, _ = _moments(objective, x, key, count, Wanted.GRADIENT)
    return _counted(objective, 0, count, 0), jnp.where(jnp.isfinite(mean), mean, jnp.nan), stderr


def averaged(objective: Objective, key: Key, count: Count, max_evals: Count) -> Context:
    """The problem whose function is the mean of `count` samples. Each of its evaluations costs that many."""
    context: Any = copy.copy(objective.context)
    count = _allowed(objective, count)
    context.function, context.suspend = SampleAverage(context.function, key, count), None
    context.max_evals = context.max_values = jnp.where(count > 0, max_evals, 0).astype(objective.nfev.dtype)
    # With a target, a global solver puts off its optimality check, which would only prove things of the
    # samples.
    context.stop_value = np.finfo(context.function.value_dtype).min
    return context


def with_cost_of(objective: Objective, before: Incumbent, after: Incumbent, count: Count) -> Objective:
    """Count what was spent on such a problem, between two of its incumbents."""
    changes = (getattr(after, name) - getattr(before, name) for name in ("nfev", "ngev", "joined"))
    return _counted(objective, *(change * count.astype(change.dtype) for change in changes))


def _counted(objective: Objective, values: Any, gradients: Any, joined: Any) -> Objective:
    old = objective.incumbent
    values, gradients, joined = (jnp.asarray(each, old.nfev.dtype) for each in (values, gradients, joined))
    new = old.replace(nfev=old.nfev + values, ngev=old.ngev + gradients, joined=old.joined + joined)
    return Objective(objective.context, new)
