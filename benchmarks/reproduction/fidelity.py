"""Does `PSCD` reproduce the published tables? It exits with 1 if not.

    python -m benchmarks.reproduction.fidelity [--runs 100] [--out DIR] [--write]

Each of the 149 cells is compiled on its own, so this takes several minutes.
"""

import argparse
import csv
import sys
from collections.abc import Sequence
from statistics import geometric_mean, median

import jax

from benchmarks.common.pages import DOCS, percent, rewrite, table
from pscd_jax import problems, study
from pscd_jax.solvers.pscd import VARIANTS

NINE = [name for name in VARIANTS if name != "lazy"]
PEERS_2019 = ("mEM", "mAFS-P", "mDE", "mGA")
HEADINGS = ("Runs solved by ours", "Runs solved in the paper", "Our mean count", "The paper's mean count")
# A cell agrees if its mean count is within this factor of the published one; this share of them must.
FACTOR, SHARE = 1.5, 0.92
# hscore_w must solve the problems that it solved in the paper in this share of its runs.
RELIABILITY = 0.95

Pair = tuple[study.Summary, study.Published]


def paired(results: study.Results) -> list[Pair]:
    return [
        (ours, theirs) for ours in results.summary() if (theirs := study.published(ours.solver, ours.problem))
    ]


def ratio(pair: Pair) -> float:
    return pair[0].mean_nfev / pair[1].mean_nfev


def agrees(pair: Pair) -> bool:
    return 1 / FACTOR <= ratio(pair) <= FACTOR


def entry(cell: study.Summary | study.Published | None) -> str:
    """The mean count, with the success rate where that is known and below 100 %."""
    if cell is None:
        return "-"
    return f"{cell.mean_nfev:,.0f}" + (
        "" if cell.success_rate in (1, None) else f" ({percent(cell.success_rate or 0)} solved)"
    )


def cells(pair: Pair) -> list[str]:
    """Ours and the published: the runs solved, then the mean count of values."""
    return [percent(each.success_rate or 0) for each in pair] + [f"{each.mean_nfev:,.0f}" for each in pair]


def default_table(pairs: Sequence[Pair]) -> str:
    rows = ([pair[0].problem, *cells(pair)] for pair in pairs if pair[0].solver == "hscore_w")
    return table(["Problem", *HEADINGS], rows)


def write_all_cells(pairs: Sequence[Pair]) -> None:
    with (DOCS / "reproduction.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["Variant", "Problem", *HEADINGS])
        for pair in pairs:
            numbers = (cell.replace(",", "").removesuffix(" %") for cell in cells(pair))
            writer.writerow([pair[0].solver, pair[0].problem, *numbers])


def table_2019(pairs: Sequence[Pair]) -> str:
    rows = (
        [ours.problem, entry(ours), entry(theirs), f"{ratio((ours, theirs)):.2f}"]
        + [entry(study.published(peer, ours.problem)) for peer in PEERS_2019]
        for ours, theirs in pairs
    )
    return table(["Problem", "`lazy`, ours", "`lazy`, published", "Ratio", *PEERS_2019], rows)


def verdict(pairs: Sequence[Pair]) -> tuple[bool, str]:
    close = sum(map(agrees, pairs))
    ratios = [ratio(pair) for pair in pairs if pair[1].success_rate]
    rates = [
        ours.success_rate or 0
        for ours, theirs in pairs
        if ours.solver == "hscore_w" and theirs.success_rate == 1
    ]
    gaps = [abs((ours.success_rate or 0) - (theirs.success_rate or 0)) for ours, theirs in pairs]
    outliers = [
        f"`{pair[0].solver}` on {pair[0].problem} ({ratio(pair):.2f})" for pair in pairs if not agrees(pair)
    ]
    widest, _ = pairs[gaps.index(max(gaps))]
    lines = [
        f"With {pairs[0][0].runs} runs a cell, {close} of the {len(pairs)} cells ({close / len(pairs):.1%}) "
        f"have a mean count within a factor of {FACTOR} of the published one.",
        f"The others, with ours divided by theirs: {', '.join(outliers) or 'none'}.",
        f"Over the {len(ratios)} cells in which a published run succeeded, that ratio has a median of "
        f"{median(ratios):.2f} and a geometric mean of {geometric_mean(ratios):.2f}.",
        f"On each of the {len(rates)} problems that `hscore_w` solves in the paper, our lowest success "
        f"rate is {min(rates):.0%}.",
        f"Success rates differ by {100 * max(gaps):.0f} points at most "
        f"(`{widest.solver}` on {widest.problem}).",
    ]
    return close >= SHARE * len(pairs) and min(rates) >= RELIABILITY, "\n".join(f"- {line}" for line in lines)


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare PSCD with the published tables.")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument(
        "--out", help="a folder that keeps finished cells, to go on from after an interruption"
    )
    parser.add_argument("--write", action="store_true", help="update docs/reproduction.md")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def measure(names: Sequence[str], solvers: Sequence[str]) -> list[Pair]:
        settings = {"runs": options.runs, "out": options.out, "curves": False, "figures": False}
        return paired(study.run(names, solvers, **settings, progress=True))

    early = measure([name for name in problems.PAPER if study.published("lazy", name)], ["lazy"])
    pairs = measure(problems.PAPER, NINE)
    passed, summary = verdict(pairs)
    print(default_table(pairs), end="\n\n")
    for name, text in {
        "2019": table_2019(early),
        "verdict": summary,
    }.items():
        print(text, end="\n\n")
        if options.write:
            rewrite("reproduction.md", name, text)
    if options.write:
        write_all_cells(pairs)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
