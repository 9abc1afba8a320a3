"""The options of an event study that apply to every estimator."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field
from typing import Any

from didinfer.errors import DiDError, check_integer
from didinfer.parallel import Workers

Window = tuple[int | None, int | None] | int | None


@dataclass(frozen=True)
class StudyOptions:
    """See `DiDResults.event_study`. `workers` runs the refits of an estimator that needs them."""

    anticipation: int = 0
    window: Window = None
    balanced: bool = False
    bin_ends: bool = False
    workers: Workers = field(default_factory=Workers)

    def __post_init__(self) -> None:
        check_integer("anticipation", self.anticipation, 0)

    def bounds(self, n_periods: int) -> tuple[int, int]:
        """The first and the last event time that are wanted."""
        window: Any = self.window
        if window is None or isinstance(window, numbers.Integral):
            window = (None, None) if window is None else (-int(window), window)
        paired = isinstance(window, (tuple, list)) and len(window) == 2
        if not (paired and all(b is None or isinstance(b, numbers.Integral) for b in window)):
            raise DiDError(
                f"window must be a pair of event times, such as (-4, 6); got {window!r}."
            )
        low, high = window
        return -n_periods if low is None else low, n_periods if high is None else high
