"""Integer step: change a few integers of the current minimum, mostly by little.

The polish holds the changed integers at first, so that the other variables adapt to them.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pscd_jax._util.types import Scalar, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Start

# Candidates in a round. More finds a good step where the variables are nearly independent, and costs more
# where only the polish can tell.
SAMPLES = 2
# Each further integer changes too with this chance, divided by their number.
FURTHER = 1.0
# A step's logarithm is uniform, up to this fraction of the range.
MAX_STEP = 0.5
RADIUS = 0.05


class IntegerStep(Move):
    NAME = "integer_step"
    WARM_STARTS = True

    def count(self, context: MoveContext) -> int | Scalar:
        return SAMPLES

    def propose(self, context: MoveContext, candidates: Candidates, draws: Float[Array, " n+1"]) -> Vector:
        cube, here, priorities = context.cube, context.current.point, context.coordinate_uniforms[:, 0]
        assert context.integer is not None
        movable = context.integer & (cube.span > 0)
        # A candidate's own draws go into its steps, so it shifts the round's draws to choose coordinates.
        priorities = jnp.where(movable, priorities + draws[0] - jnp.floor(priorities + draws[0]), jnp.inf)
        chosen = (priorities == jnp.min(priorities)) | (
            priorities > 1 - FURTHER / jnp.sum(movable).astype(here.dtype)
        )
        unit = 1 / jnp.abs(
            jnp.where(cube.rate == 0, cube.scale, cube.rate * cube.scale * jnp.exp(cube.rate * here))
        )
        signed = 2 * draws[1:] - 1
        step = jnp.sign(signed) * unit * jnp.floor((1 + MAX_STEP / unit) ** jnp.abs(signed))
        is_inside = (here + step > cube.lower - unit / 2) & (here + step < cube.upper + unit / 2)
        return jnp.where(chosen & movable, here + jnp.where(is_inside, step, -step), here)

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["IntegerStep", Start]:
        return self, Start.at(candidates.lowest(), RADIUS)
