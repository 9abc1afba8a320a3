"""The `Fit` of an estimator that averages each treated cluster's own contrast."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from didinfer.algebra.kernel import Kernel
from didinfer.algebra.least_squares import least_squares
from didinfer.algebra.metric import Metric
from didinfer.algebra.prediction import net_of_control_effects
from didinfer.arrays import Bools, Floats, Ints, frozen, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex
from didinfer.cells.panel import Panel
from didinfer.errors import DiDError
from didinfer.fit.contrasts import Contrasts
from didinfer.fit.fit import Fit
from didinfer.fit.volatility import Volatility


class Source(Protocol):
    """The estimator, on the whole panel."""

    fit: Fit
    cells: Cells
    weight: Floats

    @property
    def levels_only(self) -> bool: ...

    @property
    def volatility(self) -> Volatility: ...

    def contrast(self, cluster: int, mass: Floats, observed: Bools) -> Floats:
        """The cluster's unit contrast for these weights on its periods, on each set of periods."""


@dataclass(frozen=True)
class Average:
    """An average of effects. Arrays are by cluster, or by cluster and period.

    Attributes
    ----------
    mass
        The weights of the average, which sum to one.
    kept
        The cells that count: those, and the untreated ones.
    explained
        The part of the outcome that is taken for effect and not for noise.
    influence, comparison
        Each cluster's part of the error, and its weight in what the treated are compared with.
    """

    estimate: float
    mass: Floats
    kept: Bools
    explained: Floats
    influence: Floats
    comparison: Floats


class LinearFit(Fit):
    """`reweigh` gives the same average from another fit of the same data."""

    has_rows = False

    def __init__(self, source: Source, average: Average, reweigh: Callable[[Fit], Fit]) -> None:
        self._source, self._average, self._reweigh = source, average, reweigh
        share = average.mass.sum(axis=1)
        self._clusters = np.flatnonzero((share > 0) | (average.comparison > 0))
        if (share[self._clusters] > 0).all():
            raise DiDError(
                "Every cluster that these effects are compared with is itself among the treated, "
                "so this method has no controls. Narrow the window, or use method='auto'."
            )
        super().__init__(_kernel(source, average, self._clusters))

    @cached_property
    def _cells(self) -> Cells:
        """The cells that count, with the averaged ones as the treated."""
        cells, average = self._source.cells, self._average
        slot = cells.index.slot
        marked = cells.with_means(0, 1.0 * (average.mass.ravel()[slot] > 0))
        inside = np.isin(cells.index.cluster, self._clusters)
        return marked.take(np.flatnonzero(average.kept.ravel()[slot] & inside))

    @cached_property
    def _periods(self) -> Ints:
        return np.flatnonzero(self._average.kept[self._clusters].any(axis=0))

    def _cut(self, whole: Floats) -> Floats:
        return np.asarray(whole[np.ix_(self._clusters, self._periods)] * self.panel.observed)

    @cached_property
    def panel(self) -> Panel:
        return Panel(self._cells)

    @cached_property
    def outcome(self) -> Floats:
        return frozen(self._cut(self._source.fit.outcome))

    @cached_property
    def adjusted_outcome(self) -> Floats:
        return frozen(self._cells.index.panel_mean(self._cells.means[:, -1]))

    @cached_property
    def _net(self) -> list[Floats]:
        """The treatment, and the outcome without its effects, net of what all clusters share."""
        index, columns = self._cells.index, self._cells.means.copy()
        columns[:, -1] -= self._cut(self._average.explained).ravel()[index.slot]
        metric = Metric(index)
        return [frozen(index.panel_mean(c)) for c in metric.unwhiten(metric.absorb(columns)).T]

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
        mass, cluster = self._average.mass, self._clusters[row]
        whole = np.zeros((len(observed), mass.shape[1]), dtype=bool)
        whole[:, self._periods] = observed
        return self._source.contrast(cluster, mass[cluster], whole)[:, self._periods]

    @cached_property
    def contrasts(self) -> Contrasts:
        source, share, comparison = (
            self._source,
            self._average.mass.sum(axis=1),
            self._average.comparison,
        )
        found = _OwnContrasts(
            self.panel, share[self._clusters], comparison[self._clusters], self._contrast
        )
        found.removes_levels_only = source.levels_only
        return found

    @cached_property
    def volatility(self) -> Volatility:
        whole, kept = self._source.volatility, self._clusters
        size = None if whole.inverse_size is None else whole.inverse_size[kept]
        return replace(
            whole, variance=whole.variance[kept], known=whole.known[kept], inverse_size=size
        )

    def on_cell_means(self, size: Floats | None = None) -> Fit:
        if size is not None:
            # The clusters that this average leaves out get some size too.
            whole = np.full(self._source.fit.n_clusters, size.mean())
            whole[self._clusters], size = size, whole
        return self._reweigh(self._source.fit.on_cell_means(size))


class _OwnContrasts(Contrasts):
    def __init__(
        self,
        panel: Panel,
        share: Floats,
        comparison: Floats,
        contrast: Callable[[int, Bools], Floats],
    ) -> None:
        self._contrast, self._comparison = contrast, comparison * (share == 0)
        treated = np.flatnonzero(share)
        units = np.concatenate([contrast(row, panel.observed[[row]]) for row in treated.tolist()])
        super().__init__(panel, treated, share[treated], units, [])

    def _on_periods(self, position: int, observed: Bools) -> Floats:
        return self._contrast(self.treated[position], observed)

    @cached_property
    def loadings(self) -> Floats:
        weight = self.usable * self._comparison
        loadings = -self.kind_share[:, None] * ratio(weight, weight.sum(axis=1, keepdims=True))
        loadings[self.kind, self.treated] = self.share
        return np.asarray(loadings)


def _kernel(source: Source, average: Average, clusters: Ints) -> Kernel:
    """A two-period regression in which each cluster's change carries its influence."""
    share, whole = average.mass.sum(axis=1)[clusters], source.cells.index
    treated = share > 0
    weight = np.where(treated, share, average.comparison[clusters])
    weight[~treated] /= weight[~treated].sum()
    change = np.where(treated, 1, -1) * average.influence[clusters] / weight
    for side in (treated, ~treated):
        change[side] -= weight[side] @ change[side]
    change += average.estimate * treated
    for side in (treated, ~treated):
        # Each side weighs its effective number of clusters, as in a plain regression.
        weight[side] /= weight[side] @ weight[side]
    cluster, after = np.divmod(np.arange(2 * len(clusters)), 2)
    weight = (weight / weight.mean())[cluster]
    index = CellIndex(
        cluster,
        whole.clusters[clusters],
        after,
        pd.Index([0, 1], name="after"),
        True,
        (Effect.intercepts(whole.clusters.name, cluster), Effect.intercepts("after", after)),
        np.ones(len(cluster)),
        weight,
        weight**2,
        1.0,
        None,
        whole.origin[whole.starts[clusters]][cluster],
    )
    means = np.column_stack([treated[cluster], change[cluster]]) * after[:, None]
    cells = Cells(index, source.cells.names, means, np.zeros(2), {}, {}, np.full(2, -1))
    return least_squares(cells, Metric(index), source.fit.kernel.sample, again=True)
