"""Attach derivatives to a result."""

from jax import lax

from pscd_jax._implicit import jvp, kkt
from pscd_jax._implicit.jvp import Answer
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.sample_average import FixedAverage
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax.result import Result


def with_implicit_derivatives(function: TracedFunction, inputs: Inputs, result: Result) -> Result:
    """Make the flat result of one run differentiable in `inputs`. Its values stay as they are."""
    feasibility, problem = result.feasibility, (function.bare(), inputs.space.unrolled(), inputs.data)
    if result.fun_stderr is not None:
        problem = (FixedAverage(problem[0]), *problem[1:])  # type: ignore[assignment]
    multipliers = None if feasibility is None else feasibility.multipliers
    found = lax.stop_gradient(Answer(result.x, result.fun, result.aux, multipliers))
    if feasibility is None:
        answer = jvp.answer_of(*problem, found)
    else:
        answer = kkt.answer_of(*problem, found, feasibility.is_feasible)
        feasibility = feasibility.replace(multipliers=answer.multipliers)
    return result.replace(x=answer.x, fun=answer.fun, aux=answer.aux, feasibility=feasibility)
