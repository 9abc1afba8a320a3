"""Number the labels of clusters, periods and effects, whatever the order of the rows."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pandas as pd

from didinfer.arrays import Ints, combine, compress, representatives
from didinfer.data.numeric import infinite_values
from didinfer.errors import DiDError

# What a missing value becomes in Stata, or after astype(str). "NA" is Namibia.
MISSING_TEXT = frozenset(
    {"", ".", "nan", "NaN", "<NA>", "NaT", *(f".{letter}" for letter in ascii_lowercase)}
)


@dataclass(frozen=True)
class Labels:
    """A column as `codes` into its sorted distinct `values`; -1 is missing.

    `declared` is each value's rank, if the column was an ordered categorical.
    """

    codes: Ints
    values: pd.Index
    declared: Ints | None = None

    def take(self, positions: Ints) -> Labels:
        """These items only. None of them may be missing."""
        codes, used = compress(self.codes[positions])
        return Labels(
            codes, self.values[used], None if self.declared is None else self.declared[used]
        )


def code_labels(column: pd.Series) -> Labels:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        codes, integers = compress(column.to_numpy())
        return Labels(codes, pd.Index(integers))
    declared = None
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
        declared = np.arange(len(distinct)) if column.cat.ordered else None
    else:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise DiDError(
                f"The values of {column.name!r} cannot serve as labels: {error}"
            ) from error
    values = _plain(distinct)
    if values.dtype.kind == "f" and np.isinf(values).any():
        infinite = np.isin(codes, np.flatnonzero(np.isinf(values)))
        raise infinite_values(str(column.name), int(infinite.sum()))
    usable = np.bincount(codes + np.intp(1), minlength=len(values) + 1)[1:] > 0
    usable &= ~values.isna()
    if values.dtype.kind == "O":
        usable &= [not (isinstance(v, str) and v.strip() in MISSING_TEXT) for v in values]
    kept = np.flatnonzero(usable)
    try:
        kept = kept[values[kept].argsort()]
    except TypeError:
        kept = kept[np.argsort([repr(value) for value in values[kept]])]
    renumbered = np.full(len(values) + 1, -1)
    renumbered[kept] = np.arange(len(kept))
    return Labels(
        renumbered[codes], _whole(values[kept]), None if declared is None else declared[kept]
    )


def _plain(values: pd.Index) -> pd.Index:
    """Leave nullable and Arrow types behind."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values
    return pd.Index(values.tolist(), tupleize_cols=False)


def _whole(values: pd.Index) -> pd.Index:
    """One missing value turns a column of years into floats; show them as years again."""
    if (
        values.dtype.kind == "f"
        and (values == np.round(values)).all()
        and (abs(values) < 2**53).all()
    ):
        return values.astype(np.int64)
    return values


def interact(parts: list[Labels]) -> Labels:
    """The combinations of several columns."""
    if len(parts) == 1:
        return parts[0]
    codes = combine([part.codes for part in parts])
    first = representatives(codes)
    names = zip(*(map(str, part.values[part.codes[first]]) for part in parts))
    return Labels(codes, pd.Index(["^".join(name) for name in names]))


def near_duplicates(values: pd.Index) -> list[object]:
    """One set of labels that differ only by case, spaces or how a number is written."""
    if values.dtype.kind != "O":
        return []
    alike: dict[str, list[object]] = defaultdict(list)
    for value in values:
        folded = "".join(str(value).casefold().split())
        alike[re.sub(r"^0*(\d+)(\.0+)?$", r"\1", folded)].append(value)
    return next((group for group in alike.values() if len(group) > 1), [])
