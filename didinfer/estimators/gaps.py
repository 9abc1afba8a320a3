"""Estimators that are tested through their placebo effects, and not through residuals.

Each date of treatment is given to the untreated clusters too. The effect that the estimator then
finds in one of them is that cluster's contrast, so every few-treated method applies.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from didinfer.arrays import Floats, ratio
from didinfer.estimators.averages import Averages
from didinfer.estimators.effects import CellEffects
from didinfer.fit.changes import Changes, ChangesFit, centred_response
from didinfer.fit.fit import Fit


class GapEffects(CellEffects):
    """A subclass writes `_cohort`, whose gaps in the untreated clusters are the placebo effects."""

    def _placebos(self, averages: Averages, position: int) -> Changes:
        """One contrast for each set of clusters that share a cohort and weights over periods."""
        mass, share = averages.mass_of(position), averages.share[position]
        treated = share > 0
        unit, kind = ratio(mass, share[:, None]), np.zeros(len(share), dtype=np.intp)
        rows: list[Floats] = []
        for cohort in self.cohorts(mass):
            members = cohort.members[treated[cohort.members]]
            _, examples, local = np.unique(
                unit[members].round(12), axis=0, return_index=True, return_inverse=True
            )
            kind[members] = len(rows) + local.ravel()
            rows += [
                ratio(cohort.gap @ weights, cohort.known @ weights, np.nan)
                for weights in unit[members[examples]]
            ]
        errors = np.array(rows)
        errors[:, treated] = (unit * averages.noise)[treated].sum(axis=1)
        response = centred_response(treated, treated | (averages.comparison[position] > 0))
        return Changes(kind[treated], errors, np.tile(response, (len(errors), 1)), self.volatility)

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        averages = self.averages(by)
        return ChangesFit(averages.average(position), partial(self._placebos, averages, position))
