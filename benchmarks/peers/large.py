"""Constraints on many variables: an optimal control problem by collocation, beside SLSQP.

    python -m benchmarks.peers.large

Each size runs in a new process, so its seconds include compiling, and its memory is its own.
"""

import json
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import pscd_jax as pscd
from benchmarks.common import pages

NODES, MAX_PEER_NODES = (39, 126, 500, 2000, 8000), 126


def control(nodes: int) -> dict[str, Any]:
    """Bring a Van der Pol oscillator to rest with a limited force. Its cost so far is a third state."""
    step = 8 / (nodes - 1)

    def defects(z: Any) -> Any:
        x, v, _, u = z
        slopes = jnp.stack([v, (1 - x**2) * v - x + u, x**2 + v**2 + u**2])
        return jnp.hstack(
            [
                z[:3, :1] - np.array([[0], [1], [0]]),
                jnp.diff(z[:3]) - step * (slopes[:, 1:] + slopes[:, :-1]) / 2,
            ]
        )

    lower, upper = (
        np.repeat([[a], [b], [c], [d]], nodes, axis=1)
        for a, b, c, d in ([-np.inf, -0.25, -np.inf, -0.75], [np.inf, np.inf, np.inf, 1])
    )
    return {
        "fun": lambda z: z[2, -1],
        "box": pscd.Box(lower, upper),
        "x0": np.zeros((4, nodes)),
        "constraints": pscd.Constraint(defects, 0, 0),
    }


def ours(nodes: int) -> dict[str, float]:
    problem, seconds = control(nodes), []
    for _ in range(2):
        began = time.perf_counter()
        result = pscd.minimize(**problem, solver=pscd.SQP())
        seconds.append(time.perf_counter() - began)
    assert result.success, result
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "fun": float(result.fun),
        "first": seconds[0],
        "again": seconds[1],
        "steps": int(result.nit),
        "memory": memory,
    }


def slsqp(nodes: int) -> dict[str, float]:
    problem = control(nodes)

    def defects(z: Any) -> Any:
        return problem["constraints"].fun(z.reshape(4, nodes)).ravel()

    rule = {"type": "eq", "fun": jax.jit(defects), "jac": jax.jit(jax.jacfwd(defects))}
    start, slope = np.zeros(4 * nodes), np.eye(4 * nodes)[3 * nodes - 1]
    bounds = optimize.Bounds(np.ravel(problem["box"].lower), np.ravel(problem["box"].upper))
    jax.block_until_ready((rule["fun"](start), rule["jac"](start)))
    began = time.perf_counter()
    found = optimize.minimize(
        lambda z: (slope @ z, slope.copy()),
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=rule,
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return {"fun": found.fun, "again": time.perf_counter() - began, "steps": found.nit}


def main() -> None:
    rows = []
    for nodes in NODES:
        command = [sys.executable, "-m", "benchmarks.peers.large", str(nodes)]
        own = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        cells = [
            f"{4 * nodes:,}, {3 * nodes:,}",
            f"{own['first']:.0f}",
            f"{own['again']:.2g}",
            f"{own['memory']:.1f}",
            "",
            "",
        ]
        if nodes <= MAX_PEER_NODES:
            peer = slsqp(nodes)
            assert abs(own["fun"] - peer["fun"]) < 1e-5 * peer["fun"], (own, peer)
            cells[-2:] = (
                f"{peer['again']:.2g}",
                f"{own['again'] / own['steps'] / (peer['again'] / peer['steps']):.2g}",
            )
        rows.append(cells)
        print(cells, own, flush=True)
    headings = [
        "Variables, equalities",
        "First call, s",
        "Second, s",
        "Memory, GB",
        "SLSQP, s",
        "Our step over SLSQP's",
    ]
    pages.rewrite("benchmarks.md", "large", pages.table(headings, rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(json.dumps(ours(int(sys.argv[1]))))
    else:
        main()
