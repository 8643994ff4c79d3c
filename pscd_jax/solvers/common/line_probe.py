"""The optimality check's search along one line, which assumes nothing about the line's scale.

    repeat: take the value and the slope at both ends of an interval around x
        while the values hardly differ, or a slope leads out of the interval: widen it
        try the minimum of the parabola, or else the point where the two tangents meet
        stop at a lower value, or if the ends fit a parabola, a kink at x, or a rise from a bound
        otherwise narrow the interval, until the values hardly differ

At a smooth minimum the first interval settles it, with two values and two gradients.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pscd_jax._util.pytree import Node, put, take
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.vectors import FALSE, TRUE, constant

# Takes a point and its displacement from x, which tells finite differences their scale. NaN is kept.
Gradient: TypeAlias = Callable[[Objective, Vector, Vector], tuple[Objective, Vector]]

# A decrease within this many rounding errors of the value counts as none. Fewer costs more checks.
ROUNDING_ERRORS = 16
# A change of this many times that noise shows the shape of the function.
VISIBLE = 4.0
# The ratio of successive intervals; and the ratio while the values hardly differ. More may step over a dip.
RATIO, FLAT_RATIO = 8.0, 256.0
MAX_INTERVALS = 48
# The ends fit a parabola if they miss it by less than this fraction of its rise.
MISFIT = 0.05
# A kink misses it by a half or more, so below this the parabola still gives the better trial.
KINK_MISFIT = 0.3
# A slope at a bound that is this many times less than the slope beside it may well be 0.
WEAK_SLOPE = 8.0
# An end that is this many times higher than the slopes explain lies beyond a jump.
JUMP = 4.0


class Ends(Node):
    """What is known at the two ends of an interval. Row 2 is for the trial between them."""

    rises: Float[Array, " 3"]  # the value, less the value at x
    slopes: Float[Array, " 3"]  # along the direction
    gradients: Float[Array, "3 n"]
    x: Vector  # see `LineProbe`
    value: Scalar


class LineProbe(Node):
    """The state of the search, and in the end its findings."""

    x: Vector  # the lowest point of the line so far; with `once`, the forward end
    value: Scalar
    length: Scalar  # half the next interval, as a multiple of the direction
    widening: Flag
    count: Count  # intervals so far; MAX_INTERVALS or more when the search has ended
    step: Vector  # along the direction, as far as the longer half of the last interval
    behind: Vector  # the gradients at its ends
    ahead: Vector
    curved: Flag  # whether the slope grows from end to end, and no bound hides the shape
    parabolic: Flag
    narrowed: Flag  # whether an interval fitted none of the shapes
    level: Flag  # whether the value at the forward end hardly differs
    pressed: Flag  # whether the function rises from a bound with a slope
    in_doubt: Flag  # whether the way down ends at a jump or an undefined region, or the gradient is NaN

    @classmethod
    def before(cls, x: Vector, value: Scalar, count: Count, pressed: Flag) -> "LineProbe":
        """A search that has found nothing yet."""
        zero, no = jnp.zeros_like(x), FALSE
        return cls(x, value, constant(1, x.dtype), TRUE, count, zero, zero, zero, no, no, no, no, pressed, no)


def value_noise(objective: Objective, value: Scalar) -> Scalar:
    """The largest decrease that counts as none."""
    return objective.resolution(ROUNDING_ERRORS * objective.eps * jnp.abs(value))


def probe_line(
    objective: Objective,
    gradient: Gradient,
    x: Vector,
    value: Scalar,
    direction: Vector,
    lower: Vector,
    upper: Vector,
    reach: Vector,
    noise: Scalar,
    once: Flag,
) -> tuple[Objective, LineProbe]:
    """Search through the evaluated point `x`, from one `direction` either way.

    Values within `noise` count as equal, and a flat line is followed to `reach`.
    With `once`, only `x + direction` is tried.
    """
    eps = objective.eps
    largest = np.finfo(x.dtype).max / 4
    moving, size, signs = direction != 0, jnp.abs(direction), np.array([-1, 1], x.dtype)
    nought, zero = constant(0, x.dtype), jnp.zeros_like(x)
    # How far the line runs each way inside the bounds, and how far it is followed while it is flat.
    gaps = jnp.stack([x - lower, upper - x])
    gaps = jnp.concatenate([jnp.where(direction > 0, gaps, gaps[::-1]), reach[None]])
    limits = jnp.min(jnp.where(moving, gaps / size, largest), axis=1, initial=largest)
    # The excess puts an end exactly on its bound.
    room, farthest = limits[:2] * (1 + 4 * eps), limits[2]
    skipped = once.astype(np.int32)

    def examine(objective: Objective, probe: LineProbe) -> tuple[Objective, LineProbe]:
        places, at_limit = signs * jnp.minimum(probe.length, room), probe.length >= room
        width = places[1] - places[0]

        def model(ends: Ends) -> tuple[Flag, Scalar]:
            """Whether the ends fit a parabola, and the place to try; NaN where there is no need."""
            rises, slopes = ends.rises[:2], ends.slopes[:2]
            bend = slopes[1] - slopes[0]
            central = slopes[0] - bend * places[0] / width
            misfit = jnp.sum(jnp.abs(rises - places * (slopes + central) / 2))
            misfit, convex = 4 * (misfit - noise) / (bend * width), (bend > 0) & (bend < jnp.inf)
            parabolic = (misfit <= MISFIT) & convex
            # The values correct the slope for the third derivative.
            vertex = (central - 3 * (rises[1] - rises[0]) / width) / 2 * width / bend
            vertex = lax.select(at_limit.any(), -central * width / bend, vertex)
            crossing = jnp.sum(signs * (slopes * places - rises)) / bend
            place = lax.select((misfit <= KINK_MISFIT) & convex, vertex, crossing)
            worthwhile = (place > places[0]) & (place < places[1]) & (bend * place * (place / width) > noise)
            worthwhile |= ~parabolic & (bend * jnp.abs(place) > noise) & (jnp.abs(place) < probe.length)
            return parabolic, lax.select(worthwhile, place, nought)

        def evaluate(objective: Objective, carry: tuple[Count, Ends, Flag]) -> tuple[Objective, tuple]:
            index, ends, _ = carry
            parabolic, trial = model(ends)
            place = take(jnp.concatenate([places, trial[None]]), index)
            point = lax.clamp(lower, x + place * direction, upper)
            objective, there = objective.when(jnp.any(point != x), lambda o, _: o.value(point), value)
            wanted = (index < 2) & (there < jnp.inf) & ((there != value) | (place == 0))
            objective, found = objective.when(
                wanted, lambda o, _: gradient(o, point, probe.length * direction), zero
            )
            slope = jnp.sum(lax.select(moving, found * direction, zero))
            rises, slopes = put(ends.rises, index, there - value), put(ends.slopes, index, slope)
            taken = once | (there < ends.value)
            kept = lax.select(taken, point, ends.x), lax.select(taken, there, ends.value)
            ends = Ends(rises, slopes, put(ends.gradients, index, found), *kept)
            return objective, (index + 1, ends, parabolic)

        three = constant(np.zeros(3), x.dtype)
        blank = Ends(three, three, jnp.zeros((3, x.size), x.dtype), probe.x, probe.value)
        objective, (_, ends, parabolic) = objective.repeat(
            lambda carry: carry[0] < 3 - skipped, evaluate, (skipped, blank, FALSE)
        )
        rises, outwards = ends.rises[:2], signs * ends.slopes[:2]
        # The gradient at x itself may be NaN, as at the cusp of a norm that lies on a bound.
        outwards = jnp.where((places == 0) & (outwards != outwards), -rises.sum() / width, outwards)
        tangents, highest = outwards * jnp.abs(places), jnp.max(jnp.abs(rises))
        visible, finite = highest > VISIBLE * noise, highest < jnp.inf
        fell = ends.value < value - noise

        # The way down ends at a wall if one end rises as its slope says, and the other by far more.
        straight = (jnp.abs(rises - tangents) < rises / 4) & (rises > noise)
        jump = ~(highest <= JUMP * jnp.max(jnp.abs(tangents)) + VISIBLE * noise)
        wall = jump & (straight.any() | ~jnp.any((places != 0) & (rises < jnp.inf)))
        wall |= jnp.any(outwards != outwards)

        # Past a lower point, an end that has not fallen closes the interval whatever its slope.
        leads_out = jnp.any((outwards < 0) & ~at_limit & ~(fell & (rises > 0))) & finite & ~wall
        # A line that is tilted, however little, is not flat.
        unexplored = (probe.length < farthest) | (jnp.abs(rises.sum()) < highest / 4)
        widen = probe.widening & ~at_limit.all() & lax.select(visible, leads_out, unexplored)
        rounding = noise + 4 * eps * (highest + jnp.sum(jnp.abs(ends.gradients[1] * x)))
        at_kink = jnp.all((jnp.abs(rises - tangents) <= rounding) & (outwards >= 0) & (places != 0))
        at_kink &= rounding < jnp.inf
        beside = outwards[::-1]
        pressed = jnp.any(at_limit & (-outwards > beside / WEAK_SLOPE) & (rises <= noise) & (beside >= 0))
        settled = fell | ~visible | (finite & (parabolic | at_kink | pressed))

        wider = jnp.clip(farthest * ~visible, RATIO * probe.length, FLAT_RATIO * probe.length)
        far = jnp.maximum(places[1], -places[0])
        whole = ~at_limit.any() | (parabolic & ~pressed & jnp.all(places != 0))
        keep = ~visible & ~probe.widening  # The interval before this one showed more.
        return objective, LineProbe(
            x=ends.x,
            value=ends.value,
            length=lax.select(widen, wider, far / RATIO),
            widening=widen,
            count=probe.count + lax.select(settled & ~widen, constant(MAX_INTERVALS), constant(1)),
            step=lax.select(keep, probe.step, far * direction),
            behind=lax.select(keep, probe.behind, ends.gradients[0]),
            ahead=lax.select(keep, probe.ahead, ends.gradients[1]),
            curved=lax.select(keep, probe.curved, visible & ~jump & whole & (outwards.sum() > 0)),
            parabolic=parabolic & visible,
            narrowed=probe.narrowed | ~(settled | widen),
            level=jnp.abs(rises[1]) <= VISIBLE * noise,
            pressed=pressed & visible,
            in_doubt=wall | (probe.in_doubt & (jump | ~visible)),
        )

    count = lax.select(
        moving.any() & (room.max() > 0), once * constant(MAX_INTERVALS - 1), constant(MAX_INTERVALS)
    )
    first = LineProbe.before(x, value, count, ~moving.any())
    return objective.repeat(lambda probe: probe.count < MAX_INTERVALS, examine, first)


class Shortcut(Node):
    """With many variables, one gradient stands in for a line, once a whole line has been a parabola."""

    x: Vector
    gradient: Vector  # at `x`
    is_smooth: Flag

    def probe(
        self,
        objective: Objective,
        gradient: Gradient,
        direction: Vector,
        lower: Vector,
        upper: Vector,
        noise: Scalar,
    ) -> tuple[Objective, "Shortcut", LineProbe, Flag]:
        """The parabola along `direction` through the best point, and whether it is level there."""
        x, value = objective.best_x, objective.best_value
        end = lax.clamp(lower, x + direction, upper)

        def measure(objective: Objective, carry: tuple[Count, Vector, Vector]) -> tuple[Objective, tuple]:
            index, here, _ = carry
            objective, found = gradient(objective, lax.select(index == 0, x, end), direction)
            return objective, (index + 1, lax.select(index == 0, found, here), found)

        first = (jnp.all(x == self.x).astype(np.int32), self.gradient, self.gradient)
        objective, (_, here, ahead) = objective.repeat(lambda carry: carry[0] < 2, measure, first)
        step = end - x
        slope, bend = jnp.sum(here * step), jnp.sum((ahead - here) * step)
        grain = jnp.sum(jnp.abs(ahead - here) * (4 * objective.eps * jnp.abs(x)))
        is_level = (
            (bend > 0) & (bend < jnp.inf) & (slope * (slope / bend) <= 2 * noise + grain * (grain / bend))
        )
        found = LineProbe.before(x, value, constant(MAX_INTERVALS), FALSE).replace(
            step=step, behind=2 * here - ahead, ahead=ahead, curved=TRUE, parabolic=TRUE
        )
        return objective, self.replace(x=x, gradient=here), found, is_level
