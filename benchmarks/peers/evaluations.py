"""Evaluations to the global minimum: the default solver beside SciPy, pycma and NLopt.

    python -m benchmarks.peers.evaluations [--suites paper gkls] [--nist FOLDER] [--solvers auto mlsl]

Each suite runs the peers that are strongest on it. All five take about half an hour, most of it the peers'.
Rows of the table that are not measured again are kept.

Peers get exact gradients and tight tolerances, and make a third as many runs.

    suite     problems                                                       budget   runs
    paper     16 classic functions, with the minimum off centre              50,000   45
    nist      27 regressions with no start, their squares behind a switch    30,000   15
    bbob      24 functions of `bbobax` with 5 and 10 variables, to 1e-8      2,000 n  15
    clusters  13 to 30 Lennard-Jones atoms; 16 to 32 charges on a sphere     100,000  60
    gkls      six classes, with 2 to 4 variables                             30,000   60
"""

import jax

import pscd_jax as pscd
from benchmarks.common import pages
from benchmarks.common.peers import PEERS, peer_cost
from benchmarks.common.suites import RUNS, Case, cases, command_line, cost, score, summary, total

RIVALS = {
    "paper": ["dual_annealing", "multistart", "mlsl"],
    "nist": ["multistart", "mlsl"],
    "bbob": ["multistart", "ipop_cma"],
    "clusters": ["basinhopping"],
    "gkls": ["dual_annealing", "multistart", "mlsl"],
}
NAMES = {
    "auto": "`Auto`",
    "dual_annealing": "SciPy `dual_annealing`",
    "basinhopping": "SciPy `basinhopping`",
    "multistart": "Multistart L-BFGS-B",
    "mlsl": "NLopt MLSL",
    "ipop_cma": "pycma IPOP",
}


def record(suite: str, solver: str, solved: float, mean_cost: float) -> None:
    """Replace one row of the page's table, if it has that row."""
    row = pages.cost_table([(suite, NAMES[solver], solved, mean_cost)]).splitlines()[-1]
    lines = pages.read("benchmarks.md", "evaluations").splitlines()
    start = f"| {suite} | {NAMES[solver]} |"
    pages.rewrite(
        "benchmarks.md", "evaluations", "\n".join(row if line.startswith(start) else line for line in lines)
    )


def measure(solver: str, case: Case, runs: int) -> tuple[float, float]:
    if solver == "auto":
        return score([cost(case, seed, pscd.Auto(), fused=True) for seed in range(runs)], case.budget)
    seeds = range(runs // 3)
    return score(
        [peer_cost(PEERS[solver], case.instance(seed), case.budget, seed) for seed in seeds], case.budget
    )


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=["auto", *PEERS])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for suite in options.suites:
        solvers, rows = options.solvers or ["auto", *RIVALS[suite]], []
        for case in cases(suite, options.nist):
            if not rows:
                print(f"\n{suite:12}", *(f"{solver:>20}" for solver in solvers))
            rows.append([measure(solver, case, RUNS[suite]) for solver in solvers])
            print(f"{case.name:12}", *(f"{summary([cell]):>20}" for cell in rows[-1]), flush=True)
        if rows:
            print(f"{'all':12}", *(f"{summary(list(column)):>20}" for column in zip(*rows, strict=True)))
            for solver, column in zip(solvers, zip(*rows, strict=True), strict=True):
                record(suite, solver, *total(list(column)))


if __name__ == "__main__":
    main()
