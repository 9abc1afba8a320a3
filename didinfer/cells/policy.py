"""Which regressor is the policy, judged by how each varies over clusters and periods."""

from __future__ import annotations

import numpy as np

from didinfer.arrays import Floats
from didinfer.cells.cells import Cells
from didinfer.formula.specification import Specification
from didinfer.formula.text import split_outside

_FEW_TREATED = 10


def marks_who_or_when(cells: Cells, name: str) -> bool:
    """Whether a regressor varies only by cluster or only by period, like treated or post."""
    column = cells.names.index(name)
    return any(cells.is_function_of(column, c) for c in (cells.index.cluster, cells.index.period))


def interaction_meant(cells: Cells, spec: Specification) -> list[str]:
    """The interactions that may be the treatment in ``treated + post + treated:post``.

    The most likely comes first. The list is empty unless the first regressor varies only by group
    or only by period, so that it cannot be the policy.
    """
    index, names = cells.index, cells.names[:-1]
    groupings = [index.cluster, *(effect.codes for effect in index.effects)]
    if not spec.bar and index.period is not None:
        groupings.append(index.period)

    def is_main_effect(column: int) -> bool:
        return any(cells.is_function_of(column, codes) for codes in groupings)

    if spec.terms.requested is not None or len(names) < 2 or not is_main_effect(0):
        return []
    factors = [set(split_outside(name, ":")) for name in names]
    values, ranked = cells.means + cells.offset, []
    for j in range(1, len(names)):
        built = values[:, j].any() and any(
            np.allclose(values[:, 0] * values[:, k], values[:, j], atol=1e-12)
            for k in range(1, len(names))
            if k != j
        )
        if (factors[0] < factors[j] or built) and not is_main_effect(j):
            complete = all({factor} in factors for factor in factors[j])
            ranked.append((-len(factors[j]) * complete, not _looks_like_policy(cells, j), j))
    return [names[j] for *_, j in sorted(ranked)]


def _paths(cells: Cells, column: int) -> Floats | None:
    """Each cluster's mean by period, with gaps filled from before; None if there is no panel."""
    index = cells.index.whole
    if not index.has_panel:
        return None
    paths, seen = index.panel_mean(cells.means[:, column]), index.panel_weight > 0
    if not seen.all():
        paths[:, 0] = paths[np.arange(len(paths)), seen.argmax(axis=1)]
        for period in range(1, seen.shape[1]):
            np.copyto(paths[:, period], paths[:, period - 1], where=~seen[:, period])
    return paths


def _looks_like_policy(cells: Cells, column: int, lenient: bool = False) -> bool:
    """Whether a column starts from a common level and changes at most twice in a cluster.

    With `lenient`, a dose that changes more often also counts, if it is constant in most periods.
    """
    paths = _paths(cells, column)
    if paths is None or cells.is_function_of(column, cells.index.period):
        return False
    tolerance = 1e-9 * np.abs(paths).max()
    moves = np.abs(np.diff(paths, axis=1)) > tolerance
    if not moves.any():
        return False
    if moves.sum() <= 2 * moves.any(axis=1).sum():
        for values in paths.T:
            if np.mean(np.abs(values - np.median(values)) <= tolerance) >= 0.5:
                return True
    return bool(lenient and moves.mean() <= 1 / 3 and len(np.unique(paths.round(9))) > 2)


def _switches_both_ways(cells: Cells, column: int) -> bool:
    """Whether a column takes two values, and rises in some periods and falls in others."""
    paths = _paths(cells, column)
    if paths is None or len(np.unique(paths.round(9))) != 2:
        return False
    steps = np.diff(paths.round(9), axis=1)
    return bool((steps > 0).any() and (steps < 0).any())


def likelier_policy(cells: Cells) -> str | None:
    """A later regressor that looks like the policy, if the first does not."""
    if len(cells.names) < 3 or _looks_like_policy(cells, 0, lenient=True):
        return None
    later = [j for j in range(1, len(cells.names) - 1) if _looks_like_policy(cells, j)]
    if later and _switches_both_ways(cells, 0):
        # Nothing tells two such indicators apart, as with union membership and marriage.
        later = [j for j in later if not _switches_both_ways(cells, j)]
    best = max(later, key=lambda j: len(split_outside(cells.names[j], ":")), default=None)
    return None if best is None else cells.names[best]


def hand_built_event_study(cells: Cells) -> bool:
    """Whether two or more regressors each mark one period of a few treated clusters."""
    if len(cells.names) < 4 or cells.treated.sum() >= _FEW_TREATED or not cells.index.has_panel:
        return False
    index, pulses = cells.index.whole, 0
    for column in range(len(cells.names) - 1):
        values = cells.means[:, column]
        if (high := values > values.min()).mean() > 0.5:
            continue
        on = index.panel_sum(1.0 * high) > 0
        reached = on.any(axis=1)
        if on.sum(axis=1).max() == 1 and reached.sum() < _FEW_TREATED:
            pulses += bool((reached & cells.treated).any() and not reached.all())
    return pulses >= 2
