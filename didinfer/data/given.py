"""Take a Series or an array where a keyword names a column."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from didinfer.data.table import Table, to_series
from didinfer.errors import DiDError


def holds_values(given: Any) -> bool:
    """A short list of text is names of columns, and anything else with a length is values."""
    if isinstance(given, (list, tuple)):
        return len(given) > 3 and not isinstance(given[0], (pd.Series, np.ndarray))
    return hasattr(given, "__len__") and not isinstance(given, (str, bytes, dict, set))


def named_column(table: Table, role: str, given: Any) -> tuple[Table, Any]:
    """A table that has the column, and its name there. Names pass through."""
    if isinstance(given, (list, tuple)) and len(given) == 1 and holds_values(given[0]):
        given = given[0]
    if not holds_values(given):
        return table, given
    column = _aligned(table, role, given)
    name = str(column.name) if isinstance(column.name, str) and column.name else role
    if name in table.columns and _same(table[name], column):
        return table, name
    name = role if name in table.columns else name
    while name in table.columns:
        name += "_"
    return table.with_column(name, column), name


def _same(first: pd.Series, second: pd.Series) -> bool:
    return bool(first.array.equals(second.array))


def _aligned(table: Table, role: str, given: Any) -> pd.Series:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        if given.index.equals(table.index):
            return given.copy()
        unique = isinstance(table.frame, pd.DataFrame) and table.index.is_unique
        if unique and given.index.is_unique and table.index.isin(given.index).all():
            return given.reindex(table.index)
        raise DiDError(
            f"The index of {role} does not line up with the rows of the data. Take it from the "
            "same frame, or pass .to_numpy() to go by position."
        )
    native = nw.from_native(given, series_only=True, pass_through=True)
    if isinstance(native, nw.Series):
        given = to_series(native)
    elif np.ndim(given) == 2 and np.shape(given)[1] == 1:
        given = np.asarray(given)[:, 0]
    if np.ndim(given) != 1 or len(given) != len(table):
        raise DiDError(
            f"{role} needs one value for each of the {len(table):,} rows; got shape "
            f"{np.shape(given)}."
        )
    return pd.Series(given, copy=True).set_axis(table.index)
