"""A fit of `models`: the box that they propose, and one order for their like terms."""

import collections
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from pscd_jax._util.pytree import PyTree, is_traced
from pscd_jax.box import Box
from pscd_jax.fitting.arrays import aligned, as_arrays, as_floats, constant, namespace
from pscd_jax.fitting.noise import NoiseModel
from pscd_jax.models import Shape, Sinusoid
from pscd_jax.models._proposal import names_read, propose, spelt_out
from pscd_jax.models._shape import Member, predictor_of, terms_of
from pscd_jax.result import Minima, Result
from pscd_jax.solvers.auto import Auto

# After sorting, minima are one if they lie within this fraction of the start region of each other.
SAME_MINIMUM = 1e-3
# The guess at peaks on a polynomial is a search of its own, and seldom beaten.
THOROUGHNESS_AFTER_GUESS = 0.1


class ShapeFit(NamedTuple):
    box: Any
    x0: PyTree
    groups: list[list[Member]]  # of terms that can change places
    phases: list[str]  # that can be brought into [-pi, pi)
    solver: Auto | None = None  # the default, where it is not the usual one

    @classmethod
    def of(
        cls, model: Shape, xdata: Any, ydata: Any, box: Any, x0: PyTree, noise: NoiseModel,
        args: tuple[Any, ...], has_constraints: bool,
    ) -> "ShapeFit":  # fmt: skip
        if isinstance(box, Box):
            return cls(box, x0, [], [])
        for argument, named in {"box": box, "x0": x0}.items():
            if not isinstance(named, Mapping | None):
                raise TypeError(
                    f"For a built-in model, {argument} is a dict with names such as {model.names[0]!r}."
                )
        given, terms, box = as_arrays("xdata", xdata), terms_of(model), box or {}
        whole, start = propose(model, given, *_points(given, ydata, noise), box, args)
        is_guessed = len(start) == np.sum(whole.space.lower < whole.space.upper) if start else False
        solver = (
            Auto(thoroughness=THOROUGHNESS_AFTER_GUESS)
            if is_guessed and not (x0 or has_constraints)
            else None
        )
        if x0:
            named = spelt_out("x0", x0, terms, whole.lower)
            # A guessed peak might take the place that the caller has given to another.
            start = named if any(name.endswith("_center") for name in named) else start | named
        # A term that anything singles out keeps its place.
        tied = [*box, *(noise.priors or ()), *names_read(model, given, {}, args)]
        groups = collections.defaultdict(list)
        for term in terms:
            is_named = has_constraints or any(str(name).startswith(f"{term.label}_") for name in tied)
            if term.kind.SORTED_BY and not (is_named or term.sets_scale):
                groups[term.group, type(term.kind)].append(term)
        is_free = not has_constraints and not any(str(name).endswith("_phase") for name in tied)
        phases = [f"{term.label}_phase" for term in terms if isinstance(term.kind, Sinusoid) and is_free]
        return cls(
            whole, start or None, [group for group in groups.values() if len(group) > 1], phases, solver
        )

    def canonical(self, result: Result) -> Result:
        """`result` with like terms sorted, and without the minima that then repeat others."""
        if not self.groups and not self.phases:
            return result
        minima = result.minima and self._distinct(result.minima.replace(x=self._sorted(result.minima.x)))
        ordered = result.replace(x=self._sorted(result.x), minima=minima)
        return ordered if is_traced(ordered) else jax.device_put(ordered).with_first_error(result.first_error)

    def _sorted(self, params: dict[str, Any]) -> dict[str, Any]:
        xp = namespace(params)
        params = {name: xp.asarray(value) for name, value in params.items()}
        for name in self.phases:
            params[name] = params[name] - 2 * math.pi * xp.round(params[name] / (2 * math.pi))
        for group in self.groups:
            kind = group[0].kind
            order = xp.argsort(xp.stack([params[f"{term.label}_{kind.SORTED_BY}"] for term in group]), axis=0)
            for parameter in kind.parameters:
                names = [f"{term.label}_{parameter}" for term in group]
                values = xp.take_along_axis(xp.stack([params[name] for name in names]), order, axis=0)
                params.update(zip(names, values, strict=True))
        return params

    def _distinct(self, minima: Minima) -> Minima:
        xp, (first, last) = namespace(minima, self.box.space.region), self.box.space.region
        rows, fun = np.arange(len(minima.fun)), xp.asarray(minima.fun)
        points = xp.concatenate([leaf.reshape(rows.size, -1) for leaf in jax.tree.leaves(minima.x)], axis=1)
        width = xp.where(last - first < np.inf, last - first, abs(points[0]))
        is_same = (abs(points[:, None] - points[None]) <= SAME_MINIMUM * width).all(axis=2)
        original = xp.argmax(is_same | np.eye(rows.size, dtype=bool), axis=0)
        kept = (original == rows) & (fun < np.inf)
        order = xp.argsort(~kept, stable=True)

        def compact(leaf: Any, padding: float) -> Any:
            return xp.where(kept[order].reshape(-1, *[1] * (leaf.ndim - 1)), leaf[order], padding).astype(
                leaf.dtype
            )

        hits = minima.hits
        if hits is not None:
            hits = compact(
                ((original[None] == rows[:, None]) * xp.asarray(hits)).sum(1).astype(hits.dtype), 0
            )
        x = jax.tree.map(lambda leaf: compact(leaf, np.nan), minima.x)
        return Minima(x, compact(fun, np.inf), kept.sum().astype(minima.count.dtype), hits)


def _points(given: Any, ydata: Any, noise: NoiseModel) -> tuple[Any, Any]:
    """The data as two vectors, with NaN where a point does not count. Faults are reported later."""
    x, ys = predictor_of(given), jax.tree.leaves(as_arrays("ydata", ydata))
    if len(ys) != 1 or ys[0].size != x.size or "c" in (x.dtype.kind, ys[0].dtype.kind):
        raise ValueError(
            f"A built-in model needs one real value of ydata for each of the {x.size} of xdata. For other "
            "data, call it inside a function of your own, and give that a box."
        )
    x, y = (constant(each.ravel()) * 1.0 for each in (x, ys[0]))
    x, y = (each if is_traced(each) else each.astype(float) for each in (x, y))
    xp = namespace(y, noise.trials, noise.sigma)
    for argument, given in {"trials": noise.trials, "sigma": noise.sigma}.items():
        leaves = jax.tree.leaves(as_floats(argument, as_arrays(argument, constant(given)), y.dtype))
        if leaves and (spread := aligned(leaves[0], y.shape)) is not None:
            y = y / xp.maximum(spread, 1) if argument == "trials" else xp.where(spread == np.inf, np.nan, y)
    x, y = (namespace(each).where(abs(each) < np.inf, each, np.nan) for each in (x, y))
    if not is_traced(y) and np.isnan(y).all():
        raise ValueError("ydata holds no finite value that counts. Give some.")
    return x, y
