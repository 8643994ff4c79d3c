"""The objective function as solvers see it. Every evaluation goes through it, and is counted."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pscd_jax._model.context import Context
from pscd_jax._model.evaluation import Evaluation, Wanted
from pscd_jax._model.feasibility import Allowance
from pscd_jax._model.incumbent import Incumbent
from pscd_jax._model.sampling import differentiate, sample, sample_group
from pscd_jax._util.layout import Layout
from pscd_jax._util.pytree import PyTree, put, take, when
from pscd_jax._util.types import Count, Flag, Mask, Matrix, Scalar, Values, Vector

T = TypeVar("T")

# The points of one request to the host, and their coordinates, at most. More saves calls, and slows each.
GROUP_SIZE, GROUP_NUMBERS = 16, 1024


@jax.tree_util.register_pytree_node_class
class Objective:
    """The function as a solver sees it: on a flat vector, with logarithmic coordinates already mapped.

    It counts, enforces the caps, clips each point into the box, turns NaN into +inf and remembers the best
    point. It is immutable: each evaluation returns the next objective, and a solver hands back the last.
    Once the run is over (`running` is false), nothing is evaluated: values are +inf and gradients 0.

    With constraints, a solver sees each point's score in place of its value: the value at a feasible point,
    and above every value at an infeasible one, growing with the violation. Integers are rounded, and a point
    that comes again is not evaluated again.
    """

    def __init__(self, context: Context, incumbent: Incumbent, known_running: bool = False) -> None:
        self.context, self.incumbent = context, incumbent
        # True where the enclosing loop has just tested `running`, which saves the next evaluation its guard.
        self._known_running = known_running

    def tree_flatten(self) -> tuple[tuple[Incumbent], Context]:
        return (self.incumbent,), self.context

    @classmethod
    def tree_unflatten(cls, context: Context, children: tuple[Incumbent]) -> "Objective":
        return cls(context, *children)

    @property
    def lower(self) -> Vector:
        """The lower bounds. A fixed coordinate has equal bounds, and a gradient of 0."""
        return self.context.lower

    @property
    def upper(self) -> Vector:
        """The upper bounds."""
        return self.context.upper

    @property
    def region(self) -> tuple[Vector, Vector]:
        """The bounds within which to draw starts: the whole box, unless that is open or loose."""
        return self.context.region or (self.lower, self.upper)

    @property
    def size(self) -> int:
        """The number of coordinates, n."""
        return self.lower.size

    @property
    def dimension(self) -> Count:
        """The number of coordinates that are not fixed, and at least 1. Unlike `size`, it is traced."""
        return self.context.dimension

    @property
    def dtype(self) -> np.dtype:
        """The type of every point, value and gradient that a solver sees."""
        return self.lower.dtype

    @property
    def eps(self) -> float:
        """The relative rounding error of a value."""
        return float(max(np.finfo(self.dtype).eps, np.finfo(self.context.function.value_dtype).eps))

    def resolution(self, rounding: Scalar) -> Scalar:
        """The largest difference of values that does not count: `rounding`, or twice the call's `noise`."""
        noise = self.context.inputs.noise
        return rounding if noise is None else jnp.maximum(rounding, 2 * noise)

    @property
    def leaves(self) -> list[slice]:
        """Where each array of the caller's `x` lies in the flat vector."""
        return self.layout.slices()

    @property
    def logarithmic(self) -> Mask | None:
        """Whether a coordinate is the logarithm of the caller's; None where the box has no log scale."""
        return self.context.inputs.space.logarithmic

    @property
    def integer(self) -> Mask | None:
        """Whether a coordinate takes whole numbers only; None where none does."""
        return self.context.inputs.space.integer

    @property
    def periodic(self) -> Mask | None:
        """Whether a coordinate wraps around its `region`, and has no bounds; None where none does."""
        return self.context.inputs.space.wrapping

    @property
    def rows(self) -> int:
        """The number of constraints, m, counted entry by entry."""
        return self.context.function.rows

    def source(self) -> tuple[Any, tuple[Any, ...]]:
        """The caller's `fun` and `args`, for a solver that exploits their structure. See also `charge`."""
        data = self.context.inputs.data
        return self.context.function.original(data), data.args.unpack()

    @property
    def best_x(self) -> Vector:
        """The best point so far. In `init` it is the start: `x0`, or the centre of the box."""
        return self.incumbent.x

    @property
    def best_value(self) -> Scalar:
        """The value of `best_x`; +inf if nothing has been evaluated."""
        return self.incumbent.score.astype(self.dtype)

    @property
    def nfev(self) -> Count:
        """Values so far."""
        return self.incumbent.nfev

    @property
    def spent(self) -> Count:
        """Values and gradients so far. With integers it includes the repeats, which the caps do not count."""
        spent, memos = self.incumbent.nfev + self.incumbent.ngev, self.incumbent.memos
        return spent if memos is None else spent + memos.hits

    @property
    def remaining(self) -> Count:
        """Values and gradients that `max_evals` still allows."""
        return self.context.max_evals - (self.incumbent.nfev + self.incumbent.ngev)

    @property
    def remaining_values(self) -> Count:
        """Values that `max_evals` and `max_values` still allow."""
        return jnp.minimum(self.remaining, self.context.max_values - self.nfev)

    @property
    def has_target(self) -> Flag:
        """Whether the caller gave a target, which then decides `success`."""
        return self.context.stop_value > -jnp.inf

    @property
    def running(self) -> Flag:
        """False once a cap is reached or the target is met."""
        context, incumbent = self.context, self.incumbent
        within_caps = (self.remaining > 0) & (incumbent.nfev < context.max_values)
        return within_caps & (incumbent.score > context.stop_value)

    def clip(self, x: Vector) -> Vector:
        """The point that is evaluated for `x`: inside the box, with the start's entries in place of NaN."""
        inside = jnp.where(jnp.isnan(x), self.context.start, jnp.clip(x, self.lower, self.upper))
        return self.context.inputs.space.round(inside)

    def value(self, x: Vector) -> tuple["Objective", Scalar]:
        """Evaluate `fun` at `x`."""

        def evaluate(objective: Objective) -> tuple[Objective, Scalar]:
            objective, found = objective.sample(x)
            return objective, found.score

        return self._guarded(evaluate, jnp.full((), jnp.inf, self.dtype))

    def values(
        self, point_at: Callable[[Count], Vector], first: Count, stop: Count, values: Values
    ) -> tuple["Objective", Values]:
        """Evaluate `point_at(i)` into `values[i]`, for each i from `first` up to `stop`.

        It gives what `value` would in a loop. In a plain call it takes less time.
        """

        def one(objective: Objective, carry: tuple[Count, Values]) -> tuple[Objective, tuple[Count, Values]]:
            objective, value = objective.value(point_at(carry[0]))
            return objective, (carry[0] + 1, put(carry[1], carry[0], value))

        def group(
            objective: Objective, carry: tuple[Count, Values]
        ) -> tuple[Objective, tuple[Count, Values]]:
            row, values = carry
            points = jax.vmap(lambda i: self.clip(point_at(i)))(row + np.arange(size, dtype=row.dtype))
            count = jnp.minimum(jnp.minimum(stop - row, size), objective.remaining_values).astype(row.dtype)
            incumbent, scores, count = sample_group(self.context, objective.incumbent, points, count)
            values = lax.fori_loop(
                row, row + count, lambda i, old: put(old, i, take(scores, i - row)), values
            )
            return Objective(self.context, incumbent), (row + count, values)

        size = min(GROUP_SIZE, GROUP_NUMBERS // self.size)
        is_on_host = self.context.function.is_stand_in and self.context.suspend is None
        in_groups = is_on_host and self.integer is None and size > 1
        objective, (_, values) = self.repeat(
            lambda c: c[0] < stop, group if in_groups else one, (first, values)
        )
        return objective, values

    def gradient(self, x: Vector, *, if_nan: ArrayLike = 0.0) -> tuple["Objective", Vector]:
        """The gradient at `x`. It is finite: `if_nan` replaces NaN, and the largest float replaces inf."""

        def evaluate(objective: Objective) -> tuple[Objective, Vector]:
            incumbent, found = differentiate(self.context, objective.incumbent, self.clip(x), Wanted.GRADIENT)
            return Objective(self.context, incumbent), self.finite(found.gradient, if_nan)

        return self._guarded(evaluate, jnp.zeros_like(x))

    def partial(self, x: Vector, index: ArrayLike) -> tuple["Objective", Scalar]:
        """Entry `index` of the gradient at `x`. It counts as one gradient, and in general costs as much."""

        def evaluate(objective: Objective) -> tuple[Objective, Scalar]:
            objective, gradient = objective.gradient(x)
            return objective, take(gradient, index)

        return self._guarded(evaluate, jnp.zeros((), self.dtype))

    def value_and_gradient(self, x: Vector) -> tuple["Objective", Scalar, Vector]:
        """Both at `x` in one pass; one of each is counted. If the caps allow only one, it is the value."""
        if self.rows or self.integer is not None:  # There the value comes with an aux, or from the memo.
            objective, value = self.value(x)
            objective, gradient = objective.gradient(x)
            return objective, value, gradient

        def evaluate(objective: Objective) -> tuple[Objective, tuple[Array, Array]]:
            point = self.clip(x)
            found = self.context.evaluate(point, Wanted.BOTH, objective.incumbent)
            objective, value = objective.record(point, found.value, found.aux)
            gradient = jnp.where(objective.remaining > 0, self.finite(found.gradient, 0.0), 0)
            charged = objective.charge(1).incumbent
            joined = charged.joined + (charged.ngev - objective.incumbent.ngev)
            return Objective(self.context, charged.replace(joined=joined)), (value, gradient)

        objective, both = self._guarded(evaluate, (jnp.full((), jnp.inf, self.dtype), jnp.zeros_like(x)))
        return objective, *both

    def sample(self, x: Vector, allowance: Allowance | None = None) -> tuple["Objective", Evaluation]:
        """The value, the constraints and the score at `x`, which count as one value."""

        def evaluate(objective: Objective) -> tuple[Objective, Evaluation]:
            incumbent, found = sample(self.context, objective.incumbent, self.clip(x), allowance)
            return Objective(self.context, incumbent), found

        infinity, table = jnp.full((), jnp.inf, self.dtype), jnp.zeros((3, self.rows), self.dtype)
        return self._guarded(evaluate, Evaluation(infinity, table, score=infinity))

    def differentiate(self, x: Vector) -> tuple["Objective", Evaluation]:
        """Their derivatives at `x`, which count as one gradient. They may be NaN or infinite."""

        def evaluate(objective: Objective) -> tuple[Objective, Evaluation]:
            incumbent, found = differentiate(self.context, objective.incumbent, self.clip(x), Wanted.BOTH)
            free = self.context.inputs.space.lower < self.context.inputs.space.upper
            gradient, jacobian = jnp.where(free, found.gradient, 0), jnp.where(free[None], found.jacobian, 0)
            return Objective(self.context, incumbent), found._replace(gradient=gradient, jacobian=jacobian)

        return self._guarded(evaluate, self.context.blank_derivatives())

    def rescore(self, x: Vector, allowance: Allowance, condition: Flag) -> "Objective":
        """If `x` is the best point, score it by what its own derivatives say, and keep its multipliers."""
        return Objective(self.context, self.incumbent.rescore(x, allowance, condition))

    @property
    def is_least_squares(self) -> bool:
        """Whether `fun` has residuals, as a `LeastSquares` does, so that `linearize` may be called."""
        return self.context.function.is_least_squares

    def squares(self, value: Scalar) -> Scalar:
        """The sum of the residuals' squares, where `fun` has this `value`."""
        return value if self.context.link is None else self.context.link.squares(value)

    def linearize(self, x: Vector) -> tuple["Objective", tuple[Matrix, Vector]]:
        """R and Q'r, for the residuals r at `x` and their Jacobian QR, or NaN. It counts as one gradient."""

        def evaluate(objective: Objective) -> tuple[Objective, tuple[Matrix, Vector]]:
            found = self.context.evaluate(self.clip(x), Wanted.FACTOR, objective.incumbent)
            return objective.charge(1), (found.factor, found.projected)

        return self._guarded(evaluate, (jnp.zeros(2 * x.shape, x.dtype), jnp.zeros_like(x)))

    def charge(self, gradients: ArrayLike) -> "Objective":
        """Count this many `gradients`, which a solver worked out by itself. Stay within `remaining`."""
        count = jnp.minimum(jnp.asarray(gradients, self.nfev.dtype), self.remaining)
        return Objective(self.context, self.incumbent.replace(ngev=self.incumbent.ngev + count))

    def repeat(
        self,
        condition: Callable[[T], ArrayLike],
        body: Callable[["Objective", T], tuple["Objective", T]],
        state: T,
    ) -> tuple["Objective", T]:
        """Apply `body(objective, state)` while `condition(state)` holds and the run is not over."""
        return lax.while_loop(
            lambda carry: carry[0].running & condition(carry[1]),
            lambda carry: body(Objective(self.context, carry[0].incumbent, known_running=True), carry[1]),
            (self, state),
        )

    def when(
        self, condition: ArrayLike, body: Callable[["Objective", T], tuple["Objective", T]], state: T
    ) -> tuple["Objective", T]:
        """Apply `body(objective, state)` once, if `condition` holds and the run is not over.

        Use it in place of `lax.cond` around an evaluation: under `vmap` it is skipped when no lane needs it.
        """
        return when(
            self.running & condition,
            lambda carry: body(Objective(self.context, carry[0].incumbent, known_running=True), carry[1]),
            (self, state),
        )

    @property
    def layout(self) -> Layout:
        """How the caller's pytree maps to the flat vector."""
        return self.context.inputs.space.layout

    def branch(self, x: Vector, value: Scalar) -> "Objective":
        """This objective with `x` as its best point, which is where a local solver starts."""
        return Objective(self.context, self.incumbent.moved_to(x, value))

    def merge(self, branch: "Objective", start_value: Scalar) -> "Objective":
        """Take the counts of a `branch`, and its best point where that is the best of the run."""
        return Objective(self.context, self.incumbent.merge(branch.incumbent, start_value))

    def _guarded(
        self, evaluate: Callable[["Objective"], tuple["Objective", T]], fallback: T
    ) -> tuple["Objective", T]:
        """Apply `evaluate`, or return `fallback` if the run is over."""
        if self._known_running:
            return evaluate(self)
        return self.when(True, lambda objective, _: evaluate(objective), fallback)

    def record(self, x: Vector, value: Scalar, aux: PyTree) -> tuple["Objective", Scalar]:
        """Count one value, and make `x` the incumbent if it is the best so far."""
        found = Evaluation(value, jnp.zeros((3, 0), self.dtype), aux=aux)
        incumbent, found = self.incumbent.offer(x, found)
        return Objective(self.context, incumbent), found.score

    def finite(self, gradient: Vector, if_nan: ArrayLike) -> Vector:
        """An evaluation's gradient as the method `gradient` gives it."""
        largest = np.finfo(self.dtype).max
        gradient = jnp.where(jnp.isnan(gradient), if_nan, jnp.clip(gradient, -largest, largest))
        return jnp.where(self.lower < self.upper, gradient, 0)
