"""Decide the cluster and the time, from the formula and from where the treatment varies.

Everything here works on cells: the distinct combinations of the columns that the formula names.
docs/guides/data.md has the rules as a table.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, combine, constant_within, representatives
from didinfer.data.labels import Labels
from didinfer.data.periods import looks_like_time, named_like_season
from didinfer.formula.specification import Specification
from didinfer.formula.text import Grouping
from didinfer.messages import detail

Names = tuple[str, ...]

_PLACE_NAME = re.compile(
    r"(state|st|province|region|county|district|country|city|municipality|prefecture|canton"
    r"|school|village|fips)_?(id|code|name|fips?|abbr|num)?",
    re.I,
)
_PLAUSIBLE_CLUSTERS = 10


def named_like_place(name: str) -> bool:
    return bool(_PLACE_NAME.fullmatch(name))


@dataclass(frozen=True)
class Roles:
    """The columns that serve as the cluster and as the time.

    If only some rows of a cluster and period are treated, `part` names the columns that say which.
    `notes` explain each role that was inferred from the data.
    """

    cluster: Grouping
    time: Grouping | None
    part: Names
    notes: list[str]
    warnings: list[str]


class _Structure:
    """Answers questions about how the cells' labels nest, and where the treatment varies."""

    def __init__(self, labels: dict[str, Labels], treatment: Floats) -> None:
        self.labels, self.treatment = labels, treatment
        self._tolerance = 1e-12 * np.abs(treatment).max()
        self._codes: dict[Names, Ints] = {(): np.zeros(len(treatment), dtype=np.intp)}
        self._fixed: dict[tuple[Names, Names], bool] = {}
        self._codes |= {(name,): column.codes for name, column in labels.items()}

    def codes(self, names: Iterable[str]) -> Ints:
        key = tuple(sorted(set(names)))
        if key not in self._codes:
            self._codes[key] = combine([self.labels[name].codes for name in key])
        return self._codes[key]

    def levels(self, names: Iterable[str]) -> int:
        return int(self.codes(names).max()) + 1

    def fixes(self, names: Iterable[str], others: Iterable[str]) -> bool:
        """Whether the first columns determine the second."""
        names, others = tuple(names), tuple(others)
        if (names, others) not in self._fixed:
            self._fixed[names, others] = self.levels(names) >= self.levels(
                others
            ) and constant_within(self.codes(others), self.codes(names))
        return self._fixed[names, others]

    def changing(self, names: Iterable[str]) -> Bools:
        """For each level of these columns, whether the treatment varies within it."""
        codes = self.codes(names)
        one = np.empty(codes.max() + 1)
        one[codes] = self.treatment
        moved = np.abs(self.treatment - one.take(codes)) > self._tolerance
        return np.bincount(codes[moved], minlength=len(one)) > 0

    def sets_treatment(self, names: Iterable[str]) -> bool:
        """Whether these columns determine the treatment."""
        names = set(names)
        return names >= self.labels.keys() or not self.changing(names).any()

    def is_clock(self, name: str) -> bool:
        return looks_like_time(name, self.labels[name].values)


def decide_roles(
    spec: Specification, labels: dict[str, Labels], treatment: Floats, extra: Names = ()
) -> Roles:
    """Choose the cluster, the time and the parts. `extra` columns can only be parts."""
    data = _Structure(labels, treatment)
    named = [name for name in labels if name not in extra]
    if spec.cluster is not None:
        units = [spec.cluster.columns]
    else:
        units = [effect.columns for effect in (spec.effects[:1] if spec.bar else spec.effects)]
    notes: list[str] = []
    warnings: list[str] = []
    if spec.time is not None:
        time = spec.time.columns
        unit = next((u for u in units if u != time), units[0])
    else:
        unit, time = _unit_and_time(data, spec, units, named)
        if time and time != _second_effect(spec, unit):
            reason = "because the treatment changes along it"
            notes.append(detail(f"The time variable is {'^'.join(time)}, {reason}."))
    if spec.cluster is None:
        level, reason, rival = _policy_level(data, spec, unit, time)
        if level != spec.effects[0].columns:
            notes.append(
                f"The cluster is {'^'.join(level)}, because {reason}. Pass cluster= to choose "
                "another."
            )
        if rival:
            warnings.append(
                f"The treatment depends on both {level[0]} and {rival}, so the policy could be set "
                f"at either level. Inference is clustered by {level[0]}. If the policy is set by "
                f"{rival}, pass cluster={rival!r}."
            )
        unit = level
    part = _part(data, unit, time)
    return Roles(Grouping(unit), Grouping(time) if time else None, part, notes, warnings)


def _second_effect(spec: Specification, unit: Names) -> Names:
    """The column that the order of the fixed effects suggests as the time, if there is one."""
    others = [effect for effect in spec.effects if effect.columns != unit]
    later = others if len(others) == 1 else [e for e in others if e != spec.effects[0]]
    plain = later and len(later[0].columns) == 1 and not later[0].slopes
    return later[0].columns if plain else ()


def _unit_and_time(
    data: _Structure, spec: Specification, units: list[Names], named: list[str]
) -> tuple[Names, Names]:
    """Choose the unit and the time among the fixed effects.

    The best candidate for the time determines the treatment within each unit. After that, a name or
    values that look like time are preferred, and then second place in the formula.
    """
    ranked = []

    def is_year(name: str) -> bool:
        return data.is_clock(name) and not named_like_season(name)

    for unit in units:
        second = _second_effect(spec, unit)
        for name in named:
            rest = tuple(column for column in unit if column != name)
            if not rest or data.fixes(rest, [name]):
                continue
            clock = data.is_clock(name) or any(
                data.fixes([name], [other]) and data.is_clock(other)
                for other in named
                if other != name and other not in rest
            )
            if not clock and (name,) != second and data.fixes([name], rest):
                continue
            if not clock and len(unit) > 1 and any(map(is_year, rest)):
                continue
            finer = [o for o in data.labels if o != name and data.fixes([o], rest)]
            time = _with_seasons(data, spec, name, [*rest, *finer], named)
            enough = data.sets_treatment([*rest, *finer, *time])
            if enough or clock or (name,) == second:
                placed = (name,) == second and name not in unit
                coarse = not named_like_season(name)
                ranked.append(((enough, clock, placed, coarse, data.levels(time)), unit, time))
    if not ranked:
        return units[0], ()
    best = max(ranked, key=lambda entry: entry[0][:4] if len(units) > 1 else entry[0])
    return best[1], best[2]


def _with_seasons(
    data: _Structure, spec: Specification, name: str, unit: list[str], named: list[str]
) -> Names:
    """Join a quarter or month to the year if one effect has both, or treatment starts mid-year."""
    time: Names = (name,)
    if named_like_season(name):
        return time
    for season in named:
        if named_like_season(season) and not data.fixes(time, [season]):
            together = any({name, season} <= set(effect.columns) for effect in spec.effects)
            others = [column for column in unit if column != season]
            if together or not data.sets_treatment([*others, *time]):
                time += (season,)
    return time


def _policy_level(
    data: _Structure, spec: Specification, unit: Names, time: Names
) -> tuple[Names, str, str | None]:
    """The cluster, the reason for choosing it, and a column that is equally plausible, if any."""
    timeless = [tuple(c for c in effect.columns if c not in time) for effect in spec.effects]
    first = tuple(column for column in unit if column not in time) or unit
    columns = list(dict.fromkeys(column for names in timeless for column in names))
    candidates = dict.fromkeys([first, *filter(None, timeless), *((name,) for name in columns)])
    if len(candidates) == 1 or not time:
        return first, "it is the fixed effect that is not the time", None
    setters = [names for names in candidates if data.sets_treatment([*names, *time])]
    if all(len(names) > 1 for names in setters):
        for pair in combinations(columns, 2):
            if _is_triple_difference(data, spec, pair, first, time):
                return _side_that_adopts(data, pair, time)
    if first in setters:
        treated = data.changing(first).sum()
        setters = [
            names
            for names in setters
            if data.levels(names) < data.levels(first)
            and data.changing(names).sum() < treated
            and not _restates_treatment(data, names, time)
        ]
    elif first == unit and spec.bar and not data.changing(first).all():
        setters = []  # The policy is set at a finer level, so the first effect is a safe cluster.
    level = min(setters, key=data.levels, default=first)
    return level, f"the treatment is set for each {'^'.join(level)} as a whole", None


def _restates_treatment(data: _Structure, names: Names, time: Names) -> bool:
    """Whether the columns only group clusters by their treatment, as a cohort variable does."""
    if any(map(named_like_place, names)):
        return False
    changing = data.changing(names)
    paths = np.bincount(data.codes(names), data.treatment * np.sqrt(2 + data.codes(time)))
    distinct = np.unique((paths / np.bincount(data.codes(names))).round(9))
    return (~changing).sum() <= 1 and len(distinct) == len(paths)


def _is_triple_difference(
    data: _Structure, spec: Specification, pair: Sequence[str], first: Names, time: Names
) -> bool:
    """Whether the same levels of one column are treated in each treated level of the other."""
    a, b = pair
    if data.fixes([a], [b]) or data.fixes([b], [a]) or not data.sets_treatment([*pair, *time]):
        return False
    by_time = any(set(e.columns) in ({a, *time}, {b, *time}) for e in spec.effects)
    few = data.levels(first) < _PLAUSIBLE_CLUSTERS
    if not (few or (by_time and len(spec.effects[0].columns) > 1)):
        return False
    first_cell, covered = representatives(data.codes(pair)), data.changing(pair)
    sides = [data.codes([name])[first_cell] for name in pair]
    reached = [np.bincount(side, covered)[side] > 0 for side in sides]
    return bool(np.array_equal(reached[0] & reached[1], covered))


def _side_that_adopts(
    data: _Structure, pair: Sequence[str], time: Names
) -> tuple[Names, str, str | None]:
    """In a triple difference, choose the column at which the policy is set.

    It is the one whose levels adopt at different dates. If dates do not differ, it is the one that
    is named like a place, or else the one with more levels.
    """
    on = data.changing(pair)[data.codes(pair)]

    def marks(name: str) -> tuple[bool, bool, int]:
        other = data.codes([*(o for o in pair if o != name), *time])[on]
        staggered = not constant_within(data.treatment[on], other) if on.any() else False
        return staggered, named_like_place(name), data.levels([name])

    level, other = sorted(pair, key=marks, reverse=True)
    unsure = marks(level)[:2] == marks(other)[:2] and marks(other)[2] >= _PLAUSIBLE_CLUSTERS
    reason = f"this is a triple difference that compares levels of {other} within each {level}"
    return (level,), reason, other if unsure else None


def _part(data: _Structure, cluster: Names, time: Names) -> Names:
    """The fewest further columns that determine the treatment within a cluster and period."""
    if not time or data.sets_treatment([*cluster, *time]):
        return ()
    others = [name for name in data.labels if name not in (*cluster, *time)]
    for name in sorted(others, key=lambda name: data.levels([name])):
        if data.sets_treatment([*cluster, *time, name]):
            return (name,)
    return tuple(name for name in others if not data.fixes([*cluster, *time], [name]))
