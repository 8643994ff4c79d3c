"""The starts that a caller gives a global search: several points, a function that draws them, or both."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pscd_jax._model.space import Space
from pscd_jax._tracing.interpreter import run, without_constants
from pscd_jax._tracing.structure import structure_of_program
from pscd_jax._util.pytree import Node, PyTree, static
from pscd_jax._util.types import Count, Key, Points, Vector

# So many samples set the scales.
SAMPLES = 32
# A coordinate has the scale of its whole array unless its own differs by more than this factor. Scales that
# differ only by chance would spoil a problem's conditioning.
SAME_SCALE = 3.0


@dataclasses.dataclass(frozen=True)
class SamplerProgram:
    """A sampler as it was when it was traced. Two are equal if they compute the same."""

    identity: Hashable
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


class Sampler(Node):
    constants: list[Array]  # what it closes over
    program: SamplerProgram = static()

    @classmethod
    def of(cls, sampler: Callable[[Key], PyTree], space: Space) -> "Sampler":
        def flat(key: Key) -> Vector:
            return jnp.asarray(space.flatten(sampler(key), "What the sampler returns"))

        traced = jax.make_jaxpr(flat)(jax.random.key(0))
        identity = structure_of_program(traced.jaxpr, [None] * len(traced.consts)).key
        return cls(list(traced.consts), SamplerProgram(identity, without_constants(traced)))

    def __call__(self, key: Key) -> Vector:
        """A flat point in the user's units."""
        return run(self.program.jaxpr, *self.constants, key)[0]


class Starts(Node):
    given: Points | None  # in the user's units; NaN stands for the middle of a range
    sampler: Sampler | None
    count: Count | None = None  # where only so many of the last rows are in use


@jax.jit
def region_of(starts: Starts, space: Space) -> tuple[Vector, Vector]:
    """The part of the space that has the mean and the spread of the samples, or else of the given starts."""
    points: Any = starts.given
    if starts.sampler is not None:
        points = lax.map(starts.sampler, jax.random.split(jax.random.key(0), SAMPLES))
    points = jax.vmap(space.encode)(jnp.clip(points, space.lower[None], space.upper[None]))
    mean, own = jnp.nanmean(points, axis=0), jnp.nanstd(points, axis=0)
    pooled = jnp.concatenate(
        [jnp.full(own[leaf].size, jnp.sqrt(jnp.mean(own[leaf] ** 2))) for leaf in space.layout.slices()]
    )
    is_distinct = (own > SAME_SCALE * pooled) | (own < pooled / SAME_SCALE)
    spread = jnp.where(is_distinct & (own > 0) & (starts.sampler is not None), own, pooled)
    # An array that always starts at one value, as a bias does, takes the scale of the others.
    spread = jnp.where(spread > 0, spread, jnp.sqrt(jnp.mean(own**2)))
    half = float(np.sqrt(3)) * spread
    first, last = (
        jnp.clip(space.decode(side), space.lower, space.upper) for side in (mean - half, mean + half)
    )
    return first, last
