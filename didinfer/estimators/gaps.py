"""Estimators that are tested through their placebo effects, and not through residuals.

Each date of treatment is given to the untreated clusters too. The effect that the estimator then
finds in one of them is that cluster's contrast, so every few-treated method applies.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from didinfer.arrays import ratio
from didinfer.estimators.effects import Averages, CellEffects
from didinfer.fit.changes import Changes, ChangesFit, centred_response
from didinfer.fit.fit import Fit


class GapEffects(CellEffects):
    """A subclass writes `_cohort`, whose gaps in the untreated clusters are the placebo effects."""

    def _changes(self, averages: Averages, position: int) -> Changes:
        mass, share = averages.mass_of(position), averages.share[position]
        treated = share > 0
        unit = mass[treated] / share[treated, None]
        keys = np.column_stack([self.dates[treated], unit.round(12)])
        _, examples, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        errors = np.empty((len(examples), len(share)))
        for cohort in self.cohorts(mass):
            for k in np.flatnonzero(np.isin(np.flatnonzero(treated)[examples], cohort.members)):
                weights = unit[examples[k]]
                errors[k] = ratio(cohort.gap @ weights, cohort.known @ weights, np.nan)
        errors[:, treated] = (unit * averages.noise[treated]).sum(axis=1)
        response = centred_response(treated, treated | (averages.comparison[position] > 0))
        return Changes(kind.ravel(), errors, np.tile(response, (len(errors), 1)), self.volatility)

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        averages = self.averages(by)
        return ChangesFit(averages.average(position), partial(self._changes, averages, position))
