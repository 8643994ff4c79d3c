"""Data as people hold it gets SciPy's answer, or an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from decay import COUNTS, SIGMA, TIMES, assert_agrees, decay, fit_decay, scipy_decay

import pscd_jax as pscd

TABLE = pd.DataFrame({"t": TIMES.astype(int), "n": COUNTS.astype(int), "s": SIGMA}, index=range(20, 8, -1))
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(TIMES[:, None] - TIMES)


def spoilt(array, value, index=3):
    return np.where(np.arange(len(array)) == index, value, array)


@pytest.mark.parametrize(
    "data",
    [
        (TIMES.tolist(), COUNTS.tolist(), SIGMA.tolist()),
        (range(12), tuple(COUNTS.astype(int)), SIGMA),
        (TIMES.astype(np.uint8), COUNTS.astype(np.uint8), SIGMA[:, None]),
        (TABLE.t, TABLE.n.astype("Int64"), TABLE.s),
        (TIMES.astype(np.float32), jnp.asarray(COUNTS), SIGMA),
    ],
    ids=["lists", "integers", "unsigned", "pandas", "mixed"],
)
def test_containers_and_types(data):
    assert_agrees(fit_decay(data[0], data[1], sigma=data[2]), scipy_decay())


def test_a_column_does_not_broadcast_against_a_row():
    assert_agrees(fit_decay(TIMES, TABLE[["n"]]), scipy_decay())


def test_sigma_as_a_covariance_matrix():
    assert_agrees(fit_decay(sigma=COVARIANCE), scipy_decay(sigma=COVARIANCE))


def test_omitted_points_are_as_if_removed():
    kept = ~np.isin(np.arange(12), [0, 3, 7])
    ydata = np.ma.masked_array(COUNTS, np.arange(12) == 3)
    fit = fit_decay(spoilt(TIMES, np.nan, 0), ydata, sigma=spoilt(SIGMA, np.nan, 7), nan_policy="omit")
    assert_agrees(fit, scipy_decay(TIMES[kept], COUNTS[kept], SIGMA[kept]))
    assert fit.dof == 7


@pytest.mark.parametrize(
    "sigma", [spoilt(SIGMA, np.inf), np.diag(spoilt(SIGMA, np.inf) ** 2)], ids=["deviations", "covariance"]
)
def test_a_point_without_weight_does_not_count(sigma):
    fit, kept = fit_decay(sigma=sigma), TIMES != 3
    assert_agrees(fit, scipy_decay(TIMES[kept], COUNTS[kept], SIGMA[kept]))
    assert fit.dof == 9


def test_a_table_of_predictors_and_complex_and_real_outputs():
    def model(table, p):
        return {"wave": p["height"] * table["t"] + 1j * p["rate"] * table["s"], "n": p["rate"] * table["t"]}

    ydata = {"wave": COUNTS + 0.1j * TIMES, "n": SIGMA}
    fit = fit_decay(TABLE[["t", "s"]], ydata, model=model, sigma=2.0, absolute_sigma=True)
    design = np.block([[TIMES, 0 * TIMES, 0 * TIMES], [0 * TIMES, SIGMA, TIMES]]).T / 2
    x = np.linalg.lstsq(design, np.concatenate([COUNTS, 0.1 * TIMES, SIGMA]) / 2)[0]
    assert_agrees(fit, (x, np.linalg.inv(design.T @ design)))
    assert fit.dof == 34


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ydata": spoilt(COUNTS, np.nan)}, r"ydata\[3\] is nan.*nan_policy='omit'"),
        ({"ydata": [None, *COUNTS[1:]]}, r"ydata\[0\] is nan"),
        ({"ydata": TABLE.n.astype("Int64").shift()}, r"ydata\[0\] is nan"),
        ({"xdata": spoilt(TIMES, np.nan), "nan_policy": "raise"}, r"xdata\[3\] is nan"),
        ({"ydata": spoilt(COUNTS, np.inf), "nan_policy": "omit"}, r"ydata\[3\] is inf"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"sigma": spoilt(SIGMA, 0)}, r"positive, but sigma\[3\] is 0.*likelihood='poisson'"),
        ({"sigma": -1}, "positive, but sigma is -1"),
        ({"sigma": SIGMA[1:]}, r"sigma has shape \(11,\)"),
        ({"sigma": np.ones((12, 12))}, "singular or indefinite"),
        ({"sigma": np.triu(COVARIANCE)}, "not symmetric"),
        ({"ydata": COUNTS[1:]}, "same length"),
        ({"xdata": [1], "ydata": [2], "sigma": None}, r"fewer data points \(1\) than free parameters \(2\)"),
        ({"ydata": COUNTS * np.nan, "nan_policy": "omit"}, r"fewer data points \(0\)"),
        ({"xdata": [], "ydata": [], "sigma": None}, "empty"),
        ({"xdata": TIMES[:, None], "model": lambda t, p: decay(t, p) + TIMES}, "broadcast against a row"),
        ({"ydata": {"a": COUNTS}}, "same structure"),
    ],
)
def test_bad_values(options, message):
    with pytest.raises(ValueError, match=message):
        fit_decay(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ydata": COUNTS * 1j}, "Make both complex"),
        ({"ydata": list("abcdefghijkl")}, "must hold numbers"),
        ({"xdata": pd.date_range("2020", periods=12)}, "dates or durations"),
        ({"model": lambda t, p: np.exp(p["rate"] * t)}, "jax.numpy"),
        ({"model": lambda t, height, rate: t}, r"model\(xdata, params\)"),
        ({"model": lambda t, p: None}, "returned None"),
        ({"model": 3}, "model must be a function"),
        ({"p0": [1, 1]}, "Use x0"),
    ],
)
def test_bad_types(options, message):
    with pytest.raises(TypeError, match=message):
        fit_decay(**options)


def test_data_that_float32_would_ruin_get_a_warning():
    with jax.enable_x64(False), pytest.raises(UserWarning, match="xdata varies too little for float32"):
        pscd.curve_fit(lambda t, p: p * t, 1.7e9 + TIMES, COUNTS, x0=1.0)


@pytest.mark.parametrize(("unit", "second"), [(1e-23, 1), (1e19, 1), (1e-23, 1e22)])
def test_float32_fits_data_of_any_size(unit, second):
    x, covariance = scipy_decay(sigma=None)
    errors, units, seen = np.sqrt(np.diag(covariance)), np.array([unit, second]), []
    with jax.enable_x64(False):
        fit = pscd.curve_fit(
            lambda t, p: p[0] * jnp.exp(-t / p[1]),
            second * TIMES,
            unit * COUNTS,
            x0=units * [50, 1],
            callback=seen.append,
        )
    assert fit.success
    np.testing.assert_allclose(fit.x / units, [x[0], 1 / x[1]], rtol=1e-4)
    np.testing.assert_allclose(fit.stderr / units, [errors[0], errors[1] / x[1] ** 2], rtol=1e-3)
    chi_square = np.sum((x[0] * np.exp(-x[1] * TIMES) - COUNTS) ** 2) * unit**2
    np.testing.assert_allclose([float(fit.chi_square), float(fit.fun)], chi_square, rtol=1e-4)
    assert all(chi_square / 2 < float(each.fun) < 1e4 * chi_square for each in seen)
    with jax.enable_x64(False):  # A copy has no fingerprint, so its model is compared by value.
        value = jax.tree.map(lambda leaf: leaf, fit).predict([0.0])[0]
    np.testing.assert_allclose(value, fit.x[0])


def test_float32_is_named_where_it_is_the_limit():
    with jax.enable_x64(False):
        fit = pscd.curve_fit(lambda t, p: t - p, 5e6 + TIMES, TIMES + 0.01 * SIGMA, x0=5e6 + 9)
        assert "float32 holds x only in steps of 0.5" in fit.message
        with pytest.raises(ValueError, match="ydata has a size of 1e-48, which is too small for float32"):
            pscd.curve_fit(lambda t, p: p * t, TIMES, 1e-50 * COUNTS, x0=1.0)
        with pytest.raises(UserWarning, match="float32 cannot hold the squares"):
            pscd.minimize(pscd.LeastSquares(lambda p: 1e-25 * (p - COUNTS)), x0=1.0)


GROUPS, SECONDS = np.arange(12) % 2, 10_000 * np.arange(12, dtype=np.int32)


def drift(x, p):
    return p[x[0]] + p[2] * x[1] ** 2


def test_only_an_index_stays_an_integer():
    def fit(groups):
        return pscd.curve_fit(drift, (groups, SECONDS), 1 + 2 * GROUPS + 1e-9 * SECONDS**2.0, x0=[0, 0, 0.0])

    fits = jax.vmap(fit)(np.stack([GROUPS, GROUPS + 2]))
    np.testing.assert_allclose(np.asarray(fits.x)[0], [1, 3, 1e-9])
    assert fits.status.tolist() == [pscd.Status.CONVERGED, pscd.Status.NO_FINITE_VALUE]


def test_integers_under_a_negative_power_beside_an_index():
    times = SECONDS + 1
    fit = pscd.curve_fit(
        lambda x, p: p[x[0]] + p[2] * x[1] ** -1, (GROUPS, times), 1 + GROUPS + 5 / times, x0=np.zeros(3)
    )
    np.testing.assert_allclose(fit.x, [1, 2, 5])


@pytest.mark.parametrize(
    ("model", "xdata", "message"),
    [
        (drift, (GROUPS + 2, SECONDS), "index that is out of range"),
        (lambda x, p: jax.vmap(lambda i: p[i])(x), GROUPS + 2, "index that is out of range"),
        (lambda x, p: p[x.astype(int)], GROUPS + 2.0, "index that is out of range"),
        (drift, np.int32([GROUPS, SECONDS]), "overflows"),
    ],
)
def test_bad_integers(model, xdata, message):
    with pytest.raises(ValueError, match=message):
        pscd.curve_fit(model, xdata, COUNTS, x0=np.zeros(3))
