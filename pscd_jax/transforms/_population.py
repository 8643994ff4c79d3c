"""A global solver as a transformation."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run.arguments import as_box, prepare
from pscd_jax._run.loop import Loop, Run
from pscd_jax._util.pytree import PyTree
from pscd_jax._util.transfer import unwrap_keys, wrap_keys
from pscd_jax._util.types import Count, Key, Scalar, Vector
from pscd_jax.box import Box
from pscd_jax.objective import Objective
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.pscd import PSCD
from pscd_jax.transforms._shared import (
    bounds_for,
    has_variables,
    is_variable,
    map_variables,
    move_within,
    require,
)


class PopulationState(NamedTuple):
    nfev: Count  # values so far; 0 before the first update
    ngev: Count
    run: list[Array]  # the solver's run as plain arrays, which any checkpoint library can store


def population_search(
    box: Any, *, key: Key, solver: Solver | None = None
) -> optax.GradientTransformationExtraArgs:
    """The population method: each update is one iteration, and leads to the best point that it met.

    Like optax's line searches it takes `value_fn`, and hands it the keywords that it names. It takes its
    own gradients and ignores the incoming ones. The population keeps its values from one update to the next,
    so `value_fn` should be one function throughout. Inside `optax.partition`, it receives only that
    partition's parameters. The state counts the evaluations in `nfev` and `ngev`.

    Args:
        box: a finite `Box` in the structure of the parameters, or of two numbers for all of them.
        key: a JAX key.
        solver: a global solver; by default `PSCD()`.

    Example:
        >>> import jax, jax.numpy as jnp, pscd_jax as pscd
        >>> optimizer, params = population_search(pscd.Box(-5, 5), key=jax.random.key(0)), jnp.array(5.0)
        >>> updates, state = optimizer.update(params, optimizer.init(params), params, value_fn=jnp.square)
        >>> bool(abs(params + updates) < 5)
        True
    """
    box, solver = as_box(box), PSCD() if solver is None else solver
    if not getattr(solver, "is_global", False):
        raise TypeError(f"solver must be a global solver, such as PSCD() or Auto(), not {solver!r}.")
    if getattr(solver, "sampler", None) is not None:
        raise ValueError(
            "population_search draws its starts from the box. For a sampler, use minimize or Search."
        )

    def prepared(
        value_fn: Any, params: PyTree, keywords: dict[str, Any]
    ) -> tuple[TracedFunction, Inputs, Key]:
        lower, upper, log = bounds_for(box, params)
        bounds = Box.like(params, lower, upper, log=log)
        function, inputs, first = prepare(
            jax.tree_util.Partial(_call, value_fn), bounds, key=key, solver=solver, x0=None,
            args=(keywords,), has_aux=False, target=None, max_evals=sys.maxsize, max_values=None,
            max_iters=None,
        )  # fmt: skip
        # Another transformation may have moved the parameters out of the box, which earns no warning.
        return function, inputs.replace(x0=bounds.space.flatten(params, "params")), first

    def init(params: PyTree) -> PopulationState:
        if not has_variables(params):
            return PopulationState(jnp.zeros((), int), jnp.zeros((), int), [])
        # The function is not known yet, so the first update starts the run. Any function gives its shapes.
        function, inputs, first = prepared(_nothing, params, {})
        shapes = function.jit(_start).eval_shape(inputs, first)
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value_fn: Any = None, **extra_args: Any
    ) -> tuple[PyTree, PopulationState]:
        require("population_search", params=params, value_fn=value_fn)
        if not has_variables(params):
            return updates, state
        named = inspect.signature(value_fn).parameters
        keywords = {name: value for name, value in extra_args.items() if name in named}
        function, inputs, first = prepared(value_fn, params, keywords)
        best, state = function.jit(_iterate)(lax.stop_gradient(inputs), first, state)
        best, lower, upper = map(inputs.space.unflatten, (best, inputs.space.lower, inputs.space.upper))
        return map_variables(_move_to, params, updates, best, lower, upper), state

    return optax.GradientTransformationExtraArgs(init, update)


def _move_to(x: Array, ignored: Array, best: Array, lower: Array, upper: Array) -> Array:
    return move_within(x, best - x, lower, upper)


def _nothing(params: PyTree) -> float:
    return 0.0


def _call(value_fn: Callable[..., Array], params: PyTree, keywords: dict[str, Any]) -> Scalar:
    # In the type of the parameters, which is all that `init` knew.
    dtype = jnp.result_type(jnp.float32, *filter(is_variable, jax.tree.leaves(params)))
    return jnp.asarray(value_fn(params, **keywords)).astype(dtype)


def _as_state(run: Run) -> PopulationState:
    return PopulationState(run.incumbent.nfev, run.incumbent.ngev, jax.tree.leaves(unwrap_keys(run)))


def _start(function: TracedFunction, inputs: Inputs, key: Key) -> PopulationState:
    return _as_state(Loop(function, inputs).start(key))


def _iterate(
    function: TracedFunction, inputs: Inputs, key: Key, state: PopulationState
) -> tuple[Vector, PopulationState]:
    loop = Loop(function, inputs)

    def start() -> Run:
        return unwrap_keys(loop.start(key))

    def resume() -> Run:
        # Other transformations may have moved the parameters, so the incumbent is evaluated anew.
        incumbent = loop.context.empty_incumbent()
        objective = Objective(loop.context, incumbent.replace(nfev=state.nfev, ngev=state.ngev))
        run = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(start)), state.run)
        return run.replace(incumbent=objective.value(incumbent.x)[0].incumbent)

    run = wrap_keys(lax.cond(state.nfev == 0, start, resume))
    run = loop.advance(run, run.nit + 1)
    return loop.context.decode(run.incumbent.x), _as_state(run)
