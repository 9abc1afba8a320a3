"""Read a column as numbers, and refuse text that only looks like numbers."""

from __future__ import annotations

import decimal
import numbers
import re

import numpy as np
import pandas as pd
from pandas.api import types

from didinfer.arrays import Floats
from didinfer.errors import DiDError

_NUMBER_TEXT = re.compile(
    r"[-+(\u2212]?[$\u20ac\u00a3]?[\d.,' \u00a0]*[\d.](e[-+]?\d+)? ?[%)$\u20ac\u00a3]?", re.I
)
_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)


def as_numbers(column: pd.Series) -> Floats | None:
    """The column in double precision with NaN for missing values, or None if it is not numeric."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64)
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return None
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if all(isinstance(value, _NUMBER) for value in column.dropna()):
        return column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=np.float64)
    return None


def require_numbers(column: pd.Series, role: str) -> Floats:
    """The column as numbers, or an error. A categorical column of numbers is accepted."""
    plain = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    values = as_numbers(plain)
    if values is None:
        others = [value for value in plain.dropna().unique() if not isinstance(value, _NUMBER)]
        example = next((v for v in others if pd.isna(pd.to_numeric(str(v), "coerce"))), others[0])
        kind = "text" if isinstance(example, str) else "values"
        raise DiDError(
            f"The {role} {column.name!r} must be numeric, but holds {kind} such as {example!r}. "
            "Convert the column to numbers."
        )
    return values


def refuse_disguised_numbers(column: pd.Series, regressor: bool = False) -> None:
    """Refuse text where the user meant numbers; for a `regressor`, also dates and other objects."""
    name, declared = column.name, isinstance(column.dtype, pd.CategoricalDtype)
    values = list(column.dropna().unique()[:1000])
    if regressor and not declared and not all(isinstance(v, (str, *_NUMBER)) for v in values):
        raise DiDError(
            f"The regressor {name!r} holds values such as {values[0]!r}. Convert it to "
            f"numbers, or write C({name}) for categories."
        )
    if not any(isinstance(value, str) for value in values):
        return
    numeric = [str(value) for value in values if _NUMBER_TEXT.fullmatch(str(value).strip())]
    if 2 * len(numeric) >= len(values):
        odd = [text for text in map(str, values) if pd.isna(pd.to_numeric(text, "coerce"))]
        raise DiDError(
            f"The column {name!r} holds numbers as text, such as {(odd or numeric)[0]!r}. Convert "
            f"it to numbers, or write C({name}) if the values are categories."
        )


def check_finite(name: str, values: Floats) -> None:
    """Refuse infinite values."""
    # Missing rows are gone by now, so NaN can only be the product of an infinity and zero.
    infinite = ~np.isfinite(values)
    if infinite.any():
        raise infinite_values(name, int(infinite.sum()))


def infinite_values(name: str, count: int) -> DiDError:
    return DiDError(
        f"{name!r} is infinite (inf) in {count:,} of the rows. Correct those values, or set them "
        "to missing so that the rows are dropped."
    )


def check_weights(name: str, smallest: float) -> None:
    if smallest < 0:
        raise DiDError(
            f"The weights {name!r} hold negative values, such as {smallest:g}. Correct or drop "
            "those rows."
        )


def check_sizes(name: str, smallest: float) -> None:
    if smallest <= 0:
        raise DiDError(
            f"The size {name!r} must be positive, but it holds {smallest:g}. It should be the "
            "number of individuals behind each row. Correct or drop those rows."
        )
