"""The built-in shapes, bounds by name, and searches without bounds."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import pscd_jax as pscd
from pscd_jax import models

X = np.linspace(0, 20, 101)
NOISE = np.random.default_rng(0).normal(size=X.size)
TWO = models.Gaussian(2) + models.Polynomial(1)


def bell(height, centre, sigma):
    return height * np.exp(-0.5 * ((X - centre) / sigma) ** 2)


Y = bell(3, 11, 1.0) + bell(5, 8, 1.3) + 2 + 0.1 * X + 0.05 * NOISE


@pytest.fixture(scope="module")
def fit():
    return pscd.curve_fit(TWO, X, Y)


@pytest.mark.parametrize("across, up", [(1e-9, 1e6), (1e5, -1e-7)])
def test_peaks_and_dips_need_no_bounds_in_any_units(fit, across, up):
    other = pscd.curve_fit(TWO, across * X, up * Y)
    assert fit.success and other.success
    assert np.allclose([fit.x["gaussian1_center"], fit.x["gaussian2_center"]], [8, 11], atol=0.05)
    assert np.isclose(other.x["gaussian2_center"], across * fit.x["gaussian2_center"], rtol=1e-6, atol=0)
    assert np.isclose(other.stderr["gaussian1_height"], abs(up) * fit.stderr["gaussian1_height"], 1e-4, 0)


def test_a_permutation_is_not_another_minimum():
    fit = pscd.curve_fit(TWO, X, Y, x0={"gaussian1_center": 11, "gaussian2_center": 8})
    assert fit.x["gaussian1_center"] < fit.x["gaussian2_center"]
    assert fit.alternatives.count == 0 and np.sum(fit.minima.fun < 1.01 * fit.fun) == 1
    assert fit.minima.hits[0] > 1


def test_a_named_term_keeps_its_place_and_a_name_without_a_number_serves_all():
    fit = pscd.curve_fit(TWO, X, Y, {"gaussian1_center": (10, 12), "gaussian_sigma": (0.5, 1.2)})
    assert np.isclose(fit.x["gaussian1_center"], 11, atol=0.5) and fit.x["gaussian2_sigma"] == 1.2


def test_the_report_the_dict_and_the_plot_show_each_term(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    words = [line.split()[0] for line in str(fit).split("\n\n")[1].splitlines()]
    assert words[:7] == ["gaussian1", "height", "center", "sigma", "area", "fwhm", "gaussian2"]
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert stored["names"] == list(TWO.names) and stored["p_value"] is None
    area, error = stored["derived"]["gaussian1_area"]
    assert abs(area - 5 * 1.3 * np.sqrt(2 * np.pi)) < 3 * error < 1
    figure = fit.plot()
    assert {"gaussian1", "gaussian2", "background"} <= {line.get_label() for line in figure.axes[0].lines}
    pyplot.close(figure)


def test_a_voigt_peak_has_scipys_values_and_its_own_slopes_area_and_width():
    from pscd_jax.models._peaks import PeakProperties

    model, values = models.Voigt(), np.array([2.0, 9.0, 0.7, 1.1])

    def exact(x, p=values):
        return p[0] * special.voigt_profile(x - p[1], *p[2:]) / special.voigt_profile(0, *p[2:])

    def ours(p):
        return model(X, dict(zip(model.names, p, strict=True)))

    assert np.allclose(jax.jit(ours)(values), exact(X), atol=1e-9)
    slopes = np.transpose([(exact(X, values + h) - exact(X, values - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    assert np.allclose(jax.jit(jax.jacfwd(ours))(values), slopes, atol=1e-7)
    found = jax.jit(PeakProperties(model))(dict(zip(model.names, values, strict=True)))
    assert np.isclose(found["voigt1_area"], integrate.quad(exact, -np.inf, np.inf)[0])
    assert np.isclose(found["voigt1_fwhm"], 2 * (optimize.brentq(lambda x: exact(x) - 1, 9, 20) - 9))


@pytest.mark.parametrize(
    "model, x, curve, expected",
    [
        (models.Exponential(2), X, 4 * np.exp(-2 * X) + np.exp(-X / 9), {"exponential2_rate": 2}),
        (models.Logistic(), X, 3 / (1 + np.exp(X - 7)), {"logistic1_rate": -1}),
        (models.PowerLaw(), 1e3 * (X + 1), 5 * (X + 1) ** -1.5, {"powerlaw1_exponent": -1.5}),
        (
            models.Exponential() * models.Sinusoid(),
            X + 3000,
            2 * np.exp(-X / 9) * np.sin(5 * X + 3),
            {"exponential1_amplitude": 2, "sinusoid1_phase": 3, "sinusoid1_origin": 3000},
        ),
        (models.Lorentzian() + (lambda x, p: p["b"] * x**2), X, 4 / (1 + (X - 6) ** 2) + X**2, {"b": 1}),
    ],
)
def test_each_shape_finds_its_own_curve(model, x, curve, expected):
    fit = pscd.curve_fit(model, x, curve + 1e-3 * NOISE)
    assert fit.success and np.allclose([fit.x[name] for name in expected], list(expected.values()), rtol=0.01)


@pytest.mark.parametrize(
    "box, words",
    [
        ({"gaussian1_centre": (0, 9)}, "unknown name 'gaussian1_centre'. Did you mean 'gaussian1_center'"),
        ({"gaussian1_center": (400, 700)}, "gaussian1_center exclude the data's own scale"),
        ({"gaussian_height": (0, 1e-6)}, "gaussian1_height exclude the data's own scale"),
        ({"gaussian2_sigma": (1e-9, 1e-7)}, "gaussian2_sigma exclude the data's own scale"),
    ],
)
def test_bad_bounds_are_named(box, words):
    with pytest.raises(ValueError, match=words):
        pscd.curve_fit(TWO, X, Y, box)


def peak(x, p):
    return p["size"] * jnp.exp(-0.5 * ((x - p["place"]) / p["breadth"]) ** 2) + p["floor"]


ONE = bell(8, 9.2, 1.2) + 0.3 + 0.2 * NOISE
OPEN = {"size": (0, None), "place": (0, 20), "breadth": (0.1, 10), "floor": (None, None)}


@pytest.mark.parametrize(
    "box, options",
    [
        (OPEN, {}),
        (OPEN, {"x0": {"place": 1}}),
        (OPEN, {"x0": {"size": 1, "place": 1, "breadth": 0.2, "floor": 0}, "key": jax.random.key(1)}),
        (OPEN | {"size": (0, 1e12), "breadth": (0, 1e12), "floor": (-1e12, 1e12)}, {}),
    ],
)
def test_open_and_huge_bounds_allow_a_global_search(box, options):
    fit = pscd.curve_fit(peak, X, ONE, box, **options)
    assert fit.success and fit.evidence.starts > 1 and abs(fit.x["place"] - 9.2) < 0.1
    assert [line.split()[0] for line in str(fit).split("\n\n")[1].splitlines()] == list(OPEN)


def test_a_fit_that_can_only_be_local_says_so():
    box, start = OPEN | {"place": (None, None)}, {"size": 5, "place": 9, "breadth": 1, "floor": 0}
    fit = pscd.curve_fit(peak, X, ONE, box, x0=start, key=jax.random.key(0))
    assert fit.evidence is None and "local, from x0. A global one needs bounds for place." in str(fit)
    with pytest.raises(ValueError, match="finite bounds for place"):
        pscd.curve_fit(peak, X, ONE, box)


@pytest.mark.slow
def test_a_built_in_model_maps_over_traced_data():
    def centre(y):
        return pscd.curve_fit(models.Gaussian() + models.Polynomial(0), X, y).x["gaussian1_center"]

    assert np.allclose(jax.jit(jax.vmap(centre))(np.stack([ONE, -1e4 * ONE[::-1]])), [9.2, 10.8], atol=0.1)
