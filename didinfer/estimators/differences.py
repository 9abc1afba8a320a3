"""Callaway and Sant'Anna (2021): changes since a base period, against untreated clusters'."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from didinfer.algebra.absorb import absorb
from didinfer.algebra.coarsening import Coarsening, cohort_effect
from didinfer.algebra.least_squares import solve
from didinfer.algebra.prediction import Predictor
from didinfer.arrays import Bools, Floats, ratio
from didinfer.errors import ALWAYS_TREATED, DiDError, check_choice, listing
from didinfer.estimators.effects import IN_PARTS
from didinfer.estimators.linear import LinearEffects
from didinfer.estimators.parts import PartEffects
from didinfer.estimators.protocol import Estimator
from didinfer.estimators.untreated import UntreatedFit, by_period_only, own_columns

_IMPUTE = "estimator='imputation'"


class DifferenceEffects(LinearEffects):
    advice = f"Each needs its cluster's base period. Try {_IMPUTE}, which has no base period."
    base_time: int
    chooses_controls = True

    def _prepare(self) -> None:
        panel, not_yet = self.panel, self.estimator.controls == "not_yet"
        self._read_base()
        if (count := int(self.never.sum())) < 2 and not not_yet:
            always = f" {self.always.sum():,} {self.noun}s are always treated. {ALWAYS_TREATED}"
            always = always if self.always.any() else ""
            raise DiDError(
                f"{self.purpose} needs two or more never-treated {self.noun}s, and there are "
                f"{count}. Use controls='not_yet' or {_IMPUTE}.{always}"
            )
        self.comparable = self.untreated & (self.never[:, None] | not_yet)
        mean_weight = panel.weight.sum(axis=1) / panel.observed.sum(axis=1)
        self.weight = mean_weight[:, None] * self.observed
        merge = Coarsening.of(self.model.index)
        outcome = merge.intercepts(self._net_of_covariates())
        weight = None if panel.size is None else mean_weight[merge.coarse.cluster]
        self.cells = merge.cells(self.model, [0], outcome, weight)
        index = self.cells.index
        self.own_basis = own_columns(index)
        if len(self.own_basis) > 1:
            raise DiDError(
                "This estimator compares plain changes, so it cannot absorb each cluster's own "
                f"trend or seasons ({listing(e.name for e in index.nested)}). Use {_IMPUTE}."
            )
        self.values = index.panel_mean(
            outcome if by_period_only(index) else self._net_of_groups(outcome)
        )

    def _read_base(self) -> None:
        base, latest = self.estimator.base, -1 - self.options.anticipation
        whole = isinstance(base, numbers.Integral) and not isinstance(base, bool)
        if base is not None and not (whole and base <= latest):
            raise DiDError(
                f"base must be an event time of {latest} or earlier, before any anticipation; got "
                f"{base!r}."
            )
        self.base_time = latest if base is None else int(base)

    def _net_of_covariates(self) -> Floats:
        cells, index = self.model, self.model.index
        if len(cells.names) == 2:
            return cells.means[:, -1]
        # With one coefficient for the treatment, covariates would take up effects that change.
        inner = cells.select(range(1, len(cells.names)))
        cohort = np.where(self.dates >= 0, self.dates, -1 - self.never)
        effects = [*index.effects, cohort_effect(index, cohort)]
        solution = solve(inner, absorb(effects, index.weight, inner.means))
        if lost := [name for j, name in enumerate(inner.names[:-1]) if j not in solution.kept]:
            raise DiDError(
                f"{self.purpose} cannot tell effects by event time from {listing(lost)}, which "
                "moves with a cohort over time. Fit again without it, or absorb trends and use "
                f"{_IMPUTE}."
            )
        if not inner.within_squares[:, :-1].any() or self.fit.kernel.sample is not None:
            # This refuses a term that only the treated cells tell apart from the others.
            used = self.untreated.take(index.slot)
            UntreatedFit(cells, self.fit.kernel.sample, used, self.clustered(index))
        return np.asarray(inner.means[:, -1] - inner.means[:, :-1] @ solution.coefficients)

    def _net_of_groups(self, outcome: Floats) -> Floats:
        """Remove fixed effects such as region^year, as the comparison clusters show them."""
        index = self.cells.index
        # A cluster that is never compared with gets its level from one cell, which fits exactly.
        used, first = self.comparable.copy(), self.observed.argmax(axis=1)
        alone = np.flatnonzero(~used.any(axis=1))
        used[alone, first[alone]] = True
        predictor = Predictor(self.clustered(index), index.effects, used.ravel()[index.slot])
        self.observed = self.observed & (index.panel_sum(1.0 * predictor.identified) > 0)
        return predictor.net(outcome[:, None])[:, 0]

    def baseline(self, date: int) -> Bools:
        return self.clock == date + self.base_time

    def _changes(self, date: int) -> tuple[Floats, Bools, Bools]:
        base = self.baseline(date)
        known = self.observed & self.observed[:, base].any(axis=1, keepdims=True) & ~base
        return self.values - self.values[:, base.argmax(), None], known, np.ones(len(base), bool)

    @property
    def description(self) -> str:
        others = "not-yet-treated" if self.estimator.controls == "not_yet" else "never-treated"
        return (
            f"Each effect is the change since event time {self.base_time}, less the change in the "
            f"{others} {self.noun}s."
        )


class DifferenceParts(DifferenceEffects, PartEffects):
    """The same where the treatment varies inside clusters."""


IN_PARTS[DifferenceEffects] = DifferenceParts


@dataclass(frozen=True, kw_only=True)
class Differences(Estimator):
    """`controls` is "never" or "not_yet", and `base` is the event time that changes start from."""

    name = "differences"
    _effects = DifferenceEffects

    controls: str = "never"
    base: int | None = None

    def __post_init__(self) -> None:
        check_choice("controls", self.controls, ("never", "not_yet"))

    @property
    def _label(self) -> str:
        return "vs not yet treated" if self.controls == "not_yet" else "vs never treated"

    def counterfactual(self, outcome: Floats, weight: Floats) -> Floats:
        hidden, predicted = np.isnan(outcome) & (weight > 0), np.full(outcome.shape, np.nan)
        start = np.where(hidden.any(axis=1), hidden.argmax(axis=1), -1)
        mean_weight = ratio(weight.sum(axis=1), (weight > 0).sum(axis=1))
        for first in np.unique(start[start >= -(self.base or -1)]):
            base, members = outcome[:, [first + (self.base or -1)]], start == first
            others = ~members if self.controls == "not_yet" else start < 0
            share = (mean_weight * others)[:, None] * ~np.isnan(outcome - base)
            change = ratio(np.nansum(share * (outcome - base), axis=0), share.sum(axis=0), np.nan)
            predicted[members] = base[members] + change
        return predicted
