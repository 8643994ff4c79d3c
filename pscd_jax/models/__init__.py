"""The usual shapes of a curve, for `curve_fit`. They propose their own bounds from the data."""

from pscd_jax.models._curves import Exponential, Logistic, Polynomial, PowerLaw, Sinusoid
from pscd_jax.models._peaks import Gaussian, Lorentzian, Voigt
from pscd_jax.models._shape import Shape

__all__ = [
    "Exponential",
    "Gaussian",
    "Logistic",
    "Lorentzian",
    "Polynomial",
    "PowerLaw",
    "Shape",
    "Sinusoid",
    "Voigt",
]
