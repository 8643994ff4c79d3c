"""The search space: bounds, the kinds of coordinate, and the map to a flat vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from pscd_jax._util.checks import check_fits
from pscd_jax._util.layout import Layout
from pscd_jax._util.pytree import Node, PyTree, is_traced, static
from pscd_jax._util.types import Mask, Vector

# A side that is this many times longer than x says nothing about the scale of x: it stands for "no bound".
WIDEST = 1e6


class Space(Node):
    """What a `Box` means to the rest of the package.

    A point has three forms: the user's pytree; a flat vector in the user's units (`flatten`); and the
    solver's vector, which holds logarithms where the scale is logarithmic (`encode`). An integer stands in
    it as itself, since a logarithm would not give it back exactly.
    """

    lower: Vector  # in the user's units
    upper: Vector
    log: Mask | None  # None where no coordinate is logarithmic
    constants: list[Array]  # a model's arrays that are not variables
    layout: Layout = static()
    integer: Mask | None = None  # None where no coordinate is an integer
    # The finite part of an open or loose box in which a global search draws its starts, and from which any
    # solver takes its scales. Descents may leave it. None means the whole box.
    region: tuple[Vector, Vector] | None = None
    periodic: Mask | None = None  # None where the function repeats over no side

    @classmethod
    def of(
        cls,
        layout: Layout,
        constants: list[Any],
        lower: PyTree,
        upper: PyTree,
        log: PyTree,
        integer: PyTree = False,
        periodic: PyTree = False,
    ) -> "Space":
        """Spread the bounds and the flags over the variables of `layout`, and check them."""
        if any(jax.export.is_symbolic_dim(length) for shape in layout.shapes for length in shape):
            raise TypeError(
                f"The variables have the symbolic shapes {layout.shapes}, and a solver needs their number. "
                "Export once for each size of x. Data and the axis of a vmap may be symbolic."
            )
        if layout.size == 0:
            raise ValueError("The box is empty: x has no coordinate. Give bounds for at least one variable.")
        size = 2 * layout.size * layout.dtype.itemsize
        check_fits(f"A box of {layout.size:,} variables", size, "Use fewer variables.", copies=1)
        space = cls(
            layout.join(layout.variables("lower", lower, spread=True)),
            layout.join(layout.variables("upper", upper, spread=True)),
            None if log is False else layout.flags("log", log) != 0,
            constants,
            layout,
        )
        space.check(finite=False)
        integer, periodic = _mask(layout, "integer", integer), _mask(layout, "periodic", periodic)
        if integer is None and periodic is None:
            return space
        space = space.replace(integer=integer, periodic=periodic)
        space.check(finite=False)
        if integer is None:
            return space
        xp = jnp if is_traced(space.lower, space.upper, integer) else np
        return space.replace(
            lower=xp.where(integer, xp.ceil(space.lower) + 0.0, space.lower),
            upper=xp.where(integer, xp.floor(space.upper), space.upper),
        )

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def is_finite(self) -> bool:
        """Whether no side is open. The bounds must be concrete."""
        return bool(np.isfinite([self.lower, self.upper]).all())

    @property
    def log_mask(self) -> Bool[np.ndarray, " n"]:
        """`log` as a NumPy array, even where it is None."""
        return np.zeros(self.size, bool) if self.log is None else np.asarray(self.log)

    @property
    def integer_mask(self) -> Bool[np.ndarray, " n"]:
        """`integer` as a NumPy array, even where it is None."""
        return np.zeros(self.size, bool) if self.integer is None else np.asarray(self.integer)

    @property
    def periodic_mask(self) -> Bool[np.ndarray, " n"]:
        """`periodic` as a NumPy array, even where it is None."""
        return np.zeros(self.size, bool) if self.periodic is None else np.asarray(self.periodic)

    @property
    def wrapping(self) -> Mask | None:
        """The periodic coordinates that are not fixed."""
        return None if self.periodic is None else self.periodic & (self.lower < self.upper)

    def unrolled(self) -> "Space":
        """The space with no bounds on its periodic coordinates, whose region is one period."""
        if (wrapping := self.wrapping) is None:
            return self
        xp: Any = jnp if is_traced(self) else np
        first, last = self.region or (self.lower, self.upper)
        return self.replace(
            lower=xp.where(wrapping, -np.inf, self.lower),
            upper=xp.where(wrapping, np.inf, self.upper),
            region=(xp.where(wrapping, self.lower, first), xp.where(wrapping, self.upper, last)),
        )

    def centred(self, x: Any) -> "Space":
        """The space whose periodic sides are moved so that `x` lies in their middle."""
        if (wrapping := self.wrapping) is None:
            return self
        xp: Any = jnp if is_traced(self, x) else np
        half = xp.where(wrapping, self.upper - self.lower, 0) / 2
        return self.replace(
            lower=xp.where(wrapping, x - half, self.lower), upper=xp.where(wrapping, x + half, self.upper)
        )

    def wrap(self, x: Vector) -> Vector:
        """`x`, with each periodic coordinate moved into the box by whole periods."""
        if (wrapping := self.wrapping) is None:
            return x
        is_outside, period = wrapping & ((x < self.lower) | (x > self.upper)), self.upper - self.lower
        inside = jnp.clip(x - period * jnp.floor((x - self.lower) / period), self.lower, self.upper)
        return jnp.where(is_outside, inside, x)

    @property
    def logarithmic(self) -> Mask | None:
        """Where the solver's vector holds a logarithm."""
        return self.log if self.log is None or self.integer is None else self.log & ~self.integer

    def round(self, x: Vector) -> Vector:
        """`x` with whole numbers for the integers, in either units."""
        return x if self.integer is None else jnp.where(self.integer, jnp.round(x), x)

    def with_integers_at(self, flat: Vector) -> "Space":
        """The space in which the integers are fixed at their values in `flat`."""
        if self.integer is None:
            return self
        xp: Any = jnp if is_traced(self, flat) else np
        lower, upper = (xp.where(self.integer, flat, bound) for bound in (self.lower, self.upper))
        return self.replace(lower=lower, upper=upper)

    def flatten(self, x: PyTree, argument: str = "x") -> Vector:
        return self.layout.join(self.layout.variables(argument, x, spread=False))

    def unflatten(self, flat: Vector) -> PyTree:
        return self.layout.build(self.layout.split(flat), self.constants)

    def encode(self, flat: Any) -> Any:
        """From the user's units to the solver's. NumPy's arrays stay on the host, here and below."""
        if self.log is None:
            return flat
        xp, log = _namespace(flat), self.logarithmic
        return xp.where(log, xp.log(xp.where(log, flat, 1)), flat)

    def decode(self, x: Any) -> Any:
        """From the solver's units to the user's. Rounding in the exponential cannot leave the box."""
        if self.log is None:
            return x
        xp, log = _namespace(x), self.logarithmic
        return xp.where(log, xp.clip(xp.exp(xp.where(log, x, 0)), self.lower, self.upper), x)

    def encode_gradient(self, gradient: Any, flat: Any) -> Any:
        """The gradient in the solver's units, from that in the user's at the point `flat`."""
        if self.log is None:
            return gradient
        return _namespace(gradient).where(self.logarithmic, gradient * flat, gradient)

    def faults(self, finite: bool) -> dict[str, Any]:
        """For each way in which bounds can be wrong, the coordinates where they are."""
        lower, upper = self.lower, self.upper
        faults = {
            "a bound is NaN. Give a number": (lower != lower) | (upper != upper),
            "lower is above upper. Swap them": lower > upper,
            "no finite number lies between them. Give a finite bound": (lower == np.inf) | (upper == -np.inf),
        }
        if self.log is not None:
            faults["log=True needs positive bounds. Raise lower, or use log=False"] = self.log & (lower <= 0)
        if self.integer is not None:
            xp: Any = np if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) else jnp
            reason = "no whole number lies between them. Widen them, or use integer=False"
            faults[reason] = self.integer & (xp.ceil(lower) > xp.floor(upper))
            digits = [jnp.finfo(dtype).nmant + 1 for dtype in self.layout.dtypes]
            exact = np.repeat(2.0 ** np.array(digits), [np.prod(s, dtype=int) for s in self.layout.shapes])
            reason = "its float type cannot hold every whole number there. Narrow them, or use float64"
            beyond = [(abs(bound) > exact) & (abs(bound) < np.inf) for bound in (lower, upper)]
            faults[reason] = self.integer & (beyond[0] | beyond[1])
        if self.periodic is not None:
            reason = "periodic=True needs finite bounds, one period apart. Give them"
            faults[reason] = self.periodic & ((lower == -np.inf) | (upper == np.inf))
            for name in ("log", "integer"):
                if (flags := getattr(self, name)) is not None:
                    faults[f"it cannot have both periodic=True and {name}=True. Choose one"] = (
                        self.periodic & flags
                    )
        if finite:
            reason = (
                f"a global solver needs bounds that are finite in {self.dtype}. "
                "Give some, or use Auto(sampler=...) or QuasiNewton()"
            )
            first, last = self.region or (lower, upper)
            faults[reason] = (first == -np.inf) | (last == np.inf)
        return faults

    def check(self, finite: bool) -> None:
        """Raise for bounds that are visibly wrong. Traced bounds become the run's status instead."""
        lower, upper = self.lower, self.upper
        is_plain = self.log is None and self.integer is None and self.periodic is None
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and is_plain:
            # The usual box passes here, at a fifth of the cost of looking for each fault.
            valid = (lower < upper) & np.isfinite(lower) & np.isfinite(upper) if finite else lower < upper
            if np.count_nonzero(valid) == valid.size:
                return
        if is_traced(lower, upper, self.log, self.integer, self.region, self.periodic):
            return
        on_host = self.replace(lower=np.asarray(lower), upper=np.asarray(upper))
        for reason, where in on_host.faults(finite).items():
            if where.any():
                i = int(np.argmax(where))
                bounds = f"[{np.ravel(self.lower)[i]}, {np.ravel(self.upper)[i]}]"
                raise ValueError(
                    f"The box gives {self.layout.name(i % self.size)} the bounds {bounds}: {reason}."
                )


def natural_scale(x: Vector, lower: Vector, upper: Vector) -> Vector:
    """A typical length of each coordinate at `x`: the box's width, unless the box is open or all but open."""
    width = upper - lower
    return jnp.where((width > 0) & (width <= WIDEST * jnp.maximum(jnp.abs(x), 1)), width, 1)


def _mask(layout: Layout, argument: str, given: PyTree) -> Mask | None:
    """One flag for each coordinate; None if it is plain that none is set."""
    if given is False or given is None:
        return None
    flags = layout.flags(argument, given)
    if not is_traced(flags) and not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{argument} must be True or False for each coordinate, not {given!r}.")
    return flags != 0 if is_traced(flags) or flags.any() else None


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
