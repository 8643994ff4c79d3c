"""The front door for one run in pieces."""

import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pscd_jax._arguments import prepare
from pscd_jax._checks import seconds
from pscd_jax._host import place
from pscd_jax._loop import Run, build_points
from pscd_jax._pace import next_amount
from pscd_jax._progress import progress_bar
from pscd_jax._search import pieces
from pscd_jax._search.checkpoint import Checkpoint
from pscd_jax._search.history import History
from pscd_jax._search.journey import PLENTY, Journey
from pscd_jax._search.stops import Deadline, asks_to_stop, deferred_interrupt
from pscd_jax._tree import PyTree, is_traced
from pscd_jax.result import Result, Status
from pscd_jax.solvers.protocol import Solver


class Search:
    """One run, in steps. It takes the arguments of `minimize`.

    `run` drives it from Python, with a progress bar, a time limit, a callback and checkpoints.
    `init`, `step` and `result` are pure, for a loop or a `jax.lax.scan` of your own.

    Example:
        >>> import jax, jax.numpy as jnp, pscd_jax as pscd
        >>> search = pscd.Search(lambda x: jnp.sum(x**2), pscd.Box(-1, 2, shape=3), key=jax.random.key(0))
        >>> bool(search.run(time_limit=60).fun < 1e-6)
        True
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        box: Any = None,
        *,
        key: Array | None = None,
        solver: Solver | None = None,
        x0: PyTree = None,
        args: PyTree = (),
        has_aux: bool = False,
        target: ArrayLike | None = None,
        max_evals: ArrayLike | None = None,
        max_values: ArrayLike | None = None,
        max_iters: ArrayLike | None = None,
    ) -> None:
        self._function, problem, self._key = prepare(
            fun, box, key=key, solver=solver, x0=x0, args=args, has_aux=has_aux,
            target=target, max_evals=max_evals, max_values=max_values, max_iters=max_iters,
        )  # fmt: skip
        self._problem = place(problem)
        self._fun = fun  # The traced function refers to it only weakly.
        self._caps = {"spent": max_evals, "nfev": max_values, "nit": max_iters}
        self._journey: Journey | None = None

    def init(self) -> Run:
        """The state before the first step: a pytree, to be passed to `step` and `result`."""
        return self._function.jit(pieces.start)(self._problem, self._key).run

    def step(self, state: Run) -> Run:
        """The state after one more iteration. Once the run has ended, it no longer changes."""
        return self._function.jit(pieces.step)(self._problem, state)

    def result(self, state: Run) -> Result:
        """The result so far. Its status is `Status.RUNNING` until the run has ended."""
        return build_points(self._function.jit(pieces.result)(self._problem, state), self._problem.box)

    @property
    def history(self) -> History:
        """How the best value fell during `run`: at most 32 entries for each doubling of the evaluations."""
        if self._journey is None:
            return History(np.zeros(0, int), np.zeros(0, self._function.value_dtype))
        return self._journey.piece.stage.gains.history()

    def run(
        self,
        progress: bool = False,
        time_limit: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
    ) -> Result:
        """Run in pieces of about a tenth of a second. The result does not depend on where they are cut.

        The time limit, the callback and Ctrl-C pause the run and return the best point so far;
        the next call goes on from there.

        Args:
            progress: show a bar in a terminal or a notebook.
            time_limit: seconds for this call, compiling included.
            callback: called with the `Result` so far after each piece. Return True to stop.
            checkpoint: an `.npz` file to save to, and to resume from if it exists.
            checkpoint_every: seconds between saves. The end of the call is always saved.
        """
        deadline, interval = Deadline(time_limit), seconds("checkpoint_every", checkpoint_every)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the Result so far, not {callback!r}.")
        if is_traced(self._problem, self._key, jax.random.key_data(self._key)):
            raise TypeError(
                "Search.run works from Python, not under jit, vmap or grad. "
                "There, use minimize, or the Search's init, step and result."
            )
        file = (
            None if checkpoint is None else Checkpoint(checkpoint, self._function, self._problem, self._key)
        )
        with deferred_interrupt() as interrupt, progress_bar(progress, "Searching") as show:
            self._journey = begun = self._begin(file)
            deadline.allow_for_compiling()
            pause, saved_at = None, time.monotonic()
            try:
                for journey in self._pieces(begun):
                    show(self._share(journey, deadline), float(journey.piece.result.fun), journey.spent)
                    if (callback and asks_to_stop(callback, self._result(journey))) or interrupt.is_set():
                        pause = Status.STOPPED
                    elif deadline.has_passed:
                        pause = Status.OUT_OF_TIME
                    if pause or not journey.is_running:
                        break
                    if file and time.monotonic() - saved_at >= interval:
                        file.save(journey)
                        saved_at = time.monotonic()
            except KeyboardInterrupt:
                pause = Status.STOPPED
            finally:
                journey = self._journey
                if file:
                    file.save(journey)
            show(self._share(journey, deadline), float(journey.piece.result.fun), journey.spent)
        result = self._result(journey)
        return result.replace(status=jnp.asarray(np.int32(pause))) if pause and journey.is_running else result

    def _begin(self, file: Checkpoint | None) -> Journey:
        """The saved run or the paused one, whichever is further on; or else a new one."""
        saved = file.resume() if file else None
        paused = self._journey if self._journey and self._journey.is_running else None
        if known := [journey for journey in (saved, paused) if journey]:
            return max(known, key=lambda journey: journey.spent)
        return Journey.at(
            self._function, self._problem, self._function.jit(pieces.start)(self._problem, self._key)
        )

    def _pieces(self, journey: Journey) -> Iterator[Journey]:
        work = 1
        while journey.is_running:
            began, later = time.perf_counter(), journey.advance(work)
            done = later.spent + later.nit - journey.spent - journey.nit  # This waits for the piece.
            work = next_amount(done, time.perf_counter() - began, PLENTY)
            self._journey = journey = later
            yield journey

    def _result(self, journey: Journey) -> Result:
        return build_points(
            self._function.jit(pieces.finish)(self._problem, journey.result()), self._problem.box
        )

    def _share(self, journey: Journey, deadline: Deadline) -> float | None:
        """How near the run is to the nearest of the caller's limits."""
        if not journey.is_running:
            return 1
        counts = {"spent": journey.spent, "nfev": int(journey.piece.result.nfev), "nit": journey.nit}
        shares = [counts[name] / float(cap) for name, cap in self._caps.items() if cap is not None]  # type: ignore[arg-type]
        return max((share for share in (*shares, deadline.share) if share is not None), default=None)
