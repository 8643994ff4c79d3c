"""The default solver: its settings, its step and what it reports."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from pscd_jax._util.checks import as_integer, as_real, check_fits
from pscd_jax._util.pytree import Node, PyTree, is_traced, static
from pscd_jax._util.types import Count, Key, Points, Values
from pscd_jax.objective import Objective
from pscd_jax.result import Evidence, Status
from pscd_jax.solvers.auto.archive import SAME_MINIMUM_DISTANCE, Archive, Tally, ranks
from pscd_jax.solvers.auto.batched import search as batched
from pscd_jax.solvers.auto.batched.state import BatchedState
from pscd_jax.solvers.auto.iterate import CurrentIterate
from pscd_jax.solvers.auto.moves import Pursuit, delays_of, moves_for
from pscd_jax.solvers.auto.moves.base import Candidates, Variables
from pscd_jax.solvers.auto.polish import Polish
from pscd_jax.solvers.auto.round import Stages
from pscd_jax.solvers.auto.scheduler import Scheduler
from pscd_jax.solvers.auto.state import AutoState, Round, Shared
from pscd_jax.solvers.auto.stopping import AutoSettings, StoppingRule
from pscd_jax.solvers.auto.tuning import TUNING, Tuning
from pscd_jax.solvers.common.batches import Batchable, batch_size_of
from pscd_jax.solvers.common.local_search import LocalSearch, as_local_search
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.random import draw
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.gauss_newton import GaussNewton
from pscd_jax.solvers.gauss_newton.linked import LinkedGaussNewton
from pscd_jax.solvers.local.constrained_fit import GaussNewtonSQP
from pscd_jax.solvers.local.default import default_local
from pscd_jax.solvers.protocol import Report, Solver
from pscd_jax.solvers.quasi_newton import QuasiNewton

# Rows of the candidates and of the archive. With many variables they shrink to hold about MAX_NUMBERS each.
CANDIDATE_ROWS, ARCHIVE_ROWS, MIN_ROWS, MAX_NUMBERS = 128, 48, 8, 1_000_000
# So many minima are reported by default. The archive has room for half as many again as are reported.
DEFAULT_MINIMA = 8
# A step makes at most this many iterations of a polish, so that a time limit can act between steps.
ITERATIONS_PER_STEP = 100
# With constraints or integers and more variables than this, it makes one.
MAX_QUICK = 100

State = AutoState | BatchedState


class Auto(Node, Solver[State], Batchable):
    """The default solver: a global search that needs no setting.

    Each round, one of several moves proposes a start, a polish takes it downhill, and the outcome goes into
    an archive of minima. Moves share the evaluations in proportion to their recent success. The run ends
    when independent starts keep ending at the same few minima, or after a long time without a gain.
    `Result.evidence` says what the starts found, and `Result.minima` holds the best minima.

    Args:
        polish: the local solver, such as `Optax(optax.adam(0.01))`. None chooses `GaussNewton()` for a
            `LeastSquares` of up to 100 variables, and otherwise `QuasiNewton()`. With integers, and where a
            constraint is in the way, those give way to `SQP()`.
        thoroughness: a factor on the evidence that ends a run. 0.3 suits a slow model with few minima,
            and 10 a hard function. A target or a cap replaces this rule.
        tolerance: a gain in `fun` of this size or less does not prolong the run, and minima whose values
            are this close count as equally good. By default only rounding errors are ignored.
        max_minima: look for this many of the lowest minima, and go on while new ones appear. By default
            the search is for the lowest alone, and reports up to 8 that it met on the way.
        batch_size: evaluate up to this many points in one call of the function, by `jax.vmap`. The search
            then needs more evaluations and far fewer `Result.rounds`, and an iteration is one round. None is
            1 on a CPU and for many runs, and 64 on an accelerator or with a mesh.
        detect_squares: treat an increasing function of a sum of squares as a `LeastSquares`, where its
            Jacobian is cheap. Its values stay as they are. Naming a `polish` turns this off too.
        sampler: `sampler(key)` draws a start, as a network's initialiser does. Restarts then come from it,
            and the search needs no box. It takes its scales from the samples, and may leave their range.
    """

    is_global: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    takes_integers: ClassVar[bool] = True

    polish: Solver | None = None
    _: dataclasses.KW_ONLY
    thoroughness: float = 1.0
    tolerance: float = 0.0
    max_minima: int | None = static(None)
    batch_size: int | None = static(None)
    detect_squares: bool = static(True)
    tuning: Tuning | None = dataclasses.field(default=None, repr=False)  # not public
    sampler: Callable[[Key], PyTree] | None = static(None)

    def __post_init__(self) -> None:
        if self.sampler is not None and not callable(self.sampler):
            raise TypeError(
                f"sampler must be a function that takes a key and returns a start, not "
                f"{type(self.sampler).__name__}. Starts that you already have go in x0."
            )
        if self.polish is not None and (not isinstance(self.polish, Solver) or self.polish.is_global):
            raise TypeError(
                f"polish must be a local solver such as QuasiNewton(), not {self.polish!r}. "
                "Wrap an optax optimiser in Optax(...)."
            )
        for name in ("thoroughness", "tolerance"):
            if not is_traced(value := getattr(self, name)):
                vars(self)[name] = as_real(name, value, allow_zero=name == "tolerance")
        for name in ("max_minima", "batch_size"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = as_integer(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"polish_is_named": self.polish is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In older pickles `QuasiNewton()` stands for the default."""
        state = dict(state)
        if not state.pop("polish_is_named", False) and type(state["polish"]) is QuasiNewton:
            state["polish"] = None
        super().__setstate__(state)

    @property
    def _reported(self) -> int:
        return self.max_minima or DEFAULT_MINIMA

    def _settings(self, objective: Objective) -> AutoSettings:
        thoroughness, tolerance = (
            jnp.asarray(each, objective.dtype) for each in (self.thoroughness, self.tolerance)
        )
        return AutoSettings(thoroughness, tolerance, self.max_minima, self._reported)

    def _local_search(self, objective: Objective) -> LocalSearch:
        has_constraints, has_integers = objective.rows > 0, objective.integer is not None
        gives_way = type(self.polish) is QuasiNewton and (has_constraints or has_integers)
        if self.polish is not None and not gives_way:
            return as_local_search(self.polish)
        default = default_local(
            objective.size,
            is_least_squares=objective.is_least_squares,
            has_constraints=has_constraints,
            has_integers=has_integers,
            as_polish=True,
        )
        return as_local_search(default) if objective.context.link is None else LinkedGaussNewton()

    def _stages(self, objective: Objective) -> Stages:
        return Stages(self._local_search(objective), self._settings(objective))

    def init(self, objective: Objective, key: Key) -> tuple[Objective, State]:
        n, dtype, method = objective.size, objective.dtype, self._local_search(objective)
        variables, cube = Variables.of(objective.lower, objective.upper), UnitCube.of(objective)
        key, draws = draw(key, (n, 3))
        kinds = moves_for(
            n,
            isinstance(method, GaussNewton | GaussNewtonSQP | LinkedGaussNewton),
            has_integers=objective.integer is not None,
        )
        moves = tuple(move.create(variables, draws.astype(dtype)) for move in kinds)
        if (starts := objective.context.inputs.starts) is not None and starts.given is not None:
            pending = jnp.int32(len(starts.given) if starts.count is None else starts.count)
            moves = (moves[0].replace(pending=pending), *moves[1:])
        rows = max(MAX_NUMBERS // n, MIN_ROWS)
        archive_rows = max(min(rows, ARCHIVE_ROWS), self._reported * 3 // 2)
        check_fits(
            f"An archive for max_minima={self._reported}",
            archive_rows * (n + archive_rows) * dtype.itemsize,
            "Ask for fewer minima.",
        )
        tuning = jax.tree.map(lambda number: jnp.asarray(number, dtype), self.tuning)
        shared = Shared(
            variables=variables,
            cube=cube,
            moves=moves,
            scheduler=Scheduler.create(delays_of(moves, tuning or TUNING), dtype),
            archive=Archive.empty(archive_rows, n, dtype, objective.periodic),
            unfinished=jnp.int32(-1),
            iterate=CurrentIterate.create(cube.corner, method.cold_start(objective)),
            lowest=jnp.asarray(jnp.inf, dtype),
            verdict=Verdict.none(objective),
            stopping=StoppingRule.create(objective),
            tuning=tuning,
        )
        candidates, no = Candidates.empty(min(rows, CANDIDATE_ROWS), n, dtype), jnp.bool_(False)
        polish, cost = Polish.idle(method, objective, cube, key), jnp.zeros_like(objective.spent)
        idle = Round(jnp.int32(0), candidates, polish, no, Tally.of_one(no), cost, key)
        if batch_size_of(self) > 1:
            return objective, batched.init(
                self._stages(objective), objective, shared, idle, batch_size_of(self)
            )
        return objective, AutoState(shared, idle)

    def step(self, objective: Objective, state: State) -> tuple[Objective, State]:
        stages = self._stages(objective)
        if isinstance(state, BatchedState):
            return batched.step(stages, objective, state)
        if (
            self.polish is None
            and objective.is_least_squares
            and Pursuit not in map(type, state.shared.moves)
        ):
            # A state of an earlier release, which did not use these residuals.
            stages = self.replace(polish=QuasiNewton())._stages(objective)  # noqa: SLF001
        objective, state = objective.when(~state.round.polish.active, stages.begin, state)
        is_slow = (objective.rows or objective.integer is not None) and objective.size > MAX_QUICK
        objective, state = stages.polish(objective, state, 1 if is_slow else ITERATIONS_PER_STEP)
        return objective.when(~state.round.polish.active, stages.end, state)

    def report(self, objective: Objective, state: State) -> Report:
        verdict, stopping = state.shared.verdict, state.shared.stopping
        at_minimum = verdict.at_minimum(objective)
        done = (
            stopping.done & verdict.is_current(objective) & ~verdict.found_lower & state.has_closed(objective)
        )
        ending = jnp.where(at_minimum, Status.CONVERGED, Status.STALLED)
        return Report(jnp.where(done, ending, Status.RUNNING), at_minimum)

    def minima(self, objective: Objective, state: State) -> tuple[Points, Values]:
        archive, cube = state.shared.archive, state.shared.cube
        rows, used, _ = self._other_minima(objective, state.shared)
        points = jax.vmap(lambda point: objective.clip(cube.decode(objective, point)))(archive.points[rows])
        points = jnp.where(used[:, None], points, jnp.nan)
        values = jnp.where(used, archive.values[rows], jnp.inf)
        return jnp.vstack([objective.best_x, points]), jnp.append(objective.best_value, values)

    def count_hits(self, objective: Objective, state: State) -> Int[Array, " rows"]:
        rows, used, at_best = self._other_minima(objective, state.shared)
        first = jnp.maximum(at_best, (objective.best_value < jnp.inf).astype(jnp.int32))
        return jnp.append(first, jnp.where(used, state.shared.archive.hits[rows], 0))

    def report_evidence(self, objective: Objective, state: State) -> Evidence:
        return state.shared.stopping.evidence(objective, state.shared.archive, self._settings(objective))

    def _other_minima(self, objective: Objective, shared: Shared) -> tuple[Array, Array, Count]:
        """The archive's rows that follow the best point in the result, which are in use, and the best's hits.

        The best point comes first, even if the target or the budget cut its polish short.
        """
        archive = shared.archive
        distances = archive.squared_distances(shared.cube.encode(objective.best_x))
        level = archive.values <= objective.best_value + shared.stopping.band
        nearest = (distances == jnp.min(distances)) & archive.filled
        at_best = nearest & (level | (distances < SAME_MINIMUM_DISTANCE**2))
        values = jnp.where(archive.converged & ~at_best, archive.values, jnp.inf)
        places = jnp.arange(self._reported - 1, dtype=jnp.int32)
        rows = jnp.argmax(ranks(values)[None] == places[:, None], axis=1)
        return rows, values[rows] < jnp.inf, jnp.sum(jnp.where(at_best, archive.hits, 0), dtype=jnp.int32)
