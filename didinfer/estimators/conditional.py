"""Callaway and Sant'Anna (2021) with covariates: trends are parallel among similar clusters.

For one cohort and period, let ``c`` be the changes since the base period, ``X`` the controls'
covariates with a constant, ``W`` their weights and ``m`` the cohort's mean covariates. The effect
is the cohort's mean change less ``l'c``, with the loadings ``l = W X (X'W X)^-1 m``. The doubly
robust version has ``l = o + W X (X'W X)^-1 (m - X'o)``, where ``o`` are the controls' weighted odds
from a logit, scaled to sum to one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from didinfer.algebra.binary import NotConverged, fit_binary
from didinfer.arrays import Bools, Floats, frozen, ratio
from didinfer.errors import DiDError, check_choice, counted
from didinfer.estimators.averages import Averages
from didinfer.estimators.covariates import callers_names, read_covariates
from didinfer.estimators.differences import DifferenceEffects, Differences
from didinfer.estimators.effects import Cohort
from didinfer.estimators.gaps import GapEffects
from didinfer.estimators.protocol import REGISTRY, Estimator
from didinfer.estimators.study_options import StudyOptions
from didinfer.extension import canonical
from didinfer.fit.changes import Changes
from didinfer.fit.fit import Fit
from didinfer.fit.volatility import Volatility


def _whitened(x: Floats, weight: Floats) -> tuple[Floats, Bools]:
    """Covariates with weighted mean zero and covariance one; and the rows inside their span.

    `x` is clusters by columns, and `weight` sums to one. A row lies outside the span if, for
    example, it is in a category that has no weight.
    """
    spread = np.ptp(x, axis=0)
    centred = ratio(x - weight @ x, spread * (spread > 1e-10 * np.abs(x).max(axis=0)))
    values, vectors = np.linalg.eigh((centred.T * weight) @ centred)
    kept, rotated = values > 1e-14, centred @ vectors
    inside = (np.abs(rotated[:, ~kept]) < 1e-5).all(axis=1)
    return rotated[:, kept] / np.sqrt(values[kept]), inside


def _residuals(change: Floats, z: Floats, weight: Floats) -> tuple[Floats, Bools]:
    """Each row of `change` less its prediction from `z`, and whether other rows can predict it.

    A row that has weight is left out of its own prediction, which divides its residual by
    ``1 - h``, where ``h`` is its leverage. That error is larger for unusual covariates, so it is
    put on the scale of a fit without covariates, by the factor ``sqrt((1 - h) / (1 - weight))``.
    """
    resid = change - weight @ change - z @ ((z.T * weight) @ change)
    left = 1 - weight * (1 + (z**2).sum(axis=1))
    able = left > 1e-8
    return ratio(resid, np.sqrt(able * left * (1 - weight))[:, None]), able


class ConditionalEffects(GapEffects, DifferenceEffects):
    """`_covariates` is clusters by base periods by columns. A cohort's `share` holds loadings."""

    advice = (
        "Each needs its cluster's base period, its covariates in that period, and controls in the "
        "same categories. Use fewer covariates in given=."
    )

    def __init__(
        self, estimator: Any, fit: Fit, options: StudyOptions, covariates: Floats | None = None
    ) -> None:
        self._covariates: Any = covariates
        super().__init__(estimator, fit, options)

    def _prepare(self) -> None:
        super()._prepare()
        self._bases = np.isin(self.clock, self.dates[self.dates >= 0] + self.base_time)
        if not self._bases.any():
            raise DiDError(
                f"No treated cluster has event time {self.base_time}, at which the covariates in "
                "given= are measured. Use a later base=."
            )
        if self._covariates is None:
            text, context = self.estimator.given, self.estimator._names
            self._covariates, notes = read_covariates(self.fit, text, context, self._bases)
            self.messages += notes

    def _at_base(self, date: int) -> tuple[Floats, Bools]:
        """A cohort's covariates for every cluster, and which clusters have them."""
        x = self._covariates[:, self.baseline(date)[self._bases].argmax()]
        present = ~np.isnan(x).any(axis=1)
        return np.where(present[:, None], x, x[present.argmax()] if present.any() else 0), present

    def _cohort(self, date: int) -> Cohort:
        plain, (x, present) = super()._cohort(date), self._at_base(date)
        member = self.dates == date
        taking_part = ((plain.share > 0) | (plain.known & member[:, None])) & present[:, None]
        gap, share = np.zeros((2, *taking_part.shape))
        known = np.zeros(taking_part.shape, dtype=bool)
        # Periods with the same clusters share one regression.
        alike: dict[bytes, list[int]] = {}
        for period in np.flatnonzero(taking_part[member].any(axis=0)).tolist():
            alike.setdefault(taking_part[:, period].tobytes(), []).append(period)
        for periods in alike.values():
            rows = np.flatnonzero(taking_part[:, periods[0]])
            treated, weight = member[rows], self.weight[rows, periods[0]]
            if treated.all():
                continue
            control = weight * ~treated / weight[~treated].sum()
            z, inside = _whitened(x[rows], control)
            if not (own := weight * treated * inside).any():
                continue
            cells, own = np.ix_(rows, np.array(periods)), own / own.sum()
            change = plain.gap[cells]
            resid, able = _residuals(change, z, control)
            if not able[~treated].any():
                raise DiDError(
                    f"The covariates in given= fit the {counted(int((~treated).sum()), 'control')} "
                    f"of the cohort of {self.fit.panel.calendar[date]} exactly, so nothing shows "
                    "how large the error is. Use fewer covariates."
                )
            loading = control * (1 + z @ (own @ z))
            if self.estimator.adjustment == "doubly_robust":
                odds = self._odds(z, treated, weight * inside, date)
                extra = odds - control * (1 + z @ (odds @ z))
                resid[treated] -= extra @ change
                loading += extra
            gap[cells], known[cells] = resid, (able & inside)[:, None]
            share[cells] = (loading * (np.abs(loading) > 1e-9 * control))[:, None]
        return Cohort(plain.members, gap * known, known, share, plain.compared)

    def _odds(self, z: Floats, treated: Bools, weight: Floats, date: int) -> Floats:
        """Each control's weight times its odds of being in the cohort, scaled to sum to one."""
        try:
            slopes, _ = fit_binary("logit", 1.0 * treated, z.T, np.zeros(len(z), np.intp), weight)
        except NotConverged:
            raise DiDError(
                "adjustment='doubly_robust' needs a logit of each cohort against its controls. For "
                f"the cohort of {self.fit.panel.calendar[date]} "
                f"({counted(int(treated.sum()), 'cluster')}) that logit has no solution, because "
                "the covariates separate the cohort from some or all of the controls. This is "
                "common with few treated clusters. Use adjustment='regression'."
            ) from None
        return np.asarray(
            special.softmax(np.where(treated, -np.inf, z @ slopes + np.log(weight + 1e-300)))
        )

    def comparison(self, averages: Averages) -> Floats:
        """The sizes of the loadings. A control without one still gives a placebo effect."""
        least = 1e-6 * self.never / len(self.never)
        return np.asarray(np.maximum(np.abs(super().comparison(averages)), least))

    def _placebos(self, averages: Averages, position: int) -> Changes:
        """Scale the placebo effects up by the error that the fitted coefficients add.

        Where clusters have the variances ``v``, the estimate has ``sum v (share^2 + l^2)``. Without
        covariates ``l`` would be the controls' weights. The ratio of the two is the larger of those
        for equal variances and for variances inverse to the weights, and of those for errors that
        are the same for all cohorts and for errors that are independent between them.
        """
        mass, plain, extra = averages.mass_of(position), [], []
        for cohort in self.cohorts(mass):
            by_period = mass[cohort.members].sum(axis=0)
            periods = np.flatnonzero(by_period)
            share = cohort.share[:, periods]
            weight = self.weight[:, periods] * (cohort.known[:, periods] | (share != 0))
            weight[cohort.members] = 0
            plain.append(weight @ ratio(by_period[periods], weight.sum(axis=0)))
            extra.append(share @ by_period[periods] - plain[-1])
        usual, added = np.array(plain), np.array(extra)
        usual, added = (np.array([a.sum(axis=0) ** 2, (a**2).sum(axis=0)]) for a in (usual, added))
        variances = np.column_stack(
            [np.ones(len(mass)), ratio(np.ones(1), self.weight.max(axis=1))]
        )
        growth = added @ variances / ((usual + averages.share[position] ** 2) @ variances)
        found = super()._placebos(averages, position)
        return replace(found, errors=found.errors * np.sqrt(1 + growth.max()))

    @cached_property
    def volatility(self) -> Volatility:
        """Each cluster's variance before any treatment, net of the covariates' trends."""
        plain, first = super().volatility, int(self.dates[self.dates >= 0].min())
        (x, present), early = self._at_base(first), self.before(first)
        rows = np.flatnonzero(present & plain.known)
        if len(rows) < x.shape[1] + 3:
            return plain
        seen, values = self.observed[rows][:, early], self.values[rows][:, early]
        # A missing cell is set to the cluster's level plus the period's mean.
        values = values - ratio((values * seen).sum(axis=1), seen.sum(axis=1))[:, None]
        values = (values - ratio((values * seen).sum(axis=0), seen.sum(axis=0))) * seen
        weight = np.full(len(rows), 1 / len(rows))
        resid, able = _residuals(values, _whitened(x[rows], weight)[0], weight)
        known, variance = np.zeros(len(x), dtype=bool), np.zeros(len(x))
        known[rows], variance[rows] = able, ratio((resid**2 * seen).sum(axis=1), seen.sum(axis=1))
        if not known.any() or np.median(variance[known]) <= 1e-10 * plain.typical:
            return plain
        variance = np.where(known, variance, np.median(variance[known]))
        return replace(plain, variance=frozen(variance), known=frozen(known))

    def again(self, by: str, position: int) -> Callable[[Fit], Fit]:
        """A fit on cell means has no rows, so it takes these covariates."""
        return partial(self._again, by, position)

    def _again(self, by: str, position: int, fit: Fit) -> Fit:
        study = ConditionalEffects(self.estimator, fit, self.options, covariates=self._covariates)
        return study.as_fit(by, position)

    @property
    def description(self) -> str:
        others = "not-yet-treated" if self.estimator.controls == "not_yet" else "never-treated"
        how = self.estimator.adjustment.replace("_", " ")
        return (
            f"Each effect is the change since event time {self.base_time}, less the change in "
            f"{others} clusters with the same {self.estimator.given} at that time ({how} "
            "adjustment)."
        )


@dataclass(frozen=True, kw_only=True)
class Conditional(Estimator):
    """`given` holds formula terms. `controls` and `base` are as for plain differences."""

    name = "conditional"
    _effects = ConditionalEffects

    given: str | Sequence[str] = ""
    adjustment: str = "regression"
    controls: str = "never"
    base: int | None = None

    def __post_init__(self) -> None:
        check_choice("adjustment", self.adjustment, ("regression", "doubly_robust"))
        check_choice("controls", self.controls, ("never", "not_yet"))
        terms: Any = self.given if isinstance(self.given, (list, tuple)) else [self.given]
        if not (terms and all(isinstance(term, str) and term.strip(" ~") for term in terms)):
            raise DiDError(
                "given must name the covariates as formula terms, such as "
                "given='np.log(population) + C(region)'."
            )
        text = " + ".join(term.strip(" ~") for term in terms)
        if "~" in text or "|" in text.split("(")[0]:
            raise DiDError(
                f"given takes only the covariates' terms, with no '~' or '|'; got {text!r}."
            )
        object.__setattr__(self, "given", text)
        object.__setattr__(self, "_names", callers_names(text))

    @property
    def _label(self) -> str:
        how = "doubly robust" if self.adjustment == "doubly_robust" else "regression adjustment"
        return how + (" vs not yet treated" if self.controls == "not_yet" else "")


def with_covariates(estimator: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The estimator and options that ``given=`` calls for. A user's own estimator keeps both."""
    if not options.keys() & {"given", "adjustment"}:
        return estimator, options
    cls = REGISTRY.get(canonical(estimator)) if isinstance(estimator, str) else estimator
    cls = cls if isinstance(cls, type) else type(cls)
    if cls is Conditional or not cls.__module__.startswith("didinfer."):
        return estimator, options
    if cls is not Differences:
        raise DiDError(
            "given= and adjustment= work only with estimator='differences' in a linear model. To "
            "let trends depend on a baseline covariate x with another estimator, add a term such "
            "as x:year to the formula, or absorb region^year for a category."
        )
    return Conditional, (vars(estimator) if isinstance(estimator, Differences) else {}) | options
