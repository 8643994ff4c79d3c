"""Functions that raise an error at some points, while they run."""

import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ripples import BOX, KEY
from support import in_loop

import pscd_jax as pscd
from pscd_jax import Status


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def checked(x, is_bad, call=jax.pure_callback):
    """`x`, or an error from the host."""

    def host(is_bad):
        if is_bad:
            raise ArithmeticError("too stiff")
        return np.zeros((), x.dtype)

    return x + call(host, jax.ShapeDtypeStruct((), x.dtype), is_bad)


def by_callback(x):
    return bowl(checked(x, x[0] < 0.5))


def by_equinox(x):
    return bowl(eqx.error_if(x, x[0] < 0.5, "too stiff"))


def by_debug_callback(x):
    def host(first):
        if first < 0.5:
            raise ArithmeticError("too stiff")

    jax.debug.callback(host, x[0])
    return bowl(x)


def by_ordered_callback(x):
    def host(first):
        if first < 0.5:
            raise ArithmeticError("too stiff")

    jax.debug.callback(host, x[0], ordered=True)
    return bowl(x)


@jax.custom_vjp
def fragile_gradient(x):
    return bowl(x)


fragile_gradient.defvjp(lambda x: (bowl(x), x), lambda x, g: (2 * g * (checked(x, x[0] < 0.5) - 1),))


@pytest.mark.parametrize(
    "fun", [by_callback, by_equinox, by_debug_callback, by_ordered_callback, fragile_gradient]
)
def test_the_search_goes_on_quietly_and_reports_the_first_error(fun, capfd, caplog):
    with caplog.at_level(logging.WARNING):
        result = pscd.minimize(fun, BOX, key=KEY, x0=-np.ones(3), max_evals=600)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.success and 0 < result.failures < result.nfev
    assert "too stiff" in result.first_error and "Traceback" not in result.first_error
    assert f"{int(result.failures)} point" in str(result) and "too stiff" in str(result)
    assert capfd.readouterr() == ("", "") and not caplog.records


def test_an_error_counts_like_nan():
    raising = pscd.minimize(by_callback, BOX, key=KEY, max_evals=300)
    undefined = pscd.minimize(
        lambda x: bowl(x + jnp.where(x[0] < 0.5, jnp.nan, 0)),
        BOX,
        key=KEY,
        max_evals=300,
        solver=pscd.Auto(detect_squares=False),
    )
    assert (raising.nfev, raising.ngev, raising.fun) == (undefined.nfev, undefined.ngev, undefined.fun)
    assert undefined.failures == 0 and undefined.first_error is None


@pytest.mark.parametrize(
    "solver", [pscd.PSCD(population=10), pscd.CoordinateSearch(), pscd.QuasiNewton(), pscd.GradientDescent()]
)
def test_every_solver_survives(solver):
    def fun(x):
        """The bowl's lowest point fails, so every solver is drawn to points that do."""
        return bowl(checked(x, x[0] < 1.1))

    with in_loop(fused=False):
        result = pscd.minimize(fun, BOX, key=KEY, x0=np.full(3, 4.0), solver=solver, max_evals=2000)
    assert result.fun < 0.1 and result.failures > 0


@pytest.mark.parametrize("limits", [{}, {"max_evals": 50}])
def test_if_every_point_fails_the_error_is_raised(limits):
    with pytest.raises(RuntimeError, match="every point.*too stiff"):
        pscd.minimize(lambda x: bowl(checked(x, x[0] < 9)), BOX, key=KEY, **limits)
    assert pscd.minimize(bowl, BOX, key=KEY, max_evals=100).success


def test_a_mistake_that_shows_while_tracing_raises_at_once():
    with pytest.raises(NameError):
        pscd.minimize(lambda x: missing(x), BOX, key=KEY)  # noqa: F821


def test_the_aux_belongs_to_the_best_point():
    result = pscd.minimize(lambda x: (by_callback(x), {"twice": 2 * x}), BOX, key=KEY, has_aux=True)
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


def test_a_checkpoint_keeps_the_count_and_the_error(tmp_path):
    def run(**options):
        return pscd.Search(by_callback, BOX, key=KEY, max_evals=400).run(**options)

    paused = run(checkpoint=tmp_path / "run.npz", callback=lambda result: result.failures > 3)
    resumed, whole = run(checkpoint=tmp_path / "run.npz"), run()
    assert paused.status == Status.STOPPED and paused.failures < whole.failures
    assert (resumed.failures, resumed.first_error) == (whole.failures, whole.first_error)
