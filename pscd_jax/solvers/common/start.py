"""The first evaluations of a run: the caller's starts, and for a local solver one with a finite value."""

import jax.numpy as jnp

from pscd_jax._util.pytree import take
from pscd_jax._util.types import Count
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.vectors import irregular

# Points to try in place of a start that has no finite value. More finds a smaller domain.
MAX_STARTS = 100


def evaluate_start(objective: Objective) -> Objective:
    """Evaluate the start. Without a finite value it has no slope either, so look for another around it."""
    start, bounded = objective.best_x, jnp.isfinite(objective.lower) & jnp.isfinite(objective.upper)
    centre = jnp.where(bounded, objective.lower / 2 + objective.upper / 2, start)
    radius = jnp.where(bounded, objective.upper / 2 - objective.lower / 2, 2 * jnp.maximum(jnp.abs(start), 1))

    def try_point(objective: Objective, count: Count) -> tuple[Objective, Count]:
        point = jnp.where(count < 0, start, centre + radius * irregular(start, count))
        objective, value = objective.value(point)
        return objective, jnp.where(value < jnp.inf, MAX_STARTS, count + 1)

    first = jnp.where(objective.best_value < jnp.inf, jnp.int32(MAX_STARTS), -1)
    return objective.repeat(lambda count: count < MAX_STARTS, try_point, first)[0]


def evaluate_given_starts(objective: Objective) -> Objective:
    """Evaluate each of several starts at once, so that no cap leaves the answer worse than one of them."""
    starts = objective.context.inputs.starts
    if starts is None or (given := starts.given) is None:
        return objective

    def evaluate(objective: Objective, row: Count) -> tuple[Objective, Count]:
        return objective.value(objective.context.encode(take(given, row)))[0], row + 1

    return objective.repeat(lambda row: row < len(given), evaluate, jnp.int32(0))[0]
