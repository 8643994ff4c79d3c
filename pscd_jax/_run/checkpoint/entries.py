"""What a checkpoint holds: a stable part that every later release resumes from, and the solver's state."""

import time
from typing import Any

import jax
import numpy as np

from pscd_jax._model.feasibility import violations
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run.checkpoint.fingerprint import (
    DEFAULTS,
    DIFFERENCES,
    describe_function,
    describe_problem,
    describe_state,
    with_defaults,
)
from pscd_jax._run.checkpoint.npz import NpzFile
from pscd_jax._run.driver import Driver, RunPosition, Suspension
from pscd_jax._run.history import History, HistoryBuffer
from pscd_jax._run.host_state import HostState
from pscd_jax._run.programs import Chunk, Snapshot
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.types import Key
from pscd_jax._util.warn import warn
from pscd_jax.result import Feasibility, Minima, Result

Entries = dict[str, Any]
# The stable entries about the run, with the kind of number and the axes of each. Points are flat and in the
# user's units. Never rename one or change its meaning: files of every earlier release depend on them.
STABLE = {
    "x": ("f", ("variables",)),
    "fun": ("f", ()),
    "nfev": ("i", ()),
    "ngev": ("i", ()),
    "nit": ("i", ()),
    "history_evals": ("i", ("improvements",)),
    "history_fun": ("f", ("improvements",)),
    "minima_x": ("f", ("minima", "variables")),
    "minima_fun": ("f", ("minima",)),
    "first_x": ("f", ("variables",)),
    "first_fun": ("f", ()),
}

# Stable too, and present only where there are constraints.
FEASIBILITY = {
    "is_feasible": ("b", ()),
    "violations": ("f", ("constraints",)),
    "multipliers": ("f", ("constraints",)),
}


# Seconds between saves, unless the caller chooses.
INTERVAL = 60.0


class Checkpoint:
    """Saves and resumes the runs of one problem."""

    def __init__(
        self, path: Any, function: TracedFunction, inputs: Inputs, key: Key, interval: float = INTERVAL
    ) -> None:
        self._file, self._inputs, self._rows = NpzFile(path), inputs, function.rows
        self._function, self._value_dtype = describe_function(function, inputs), function.value_dtype
        self._fingerprint = describe_problem(inputs, key)
        self._saved: HostState | None = None  # what the file holds
        self._calls: Any = 0  # and its count of calls, which may rise while the solver waits
        self._interval, self._saved_at = interval, time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._interval

    def save(self, state: HostState) -> None:
        record = state.driver.evaluator.record()
        if state is self._saved and np.array_equal(record.get("calls", 0), self._calls):
            return
        result, position, size = state.result(), state.position, self._inputs.space.size
        snapshot, is_cut = position.chunk.snapshot, bool(position.chunk.truncated)
        history = snapshot.history.to_history()
        first = state.first or (result.x, result.fun)
        stable = {name: getattr(result, name) for name in ("x", "fun", "nfev", "ngev", "nit", "rounds")}
        stable |= {"history_evals": history.evals, "history_fun": history.fun}
        stable |= {"first_x": first[0], "first_fun": first[1], **_minima_entries(result.minima, size)}
        if result.fun_stderr is not None:  # A mean cannot be taken again, so one sample tells the function.
            samples = [state.driver.evaluator.check(np.asarray(x)).value for x in (first[0], result.x)]
            stable |= {"fun_stderr": result.fun_stderr, "sample_fun": np.array(samples, float)}
        if result.feasibility is not None:
            stable |= {name: getattr(result.feasibility, name) for name in FEASIBILITY}
        solver_state = {
            "state/kind": describe_state(self._inputs, snapshot),
            "state/cut": is_cut,
            "state/restarted": state.inherited is not None,
            **_pack("state/last", snapshot),
            **_pack("state/whole", state.driver.before_last_step(position) if is_cut else None),
            "function": self._function,
            **record,
        }
        if is_cut and (suspension := position.suspension):
            solver_state |= {"state/machine": suspension.digest, **_pack("state/memory", suspension.memory)}
        self._file.write(self._fingerprint | stable | solver_state)
        self._saved, self._calls, self._saved_at = state, record.get("calls", 0), time.monotonic()

    def resume(self, driver: Driver) -> HostState | None:
        """The saved run, or None if there is none to go on from. It also checks that saving will work."""
        entries = self._file.read()
        self._saved = state = None if entries is None else self._resume(driver, entries)
        self._calls = 0 if entries is None else entries.get("calls", 0)
        if state is None or state.is_running:
            self._file.check_writable()
        return state

    def _resume(self, driver: Driver, entries: Entries) -> HostState | None:
        self._check_entries(entries)
        aux, is_same_function = self._check_function(driver, entries)
        self._check_constraints(driver, entries)
        shapes, minima, position = driver.shapes(), _stored_minima(entries), None
        if is_same_function and str(entries.get("state/kind")) == describe_state(self._inputs, shapes):
            position = self._position(driver, entries, shapes)
            if position is None and entries["nit"] == 0 and entries.get("state/cut"):
                return None  # The old limits cut the solver's start short.
        if position is not None:
            minima = minima if entries.get("state/restarted") else None
        elif is_same_function:
            warn(
                f"The checkpoint {self._file.path} was written with another solver or release. The search "
                "keeps its best point, counts, history and minima, and the solver starts anew from them."
            )
        else:
            minima = None
            warn(
                f"fun or its data have changed since the checkpoint {self._file.path} was written, though "
                "not at the saved points. The solver starts anew from the best point."
            )
        driver.evaluator.restore(entries)
        position = position or RunPosition(self._restart(driver, entries, aux, shapes))
        first = (entries["first_x"], entries["first_fun"]) if np.isfinite(entries["first_fun"]) else None
        return HostState(driver, self._inputs.space, position, first, minima).with_first()

    def _position(self, driver: Driver, entries: Entries, shapes: Snapshot) -> RunPosition | None:
        """Where the solver's saved state stands under today's limits; None if it cannot go on from there."""
        last, complete = (self._unpack(entries, name, shapes) for name in ("state/last", "state/whole"))
        if last is None:
            raise self._file.error("is damaged: the solver's state is missing")
        chunk = driver.settle(last)
        if chunk.result.nfev + chunk.result.ngev < entries["nfev"] + entries["ngev"]:
            return None  # An earlier release kept the evaluations of an unfinished step in a form of its own.
        if chunk.truncated or not entries.get("state/cut"):
            return RunPosition(chunk)
        # A pause or lower limits cut the last step short, so it is taken up again.
        if complete is not None:
            return RunPosition(driver.settle(complete))
        digest = str(entries.get("state/machine"))
        if (memory := self._unpack(entries, "state/memory", driver.memory_shapes(digest))) is None:
            return None
        return RunPosition.inside_step(chunk, Suspension(digest, memory))

    def _restart(self, driver: Driver, entries: Entries, aux: PyTree, shapes: Snapshot) -> Chunk:
        incumbent = shapes.run.incumbent
        x, fun = entries["x"].astype(incumbent.x.dtype), entries["fun"].astype(incumbent.value.dtype)
        nfev, ngev, nit = (entries[name].astype(incumbent.nfev.dtype) for name in ("nfev", "ngev", "nit"))
        if aux is None:
            aux = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), incumbent.aux)
        known = Result(x, fun, aux, nfev, ngev, nit, None, None)  # type: ignore[arg-type]
        rounds = entries.get("rounds")  # Older files have none.
        is_usable = rounds is not None and rounds.shape == () and rounds.dtype.kind == "i"
        known = known.replace(rounds=entries["rounds"].astype(nfev.dtype) if is_usable else nfev + ngev)
        if self._rows:
            known = known.replace(feasibility=Feasibility(**{name: entries[name] for name in FEASIBILITY}))
        history = HistoryBuffer.of(History(entries["history_evals"], entries["history_fun"]), incumbent)
        return driver.restart(known, history)

    def _check_entries(self, entries: Entries) -> None:
        if missing := [
            name for name in (*DIFFERENCES, *STABLE) if name not in entries and name not in DEFAULTS
        ]:
            raise self._file.error(f"is damaged: it has no entry {missing[0]!r}")
        entries = with_defaults(entries)
        for name, difference in DIFFERENCES.items():
            if not np.array_equal(entries[name], self._fingerprint[name]):
                raise self._file.error(f"is from another problem: {difference}")
        lengths = {"variables": self._inputs.space.size}
        for name, (kind, axes) in (STABLE | FEASIBILITY if self._rows else STABLE).items():
            if (array := entries.get(name)) is None:
                raise self._file.error(f"is damaged: it has no entry {name!r}")
            shape = tuple(map(lengths.setdefault, axes, array.shape))
            if array.dtype.kind != kind or array.ndim != len(axes) or array.shape != shape:
                raise self._file.error(f"is damaged: its entry {name!r} has the wrong shape or type")
            if kind == "i" and np.any(array < 0):
                raise self._file.error(f"is damaged: its entry {name!r} is negative")
        for name in ("x", "first_x"):
            if not np.all((entries["lower"] <= entries[name]) & (entries[name] <= entries["upper"])):
                raise self._file.error(f"is damaged: its point {name!r} lies outside the box")

    def _check_function(self, driver: Driver, entries: Entries) -> tuple[PyTree, bool]:
        """Evaluate two saved points again. Return the best's aux, and whether `fun` may be the same.

        Functions often agree at a minimum, so one of the points is the first.
        """
        releases, _, digest = str(entries.get("function", "")).rpartition(" ")
        has_changed = releases == self._function.rpartition(" ")[0] and not self._function.endswith(digest)
        saved = {"first_x": float(entries["first_fun"]), "x": float(entries["fun"])}
        if (samples := entries.get("sample_fun")) is not None and samples.shape == (2,):
            saved = dict(zip(saved, np.where(np.isnan(samples), np.inf, samples).tolist(), strict=True))
        largest = max((abs(value) for value in saved.values() if np.isfinite(value)), default=0)
        eps = float(max(np.finfo(self._value_dtype).eps, np.finfo(self._inputs.space.dtype).eps))
        for name, saved_value in saved.items():
            found = driver.evaluator.check(entries[name].astype(self._inputs.space.dtype))
            now = np.inf if np.isnan(found.value) else float(found.value)
            # Another machine or release of JAX may round differently. A changed program gets no such benefit.
            tolerance = 16 * eps * abs(now) if has_changed and np.isfinite(now) else largest * eps**0.5
            if entries["nfev"] > 0 and now != saved_value and not abs(now - saved_value) <= tolerance:
                raise self._file.error(
                    f"is from another problem: fun was {saved_value:.10g} at a saved point, "
                    f"and is now {now:.10g}"
                )
        return found.aux, not has_changed

    def _check_constraints(self, driver: Driver, entries: Entries) -> None:
        """Evaluate the constraints at the best point again."""
        if not self._rows or not np.isfinite(entries["fun"]):
            return
        table = driver.evaluator.check(entries["x"].astype(self._inputs.space.dtype)).table
        now, saved = violations(table), entries["violations"]
        tolerance = np.finfo(table.dtype).eps ** 0.5 * np.maximum(np.abs(np.nan_to_num(table[0])), 1)
        if now.shape != saved.shape or not np.allclose(now, saved, rtol=0, atol=tolerance):
            raise self._file.error("is from another problem: its constraints differ at the saved point")

    def _unpack(self, entries: Entries, prefix: str, shapes: PyTree) -> PyTree:
        if shapes is None or f"{prefix}/0" not in entries:
            return None
        leaves, treedef = jax.tree.flatten(shapes)
        try:
            arrays = [entries[f"{prefix}/{i}"].view(x.dtype).reshape(x.shape) for i, x in enumerate(leaves)]
        except (KeyError, ValueError, TypeError) as error:
            raise self._file.error("is damaged: the solver's state is incomplete") from error
        return jax.tree.unflatten(treedef, arrays)


def _pack(prefix: str, tree: PyTree) -> Entries:
    """The arrays as bytes, since NumPy's format has no name for some types, such as bfloat16."""
    leaves = jax.tree.leaves(tree)
    return {f"{prefix}/{i}": np.asarray(leaf).ravel().view(np.uint8) for i, leaf in enumerate(leaves)}


def _stored_minima(entries: Entries) -> Minima | None:
    if not (count := len(entries["minima_fun"])):
        return None
    hits = entries.get("minima_hits")  # Older files, and those of other solvers, have none.
    usable = hits is not None and hits.shape == (count,) and hits.dtype.kind == "i"
    return Minima(entries["minima_x"], entries["minima_fun"], np.asarray(count), hits if usable else None)  # type: ignore[arg-type]


def _minima_entries(minima: Minima | None, size: int) -> Entries:
    if minima is None:
        return {"minima_x": np.zeros((0, size)), "minima_fun": np.zeros(0)}
    count = int(minima.count)
    columns = {"minima_x": minima.x, "minima_fun": minima.fun, "minima_hits": minima.hits}
    return {name: np.asarray(column)[:count] for name, column in columns.items() if column is not None}
