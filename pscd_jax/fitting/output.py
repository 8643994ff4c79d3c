"""One array of `ydata`, with its uncertainty."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from pscd_jax._util.pytree import Node, is_traced, static
from pscd_jax._util.types import Count
from pscd_jax.fitting.arrays import aligned, namespace
from pscd_jax.fitting.counts import check_counts, deviance_residuals
from pscd_jax.fitting.missing import first_entry

# A covariance matrix may miss symmetry by this much, as a correlation. More would hide a wrong matrix.
MAX_ASYMMETRY = 1e-5


class Output(Node):
    y: Inexact[Array, "*shape"]  # 0 where omitted
    sigma: Float[Array, "*#shape"] | None
    cholesky: Float[Array, "m m"] | None  # of the covariance matrix, if `sigma` was one
    used: Bool[Array, "*shape"] | None  # None where nothing may be omitted
    gaps: Bool[Array, "*shape"] | None = None  # the points whose predictors are missing
    trials: Float[Array, "*#shape"] | None = None  # for binomial counts
    is_count: bool = static(False)

    @classmethod
    def of(cls, y: Any, sigma: Any | None, gaps: Any | None) -> "Output":
        """`gaps` marks the points whose predictors are missing; None means that no point is omitted."""
        xp = namespace(y, sigma, gaps)
        used = None if gaps is None else ~(gaps | xp.isnan(y))
        cholesky = None
        if sigma is not None and sigma.dtype.kind == "c":
            raise TypeError("sigma must be real. It holds for the real and the imaginary part alike.")
        if sigma is not None and y.size != 1 and sigma.shape == (y.size, y.size):
            used = _with_weight(used, xp.diagonal(sigma).reshape(y.shape), y.shape)
            sigma, cholesky = None, _cholesky(sigma, used)
        elif sigma is not None:
            sigma = _spread(sigma, y.shape)
            used = _with_weight(None if used is None else used & ~xp.isnan(sigma), sigma, y.shape)
            sigma = sigma if used is None else xp.where(used, sigma, 1)
            _check_positive(sigma)
        return cls(y if used is None else xp.where(used, y, 0), sigma, cholesky, used, gaps)

    def as_counts(self, trials: Any | None) -> "Output":
        """These data as Poisson counts, or as the successes in `trials`. A point with none does not count."""
        used = self.used
        if trials is not None:
            if (spread := aligned(trials, self.y.shape)) is None:
                raise ValueError(
                    f"trials has shape {trials.shape}, but ydata has shape {self.y.shape}. Give one number, "
                    "or one for each point."
                )
            xp = namespace(spread, used)
            trials = spread if used is None else xp.where(used, spread, 1)
            used = _with_weight(used, xp.where(trials == 0, np.inf, 1), self.y.shape)
        check_counts(self.y, trials)
        y = self.y if not is_traced(self.y) else jnp.where(self.y < 0, np.nan, self.y)
        return self.replace(y=y, used=used, trials=trials, is_count=True)

    @property
    def observed(self) -> Any:
        """What the model's values are to match."""
        return self.y if self.trials is None else self.y / namespace(self.trials).maximum(self.trials, 1)

    @property
    def count(self) -> Count | int:
        """The real numbers that are fitted."""
        return (self.y.size if self.used is None else self.used.sum()) * (1 + (self.y.dtype.kind == "c"))

    @property
    def deviations(self) -> Any:
        """The size of each point's uncertainty, given the points before it."""
        if self.cholesky is not None:
            return self.cholesky.diagonal().reshape(self.y.shape)
        return 1 if self.sigma is None else self.sigma

    def residuals(
        self, values: Inexact[Array, "..."], shifts: Sequence[Array] = ()
    ) -> Inexact[Array, "*shape"]:
        """`values - y` in units of the uncertainty, and without correlation.

        `shifts` are the changes of `values` by one standard deviation of each predictor.
        """
        values, *shifts = (each.reshape(self.y.shape) if each.ndim else each for each in (values, *shifts))
        if self.is_count:
            used: Any = True if self.used is None else self.used
            values = jnp.where(used, values.astype(self.y.dtype), 0.5)
            return jnp.where(used, deviance_residuals(values, self.y, self.trials), 0)
        difference = values - self.y
        if self.used is not None:
            difference = jnp.where(self.used, difference, 0)
        if self.cholesky is not None:
            cholesky = jnp.asarray(self.cholesky, difference.dtype)
            whitened = jax.scipy.linalg.solve_triangular(cholesky, difference.ravel(), lower=True)
            return whitened.reshape(self.y.shape)
        if self.sigma is None:
            return difference
        if not shifts:
            return difference / self.sigma
        # The effective variance: Orear, American Journal of Physics, 1982.
        return difference / self.sigma / jnp.sqrt(1 + jnp.sum((jnp.stack(shifts) / self.sigma) ** 2, axis=0))


def _with_weight(used: Any | None, sigma: Any, shape: tuple[int, ...]) -> Any | None:
    """`used`, without the points whose uncertainty is infinite."""
    if not is_traced(sigma) and not (sigma == np.inf).any():
        return used
    weighted = namespace(sigma).broadcast_to(sigma != np.inf, shape)
    return weighted if used is None else used & weighted


def _check_positive(sigma: Any) -> None:
    if is_traced(sigma) or not (bad := ~(sigma > 0)).any():
        return
    remedy = "Give that point its uncertainty, or sigma=inf to leave it out."
    if (sigma == 0).any():
        remedy = (
            "If sigma is sqrt(counts), pass likelihood='poisson' in its place, since dropping or reweighting "
            "empty bins biases the answer. For other data, give that point its uncertainty."
        )
    raise ValueError(f"sigma must be positive, but {first_entry('sigma', sigma, bad)}. {remedy}")


def _spread(sigma: Any, shape: tuple[int, ...]) -> Any:
    if (spread := aligned(sigma, shape)) is None:
        size = int(np.prod(shape))
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata has shape {shape}. Give one number, an array of "
            f"ydata's shape, or a covariance matrix of shape {(size, size)}."
        )
    return spread


def _cholesky(covariance: Any, used: Any | None) -> Any:
    xp = namespace(covariance, used)
    if used is not None:
        both = used.reshape(-1, 1) & used.reshape(1, -1)
        covariance = xp.where(both, covariance, xp.eye(used.size, dtype=covariance.dtype))
    if xp is jnp:
        return jnp.linalg.cholesky(covariance)
    demand = (
        "A two-dimensional sigma is a covariance matrix, and must be finite, symmetric and positive definite"
    )
    remedy = "For independent points, give their standard deviations in the shape of ydata."
    sizes = np.sqrt(np.abs(np.diagonal(covariance)))
    finite = np.isfinite(covariance).all()
    if not finite or (np.abs(covariance - covariance.T) > MAX_ASYMMETRY * np.outer(sizes, sizes)).any():
        raise ValueError(f"{demand}; this one is not {'symmetric' if finite else 'finite'}. {remedy}")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError(f"{demand}; this one is singular or indefinite. {remedy}") from None
