"""When to stop. A run ends as soon as one of three conditions holds.

    covered: independent starts have ended at few values, and there have been many starts for each
    confirmed: several independent starts have ended at the best value, and some work since has gained nothing
    exhausted: much work has gained nothing

If N independent starts have ended at w values, the basins that none has met are expected to fill about
(w / N)² of the box (Boender and Rinnooy Kan, 1987). So the first condition asks for N in proportion to w.
The chance that one more start ends at a new value is about the fraction of starts whose value was met only
once (Good, 1953).
"""

from typing import NamedTuple

import jax.numpy as jnp

from pscd_jax._model.feasibility import is_feasible
from pscd_jax._util.pytree import Node, select
from pscd_jax._util.types import Count, Flag, Scalar
from pscd_jax.objective import Objective
from pscd_jax.result import Evidence
from pscd_jax.solvers.auto.archive import Archive
from pscd_jax.solvers.auto.tuning import Tuning

# So many starts confirm the best value.
HITS_TO_CONFIRM = 3
# Finishing the pruned descents may then multiply the run's evaluations by this much. In a long curved valley
# each takes as long as the first did, and only finds the same minimum again.
CLOSING_FACTOR = 2
# Work is values, and gradients at this cost each.
GRADIENT_COST = 5
# Beyond this many variables, the counts grow only with the square root of their number, up to a limit.
FEW_VARIABLES, MAX_COUNTED_VARIABLES = 4, 200
# A gain is only rounding if it is below this power of the precision, relative to the value. Where the minimum
# is 0 that says nothing, so a fraction of the decrease from the lowest of the first few starts is added.
NOISE_EXPONENT, DECREASE_FRACTION, FIRST_STARTS = 0.75, 2e-12, 4
# A sum of squares counts as 0 below this power of the precision, relative to the lowest of those starts.
EXACT_EXPONENT = 1.6
# The ends of descents into one minimum differ by at most so many times the noise: as estimated, or as stated.
LEVEL, STATED_LEVEL = 8.0, 2.0


class AutoSettings(NamedTuple):
    thoroughness: Scalar
    tolerance: Scalar
    max_minima: int | None
    reported: int  # the number of minima in the result


class Effort(Node):
    work: Scalar
    gradients: Scalar

    @classmethod
    def so_far(cls, objective: Objective) -> "Effort":
        gradients = objective.incumbent.ngev.astype(objective.dtype)
        return cls(objective.spent.astype(objective.dtype) + (GRADIENT_COST - 1) * gradients, gradients)


class StoppingRule(Node):
    """What the rule remembers between rounds."""

    starts: Count  # descents from fresh samples of the box
    lowest_start: Scalar  # the lowest value at which one of the first of them began
    noise: Scalar  # the difference in value, near the best, that rounding may explain
    level: Scalar  # the best value after the last gain
    at_gain: Effort
    # Whether many starts end at the best value. Then the few others decide the rule, and are not pruned.
    is_dominated: Flag
    done: Flag
    closing_limit: Scalar  # the evaluations at which a run that is done leaves its pruned descents unfinished
    is_stated: Flag | None = None  # whether `noise` is the caller's; None if the caller gave none

    @classmethod
    def create(cls, objective: Objective) -> "StoppingRule":
        infinity, no = jnp.asarray(jnp.inf, objective.dtype), jnp.bool_(False)
        zero, now = jnp.zeros_like(infinity), Effort.so_far(objective)
        return cls(
            jnp.int32(0),
            infinity,
            zero,
            infinity,
            now,
            no,
            no,
            infinity,
            None if objective.context.inputs.noise is None else no,
        )

    def add_start(self, objective: Objective, fresh: Flag, value: Scalar) -> "StoppingRule":
        """Count a descent that begins at `value`, if it is `fresh`."""
        lower = fresh & (value < self.lowest_start) & (self.starts < FIRST_STARTS)
        if objective.rows:
            lower &= is_feasible(value)
        return self.replace(
            starts=self.starts + fresh.astype(jnp.int32),
            lowest_start=jnp.where(lower, value, self.lowest_start),
        )

    def with_noise(self, objective: Objective) -> "StoppingRule":
        """Bring `noise` up to date."""
        best = objective.best_value
        decrease = jnp.where(self.lowest_start < jnp.inf, self.lowest_start - best, 0)
        noise = (
            objective.eps**NOISE_EXPONENT * jnp.abs(best) + max(DECREASE_FRACTION, objective.eps) * decrease
        )
        rounding = jnp.where(noise < jnp.inf, noise, 0)
        noise = objective.resolution(rounding)
        return self.replace(noise=noise, is_stated=None if self.is_stated is None else noise > rounding)

    @property
    def band(self) -> Scalar:
        """The ends of descents into one minimum differ in value by no more than this."""
        return self.noise * (
            LEVEL if self.is_stated is None else jnp.where(self.is_stated, STATED_LEVEL, LEVEL)
        )

    def is_exact(self, objective: Objective) -> Flag:
        """Whether the residuals at the best point are only rounding errors."""
        if not objective.is_least_squares:
            return jnp.bool_(False)
        typical = jnp.where(self.lowest_start < jnp.inf, objective.squares(self.lowest_start), 0)
        return objective.squares(objective.best_value) <= objective.eps**EXACT_EXPONENT * typical

    def resolution(self, settings: AutoSettings) -> Scalar:
        """Values that differ by no more than this count as equal."""
        return jnp.maximum(self.noise, settings.tolerance)

    def evidence(self, objective: Objective, archive: Archive, settings: AutoSettings) -> Evidence:
        counts = jnp.where(archive.filled, archive.starts, 0)
        # A start whose minimum has left the archive is taken to have been the only one that ended there.
        lost = self.starts - jnp.sum(counts, dtype=jnp.int32)
        at_best = archive.values <= objective.best_value + self.resolution(settings)
        once = lost + jnp.sum(counts == 1, dtype=jnp.int32)
        return Evidence(
            starts=self.starts,
            hits=jnp.sum(jnp.where(at_best, counts, 0), dtype=jnp.int32),
            distinct=lost + jnp.sum(counts > 0, dtype=jnp.int32),
            unseen=(once + 1).astype(objective.dtype) / (self.starts + 1).astype(objective.dtype),
            since_gain=Effort.so_far(objective).work - self.at_gain.work,
            is_exact=self.is_exact(objective),
        )

    def update(
        self,
        objective: Objective,
        archive: Archive,
        settings: AutoSettings,
        tuning: Tuning,
        listed: Flag,
        waits: Flag,
        has_scanned: Flag,
    ) -> "StoppingRule":
        """Apply the rule after a round. `listed` says that it found a new one of the minima to report.

        The run `waits` for fine scans, which then stand in for other work. The pruned descents among those
        minima are finished too, and the rule is then applied again. Until then they do not count as distinct.
        """
        evidence, now = self.evidence(objective, archive, settings), Effort.so_far(objective)
        dtype, thoroughness = objective.dtype, settings.thoroughness
        spent, size = objective.spent.astype(dtype), objective.dimension.astype(dtype)
        size = jnp.minimum(size, jnp.sqrt(FEW_VARIABLES * jnp.minimum(size, MAX_COUNTED_VARIABLES)))
        fell = objective.best_value < self.level - self.resolution(settings)
        if settings.max_minima is None:
            at_gain, limit = select(fell, now, self.at_gain), CLOSING_FACTOR * spent
            distinct = evidence.distinct - archive.count_unfinished_starts(settings.reported)
            waited = now.gradients - at_gain.gradients > thoroughness * (tuning.gradients_to_confirm * size)
            confirmed = waited & (evidence.hits >= HITS_TO_CONFIRM)
        else:
            at_gain, limit = select(fell | listed, now, self.at_gain), self.closing_limit
            distinct, confirmed = jnp.maximum(evidence.distinct, archive.count), jnp.bool_(False)
        needed = (tuning.min_starts + tuning.starts_per_value * (distinct - 1)).astype(dtype)
        covered = (evidence.hits > 1) & (self.starts.astype(dtype) >= thoroughness * needed)
        covered &= spent > thoroughness * tuning.min_evaluations
        exhausted = now.work - at_gain.work > thoroughness * jnp.maximum(
            tuning.work_to_exhaust * size, at_gain.work * ~has_scanned
        )
        # No sum of squares is lower than 0.
        is_exact = self.is_exact(objective) & (settings.max_minima is None)
        covered |= is_exact & (spent > thoroughness * tuning.min_evaluations)
        return self.replace(
            level=jnp.where(fell, objective.best_value, self.level),
            at_gain=at_gain,
            is_dominated=(evidence.hits > 1) & (4 * evidence.hits > self.starts),
            done=(covered | confirmed | exhausted) & (is_exact | ~waits),
            closing_limit=jnp.where(self.done, self.closing_limit, limit),
        )
