"""The inputs of many runs: what they share, and what each has for itself."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._model.inputs import Inputs
from pscd_jax._model.space import Space
from pscd_jax._model.traced_function import TracedFunction
from pscd_jax._run.arguments import as_box, prepare
from pscd_jax._run.starts import check_inside
from pscd_jax._util.checks import as_integer
from pscd_jax._util.layout import as_array, flatten_numbers
from pscd_jax._util.pytree import ARRAYS, Node, PyTree, is_traced, static
from pscd_jax._util.transfer import RawKey, unwrap_keys, wrap_keys
from pscd_jax._util.types import Key
from pscd_jax.box import Box


@dataclasses.dataclass(frozen=True, eq=False)
class PerRun:
    """Marks an argument of `minimize_many`, or a part of `args`, that differs from run to run.

    Args:
        values: an array, or a pytree of arrays, with a leading axis of runs. For the box: a list of boxes,
            or `jax.vmap(Box)(lowers, uppers)`. For the solver: one that was built under `jax.vmap`.

    Example:
        >>> import jax, jax.numpy as jnp, pscd_jax as pscd
        >>> def miss(x, goal):
        ...     return (x - goal) ** 2
        >>> goals = pscd.PerRun(jnp.array([0.25, 0.5]))
        >>> pscd.minimize_many(miss, pscd.Box(0, 1), key=jax.random.key(0), args=goals).x.round(2).tolist()
        [0.25, 0.5]
    """

    values: PyTree


class PerRunInputs(NamedTuple):
    """What differs from run to run, with a leading axis of runs. Keys are stored as plain numbers."""

    leaves: list[Any]  # those of `Inputs` that are not shared
    key: RawKey


class Batch(Node):
    """The inputs and keys of some runs, with one copy of what they share."""

    shared: list[Any]  # for each leaf of `Inputs`: the leaf, or None where it is in `per_run`
    per_run: PerRunInputs
    treedef: Any = static()

    @property
    def size(self) -> int:
        return self.per_run.key.data.shape[0]

    def with_keys(self, key: Key) -> "Batch":
        """The batch in which run `i` has part `i` of `key`."""
        return self.replace(per_run=self.per_run._replace(key=unwrap_keys(jax.random.split(key, self.size))))

    def rows(self, index: Any) -> "Batch":
        """The batch of some of the runs; for a single index, one run without a leading axis."""
        return self.replace(per_run=jax.tree.map(lambda leaf: leaf[index], self.per_run))

    def unpack(self) -> tuple[Inputs, Key]:
        """The inputs and the key of one run."""
        return self.inputs(), wrap_keys(self.per_run.key)

    def inputs(self) -> Inputs:
        """The inputs without the key."""
        rest = iter(wrap_keys(self.per_run.leaves))
        return self.treedef.unflatten([next(rest) if leaf is None else leaf for leaf in self.shared])

    def space_of_results(self) -> Space:
        """A space to build the results' points with: a model's other arrays get the leading axis too."""
        space, common = self.inputs().space, set(map(id, self.shared))
        return space.replace(
            constants=[
                jnp.broadcast_to(leaf, (self.size, *leaf.shape)) if id(leaf) in common else leaf
                for leaf in space.constants
            ]
        )


def prepare_batch(
    fun: Callable[..., Any], runs: int | None, **arguments: Any
) -> tuple[TracedFunction, Batch, Key]:
    """Check the arguments of `prepare`, with `PerRun` marks. The batch has only the shape of its keys."""
    if isinstance(arguments["key"], PerRun):
        raise TypeError("key must be one key, not PerRun: run i uses jax.random.split(key, runs)[i].")
    marked, structure = jax.tree.flatten_with_path(arguments, is_leaf=_is_opaque)
    names = {i: _name(path) for i, (path, leaf) in enumerate(marked) if isinstance(leaf, PerRun)}
    given = [leaf for _, leaf in marked]
    stacks = {i: _stack(name, given[i].values) for i, name in names.items()}
    runs = _count(runs, {names[i]: stack for i, stack in stacks.items()})
    found: dict[str, Any] = {}

    def prepare_one(rows: dict[int, PyTree]) -> list[Any]:
        one = jax.tree.unflatten(structure, [rows.get(i, leaf) for i, leaf in enumerate(given)])
        function, inputs, key = prepare(fun, **one, shares_args=False)
        leaves, treedef = jax.tree.flatten(inputs)
        # Whatever was worked out from a row is traced. So are an enclosing transformation's inputs.
        common = set(map(id, jax.tree.leaves((given, inputs.data.fun, inputs.data.closure))))
        shared = [None if rows and is_traced(leaf) and id(leaf) not in common else leaf for leaf in leaves]
        found.update(function=function, key=key, shared=shared, treedef=treedef)
        found["is_checked"] = not is_traced(inputs.x0, inputs.space)
        return [leaf for leaf, kept in zip(leaves, shared, strict=True) if kept is None]

    per_run = jax.vmap(prepare_one)(stacks) if stacks else prepare_one({})
    one = unwrap_keys(found["key"])
    keys = one.replace(data=jax.ShapeDtypeStruct((runs, *one.data.shape), one.data.dtype))
    batch = Batch(found["shared"], PerRunInputs(unwrap_keys(per_run), keys), found["treedef"])
    if stacks and (inputs := batch.inputs()).x0 is not None and not found["is_checked"]:
        check_inside(inputs.space, inputs.x0)
    return found["function"], batch, found["key"]


def _is_opaque(node: Any) -> bool:
    """Whether to stop looking for `PerRun` marks here, so that a model is passed on without a copy."""
    return not isinstance(node, tuple | list | dict) and not any(
        isinstance(leaf, PerRun) for leaf in jax.tree.leaves(node) if leaf is not node
    )


def _name(path: tuple[Any, ...]) -> str:
    return path[0].key + jax.tree_util.keystr(path[1:])


def _stack(name: str, values: PyTree) -> PyTree:
    """`values` as a pytree of arrays."""
    if name == "box" and isinstance(values, list | tuple) and values:
        boxes = [as_box(box) for box in values]
        if len({jax.tree.structure(box) for box in boxes}) > 1:
            raise ValueError(
                "The boxes in PerRun differ in shape, type, structure or use of log. "
                "Make them alike, or call minimize_many once for each kind."
            )
        xp: Any = jnp if is_traced(boxes) else np
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *boxes)
    if name == "box":
        if not isinstance(values, Box) or values.space.lower.ndim != 2:
            raise TypeError(
                "A box for each run is PerRun([Box(...), ...]) or PerRun(jax.vmap(Box)(lowers, uppers))."
            )
        return values
    # A list of numbers is one array; an empty list or tuple is part of the structure.
    leaves, treedef = flatten_numbers(values)
    return treedef.unflatten(
        [leaf if isinstance(leaf, ARRAYS) or leaf in ([], ()) else as_array(name, leaf) for leaf in leaves]
    )


def _count(runs: int | None, stacks: dict[str, PyTree]) -> int:
    """The number of runs, on which `runs` and every leading axis must agree."""
    source = "runs"
    for name, stack in stacks.items():
        for shape in [leaf.shape for leaf in jax.tree.leaves(stack)] or [()]:
            if not shape or not shape[0]:
                raise ValueError(
                    f"{name} is PerRun but has shape {shape}. Give each array a leading axis of runs."
                )
            if runs is None:
                runs, source = shape[0], name
            if shape[0] != _as_count(runs):
                raise ValueError(
                    f"{name} is PerRun and has {shape[0]} rows, but {source} gives {runs} runs. "
                    "Give it one row for each run."
                )
    if runs is None:
        raise TypeError("minimize_many needs the number of runs: pass runs=, or mark an argument as PerRun.")
    return _as_count(runs)


def _as_count(runs: Any) -> Any:
    return runs if jax.export.is_symbolic_dim(runs) else as_integer("runs", runs)
