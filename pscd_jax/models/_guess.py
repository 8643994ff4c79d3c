"""A first guess at a model's peaks, and at whether they point up or down, by stepwise regression.

    add a peak: the one that best matches the residuals, or a split of a known one, whichever refits best
    when all are placed: take each out in turn, and add one again

It runs in NumPy, on pseudo-Voigt profiles and a polynomial, so that nothing is compiled for each count.
"""

from typing import NamedTuple

import numpy as np

# The data are averaged down to so many points. The trial peaks have this many widths.
MAX_POINTS, WIDTHS = 400, 12
# Levenberg-Marquardt's iterations for a trial, and for the trial that is kept.
TRIAL_ITERATIONS, ITERATIONS = 7, 25
# So many of the known peaks are tried for a split, the largest first.
MAX_SPLITS = 5
# Dips, or peaks of both signs, are taken if they leave less than this fraction of the misfit.
DIP_GAIN, MIXED_GAIN = 0.8, 0.5


class PeakGuess(NamedTuple):
    misfit: float
    peaks: np.ndarray  # a row for each: height, centre, log of the half width, Lorentzian fraction
    sign: int  # of all heights; 0 if they differ

    def curve(self, x: np.ndarray) -> np.ndarray:
        return self.peaks[:, 0] @ _profiles(x, self.peaks)[0]


def guess_peaks(
    x: np.ndarray, y: np.ndarray, count: int, fractions: tuple[float, float], degree: int, sign: int | None
) -> PeakGuess:
    """For `count` peaks on a polynomial; -1 is none. `x` is sorted, and `sign` is None if it is unknown."""
    points = max(MAX_POINTS, 60 * count)
    if x.size > 2 * points:
        edges = np.linspace(0, x.size, 2 * points + 1).astype(int)
        x, y = (np.add.reduceat(each, edges[:-1]) / np.diff(edges) for each in (x, y))
    first, span, size = x[0], np.ptp(x), np.ptp(y) or 1.0
    regression = PeakRegression((x - first) / span, y / size, fractions, degree)
    if sign is not None:
        best = regression.build(count, sign)
    else:
        up, down = regression.build(count, 1), regression.build(count, -1)
        best = down if down.misfit < DIP_GAIN * up.misfit else up
    best = regression.exchange(best)
    if sign is None and count > 1 and (mixed := regression.build(count, 0)).misfit < MIXED_GAIN * best.misfit:
        best = regression.exchange(mixed)
    return best._replace(peaks=best.peaks * [size, span, 1, 1] + [0, first, np.log(span), 0])


class PeakRegression:
    """Peaks on `x` from 0 to 1, with the polynomial projected out."""

    def __init__(self, x: np.ndarray, y: np.ndarray, fractions: tuple[float, float], degree: int) -> None:
        self.x, self.basis = x, np.linalg.qr(np.vander(x - 0.5, degree + 1))[0]
        spacing = np.median(np.diff(np.unique(x)))
        self.y, self.limits = self._projected(y), np.array([[0, 1], [np.log(spacing / 2), 0], fractions]).T
        rows = [
            [1, centre, np.log(width), np.mean(fractions)]
            for width in np.geomspace(spacing, max(0.25, spacing), WIDTHS)
            for centre in x[np.unique(np.round(2 * x / width), return_index=True)[1]]
        ]
        self.trials = np.array(rows)
        self.atoms = self._projected(_profiles(self.x, self.trials)[0])

    def build(self, count: int, sign: int) -> PeakGuess:
        guess = PeakGuess(np.inf, np.zeros((0, 4)), sign)
        for _ in range(count):
            guess = self._with_one_more(guess)
        return guess

    def exchange(self, best: PeakGuess) -> PeakGuess:
        count = len(best.peaks)
        for turn in range(count * (count > 1)):
            weakest = np.argsort(abs(best.peaks[:, 0]) * np.exp(best.peaks[:, 2] / 2))[turn]
            fewer = self._refit(np.delete(best.peaks, weakest, axis=0), best.sign, TRIAL_ITERATIONS)
            best = min(best, self._with_one_more(fewer), key=lambda guess: guess.misfit)
        return best

    def _with_one_more(self, guess: PeakGuess) -> PeakGuess:
        peaks, sign = guess.peaks, guess.sign
        residuals, jacobian = self._linearized(peaks)
        slopes, norms = -self.atoms @ residuals, np.einsum("ij,ij->i", self.atoms, self.atoms)
        # What the known peaks could take over counts for nothing.
        remaining = norms - np.sum((self.atoms @ np.linalg.qr(jacobian.T)[0]) ** 2, axis=1)
        remaining = np.maximum(remaining, 0.02 * norms + 1e-30)
        best = np.argmax((sign * slopes if sign else abs(slopes)) / np.sqrt(remaining))
        starts = [np.vstack([peaks, self.trials[best] * [slopes[best] / remaining[best] / 2, 1, 1, 1]])]
        for i in np.argsort(-abs(peaks[:, 0]) * np.exp(peaks[:, 2]))[:MAX_SPLITS]:
            half, shift = peaks[i] * [0.7, 1, 1, 1] - [0, 0, 0.4, 0], [0, np.exp(peaks[i, 2]) / 2, 0, 0]
            starts.append(np.vstack([np.delete(peaks, i, axis=0), half - shift, half + shift]))
        trials = [self._refit(start, sign, TRIAL_ITERATIONS) for start in starts]
        return self._refit(min(trials, key=lambda trial: trial.misfit).peaks, sign, ITERATIONS)

    def _refit(self, peaks: np.ndarray, sign: int, iterations: int) -> PeakGuess:
        heights = [[0 if sign > 0 else -np.inf], [0 if sign < 0 else np.inf]]
        lower, upper = np.tile(np.hstack([heights, self.limits]), len(peaks))
        point, damping = np.clip(peaks.ravel(), lower, upper), 0.01
        residuals, jacobian = self._linearized(point.reshape(-1, 4))
        for _ in range(iterations):
            gradient, misfit = jacobian @ residuals, residuals @ residuals
            free = ~(((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0)))
            matrix = (jacobian @ jacobian.T) * np.outer(free, free)
            step = np.linalg.solve(matrix + np.diag(damping * np.diag(matrix) + 1e-12), gradient * free)
            trial = np.clip(point - step, lower, upper)
            found = self._linearized(trial.reshape(-1, 4))
            if (gain := misfit - found[0] @ found[0]) > 0:
                point, (residuals, jacobian) = trial, found
            damping = max(damping / 5, 1e-9) if gain > 0 else 10 * damping
            if 0 <= gain < 1e-5 * misfit:
                break
        return PeakGuess(float(residuals @ residuals), point.reshape(-1, 4), sign)

    def _linearized(self, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.stack(_profiles(self.x, peaks), axis=1).reshape(-1, self.x.size)
        return self._projected(peaks[:, 0] @ slopes[::4]) - self.y, self._projected(slopes)

    def _projected(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self.basis) @ self.basis.T


def _profiles(x: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slopes of each peak in its four parameters."""
    height, centre, log_width, fraction = peaks.T[..., None]
    u = (x - centre) * np.exp(-log_width)
    gaussian, lorentzian = np.exp2(-np.minimum(u * u, 100)), 1 / (1 + u * u)
    slope = 2 * height * u * ((1 - fraction) * np.log(2) * gaussian + fraction * lorentzian * lorentzian)
    difference = lorentzian - gaussian
    return gaussian + fraction * difference, slope * np.exp(-log_width), slope * u, height * difference
