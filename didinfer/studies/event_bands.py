"""Draws of an event study's errors: each never-treated cluster lends one whole path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, ratio
from didinfer.errors import DiDError, listing
from didinfer.estimation.fit import Fit
from didinfer.estimation.variance import nonnegative_line
from didinfer.estimators.changes import Changes, Cohort
from didinfer.inference.draws import Draws, largest, rank_needed, rank_pvalue
from didinfer.inference.joint import JointTest
from didinfer.inference.picks import ControlsNeeded, Seed, check_reps, resample_sums
from didinfer.methods import failures
from didinfer.methods.scale import size_notes

_ENOUGH_DONORS = 20


@dataclass(frozen=True)
class EventDraws:
    """`estimates` and the columns of `draws` run over `times`, and end with the overall effect.

    `studentised` is the draws over their `spread`, with an allowance for estimating it.
    """

    times: Ints
    counts: Ints
    estimates: Floats
    draws: Floats
    spread: Floats
    studentised: Floats
    advice: ControlsNeeded
    notes: list[str]
    warnings: tuple[str, ...]

    def pointwise(self, position: int) -> Draws:
        return Draws(
            self.estimates[position], self.draws[:, position], advice=self.advice, notes=self.notes
        )

    def band(self, alpha: float) -> Floats:
        """Half-widths that hold at all event times together."""
        extremes = np.abs(self.studentised[:, :-1]).max(axis=1)
        return largest(extremes, rank_needed(alpha, len(extremes))) * self.spread[:-1]

    def pretrend(self) -> JointTest:
        """Rank the largest standardised lead among those of the draws."""
        leads = np.flatnonzero(self.times < 0)
        if not len(leads):
            raise DiDError("A pre-trend test needs two or more pre periods inside the window.")
        statistic = float(np.abs(self.estimates[leads] / self.spread[leads]).max())
        pvalue = rank_pvalue(statistic, np.abs(self.studentised[:, leads]).max(axis=1))
        return JointTest(
            statistic, None, pvalue, ["The statistic is the largest standardised lead."]
        )


def _scales(cohort: Cohort, never: Bools) -> Floats:
    """``h`` by cluster and event time, fitted to the never treated."""
    h = np.ones(cohort.gap.shape)
    if cohort.inverse_size is not None:
        for time in np.flatnonzero(cohort.seen.any(axis=0)):
            used, z = cohort.seen[:, time] & never, cohort.inverse_size[:, time]
            a, b = nonnegative_line(z[used], cohort.gap[used, time] ** 2)
            h[:, time] = np.sqrt(a + b * z)
    return h


def event_draws(fit: Fit, changes: Changes, reps: int, seed: Seed) -> EventDraws:
    """Resample the donors' paths.

    Notes
    -----
    With many controls the draws are ``sum_j share_j h_j xi_donor(j)``. Two widenings that vanish
    as controls grow keep the coverage with few: one for the error in the controls' mean, and one
    for the error in the estimated spread.
    """
    check_reps(reps)
    never, post = changes.never, changes.times >= 0
    masses = [changes.weight[c.members, None] * c.seen[c.members] for c in changes.cohorts]
    total = np.sum([mass.sum(axis=0) for mass in masses], axis=0)

    def averaged(values: Floats) -> Floats:
        """From weighted values to means by event time, and over all treated periods."""
        return np.column_stack([values / total, values[:, post].sum(axis=1) / total[post].sum()])

    estimates, tables = np.zeros(len(total) + 1), []
    control_error = np.zeros((len(never), len(total) + 1))
    for cohort, mass in zip(changes.cohorts, masses):
        estimates += averaged(mass * cohort.gap[cohort.members]).sum(axis=0)
        control_error += averaged(mass.sum(axis=0) * cohort.control_share * cohort.gap)
        h = _scales(cohort, never)
        xi = ratio(cohort.gap, h)
        for member, own in zip(cohort.members, mass):
            donors = never & cohort.seen[:, own > 0].all(axis=1)
            if donors.sum() < 2:
                raise DiDError(
                    "Fewer than two never-treated clusters have every period of "
                    f"{listing([fit.panel.clusters[member]])}. Narrow the window."
                )
            if own.any():
                tables.append(averaged(own * h[member] * xi[donors]))
    variance = np.sum([(table**2).mean(axis=0) for table in tables], axis=0)
    if variance.min() <= 1e-20 * variance.max():
        flat = changes.times[variance[:-1] <= 1e-20 * variance.max()]
        raise DiDError(
            f"The never-treated clusters all change alike at event times {listing(flat)}."
        )
    n = min(map(len, tables))
    spread = np.sqrt((variance + (control_error**2).sum(axis=0)) * n / (n - 1))
    draws, how = resample_sums(tables, reps, seed)
    standard = draws / np.sqrt(variance)
    if len(tables) == 1:
        # Ranks are already right for one time. For the band, a donor must not set its own scale.
        studentised = standard * np.sqrt((n - 1) / np.maximum(n - standard**2, 1e-9))
    else:
        # Fisher's first term of the map from normal to t quantiles.
        studentised = standard = standard * (1 + (standard**2 + 1) / (4 * (n - 1)))
    notes = [how, *changes.notes, *size_notes(fit)]
    if n < never.sum():
        notes.append(f"Some never-treated clusters lack periods; as few as {n} serve as donors.")
    counts = np.sum([(mass > 0).sum(axis=0) for mass in masses], axis=0)
    advice = ControlsNeeded.for_tables(tables, reps)
    warnings = tuple(filter(None, [failures.small_groups(fit), failures.stretched_scale(fit)]))
    if len(tables) > 1 and n < _ENOUGH_DONORS:
        warnings += (
            f"Only {n} never-treated clusters lend their paths, so the bands are too narrow and "
            "the pre-trend test rejects too often.",
        )
    return EventDraws(
        changes.times,
        counts,
        estimates,
        standard * spread,
        spread,
        studentised,
        advice,
        notes,
        warnings,
    )
