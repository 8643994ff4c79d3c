"""The increasing function that leads from a sum of squares to the caller's value."""

import jax.numpy as jnp

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Scalar


class Link(Node):
    """The value is `factor * squares**power + offset`. A power of 0 stands for the logarithm."""

    factor: Scalar
    offset: Scalar
    power: Scalar

    def value(self, squares: Scalar) -> Scalar:
        logarithm = jnp.log(squares)
        return (
            self.factor * jnp.where(self.power == 0, logarithm, jnp.exp(self.power * logarithm)) + self.offset
        )

    def squares(self, value: Scalar) -> Scalar:
        scaled = (value - self.offset) / self.factor
        return jnp.exp(jnp.where(self.power == 0, scaled, jnp.log(jnp.maximum(scaled, 0)) / self.power))

    def slope(self, squares: Scalar) -> Scalar:
        squares = jnp.maximum(squares, jnp.finfo(squares.dtype).tiny ** 0.5)
        return (
            self.factor
            * jnp.where(self.power == 0, 1, self.power)
            * jnp.exp((self.power - 1) * jnp.log(squares))
        )
