"""A synthetic estimate, its weights and its placebo test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import check_choice
from didinfer.estimators.synthetic import SyntheticEstimator, overall
from didinfer.messages import warning
from didinfer.reporting import plots
from didinfer.reporting.summary import Summary, Table
from didinfer.results.inference import Hypothesis, InferenceResult
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Displayed
from didinfer.studies.synthetic_placebos import Placebos

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMES = {"did": "synthetic DiD", "control": "synthetic control"}


@dataclass(frozen=True, eq=False, repr=False)
class Synthetic(Displayed):
    """The treated against a weighted average of the controls.

    Under staggered timing, the weights are the cohorts' own, averaged as their estimates are.

    Attributes
    ----------
    kind : {"did", "control"}
    estimate, pvalue : float
    unit_weights : pandas.Series
        By donor.
    time_weights : pandas.Series or None
        By period before adoption. The synthetic control has none.
    pre_rmse : float
        The root mean square gap before the law.
    overall : InferenceResult
        The placebo test.
    warnings, notes : tuple of str
    """

    _estimator: SyntheticEstimator
    _placebos: Placebos
    _hypothesis: Hypothesis
    _context: Context

    @property
    def kind(self) -> str:
        return self._estimator.kind

    @cached_property
    def overall(self) -> InferenceResult:
        term, placebos = self._context.design.treatment, self._placebos
        notes = (*map(warning, placebos.warnings), *self._estimator.notes)
        return InferenceResult(
            "placebo",
            term,
            placebos.test,
            self._hypothesis,
            self._context,
            notes,
        )

    @property
    def estimate(self) -> float:
        return self.overall.estimate

    @property
    def pvalue(self) -> float:
        return self.overall.pvalue

    def conf_int(self, alpha: float | None = None) -> tuple[float, float]:
        return self.overall.conf_int(alpha)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.overall.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        return self.overall.notes

    @property
    def unit_weights(self) -> pd.Series:
        estimator = self._estimator
        weights = sum(cohort.share * cohort.unit_weights for cohort in estimator.cohorts)
        return pd.Series(weights, estimator.panel.clusters[estimator.donors], name="weight")

    @property
    def time_weights(self) -> pd.Series | None:
        cohorts = self._estimator.cohorts
        weights = np.zeros(cohorts[-1].start)
        for cohort in cohorts:
            if cohort.time_weights is None:
                return None
            weights[: cohort.start] += cohort.share * cohort.time_weights
        return pd.Series(weights, self._estimator.panel.periods[: len(weights)], name="weight")

    @property
    def pre_rmse(self) -> float:
        return float(np.sqrt(sum(c.share * c.misfit**2 for c in self._estimator.cohorts)))

    def by_cohort(self) -> pd.DataFrame:
        """Each cohort's ``estimate``, its ``share`` of the whole, and its ``pre_rmse``."""
        cohorts, periods = self._estimator.cohorts, self._estimator.panel.periods
        return pd.DataFrame(
            [(c.estimate, c.share, c.misfit) for c in cohorts],
            periods[[c.start for c in cohorts]].rename("cohort"),
            ["estimate", "share", "pre_rmse"],
        )

    def _aligned(self, paths: Floats) -> tuple[Floats, pd.Index, int]:
        """Average cohorts' paths at the event times that most have. Also the axis and its start."""
        cohorts, periods = self._estimator.cohorts, self._estimator.panel.periods
        latest = cohorts[-1].start
        times = np.arange(-latest, len(periods) - cohorts[0].start)
        total, share = np.zeros((*paths.shape[:-2], len(times))), np.zeros(len(times))
        for number, cohort in enumerate(cohorts):
            span = slice(latest - cohort.start, latest - cohort.start + len(periods))
            total[..., span] += cohort.share * paths[..., number, :]
            share[span] += cohort.share
        shown = share > 0.5 - 1e-9
        axis = periods if len(cohorts) == 1 else pd.Index(times[shown], name="event_time")
        return total[..., shown] / share[shown], axis, int((times[shown] < 0).sum())

    def to_frame(self) -> pd.DataFrame:
        """The ``treated`` and ``synthetic`` paths and their ``gap``; by event time if staggered."""
        cohorts = self._estimator.cohorts
        paths = np.array([[c.path for c in cohorts], [c.synthetic for c in cohorts]])
        (treated, synthetic), axis, _ = self._aligned(paths)
        return pd.DataFrame(
            {"treated": treated, "synthetic": synthetic, "gap": treated - synthetic}, axis
        )

    def summary(self, *, digits: int | None = None) -> Summary:
        def largest(weights: pd.Series) -> str:
            used = weights[weights >= 0.005].sort_values(ascending=False, kind="stable")
            shown = ", ".join(f"{label} ({weight:.2f})" for label, weight in used.head(5).items())
            rest = int((weights > 1e-9).sum()) - len(used.head(5))
            return ", ".join(filter(None, [shown, f"{rest:,} with less" if rest else ""]))

        relative = np.sqrt(overall(self._estimator.cohorts)[1]) / (
            self._placebos.median_misfit or np.inf
        )
        fit = f"{self.pre_rmse:.3g} root mean square"
        if relative > 1e-6:
            fit += f", or {relative:.2g} times the median placebo's"
        rows = [["Gap before the law", fit], ["Donors", largest(self.unit_weights)]]
        if (weights := self.time_weights) is not None:
            rows.append(["Periods", largest(weights)])
        design, title = (
            self._context.design,
            NAMES[self.kind].replace("DiD", "difference in differences"),
        )
        return Summary(
            f"{title.capitalize()}: {design.treatment} on {design.outcome}",
            [self.overall._table(digits, None), Table(rows, "lp")],
            self._context.lines(self.overall._said),
        )

    def plot(self, kind: str = "paths", ax: Axes | None = None) -> Axes:
        """The treated and synthetic ``"paths"``, or the real and the placebo ``"gaps"``."""
        check_choice("kind", kind, ("paths", "gaps"))
        frame, outcome = self.to_frame(), self._context.design.outcome
        placebos, axis, start = self._aligned(self._placebos.gaps)
        if kind == "gaps":
            return plots.placebo_gaps(ax, axis, frame["gap"].to_numpy(), placebos, start, outcome)
        series = {name.capitalize(): frame[name].to_numpy() for name in ("treated", "synthetic")}
        return plots.trends(ax, axis, series, [start], outcome)
