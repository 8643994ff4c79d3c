"""The fast sweep over a `LinearModel`: single coordinates, with sizes that are set before it begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pscd_jax._native import natively
from pscd_jax._tree import Node, put, take, when
from pscd_jax.objective import Objective
from pscd_jax.solvers.descent.columns import Columns
from pscd_jax.solvers.descent.line import Position, Terms

# After a sweep that raised the value, damping grows by this factor, from at least this level; after any
# other it halves. Faster growth wastes fewer sweeps, but makes the next ones more timid.
DAMPING_GROWTH, LEAST_DAMPING = 4.0, 1 / 16


class Estimate(Node):
    """Lipschitz constants from the loss's curvature where a sweep starts; exact for least squares."""

    rows: Array  # (rows,) the curvatures that `constants` were worked out from
    constants: Array  # (n,)
    damping: Array  # added to each row's curvature, as a share of a typical one

    @classmethod
    def none(cls, model: Columns) -> "Estimate":
        return cls(
            jnp.zeros_like(model.columns[0]), jnp.zeros_like(model.linear), jnp.zeros_like(model.linear[0])
        )

    def renewed(self, model: Columns, predictions: Array) -> "Estimate":
        rows, (value, slopes) = model.row_curvatures(predictions), jax.value_and_grad(model.loss)(predictions)
        # Where the loss is straight, the curvature that would bring its value to about 0 stands in.
        typical = jnp.where(jnp.max(rows) > 0, jnp.max(rows), jnp.sum(slopes**2) / jnp.abs(value))
        rows += jnp.where(self.damping > 0, self.damping * typical, 0)
        return when(
            jnp.any(rows != self.rows),
            lambda estimate: estimate.replace(rows=rows, constants=model.curvatures(rows)),
            self,
        )

    @property
    def sizes(self) -> Array:
        # Without curvature a move goes as far as it can, yet the size must survive a multiplication.
        return jnp.where(self.constants > 0, 1 / self.constants, np.sqrt(np.finfo(self.constants.dtype).max))

    def after(self, rose: Array) -> "Estimate":
        more = jnp.maximum(self.damping * DAMPING_GROWTH, LEAST_DAMPING)
        return self.replace(damping=jnp.where(rose, more, self.damping / 2))


class Progress(Node):
    moves: Array
    index: Array  # of the next move; looked up ahead, or XLA would look it up again for every row
    x: Array
    predictions: Array  # A @ x


def sweep_columns(
    objective: Objective,
    model: Columns,
    terms: Terms,
    position: Position,
    predictions: Array,
    order: Array,
    sizes: Array,
) -> tuple[Objective, Position]:
    """n moves that go round `order`, leaving out coordinates that a kink or a bound holds at the start."""
    x, terms = position.x, terms.replace(unit=jnp.ones_like(terms.unit))
    objective, residual = objective.charge(1), terms.residual(x, model.gradient(predictions))
    loose = (terms.lower < x) & (x < terms.upper) & ((x != 0) | (terms.l1 == 0))
    wanted = (loose | (residual != 0))[order]
    count = jnp.sum(wanted, dtype=jnp.int32)
    places = jnp.nonzero(wanted, size=x.size)[0]
    order = order[places[jnp.arange(x.size + 1, dtype=jnp.int32) % jnp.maximum(count, 1)]]
    # One evaluation is kept for the point where the sweep ends.
    moves = jnp.where(count > 0, jnp.clip(objective.remaining - 1, 0, x.size), 0).astype(jnp.int32)

    def move(progress: Progress) -> Progress:
        index = progress.index
        old, size, own = jax.tree.map(lambda array: take(array, index), (progress.x, sizes, terms))
        new = own.descend(old, model.partial(progress.predictions, index), size)
        new = jnp.where(progress.moves < moves, new, old)
        predictions = progress.predictions + (new - old) * take(model.columns, index)
        made = progress.moves + 1
        return Progress(made, take(order, made), put(progress.x, index, new), predictions)

    # With a length that all lanes share, `vmap` need not choose between old and new predictions at each move.
    end = natively(
        lambda start: lax.while_loop(lambda progress: progress.moves < x.size, move, start),
        Progress(jnp.int32(0), order[0], x, predictions),
    )
    return objective.charge(moves), position.replace(x=end.x, residual=residual)
