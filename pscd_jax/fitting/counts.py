"""Counts as residuals: signed deviances, whose squares add up to twice the negative log-likelihood.

Each is `(expected - counts) * sqrt(weight)`, with a weight that is smooth where the two are equal. For the
series see Loader, "Fast and accurate computation of binomial probabilities", 2000.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._util.pytree import is_traced
from pscd_jax.fitting.missing import first_entry

LIKELIHOODS = ("gaussian", "poisson", "binomial")
# Where `|expected - counts|` is below this fraction of their sum, a series of so many terms avoids
# cancellation.
NEAR, TERMS = 0.1, 7


def deviance_residuals(values: Array, counts: Array, trials: Array | None) -> Array:
    """For expected counts; or with `trials`, for probabilities. They are NaN where those are impossible."""
    if trials is None:
        return (values - counts) * jnp.sqrt(_weight(values, counts))
    weight = _weight(trials * values, counts) + _weight(trials * (1 - values), trials - counts)
    return (trials * values - counts) * jnp.sqrt(weight)


def _weight(expected: Array, counts: Array) -> Array:
    """The Poisson deviance, divided by `(expected - counts)²`."""
    # The floor keeps a far tail finite, and the third power of its reciprocal too.
    floor = float(np.finfo(expected.dtype).tiny) ** 0.25
    expected = jnp.where(expected < 0, np.nan, jnp.maximum(expected, floor))
    v, seen = (expected - counts) / (expected + counts), counts > 0
    is_near = jnp.abs(v) < NEAR
    v, series = jnp.where(is_near, v, 0), jnp.zeros_like(v)
    for k in reversed(range(TERMS)):
        series = 1 / (2 * k + 3) + v * v * series
    near = 2 * (1 - (1 - v) * v * series) / (expected + counts)
    safe = jnp.where(seen, counts, 1)
    ratio = jnp.where(is_near | ~seen, 2, expected / safe)
    far = 2 * (1 - jnp.log(ratio) / (ratio - 1)) / (ratio - 1) / safe
    return jnp.where(is_near, near, jnp.where(seen, far, 2 / expected))


def check_counts(counts: Any, trials: Any | None) -> None:
    """Raise for concrete counts that cannot be. Traced ones give no finite value."""
    if counts.dtype.kind == "c":
        raise TypeError("ydata is complex, and counts are real. Leave likelihood out.")
    if is_traced(counts, trials):
        return
    if (bad := counts < 0).any():
        raise ValueError(
            f"Counts cannot be negative, but {first_entry('ydata', counts, bad)}. If a background has been "
            "subtracted, fit the raw counts, and add the background to the model."
        )
    if trials is None:
        return
    if (bad := ~((trials >= 0) & (trials < np.inf))).any():
        raise ValueError(f"trials must be finite and not negative, but {first_entry('trials', trials, bad)}.")
    if (bad := counts > trials).any():
        raise ValueError(
            f"There are more successes than trials: {first_entry('ydata', counts, bad)}, out of "
            f"{np.broadcast_to(trials, counts.shape)[bad][0]:g}. Pass the number of trials at each point as "
            "trials=, which is 1 by default."
        )


def intervals(counts: np.ndarray, trials: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval of one standard deviation: for a count, or for the fraction of `trials`."""
    if trials is None:
        middle, half = counts + 0.5, np.sqrt(counts + 0.25)
    else:
        spread = counts * (trials - counts) / np.where(trials > 0, trials, 1)
        middle, half = (counts + 0.5) / (trials + 1), np.sqrt(spread + 0.25) / (trials + 1)
    return middle - half, middle + half
