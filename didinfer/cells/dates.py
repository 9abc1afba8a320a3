"""Keep the dates of adoption, and the list of periods, as they were before rows were dropped.

Otherwise a missing outcome in the first treated period would move the date of adoption, and
event time 0 would hold a later effect.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didinfer.arrays import Floats, Ints, combine
from didinfer.cells.cells import NEVER, Cells
from didinfer.data.dropped import Dropped
from didinfer.data.labels import Labels
from didinfer.data.periods import order_periods
from didinfer.data.roles import Roles
from didinfer.errors import DiDError


def _first_treated(unit: Ints, clock: Ints, treatment: Floats, n_cells: int) -> Ints:
    """For each cell, the first period in which its unit's treatment is above its lowest value.

    The arrays list the `n_cells` cells first, and then any dropped rows. A dropped row counts
    only in a period in which its unit has no cell.
    """
    kept, lowest = slice(n_cells), np.full(unit.max() + 1, np.inf)
    np.minimum.at(lowest, unit[kept], treatment[kept])
    on = treatment > lowest[unit] + 1e-12 * np.abs(treatment[kept]).max()
    slot = combine([unit, clock])
    on[n_cells:] &= ~np.isin(slot[n_cells:], slot[kept])
    first = np.full(len(lowest), NEVER)
    np.minimum.at(first, unit[on], clock[on])
    return first[unit[kept]]


def keep_dates(cells: Cells) -> Cells:
    """Record the dates that the cells show now, before some of the cells are dropped."""
    index = cells.index
    if cells.first_treated is not None or index.period is None or not index.ordered:
        return cells
    unit = index.cluster if index.part is None else combine([index.cluster, index.part])
    first = _first_treated(unit, index.period, cells.means[:, 0], len(index))
    return replace(cells, index=replace(index, calendar=index.periods), first_treated=first)


def add_dropped_dates(
    cells: Cells, labels: dict[str, Labels], roles: Roles, dropped: Dropped | None
) -> Cells:
    """Record the dates that the cells and the dropped rows show. `labels` are the cells' own."""
    index, n_cells = cells.index, len(cells.index)
    if dropped is None or roles.time is None or not index.ordered:
        return cells
    time, unit = roles.time.columns, (*roles.cluster.columns, *roles.part)
    dated = np.flatnonzero(np.all([dropped.labels[name].codes >= 0 for name in time], axis=0))
    both = {name: labels[name].followed_by(dropped.labels[name], dated) for name in (*time, *unit)}
    try:
        periods, ordered = order_periods({name: both[name] for name in time})
    except DiDError:
        return cells
    calendar = periods.values.rename(roles.time.label)
    # A dropped row may have a label that is no period, such as "Total".
    if not ordered or (np.diff(calendar.get_indexer(index.periods), prepend=-1) <= 0).any():
        return cells
    first = _first_treated(
        combine([both[name].codes + 1 for name in unit]),
        periods.codes,
        np.concatenate([cells.means[:, 0], dropped.treatment[dated]]),
        n_cells,
    )
    return replace(cells, index=replace(index, calendar=calendar), first_treated=first)
