"""Bertrand, Duflo and Mullainathan's test on mean residuals, for staggered dates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from didinfer.arrays import Floats
from didinfer.errors import DiDError
from didinfer.fit.fit import Fit
from didinfer.inference.method import InferenceMethod
from didinfer.inference.reference import Reference, tail_probability
from didinfer.methods.two_periods import require_levels_only, side_means
from didinfer.thresholds import MANY_TREATED, NEARLY_EQUAL


@dataclass(frozen=True)
class ResidualCollapse(InferenceMethod):
    """Regress the treated clusters' mean residuals, before and after adoption, on "after".

    Notes
    -----
    The residuals are those of the model with the null imposed, so the p-value of zero is the
    paper's. The paper's coefficient is biased towards zero, because period effects fitted without
    the treatment take up part of it; ours is the null at which that coefficient vanishes.
    """

    name = "residual_collapse"
    title = "Before-after residuals"
    assumption = "About half of many similar clusters treated"

    def reference(self, fit: Fit) -> Reference:
        require_levels_only(fit, self.name)
        panel = fit.panel
        panel.steps("'residual_collapse'", "'ct' or 'cr2'")
        if fit.n_treated < 2:
            raise DiDError(
                "'residual_collapse' needs two or more treated clusters. Use 'ct' or 'fp'."
            )
        levels, slopes = (
            np.array(side_means(fit, values, panel.on, ~panel.on))[:, panel.treated]
            for values in (fit.resid, fit.partial_treatment)
        )
        return _TwoPeriods(fit, levels, slopes)

    def caveat(self, fit: Fit) -> str | None:
        if fit.n_treated >= max(MANY_TREATED, NEARLY_EQUAL * fit.n_clusters / 2):
            return None
        return (
            f"There are too few treated clusters for this method ({fit.n_treated} of "
            f"{fit.n_clusters}). It rejects too often unless about half of many clusters are "
            "treated. Use 'cr2', 'ct' or 'fp'."
        )


class _TwoPeriods(Reference):
    """After and before means of each treated cluster, linear in ``estimate - null``."""

    def __init__(self, fit: Fit, levels: Floats, slopes: Floats) -> None:
        self._origin, self._levels, self._slopes = fit.estimate, levels, slopes
        self.df = float(levels.size - 2)
        attenuation = np.subtract(*slopes).mean()
        estimate = fit.estimate + np.subtract(*levels).mean() / attenuation
        error = self._regression(estimate)[1] / abs(attenuation)
        if not error > 1e-9 * fit.rough_error:
            raise DiDError("The treated clusters' residuals are all alike. Use 'ct' or 'cr2'.")
        notes = ["This method has its own estimate, which is corrected for its bias towards zero."]
        super().__init__(estimate, error, notes=notes)
        if np.ptp(slopes, axis=1).max() < 1e-9 * abs(attenuation):
            self.std_error = self.scale

    def _regression(self, null: float) -> tuple[float, float]:
        means = self._levels + (self._origin - null) * self._slopes
        return np.subtract(*means).mean(), np.sqrt(means.var(axis=1, ddof=1).sum() / means.shape[1])

    def statistic(self, null: float) -> float:
        coefficient, error = self._regression(null)
        return float(coefficient / error)

    def pvalue(self, null: float, alternative: str) -> float:
        return tail_probability(self.statistic(null), self.df, alternative)

    def details(self, null: float, alternative: str) -> dict[str, Any]:
        return dict(zip(("coefficient", "coefficient_error"), map(float, self._regression(null))))
