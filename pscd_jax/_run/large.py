"""Which method serves constraints on many variables, and which sizes are refused."""

import jax
import jax.numpy as jnp

from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._util.modes import is_debugging
from pscd_jax.solvers.auto import Auto
from pscd_jax.solvers.interior_point import InteriorPoint
from pscd_jax.solvers.interior_point.derivatives import Products
from pscd_jax.solvers.interior_point.sparsity import find_ordering
from pscd_jax.solvers.local.constrained_fit import GaussNewtonSQP
from pscd_jax.solvers.protocol import Solver
from pscd_jax.solvers.quasi_newton import QuasiNewton
from pscd_jax.solvers.sqp import SQP

# SQP's dense steps are the faster up to so many variables. At kinks they are the more reliable, and so serve
# longer.
MAX_SMOOTH, MAX_KINKED = 100, 300
# Beyond so many variables a dense step takes minutes, and beyond so many the pattern of the derivatives does.
MAX_DENSE, MAX_SPARSE = 1000, 200_000


def for_size(solver: Solver, function: TracedFunction, space: Space, data: Data, may_fuse: bool) -> Solver:
    """`solver`, with the interior-point method in place of SQP where that is the better."""
    local = solver.polish if isinstance(solver, Auto) else solver
    is_sqp = local is None or type(local) in (SQP, GaussNewtonSQP, QuasiNewton)
    if not is_sqp or space.size <= MAX_SMOOTH or not (function.rows or space.integer is not None):
        return solver
    if obstacle := _obstacle(function, space, data, may_fuse):
        _check_size(space.size, MAX_DENSE, f"{obstacle[0]}, SQP's matrices are dense, and it", obstacle[1])
        return solver
    if space.size <= MAX_KINKED and function.has_kinks:
        return solver
    _check_size(space.size, MAX_SPARSE, "With constraints, SQP", "state the limits as bounds")
    method = InteriorPoint(find_ordering(function, space, data))
    return solver.replace(polish=method) if isinstance(solver, Auto) else method


def _obstacle(function: TracedFunction, space: Space, data: Data, may_fuse: bool) -> tuple[str, str] | None:
    """What keeps a problem from the interior-point method, and the remedy."""
    if space.integer is not None:
        return "With integers", "let the integers be continuous"
    if not may_fuse or function.may_raise or is_debugging():
        return "Outside the fused loop", "write the functions in JAX alone, and leave fused=False out"

    try:
        function.jit(_second_derivatives).eval_shape(space, data)
    except (TypeError, ValueError, NotImplementedError):
        return "Without second derivatives in forward mode", "give the functions those"
    return None


def _second_derivatives(function: TracedFunction, space: Space, data: Data) -> jax.Array:
    zeros = (jnp.zeros(size, space.dtype) for size in (space.size, function.rows))
    return Products.of(lambda x, y: function.lagrangian(x, y, space, data), *zeros).gradient


def _check_size(size: int, limit: int, subject: str, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{subject} takes up to {limit:,} variables, not {size:,}. Use fewer, or {remedy}.")
