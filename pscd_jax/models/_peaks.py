"""Peaks. Each has its height, its centre and its widths as parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import wofz

from pscd_jax.models._extent import Extent, Range
from pscd_jax.models._shape import Member, Repeated, Shape, terms_of

HALF_WIDTH_OF_GAUSSIAN = math.sqrt(2 * math.log(2))
# A width lies between this fraction of the points' spacing and the span of x. The search starts with widths
# up to this fraction of the span.
NARROWEST, WIDEST_START = 0.25, 0.25


class Peak(Repeated):
    SORTED_BY = "center"
    LORENTZIAN_FRACTION: ClassVar[tuple[float, float]] = (0, 1)  # its range, in the nearest pseudo-Voigt

    def _ranges(self, data: Extent) -> list[Range]:
        plausible = data.first - data.span, data.last + data.span
        width = Range(
            NARROWEST * data.closest, data.span, data.spacing / 2,
            data.xp.maximum(WIDEST_START * data.span, data.spacing), (data.closest / 100, 100 * data.span),
        )  # fmt: skip
        return [Range.linear(data.size), Range.of(data.first, data.last, plausible), width]

    def _area_and_width(self, *params: Any) -> tuple[Any, Any]:
        raise NotImplementedError


class Gaussian(Peak):
    """`n` peaks `height * exp(-((x - center) / sigma)**2 / 2)`."""

    PARAMETERS = ("height", "center", "sigma")
    LORENTZIAN_FRACTION = (0, 0)

    def _values(self, x: Array, *params: Any) -> Array:
        height, center, sigma = params
        return height * jnp.exp(-0.5 * ((x - center) / sigma) ** 2)

    def _area_and_width(self, *params: Any) -> tuple[Any, Any]:
        height, _, sigma = params
        return math.sqrt(2 * math.pi) * height * abs(sigma), 2 * HALF_WIDTH_OF_GAUSSIAN * abs(sigma)


class Lorentzian(Peak):
    """`n` peaks `height / (1 + ((x - center) / gamma)**2)`."""

    PARAMETERS = ("height", "center", "gamma")
    LORENTZIAN_FRACTION = (1, 1)

    def _values(self, x: Array, *params: Any) -> Array:
        height, center, gamma = params
        return height / (1 + ((x - center) / gamma) ** 2)

    def _area_and_width(self, *params: Any) -> tuple[Any, Any]:
        height, _, gamma = params
        return math.pi * height * abs(gamma), 2 * abs(gamma)


class Voigt(Peak):
    """`n` peaks of a `height` at a `center`: a Gaussian of `sigma` convolved with a Lorentzian of `gamma`."""

    PARAMETERS = ("height", "center", "sigma", "gamma")

    def _total(self, terms: Sequence[Member], x: Array, params: Mapping[str, Any]) -> Array:
        table = jnp.array([term.own(params) for term in terms]).T
        dtype = jnp.result_type(table, x, float)
        return _voigts(x.ravel().astype(dtype), table.astype(dtype)).reshape(x.shape)

    def _ranges(self, data: Extent) -> list[Range]:
        *others, width = super()._ranges(data)
        return [*others, width, width._replace(lower=0.0, plausible=(0.0, width.plausible[1]))]

    def _area_and_width(self, *params: Any) -> tuple[Any, Any]:
        height, _, sigma, gamma = params
        # Olivero and Longbothum's estimate (1977) is good to 0.02 %. One Newton step squares that.
        half = 0.5346 * gamma + jnp.sqrt(0.2166 * gamma**2 + (HALF_WIDTH_OF_GAUSSIAN * sigma) ** 2)
        top, side = _faddeeva(jnp.stack([0 * half, half]), sigma, gamma)
        slope = -((half + 1j * gamma) * side).real / sigma**2
        half -= (side.real - top.real / 2) / slope
        return height * math.sqrt(2 * math.pi) * sigma / top.real, 2 * half


def _faddeeva(offset: Array, sigma: Any, gamma: Any) -> Array:
    return wofz((offset + 1j * gamma) / (math.sqrt(2) * sigma))


def _voigts_and_slopes(x: Array, table: Array) -> tuple[Array, Array]:
    """Their sum, and its slope in each entry of the `table`, whose columns are the peaks' parameters."""
    height, center, sigma, gamma = table[..., None]
    # The last column is for the centre, where the profile is to be 1.
    offsets, scale = jnp.pad(x[None] - center, ((0, 0), (0, 1))), 1 / (math.sqrt(2) * sigma)
    z = (offsets + 1j * gamma) * scale
    w = wofz(z)
    slope = 2j / math.sqrt(math.pi) - 2 * z * w
    top = w.real[:, -1:]
    shape = w.real[:, :-1] / top
    widths = (
        (each[:, :-1] - shape * each[:, -1:]) for each in (-(z * slope).real / sigma, -slope.imag * scale)
    )
    slopes = jnp.stack([-slope.real[:, :-1] * scale, *widths]) * (height / top)
    return jnp.sum(height * shape, axis=0), jnp.concatenate([shape[None], slopes])


@jax.custom_jvp
def _voigts(x: Array, table: Array) -> Array:
    return _voigts_and_slopes(x, table)[0]


@_voigts.defjvp
def _voigts_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A matrix product keeps XLA from computing the profile again for each column of a Jacobian."""
    values, slopes = _voigts_and_slopes(*primals)
    along_x = -jnp.sum(slopes[1], axis=0) * tangents[0]
    return values, jnp.tensordot(tangents[1], slopes, precision="highest") + along_x


@dataclasses.dataclass(frozen=True)
class PeakProperties:
    """The area and the full width at half maximum of each peak, as a function of a model's parameters."""

    model: Shape

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for term in terms_of(self.model):
            if isinstance(term.kind, Peak):
                pair = term.kind._area_and_width(*term.own(params))  # noqa: SLF001
                found[f"{term.label}_area"], found[f"{term.label}_fwhm"] = pair
        return found
