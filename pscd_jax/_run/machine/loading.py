"""Find a solver's state machines in memory or on disk, or compile them."""

import contextlib
import functools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future

import jax

from pscd_jax._model.inputs import Inputs, Limits
from pscd_jax._run import programs
from pscd_jax._run.machine import disk_cache
from pscd_jax._run.machine.requests import StandIn
from pscd_jax._run.machine.segments import Builder, CompiledMachine, compile_machines
from pscd_jax._run.programs import Chunk, ChunkLimits, Snapshot
from pscd_jax._tracing import cpu_loop
from pscd_jax._tracing.cache import Cache
from pscd_jax._tracing.structure import structure_of
from pscd_jax._util.background import in_background
from pscd_jax._util.machine import host_device
from pscd_jax._util.modes import describe_modes, modes_key
from pscd_jax._util.pytree import PyTree

# Solvers that stay loaded. The default solver takes about 10 MB.
CACHE_SIZE = 48

Tracing = Callable[..., Iterator[Builder]]  # of a stand-in, inputs, and more arguments

_loaded: Cache[Future[list[CompiledMachine]]] = Cache(CACHE_SIZE)


def start_and_advance(stand_in: StandIn, inputs: Inputs, key: PyTree) -> Iterator[Builder]:
    yield (start := Builder(programs.start, stand_in, inputs, key))
    yield Builder(
        _advance, stand_in, inputs.limits, ChunkLimits.of(stand_in.value_dtype), inputs, start.outputs
    )


def restart(stand_in: StandIn, *arguments: PyTree) -> Iterator[Builder]:
    yield Builder(programs.restart, stand_in, *arguments)


def _advance(
    stand_in: StandIn, limits: Limits, chunk: ChunkLimits, inputs: Inputs, snapshot: Snapshot
) -> Chunk:
    """The limits come first, so that a suspended machine can be given new ones."""
    return programs.advance(stand_in, inputs.replace(limits=limits), snapshot, chunk)  # type: ignore[arg-type]


def load(
    tracing: Tracing,
    stand_in: StandIn,
    arguments: tuple[PyTree, ...],
    may_trace: threading.Event | None = None,
) -> Future[list[CompiledMachine]]:
    """The machines of `tracing(stand_in, *arguments)`, with keys as `RawKey`.

    The future raises `NotImplementedError` for a solver that cannot be suspended.
    """
    leaves, treedef = jax.tree.flatten(arguments)
    types = tuple((aval.shape, aval.dtype, aval.weak_type) for aval in map(jax.typeof, leaves))
    signature = (tracing.__name__, stand_in, treedef, types, cpu_loop.is_allowed())

    def start() -> Future[list[CompiledMachine]]:
        description = (
            f"{signature} {describe_modes()}" if _is_described_in_full(stand_in, arguments[0]) else None
        )
        return _load_or_compile(functools.partial(tracing, stand_in, *arguments), description, may_trace)

    with _solver_modes():
        name = (*signature, modes_key())
        if stand_in.source is not None:
            return stand_in.source.keep(name, start)
        future = _loaded.get_or_build(name, start)
        if future.done() and not isinstance(future.exception(), NotImplementedError | None):
            _loaded.discard(name)
            future = _loaded.get_or_build(name, start)
    return future


@contextlib.contextmanager
def _solver_modes() -> Iterator[None]:
    """The caller's modes are for the function. The solver runs compiled, on the host."""
    with (
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_matmul_precision(None),
        jax.default_device(host_device()),
    ):
        yield


def _load_or_compile(
    tracing: Tracing, description: str | None, may_trace: threading.Event | None
) -> Future[list[CompiledMachine]]:
    # A thread that reads files beside one that traces waits for Python's lock after every read.
    stored = disk_cache.read(description) if description else None
    should_write = description is not None and disk_cache.folder() is not None

    def work() -> list[CompiledMachine]:
        nonlocal should_write
        if stored is not None:
            with contextlib.suppress(Exception):  # XLA refuses code for another processor.
                machines, should_write = list(map(CompiledMachine.from_bytes, pickle.loads(stored))), False
                return machines
        if may_trace:
            may_trace.wait()
        # An executable from JAX's own cache cannot be stored again, and a new name is not in there.
        return compile_machines(tracing(), f"solver_{uuid.uuid4().hex}" if should_write else "solver")

    def write(machines: list[CompiledMachine]) -> None:
        if description and should_write:
            with contextlib.suppress(Exception):  # Not every back end can serialise a program.
                disk_cache.write(description, pickle.dumps([machine.to_bytes() for machine in machines]))

    return in_background(work, write)


def _is_described_in_full(stand_in: StandIn, inputs: Inputs) -> bool:
    """False if any of the user's code, or any name of a variable, is part of the program."""
    objects = structure_of(inputs.solver.unpack()).objects
    is_ours = all(isinstance(each, type) and each.__module__.startswith("pscd_jax.") for each in objects)
    is_ours &= inputs.starts is None or inputs.starts.sampler is None
    return is_ours and inputs.space.layout.treedef == jax.tree.structure(0) and stand_in.source is None
