"""Counts, priors, errors in x, and what a fit offers afterwards. iminuit is the reference."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pscd_jax as pscd

iminuit = pytest.importorskip("iminuit")
pyplot = pytest.importorskip("matplotlib.pyplot")

RNG, T = np.random.default_rng(0), np.linspace(0, 8, 40)
COUNTS, HITS = RNG.poisson(30 * np.exp(-0.7 * T)), RNG.binomial(20, 0.9 * np.exp(-0.3 * T))
Y, START = 5 * np.exp(-0.5 * T) + 0.1 * RNG.normal(size=T.size), np.array([0.8, 0.4])


def decay(t, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * t)


def minuit(cost, start):
    found = iminuit.Minuit(cost, np.asarray(start))
    found.errordef, found.tol, found.strategy = 1, 1e-7, 2
    return found.migrad().hesse().minos()


def poisson(p):
    return 2 * np.sum(stats.poisson.logpmf(COUNTS, COUNTS) - stats.poisson.logpmf(COUNTS, decay(T, p, np)))


def binomial(p):
    return 2 * np.sum(stats.binom.logpmf(HITS, 20, HITS / 20) - stats.binom.logpmf(HITS, 20, decay(T, p, np)))


@pytest.mark.parametrize(
    "y, options, cost",
    [
        (COUNTS, {"likelihood": "poisson"}, poisson),
        (HITS, {"likelihood": "binomial", "trials": 20}, binomial),
    ],
)
def test_counts_agree_with_iminuit(y, options, cost):
    fit = pscd.curve_fit(decay, T, y, x0=START, **options)
    peer = minuit(cost, 1.01 * fit.x)
    assert np.allclose(fit.x, peer.values, rtol=1e-5) and np.allclose(fit.stderr, peer.errors, rtol=2e-4)
    assert np.isclose(fit.chi_square, peer.fval) and np.isclose(fit.p_value, stats.chi2.sf(peer.fval, 38))
    assert np.allclose([fit.aic, fit.bic], peer.fval + np.array([4, 2 * np.log(40)]))
    ends, limits = np.array(fit.profile(names="x[1]")), peer.merrors["x1"]
    assert np.allclose(ends[:, 1] - fit.x[1], [limits.lower, limits.upper], rtol=1e-3)
    assert np.isnan(ends[:, 0]).all() and "Deviance" in str(fit)


def test_priors_and_errors_in_x_agree_with_iminuit():
    def cost(p):
        variance = 0.1**2 + (0.05 * p[1] * decay(T, p, np)) ** 2
        return np.sum((Y - decay(T, p, np)) ** 2 / variance) + ((p[1] - 0.48) / 0.01) ** 2

    fit = pscd.curve_fit(decay, T, Y, x0=START, sigma=0.1, sigma_x=0.05, priors={"x[1]": (0.48, 0.01)})
    peer = minuit(cost, 1.01 * fit.x)
    assert np.allclose(fit.x, peer.values, rtol=1e-5) and np.allclose(fit.stderr, peer.errors, rtol=0.02)
    assert fit.dof == 39


def test_errordef_scales_the_errors():
    def square(x):
        return ((x - 1) / 3) ** 2

    result = pscd.minimize(square, x0=0.0)
    errors = [pscd.estimate_errors(square, result, errordef=each).stderr for each in (1, 4, None)]
    assert np.allclose(errors, [3, 6, 3 / np.sqrt(2)])


@pytest.mark.parametrize(
    "y, options, words",
    [
        (-COUNTS, {"likelihood": "poisson"}, "Counts cannot be negative"),
        (HITS, {"likelihood": "binomial"}, "more successes than trials"),
        (COUNTS, {"likelihood": "poisson", "sigma": 1}, "the model itself sets the scatter"),
        (Y, {"priors": {"rate": (1, 1)}, "sigma": 1}, "unknown name 'rate'"),
        (Y, {"sigma_x": 0.1}, "Pass those as sigma"),
    ],
)
def test_bad_input_is_named(y, options, words):
    with pytest.raises(ValueError, match=words):
        pscd.curve_fit(decay, T, y, x0=START, **options)


def test_derive_the_criteria_and_the_joint_region():
    fit = pscd.curve_fit(decay, T, Y, x0=START)
    value, error = fit.derive(lambda p: jnp.log(2) / p[1])
    assert np.allclose([value, error], np.log(2) / fit.x[1] * np.array([1, fit.stderr[1] / fit.x[1]]))
    assert fit.p_value is None and np.isclose(fit.aic, 40 * np.log(fit.chi_square / 40) + 4)
    figure = fit.plot_contour("x[0]", "x[1]", sigmas=1)
    squares = [np.sum((decay(T, p, np) - Y) ** 2) for p in figure.axes[0].patches[0].get_xy()]
    level = fit.chi_square * (1 + 2 / 38 * stats.f.ppf(0.682689, 2, 38))
    assert np.allclose(squares, level, rtol=1e-4)
    pyplot.close(figure)


def test_each_data_set_gets_its_chi_square_its_own_x_and_errors_of_the_estimated_size():
    def both(x, p):
        return {"a": decay(x["late"], p), "b": decay(x["early"], p)}

    x, y = {"early": T[:20], "late": T[20:]}, {"a": Y[20:], "b": Y[:20]}
    fit = pscd.curve_fit(both, x, y, x0=START, sigma={"a": 50.0, "b": 50.0})
    assert np.isclose(fit.chi_squares["a"], np.sum((decay(T[20:], fit.x) - Y[20:]) ** 2) / 50**2)
    assert np.isclose(sum(fit.chi_squares.values()), fit.chi_square) and "of each data set" in str(fit)
    figure = fit.plot()
    assert [axes.get_xlabel() for axes in figure.axes[1::2]] == ["late", "early"]
    pulls = np.concatenate([axes.lines[1].get_ydata() for axes in figure.axes[1::2]])
    assert np.isclose(pulls @ pulls, fit.dof)
    pyplot.close(figure)


def test_an_inactive_constraint_costs_nothing():
    box, far = pscd.Box(0, 10, shape=2), pscd.Constraint(jnp.sum, upper=100)
    for options in ({"box": box}, {"x0": START}):
        plain, held = (pscd.curve_fit(decay, T, Y, constraints=each, **options) for each in (None, far))
        assert held.success and np.allclose(held.x, plain.x)
        assert held.nfev + held.ngev < 1.2 * (plain.nfev + plain.ngev)
