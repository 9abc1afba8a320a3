"""Event studies in which the treatment varies inside a cluster.

This covers triple differences, and units with their own dates inside larger clusters. The effects
are estimated on a panel with a row for each *unit*, which is one part of one cluster. Their errors
are then added up by cluster, and the few-treated methods see whole clusters again.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from didinfer.algebra.prediction import Predictor
from didinfer.arrays import Bools, Floats, Ints, combine, compress, constant_within, frozen, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex
from didinfer.cells.panel import Panel
from didinfer.cells.rows import subset
from didinfer.cells.sample import Sample
from didinfer.errors import DiDError
from didinfer.estimators.averages import Averages
from didinfer.estimators.effects import Cohort
from didinfer.estimators.linear import LinearEffects, LinearFit
from didinfer.estimators.untreated import by_period_only, prediction_error
from didinfer.fit.average import AverageFit
from didinfer.fit.contrasts import Contrasts
from didinfer.fit.fit import Fit
from didinfer.thresholds import FEW_COMPARISONS


def _terms_as_effects(cells: Cells) -> Cells:
    """Replace terms such as ``young:post`` and ``treated:post`` by full sets of fixed effects."""
    index = cells.index
    assert index.period is not None and index.part is not None and index.periods is not None
    unit, time = combine([index.cluster, index.part]), index.periods.name
    levels = {f"{index.part_name}^{time}": index.column}
    levels[f"{index.clusters.name}^{time}"] = combine([index.cluster, index.period])
    found = {
        j: name
        for j in cells.design_terms
        if not cells.is_function_of(j, unit) and not cells.is_function_of(j, index.period)
        for name, codes in levels.items()
        if cells.is_function_of(j, codes)
    }
    added = [Effect.intercepts(name, levels[name]) for name in levels if name in found.values()]
    kept = cells.select([j for j in range(len(cells.names)) if j not in found])
    return replace(kept, index=replace(index, effects=(*index.effects, *added)))


def split_into_units(cells: Cells, sample: Sample | None) -> tuple[Cells, Ints, Ints]:
    """The same cells with each unit as a cluster; and each unit's real cluster, and its part."""
    cells, n_parts = _terms_as_effects(cells), cells.index.n_parts
    unit, found = compress(cells.index.cluster * n_parts + cells.index.part)
    order, (owner, part) = np.lexsort((cells.index.column, unit)), np.divmod(found, n_parts)
    units, unit = cells.take(order), unit[order]
    # A unit's own level absorbs the fixed effects that do not change over time.
    effects = [e for e in units.index.effects if e.width > 1 or not constant_within(e.codes, unit)]
    level = Effect.intercepts(f"{units.index.clusters.name}^{units.index.part_name}", unit)
    index = replace(units.index, cluster=unit, clusters=units.index.clusters[owner], part=None)
    if not any(index.is_nested(effect) for effect in effects):
        effects.insert(0, level)
    index = replace(index, part_name=None, effects=tuple(effects))
    if not cells.within_squares[:, :-1].any():
        return replace(units, index=index, within={}, deviation_sums={}), owner, part
    # The sums of squares inside cells are kept by cluster, so `subset` takes them from the rows.
    units = replace(units, index=index, within={p: v[owner] for p, v in units.within.items()})
    return subset(units, sample, np.arange(len(index))), owner, part


class PartEffects(LinearEffects):
    """A linear estimator on the units. Its panels have a row for each unit."""

    noun = "unit"

    def _read_rows(self) -> tuple[Cells, Panel]:
        kernel, index = self.fit.kernel, self.fit.kernel.cells.index
        _ = self.fit.panel  # This checks that the parts tell who is treated.
        cells, self.owner, self.part = split_into_units(kernel.cells, kernel.sample)
        self._predictors: dict[int, Predictor] = {}
        self.messages.append(
            f"Each {index.part_name} in each {index.clusters.name} is a unit with its own level "
            "and date of treatment. The tests and the counts refer to whole clusters."
        )
        return cells, Panel(cells)

    def clustered(self, index: CellIndex) -> CellIndex:
        cluster, part = self.owner[index.cluster], self.part[index.cluster]
        name = self.fit.kernel.cells.index.part_name
        return replace(
            index, cluster=cluster, clusters=self.fit.clusters, part=part, part_name=name
        )

    @cached_property
    def whole_cells(self) -> Cells:
        """`cells`, in the same order, with their real clusters."""
        return replace(self.cells, index=self.clustered(self.cells.index))

    @cached_property
    def _changing_effects(self) -> list[Effect]:
        """The fixed effects that remain in changes, or none if only the period remains."""
        index = self.cells.index
        assert index.period is not None
        shared = [effect for effect in index.effects if effect not in index.nested]
        return [
            replace(effect, codes=combine([effect.codes, index.period]))
            for effect in shared
            if not by_period_only(index) and not constant_within(effect.codes, index.cluster)
        ]

    def _cohort(self, date: int) -> Cohort:
        """Compare changes net of fixed effects such as ``state^year`` and ``age^year``."""
        cohort, index = super()._cohort(date), self.cells.index
        if not self._changing_effects:
            return cohort
        if date not in self._predictors:
            used = ((cohort.share > 0) & cohort.compared).take(index.slot)
            self._predictors[date] = Predictor(self.whole_cells.index, self._changing_effects, used)
        predictor = self._predictors[date]
        gap = index.panel_sum(predictor.net(cohort.gap.take(index.slot)[:, None])[:, 0])
        known = cohort.known & (
            (index.panel_sum(1.0 * predictor.identified) > 0) | ~cohort.compared
        )
        return replace(cohort, gap=gap, known=known)

    def comparison_error(self, averages: Averages) -> Floats:
        if not self._changing_effects:
            return super().comparison_error(averages)
        index, error = self.cells.index, np.zeros((len(averages.labels), len(self.dates)))
        for cohort in self.cohorts(averages.mass):
            date = int(self.dates[cohort.members[0]])
            mass = averages.mass * (self.dates == date)[:, None] * cohort.compared
            weights = averages.as_matrix(mass.take(index.slot), index.slot)
            resid = cohort.gap.take(index.slot)
            error -= prediction_error(self._predictors[date], resid, index.cluster, weights)
        return error

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        averages = self.averages(by)
        treated, comparison = averages.share[position] > 0, averages.comparison[position]
        others = comparison[~treated & (comparison > 0)]
        # With cluster-by-period effects, a treated cluster's other parts belong to its own error.
        pooled = not any(map(self.whole_cells.index.is_nested, self._changing_effects))
        pooled &= max(len(others), FEW_COMPARISONS // 2 - 1) < treated.sum()
        if not len(others) or (pooled and 2 * others.sum() < comparison.sum()):
            return PooledFit(self, averages, position)
        return PartFit(self, averages, position)


class PartFit(LinearFit):
    """Its panel has a row for each cluster, and a column for each part of each period."""

    _study: PartEffects

    def __init__(self, study: PartEffects, averages: Averages, position: int) -> None:
        super().__init__(study, averages, position)
        self._levels_only = False

    @cached_property
    def _places(self) -> Ints:
        places = super()._places
        return places[np.argsort(self._study.whole_cells.index.slot[places])]

    @cached_property
    def _cells(self) -> Cells:
        return self._marked(self._study.whole_cells)

    @cached_property
    def outcome(self) -> Floats:
        slots = self._study.whole_cells.index.slot[self._places]
        return frozen(self._cells.index.panel_sum(self._regression.outcome.take(slots)))

    def _fitted_cells(self, date: int, mass: Floats) -> tuple[Bools, float]:
        """The cells from which a cohort's averaged cells are predicted, and a factor.

        The factor is below one where ``k`` of the ``n`` periods of the baseline are averaged. Each
        of them is left out in turn, which is ``(n - k) / (n - 1)`` times leaving out them all.
        """
        study, periods = self._study, mass.any(axis=0)
        cohort, baseline = next(study.cohorts(mass)), study.baseline(date)
        if not cohort.compared[periods].any():
            return study.untreated, 1.0
        units = (study.dates == date) | cohort.share.any(axis=1)
        fitted = (units[:, None] & baseline) | ((cohort.share > 0) & periods)
        n, k = baseline.sum(), (baseline & periods).sum()
        return fitted & (mass == 0), (n - k) / (n - 1) if k > 1 else 1.0

    @cached_property
    def _by_cohort(self) -> list[tuple[Floats, Bools, float]]:
        """For each cohort, its weight in each of `_cells`, and the results of `_fitted_cells`."""
        study, found = self._study, []
        for date in np.unique(study.dates[self._mass.any(axis=1)]).tolist():
            mass = self._mass * (study.dates == date)[:, None]
            fitted, factor = self._fitted_cells(date, mass)
            found.append((mass.take(self._slots), fitted.take(self._slots), factor))
        return found

    def _contrasts(self, rows: Ints, observed: Bools) -> Floats:
        # Each cluster has its own parts, so the clusters are taken one at a time.
        return AverageFit._contrasts(self, rows, observed)

    def _contrast(self, row: int, observed: Bools) -> Floats:
        """The weights ``m - W D (D'WD)^+ D'm``, summed over the cohorts in the cluster.

        ``m`` holds a cohort's weights in the average, ``D`` the cluster's own fixed effects, and
        ``W`` the weights of the cells that those are fitted on. One sparse system holds a copy of
        the cluster for each cohort and each row of `observed`.
        """
        index = self._cells.index
        own = index.starts[row] + np.arange(index.lengths[row])
        cohorts = [cohort for cohort in self._by_cohort if cohort[0][own].any()]
        seen = np.repeat(observed[:, None, index.column[own]], len(cohorts), axis=1)
        pattern, cohort, cell = np.nonzero(seen)
        vectors = np.zeros(observed.shape)
        if not len(cell):
            return vectors
        mass = np.array([each[0][own] for each in cohorts])[cohort, cell]
        fitted = np.array([each[1][own] for each in cohorts])[cohort, cell]
        cell, copy = own[cell], combine([pattern, cohort])
        effects = [
            Effect(e.name, combine([copy, e.codes[cell]]), e.slopes[cell]) for e in index.nested
        ]
        copies = replace(index.take(cell), cluster=copy, clusters=pd.RangeIndex(copy.max() + 1))
        predictor = Predictor(copies, effects, fitted)
        mass = mass * predictor.identified
        mass = ratio(mass, np.bincount(pattern, mass)[pattern])
        mass *= np.array([c[2] for c in cohorts])[cohort]
        fit = predictor.weight * (predictor.design @ predictor.solve(predictor.design.T @ mass))
        np.add.at(vectors, (pattern, index.column[cell]), mass - fit)
        return np.asarray(vectors * (np.abs(vectors) > 1e-12))


class PooledFit(PartFit):
    """An average whose comparison units lie mostly in the treated clusters themselves.

    The clusters are then one sample, each with an error from its treated and its other units.
    """

    def __init__(self, study: PartEffects, averages: Averages, position: int) -> None:
        super().__init__(study, averages, position)
        share, comparison = averages.share[position], averages.comparison[position]
        self.side_weight = (share + comparison / comparison.sum())[self.used] / 2
        self.n_treated = int(np.count_nonzero(share))
        self._treated = frozen(np.ones(self.n_clusters, dtype=bool))

    @property
    def n_controls(self) -> int:
        return int(np.count_nonzero(self._average.comparison))

    @property
    def contrasts(self) -> Contrasts:  # type: ignore[override]
        raise DiDError(
            "Most of the untreated units lie in clusters that also hold treated units, so there "
            "are too few control clusters for a placebo treatment. Use 'cr2' or 'wild'."
        )
