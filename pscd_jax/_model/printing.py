"""A result in words."""

import collections
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from pscd_jax._model.constraint_table import Labels, name_of_row
from pscd_jax._model.status import ARGUMENT_NAMES, LimitNames, Status, describe_status
from pscd_jax._util.pytree import ARRAYS, PyTree

if TYPE_CHECKING:
    from pscd_jax.result import Feasibility, Result

R = TypeVar("R", bound="Result")

EXACT, CONFIRMED = "so no lower minimum exists", "so it is almost surely the global minimum"
LIKELY = "and a long search found nothing lower, so it is probably the global minimum"
DOUBTFUL = "and the search was short, so a lower one may exist"
# These come from the generated problems. So many independent starts confirm a value.
MANY_HITS = 4
# The work without a gain that makes a search long, after 0, 1, and more hits. It grows with the square root
# of the number of variables, up to a limit.
LONG_SEARCH, MAX_COUNTED = (4000, 3000, 1000), 200
# More runs than this are summarised, and more active constraints are counted.
MAX_LISTED_RUNS, MAX_LISTED_ROWS = 24, 5


def describe_runs(result: "Result", names: LimitNames = ARGUMENT_NAMES) -> str:
    """`Result.message`, with the limits called by `names`."""
    endings = zip(np.ravel(result.status).tolist(), np.ravel(result.success).tolist(), strict=True)
    texts = [
        describe_status(Status(status), success, names, result.fun_stderr is not None)
        for status, success in endings
    ]
    if (known := result.feasibility) is not None:
        violations = np.asarray(known.violations).reshape(len(texts), -1)
        for run in np.flatnonzero(np.equal(result.status, Status.INFEASIBLE)):
            texts[run] += describe_worst(known.labels, violations[run], np.ndim(result.status) == 0)
    counts = collections.Counter(texts)
    if np.ndim(result.status) == 0:
        return next(iter(counts))
    return "\n".join(f"{count} of {counts.total()} runs: {text}" for text, count in counts.most_common())


def describe_worst(labels: Labels, violations: Any, with_size: bool = True) -> str:
    """A sentence, after a space, that names the most violated constraint."""
    name, worst = name_of_row(labels, int(np.argmax(violations))), np.max(violations)
    size = f", by {worst:.3g}" if with_size else ""
    return f" At x, {name} is " + (f"violated most{size}." if worst < np.inf else "NaN or infinite.")


def format_result(result: "Result", names: LimitNames = ARGUMENT_NAMES) -> str:
    """A concrete result as `print` shows it, with the limits called by `names`."""
    with np.printoptions(threshold=24, edgeitems=3, linewidth=90):
        rows = {"message": describe_runs(result, names)}
        for name in ("success", "fun", "x", "nfev", "ngev", "nit"):
            rows[name] = _text(getattr(result, name))
        if result.fun_stderr is not None:
            rows["fun"] += (
                f" ± {np.array2string(np.asarray(result.fun_stderr), formatter={'all': '{:.2g}'.format})}"
            )
        if np.ndim(result.fun) == 1 and len(result.fun) > MAX_LISTED_RUNS:
            rows |= _summary(result)
        if result.feasibility is not None:
            rows["limits"] = _describe_constraints(result.feasibility)
    if sentence := describe_evidence(result):
        rows["search"] = sentence
    if sentence := describe_failures(result):
        rows["errors"] = sentence
    return "\n".join(f"{name:>7}: {text}".replace("\n", "\n" + " " * 9) for name, text in rows.items())


def _summary(result: "Result") -> dict[str, str]:
    """The rows that stand for too many runs to list."""
    success = np.asarray(result.success)
    values = np.asarray(result.fun, float)
    if result.feasibility is not None:
        values = np.where(result.feasibility.is_feasible, values, np.inf)
    best, (least, median, most) = int(np.argmin(values)), np.sort(values)[[0, values.size // 2, -1]]
    x = jax.tree.map(lambda leaf: _for_display(leaf)[best] if isinstance(leaf, ARRAYS) else leaf, result.x)
    return {
        "success": f"{success.sum():,} of {success.size:,} runs",
        "fun": f"best {least:.8g}, median {median:.8g}, worst {most:.8g}",
        "x": f"of the best run, number {best}:\n{_text(x)}",
    } | {name: f"median {np.median(getattr(result, name)):,.0f}" for name in ("nfev", "ngev", "nit")}


def _describe_constraints(known: "Feasibility") -> str:
    text = f"the largest violation is {_text(np.asarray(known.violations).max(-1))}"
    if np.ndim(known.is_feasible) or not known.is_feasible or not np.asarray(known.multipliers).any():
        return text
    names = [name_of_row(known.labels, int(row)) for row in np.flatnonzero(known.multipliers)]
    more = f" and {len(names) - MAX_LISTED_ROWS} more" if len(names) > MAX_LISTED_ROWS else ""
    return f"{text}; active: {', '.join(names[:MAX_LISTED_ROWS])}{more}"


def describe_failures(result: "Result", function: str = "fun") -> str:
    """One sentence on the points at which the function raised an error; empty if there were none."""
    if result.failures is None or not (count := int(np.asarray(result.failures).sum())):
        return ""
    first = f" The first: {result.first_error}" if result.first_error else ""
    return f"{function} raised an error at {count:,} {'point' if count == 1 else 'points'}.{first}"


def describe_evidence(result: "Result") -> str:
    """One sentence on the evidence of a concrete result; empty where there is none, or it does not matter."""
    evidence = result.evidence
    is_moot = np.isin(result.status, (Status.TARGET_MET, Status.INFEASIBLE))
    if evidence is None or not np.asarray(evidence.starts).any() or np.all(is_moot):
        return ""
    if np.ndim(evidence.starts):
        confirmed = np.greater(evidence.hits, 1)
        runs = f"{confirmed.sum()} of {confirmed.size} runs"
        return f"In {runs}, several independent starts ended at the run's best value."
    starts, hits, verdict = int(evidence.starts), int(evidence.hits), judge_evidence(result)
    if verdict == EXACT:
        return f"The sum of squares has reached 0, {verdict}."
    found = f"{hits} of {starts} independent start{'s' * (starts != 1)} ended at this value"
    found = found if hits else "Only moves between minima led to this value"
    remedy = " Search longer, as with Auto(thoroughness=3)." * (verdict == DOUBTFUL)
    return f"{found}, {verdict}.{remedy}{vars(result).get('_advice', '')}"


def judge_evidence(result: "Result") -> str:
    """The clause that ends the sentence on one run. `benchmarks/tuning/report.py` counts its misses."""
    evidence = result.evidence
    assert evidence is not None
    if evidence.is_exact is not None and evidence.is_exact:
        return EXACT
    if int(evidence.hits) >= MANY_HITS:
        return CONFIRMED
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(result.x) if isinstance(leaf, ARRAYS))
    needed = LONG_SEARCH[min(int(evidence.hits), len(LONG_SEARCH) - 1)] * min(size, MAX_COUNTED) ** 0.5
    return LIKELY if evidence.since_gain is not None and float(evidence.since_gain) >= needed else DOUBTFUL


def with_advice(result: R, advice: str) -> R:
    """`result`, with a sentence to print after its evidence. It is text, so `jax.tree.map` drops it."""
    vars(result := result.replace()).update({"_advice": advice} if advice else {})
    return result


def _text(tree: PyTree) -> str:
    """An array as NumPy prints it; a pytree with a line for each array."""
    lines = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, ARRAYS):
            label = f"{jax.tree_util.keystr(path)} = " if path else ""
            lines.append(label + str(_for_display(leaf)).replace("\n", "\n" + " " * len(label)))
    return "\n".join(lines)


def _for_display(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)
    return leaf
