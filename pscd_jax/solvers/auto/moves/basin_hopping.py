"""Basin hopping: a Gaussian step from the current minimum, just long enough to leave its basin.

See Wales and Doye, "Global optimization by basin-hopping and the lowest energy structures of Lennard-Jones
clusters containing up to 110 atoms", Journal of Physical Chemistry A, 1997. Here only a lower minimum is
accepted.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pscd_jax._util.types import Flag, Scalar, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Outcome, Start, Variables, normal

# The step's standard deviation, as a fraction of the box: at first, and its range.
FIRST_STEP, MIN_STEP, MAX_STEP = 0.1, 1e-7, 0.4
# The standard deviation of the logarithm of a random factor on each step.
JITTER = 0.3
# The step widens when the polish returns to the current minimum, and narrows when it ends at a higher one, so
# that about half return.
WIDEN, NARROW = 1.3, 0.8
# The polish has returned when it ends within this fraction of the step.
RETURN_DISTANCE = 0.3
# The first step of the polish, as a fraction of the Gaussian step.
RADIUS = 0.25


class BasinHopping(Move):
    NAME = "basin_hopping"

    step: Scalar

    @classmethod
    def create(cls, variables: Variables, draws: Float[Array, "n 3"]) -> "BasinHopping":
        return cls(jnp.asarray(FIRST_STEP, draws.dtype))

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        step = self.step * jnp.exp(JITTER * normal(context.uniforms[0]))
        return context.cube.reflect(context.current.point + step * normal(draws[1:]))

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["BasinHopping", Start]:
        return self, Start.at(candidates.lowest(), RADIUS * self.step * jnp.sqrt(context.variables.count))

    def learn(self, outcome: Outcome, is_own: Flag) -> "BasinHopping":
        squared_distance = outcome.variables.mean_square(outcome.end.point - outcome.current.point)
        near = squared_distance < (RETURN_DISTANCE * self.step) ** 2
        higher = outcome.end.value > outcome.current.value
        step = jnp.where(
            outcome.returned | near, WIDEN * self.step, jnp.where(higher, NARROW * self.step, self.step)
        )
        return BasinHopping(jnp.where(is_own, jnp.clip(step, MIN_STEP, MAX_STEP), self.step))
