"""The polish: a descent from a move's start, which is pruned as soon as it is not worth finishing."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Key, Scalar
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.auto.archive import SAME_MINIMUM_DISTANCE, Archive, first_index
from pscd_jax.solvers.auto.moves.base import Point, Start
from pscd_jax.solvers.auto.tuning import Tuning
from pscd_jax.solvers.common.local_search import LocalSearch, LocalSearchState, WarmStart
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import apply, dot

# It is heading into a known minimum when its Newton step ends this near to it, as a fraction of the step.
NEAR = 0.3
# Or when its gradient points away from it with this cosine, and the slope fits the decrease as it does in a
# bowl.
MIN_COSINE, MIN_BOWL_RATIO, MAX_BOWL_RATIO = 0.95, 1.0, 5.0
# From afar, ripples on a bowl look like one minimum. So a minimum that is as low as the current one must have
# been reached this many times before a descent is taken to be heading into it.
CONFIRMING_HITS = 3
# A pruned descent lies within this many of its next steps from its minimum.
UNCERTAIN_STEPS = 3.0
# Along the edge of an undefined region, or on noise, the predicted decrease never comes. So after each window
# of so many values the actual decrease is judged too. A shorter window loses ill-conditioned minima.
WINDOW, WINDOW_PER_VARIABLE = 30, 5
# With a sampler a window has at most so many values, and a descent that gains less than this fraction of its
# value in one is paused. A large model can crawl for ever along a valley that another start would avoid.
SAMPLER_WINDOW, CRAWLING = 100, 0.05
MAX_ITERATIONS, MAX_ITERATIONS_PER_VARIABLE = 1000, 150


def tie_tolerance(objective: Objective, value: Scalar) -> Scalar:
    """Values nearer to `value` than this are equal to it, as far as a polish can tell."""
    return jnp.where(jnp.isfinite(value), objective.resolution(objective.eps**0.8 * jnp.abs(value)), 0)


def has_sampler(objective: Objective) -> bool:
    starts = objective.context.inputs.starts
    return starts is not None and starts.sampler is not None


def iteration_limit(dimension: Count) -> Count:
    return MAX_ITERATIONS + MAX_ITERATIONS_PER_VARIABLE * jnp.minimum(dimension, 1000)


class Cutoffs(Node):
    """Only above these values is a descent given up."""

    known: Scalar  # for heading into a known minimum
    pruned: Scalar  # for having no prospect of getting below it
    slow: Scalar  # for falling too slowly to get below it
    paused: Scalar | None = None  # for crawling; None without a sampler


class Window(Node):
    value: Scalar  # the descent's, when the current window began
    nfev: Count  # the values that it has taken since


class Polish(Node):
    descent: LocalSearchState
    cube: UnitCube  # the search's, unless it continues from an optimality check
    origin: Point  # where it began
    cutoffs: Cutoffs
    window: Window
    max_iterations: Count
    known: Count  # the archive's row that it was heading into, or -1
    active: Flag

    @classmethod
    def begin(
        cls,
        method: LocalSearch,
        objective: Objective,
        cube: UnitCube,
        start: Start,
        cutoffs: Cutoffs,
        warm_start: WarmStart,
        key: Key,
    ) -> tuple[Objective, "Polish"]:
        objective, descent = method.begin(
            objective, cube, start.point, start.value, start.radius, warm_start, key
        )
        origin, window = Point(start.point, start.value), Window(start.value, jnp.zeros_like(objective.nfev))
        limit = iteration_limit(objective.dimension)
        return objective, cls(
            descent, cube, origin, cutoffs, window, limit, jnp.int32(-1), start.value < jnp.inf
        )

    @classmethod
    def idle(cls, method: LocalSearch, objective: Objective, cube: UnitCube, key: Key) -> "Polish":
        """A polish of the right shapes that has nothing to do."""
        start = Start(cube.corner, objective.best_value, objective.best_value)
        cold = method.cold_start(objective)
        cutoffs = Cutoffs(
            start.value, start.value, start.value, start.value if has_sampler(objective) else None
        )
        _, shapes = jax.eval_shape(lambda: cls.begin(method, objective, cube, start, cutoffs, cold, key))
        return jax.tree.map(jnp.zeros_like, shapes)

    @property
    def finished(self) -> Flag:
        """Whether the descent ended without being pruned."""
        return (self.descent.status != Status.RUNNING) | (self.descent.iterations >= self.max_iterations)

    @property
    def squared_uncertainty(self) -> Scalar:
        """The square of the distance within which its minimum lies, up to `SAME_MINIMUM_DISTANCE`."""
        if (step := self.descent.proposed_step) is None:
            return jnp.asarray(SAME_MINIMUM_DISTANCE**2, self.descent.point.dtype)
        rounding = float(np.finfo(step.direction.dtype).eps) ** 0.9
        remaining = jnp.where(
            self.finished, rounding, UNCERTAIN_STEPS**2 * dot(step.direction, step.direction)
        )
        return jnp.minimum(remaining, SAME_MINIMUM_DISTANCE**2)

    def lowest_end(self, earlier: Scalar) -> Scalar:
        """The lower of `earlier` and the descent's value, if it has finished."""
        return jnp.where(self.finished & (self.descent.value < earlier), self.descent.value, earlier)

    def ended_at(self, end: Point, status: Count) -> "Polish":
        descent = self.descent.replace(point=end.point, value=end.value, status=status)
        return self.replace(descent=descent, known=jnp.int32(-1))

    def iterate(
        self, method: LocalSearch, objective: Objective, archive: Archive, tuning: Tuning
    ) -> tuple[Objective, "Polish"]:
        nfev, cube = objective.nfev, self.cube
        objective, descent = method.iterate(objective, cube, self.descent)

        def destination() -> Count:
            is_lowest = archive.values - tie_tolerance(objective, archive.values) <= self.cutoffs.known
            return _destination(descent, cube, archive, is_lowest & (archive.hits < CONFIRMING_HITS))

        known = lax.cond(descent.value > self.cutoffs.known, destination, lambda: jnp.int32(-1))
        factor = jnp.where(descent.is_warm_started, tuning.warm_pruning_factor, tuning.pruning_factor)
        pruned = (descent.iterations > 2) & (
            descent.value - factor * descent.predicted_decrease > self.cutoffs.pruned
        )
        polish = self.replace(descent=descent, known=known).stall_if_slow(
            objective, objective.nfev - nfev, tuning
        )
        if (paused := self.cutoffs.paused) is not None:
            is_crawling = self.window.value - descent.value < CRAWLING * jnp.abs(descent.value)
            pruned |= (polish.window.nfev < self.window.nfev) & is_crawling & (descent.value > paused)
        return objective, polish.replace(active=~polish.finished & ~pruned & (known < 0))

    def stall_if_slow(self, objective: Objective, new_values: Count, tuning: Tuning) -> "Polish":
        descent, nfev = self.descent, self.window.nfev + new_values
        # Other methods are slow by nature, and under constraints a descent's value may rise.
        if descent.proposed_step is None or objective.rows or objective.integer is not None:
            return self
        length = WINDOW + WINDOW_PER_VARIABLE * objective.dimension.astype(nfev.dtype)
        due = nfev >= (length if self.cutoffs.paused is None else jnp.minimum(length, SAMPLER_WINDOW))
        slow = descent.value - tuning.pruning_factor * (self.window.value - descent.value) > self.cutoffs.slow
        stalls = due & slow & (descent.status == Status.RUNNING)
        return self.replace(
            descent=descent.replace(status=jnp.where(stalls, jnp.int32(Status.STALLED), descent.status)),
            window=Window(jnp.where(due, descent.value, self.window.value), jnp.where(due, 0, nfev)),
        )


def _destination(
    descent: LocalSearchState, cube: UnitCube, archive: Archive, unconfirmed: Bool[Array, " rows"]
) -> Count:
    """The row of the one known minimum that the descent is heading into; -1 if there is none, or several."""
    if (step := descent.proposed_step) is None:
        return archive.find(descent.point)
    decreases, direction = descent.value - archive.values, step.direction
    ahead = archive.squared_distances(cube.clip(descent.point + direction))
    ends_near = (
        (descent.iterations > 1)
        & (ahead < NEAR**2 * dot(direction, direction))
        & (decreases < -2 * dot(step.gradient, direction))
    )
    steepest = jnp.max(jnp.abs(step.gradient))
    uphill = step.gradient / steepest
    along = -apply(archive.offsets(descent.point), uphill)
    distances = archive.squared_distances(descent.point)
    points_at = along**2 > MIN_COSINE**2 * dot(uphill, uphill) * distances
    points_at &= (along * steepest > MIN_BOWL_RATIO * decreases) & (
        along * steepest < MAX_BOWL_RATIO * decreases
    )
    heading = (decreases >= 0) & ((step.is_newton & ends_near) | points_at)
    is_certain = (jnp.sum(heading, dtype=jnp.int32) == 1) & (
        ~unconfirmed | (distances < SAME_MINIMUM_DISTANCE**2)
    )
    return first_index(heading & is_certain)
