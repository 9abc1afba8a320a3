"""Place period labels in time. The alphabet never decides."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.data.labels import Labels
from didinfer.data.numeric import as_numbers
from didinfer.errors import DiDError

# Spelled out because the standard library's names follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-_/., ]*"
_PARTS_OF_YEAR = (
    (4, rf"{_YEAR}{_GAP}q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4]){_GAP}{_YEAR}"),
    (2, rf"{_YEAR}{_GAP}[hs](?P<part>[12])"),
    (12, rf"{_YEAR}(?:{_GAP}m|[-/])(?P<part>\d\d?)"),
    (12, rf"(?P<part>\d\d?)[-/]{_YEAR}"),
    (12, r"(?P<year>(?:19|20)\d\d)(?P<part>\d\d)"),
    (12, r"(?P<part>\d\d)(?P<year>(?:19|20)\d\d)"),
    (12, rf"(?P<part>[a-z]{{3,9}}){_GAP}{_YEAR}"),
    (12, rf"{_YEAR}{_GAP}(?P<part>[a-z]{{3,9}})"),
    (53, rf"{_YEAR}{_GAP}w(?P<part>\d\d?)"),
)
_UNAMBIGUOUS_DATE = re.compile(
    rf"\d{{4}}[-/]\d\d?[-/]\d\d?([ t].*)?|\d\d?{_GAP}[a-z]{{3,9}}{_GAP}\d{{4}}"
    rf"|[a-z]{{3,9}}{_GAP}\d\d?,? \d{{4}}|(19|20)\d\d[01]\d[0-3]\d"
)


def _part_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next((n for n, month in enumerate(_MONTHS, 1) if month.startswith(text)), 0)


def _date_positions(dates: pd.DatetimeIndex) -> Floats:
    """Months for monthly or sparser dates, so that years are equally long; otherwise days."""
    months = np.asarray(dates.year * 12 + dates.month, dtype=float)
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    if monthly and len(set(months)) == dates.nunique():
        return months
    return np.asarray((dates - dates.min()) / pd.Timedelta(days=1))


def calendar_positions(values: pd.Index) -> Floats | None:
    """Positions of labels that are dates, quarters, months or weeks; None for other labels."""
    if isinstance(values, pd.PeriodIndex):
        return values.asi8.astype(float)
    if values.dtype.kind in "biuf":
        return None
    if all(isinstance(value, datetime.date) for value in values):
        return _date_positions(pd.DatetimeIndex(values))
    texts = [str(value).strip().casefold() for value in values]
    for per_year, pattern in _PARTS_OF_YEAR:
        matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
        parts = np.array([_part_number(match["part"]) for match in matches])
        if len(matches) == len(texts) and parts.min() >= 1 and parts.max() <= per_year:
            return np.array([float(match["year"]) for match in matches]) * per_year + parts
    if all(_UNAMBIGUOUS_DATE.fullmatch(text) for text in texts):
        try:
            dates = [pd.Timestamp(str(value).strip()) for value in values]
            return _date_positions(pd.to_datetime(dates, utc=True))
        except ValueError:
            return None
    return None


def natural_positions(values: pd.Index) -> Floats | None:
    """Positions that the labels themselves give, if they do."""
    if isinstance(values, pd.TimedeltaIndex):
        return np.asarray(values.total_seconds())
    for positions in (as_numbers(pd.Series(values)), calendar_positions(values)):
        if positions is not None:
            return positions
    texts = [str(value).strip().casefold() for value in values]
    # "2010.10" could be October or a tenth of the year, so only ".0" is read after a point.
    for pattern in (r"()([-+]?\d+)(?:\.0+)?", r"([a-z][a-z_ ]*)(\d+)", r"()(\d{4})[-/]\d{2,4}"):
        matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
        if len(matches) == len(texts) and len({match[1] for match in matches}) == 1:
            positions = np.array([float(match[2]) for match in matches])
            # 96 to 03 may well be years on both sides of 2000.
            wraps = (
                all(len(m[2]) == 2 for m in matches)
                and np.diff(np.sort(positions)).max(initial=0) > 40
            )
            return None if wraps else positions
    return None


def positions_in_time(labels: Labels, name: str) -> Floats | None:
    """A number for each label that grows with time, or None where the order cannot be known."""
    own, declared = natural_positions(labels.values), labels.declared
    if own is not None and len(set(own)) < len(own):
        twins = labels.values[pd.Index(own).duplicated(keep=False) & (own == _repeated(own))]
        raise DiDError(
            f"The column {name!r} spells one period in two ways: {twins[0]!r} and {twins[1]!r}."
        )
    if declared is None:
        return own
    # Stata's encode, for one, declares the alphabetical order; that says nothing about time.
    alphabetical = bool((np.diff(declared) > 0).all())
    if own is not None and (alphabetical or (np.argsort(own) == np.argsort(declared)).all()):
        return own
    dated = any(
        re.search(r"\d", str(v)) or (len(str(v)) > 2 and _part_number(str(v).casefold()))
        for v in labels.values
    )
    return None if alphabetical and dated else declared.astype(float)


def _repeated(positions: Floats) -> float:
    return float(positions[pd.Index(positions).duplicated()][0])


def unknown_order(name: str | None, example: object, purpose: str) -> DiDError:
    return DiDError(
        f"{purpose} needs the order of the periods, which cannot be told from labels of {name!r} "
        f"such as {example!r}. Convert the column to numbers, dates, or a categorical in the "
        "order of time."
    )
