"""When `Auto` stops, what it reports as evidence, and which minima it lists."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pscd_jax as pscd
from pscd_jax._model.printing import describe_evidence

KEY = jax.random.key(0)
SQUARE = pscd.Box(-1.0, 1.3, shape=2)
LANDSCAPES = {
    "bowl": lambda x: jnp.sum(np.array([1, 30]) * (x - 0.3) ** 2),
    "four equal wells": lambda x: jnp.sum((x**2 - 0.25) ** 2),
    "shallow ripples": lambda x: x @ x - 1e-3 * jnp.sum(jnp.cos(400 * x)),
    "fine ripples": lambda x: jnp.sum(
        (1e4 * x) ** 2 / 50 + 1 - jnp.cos(3e4 * jnp.stack([x.sum(), x[0] - x[1]]))
    ),
    "rounding floor": lambda x: 1 - jnp.prod(jnp.cos(x) ** 2 + jnp.sin(x) ** 2) * jnp.cos(jnp.sum(x) - 1),
    "twenty-five wells": lambda x: jnp.sum(0.1 * x - jnp.cos(4 * np.pi * (x - 0.15))),
}


def landscape(x, which):
    return jax.lax.switch(which, list(LANDSCAPES.values()), x)


def solve(name, seed=0, **settings):
    args = (np.int32(list(LANDSCAPES).index(name)),)
    solver = pscd.Auto(**settings)
    return pscd.minimize(landscape, SQUARE, key=jax.random.key(seed), args=args, solver=solver, fused=False)


def cost(result):
    return int(result.nfev + result.ngev)


def test_one_basin_ends_early_and_every_start_is_a_hit():
    result = solve("bowl")
    evidence = result.evidence
    assert result.success and cost(result) < 1000
    assert evidence.hits == evidence.starts >= 6 and evidence.distinct == 1
    assert result.minima.count == 1 and result.minima.hits[0] >= evidence.hits
    assert f"{evidence.hits} of {evidence.starts} independent starts ended at this value" in str(result)
    assert "certify should settle it" in str(result)


def undefined_region(x):
    squares = jnp.sum((x - np.array([-1, -1, 0])) ** 2)
    slope = 5 - x[0] - 0.5 * x[1] + 0.1 * x[2] ** 2
    return jnp.where(squares > 6, jnp.nan, jnp.minimum(4 * squares, slope))


def long_valley(b):
    t = np.linspace(7.5, 12.3, 40)
    y = -2500 * (47 + t) ** (-1 / 0.93) + 2e-3 * np.sin(40 * t)
    return jnp.sum((b[0] * (b[1] + t) ** (-1 / b[2]) - y) ** 2)


@jax.jit
def solve_in_three_variables(is_valley, lower, upper, key):
    """One compiled loop serves these long runs."""
    box = pscd.Box(lower, upper)
    return pscd.minimize(lambda x: jax.lax.cond(is_valley, long_valley, undefined_region, x), box, key=key)


def test_descents_do_not_creep_along_the_edge_of_an_undefined_region():
    """Most descents run into the edge. Followed along it, they cost over 12,000 evaluations a run."""
    upper = np.full(3, 2.0)
    results = [solve_in_three_variables(False, -upper, upper, jax.random.key(seed)) for seed in range(16)]
    assert all(result.success and result.fun < 1e-10 for result in results)
    assert np.mean([cost(result) for result in results]) < 9000


def test_finishing_pruned_descents_in_a_long_valley_does_not_prolong_the_run_without_end():
    """Each of them costs thousands of evaluations, and ends at the one minimum."""
    result = solve_in_three_variables(True, np.array([-1e4, 1, 0.1]), np.array([-100.0, 200, 3]), KEY)
    assert result.success and result.fun < 1e-4 and cost(result) < 30_000


def test_thoroughness_scales_the_cost():
    hasty, usual, thorough = (cost(solve("bowl", thoroughness=each)) for each in (0.25, 1, 3))
    assert 3 * hasty < usual < thorough / 2.5


def test_a_tolerance_makes_shallow_minima_count_as_one():
    tolerant = solve("shallow ripples", tolerance=10)
    assert tolerant.success and tolerant.evidence.distinct == 1
    assert cost(tolerant) < cost(solve("shallow ripples")) / 2


def test_gains_at_the_level_of_rounding_do_not_prolong_the_run():
    result = solve("rounding floor")
    assert result.success and result.fun < 1e-14 and cost(result) < 2500


@pytest.mark.parametrize("seed", range(2))
def test_ripples_a_ten_thousandth_of_the_box_apart_are_told_apart(seed):
    result = solve("fine ripples", seed)
    assert result.success and result.fun < 1e-10
    assert result.minima.count > 3 and np.abs(result.minima.x[1]).max() < 1e-3


def test_minima_with_equal_values_are_one_value_but_distinct_minima():
    result = solve("four equal wells")
    found = np.asarray(result.minima.x[: result.minima.count])
    assert result.evidence.distinct == 1
    np.testing.assert_allclose(np.abs(found), 0.5, atol=1e-6)
    assert len({tuple(signs) for signs in np.sign(found)}) == len(found) == 4


def test_all_minima_in_one_call():
    minima = solve("twenty-five wells", max_minima=60).minima
    found = np.asarray(minima.x[: minima.count])
    # Along a side there are five wells, and the lower bound is none, since the function falls away from it.
    wells = 0.15 + 0.5 * np.arange(-2, 3) - np.arcsin(0.1 / (4 * np.pi)) / (4 * np.pi)
    distances = np.abs(found[..., None] - wells)
    assert distances.min(axis=2).max() < 1e-6
    assert len({tuple(cell) for cell in distances.argmin(axis=2)}) == len(found) == 25
    assert minima.fun.shape == (60,) and np.all(minima.hits[:25] >= 1) and np.all(minima.hits[25:] == 0)


@pytest.mark.parametrize("seed", range(3))
def test_flat_minima_in_float32_are_listed_once(seed):
    def wells(x):
        return 1000 + (x[0] ** 2 - 0.25) ** 2 + x[1] ** 4

    box = pscd.Box(np.float32([-1, -1]), np.float32([1.3, 1.3]))
    minima = pscd.minimize(wells, box, key=jax.random.key(seed), fused=False).minima
    assert minima.count == 2 and sorted(np.sign(minima.x[:2, 0])) == [-1, 1]


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ((40, 12, 3, 1 / 41), "12 of 40 independent starts ended at this value, so it is almost surely"),
        ((40, 2, 30, 0.6, 1e4), "2 of 40 independent starts ended at this value, and a long search"),
        ((9, 1, 9, 0.9, 10, True), "reached 0, so no lower minimum exists"),
        ((30, 0, 28, 0.9, 99), "Only moves between minima led to this value, and the search was short"),
        (([9, 9], [5, 1], [2, 7], [0.1, 0.7]), "In 1 of 2 runs"),
    ],
)
def test_the_sentence_says_what_the_starts_found(counts, words):
    evidence = pscd.Evidence(*map(np.asarray, counts))
    result = pscd.Result(np.zeros(2), 0, None, 0, 0, 0, pscd.Status.CONVERGED, True, evidence=evidence)
    assert words in describe_evidence(result)
    assert describe_evidence(result.replace(status=pscd.Status.TARGET_MET)) == ""


@pytest.mark.parametrize(
    "setting",
    [{"thoroughness": 0}, {"thoroughness": np.inf}, {"thoroughness": "high"}, {"tolerance": -1},
     {"tolerance": np.nan}, {"max_minima": 0}, {"max_minima": 2.5}],
)  # fmt: skip
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(setting))} must be"):
        pscd.Auto(**setting)
