"""The entry point for a function that the user evaluates."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from pscd_jax._run.arguments import as_box, prepare
from pscd_jax._run.black_box.counted import Counted, Halt
from pscd_jax._run.black_box.evaluator import NumPyEvaluator, Unanswered, requested
from pscd_jax._run.black_box.told import FORMAT, Told
from pscd_jax._run.checkpoint.fingerprint import describe_problem
from pscd_jax._run.checkpoint.npz import NpzFile
from pscd_jax._run.interrupts import Deadline
from pscd_jax._run.programs import UNLIMITED
from pscd_jax._run.runner import Runner, Supervision
from pscd_jax._util.checks import as_integer
from pscd_jax._util.layout import as_array
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.transfer import unwrap_keys, wrap_keys
from pscd_jax._util.types import Key
from pscd_jax._util.warn import warn
from pscd_jax.box import Box
from pscd_jax.result import Result, Status
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.common.batches import batch_size_of, with_batch_size
from pscd_jax.solvers.protocol import Solver

# Under a cap, the solver may make this many requests for each evaluation. Only points that come again need
# more than 2.
REQUESTS_PER_EVALUATION = 20


class Diverged(Exception):
    """The solver asks for other points than it did when they were told."""


class AskTell:
    """A search whose function you evaluate yourself, such as an experiment or a job on a cluster.

    Points and results are NumPy's, in double precision. It can be pickled.

    Args:
        box, key, solver, x0, target: as for `minimize`.
        batch_size: the most points that one `ask` gives.
        max_evals: exact cap on the values told, plus the gradients. Without it and a target, the solver stops
            by its own rule.
        gradients: whether each `tell` brings gradients. Otherwise some points are for finite differences.
        checkpoint: an `.npz` file that is saved at each `ask` and `tell`, and resumed from if it exists.

    Example:
        >>> import jax, numpy as np, pscd_jax as pscd
        >>> search = pscd.AskTell(pscd.Box(-1, 2, shape=3), key=jax.random.key(0), target=1e-8)
        >>> while not search.done:
        ...     search.tell(np.sum(search.ask() ** 2, axis=1))
        >>> bool(search.result.success)
        True
    """

    def __init__(
        self,
        box: Any,
        *,
        key: Key | None = None,
        batch_size: int = 1,
        max_evals: int | None = None,
        target: float | None = None,
        gradients: bool = False,
        x0: PyTree = None,
        solver: Solver | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(gradients, bool | np.bool_):
            raise TypeError(
                f"gradients must be True or False, not {gradients!r}. Pass the gradients themselves to tell."
            )
        self._space, self._batch_size = as_box(box, x0).space, as_integer("batch_size", batch_size)
        self._max_evals = (
            None if max_evals is None else as_integer("max_evals", max_evals, least=1 + bool(gradients))
        )
        self._solver = Auto() if solver is None else solver
        if getattr(self._solver, "sampler", None) is not None:
            raise ValueError(
                "AskTell draws its starts from the box, and cannot store a sampler. Leave that out."
            )
        self._solver = (
            with_batch_size(self._solver, self._batch_size) if self._batch_size > 1 else self._solver
        )
        self._x0 = None if x0 is None else np.asarray(self._space.flatten(x0, "x0"), float)
        self._key, self._target, self._has_gradients = unwrap_keys(key), target, bool(gradients)
        self._told = Told.nothing(self._space.size, self._has_gradients)
        self._file = None if checkpoint is None else NpzFile(checkpoint, FORMAT)
        self._begin()
        problem = describe_problem(self._runner.inputs, self._runner.key)
        variables = describe_problem(self._runner.inputs.replace(space=self._space), self._runner.key)[
            "variables"
        ]
        self._problem = {name: problem[name] for name in ("lower", "upper", "log", "integer", "x0", "key")}
        self._problem |= {"variables": variables, "has_gradients": np.asarray(self._has_gradients)}
        if self._file is not None:
            self._told = self._told.read(self._file, self._problem)
            self._file.check_writable()
            if self._told.first:
                self._begin()

    @property
    def done(self) -> bool:
        """Whether the search has ended. Then there is nothing more to `ask`."""
        return not len(self._told.asked) and not self._next_points()

    def ask(self) -> PyTree:
        """The next points, in the structure of the box with a leading axis; until `tell`, the same ones."""
        if self.done:
            raise RuntimeError(f"The search has ended, so read its result. {self.result.message}")
        if not len(self._told.asked):
            points = np.stack(self._next_points()[: self._batch_size])
            self._keep(self._told.asking(points))
        return self._shaped(self._told.asked.copy())

    def tell(self, values: Any, gradients: PyTree = None) -> None:
        """Give the `values` at the points of the last `ask`, with NaN for a failure.

        Any `gradients` have the structure and the shapes of those points.
        """
        if not (count := len(self._told.asked)):
            raise RuntimeError("No points are waiting for values: each ask takes one tell. Call ask first.")
        values = np.array(as_array("values", values), float)
        if values.shape not in [(count,), (count, 1), *[()] * (count == 1)]:
            raise ValueError(
                f"values has shape {values.shape}, and {count} points were asked for. "
                "Give one number for each, with NaN for a failure."
            )
        if (gradients is not None) != self._has_gradients:
            raise ValueError(
                f"This search was made with gradients={self._has_gradients}, so "
                + (
                    "call tell(values, gradients)."
                    if self._has_gradients
                    else "leave them out, or make it with gradients=True."
                )
            )
        self._keep(self._told.answered(values.ravel(), self._flat_gradients(gradients, count)))

    @property
    def result(self) -> Result:
        """The `Result` so far. Its `nfev` counts the values told, and its `rounds` the calls of `tell`."""
        is_done, told, state = self.done, self._told, self._runner.state
        count, row = len(told.values), told.lowest()
        x, value = (
            (np.full(self._space.size, np.nan), np.inf)
            if row is None
            else (told.points[row], told.values[row])
        )
        status, success = self._ending if is_done and self._ending else (Status.RUNNING, False)
        if is_done and not np.isfinite(value):
            status, success = Status.NO_FINITE_VALUE if value > 0 else Status.UNBOUNDED, False
        known: Any = state.latest if state and row is not None else None
        minima = known and known.minima
        if minima:
            rows, values = np.vstack([x, minima.x[1:]]), np.append(value, minima.fun[1:])
            minima = minima.replace(x=self._shaped(rows), fun=values)
        numbers = {
            "fun": value, "nfev": count, "ngev": count * self._has_gradients, "rounds": told.rounds,
            "nit": known.nit if known else 0, "status": np.int32(status), "success": success,
            "failures": np.isnan(told.values).sum(),
        }  # fmt: skip
        fields: dict[str, Any] = {name: np.asarray(number) for name, number in numbers.items()}
        return Result(
            self._shaped(x.copy()), aux=None, minima=minima, evidence=known and known.evidence, **fields
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_runner", "_wanted")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()

    def _begin(self) -> None:
        """Start the solver. It will find again what has been told, from the row `first` on."""
        space, told, cap = self._space, self._told, self._max_evals
        bounds, row = (
            (np.asarray(space.lower, float), np.asarray(space.upper, float)),
            told.lowest(told.first),
        )
        max_calls = np.inf if cap is None else max(cap // (1 + self._has_gradients) - told.first, 0)
        counted = Counted(
            requested, self._has_gradients, (), bounds, space.integer_mask, max_calls, None, self._recall,
            batch_size_of(self._solver),
        )  # fmt: skip
        evaluator = NumPyEvaluator(counted)
        with jax.enable_x64(True):
            box = Box(
                *bounds,
                log=False if space.log is None else space.log,
                integer=space.integer_mask,
                periodic=space.periodic_mask,
            )
            function, inputs, key = prepare(
                requested, box, key=wrap_keys(self._key), solver=self._solver, args=(), has_aux=False,
                x0=self._x0 if row is None else told.points[row], target=self._target,
                max_values=None, max_iters=None,
                max_evals=cap and min(REQUESTS_PER_EVALUATION * (cap + self._batch_size), UNLIMITED),
            )  # fmt: skip
            # The same key would visit the same points again.
            key = jax.random.fold_in(key, told.first) if told.first else key
        self._runner, self._read = (
            Runner(function, inputs, key, False, (None, None, None), evaluator),
            told.first,
        )
        self._wanted: list[np.ndarray] = []
        self._ending: tuple[Status, bool] | None = None

    def _recall(self, fun: Any, points: Sequence[np.ndarray]) -> Iterator[tuple[int, Any]]:
        """The `Caller`: it answers from what has been told."""
        told, rows = self._told, slice(self._read, self._read + len(points))
        if not np.array_equal(told.points[rows], np.stack(points)[: len(told.points[rows])]):
            raise Diverged
        if len(told.points[rows]) < len(points):
            self._wanted = list(points)
            raise Unanswered
        self._read, self._wanted = rows.stop, []
        values = told.values[rows]
        return enumerate(zip(values, told.gradients[rows], strict=True) if self._has_gradients else values)

    def _next_points(self) -> list[np.ndarray]:
        """Run the solver until it needs points that have not been told; none once it has ended."""
        row = self._told.lowest()
        if self._target is not None and row is not None and self._told.values[row] <= self._target:
            self._ending = Status.TARGET_MET, True
        while self._ending is None:
            waiting, known = self._wanted, self._told.points[self._read :]
            if len(known) < len(waiting) and np.array_equal(known, np.stack(waiting)[: len(known)]):
                return waiting[len(known) :]
            try:
                self._ending = self._run()
            except Unanswered:
                continue
            except Diverged:
                warn(
                    "These evaluations were asked for by another solver, release or processor. The search "
                    "keeps them, and the solver starts anew from the best point."
                )
                self._told = dataclasses.replace(self._told, first=len(self._told.values))
                self._begin()
        return []

    def _run(self) -> tuple[Status, bool]:
        runner, supervision = self._runner, Supervision(Deadline(None))
        try:
            with jax.enable_x64(True):
                if runner.state is None:
                    runner.begin(supervision)
                result = runner.outcome(runner.go_on(supervision))
        except Halt as halt:
            state = runner.state
            return halt.status, bool(state and (state.latest.success or state.position.would_succeed))
        return Status(int(result.status)), bool(result.success)

    def _keep(self, told: Told) -> None:
        """If saving fails, the call has had no effect, and can be made again."""
        if self._file is not None:
            told.save(self._file, self._problem)
        self._told = told

    def _shaped(self, flat: np.ndarray) -> PyTree:
        layout = self._space.layout
        spans = zip(layout.slices(), layout.shapes, strict=True)
        return layout.build(
            [flat[..., span].reshape(flat.shape[:-1] + shape) for span, shape in spans], self._space.constants
        )

    def _flat_gradients(self, gradients: PyTree, count: int) -> np.ndarray:
        if gradients is None:
            return np.zeros((count, 0))
        layout = dataclasses.replace(
            self._space.layout, shapes=tuple((count, *shape) for shape in self._space.layout.shapes)
        )
        leaves = layout.variables("gradients", gradients, spread=False)
        return np.concatenate([np.asarray(leaf, float).reshape(count, -1) for leaf in leaves], axis=1)
