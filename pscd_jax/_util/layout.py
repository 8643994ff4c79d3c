"""How a pytree of variables maps to the flat vector that solvers see."""

import dataclasses
import enum
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._util.checks import check_names, refuse_complex
from pscd_jax._util.pytree import ARRAYS, ById, PyTree, hashable, is_traced


class Role(enum.Enum):
    """What an array leaf is to the search."""

    VARIABLE = enum.auto()
    CONSTANT = enum.auto()


VARIABLE, CONSTANT = Role.VARIABLE, Role.CONSTANT


def _is_list_of_numbers(node: Any) -> bool:
    """Whether `node` is a list or tuple, possibly nested, of scalars: the spelling of one array."""
    if type(node) not in (list, tuple):
        return False
    if all(
        isinstance(item, float | int | numbers.Number) or getattr(item, "shape", None) == () for item in node
    ):
        return True
    return all(_is_list_of_numbers(item) and len(item) == len(node[0]) for item in node)


def as_array(argument: str, value: Any) -> Any:
    """Return real numbers as an array: NumPy's where they are concrete, so that they can be checked."""
    if not isinstance(value, float | int | np.ndarray) and is_traced(value):
        array: Any = jnp.asarray(value)
        refuse_complex(argument, array)
        return array
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" and not is_float(array):
        refuse_complex(argument, array)
        raise TypeError(f"{argument} must hold real numbers in the shape of an array, not {value!r}.")
    return array


def flatten_numbers(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, with a list of numbers as one leaf."""
    return jax.tree_util.tree_flatten(tree, _is_list_of_numbers)


def float_dtype(*values: Any) -> np.dtype:
    """The float type that `values` ask for. Python numbers and integers follow JAX's default."""
    stated = {
        leaf.dtype
        for leaf in jax.tree.leaves(values)
        if is_float(leaf) and not getattr(leaf, "weak_type", False)
    }
    return jax.dtypes.canonicalize_dtype(functools.reduce(jnp.promote_types, stated) if stated else float)


def is_float(leaf: Any) -> bool:
    """Whether `leaf` is an array of floating-point numbers."""
    return isinstance(leaf, ARRAYS) and _is_floating(leaf.dtype)


@functools.cache
def _is_floating(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def with_arrays(params: PyTree) -> PyTree:
    """Turn the Python numbers in `params` that are meant as variables into arrays.

    Beside floating-point arrays they are a model's settings, such as a rate of dropout, unless they stand in
    plain dicts, lists and tuples that hold nothing but floats.
    """
    leaves, treedef = jax.tree.flatten(params)
    if any(map(_is_array_like, leaves)):
        leaves = [as_array("params", leaf) if _is_array_like(leaf) else leaf for leaf in leaves]
        params = jax.tree.unflatten(treedef, leaves)
    arrays = [leaf for leaf in leaves if is_float(leaf)]
    if len(arrays) == len(leaves) and not _is_list_of_numbers(params):
        return params
    only_floats = all(is_float(leaf) or isinstance(leaf, float | complex) for leaf in leaves)
    if arrays and not _is_list_of_numbers(params) and not (only_floats and _is_plain(treedef)):
        return params
    dtype, (leaves, treedef) = float_dtype(arrays), flatten_numbers(params)

    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, (int, float, complex, list, tuple, *ARRAYS)) and not isinstance(
            leaf, bool
        )
        return as_array("params", leaf).astype(dtype) if is_number and not is_float(leaf) else leaf

    return treedef.unflatten(map(convert, leaves))


def _is_array_like(leaf: Any) -> bool:
    """Such as a pandas Series."""
    return not isinstance(leaf, ARRAYS) and hasattr(leaf, "__array__")


def _has_unsorted_keys(tree: PyTree) -> bool:
    dicts = [node for node in jax.tree.leaves(tree, lambda node: type(node) is dict) if type(node) is dict]
    return any(list(each) != sorted(each) or _has_unsorted_keys(list(each.values())) for each in dicts)


def _places_written(tree: PyTree, path: tuple[Any, ...]) -> list[int]:
    """For each key of `path`, its place among its siblings as they were written."""
    places = []
    for key in path:
        if type(tree) is dict:
            places.append(list(tree).index(key.key))
            tree = tree[key.key]
        else:
            children = jax.tree.leaves_with_path(tree, lambda node, root=tree: node is not root)
            places.append([step for (step,), _ in children].index(key))
            tree = children[places[-1]][1]
    return places


def _is_plain(treedef: Any) -> bool:
    node = treedef.node_data()
    is_container = node is None or issubclass(node[0], dict | list | tuple | type(None))
    return is_container and all(map(_is_plain, treedef.children()))


def _cast(array: Any, dtype: np.dtype) -> Any:
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):  # A bound beyond the type's range is an open side.
        return array.astype(dtype)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The static description of the variables: their tree, and each one's shape and type."""

    treedef: Any
    roles: tuple[Any, ...]  # for each leaf: VARIABLE, CONSTANT (an array that is kept), or the leaf itself
    shapes: tuple[tuple[int, ...], ...]  # for each variable leaf
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of_model(cls, model: PyTree) -> tuple["Layout", list[Any]]:
        """The layout of a model's floating-point arrays, and its other arrays."""
        leaves, treedef = jax.tree.flatten(model)
        roles = tuple(
            VARIABLE if is_float(leaf) else CONSTANT if isinstance(leaf, ARRAYS) else hashable(leaf)
            for leaf in leaves
        )
        floats = [leaf for leaf in leaves if is_float(leaf)]
        if len(floats) < len(leaves) and any(
            isinstance(leaf, ARRAYS) and np.iscomplexobj(leaf) for leaf in leaves
        ):
            raise TypeError(
                "params holds a complex array, which a box cannot bound. Split it into two real ones."
            )
        dtypes = tuple(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in floats)
        constants = [leaf for leaf, role in zip(leaves, roles, strict=True) if role is CONSTANT]
        shapes = tuple(leaf.shape for leaf in floats)
        if len(floats) == len(leaves):
            return cls.of_variables(treedef, shapes, dtypes), []
        return cls(treedef, roles, shapes, dtypes), constants

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of_variables(
        treedef: Any, shapes: tuple[tuple[int, ...], ...], dtypes: tuple[np.dtype, ...]
    ) -> "Layout":
        """The layout of a tree of variables alone. Equal ones are one object, which compares quickly."""
        return Layout(treedef, (VARIABLE,) * treedef.num_leaves, shapes, dtypes)

    def __getstate__(self) -> dict[str, Any]:
        """Only the fields: a hash is valid in one process alone."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({field.name: state[field.name] for field in dataclasses.fields(self)})
        # Release 0.1 marked the two roles with bare objects. The variables' mark stands once for each shape.
        marks = [role for role in self.roles if type(role) is object]
        if marks:
            variable = next(mark for mark in marks if marks.count(mark) == len(self.shapes))
            roles = {id(mark): VARIABLE if mark is variable else CONSTANT for mark in marks}
            vars(self).update(roles=tuple(roles.get(id(role), role) for role in self.roles))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.treedef, self.roles, self.shapes, self.dtypes))

    @functools.cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The working precision: the widest of the leaves, and at least float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def slices(self) -> list[slice]:
        """Where each variable leaf lies in the flat vector."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def paths(self) -> list[tuple[Any, ...]]:
        """The keys that lead to each variable leaf."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.roles))))
        return [path for path, i in paths if self.roles[i] is VARIABLE]

    def order_in(self, tree: PyTree) -> tuple[int, ...]:
        """The variable leaves in the order of `tree`, whose dicts JAX sorts. Empty if it is the same."""
        if len(self.shapes) < 2 or not _has_unsorted_keys(tree):
            return ()
        places = [_places_written(tree, path) for path in self.paths()]
        order = sorted(range(len(places)), key=places.__getitem__)
        return () if order == sorted(order) else tuple(order)

    def leaf_names(self) -> list[str]:
        """Each variable leaf as a user would index it, such as `x['w']`."""
        return ["x" + jax.tree_util.keystr(path) for path in self.paths()]

    def name(self, index: int) -> str:
        """A coordinate of the flat vector as a user would index it, such as `x['w'][0, 2]`."""
        for name, shape, span in zip(self.leaf_names(), self.shapes, self.slices(), strict=True):
            if index < span.stop:
                place = np.unravel_index(index - span.start, shape)
                return f"{name}[{', '.join(map(str, place))}]" if shape else name
        raise IndexError(index)

    def variables(self, argument: str, tree: PyTree, *, spread: bool) -> list[Any]:
        """Return the arrays that `tree` holds for the variable leaves, in their shapes.

        With `spread`, a number may stand for a whole leaf or subtree.
        """
        try:
            leaves = self._spread(tree) if spread else self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{argument} does not have the structure of the variables, {self.treedef}. "
                f"Give it one entry for each of: {', '.join(self.leaf_names())}."
            ) from error
        given = [leaf for leaf, role in zip(leaves, self.roles, strict=True) if role is VARIABLE]
        return [self._shaped(argument, i, as_array(argument, leaf), spread) for i, leaf in enumerate(given)]

    def flags(self, argument: str, tree: PyTree) -> Any:
        """One flag for each coordinate. A dict may leave out the keys that are False."""
        return self.join(self.variables(argument, self.completed(argument, tree, False), spread=True))

    def completed(self, argument: str, tree: PyTree, fill: Any) -> PyTree:
        """`tree`, with `fill` for each name that a dict leaves out."""
        if not isinstance(tree, dict):
            return tree
        return _with_missing_keys(argument, tree, self.treedef.unflatten([fill] * len(self.roles)))

    def _spread(self, tree: PyTree) -> list[Any]:
        if self.treedef.num_nodes == 1 or isinstance(tree, (numbers.Number, *ARRAYS)):
            return [tree] * len(self.roles)
        try:
            return self.treedef.flatten_up_to(tree)
        except ValueError:
            prefix, treedef = flatten_numbers(tree)
            subtrees = treedef.flatten_up_to(self.treedef.unflatten(range(len(self.roles))))
            return [leaf for leaf, sub in zip(prefix, subtrees, strict=True) for _ in jax.tree.leaves(sub)]

    def _shaped(self, argument: str, leaf: int, array: Any, spread: bool) -> Any:
        shape = self.shapes[leaf]
        if array.shape == shape:
            return array
        if spread or array.ndim == 0:
            try:
                return (np if isinstance(array, np.ndarray) else jnp).full(shape, array, array.dtype)
            except ValueError:
                pass
        raise ValueError(
            f"{argument} has shape {array.shape} for {self.leaf_names()[leaf]}, which has shape {shape}. "
            "Give an array of that shape, or one number for all of it."
        )

    def join(self, arrays: Sequence[Any]) -> Any:
        """Concatenate the variable leaves, each rounded to its own type first."""
        xp: Any = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
        rounded = map(_cast, arrays, self.dtypes)
        return xp.concatenate([_cast(array, self.dtype).ravel() for array in rounded])

    def split(self, flat: Array) -> list[Array]:
        """The variable leaves of `flat`. Leading axes are kept."""
        return [
            flat[..., span].reshape(flat.shape[:-1] + shape).astype(dtype)
            for span, shape, dtype in zip(self.slices(), self.shapes, self.dtypes, strict=True)
        ]

    def build(self, variables: Sequence[Any], constants: Sequence[Any]) -> PyTree:
        """The user's pytree around the variable leaves."""
        sources = {id(VARIABLE): iter(variables), id(CONSTANT): iter(constants)}
        leaves = [next(sources[id(role)]) if id(role) in sources else role for role in self.roles]
        return self.treedef.unflatten([leaf.value if isinstance(leaf, ById) else leaf for leaf in leaves])

    def trainable(self, flat: Array) -> PyTree:
        """The pytree that an optimiser works on: all in the working precision, with None for other leaves."""
        arrays = (flat[span].reshape(shape) for span, shape in zip(self.slices(), self.shapes, strict=True))
        return self.treedef.unflatten([next(arrays) if role is VARIABLE else None for role in self.roles])


def _with_missing_keys(argument: str, tree: PyTree, defaults: PyTree) -> PyTree:
    if type(tree) is not dict or type(defaults) is not dict:
        return tree
    check_names(f"{argument} does not have the structure of the box: it", tree, defaults)
    return defaults | {
        name: _with_missing_keys(argument, part, defaults[name]) for name, part in tree.items()
    }
