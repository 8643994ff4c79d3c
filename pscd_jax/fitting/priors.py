"""Gaussian priors on parameters. Each is one more residual, and counts as a data point."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._model.space import Space
from pscd_jax._util.layout import as_array, is_float
from pscd_jax._util.pytree import Node, PyTree, is_traced, static
from pscd_jax.fitting.arrays import namespace
from pscd_jax.fitting.names import coordinates, names_of


class Priors(Node):
    means: Float[Array, " k"]
    sigmas: Float[Array, " k"]
    places: tuple[int, ...] = static()  # in the flat vector

    @classmethod
    def of(cls, priors: Any, space: Space) -> "Priors":
        if not isinstance(priors, Mapping):
            raise TypeError(f"priors must be a dict such as {{'rate': (mean, sigma)}}, not {priors!r}.")
        names, places, rows = names_of(space.layout), list[int](), []
        for name, pair in priors.items():
            found, label = coordinates("priors", name, names), f"priors[{name!r}]"
            if type(pair) not in (tuple, list) or len(pair) != 2:
                raise TypeError(f"{label} must be a pair (mean, sigma), not {pair!r}.")
            mean, sigma = (as_array(label, each).ravel().astype(space.dtype) for each in pair)
            if not {mean.size, sigma.size} <= {1, len(found)}:
                raise ValueError(f"{label} covers {len(found)} parameters. Give one number, or one for each.")
            if not is_traced(mean, sigma) and not (np.isfinite([*mean, *sigma]).all() and (sigma > 0).all()):
                raise ValueError(
                    f"{label} needs a finite mean and a finite, positive sigma, not {pair!r}. To fix a "
                    "parameter, give its value in the box."
                )
            places += found
            rows.append([namespace(each).broadcast_to(each, (len(found),)) for each in (mean, sigma)])
        means, sigmas = map(namespace(rows).concatenate, zip(*rows, strict=True))
        return cls(means, sigmas, tuple(places))

    def residuals(self, params: PyTree) -> Float[Array, " k"]:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params) if is_float(leaf)])
        return (jnp.stack([flat[place] for place in self.places]) - self.means) / self.sigmas
