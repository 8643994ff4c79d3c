"""The entry point for one run."""

import time
from collections.abc import Callable
from typing import Any

from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from pscd_jax._implicit import with_implicit_derivatives
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run import lockstep, repeatability
from pscd_jax._run.advice import JitAdvice, advise_proof, check_range_of_squares
from pscd_jax._run.arguments import check_fused, is_under_transformation, prepare
from pscd_jax._run.batching import with_rounds
from pscd_jax._run.interrupts import Deadline
from pscd_jax._run.loop import Loop, build_points, shape_points
from pscd_jax._run.runner import Runner, Supervision
from pscd_jax._util.progress import progress_bar
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.types import Key
from pscd_jax.result import Result
from pscd_jax.solvers.protocol import Solver

_advice = JitAdvice()


def minimize(
    fun: Callable[..., Any],
    box: Any = None,
    *,
    key: Key | None = None,
    solver: Solver | None = None,
    x0: PyTree = None,
    args: PyTree = (),
    has_aux: bool = False,
    constraints: Any = None,
    target: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    max_values: ArrayLike | None = None,
    max_iters: ArrayLike | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    autodiff: str = "auto",
    fused: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    mesh: Mesh | None = None,
    noise: ArrayLike | None = None,
) -> Result:
    """Find the minimum of `fun(x, *args)` inside `box`. It works under `jit`, `vmap` and `grad`.

    With neither a target nor a cap, the solver stops by its own rule. With one, a global solver goes on
    until it is reached. In a plain call, a point at which `fun` raises an error counts as undefined, and
    Ctrl-C returns the best point so far.

    Args:
        fun: a JAX function that returns a scalar, or `(scalar, aux)` with `has_aux`; or a `Noisy`.
        box: a `Box`, a dict of `(lower, upper)` by name, or a `scipy.optimize.Bounds`; None means
            unbounded, for a local solver, or for `Auto` with a sampler or a list of starts.
        key: a JAX key, for every solver that draws random numbers.
        solver: by default `Auto()`. Without a box it is `QuasiNewton()`; `GaussNewton()` for a
            `LeastSquares` of up to 500 variables; and `SQP()` if there are constraints.
        x0: a local solver's start, or a global solver's first guess. The result is never worse than it.
            One outside the box is moved into it, with a warning. A dict may name only some variables.
            `Auto` also takes several, as a list or along a leading axis, and descends from each.
        args: further arguments of `fun`; anything but a tuple is one argument. New values do not recompile.
        has_aux: whether `fun` also returns data to keep with the best point.
        constraints: a `Constraint` or one of SciPy's, or a list of them. `fun` and all constraints at one
            point count as one value, and their derivatives as one gradient.
        target: stop once a value at a feasible point is at most this.
        max_evals: exact cap on values plus gradients. Without any cap, it is 200,000 plus 10,000 for each of
            the first 200 variables, and more for solvers that count single partial derivatives. For a `Noisy`
            function it is 100,000.
        max_values: exact cap on values alone.
        max_iters: cap on iterations.
        progress: show a bar in a terminal or a notebook. It is ignored under `jit`, `vmap` and `grad`.
        time_limit: seconds for the call, compiling included. Only for a plain call.
        autodiff: "reverse" or "forward" mode for gradients. "auto" is reverse mode where `fun` has one.
        fused: True compiles `fun` into the solver's loop: the first call takes seconds longer, and later
            ones are many times faster if `fun` is cheap. False compiles them apart. None lets the call
            choose. Under `jit`, `vmap` and `grad` the loop is always fused.
        callback: called with the `Result` so far about ten times a second, and whenever a global solver has
            found a lower minimum. Return True, or raise `StopIteration`, to stop. Only for a plain call.
        mesh: spread the points of each round over its devices, in the fused loop. All its hosts make the same
            call, and get the result.
        noise: the size of a repeatable error in the values, such as an ODE solver's. Differences that it can
            explain do not count. For values that are random, use `Noisy`.

    Example:
        >>> import jax, jax.numpy as jnp, pscd_jax as pscd
        >>> def rastrigin(x):
        ...     return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))
        >>> result = pscd.minimize(rastrigin, pscd.Box(-4, 5, shape=3), key=jax.random.key(0))
        >>> bool(result.fun < 1e-4)
        True
    """
    deadline, fused = Deadline(time_limit), check_fused(fused)
    with progress_bar(progress, "Searching") as show:
        function, inputs, key = prepare(
            fun, box, key=key, solver=solver, x0=x0, args=args, has_aux=has_aux, autodiff=autodiff,
            target=target, max_evals=max_evals, max_values=max_values, max_iters=max_iters,
            constraints=constraints, noise=noise, may_fuse=fused is not False,
        )  # fmt: skip
        inputs = with_rounds(inputs, key, mesh)
        if not is_under_transformation(inputs, key):
            runner = Runner(function, inputs, key, fused, (max_evals, max_values, max_iters))
            result = runner.run(Supervision(deadline, show, callback))
            if fused is not False and not (progress or callback or deadline.is_set):
                _advice.note(function, inputs, time.monotonic() - deadline.began, runner.state.driver.seconds)
            check_range_of_squares(function, inputs, result)
            return advise_proof(function, inputs.space, result)
    if time_limit is not None:
        raise TypeError(
            "time_limit needs a plain call: under jit, vmap or grad there is no clock. Use max_evals there."
        )
    if callback is not None:
        raise TypeError(
            "callback needs a plain call: under jit, vmap or grad the run is one program. To watch it there, "
            "step a Search in a loop of your own, or call jax.debug.callback in fun."
        )
    return build_points(function.jit(solve)(inputs, key), inputs.space)


def solve(function: TracedFunction, inputs: Inputs, key: Key) -> Result:
    """One complete run, as a program for `TracedFunction.jit`."""
    loop = Loop(function, lax.stop_gradient(inputs))
    run = lockstep.advance(function, loop.inputs, loop.start(key))
    result = repeatability.tested(function, loop.inputs, loop.result(run))
    return shape_points(with_implicit_derivatives(function, inputs, result), inputs.space)
