"""A search from the caller's own starts: a sampler, or several points in `x0`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import in_loop

import pscd_jax as pscd

KEY, BOX = jax.random.key(0), pscd.Box(-10.0, 10.0, shape=2)
CENTRES, DEPTHS = np.array([[-8.0, 3], [1, 1], [7, -6], [4, 9]]), np.array([1.0, 2, 3, 4])
NEAR = CENTRES + 0.015


def needles(x):
    """No sample of the box finds these."""
    return -DEPTHS @ jnp.exp(-jnp.sum((x - CENTRES) ** 2, axis=1) / 0.02**2)


def test_each_start_gets_a_descent():
    result = pscd.minimize(needles, BOX, key=KEY, x0=NEAR, solver=pscd.Auto(max_minima=4), max_evals=1000)
    assert np.allclose(result.minima.x, CENTRES[::-1], atol=1e-6)


def test_the_run_waits_for_the_last_start():
    starts = np.vstack([NEAR[:1].repeat(3, axis=0), CENTRES[3] + 0.03])
    result = pscd.minimize(needles, BOX, key=KEY, x0=list(starts), solver=pscd.Auto(thoroughness=1e-3))
    assert result.success and np.allclose(result.x, CENTRES[3])


def test_a_cap_leaves_the_answer_no_worse_than_any_start():
    assert pscd.minimize(needles, BOX, key=KEY, x0=NEAR, max_evals=4).fun == pytest.approx(needles(NEAR[3]))


@pytest.mark.parametrize("x0", [[{"a": a, "b": b} for a, b in NEAR], {"a": NEAR[:, 0], "b": NEAR[:, 1]}])
def test_starts_may_be_a_list_of_trees_or_a_tree_of_columns(x0):
    box = {"a": (-10, 10), "b": (-10, 10)}
    result = pscd.minimize(lambda p: needles(jnp.array([p["a"], p["b"]])), box, key=KEY, x0=x0, max_evals=400)
    assert result.fun == pytest.approx(-4)


def test_a_list_of_starts_needs_no_box():
    result = pscd.minimize(needles, key=KEY, x0=list(NEAR), solver=pscd.Auto(), max_evals=400)
    assert np.allclose(result.x, CENTRES[3])


def test_a_matrix_without_a_box_is_still_one_start():
    assert np.allclose(pscd.minimize(lambda x: jnp.sum(jnp.cosh(x - CENTRES)), x0=NEAR).x, CENTRES)


def test_a_checkpoint_knows_its_starts(tmp_path):
    path = tmp_path / "run.npz"
    pscd.Search(needles, BOX, key=KEY, x0=NEAR, max_evals=20).run(checkpoint=path)
    assert pscd.Search(needles, BOX, key=KEY, x0=NEAR, max_evals=400).run(checkpoint=path).fun < -3.99
    with pytest.raises(ValueError, match="its x0 differs"):
        pscd.Search(needles, BOX, key=KEY, x0=NEAR[::-1]).run(checkpoint=path)


def small(key):
    return {"w": 1e-3 * jax.random.normal(key, (2,)), "bias": jnp.zeros(())}


def double_well(p, tilt):
    """Its minima lie thousands of the sampler's scales away, and the lower one is on the side of `tilt`."""
    return jnp.sum((p["w"] ** 2 - 9) ** 2 - tilt * p["w"]) + (p["bias"] - 5) ** 2


def test_a_sampler_needs_no_box_and_the_search_leaves_its_range(tmp_path):
    def search(max_evals):
        solver = pscd.Auto(sampler=lambda key: small(key))
        return pscd.Search(double_well, key=KEY, solver=solver, args=1.0, max_evals=max_evals)

    with in_loop(fused=True):
        search(30).run(checkpoint=tmp_path / "run.npz")
        result = search(1500).run(checkpoint=tmp_path / "run.npz")
    assert (
        result.success and np.allclose(result.x["w"], 3.0138, atol=1e-3) and np.isclose(result.x["bias"], 5)
    )


@pytest.mark.slow
def test_a_sampler_and_starts_work_in_batches_under_jit_vmap_and_grad():
    def least(tilt, scale):
        solver = pscd.Auto(sampler=lambda key: scale * jax.random.normal(key, (2,)), batch_size=4)
        fun = lambda w: double_well({"w": w, "bias": 5}, tilt)  # noqa: E731
        return pscd.minimize(fun, key=KEY, solver=solver, x0=scale * NEAR[:2], max_evals=1500).fun

    slopes = jax.jit(jax.vmap(jax.grad(least)))(jnp.array([1.0, -1.0]), jnp.array([0.1, 0.2]))
    assert np.allclose(slopes, [-6.0276, 6.0276], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": BOX, "x0": NEAR, "solver": pscd.QuasiNewton()}, "holds 4 starts, and QuasiNewton takes one"),
        ({"box": BOX, "x0": np.nan * NEAR}, r"x0 is NaN at x\[0\]"),
        ({"x0": [NEAR[0], NEAR[0]], "solver": pscd.Auto()}, "all the same point"),
        ({"x0": NEAR[0], "solver": pscd.Auto()}, "give Auto a sampler or a list of starts"),
        ({"solver": pscd.Auto(sampler=lambda key: np.ones(2))}, "Draw them from the key"),
        ({"solver": pscd.Auto(sampler=lambda key: jnp.full(2, jnp.nan))}, r"NaN or infinite at x\[0\]"),
        ({"box": BOX, "solver": pscd.Auto(sampler=lambda key: jnp.ones(3))}, "sampler returns has shape"),
        ({"solver": pscd.Auto(sampler=lambda key: np.array(jax.random.normal(key, 2)))}, "trace the sampler"),
    ],
)
def test_bad_starts_are_refused_with_a_remedy(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pscd.minimize(needles, key=KEY, **options)


def test_a_sampler_must_be_a_function():
    with pytest.raises(TypeError, match="go in x0"):
        pscd.Auto(sampler=NEAR)


def test_a_fit_takes_several_starts():
    t, starts = np.linspace(0, 5, 30), [{"size": 1, "rate": 3}, {"size": 1, "rate": 5}]
    box = {"size": (0, None), "rate": (1, 9)}
    fit = pscd.curve_fit(
        lambda t, p: p["size"] * jnp.cos(p["rate"] * t), t, 2 * np.cos(3 * t), box, x0=starts
    )
    assert fit.success and np.isclose(fit.x["size"], 2)
