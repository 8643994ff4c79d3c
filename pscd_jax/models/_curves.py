"""The shapes that are not peaks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._util.checks import as_integer
from pscd_jax.models._extent import Extent, Range
from pscd_jax.models._shape import Basic, Repeated

# An exponential or a power changes by at most this many factors of e on the way from its origin to the data.
MAX_EXPONENT = 30.0


class Exponential(Repeated):
    """`n` decays `amplitude * exp(-rate * (x - origin))`. A single one may also grow, at a negative rate.

    Here and in other shapes, `origin` is 0 unless the data lie far from 0. It is then a fixed parameter.
    """

    PARAMETERS = ("amplitude", "rate")
    SORTED_BY = "rate"
    HAS_ORIGIN = True

    def _values(self, x: Array, *params: Any) -> Array:
        amplitude, rate = params
        return amplitude * jnp.exp(-rate * x)

    def _ranges(self, data: Extent) -> list[Range]:
        xp, span = data.xp, data.span
        fastest = MAX_EXPONENT / xp.maximum(abs(data.first - data.origin), 6 * data.closest)
        rate = Range(1e-3 / span, fastest, 0.2 / span, fastest / 2)
        if self.n == 1:
            rate = Range(-MAX_EXPONENT / data.reach, fastest, -5 / span, xp.minimum(30 / span, fastest))
        return [Range.linear(data.size), rate._replace(plausible=(-np.inf, 100 / data.closest))]


class Sinusoid(Repeated):
    """`n` waves `amplitude * sin(2 * pi * frequency * (x - origin) + phase)`."""

    PARAMETERS = ("amplitude", "frequency", "phase")
    SORTED_BY = "frequency"
    CHANGES_SIGN = True
    HAS_ORIGIN = True

    def _values(self, x: Array, *params: Any) -> Array:
        amplitude, frequency, phase = params
        return amplitude * jnp.sin(2 * math.pi * frequency * x + phase)

    def _ranges(self, data: Extent) -> list[Range]:
        frequency = Range.of(0.1 / data.span, 0.5 / data.spacing, (1e-3 / data.span, np.inf))
        return [Range(0.0, np.inf, 0.0, data.size), frequency, Range.linear(math.pi)]


@dataclasses.dataclass(frozen=True)
class Polynomial(Basic):
    """`c0 + c1 * (x - origin) + ...`, a background.

    Args:
        degree: the highest power.
    """

    HAS_ORIGIN = True

    degree: int = 1

    def __post_init__(self) -> None:
        vars(self)["degree"] = as_integer("degree", self.degree, least=0)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(f"c{power}" for power in range(self.degree + 1))

    @property
    def linear(self) -> tuple[str, ...]:
        return self.parameters

    def _values(self, x: Array, *params: Any) -> Array:
        total = params[-1] + jnp.zeros_like(x)
        for coefficient in params[-2::-1]:
            total = total * x + coefficient
        return total

    def _ranges(self, data: Extent) -> list[Range]:
        powers = range(self.degree + 1)
        return [Range.linear(data.size / data.span**power, data.level * (power == 0)) for power in powers]


class Logistic(Basic):
    """The step `height / (1 + exp(-rate * (x - center)))`. Beside a polynomial, `rate` is positive."""

    PARAMETERS = ("height", "center", "rate")
    SORTED_BY = "center"

    def _values(self, x: Array, *params: Any) -> Array:
        height, center, rate = params
        return height * jax.nn.sigmoid(rate * (x - center))

    def _ranges(self, data: Extent) -> list[Range]:
        first, last, span = data.first, data.last, data.span
        center = Range(first - span, last + span, first, last, (first - 10 * span, last + 10 * span))
        steepest = 10 / data.closest
        return [Range.linear(data.size), center, Range(-steepest, steepest, -40 / span, 40 / span)]


class PowerLaw(Basic):
    """`amplitude * x**exponent`, for `x` that is not negative."""

    PARAMETERS = ("amplitude", "exponent")

    def _values(self, x: Array, *params: Any) -> Array:
        amplitude, exponent = params
        return amplitude * x**exponent

    def _ranges(self, data: Extent) -> list[Range]:
        if isinstance(data.first, float) and data.first < 0:
            raise ValueError(
                f"PowerLaw needs x of 0 or more, and xdata goes down to {data.first:g}. Shift it."
            )
        return [Range.linear(data.size), Range(-20.0, 20.0, -4.0, 4.0)]
