"""Coordinate search, which goes by values alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pscd_jax as pscd


def sphere(x):
    return jnp.sum((10 * x - 5.7) ** 2)


def rosenbrock(x):
    x = 4 * x - 2
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(x):
    x = 10 * x - 5.7
    return 20 + np.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - jnp.exp(jnp.cos(2 * np.pi * x).mean())


def two_wells(x):
    return jnp.minimum(jnp.sum((x - 0.2) ** 2) + 1, jnp.sum((x - 0.9) ** 2) * 3)


@jax.custom_jvp
def without_derivative(value):
    return value


@without_derivative.defjvp
def _(primals, tangents):
    raise AssertionError("A derivative was asked for.")


def function(x, index, offset):
    return without_derivative(jax.lax.switch(index, [sphere, rosenbrock, ackley, two_wells], x) + offset)


def search(index, x0, offset=0.0, seed=0, **caps):
    return pscd.minimize(
        function, pscd.Box(0, 1, shape=5), x0=x0, args=(np.int32(index), offset), key=jax.random.key(seed),
        solver=pscd.CoordinateSearch(), **caps,
    )  # fmt: skip


# HumpDay's best median errors at 200 and 2,000 values, from benchmarks/peers/coordinate_search.py.
@pytest.mark.parametrize(
    ("index", "peer", "offset"),
    [(0, (5.3e-6, 5.2e-11), 100.0), (1, (2.6, 0.2), 0.0), (2, (4.2e-3, 1.3e-5), -100.0)],
)
def test_at_least_as_good_as_humpday(index, peer, offset):
    starts = [np.random.default_rng(seed).uniform(size=5) for seed in range(30)]
    for budget, error in zip((200, 2000), peer, strict=True):
        results = [search(index, x0, offset, seed, max_evals=budget) for seed, x0 in enumerate(starts)]
        assert np.median([result.fun for result in results]) - offset <= error
        assert all(result.ngev == 0 and result.nfev <= budget for result in results)


def test_restarts_leave_a_poor_basin_and_end():
    result = search(3, np.full(5, 0.2))
    assert result.success and result.status == pscd.Status.CONVERGED
    np.testing.assert_allclose(result.x, 0.9, atol=1e-10)


def test_a_cap_that_falls_among_the_restarts_keeps_the_success():
    result = search(0, np.zeros(5), max_values=1500)
    assert result.success and result.nfev == 1499
