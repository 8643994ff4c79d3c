"""Study folders and checkpoints stay usable when a later release adds a setting."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pscd_jax as pscd
from pscd_jax import problems, study
from pscd_jax._run.checkpoint import entries as checkpoint
from pscd_jax._run.checkpoint import fingerprint
from pscd_jax.study import _definitions
from pscd_jax.study._definitions import is_same_solver

DESCENT = "GradientDescent(rule=Lipschitz(constants=None), tolerances=Tolerances(xtol=0.0))"


@pytest.mark.parametrize(
    ("stored", "solver", "same"),
    [
        ("Auto(polish=QuasiNewton())", pscd.Auto(), True),
        ("Auto()", pscd.Auto(), True),
        ("Auto()", pscd.Auto(polish=pscd.GradientDescent()), False),
        ("PSCD(population=50)", pscd.PSCD(population=50), True),
        ("PSCD(population=50)", pscd.PSCD(), False),
        ("PSCD(population=500)", pscd.PSCD(population=50), False),
        ("PSCD(block=1)", pscd.PSCD(population=50), False),
        ("PSCD(removed=1)", pscd.PSCD(), False),
        ("QuasiNewton()", pscd.Auto(), False),
        (DESCENT, pscd.GradientDescent(), True),
        (DESCENT, pscd.GradientDescent(accelerate=True), False),
        (DESCENT, pscd.GradientDescent(gtol=0.1), False),
        (None, pscd.Auto(), False),
    ],
)
def test_a_stored_solver_may_lack_only_settings_at_their_default(stored, solver, same):
    assert is_same_solver(stored, solver) is same


def test_a_renamed_class_is_known_by_its_former_name(monkeypatch):
    stored = DESCENT.replace("Tolerances", "Former")
    assert not is_same_solver(stored, pscd.GradientDescent())
    monkeypatch.setitem(_definitions.FORMER_NAMES, "Tolerances", ("Former",))
    assert is_same_solver(stored, pscd.GradientDescent())


def test_a_folder_from_before_a_setting_was_added_resumes(tmp_path):
    def run(solver):
        return study.run(
            [problems.get("BO")], {"mine": solver}, runs=1, max_evals=20, out=tmp_path,
            curves=False, figures=False, progress=False,
        )  # fmt: skip

    run(pscd.CoordinateSearch())
    (file,) = tmp_path.glob("cells/*.json")
    content = json.loads(file.read_text())
    content["origin"]["solver"], content["cell"]["fun"] = "CoordinateSearch()", [123.0]
    file.write_text(json.dumps(content))
    assert run(pscd.CoordinateSearch()).cells[0].fun.tolist() == [123.0]
    with pytest.raises(ValueError, match="holds another study"):
        run(pscd.CoordinateSearch(restarts=3))


def test_a_checkpoint_from_before_a_key_was_added_resumes(tmp_path, monkeypatch):
    def bowl(x):
        return jnp.sum(x**2)

    def run():
        box, solver = pscd.Box(-1, 2, shape=2), pscd.QuasiNewton()
        return pscd.Search(bowl, box, key=jax.random.key(0), solver=solver).run(checkpoint=tmp_path / "a.npz")

    def describe_with(mirrored):
        def describe(inputs, key):
            return fingerprint.describe_problem(inputs, key) | {"mirrored": np.full(2, mirrored)}

        monkeypatch.setattr(checkpoint, "describe_problem", describe)

    first = run()
    monkeypatch.setitem(fingerprint.DIFFERENCES, "mirrored", "it has other mirrored coordinates")
    describe_with(False)
    with pytest.raises(ValueError, match="is damaged: it has no entry 'mirrored'"):
        run()
    monkeypatch.setitem(fingerprint.DEFAULTS, "mirrored", lambda entries: np.zeros_like(entries["log"]))
    describe_with(True)
    with pytest.raises(ValueError, match="it has other mirrored coordinates"):
        run()
    describe_with(False)
    assert run().nfev == first.nfev
