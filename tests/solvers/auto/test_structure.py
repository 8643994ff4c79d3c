"""Sums of squares that the default solver finds by itself, and its fine scans."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pscd_jax as pscd
from pscd_jax._model.found_squares import FoundSquares, link_of, with_residuals
from pscd_jax._model.reading import trace

T, KEY, BOX = np.linspace(0, 4, 30), jax.random.key(0), pscd.Box(0, 5, shape=2)
Y, W = 2 * np.exp(-0.5 * T) + 0.1 * np.sin(9 * T), np.linspace(1, 2, 30)


def r(p):
    return p[0] * jnp.exp(-p[1] * T) - Y


FORMS = {
    "mean and offset": lambda p: 0.5 * jnp.mean(jnp.square(r(p))) - 3,
    "dot": lambda p: r(p) @ r(p) + 0.1 * p @ p,
    "squared norm": lambda p: jnp.linalg.norm(r(p)) ** 2,
    "weighted log": lambda p: 15 * jnp.log(jnp.sum(W * r(p) * r(p)) / 30),
    "root with a floor": lambda p: jnp.sqrt(jnp.mean(r(p) ** 2) + 1e-3),
    "complex": lambda p: jnp.linalg.norm(r(p) * (1 + 2j * T)),
    "likelihood": lambda p: -jnp.sum(jax.scipy.stats.norm.logpdf(Y, r(p) + Y, W)),
    "masked": lambda p: jnp.log1p(jnp.sum(jnp.where(T > 1, r(p) ** 2, 0))),
}
OTHERS = {
    "decreasing": lambda p: -jnp.log(r(p) @ r(p)),
    "negative weight": lambda p: jnp.sum((W - 1.5) * r(p) ** 2),
    "another term": lambda p: jnp.sum(r(p) ** 2) + p[0],
    "varying factor": lambda p: jnp.sum(r(p) ** 2) / p[0],
    "sum of roots": lambda p: jnp.sum(jnp.sqrt(r(p) ** 2 + 1)),
    "root and square": lambda p: jnp.sqrt(r(p) @ r(p)) + p @ p,
    "complex square": lambda p: jnp.sum((r(p) * (1 + 2j)) ** 2).real,
}


def read(fun, *args, shares_args=True):
    function, data = trace(fun, BOX.space, args, False)
    return with_residuals(function, BOX.space, data, shares_args), data


@pytest.mark.parametrize("name", FORMS)
def test_the_residuals_and_the_link_give_the_value(name):
    found, data = read(FORMS[name])

    def both(x):
        squares, link = jnp.sum(found.residuals(x, BOX.space, data) ** 2), link_of(found, BOX.space, data)
        return squares if link is None else link.value(squares), FORMS[name](x)

    assert np.isclose(*jax.jit(both)(np.array([1.3, 0.8])), rtol=1e-12)


@pytest.mark.parametrize("name", OTHERS)
def test_other_forms_are_left_alone(name):
    assert not read(OTHERS[name])[0].is_least_squares


def test_the_sign_of_a_weight_in_args_is_read_at_each_call():
    def fun(p, weight):
        return weight * jnp.sum(r(p) ** 2)

    assert [isinstance(read(fun, weight)[0], FoundSquares) for weight in (2.0, -2.0)] == [True, False]
    assert not isinstance(read(fun, 2.0, shares_args=False)[0], FoundSquares)


def test_a_scalar_costs_what_its_residuals_do_and_keeps_its_value():
    plain = pscd.minimize(pscd.LeastSquares(r), BOX, key=KEY)
    for fun in (lambda p: jnp.sum(r(p) ** 2), FORMS["mean and offset"]):
        found, target = pscd.minimize(fun, BOX, key=KEY), fun(plain.x) + 1e-12
        assert found.success and np.allclose(found.x, plain.x) and np.isclose(found.fun, fun(found.x))
        on, off = (
            pscd.minimize(fun, BOX, key=KEY, target=target, solver=pscd.Auto(detect_squares=flag))
            for flag in (True, False)
        )
        assert on.success and on.nfev + on.ngev < off.nfev + off.ngev


def test_a_weak_period_among_a_thousand_cycles_is_found():
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 2000, 120))

    def waves(t, p):
        return jnp.sum(p[0] * jnp.sin(2 * np.pi * t[:, None] / p[1] + p[2]), 1)

    y = waves(t, np.array([[7, 2], [400, 5.31], [1, 2]])) + 1.5 * rng.normal(size=t.size)
    box = pscd.Box(np.tile([[0], [2], [0.0]], 2), np.tile([[30], [2000], [2 * np.pi]], 2))
    fit = pscd.curve_fit(waves, t, y, box)
    assert abs(fit.x[1].min() - 5.31) < 0.01
