"""An effect for each treated cluster."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import DiDError
from didinfer.inference.constraints import read_constraints
from didinfer.methods.correlated.mht import cluster_weights
from didinfer.reporting import numerals, plots
from didinfer.reporting.summary import Summary, Table
from didinfer.results.inference import Hypothesis, InferenceResult
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Displayed
from didinfer.results.wald import WaldTest
from didinfer.studies.cluster_effects import ClusterEffects

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class UnitEffects(Displayed):
    """Each treated cluster's effect, with the controls' residuals as its reference distribution.

    Attributes
    ----------
    params : pandas.Series
        The effects, by cluster.
    """

    _effects: ClusterEffects
    _alpha: float
    _context: Context

    @property
    def params(self) -> pd.Series:
        return pd.Series(
            self._effects.estimates.copy(), index=self._effects.labels, name="estimate"
        )

    def _result(self, weights: Floats, term: str, hypothesis: Hypothesis) -> InferenceResult:
        warnings = self._effects.warnings
        if np.count_nonzero(weights) > 1:
            warnings += self._effects.joint_warnings
        reference = self._effects.combination(weights)
        return InferenceResult(
            self._effects.method, term, reference, hypothesis, self._context, warnings
        )

    def _each(self) -> list[InferenceResult]:
        labels, hypothesis = self._effects.labels, Hypothesis(alpha=self._alpha)
        return [
            self._result(row, str(label), hypothesis)
            for row, label in zip(np.eye(len(labels)), labels)
        ]

    def combine(
        self, weights: Any = None, *, null: float = 0.0, alternative: str = "two-sided"
    ) -> InferenceResult:
        """A linear combination of the effects; by default their mean.

        `weights` is a mapping from cluster to weight, or a sequence in the order of `params`.
        """
        labels = self._effects.labels
        values = (
            np.full(len(labels), 1 / len(labels))
            if weights is None
            else cluster_weights(weights, labels)
        )
        term = f"{self._context.design.treatment} ({'mean' if weights is None else 'combination'})"
        return self._result(values, term, Hypothesis(null, self._alpha, alternative))

    def wald_test(self, constraints: Any = "zero") -> WaldTest:
        """Test that all effects are ``"zero"`` or ``"equal"``, or ``C @ params = d``.

        For the last, pass ``C`` or ``(C, d)``.
        """
        names = [str(label) for label in self._effects.labels]
        described, identity = "constraints on the clusters' effects", np.eye(len(names))
        if isinstance(constraints, str):
            if constraints not in ("zero", "equal") or (constraints == "equal" and len(names) < 2):
                raise DiDError(
                    "constraints must be 'zero', 'equal' (for two or more treated clusters) or a "
                    f"matrix; got {constraints!r}."
                )
            described = f"all treated clusters' effects being {constraints}"
            constraints = identity if constraints == "zero" else np.diff(identity, axis=0)
        matrix, values = read_constraints(constraints, names)
        effects = self._effects
        test, warnings = (
            effects.joint_test(matrix, values),
            effects.warnings + effects.joint_warnings,
        )
        return WaldTest(effects.method, described, len(values), test, warnings, self._context)

    def to_frame(self) -> pd.DataFrame:
        """One row a treated cluster. P-values are not corrected for their number; see ``mht``."""
        frame = pd.concat([result.to_frame() for result in self._each()])
        return frame[["estimate", "pvalue", "lower", "upper"]].set_axis(self._effects.labels)

    def summary(self, *, digits: int | None = None) -> Summary:
        each, design = self._each(), self._context.design
        decimals = numerals.decimals_for(
            [v for r in each for v in (r.estimate, *r.conf_int())], digits
        )
        rows = [
            [
                r.term,
                numerals.number(r.estimate, decimals),
                numerals.probability(r.pvalue),
                numerals.pair(*r.conf_int(), decimals),
            ]
            for r in each
        ]
        headers = [
            design.cluster,
            "Estimate",
            "p-value",
            f"{numerals.coverage(self._alpha)} interval",
        ]
        notes = [
            f"Method: {self._effects.method}, on the controls. P-values are for each cluster alone."
        ]
        warnings = self._effects.warnings
        if len(each) > 1:
            zero, equal = (
                numerals.probability(self.wald_test(name).pvalue) for name in ("zero", "equal")
            )
            notes.append(f"P-value that all effects are zero: {zero}; that all are equal: {equal}.")
            warnings += self._effects.joint_warnings
        notes += dict.fromkeys(note for result in each for note in result._interval_notes)
        notes = self._context.lines([*warnings, *notes, *self._effects.notes])
        title = f"Effect of {design.treatment} on {design.outcome}, by treated cluster"
        return Summary(title, [Table(rows, "lrrr", headers)], notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each cluster's effect and interval."""
        label = self._context.axis_label(self._alpha)
        return plots.intervals(
            ax, self.to_frame(), [bool(self._effects.warnings)] * len(self.params), 0.0, label
        )
