"""Sides over which the function repeats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Recorder

import pscd_jax as pscd

KEY, BOX = jax.random.key(0), pscd.Box(-np.pi, np.pi, shape=2, periodic=[True, False])


def waves(x, phase):
    return -jnp.cos(x[0] - phase) - jnp.cos(x[1] - 1)


def test_a_descent_crosses_the_seam_and_stays_in_the_box():
    fun = Recorder(waves)
    result = pscd.minimize(fun, BOX, x0=[2.5, 0], args=-2.8, solver=pscd.QuasiNewton())
    assert result.success and np.allclose(result.x, [-2.8, 1], atol=1e-6)
    assert np.abs(fun.points).max() <= np.pi


def test_the_other_sides_are_still_walls():
    result = pscd.minimize(waves, BOX, x0=[0, -3], args=0.0, solver=pscd.QuasiNewton())
    assert result.x[1] == -np.pi


def test_a_start_outside_is_wrapped_without_a_warning():
    result = pscd.minimize(
        waves, BOX, x0=[0.5 + 4 * np.pi, 0], args=0.0, solver=pscd.QuasiNewton(), max_evals=1
    )
    assert np.allclose(result.x, [0.5, 0])


@pytest.mark.parametrize("phase", [np.pi, 3.0])
def test_a_minimum_on_or_near_the_seam_is_listed_once(phase):
    box = pscd.Box([-np.pi, 0], [np.pi, 2], periodic=[True, False])
    result = pscd.minimize(waves, box, key=KEY, args=phase)
    assert result.success and result.minima.count == 1 and result.evidence.distinct == 1
    assert np.isclose(np.cos(result.x[0] - phase), 1) and abs(result.minima.x[0, 0]) <= np.pi


@pytest.mark.slow
def test_the_seam_holds_no_derivative_back():
    def angle(phase, start):
        return pscd.minimize(waves, BOX, x0=jnp.array([start, 0]), args=phase, solver=pscd.QuasiNewton()).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(angle)))(jnp.array([np.pi, -2.8]), jnp.array([np.pi, 2.5]))
    assert np.allclose(slopes, 1)


def test_a_checkpoint_knows_the_periodic_sides(tmp_path):
    path, options = tmp_path / "run.npz", {"key": KEY, "args": -2.8}
    pscd.Search(waves, BOX, **options, max_evals=9).run(checkpoint=path)
    assert pscd.Search(waves, BOX, **options, max_evals=300).run(checkpoint=path).fun == pytest.approx(-2)
    with pytest.raises(ValueError, match="other periodic coordinates"):
        pscd.Search(waves, pscd.Box(-np.pi, np.pi, shape=2), **options).run(checkpoint=path)


def test_every_spelling_of_a_box_takes_the_flag():
    boxes = (
        pscd.Box({"angle": (0, 6), "radius": (0, 1)}, periodic={"angle": True}),
        pscd.Box.from_pairs([(0, 6), (0, 1)], periodic=[True, False]),
        pscd.Box.like({"a": jnp.ones(()), "b": jnp.ones(())}, 0, 6, periodic={"a": True}),
    )
    assert all("periodic=[ True False]" in repr(box) for box in boxes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pscd.Box(0, np.inf, periodic=True), "needs finite bounds"),
        (lambda: pscd.Box(1, 9, periodic=True, log=True), "both periodic=True and log=True"),
        (lambda: pscd.Box(1, 9, periodic=True, integer=True), "both periodic=True and integer=True"),
        (lambda: pscd.Box(0, 1, periodic=6.28), "True or False"),
        (lambda: pscd.minimize(jnp.sum, BOX, key=KEY, solver=pscd.PSCD()), "treats each side as a wall"),
        (lambda: pscd.transforms.keep_in_box(BOX).update(jnp.ones(2), None, jnp.ones(2)), "cannot wrap"),
    ],
)
def test_what_cannot_wrap_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_fitted_phase_has_its_errors_across_the_seam():
    t = np.linspace(0, 5, 50)
    y = np.cos(3 * t + np.pi - 0.01)
    box = pscd.Box({"phase": (-np.pi, np.pi)}, periodic=True)
    fit = pscd.curve_fit(lambda t, p: jnp.cos(3 * t + p["phase"]), t, y, box, sigma=0.2, absolute_sigma=True)
    assert "bound" not in str(fit)
    assert fit.profile()[1]["phase"] == pytest.approx(np.pi - 0.01 + 0.04, abs=0.003)
