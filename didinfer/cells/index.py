"""Where each cell lies: its cluster, period and effects, and its place in the panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from didinfer import limits
from didinfer.arrays import (
    Floats,
    Ints,
    compress,
    constant_within,
    group_sum,
    is_rising,
    ratio,
    run_starts,
)
from didinfer.cells.effects import Effect, effects_rank, linked_levels
from didinfer.errors import DiDError, TooLarge

_UNWEIGHTED = ("nested", "starts", "lengths", "comparison_groups", "slot", "one_cell_a_slot")


@dataclass(frozen=True, eq=False)
class CellIndex:
    """The cluster, period, fixed effects and weight of each cell. Cells are sorted by cluster.

    Attributes
    ----------
    cluster, period
        Each cell's position in `clusters` and in `periods`.
    ordered
        Whether `periods` is in the order of time.
    count, weight, weight_sq
        The number of rows, and the sums of their weights and squared weights. Row weights have mean
        one.
    weight_unit
        The factor that converts `weight` to the user's scale, or None without weights.
    size
        The number of individuals behind the cell, if the user gave it.
    origin
        A cell of the original sample that lies in this one.
    part, part_name
        If the treatment varies within a cluster and period, the part of its cluster that each cell
        belongs to. The panel then has a column for each part in each period.
    calendar
        All periods of the data, including those whose rows were all dropped. It is None if no rows
        were dropped.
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
    part: Ints | None = None
    part_name: str | None = None
    calendar: pd.Index | None = None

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
        """The groups within which clusters are compared: regions, for the effect ``region^year``.

        There is one entry for each fixed effect that spans clusters. Its codes are by cluster.
        """
        cluster = Effect("cluster", self.cluster, np.empty((len(self), 0)))
        one = np.zeros(self.n_clusters, int)
        # A cluster that has every level links them all.
        longest = self.lengths.argmax()
        fullest = slice(self.starts[longest], self.starts[longest] + self.lengths[longest])
        linked = [
            one
            if np.bincount(e.codes[fullest], minlength=e.levels).all()
            else linked_levels(cluster, e)[: self.n_clusters]
            for e in self.effects
            if e not in self.nested
        ]
        return [Effect.intercepts("group", codes) for codes in linked or [one]]

    @cached_property
    def n_groups(self) -> int:
        """The number of sets of period effects."""
        return effects_rank(self.comparison_groups)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the panel."""
        if self.periods is None:
            raise DiDError(
                "This needs to know the periods, but the formula does not show which column holds "
                "them. Put that column second among the fixed effects, as in '| unit + year', or "
                "pass time='year'."
            )
        advice = "Aggregate the data to longer periods, or use method='cluster'."
        limits.check_limit("The number of periods", len(self.periods), limits.PERIODS, advice)
        entries = self.n_clusters * len(self.periods) * self.n_parts
        limits.check_limit(
            "The number of clusters times the number of periods", entries, limits.ENTRIES, advice
        )
        return self.n_clusters, len(self.periods) * self.n_parts

    @property
    def has_panel(self) -> bool:
        try:
            return self.periods is not None and bool(self.shape)
        except TooLarge:
            return False

    @cached_property
    def n_parts(self) -> int:
        return 1 if self.part is None else int(self.part.max()) + 1

    @cached_property
    def whole(self) -> CellIndex:
        """The same cells without parts, so that the panel has one column for each period."""
        return self if self.part is None else replace(self, part=None, part_name=None)

    @cached_property
    def column(self) -> Ints:
        """Each cell's column in the panel."""
        assert self.period is not None
        return self.period if self.part is None else self.period * self.n_parts + self.part

    @cached_property
    def slot(self) -> Ints:
        """Each cell's flat position in the panel."""
        return self.cluster * self.shape[1] + self.column

    @cached_property
    def one_cell_a_slot(self) -> bool:
        """Whether each cell has a place of its own in the panel, and they come in its order."""
        return is_rising(self.slot)

    def fixed_in_slots(self, values: Floats) -> bool:
        """Whether cells that share a place in the panel share a value."""
        return self.one_cell_a_slot or constant_within(values, self.slot)

    @property
    def _fills_panel(self) -> bool:
        return len(self) == self.shape[0] * self.shape[1] and self.one_cell_a_slot

    def panel_sum(self, values: Floats) -> Floats:
        """Sum over the cells of each cluster and period."""
        if self._fills_panel:
            return np.array(values, dtype=float).reshape(self.shape + values.shape[1:])
        sums = group_sum(self.slot, values, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape + values.shape[1:])

    @cached_property
    def panel_weight(self) -> Floats:
        return self.panel_sum(self.weight)

    def panel_mean(self, values: Floats) -> Floats:
        """The weighted mean in each cluster and period; zero where there are no rows."""
        if self.one_cell_a_slot:
            return self.panel_sum(values)
        return ratio(self.panel_sum(self.weight * values), self.panel_weight)

    @cached_property
    def size_source(self) -> str | None:
        """Where cell sizes come from: "size", "rows", "weights", or nowhere."""
        if self.size is not None:
            return "size"
        if (self.count if self.one_cell_a_slot else self.panel_sum(self.count)).max() > 1:
            return "rows"
        return None if self.weight_unit is None else "weights"

    @cached_property
    def panel_size(self) -> Floats | None:
        if self.size is not None:
            return self.panel_sum(self.size)
        if self.size_source == "rows":
            return ratio(self.panel_weight**2, self.panel_sum(self.weight_sq))
        return None if self.weight_unit is None else self.panel_weight * self.weight_unit

    def reweighted(self, weight: Floats, size: Floats | None = None) -> CellIndex:
        """The same cells, each as a single row with this weight and size."""
        unit = float(weight.mean())
        weight, ones = weight / unit, np.ones(len(weight))
        new = replace(
            self, count=ones, weight=weight, weight_sq=weight**2, weight_unit=unit, size=size
        )
        # Iterations call this often, so keep what does not depend on the weights.
        _ = self.nested
        vars(new).update({name: vars(self)[name] for name in _UNWEIGHTED if name in vars(self)})
        return new

    def take(self, cells: Ints) -> CellIndex:
        """These cells only, in this order."""
        cluster, clusters = compress(self.cluster.take(cells))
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
            part=None if self.part is None else self.part[cells],
        )
