"""The box and the start that a model proposes for its data, with the caller's own entries in their place."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pscd_jax._util.checks import check_names
from pscd_jax._util.pytree import is_traced
from pscd_jax.box import Box, sides_by_name
from pscd_jax.models._curves import Logistic, Polynomial
from pscd_jax.models._extent import Extent, Range
from pscd_jax.models._guess import guess_peaks
from pscd_jax.models._peaks import HALF_WIDTH_OF_GAUSSIAN, Peak, Voigt
from pscd_jax.models._shape import Height, Member, Shape, functions_of, terms_of

# Bounds on a height that keep it this many times below or above the data are in other units.
MISMATCH = 1e4
OPEN = Range.of(-np.inf, np.inf)


def propose(
    model: Shape, given: Any, x: Any, y: Any, named: Mapping[str, Any], args: tuple[Any, ...]
) -> tuple[Box, dict[str, Any]]:
    """`x` and `y` are vectors with NaN for the points that do not count. `given` is the model's `xdata`."""
    terms, ranges = terms_of(model), dict[str, Range]()
    has_level = any(isinstance(term.kind, Polynomial) and not term.is_factor for term in terms)
    data = _extent(x, y, has_level)
    for term in terms:
        sizes = data._replace(level=0.0, size=2.0) if term.is_factor else data
        own = dict(zip(term.kind.parameters, term.ranges(sizes), strict=True))
        first = term.kind.parameters[0]
        if term.height is Height.POSITIVE:
            own[first] = Range(0.0, np.inf, 0.0, sizes.size)
        elif term.sets_scale:
            own[first] = Range.of(1.0, 1.0)
        if isinstance(term.kind, Logistic) and has_level:  # Its mirror image would fit as well.
            own["rate"] = own["rate"]._replace(lower=0.0, first=1 / data.span)
        if term.kind.HAS_ORIGIN and len(own) > 1 and (data.origin or f"{term.label}_origin" in named):
            own["origin"] = Range.of(data.origin, data.origin)
        ranges |= {f"{term.label}_{name}": each for name, each in own.items()}
    ranges |= {name: OPEN for name in names_read(model, given, named, args) if name not in ranges}
    lower, upper = sides_by_name(spelt_out("box", named, terms, ranges))
    start = {} if is_traced(x, y, lower, upper) else _with_peaks(ranges, model, x, y, lower, upper)
    for name in lower:
        _check_scale(name, lower[name], upper[name], ranges[name], terms, data)
        ranges[name] = _replaced(ranges[name], lower[name], upper[name])
    if not is_traced(ranges):
        start = {name: np.clip(value, *ranges[name][:2]) for name, value in start.items()}
    sides = [{name: 1.0 * each[:4][side] for name, each in ranges.items()} for side in range(4)]
    box = Box(*sides[:2])
    region = tuple(box.space.flatten(side) for side in sides[2:])
    return box.replace(space=box.space.replace(region=region)), start


def spelt_out(argument: str, named: Mapping[str, Any], terms: list[Member], known: Any) -> dict[str, Any]:
    """A name without its number, such as `gaussian_sigma`, stands for all terms of its kind."""
    shared: dict[str, list[str]] = {}
    for term in terms:
        for name in term.kind.parameters:
            shared.setdefault(f"{type(term.kind).__name__.lower()}_{name}", []).append(f"{term.label}_{name}")
    check_names(argument, named, [*known, *shared])
    spread = {each: entry for name, entry in named.items() if name not in known for each in shared[name]}
    return spread | {name: entry for name, entry in named.items() if name in known}


class Reads(dict[str, Any]):
    """Parameters that note which names are asked for."""

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, jnp.ones(()))


def names_read(model: Shape, x: Any, named: Mapping[str, Any], args: tuple[Any, ...]) -> list[str]:
    """By the caller's own functions. Where that cannot be seen, all that are `named`."""
    reads = Reads()
    try:
        for function in functions_of(model):
            jax.eval_shape(lambda x, function=function: function(x, reads, *args), x)
    except (TypeError, KeyError, IndexError, ValueError):
        return list(named)
    return list(reads)


def _extent(x: Any, y: Any, has_level: bool) -> Extent:
    xp: Any = jnp if is_traced(x) else np
    gaps = xp.diff(xp.sort(x))
    if xp is np and not (gaps > 0).any():
        raise ValueError("xdata holds fewer than two different values. A curve needs more.")
    gaps = xp.where(gaps > 0, gaps, np.nan)
    spacing = xp.nanmedian(gaps)
    # Of random places, some are much closer than the rest.
    across = xp.nanmin(x), xp.nanmax(x), spacing, xp.minimum(xp.nanquantile(gaps, 0.1), spacing)
    yp: Any = jnp if is_traced(y) else np
    low, high = yp.nanmin(y), yp.nanmax(y)
    level = (low + high) / 2 * has_level
    size = 2 * yp.maximum(abs(low - level), abs(high - level))
    size = yp.where(size > 0, size, yp.maximum(abs(level), 1))
    return Extent(xp, *(map(float, across) if xp is np else across), level, size)  # type: ignore[call-arg]


def _with_peaks(
    ranges: dict[str, Range], model: Shape, x: Any, y: Any, lower: dict[str, Any], upper: dict[str, Any]
) -> dict[str, Any]:
    """Give the peaks' heights their sign in `ranges`, and return a start."""
    terms = terms_of(model)
    peaks = [term for term in terms if isinstance(term.kind, Peak)]
    others = [term.kind for term in terms if term not in peaks]
    degree = max((kind.degree if isinstance(kind, Polynomial) else 3 for kind in others), default=-1)
    degree = max(degree, 3) if functions_of(model) else degree
    used = np.flatnonzero(~np.isnan(x + y))
    if not peaks or any(term.is_factor for term in terms) or used.size < 3 * len(peaks) + degree + 2:
        return {}
    heights = [f"{term.label}_height" for term in peaks]
    signs = {int(lower[name] >= 0) - int(upper[name] <= 0) for name in heights if name in lower}
    sign = None if not signs else signs.pop() if len(signs) == 1 else 0
    order = used[np.argsort(x[used])]
    tails = {term: term.kind.LORENTZIAN_FRACTION for term in peaks if isinstance(term.kind, Peak)}
    fractions = min(map(min, tails.values())), max(map(max, tails.values()))
    guess, start = guess_peaks(x[order], y[order], len(peaks), fractions, degree, sign), dict[str, Any]()
    # The peaks with the longest tails go to the terms that have them.
    by_tails = sorted(peaks, key=lambda term: sum(tails[term]))
    rows = guess.peaks[np.argsort(guess.peaks[:, 1 if len(set(tails.values())) == 1 else 3])]
    for term, (height, centre, log_width, fraction) in zip(by_tails, rows, strict=True):
        if guess.sign and (name := f"{term.label}_height") not in lower:
            side: Any = {"lower": 0.0, "first": 0.0} if guess.sign > 0 else {"upper": 0.0, "last": 0.0}
            ranges[name] = ranges[name]._replace(**side)
        values = {"height": height, "center": centre, "gamma": np.exp(log_width)}
        values["sigma"] = values["gamma"] / HALF_WIDTH_OF_GAUSSIAN
        if isinstance(term.kind, Voigt):
            values["sigma"] *= np.sqrt(1 - 0.9 * fraction)
            values["gamma"] *= 0.8 * fraction
        start |= {f"{term.label}_{name}": values[name] for name in term.kind.parameters}
    return start | _background(model, x[used], y[used] - guess.curve(x[used]), ranges)


def _background(model: Shape, x: Any, y: Any, ranges: dict[str, Range]) -> dict[str, Any]:
    """The start of a polynomial through what the peaks leave of the data."""
    others = [term for term in terms_of(model) if not isinstance(term.kind, Peak)]
    if len(others) != 1 or not isinstance(kind := others[0].kind, Polynomial) or functions_of(model):
        return {}
    origin = ranges.get(f"{others[0].label}_origin", Range.of(0, 0)).lower
    fitted = np.polynomial.Polynomial.fit(x - origin, y, kind.degree).convert().coef
    return {f"{others[0].label}_c{power}": value for power, value in enumerate(fitted)}


def _replaced(proposed: Range, lower: Any, upper: Any) -> Range:
    """The caller's bounds. An open side keeps the proposed bound, where that lies beyond the other."""
    xp: Any = jnp if is_traced(proposed, lower, upper) else np
    is_fixed = proposed.lower == proposed.upper
    low = xp.where(
        (lower == -np.inf) & (proposed.lower < upper) & ~xp.asarray(is_fixed), proposed.lower, lower
    )
    high = xp.where(
        (upper == np.inf) & (proposed.upper > lower) & ~xp.asarray(is_fixed), proposed.upper, upper
    )
    first, last = xp.maximum(proposed.first, low), xp.minimum(proposed.last, high)
    # A parameter with proposed bounds is searched over all that the caller allows, unless that is far more.
    with np.errstate(invalid="ignore"):
        is_whole = (high - low <= 100 * (proposed.last - proposed.first)) | ~(first < last)
    return Range(low, high, xp.where(is_whole, low, first), xp.where(is_whole, high, last))


def _check_scale(
    name: str, lower: Any, upper: Any, proposed: Range, terms: list[Member], data: Extent
) -> None:
    if is_traced(lower, upper, proposed) or np.ndim(lower) or np.ndim(upper) or not lower < upper:
        return
    label, _, parameter = name.partition("_")
    term = next((term for term in terms if term.label == label), None)
    if term is None:
        return
    is_excluded = upper < proposed.plausible[0] or lower > proposed.plausible[1]
    if isinstance(term.kind, Peak | Logistic) and parameter == "height" and not term.is_factor:
        least, most = abs(np.clip(0, lower, upper)), max(-lower, upper)
        is_excluded = most < data.size / MISMATCH or least > data.size * MISMATCH
    if is_excluded:
        raise ValueError(
            f"The bounds ({lower:g}, {upper:g}) of {name} exclude the data's own scale, which suggests "
            f"({proposed.first:.3g}, {proposed.last:.3g}). Check their units, or leave them out."
        )
