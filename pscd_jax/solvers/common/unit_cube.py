"""Coordinates in which the box is a cube of side 1, so that the units of `x` do not matter."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Flag, Mask, Matrix, Scalar, Vector
from pscd_jax.objective import Objective

# Bounds of one sign whose ratio is above this mark a variable that is searched on a log scale.
LOG_SCALE_RATIO = 30.0
# The logarithm levels off at this fraction of the far bound. A bound such as 1e-30, which only keeps a
# variable from 0, would otherwise turn nearly all of the cube into a plateau.
LOG_SCALE_FLOOR = 1e-4
# A side that differs from the usual one by this factor is taken to be in other units.
OTHER_UNITS = 300.0


class UnitCube(Node):
    """The map between the cube and the box.

    The cube is not moved to the origin: that would cost a small `x` in a wide box its relative precision.
    """

    lower: Vector  # the cube's bounds
    upper: Vector
    scale: Vector  # a linear coordinate is `scale * point`
    rate: Vector  # a log-scaled one is `near + scale * expm1(rate * point)`; 0 for a linear one
    near: Vector  # the bound that is nearer to 0
    # With an `Objective.region`, that is the cube of side 1, and the bounds lie beyond its faces.
    faces: tuple[Vector, Vector] | None = None
    periodic: Mask | None = None  # the coordinates that repeat from face to face

    @classmethod
    def of(cls, objective: Objective) -> "UnitCube":
        if objective.context.region is None:
            return cls._between(objective, objective.lower, objective.upper)
        first, last = objective.region
        cube = cls._between(objective, first, last)
        # A logarithm must begin at the bound itself, which it cannot if that has the other sign.
        near = jnp.where(first > 0, objective.lower, objective.upper)
        log_scaled = (cube.rate != 0) & (near * cube.near >= 0)
        width, far = jnp.where(last > first, last - first, 1), jnp.where(first > 0, last, first)
        rate = jnp.sign(cube.near) * jnp.log1p((far - near) / cube.scale)
        cube = cube.replace(
            scale=jnp.where(log_scaled | (cube.rate == 0), cube.scale, width),
            rate=jnp.where(log_scaled, rate, 0),
            near=jnp.where(log_scaled, near, 0),
        )
        lower, upper, *faces = map(cube.place_of, (objective.lower, objective.upper, first, last))
        return cube.replace(lower=lower, upper=upper, faces=tuple(faces), periodic=objective.periodic)

    @classmethod
    def _between(cls, objective: Objective, lower: Vector, upper: Vector) -> "UnitCube":
        width = jnp.minimum(upper - lower, np.finfo(objective.dtype).max / 4)
        bounded = jnp.isfinite(lower) & jnp.isfinite(upper)
        # Where a side is open, the start is the only hint at the units.
        magnitude = jnp.max(jnp.where(bounded, 0, jnp.abs(objective.best_x)))
        scale = jnp.where(bounded, width, magnitude)
        scale = jnp.where(scale > 0, scale, 1)
        positive = lower > 0
        near, far = jnp.where(positive, lower, upper), jnp.where(positive, upper, lower)
        log_scaled = bounded & (positive | (upper < 0)) & (jnp.abs(far) > LOG_SCALE_RATIO * jnp.abs(near))
        if objective.logarithmic is not None:
            log_scaled &= ~objective.logarithmic
        if objective.integer is not None:
            asked = objective.context.inputs.space.log
            log_scaled &= ~objective.integer if asked is None else ~objective.integer | asked
        base, sign = jnp.maximum(jnp.abs(near), LOG_SCALE_FLOOR * jnp.abs(far)), jnp.sign(near)
        return cls(
            lower=jnp.where(log_scaled, jnp.minimum(sign, 0), lower / scale),
            upper=jnp.where(log_scaled, jnp.maximum(sign, 0), upper / scale),
            scale=jnp.where(log_scaled, sign * base, scale),
            rate=jnp.where(log_scaled, sign * jnp.log1p(width / base), 0),
            near=near,
        )

    @classmethod
    def uniform(cls, objective: Objective) -> "UnitCube":
        """Linear coordinates with one scale, apart from those whose sides are far from the usual length.

        Among many variables, bounds differ for other reasons than units, as along an obstacle.
        """
        cube, (first, last) = cls.of(objective), objective.region
        own = jnp.where(cube.rate != 0, last - first, cube.scale)
        is_free = objective.lower < objective.upper
        usual = jnp.exp(jnp.sum(jnp.where(is_free, jnp.log(own), 0)) / objective.dimension.astype(own.dtype))
        scale = jnp.where((own > OTHER_UNITS * usual) | (own < usual / OTHER_UNITS), own, usual)
        return cls._linear(objective, scale)

    @classmethod
    def around(cls, objective: Objective, scales: Vector) -> "UnitCube":
        """Linear coordinates in proportion to `scales`, in which the best point has a size of about 1.

        The sides of this cube have any length. Powers of two keep the point exact.
        """
        size = jnp.max(jnp.abs(objective.best_x) / scales)
        return cls._linear(objective, scales * jnp.maximum(size, 1))

    @classmethod
    def _linear(cls, objective: Objective, scale: Vector) -> "UnitCube":
        scale = jnp.minimum(scale, np.finfo(objective.dtype).max / 4)
        bits, info = np.dtype(f"int{8 * scale.dtype.itemsize}"), np.finfo(scale.dtype)
        exponent = lax.bitcast_convert_type(jnp.maximum(scale, info.tiny), bits) & -(1 << info.nmant)
        scale, zero = lax.bitcast_convert_type(exponent, scale.dtype), jnp.zeros_like(scale)
        region = objective.context.region
        faces = region and (region[0] / scale, region[1] / scale)
        return cls(
            objective.lower / scale, objective.upper / scale, scale, zero, zero, faces, objective.periodic
        )

    @property
    def span(self) -> Vector:
        """1; 0 for a fixed coordinate; any length on an open side and after `around`."""
        return self.upper - self.lower

    @property
    def corner(self) -> Vector:
        """The lowest corner of the part in which starts are drawn."""
        return self.lower if self.faces is None else self.faces[0]

    @property
    def sides(self) -> Vector:
        """The lengths of that part."""
        return self.span if self.faces is None else self.faces[1] - self.faces[0]

    def encode(self, x: Vector) -> Vector:
        return self.clip(self.place_of(x))

    def place_of(self, x: Vector) -> Vector:
        warped = jnp.log1p((x - self.near) / self.scale) / self.rate
        return jnp.where(self.rate != 0, warped, x / self.scale)

    def decode(self, objective: Objective, point: Vector) -> Vector:
        """The point of the box. A face of the cube gives exactly the bound."""
        x = jnp.where(
            self.rate != 0, self.near + self.scale * jnp.expm1(self.rate * point), self.scale * point
        )
        return jnp.where(
            point <= self.lower, objective.lower, jnp.where(point >= self.upper, objective.upper, x)
        )

    def value(self, objective: Objective, point: Vector) -> tuple[Objective, Scalar]:
        return objective.value(self.decode(objective, point))

    def squares(self, objective: Objective, point: Vector) -> tuple[Objective, Scalar]:
        """`value`, as the sum of the residuals' squares."""
        objective, value = self.value(objective, point)
        return objective, objective.squares(value)

    def gradient(self, objective: Objective, point: Vector) -> tuple[Objective, Vector]:
        """The gradient in the cube, NaN where the function's is. It is otherwise finite."""
        x = self.decode(objective, point)
        objective, gradient = objective.gradient(x, if_nan=jnp.nan)
        huge = np.finfo(objective.dtype).max / 1e4 / objective.size
        infinite = jnp.abs(gradient) == np.finfo(objective.dtype).max
        gradient *= self.slope(x)
        infinite |= jnp.abs(gradient) > huge
        # An infinite slope says which way is down, but its size would drown the other slopes.
        steepest = jnp.max(jnp.where(infinite | jnp.isnan(gradient), 0, jnp.abs(gradient)))
        return objective, jnp.where(
            infinite, jnp.sign(gradient) * jnp.where(steepest > 0, steepest, 1), gradient
        )

    def linearize(self, objective: Objective, point: Vector) -> tuple[Objective, tuple[Matrix, Vector]]:
        """`Objective.linearize` in the cube."""
        x = self.decode(objective, point)
        objective, (factor, projected) = objective.linearize(x)
        return objective, (factor * self.slope(x)[None], projected)

    def slope(self, x: Vector) -> Vector:
        """The derivative of `decode`, where it gives `x`."""
        return jnp.where(self.rate != 0, self.rate * (x - self.near + self.scale), self.scale)

    def clip(self, point: Vector) -> Vector:
        return jnp.minimum(jnp.maximum(point, self.lower), self.upper)

    def wrap(self, point: Vector) -> Vector:
        """The same point, with its periodic coordinates between the faces."""
        if self.periodic is None:
            return point
        return jnp.where(
            self.periodic, point - self.sides * jnp.floor((point - self.corner) / self.sides), point
        )

    def place(self, fraction: Vector, evenly: Flag | bool = False) -> Vector:
        """The point at `fraction` of each side: of the cube, or with `evenly` of the box itself."""
        if evenly is False:
            return self.corner + fraction * self.sides
        rate = jnp.abs(self.rate)
        warped = jnp.log1p(fraction * jnp.expm1(rate)) / self.rate
        return jnp.where((rate > 0) & evenly, warped, self.corner + fraction * self.sides)

    def reflect(self, point: Vector) -> Vector:
        """Fold a point that left the cube back into it."""
        if self.faces is not None:
            return self.clip(2 * self.clip(point) - point)
        outside = (point < self.lower) | (point > self.upper)
        half = (point - self.lower) / 2
        return jnp.where(outside, self.place(1 - jnp.abs(1 - 2 * (half - jnp.floor(half)))), point)

    def is_blocked(self, point: Vector, direction: Vector) -> Mask:
        """Where a face of the cube stands in the way of `direction`."""
        return ((point <= self.lower) & (direction <= 0)) | ((point >= self.upper) & (direction >= 0))
