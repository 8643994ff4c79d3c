"""Generated spectra, fitted with no start and no bounds, beside lmfit with starts from `find_peaks`.

    python -m benchmarks.peers.spectra [--spectra 200] [--first 1000]

Each has 1 to 6 overlapping peaks of one shape on a sloping background, in random units. A fit is right if it
reaches the chi-square of a fit that starts at the truth. Seeds below 1000 served for tuning.
"""

import argparse
import subprocess
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, signal, special

from benchmarks.common import pages

POINTS, SHAPES = 600, ("Gaussian", "Lorentzian", "Voigt")


class Spectrum(NamedTuple):
    shape: str
    x: np.ndarray
    y: np.ndarray
    count: int
    chi_square: float  # of a fit from the truth


def profile(shape: str, x: np.ndarray, height: float, centre: float, width: float, other: float = 0) -> Any:
    if shape == "Voigt":
        return (
            height * special.voigt_profile(x - centre, width, other) / special.voigt_profile(0, width, other)
        )
    square = ((x - centre) / width) ** 2
    return height * (np.exp(-square / 2) if shape == "Gaussian" else 1 / (1 + square))


def generate(seed: int, shape: str | None = None, count: int | None = None) -> Spectrum:
    rng = np.random.default_rng(seed)
    shape, count = shape or SHAPES[seed // 6 % 3], count or 1 + seed % 6
    u, widths = np.linspace(0, 1, POINTS), rng.uniform(0.01, 0.04, count)
    centres = np.cumsum(rng.uniform(1.5, 5, count) * (widths + np.roll(widths, 1)) / 2)
    centres += rng.uniform(0.1, max(0.9 - np.ptp(centres), 0.1)) - centres[0]
    columns = [rng.uniform(0.2, 1, count), centres / max(centres[-1] / 0.92, 1), widths]
    if shape == "Voigt":
        columns[2:] = [widths * rng.uniform(0.4, 0.9, count), widths * rng.uniform(0.1, 0.7, count)]
    truth = np.append(np.column_stack(columns), [rng.uniform(0, 2), rng.uniform(-0.5, 0.5)])

    def model(p: np.ndarray) -> np.ndarray:
        return sum(profile(shape, u, *row) for row in p[:-2].reshape(count, -1)) + p[-2] + p[-1] * u

    y = model(truth) + rng.uniform(0.005, 0.04) * rng.normal(size=POINTS)
    lower = np.append(np.zeros(truth.size - 2), [-np.inf] * 2)
    best = optimize.least_squares(lambda p: model(p) - y, truth, bounds=(lower, np.inf), x_scale="jac")
    across, up = 10 ** rng.uniform(-6, 6, 2)
    return Spectrum(shape, across * (u + rng.choice([0, -0.5, 7])), up * y, count, 2 * best.cost * up**2)


def ours(spectrum: Spectrum, **options: Any) -> float:
    import jax

    import pscd_jax as pscd

    with jax.enable_x64(True):
        model = getattr(pscd.models, spectrum.shape)(spectrum.count) + pscd.models.Polynomial(1)
        return float(pscd.curve_fit(model, spectrum.x, spectrum.y, **options).chi_square)


def lmfit_from_peaks(spectrum: Spectrum) -> float:
    """The most prominent maxima of the smoothed data give the starts. The units are brought to 1 first."""
    from lmfit import models

    x, size = (spectrum.x - spectrum.x[0]) / np.ptp(spectrum.x), np.ptp(spectrum.y)
    y, model = spectrum.y / size, models.LinearModel()
    ends = np.median(y[:20]), np.median(y[-20:])
    params = model.make_params(intercept=ends[0], slope=ends[1] - ends[0])
    smooth = signal.savgol_filter(y, 21, 3) - model.eval(params, x=x)
    places, found = signal.find_peaks(smooth, prominence=0, width=0)
    for i, k in enumerate(np.argsort(-found["prominences"])[: spectrum.count]):
        peak, width = (
            getattr(models, f"{spectrum.shape}Model")(prefix=f"p{i}_"),
            found["widths"][k] / POINTS / 2.4,
        )
        width = max(width, 0.005)
        starts = {
            "center": {"value": x[places[k]], "min": 0, "max": 1},
            "sigma": {"value": width, "min": 1e-4, "max": 1},
            "amplitude": {"value": max(smooth[places[k]], 0.01) * 2.5 * width, "min": 0},
        }
        params.update(peak.make_params(**starts))
        if spectrum.shape == "Voigt":
            params[f"p{i}_gamma"].set(value=width / 2, vary=True, expr="", min=0)
        model += peak
    with warnings.catch_warnings(action="ignore"):
        return model.fit(y, params, x=x, method="least_squares", max_nfev=5000).chisqr * size**2


METHODS = {"Ours, with no start and no bounds": ours, "lmfit, from `find_peaks`": lmfit_from_peaks}


def in_new_process(method: str) -> float:
    """Seconds for five Voigt peaks, imports included. The first run puts our solver on disk."""
    code = f"from benchmarks.peers.spectra import *; {method}(generate(1000, 'Voigt', 5))"
    for _ in range(2):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--spectra", type=int, default=200)
    parser.add_argument("--first", type=int, default=1000)
    options = parser.parse_args()
    spectra, rows = [generate(options.first + i) for i in range(options.spectra)], []
    for name, method in METHODS.items():
        right, seconds = [], []
        for spectrum in spectra:
            began = time.perf_counter()
            right.append(method(spectrum) <= spectrum.chi_square * (1 + 1e-5))
            seconds.append(time.perf_counter() - began)
        times = np.median(seconds), in_new_process(method.__name__)
        rows.append([name, f"{100 * np.mean(right):.1f} %", *(f"{each:.2f}" for each in times)])
    headings = ["Method", "Right answers", "Median seconds", "Five Voigt peaks in a new process, seconds"]
    print(text := pages.table(headings, rows))
    if vars(options) == vars(parser.parse_args([])):
        pages.rewrite("benchmarks.md", "spectra", text)


if __name__ == "__main__":
    main()
