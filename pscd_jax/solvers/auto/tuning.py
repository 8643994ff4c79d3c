"""The default solver's tuned constants. `benchmarks/tuning/vary.py` varies them on generated problems.

They say how the evaluations are shared, and when a descent or a run ends. What a move needs only for its own
steps stands beside its code.
"""

from typing import Any, NamedTuple


class Tuning(NamedTuple):
    # Each move's weight in the scheduler. Some moves gain so much more for each variable.
    restart_weight: Any = 0.25
    scan_weight: Any = 1.0
    resume_weight: Any = 0.005
    block_weight: Any = 1.5
    block_per_variable: Any = 0.15
    trend_weight: Any = 10.0
    crossover_weight: Any = 3.0
    cma_weight: Any = 1.0
    integer_step_weight: Any = 3.0
    pursuit_weight: Any = 6.0
    # A fine scan that is under way keeps this weight, whatever the rewards.
    fine_scan_weight: Any = 8.0
    # Most functions have few basins, so restarts go first until the others have earned their turn.
    first_restart_weight: Any = 4.0
    # When descents keep ending at known minima, only a new sample can find more, so restarts take over.
    exhausted_restart_weight: Any = 100.0

    # First deficits in the scheduler, which delay a move's first round.
    scan_delay: Any = 50.0
    block_delay: Any = 20.0
    cma_delay: Any = 300.0
    pursuit_delay: Any = 30.0
    other_delay: Any = 10.0
    # A model's parameters are seldom separable, so in a fit the scan waits until the other moves have failed.
    scan_delay_in_fits: Any = 1000.0

    # A move's average reward follows its rewards at this rate, and never falls below the floor.
    reward_smoothing: Any = 0.22
    min_reward: Any = 0.01
    # The reward for a new minimum that does not improve on the current iterate. It is scaled down by rank.
    new_reward: Any = 0.6

    # A restart's subpopulation starts small, which is all that an easy function needs, and then grows.
    first_members: Any = 4.0
    members_per_restart: Any = 1.5
    # Candidates that miss an equality are ranked with a penalty of this many times its multiplier.
    penalty_factor: Any = 1.0
    # The search starts afresh after this many evaluations without an improvement, and more for each variable.
    patience: Any = 1200.0
    patience_per_variable: Any = 60.0
    # A descent is pruned when this many times its predicted decrease would not take it below the cutoff. Less
    # saves evaluations, but loses descents that cross a plateau. A warm start predicts better, and needs
    # less.
    pruning_factor: Any = 150.0
    warm_pruning_factor: Any = 40.0

    # The stopping rule. Each count trades evaluations against missed minima, and grows with the thoroughness.
    # Covered: starts if all end at one value, further starts for each further value, and evaluations in all.
    min_starts: Any = 6.0
    starts_per_value: Any = 25.0
    min_evaluations: Any = 800.0
    # Confirmed: gradients without a gain, for each variable. Exhausted: work without a gain, likewise.
    gradients_to_confirm: Any = 140.0
    work_to_exhaust: Any = 3000.0

    # With a sampler, the weight that restarts always have for each of the first variables. A descent that was
    # paused at the best point gets a fraction of that.
    sampler_per_variable: Any = 0.25
    paused_fraction: Any = 0.5


TUNING = Tuning()
