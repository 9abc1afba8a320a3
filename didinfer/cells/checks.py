"""Signs that the cluster or the time is not the one that the user meant."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from didinfer.arrays import Floats, Ints, representatives
from didinfer.cells.cells import Cells
from didinfer.data.labels import near_duplicates
from didinfer.data.periods import calendar_positions, natural_positions
from didinfer.data.roles import Roles

_CLOCK_NAME = re.compile(
    r"(year|yr|fy|quarter|qtr|month|week|date|time|period|wave)s?(_?(num|id))?|t", re.I
)


def role_warnings(cells: Cells, roles: Roles) -> list[str]:
    index, messages = cells.index, []
    name = index.clusters.name
    if alike := near_duplicates(index.clusters):
        messages.append(
            f"Labels of {name} differ only by case or spaces or in how a number is written, such "
            f"as {alike[0]!r} and {alike[1]!r}. They count as different clusters."
        )
    if index.clusters.dtype.kind == "O" and "None" in index.clusters:
        messages.append(f"One {name} is called 'None'. If that stands for missing, drop its rows.")
    if roles.default_cluster and _looks_swapped(cells):
        return [
            *messages,
            f"The roles look swapped: the cluster is {name!r} because that is the first effect, "
            "but it looks like the time. Put the unit first, or pass cluster= and time=.",
        ]
    if roles.default_time and index.periods is not None and not _is_clock(index.periods):
        others = [
            e.label for e in roles.effects if e.label != name and _CLOCK_NAME.fullmatch(e.label)
        ]
        if others:
            messages.append(
                f"The time is {roles.time!r} because of its place among the effects, but "
                f"{others[0]!r} looks more like it. Pass time=."
            )
    if not roles.default_time and _lacks_period_effects(cells):
        messages.append(
            f"Nothing in the formula removes shocks common to a {roles.time}, so the estimate "
            f"compares before with after. Add {roles.time} to the effects."
        )
    if cells.treated.all():
        messages.append(
            "There are no controls: the treatment changes in every cluster, so the estimate "
            "compares treated clusters with each other."
        )
    return messages


def role_notes(cells: Cells, roles: Roles) -> list[str]:
    """Without periods, a covariate may stand for them, and there is no telling."""
    if not roles.default_time or len(cells.index.nested) < len(cells.index.effects):
        return []
    return [
        "The formula has no period effects. In a panel, unless a covariate stands for them, the "
        "estimate compares before with after."
    ]


def _lacks_period_effects(cells: Cells) -> bool:
    index = cells.index
    if index.period is None or len(index.nested) < len(index.effects):
        return False
    covariates = cells.means[:, 1:-1]
    by_period = covariates[representatives(index.period)][index.period]
    return not np.isclose(by_period, covariates, atol=0).all(axis=0).any()


def _is_clock(labels: pd.Index) -> bool:
    if _CLOCK_NAME.fullmatch(labels.name) or calendar_positions(labels) is not None:
        return True
    ends = pd.to_numeric(pd.Series(labels[[0, -1]].astype(str)), errors="coerce")
    return bool(ends.between(1800, 2100).all())


def _only_rises(treatment: Floats, inside: Ints, along: Ints) -> bool:
    order = np.lexsort((along, inside))
    moved = (np.diff(inside[order]) == 0) & (np.diff(along[order]) > 0)
    return bool((np.diff(treatment[order])[moved] >= 0).all())


def _looks_swapped(cells: Cells) -> bool:
    index, treatment = cells.index, cells.means[:, 0]
    if index.periods is not None and _is_clock(index.periods):
        # Cohorts by year look like two clocks, and are a fair design: only the name counts.
        return bool(_CLOCK_NAME.fullmatch(index.clusters.name))
    if _is_clock(index.clusters):
        return True
    positions = natural_positions(index.clusters)
    if positions is None or index.period is None or index.periods is None:
        return False
    like_time = len(index.periods) == 2 or index.ordered
    return _only_rises(treatment, index.period, positions[index.cluster]) and not (
        like_time and _only_rises(treatment, index.cluster, index.period)
    )
