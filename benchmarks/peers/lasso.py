"""The Lasso on dense, correlated data: `CoordinateDescent` against scikit-learn, once compiled.

Both get the data in their own layout. Each "to 1e-8" run stops as early as it can and still be within 1e-8,
relative, of the least objective. Run: python -m benchmarks.peers.lasso

The penalty is a fraction of the one at which every weight is zero.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso, lasso_path

import pscd_jax as pscd
from benchmarks.common import pages

ROWS, FEATURES, USED, ACCURACY = 2000, 500, 25, 1e-8


def squared_error(predictions: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((predictions - y) ** 2) / 2


def make_data(correlation: str, rows: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The features, the targets, and the least penalty at which every weight is 0."""
    random = np.random.default_rng(0)
    A = np.asfortranarray(random.normal(size=(rows, FEATURES)))
    if correlation == "neighbours 0.9":
        for j in range(1, FEATURES):
            A[:, j] = 0.9 * A[:, j - 1] + np.sqrt(1 - 0.9**2) * A[:, j]
    else:
        A[:] = np.sqrt(0.5) * (A + random.normal(size=(rows, 1)))
    y = A[:, :: FEATURES // USED] @ random.normal(size=USED) + random.normal(size=rows)
    return A, y, float(np.abs(A.T @ y).max() / rows)


def seconds(run: Callable[[], Any], most: int = 40, enough: float = 3.0) -> float:
    """The least wall time, after one run that may compile. Slow runs are repeated less often."""
    times: list[float] = []
    while len(times) < 3 or (len(times) <= most and sum(times[1:]) < enough):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def ours(model: pscd.LinearModel, y: np.ndarray, **options: Any) -> pscd.Result:
    return pscd.minimize(model, x0=np.zeros(FEATURES), args=(y,), solver=pscd.CoordinateDescent(), **options)


def compare(correlation: str, rows: int, share: float) -> list[str]:
    """One row of the table. The penalty is `share` of the one at which every weight is 0."""
    A, y, largest = make_data(correlation, rows)
    model = pscd.LinearModel(A, squared_error, l1=share * largest)

    def peer(tol: float, gram: bool) -> np.ndarray:
        options = {"fit_intercept": False, "copy_X": False, "max_iter": 100_000}
        return Lasso(share * largest, tol=tol, precompute=gram, **options).fit(A, y).coef_

    target = float(model(peer(1e-13, True), y)) * (1 + ACCURACY)
    tol = next(tol for tol in 10 ** -np.arange(2, 13, 0.5) if model(peer(tol, True), y) <= target)
    assert ours(model, y, target=target).success and ours(model, y).fun <= target
    to_target, to_end = seconds(lambda: ours(model, y, target=target)), seconds(lambda: ours(model, y))
    plain, gram = (seconds(functools.partial(peer, tol, gram)) for gram in (False, True))
    times = (f"{1e3 * each:.0f}" for each in (to_target, to_end, plain, gram))
    print(*(row := [correlation, f"{rows:,}", str(share), *times]), flush=True)
    return row


def compare_paths() -> str:
    A, y, largest = make_data("neighbours 0.9", ROWS)
    penalties = largest * np.geomspace(1, 0.05, 50)

    def fit(A: jax.Array, penalty: jax.Array) -> pscd.Result:
        return ours(pscd.LinearModel(A, squared_error, l1=penalty), y)

    path = functools.partial(jax.jit(jax.vmap(fit, (None, 0))), jnp.asarray(A), penalties)
    mapped, peer = seconds(path), seconds(lambda: lasso_path(A, y, alphas=penalties, tol=1e-6)[1])
    return f"A path of 50 penalties under `vmap` takes {mapped / peer:.0f} times as long as `lasso_path`."


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = [(name, ROWS, share) for name in ("neighbours 0.9", "all pairs 0.5") for share in (0.1, 0.01)]
    cases += [("neighbours 0.9", factor * ROWS, 0.1) for factor in (10, 100)]
    headings = ["Correlation", "Rows", "Penalty", "Ours", "Ours, to full precision", "scikit-learn"]
    table = pages.table([*headings, "scikit-learn, `precompute`"], [compare(*case) for case in cases])
    print(text := f"{table}\n\n{compare_paths()}")
    pages.rewrite("benchmarks.md", "lasso", text)


if __name__ == "__main__":
    main()
