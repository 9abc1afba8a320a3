"""Synthetic difference in differences (Arkhangelsky and others 2021), and the synthetic control."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.algebra.coarsening import Coarsening
from didinfer.algebra.simplex import simplex_weights
from didinfer.arrays import Floats, Ints
from didinfer.errors import ALWAYS_TREATED, DiDError, check_choice, counted, listing
from didinfer.estimators.events import by_period_only, with_panel_effects
from didinfer.estimators.imputation import UntreatedFit
from didinfer.fit.fit import Fit

_PURPOSE = "synthetic()"


@dataclass(frozen=True)
class CohortFit:
    """The clusters that adopt at `start`: their mean `path`, and the `synthetic` one beside it.

    `share` is the cohort's weight in the estimate, and `misfit` its root mean square gap before.
    """

    start: int
    share: float
    unit_weights: Floats
    time_weights: Floats | None
    path: Floats
    synthetic: Floats
    misfit: float

    @property
    def estimate(self) -> float:
        return float((self.path - self.synthetic)[self.start :].mean())


class SyntheticEstimator:
    """Who is `treated` from which `starts`, and the `donors`. `cohorts` is the real fit."""

    def __init__(self, fit: Fit, kind: str) -> None:
        check_choice("kind", kind, ("did", "control"))
        fit.require_least_squares(_PURPOSE)
        fit.require_noise()
        self.kind, self.panel, self.notes = kind, fit.panel, []
        panel = fit.panel
        panel.require_whole(_PURPOSE, "infer()")
        adoption = panel.adoption(_PURPOSE, "infer()")
        if not panel.binary:
            raise DiDError(
                f"{_PURPOSE} needs a treatment of 0 or 1, but {fit.names[0]!r} is a dose. Use "
                "infer()."
            )
        self.treated = np.flatnonzero(panel.treated)
        self.starts = adoption[self.treated]
        self.donors = self._donors(fit)
        self.overlap = 0.0
        self.outcome = self._outcome(fit)
        self._weight = np.ones(len(self.treated))
        if panel.weighted:
            self._weight = panel.weight[self.treated].sum(axis=1)
            self.notes.append("The weights average the treated clusters; donors get their own.")
        self.cohorts = self.fit(self.treated, self.donors)

    def _donors(self, fit: Fit) -> Ints:
        panel, always = self.panel, fit.kernel.cells.always_treated
        gaps = ~panel.observed.all(axis=1)
        if (gaps & panel.treated).any():
            raise DiDError(
                f"{_PURPOSE} needs the treated clusters in every period, but some are missing for "
                f"{listing(panel.clusters[gaps & panel.treated])}. Drop those periods or clusters, "
                "or use event_study(estimator='imputation')."
            )
        if self.starts.min() < 2:
            raise DiDError(
                f"{_PURPOSE} needs two or more periods before adoption, and "
                f"{listing(panel.clusters[self.treated[self.starts < 2]])} has one. Use infer() or "
                "event_study()."
            )
        if always.any():
            self.notes.append(
                f"Left out as always treated: {counted(int(always.sum()), 'cluster')}. "
                f"{ALWAYS_TREATED}"
            )
        if (gaps := gaps & ~always).any():
            self.notes.append(
                f"Dropped as donors for missing periods: {listing(panel.clusters[gaps], 20)}."
            )
        donors = np.flatnonzero(~panel.treated & ~always & ~gaps)
        if len(donors) < len(self.treated) + 2:
            raise DiDError(
                " ".join(
                    [
                        f"Too few controls to play the treated: {len(self.treated)} treated need "
                        f"{len(self.treated) + 2} never-treated clusters with every period, and "
                        f"there are {len(donors)}. Use event_study(controls='not_yet') or infer().",
                        *self.notes,
                    ]
                )
            )
        return donors

    def _outcome(self, fit: Fit) -> Floats:
        """Cell means, net of covariates whose slopes come from the untreated cells."""
        cells = with_panel_effects(fit.kernel.cells)
        merge, outcome = Coarsening.of(cells.index), cells.means[:, -1]
        if len(cells.names) - 2 > len(cells.design_terms):
            on, weight = cells.means[:, 0] != 0, cells.index.weight
            model = UntreatedFit(cells, fit.kernel.sample, ~on)
            mass = weight * (on & self.panel.treated[cells.index.cluster])
            outcome, self.overlap = model.adjusted, model.overlap(mass, weight)
            self.notes.append(
                "The outcome is net of the covariates, as the untreated cells fit them."
            )
        coarse = merge.cells(cells, [0], merge.intercepts(outcome))
        index = coarse.index
        if not by_period_only(coarse) or any(e.n_columns > index.n_clusters for e in index.nested):
            self.notes.append("The synthetic weights take the place of trends and further effects.")
        if merge.finer and self.kind == "control":
            raise DiDError(
                f"The synthetic control matches levels, which {merge.finer[0].name} effects leave "
                "unknown. Absorb the clusters instead, or use kind='did'."
            )
        return np.asarray(index.panel_mean(coarse.means[:, -1]) + cells.offset[-1])

    def fit(self, playing: Ints, donors: Ints) -> list[CohortFit]:
        """Give the law to the clusters `playing`, in the order of `treated`."""
        controls = self.outcome[donors]
        cells = self._weight * (controls.shape[1] - self.starts)
        cohorts = []
        for start in sorted(set(self.starts.tolist())):
            members = self.starts == start
            weight = self._weight[members]
            path = weight @ self.outcome[playing[members]] / weight.sum()
            share = cells[members].sum() / cells.sum()
            cohorts.append(self._fit_cohort(path, controls, start, len(weight), share))
        return cohorts

    def _fit_cohort(
        self, path: Floats, controls: Floats, start: int, n_treated: int, share: float
    ) -> CohortFit:
        before, target = controls[:, :start], path[:start]
        noise = float(np.diff(before).var(ddof=1))
        time_weights = None
        if self.kind == "control":
            weights = simplex_weights(before.T, target, 1e-12 * noise * start)
        else:
            penalty = np.sqrt(n_treated * (len(path) - start)) * noise * start
            weights = simplex_weights(
                before.T - before.mean(axis=1), target - target.mean(), penalty
            )
            after = controls[:, start:].mean(axis=1)
            time_weights = simplex_weights(
                before - before.mean(axis=0), after - after.mean(), 1e-12 * noise * len(controls)
            )
        synthetic = weights @ controls
        gap = target - synthetic[:start]
        misfit = np.sqrt(gap @ gap / start) if time_weights is None else gap.std()
        if time_weights is not None:
            synthetic = synthetic + time_weights @ gap
        return CohortFit(start, share, weights, time_weights, path, synthetic, float(misfit))


def overall(cohorts: list[CohortFit]) -> tuple[float, float]:
    """The estimate, and the square of its misfit before the law."""
    return (
        sum(cohort.share * cohort.estimate for cohort in cohorts),
        sum((cohort.share * cohort.misfit) ** 2 for cohort in cohorts),
    )
