"""Products with the constraints' Jacobian and with the Lagrangian's Hessian. Neither matrix is formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pscd_jax._model.feasibility import Rows, Table
from pscd_jax._util.types import Scalar, Vector
from pscd_jax.objective import Objective

Lagrangian = Callable[[Vector, Rows], tuple[Scalar, Table, Vector]]


class Products(NamedTuple):
    """The derivatives at one point, which together count as one gradient."""

    gradient: Vector  # of the Lagrangian
    forward: Callable[[Vector], tuple[Rows, Vector]]  # with the Jacobian and with the Hessian
    transposed: Callable[[Rows], Vector]

    @classmethod
    def of(cls, lagrangian: Lagrangian, x: Vector, multipliers: Rows) -> "Products":
        def both(x: Vector) -> tuple[Rows, Vector]:
            _, table, gradient = lagrangian(x, multipliers)
            return table[0], gradient

        (_, gradient), forward = jax.linearize(both, x)
        # The gradient is linear in the multipliers.
        transposed = jax.linearize(lambda weights: lagrangian(x, weights)[2], multipliers)[1]
        return cls(gradient, forward, transposed)

    @classmethod
    def at(
        cls, objective: Objective, x: Vector, multipliers: Rows, lengths: Vector, scales: Rows
    ) -> "Products":
        """In the solver's coordinates divided by `lengths`, and of the constraints times `scales`."""
        context, space = objective.context, objective.context.inputs.space

        def lagrangian(x: Vector, multipliers: Rows) -> tuple[Scalar, Table, Vector]:
            # The bounds have no slope here, so the exponential is not clipped to them.
            log = space.logarithmic
            point = x if log is None else jnp.where(log, jnp.exp(jnp.where(log, x, 0)), x)
            value, table, gradient = context.function.lagrangian(
                point, multipliers, space, context.inputs.data
            )
            return value, table, space.encode_gradient(gradient, point)

        own, is_free = cls.of(lagrangian, x, multipliers), objective.lower < objective.upper

        def scaled(vector: Vector) -> Vector:
            return jnp.where(is_free, lengths * vector, 0)

        def forward(vector: Vector) -> tuple[Rows, Vector]:
            changes, bends = own.forward(scaled(vector))
            return scales * changes, scaled(bends)

        return cls(scaled(own.gradient), forward, lambda weights: scaled(own.transposed(scales * weights)))
