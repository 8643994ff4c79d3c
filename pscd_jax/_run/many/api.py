"""The entry point for many runs."""

import time
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from pscd_jax._implicit import with_implicit_derivatives
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run.interrupts import CtrlC
from pscd_jax._run.loop import build_points, shape_points
from pscd_jax._run.many.batch import Batch, PerRun, PerRunInputs, prepare_batch
from pscd_jax._run.many.plan import Plan, make_plan
from pscd_jax._run.many.schedules import solve_chunk
from pscd_jax._run.many.thread_pool import ThreadPool
from pscd_jax._util.progress import progress_bar
from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax._util.transfer import wrap_keys
from pscd_jax._util.types import Key
from pscd_jax.result import Result
from pscd_jax.solvers.protocol import Solver


def minimize_many(
    fun: Callable[..., Any],
    box: Any = None,
    *,
    key: Key | None = None,
    runs: int | None = None,
    schedule: str = "auto",
    solver: Solver | PerRun | None = None,
    x0: PyTree = None,
    args: PyTree = (),
    has_aux: bool = False,
    constraints: Any = None,
    target: ArrayLike | PerRun | None = None,
    max_evals: ArrayLike | PerRun | None = None,
    max_values: ArrayLike | PerRun | None = None,
    max_iters: ArrayLike | PerRun | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    lanes: int | None = None,
    threads: int | None = None,
    autodiff: str = "auto",
    noise: ArrayLike | PerRun | None = None,
) -> Result:
    """`minimize`, many times. Every array of the result has a leading axis of runs.

    Run `i` uses `jax.random.split(key, runs)[i]`. Wrap the box, `x0`, a limit or any part of `args` in
    `PerRun` to give each run its own. It works under `jit`, `vmap` and `grad`, with no threads or bar.
    In a plain call, Ctrl-C returns each run's best point so far. A run that has not begun has NaN for `x`.

    Args:
        fun, box, solver, x0, args, has_aux, constraints, autodiff, noise: as for `minimize`.
        target, max_evals, max_values, max_iters: as for `minimize`; they hold for each run.
        key: one JAX key, which is split among the runs.
        runs: the number of runs; by default, the number of rows of what is `PerRun`.
        schedule: "sequential" (one run after another in each thread), "vmap" (runs in lockstep),
            or "auto": the first on a CPU, the second on an accelerator.
        progress: show a bar in a terminal or a notebook.
        mesh: spread the runs over its devices. All its hosts make the same call, and get all results.
        lanes: the runs that a device holds at once under "vmap"; by default up to 1,024, as memory allows.
        threads: the threads under "sequential"; by default one for each core. It changes no result.

    Example:
        >>> import jax, jax.numpy as jnp, pscd_jax as pscd
        >>> box = pscd.Box(-1, 2, shape=3)
        >>> pscd.minimize_many(lambda x: jnp.sum(x**2), box, key=jax.random.key(0), runs=8).x.shape
        (8, 3)
    """
    function, batch, plan = prepare_many(
        fun, runs, schedule, mesh, lanes, threads, box=box, key=key, solver=solver, x0=x0, args=args,
        has_aux=has_aux, constraints=constraints, autodiff=autodiff, noise=noise,
        target=target, max_evals=max_evals, max_values=max_values, max_iters=max_iters,
    )  # fmt: skip
    if is_traced(batch):
        space = batch.space_of_results()
        return build_points(shape_points(function.jit(_solve_all, plan.lanes, mesh)(batch), space), space)
    with progress_bar(progress and jax.process_index() == 0, f"{batch.size:,} runs") as show:
        pool = ThreadPool(function, batch, plan)
        with CtrlC(time.monotonic(), lambda: not pool.is_complete) as ctrl_c:
            pool.solve(show, lambda: ctrl_c.is_pressed)
    return pool.results()


def prepare_many(
    fun: Callable[..., Any],
    runs: int | None = None,
    schedule: str = "auto",
    mesh: Mesh | None = None,
    lanes: int | None = None,
    threads: int | None = None,
    **arguments: Any,
) -> tuple[TracedFunction, Batch, Plan]:
    """Check the arguments of `minimize_many`. The keys come last, once the runs are known to fit."""
    function, batch, key = prepare_batch(fun, runs, **arguments)
    plan = make_plan(function, batch, schedule, mesh, lanes, threads)
    return function, batch.with_keys(key), plan


def _solve_all(function: TracedFunction, lanes: int | None, mesh: Mesh | None, batch: Batch) -> Result:
    """The whole batch as one program, with derivatives."""

    def differentiable(row: tuple[PerRunInputs, Result]) -> Result:
        per_run, result = row
        return with_implicit_derivatives(function, batch.replace(per_run=per_run).inputs(), result)

    flat = wrap_keys(solve_chunk(function, lanes, mesh, batch))
    at_once = None if jax.export.is_symbolic_dim(batch.size) else lanes
    return lax.map(differentiable, (batch.per_run, flat), batch_size=at_once)
