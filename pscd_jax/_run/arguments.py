"""From the arguments of a call to checked `Inputs`."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pscd_jax._model.found_squares import with_residuals
from pscd_jax._model.inputs import Inputs, Limits
from pscd_jax._model.reading import trace
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import AUTODIFF_MODES, TracedFunction
from pscd_jax._run.large import for_size
from pscd_jax._run.repeatability import with_room_to_repeat
from pscd_jax._run.starts import example_of_x, is_list_of_starts, read_starts
from pscd_jax._util.checks import as_integer, check_function, choose
from pscd_jax._util.layout import as_array
from pscd_jax._util.pytree import Packed, PyTree, is_traced
from pscd_jax._util.types import Key, Scalar
from pscd_jax._util.warn import warn
from pscd_jax.box import Box, flags_of, may_be_reordered
from pscd_jax.constraints import as_constraints, has_matrix
from pscd_jax.least_squares import LeastSquares
from pscd_jax.noisy import Noisy
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.local.default import default_local
from pscd_jax.solvers.noisy import MIN_BUDGET, NoisySearch
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.quasi_newton import QuasiNewton

# The samples of a `Noisy` function, unless the caller sets a cap.
NOISY_BUDGET = 100_000


def prepare(
    fun: Callable[..., Any],
    box: Any,
    *,
    key: Key | None,
    solver: Solver | None,
    x0: PyTree,
    args: PyTree,
    has_aux: bool,
    target: ArrayLike | None,
    max_evals: ArrayLike | None,
    max_values: ArrayLike | None,
    max_iters: ArrayLike | None,
    autodiff: str = "auto",
    constraints: Any = None,
    noise: ArrayLike | None = None,
    shares_args: bool = True,
    may_fuse: bool = True,
) -> tuple[TracedFunction, Inputs, Key]:
    """Check the arguments of `minimize`; return the traced function, the run's inputs and the key."""
    check_function(fun)
    rules = as_constraints(constraints)
    sampler = solver.sampler if isinstance(solver, Auto) else None
    _check_solver(solver, box is not None or sampler is not None or is_list_of_starts(x0))
    is_local, box = box is None, as_box(box, example_of_x(box, x0, sampler, solver))
    if solver is None:
        solver = local_solver_for(fun, box.space, bool(rules)) if is_local else Auto()
    _check_abilities(solver, bool(rules), box.space)
    if any(map(has_matrix, rules)) and may_be_reordered(box):
        warn(
            "The columns of a LinearConstraint follow a dict's keys in sorted order, whatever the order "
            f"written: {', '.join(box.space.layout.leaf_names())}. Write the keys and the columns in that "
            "order, or use a Constraint that reads the variables by name."
        )
    is_noisy = isinstance(fun, Noisy)
    if is_noisy:
        _check_noisy(key, bool(rules), noise, max_evals, max_values)
    key = _key(key, solver)
    space, start, starts = read_starts(box, x0, solver)
    if isinstance(solver, Auto) and sampler is not None:
        solver = solver.replace(sampler=None)
    if solver.is_global:
        space.check(finite=True)
    args, autodiff = (
        args if isinstance(args, tuple) else (args,),
        choose("autodiff", autodiff, AUTODIFF_MODES),
    )
    args = (jax.random.key(0), *args) if is_noisy else args
    is_ours = all(type(part).__module__.startswith("pscd_jax.") for part in solvers_in(solver))
    function, data = trace(fun, space, args, bool(has_aux), autodiff, not is_ours, rules)
    if isinstance(solver, Auto) and solver.detect_squares and solver.polish is None and not is_noisy:
        function = with_residuals(function, space, data, shares_args)
    solver = for_size(solver, function, space, data, may_fuse)
    default = solver.default_max_evals(box.size)
    if is_noisy:
        solver, max_evals = (
            NoisySearch.around(solver),
            NOISY_BUDGET if max_evals is None and max_values is None else max_evals,
        )
    limits = _limits(default, function.value_dtype, target, max_evals, max_values, max_iters)
    limits = with_room_to_repeat(limits) if function.may_be_random else limits
    inputs = Inputs(
        space, data, start, limits, Packed.of(solver), starts=starts, noise=_noise(noise, space.dtype)
    )
    return function, inputs, key


def check_fused(fused: Any) -> bool | None:
    if fused is not None and not isinstance(fused, bool | np.bool_):
        raise TypeError(f"fused must be True, False, or None to let the call choose, not {fused!r}.")
    return None if fused is None else bool(fused)


def is_under_transformation(inputs: Inputs, key: Key) -> bool:
    """Whether the call is being traced. Under `jit`, even an operation on a constant gives a tracer."""
    return is_traced(inputs, key) or is_traced(jax.random.key_data(key))


def solvers_in(solver: Solver) -> list[Solver]:
    """`solver`, and those that it holds, such as a polish."""
    inner = [value for value in getattr(solver, "__dict__", {}).values() if isinstance(value, Solver)]
    return [solver, *(each for part in inner for each in solvers_in(part))]


def _check_abilities(solver: Solver, has_constraints: bool, space: Space) -> None:
    if space.periodic is not None and solver.is_global and not isinstance(solver, Auto):
        raise ValueError(
            f"{type(solver).__name__} treats each side as a wall, so it cannot take periodic=True. "
            "Use Auto() or a local solver, or leave periodic out."
        )
    remedy = "Use Auto(), which is the default with a box, or the local solver SQP()."
    # As a polish, QuasiNewton gives way to SQP.
    gives_way = isinstance(solver, Auto) and type(solver.polish) is QuasiNewton
    for part in [solver] if gives_way else solvers_in(solver):
        if has_constraints and not part.takes_constraints:
            raise ValueError(f"{type(part).__name__} cannot take constraints. {remedy}")
        if space.integer is not None and not part.takes_integers:
            raise ValueError(f"{type(part).__name__} cannot take integer variables. {remedy}")


def _check_noisy(key: Any, has_constraints: bool, noise: Any, *caps: Any) -> None:
    if key is None:
        raise ValueError("A Noisy function draws random numbers: pass key=jax.random.key(0).")
    if has_constraints:
        raise ValueError(
            "A Noisy function cannot have constraints, since its steps are averaged, which may leave the "
            "feasible set. Minimise its mean over some fixed keys as a plain function, or use only bounds."
        )
    if noise is not None:
        raise ValueError(
            "noise is for an error that repeats, and that of a Noisy function is measured. Leave noise out."
        )
    for name, cap in zip(("max_evals", "max_values"), caps, strict=True):
        if cap is not None and not is_traced(cap) and as_integer(name, cap) < MIN_BUDGET:
            raise ValueError(
                f"{name} is {cap}, and each sample of a Noisy function counts. Allow at least {MIN_BUDGET:,}."
            )


def local_solver_for(fun: Callable[..., Any], space: Space, has_constraints: bool) -> Solver:
    return default_local(
        space.size,
        is_least_squares=isinstance(fun, LeastSquares),
        has_constraints=has_constraints,
        has_integers=space.integer is not None,
    )


def _check_solver(solver: Any, has_region: bool) -> None:
    if solver is None:
        return
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"solver must be an instance: write solver={solver.__name__}().")
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be a Solver such as Auto() or PSCD.variant('hscore_w'), not {solver!r}. "
            "Wrap an optax optimiser in Optax(...)."
        )
    if not has_region and solver.is_global:
        raise ValueError(
            f"{type(solver).__name__} is a global solver and needs a box: pass Box(lower, upper). "
            "Without one, give Auto a sampler or a list of starts as x0, or use a local solver "
            "such as QuasiNewton() with x0."
        )


def _key(key: Any, solver: Solver) -> Key:
    if key is None:
        if solver.needs_key:
            raise ValueError(f"{type(solver).__name__} draws random numbers: pass key=jax.random.key(0).")
        return jax.random.key(0)
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key, not {key!r}: write key=jax.random.key(seed).")
    if key.dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX key, not an array of {key.dtype}: write key=jax.random.key(seed)."
        )
    if key.ndim:
        raise ValueError(
            f"key must be one key, not {key.shape} of them. For many runs, minimize_many takes one key "
            "and runs=, and splits it."
        )
    return key


def as_box(box: Any, x0: PyTree = None) -> Box:
    """Return any accepted spelling of a box as a `Box`. Bounds that are single numbers take `x0`'s shape."""
    if box is None:
        if x0 is None:
            raise ValueError(
                "Give a box, as in Box(lower, upper), or a start x0 for a search without bounds."
            )
        return Box.like(x0, -np.inf, np.inf)
    # Whoever holds SciPy's Bounds has imported scipy.optimize; importing it here would slow every start.
    bounds: Any = getattr(sys.modules.get("scipy.optimize"), "Bounds", ())
    if isinstance(box, bounds):
        single = x0 is not None and np.size(box.lb) == 1
        return Box(box.lb, box.ub, shape=np.shape(x0) or 1 if single else None)
    if isinstance(box, Mapping):
        return Box(box)
    if not isinstance(box, Box):
        raise TypeError(
            f"box must be a Box, a dict of (lower, upper) by name, or a scipy.optimize.Bounds; "
            f"a {type(box).__name__} is ambiguous. Write Box(lower, upper), or "
            "Box.from_pairs([(lower, upper), ...]) with a pair for each variable. A start goes in x0=."
        )
    if x0 is not None and box.space.layout.treedef.num_nodes == 1 and box.space.layout.shapes == ((),):
        return Box.like(x0, box.lower, box.upper, **{name: mask[0] for name, mask in flags_of(box).items()})
    return box


def _noise(noise: Any, dtype: np.dtype) -> Scalar | None:
    if noise is None:
        return None
    size = as_array("noise", noise)
    if size.ndim or not (is_traced(size) or 0 <= size < np.inf):
        raise ValueError(
            f"noise must be one finite number that is not negative, not {noise!r}. "
            "Give the size of the error in a value."
        )
    return size.astype(dtype)


def _target(target: Any, dtype: np.dtype) -> Scalar:
    value = as_array("target", -np.inf if target is None else target)
    if value.size != 1:
        raise ValueError(f"target must be one number, not an array of shape {value.shape}.")
    if target is not None and not is_traced(value) and not value < np.inf:
        raise ValueError(f"target is {target}. Give the value that is good enough, or leave target out.")
    if is_traced(value):
        value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    with np.errstate(over="ignore"):
        return value.reshape(()).astype(dtype)


def _limits(
    default: int, value_dtype: np.dtype, target: Any, max_evals: Any, max_values: Any, max_iters: Any
) -> Limits:
    dtype = jax.dtypes.canonicalize_dtype(int)
    unlimited = int(np.iinfo(dtype).max) // 2 + 1  # Exact as a float, and adding a count cannot overflow.

    def cap(argument: str, value: Any) -> Any:
        if not is_traced(value):
            return np.asarray(
                unlimited if value is None else min(as_integer(argument, value), unlimited), dtype
            )
        is_float = jnp.issubdtype(value, jnp.floating)
        return (jnp.minimum(value, float(unlimited)) if is_float else value).astype(dtype)

    capped = not (max_evals is None and max_values is None and max_iters is None)
    set_by_caller: Any = np.asarray(capped or target is not None)
    has_target: Any = ~jnp.isnan(target).all() if is_traced(target) else np.asarray(target is not None)
    return Limits(
        stop_value=_target(target, value_dtype),
        max_evals=cap("max_evals", max_evals if capped else default),
        max_values=cap("max_values", max_values),
        max_iters=cap("max_iters", max_iters),
        has_target=has_target,
        set_by_caller=set_by_caller,
    )
