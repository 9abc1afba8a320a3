"""Effects from any estimator's ``counterfactual``, and the placebo refits that test them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from didinfer.algebra.coarsening import Coarsening
from didinfer.algebra.prediction import Predictor
from didinfer.arrays import Bools, Floats, Ints, frozen, ratio
from didinfer.cells.index import CellIndex
from didinfer.errors import DiDError, counted
from didinfer.estimators.averages import Averages
from didinfer.estimators.effects import Cohort
from didinfer.estimators.gaps import GapEffects
from didinfer.estimators.untreated import (
    UntreatedFit,
    by_period_only,
    net_of_own,
    orthonormal_on,
    own_columns,
)
from didinfer.fit.fit import Fit
from didinfer.fit.refit import Refit
from didinfer.fit.volatility import Volatility
from didinfer.messages import detail


def _checked(predicted: Any, needed: Bools, source: str) -> Floats:
    """Refuse a prediction of the wrong shape, or one that is not finite where it is `needed`."""
    try:
        values = np.array(predicted, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.shape != needed.shape:
        got = f"the shape {values.shape}" if values.ndim else f"a {type(predicted).__name__}"
        raise DiDError(
            f"{source} must return numbers in the shape of the outcome, {needed.shape[0]} clusters "
            f"by {needed.shape[1]} periods, but it returned {got}."
        )
    values[np.isinf(values)] = np.nan
    if (missing := np.argwhere(needed & np.isnan(values))).size:
        raise DiDError(
            f"{source} returned NaN or infinity in {counted(len(missing), 'treated cell')}, first "
            f"in row {missing[0, 0]} and column {missing[0, 1]}. It must predict every cell in "
            "which the outcome is NaN and the weight is positive."
        )
    return values


def _predict(estimator: Any, outcome: Floats, weight: Floats, rows: Ints) -> Floats:
    needed = np.isnan(outcome) & (weight > 0)
    predicted = estimator.counterfactual(outcome.copy(), weight.copy())
    return _checked(predicted, needed, f"{type(estimator).__name__}.counterfactual")


def _placebo_gap(refit: Refit, like: int, donor: int) -> Floats:
    """One donor's outcome less its prediction, had it been treated when the cluster `like` was."""
    if refit.pools_treated:
        return np.asarray(refit.gaps(np.array([donor]), np.array([like]))[0])
    outcome = np.where(refit.hidden, np.nan, refit.outcome)
    outcome[donor, refit.hidden[like]] = np.nan
    predicted = refit.predict(outcome, refit.weight, np.arange(len(outcome)))
    return np.asarray(refit.outcome[donor] - predicted[donor])


class PredictedEffects(GapEffects):
    """`refit` holds the panels that the estimator receives."""

    @property
    def description(self) -> str:
        return f"Each effect is the outcome less its prediction by {self.estimator._label}."

    def _prepare(self) -> None:
        outcome = self._net_outcome()
        self.weight = self._cell_weight() * self.observed
        treated = self.dates >= 0
        self.refit = Refit(
            np.where(self.observed, outcome, np.nan),
            self.weight,
            treated[:, None] & (self.time >= -self.options.anticipation),
            np.flatnonzero(treated),
            np.flatnonzero(self.never & self.observed.any(axis=1)),
            partial(_predict, self.estimator),
            self.estimator._misfit,
            self.estimator.pools_treated,
            self.options.workers,
            self.fit.clusters,
            tuple(group.codes for group in self.fit.panel.groups),
        )
        if len(self.refit.donors) < 2:
            raise DiDError(
                f"This estimator is tested with placebo treatments on the never-treated clusters. "
                f"It needs two or more of them, and there are {len(self.refit.donors)}. Use "
                "event_study(estimator='imputation') or event_study(controls='not_yet')."
            )

    def _cell_weight(self) -> Floats:
        return self.fit.panel.weight

    def _net_outcome(self) -> Floats:
        """The mean outcome net of covariates, and of fixed effects beyond cluster and period."""
        cells, index = self.model, self.model.index
        self.merge, outcome, self._overlap = Coarsening.of(index), cells.means[:, -1], 0.0
        if len(cells.names) > 2:
            used = self.untreated.ravel()[index.slot]
            fitted = UntreatedFit(cells, self.fit.kernel.sample, used)
            outcome = fitted.adjusted
            self._overlap = fitted.overlap(index.weight * ~used * (self.dates >= 0)[index.cluster])
            self.messages.append(
                detail("The outcome is net of the covariates, as the untreated cells fit them.")
            )
        coarse = self.merge.cells(cells, [0], self.merge.intercepts(outcome), self.merge.weight)
        values, own = coarse.index.panel_mean(coarse.means[:, -1]), own_columns(coarse.index)
        if len(own) > 1 or not by_period_only(coarse.index):
            values = self._net_of_effects(coarse.index, values, own)
        return np.asarray(values + cells.offset[-1])

    def _net_of_effects(self, index: CellIndex, values: Floats, own: list[Floats]) -> Floats:
        """Remove effects such as region^year or trends, and keep levels and the common path."""
        predictor = Predictor(index, index.effects, self.untreated.ravel()[index.slot])
        resid = index.panel_sum(predictor.net(values.ravel()[index.slot][:, None])[:, 0])
        # A control's own trend must come from the same periods as a treated cluster's. Otherwise
        # the placebo effects would lack the error of extrapolating it.
        early: Floats = self.untreated & self.before(self.dates[self.dates >= 0].min())
        early = np.where(early.any(axis=1, keepdims=True), early, self.untreated).astype(float)
        basis, fixed = orthonormal_on(own, early)
        self.observed = self.observed & fixed & (index.panel_sum(1.0 * predictor.identified) > 0)
        level = ratio((early * values).sum(axis=1), early.sum(axis=1))[:, None]
        controls = self.observed & self.never[:, None]
        common = ratio((controls * (values - level)).sum(axis=0), controls.sum(axis=0))
        names = ", ".join(effect.name for effect in index.effects)
        self.messages.append(
            detail(f"The outcome is net of the fixed effects ({names}), fitted on untreated cells.")
        )
        return np.asarray(net_of_own(resid, basis, early) + level + common)

    def _estimate(self) -> tuple[Floats, Bools]:
        refit = self.refit
        outcome = np.where(refit.hidden, np.nan, refit.outcome)
        gap = refit.outcome - refit.predict(outcome, refit.weight, np.arange(len(outcome)))
        self._gap = gap
        return gap, ~np.isnan(gap)

    @cached_property
    def _share(self) -> Floats:
        """Each never-treated cluster's weight in each period's mean."""
        weight = self.weight * self.never[:, None]
        return ratio(weight, weight.sum(axis=0))

    def comparison(self, averages: Averages) -> Floats:
        return np.tile(self._share.sum(axis=1), (len(averages.labels), 1))

    def _cohort(self, date: int) -> Cohort:
        refit, members = self.refit, np.flatnonzero(self.dates == date)
        if date not in refit.remembered:
            refit.remembered[date] = self._placebo_gaps(members[0])
        gap = np.full(self.time.shape, np.nan)
        gap[refit.donors], gap[members] = refit.remembered[date], self._gap[members]
        known, compared = ~np.isnan(gap), np.ones(len(self.clock), dtype=bool)
        return Cohort(members, np.nan_to_num(gap), known, self._share, compared)

    def _placebo_gaps(self, like: int) -> Floats:
        """The donors' gaps, as donors by periods, under the date of the treated cluster `like`."""
        refit, later = self.refit, self.refit.hidden[like]
        outcome, start = np.where(refit.hidden, np.nan, refit.outcome), int(later.argmax())
        # A donor without an earlier period cannot be given this date.
        able: Bools = np.asarray(self.observed[refit.donors][:, ~later].any(axis=1))
        gaps = np.full((len(able), len(later)), np.nan)
        predicted = self.estimator.placebo_counterfactual(outcome, refit.weight.copy(), start)
        if predicted is None:
            gap_of: Callable[[int], Floats] = partial(
                _placebo_gap, replace(refit, remembered={}), like
            )
            gaps[able] = refit.workers.map(gap_of, refit.donors[able].tolist(), "placebo")
            return gaps
        needed = np.zeros(outcome.shape, dtype=bool)
        needed[refit.donors[able]] = self.observed[refit.donors[able]] & later
        source = f"{type(self.estimator).__name__}.placebo_counterfactual"
        gaps[able] = (refit.outcome - _checked(predicted, needed, source))[refit.donors[able]]
        return gaps

    @cached_property
    def volatility(self) -> Volatility:
        """Each cluster's mean squared gap before the first treatment, if the fit leaves any."""
        plain, cohorts = super().volatility, list(self.cohorts())
        early = self.before(self.dates[self.dates >= 0].min())
        squares = np.sum([cohort.gap[:, early] ** 2 for cohort in cohorts], axis=(0, 2))
        count = np.sum([cohort.known[:, early] for cohort in cohorts], axis=(0, 2))
        variance, known = ratio(squares, count), plain.known & (count > 0)
        if not known.any() or np.median(variance[known]) <= 1e-10 * plain.typical:
            return plain
        variance = np.where(known, variance, np.median(variance[known]))
        return replace(plain, variance=frozen(variance), known=frozen(known))

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        fit = super().as_fit(by, position)
        fit.overlap, fit.refit = self._overlap, self.refit
        fit.mass = self.averages(by).mass_of(position)
        return fit
