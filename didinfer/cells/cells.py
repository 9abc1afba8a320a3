"""Cells: the distinct combinations of cluster, period and effects, with their sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from didinfer import limits
from didinfer.arrays import (
    Bools,
    Floats,
    Ints,
    combine,
    compress,
    constant_within,
    group_sum,
    ranges,
    ratio,
    run_starts,
)
from didinfer.cells.effects import Effect, linked_levels
from didinfer.errors import DiDError


@dataclass(frozen=True, eq=False)
class CellIndex:
    """Where each cell lies and how much it weighs. Cells are sorted by cluster.

    Attributes
    ----------
    cluster, period
        Codes into `clusters` and `periods`.
    ordered
        Whether `periods` is in the order of time.
    count, weight, weight_sq
        Rows, and the sums of their weights and squared weights. Row weights average one.
    weight_unit
        What one unit of `weight` is on the user's scale; None without weights.
    size
        Individuals behind the cell, where the user gave them.
    origin
        A cell of the original sample that lies in this one.
    """

    cluster: Ints
    clusters: pd.Index
    period: Ints | None
    periods: pd.Index | None
    ordered: bool
    effects: tuple[Effect, ...]
    count: Floats
    weight: Floats
    weight_sq: Floats
    weight_unit: float | None
    size: Floats | None
    origin: Ints

    def __len__(self) -> int:
        return len(self.cluster)

    @property
    def n_clusters(self) -> int:
        return len(self.clusters)

    @cached_property
    def starts(self) -> Ints:
        """Each cluster's first cell."""
        return run_starts(self.cluster)

    @cached_property
    def lengths(self) -> Ints:
        """Each cluster's number of cells."""
        return np.diff(self.starts, append=len(self))

    def cluster_sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)

    def is_nested(self, effect: Effect) -> bool:
        """Whether each level of the effect lies in one cluster."""
        return effect.levels >= self.n_clusters and constant_within(self.cluster, effect.codes)

    @cached_property
    def nested(self) -> tuple[Effect, ...]:
        return tuple(effect for effect in self.effects if self.is_nested(effect))

    @cached_property
    def comparison_groups(self) -> list[Effect]:
        """For each shared effect, the sets of clusters that it links: regions, for ``region^year``.

        The codes are by cluster.
        """
        cluster = Effect.intercepts("cluster", self.cluster)
        linked = [
            linked_levels(cluster, e)[: self.n_clusters]
            for e in self.effects
            if e not in self.nested
        ]
        return [
            Effect.intercepts("group", codes)
            for codes in linked or [np.zeros(self.n_clusters, int)]
        ]

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Clusters and periods of the panel."""
        if self.periods is None:
            raise DiDError(
                "This needs periods, and the formula does not say which column holds them. "
                "Put it second among the effects, as in '| unit + year', or pass time='year'."
            )
        way_round = "Aggregate to coarser periods, or use method='cluster'."
        limits.check_limit("The number of periods", len(self.periods), limits.PERIODS, way_round)
        entries = self.n_clusters * len(self.periods)
        limits.check_limit("Clusters times periods", entries, limits.ENTRIES, way_round)
        return self.n_clusters, len(self.periods)

    @cached_property
    def slot(self) -> Ints:
        """Each cell's flat position in the panel."""
        return self.cluster * self.shape[1] + self.period

    def panel_sum(self, values: Floats) -> Floats:
        """Sum over the cells of each cluster and period."""
        sums = group_sum(self.slot, values, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape + values.shape[1:])

    @cached_property
    def panel_weight(self) -> Floats:
        return self.panel_sum(self.weight)

    def panel_mean(self, values: Floats) -> Floats:
        """The weighted mean in each cluster and period; zero where there are no rows."""
        return ratio(self.panel_sum(self.weight * values), self.panel_weight)

    @cached_property
    def size_source(self) -> str | None:
        """Where cell sizes come from: "size", "rows", "weights", or nowhere."""
        if self.size is not None:
            return "size"
        if self.panel_sum(self.count).max() > 1:
            return "rows"
        return None if self.weight_unit is None else "weights"

    @cached_property
    def panel_size(self) -> Floats | None:
        if self.size is not None:
            return self.panel_sum(self.size)
        if self.size_source == "rows":
            return ratio(self.panel_weight**2, self.panel_sum(self.weight_sq))
        return None if self.weight_unit is None else self.panel_weight * self.weight_unit

    def take(self, cells: Ints) -> CellIndex:
        """These cells only, in this order."""
        cluster, clusters = compress(self.cluster[cells])
        period, periods = None, None
        if self.period is not None and self.periods is not None:
            period, used = compress(self.period[cells])
            periods = self.periods[used]
        return replace(
            self,
            cluster=cluster,
            clusters=self.clusters[clusters],
            period=period,
            periods=periods,
            effects=tuple(effect.take(cells) for effect in self.effects),
            count=self.count[cells],
            weight=self.weight[cells],
            weight_sq=self.weight_sq[cells],
            size=None if self.size is None else self.size[cells],
            origin=self.origin[cells],
        )


@dataclass(frozen=True, eq=False)
class Cells:
    """The sufficient statistics of a regression. Columns: treatment, covariates, outcome.

    Attributes
    ----------
    means
        Weighted cell means, less `offset`. The offset keeps the digits of a column far from zero;
        the treatment has none.
    within
        Cross-products of the deviations from the cell means, by cluster. Keyed by the power of
        the row weight in them: 1 always, 0 and 2 as well in weighted data. Empty when every cell
        is one row.
    deviation_sums
        Sums of those deviations by cell, for powers 0 and 2. For power 1 they vanish.
    source
        The sample's column that gives each column's variation inside cells; -1 for none.
    """

    index: CellIndex
    names: tuple[str, ...]
    means: Floats
    offset: Floats
    within: dict[int, Floats]
    deviation_sums: dict[int, Floats]
    source: Ints

    @cached_property
    def within_squares(self) -> Floats:
        """Each column's sum of squares inside cells, by cluster."""
        if not self.within:
            return np.zeros((self.index.n_clusters, len(self.names)))
        return np.maximum(np.diagonal(self.within[1], axis1=1, axis2=2), 0)

    def changes(self, column: int) -> Bools:
        """The clusters in which a column changes by more than rounding error."""
        values, starts = self.means[:, column], self.index.starts
        spread = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        inside = self.within_squares[:, column] / self.index.cluster_sum(self.index.weight)
        return np.maximum(spread, np.sqrt(inside)) > 1e-12 * np.abs(values).max()

    @cached_property
    def treated(self) -> Bools:
        return self.changes(0)

    def select(self, columns: Sequence[int] | Ints) -> Cells:
        """These columns. Position -1 makes a column of zeros, to be filled by `with_means`."""
        positions = np.asarray(columns)
        real = positions >= 0
        pairs = np.outer(real, real)
        return Cells(
            self.index,
            tuple(self.names[position] for position in positions),
            self.means[:, positions] * real,
            self.offset[positions] * real,
            {p: cross[:, positions][:, :, positions] * pairs for p, cross in self.within.items()},
            {p: sums[:, positions] * real for p, sums in self.deviation_sums.items()},
            np.where(real, self.source[positions], -1),
        )

    def with_means(self, columns: int | slice, values: Floats) -> Cells:
        """Replace the cell means of some columns."""
        means = self.means.copy()
        means[:, columns] = values
        return replace(self, means=means)

    def take(self, cells: Ints) -> Cells:
        """These cells. Of a cluster that stays, only cells of one row may go."""
        return self._rearranged(self.index.take(cells), cells, np.unique(self.index.cluster[cells]))

    def take_clusters(self, clusters: Ints) -> Cells:
        """These clusters, in this order. A repeat is a new cluster with its own effects."""
        old = self.index
        cells = ranges(old.starts[clusters], old.lengths[clusters])
        cluster = np.repeat(np.arange(len(clusters)), old.lengths[clusters])
        index = old.take(cells)
        effects = tuple(
            replace(new, codes=combine([cluster, new.codes])) if effect in old.nested else new
            for effect, new in zip(old.effects, index.effects)
        )
        index = replace(index, cluster=cluster, clusters=old.clusters[clusters], effects=effects)
        return self._rearranged(index, cells, clusters)

    def _rearranged(self, index: CellIndex, cells: Ints, clusters: Ints) -> Cells:
        return replace(
            self,
            index=index,
            means=self.means[cells],
            within={power: cross[clusters] for power, cross in self.within.items()},
            deviation_sums={power: sums[cells] for power, sums in self.deviation_sums.items()},
        )
