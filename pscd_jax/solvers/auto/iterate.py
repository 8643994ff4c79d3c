"""The current iterate, which is the minimum that the moves start from, and how a polish changes it."""

import jax.numpy as jnp

from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Scalar, Vector
from pscd_jax.solvers.auto.archive import SAME_MINIMUM_DISTANCE
from pscd_jax.solvers.auto.moves.base import Outcome, Point
from pscd_jax.solvers.common.local_search import WarmStart


class CurrentIterate(Node):
    current: Point  # its value is +inf until a restart has been polished
    warm_start: WarmStart  # from the descent that found `current`
    age: Scalar  # evaluations since the search last started afresh
    stall_count: Scalar  # evaluations since the last improvement

    @classmethod
    def create(cls, point: Vector, cold_start: WarmStart) -> "CurrentIterate":
        zero = jnp.zeros((), point.dtype)
        return cls(Point(point, zero + jnp.inf), cold_start, zero, zero)

    def advance(self, outcome: Outcome, learnt: WarmStart, cost: Count) -> "CurrentIterate":
        """Move to the polish's end if it is lower. Start afresh after a long time without improvement."""
        end, current, is_first = outcome.end, self.current, self.current.value == jnp.inf
        lower = end.value < current.value
        # A descent that only refined the current minimum has seen less of its curvature.
        elsewhere = is_first | (end.squared_distance(current) > SAME_MINIMUM_DISTANCE**2)
        spent = jnp.where(outcome.polished, cost, 0).astype(self.age.dtype)
        age, stall_count = (
            self.age + spent,
            jnp.where(outcome.improved | is_first, 0, self.stall_count + spent),
        )
        patience = outcome.tuning.patience + outcome.tuning.patience_per_variable * outcome.variables.count
        patience = jnp.maximum(patience, age - stall_count)  # or as long as it took to get here
        abandoned, current = stall_count > patience, select(lower, end, current)
        return CurrentIterate(
            current=current.replace(value=jnp.where(abandoned, jnp.inf, current.value)),
            warm_start=select(lower & elsewhere, learnt, self.warm_start),
            age=jnp.where(abandoned, 0, age),
            stall_count=jnp.where(abandoned, 0, stall_count),
        )
