import jax
import numpy as np
import pytest
from scipy import optimize

from pscd_jax.scipy import curve_fit

T = np.linspace(0, 10, 80)


def ringing(t, height, damping, rate, phase, floor):
    assert t.dtype == np.float64 and isinstance(height, float)
    return height * np.exp(-damping * t) * np.sin(rate * t + phase) + floor


TRUTH = [3, 0.3, 4, 1, 0.5]
Y = ringing(T, *map(float, TRUTH)) + 0.05 * np.random.default_rng(0).normal(size=T.size)


def test_the_search_is_global_in_a_few_thousand_calls():
    popt, pcov, info, _, _ = curve_fit(ringing, T, Y, bounds=(0, [10, 2, 10, 6.3, 2]), full_output=True)
    expected = optimize.curve_fit(ringing, T, Y, TRUTH)
    assert np.allclose(popt, expected[0]) and np.allclose(pcov, expected[1], rtol=1e-4, atol=0)
    assert info["nfev"] < 5000


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_without_bounds_it_gives_scipys_answer_in_any_units_and_any_mode(unit):
    scales, options = np.array([unit, 1, 1, 1, unit]), {"sigma": np.linspace(1, 2, T.size)}
    with jax.enable_x64(False):
        fit = curve_fit(ringing, T, unit * Y, scales * [2, 0.2, 3.8, 1, 0], return_fit=True, **options)
        curve, _ = fit.predict(np.array([1.0, 2.0]))
    popt, pcov = optimize.curve_fit(ringing, T, Y, TRUTH, **options)
    assert np.allclose(fit.x / scales, popt) and np.allclose(fit.stderr / scales, np.diag(pcov) ** 0.5, 1e-4)
    assert np.allclose(curve / unit, ringing(np.array([1.0, 2.0]), *popt))


def test_failures_are_scipys():
    with pytest.raises(RuntimeError, match="Optimal parameters not found.*maxfev"):
        curve_fit(ringing, T, Y, maxfev=3)
    with pytest.raises(ZeroDivisionError):
        curve_fit(lambda t, a: 1 / 0, T, Y)
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated"):
        assert np.isinf(curve_fit(lambda t, a, b: a * t, T, Y)[1]).all()
