"""Wooldridge (2023): the event study of a Poisson model, by imputation.

The model is fitted on the untreated cells, and predicts the total of every treated cell. An average
effect is ``log(sum of observed totals / sum of predicted totals)``. Its error is that of linear
imputation on the working regression at this fit, where a cell's weight and size are its fitted
total. So a cell with few events counts as noisy, whatever the size of the effect.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from didinfer.arrays import ratio
from didinfer.errors import DiDError
from didinfer.estimators.effects import FOR_COUNTS
from didinfer.estimators.imputation import ImputedEffects
from didinfer.estimators.study_options import StudyOptions
from didinfer.estimators.untreated import without_effect_terms
from didinfer.fit.fit import Fit
from didinfer.fit.poisson import PoissonFit, counts_of, predict_totals, working_cells


class CountEffects(ImputedEffects):
    """`_observed` and `_predicted` are the totals of each cell of the regression."""

    fit: PoissonFit
    description = (
        "Each effect is the log of the observed total over the total that a Poisson model of the "
        "untreated cells predicts. Before the treatment it is the proportional gap between them."
    )

    def __init__(self, estimator: Any, fit: Fit, options: StudyOptions) -> None:
        super().__init__(estimator, fit, options)
        every = {by: self.averages(by) for by in ("event_time", "cohort", "period", "overall")}
        # The errors are centred on the linear estimates, so they must be found first.
        for averages in every.values():
            _ = averages.noise
        slot, later = self.model.index.slot, self.mass * ~self.untreated > 0
        cells = np.flatnonzero(later.ravel()[slot] & (self._weight > 0))
        for averages in every.values():
            inside = cells[averages.mass.ravel()[slot[cells]] > 0]
            code, count = averages.code.ravel()[slot[inside]], len(averages.labels)
            observed, predicted = (
                np.bincount(code, totals[inside], count)
                for totals in (self._observed, self._predicted)
            )
            logs = np.log(ratio(observed, predicted * (observed > 0), np.nan))
            averages.estimates = np.where(
                np.bincount(code, minlength=count), logs, averages.estimates
            )

    def _check_family(self) -> None:
        """`cell_effects` chooses this class only for a Poisson fit."""

    def _prepare(self) -> None:
        rates = without_effect_terms(self.fit.rates, self.untreated)[0]
        counts, slot = counts_of(rates, None), rates.index.slot
        used = self.untreated.ravel()[slot]
        self._observed, predicted = counts.total, predict_totals(counts, used)
        self._predicted = np.nan_to_num(predicted)
        # A treated cell is fitted with the effect at its event time. Half an event, added at the
        # regression's effect, keeps that finite.
        later = ~used & (self.dates >= 0)[rates.index.cluster] & ~np.isnan(predicted)
        time = (self.time.ravel()[slot] + self.options.anticipation) * later
        observed, expected = (np.bincount(time, v * later) for v in (counts.total, self._predicted))
        working = self.fit.working.index
        assert working.size is not None and working.weight_unit is not None
        half = 0.5 * np.median(ratio(working.weight, working.size)) * working.weight_unit
        factor = (observed + half) / (expected + half * np.exp(-self.fit.estimate))
        fitted = self._predicted * np.where(later, factor[time], 1) / counts.exposure
        self.model = working_cells(
            rates, np.log(fitted, out=self.fit.log_rate.copy(), where=fitted > 0)
        )
        if self.fit.working.within_squares[:, 1:-1].any():
            self.messages.append(
                "Covariates that vary inside a cluster and period keep their coefficients from the "
                "regression, which uses the treated cells too."
            )
        super()._prepare()

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        averages = self.averages(by)
        if np.isnan(averages.estimates[position]):
            raise DiDError(
                "The observed or the predicted total of these treated cells is zero, so the effect "
                "in logs is not finite. Average over more periods, or fit a linear model of the "
                "rate."
            )
        return super().as_fit(by, position)

    def again(self, by: str, position: int) -> Callable[[Fit], Fit]:
        return _no_cell_means


def _no_cell_means(fit: Fit) -> Fit:
    raise DiDError(
        "This method refits a linear model on cell means, so it cannot test the event study of a "
        "Poisson model. Use 'auto', 'studentized' or 'cr2'."
    )


FOR_COUNTS[ImputedEffects] = CountEffects
