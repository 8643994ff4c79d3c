"""The region to search."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pscd_jax._checks import whole
from pscd_jax._layout import Layout, as_array, flatten_numbers, float_dtype, with_arrays
from pscd_jax._tree import ARRAYS, Node, PyTree, is_traced, static

# A side that is this many times longer than x says nothing about the scale of x: it stands for "no bound".
WIDEST = 1e6


class Box(Node, init=False):
    """Lower and upper bounds on the variables; it also gives `x` its structure and precision.

    Args:
        lower, upper: numbers, arrays, lists of numbers, or two pytrees of one structure. Equal bounds fix
            a coordinate. Infinite bounds serve local solvers only.
        shape: the shape to spread the bounds over.
        log: search in the logarithm; a bool, or one for each coordinate or leaf.

    Example:
        >>> Box(-5.12, 5.12, shape=10).size
        10
        >>> Box({"rate": 1e-6, "mean": [0, 0]}, {"rate": 1, "mean": [9, 9]}).size
        3
    """

    _lower: Array  # (n,) flat, in the user's units
    _upper: Array
    _log: Array | None  # (n,) bool, or None where no coordinate is logarithmic
    _constants: list[Array]  # a model's arrays that are not variables
    _layout: Layout = static()

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree = None,
        *,
        shape: int | Sequence[int] | None = None,
        log: PyTree = False,
    ) -> None:
        self._fill(_layout_of_bounds(lower, upper, shape), [], lower, upper, log)

    @classmethod
    def from_pairs(cls, pairs: Iterable[Sequence[Any]], *, log: PyTree = False) -> "Box":
        """Build a box from SciPy's `[(lower, upper), ...]`, where None means no bound."""
        try:
            sides = [(-np.inf if lo is None else lo, np.inf if hi is None else hi) for lo, hi in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                f"pairs must hold one (lower, upper) for each variable, as in [(0, 1), (-2, 2)]: {pairs!r}."
            ) from None
        return cls([lo for lo, _ in sides], [hi for _, hi in sides], log=log)

    @classmethod
    def like(cls, params: PyTree, lower: PyTree, upper: PyTree, *, log: PyTree = False) -> "Box":
        """Spread bounds over the floating-point arrays of `params`; its other leaves stay as they are.

        `lower`, `upper` and `log` are single values, or pytrees that match `params` or its upper levels.
        Python numbers are variables where `params` has no floating-point array, as in `[1, 2]`, or is made of
        dicts, lists and tuples of floats alone. In a model they are settings, and stay.
        """
        box = object.__new__(cls)
        box._fill(*Layout.of_model(with_arrays(params)), lower, upper, log)
        return box

    def _fill(self, layout: Layout, constants: list[Any], lower: PyTree, upper: PyTree, log: PyTree) -> None:
        if layout.size == 0:
            raise ValueError("The box is empty: x has no coordinate. Give bounds for at least one variable.")
        vars(self).update(
            _lower=layout.join(layout.variables("lower", lower, spread=True)),
            _upper=layout.join(layout.variables("upper", upper, spread=True)),
            _log=None if log is False else layout.join(layout.variables("log", log, spread=True)) != 0,
            _constants=constants,
            _layout=layout,
        )
        self._check(finite=False)

    @property
    def lower(self) -> PyTree:
        """The lower bounds, in the structure of `x`."""
        return self._unflatten(self._lower)

    @property
    def upper(self) -> PyTree:
        """The upper bounds, in the structure of `x`."""
        return self._unflatten(self._upper)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._layout.size

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self._layout.dtype

    def __repr__(self) -> str:
        if not isinstance(self._lower, ARRAYS):
            return f"Box({self._lower!r}, {self._upper!r})"
        log = "" if self._log is None else f", log={self._log}"
        return f"Box({self.lower}, {self.upper}{log})"

    def _flatten(self, x: PyTree, argument: str = "x") -> Array:
        return self._layout.join(self._layout.variables(argument, x, spread=False))

    def _unflatten(self, flat: Array) -> PyTree:
        return self._layout.build(self._layout.split(flat), self._constants)

    def _encode(self, flat: Array) -> Array:
        """From the user's units to the solver's."""
        return (
            flat if self._log is None else jnp.where(self._log, jnp.log(jnp.where(self._log, flat, 1)), flat)
        )

    def _faults(self, finite: bool) -> dict[str, Any]:
        """For each way in which bounds can be wrong, the coordinates where they are."""
        lower, upper = self._lower, self._upper
        faults = {
            "a bound is NaN. Give a number": (lower != lower) | (upper != upper),
            "lower is above upper. Swap them": lower > upper,
            "no finite number lies between them. Give a finite bound": (lower == np.inf) | (upper == -np.inf),
        }
        if self._log is not None:
            faults["log=True needs positive bounds. Raise lower, or use log=False"] = self._log & (lower <= 0)
        if finite:
            reason = (
                f"a global solver needs bounds that are finite in {self.dtype}. "
                "Give some, or use QuasiNewton()"
            )
            faults[reason] = (lower == -np.inf) | (upper == np.inf)
        return faults

    def _check(self, finite: bool) -> None:
        """Raise for bounds that are visibly wrong. Traced bounds become the run's status instead."""
        lower, upper = self._lower, self._upper
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and self._log is None:
            # The usual box passes here, at a fifth of the cost of looking for each fault.
            sound = (lower < upper) & np.isfinite(lower) & np.isfinite(upper) if finite else lower < upper
            if np.count_nonzero(sound) == sound.size:
                return
        if is_traced(lower, upper, self._log):
            return
        on_host = self.replace(_lower=np.asarray(lower), _upper=np.asarray(upper))
        for reason, where in on_host._faults(finite).items():
            if where.any():
                i = int(np.argmax(where))
                bounds = f"[{np.ravel(self._lower)[i]}, {np.ravel(self._upper)[i]}]"
                raise ValueError(
                    f"The box gives {self._layout.name(i % self.size)} the bounds {bounds}: {reason}."
                )


def natural_scale(x: Array, lower: Array, upper: Array) -> Array:
    """A typical length of each coordinate at `x`: the box's width, unless the box is open or all but open."""
    width = upper - lower
    return jnp.where((width > 0) & (width <= WIDEST * jnp.maximum(jnp.abs(x), 1)), width, 1)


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
        shapes = [tuple(whole("shape", size, least=0) for size in sizes)] * len(lows)
    return Layout.of_variables(treedef, tuple(shapes), tuple(map(float_dtype, lows, highs)))
