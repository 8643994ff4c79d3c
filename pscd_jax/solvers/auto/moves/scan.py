"""Scan: one gradient holds a slope for every coordinate.

Take gradients on a Latin hypercube, integrate each coordinate's slopes along its own axis, and take each
curve's lowest point. For a nearly separable function that is the global minimum, at a cost that does not grow
with the number of variables.

For the sampling see McKay, Beckman and Conover, "A comparison of three methods for selecting values of input
variables in the analysis of output from a computer code", Technometrics, 1979.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pscd_jax._util.pytree import Node, put, take
from pscd_jax._util.types import Count, Flag, Points, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.moves.base import (
    Candidates,
    Move,
    MoveContext,
    Outcome,
    Start,
    Surveyed,
    Variables,
    normal,
)
from pscd_jax.solvers.auto.moves.restart import MAX_MEMBERS
from pscd_jax.solvers.common.random import pick
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import apply, row_sums

# Gradients in one scan. It is a prime, so that every stride visits every cell.
CELLS = 47
INVERSES = np.array([0] + [pow(stride, -1, CELLS) for stride in range(1, CELLS)], np.int32)
# One scan in this many covers the whole box. The others cover a window around the current minimum.
FULL_SCAN_PERIOD = 4
# Each coordinate's window is sized to hold this many dips: more reach farther, fewer are integrated better.
DIPS = 3.5
WINDOW_JITTER = 0.3
# The first step of the polish, in cells.
RADIUS = 0.2
# A scan is costly, so it goes early only on ripples: where a descent from a fresh sample falls this many
# times more steeply than the other samples lie above its end.
RIPPLE_RATIO, RIPPLE_SMOOTHING, WEIGHT_ON_RIPPLES = 15.0, 0.3, 14.0
# The function is not separable if a scan's proposal is no lower than its samples. Its weight is multiplied by
# the first factor each time, and by the second otherwise.
AFTER_FAILURE, AFTER_SUCCESS, MIN_SEPARABILITY = 0.4, 2.0, 0.03


class Grid(Node):
    """Gradient `k` is taken in cell `(stride * k + shift) % CELLS` of each coordinate."""

    origin: Vector  # the place of cell 0
    spacing: Vector
    stride: Int[Array, " n"]
    shift: Int[Array, " n"]

    def point(self, k: Count) -> Vector:
        cell = lax.rem(self.stride * k + self.shift, np.int32(CELLS))
        return self.origin + self.spacing * cell.astype(self.spacing.dtype)


class Samples(NamedTuple):
    taken: Count
    gradients: Float[Array, "cells n"]
    lowest: Scalar
    normals: Float[Array, "cells n"] | None  # the active constraints' gradients, times their multipliers


class Integral(NamedTuple):
    """Each coordinate's curve, integrated up to some cell."""

    height: Vector
    lowest: Vector  # the height of the lowest dip so far
    place: Vector  # of that dip, in cells
    dips: Vector  # how many there have been


class Scan(Move):
    NAME = "scan"
    SURVEYED = CELLS

    windows: Vector  # as fractions of the box
    bottom: Vector  # the lowest points of the last scan's curves
    radius: Scalar
    rounds: Count
    lowest_sample: Scalar  # of the last scan
    separability: Scalar  # from 0 to 1
    ripples: Scalar  # from 0 to 1; negative before the first descent

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "Scan":
        size, dtype = len(draws), draws.dtype
        zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
        return cls(jnp.ones(size, dtype), jnp.zeros(size, dtype), zero, jnp.int32(0), zero, one, -one)

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        return (
            (context.tuning.scan_weight + WEIGHT_ON_RIPPLES * jnp.maximum(self.ripples, 0))
            * self.separability
            * average_reward
        )

    @property
    def _covers_box(self) -> Flag:
        return lax.rem(self.rounds, np.int32(FULL_SCAN_PERIOD)) == 0

    def survey(self, objective: Objective, context: MoveContext) -> tuple[Objective, "Scan"]:
        """A value comes before each gradient, which is costly, and means nothing where that is undefined."""
        grid, cube, dtype = self._grid(context), context.cube, objective.dtype

        def add(objective: Objective, samples: Samples) -> tuple[Objective, Samples]:
            point = grid.point(samples.taken)
            objective, value = cube.value(objective, point)
            zero = jnp.zeros_like(point)
            objective, slopes = objective.when(
                value < jnp.inf,
                lambda objective, _: _slopes(objective, cube, point),
                (zero, zero if objective.rows else None),
            )
            gradients, normals = jax.tree.map(
                lambda rows, new: put(rows, samples.taken, jnp.where(jnp.isfinite(new), new, 0)),
                (samples.gradients, samples.normals),
                slopes,
            )
            return objective, Samples(
                samples.taken + 1, gradients, jnp.minimum(samples.lowest, value), normals
            )

        rows = jnp.zeros((CELLS, context.size), dtype)
        empty = Samples(jnp.int32(0), rows, jnp.asarray(jnp.inf, dtype), rows if objective.rows else None)
        objective, (_, gradients, lowest, normals) = objective.repeat(
            lambda samples: samples.taken < CELLS, add, empty
        )
        if normals is not None:
            # The Lagrangian's gradient. The multipliers at one minimum belong to its ripple, so they are
            # refitted.
            factor = jnp.sum(gradients * normals) / jnp.sum(normals**2)
            gradients -= jnp.where(jnp.isfinite(factor), factor, 0) * normals
        return objective, self.integrate(grid, gradients).replace(lowest_sample=lowest)

    def survey_points(self, context: MoveContext) -> Points:
        return jax.vmap(self._grid(context).point)(jnp.arange(CELLS, dtype=jnp.int32))

    def after_survey(self, context: MoveContext, found: Surveyed) -> "Scan":
        return self.integrate(self._grid(context), found.gradients).replace(
            lowest_sample=jnp.min(found.values)
        )

    def _grid(self, context: MoveContext) -> Grid:
        cube, (jitter, offset, order) = context.cube, context.coordinate_uniforms.T
        window = jnp.minimum(self.windows * jnp.exp(WINDOW_JITTER * normal(jitter)), 1)
        window = jnp.where(self._covers_box, 1, window) * cube.sides
        edge = jnp.clip(context.current.point - window / 2, cube.lower, cube.upper - window)
        order = pick(order, CELLS * (CELLS - 1))
        stride, shift = 1 + lax.div(order, np.int32(CELLS)), lax.rem(order, np.int32(CELLS))
        return Grid(edge + offset * window / CELLS, window / CELLS, stride, shift)

    def integrate(self, grid: Grid, gradients: Float[Array, "cells n"]) -> "Scan":
        """Find each coordinate's lowest point from the gradients on `grid`."""
        inverse = jnp.asarray(INVERSES).at[grid.stride].get(mode="promise_in_bounds")
        cells = jnp.arange(CELLS, dtype=jnp.int32)[:, None]
        taken = lax.rem((cells + CELLS - grid.shift[None]) * inverse[None], np.int32(CELLS))
        slopes = jnp.take_along_axis(gradients, taken, axis=0, mode="promise_in_bounds")

        def integrate_cell(cell: Count, curve: Integral) -> Integral:
            height, lowest, place, dips = curve
            before, after = take(slopes, cell), take(slopes, cell + 1)
            dip, fraction = (before < 0) & (after >= 0), before / (before - after)
            bottom = height + before * fraction / 2
            lower = dip & (bottom < lowest)
            place = jnp.where(lower, cell.astype(fraction.dtype) + fraction, place)
            return Integral(
                height + (before + after) / 2,
                jnp.where(lower, bottom, lowest),
                place,
                dips + dip.astype(dips.dtype),
            )

        zero = jnp.zeros_like(grid.spacing)
        curve = Integral(zero, jnp.where(slopes[0] >= 0, zero, jnp.inf), zero, zero)
        height, lowest, place, dips = lax.fori_loop(np.int32(0), np.int32(CELLS - 1), integrate_cell, curve)
        windows = jnp.minimum(grid.spacing * CELLS * jnp.clip((DIPS / (dips + 0.5)) ** 1.5, 0.25, 2), 1)
        return self.replace(
            windows=jnp.where(self._covers_box & (self.rounds > 0), self.windows, jnp.maximum(windows, 1e-6)),
            bottom=grid.origin + grid.spacing * jnp.where(height < lowest, CELLS - 1, place),
            radius=RADIUS * jnp.sqrt(jnp.sum(grid.spacing**2)),
            rounds=self.rounds + 1,
        )

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        return self.bottom

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["Scan", Start]:
        chosen = candidates.lowest()
        factor = jnp.where(chosen.value < self.lowest_sample, AFTER_SUCCESS, AFTER_FAILURE)
        separability = jnp.clip(factor * self.separability, MIN_SEPARABILITY, 1)
        return self.replace(separability=separability), Start.at(chosen, self.radius)

    def learn(self, outcome: Outcome, is_own: Flag) -> "Scan":
        end, origin = outcome.end, outcome.origin
        # Only a restart's samples count, and they fill few of the rows.
        points, values = outcome.candidates.points[:MAX_MEMBERS], outcome.candidates.values[:MAX_MEMBERS]
        higher = (values > origin.value) & (values < jnp.inf)
        curvatures = (values - end.value) / row_sums((points - end.point[None]) ** 2)
        wide = jnp.sum(jnp.where(higher, curvatures, 0)) / jnp.sum(higher, dtype=curvatures.dtype)
        ratio = (origin.value - end.value) / origin.squared_distance(end) / wide
        seen = jnp.where(outcome.new & (ratio > 0), 1 / (1 + (RIPPLE_RATIO / ratio) ** 3), 0)
        ripples = jnp.where(self.ripples < 0, seen, self.ripples + RIPPLE_SMOOTHING * (seen - self.ripples))
        return self.replace(ripples=jnp.where(outcome.from_restart, ripples, self.ripples))


def _slopes(
    objective: Objective, cube: UnitCube, point: Vector
) -> tuple[Objective, tuple[Vector, Vector | None]]:
    if (standing := objective.incumbent.standing) is None:
        objective, gradient = cube.gradient(objective, point)
        return objective, (gradient, None)
    x = cube.decode(objective, point)
    objective, found = objective.differentiate(x)
    normal = apply(found.jacobian.T, standing.multipliers)
    return objective, (found.gradient * cube.slope(x), normal * cube.slope(x))
