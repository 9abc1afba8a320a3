"""From an in-memory frame to cells, with an account of the rows that were dropped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didinfer.arrays import Bools, Floats, Ints
from didinfer.cells.cells import Cells
from didinfer.cells.grouping import Keys
from didinfer.cells.sums import centre, sum_rows
from didinfer.data.labels import code_labels
from didinfer.data.numeric import check_finite, check_sizes, check_weights, require_numbers
from didinfer.data.regressors import design_columns, read_factors
from didinfer.data.roles import Roles
from didinfer.data.table import Table
from didinfer.errors import DiDError, counted
from didinfer.formula.terms import Terms


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows behind the cells.

    `rows` are their positions in `table`, or None for all. `cell` is each row's cell;
    `cell_cluster` and `cell_slot` place each of those cells in a cluster and a cluster-period.
    """

    table: Table
    rows: Ints | None
    columns: list[Floats]
    weight: Floats | None
    cell: Ints
    cell_cluster: Ints
    cell_slot: Ints

    def column(self, name: str) -> pd.Series:
        column = self.table[name]
        return column if self.rows is None else column.iloc[self.rows]


def require_rows(sample: Sample | None, purpose: str) -> Sample:
    if sample is None:
        raise DiDError(
            f"{purpose} needs the rows, and a lazy frame gives only cell sums. Collect the frame "
            "into memory and fit again."
        )
    return sample


def dropped_note(dropped: Mapping[str, int]) -> str:
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
    return f"Dropped {counted(sum(dropped.values()), 'row')} ({reasons})." if dropped else ""


def no_rows(dropped: Mapping[str, int]) -> DiDError:
    return DiDError(f"No rows are left to fit. {dropped_note(dropped) or 'The data are empty.'}")


class _Sieve:
    """Drops rows, and counts each under the first reason that applies."""

    def __init__(self, n: int) -> None:
        self.keep = np.ones(n, dtype=bool)
        self.dropped: dict[str, int] = {}

    def drop(self, reason: str, rows: Bools) -> None:
        if rows.any() and (count := int((rows & self.keep).sum())):
            self.dropped[reason] = count
            self.keep &= ~rows

    def rows(self) -> Ints | None:
        if not self.keep.any():
            raise no_rows(self.dropped)
        return np.flatnonzero(self.keep) if self.dropped else None


def read_sample(
    table: Table, terms: Terms, roles: Roles, context: Mapping[str, Any], notes: list[str]
) -> tuple[Cells, Sample, dict[str, int]]:
    """The cells, the rows behind them, and the number of rows dropped for each reason."""
    if not len(table):
        raise no_rows({})
    labels = {name: code_labels(table[name]) for name in roles.keys}
    factors = read_factors(terms, table, context)
    notes += factors.notes
    weight, size = (
        None if name is None else require_numbers(table[name], role)
        for name, role in ((roles.weights, "weights"), (roles.size, "size"))
    )
    sieve = _Sieve(len(table))
    for name, coded in labels.items():
        sieve.drop(f"missing {name}", coded.codes < 0)
    for reason, lacking in factors.missing.items():
        sieve.drop(reason, lacking)
    for column, values in ((roles.weights, weight), (roles.size, size)):
        if values is not None:
            sieve.drop(f"missing {column}", np.isnan(values))
    if weight is not None:
        sieve.drop("zero weight", weight == 0)

    rows = sieve.rows()
    names, evaluated = design_columns(terms, factors, len(table), rows)
    for name, values in zip(names, evaluated):
        check_finite(name, values)
    keys = Keys.group(labels if rows is None else {n: c.take(rows) for n, c in labels.items()})
    del labels
    count = np.bincount(keys.cell).astype(float)
    unit, cell_weight, cell_weight_sq = None, count, count
    if weight is not None:
        weight = weight if rows is None else weight[rows]
        check_finite(str(roles.weights), weight)
        check_weights(str(roles.weights), weight.min())
        unit = float(weight.mean())
        weight = weight / unit
        cell_weight, cell_weight_sq = (np.bincount(keys.cell, w) for w in (weight, weight**2))
    if size is not None:
        size = size if rows is None else size[rows]
        check_finite(str(roles.size), size)
        check_sizes(str(roles.size), size.min())
        size = np.bincount(keys.cell, size)
    index = keys.index(roles, count, cell_weight, cell_weight_sq, unit, size)
    cells = centre(
        index, names, sum_rows(evaluated, weight, keys.cell, keys.first_row, index.cluster)
    )
    slot = index.cluster if index.period is None else index.cluster * len(index) + index.period
    return (
        cells,
        Sample(table, rows, evaluated, weight, keys.cell, index.cluster, slot),
        sieve.dropped,
    )
