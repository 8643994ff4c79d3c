"""A NumPy model as a JAX function, whose Jacobian is the caller's or comes from finite differences."""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

EPS = float(np.finfo(float).eps)
# A forward step aims to change the values by this fraction of their size, and is taken again if it misses
# that by more than this factor. So a parameter's units do not matter, nor whether it is near 0.
CHANGE, MISS, MAX_TRIES = EPS**0.5, 1e3, 4

# The compiled programs know a model by its number alone, so the next model of the same sizes reuses them.
_models: "weakref.WeakValueDictionary[int, HostModel]" = weakref.WeakValueDictionary()
_numbers = itertools.count(1)


class HostModel:
    """`f(xdata, *params)`, called as `curve_fit` calls a model. It counts its calls.

    Where JAX can hold `xdata`, the fit gets that, and can draw and predict. Otherwise it gets None.
    """

    def __init__(
        self, f: Callable[..., Any], jac: Any, xdata: Any, shape: tuple[int, ...], bounds: Any
    ) -> None:
        self.f, self.jac, self.xdata, self.shape = f, jac if callable(jac) else None, xdata, shape
        self.lower, self.upper = bounds
        self.calls, self.number, self.is_central = 0, next(_numbers), jac in ("3-point", "cs")
        self._last: tuple[Any, np.ndarray] = (None, np.zeros(0))
        _models[self.number] = self

    def __call__(self, x: Array | None, params: Array, number: Array) -> Array:
        shape = self.shape
        if x is not None and x.shape != np.shape(self.xdata):
            shape = np.shape(self.f(np.ones(x.shape), *np.clip(1.0, self.lower, self.upper)))
        return _model(shape, _bits(params), x, params, number)

    def __reduce__(self) -> Any:
        raise TypeError("The Fit of a NumPy model cannot be pickled. Save fit.to_dict() in its place.")

    def values(self, x: Any, params: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        key = params.tobytes(), None if x is None else x.tobytes()
        if key != self._last[0]:
            self._last = key, self._call(x, params, shape)
        return self._last[1]

    def columns(self, x: Any, params: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if self.jac is not None:
            rows = np.asarray(self.jac(self.xdata if x is None else x, *params), float)
            return np.reshape(rows, (-1, params.size)).T.reshape(params.size, *shape)
        here = self.values(x, params, shape)
        with np.errstate(all="ignore"):
            return np.stack([self._column(x, params, here, i) for i in range(params.size)])

    def _call(self, x: Any, params: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        self.calls += 1
        with np.errstate(all="ignore"):
            values = np.array(self.f(self.xdata if x is None else x, *params), float)
        return values.reshape(shape) if values.size == np.prod(shape) else np.broadcast_to(values, shape)

    def _column(self, x: Any, params: np.ndarray, here: np.ndarray, i: int) -> np.ndarray:
        up, down, value = self.upper[i] - params[i], params[i] - self.lower[i], params[i]
        size, own = np.max(np.abs(here)), abs(value) or 1.0

        def moved(step: float) -> tuple[float, np.ndarray]:
            point = params.copy()
            point[i] += step
            return point[i] - value, self._call(x, point, here.shape) - here

        step, limit = CHANGE * own, min(max(up, down), 1e-3 * max(own, min(up + down, 1)))
        if not limit > 0:
            return np.zeros_like(here)
        for _ in range(MAX_TRIES):
            step = float(np.clip(step, min(16 * EPS * own, limit), limit))
            taken, change = moved(step if up >= step else -step)
            ratio = np.max(np.abs(change)) / (CHANGE * size)
            if not (ratio > MISS or (ratio < 1 / MISS and step < limit)):
                break
            step /= np.clip(ratio, 1 / MISS**2, MISS**2)
        if self.is_central and min(up, down) > (wide := 100 * abs(taken)):
            (ahead, after), (behind, before) = moved(wide), moved(-wide)
            return (after - before) / (ahead - behind)
        return change / taken


def _bits(array: Array) -> Array:
    """Doubles as integers: XLA may call back on a thread on which JAX would round them to float32."""
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(array).astype(np.float64), np.uint32)


def _on_host(method: str, shape: tuple[int, ...], params: Any, x: Any, number: Any) -> np.ndarray:
    params, x = (None if each is None else np.array(each).view(float)[..., 0] for each in (params, x))
    found = getattr(_models[int(number)], method)(x, params, shape)
    return np.ascontiguousarray(found[..., None]).view(np.uint32)


@functools.cache
def _callback(method: str, shape: tuple[int, ...]) -> Callable[..., np.ndarray]:
    return functools.partial(_on_host, method, shape)


def _ask(
    method: str, shape: tuple[int, ...], leading: tuple[int, ...], bits: Array, x: Any, number: Array
) -> Array:
    like = jax.ShapeDtypeStruct((*leading, *shape, 2), np.uint32)
    x = None if x is None else _bits(x)
    found = jax.pure_callback(_callback(method, shape), like, bits, x, number, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(found, np.float64)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _model(shape: tuple[int, ...], bits: Array, x: Any, params: Array, number: Array) -> Array:
    return _ask("values", shape, (), bits, x, number)


@_model.defjvp
def _model_jvp(
    shape: tuple[int, ...], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    bits, x, params, number = primals
    columns = _ask("columns", shape, params.shape, bits, x, number)
    return _model(shape, *primals), jnp.tensordot(tangents[2], columns, 1, precision="highest")
