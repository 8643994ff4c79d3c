"""Functions whose values are random, and those with an error that repeats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_bits, in_loop

import pscd_jax as pscd

KEY, BOX = jax.random.key(0), pscd.Box(-2.0, 2.0, shape=2)


def mean(x, tilt):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - 0.5) ** 2


def sample(x, key, tilt):
    """One sample puts the minimum in the wrong well nearly half of the time."""
    return mean(x, tilt) + jax.random.normal(key, (3,)) @ jnp.append(x, 1), {"x": x, "is_left": x[0] < 0}


def search(tilt=0.1, **options):
    options = {"key": KEY, "max_evals": 20_000} | options
    return pscd.Search(pscd.Noisy(sample), BOX, args=tilt, has_aux=True, **options)


def test_the_lower_well_is_found_and_the_error_covers_the_mean():
    with in_loop(fused=True):
        results = [search(key=key).run() for key in jax.random.split(KEY, 100)]
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    truths = jax.vmap(mean, (0, None))(results.x, 0.1)
    assert np.mean(results.x[:, 0] < 0) > 0.9 and np.median(truths) < -0.1006 + 1e-3
    assert 0.54 < np.mean(np.abs(results.fun - truths) < results.fun_stderr) < 0.82
    assert np.mean(results.success) > 0.9 and np.all(results.nfev + results.ngev == 20_000)
    assert np.allclose(results.aux["x"], results.x) and np.all(
        results.aux["is_left"] == (results.x[:, 0] < 0)
    )


def test_the_result_says_what_success_means():
    result = search().run()
    assert "no decrease beyond the noise" in result.message and " ± " in str(result)
    assert result.to_frame().fun_stderr[0] == result.fun_stderr


def test_only_the_mean_can_meet_a_target():
    met, missed = search(target=0.5).run(), search(target=-0.5).run()
    assert met.status == pscd.Status.TARGET_MET and met.nfev < 10_000 and mean(met.x, 0.1) < 0.5
    assert not missed.success and "not clearly below the target" in missed.message


@pytest.mark.parametrize("cap", [1000, 1013, 2777])
def test_a_small_cap_is_exact(cap):
    result = search(max_evals=cap).run()
    assert result.nfev + result.ngev == cap and np.isfinite(result.fun_stderr)


def test_a_checkpoint_resumes_to_the_same_bits_and_goes_on_with_more(tmp_path):
    path = tmp_path / "run.npz"
    assert (
        search().run(checkpoint=path, callback=lambda result: result.nfev > 10).status == pscd.Status.STOPPED
    )
    whole = search().run()
    assert_same_bits(search().run(checkpoint=path), whole)
    longer = search(max_evals=200_000).run(checkpoint=path)
    assert longer.nfev + longer.ngev == 200_000 and longer.fun_stderr < whole.fun_stderr / 2


def test_a_function_without_any_value_says_so():
    result = search(np.nan).run()
    assert result.status == pscd.Status.NO_FINITE_VALUE and not result.success


@pytest.mark.slow
def test_a_local_search_under_jit_vmap_and_grad():
    def miss(x, key, centre):
        return jnp.sum((x - centre * (1 + jax.random.normal(key, (2,)))) ** 2)

    def least(centre):
        result = pscd.minimize(pscd.Noisy(miss), x0=jnp.zeros(2), key=KEY, args=centre, max_evals=20_000)
        return result.x[0], result.x

    slopes, x = jax.jit(jax.vmap(jax.grad(least, has_aux=True)))(jnp.array([1.0, -3.0]))
    assert np.allclose(x, [[1], [-3]], rtol=0.05) and np.allclose(slopes, 1, atol=0.1)


@pytest.mark.slow
def test_lanes_in_lockstep_do_only_their_own_work():
    fun, options = pscd.Noisy(lambda x, key: sample(x, key, 0.1)[0]), {"schedule": "vmap", "lanes": 2}
    results = pscd.minimize_many(
        fun, BOX, key=KEY, runs=3, solver=pscd.QuasiNewton(), max_evals=5000, **options
    )
    assert np.all(results.nfev + results.ngev == 5000) and np.allclose(np.abs(results.x), [1, 0.5], atol=0.1)


@pytest.mark.slow
def test_batched_rounds_with_a_log_scale_and_an_angle():
    def miss(x, key):
        z = jax.random.normal(key, (2,))
        return (jnp.log(x[0]) - 2 - z[0]) ** 2 - jnp.cos(x[1] - 3.1 - z[1] / 2)

    box = pscd.Box([1e-3, -np.pi], [1e3, np.pi], log=[True, False], periodic=[False, True])
    result = pscd.minimize(pscd.Noisy(miss), box, key=KEY, solver=pscd.Auto(batch_size=4), max_evals=30_000)
    assert abs(np.log(result.x[0]) - 2) < 0.1 and np.cos(result.x[1] - 3.1) > 0.995
    assert result.rounds < result.nfev + result.ngev == 30_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "pass key"),
        ({"max_evals": 100}, "Allow at least 1,000"),
        ({"constraints": pscd.Constraint(jnp.sum, upper=0)}, "cannot have constraints"),
        ({"noise": 0.1}, "Leave noise out"),
        ({"fused": False}, "needs the fused loop"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options).run()


def test_other_entry_points_refuse_it():
    with pytest.raises(TypeError, match="needs a key"):
        pscd.certify(pscd.Noisy(sample), BOX, x0=[0, 0])
    with pytest.raises(TypeError, match=r"called as fun\(x, key"):
        pscd.minimize(pscd.Noisy(lambda x: x @ x), BOX, key=KEY)
    with pytest.raises(TypeError, match="without calling it"):
        pscd.Noisy(1.0)


ERRORS = {
    "in the values": lambda x: jax.lax.stop_gradient(jnp.sin(1e7 * (x[0] + 2.3 * x[1]))),
    "in the slopes too": lambda x: jnp.mean(jnp.sin(1e4 * x)),
}


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("wells", [1, 2])
def test_a_repeatable_error_makes_no_minima(kind, wells):
    def fun(x):
        return (mean(x, 0.1) if wells == 2 else jnp.sum(jnp.cosh(x - 0.5))) + 1e-4 * ERRORS[kind](x)

    result = pscd.minimize(fun, BOX, key=KEY, noise=1e-4)
    assert result.success and result.minima.count == wells and abs(result.x[1] - 0.5) < 0.04


@pytest.mark.parametrize("noise", [-1, np.nan, [1, 2]])
def test_noise_is_one_size(noise):
    with pytest.raises(ValueError, match="noise must be one finite number"):
        pscd.minimize(jnp.sum, BOX, key=KEY, noise=noise)
