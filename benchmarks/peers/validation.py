"""The default solver on the validation set, beside the best peer for each.

python -m benchmarks.peers.validation

These 18 problems have served to accept or reject changes. The best peer is chosen with hindsight.
"""

import jax

from benchmarks.common import pages
from benchmarks.common.suites import cases, total
from benchmarks.common.validation import KINDS
from benchmarks.peers.evaluations import measure

RUNS, RIVALS = 18, ("dual_annealing", "multistart")
# A peer wins where it is cheaper by this factor. Less is noise.
MARGIN = 1.3


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    ours, best = {}, {}
    for case in cases("validation", None):
        ours[case.name] = measure("auto", case, RUNS)
        best[case.name] = min((measure(rival, case, RUNS) for rival in RIVALS), key=lambda score: score[1])
        print(case.name, ours[case.name], best[case.name], flush=True)
    rows = []
    for kind, names in KINDS.items():
        ratios = {name: ours[name][1] / best[name][1] for name in names}
        wins = ", ".join(f"{name} ({ratio:.1f} times)" for name, ratio in ratios.items() if ratio > MARGIN)
        costs = (f"{total([scores[name] for name in names])[1]:,.0f}" for scores in (ours, best))
        rows.append([kind, wins or "none", *costs])
    headings = ["Kind", "A peer is cheaper on", "`Auto`: evaluations per solved run", "The best peers"]
    print(pages.table(headings, rows, labels=2))


if __name__ == "__main__":
    main()
