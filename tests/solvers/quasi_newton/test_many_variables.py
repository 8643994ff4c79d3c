"""`QuasiNewton` with limited memory, in the stepwise loop."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import compiles, in_loop

import pscd_jax as pscd

SIZE = 200


def solve(fun, box=None, **options):
    with in_loop(fused=False):
        return pscd.minimize(fun, box, solver=pscd.QuasiNewton(), **options)


def test_unequal_curvatures_cost_little():
    result = solve(lambda x: 1 + np.logspace(0, 5, SIZE) @ (x - 1) ** 2, x0=np.zeros(SIZE))
    assert result.success and np.allclose(result.x, 1, atol=1e-5) and result.nfev + result.ngev < 1000


def test_the_check_is_short_at_a_smooth_minimum():
    result = solve(lambda x: jnp.sum(jnp.cosh(x - 1)), x0=np.ones(SIZE))
    assert result.success and result.nfev + result.ngev < 50


@pytest.mark.parametrize(("term", "least"), [(jnp.cos, -1), (lambda z: jnp.abs(jnp.abs(z) - 1), 0)])
def test_the_short_check_sees_one_bad_coordinate(term, least):
    result = solve(lambda x: jnp.sum(jnp.cosh(x[1:] - 1)) + term(x[0] - 1), x0=np.ones(SIZE))
    assert result.fun == pytest.approx(SIZE - 1 + least)


def test_uneven_bounds_do_not_spoil_the_scales():
    """A string under a load rests on an obstacle, whose height differs from place to place."""
    height = 0.05 + np.sin(np.linspace(0, np.pi, SIZE))

    def energy(x):
        return SIZE * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - 30 * jnp.mean(x)

    result = solve(energy, pscd.Box(-height, height), x0=np.zeros(SIZE))
    assert result.success and result.nfev + result.ngev < 1500


def test_sizes_share_a_compiled_solver():
    solve(lambda x: jnp.sum(jnp.cosh(x)), x0=np.ones(SIZE))
    start = np.ones(SIZE + 17)
    with compiles() as events:
        assert solve(lambda x: jnp.sum(jnp.cosh(x)), x0=start).x.shape == start.shape
    assert len(events) <= 3
