import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conformance import Conformance
from landscapes import arguments, solve

import pscd_jax as pscd
from pscd_jax import problems
from pscd_jax.solvers.auto.archive import ranks
from pscd_jax.solvers.auto.moves import Pursuit
from pscd_jax.solvers.auto.moves.base import normal
from pscd_jax.solvers.auto.moves.scan import CELLS, Grid, Scan
from pscd_jax.study._definitions import define_solver, is_same_solver

KEY = jax.random.key(0)


class TestAuto(Conformance):
    solver = pscd.Auto()


@pytest.mark.parametrize(
    ("name", "mean_cost"),
    [("WF", 200), ("GKLS-3h-1", 3000), pytest.param("LJ-13", 8000, marks=pytest.mark.slow)],
)
def test_finds_the_global_minimum_cheaply(name, mean_cost):
    problem = problems.get(name)
    result = pscd.minimize_many(
        problem.fun, problem.box, key=KEY, runs=16, args=problem.args, target=problem.target
    )
    assert result.success.all() and np.mean(result.nfev + result.ngev) < mean_cost


def test_a_thousand_separable_variables_cost_no_more_than_a_few():
    rastrigin, shift = problems.get("RG-1000"), np.random.default_rng(0).uniform(-4, 4, 1000)
    result = pscd.minimize(lambda x: rastrigin.fun(x - shift), rastrigin.box, key=KEY, target=1e-8)
    assert result.success and result.nfev + result.ngev < 2000


def test_stops_by_itself_with_the_distinct_minima_best_first():
    problem = problems.get("MHB")
    result = pscd.minimize(problem.fun, problem.box, key=KEY)
    assert result.status == pscd.Status.CONVERGED and result.success
    assert result.nfev + result.ngev < 5000
    minima = result.minima
    assert minima.count == 4 and np.all(np.diff(minima.fun[:4]) > 0) and np.all(minima.fun[4:] == np.inf)
    np.testing.assert_array_equal(minima.x[0], result.x)
    np.testing.assert_allclose(jax.vmap(problem.fun)(minima.x[:4]), minima.fun[:4], atol=1e-12)
    np.testing.assert_allclose(jax.vmap(jax.grad(problem.fun))(minima.x[:4]), 0, atol=1e-5)


@pytest.mark.parametrize("options", [{"scale": 1e-12}, {"scale": 1e12}, {"unit": 1e-19}, {"offset": 1e4}])
def test_units_and_offset_do_not_change_the_cost(options):
    def mean_cost(args):
        runs = [solve("auto", args, seed=seed, target=args[4] + 1e-6 * args[3]) for seed in range(20)]
        assert all(run.success for run in runs)
        return np.mean([run.nfev + run.ngev for run in runs])

    assert mean_cost(arguments("ripples", **options)) == pytest.approx(
        mean_cost(arguments("ripples")), rel=0.2
    )


def test_with_a_cap_it_goes_on_and_knows_that_it_holds_a_minimum():
    result = solve("auto", arguments("ripples"), max_evals=20_000)
    assert result.status == pscd.Status.BUDGET_SPENT and result.nfev + result.ngev == 20_000
    assert result.success and result.fun < 1e-15


def test_a_scan_finds_each_coordinates_lowest_dip():
    grid = Grid(jnp.zeros(3), jnp.full(3, 1 / CELLS), np.int32([1, 5, 46]), np.int32([0, 7, 20]))
    centre = np.array([0.2, 0.5, 2.0])
    slopes = jax.vmap(jax.grad(lambda x: jnp.sum((x - centre) ** 2 - 0.02 * jnp.cos(30 * (x - centre)))))

    @jax.jit
    def scan(grid):
        points = jax.vmap(grid.point)(np.arange(CELLS, dtype=np.int32))
        return Scan.create(None, points[:3]).integrate(grid, slopes(points))

    np.testing.assert_allclose(scan(grid).bottom, [0.2, 0.5, 1 - 1 / CELLS], atol=2e-3)


def test_ranks_agree_with_a_stable_sort():
    values = np.array([3, 1, np.inf, 1, -2, np.inf])
    np.testing.assert_array_equal(ranks(values), np.argsort(np.argsort(values, stable=True)))


def test_normal_numbers_are_standard_and_finite():
    numbers = np.asarray(normal(jnp.arange(10_000) / 10_000))
    assert abs(numbers.mean()) < 1e-3 and numbers.std() == pytest.approx(1, abs=0.02)


def test_the_polish_must_be_a_local_solver():
    with pytest.raises(TypeError, match="polish must be a local solver"):
        pscd.Auto(polish=pscd.PSCD())


def first_state(solver, fun, **options):
    """The shapes of the solver's state, which nothing is compiled for."""
    search = pscd.Search(fun, pscd.Box(-1, 1, shape=3), key=KEY, solver=solver, **options)
    return jax.eval_shape(search.init).state


def test_a_named_polish_is_used_on_a_fit_too():
    fit = pscd.LeastSquares(lambda x: x - 0.3)
    default, named = (first_state(pscd.Auto(polish), fit) for polish in (None, pscd.QuasiNewton()))
    assert Pursuit in map(type, default.shared.moves) and Pursuit not in map(type, named.shared.moves)


def test_quasi_newton_gives_way_where_there_are_constraints():
    rule = pscd.Constraint(jnp.sum, upper=1.0)
    default, named = (
        first_state(pscd.Auto(polish), jnp.sum, constraints=rule) for polish in (None, pscd.QuasiNewton())
    )
    assert type(named.round.polish.descent) is type(default.round.polish.descent)


def test_stored_solvers_tell_a_named_polish_from_the_former_default():
    default, named = pscd.Auto(), pscd.Auto(pscd.QuasiNewton())
    assert [pickle.loads(pickle.dumps(each)) for each in (default, named)] == [default, named]
    assert is_same_solver(repr(named), default) and is_same_solver(repr(named), named)
    assert not is_same_solver(define_solver(named), default)
    assert not is_same_solver(define_solver(default), named)


class SignDescent(pscd.Solver):
    """A polish that treats each coordinate by itself, and whose steps no rounding error can change."""

    def init(self, objective, key):
        return objective, jnp.asarray(0.25, objective.dtype)

    def step(self, objective, length):
        start, before = objective.best_x, objective.best_value
        objective, gradient = objective.gradient(start)
        objective, value = objective.value(start - length * jnp.sign(gradient))
        return objective, jnp.where(value < before, length, length / 3)

    def report(self, objective, length):
        return pscd.Report(
            jnp.where(length < 1e-3, pscd.Status.CONVERGED, pscd.Status.RUNNING), length < 1e-3
        )


def test_fixed_coordinates_at_the_end_leave_the_search_as_it_is():
    """Every move has had its turns by then. So thorough a search has not yet checked optimality."""

    def fun(x):
        z = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]]) @ x[:3]
        return jnp.sum(z**2 - 10 * jnp.cos(6 * z))

    def solve(fixed):
        box, solver = pscd.Box([-4] * 3 + fixed, [5] * 3 + fixed), pscd.Auto(SignDescent(), thoroughness=100)
        return pscd.minimize(fun, box, key=KEY, solver=solver, target=-31, max_evals=3000, fused=True)

    plain, padded = solve([]), solve([0, 0, 7, -1, 0])
    assert (padded.nfev, padded.ngev, padded.nit) == (plain.nfev, plain.ngev, plain.nit)
    np.testing.assert_allclose(padded.minima.x[:, :3], plain.minima.x, atol=1e-6)
