"""What a shape is, and how shapes are joined and named."""

import collections
import dataclasses
import enum
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pscd_jax._util.checks import as_integer
from pscd_jax.models._extent import Extent, Range


class Shape:
    """A `model(x, params)` of one real predictor, whose `params` is a dict like `{"gaussian1_center": 2}`.

    Terms are numbered by kind, in the order written. Join shapes by `+` and `*` with each other, with
    numbers, and with your own functions of `(x, params)`, which read their own names from the same dict.

    Example:
        >>> from pscd_jax import models
        >>> (models.Gaussian() + models.Polynomial(0)).names
        ('gaussian1_height', 'gaussian1_center', 'gaussian1_sigma', 'polynomial1_c0')
    """

    def __call__(self, x: Any, params: Mapping[str, Any], *args: Any) -> Array:
        return _evaluate(_labelled(self), jnp.asarray(predictor_of(x)), params, args, x)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters, without any that your own functions read."""
        return tuple(f"{term.label}_{name}" for term in terms_of(self) for name in term.kind.parameters)

    def __add__(self, other: Any) -> "Shape":
        return _joined(False, self, other)

    def __radd__(self, other: Any) -> "Shape":
        return _joined(False, other, self)

    def __mul__(self, other: Any) -> "Shape":
        return _joined(True, self, other)

    def __rmul__(self, other: Any) -> "Shape":
        return _joined(True, other, self)


@dataclasses.dataclass(frozen=True)
class Basic(Shape):
    """A sum of like terms."""

    PARAMETERS: ClassVar[tuple[str, ...]]  # the first enters linearly
    SORTED_BY: ClassVar[str | None] = None
    HAS_ORIGIN: ClassVar[bool] = False
    CHANGES_SIGN: ClassVar[bool] = False  # whether it can without its height

    @property
    def count(self) -> int:
        return 1

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.PARAMETERS

    @property
    def linear(self) -> tuple[str, ...]:
        return self.parameters[:1]

    def _values(self, x: Array, *params: Any) -> Array:
        raise NotImplementedError

    def _total(self, terms: Sequence["Member"], x: Array, params: Mapping[str, Any]) -> Array:
        places = (x - params.get(f"{term.label}_origin", 0) for term in terms)
        parts = (self._values(place, *term.own(params)) for place, term in zip(places, terms, strict=True))
        return functools.reduce(jnp.add, parts)

    def _ranges(self, data: Extent) -> list[Range]:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Repeated(Basic):
    """A shape that may come several times.

    Args:
        n: the number of terms.
    """

    n: int = 1

    def __post_init__(self) -> None:
        vars(self)["n"] = as_integer("n", self.n)

    @property
    def count(self) -> int:
        return self.n


@dataclasses.dataclass(frozen=True, repr=False)
class Joined(Shape):
    is_product: bool
    parts: tuple[Any, ...]  # shapes, numbers and functions; after `_labelled`, members in place of shapes

    def __repr__(self) -> str:
        texts = [getattr(part, "__name__", None) or repr(part) for part in self.parts]
        texts = [f"({text})" if self.is_product and " + " in text else text for text in texts]
        return (" * " if self.is_product else " + ").join(texts)


class Height(enum.Enum):
    """What a product leaves of a term's first parameter."""

    FREE = enum.auto()
    ONE = enum.auto()  # another factor has a height of its own
    POSITIVE = enum.auto()  # another factor can change its sign


class Member(NamedTuple):
    """One term of a model."""

    label: str
    kind: Basic
    group: int  # terms of one kind in one group are added to each other, so they can change places
    is_factor: bool  # whether it multiplies a part that carries the data's units
    height: Height

    @property
    def sets_scale(self) -> bool:
        return self.height is Height.ONE

    def own(self, params: Mapping[str, Any]) -> list[Any]:
        return [params[f"{self.label}_{name}"] for name in self.kind.parameters]

    def ranges(self, data: Extent) -> list[Range]:
        return self.kind._ranges(data)  # noqa: SLF001


def predictor_of(x: Any) -> Any:
    leaves = jax.tree.leaves(x, lambda node: isinstance(node, list | tuple) and all(map(jnp.isscalar, node)))
    if len(leaves) != 1:
        raise ValueError(
            f"The built-in models take one predictor, and xdata has {len(leaves)}. Pass one column."
        )
    return leaves[0]


def terms_of(model: Shape) -> list[Member]:
    return [leaf for leaf in _leaves(_labelled(model)) if isinstance(leaf, Member)]


def functions_of(model: Shape) -> list[Callable[..., Any]]:
    """The caller's own."""
    return [leaf for leaf in _leaves(_labelled(model)) if callable(leaf)]


def _joined(is_product: bool, *parts: Any) -> Any:
    if not all(callable(part) or isinstance(part, numbers.Real) for part in parts):
        return NotImplemented
    for part in parts:
        if isinstance(part, type):
            raise TypeError(f"A shape must be an instance: write {part.__name__}().")
    alike = [
        part.parts if isinstance(part, Joined) and part.is_product == is_product else (part,)
        for part in parts
    ]
    return Joined(is_product, sum(alike, ()))


def _leaves(node: Any) -> Iterator[Any]:
    if isinstance(node, Joined):
        for part in node.parts:
            yield from _leaves(part)
    else:
        yield node


def _labelled(model: Shape) -> Joined:
    """The model with a `Member` for each term."""
    counts = collections.Counter[str]()

    def label(node: Any, group: int | None, is_factor: bool, height: Height) -> Any:
        if not isinstance(node, Shape):
            return node
        if group is None:
            counts["groups"] += 1
            group = counts["groups"]
        if isinstance(node, Basic):
            name, members = type(node).__name__.lower(), []
            for i in range(node.count):
                counts[name] += 1
                members.append(
                    Member(f"{name}{counts[name]}", node, group, is_factor, Height.FREE if i else height)
                )
            return Joined(False, tuple(members))
        assert isinstance(node, Joined)
        if not node.is_product:
            parts = (
                label(part, group, is_factor, Height.FREE if i else height)
                for i, part in enumerate(node.parts)
            )
            return Joined(False, tuple(parts))
        # The factor with the most heights keeps them, and the first height of each other one is redundant.
        heights = list(map(_heights, node.parts))
        keeper = heights.index(max(heights))
        if height is Height.FREE and any(getattr(part, "CHANGES_SIGN", False) for part in node.parts):
            height = Height.POSITIVE
        others = [Height.ONE if count else Height.FREE for count in heights]
        parts = (
            label(part, None, is_factor or i != keeper, height if i == keeper else others[i])
            for i, part in enumerate(node.parts)
        )
        return Joined(True, tuple(parts))

    return label(model, None, False, Height.FREE)


def _heights(node: Any) -> int:
    """How many linear parameters scale `node` together; 0 if a number or a function sets its scale."""
    if isinstance(node, Basic):
        return node.count * len(node.linear)
    if not isinstance(node, Joined):
        return 0
    heights = list(map(_heights, node.parts))
    return max(heights) if node.is_product else sum(heights) * all(heights)


def _evaluate(node: Any, x: Array, params: Mapping[str, Any], args: tuple[Any, ...], given: Any) -> Any:
    if isinstance(node, Joined):
        if isinstance(first := node.parts[0], Member):
            return first.kind._total(node.parts, x, params)  # noqa: SLF001
        parts = [_evaluate(part, x, params, args, given) for part in node.parts]
        return math.prod(parts[1:], start=parts[0]) if node.is_product else functools.reduce(jnp.add, parts)
    return node(given, params, *args) if callable(node) else node
