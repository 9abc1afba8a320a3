"""Group rows into cells by their labels, and drop the cells that carry no information."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from didinfer.arrays import (
    Floats,
    Ints,
    combine,
    constant_within,
    group_sum,
    is_rising,
    representatives,
)
from didinfer.cells.cells import Cells
from didinfer.cells.dates import keep_dates
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex
from didinfer.data.labels import Labels, interact
from didinfer.data.periods import order_periods, positions_in_time
from didinfer.data.roles import Roles
from didinfer.errors import DiDError
from didinfer.formula.text import Grouping


@dataclass(frozen=True)
class Keys:
    """Each row's `cell`, a `first_row` of each cell, and each cell's `labels` by column."""

    cell: Ints
    first_row: Ints
    labels: dict[str, Labels]

    @classmethod
    def group(cls, labels: dict[str, Labels]) -> Keys:
        """Cells are sorted by the columns of `labels`, in their order."""
        cell = combine([column.codes for column in labels.values()])
        if is_rising(cell):
            return cls(cell, cell, labels)
        first_row = representatives(cell)
        by_cell = {name: replace(c, codes=c.codes.take(first_row)) for name, c in labels.items()}
        return cls(cell, first_row, by_cell)

    def led_by(self, names: Sequence[str]) -> Keys:
        """The same cells, sorted by these columns first."""
        order = list(dict.fromkeys([*names, *self.labels]))
        if order == list(self.labels):
            return self
        again = Keys.group({name: self.labels[name] for name in order})
        return Keys(again.cell[self.cell], self.first_row[again.first_row], again.labels)

    def index(
        self,
        effects: Sequence[Grouping],
        roles: Roles,
        treatment: Floats,
        count: Floats,
        weight: Floats,
        weight_sq: Floats,
        weight_unit: float | None,
        size: Floats | None,
    ) -> CellIndex:
        """Index cells that are sorted by cluster. Without `effects`, absorb a constant."""
        cluster = interact([self.labels[name] for name in roles.cluster.columns])
        period, periods, ordered, part = None, None, False, None
        if roles.time is not None:
            time, ordered = order_periods({name: self.labels[name] for name in roles.time.columns})
            period, periods = time.codes, time.values.rename(roles.time.label)
            if roles.part:
                level = combine([self.labels[name].codes for name in roles.part])
                part = match_parts(cluster.codes, period, level, treatment)
        absorbed = [self._effect(grouping) for grouping in effects]
        return CellIndex(
            cluster.codes,
            cluster.values.rename(roles.cluster.label),
            period,
            periods,
            ordered,
            tuple(absorbed or [Effect.intercepts("constant", 0 * cluster.codes)]),
            count,
            weight,
            weight_sq,
            weight_unit,
            size,
            np.arange(len(count)),
            part,
            "^".join(roles.part) or None,
        )

    def _effect(self, grouping: Grouping) -> Effect:
        parts = [self.labels[name].codes for name in grouping.columns]
        codes = parts[0] if len(parts) == 1 else combine(parts)
        slopes = np.array([self._slope(name) for name in grouping.slopes]).reshape(-1, len(codes))
        return Effect(grouping.name, codes, slopes.T)

    def _slope(self, name: str) -> Floats:
        labels = self.labels[name]
        positions = positions_in_time(labels, name)
        if positions is None:
            raise DiDError(
                f"A trend needs numbers or dates, but {name!r} holds text such as "
                f"{labels.values[0]!r}. Convert the column to numbers or dates."
            )
        return positions[labels.codes]


def _rank_within(groups: Ints, *by: Floats) -> Ints:
    """Each item's position in its group, sorted by the last of `by` first."""
    order = np.lexsort((*by, groups))
    rank = np.empty(len(groups), dtype=np.intp)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank


def match_parts(cluster: Ints, period: Ints, level: Ints, treatment: Floats) -> Ints:
    """Number the parts of clusters, so that placebo tests can match control parts to treated ones.

    Levels that most clusters share, such as age groups, are matched directly. Other levels, such as
    counties, are matched by their position within the cluster. A treated cluster then alternates
    its treated and untreated parts, so that even a control with few parts has a match for both.
    """
    if constant_within(period, level):
        first = representatives(level)
        level = _rank_within(period[first], level[first])[level]
    pair = combine([cluster, level])
    first = representatives(pair)
    owner, label = cluster[first], level[first]
    covered = np.bincount(pair, treatment != treatment[first][pair]) > 0
    if not covered.any() or 2 * np.bincount(label)[label[covered]].min() > owner.max() + 1:
        return level
    turn = label
    if np.ptp(np.bincount(owner)):
        turn = 2 * _rank_within(combine([owner, covered.astype(int)]), label) + ~covered
    return _rank_within(owner, turn)[pair]


def drop_singletons(cells: Cells, first_effect: int = 0) -> Cells:
    """Drop rows that are alone in a level of an effect, from `first_effect` on.

    The effect fits them exactly, so they would only inflate the counts of rows and clusters.
    """
    while True:
        index = cells.index
        alone = np.zeros(len(index), dtype=bool)
        for effect in index.effects[first_effect:]:
            if (single := group_sum(effect.codes, index.count, effect.levels) == 1).any():
                alone |= single[effect.codes]
        if alone.all():
            raise DiDError(
                "Every row is alone in a level of the fixed effects, so they absorb the treatment "
                "and the outcome. Remove the fixed effect that has the most levels."
            )
        if not alone.any():
            return cells
        cells = keep_dates(cells).take(np.flatnonzero(~alone))
