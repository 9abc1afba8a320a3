"""Each cluster's change since a base period, against that of clusters which are still untreated."""

from __future__ import annotations

import numpy as np

from didinfer.algebra.absorb import absorb
from didinfer.algebra.coarsening import Coarsening, cohort_effect
from didinfer.algebra.least_squares import solve
from didinfer.algebra.prediction import Predictor
from didinfer.arrays import Bools, Floats
from didinfer.errors import ALWAYS_TREATED, DiDError, listing
from didinfer.estimators.events import PURPOSE, EventEffects, by_period_only, with_panel_effects

_IMPUTE = "estimator='imputation'"


class Differences(EventEffects):
    """Callaway and Sant'Anna's estimator, with one base period."""

    _advice = f"Try {_IMPUTE}, which needs no base period."

    def _prepare(self) -> None:
        panel, options = self.fit.panel, self.options
        self._check()
        self.comparable = self.untreated
        if options.controls != "not_yet":
            self.comparable = self.untreated & self.never[:, None]
        mean_weight = panel.weight.sum(axis=1) / panel.observed.sum(axis=1)
        self.weight, self.own_basis = (
            mean_weight[:, None] * self.observed,
            [np.ones(self.time.shape)],
        )
        fine = with_panel_effects(self.fit.kernel.cells)
        merge = Coarsening.of(fine.index)
        outcome = merge.intercepts(self._net_of_covariates())
        weight = None if panel.size is None else mean_weight[merge.coarse.cluster]
        self.cells = merge.cells(fine, [0], outcome, weight)
        index = self.cells.index
        if any(effect.n_columns > index.n_clusters for effect in index.nested):
            raise DiDError(
                "This estimator compares plain changes, so it cannot absorb each cluster's own "
                f"trend or seasons ({listing(e.name for e in index.nested)}). Use {_IMPUTE}."
            )
        if not by_period_only(self.cells):
            outcome = self._net_of_groups(outcome)
        self.values = index.panel_mean(outcome)

    def _check(self) -> None:
        panel, count, always = self.fit.panel, int(self.never.sum()), int(self.always.sum())
        if count < 2 and self.options.controls != "not_yet":
            problem = f"{PURPOSE} needs two or more never-treated clusters, and there are {count}"
            others = f"Use controls='not_yet' or {_IMPUTE}."
            if always:
                raise DiDError(
                    f"{problem}, beside {always:,} that are always treated. {ALWAYS_TREATED} "
                    f"Otherwise: {others}"
                )
            raise DiDError(f"{problem}. {others}")
        treated, base = np.flatnonzero(panel.treated), self.adoption + self.options.base_time
        treated = treated[base[treated] >= 0]
        unseen = treated[~panel.observed[treated, base[treated]]]
        if len(unseen):
            names = listing(panel.clusters[unseen])
            problem = f"The base period is missing for {names}"
            if self.options.base_time == -1:
                problem = (
                    f"The date of adoption is unknown for {names}: the period before the first "
                    "treated one is missing"
                )
            raise DiDError(f"{problem}. Use {_IMPUTE}, or another base=.")

    def _net_of_covariates(self) -> Floats:
        cells = with_panel_effects(self.fit.kernel.cells)
        index, outcome = cells.index, cells.means[:, -1]
        covariates = [j for j in range(1, len(cells.names) - 1) if j not in cells.design_terms]
        if not covariates:
            return outcome
        # The two-way fit's covariates would take up any effect that changes over time.
        inner = cells.select([*covariates, len(cells.names) - 1])
        cohort = np.where(self.adoption >= 0, self.adoption, -1 - self.never)
        effects = [*index.effects, cohort_effect(index, cohort)]
        solution = solve(inner, absorb(effects, index.weight, inner.means))
        if lost := [name for j, name in enumerate(inner.names[:-1]) if j not in solution.kept]:
            raise DiDError(
                f"{PURPOSE} cannot tell effects by event time from {listing(lost)}, which moves "
                "with a cohort over time. Fit again without it, or absorb trends and use "
                f"{_IMPUTE}."
            )
        return np.asarray(outcome - inner.means[:, solution.kept] @ solution.coefficients)

    def _net_of_groups(self, outcome: Floats) -> Floats:
        """Remove effects such as region^year, as the clusters that are compared with show them."""
        index = self.cells.index
        # A cluster that is never compared with gets its level from one cell, which fits exactly.
        used, first = self.comparable.copy(), self.observed.argmax(axis=1)
        alone = np.flatnonzero(~used.any(axis=1))
        used[alone, first[alone]] = True
        predictor = Predictor(index, index.effects, used.ravel()[index.slot])
        self.observed = self.observed & (index.panel_sum(1.0 * predictor.identified) > 0)
        return predictor.net(outcome[:, None])[:, 0]

    def _baseline(self, start: int) -> Bools:
        assert self.options.base_time is not None
        return np.arange(self.time.shape[1]) == start + self.options.base_time

    def changes(self, start: int, values: Floats) -> tuple[Floats, Floats]:
        base = self._baseline(start)
        seen = self.observed & self.observed[:, base].any(axis=1, keepdims=True) & ~base
        return values - values[:, base.argmax(), None], 2.0 * seen
