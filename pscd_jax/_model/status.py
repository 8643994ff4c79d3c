"""Why a run ended, as a number and as a sentence."""

import enum
from typing import NamedTuple


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds the number, so compare: `result.status == Status.CONVERGED`.

    Attributes:
        RUNNING: it has not ended; this is a result so far.
        TARGET_MET: a value reached the target.
        CONVERGED: the solver's own rule found a minimum.
        BUDGET_SPENT: a cap was reached. `success` still says whether a global solver holds a minimum.
        STALLED: the solver made no more progress, and could not confirm a minimum.
        OUT_OF_TIME: the time limit was reached.
        STOPPED: a callback, Ctrl-C or a tolerance of yours stopped it.
        NO_FINITE_VALUE: `fun` was NaN or inf at every point tried.
        INVALID_BOX: traced bounds were reversed, NaN, or infinite for a global solver.
        UNBOUNDED: `fun` was -inf.
        DIVERGED: the iterates blew up, stepped to a NaN, or bounce between the bounds.
        INFEASIBLE: no point satisfied the constraints. `x` is the least infeasible one.
        TOO_FEW_POINTS: traced data left a fit with fewer points than parameters.
        NOISY: `fun` gave two different values at `x`.
    """

    RUNNING = 0
    TARGET_MET = 1
    CONVERGED = 2
    BUDGET_SPENT = 3
    STALLED = 4
    OUT_OF_TIME = 5
    STOPPED = 6
    NO_FINITE_VALUE = 7
    INVALID_BOX = 8
    UNBOUNDED = 9
    DIVERGED = 10
    INFEASIBLE = 11
    TOO_FEW_POINTS = 12
    NOISY = 13


class LimitNames(NamedTuple):
    """What an entry point calls a run's limits, so that a message names the settings that its user has."""

    caps: tuple[str, ...] = ("max_evals", "max_values", "max_iters")
    time_limit: str = "time_limit"


ARGUMENT_NAMES = LimitNames()

# For each status: why the run ended, and what to try if it failed. The braces are filled from `LimitNames`.
MESSAGES = {
    Status.RUNNING: ("The run has not ended", "take more steps"),
    Status.TARGET_MET: ("The target was met", ""),
    Status.CONVERGED: (
        "The solver converged to a minimum",
        "it lies above the target, so try a global solver, another x0 or a higher target",
    ),
    Status.BUDGET_SPENT: (
        "The budget was spent",
        "raise {caps}, and check that any target can be reached",
    ),
    Status.STALLED: (
        "The solver stalled before it reached a minimum or the target",
        "check that fun is smooth and its gradient finite, or try another solver or x0",
    ),
    Status.OUT_OF_TIME: (
        "The time limit was reached, so x is only the best point so far",
        "raise {time_limit}",
    ),
    Status.STOPPED: (
        "The caller stopped the run",
        "let it go on longer, or tighten any tolerance given to the solver",
    ),
    Status.NO_FINITE_VALUE: (
        "No finite value was found: fun was NaN or +inf at every point tried",
        "check fun and args, narrow the box, or give an x0 where fun is finite",
    ),
    Status.INVALID_BOX: (
        "The box is invalid, so nothing was evaluated",
        "give lower <= upper with no NaN, finite for a global solver and positive where log=True",
    ),
    Status.UNBOUNDED: (
        "The function is unbounded below: it is -inf at x",
        "narrow the box to leave that point out, or mend fun there",
    ),
    Status.DIVERGED: ("The iteration diverged", "use a smaller step size, or a step rule that adapts"),
    Status.INFEASIBLE: (
        "No feasible point was found",
        "check that the constraints can hold together inside the box, give a feasible x0, or raise {caps}",
    ),
    Status.TOO_FEW_POINTS: (
        "Fewer data points than free parameters are left once the missing ones are omitted",
        "leave this fit out, or fix some parameters with equal bounds",
    ),
    Status.NOISY: (
        "The function gave two different values at x, so x is only the luckiest point",
        "draw its random numbers from the same seed at every call, or from the key of a Noisy",
    ),
}
# What takes their place for a `Noisy` function.
NOISY_MESSAGES = {
    Status.TARGET_MET: ("The mean is below the target by two standard errors", ""),
    Status.CONVERGED: (
        "The last descent, on fresh samples, found no decrease beyond the noise",
        "the mean is not clearly below the target, so raise {caps} or the target",
    ),
    Status.BUDGET_SPENT: ("The budget was spent before the mean had stopped falling", "raise {caps}"),
}


def describe_status(
    status: Status, success: bool, names: LimitNames = ARGUMENT_NAMES, is_noisy: bool = False
) -> str:
    """One sentence on why a run ended and, after a failure, what to try."""
    reason, remedy = (MESSAGES | NOISY_MESSAGES if is_noisy else MESSAGES)[status]
    if not success:
        caps = f"{', '.join(names.caps[:-1])} or {names.caps[-1]}"
        return f"{reason}; {remedy.format(caps=caps, time_limit=names.time_limit)}."
    if status in (Status.TARGET_MET, Status.CONVERGED):
        return f"{reason}."
    return f"{reason}; x is the best local minimum found."
