"""The curve of each term of a model, for its plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pscd_jax.models._curves import Polynomial
from pscd_jax.models._peaks import Peak
from pscd_jax.models._shape import Member, Shape, terms_of


def components(
    model: Shape, x: Any, params: Mapping[str, Any], args: tuple[Any, ...]
) -> dict[str, np.ndarray]:
    """A peak stands on all that is no peak, and another term on the polynomial and the caller's functions."""
    terms = [term for term in terms_of(model) if not (term.sets_scale or isinstance(term.kind, Polynomial))]
    peaks = [term for term in terms if isinstance(term.kind, Peak)]

    def without(omitted: list[Member]) -> np.ndarray:
        zeros = {f"{term.label}_{name}": 0.0 for term in omitted for name in term.kind.linear}
        return np.asarray(model(x, {**params, **zeros}, *args))

    curves = {
        term.label: without([other for other in (peaks if term in peaks else terms) if other != term])
        for term in terms
    }
    total = without([])
    return {
        label: curve
        for label, curve in (curves | {"background": without(terms)}).items()
        if curve.any() and not np.array_equal(curve, total)
    }
