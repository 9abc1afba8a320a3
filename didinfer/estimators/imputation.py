"""Borusyak, Jaravel and Spiess (2024): fit the untreated cells, and predict the treated ones."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from didinfer.algebra.coarsening import Coarsening
from didinfer.algebra.least_squares import solve
from didinfer.algebra.prediction import Predictor
from didinfer.arrays import Bools, Floats, combine, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.rows import subset
from didinfer.cells.sample import Sample
from didinfer.errors import DiDError, counted, listing
from didinfer.estimators.events import EventEffects, Targets, orthonormal_on, with_panel_effects


class UntreatedFit:
    """The whole model, fitted on the `used` cells.

    `adjusted` is each cell's outcome net of the covariates, and `resid` is net of the effects too.
    `covariates` are those net of the effects, scaled to be orthonormal on the used cells.
    """

    def __init__(self, cells: Cells, sample: Sample | None, used: Bools) -> None:
        index, last = cells.index, len(cells.names) - 1
        self.predictor = Predictor(index, index.effects, used)
        inner = cells.select([*(j for j in range(1, last) if j not in cells.design_terms), last])
        net = self.predictor.net(inner.means)
        self.adjusted, self.resid, self.covariates = inner.means[:, -1], net[:, -1], net[:, :0]
        if len(inner.names) == 1:
            return
        kept = np.flatnonzero(used)
        inside = inner.within_squares[:, :-1].any()
        part = subset(inner, sample, kept) if inside else inner.take(kept)
        solution = solve(part, net[kept] * np.sqrt(index.weight[kept, None]))
        if lost := [name for j, name in enumerate(inner.names[:-1]) if j not in solution.kept]:
            raise DiDError(
                f"The untreated cells do not identify the coefficient of {listing(lost)}. Fit "
                "again without it."
            )
        self.adjusted = self.adjusted - inner.means[:, :-1] @ solution.coefficients
        self.resid = self.resid - net[:, :-1] @ solution.coefficients
        self.covariates = net[:, :-1] @ np.linalg.inv(solution.triangle[:-1, :-1])

    def overlap(self, mass: Floats, weight: Floats) -> float:
        """The covariates' share in the variance of an average with this `mass` on other cells."""
        totals, slopes = self.predictor.design.T @ mass, mass @ self.covariates
        rest = mass @ (mass / weight) + totals @ self.predictor.solve(totals)
        return float(slopes @ slopes / (slopes @ slopes + rest))


class Imputation(EventEffects):
    """A lead leaves its own period out of the cluster's fit, and its cohort out of the comparison.

    The residuals in sample would be too small.
    """

    _advice = "Each needs untreated periods of its own, and untreated clusters in its period."

    def _prepare(self) -> None:
        kernel = self.fit.kernel
        fine = with_panel_effects(kernel.cells)
        index = self._index = fine.index
        used = self.untreated.ravel()[index.slot]
        self._model = model = UntreatedFit(fine, kernel.sample, used)
        self._weight = index.weight * (model.predictor.identified & ~self.always[index.cluster])
        self.weight = index.panel_sum(self._weight)
        self.observed, self.comparable = self.weight > 0, self.untreated
        partly = ~used & (self._weight == 0) & self.observed.take(index.slot)
        if partly.any():
            self.notes.append(
                "Left out of the cells that remain, as the untreated data cannot predict them: "
                f"{counted(int(index.count[partly].sum()), 'treated row')}."
            )
        self.values = ratio(index.panel_sum(self._weight * model.resid), self.weight)
        merge = Coarsening.of(index)
        weight = None if index.panel_size is None else merge.weight
        self.cells = merge.cells(fine, [0], merge.intercepts(model.adjusted), weight)
        self.own_basis = [np.ones(self.time.shape), *self._trends_and_seasons()]
        if self.fit.panel.observed.sum() < self.time.size:
            treated = np.flatnonzero(self.adoption >= 0)
            if not self.fit.panel.observed[treated, self.adoption[treated] - 1].all():
                self.notes.append(
                    "Where the period before the first treated one is missing, event time counts "
                    "from the first one seen."
                )

    def _trends_and_seasons(self) -> list[Floats]:
        index, columns = self.cells.index, []
        for effect in index.nested:
            pair = combine([index.cluster, effect.codes])
            local = pair - np.minimum.reduceat(pair, index.starts)[index.cluster]
            parts = [np.ones(len(index)), *(slope - slope.mean() for slope in effect.slopes.T)]
            columns += [part * (local == level) for level in np.unique(local) for part in parts][1:]
        return [index.panel_sum(column) for column in columns]

    def _baseline(self, start: int) -> Bools:
        return np.arange(self.time.shape[1]) < start - self.options.anticipation

    def _centred(self, start: int) -> Bools:
        return self._baseline(start)

    def changes(self, start: int, values: Floats) -> tuple[Floats, Floats]:
        weight = self.weight * self._baseline(start)
        basis, fixed = orthonormal_on(self.own_basis, weight)
        rest, spread = values, np.zeros(values.shape)
        for column in basis:
            rest = rest - column * np.einsum("it,it->i", weight * column, values)[:, None]
            spread += column**2
        left = 1 - weight * spread
        stretch = ratio(1.0 * (self.observed & fixed), left * (left > 1e-9))
        return rest * stretch, stretch * np.where(weight > 0, 1, 1 + self.weight * spread)

    def _by_cell(self, mass: Floats) -> Floats:
        return np.asarray(
            ratio(mass * ~self.untreated, self.weight).take(self._index.slot) * self._weight
        )

    def overlap(self, mass: Floats) -> float:
        if not (self._model.covariates.size and (mass * ~self.untreated).any()):
            return 0.0
        return self._model.overlap(self._by_cell(mass), self._index.weight)

    def comparison_error(self, targets: Targets) -> tuple[Floats, Floats]:
        """After adoption, the error is that of the untreated cells' coefficients."""
        error, weight = super().comparison_error(targets)
        index, model = self._index, self._model
        mass = self._by_cell(targets.mass)
        cells = np.flatnonzero(mass)
        code = targets.code.ravel()[index.slot[cells]]
        average = sparse.csr_array((mass[cells], (cells, code)), (len(index), len(targets.labels)))
        scores = model.predictor.weight * model.resid
        own = sparse.csr_array((scores, (index.cluster, np.arange(len(index)))))
        design = model.predictor.design
        error -= (own @ design) @ model.predictor.solve((design.T @ average).toarray())
        error -= (own @ model.covariates) @ (average.T @ model.covariates).T
        return error, weight
