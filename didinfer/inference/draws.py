"""Tests that rank a statistic among draws."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from didinfer.arrays import Floats
from didinfer.errors import DiDError, check_choice
from didinfer.inference.crossings import accepted_hull
from didinfer.inference.picks import ControlsNeeded, Seed, resample_sums
from didinfer.inference.reference import Interval, Reference, symmetric_interval

TAILS = ("symmetric", "equal")

TIE = 1e-9
"""Values that differ by less than this share of their magnitude are tied."""


def rank_needed(level: float, n_draws: int) -> int:
    """A null is accepted when at least this many draws are as extreme as the statistic."""
    return math.floor(level * (n_draws + 1) + 1e-9)


def largest(values: Floats, rank: int) -> float:
    """The `rank`-th largest value; infinite for rank 0, so that nothing is beyond it."""
    return math.inf if rank < 1 else float(np.partition(values, -rank)[-rank])


def rank_pvalue(statistic: float, draws: Floats) -> float:
    """``(1 + k) / (1 + n)``, where ``k`` draws are at least the statistic, ties included."""
    return (1 + int(np.count_nonzero(draws >= statistic - _tie(statistic, draws)))) / (
        1 + len(draws)
    )


def _tie(statistic: float, draws: Floats) -> float:
    return TIE * max(abs(statistic), float(np.abs(draws[:64]).mean()))


class RankTest(Reference):
    """Ranks a statistic among draws; a subclass gives both at each null value.

    `advice` turns the number of values that a level needs, the statistic included, into what the
    design would need. No p-value is below `floor`.
    """

    def __init__(
        self,
        estimate: float,
        scale: float,
        *,
        tails: str = "symmetric",
        advice: Callable[[int], str] | None = None,
        floor: float = 0.0,
        **extras: Any,
    ) -> None:
        check_choice("tails", tails, TAILS)
        super().__init__(estimate, scale, **extras)
        self.tails, self._advice, self._floor = tails, advice, floor

    @abstractmethod
    def draws(self, null: float) -> Floats: ...

    def magnitudes(self, null: float) -> Floats:
        return np.abs(self.draws(null))

    def _sides(self, alternative: str) -> str:
        if alternative != "two-sided":
            return alternative
        return "equal" if self.tails == "equal" else "absolute"

    def _contests(self, null: float, alternative: str) -> list[tuple[float, Floats]]:
        """For each tail, a statistic and draws of which large values are extreme."""
        if self._sides(alternative) == "absolute":
            return [(abs(self.statistic(null)), self.magnitudes(null))]
        return self._contests_of(self.statistic(null), self.draws(null), alternative)

    def _contests_of(
        self, statistic: float, draws: Floats, alternative: str
    ) -> list[tuple[float, Floats]]:
        if (sides := self._sides(alternative)) == "absolute":
            return [(abs(statistic), np.abs(draws))]
        signs = {"greater": (1,), "less": (-1,), "equal": (1, -1)}[sides]
        return [(sign * statistic, sign * draws) for sign in signs]

    def pvalue(self, null: float, alternative: str) -> float:
        contests = self._contests(null, alternative)
        smallest = min(rank_pvalue(*contest) for contest in contests)
        return max(self._floor, min(1.0, len(contests) * smallest))

    def _margin(self, null: float, alpha: float, alternative: str) -> float:
        if alpha < self._floor:
            return 1.0
        return self._distance(self._contests(null, alternative), alpha)

    def _distance(self, contests: list[tuple[float, Floats]], alpha: float) -> float:
        """How far the statistic is short of its critical value."""
        rank = rank_needed(alpha / len(contests), len(contests[0][1]))
        return min(min(largest(d, rank) - s + _tie(s, d), 1e300) for s, d in contests)

    def advice(self, alpha: float, alternative: str) -> str:
        values = math.ceil((2 if self._sides(alternative) == "equal" else 1) / alpha - 1e-9)
        return self._advice(values) if self._advice else f"at least {values - 1:,} draws"


class Draws(RankTest):
    """Draws of the estimation error that do not depend on the null.

    Parameters
    ----------
    estimate : float
    values : array_like
        The draws, without the actual statistic. They are compared with ``estimate - null``.
    tails : {"symmetric", "equal"}
    magnitudes : array_like, optional
        What the symmetric test uses in place of the draws' absolute values.
    notes, details
        Shown with the result.

    Examples
    --------
    >>> from didinfer import Draws
    >>> Draws(2.5, [-1.0, 0.5, 3.0]).pvalue(0.0, "two-sided")
    0.5
    """

    def __init__(
        self, estimate: float, values: Any, *, magnitudes: Any = None, **options: Any
    ) -> None:
        try:
            self._values = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise DiDError(
                f"A reference distribution must be draws; got a {type(values).__name__}."
            ) from error
        if self._values.ndim != 1 or not len(self._values) or not np.isfinite(self._values).all():
            raise DiDError(
                "A reference distribution must be a vector of finite draws; got shape "
                f"{self._values.shape} with {int((~np.isfinite(self._values)).sum())} not finite."
            )
        self._values.flags.writeable = False
        self._absolute = np.abs(self._values if magnitudes is None else magnitudes)
        super().__init__(estimate, self._absolute.mean() or 1.0, **options)

    def draws(self, null: float) -> Floats:
        return self._values

    def magnitudes(self, null: float) -> Floats:
        return self._absolute

    def interval(self, alpha: float, alternative: str) -> Interval:
        sides = self._sides(alternative)
        rank = rank_needed(alpha / 2 if sides == "equal" else alpha, len(self._values))
        if sides == "absolute":
            below = above = largest(self._absolute, rank)
        else:
            below, above = largest(self._values, rank), largest(-self._values, rank)
        return symmetric_interval(self.estimate, below, above, alternative)


class LinearDraws(RankTest):
    """Draws and a statistic that are each ``level + slope * (estimate - null)``.

    `lines` has a row for each draw, and `actual` is the statistic's level and slope.
    """

    def __init__(self, estimate: float, lines: Floats, actual: Floats, **options: Any) -> None:
        self._levels, self._slopes = np.ascontiguousarray(lines.T)
        self._level, self._slope = map(float, actual)
        super().__init__(estimate, np.abs(self._levels).mean() or 1.0, **options)

    def statistic(self, null: float) -> float:
        return self._level + self._slope * (self.estimate - null)

    def draws(self, null: float) -> Floats:
        return self._levels + self._slopes * (self.estimate - null)

    def interval(self, alpha: float, alternative: str) -> Interval:
        sides = self._sides(alternative)
        rank = rank_needed(alpha / 2 if sides == "equal" else alpha, len(self._levels))
        low, high, gaps = accepted_hull(
            self._levels, self._slopes, self._level, self._slope, sides, rank, TIE * self.scale
        )
        return Interval(self.estimate - high, self.estimate - low, gaps)


def summed_draws(
    estimate: float,
    tables: Sequence[Floats],
    reps: int,
    seed: Seed,
    notes: Sequence[str],
    **options: Any,
) -> Draws:
    """Draws that add up one control's error from each treated cluster's table."""
    values, how = resample_sums(tables, reps, seed)
    advice = ControlsNeeded.for_tables(tables, reps)
    return Draws(estimate, values, advice=advice, notes=[how, *notes], **options)
