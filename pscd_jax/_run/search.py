"""The entry point for one run in chunks."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from pscd_jax._run import programs
from pscd_jax._run.arguments import check_fused, is_under_transformation, prepare
from pscd_jax._run.batching import with_rounds
from pscd_jax._run.checkpoint.entries import Checkpoint
from pscd_jax._run.history import History
from pscd_jax._run.interrupts import Deadline
from pscd_jax._run.loop import Run, build_points
from pscd_jax._run.runner import Runner, Supervision
from pscd_jax._util.checks import seconds
from pscd_jax._util.progress import progress_bar
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.transfer import copy_host_arrays, place
from pscd_jax.result import Result
from pscd_jax.solvers.protocol import Solver


class Search:
    """One run, in steps.

    `run` drives it from Python, with a progress bar, a time limit, a callback and checkpoints.
    `init`, `step` and `result` are pure, for a loop or a `jax.lax.scan` of your own.

    Args:
        fun, box, key, solver, x0, args, has_aux, constraints, autodiff, fused, mesh: as for `minimize`.
        noise: as for `minimize`.
        target, max_evals, max_values, max_iters: as for `minimize`. They may differ from those of a
            checkpoint, and the caps count from the start of the first call.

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
        constraints: Any = None,
        target: ArrayLike | None = None,
        max_evals: ArrayLike | None = None,
        max_values: ArrayLike | None = None,
        max_iters: ArrayLike | None = None,
        autodiff: str = "auto",
        fused: bool | None = None,
        mesh: Mesh | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        self._function, inputs, self._key = prepare(
            fun, box, key=key, solver=solver, x0=x0, args=args, has_aux=has_aux, constraints=constraints,
            target=target, max_evals=max_evals, max_values=max_values, max_iters=max_iters, autodiff=autodiff,
            noise=noise, may_fuse=check_fused(fused) is not False,
        )  # fmt: skip
        self._inputs = place(copy_host_arrays(with_rounds(inputs, self._key, mesh)))
        caps = (max_evals, max_values, max_iters)
        self._runner = Runner(self._function, self._inputs, self._key, check_fused(fused), caps)

    def init(self) -> Run:
        """The state before the first step: a pytree, to be passed to `step` and `result`."""
        return self._function.jit(programs.start)(self._inputs, self._key).run

    def step(self, state: Run) -> Run:
        """Take one iteration from `state`. Once the run has ended, the state no longer changes."""
        return self._function.jit(programs.step)(self._inputs, state)

    def result(self, state: Run) -> Result:
        """The result so far in `state`. Its status is `Status.RUNNING` until the run has ended."""
        return build_points(self._function.jit(programs.result)(self._inputs, state), self._inputs.space)

    @property
    def history(self) -> History:
        """How the best value fell during `run`, with at most 32 entries for each doubling of the count."""
        if self._runner.state is None:
            return History(np.zeros(0, int), np.zeros(0, self._function.value_dtype))
        return self._runner.state.position.chunk.snapshot.history.to_history()

    def run(
        self,
        progress: bool = False,
        time_limit: float | None = None,
        callback: Callable[[Result], Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
    ) -> Result:
        """Run in chunks of about a tenth of a second. The result does not depend on where they are cut.

        The time limit, the callback and Ctrl-C pause the run and return the best point so far;
        the next call goes on from there. After a run has ended, it starts again. In the fused loop a pause
        waits for the end of a step; a second Ctrl-C abandons that step.

        Args:
            progress: show a bar in a terminal or a notebook.
            time_limit: seconds for this call, compiling included.
            callback: called with the `Result` so far after each chunk. A chunk also ends when a global solver
                has found a lower minimum. Return True, or raise `StopIteration`, to stop.
            checkpoint: an `.npz` file to save to, and to resume from if it exists.
            checkpoint_every: seconds between saves. It is also saved at the end of the call, and on SIGTERM.
        """
        deadline, interval = Deadline(time_limit), seconds("checkpoint_every", checkpoint_every)
        if is_under_transformation(self._inputs, self._key):
            raise TypeError(
                "Search.run works from Python, not under jit, vmap or grad. "
                "There, use minimize, or the Search's init, step and result."
            )
        file = (
            None
            if checkpoint is None
            else Checkpoint(checkpoint, self._function, self._inputs, self._key, interval)
        )
        with progress_bar(progress, "Searching") as show:
            return self._runner.run(Supervision(deadline, show, callback, file))
