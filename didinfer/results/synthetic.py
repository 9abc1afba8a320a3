"""A synthetic estimate, with its weights, its paths and its placebo fits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import check_choice, listing
from didinfer.estimators.synthetic import SyntheticEffects
from didinfer.messages import warning
from didinfer.methods.few_treated.placebo import donors_needed, placebo_fits, squared_misfits
from didinfer.methods.refitting import bootstrap  # noqa: F401
from didinfer.reporting import plots
from didinfer.reporting.summary import Summary, Table
from didinfer.results.inference import InferenceResult
from didinfer.results.study import Study
from didinfer.thresholds import POOR_SYNTHETIC_FIT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Synthetic(Study):
    """The treated clusters against a weighted average of the control clusters.

    Under staggered timing each cohort has its own weights, and they are averaged as the cohorts'
    estimates are.

    Attributes
    ----------
    kind : {"did", "control"}
    estimate, pvalue : float
    unit_weights : pandas.Series
        The weight of each donor.
    time_weights : pandas.Series or None
        The weight of each pre-treatment period. The synthetic control has none.
    pre_rmse : float
        The root mean square gap before treatment.
    overall : InferenceResult
        The test of the average effect.
    warnings, notes : tuple of str
    """

    _study: SyntheticEffects

    @property
    def kind(self) -> str:
        return str(self._study.estimator.kind)

    @cached_property
    def _placebo_gaps(self) -> Floats:
        """Assignments by treated clusters by periods, with the actual assignment first."""
        return placebo_fits(self._study.refit, self._reps, self._seed).gaps

    @cached_property
    def _shares(self) -> Floats:
        """Each treated cluster's weight in the estimate."""
        return np.asarray(self._study.averages("overall").share[0, self._study.refit.treated])

    @cached_property
    def _members(self) -> Floats:
        """The same weights, as cohorts by treated clusters."""
        treated = self._study.refit.treated
        return np.array([c.members[treated] for c in self._study.cohort_fits]) * self._shares

    @cached_property
    def _relative_misfit(self) -> float:
        """The gap before treatment over the median placebo's; zero if the placebos fit exactly."""
        refit = self._study.refit
        if len(refit.donors) < donors_needed(refit):
            return 0.0
        squares = squared_misfits(refit, self._placebo_gaps, self._shares)
        typical = np.median(squares[1:])
        exact = typical <= 1e-10 * np.mean(self._placebo_gaps[1:] ** 2)
        return 0.0 if exact else float(np.sqrt(squares[0] / typical))

    def _estimator_messages(self, result: InferenceResult) -> list[str]:
        messages = super()._estimator_messages(result)
        if self._relative_misfit < POOR_SYNTHETIC_FIT:
            return messages
        poor = warning(
            "The synthetic comparison fits poorly: its gap before treatment is "
            f"{self._relative_misfit:.0f} times that of the median placebo. The estimate may "
            "reflect this gap and not an effect. Try the outcome in logs or per head, or another "
            "kind of synthetic estimate."
        )
        return [poor, *messages]

    @property
    def estimate(self) -> float:
        return self.overall.estimate

    @property
    def pvalue(self) -> float:
        return self.overall.pvalue

    def conf_int(self, alpha: float | None = None) -> tuple[float, float]:
        return self.overall.conf_int(alpha)

    @property
    def unit_weights(self) -> pd.Series:
        study = self._study
        weights = self._members.sum(axis=1) @ [c.unit_weights for c in study.cohort_fits]
        return pd.Series(weights, study.fit.clusters[study.refit.donors], name="weight")

    @property
    def time_weights(self) -> pd.Series | None:
        cohorts = self._study.cohort_fits
        weights = np.zeros(cohorts[-1].start)
        for cohort, share in zip(cohorts, self._members.sum(axis=1)):
            if cohort.time_weights is None:
                return None
            weights[: cohort.start] += share * cohort.time_weights
        return pd.Series(weights, self._study.fit.panel.periods[: len(weights)], name="weight")

    @cached_property
    def _misfits(self) -> Floats:
        misfit = self._study.refit.misfit
        return np.array(
            [misfit((c.path - c.synthetic)[: c.start]) for c in self._study.cohort_fits]
        )

    @property
    def pre_rmse(self) -> float:
        return float(np.sqrt(self._members.sum(axis=1) @ self._misfits**2))

    def by_cohort(self) -> pd.DataFrame:
        """Each cohort's ``estimate``, its ``share`` of the whole, its ``pre_rmse`` and its test."""
        frame = super().by_cohort()
        frame.insert(1, "share", self._members.sum(axis=1))
        frame.insert(2, "pre_rmse", self._misfits)
        return frame

    def _aligned(self, paths: Floats) -> tuple[Floats, pd.Index, int]:
        """Average the cohorts' paths at the event times that most of them have.

        Also returns the axis of those paths, and the position on it at which the treatment starts.
        """
        cohorts, periods = self._study.cohort_fits, self._study.fit.panel.periods
        latest = cohorts[-1].start
        times = np.arange(-latest, len(periods) - cohorts[0].start)
        total, share = np.zeros((*paths.shape[:-2], len(times))), np.zeros(len(times))
        for number, (cohort, weight) in enumerate(zip(cohorts, self._members.sum(axis=1))):
            span = slice(latest - cohort.start, latest - cohort.start + len(periods))
            total[..., span] += weight * paths[..., number, :]
            share[span] += weight
        shown = share > 0.5 - 1e-9
        axis = periods if len(cohorts) == 1 else pd.Index(times[shown], name="event_time")
        return total[..., shown] / share[shown], axis, int((times[shown] < 0).sum())

    def to_frame(self) -> pd.DataFrame:
        """The ``treated`` and ``synthetic`` paths and their ``gap``; by event time if staggered."""
        cohorts = self._study.cohort_fits
        paths = np.array([[c.path for c in cohorts], [c.synthetic for c in cohorts]])
        (treated, synthetic), axis, _ = self._aligned(paths)
        return pd.DataFrame(
            {"treated": treated, "synthetic": synthetic, "gap": treated - synthetic}, axis
        )

    def summary(self, *, digits: int | None = None, verbose: bool = False) -> Summary:
        def largest(weights: pd.Series) -> str:
            used = weights[weights >= 0.005].sort_values(ascending=False, kind="stable")
            shown = ", ".join(f"{label} ({weight:.2f})" for label, weight in used.head(5).items())
            rest = int((weights > 1e-9).sum()) - len(used.head(5))
            return ", ".join(filter(None, [shown, f"{rest:,} with less" if rest else ""]))

        fit = f"{self.pre_rmse:.3g} root mean square"
        if self._relative_misfit > 1e-6:
            fit += f", or {self._relative_misfit:.2g} times the median placebo's"
        rows = [["Gap before treatment", fit], ["Donors", largest(self.unit_weights)]]
        if (weights := self.time_weights) is not None:
            rows.append(["Periods", largest(weights)])
        design, title = self._context.design, self._context.estimator
        title = title.replace("DiD", "difference in differences").capitalize()
        return Summary(
            f"{title}: the effect of {design.treatment} on {design.outcome}",
            [self.overall._table(digits, None), Table(rows, "lp")],
            self._context.lines(self._said, verbose),
        )

    def plot(self, kind: str = "paths", ax: Axes | None = None) -> Axes:
        """The treated and synthetic ``"paths"``, or the real and the placebo ``"gaps"``."""
        kind = {"gap": "gaps", "path": "paths"}.get(kind, kind)
        check_choice("kind", kind, ("paths", "gaps"))
        frame, design = self.to_frame(), self._context.design
        means = self._members / self._members.sum(axis=1, keepdims=True)
        placebos, axis, start = self._aligned(means @ self._placebo_gaps[1:101])
        name = listing(design.treated) if design.n_treated <= 3 else "Treated"
        if kind == "gaps":
            gap = frame["gap"].to_numpy()
            return plots.placebo_gaps(ax, axis, gap, placebos, start, design.outcome, treated=name)
        series = {name: frame["treated"].to_numpy(), "Synthetic": frame["synthetic"].to_numpy()}
        return plots.trends(ax, axis, series, [start], design.outcome)
