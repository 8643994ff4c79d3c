"""The statistics by which a fit is judged, and models are compared."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pscd_jax._util.pytree import is_traced
from pscd_jax.fitting.arrays import namespace

if TYPE_CHECKING:
    from pscd_jax.fitting.fit import Fit


def p_value(fit: "Fit") -> Any:
    if fit.chi_square is None or fit.dof is None or not fit.absolute_sigma:
        return None
    xp = namespace(fit.chi_square, fit.dof)
    dof = xp.where(xp.greater(fit.dof, 0), fit.dof, np.nan)
    if is_traced(fit.chi_square, fit.dof):
        return jax.scipy.special.gammaincc(dof / 2, fit.chi_square / 2)
    from scipy.special import chdtrc

    return chdtrc(dof, np.asarray(fit.chi_square, float))


def parameter_count(fit: "Fit") -> Any:
    if fit.free_count is None:  # A pickle of an earlier release.
        return np.sum(np.less(fit.problem.space.lower, fit.problem.space.upper), axis=-1)
    return namespace(fit.free_count).asarray(fit.free_count)


def point_count(fit: "Fit") -> Any:
    """The residuals that count; None for a likelihood."""
    if fit.dof is None:
        return None
    if fit.points is None:
        return np.asarray(fit.dof) + parameter_count(fit)
    return namespace(fit.points).asarray(fit.points)


def deviance(fit: "Fit") -> Any:
    """Twice the negative log-likelihood, up to a constant of the data. With unknown errors it is lmfit's."""
    xp = namespace(fit.fun, fit.dof)
    value = xp.asarray(fit.fun)
    if fit.dof is None or fit.absolute_sigma:
        default = 0.5 if fit.dof is None else 1
        return value / (default if fit.errordef is None else xp.asarray(fit.errordef))
    points = point_count(fit)
    with np.errstate(divide="ignore"):
        return points * xp.log(value / points)
