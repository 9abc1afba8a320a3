"""Effects by event time, by cohort and by period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from tqdm import tqdm

from didinfer.arrays import Floats
from didinfer.errors import DiDError, counted
from didinfer.estimators.differences import Differences
from didinfer.estimators.event_options import EventOptions
from didinfer.estimators.events import EventEffects
from didinfer.estimators.imputation import Imputation
from didinfer.estimators.regression.estimation import Estimation
from didinfer.fit.fit import Fit
from didinfer.inference.method import InferenceMethod, build_reference
from didinfer.inference.picks import Seed, integer_seed
from didinfer.inference.reference import Reference
from didinfer.inference.registry import get_method, option_names
from didinfer.messages import warning
from didinfer.methods import failures
from didinfer.reporting import numerals, plots
from didinfer.reporting.summary import Summary, Table
from didinfer.results.inference import Hypothesis, InferenceResult, run_method
from didinfer.results.shared.context import Context
from didinfer.results.testable import Method, Testable
from didinfer.results.wald import WaldTest
from didinfer.studies.event_bands import Bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENOUGH_TO_COMPARE = 10


def _effects(options: EventOptions, fit: Fit) -> EventEffects:
    return (Imputation if options.estimator == "imputation" else Differences)(fit, options)


def _overall_fit(options: EventOptions, fit: Fit) -> Fit:
    return _effects(options, fit).as_fit()


@dataclass(frozen=True, eq=False, repr=False)
class EventStudy(Testable):
    """Effects by periods since treatment. Event time 0 is the first treated period.

    `infer`, `compare` and `placebo` work on the overall effect.

    Attributes
    ----------
    params : pandas.Series
        The effects, by event time.
    overall : InferenceResult
        The average effect over the treated clusters' treated periods inside the window.
    pretrend : WaldTest
        The test that every lead before any anticipation is zero.
    warnings, notes : tuple of str
    """

    _estimation: Estimation
    _context: Context
    _study: EventEffects
    _method: InferenceMethod
    _alpha: float
    _reps: int
    _seed: int

    @classmethod
    def run(
        cls,
        estimation: Estimation,
        context: Context,
        options: EventOptions,
        method: Method,
        alpha: float,
        reps: int,
        seed: Seed,
    ) -> EventStudy:
        Hypothesis(alpha=alpha)
        seed, known = integer_seed(seed), option_names(method)
        given = {"reps": (reps, 9999), "seed": (seed, 0)} if isinstance(method, str) else {}
        shared = {name: v for name, (v, usual) in given.items() if name in known and v != usual}
        with context.explaining():
            effects = _effects(options, estimation.fit)
            study = cls(
                estimation,
                context.of(options.label),
                effects,
                get_method(method, **shared),
                alpha,
                reps,
                seed,
            )
            _ = study.warnings  # What fails should do so in the call, not on a later look.
        return study

    @cached_property
    def _fit(self) -> Fit:
        return self._study.as_fit()

    @property
    def _from_regression(self) -> Callable[[Fit], Fit]:
        return partial(_overall_fit, self._study.options)

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self._study, self._study.by_time, self._reps, self._seed)

    @cached_property
    def _design_warnings(self) -> tuple[str, ...]:
        study, bands = self._study, self._bands
        found = []
        if not bands.own.any():
            found.append(failures.explained_by_covariates(self._fit.overlap))
        if failures.small_groups(study.fit):
            found.append(
                "The effects compare clusters within small groups, so the intervals, the band and "
                "the pre-trend test may reject too often. Check against a fit with coarser groups."
            )
        others = int(np.median(study.compared_with[(study.mass > 0) & (study.time >= 0)]))
        fewest = min(others, bands.n_donors or others)
        needed = _ENOUGH_TO_COMPARE // 2 if bands.own.any() else _ENOUGH_TO_COMPARE
        # One treated cluster is ranked exactly, and its intervals say so by being unbounded.
        if fewest < needed and study.mass.any(axis=1).sum() > 1:
            found.append(
                f"Few untreated clusters to compare with ({fewest}): the intervals, the band and "
                "the pre-trend test rest on those few, and may reject too often."
            )
        return tuple(map(warning, filter(None, found)))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.overall.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.warnings, *self._remarks)

    @property
    def _remarks(self) -> list[str]:
        return list(dict.fromkeys([*self._study.notes, *self._bands.notes]))

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._bands.estimates.copy(), self._event_times, name="estimate")

    @property
    def _event_times(self) -> pd.Index:
        return pd.Index(self._bands.labels, name="event_time")

    @cached_property
    def overall(self) -> InferenceResult:
        found = run_method(self._method, self._fit, Hypothesis(alpha=self._alpha), self._context)
        return self._annotated(found)

    def _annotated(self, result: InferenceResult) -> InferenceResult:
        return result._with([*self._design_warnings, *self._study.notes])

    @property
    def pretrend(self) -> WaldTest:
        leads = self._bands.labels < -self._study.options.anticipation
        if not leads.any():
            raise DiDError("A pre-trend test needs two or more pre periods inside the window.")
        test, warnings = self._bands.joint_test(leads), self._design_warnings
        return WaldTest(
            "event_study", "no pre-trend", int(leads.sum()), test, warnings, self._context
        )

    def _test(self, by: str, bands: Bands, position: int) -> Reference | None:
        """None where the method is undefined for this one effect."""
        if self._method.name == "auto":
            return bands.pointwise(position)
        try:
            fit = self._study.as_fit(by, position)
            return build_reference(self._method.delegate(fit, self._alpha)[0], fit)
        except DiDError:
            return None

    def _columns(self, by: str, bands: Bands) -> dict[str, Floats]:
        rows = np.full((len(bands.labels), 3), np.nan)
        for position in tqdm(range(len(rows)), unit="effect", delay=3, leave=False):
            if (test := self._test(by, bands, position)) is not None:
                ends = test.interval(self._alpha, "two-sided")[:2]
                rows[position] = test.pvalue(0.0, "two-sided"), *ends
        return {"estimate": bands.estimates, **dict(zip(("pvalue", "lower", "upper"), rows.T))}

    @cached_property
    def _by_time(self) -> pd.DataFrame:
        bands, columns = self._bands, self._columns("event_time", self._bands)
        estimate, band = bands.estimates, bands.band(self._alpha)
        reach = np.abs([columns["lower"] - estimate, columns["upper"] - estimate])
        if self._method.name != "auto":
            usual = [
                bands.pointwise(p).interval(self._alpha, "two-sided") for p in range(len(band))
            ]
            half = np.array([ends.upper for ends in usual]) - estimate
            band = reach * np.divide(
                band, half, out=np.full(len(band), np.inf), where=half < np.inf
            )
        below, above = np.maximum(band, reach)
        columns |= {"band_lower": estimate - below, "band_upper": estimate + above}
        return pd.DataFrame(columns | {"n_treated": bands.counts}, self._event_times)

    def to_frame(self) -> pd.DataFrame:
        """One row an event time: pointwise `lower` and `upper`, and the uniform band."""
        return self._by_time.copy()

    def _grouped(self, by: str) -> pd.DataFrame:
        bands = Bands(self._study, self._study.targets(by), self._reps, self._seed)
        index = self._study.fit.panel.periods[bands.labels].rename(by)
        return pd.DataFrame(self._columns(by, bands) | {"n_treated": bands.counts}, index)

    def by_cohort(self) -> pd.DataFrame:
        """The average effect on each period's adopters, over their treated periods."""
        return self._grouped("cohort")

    def by_period(self) -> pd.DataFrame:
        """The average effect in each calendar period, on the clusters treated by then."""
        return self._grouped("period")

    def _description(self) -> list[str]:
        options, own = self._study.options, self._bands.own
        if options.base_time is None:
            text = "Treated cells less their prediction from the untreated ones."
        else:
            others = "not-yet-treated" if options.controls == "not_yet" else "never-treated"
            text = (
                f"Changes are since event time {options.base_time}, against the {others} clusters."
            )
        if options.anticipation:
            text += f" Anticipation is allowed for {counted(options.anticipation, 'period')}."
        if self._method.name != "auto":
            how = f"are by {self._method.name}, and the band stretches them to hold together"
            if self._by_time["pvalue"].isna().any():
                how += "; they are blank where it is undefined"
        elif own.all():
            how = "use the clusters' own variance"
        else:
            how = "borrow other clusters' paths, scaled by volatility"
            if own.any():
                how = f"use the clusters' own variance where many are treated, and elsewhere {how}"
        return [text, f"By event time, the intervals {how}. Clusters are taken to be independent."]

    def summary(self, *, digits: int | None = None) -> Summary:
        frame, overall, level = self._by_time, self.overall, numerals.coverage(self._alpha)
        decimals = numerals.decimals_for(
            frame[["estimate", "lower", "upper"]].to_numpy().ravel(), digits
        )

        def pair(lower: float, upper: float) -> str:
            return "" if np.isnan(lower) else numerals.pair(lower, upper, decimals)

        rows: list[list[str]] = [
            [
                numerals.count(row.Index),
                numerals.number(row.estimate, decimals),
                numerals.probability(row.pvalue),
                pair(row.lower, row.upper),
                pair(row.band_lower, row.band_upper),
                numerals.count(row.n_treated),
            ]
            for row in frame.itertuples()
        ]
        numbers = numerals.number(overall.estimate, decimals), numerals.probability(overall.pvalue)
        treated = numerals.count(self._fit.n_treated)
        rows.append(["Overall", *numbers, pair(*overall.conf_int()), "", treated])
        headers = [
            "Event time",
            "Estimate",
            "p-value",
            f"{level} interval",
            "Uniform band",
            "Treated",
        ]
        notes = self._description()
        if frame.index[0] < -self._study.options.anticipation:
            notes.append(f"P-value of no pre-trend: {numerals.probability(self.pretrend.pvalue)}.")
        rest = [
            note for note in overall.notes[len(overall.warnings) :] if note not in self._remarks
        ]
        notes += [*self._remarks, " ".join([f"Overall, by {overall.method}.", *rest])]
        design = self._context.design
        return Summary(
            f"Event study of {design.treatment} on {design.outcome}",
            [Table(rows, "rrrrrr", headers, [len(frame)])],
            self._context.lines([*map(warning, self.warnings), *notes]),
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The effects with pointwise intervals and the uniform band."""
        level, outcome = numerals.coverage(self._alpha), self._context.design.outcome
        return plots.event_study(ax, self._by_time, level, outcome, self._study.options.base_time)
