"""The region to search."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pscd_jax._model.space import Space
from pscd_jax._util.checks import as_integer
from pscd_jax._util.layout import Layout, as_array, flatten_numbers, float_dtype, with_arrays
from pscd_jax._util.pytree import ARRAYS, Node, PyTree


class Box(Node, init=False):
    """Lower and upper bounds on the variables; it also gives `x` its structure and precision.

    It is a pytree. Bounds that are Python numbers or integers take JAX's default precision.

    Args:
        lower, upper: numbers, arrays, lists of numbers, or two pytrees of one structure. Equal bounds fix
            a coordinate. Infinite bounds serve local solvers only. One dict may give both, as
            `name: (lower, upper)` with None for an open side, or as `name: number` to fix it. Such a dict
            serves wherever a box does.
        shape: the shape to spread the bounds over.
        log: search in the logarithm; a bool, or one for each coordinate or leaf. A dict needs only the keys
            that are True, here and below.
        integer: take whole numbers only; a bool, or one for each coordinate or leaf. The function gets them
            as floats. Their bounds are drawn in to the nearest whole numbers.
        periodic: the function repeats over that side, as over an angle; a bool, or one for each coordinate or
            leaf. Steps and distances wrap around, and those bounds are never active.

    Example:
        >>> Box(-5.12, 5.12, shape=10).size
        10
        >>> Box({"rate": 1e-6, "mean": [0, 0]}, {"rate": 1, "mean": [9, 9]}).size
        3
        >>> Box({"rate": (1e-6, 1), "floor": 2}, log={"rate": True}).size
        2
    """

    space: Space  # not public

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree = None,
        *,
        shape: int | Sequence[int] | None = None,
        log: PyTree = False,
        integer: PyTree = False,
        periodic: PyTree = False,
    ) -> None:
        if upper is None and isinstance(lower, Mapping):
            lower, upper = sides_by_name(lower)
        layout = _layout_of_bounds(lower, upper, shape)
        space = Space.of(layout, [], lower, upper, log, integer, periodic)
        vars(self).update(space=space, _order=layout.order_in(lower))

    @classmethod
    def from_pairs(
        cls,
        pairs: Iterable[Sequence[Any]],
        *,
        log: PyTree = False,
        integer: PyTree = False,
        periodic: PyTree = False,
    ) -> "Box":
        """Build a box from SciPy's `[(lower, upper), ...]`, where None means no bound.

        Args:
            pairs: a `(lower, upper)` for each variable.
            log, integer, periodic: as for `Box`.
        """
        try:
            sides = [(-np.inf if lo is None else lo, np.inf if hi is None else hi) for lo, hi in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                f"pairs must hold one (lower, upper) for each variable, as in [(0, 1), (-2, 2)]: {pairs!r}."
            ) from None
        return cls(
            [lo for lo, _ in sides], [hi for _, hi in sides], log=log, integer=integer, periodic=periodic
        )

    @classmethod
    def like(
        cls,
        params: PyTree,
        lower: PyTree,
        upper: PyTree,
        *,
        log: PyTree = False,
        integer: PyTree = False,
        periodic: PyTree = False,
    ) -> "Box":
        """Spread bounds over the floating-point arrays of `params`; its other leaves stay as they are.

        Args:
            params: a pytree, such as a Flax or an Equinox model. Its Python numbers are variables where it
                has no floating-point array, as in `[1, 2]`, or is made of dicts, lists and tuples of floats
                alone. In a model they are settings, and stay.
            lower, upper, log, integer, periodic: as for `Box`. Each is one value, or a pytree that matches
                `params` or its upper levels.
        """
        box = object.__new__(cls)
        space = Space.of(*Layout.of_model(with_arrays(params)), lower, upper, log, integer, periodic)
        vars(box).update(space=space, _order=space.layout.order_in(params))
        return box

    @property
    def lower(self) -> PyTree:
        """The lower bounds, in the structure of `x`."""
        return self.space.unflatten(self.space.lower)

    @property
    def upper(self) -> PyTree:
        """The upper bounds, in the structure of `x`."""
        return self.space.unflatten(self.space.upper)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.space.size

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.space.dtype

    def __repr__(self) -> str:
        space = self.space
        if not isinstance(space, Space) or not isinstance(space.lower, ARRAYS):  # JAX's placeholders
            return f"Box({jax.tree.leaves(space)!r})"
        flags = "".join(f", {name}={mask}" for name, mask in flags_of(self).items())
        return f"Box({self.lower}, {self.upper}{flags})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "space" not in state:  # Release 0.1 kept the space's fields in the box.
            state = {"space": Space(**{name.removeprefix("_"): value for name, value in state.items()})}
        vars(self).update(state)


def flags_of(box: Box) -> dict[str, Any]:
    """The box's keywords that mark some coordinates, with a flag for each entry of the flat vector."""
    masks = {name: getattr(box.space, name) for name in ("log", "integer", "periodic")}
    return {name: mask for name, mask in masks.items() if mask is not None}


def written_order(box: Box) -> tuple[int, ...]:
    """The variable leaves in the order written; empty if that is JAX's, or was lost in a transformation."""
    return vars(box).get("_order", ())


def sides_by_name(named: Mapping[Any, Any], prefix: str = "") -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The lower and the upper bounds of a dict whose entries are pairs, numbers or further dicts."""
    lower, upper = dict[Any, Any](), dict[Any, Any]()
    for name, entry in named.items():
        label = f"{prefix}[{name!r}]"
        if isinstance(entry, Mapping):
            lower[name], upper[name] = sides_by_name(entry, label)
        elif type(entry) in (tuple, list) and len(entry) == 2:
            lower[name] = -np.inf if entry[0] is None else entry[0]
            upper[name] = np.inf if entry[1] is None else entry[1]
        elif isinstance(entry, (int, float, *ARRAYS)) and not np.ndim(entry):
            lower[name] = upper[name] = entry
        else:
            raise TypeError(
                f"box{label} is {entry!r}. Write a tuple (lower, upper), with None for an open side, or one "
                "number to fix it. For an array of variables, lower and upper are arrays."
            )
    return lower, upper


def may_be_reordered(box: Box) -> bool:
    """Whether the flat vector may differ from the order written."""
    if "_order" in vars(box):
        return bool(written_order(box))
    paths = box.space.layout.paths()
    return len(paths) > 1 and any(isinstance(key, jax.tree_util.DictKey) for path in paths for key in path)


def _has_none(bound: PyTree) -> bool:
    """Whether None stands for a bound, as it does in SciPy. JAX would drop that coordinate without a word."""
    if type(bound) not in (list, tuple) or all(item is not None for item in bound):
        return bound is None
    return all(item is None or np.isscalar(item) for item in bound)


def _layout_of_bounds(lower: PyTree, upper: PyTree, shape: int | Sequence[int] | None) -> Layout:
    if _has_none(lower) or _has_none(upper):
        raise TypeError(
            "lower and upper must be numbers, not None. Write -inf or inf for an open side. If upper is "
            "missing because the bounds are pairs, write Box.from_pairs([(lower, upper), ...])."
        )
    (lows, treedef), (highs, other) = flatten_numbers(lower), flatten_numbers(upper)
    if treedef != other:
        names = [", ".join(Layout.of_variables(tree, (), ()).leaf_names()) for tree in (treedef, other)]
        raise ValueError(
            f"lower and upper differ in structure: lower has {names[0]}; upper has {names[1]}. "
            "Give both the same leaves, or use Box.like(params, lower, upper)."
        )
    shapes = []
    for i, (low, high) in enumerate(zip(lows, highs, strict=True)):
        given = as_array("lower", low).shape, as_array("upper", high).shape
        try:
            shapes.append(given[0] if given[0] == given[1] else np.broadcast_shapes(*given))
        except ValueError:
            raise ValueError(
                f"lower has shape {given[0]} and upper has shape {given[1]} for "
                f"{Layout.of_variables(treedef, (), ()).leaf_names()[i]}. Give both the same shape."
            ) from None
    if shape is not None:
        sizes: Any = shape if isinstance(shape, Sequence) or np.ndim(shape) else [shape]
        shapes = [tuple(as_integer("shape", size, least=0) for size in sizes)] * len(lows)
    return Layout.of_variables(treedef, tuple(shapes), tuple(map(float_dtype, lows, highs)))
