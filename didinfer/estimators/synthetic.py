"""Synthetic difference in differences (Arkhangelsky and others 2021), and the synthetic control."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didinfer.algebra.simplex import simplex_weights
from didinfer.arrays import Bools, Floats
from didinfer.errors import DiDError, check_choice, listing
from didinfer.estimators.predicted import PredictedEffects
from didinfer.estimators.protocol import Estimator
from didinfer.messages import detail

KINDS = {"did": "synthetic DiD", "control": "synthetic control"}
_OTHER_NAMES = {"sdid": "did", "sc": "control", "scm": "control"}


@dataclass(frozen=True)
class CohortFit:
    """The synthetic comparison for the `members`, which are first treated in column `start`.

    Attributes
    ----------
    unit_weights, time_weights
        By donor, and by pre-treatment period. The synthetic control has no time weights.
    path, synthetic
        By period, the members' mean outcome and its prediction.
    """

    start: int
    members: Bools
    unit_weights: Floats
    time_weights: Floats | None
    path: Floats
    synthetic: Floats


class SyntheticEffects(PredictedEffects):
    """Checks that the panel suits a synthetic estimate, and keeps the fitted weights."""

    purpose = "A synthetic estimate"

    def _cell_weight(self) -> Floats:
        """Every period counts equally. A donor with a missing period is left out."""
        panel, treated = self.fit.panel, self.dates >= 0
        gaps = ~self.observed.all(axis=1) & ~self.always
        if (gaps & treated).any():
            raise DiDError(
                f"{self.purpose} needs the treated clusters in every period, but some periods are "
                f"missing for {listing(panel.clusters[gaps & treated])}, or have no control to "
                "compare with. Drop those periods or clusters, or use "
                "event_study(estimator='imputation')."
            )
        if (short := treated & (self.untreated.sum(axis=1) < 2)).any():
            raise DiDError(
                f"{self.purpose} needs two or more periods before treatment, and there are fewer "
                f"for {listing(panel.clusters[short])}. Use infer() or event_study()."
            )
        if self.merge.finer and self.estimator.kind != "did":
            raise DiDError(
                f"The synthetic control matches levels, which {self.merge.finer[0].name} effects "
                "leave unknown. Absorb the clusters instead, or use kind='did'."
            )
        if gaps.any():
            self.messages.append(
                "These control clusters lack some periods, so they are not used as donors: "
                f"{listing(panel.clusters[gaps], 20)}."
            )
            self.observed = self.observed & ~gaps[:, None]
        if not panel.weighted:
            return np.ones(panel.weight.shape)
        self.messages.append(
            detail(
                "The regression weights average the treated clusters. Donors get fitted weights."
            )
        )
        return np.where(treated, panel.weight.mean(axis=1), panel.weight.mean())[:, None]

    @cached_property
    def cohort_fits(self) -> list[CohortFit]:
        refit = self.refit
        outcome = np.where(refit.hidden, np.nan, refit.outcome)
        return self.estimator._fit_cohorts(outcome, refit.weight, refit.outcome)  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class Synthetic(Estimator):
    """`kind` is "did" or "control". Each cohort's mean is fitted by a weighted mean of donors.

    Notes
    -----
    Let ``s`` be the standard deviation of the donors' first differences before treatment. The unit
    weights ``w`` are non-negative and sum to one. For "did" they minimise the squared pre-treatment
    gap, with a free intercept, plus ``sqrt(N1 T_post) s^2 T_pre |w|^2``. The time weights do the
    same for the donors' post-treatment means, with a penalty that only breaks ties. For "control"
    there is no intercept, there are no time weights, and the penalty only breaks ties.
    """

    name = "synthetic"
    pools_treated = True
    _effects = SyntheticEffects

    kind: str = "did"

    def __post_init__(self) -> None:
        if isinstance(self.kind, str):
            object.__setattr__(self, "kind", _OTHER_NAMES.get(self.kind.lower(), self.kind))
        check_choice("kind", self.kind, KINDS)

    @property
    def _label(self) -> str:
        return KINDS[self.kind]

    def _misfit(self, gaps: Floats) -> Floats:
        return np.asarray(gaps.std(axis=-1)) if self.kind == "did" else super()._misfit(gaps)

    def counterfactual(self, outcome: Floats, weight: Floats) -> Floats:
        predicted = np.full(outcome.shape, np.nan)
        for cohort in self._fit_cohorts(outcome, weight, outcome):
            # Each member keeps its own distance from the cohort's mean, which averages to zero.
            before = slice(cohort.start)
            own = outcome[cohort.members, before] - cohort.path[before]
            predicted[cohort.members] = cohort.synthetic + own.mean(axis=1, keepdims=True)
        return predicted

    def _fit_cohorts(self, outcome: Floats, weight: Floats, shown: Floats) -> list[CohortFit]:
        """`shown` is the outcome from which each cohort's `path` is taken."""
        missing = np.isnan(outcome)
        controls, hidden = outcome[~missing.any(axis=1)], missing & (weight > 0)
        starts, cohorts = np.where(hidden[:, -1], hidden.argmax(axis=1), 0), []
        for start in sorted(set(starts.tolist()) - {0}):
            members = starts == start
            path = weight[members, 0] @ shown[members] / weight[members, 0].sum()
            units, times = self._weights(path[:start], controls, int(members.sum()))
            synthetic = units @ controls
            if times is not None:
                synthetic = synthetic + times @ (path - synthetic)[:start]
            cohorts.append(CohortFit(start, members, units, times, path, synthetic))
        return cohorts

    def _weights(
        self, target: Floats, controls: Floats, n_treated: int
    ) -> tuple[Floats, Floats | None]:
        """The unit and time weights for a pre-treatment path, from donors by periods."""
        start = len(target)
        before, after = controls[:, :start], controls[:, start:].mean(axis=1)
        steps = np.diff(before)
        noise = float(steps.var(ddof=1)) if steps.size > 1 else 0.0
        if self.kind == "control":
            return simplex_weights(before.T, target, 1e-12 * noise * start), None
        penalty = np.sqrt(n_treated * (controls.shape[1] - start)) * noise * start
        units = simplex_weights(before.T - before.mean(axis=1), target - target.mean(), penalty)
        times = simplex_weights(
            before - before.mean(axis=0), after - after.mean(), 1e-12 * noise * len(controls)
        )
        return units, times
