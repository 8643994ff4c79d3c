"""Make a move. All moves share this code, so XLA compiles few copies of the function."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from pscd_jax._model.evaluation import Evaluation
from pscd_jax._model.feasibility import is_feasible, violations
from pscd_jax._util.pytree import put, take
from pscd_jax._util.types import Count, Key, Scalar, Values, Vector
from pscd_jax.objective import Objective
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Moves, Start
from pscd_jax.solvers.common.random import draw


def make_move(
    objective: Objective, context: MoveContext, moves: Moves, move: Count, last: Candidates, key: Key
) -> tuple[Objective, Moves, Candidates, Start, Key]:
    """Let `move` survey the function, evaluate its candidates in place of the `last`, and let it choose."""
    for index, each in enumerate(moves):
        if type(each).survey is not Move.survey:
            objective, each = objective.when(move == index, lambda o, each: each.survey(o, context), each)
            moves = (*moves[:index], each, *moves[index + 1 :])

    def propose(row: Count, carry: tuple[Candidates, Key]) -> tuple[Candidates, Key]:
        candidates, key = carry
        key, draws = draw(key, (context.size + 1,))
        draws = draws.astype(objective.dtype)
        candidates = candidates.replace(draws=put(candidates.draws, row, draws))
        proposals = [functools.partial(each.propose, context, candidates, draws) for each in moves]
        point = context.cube.clip(lax.switch(move, proposals))
        return candidates.replace(points=put(candidates.points, row, point), count=row + 1), key

    def evaluate(objective: Objective, carry: tuple[Candidates, Any, Key]) -> tuple[Objective, tuple]:
        """Propose the candidates that need no further value, then evaluate them."""
        candidates, scores, key = carry
        first = candidates.count
        stop = take(jnp.stack([each.independent_until(first, wanted) for each in moves]), move)
        candidates, key = lax.fori_loop(first, stop, propose, (candidates, key))

        def point_at(row: Count) -> Vector:
            return context.cube.decode(objective, take(candidates.points, row))

        if not objective.rows:
            objective, values = objective.values(point_at, first, stop, candidates.values)
            return objective, (candidates.replace(values=values), scores, key)

        def one(objective: Objective, carry: tuple[Count, Values, Values]) -> tuple[Objective, tuple]:
            row, values, scores = carry
            objective, found = objective.sample(point_at(row))
            value = _merit(found, multipliers, context.tuning.penalty_factor)
            return objective, (row + 1, put(values, row, value), put(scores, row, found.score))

        objective, (_, values, scores) = objective.repeat(
            lambda carry: carry[0] < stop, one, (first, candidates.values, scores)
        )
        return objective, (candidates.replace(values=values), scores, key)

    standing = objective.incumbent.standing
    multipliers = standing and jnp.where(is_feasible(standing.score), standing.multipliers, jnp.nan)
    counts = jnp.stack([jnp.asarray(each.count(context)).astype(jnp.int32) for each in moves])
    wanted = jnp.minimum(take(counts, move), last.values.size)
    empty = last.replace(values=jnp.full_like(last.values, jnp.inf), count=jnp.int32(0))
    objective, (candidates, scores, key) = objective.repeat(
        lambda c: c[0].count < wanted, evaluate, (empty, empty.values if objective.rows else None, key)
    )

    def choose(index: int) -> tuple[Moves, Start]:
        updated, start = moves[index].choose(context, candidates)
        return (*moves[:index], updated, *moves[index + 1 :]), start

    moves, start = lax.switch(move, [functools.partial(choose, index) for index in range(len(moves))])
    if scores is not None:  # The polish needs its start's score.
        is_start = (candidates.values == start.value) & jnp.all(
            candidates.points == start.point[None], axis=1
        )
        start = start.replace(
            value=jnp.where(is_start.any(), jnp.min(jnp.where(is_start, scores, jnp.inf)), start.value)
        )
    return objective, moves, candidates, start, key


def _merit(found: Evaluation, multipliers: Any, factor: Any) -> Scalar:
    """What ranks a candidate. Nearly all miss an equality, so by their scores the value would not count."""
    excess, is_equality = violations(found.table), found.table[1] == found.table[2]
    merit = found.value + factor * jnp.sum(jnp.abs(multipliers) * excess)
    applies = jnp.all(is_equality | (excess == 0)) & ~is_feasible(found.score) & jnp.isfinite(merit)
    return jnp.where(applies, merit.astype(found.score.dtype), found.score)
