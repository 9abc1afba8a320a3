"""How much each cluster's outcome moves before any cluster adopts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from didinfer.algebra.least_squares import solve
from didinfer.algebra.metric import Metric
from didinfer.algebra.variance import reweighted_line
from didinfer.arrays import Bools, Floats, Ints, combine, frozen, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.cells.panel import Panel
from didinfer.errors import counted

_LEAST_DF = 2


@dataclass(frozen=True, eq=False)
class Volatility:
    """The residuals of the model fitted on the periods before any adoption, and on those alone.

    Attributes
    ----------
    variance : ndarray
        Each cluster's mean squared residual, ``v_i``. Where it is not `known`, the others' median.
    known : ndarray of bool
        The clusters with enough such periods of their own.
    inverse_size : ndarray or None
        The mean of one over each cluster's size in those periods.
    n_periods, df : int
        The periods, and what is left of them after a cluster's own effects.
    effective_df : float
        What `df` amounts to, given the residuals' serial correlation.
    problem : str or None
        Why there is nothing to learn, if so. No cluster is then `known`.
    """

    variance: Floats
    known: Bools
    inverse_size: Floats | None = None
    n_periods: int = 0
    df: int = 0
    effective_df: float = 0.0
    problem: str | None = None

    @cached_property
    def typical(self) -> Any:
        """The median variance, or the mean where most clusters do not move."""
        median, mean = np.median(self.variance), self.variance.mean()
        return median if median > 1e-12 * mean else mean

    @cached_property
    def size_line(self) -> tuple[float, float]:
        """``A`` and ``B`` of ``m``: how the variance falls with size."""
        assert self.inverse_size is not None
        a, b = reweighted_line(self.inverse_size[self.known], self.variance[self.known])
        return float(a[0]), float(b[0])

    def take(self, clusters: Ints | Bools) -> Volatility:
        """The same measures for some of the clusters, chosen by position or by a mask."""
        by_cluster = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        chosen: dict[str, Any] = {name: frozen(v[clusters]) for name, v in by_cluster.items()}
        taken = replace(self, **chosen)
        if self.problem or taken.known.any():
            return taken
        return Volatility.unknown(
            len(taken.known), "the clusters have too few pre-treatment periods"
        )

    @classmethod
    def unknown(cls, n_clusters: int, problem: str) -> Volatility:
        return cls(np.ones(n_clusters), np.zeros(n_clusters, dtype=bool), problem=problem)


def untreated_periods(panel: Panel) -> Bools:
    """The periods before any treatment changes; without an order, those in which none is on."""
    if not panel.ordered:
        return np.asarray(~panel.by_period(panel.on).any(axis=0))
    values = np.where(panel.observed, panel.treatment, np.nan)[panel.treated]
    values = values.reshape(len(values), -1, panel.n_parts)
    changed = np.fmax.accumulate(values, axis=1) > np.fmin.accumulate(values, axis=1)
    return ~np.asarray(changed.any(axis=(0, 2)))


def measure_volatility(cells: Cells, before: Bools, metric: Metric) -> Volatility:
    """`before` marks the periods to use. `metric` remembers the work, which placebo laws share."""
    covariates = [j for j in range(1, len(cells.names) - 1) if j not in cells.design_terms]
    used = cells.select([*covariates, len(cells.names) - 1])
    key = (before.tobytes(), bool(cells.design_terms), bool(cells.own_terms))
    earlier = metric.remembered.get(key)
    if earlier is not None and np.array_equal(earlier[1], used.means):
        return earlier[2]  # type: ignore[no-any-return]
    index, own = cells.index, _own_terms(cells)
    assert index.period is not None
    n_periods = int(before.sum())
    if n_periods - own < _LEAST_DF:
        return Volatility.unknown(
            index.n_clusters,
            f"it takes {own + _LEAST_DF} periods before any adoption, and the data have "
            f"{counted(n_periods, 'period')}",
        )
    kept = np.flatnonzero(before[index.period])
    # Sums inside cells stay whole: no effect of a treatment can move them.
    early = used.take(kept)
    if earlier is None:
        early_metric = Metric(replace(early.index, effects=_effects(cells, early)))
    else:
        early_metric = earlier[0]
    white = early_metric.absorb(early.means, again=earlier is not None)
    solution = solve(early, white)
    rest = white[:, -1] - white[:, solution.kept] @ solution.coefficients
    total, mass = (
        np.bincount(index.slot[kept], values, math.prod(index.shape)).reshape(index.shape)
        for values in (rest * np.sqrt(early.index.weight), early.index.weight)
    )
    found = _summarise(ratio(total, mass), mass > 0, cells, n_periods, own)
    if found.problem is None and np.linalg.norm(rest) <= solution.floor[-1]:
        found = Volatility.unknown(index.n_clusters, "the outcome is constant before adoption")
    metric.remember(key, (early_metric, used.means, found))
    return found


def _own_terms(cells: Cells) -> int:
    """The most periods that a cluster's own level, trends or seasons use up."""
    index = cells.index
    return max(
        (
            effect.width * (round(effect.levels / index.n_clusters) if seasonal else 1)
            for effect in index.nested
            for seasonal in [index.part is None and index.fixed_in_slots(effect.codes)]
        ),
        default=1,
    )


def _effects(cells: Cells, early: Cells) -> tuple[Effect, ...]:
    """The model's effects, and those that its covariates stand for."""
    index, codes = early.index, []
    if not cells.index.nested:
        codes.append(index.cluster)
    if cells.design_terms:
        codes.append(index.column)
    if cells.own_terms and index.part is not None and index.period is not None:
        codes += [combine([index.cluster, index.part]), combine([index.cluster, index.period])]
    return (*index.effects, *(Effect.intercepts("design", code) for code in codes))


def _summarise(resid: Floats, seen: Bools, cells: Cells, n_periods: int, own: int) -> Volatility:
    index = cells.index
    periods = seen.reshape(len(seen), -1, index.n_parts).any(axis=2).sum(axis=1)
    known = periods - own >= _LEAST_DF
    if 2 * known.sum() < len(known):
        return Volatility.unknown(len(known), "most clusters have too few periods before adoption")
    variance = ratio((resid**2).sum(axis=1), seen.sum(axis=1))
    variance = np.where(known, variance, np.median(variance[known]))
    inverse = None
    if index.panel_size is not None:
        counted_in = np.where(known[:, None], seen, index.panel_size > 0)
        inverse = ratio(counted_in, index.panel_size).sum(axis=1) / counted_in.sum(axis=1)
    # Satterthwaite's count is one over the mean squared cosine between two clusters' paths.
    paths = resid[known][:200][:, seen.any(axis=0)]
    paths = ratio(paths, np.linalg.norm(paths, axis=1, keepdims=True))
    pairs = (((paths @ paths.T) ** 2).sum() - (paths**2).sum()) / (len(paths) * (len(paths) - 1))
    effective = 1 / np.clip(pairs, 1 / ((n_periods - own) * index.n_parts), 1)
    return Volatility(
        frozen(variance), frozen(known), inverse, n_periods, n_periods - own, float(effective)
    )
