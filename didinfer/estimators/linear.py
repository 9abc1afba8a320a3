"""Estimators that compare each cluster's change from its own baseline with other clusters' changes.

They are linear in the outcome. So every treated cluster has a contrast over the periods, which
the few-treated methods apply to the other clusters' residuals, and nothing is ever refitted.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np

from didinfer.algebra.metric import Metric
from didinfer.algebra.prediction import net_of_control_effects
from didinfer.arrays import Bools, Floats, Ints, frozen, ratio
from didinfer.cells.cells import Cells
from didinfer.estimators.averages import Averages
from didinfer.estimators.effects import CellEffects, Cohort
from didinfer.estimators.untreated import orthonormal_on
from didinfer.fit.average import AverageFit
from didinfer.fit.fit import Fit
from didinfer.fit.volatility import Volatility


class LinearEffects(CellEffects):
    """`_prepare` sets these, besides `weight`.

    Attributes
    ----------
    cells
        One cell for each cluster and period, with the outcome net of the covariates.
    values
        The same outcome as a panel, net of any fixed effects that a plain comparison would leave.
    comparable
        The cells that may serve in a comparison.
    own_basis
        Panels that span a cluster's own fixed effects.
    """

    cells: Cells
    values: Floats
    comparable: Bools
    own_basis: list[Floats]

    @abstractmethod
    def baseline(self, date: int) -> Bools:
        """The periods from which a cluster that is first treated at `date` takes its own level."""

    @abstractmethod
    def _changes(self, date: int) -> tuple[Floats, Bools, Bools]:
        """Each cluster's values less its baseline, where they are known, and `Cohort.compared`."""

    def overlap(self, mass: Floats) -> float:
        """The share of an average's variance that comes from the covariates' coefficients."""
        return 0.0

    def _cohort(self, date: int) -> Cohort:
        change, known, compared = self._changes(date)
        members = self.dates == date
        steady = (self.comparable | ~self.observed)[:, self.baseline(date)].all(axis=1) & ~members
        if self.chooses_controls:
            steady &= self.steady_controls(date)
        share = self.weight * (self.comparable & known & steady[:, None])
        share *= ratio(np.ones(1), share.sum(axis=0))
        change -= np.einsum("it,it->t", share, change) * compared
        return Cohort(np.flatnonzero(members), change, known, share, compared)

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        return LinearFit(self, self.averages(by), position)


class LinearFit(AverageFit):
    """Its panel holds the untreated cells, and as treated cells those that are averaged."""

    def __init__(self, study: LinearEffects, averages: Averages, position: int) -> None:
        super().__init__(averages.average(position))
        self._study, self._averages, self._position = study, averages, position
        self._levels_only = len(study.own_basis) == 1

    def require_noise(self) -> None:
        self._require_variation(self.influence)

    @cached_property
    def _mass(self) -> Floats:
        return self._averages.mass_of(self._position)

    @cached_property
    def _places(self) -> Ints:
        """Which of the study's cells are in this fit's panel."""
        study, used = self._study, np.zeros(self._regression.n_clusters, dtype=bool)
        used[self.used] = True
        kept = ((study.untreated & study.observed) | (self._mass > 0)) & used[study.owner, None]
        return np.flatnonzero(kept.take(study.cells.index.slot))

    @cached_property
    def _slots(self) -> Ints:
        """Their flat positions in the study's panels."""
        return self._study.cells.index.slot[self._places]

    @cached_property
    def _periods(self) -> Ints:
        return np.flatnonzero(np.bincount(self._study.cells.index.column[self._places]))

    def _marked(self, cells: Cells) -> Cells:
        """The kept `cells`, with a treatment of one in those that are averaged."""
        return cells.take(self._places).with_means(0, 1.0 * (self._mass.take(self._slots) > 0))

    @cached_property
    def _cells(self) -> Cells:
        return self._marked(self._study.cells)

    def _cut(self, whole: Floats) -> Floats:
        """From a panel of the study to this fit's panel."""
        return self._cells.index.panel_sum(whole.take(self._slots))

    @cached_property
    def overlap(self) -> float:  # type: ignore[override]
        return self._study.overlap(self._mass)

    @cached_property
    def outcome(self) -> Floats:
        return frozen(self._cut(self._regression.outcome))

    @cached_property
    def adjusted_outcome(self) -> Floats:
        return frozen(self._cells.index.panel_mean(self._cells.means[:, -1]))

    @cached_property
    def _net(self) -> list[Floats]:
        """The treatment, and the outcome less its effects, each net of the fixed effects."""
        index, columns = self._cells.index, self._cells.means.copy()
        explained = (self._study.effect - self._averages.noise) * (self._mass > 0)
        columns[:, -1] -= explained.take(self._slots)
        if self._study.options.bin_ends:
            # Binned pre-treatment periods are in each other's baselines, so a contrast responds
            # less than one for one to a shift in all of them. Scale the shifts to make up for it.
            response, shift = map(self._own_contrast, (self.panel.treatment, self._cut(explained)))
            wanted = ratio(*(self._cut(self._mass * v).sum(axis=1) for v in (explained, 1)))
            columns[:, 0] *= ratio(np.ones(1), response)[index.cluster]
            columns[:, -1] -= columns[:, 0] * (wanted - shift)[index.cluster]
        metric = Metric(index)
        return [frozen(index.panel_mean(c)) for c in metric.unwhiten(metric.absorb(columns)).T]

    def _own_contrast(self, values: Floats) -> Floats:
        """Each treated cluster's contrast applied to its own row of a panel; zero for controls."""
        found, contrasts = np.zeros(self.n_clusters), self.contrasts
        found[contrasts.treated] = contrasts.by_kind(values)[contrasts.kind, contrasts.treated]
        return np.nan_to_num(found)

    @property
    def net_treatment(self) -> Floats:
        return self._net[0]

    @property
    def resid(self) -> Floats:
        return self._net[1]

    @cached_property
    def control_resid(self) -> Floats:
        cells = self._cells
        net = net_of_control_effects(cells.index, cells.means[:, -1], cells.treated)
        return frozen(cells.index.panel_mean(net))

    def _contrast(self, row: int, observed: Bools) -> Floats:
        return self._contrasts(np.array([row]), observed)

    def _contrasts(self, rows: Ints, observed: Bools) -> Floats:
        """The mean over the averaged periods, less the cluster's own fit on its baseline."""
        study, clusters, periods = self._study, self.used[rows], self._periods
        cells = clusters[:, None], periods
        mass = self._mass[cells] * observed
        mass = ratio(mass, mass.sum(axis=1, keepdims=True))
        baseline = np.array([study.baseline(date) for date in study.dates[clusters]])
        weight = study.weight[cells] * (baseline[:, periods] & observed)
        columns = [z[cells] for z in study.own_basis]
        basis, fixed = orthonormal_on(columns, weight)
        # An averaged period inside the baseline is left out of its own fit.
        left = 1 - weight * sum(z**2 for z in basis)
        defined = ((mass == 0) | (fixed & (left > 1e-9))).all(axis=1, keepdims=True)
        mass = ratio(mass, left * defined)
        vectors = mass - sum(weight * z * (z * mass).sum(axis=1, keepdims=True) for z in basis)
        return np.asarray(vectors * (np.abs(vectors) > 1e-12))

    @cached_property
    def volatility(self) -> Volatility:
        early = bool((self._mass * self._study.untreated).any())
        return self._own_volatility(self._study.volatility, early)
