"""The search for the least mean of a `Noisy` function."""

from pscd_jax.solvers.noisy.solver import MIN_BUDGET, NoisySearch

__all__ = ["MIN_BUDGET", "NoisySearch"]
