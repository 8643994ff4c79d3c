"""What a plain call compiles, and how the stepwise and the fused loop relate."""

import io
import sys
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ripples import BOX, KEY, ripples
from support import Recorder, assert_same_bits, compiles, in_loop

import pscd_jax as pscd
from pscd_jax import Status
from pscd_jax._run import advice, stepwise
from pscd_jax._run.fused import FusedDriver
from pscd_jax._util import chunk_size


def minimize(fun=ripples, box=BOX, **options):
    return pscd.minimize(fun, box, **({"key": KEY, "args": (0.3,)} | options))


def search(fun=ripples, **options):
    return pscd.Search(fun, BOX, **({"key": KEY, "args": (0.3,)} | options))


def test_a_new_function_compiles_only_its_value_and_its_gradient():
    minimize(max_evals=100)
    box = pscd.Box({"a": -1.0, "b": np.zeros(2)}, {"a": 1.0, "b": np.ones(2)})
    with compiles() as count:
        result = minimize(lambda p, shift: (p["a"] - shift) ** 2 + jnp.sum(p["b"] ** 3), box, max_evals=100)
    assert len(count) == 2
    np.testing.assert_allclose(result.x["a"], 0.3)


def test_another_variable_or_constraint_needs_no_new_solver():
    def solve(size, rows):
        rule = pscd.Constraint(lambda x: x[:rows], lower=0.5)
        with compiles() as count:
            result = minimize(
                lambda x, shift: jnp.sum((x - shift) ** 2), pscd.Box(-1, 1, shape=size), constraints=rule
            )
        assert result.success and result.minima.x.shape[1] == size
        np.testing.assert_allclose(result.x, [0.5] * rows + [0.3] * (size - rows), atol=1e-6)
        np.testing.assert_allclose(result.multipliers, [-0.4] * rows, atol=1e-5)
        return len(count)

    solve(3, 1)
    assert solve(5, 3) == 3  # The value, the derivatives and the residuals' Jacobian.


@pytest.mark.parametrize("limits", [{"max_evals": 3}, {"max_values": 700}, {"target": 30.0}])
def test_points_that_are_handed_over_in_groups_give_the_run_of_single_points(limits):
    """With an aux, the host hands each value back before it takes the next point."""
    grouped, single = Recorder(ripples), Recorder(ripples)
    result = minimize(grouped, **limits)
    other = minimize(lambda x, shift: (single(x, shift), x), has_aux=True, **limits)
    assert_same_bits([result, grouped.points], [other.replace(aux=None), single.points])
    assert len(grouped.values) <= result.nfev and np.array_equal(other.aux, other.x)
    assert sum(value <= limits.get("target", -1) for value in grouped.values) <= 1


def test_minimize_and_search_share_their_programs_and_their_bits():
    first = minimize(max_evals=700)
    with compiles() as count:
        second = search(max_evals=700).run(time_limit=600)
    assert count == []
    assert_same_bits(first, second)


def test_the_fused_loop_is_the_one_under_jit():
    with in_loop(fused=True):
        fused = minimize(max_evals=1500, fused=True)
    with in_loop(fused=False):
        apart = minimize(max_evals=1500, fused=False)
    assert_same_bits(fused, jax.jit(lambda key: minimize(key=key, max_evals=1500))(KEY))
    assert jax.tree.structure(fused) == jax.tree.structure(apart)
    assert jax.tree.map(jax.typeof, fused) == jax.tree.map(jax.typeof, apart)
    assert fused.nfev + fused.ngev == apart.nfev + apart.ngev == 1500
    np.testing.assert_allclose([fused.x, apart.x], 0.3, atol=1e-6)


def test_a_long_run_goes_on_in_the_fused_loop_wherever_it_is_cut(monkeypatch):
    monkeypatch.setattr(stepwise, "FUSE_AFTER", 500)
    with mock.patch.object(FusedDriver, "advance", autospec=True, side_effect=FusedDriver.advance) as fused:
        whole = minimize(max_evals=3000)
    assert fused.called and whole.x.shape == whole.minima.x.shape[1:] == (3,)
    monkeypatch.setattr(chunk_size, "SECONDS", 0)
    assert_same_bits(search(max_evals=3000).run(callback=lambda result: None), whole)
    assert whole.nfev + whole.ngev == 3000 and whole.success


def test_a_pause_inside_a_step_repeats_no_evaluation(monkeypatch, tmp_path):
    calls = []

    def fun(x, shift):
        jax.debug.callback(lambda: calls.append(None))
        return ripples(x, shift)

    whole, needed = search(fun, max_evals=300).run(), len(calls)
    monkeypatch.setattr(chunk_size, "SECONDS", 0)
    monkeypatch.setattr(stepwise, "PATIENCE", 0)
    seen = []

    def stops_inside_a_step(result):
        seen.append(int(result.nit))
        return result.nfev > 60 and seen[-3:] == [seen[-1]] * 3

    calls.clear()
    paused = search(fun, max_evals=300).run(callback=stops_inside_a_step, checkpoint=tmp_path / "run.npz")
    assert paused.status == Status.STOPPED
    np.testing.assert_allclose(paused.fun, ripples(paused.x, 0.3))
    assert_same_bits(search(fun, max_evals=300).run(checkpoint=tmp_path / "run.npz"), whole)
    assert len(calls) == needed + 2  # Resuming checks the function at two saved points.


@pytest.mark.parametrize("solver", [None, pscd.PSCD(population=5)])
def test_a_run_that_the_time_limit_cuts_short_says_so_first(solver):
    result = minimize(solver=solver, max_evals=10**12, time_limit=0.2)
    assert result.status == Status.OUT_OF_TIME and not result.success
    assert str(result).startswith("message: The time limit was reached")
    np.testing.assert_allclose(result.fun, ripples(result.x, 0.3))


def test_a_larger_budget_takes_up_the_step_that_was_cut_short_and_repeats_no_evaluation(tmp_path):
    fun, path = Recorder(ripples), tmp_path / "run.npz"
    whole, needed = search(fun, max_evals=200).run(), len(fun.points)
    fun.clear()
    for cap in (7, 8, 61, 200):
        result = search(fun, max_evals=cap).run(checkpoint=path)
        assert result.nfev + result.ngev == cap
    assert_same_bits(result, whole)
    assert len(fun.points) == needed + 3 * 2  # Resuming checks the function at two saved points.


def test_a_slow_function_is_stopped_inside_a_step():
    def slow(x, shift):
        jax.debug.callback(lambda: time.sleep(0.2))
        return ripples(x, shift)

    assert minimize(slow, time_limit=0.5).nfev < 8


def test_progress_says_when_it_compiles(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    minimize(max_evals=300, progress=True)
    assert 0 <= screen.getvalue().find("compiling") < screen.getvalue().find("300 evaluations")


@pytest.mark.parametrize("autodiff", ["auto", "forward", "reverse"])
def test_each_mode_of_differentiation_finds_the_minimum(autodiff):
    np.testing.assert_allclose(minimize(autodiff=autodiff, max_evals=1500).x, 0.3, atol=1e-6)


def test_a_mode_that_fun_lacks_is_refused_or_replaced():
    def looping(x, shift):
        return jax.lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + ripples(x, shift)), (0, 0.0)
        )[1]

    assert minimize(looping, max_evals=1500).success
    with pytest.raises(TypeError, match="in reverse mode. Leave autodiff out"):
        minimize(looping, autodiff="reverse")


@pytest.mark.parametrize(
    ("options", "error"),
    [({"fused": "yes"}, TypeError), ({"autodiff": "back"}, ValueError), ({"time_limit": -1}, ValueError)],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        minimize(**options)


@pytest.mark.parametrize("option", [{"time_limit": 1}, {"callback": print}])
def test_a_clock_or_a_callback_under_jit_is_refused(option):
    with pytest.raises(TypeError, match=f"{next(iter(option))} needs a plain call"):
        jax.jit(lambda key: minimize(key=key, **option))(KEY)


@pytest.mark.parametrize("fused", [False, True])
def test_the_callback_hears_of_every_lower_minimum_and_changes_no_bit(fused, monkeypatch):
    def heard(seconds):
        monkeypatch.setattr(chunk_size, "SECONDS", seconds)
        monkeypatch.setattr(stepwise, "PATIENCE", 1e9)
        values = set()
        with in_loop(fused=fused):
            result = minimize(max_evals=1500, fused=fused, callback=lambda seen: values.add(float(seen.fun)))
        assert_same_bits(result, minimize(max_evals=1500, fused=fused))
        return values

    after_every_step = heard(0)
    assert len(after_every_step) > 1 and heard(1e9) == after_every_step
    assert minimize(fused=fused, callback=lambda seen: seen.fun < 1e-3).status == Status.STOPPED


def test_repeated_calls_of_a_cheap_function_get_one_piece_of_advice(monkeypatch):
    def advice_from(fun, **options):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            for _ in range(3):
                minimize(fun, max_evals=5, **options)
        return [each for each in said if "jax.jit" in str(each.message)]

    def slow(x, shift):
        jax.debug.callback(lambda: time.sleep(0.02))
        return ripples(x, shift)

    monkeypatch.setattr(sys.modules["pscd_jax._run.minimize"], "_advice", advice.JitAdvice())
    assert not advice_from(ripples)
    monkeypatch.setattr(advice, "PATIENCE", 0)
    assert not advice_from(slow) and not advice_from(ripples, time_limit=60)
    assert [each.filename for each in advice_from(ripples)] == [__file__]
    assert not advice_from(ripples)
