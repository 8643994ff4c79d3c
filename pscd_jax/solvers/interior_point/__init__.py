"""What takes the place of `SQP` for many variables under constraints."""

from pscd_jax.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
