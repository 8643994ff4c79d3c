"""Which variables meet in a constraint or in the Hessian, and an order that keeps them together.

The pattern is read from products at an arbitrary point. It only shapes a preconditioner, so an entry that is
missed costs time, and does not change the answer.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import Data, TracedFunction
from pscd_jax._util.pytree import is_traced
from pscd_jax.solvers.interior_point.band import Ordering
from pscd_jax.solvers.interior_point.derivatives import Products

# Up to so many variables the matrix is one block, since finding its pattern would take longer than it saves.
MAX_UNORDERED = 300
# With more variables than these add up to, each product covers those that are equal modulo one of them. An
# entry exists if it shows for every modulus, as in a Bloom filter.
MODULI = (479, 487, 491, 499, 503, 509, 521)
# A row or a column is dense with this many times the square root of n entries. So many of each are left out.
DENSE, MAX_DENSE = 4, 24
# Blocks have a multiple of this width. Narrower ones spend their time in calls.
GRAIN = 16
# The most arithmetic for one factorisation, as n times the square of the width.
MAX_WORK = 3e10
AT_ONCE = 128


def find_ordering(function: TracedFunction, space: Space, data: Data) -> Ordering:
    size = space.size
    places, width = np.arange(size, dtype=np.int32), size
    variables, rows = np.zeros(size, bool), np.zeros(function.rows, bool)
    if size > MAX_UNORDERED:
        from scipy.sparse import csgraph, diags

        jacobian, hessian = _patterns(function, space, data)
        rows = _densest(np.ravel(jacobian.sum(axis=1)), size)
        kept = jacobian[~rows]
        together = (kept.T @ kept + hessian + hessian.T) > 0
        variables = _densest(np.ravel(together.sum(axis=1)), size)
        mask = diags(~variables, dtype=float)
        together = (mask @ together @ mask).tocsr()
        together.eliminate_zeros()
        places = np.argsort(csgraph.reverse_cuthill_mckee(together, symmetric_mode=True)).astype(np.int32)
        first, second = together.nonzero()
        width = int(np.max(np.abs(places[first] - places[second]), initial=1))
        if 3 * width > size:
            width, variables, rows = size, variables & False, rows & False
    width = GRAIN * -(-width // GRAIN)
    return Ordering(places, variables, rows, width if size * width**2 <= MAX_WORK else 0)  # type: ignore[arg-type]


def _densest(counts: np.ndarray, size: int) -> np.ndarray:
    is_dense = counts > min(DENSE * np.sqrt(size), min(MODULI) / 2)
    return is_dense & (np.count_nonzero(is_dense) <= MAX_DENSE)


def _patterns(function: TracedFunction, space: Space, data: Data) -> tuple[Any, Any]:
    """Of the constraints' Jacobian and of the Lagrangian's Hessian, as SciPy's sparse matrices."""
    from scipy import sparse

    rng, size = np.random.default_rng(0), space.size
    is_known = not is_traced(space.lower, space.upper)
    lower, upper = map(
        np.asarray, (space.lower, space.upper) if is_known else np.full((2, size), [[0.0], [1.0]])
    )
    first = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 1)
    x = first + rng.uniform(0.1, 0.9, size) * np.minimum(upper - first, np.maximum(np.abs(first), 1))
    multipliers, weights = rng.uniform(1, 2, function.rows), rng.uniform(1, 2, size)
    space, data = jax.tree.map(lambda leaf: _stand_in(leaf, rng), (space, data))
    arrays = [each.astype(space.dtype) for each in (x, multipliers, weights)]
    program: Callable[..., Array] = function.jit(_nonzeros)

    def pattern(modulus: int) -> Any:
        with jax.core.eval_context():  # noqa: TID251
            parts = [
                sparse.csr_matrix(
                    np.asarray(program(space, data, *arrays, np.int32(first), np.int32(modulus)))
                )
                for first in range(0, modulus, AT_ONCE)
            ]
        return sparse.vstack(parts)[:modulus].tocsr()

    if size <= sum(MODULI):
        whole = pattern(size)
    else:
        found, columns = [pattern(modulus) for modulus in MODULI], np.arange(size)
        parts = []
        for some in np.array_split(columns, -(-size // 2000)):
            parts.append(found[0][some % MODULI[0]])
            for each, modulus in zip(found[1:], MODULI[1:], strict=True):
                parts[-1] = parts[-1].multiply(each[some % modulus])
        whole = sparse.vstack(parts)
    whole = whole.T.tocsr().astype(np.float32)
    return whole[: function.rows], whole[function.rows :]


def _nonzeros(
    function: TracedFunction,
    space: Space,
    data: Data,
    x: Array,
    multipliers: Array,
    weights: Array,
    first: Array,
    modulus: Array,
) -> Array:
    products = Products.of(lambda x, y: function.lagrangian(x, y, space, data), x, multipliers)

    def probe(residue: Array) -> Array:
        changes = products.forward(
            jnp.where(jnp.arange(x.size, dtype=jnp.int32) % modulus == residue, weights, 0)
        )
        return jnp.abs(jnp.concatenate(changes)) > 0

    return jax.vmap(probe)(first + jnp.arange(AT_ONCE, dtype=jnp.int32))


def _stand_in(leaf: Any, rng: np.random.Generator) -> Any:
    """Numbers in place of those that an enclosing transformation hides."""
    if not is_traced(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():  # noqa: TID251
            return jnp.zeros(leaf.shape, leaf.dtype)
    return (
        rng.uniform(0.5, 1, leaf.shape) if jnp.issubdtype(leaf.dtype, jnp.inexact) else np.zeros(leaf.shape)
    ).astype(leaf.dtype)
