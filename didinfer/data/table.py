"""One way to read columns from pandas, Polars and Arrow frames."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from didinfer.errors import DiDError


class Table:
    """A snapshot of an in-memory frame. Named index levels count as columns."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        if isinstance(frame, pd.DataFrame):
            names = [*frame.columns, *frame.index.names]
        else:
            names = list(nw.from_native(frame, eager_only=True).columns)
        self._keys = {str(name): name for name in reversed(names) if name is not None}
        self.columns = tuple(reversed(self._keys))

    @classmethod
    def snapshot(cls, data: Any) -> Table:
        """Guard against later edits of `data`. Copy-on-write makes that free from pandas 3."""
        if isinstance(data, pd.DataFrame):
            return cls(data.copy(deep=int(pd.__version__.split(".")[0]) < 3))
        frame = nw.from_native(data, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            raise DiDError(f"data must be a data frame; got a {type(data).__name__}.")
        return cls(frame.clone().to_native())

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> pd.Index:
        pandas = isinstance(self.frame, pd.DataFrame)
        return self.frame.index if pandas else pd.RangeIndex(len(self))

    def __getitem__(self, name: str) -> pd.Series:
        if not isinstance(self.frame, pd.DataFrame):
            return to_series(nw.from_native(self.frame, eager_only=True)[name])
        key = self._keys[name]
        if key not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(key), name=name)
        column = self.frame[key]
        if isinstance(column, pd.DataFrame):
            raise DiDError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
        return column


def to_series(column: nw.Series[Any], declared: Any = None) -> pd.Series:
    """Convert without needing pyarrow, and keep the order of an enumeration.

    `declared` is the column's type before it was collected, which may know an order that is lost.
    """
    if column.implementation.is_pandas():
        return column.to_native()
    dtype, levels = declared or column.dtype, None
    if isinstance(dtype, nw.Enum):
        levels = list(dtype.categories)
    elif (
        column.implementation.is_pyarrow()
        and dtype == nw.Categorical
        and nw.is_ordered_categorical(column)
    ):
        levels = column.cat.get_categories().to_list()
    if levels is not None:
        return pd.Series(
            column.to_list(), dtype=pd.CategoricalDtype(levels, ordered=True), name=column.name
        )
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype=str(column.dtype), name=column.name)
    return pd.Series(column.to_numpy(), name=column.name, copy=False)
