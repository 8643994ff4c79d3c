"""A line search on values alone, so that an iteration takes just one gradient.

    repeat: evaluate the trial, projected onto the cube
        fit a parabola to the start's value, the start's slope and the trial's value
        without a sufficient decrease: shorten the step
        with one: accept the trial, and continue only if the parabola's minimum is far from it

This carries the search across a kink, as a weak Wolfe search does. For the interpolation see Nocedal and
Wright, "Numerical Optimization", 2nd edition, Springer, 2006, chapter 3.
"""

import jax.numpy as jnp
import numpy as np

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Count, Flag, Scalar, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import dot

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 25
# The first trial moves no coordinate by more than this fraction of the box.
MAX_MOVE = 0.5
# A trial is kept when the parabola's lowest point lies between these multiples of it. A narrow range spends
# more values to save iterations, which pays for the first step, whose length is a guess.
NEWTON_SHORTEST, NEWTON_LONGEST = 0.55, 6.0
GUESS_SHORTEST, GUESS_LONGEST = 0.7, 1.5
# The most by which one trial lengthens the step, where the function bends and where it is straight.
GROWTH, STRAIGHT_GROWTH = 8.0, 1e3
# A trial that fails shortens the step to between these fractions of its length.
MIN_SHRINK, MAX_SHRINK = 0.1, 0.5


class LineSearch(Node):
    point: Vector  # the lowest point accepted; at first the start
    value: Scalar
    length: Scalar  # of the next trial, as a multiple of the direction; 0 when the search has ended
    too_long: Scalar  # the shortest length that failed
    trials: Count
    final: Flag  # whether the next trial is the last
    last_value: Scalar  # the value of the last trial


def search(
    objective: Objective,
    cube: UnitCube,
    start: Vector,
    value: Scalar,
    gradient: Vector,
    direction: Vector,
    newton: Flag,
) -> tuple[Objective, LineSearch]:
    """Look along `direction`, projected onto the cube. `newton` says that its length is more than a guess."""
    eps = float(np.finfo(objective.dtype).eps)
    shortest = jnp.where(newton, NEWTON_SHORTEST, GUESS_SHORTEST)
    longest = jnp.where(newton, NEWTON_LONGEST, GUESS_LONGEST)

    def is_worth_a_trial(state: LineSearch) -> Flag:
        move = cube.clip(start + state.length * direction) - state.point
        moves = jnp.any(jnp.abs(move) > eps / 2 * jnp.maximum(jnp.abs(state.point), eps**0.5))
        return (state.length > 0) & (state.trials < MAX_TRIALS) & moves

    def attempt(objective: Objective, state: LineSearch) -> tuple[Objective, LineSearch]:
        length, bracketed = state.length, state.too_long < jnp.inf
        point = cube.clip(start + length * direction)
        objective, trial = cube.value(objective, point)
        predicted = jnp.minimum(dot(gradient, point - start), 0)
        ratio = (trial - value) / predicted
        lowest = jnp.where(ratio < 1, 0.5 / (1 - ratio), jnp.inf)  # as a multiple of `length`
        accepted = (trial <= value + SUFFICIENT_DECREASE * predicted) & (trial < state.value)

        growth = jnp.where(jnp.abs(ratio - 1) < 1e-3, STRAIGHT_GROWTH, GROWTH)
        longer = length * jnp.minimum(lowest, jnp.where(bracketed, (1 + state.too_long / length) / 2, growth))
        lengthen = lowest > jnp.where(bracketed, NEWTON_LONGEST, longest)
        shorten = (lowest < shortest) & (state.trials == 0)
        after_success = jnp.where(state.final | ~(lengthen | shorten), 0, longer)

        shorter = length * jnp.clip(jnp.where(predicted < 0, lowest, 1), MIN_SHRINK, MAX_SHRINK)
        # A decrease that rounding would hide cannot be found by looking closer.
        hidden = (
            (trial < jnp.inf)
            & ((predicted < 0) | ~newton)
            & (-predicted < objective.resolution(4 * objective.eps * jnp.abs(value)))
        )
        after_failure = jnp.where((state.value < value) | hidden | (trial == value), 0, shorter)
        return objective, LineSearch(
            point=jnp.where(accepted, point, state.point),
            value=jnp.where(accepted, trial, state.value),
            length=jnp.where(accepted, after_success, after_failure),
            too_long=jnp.where(accepted, state.too_long, length),
            trials=state.trials + 1,
            final=accepted & (shorten | (~bracketed & (lowest < growth))),
            last_value=trial,
        )

    # Along a side that is open, or longer than the unit, a step may be as long as the point is far out.
    max_move = jnp.where(cube.span < 2, MAX_MOVE, 100 * (1 + jnp.abs(start)))
    if cube.periodic is not None:
        max_move = jnp.where(cube.periodic, MAX_MOVE * cube.sides, max_move)
    length = 1 / jnp.maximum(jnp.max(jnp.abs(direction) / max_move), 1)
    first = LineSearch(
        start, value, length, jnp.full_like(value, jnp.inf), jnp.int32(0), jnp.bool_(False), value
    )
    return objective.repeat(is_worth_a_trial, attempt, first)
