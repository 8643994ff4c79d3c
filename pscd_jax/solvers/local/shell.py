"""What makes a local method a solver of its own.

descend from the start
when the descent ends: check the optimality of the best point
if the check finds a lower point: descend from there, with the scales that it measured
"""

import abc
from typing import Any, ClassVar, Generic

import jax.numpy as jnp

from pscd_jax._util.pytree import Node
from pscd_jax._util.types import Key, Mask, Vector
from pscd_jax.objective import Objective
from pscd_jax.result import Status
from pscd_jax.solvers.common.local_search import CONTINUATION_RADIUS, LocalSearch, S, WarmStart
from pscd_jax.solvers.common.optimality import Verdict
from pscd_jax.solvers.common.unit_cube import UnitCube
from pscd_jax.solvers.common.vectors import FALSE
from pscd_jax.solvers.protocol import Report, Solver

# A run that fails this many times farther out than it started is taken to be diverging.
DIVERGENCE_RATIO = 1e15


class LocalState(Generic[S], Node):
    cube: UnitCube
    descent: S
    verdict: Verdict  # its status is the run's


class LocalSolver(Solver[LocalState[S]], LocalSearch[S]):
    """A local method that serves both as a solver and as a polish. Its descents have an `iterate` method."""

    # The length of the first step, as a fraction of the box. Longer would more often leave the start's basin.
    _FIRST_RADIUS: ClassVar[float]

    def init(self, objective: Objective, key: Key) -> tuple[Objective, LocalState[S]]:
        cube, cold = self._first_cube(objective), self.cold_start(objective)
        descent = self._begin_alone(objective, cube, cube.encode(objective.best_x), self._FIRST_RADIUS, cold)
        return objective, LocalState(cube, descent, Verdict.none(objective).replace(status=descent.status))

    def step(self, objective: Objective, state: LocalState[S]) -> tuple[Objective, LocalState[S]]:
        # The first iteration only takes derivatives, so the first step also makes the first move.
        until = jnp.maximum(state.descent.iterations + 1, 2)
        objective, descent = objective.repeat(
            lambda descent: (descent.iterations < until) & (descent.status == Status.RUNNING),
            lambda objective, descent: self._iterate_alone(objective, state.cube, descent),
            state.descent,
        )
        return objective.when(descent.status != Status.RUNNING, self._restart, state.replace(descent=descent))

    def report(self, objective: Objective, state: LocalState[S]) -> Report:
        return Report(state.verdict.status, state.verdict.status == Status.CONVERGED)

    def iterate(self, objective: Objective, cube: UnitCube, state: Any) -> tuple[Objective, S]:
        return state.iterate(objective, cube)

    @abc.abstractmethod
    def _begin_alone(
        self, objective: Objective, cube: UnitCube, point: Vector, radius: float, warm_start: WarmStart
    ) -> S:
        """A descent from `point`, the best point, that no global solver watches."""

    def _first_cube(self, objective: Objective) -> UnitCube:
        return UnitCube.of(objective)

    def _iterate_alone(self, objective: Objective, cube: UnitCube, descent: S) -> tuple[Objective, S]:
        return self.iterate(objective, cube, descent)

    def _check_alone(self, objective: Objective, last: Verdict, descent: S) -> tuple[Objective, Verdict]:
        return self.check(objective, last, descent)

    def _restart(self, objective: Objective, state: LocalState[S]) -> tuple[Objective, LocalState[S]]:
        """Check the best point and begin the next descent, which runs only if the verdict asks for one."""
        objective, verdict = self._check_alone(objective, state.verdict, state.descent)
        cube, point = continuation(objective, verdict)
        warm_start = self.warm_start(state.descent).replace(usable=FALSE)
        descent = self._begin_alone(objective, cube, point, CONTINUATION_RADIUS, warm_start)
        return objective, LocalState(cube, descent, verdict)


def continuation(objective: Objective, verdict: Verdict) -> tuple[UnitCube, Vector]:
    """Where a descent continues from a check: a cube with the scales that it measured, and the best point."""
    cube = UnitCube.around(objective, verdict.scales)
    return cube, objective.best_x / cube.scale


def unless_diverged(
    objective: Objective, verdict: Verdict, extent: Vector, without_effect: Mask = FALSE
) -> Verdict:
    """A run has diverged if it ends far out on an open side: stalled, or in a variable `without_effect`."""
    x = objective.best_x
    is_open = jnp.where(x > 0, objective.upper == jnp.inf, objective.lower == -jnp.inf)
    far_out = is_open & (jnp.abs(x) / DIVERGENCE_RATIO > extent)
    diverged = ~verdict.found_lower & jnp.any(far_out & ((verdict.status == Status.STALLED) | without_effect))
    return verdict.replace(status=jnp.where(diverged, Status.DIVERGED, verdict.status).astype(jnp.int32))
