"""A move that only the pickled states of earlier releases hold. It never gets a turn."""

from jax import Array

from pscd_jax._util.types import Scalar, Vector
from pscd_jax.solvers.auto.moves.base import Candidates, Move, MoveContext, Start


class BasinHopping(Move):
    step: Scalar

    def weight(self, context: MoveContext, average_reward: Scalar) -> Scalar:
        return 0 * average_reward

    def propose(self, context: MoveContext, candidates: Candidates, draws: Array) -> Vector:
        return context.current.point

    def choose(self, context: MoveContext, candidates: Candidates) -> tuple["BasinHopping", Start]:
        return self, Start.at(candidates.lowest(), self.step)
