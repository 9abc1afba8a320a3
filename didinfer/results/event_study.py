"""Effects by event time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didinfer.reporting import numerals, plots
from didinfer.reporting.summary import Summary, Table
from didinfer.results.inference import Hypothesis, InferenceResult
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Displayed
from didinfer.results.wald import WaldTest
from didinfer.studies.event_bands import EventDraws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME = "event_study"


@dataclass(frozen=True, eq=False, repr=False)
class EventStudy(Displayed):
    """Effects by periods since treatment. Event time 0 is the first treated period, -1 the base.

    Attributes
    ----------
    params : pandas.Series
        The effects, by event time.
    overall : InferenceResult
        The average effect over the treated clusters' treated periods inside the window.
    pretrend : WaldTest
        The test that every lead is zero.
    """

    _draws: EventDraws
    _alpha: float
    _context: Context

    @property
    def params(self) -> pd.Series:
        index = pd.Index(self._draws.times, name="event_time")
        return pd.Series(self._draws.estimates[:-1].copy(), index=index, name="estimate")

    @cached_property
    def overall(self) -> InferenceResult:
        term, hypothesis = self._context.design.treatment, Hypothesis(alpha=self._alpha)
        return InferenceResult(
            _NAME, term, self._draws.warnings, self._draws.pointwise(-1), hypothesis, self._context
        )

    @property
    def pretrend(self) -> WaldTest:
        leads, test = int((self._draws.times < 0).sum()), self._draws.pretrend()
        return WaldTest(_NAME, "no pre-trend", leads, test, self._draws.warnings, self._context)

    def to_frame(self) -> pd.DataFrame:
        """One row an event time: pointwise `lower` and `upper`, and the uniform band."""
        frame = self.params.to_frame()
        each = [self._draws.pointwise(position) for position in range(len(frame))]
        ends = np.array([draws.interval(self._alpha, "two-sided")[:2] for draws in each])
        band = np.maximum(self._draws.band(self._alpha), ends[:, 1] - frame["estimate"])
        return frame.assign(
            pvalue=[draws.pvalue(0.0, "two-sided") for draws in each],
            lower=ends[:, 0],
            upper=ends[:, 1],
            band_lower=frame["estimate"] - band,
            band_upper=frame["estimate"] + band,
            n_treated=self._draws.counts,
        )

    def summary(self, *, digits: int | None = None) -> Summary:
        frame, overall, level = self.to_frame(), self.overall, numerals.coverage(self._alpha)
        decimals = numerals.decimals_for(
            frame[["estimate", "lower", "upper"]].to_numpy().ravel(), digits
        )
        rows: list[list[str]] = [
            [
                numerals.count(row.Index),
                numerals.number(row.estimate, decimals),
                numerals.probability(row.pvalue),
                numerals.pair(row.lower, row.upper, decimals),
                numerals.pair(row.band_lower, row.band_upper, decimals),
                numerals.count(row.n_treated),
            ]
            for row in frame.itertuples()
        ]
        numbers = numerals.number(overall.estimate, decimals), numerals.probability(overall.pvalue)
        rows.append(["Overall", *numbers, numerals.pair(*overall.conf_int(), decimals), "", ""])
        headers = [
            "Event time",
            "Estimate",
            "p-value",
            f"{level} interval",
            "Uniform band",
            "Treated",
        ]
        notes = [
            "Changes are since event time -1, against the never-treated clusters. The intervals "
            "assume that clusters are independent, and alike up to size."
        ]
        if frame.index[0] < 0:
            notes.append(f"P-value of no pre-trend: {numerals.probability(self.pretrend.pvalue)}.")
        design = self._context.design
        return Summary(
            f"Event study of {design.treatment} on {design.outcome}",
            [Table(rows, "rrrrrr", headers, [len(frame)])],
            [*notes, *overall._table_notes, *self._context.footer],
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The effects with pointwise intervals and the uniform band."""
        level, outcome = numerals.coverage(self._alpha), self._context.design.outcome
        return plots.event_study(ax, self.to_frame(), level, outcome)
