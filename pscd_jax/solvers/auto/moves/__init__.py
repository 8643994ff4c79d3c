"""The moves of the default solver, one in each file."""

from collections.abc import Sequence
from typing import Any

from pscd_jax.solvers.auto.moves.base import Move
from pscd_jax.solvers.auto.moves.block import Block
from pscd_jax.solvers.auto.moves.cma import CMA
from pscd_jax.solvers.auto.moves.crossover import Crossover
from pscd_jax.solvers.auto.moves.integer_step import IntegerStep
from pscd_jax.solvers.auto.moves.pursuit import Pursuit
from pscd_jax.solvers.auto.moves.restart import Restart
from pscd_jax.solvers.auto.moves.resume import Resume
from pscd_jax.solvers.auto.moves.scan import Scan
from pscd_jax.solvers.auto.moves.trend import Trend
from pscd_jax.solvers.auto.tuning import Tuning

MOVES: tuple[type[Move], ...] = (Restart, Scan, Resume, Block, Trend, Crossover, CMA)
# Above this many variables, a covariance or a trend takes more evaluations to learn than the others need.
MODELLING_MOVES, MAX_MODELLED_VARIABLES = (CMA, Trend), 40


def moves_for(size: int, has_residuals: bool = False, has_integers: bool = False) -> tuple[type[Move], ...]:
    """The moves that serve `size` variables. Pursuit needs the residuals' Jacobian."""
    moves = tuple(move for move in MOVES if move not in MODELLING_MOVES or size <= MAX_MODELLED_VARIABLES)
    moves += (IntegerStep,) if has_integers else ()
    return (*moves, Pursuit) if has_residuals else moves


def delays_of(moves: Sequence[Move], tuning: Tuning) -> list[Any]:
    """Each move's first deficit in the scheduler."""
    special: dict[Any, Any] = {Restart: 0} | (
        {Scan: tuning.scan_delay_in_fits} if Pursuit in map(type, moves) else {}
    )
    return [
        special.get(type(move), getattr(tuning, f"{move.NAME}_delay", tuning.other_delay)) for move in moves
    ]


def index_of(moves: Sequence[Move], kind: type[Move]) -> int:
    """Where the move of class `kind` is among `moves`."""
    return [type(move) for move in moves].index(kind)
