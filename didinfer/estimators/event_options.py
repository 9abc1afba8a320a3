"""What the user asks of an event study."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from didinfer.errors import DiDError, check_choice, check_integer

Window = tuple[int | None, int | None] | int | None


@dataclass(frozen=True)
class EventOptions:
    estimator: str = "differences"
    controls: str | None = None
    base: int | None = None
    anticipation: int = 0
    window: Window = None

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("differences", "imputation"))
        check_choice("controls", self.controls, (None, "never", "not_yet"))
        check_integer("anticipation", self.anticipation, 0)
        latest = -1 - self.anticipation
        if self.estimator == "imputation" and (
            self.base not in (None, -1) or self.controls == "never"
        ):
            raise DiDError(
                "Imputation compares with every untreated cell, so it takes neither base= nor "
                "controls='never'. Use anticipation=, or estimator='differences'."
            )
        whole = isinstance(self.base, numbers.Integral) and not isinstance(self.base, bool)
        if (
            self.estimator == "differences"
            and self.base is not None
            and not (whole and self.base <= latest)
        ):
            raise DiDError(
                f"base must be an event time of {latest} or earlier, before any anticipation; got "
                f"{self.base!r}."
            )

    @property
    def label(self) -> str:
        if self.estimator == "imputation":
            return "imputation"
        return "vs not yet treated" if self.controls == "not_yet" else "vs never treated"

    @property
    def base_time(self) -> int | None:
        if self.estimator == "imputation":
            return None
        return -1 - self.anticipation if self.base is None else int(self.base)

    def bounds(self, n_periods: int) -> tuple[int, int]:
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
