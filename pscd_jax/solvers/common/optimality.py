"""The optimality check, which every solver ends with: whether the best point is a local minimiser.

    try 0 for the coordinates that have all but reached it
    for each of a set of conjugate directions: search the line through the best point, at every scale
    where a line was flat or no parabola: search beside the best point too
    the point passes if no line led lower than rounding explains, and none ended at a wall

Small steps prove nothing: they also happen with a wrong scale, in a narrow valley, at a kink and at a saddle.
So the check looks for a lower value, and takes each variable's scale from the function itself. A lower point
becomes the objective's best, and the solver continues from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.penalized import Penalized
from pscd_jax.result import Status
from pscd_jax.solvers.common.detours import Detours
from pscd_jax.solvers.common.directions import MAX_AXES, Axes, ConjugateGradients, grain, rounding_of_x
from pscd_jax.solvers.common.line_probe import (
    MAX_INTERVALS,
    Gradient,
    LineProbe,
    Shortcut,
    probe_line,
    value_noise,
)
from pscd_jax.solvers.common.spacing import visible_sizes
from pscd_jax.solvers.common.terms import Terms
from pscd_jax.solvers.common.vectors import FALSE, TRUE, constant

# Takes a point and a spacing for each coordinate, and gives the gradient by finite differences.
Differences = Callable[[Objective, Vector, Vector], tuple[Objective, Vector]]

# The first step, relative to |x|, is this power of the rounding error. Less suits kinks; more, noise.
STEP_EXPONENT = 0.3
# A detour starts this many steps away. More outruns the noise of a heavy penalty; less sees a gentler slope.
STEP_ASIDE = 4.0
# A variable without any effect is followed to this many times its extent, in case its scale is that large.
MAX_SCALE_ERROR = 1e20
# A solver continues from this many lower points in a row. One that was found beside a wall counts for more.
MAX_CONTINUATIONS, COST_OF_WALL = 64, 8
# A slope that changes by less than this fraction over a short step is far from any minimum.
STEADY_SLOPE = 0.1


class Verdict(Node):
    """The outcome of the last check."""

    # CONVERGED at a minimiser; RUNNING if the solver should continue from a lower point; else STALLED.
    status: Count
    level: Scalar  # the verdict holds while the best value is not below this
    scales: Vector  # lengths over which the function changes alike in each coordinate
    continuations: Count

    @classmethod
    def none(cls, objective: Objective) -> "Verdict":
        infinity = jnp.full((), jnp.inf, objective.dtype)
        return cls(constant(Status.STALLED), infinity, jnp.ones_like(objective.lower), constant(0))

    def is_current(self, objective: Objective) -> Flag:
        return objective.best_value >= self.level

    def at_minimum(self, objective: Objective) -> Flag:
        return (self.status == Status.CONVERGED) & self.is_current(objective)

    @property
    def found_lower(self) -> Flag:
        return self.status == Status.RUNNING

    def unless_creeping(self, last: "Verdict") -> "Verdict":
        """Stall at the second lower point beside a wall, for a solver that has other ways to go on."""
        creeping = (last.continuations >= COST_OF_WALL) & (self.continuations > last.continuations + 1)
        return select(
            creeping, self.replace(status=constant(Status.STALLED), continuations=constant(0)), self
        )


class CheckSweep(NamedTuple):
    directions: Axes | ConjugateGradients
    detours: Detours
    snapping: Flag  # whether the next line is the one to the snapped point
    x: Vector  # the best point after that line: the one that is judged
    value: Scalar
    rounding: Scalar  # the rise that comes from rounding x
    in_doubt: Flag
    fell: Flag
    shortcut: Shortcut | None


def check_optimality(
    objective: Objective,
    last: Verdict,
    extent: Vector,
    differences: Differences | None = None,
    max_axes: int = MAX_AXES,
) -> tuple[Objective, Verdict]:
    """Check the best point, whose value is finite.

    `extent` is a positive guess at each coordinate's scale; a wrong one costs only evaluations. Up to
    `max_axes` variables each gets a line of its own, which is the more reliable and takes n * n memory.
    """
    eps, start = objective.eps, objective.best_x
    magnitude, default = jnp.abs(start), jnp.minimum(extent, 1)
    sizes = lax.select(magnitude > eps**2 * default, magnitude, default)
    if differences is not None:
        objective, sizes = visible_sizes(objective, sizes, eps**STEP_EXPONENT)
    steps, near = eps**STEP_EXPONENT * sizes, eps**0.5 * extent

    def gradient(objective: Objective, point: Vector, step: Vector) -> tuple[Objective, Vector]:
        if differences is None:
            return objective.gradient(point, if_nan=jnp.nan)
        # The spacing follows the interval in the coordinate that leads, and stays above noise in the others.
        lead = jnp.max(jnp.abs(step) / steps)
        spacing = jnp.where(jnp.abs(step) / steps == lead, jnp.abs(step), jnp.maximum(jnp.abs(step), steps))
        return differences(objective, point, jnp.where(lead > 0, spacing, steps) / 8)

    objective, lower, upper, directions, shortcut = _prepare(
        objective, gradient, sizes, extent, differences is None, max_axes
    )
    # A minimiser at 0 has no scale, and would be approached until the floats underflow.
    snap = directions.snap(start, -start * (magnitude <= near))

    # A coordinate that happens to be near 0 would step aside by too little.
    typical = eps**STEP_EXPONENT * jnp.maximum(sizes, jnp.minimum(extent, jnp.max(sizes * (lower < upper))))
    inside = (lower < start) & (start < upper)

    def search(objective: Objective, sweep: CheckSweep) -> tuple[Objective, CheckSweep]:
        directions, detours, snapping = sweep.directions, sweep.detours, sweep.snapping
        detouring = ~directions.has_more(sweep.fell)
        away = detouring & ~detours.starts_afresh
        x, value = select(away, (detours.x, detours.value), (objective.best_x, objective.best_value))
        spread = STEP_ASIDE * directions.spread(typical) * inside
        direction = lax.select(snapping, snap, directions.direction(x, steps))
        direction = lax.select(detouring, detours.direction(x, spread, lower, upper), direction)
        noise, once = value_noise(objective, value), snapping | (detouring & detours.is_step)
        goal = objective.best_value
        hidden, shortcut = noise + sweep.rounding, sweep.shortcut

        def whole_line(objective: Objective, _: object = None) -> tuple[Objective, LineProbe]:
            return probe_line(
                objective, gradient, x, value, direction, lower, upper, directions.reach, hidden, once
            )

        if shortcut is None:
            objective, probe = whole_line(objective)
        else:

            def by_slopes(
                objective: Objective, old: tuple[Shortcut, LineProbe, Flag]
            ) -> tuple[Objective, tuple]:
                objective, *found = old[0].probe(objective, gradient, direction, lower, upper, hidden)
                return objective, tuple(found)

            blank = LineProbe.before(x, value, constant(MAX_INTERVALS), FALSE)
            is_tried = shortcut.is_smooth & ~(snapping | detouring)
            objective, (shortcut, probe, is_level) = objective.when(
                is_tried, by_slopes, (shortcut, blank, FALSE)
            )
            objective, probe = objective.when(~is_level, whole_line, probe)
            is_smooth = probe.parabolic & probe.curved & ~probe.narrowed & ~probe.in_doubt
            shortcut = shortcut.replace(is_smooth=lax.select(snapping, shortcut.is_smooth, is_smooth))
        best, learning = objective.best_value, ~(snapping | detouring)
        unresolved = learning & directions.is_unresolved(probe, x, eps)
        directions = select(learning, directions.learn(probe, x), directions)
        rounding = sweep.rounding + learning * rounding_of_x(probe, x, eps)
        judged = select(snapping, (objective.best_x, best), (sweep.x, sweep.value))
        bent = learning & (probe.narrowed | (probe.curved & ~probe.parabolic))
        coarse = unresolved | (rounding > noise) | (probe.narrowed & (grain(probe, x, eps) > jnp.abs(value)))
        planned = detours.plan(bent, coarse, directions.flat)
        return objective, CheckSweep(
            directions,
            select(detouring, detours.learn(probe, spread, goal, eps), planned),
            FALSE,
            *judged,
            rounding,
            in_doubt=sweep.in_doubt | (learning & probe.in_doubt),
            fell=best < judged[1] - value_noise(objective, judged[1]) - rounding,
            shortcut=shortcut,
        )

    def has_more(sweep: CheckSweep) -> Flag:
        undecided = ~(sweep.fell | sweep.in_doubt)
        return sweep.directions.has_more(sweep.fell) | (undecided & sweep.detours.has_more())

    value, no = objective.best_value, FALSE
    first = CheckSweep(
        directions, Detours.none(start, value), TRUE, start, value, constant(0, start.dtype), no, no, shortcut
    )
    objective, sweep = objective.repeat(has_more, search, first)
    best, noise = objective.best_value, value_noise(objective, sweep.value)
    # A heavy penalty makes the rounding of x large, which must not excuse a long way down.
    far = jnp.any(jnp.abs(objective.best_x - sweep.x) > jnp.maximum(steps, near))
    fell = sweep.fell | (far & (best < sweep.value - noise))
    continuations = (
        last.continuations + lax.select(sweep.in_doubt, constant(COST_OF_WALL), constant(1))
    ) * fell
    passed = ~(fell | sweep.in_doubt | sweep.detours.in_doubt) & objective.running
    running, converged, stalled = map(constant, (Status.RUNNING, Status.CONVERGED, Status.STALLED))
    status = lax.select(fell & (continuations <= MAX_CONTINUATIONS), running, stalled)
    return objective, Verdict(
        status=lax.select(passed, converged, status),
        level=best - noise - jnp.minimum(sweep.rounding, jnp.abs(best) / 2) * passed,
        scales=sweep.directions.lengths(steps),
        continuations=continuations,
    )


def _prepare(
    objective: Objective,
    gradient: Gradient,
    sizes: Vector,
    extent: Vector,
    knows_penalty: bool,
    max_axes: int,
) -> tuple[Objective, Vector, Vector, Axes | ConjugateGradients, Shortcut | None]:
    """The bounds within which to search, and the first directions."""
    x, eps, lower, upper = objective.best_x, objective.eps, objective.lower, objective.upper
    steps, broad = eps**STEP_EXPONENT * sizes, jnp.maximum(sizes, extent)
    reach = jnp.minimum(broad, np.finfo(x.dtype).max / MAX_SCALE_ERROR / 16) * MAX_SCALE_ERROR
    if objective.periodic is not None:
        reach = jnp.where(objective.periodic, objective.region[1] - objective.region[0], reach)
    penalized = knows_penalty and isinstance(objective.source()[0], Penalized)
    if penalized or x.size > max_axes:
        objective, slopes = gradient(objective, x, jnp.zeros_like(x))
    if penalized:
        terms = Terms.of(objective, jnp.ones_like(x))
        projected = terms.projected_gradient(x, slopes - terms.penalty.gradient(x))
        # The kink of an L1 penalty acts as a bound, so that a coordinate of 0 stays exactly 0.
        kinked = (terms.l1 > 0) & ~jnp.isnan(slopes)
        side = jnp.where(x != 0, x, -projected)
        lower = jnp.where(kinked & (side >= 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where(kinked & (side <= 0), jnp.minimum(upper, 0), upper)
        slopes = jnp.where(kinked, projected, slopes)
    if x.size <= max_axes:
        return objective, lower, upper, Axes.of(steps, lower < upper, (lower < x) & (x < upper), reach), None
    scales = jnp.maximum(sizes, eps**0.25 * jnp.minimum(broad, jnp.max(sizes)))
    directions = ConjugateGradients.of(x, slopes, lower, upper, scales, broad, reach, eps)
    return (
        objective,
        lower,
        upper,
        directions,
        Shortcut(x, slopes, FALSE) if knows_penalty and not penalized else None,
    )


def has_steady_slope(objective: Objective, extent: Vector) -> tuple[Objective, Flag]:
    """Whether two gradients show that the best point is far from a minimum.

    A solver whose steps the caller has prescribed asks this first. The check would otherwise do the solver's
    work, hide a wrong step size, and move variables that the caller has frozen.
    """
    x, eps = objective.best_x, objective.eps
    terms, length = (
        Terms.of(objective, jnp.ones_like(x)),
        eps**0.25 * jnp.maximum(jnp.abs(x), eps**0.25 * extent),
    )

    def measure(objective: Objective, carry: tuple[Count, Vector, Vector]) -> tuple[Objective, tuple]:
        count, _, previous = carry
        point = objective.clip(x - length * jnp.sign(previous))
        objective, gradient = terms.smooth_gradient(objective, point)
        return objective, (count + 1, previous, terms.projected_gradient(point, gradient))

    zero = jnp.zeros_like(x)
    objective, (_, here, beside) = objective.repeat(
        lambda carry: carry[0] < 2, measure, (constant(0), zero, zero)
    )
    visible = jnp.abs(here) * length > value_noise(objective, objective.best_value)
    return objective, jnp.any(visible & (jnp.abs(beside - here) < STEADY_SLOPE * jnp.abs(here)))


def check_unless_sloped(objective: Objective, last: Verdict) -> tuple[Objective, Verdict]:
    """The check for a solver with prescribed steps. Once it has begun to find lower points, it goes on."""
    extent = extent_of(objective)
    objective, sloped = objective.when(~last.found_lower, lambda o, _: has_steady_slope(o, extent), FALSE)
    due = last.found_lower | (~sloped & ~last.is_current(objective))
    return objective.when(due, lambda o, verdict: check_optimality(o, verdict, extent), last)


def extent_of(objective: Objective) -> Vector:
    """A guess at each coordinate's scale: the start's magnitude, or else the box's width, or else 1."""
    start, width = jnp.abs(objective.context.start), objective.region[1] - objective.region[0]
    otherwise = jnp.where((width > 0) & (width < jnp.inf), width, 1)
    return lax.select(start > 0, jnp.minimum(start, jnp.where(width > 0, width, start)), otherwise)
