"""A first guess at a model's peaks, and whether they point up or down: orthogonal matching pursuit.

See Pati, Rezaiifar and Krishnaprasad, "Orthogonal matching pursuit", Asilomar Conference, 1993.
"""

from typing import NamedTuple

import numpy as np

# The data are averaged down to so many points. The trial peaks have this many widths.
MAX_POINTS, WIDTHS = 600, 14
# After all peaks are placed, each is placed again so many times.
SWEEPS = 2
# Peaks of both signs are allowed if they leave less than this fraction of what peaks of one sign leave.
MIXED_GAIN = 0.3


class PeakGuess(NamedTuple):
    sign: int  # 0 for both
    heights: np.ndarray
    centres: np.ndarray
    widths: np.ndarray  # half of the full width at half maximum
    misfit: float


def guess_peaks(x: np.ndarray, y: np.ndarray, count: int, degree: int, sign: int | None) -> PeakGuess:
    """For `count` peaks on a polynomial; -1 is none. `x` is sorted, and `sign` is None if it is unknown."""
    if x.size > MAX_POINTS:
        edges = np.linspace(0, x.size, MAX_POINTS + 1).astype(int)
        x, y = (np.add.reduceat(each, edges[:-1]) / np.diff(edges) for each in (x, y))
    span, spacing = np.ptp(x), np.median(np.diff(np.unique(x)))
    widths = np.geomspace(spacing, max(span / 4, spacing), WIDTHS)
    places = [x[np.unique(np.round((x - x[0]) / (width / 2.5)), return_index=True)[1]] for width in widths]
    centres, widths = np.concatenate(places), np.repeat(widths, list(map(len, places)))
    squares = ((x[None] - centres[:, None]) / widths[:, None]) ** 2
    atoms = 0.7 * np.exp2(-np.minimum(squares, 100)) + 0.3 / (1 + squares)
    background = np.vander((x - x.mean()) / span, degree + 1).T
    norms = np.einsum("ij,ij->i", atoms, atoms)

    def pursue(sign: int) -> PeakGuess:
        chosen: list[int] = []
        for step in range(count * (1 + SWEEPS)):
            chosen = chosen[1:] if step >= count else chosen
            basis = np.linalg.qr(np.vstack([background, atoms[chosen]]).T)[0]
            slopes = atoms @ (y - basis @ (basis.T @ y))
            remaining = np.maximum(norms - np.sum((atoms @ basis) ** 2, axis=1), 1e-3 * norms)
            chosen.append(int(np.argmax((sign * slopes if sign else abs(slopes)) / np.sqrt(remaining))))
        columns = np.vstack([atoms[chosen], background]).T
        heights = np.linalg.lstsq(columns, y)[0]
        heights[:count] = np.where(sign * heights[:count] < 0, 0, heights[:count])
        misfit = float(np.sum((y - columns @ heights) ** 2))
        return PeakGuess(sign, heights[:count], centres[chosen], widths[chosen], misfit)

    if sign is not None:
        return pursue(sign)
    # Dips between the peaks of a crowded spectrum can fit nearly as well, and peaks are the more common.
    up, down, mixed = pursue(1), pursue(-1), pursue(0)
    best = down if down.misfit < 0.7 * up.misfit else up
    return mixed if mixed.misfit < MIXED_GAIN * best.misfit else best
