"""Chunks of a run with the solver and the function compiled apart, and Python between them."""

import functools
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from pscd_jax._model.evaluation import Evaluation, Request, Wanted, undefined
from pscd_jax._model.found_squares import link_on_host
from pscd_jax._model.inputs import Inputs
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._run.arguments import solvers_in
from pscd_jax._run.auxes import Auxes
from pscd_jax._run.driver import Move, RunPosition, Suspension
from pscd_jax._run.evaluator import Evaluator
from pscd_jax._run.fused import FusedDriver
from pscd_jax._run.history import HistoryBuffer
from pscd_jax._run.machine import loading
from pscd_jax._run.machine.execution import Execution
from pscd_jax._run.machine.memory import Memory
from pscd_jax._run.machine.requests import StandIn
from pscd_jax._run.machine.segments import CompiledMachine
from pscd_jax._run.padding import LINEAR_SIZES, SIZES, PaddedFunction, Padding
from pscd_jax._run.programs import Chunk, ChunkLimits, Snapshot
from pscd_jax._util import chunk_size
from pscd_jax._util.modes import is_debugging
from pscd_jax._util.pytree import Packed, PyTree
from pscd_jax._util.transfer import unwrap_keys
from pscd_jax._util.types import Key
from pscd_jax.result import Result
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.common.batches import batch_size_of
from pscd_jax.solvers.gauss_newton import GaussNewton
from pscd_jax.solvers.local.constrained_fit import GaussNewtonSQP
from pscd_jax.solvers.quasi_newton import QuasiNewton
from pscd_jax.solvers.quasi_newton.inverse_hessian import MAX_DENSE
from pscd_jax.solvers.sqp import SQP

# These see nothing of a problem but its size, so one compile serves every function.
SIZE_ONLY = (Auto, GaussNewton, GaussNewtonSQP, QuasiNewton, SQP)
# With more variables, copying the solver's state at each evaluation costs more than compiling saves.
MAX_STEPWISE_SIZE = 256
# Evaluations and steps whose overhead equals a compile of the fused loop. A longer run goes on in that loop.
FUSE_AFTER = 100_000
# A chunk whose step has not ended after this many seconds reports from inside the step.
PATIENCE = 0.35


def depends_on_size_only(function: TracedFunction, inputs: Inputs) -> bool:
    parts = solvers_in(inputs.solver.unpack())
    has_sampler = inputs.starts is not None and inputs.starts.sampler is not None
    return not (function.has_source or has_sampler) and all(type(part) in SIZE_ONLY for part in parts)


def is_cheaper_stepwise(function: TracedFunction, inputs: Inputs) -> bool:
    limit = LINEAR_SIZES[-1] if _is_linear(inputs) else MAX_STEPWISE_SIZE
    return depends_on_size_only(function, inputs) and inputs.space.size <= limit


def _is_linear(inputs: Inputs) -> bool:
    return type(inputs.solver.unpack()) is QuasiNewton and inputs.space.size > MAX_DENSE


class StepwiseDriver:
    """A `Driver` that asks the solver's state machine for a request, and tells it the evaluation.

    Args:
        may_fuse: whether a long run may go on in the fused loop.
    """

    def __init__(
        self, function: TracedFunction, inputs: Inputs, key: Key, evaluator: Evaluator, may_fuse: bool
    ) -> None:
        # A round shares the cost of Python among its points, so a batched run gains little from fusing.
        batch_size = batch_size_of(inputs.solver.unpack())
        self._function, self._key, self._may_fuse = function, unwrap_keys(key), may_fuse and batch_size == 1
        self.evaluator, self.seconds, self.ends_chunks_on_time = evaluator, 0.0, True
        self._auxes = Auxes(function.aux_shapes, evaluator)
        # No start is the same program as a start of NaN.
        size, is_size_only = inputs.space.size, depends_on_size_only(function, inputs)
        self._given = inputs = (
            inputs.replace(x0=np.full(size, np.nan, inputs.space.dtype)) if inputs.x0 is None else inputs
        )
        self._padding = Padding(size, function.rows)
        if is_size_only:
            self._padding = Padding.rounding_up(
                size, function.rows, LINEAR_SIZES if _is_linear(inputs) else SIZES
            )
        # The solver's program sees as little of the problem as it needs.
        source = function if function.has_source else None
        rows = function.rows + self._padding.added_rows
        self._stand_in = StandIn(function.value_dtype, function.is_least_squares, rows, source)
        inputs = inputs.replace(link=link_on_host(function, inputs.space, inputs.data))
        if source is None:
            inputs = self._padding.inputs(inputs) if is_size_only else inputs
            inputs = inputs.replace(
                space=inputs.space.replace(constants=[]), data=Data([], Packed.of(()), [], [])
            )
        self._inputs = inputs
        # Only one thread can trace. If the function goes first, it compiles while the solver is traced.
        may_trace = threading.Event()
        try:
            self._machines = loading.load(
                loading.start_and_advance, self._stand_in, (inputs, self._key), may_trace
            )
            # Another solver may never ask for a derivative, so that is compiled when it does.
            uses_factor = function.is_least_squares and inputs.space.integer is None
            if batch_size > 1 and is_size_only:
                evaluator.prefetch(Wanted.ALL if uses_factor else Wanted.BOTH, batch_size)
            else:
                for wanted in [Wanted.VALUE] + ([Wanted.FACTOR] * uses_factor + [Wanted.BOTH]) * is_size_only:
                    evaluator.prefetch(wanted)
        finally:
            may_trace.set()

    def can_suspend(self) -> bool:
        """False for a solver that evaluates where its program cannot wait, as under `vmap`."""
        return not isinstance(self._machines.exception(), NotImplementedError)

    def start(self) -> Chunk:
        machine = self._machines.result()[0]
        return self._settle(self._finish(machine, machine.load(self._inputs, self._key), self._evaluate))

    def restart(self, known: Result, history: HistoryBuffer) -> Chunk:
        self._auxes.begin_at(known)
        arguments = (self._inputs, self._key, self._padding.result(known.replace(aux=None)), history)
        (machine,) = loading.load(loading.restart, self._stand_in, arguments).result()
        return self._settle(self._finish(machine, machine.load(*arguments), self._evaluate))

    def settle(self, snapshot: Snapshot) -> Chunk:
        return self._settle(_with_aux(snapshot, None), snapshot.run.incumbent.aux)

    def advance(self, position: RunPosition, limits: ChunkLimits, move: Move) -> Iterator[bool]:
        snapshot, machine = position.chunk.snapshot, self._machine
        ending = (self._inputs.limits, limits._replace(work=np.int32(0)))
        if position.suspension and position.chunk.truncated:
            memory = machine.reload(position.suspension.memory, *ending)
        elif self._should_fuse(snapshot):
            yield from self._advance_fused(position, limits, move)
            return
        else:
            if self._may_fuse and snapshot.work < FUSE_AFTER:
                limits = limits._replace(work=np.minimum(limits.work, np.int32(FUSE_AFTER - snapshot.work)))
            memory = machine.load(self._inputs.limits, limits, self._inputs, _with_aux(snapshot, None))
        self._auxes.begin_at(position.chunk.result)
        execution, began = Execution(machine, memory, self._auxes.is_empty), time.monotonic()
        due = began + chunk_size.SECONDS
        try:
            while request := execution.ask():
                execution.tell(self._evaluate(request))
                if (now := time.monotonic()) >= due:
                    execution.answered, due = (
                        machine.reload(execution.answered, *ending),
                        now + chunk_size.SECONDS,
                    )
                    if now - began >= PATIENCE:
                        move(self._inside_step(execution.answered, limits))
                        yield False
        except (KeyboardInterrupt, Exception):  # The chunk cannot end, but no evaluation is lost.
            if execution.answered is not memory:
                last = Execution(machine, machine.reload(execution.answered, *ending))
                move(self._inside_step(last.answered, limits) if last.ask() else self._at_end(last))
            raise
        move(self._at_end(execution))
        yield False

    def before_last_step(self, position: RunPosition) -> Snapshot | None:
        return position.before and self._fused.before_last_step(position)

    def memory_shapes(self, digest: str) -> Memory | None:
        return self._machine.blank if digest == self._machine.digest else None

    def shapes(self) -> Snapshot:
        machine = self._machines.result()[0]
        return _with_aux(machine.unpack(machine.blank), self._auxes.empty())

    @property
    def _machine(self) -> CompiledMachine:
        return self._machines.result()[1]

    def _evaluate(self, request: Request) -> Evaluation:
        x, began = request.x[..., : self._padding.size], time.perf_counter()
        if request.demands is None:
            found = self.evaluator(x, request.wanted)
            self._auxes.note(request.score, x, found.aux)
        else:
            found = self.evaluator.round(x, request.wanted, request.demands)
            self._auxes.note_round(x, found)
        self.seconds += time.perf_counter() - began
        return self._padding.evaluation(found)

    def _finish(
        self, machine: CompiledMachine, memory: Memory, evaluate: Callable[[Request], Evaluation]
    ) -> PyTree:
        execution = Execution(machine, memory, self._auxes.is_empty)
        while request := execution.ask():
            execution.tell(evaluate(request))
        return execution.outputs()

    def _settle(self, snapshot: Snapshot, aux: PyTree = None) -> Chunk:
        limits = ChunkLimits.of(self._function.value_dtype, steps=0)
        memory = self._machine.load(self._inputs.limits, limits, self._inputs, snapshot)
        return self._completed(self._finish(self._machine, memory, self._evaluate), aux)

    def _at_end(self, execution: Execution) -> RunPosition:
        suspension = Suspension(self._machine.digest, execution.answered)
        return RunPosition(self._completed(execution.outputs()), suspension)

    def _inside_step(self, answered: Memory, limits: ChunkLimits) -> RunPosition:
        """The solver itself says what it has found, when a copy of it is told that the budget is spent."""
        spent, machine = self._inputs.limits.replace(max_evals=0), self._machine
        blank = undefined(self._inputs.space.size, self._stand_in.rows)
        chunk = self._finish(machine, machine.reload(answered, spent, limits), lambda _: blank)
        return RunPosition.inside_step(self._completed(chunk), Suspension(machine.digest, answered))

    def _completed(self, chunk: Chunk, aux: PyTree = None) -> Chunk:
        """The chunk with what the solver's program does not know: the result's own size, labels and aux."""
        result = self._padding.crop(chunk.result)
        aux = self._auxes.of(result) if aux is None else aux
        feasibility = result.feasibility and result.feasibility.replace(labels=self._function.labels)
        return Chunk(
            _with_aux(chunk.snapshot, aux), result.replace(aux=aux, feasibility=feasibility), chunk.truncated
        )

    def _should_fuse(self, snapshot: Snapshot) -> bool:
        """It depends on the run alone, so where the chunks are cut does not change the result."""
        is_due = self._may_fuse and snapshot.work >= FUSE_AFTER and not self.evaluator.failures.count
        return is_due and not is_debugging() and not self._function.may_raise

    def _advance_fused(self, position: RunPosition, limits: ChunkLimits, move: Move) -> Iterator[bool]:
        if self.ends_chunks_on_time:
            yield from self._fused.wait_for_compiling(position.chunk.snapshot)
            self.ends_chunks_on_time, limits = False, limits._replace(work=np.int32(1))

        def crop_and_move(later: RunPosition) -> None:
            self.seconds, self._fused.seconds = self.seconds + self._fused.seconds, 0.0
            move(later._replace(chunk=later.chunk.replace(result=self._padding.crop(later.chunk.result))))

        yield from self._fused.advance(position, limits, crop_and_move)

    @functools.cached_property
    def _fused(self) -> FusedDriver:
        if not (self._padding.added_size or self._padding.added_rows):
            return FusedDriver(self._function, self._given, self._key, self.evaluator)
        data = self._inputs.data.replace(closure=[self._given.space, self._given.data])
        function = PaddedFunction(self._function, self._padding)
        return FusedDriver(function, self._inputs.replace(data=data), self._key, self.evaluator)


def _with_aux(snapshot: Snapshot, aux: PyTree) -> Snapshot:
    run = snapshot.run
    return snapshot.replace(run=run.replace(incumbent=run.incumbent.replace(aux=aux)))
