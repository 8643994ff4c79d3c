"""The polish: a descent from a move's start, which is given up as soon as it is not worth finishing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pscd_jax._tree import Node
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.auto.archive import Archive, first
from pscd_jax.solvers.auto.moves.base import Start
from pscd_jax.solvers.chart import Chart
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.quasi_newton.curvature import Curvature
from pscd_jax.solvers.quasi_newton.descent import Descent
from pscd_jax.solvers.vectors import dot

# A descent is given up when this many times its recent decreases would not take it below the value to beat.
# Less saves evaluations, but loses descents that cross a plateau.
# An inherited curvature predicts better, and needs less.
HOPE, INHERITED_HOPE = 100.0, 30.0
# It is heading into a known minimum when its Newton step ends this near to it, as a share of the step.
NEAR = 0.3
# Or when its gradient points away from it with this cosine, and the slope fits the drop as it does in a bowl.
AIM, BOWL = 0.95, (1.0, 5.0)
MOST_ITERATIONS, MOST_ITERATIONS_PER_VARIABLE = 1000, 150


class Borrowed(Node):
    """A descent by any local solver, with the fields of a `Descent` that the search reads."""

    point: Array
    value: Array
    left: Array
    iterations: Array
    status: Array
    x: Array  # `point` in the solver's coordinates
    state: Any

    @classmethod
    def begin(
        cls, solver: Solver, objective: Objective, chart: Chart, start: Start, key: Array
    ) -> tuple[Objective, "Borrowed"]:
        x, value = chart.decode(objective, start.point), start.value
        inner, state = solver.init(objective._branch(x, value), key)
        status = jnp.where(value < jnp.inf, Status.RUNNING, Status.STALLED).astype(jnp.int32)
        descent = cls(start.point, value, jnp.full_like(value, jnp.inf), jnp.int32(0), status, x, state)
        return descent._follow(objective, inner, chart)

    def iterate(self, solver: Solver, objective: Objective, chart: Chart) -> tuple[Objective, "Borrowed"]:
        inner, state = solver.step(objective._branch(self.x, self.value), self.state)
        # A step of another solver may gain nothing and the next one much, so past decreases fade slowly.
        drop = self.value - inner.best_value
        left = jnp.where(self.iterations == 0, drop, jnp.maximum(drop, 0.9 * self.left))
        status = jnp.asarray(solver.report(inner, state).status, jnp.int32)
        descent = self.replace(left=left, iterations=self.iterations + 1, status=status, state=state)
        return descent._follow(objective, inner, chart)

    def _follow(self, outer: Objective, inner: Objective, chart: Chart) -> tuple[Objective, "Borrowed"]:
        descent = self.replace(point=chart.encode(inner.best_x), value=inner.best_value, x=inner.best_x)
        return outer._merge(inner, self.value), descent


class Polish(Node):
    descent: Descent | Borrowed
    origin: Array  # (n,) where it began
    beat: Array  # the value that it must get below to be worth finishing
    known: Array  # the archive's row that it was heading into, or -1
    active: Array

    @classmethod
    def begin(
        cls,
        solver: Solver | None,
        objective: Objective,
        chart: Chart,
        start: Start,
        beat: Array,
        curvature: Curvature,
        inherit: Array,
        key: Array,
    ) -> tuple[Objective, "Polish"]:
        """Begin with `solver`, or with our own descent where that is None."""
        descent: Descent | Borrowed
        if solver is None:
            descent = Descent.begin(start.point, start.value, start.radius, curvature, inherit)
        else:
            objective, descent = Borrowed.begin(solver, objective, chart, start, key)
        return objective, cls(descent, start.point, beat, jnp.int32(-1), start.value < jnp.inf)

    @classmethod
    def idle(
        cls, solver: Solver | None, objective: Objective, chart: Chart, curvature: Curvature, key: Array
    ) -> "Polish":
        """A polish of the right shapes that has nothing to do."""
        start = Start(chart.lower, objective.best_value, objective.best_value)
        _, shapes = jax.eval_shape(
            lambda: cls.begin(solver, objective, chart, start, start.value, curvature, jnp.bool_(False), key)
        )
        return jax.tree.map(jnp.zeros_like, shapes)

    @property
    def finished(self) -> Array:
        """Whether the descent came to its own end."""
        size = self.origin.size
        too_long = self.descent.iterations >= MOST_ITERATIONS + MOST_ITERATIONS_PER_VARIABLE * min(size, 1000)
        return (self.descent.status != Status.RUNNING) | too_long

    def iterate(
        self, solver: Solver | None, objective: Objective, chart: Chart, archive: Archive
    ) -> tuple[Objective, "Polish"]:
        descent: Descent | Borrowed
        if isinstance(self.descent, Descent):
            objective, descent = self.descent.iterate(objective, chart)
            hope = jnp.where(descent.inherited, INHERITED_HOPE, HOPE)
            may_be_known = descent.value > self.beat
            known = lax.cond(may_be_known, _destination, lambda *_: jnp.int32(-1), descent, chart, archive)
        else:
            assert solver is not None
            objective, descent = self.descent.iterate(solver, objective, chart)
            hope = jnp.asarray(HOPE)
            known = jnp.where(descent.value > self.beat, archive.find(descent.point), -1)
        hopeless = (descent.iterations > 2) & (descent.value - hope * descent.left > self.beat)
        polish = self.replace(descent=descent, known=known)
        return objective, polish.replace(active=~polish.finished & ~hopeless & (known < 0))


def _destination(descent: Descent, chart: Chart, archive: Archive) -> Array:
    """The row of the known minimum that the descent is heading into, or -1."""
    drops, direction = descent.value - archive.values, descent.direction
    ahead = archive.squared_distances(chart.clip(descent.point + direction))
    lands = (
        (descent.iterations > 1)
        & (ahead < NEAR**2 * dot(direction, direction))
        & (drops < -2 * descent.slope)
    )
    steepest = jnp.max(jnp.abs(descent.gradient))
    uphill = descent.gradient / steepest
    along = jnp.sum((descent.point[None] - archive.points) * uphill[None], axis=1)
    aims = along**2 > AIM**2 * dot(uphill, uphill) * archive.squared_distances(descent.point)
    aims &= (along * steepest > BOWL[0] * drops) & (along * steepest < BOWL[1] * drops)
    return first((drops >= 0) & ((descent.informed & lands) | aims))
