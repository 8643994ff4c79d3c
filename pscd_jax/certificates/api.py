"""The entry point for a proof."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pscd_jax._run.arguments import as_box
from pscd_jax._run.interrupts import CtrlC, Deadline
from pscd_jax._run.minimize import minimize
from pscd_jax._run.starts import start_in
from pscd_jax._util.checks import as_integer, as_real, check_function
from pscd_jax._util.progress import REDRAWS, Show, progress_bar
from pscd_jax._util.pytree import PyTree
from pscd_jax.certificates.certificate import Certificate, verdict
from pscd_jax.certificates.enclosure import Floats
from pscd_jax.certificates.model import GraphModel, check_on_host
from pscd_jax.certificates.proof import Proof, Tolerance
from pscd_jax.constraints import as_constraints
from pscd_jax.result import Status

# The share of the time limit that the search for a first point may take.
SEARCH_SHARE = 0.5
# The defaults.
RTOL, ATOL, SECONDS = 1e-6, 1e-8, 60.0


def certify(
    fun: Callable[..., Any],
    box: Any,
    *,
    x0: PyTree = None,
    args: PyTree = (),
    constraints: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    time_limit: float | None = SECONDS,
    max_boxes: int | None = None,
    progress: bool = False,
) -> Certificate:
    """Find the global minimum of `fun(x, *args)` in `box`, and prove it, by branch and bound.

    The bound is for the function in exact arithmetic, over the points where it is not NaN. It holds even if
    a limit or Ctrl-C ends the call. The work grows exponentially with the variables: about six are in reach,
    and more if `fun` is a sum of functions of a few each. It runs on the host, not under `jit`.

    Args:
        fun: a JAX function that returns a scalar, or a `LeastSquares`.
        box: a `Box` or a `scipy.optimize.Bounds`, with finite bounds.
        x0: the best point known, such as a result's `x`. Without it, `minimize` runs first.
        args, constraints: as for `minimize`.
        rtol, atol: the proof is complete once `fun - lower_bound <= max(rtol * abs(fun), atol)`.
        time_limit: seconds for the call; None for no limit.
        max_boxes: exact cap on the boxes that are bounded.
        progress: show a bar in a terminal or a notebook.

    Raises:
        NotImplementedError: for an operation without a rule. It names the operation and its line.

    Example:
        >>> import jax.numpy as jnp, pscd_jax as pscd
        >>> found = pscd.certify(lambda x: jnp.sin(3 * x) + x**2 / 10, pscd.Box(-5, 5), x0=2.0)
        >>> found.certified, round(found.fun, 4)
        (True, -0.9732)
    """
    limits = ProofLimits(rtol, atol, time_limit, max_boxes)
    check_function(fun)
    if box is None:
        raise ValueError("A proof needs a box with finite bounds: pass Box(lower, upper).")
    box, args, rules = (
        as_box(box, x0),
        args if isinstance(args, tuple) else (args,),
        as_constraints(constraints),
    )
    check_problem(box.space, (fun, x0, args, rules))
    model = GraphModel(fun, box.space, args, rules)
    if x0 is None:
        seconds = None if time_limit is None else SEARCH_SHARE * time_limit
        key = jax.random.key(0)
        result = minimize(
            fun, box, key=key, args=args, constraints=rules, time_limit=seconds, progress=progress
        )
        x0, limits.is_interrupted = result.x, bool(result.status == Status.STOPPED)
        return prove(model, box.space.flatten(x0), limits, progress)
    start = start_in(box, x0)
    middle = np.asarray(box.space.lower) / 2 + np.asarray(box.space.upper) / 2
    return prove(model, box.space.round(np.where(np.isnan(start), middle, start)), limits, progress)


class ProofLimits:
    """When a proof ends. Its time counts from when this object is made."""

    def __init__(
        self,
        rtol: Any = RTOL,
        atol: Any = ATOL,
        time_limit: Any = SECONDS,
        max_boxes: Any = None,
        is_command: bool = False,
    ) -> None:
        self.is_command = is_command
        self.tolerance = Tolerance(
            as_real("rtol", rtol, allow_zero=True), as_real("atol", atol, allow_zero=True)
        )
        if self.tolerance.rtol >= 1:
            raise ValueError(f"rtol must be below 1, not {rtol!r}. For a gap of 1 %, write rtol=0.01.")
        self.deadline, self.is_interrupted = Deadline(time_limit), False
        self.max_boxes = np.inf if max_boxes is None else as_integer("max_boxes", max_boxes)


def check_problem(space: Any, parts: PyTree) -> None:
    check_on_host(space, parts)
    if not space.is_finite:
        name = space.layout.name(int(np.argmin(np.isfinite(space.lower) & np.isfinite(space.upper))))
        raise ValueError(f"A proof needs finite bounds, and {name} has an open side. Give it a bound.")


def prove(model: GraphModel, x0: Floats, limits: ProofLimits, progress: bool) -> Certificate:
    deadline, proof = limits.deadline, None
    x0 = np.where(np.isnan(x0), model.lower, np.asarray(x0, float))
    with np.errstate(all="ignore"):
        with progress_bar(progress, "Proving") as show, CtrlC(deadline.began, lambda: True) as ctrl_c:

            def must_stop() -> bool:
                return limits.is_interrupted or ctrl_c.is_pressed or deadline.has_passed

            proof = Proof(model, x0, limits.tolerance, must_stop)
            _advance(proof, limits, show if progress else None)
            # A second Ctrl-C skips this, since it may leave a tree without some of its boxes.
            proof.settle()
        if proof is None:
            raise KeyboardInterrupt
    is_interrupted = bool(limits.is_interrupted or ctrl_c.is_pressed) and not proof.is_certified
    endings = {
        "Ctrl-C": is_interrupted,
        "time_limit": deadline.has_passed,
        "max_boxes": limits.max_boxes - proof.boxes < max(2, model.free.size),
    }
    ending = next((name for name, has_ended in endings.items() if has_ended), None)
    fun, lower_bound = proof.best.fun, min(proof.lower_bound, proof.best.fun)
    message = verdict(proof.is_certified, lower_bound, fun, ending, model.free.size, limits.is_command)
    x = model.space.unflatten(jax.device_put(proof.best.x.astype(model.space.dtype)))
    return Certificate(proof.is_certified, lower_bound, x, fun, proof.boxes, is_interrupted, message)


def _advance(proof: Proof, limits: ProofLimits, show: Show | None) -> None:
    shown = time.monotonic()
    while proof.step(limits.max_boxes):
        if show is not None and time.monotonic() - shown > 1 / REDRAWS:
            proof.settle()
            fraction = max(limits.deadline.fraction or 0, proof.boxes / limits.max_boxes) or None
            gap = proof.best.fun - proof.lower_bound
            show(fraction, proof.best.fun, 0, news=f"gap {gap:.2g}, {proof.boxes:,} boxes")
            shown = time.monotonic()
