"""The one object that evaluates."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pscd_jax._layout import Layout
from pscd_jax._setting import Setting, Tally
from pscd_jax._tree import PyTree, select, take, when

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Objective:
    """The function as a solver sees it: on a flat vector, with logarithmic coordinates already mapped.

    It counts, enforces the caps, clips each point into the box, turns NaN into +inf and remembers the best
    point. It is immutable: each evaluation returns the next objective, and a solver hands back the last.
    Once the run is over (`running` is false), nothing is evaluated: values are +inf and gradients 0.
    """

    def __init__(self, setting: Setting, tally: Tally, known_running: bool = False) -> None:
        self._setting, self._tally = setting, tally
        # True where the enclosing loop has just tested `running`, which saves the next evaluation its guard.
        self._known_running = known_running

    def tree_flatten(self) -> tuple[tuple[Tally], Setting]:
        return (self._tally,), self._setting

    @classmethod
    def tree_unflatten(cls, setting: Setting, children: tuple[Tally]) -> "Objective":
        return cls(setting, *children)

    @property
    def lower(self) -> Array:
        """(n,) lower bounds. A fixed coordinate has equal bounds, and a gradient of 0."""
        return self._setting.lower

    @property
    def upper(self) -> Array:
        """(n,) upper bounds."""
        return self._setting.upper

    @property
    def size(self) -> int:
        """The number of coordinates, n."""
        return self.lower.size

    @property
    def dtype(self) -> np.dtype:
        """The type of every point, value and gradient that a solver sees."""
        return self.lower.dtype

    @property
    def eps(self) -> float:
        """The relative rounding error of a value."""
        return float(max(np.finfo(self.dtype).eps, np.finfo(self._setting.function.value_dtype).eps))

    @property
    def leaves(self) -> list[slice]:
        """Where each array of the caller's `x` lies in the flat vector."""
        return self._layout.slices()

    @property
    def logarithmic(self) -> Array | None:
        """(n,) whether a coordinate is the logarithm of the caller's; None where the box has no log scale."""
        return self._setting.problem.box._log

    def source(self) -> tuple[Any, tuple[Any, ...]]:
        """The caller's `fun` and `args`, for a solver that exploits their structure. See also `charge`."""
        data = self._setting.problem.data
        return self._setting.function.original(data), data.args.unpack()

    @property
    def best_x(self) -> Array:
        """The best point so far. In `init` it is the start: `x0`, or the centre of the box."""
        return self._tally.x

    @property
    def best_value(self) -> Array:
        """The value of `best_x`; +inf if nothing has been evaluated."""
        return self._tally.value.astype(self.dtype)

    @property
    def nfev(self) -> Array:
        """Values so far."""
        return self._tally.nfev

    @property
    def spent(self) -> Array:
        """Values and gradients so far."""
        return self._tally.nfev + self._tally.ngev

    @property
    def remaining(self) -> Array:
        """Values and gradients that `max_evals` still allows."""
        return self._setting.max_evals - self.spent

    @property
    def remaining_values(self) -> Array:
        """Values that `max_evals` and `max_values` still allow."""
        return jnp.minimum(self.remaining, self._setting.max_values - self.nfev)

    @property
    def running(self) -> Array:
        """False once a cap is reached or the target is met."""
        setting, tally = self._setting, self._tally
        return (self.remaining > 0) & (tally.nfev < setting.max_values) & (tally.value > setting.enough)

    def clip(self, x: Array) -> Array:
        """The point that is evaluated for `x`: inside the box, with the start's entries in place of NaN."""
        return jnp.where(jnp.isnan(x), self._setting.start, jnp.clip(x, self.lower, self.upper))

    def value(self, x: Array) -> tuple["Objective", Array]:
        """Evaluate `fun` at `x`."""

        def evaluate(objective: Objective) -> tuple[Objective, Array]:
            setting, point = self._setting, self.clip(x)
            value, aux = setting.function(setting.decode(point), setting.problem.box, setting.problem.data)
            return objective._record(point, value, aux)

        return self._guarded(evaluate, jnp.full((), jnp.inf, self.dtype))

    def gradient(self, x: Array, *, if_nan: ArrayLike = 0.0) -> tuple["Objective", Array]:
        """The gradient at `x`. It is finite: `if_nan` replaces NaN, and the largest float replaces inf."""
        return self._guarded(
            lambda objective: (objective.charge(1), self._derivative(self.clip(x), if_nan)[2]),
            jnp.zeros_like(x),
        )

    def partial(self, x: Array, index: ArrayLike) -> tuple["Objective", Array]:
        """One entry of the gradient. It counts as one gradient, and in general costs as much."""
        return self._guarded(
            lambda objective: (objective.charge(1), take(self._derivative(self.clip(x), 0.0)[2], index)),
            jnp.zeros((), self.dtype),
        )

    def value_and_gradient(self, x: Array) -> tuple["Objective", Array, Array]:
        """Both in one pass; one of each is counted. Where the caps leave room for one, it is the value."""

        def evaluate(objective: Objective) -> tuple[Objective, tuple[Array, Array]]:
            point = self.clip(x)
            value, aux, gradient = self._derivative(point, 0.0)
            objective, value = objective._record(point, value, aux)
            allowed = objective.remaining > 0
            return objective.charge(1), (value, jnp.where(allowed, gradient, 0))

        objective, both = self._guarded(evaluate, (jnp.full((), jnp.inf, self.dtype), jnp.zeros_like(x)))
        return objective, *both

    def charge(self, gradients: ArrayLike) -> "Objective":
        """Count derivatives that a solver worked out by itself. It must stay within `remaining`."""
        count = jnp.minimum(jnp.asarray(gradients, self.nfev.dtype), self.remaining)
        return Objective(self._setting, self._tally.replace(ngev=self._tally.ngev + count))

    def repeat(
        self,
        condition: Callable[[T], ArrayLike],
        body: Callable[["Objective", T], tuple["Objective", T]],
        state: T,
    ) -> tuple["Objective", T]:
        """Apply `body(objective, state)` while `condition(state)` holds and the run is not over."""
        return lax.while_loop(
            lambda carry: carry[0].running & condition(carry[1]),
            lambda carry: body(Objective(self._setting, carry[0]._tally, known_running=True), carry[1]),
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
            lambda carry: body(Objective(self._setting, carry[0]._tally, known_running=True), carry[1]),
            (self, state),
        )

    @property
    def _layout(self) -> Layout:
        return self._setting.problem.box._layout

    def _branch(self, x: Array, value: Array) -> "Objective":
        """This objective with `x` as its best point, which is where a local solver starts."""
        tally = self._tally
        return Objective(self._setting, tally.replace(x=x, value=value.astype(tally.value.dtype)))

    def _merge(self, branch: "Objective", began_at: Array) -> "Objective":
        """Take the counts of a `_branch`, and its best point where that is the best of the run."""
        ours, theirs = self._tally, branch._tally
        # The value that the branch began at has been rounded, and came without its aux.
        better = (theirs.value < ours.value) & (theirs.value != began_at.astype(theirs.value.dtype))
        counted = ours.replace(nfev=theirs.nfev, ngev=theirs.ngev)
        return Objective(self._setting, select(better, theirs, counted))

    def _guarded(self, evaluate: Callable[["Objective"], tuple["Objective", T]], refusal: T) -> tuple[Any, T]:
        if self._known_running:
            return evaluate(self)
        return self.when(True, lambda objective, _: evaluate(objective), refusal)

    def _record(self, x: Array, value: Array, aux: PyTree) -> tuple["Objective", Array]:
        tally = self._tally
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        better = (value < tally.value) | (tally.nfev == 0)
        best = select(better, (x, value, aux), (tally.x, tally.value, tally.aux))
        return Objective(self._setting, Tally(*best, tally.nfev + 1, tally.ngev)), value.astype(self.dtype)

    def _derivative(self, x: Array, if_nan: ArrayLike) -> tuple[Array, PyTree, Array]:
        setting, box = self._setting, self._setting.problem.box
        point = setting.decode(x)
        value, aux, gradient = setting.function.derivative(point, box, setting.problem.data)
        if box._log is not None:
            gradient = jnp.where(box._log, gradient * point, gradient)
        largest = np.finfo(self.dtype).max
        gradient = jnp.where(jnp.isnan(gradient), if_nan, jnp.clip(gradient, -largest, largest))
        return value, aux, jnp.where(self.lower < self.upper, gradient, 0)
