"""Tests on averages: over periods (Bertrand, Duflo and Mullainathan), or over cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from didinfer.arrays import Bools, Floats
from didinfer.cells.effects import effects_rank
from didinfer.errors import DiDError, counted
from didinfer.estimation.absorb import absorb
from didinfer.estimation.fit import Fit
from didinfer.estimation.metric import Metric
from didinfer.estimators.estimator import Estimator
from didinfer.estimators.first_step import first_step
from didinfer.inference.method import InferenceMethod
from didinfer.inference.reference import Reference, StudentT, tail_probability
from didinfer.methods import failures


def common_post(fit: Fit, method: str, instead: str) -> tuple[Bools, Bools]:
    """The periods in which the treated clusters are all on, and those in which they are all off."""
    panel = fit.panel
    if not panel.common_timing:
        raise DiDError(
            f"{method!r} needs one date for all treated clusters, but the timing is staggered. "
            f"Use {instead}."
        )
    if panel.treated.all():
        raise DiDError(f"{method!r} needs controls, and there are none. Use 'cr2'.")
    return panel.on.sum(axis=0) > 0, (panel.observed & ~panel.on)[panel.treated].sum(axis=0) > 0


def require_levels_only(fit: Fit, method: str) -> None:
    """Averages over periods mean little once the effects have removed more than a level."""
    fit.require_least_squares(repr(method))
    if not fit.contrasts.removes_levels_only:
        raise DiDError(
            f"{method!r} needs each cluster's own effects to be a level alone, but these remove "
            "trends or follow units that come and go. Use 'ct', 'fp' or 'cr2'."
        )


def _difference(fit: Fit, values: Floats, after: Bools, before: Bools) -> tuple[Floats, Floats]:
    """Each cluster's weighted means after and before; NaN where it has no such period."""
    means = []
    for periods in (after, before):
        weight = fit.panel.weight * periods
        total = weight.sum(axis=1)
        means.append((weight * values).sum(axis=1) / np.where(total > 0, total, np.nan))
    return means[0], means[1]


@dataclass(frozen=True)
class CollapsePeriods(InferenceMethod):
    """Average each cluster before and after the law, and run the two-period regression.

    Notes
    -----
    The outcome is first taken net of the covariates and the shared effects, so that clusters with
    missing periods stay comparable. The test is ``t(m - 2)``.
    """

    name = "collapse"
    assumption = "Clusters independent, alike and normal"

    def reference(self, fit: Fit) -> Reference:
        require_levels_only(fit, self.name)
        panel = fit.panel
        post, pre = common_post(fit, self.name, "'residual_collapse', 'ct' or 'cr2'")
        dose = panel.steps("'collapse'", "'ct' or 'cr2'")
        change = np.subtract(
            *_difference(fit, fit.resid + fit.estimate * panel.treatment, post, pre)
        )
        used = ~np.isnan(change)
        weighted = fit.cells.index.weight_unit is not None
        weight = (panel.weight.sum(axis=1) if weighted else np.ones(len(used)))[used]
        groups = [effect.take(np.flatnonzero(used)) for effect in fit.cells.index.comparison_groups]
        dose, change = absorb(groups, weight, np.column_stack([dose, change])[used]).T
        df = int(used.sum()) - 1 - effects_rank(groups)
        if df < 1 or dose @ dose < 1e-18 * weight.sum() * np.ptp(panel.treatment) ** 2:
            raise DiDError(
                "Too few controls for 'collapse': no degrees of freedom are left. Use 'andrews'."
            )
        estimate = dose @ change / (dose @ dose)
        variance = ((change - estimate * dose) ** 2).sum() / df / (dose @ dose)
        notes = ["The estimate is that of the two-period panel."]
        if not used.all():
            notes.append(
                "Left out for lack of periods on one side: "
                f"{counted(int((~used).sum()), 'cluster')}."
            )
        return StudentT(estimate, variance, df, notes=notes)

    def caveat(self, fit: Fit) -> str | None:
        weight = fit.panel.weight.sum(axis=1)
        if fit.cells.index.weight_unit is not None and weight.max() > 2 * weight.min():
            return (
                "The weights are taken for inverse variances. If heavy clusters are not that much "
                "quieter, the test rejects too often. Use 'fp' or 'cr2'."
            )
        return failures.covariates_overlap(fit) or failures.small_treated(fit)


@dataclass(frozen=True)
class ResidualCollapse(InferenceMethod):
    """Regress the treated clusters' mean residuals, before and after their law, on "after".

    Notes
    -----
    The residuals are those of the model with the null imposed, so the p-value of zero is the
    paper's. The paper's coefficient is biased towards zero, because period effects fitted without
    the treatment take up part of it; ours is the null at which that coefficient vanishes.
    """

    name = "residual_collapse"
    assumption = "About half of many like clusters treated"

    def reference(self, fit: Fit) -> Reference:
        require_levels_only(fit, self.name)
        panel = fit.panel
        panel.steps("'residual_collapse'", "'ct' or 'cr2'")
        if fit.n_treated < 2:
            raise DiDError(
                "'residual_collapse' needs two or more treated clusters. Use 'ct' or 'fp'."
            )
        levels, slopes = (
            np.array(_difference(fit, values, panel.on, ~panel.on))[:, panel.treated]
            for values in (fit.resid, fit.partial_treatment)
        )
        return _TwoPeriods(fit, levels, slopes)

    def caveat(self, fit: Fit) -> str | None:
        if fit.n_treated >= 10 and fit.n_treated >= 0.4 * fit.n_clusters:
            return None
        return (
            f"Few treated clusters ({fit.n_treated} of {fit.n_clusters}): the test rejects too "
            "often unless about half of many are treated. Use 'cr2', 'ct' or 'fp'."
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
        notes = ["The estimate is this method's own, corrected for its bias towards zero."]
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


@dataclass(frozen=True)
class DonaldLang(InferenceMethod):
    """The classical t test on the cluster-period means, adjusted for covariates inside cells."""

    name = "donald_lang"
    assumption = "Cell means independent and normal"

    def reference(self, fit: Fit) -> Reference:
        fit.require_least_squares("'donald_lang'")
        index, notes = fit.cells.index, []
        if index.panel_sum(index.count).max() > 1 or index.weight_unit is not None:
            cells = first_step(fit.cells, "linear", None).cells
            fit = Estimator().solve(cells, None, Metric(cells.index))
            fit.require_noise()
            notes.append("The estimate is this method's own: every cell has the same weight.")
        row, df = fit.to_coefficients[0], fit.df_resid
        return StudentT(fit.estimate, row @ row * fit.ssr / max(df, 1), df, notes=notes)

    def caveat(self, fit: Fit) -> str | None:
        if len(fit.panel.periods) <= 2:
            return failures.small_treated(fit)
        return (
            "Serial correlation is ignored, so the test rejects too often when errors persist "
            "over time. Use 'cr2', 'ct' or 'fp'."
        )
