"""The sizes of the data, from which a shape proposes the range of each parameter."""

from typing import Any, NamedTuple

import numpy as np


class Range(NamedTuple):
    """A parameter's bounds, and the part of them in which the search starts."""

    lower: Any
    upper: Any
    first: Any
    last: Any
    # A range of the caller's that lies wholly outside these sizes or places cannot fit the data.
    plausible: tuple[Any, Any] = (-np.inf, np.inf)

    @classmethod
    def of(cls, lower: Any, upper: Any, plausible: tuple[Any, Any] = (-np.inf, np.inf)) -> "Range":
        return cls(lower, upper, lower, upper, plausible)

    @classmethod
    def linear(cls, size: Any, middle: Any = 0.0) -> "Range":
        return cls(-np.inf, np.inf, middle - size, middle + size)


class Extent(NamedTuple):
    xp: Any  # NumPy, or jax.numpy if the data are traced
    first: Any  # of x
    last: Any
    spacing: Any  # the median distance between neighbouring x
    closest: Any  # the least such distance
    level: Any  # the middle of y's range, if a polynomial takes it up; otherwise 0
    size: Any  # twice the largest distance of y from that

    @property
    def span(self) -> Any:
        return self.last - self.first

    @property
    def origin(self) -> float:
        """Where powers, decays and phases are measured from: 0, unless the data lie far from that."""
        if not isinstance(self.first, float) or max(self.first, -self.last) <= self.span:
            return 0.0
        step = 10.0 ** np.floor(np.log10(self.span) - 1)
        return float(f"{np.floor(self.first / step) * step:.15g}")

    @property
    def reach(self) -> Any:
        """The largest distance of x from the origin."""
        return self.xp.maximum(abs(self.first - self.origin), abs(self.last - self.origin))
