"""Evaluations to the global minimum with constraints and with integers: the default solver beside its peers.

    python -m benchmarks.peers.constraints

It takes about ten minutes, and rewrites its table in docs/benchmarks.md.

There are twelve problems with constraints and ten with integers. Constraints must hold to 1e-6. The budget is
10,000, and a point that comes again is free. `Auto` makes 15 runs, and each peer 5. SLSQP gets exact
derivatives and scaled rows, and may evaluate between the integers. It also polishes the best points of the
two population methods.
"""

import jax
import numpy as np

import pscd_jax as pscd
from benchmarks.common import design_peers, designs, pages
from benchmarks.common.designs import BUDGET, TOLERANCE, Design
from benchmarks.common.suites import score, summary

RUNS, PEER_RUNS = 15, 5
PEERS = {
    "Multistart SLSQP": design_peers.multistart,
    "SciPy `differential_evolution`": design_peers.differential_evolution,
    "pycma IPOP": design_peers.ipop_cma,
}
SUITES = {"constrained": (designs.constrained, list(PEERS)[:2]), "mixed": (designs.mixed, list(PEERS))}


def own_cost(design: Design, seed: int) -> int | None:
    rules = [pscd.Constraint(design.rows, design.floors, 0)] if design.floors.size else []
    box = pscd.Box(design.lower, design.upper, integer=design.integer)
    result = pscd.minimize(
        design.value, box, key=jax.random.key(seed), constraints=rules, target=design.target, max_evals=BUDGET
    )
    return int(result.nfev + result.ngev) if result.success and result.violation <= TOLERANCE else None


def measure(design: Design, peers: list[str]) -> list[tuple[float, float]]:
    """Our score, each peer's, and the best peer's."""
    meter = design_peers.Meter(design)
    theirs = [
        score([design_peers.peer_cost(PEERS[name], meter, seed) for seed in range(PEER_RUNS)], BUDGET)
        for name in peers
    ]
    ours = score([own_cost(design, seed) for seed in range(RUNS)], BUDGET)
    return [ours, *theirs, min(theirs, key=lambda each: each[1])]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows, losses = [], []
    for suite, (problems, peers) in SUITES.items():
        names, scores = ["`Auto`", *peers, "The best peer for each problem"], []
        print(suite, *names, sep=" | ")
        for design in problems():
            scores.append(cells := measure(design, peers))
            print(f"{design.name:16}", *(f"{summary([cell]):>18}" for cell in cells), flush=True)
            if cells[0][1] > 1.15 * cells[-1][1]:
                losses.append(f"{design.name} ({cells[0][1]:,.0f} against {cells[-1][1]:,.0f})")
        solved, costs = np.moveaxis(np.array(scores), -1, 0)
        rows += zip([suite] * len(names), names, solved.mean(0), np.exp(np.log(costs).mean(0)), strict=True)
    text = pages.cost_table(rows) + (
        f"\n\nA peer needs fewer evaluations on: {', '.join(losses)}." if losses else ""
    )
    print(text)
    pages.rewrite("benchmarks.md", "constraints", text)


if __name__ == "__main__":
    main()
