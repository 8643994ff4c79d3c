"""Drive one run from Python, in chunks. `minimize`, `Search.run` and the SciPy adapter all come here."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run import repeatability
from pscd_jax._run.arguments import solvers_in
from pscd_jax._run.batching import least_of_all_hosts
from pscd_jax._run.checkpoint.entries import Checkpoint
from pscd_jax._run.driver import Driver, RunPosition
from pscd_jax._run.evaluator import CompiledEvaluator, Evaluator
from pscd_jax._run.failures import quiet_callbacks
from pscd_jax._run.fused import FusedDriver
from pscd_jax._run.host_state import HostState
from pscd_jax._run.interrupts import CtrlC, Deadline, asks_to_stop, saving_on_sigterm
from pscd_jax._run.loop import build_points, shape_points
from pscd_jax._run.programs import UNLIMITED, ChunkLimits
from pscd_jax._run.stepwise import StepwiseDriver, is_cheaper_stepwise
from pscd_jax._util.chunk_size import next_chunk_size
from pscd_jax._util.modes import is_debugging
from pscd_jax._util.progress import Show, show_nothing
from pscd_jax._util.transfer import wrap_keys
from pscd_jax._util.types import Key
from pscd_jax.result import Result, Status
from pscd_jax.solvers.interior_point import InteriorPoint
from pscd_jax.solvers.noisy import NoisySearch

# A run without a cap gives up when this many points have failed and none has worked.
MAX_FAILURES_IN_A_ROW = 1000


@dataclasses.dataclass(frozen=True)
class Supervision:
    """What the host does between the chunks of one call."""

    deadline: Deadline
    show: Show = show_nothing
    callback: Callable[[Result], Any] | None = None
    file: Checkpoint | None = None
    steps: int = UNLIMITED  # in a chunk, at most

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of the Result so far, not {self.callback!r}.")

    @property
    def is_close(self) -> bool:
        """Whether the first chunks should be short."""
        return bool(self.callback or self.file) or self.deadline.is_set


@dataclasses.dataclass
class Runner:
    """A problem, and its latest run.

    Attributes:
        fused: the caller's choice of loop, if any.
        caps: the caller's caps on evaluations, on values and on iterations; None where there is none.
        evaluator: takes the place of the compiled function.
    """

    function: TracedFunction
    inputs: Inputs
    key: Key
    fused: bool | None
    caps: tuple[Any, Any, Any]
    evaluator: Evaluator | None = None
    state: HostState = dataclasses.field(init=False, default=None)  # type: ignore[assignment]

    def run(self, supervision: Supervision) -> Result:
        """Go on until the run ends, or until the deadline, the callback or Ctrl-C pauses it."""
        with quiet_callbacks():
            self.begin(supervision)
            pause: Status | None = Status.STOPPED
            with CtrlC(supervision.deadline.began, lambda: self.state.is_running) as ctrl_c:
                pause = self.go_on(supervision, ctrl_c)
            self.state.driver.evaluator.failures.raise_if_all_failed()
            return self._finished(self.outcome(pause))

    def outcome(self, pause: Status | None = None) -> Result:
        """The flat result at the end of a call, in NumPy: each operation of JAX would be compiled."""
        result = self.state.result()
        if self.state.is_running:
            return result.replace(status=np.int32(pause), success=np.False_) if pause else result
        if not (self.function.may_be_random and repeatability.is_due(result, self.inputs.limits)):
            return result
        values = self.state.driver.evaluator.repeat(result.x, repeatability.REPEATS)
        return repeatability.judged(result, np.array(values, result.fun.dtype))

    def begin(self, supervision: Supervision) -> None:
        """Take up the saved run or the paused one, whichever is further on; or else start a new one."""
        saved = supervision.file.resume(self._driver()) if supervision.file else None
        paused = self.state if self.state and self.state.is_running else None
        if known := [state for state in (paused, saved) if state]:
            self.state = max(known, key=lambda state: state.spent)
        else:
            driver = self._driver()
            self.state = HostState.at(driver, self.inputs.space, driver.start())
        supervision.deadline.allow_for_compiling()

    def go_on(self, supervision: Supervision, ctrl_c: CtrlC | None = None) -> Status | None:
        """Run chunks until the end, or until the pause whose status is returned. It saves in any case."""
        callback, file, deadline = supervision.callback, supervision.file, supervision.deadline
        with saving_on_sigterm((lambda: file.save(self.state)) if file else None) as save:
            try:
                for is_compiling in self._chunks(supervision):
                    self._show(supervision, is_compiling)
                    stops = callback and asks_to_stop(callback, self._finished(self.state.result()))
                    stops = stops or bool(ctrl_c and ctrl_c.is_pressed)
                    goes_on, has_time = least_of_all_hosts(
                        self.inputs.mesh, not stops, not deadline.has_passed
                    )
                    if not (goes_on and has_time):
                        return Status.OUT_OF_TIME if goes_on else Status.STOPPED
                    if self._is_hopeless():
                        break
                    if file and file.is_due:
                        save()
                return None
            finally:
                save()
                self._show(supervision, False)

    def _driver(self) -> Driver:
        """The choice follows from the arguments, never from a clock or a cache: it decides the last bits."""
        function, inputs = self.function, self.inputs
        evaluator = self.evaluator or CompiledEvaluator(function, inputs.space, inputs.data)
        if reason := _reason_to_fuse(inputs):
            if self.fused is False:
                raise ValueError(f"{reason}. Leave fused=False out.")
            return FusedDriver(function, inputs, self.key, evaluator)
        if any(isinstance(part, InteriorPoint) for part in solvers_in(inputs.solver.unpack())):
            return FusedDriver(function, inputs, self.key, evaluator)
        is_cheaper = is_cheaper_stepwise(function, inputs)
        if self.fused is False or (
            self.fused is None and (is_cheaper or is_debugging() or function.may_raise)
        ):
            driver = StepwiseDriver(function, inputs, self.key, evaluator, may_fuse=self.fused is None)
            if self.evaluator or driver.can_suspend():
                return driver
        return FusedDriver(function, inputs, self.key, evaluator)

    def _chunks(self, supervision: Supervision) -> Iterator[bool]:
        """Move `state` on, and say each time whether the run is waiting for a compile."""
        work, follows_minima = 1, supervision.callback and self.inputs.solver.unpack().is_global
        while (earlier := self.state).is_running:
            began, driver = time.perf_counter(), earlier.driver
            limits = ChunkLimits.of(
                self.function.value_dtype,
                steps=supervision.steps,
                work=UNLIMITED if driver.ends_chunks_on_time and not supervision.is_close else work,
                floor=earlier.feasible_value if follows_minima else -np.inf,
            )
            for is_compiling in driver.advance(earlier.position, limits, self._move):
                took = time.perf_counter() - began
                yield is_compiling
            (work,) = least_of_all_hosts(
                self.inputs.mesh, next_chunk_size(self.state.work - earlier.work, took, UNLIMITED)
            )

    def _move(self, position: RunPosition) -> None:
        self.state = dataclasses.replace(self.state, position=position).with_first()

    def _is_hopeless(self) -> bool:
        failures, has_cap = self.state.driver.evaluator.failures, any(cap is not None for cap in self.caps)
        return failures.count >= MAX_FAILURES_IN_A_ROW and not failures.has_value and not has_cap

    def _finished(self, result: Result) -> Result:
        """A flat result as the caller gets it."""
        failures, space = self.state.driver.evaluator.failures, self.inputs.space
        result = result.replace(failures=np.asarray(failures.count, result.nfev.dtype))
        result = build_points(wrap_keys(jax.device_put(shape_points(result, space))), space)
        return result.with_first_error(failures.first_message)

    def _show(self, supervision: Supervision, is_compiling: bool) -> None:
        """The bar says how near the run is to the nearest of the caller's limits."""
        state = self.state
        counts = (state.spent, int(state.latest.nfev), state.nit)
        fractions = [count / float(cap) for count, cap in zip(counts, self.caps, strict=True) if cap]
        nearest = max(
            (each for each in (*fractions, supervision.deadline.fraction) if each is not None), default=None
        )
        supervision.show(
            nearest if state.is_running else 1, float(state.latest.fun), state.spent, is_compiling
        )


def _reason_to_fuse(inputs: Inputs) -> str | None:
    if inputs.mesh is not None:
        return "mesh needs the fused loop, which runs on all of its devices"
    if isinstance(inputs.solver.unpack(), NoisySearch):
        return "A Noisy function needs the fused loop, which averages its samples"
    return None
