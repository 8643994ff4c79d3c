"""What a move is. It proposes candidates, which are evaluated for it, and chooses a start."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from pscd_jax._model.link import Link
from pscd_jax._util.pytree import Node, static, take
from pscd_jax._util.types import Count, Flag, Key, Mask, Points, Scalar, Values, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.archive import Archive
from pscd_jax.solvers.auto.tuning import TUNING, Tuning
from pscd_jax.solvers.common.unit_cube import UnitCube

# Uniform draws that a move gets for each round.
UNIFORMS = 2
# Moves from the current minimum pay more with more variables, so their weights grow, up to this many.
MAX_WEIGHED_VARIABLES = 60


class Point(Node):
    point: Vector  # in the unit cube
    value: Scalar

    def squared_distance(self, other: "Point") -> Scalar:
        return jnp.sum((self.point - other.point) ** 2)


class Variables(Node):
    """The coordinates that are not fixed. The search is tuned to them, so that a fixed one costs nothing."""

    index: Int[Array, " n"]  # each coordinate's place among them; -1 for a fixed one
    count: Scalar

    @classmethod
    def of(cls, lower: Vector, upper: Vector) -> "Variables":
        free = lower < upper
        index = jnp.where(free, jnp.cumsum(free, dtype=jnp.int32) - 1, -1)
        return cls(index, jnp.maximum(jnp.sum(free), 1).astype(lower.dtype))

    @property
    def free(self) -> Mask:
        return self.index >= 0

    def mean_square(self, array: Float[Array, "..."]) -> Scalar:
        """The sum of squares for each variable, of an `array` that is 0 at the fixed coordinates."""
        return jnp.sum(array**2) / self.count


class MoveContext(Node):
    """What a move may look at."""

    variables: Variables
    cube: UnitCube
    current: Point  # the current iterate, which is a local minimum; its value is +inf before the first
    best: Point  # the lowest point evaluated
    unpolished: Flag  # whether `best` is lower than every minimum
    archive: Archive
    unfinished: Count  # the row of the lowest pruned descent among the minima to report, or -1
    discovery_rate: Scalar  # the recent fraction of descents that ended at a new minimum
    uniforms: Float[Array, " uniforms"]  # this round's uniform draws
    coordinate_uniforms: Float[Array, "n 3"]  # this round's uniform draws for each coordinate
    integer: Mask | None = None  # None where no coordinate is an integer
    tuning: Tuning = TUNING
    link: Link | None = None  # from the sum of the residuals' squares to the value, if they differ
    given: Points | None = None  # the caller's starts
    sampler: Callable[[Key], Vector] | None = static(None)  # the caller's, for a point of the cube

    def squares(self, value: Scalar) -> Scalar:
        return value if self.link is None else self.link.squares(value)

    @property
    def sampler_weight(self) -> Scalar:
        """The more variables, the less the other moves can do beside the caller's sampler."""
        return self.tuning.sampler_per_variable * jnp.minimum(self.variables.count, MAX_WEIGHED_VARIABLES)

    @property
    def size(self) -> int:
        return self.cube.lower.size


class Candidates(Node):
    """The candidates of this round."""

    points: Points  # the first `count` are in use
    values: Values  # +inf from `count` on
    draws: Float[Array, "rows n+1"]  # the uniform draws that each candidate was given
    count: Count

    @classmethod
    def empty(cls, rows: int, size: int, dtype: np.dtype) -> "Candidates":
        points, draws = jnp.zeros((rows, size), dtype), jnp.zeros((rows, size + 1), dtype)
        return cls(points, jnp.full(rows, jnp.inf, dtype), draws, jnp.int32(0))

    def lowest(self, scores: Values | None = None) -> Point:
        """The candidate with the lowest score; by default, the lowest value."""
        row = jnp.argmin(self.values if scores is None else scores)
        return Point(take(self.points, row), take(self.values, row))


class Surveyed(Node):
    """The derivatives at the points of a survey."""

    values: Values
    gradients: Points  # in the cube; 0 where they are not finite
    gains: Values  # for a `LeastSquares`, how far each value falls in the linear model
    effects: Points  # and each variable's `own_effect`


class Start(Node):
    """Where the polish begins."""

    point: Vector
    value: Scalar  # +inf for no polish
    radius: Scalar  # the length of its first step

    @classmethod
    def at(cls, chosen: Point, radius: ArrayLike, wanted: ArrayLike = True) -> "Start":
        return cls(
            chosen.point, jnp.where(wanted, chosen.value, jnp.inf), jnp.asarray(radius, chosen.value.dtype)
        )


class Outcome(Node):
    """How the polish ended."""

    variables: Variables
    end: Point
    current: Point  # the current iterate when the round began
    from_restart: Flag  # whether it began at a fresh sample of the box
    resumed: Flag  # whether it began at a point that an earlier round left unfinished
    origin: Point  # where it began
    candidates: Candidates  # among which that was chosen
    new: Flag  # whether it found a minimum that was not known
    returned: Flag  # whether it came back to the current minimum
    improved: Flag  # whether it ended clearly below that
    reward: Scalar  # 1 for an improvement, less for a good new minimum, 0 for a known one
    tuning: Tuning = TUNING

    @property
    def polished(self) -> Flag:
        """Whether the move chose a start at all."""
        return self.end.value < jnp.inf


class Move(Node):
    """A way to find the next start. Its fields are what it remembers between rounds."""

    # How its constants begin in `Tuning`.
    NAME: ClassVar[str]
    # Whether its starts resemble the current minimum, so that the polish can reuse that inverse Hessian.
    WARM_STARTS: ClassVar[bool] = False
    # Whether a round without a start counts against it. Some moves take several rounds to find one.
    FAILS_WITHOUT_START: ClassVar[bool] = False
    # The points at which its survey takes derivatives.
    SURVEYED: ClassVar[int] = 0

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> Self:
        """The move at the start of a run. `draws` are uniform."""
        return cls()

    def weight(self, context: MoveContext, average_reward: Scalar) -> ArrayLike:
        """Its current weight in the scheduler. `average_reward` follows its recent rewards."""
        variables = jnp.minimum(context.variables.count, MAX_WEIGHED_VARIABLES)
        growth = getattr(context.tuning, f"{self.NAME}_per_variable", 0)
        return (getattr(context.tuning, f"{self.NAME}_weight") + growth * variables) * average_reward

    def survey(self, objective: Objective, context: MoveContext) -> tuple[Objective, Self]:
        """Take the derivatives that its candidates rest on. Each such move adds copies of the function."""
        return objective, self

    def survey_points(self, context: MoveContext) -> Points:
        """The points of its survey, for a search that evaluates them together."""
        raise NotImplementedError

    def after_survey(self, context: MoveContext, found: Surveyed) -> Self:
        """What `survey` gives, from what was `found` at those points."""
        raise NotImplementedError

    def count(self, context: MoveContext) -> ArrayLike:
        """How many candidates it wants evaluated."""
        return 1

    def independent_until(self, row: Count, count: Count) -> Count:
        """The first of its `count` candidates that depends on the value of one from `row` on, or `count`."""
        return count

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        """The next candidate, given those in `candidates`. `draws` are uniform."""
        raise NotImplementedError

    def scores(self, context: MoveContext, candidates: Candidates) -> Values:
        """The lower, the better a candidate is as a start."""
        return candidates.values

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple[Self, Start]:
        """Pick the start from the evaluated candidates."""
        raise NotImplementedError

    def learn(self, outcome: Outcome, is_own: Flag) -> Self:
        """Adapt to the outcome of a polish; `is_own` says that it began at this move's start."""
        return self


Moves = tuple[Move, ...]


def normal(draws: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Nearly normal numbers from uniform ones (Tukey's lambda), far cheaper to compile than erfinv."""
    return 4.91 * (jnp.exp(0.14 * jnp.log(draws)) - jnp.exp(0.14 * jnp.log(1 - draws)))
