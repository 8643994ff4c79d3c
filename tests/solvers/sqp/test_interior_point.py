"""Constraints on many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from support import in_loop

import pscd_jax as pscd
from pscd_jax._run.arguments import prepare
from pscd_jax.solvers.interior_point import InteriorPoint
from pscd_jax.solvers.interior_point.band import Band

SIZE = 400
DATA = np.linspace(-1, 3, SIZE) + np.random.default_rng(0).normal(0, 0.3, SIZE)
BOX, RISING = pscd.Box(0.0, np.inf, shape=SIZE), pscd.Constraint(lambda x: jnp.diff(x), lower=0)
LIMITS = dict.fromkeys(["key", "target", "max_evals", "max_values", "max_iters"])


def misfit(x, y):
    return jnp.sum((x - y) ** 2)


def rising(y=DATA, x0=1.0, constraints=RISING, **options):
    return pscd.Search(misfit, BOX, x0=x0, args=y, constraints=constraints, solver=pscd.SQP(), **options)


def chosen(fun, size, constraint, **options):
    options = LIMITS | {"solver": None, "x0": np.ones(size), "args": (), "has_aux": False} | options
    return prepare(fun, None, constraints=constraint, **options)[1].solver.unpack()


@pytest.mark.parametrize("x0", [1.0, 1e6])
def test_an_isotonic_regression_is_exact_from_near_and_far(x0):
    with in_loop(fused=True):
        result = rising(x0=x0).run()
    exact = np.maximum(isotonic_regression(DATA).x, 0)
    assert (
        result.success
        and result.fun == pytest.approx(np.sum((exact - DATA) ** 2), rel=1e-8)
        and result.x[0] == 0
    )
    assert np.allclose(result.x, exact, atol=1e-4)
    # The multipliers are those of the pools, and exactly 0 between them.
    assert np.all(result.multipliers[np.diff(exact) > 1e-3] == 0)
    pulls = np.cumsum(2 * (exact - DATA)[::-1])[::-1][1:]
    assert np.allclose(result.multipliers[exact[1:] > 0], -pulls[exact[1:] > 0], atol=1e-3)


def test_contradicting_constraints_are_infeasible():
    result = rising(constraints=pscd.Constraint(RISING.fun, lower=-np.inf, upper=-1.0), max_evals=2000).run()
    assert result.success and result.x[0] >= SIZE - 1
    bounded = pscd.Box(0.0, 5.0, shape=SIZE)
    steep = pscd.Constraint(RISING.fun, lower=1.0)
    result = pscd.Search(misfit, bounded, x0=1.0, args=DATA, constraints=steep, solver=pscd.SQP()).run()
    assert result.status == pscd.Status.INFEASIBLE


def test_a_pause_and_a_checkpoint_change_nothing(tmp_path):
    path = tmp_path / "run.npz"
    assert not rising(max_iters=5).run(checkpoint=path).success
    assert np.array_equal(rising().run(checkpoint=path).x, rising().run().x)


@pytest.mark.slow
def test_a_saddle_is_left_and_the_answer_has_derivatives():
    def least(weights):
        sphere = pscd.Constraint(lambda x: x @ x, 1, 1)
        result = pscd.minimize(lambda x: weights @ x**2, x0=np.eye(SIZE)[5], constraints=sphere)
        return result.fun, result.success

    (value, success), slopes = jax.jit(jax.value_and_grad(least, has_aux=True))(jnp.linspace(1, 5, SIZE))
    assert success and value == pytest.approx(1) and np.allclose(slopes, np.eye(SIZE)[0], atol=1e-6)


@pytest.mark.parametrize("size", [1000, 4000])
def test_the_band_is_found_in_any_order_and_beside_a_dense_row_and_variable(size):
    order = np.random.default_rng(0).permutation(size - 1)
    rule = pscd.Constraint(lambda x: jnp.append(jnp.diff(x[order], 2) * x[-1], x @ x), upper=1)
    ordering = chosen(jnp.sum, size, rule).ordering
    assert ordering.width == 16
    assert (
        np.flatnonzero(ordering.dense_variables) == size - 1
        and np.flatnonzero(ordering.dense_rows) == size - 3
    )


def test_the_band_solves_a_banded_system():
    ordering = chosen(jnp.sum, SIZE, RISING).ordering
    matrix = 3 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)

    @jax.jit
    def solve(rhs):
        band = Band.of(ordering, lambda vector: matrix @ vector, rhs.dtype)
        factor, is_definite = band.factor(ordering.to_blocks(jnp.zeros(SIZE), 1.0))
        return ordering.from_blocks(factor.solve(ordering.to_blocks(rhs))), is_definite

    solution, is_definite = solve(DATA)
    assert ordering.blocks > 3 and is_definite and np.allclose(matrix @ solution, DATA)


def test_small_problems_and_kinks_keep_the_dense_method():
    kinked = pscd.Constraint(lambda x: jnp.abs(x[0]), upper=1)
    assert type(chosen(jnp.sum, 100, RISING)) is type(chosen(jnp.sum, 200, kinked)) is pscd.SQP
    assert type(chosen(jnp.sum, 101, RISING)) is type(chosen(jnp.sum, 301, kinked)) is InteriorPoint


@pytest.mark.parametrize(
    ("size", "integer", "fused", "message"),
    [
        (1001, True, None, "With integers.*up to 1,000 variables, not 1,001"),
        (1001, False, False, "Outside the fused loop"),
        (200_001, False, None, "up to 200,000 variables"),
    ],
)
def test_a_size_past_the_limit_is_refused(size, integer, fused, message):
    box = pscd.Box(0, 9, shape=size, integer=integer)
    with pytest.raises(ValueError, match=message):
        pscd.minimize(jnp.sum, box, constraints=RISING, solver=pscd.SQP(), fused=fused)
