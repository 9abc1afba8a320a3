"""One way to read columns from pandas, Polars and Arrow frames."""

from __future__ import annotations

from typing import Any

import narwhals as nw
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
        self.columns = tuple(dict.fromkeys(name for name in names if isinstance(name, str)))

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
        if name not in self.frame.columns:
            return pd.Series(self.frame.index.get_level_values(name), name=name)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DiDError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
        return column


def to_series(column: nw.Series[Any]) -> pd.Series:
    """Convert without needing pyarrow, and keep the order of an enumeration."""
    if column.implementation.is_pandas():
        return column.to_native()
    if isinstance(column.dtype, nw.Enum):
        levels = pd.CategoricalDtype(list(column.dtype.categories), ordered=True)
        return pd.Series(column.to_list(), dtype=levels, name=column.name)
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64", name=column.name)
    return pd.Series(column.to_numpy(), name=column.name, copy=False)
