"""The logarithmic barrier on the variables and on the constraints' slacks, which form one vector."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pscd_jax._util.types import Scalar

Joined: TypeAlias = Float[Array, " n+m"]
Sides: TypeAlias = Float[Array, "2 n+m"]  # for the lower limits, and for the upper

# A start is moved this far inside, as a fraction of its scale or of its range.
PUSH = 0.01
# A limit's multiplier stays within this factor of its value on the central path.
MAX_DEVIATION = 1e10
SIGNS = np.array([[1], [-1]], np.int8)


class Barrier(NamedTuple):
    """Points and limits are in their own units. Gaps, steps and multipliers are in those of `lengths`."""

    limits: Sides
    lengths: Joined

    @property
    def is_free(self) -> Bool[Array, " n+m"]:
        return self.limits[0] < self.limits[1]

    @property
    def applies(self) -> Bool[Array, "2 n+m"]:
        return jnp.isfinite(self.limits) & self.is_free[None]

    def gaps(self, point: Joined) -> Sides:
        """1 where there is no limit."""
        return jnp.where(self.applies, SIGNS * (point[None] - self.limits) / self.lengths[None], 1)

    def inside(self, point: Joined) -> Joined:
        lower, upper = self.limits
        margin = PUSH * jnp.minimum(self.lengths, upper - lower)
        return jnp.clip(point, lower + margin, upper - margin)

    def moved(self, point: Joined, step: Joined) -> Joined:
        """Rounding cannot put it on a limit."""
        info = np.finfo(point.dtype)
        margins = jnp.where(self.applies, 2 * info.eps * jnp.abs(self.limits) + info.tiny**0.25, 0)
        return jnp.clip(point + self.lengths * step, *(self.limits + SIGNS * margins))

    def value(self, point: Joined) -> Scalar:
        return -jnp.sum(jnp.log(self.gaps(point)))

    def gradient(self, point: Joined) -> Joined:
        return -jnp.sum(jnp.where(self.applies, SIGNS / self.gaps(point), 0), axis=0)

    def curvature(self, point: Joined, duals: Sides) -> Joined:
        return jnp.sum(duals / self.gaps(point), axis=0)

    def central(self, point: Joined, mu: Scalar) -> Sides:
        """The multipliers on the central path."""
        return jnp.where(self.applies, mu / self.gaps(point), 0)

    def dual_step(self, point: Joined, duals: Sides, step: Joined, mu: Scalar) -> Sides:
        return self.central(point, mu) - duals * (1 + SIGNS * step[None] / self.gaps(point))

    def longest(self, point: Joined, step: Joined, fraction: Scalar) -> Scalar:
        return longest(self.gaps(point), jnp.where(self.applies, SIGNS * step[None], 0), fraction)

    def near_path(self, point: Joined, duals: Sides, mu: Scalar) -> Sides:
        central = self.central(point, mu)
        return jnp.clip(duals, central / MAX_DEVIATION, central * MAX_DEVIATION)


def longest(gaps: Sides, changes: Sides, fraction: Scalar) -> Scalar:
    """The multiple of `changes`, up to 1, that uses no more than this `fraction` of any gap."""
    return jnp.min(jnp.where(changes < 0, -fraction * gaps / changes, 1), initial=1)
