"""One run on a NumPy function, from SciPy's spellings to an `OptimizeResult`."""

import contextlib
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from pscd_jax._model.feasibility import violations
from pscd_jax._model.printing import describe_worst
from pscd_jax._model.status import LimitNames, describe_status
from pscd_jax._run.arguments import local_solver_for, prepare
from pscd_jax._run.black_box import callers
from pscd_jax._run.black_box.callers import BrokenPool, count_workers, on_workers
from pscd_jax._run.black_box.counted import Counted, Halt
from pscd_jax._run.black_box.evaluator import NumPyEvaluator, requested
from pscd_jax._run.checkpoint.entries import Checkpoint
from pscd_jax._run.interrupts import Deadline
from pscd_jax._run.programs import UNLIMITED
from pscd_jax._run.runner import Runner, Supervision
from pscd_jax._util.checks import as_integer, check_function, refuse_complex
from pscd_jax._util.warn import warn
from pscd_jax.box import Box
from pscd_jax.constraints import Constraint
from pscd_jax.result import Result, Status
from pscd_jax.scipy._constraints import HostConstraints
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.common.batches import batch_size_of, with_batch_size
from pscd_jax.solvers.protocol import Solver

Listener = Callable[[np.ndarray, float], Any]
LIMIT_NAMES = LimitNames(caps=("maxfun", "maxiter", "max_evals"))
# The points of a round for a pool of unknown size, and for a vectorized function. Differences add many more.
POOL_BATCH, VECTORIZED_BATCH = 8, 32


def run(
    fun: Callable[..., Any],
    bounds: Any,
    x0: Any,
    args: Any,
    *,
    jac: Any,
    constraints: Any,
    integrality: Any,
    seed: Any,
    solver: Solver | None,
    target: float | None,
    max_evals: int | None,
    maxiter: float | None,
    maxfun: float | None,
    time_limit: float | None,
    checkpoint: Any,
    workers: Any,
    vectorized: bool,
    needs_finite_bounds: bool = False,
    on_best: Listener | None = None,
    on_iteration: Listener | None = None,
) -> OptimizeResult:
    """Minimise `fun`. A listener ends the run by returning True."""
    deadline = Deadline(time_limit)
    check_function(fun)
    x0, args = None if x0 is None else _real("x0", x0).ravel(), _arguments(fun, args)
    # A checkpoint belongs to one seed.
    seed, max_iterations = _seed(0 if seed is None and checkpoint else seed), _cap("maxiter", maxiter)
    with jax.enable_x64(True):  # NumPy functions expect doubles.
        box = _box(bounds, x0, integrality)
        box.space.check(finite=needs_finite_bounds)
        sides, integer = (np.asarray(box.space.lower), np.asarray(box.space.upper)), box.space.integer_mask
        rules = HostConstraints(constraints, args, _start(box, x0), sides, integer)
    listeners = _Listeners(on_best, on_iteration)
    if solver is None:
        solver = Auto() if box.space.is_finite else local_solver_for(fun, box.space, bool(rules.rows))
    jac, max_calls, processes = _jac(jac), _cap("maxfun", maxfun), count_workers(workers)
    if vectorized and processes != 1:
        warn("workers overrides vectorized, as in differential_evolution: fun gets one point at a time.")
    if vectorized or processes != 1:
        solver = with_batch_size(solver, VECTORIZED_BATCH if processes == 1 else processes or POOL_BATCH)

    def best_of(result: Result | None) -> tuple[np.ndarray, float]:
        """Without constraints, the lowest point may be one that only a finite difference has met."""
        if result and result.nfev and rules.rows:
            return np.array(result.x), float(result.fun)
        return counted.best_x.copy(), counted.best_value

    def after_chunk(result: Result) -> None:
        if result.feasibility is not None and result.feasibility.is_feasible:
            listeners.best(*best_of(result))
        listeners.iteration(int(result.nit), *best_of(result))

    with contextlib.ExitStack() as stack:
        pool = None if processes == 1 else stack.enter_context(on_workers(workers, args, (fun, jac)))
        caller = pool or (callers.vectorized(args, jac is True) if vectorized else None)
        hears = None if rules.rows else listeners.best
        counted = Counted(fun, jac, args, sides, integer, max_calls, hears, caller, batch_size_of(solver))
        evaluator, broken = NumPyEvaluator(counted, rules, pool), None
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(jax.core.eval_context())  # noqa: TID251
        # The solver's program depends on the number of constraints alone.
        function, inputs, key = prepare(
            requested, box, key=jax.random.key(seed) if isinstance(seed, int) else seed, solver=solver, x0=x0,
            args=(), has_aux=False, target=target, max_evals=max_evals, max_values=None, max_iters=None,
            constraints=Constraint(lambda x: jnp.zeros(rules.rows)) if rules.rows else None, may_fuse=False,
        )  # fmt: skip
        # Unlike `max_iters`, SciPy's cap does not replace the solver's own stopping rule.
        cap = inputs.limits.max_iters
        inputs = inputs.replace(
            limits=inputs.limits.replace(max_iters=np.asarray(min(max_iterations, cap), cap.dtype))
        )
        runner = Runner(function, inputs, key, False, (None, None, None), evaluator)
        file = None if checkpoint is None else Checkpoint(checkpoint, function, inputs, key)
        is_heard = on_iteration or (on_best and rules.rows)
        supervision = Supervision(
            deadline,
            callback=after_chunk if is_heard else None,
            file=file,
            steps=1 if is_heard else UNLIMITED,
        )
        try:
            runner.begin(supervision)
            listeners.nit = runner.state.nit
            result: Any = runner.outcome(runner.go_on(supervision))
            status, success = Status(int(result.status)), bool(result.success)
        except Halt as halt:
            result, status, success = runner.state and runner.state.latest, halt.status, False
        except BrokenPool as error:
            result, status, success, broken = (
                runner.state and runner.state.latest,
                Status.STOPPED,
                False,
                error,
            )
    if broken is None:
        evaluator.failures.raise_if_all_failed()
    if target is not None and not rules.rows and -np.inf < counted.best_value <= target:
        status, success = Status.TARGET_MET, True
    (x, value), message, extra = best_of(result), describe_status(status, success, LIMIT_NAMES), {}
    if rules.rows:
        known = result.feasibility if result and result.nfev else None
        excess = np.array(known.violations) if known else violations(rules.table(x))
        multipliers = np.array(known.multipliers) if known else np.zeros(rules.rows)
        extra = {
            "maxcv": float(excess.max()),
            "constr_violation": float(excess.max()),
            "multipliers": rules.as_in_slsqp(multipliers),
        }
        message += describe_worst(rules.labels, excess) * (status == Status.INFEASIBLE)
    if pool is not None:
        extra |= {"failures": evaluator.failures.count, "first_error": evaluator.failures.first_message}
    found = OptimizeResult(
        x=x, fun=value, success=success, status=0 if success else int(status), message=message,
        nfev=counted.nfev, njev=counted.njev, nit=int(result.nit) if result else 0, **extra,
    )  # fmt: skip
    if broken is not None:
        broken.result = found
        raise broken
    return found


class _Listeners:
    """Tells the callbacks of each gain and each iteration, once. One that returns True ends the run."""

    def __init__(self, on_best: Listener | None, on_iteration: Listener | None) -> None:
        self._on_best, self._on_iteration = on_best, on_iteration
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._lowest, self.nit = np.nan, 0

    def best(self, x: np.ndarray, value: float) -> None:
        if not value >= self._lowest:
            self._lowest = value
            self._tell(self._on_best, x, value)

    def iteration(self, nit: int, x: np.ndarray, value: float) -> None:
        if nit > self.nit:
            self.nit = nit
            self._tell(self._on_iteration, x, value)

    def _tell(self, listener: Listener | None, x: np.ndarray, value: float) -> None:
        with jax.enable_x64(self._x64):
            if listener is not None and listener(x, value):
                raise Halt(Status.STOPPED)


def _arguments(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """A list or an array is unpacked, as by `dual_annealing`, unless `fun` takes it whole."""

    def takes(count: int) -> bool:
        try:
            inspect.signature(fun).bind(None, *range(count))
        except TypeError:
            return False
        except ValueError:  # It has no signature.
            pass
        return True

    is_sequence = isinstance(args, list) or (isinstance(args, np.ndarray) and args.ndim and not takes(1))
    return tuple(args) if isinstance(args, tuple) or (is_sequence and takes(len(args))) else (args,)


def _real(argument: str, value: Any) -> np.ndarray:
    refuse_complex(argument, value)
    return np.asarray(value, float)


def _cap(argument: str, value: Any) -> float:
    """A limit on a count. As in SciPy, inf means none."""
    return np.inf if value is None or np.array_equal(value, np.inf) else as_integer(argument, value)


def _box(bounds: Any, x0: np.ndarray | None, integrality: Any) -> Box:
    if bounds is None:
        bounds = Bounds()
    if isinstance(bounds, Bounds):
        bounds = Box(_real("bounds", bounds.lb), _real("bounds", bounds.ub))
    if not isinstance(bounds, Box):
        bounds = Box.from_pairs(bounds)
    if x0 is not None and bounds.size not in (1, x0.size):
        raise ValueError(f"bounds has {bounds.size} variables and x0 has {x0.size}. Give a pair for each.")
    lower, upper = (np.asarray(side, float) for side in (bounds.space.lower, bounds.space.upper))
    log = False if bounds.space.log is None else bounds.space.log
    size, integer = bounds.size if x0 is None else x0.size, bounds.space.integer_mask
    if integrality is not None:
        if np.size(integrality) not in (1, size) or not np.isin(integrality, (0, 1)).all():
            raise ValueError(
                f"integrality must be True or False, for all {size} variables or for each: {integrality!r}."
            )
        integer = integer | np.ravel(integrality).astype(bool)
    return Box(lower, upper, shape=size, log=log, integer=integer, periodic=bounds.space.periodic_mask)


def _start(box: Box, x0: np.ndarray | None) -> np.ndarray:
    """A point of the box: `x0`, or else the centre."""
    lower, upper = np.asarray(box.space.lower), np.asarray(box.space.upper)
    with np.errstate(invalid="ignore"):
        centre = np.where(np.isfinite(upper - lower), lower / 2 + upper / 2, 0)
    x = np.clip(centre if x0 is None else np.where(np.isnan(x0), centre, x0), lower, upper)
    return np.where(box.space.integer_mask, np.round(x), x)


def _jac(jac: Any) -> Any:
    if callable(jac):
        return jac
    if jac not in (None, True, False, "2-point", "3-point", "cs"):
        raise TypeError(f"jac must be a function, True, or None for finite differences, not {jac!r}.")
    return jac is not None and not isinstance(jac, str) and bool(jac)


def _seed(seed: Any) -> Any:
    """A JAX key as it is, or an integer seed."""
    if isinstance(seed, jax.Array):
        return seed
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**63:
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**63))
