"""One step towards the minimum of the mean, from a point near it.

    take the gradient on many samples
    minimise the mean of a few samples, plus the linear term that gives it that gradient, in a trust region

So the many samples say where the minimum is, and the few only give the curvature. Compare Johnson and Zhang,
"Accelerating stochastic gradient descent using predictive variance reduction", NeurIPS, 2013. Successive
steps are averaged, so that the error falls with all the samples so far.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pscd_jax._model.evaluation import Evaluation, Wanted
from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Flag, Key, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import FALSE, dot
from pscd_jax.solvers.noisy.samples import as_count, averaged, estimate_gradient, with_cost_of
from pscd_jax.solvers.quasi_newton.inverse_hessian import empty_inverse_hessian
from pscd_jax.solvers.quasi_newton.iteration import BFGS

# The evaluations of a descent, and more for each of the first variables. More leaves fewer samples for each.
EVALUATIONS, PER_VARIABLE, MAX_COUNTED = 16, 4, 50
# A descent ends when what it may still gain is this fraction of what it has gained.
TOLERANCE = 0.003
# The weight that the earlier steps keep in the average. Less forgets a poor start sooner.
MEMORY = 0.85


class Candidate(Node):
    x: Vector
    radius: Scalar  # of the trust region, as a fraction of each variable's scale
    samples: Scalar  # of the gradient, that `x` rests on


class Refinement(NamedTuple):
    candidate: Candidate
    length: Scalar  # of the step, in the units of the radius
    decrease: Scalar  # that the model predicts for the whole descent
    is_noise: Flag  # whether the gradient's error explains the slope along the step
    is_complete: Flag  # whether the descent reached the model's minimum


def refine(
    objective: Objective, old: Candidate, scales: Vector, key: Key, for_gradient: Scalar, for_descent: Scalar
) -> tuple[Objective, Refinement]:
    """Spend about so many samples. The integers stay as they are."""
    x, (many, few), dtype = old.x, jax.random.split(key), objective.dtype
    objective, gradient, errors = estimate_gradient(objective, x, many, as_count(for_gradient))
    count = as_count(
        for_descent / (EVALUATIONS + PER_VARIABLE * jnp.minimum(objective.dimension, MAX_COUNTED))
    )
    context = averaged(objective, few, count, as_count(for_descent / count))
    before = context.empty_incumbent()
    inner, value, own = Objective(context, before).value_and_gradient(x)
    tilt = jnp.where(jnp.isnan(gradient), 0, gradient - own)

    def tilted(point: Vector, wanted: Wanted) -> Evaluation:
        found = context.evaluate(point, wanted, None)
        if found.gradient is not None:
            found = found._replace(gradient=found.gradient + tilt)
        return found._replace(value=found.value + dot(tilt, point - x).astype(found.value.dtype))

    reach = old.radius * scales if objective.integer is None else old.radius * scales * ~objective.integer
    region = copy.copy(
        context.within(jnp.maximum(x - reach, objective.lower), jnp.minimum(x + reach, objective.upper))
    )
    region.suspend = tilted
    inner = Objective(region, inner.incumbent)
    cube = UnitCube.around(inner, scales)

    def is_near_end(descent: BFGS) -> Flag:
        is_near = (descent.iterations > 3) & (
            descent.predicted_decrease < TOLERANCE * (value - descent.value)
        )
        return is_near | (descent.value_at_reset < jnp.inf) | (descent.status != Status.RUNNING)

    radius = jnp.min(scales / cube.scale) * old.radius / 10
    first = BFGS.begin(x / cube.scale, value, radius, empty_inverse_hessian(x.size, dtype), FALSE)
    inner, descent = inner.repeat(lambda d: ~is_near_end(d), lambda o, d: d.iterate(o, cube), first)
    step, samples = inner.best_x - x, as_count(for_gradient).astype(dtype)
    length = jnp.max(jnp.abs(step) / scales)
    is_inside = length < 0.99 * old.radius
    kept = jnp.where(is_inside, MEMORY * old.samples, 0)
    new = Candidate(
        objective.clip(x + samples / (samples + kept) * step),
        jnp.where(is_inside, old.radius, 2 * old.radius),
        jnp.where(is_inside, samples + kept, 0),
    )
    # A step follows the errors of all n slopes, so it makes their sum about √n times its own error.
    error = jnp.sqrt(jnp.sum(jnp.where(step == 0, 0, step * errors) ** 2))
    is_noise = -dot(gradient, step) <= (3 + 2 * jnp.sqrt(objective.dimension.astype(dtype))) * error
    decrease = value - inner.best_value
    is_complete = (
        is_inside
        & ~jnp.isnan(gradient).any()
        & (is_near_end(descent) | (descent.predicted_decrease < decrease))
    )
    found = Refinement(new, length, decrease, is_noise, is_complete)
    return with_cost_of(objective, before, inner.incumbent, count), found
