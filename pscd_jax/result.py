"""What a run returns."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pscd_jax._model.constraint_table import Labels
from pscd_jax._model.printing import describe_runs, format_result
from pscd_jax._model.status import Status as Status  # Pickles name this module.
from pscd_jax._util.layout import is_float
from pscd_jax._util.pytree import ARRAYS, Node, PyTree, is_traced, static
from pscd_jax._util.types import Count, Values

if TYPE_CHECKING:
    import pandas


class Minima(Node):
    """The distinct local minima that a run found, best first.

    The first is always the result's `x`, even where a target or a cap cut its descent short.

    Attributes:
        x: the points, in the structure of the box with a leading axis.
        fun: their values.
        count: how many there are. The rows from `count` on are padding: NaN in `x` and inf in `fun`.
        hits: how many descents ended at each; None if they are not counted.
    """

    x: PyTree  # the structure of the box, with a leading axis
    fun: Values  # +inf in the padding
    count: Count
    hits: Int[Array, " rows"] | None = None  # how many descents ended at each; None if they are not counted


class Evidence(Node):
    """What a run's independent starts say about whether its best value is the global minimum.

    Attributes:
        starts: how many descents began at fresh samples of the box.
        hits: how many of them ended at the best value.
        distinct: at how many different values they ended.
        unseen: an estimate of the chance that one more would end at a value that none of them did.
        since_gain: the values and gradients since the best value last fell, where a gradient counts for five.
        is_exact: whether the function is a sum of squares that has reached 0, below which it cannot go.
    """

    starts: Int[Array, "*runs"]
    hits: Int[Array, "*runs"]
    distinct: Int[Array, "*runs"]
    unseen: Float[Array, "*runs"]
    since_gain: Float[Array, "*runs"] | None = None
    is_exact: Bool[Array, "*runs"] | None = None


class Feasibility(Node):
    """The constraints at a result's `x`. Their entries are joined into one vector, in the order given.

    Attributes:
        is_feasible: whether all of them hold, to within the tolerance.
        violations: how far each lies outside its limits; +inf where it is NaN.
        multipliers: see `Result.multipliers`.
        labels: which constraint each entry belongs to, for messages.
    """

    is_feasible: Bool[Array, "*runs"]
    violations: Float[Array, "*runs m"]
    multipliers: Float[Array, "*runs m"]
    labels: Labels = static(())


class Result(Node):
    """The answer of one run, or of many along a leading axis. It is a pytree.

    Many runs can be counted with `len`, indexed and iterated.

    Attributes:
        x, fun, aux: the best point evaluated, its value and its aux.
        fun_stderr: for a `Noisy` function, the standard error of `fun`; otherwise None. Then `fun` and the
            floats in `aux` are the means of fresh samples.
        nfev, ngev, nit: values, gradients (a partial derivative counts as one) and iterations.
        rounds: the calls of `fun` that had to come one after another. A call may serve several points, and
            give a value with its gradient.
        status: the number of a `Status`.
        success: with a target, it was met; without, `x` is a local minimiser to working precision, or
            to within the noise.
        minima: the `Minima` found, for a solver that keeps them; otherwise None.
        failures: the number of points at which `fun` or its derivative raised an error, in a plain call.
        evidence: the `Evidence` that `x` is the global minimiser, for a solver that keeps it; otherwise None.
        feasibility: None without constraints. Otherwise its `is_feasible` says whether all hold at `x`, and
            its `violations` how far each entry lies outside its limits.
    """

    x: PyTree
    fun: Float[Array, "*runs"]
    aux: PyTree
    nfev: Int[Array, "*runs"]
    ngev: Int[Array, "*runs"]
    nit: Int[Array, "*runs"]
    status: Int[Array, "*runs"]
    success: Bool[Array, "*runs"]
    minima: Minima | None = None
    failures: Int[Array, "*runs"] | None = None
    evidence: Evidence | None = None
    feasibility: Feasibility | None = None
    rounds: Int[Array, "*runs"] = None  # type: ignore[assignment]
    fun_stderr: Float[Array, "*runs"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            state if "rounds" in state else state | {"rounds": state["nfev"] + state["ngev"]}
        )

    @property
    def violation(self) -> Float[Array, "*runs"]:
        """The largest violation of a constraint at `x`, in that constraint's units; 0 without constraints."""
        if self.feasibility is None:
            return jax.device_put(np.zeros(np.shape(self.fun), self.fun.dtype))
        return self.feasibility.violations.max(axis=-1)

    @property
    def multipliers(self) -> Float[Array, "*runs m"]:
        """A Lagrange multiplier for each entry of each constraint.

        It says how fast `fun` falls as the limit rises. It is positive at an upper limit, negative at a lower
        one, and 0 where the constraint is not active.
        """
        if self.feasibility is None:
            return jax.device_put(np.zeros((*np.shape(self.fun), 0), self.fun.dtype))
        return self.feasibility.multipliers

    @property
    def first_error(self) -> str | None:
        """What `fun` raised at the first point that failed. It is text, so `jax.tree.map` drops it."""
        return vars(self).get("_first_error")

    def with_first_error(self, message: str | None) -> Self:
        result = self.replace()
        vars(result).update({"_first_error": message} if message else {})
        return result

    @property
    def message(self) -> str:
        """Why the run ended and, after a failure, what to try. For many runs, a line for each ending."""
        return describe_runs(self)

    @property
    def best(self) -> Self:
        """Of many runs, the one with the lowest value; feasible ones come first."""
        if not np.ndim(self.fun):
            return self
        values = jnp.where(jnp.isnan(self.fun), jnp.inf, self.fun)
        if (known := self.feasibility) is not None:
            values = jnp.where(
                known.is_feasible.any(), jnp.where(known.is_feasible, values, jnp.inf), self.violation
            )
        return self._map(lambda leaf: leaf[jnp.unravel_index(jnp.argmin(values), values.shape)])

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas table with a row for each run, and a column for each count and each coordinate of `x`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: run pip install pandas.") from error
        return pandas.DataFrame(self._columns())

    def _columns(self) -> dict[str, Any]:
        names = (
            "fun",
            *["fun_stderr"] * (self.fun_stderr is not None),
            "success",
            "status",
            "nfev",
            "ngev",
            "nit",
            "rounds",
            *["violation"] * bool(self.feasibility),
        )
        columns: dict[str, Any] = {name: np.ravel(getattr(self, name)) for name in names}
        columns["status"] = [Status(status).name for status in columns["status"]]
        for path, leaf in jax.tree.leaves_with_path(self.x):
            shape = np.shape(leaf)[np.ndim(self.fun) :] if is_float(leaf) else (0,)
            for index in np.ndindex(shape):
                name = f"x{jax.tree_util.keystr(path)}{list(index) or ''}"
                columns[name] = np.asarray(leaf)[..., *index].ravel()
        return columns

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError(
                "This is the result of one run. Only those of many have a length, and can be indexed."
            )
        return len(self.status)

    def __getitem__(self, index: Any) -> Self:
        shape = (len(self), *np.shape(self.status)[1:])
        if isinstance(index, str):
            raise TypeError(f"Results are indexed by run. For a field, write results.{index}.")
        # NumPy refuses an index that is out of range, where JAX would take the last run.
        chosen = index if is_traced(index) else np.arange(math.prod(shape)).reshape(shape)[index]
        axes = 1 if is_traced(index) else len(shape)
        return self._map(
            lambda leaf: leaf.reshape(math.prod(leaf.shape[:axes]), *leaf.shape[axes:])[chosen, ...]
        )

    @property
    def __iter__(self) -> Callable[[], Iterator[Self]]:
        """One run lacks this method, so that pandas takes it for a record and not for a list."""
        if not np.ndim(self.status):
            raise AttributeError("__iter__")
        leaves, treedef = jax.tree.flatten(self)
        rows = [leaf if isinstance(leaf, ARRAYS) else itertools.repeat(leaf, len(self)) for leaf in leaves]
        return lambda: (jax.tree.unflatten(treedef, row) for row in zip(*rows, strict=True))

    def _map(self, convert: Callable[[Any], Any]) -> Self:
        """A model's other leaves, such as its functions, have no axis of runs."""
        return jax.tree.map(lambda leaf: convert(leaf) if isinstance(leaf, ARRAYS) else leaf, self)

    def __repr__(self) -> str:
        if not isinstance(self.status, ARRAYS) or is_traced(self.status):
            return f"Result({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
        return format_result(self)
