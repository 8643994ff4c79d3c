"""SciPy's calling conventions, for plain NumPy functions."""

from pscd_jax.scipy._api import method, minimize_global
from pscd_jax.scipy._curve_fit import curve_fit

__all__ = ["curve_fit", "method", "minimize_global"]
