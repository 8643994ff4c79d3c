"""Advice after a plain call: that `jax.jit` would be faster, or that float32 cannot hold the squares."""

import contextlib
import itertools

import jax
import numpy as np

from pscd_jax._model.evaluation import Wanted
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.printing import with_advice
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run.evaluator import CompiledEvaluator
from pscd_jax._util.warn import warn
from pscd_jax.result import Result

# Seconds that repeated calls may lose before the advice is given: about what compiling under `jit` takes.
PATIENCE = 10.0
# A function is cheap if it takes less than this share of a call. Most of that is the cost of calling it.
CHEAP = 0.5
# In float32, a sum of squares is reliable for residuals between these sizes.
SMALLEST_RESIDUAL, LARGEST_RESIDUAL = 1e-14, 1e17
# Proofs usually finish for so many variables, and for a function that computes so many numbers.
PROVABLE, PROVABLE_IN_FIT, PROVABLE_COST = 5, 4, 20_000


class JitAdvice:
    def __init__(self) -> None:
        self._lost, self._is_given = 0.0, False

    def note(
        self, function: TracedFunction, inputs: Inputs, seconds: float, seconds_in_function: float
    ) -> None:
        """A plain call has ended that could have been under `jit`."""
        is_repeated = next(function.keep((JitAdvice, jax.tree.structure(inputs)), itertools.count)) > 0
        if self._is_given or not is_repeated or seconds_in_function > CHEAP * seconds:
            return
        self._lost += seconds - seconds_in_function
        if self._lost >= PATIENCE and not function.may_raise:
            self._is_given = True
            with contextlib.suppress(Warning):  # Where warnings are errors, advice must not cost the result.
                warn(
                    f"Repeated plain calls of a cheap function have spent {self._lost:.0f} s outside it. Put "
                    "the call under jax.jit, with its key and data as arguments: it then compiles once, for "
                    "some seconds, and is much faster."
                )


def check_range_of_squares(function: TracedFunction, inputs: Inputs, result: Result) -> None:
    """Warn if a `LeastSquares` ended near 0 or at inf, and is so elsewhere too, only because of float32."""
    if not function.is_least_squares or function.value_dtype != np.float32:
        return
    if SMALLEST_RESIDUAL**2 < float(result.fun) < np.inf:
        return
    space, x = inputs.space, np.asarray(inputs.space.flatten(result.x))
    lower, upper = np.asarray(space.lower), np.asarray(space.upper)
    evaluator = CompiledEvaluator(function, space, inputs.data)
    with np.errstate(all="ignore"), contextlib.suppress(TypeError, ValueError):  # It may have no Jacobian.
        further = np.where(x - lower < upper - x, upper, lower)
        other = np.where(np.isfinite(further), (x + further) / 2, np.clip(2 * x + (x == 0), lower, upper))
        if (100 * SMALLEST_RESIDUAL) ** 2 < float(evaluator.check(other).value) < np.inf:
            return
        size = np.max(np.abs(evaluator(other, Wanted.FACTOR).projected))
        if 0 < size < 100 * SMALLEST_RESIDUAL or LARGEST_RESIDUAL < size < np.inf:
            warn(
                f"float32 cannot hold the squares of residuals of about {size:.0e}, so x is arbitrary. "
                "Divide them by their typical size, or call jax.config.update('jax_enable_x64', True)."
            )


def advise_proof(function: TracedFunction, space: Space, result: Result) -> Result:
    """Point to `certify` where it should finish: for a few variables, and a little plain arithmetic."""
    limit = PROVABLE_IN_FIT if function.is_least_squares else PROVABLE
    if result.evidence is None or space.size > limit or function.cost > PROVABLE_COST or not space.is_finite:
        return result
    return with_advice(result, " With so few variables, certify should settle it." * function.is_arithmetic)
