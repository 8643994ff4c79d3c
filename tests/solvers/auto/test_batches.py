"""`Auto(batch_size=k)`: one search with several points in each call of the function.

The stepwise tests share a compiled solver: up to 8 variables, and 16 points in a round.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_bits, in_loop

import pscd_jax as pscd
from pscd_jax import Status

SIZE, KEY, BOX = 16, jax.random.key(0), pscd.Box(-4.0, 5.0, shape=3)
BATCHED = pscd.Auto(batch_size=SIZE)


def ripples(x, centre=0.3):
    return jnp.sum((x - centre) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - centre)))


def himmelblau(p):
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


def solve(fun=ripples, box=BOX, solver=BATCHED, key=KEY, fused=False, **options):
    with in_loop(fused=fused):
        return pscd.minimize(fun, box, key=key, solver=solver, fused=fused, **options)


def watched(fun):
    """`fun`, and the list of the points of each of its calls."""
    calls = []

    def note(x):
        calls.append(np.array(x).reshape(-1, x.shape[-1]))
        return np.ones(x.shape[:-1])

    def noted(x):
        one = jax.ShapeDtypeStruct((), x.dtype)
        return fun(x) * jax.pure_callback(note, one, jax.lax.stop_gradient(x), vmap_method="expand_dims")

    return noted, calls


@pytest.mark.parametrize("seed", range(4))
def test_the_default_call_takes_a_fraction_of_the_rounds(seed):
    wide, narrow = (solve(solver=solver, key=jax.random.key(seed)) for solver in (BATCHED, pscd.Auto()))
    assert wide.status == Status.CONVERGED and wide.fun < 1e-10
    assert 4 * wide.rounds < narrow.rounds == narrow.nfev + narrow.ngev


@pytest.mark.parametrize("cap", [1, 2, 7, 33, 501])
@pytest.mark.parametrize("name", ["max_evals", "max_values"])
def test_the_caps_are_exact_and_the_rounds_are_the_calls(name, cap):
    fun, calls = watched(ripples)
    result = solve(fun, target=-1, **{name: cap})
    points = np.concatenate(calls)
    assert result.nfev + result.ngev * (name == "max_evals") in (
        cap,
        cap - 2,
    )  # 2 are kept to test for noise.
    assert len(calls) == result.rounds and max(map(len, calls)) == SIZE
    assert len(np.unique(points, axis=0)) <= result.nfev + result.ngev
    assert np.all((points >= -4) & (points <= 5))
    assert result.fun == pytest.approx(float(ripples(result.x)))


def test_a_run_repeats_and_a_checkpoint_changes_nothing(tmp_path):
    def search(cap):
        return pscd.Search(ripples, BOX, key=KEY, solver=BATCHED, max_evals=cap)

    whole, path = search(3000).run(), tmp_path / "run.npz"
    assert_same_bits(whole, search(3000).run())
    paused = search(3000).run(checkpoint=path, callback=lambda result: result.nfev > 200)
    assert paused.status == Status.STOPPED and paused.nfev < whole.nfev
    assert_same_bits(whole, search(3000).run(checkpoint=path))
    assert search(3500).run(checkpoint=path).rounds > whole.rounds


@pytest.mark.slow
def test_the_lanes_share_their_minima():
    result = solve(himmelblau, pscd.Box(-5.0, 5.0, shape=2))
    assert result.success and result.minima.count == 4 and result.evidence.hits > 1
    assert np.all(result.minima.fun[:4] < 1e-12)


def test_a_model_may_raise_at_some_points_of_a_round():
    result = solve(lambda x: ripples(eqx.error_if(x, x[0] < -3, "Not here.")), target=1e-8)
    assert result.success and 0 < result.failures < result.nfev / 2 and "Not here" in result.first_error
    with pytest.raises(RuntimeError, match="at every point"):
        solve(lambda x: ripples(eqx.error_if(x, x[0] < 9, "Nowhere.")), max_evals=50)


def test_a_guess_an_aux_and_undefined_regions():
    def fun(p):
        x = jnp.append(p["a"], p["b"])
        return jnp.where(x[0] < -1, jnp.nan, ripples(x)), {"twice": 2 * x}

    box = pscd.Box({"a": [-4.0, -4.0], "b": -4.0}, {"a": [5.0, 5.0], "b": 5.0})
    result = solve(fun, box, x0={"a": np.ones(2), "b": 2.0}, has_aux=True)
    assert result.success and result.fun < 1e-10
    np.testing.assert_allclose(result.aux["twice"], 0.6, atol=1e-6)
    assert solve(lambda x: jnp.nan * x[0]).status == Status.NO_FINITE_VALUE


@pytest.mark.slow
def test_newton_steps_hasten_the_last_part_of_a_descent():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    scales = np.geomspace(1, 1e3, 8)
    bowl = lambda x: jnp.sum((scales * (rotation @ (x - 1))) ** 2)  # noqa: E731
    result = solve(
        bowl, pscd.Box(-4.0, 5.0, shape=8), pscd.Auto(batch_size=32, detect_squares=False), target=1e-8
    )
    assert result.success and result.rounds <= 12


@pytest.mark.slow
def test_a_fit_on_a_log_scale():
    t, truth = np.linspace(0, 4, 60), np.array([2, 0.5, 9])

    def ringing(t, p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)

    y = ringing(t, truth) + np.random.default_rng(0).normal(0, 0.01, 60)
    box = pscd.Box([0.1, 0.01, 1], [10, 5, 40], log=[True, True, False])
    fit = pscd.curve_fit(ringing, t, y, box, key=KEY, solver=BATCHED)
    assert fit.success and np.all(np.abs(fit.x - truth) < 4 * fit.stderr)


@pytest.mark.slow
def test_constraints_and_an_integer():
    rules = [
        pscd.Constraint(lambda x: x @ x, 3.5, 3.5),
        pscd.Constraint(lambda x: x[1:], upper=jnp.array([0.5, 2])),
    ]
    box = pscd.Box(-2, 3, shape=3, integer=[True, False, False])
    result = solve(lambda x: (jnp.sum((x - 1) ** 2), x), box, constraints=rules, has_aux=True)
    assert result.success and result.violation < 1e-9
    np.testing.assert_allclose([result.x, result.aux], [[1, 0.5, 1.5]] * 2, atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [-1 / 3, 4 / 3, 0], atol=1e-5)


@pytest.mark.slow
def test_an_accelerators_program_under_jit_and_grad_in_float32(monkeypatch):
    """Without native loops, the lanes run under `vmap`, as they do there."""
    monkeypatch.setenv("PSCD_NATIVE_LOOP", "0")

    def answer(centre):
        result = pscd.minimize(ripples, pscd.Box(-4, 5, shape=2), key=KEY, solver=BATCHED, args=centre)
        return result.x.sum(), result

    with jax.enable_x64(False), in_loop(fused=True):
        traced = jax.jit(jax.grad(answer, has_aux=True)).trace(0.7)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        slope, result = traced.lower().compile()(0.7)
    assert result.success and slope == pytest.approx(2, abs=1e-3)
    np.testing.assert_allclose(result.x, 0.7, atol=1e-3)


def test_the_default_batch_follows_the_device(monkeypatch):
    def size(solver):
        return pscd.Search(ripples, BOX, key=KEY, solver=solver)._inputs.solver.unpack().batch_size  # noqa: SLF001

    assert size(pscd.Auto()) is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert [size(pscd.Auto()), size(pscd.PSCD()), size(pscd.Auto(batch_size=1))] == [64, 64, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pscd.Auto(batch_size=0), "batch_size"),
        (lambda: pscd.PSCD(batch_size=2.5), "batch_size"),
        (lambda: solve(mesh="all"), "jax.sharding.Mesh"),
        (lambda: solve(mesh=jax.make_mesh((1,), ("i",))), "needs the fused loop"),
        (lambda: solve(solver=pscd.QuasiNewton(), mesh=jax.make_mesh((1,), ("i",))), "one at a time"),
    ],
)
def test_wrong_settings_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
