"""The errors of `curve_fit`: beside NIST's certified values, beside SciPy's, and in repeated experiments.

    python -m benchmarks.peers.fit_errors [--nist FOLDER] [--fits 2000]

The fits of NIST's data get no start, no target and no cap. SciPy starts at the certified answer.

Digits are over 25 of the sets: in Lanczos1 and Lanczos2 the residuals are rounding errors. A coverage is good
to 1 %, and its range is over the parameters.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jax import Array
from scipy import optimize

import pscd_jax as pscd
from benchmarks.common import nist, pages
from benchmarks.common.applied_fits import EXPERIMENTS, Experiment

# NIST certifies this many digits.
DIGITS = 11
# The residuals of these sets are the rounding errors of their data.
EXACT = ("Lanczos1", "Lanczos2")


def digits(found: Array | np.ndarray, expected: np.ndarray) -> float:
    """The digits that agree, in the worst entry. Sorting allows for terms in another order."""
    found, expected = np.sort(np.abs(found)), np.sort(np.abs(expected))
    return float(-np.log10(np.maximum(np.max(np.abs(found / expected - 1)), 10.0**-DIGITS)))


def certify(data: nist.Dataset) -> list[float]:
    """The digits of x that agree with NIST's, and those of the errors with NIST's and with SciPy's."""
    fit = pscd.curve_fit(lambda x, b: data.model(b, x), data.x, data.y, data.box, key=jax.random.key(0))
    model, jacobian = jax.jit(data.model), jax.jit(jax.jacfwd(data.model))
    _, covariance = optimize.curve_fit(
        lambda x, *b: np.asarray(model(np.array(b), x)), data.x, data.y, data.certified,
        jac=lambda x, *b: np.asarray(jacobian(np.array(b), x)),
    )  # fmt: skip
    pairs = (fit.x, data.certified), (fit.stderr, data.deviations), (fit.stderr, np.diag(covariance) ** 0.5)
    agreeing = [digits(*pair) for pair in pairs]
    row = (f"{each:14.1f}" for each in agreeing)
    print(f"{data.name:10}", *row, f"{int(fit.nfev + fit.ngev):12,}", f"{bool(fit.success)!s:>8}", flush=True)
    return agreeing


def coverage(experiment: Experiment, fits: int) -> np.ndarray:
    """For each parameter, the fraction of fits within one standard error of the truth.

    They start at the truth, so that the terms keep their order. The noise is estimated from the residuals.
    """
    truth, box = experiment.simulate(0)[0], pscd.Box(*experiment.bounds)
    noise = np.random.default_rng(0).normal(0, experiment.noise, (fits, experiment.x.size))

    def is_covered(y: Array) -> Array:
        fit = pscd.curve_fit(experiment.model, experiment.x, y, box, x0=truth, solver=pscd.GaussNewton())
        return abs(fit.x - truth) <= fit.stderr

    return np.mean(
        np.asarray(jax.jit(jax.vmap(is_covered))(experiment.model(experiment.x, truth) + noise)), 0
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear regression files")
    parser.add_argument("--fits", type=int, default=2000, help="simulated fits of each model")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    if options.nist is None or not (options.nist / "ENSO.dat").is_file():
        print("NIST's data are skipped: --nist must name a folder with its .dat files.")
    else:
        print("Digits that agree")
        print(f"{'':10} {'x, NIST':>14} {'errors, NIST':>14} {'errors, SciPy':>14}  evaluations  success")
        found = {data.name: certify(data) for data in nist.datasets(options.nist)}
        x, errors, scipy = np.min([row for name, row in found.items() if name not in EXACT], axis=0)
        rows += [
            ["Digits of NIST's certified parameters", f"{x:.1f}"],
            ["Digits of NIST's certified standard deviations", f"{errors:.1f}"],
            ["The same on Lanczos1 and Lanczos2", " and ".join(f"{found[name][1]:.1f}" for name in EXACT)],
            ["Digits of the errors of SciPy's `curve_fit`", f"{scipy:.1f}"],
        ]
    for name in ("2 Gaussians", "2 exponentials", "ring-down"):
        covered = 100 * coverage(EXPERIMENTS[name], options.fits)
        rows.append(
            [f"Intervals that cover the truth: {name}", f"{covered.min():.1f} to {covered.max():.1f} %"]
        )
    print(text := pages.table(["Measure", "Figure"], rows))
    if options.nist and options.fits == parser.get_default("fits") and len(rows) > 3:
        pages.rewrite("benchmarks.md", "fit-errors", text)


if __name__ == "__main__":
    main()
