"""Fit two overlapping lines on a sloping background to a spectrum of counts, with no starting guess.

Give a file name to save the picture of the fit.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import pscd_jax as pscd

jax.config.update("jax_enable_x64", True)


def spectrum(energy, p):
    """The second line is placed by its distance from the first, so the two cannot change places."""
    lines = [(p["first"], p["centre"]), (p["second"], p["centre"] + p["splitting"])]
    peaks = sum(height * jnp.exp(-(((energy - centre) / p["width"]) ** 2) / 2) for height, centre in lines)
    return peaks + p["background"] + p["slope"] * energy


TRUE = {
    "first": 400,
    "second": 150,
    "centre": 41,
    "splitting": 7,
    "width": 2.5,
    "background": 120,
    "slope": -0.5,
}
BOUNDS = {
    "first": (0, 2000),
    "second": (0, 2000),
    "centre": (0, 100),
    "splitting": (0, 50),
    "width": (0.5, 20),
    "background": (0, 1000),
    "slope": (-10, 10),
}

energy = np.arange(100)
counts = np.random.default_rng(0).poisson(spectrum(energy, TRUE))
fit = pscd.curve_fit(spectrum, energy, counts, BOUNDS, likelihood="poisson")
print(fit)

if __name__ == "__main__" and len(sys.argv) > 1:
    fit.plot().savefig(sys.argv[1])
