"""How the data scatter around the model: the arguments that say so, and which of them go together."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pscd_jax._util.checks import choose
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax.fitting.arrays import aligned, as_arrays, as_floats, namespace
from pscd_jax.fitting.counts import LIKELIHOODS
from pscd_jax.fitting.missing import first_entry


class NoiseModel(NamedTuple):
    likelihood: str
    sigma: Any
    sigma_x: Any
    trials: Any
    priors: Any

    def checked(self, loss: str) -> "NoiseModel":
        likelihood = choose("likelihood", self.likelihood, LIKELIHOODS)
        is_count, is_robust, has_priors = likelihood != "gaussian", loss != "linear", self.priors is not None
        has_sigma, has_sigma_x = self.sigma is not None, self.sigma_x is not None
        conflicts = {
            f"With likelihood={likelihood!r}, the model itself sets the scatter. Leave sigma, sigma_x and "
            "loss out.": is_count and (has_sigma or has_sigma_x or is_robust),
            "trials goes with likelihood='binomial'. Pass that too, or leave trials out.": (
                self.trials is not None and likelihood != "binomial"
            ),
            "sigma_x is weighed against the errors of ydata. Pass those as sigma.": has_sigma_x
            and not has_sigma,
            "A prior is weighed against the errors of ydata. Pass those as sigma; a fit without priors "
            "estimates them as sqrt(fit.reduced_chi_square).": has_priors and not (has_sigma or is_count),
            "A robust loss would reject a prior as it does an outlier. Leave loss out, and give the outliers "
            "sigma=inf.": has_priors and is_robust,
        }
        for message in filter(conflicts.get, conflicts):
            raise ValueError(message)
        trials = 1 if likelihood == "binomial" and self.trials is None else self.trials
        return self._replace(likelihood=likelihood, trials=trials)

    @property
    def is_absolute(self) -> bool:
        """Whether the size of the scatter must be known, whatever `absolute_sigma` says."""
        return self.likelihood != "gaussian" or self.priors is not None


def errors_of_predictors(sigma_x: Any, x: PyTree, omit: bool) -> list[Any | None]:
    """For each leaf of `x`, its standard deviations in its shape; None for one that is exact."""
    leaves, given = jax.tree.leaves_with_path(x), as_arrays("sigma_x", sigma_x)
    if len(leaves) == 1:
        given = jax.tree.map(lambda _: jax.tree.leaves(given)[0], x)
    by_path = dict(jax.tree.leaves_with_path(given))
    for path in by_path.keys() - dict(leaves).keys():
        raise ValueError(
            f"sigma_x{jax.tree_util.keystr(path)} matches no predictor. Give xdata as a dict of columns, and "
            "sigma_x as a dict with some of its names."
        )
    return [
        None if path not in by_path else _checked(path, by_path[path], leaf, omit) for path, leaf in leaves
    ]


def _checked(path: Any, sigma: Any, x: Any, omit: bool) -> Any:
    name = f"sigma_x{jax.tree_util.keystr(path)}"
    if x.dtype.kind != "f" or (spread := aligned(as_floats(name, sigma, x.dtype), x.shape)) is None:
        raise ValueError(
            f"{name} has shape {sigma.shape}, and its predictor is {x.dtype} of shape {x.shape}. Give one "
            "number, or one for each point of a real predictor."
        )
    xp = namespace(spread)
    spread = xp.where(xp.isnan(spread), 0, spread) if omit else spread
    if not is_traced(spread) and (bad := ~((spread >= 0) & (spread < np.inf))).any():
        raise ValueError(f"{name} must be finite and not negative, but {first_entry(name, spread, bad)}.")
    return xp.broadcast_to(spread, x.shape).astype(x.dtype)
