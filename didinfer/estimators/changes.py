"""Each cluster's change since a cohort's last untreated period, against the never treated."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, constant_within, ratio
from didinfer.cells.effects import Effect
from didinfer.errors import ALWAYS_TREATED, DiDError, counted, listing
from didinfer.estimation.effects.absorb import absorb
from didinfer.estimation.effects.coarsening import Coarsening, cohort_effect
from didinfer.estimation.effects.counterfactual import net_of_control_effects
from didinfer.estimation.fit import Fit
from didinfer.estimation.least_squares import solve

Window = tuple[int | None, int | None] | int | None
_PURPOSE, _INSTEAD = "An event study", "infer()"


@dataclass(frozen=True)
class Cohort:
    """Clusters first treated in one period. Arrays are clusters by event times.

    `gap` is each cluster's change less the never-treated mean change, where `seen`.
    `control_share` holds the weights of that mean, and `inverse_size` is the changes' ``z``.
    """

    members: Ints
    gap: Floats
    seen: Bools
    control_share: Floats
    inverse_size: Floats | None


@dataclass(frozen=True)
class Changes:
    """The cohorts at the event `times`, the `never` treated, and each cluster's `weight`."""

    times: Ints
    cohorts: list[Cohort]
    never: Bools
    weight: Floats
    notes: list[str]


def _event_times(window: Window, earliest: int, latest: int) -> Ints:
    bounds: Any = (-int(window), window) if isinstance(window, numbers.Integral) else window
    bounds = (None, None) if bounds is None else bounds
    paired = isinstance(bounds, (tuple, list)) and len(bounds) == 2
    if not (paired and all(b is None or isinstance(b, numbers.Integral) for b in bounds)):
        raise DiDError(f"window must be a pair of event times, such as (-4, 6); got {window!r}.")
    low, high = (default if b is None else b for b, default in zip(bounds, (earliest, latest)))
    times = np.arange(max(low, earliest), min(high, latest) + 1)
    if not (times >= 0).any():
        raise DiDError(
            f"The window {window!r} holds no treated period: event times run from {earliest} "
            f"to {latest}."
        )
    return times[times != -1]


def _outcome_panel(fit: Fit, cohort: Ints, never: Bools, weight: Floats) -> Floats:
    """The outcome net of covariates, and of effects that differ between groups of clusters."""
    cells, index = fit.kernel.cells, fit.kernel.cells.index
    outcome = cells.means[:, -1]
    if covariates := [j for j in range(1, len(fit.names)) if j not in cells.design_terms]:
        # The two-way fit's covariates would take up any effect that changes over time.
        inner = cells.select([*covariates, len(fit.names)])
        effects = [*index.effects, cohort_effect(index, cohort)]
        if not index.nested:
            effects.append(Effect.intercepts("cluster", index.cluster))
        solution = solve(inner, absorb(effects, index.weight, inner.means))
        lost = [name for j, name in enumerate(inner.names[:-1]) if j not in solution.kept]
        if lost:
            raise DiDError(
                f"An event study cannot tell effects by event time from {listing(lost)}, which "
                "moves with a cohort over time. Fit again without it."
            )
        outcome = outcome - inner.means[:, solution.kept] @ solution.coefficients
    collapse = Coarsening.of(index)
    coarse = collapse.cells(
        cells, [0], collapse.intercepts(outcome), weight[collapse.coarse.cluster]
    )
    index, outcome = coarse.index, coarse.means[:, -1]
    assert index.period is not None
    if any(effect.n_columns > index.n_clusters for effect in index.nested):
        raise DiDError(
            "An event study compares plain changes, so it cannot absorb each cluster's own trend "
            f"or seasons ({listing(e.name for e in index.nested)}). Fit again without them."
        )
    shared = [effect for effect in index.effects if effect not in index.nested]
    if not all(constant_within(v, index.period) for e in shared for v in (e.codes, e.slopes)):
        outcome = net_of_control_effects(index, outcome, ~never)
    return index.panel_mean(outcome)


def event_changes(fit: Fit, window: Window) -> Changes:
    fit.require_least_squares(_PURPOSE)
    panel, notes = fit.panel, []
    panel.require_whole(_PURPOSE, _INSTEAD)
    adoption = panel.adoption(_PURPOSE, _INSTEAD)
    if not panel.binary:
        raise DiDError(
            f"{_PURPOSE} needs a treatment of 0 or 1, but {fit.names[0]!r} is a dose. Use "
            f"{_INSTEAD}."
        )
    never, treated = np.abs(panel.treatment).sum(axis=1) == 0, np.flatnonzero(panel.treated)
    always = int(fit.kernel.cells.always_treated.sum())
    if never.sum() < 2 and always:
        raise DiDError(
            f"{_PURPOSE} needs two or more never-treated clusters, and there are "
            f"{int(never.sum())}, beside {always:,} that are always treated. {ALWAYS_TREATED}"
        )
    if never.sum() < 2:
        raise DiDError(
            f"{_PURPOSE} needs two or more never-treated clusters, and there are "
            f"{int(never.sum())}. These are treated at some time: "
            f"{listing(panel.clusters[~never])}. Drop the periods in which the last of them are."
        )
    if always:
        notes.append(f"Left out as always treated: {counted(always, 'cluster')}. {ALWAYS_TREATED}")
    unseen = treated[~panel.observed[treated, adoption[treated] - 1]]
    if len(unseen):
        raise DiDError(
            f"The date of adoption is unknown for {listing(panel.clusters[unseen])}: the period "
            "before the first treated one is missing. Drop these clusters."
        )
    n_periods = len(panel.periods)
    notes += panel.spacing_notes
    times = _event_times(window, -int(adoption.max()), n_periods - 1 - int(adoption[treated].min()))
    weight = panel.weight.sum(axis=1) / panel.observed.sum(axis=1)
    outcome = _outcome_panel(fit, np.where(panel.treated, adoption, -1 - never), never, weight)

    def reached(start: int, times: Ints) -> tuple[Ints, Bools]:
        periods = np.clip(start + times, 0, n_periods - 1)
        return periods, panel.observed[:, periods] & panel.observed[:, [start - 1]] & (
            periods == start + times
        )

    starts = np.unique(adoption[treated])
    times = times[np.any([reached(s, times)[1][adoption == s].any(axis=0) for s in starts], axis=0)]
    if not (times >= 0).any():
        raise DiDError(f"No treated cluster is observed under treatment in the window {window!r}.")
    cohorts = []
    for start in starts:
        (periods, seen), members = reached(start, times), np.flatnonzero(adoption == start)
        seen &= seen[members].any(axis=0)
        lonely = seen.any(axis=0) & (seen[never].sum(axis=0) < 2)
        if lonely.any():
            raise DiDError(
                "Fewer than two never-treated clusters are observed in both "
                f"{panel.periods[start - 1]} "
                f"and {listing(panel.periods[periods[lonely]])}. Narrow the window."
            )
        change = outcome[:, periods] - outcome[:, [start - 1]]
        share = (weight * never)[:, None] * seen
        share = ratio(share, share.sum(axis=0))
        inverse = None if panel.size is None else ratio(np.ones(1), panel.size)
        z = None if inverse is None else (inverse[:, periods] + inverse[:, [start - 1]]) / 2
        cohorts.append(
            Cohort(members, (change - (share * change).sum(axis=0)) * seen, seen, share, z)
        )
    return Changes(times, cohorts, never, weight, notes)
