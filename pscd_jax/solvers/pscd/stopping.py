"""When the published method stops without a target. The papers know the minimum, so this rule is ours."""

import jax.numpy as jnp

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.optimality import Verdict, check_unless_sloped

# Iterations without progress that end a run: enough to meet most of the population, and each coordinate
# often.
PATIENCE, PATIENCE_PER_VARIABLE = 100, 20


class Stagnation(Node):
    level: Scalar  # the best value when it last fell by more than rounding
    stall_count: Count  # iterations since then
    # The size of the first anchor's gradient, across the box: what "flat" is measured by.
    gradient_scale: Scalar
    verdict: Verdict

    @classmethod
    def start(cls, objective: Objective) -> "Stagnation":
        return cls(
            objective.best_value, jnp.int32(0), jnp.zeros((), objective.dtype), Verdict.none(objective)
        )

    def has_stalled(self, objective: Objective) -> Flag:
        return (self.stall_count >= _patience(objective)) & ~self.verdict.found_lower

    def update(self, objective: Objective, gradient: Vector) -> tuple[Objective, "Stagnation"]:
        """Record an iteration. When patience runs out, check optimality, unless a target decides success."""
        best, eps = objective.best_value, objective.eps
        gradient_scale = jnp.where(
            self.gradient_scale > 0, self.gradient_scale, _change_across_box(objective, gradient)
        )
        decreased = self.level - best > objective.resolution(
            4 * eps * jnp.maximum(jnp.abs(best), eps * gradient_scale)
        )
        stall_count = jnp.where(decreased, 0, self.stall_count + 1)

        # What the check gains does not renew the patience, so it runs again in the next iteration.
        due = (stall_count == _patience(objective)) | self.verdict.found_lower
        due |= (self.verdict.status == Status.CONVERGED) & ~decreased & ~self.verdict.is_current(objective)
        objective, verdict = objective.when(due & ~objective.has_target, check_unless_sloped, self.verdict)
        level = jnp.where(decreased | due, objective.best_value, self.level)
        return objective, Stagnation(level, stall_count, gradient_scale, verdict)


def _patience(objective: Objective) -> int:
    return PATIENCE + PATIENCE_PER_VARIABLE * objective.size


def _change_across_box(objective: Objective, gradient: Vector) -> Scalar:
    """The largest change in value that one slope predicts across the box."""
    return jnp.max(jnp.abs(gradient) * (objective.upper - objective.lower))
