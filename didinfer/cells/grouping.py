"""Group rows into cells by their labels, and drop the cells that carry no information."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.arrays import Floats, Ints, combine, constant_within, group_sum, representatives
from didinfer.cells.cells import CellIndex, Cells
from didinfer.cells.effects import Effect
from didinfer.data.labels import Labels, interact
from didinfer.data.periods import positions_in_time
from didinfer.data.roles import Roles
from didinfer.errors import DiDError


@dataclass(frozen=True)
class Keys:
    """Each row's `cell`, a `first_row` of each cell, and each cell's `labels` by column."""

    cell: Ints
    first_row: Ints
    labels: dict[str, Labels]

    @classmethod
    def group(cls, labels: dict[str, Labels]) -> Keys:
        """The cluster's columns come first in `labels`, so cells are sorted by cluster."""
        cell = combine([column.codes for column in labels.values()])
        first_row = representatives(cell)
        return cls(
            cell, first_row, {name: column.take(first_row) for name, column in labels.items()}
        )

    def index(
        self,
        roles: Roles,
        count: Floats,
        weight: Floats,
        weight_sq: Floats,
        weight_unit: float | None,
        size: Floats | None,
    ) -> CellIndex:
        cluster = interact([self.labels[name] for name in roles.cluster.columns])
        period, periods, ordered = None, None, False
        if roles.time is not None:
            time = self.labels[roles.time]
            # A second effect such as a region never moves within a cluster: it is no clock.
            if not (roles.default_time and constant_within(time.codes, cluster.codes)):
                positions = positions_in_time(time, roles.time)
                ordered = positions is not None
                order = np.arange(len(time.values)) if positions is None else np.argsort(positions)
                period, periods = (
                    np.argsort(order)[time.codes],
                    time.values[order].rename(roles.time),
                )
        effects = []
        for grouping in roles.effects:
            codes = combine([self.labels[name].codes for name in grouping.columns])
            slopes = np.array([self._slope(name) for name in grouping.slopes]).reshape(
                -1, len(codes)
            )
            effects.append(Effect(grouping.name, codes, slopes.T))
        return CellIndex(
            cluster.codes,
            cluster.values.rename(roles.cluster.label),
            period,
            periods,
            ordered,
            tuple(effects),
            count,
            weight,
            weight_sq,
            weight_unit,
            size,
            np.arange(len(count)),
        )

    def _slope(self, name: str) -> Floats:
        labels = self.labels[name]
        positions = positions_in_time(labels, name)
        if positions is None:
            raise DiDError(
                f"A slope needs numbers or dates, but {name!r} holds text such as "
                f"{labels.values[0]!r}. Convert the column."
            )
        return positions[labels.codes]


def drop_singletons(cells: Cells, first_effect: int = 0) -> Cells:
    """Drop rows that are alone in a level of an effect, from `first_effect` on.

    The effect fits them exactly, so they would only inflate the counts of rows and clusters.
    """
    while True:
        index = cells.index
        alone = np.zeros(len(index), dtype=bool)
        for effect in index.effects[first_effect:]:
            alone |= (group_sum(effect.codes, index.count, effect.levels) == 1)[effect.codes]
        if alone.all():
            raise DiDError(
                "Every row is alone in a level of the effects, so they absorb the treatment and "
                "the outcome. Remove the finest effect."
            )
        if not alone.any():
            return cells
        cells = cells.take(np.flatnonzero(~alone))
