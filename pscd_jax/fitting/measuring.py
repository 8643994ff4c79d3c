"""Evaluate a fit's function and its derivatives at the answer: all that its errors need from JAX.

A concrete fit uses the programs that its search has compiled, where it can. The rest is done in NumPy.
"""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pscd_jax._model.evaluation import Evaluation, Request, Wanted
from pscd_jax._model.feasibility import Rows
from pscd_jax._model.linearization import differentiate, linearize
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._run.compiling import compile_for
from pscd_jax._run.evaluator import CompiledEvaluator
from pscd_jax._run.failures import EvaluationError, is_failure, quiet_callbacks, summarize
from pscd_jax._tracing.structure import digest_of_arrays
from pscd_jax._util.checks import check_fits
from pscd_jax._util.modes import modes_key
from pscd_jax._util.pytree import is_traced
from pscd_jax._util.types import Count, Mask, Matrix, Residuals, Scalar, Vector
from pscd_jax.fitting.arrays import namespace
from pscd_jax.fitting.problem import FitProblem
from pscd_jax.fitting.sandwich import Sandwich, sandwich
from pscd_jax.least_squares import LeastSquares, reweighted

Normals = Float[Array, "m n"]


class ConstraintSlopes(NamedTuple):
    """The constraints at the answer."""

    is_equality: Mask
    slack: Rows  # the distance to the nearer limit
    gradients: Normals

    @property
    def normals(self) -> Normals:
        """The gradients of the equalities, with 0 for the other rows."""
        return namespace(self).where(self.is_equality[:, None], self.gradients, 0)


class OfResiduals(NamedTuple):
    chi_square: Scalar  # without a robust loss, as is the factor
    factor: Matrix  # R of the QR factorisation of the Jacobian
    size: Count  # of the residuals
    sandwich: Sandwich | None  # with a robust loss
    limits: ConstraintSlopes


class OfLikelihood(NamedTuple):
    value: Scalar
    gradient: Vector  # with equality constraints, of the Lagrangian
    hessian: Matrix
    limits: ConstraintSlopes
    size: Count | None  # of the residuals, where the value is a deviance


Measurement = OfResiduals | OfLikelihood


class Measurer:
    """A problem's function, as it is when this is made.

    Attributes:
        loss: a `LeastSquares` without its function; None for a likelihood, as that of counts is.
    """

    def __init__(self, problem: FitProblem) -> None:
        fun, size = problem.fun.unpack(), problem.space.size
        memory = 8 * size**2 * problem.space.dtype.itemsize
        check_fits(f"The covariance of {size} parameters", memory, "Fit fewer.")
        self.problem, self.loss = problem, None
        if isinstance(fun, LeastSquares) and not problem.is_count:
            fun, self.loss = fun.replace(loss="linear"), fun.replace(residuals=None)
        self.function, self.data = problem.trace(fun, has_hessian=self.loss is None)

    @property
    def is_traced(self) -> bool:
        """Under `jit`, even a constant becomes a tracer when it is placed."""
        return is_traced(self.problem.space, self.data, self.loss, jax.device_put(np.int32(0)))

    def fingerprint(self) -> tuple[Hashable, str] | None:
        """JAX's modes and a digest of the function; None where that would not show every change."""
        structure = self.function.structure
        if structure.held or self.is_traced:
            return None
        return modes_key(), structure.digest + digest_of_arrays(self.data.closure, exact=True)

    def prefetch(self) -> None:
        """Start compiling what the search of a `LeastSquares` will not. It reports any error itself."""
        function, space = self.function, self.problem.space
        if self.loss is None:
            x, multipliers = (np.zeros(size, space.dtype) for size in (space.size, function.rows))
            compile_for(function, _of_likelihood, x, multipliers, space, self.data)
        elif _is_robust(self.loss) or function.rows or space.integer is not None:
            evaluator = CompiledEvaluator(function, space, self.data)
            for wanted in [Wanted.FACTOR, Wanted.VALUE] + [Wanted.BOTH] * bool(function.rows):
                evaluator.prefetch(wanted)
        if _is_robust(self.loss):
            x = np.zeros(space.size, space.dtype)
            compile_for(function, sandwich, x, space, self.data, self.loss, np.int32(0), np.False_)

    def __call__(
        self, x: Any, multipliers: np.ndarray, omitted: Any = 0, absolute_sigma: bool = False
    ) -> Measurement:
        """The measurement at a concrete point, in NumPy. It raises `EvaluationError` if the function does."""
        space = self.problem.space
        with quiet_callbacks():
            if self.loss is None:
                return self._run(_of_likelihood, x, multipliers, space, self.data)
            inputs = x, space, self.data, self.loss, np.int32(omitted), np.bool_(absolute_sigma)
            robust = self._run(sandwich, *inputs) if _is_robust(self.loss) else None
            evaluator = CompiledEvaluator(self.function, space.with_integers_at(x), self.data)
            found = _of_residuals(self.function, lambda wanted: evaluator(x, wanted), robust)
        if evaluator.failures.count:
            raise EvaluationError(evaluator.failures.first_message)
        return found

    def probe(self, x: Any) -> Evaluation:
        """`probe` at a concrete point. The value is NaN if the function raises an error there."""
        space = self.problem.space
        with quiet_callbacks(), contextlib.suppress(EvaluationError):
            if _is_robust(self.loss):
                return self._run(probe, x, space, self.data, self.loss)
            evaluator = CompiledEvaluator(self.function, space.with_integers_at(x), self.data)
            found = evaluator(x, Wanted.FACTOR) if self.loss else Evaluation()
            return found._replace(value=evaluator(x, Wanted.VALUE).value)
        return Evaluation(np.array(np.nan))

    def _run(self, program: Callable[..., Any], *inputs: Any) -> Any:
        call = compile_for(self.function, program, *inputs)
        try:
            return jax.tree.map(np.asarray, call())
        except (RuntimeError, ValueError) as error:
            if not is_failure(error):
                raise
            raise EvaluationError(summarize(str(error))) from error


def measure(
    function: TracedFunction,
    x: Vector,
    multipliers: Rows,
    space: Space,
    data: Data,
    loss: LeastSquares | None,
    omitted: Count,
    absolute_sigma: bool,
) -> Measurement:
    """The measurement inside a trace."""
    if loss is None:
        return _of_likelihood(function, x, multipliers, space, data)
    robust = (
        sandwich(function, x, space, data, loss, omitted, jnp.bool_(absolute_sigma))
        if _is_robust(loss)
        else None
    )
    space = space.with_integers_at(x)
    return _of_residuals(function, lambda wanted: function.evaluate(Request(x, wanted), space, data), robust)


def probe(
    function: TracedFunction, x: Vector, space: Space, data: Data, loss: LeastSquares | None
) -> Evaluation:
    """The minimised value; and for a `LeastSquares`, its linear model."""
    if loss is None:
        return Evaluation(function(x, space, data)[0])

    def residuals(x: Vector) -> Residuals:
        return reweighted(loss, function.residuals(x, space, data))

    model = linearize(residuals, x, space.lower < space.upper, "auto")
    return Evaluation(jnp.sum(residuals(x) ** 2), **model._asdict())


def _is_robust(loss: LeastSquares | None) -> bool:
    return loss is not None and loss.loss != "linear"


def _of_residuals(
    function: TracedFunction,
    evaluate: Callable[[Wanted], Evaluation],
    robust: Sandwich | None,
) -> OfResiduals:
    chi_square, factor = evaluate(Wanted.VALUE).value, evaluate(Wanted.FACTOR).factor
    xp = namespace(factor)
    size = xp.asarray(function.residual_count).astype(np.int32)
    limits = _limits(evaluate(Wanted.BOTH)) if function.rows else _no_limits(factor[0])
    return OfResiduals(chi_square, factor, size, robust, limits)


def _of_likelihood(
    function: TracedFunction, x: Vector, multipliers: Rows, space: Space, data: Data
) -> OfLikelihood:
    limits = (
        _limits(function.evaluate(Request(x, Wanted.BOTH), space, data)) if function.rows else _no_limits(x)
    )

    def slopes(x: Vector) -> Vector:
        if function.rows:
            return function.lagrangian(x, jnp.where(limits.is_equality, multipliers, 0), space, data)[2]
        return function.derivative(x, space, data)[2]

    size = jnp.asarray(function.residual_count, np.int32) if function.is_least_squares else None
    return OfLikelihood(function(x, space, data)[0], *differentiate(slopes, x), limits, size)


def _limits(found: Evaluation) -> ConstraintSlopes:
    entries, lower, upper = found.table
    return ConstraintSlopes(
        lower == upper, namespace(lower).minimum(entries - lower, upper - entries), found.jacobian
    )


def _no_limits(x: Vector) -> ConstraintSlopes:
    return ConstraintSlopes(x[:0] > 0, x[:0], x[None][:0])
