"""Alvarez and Ferman: a test for each treated cluster, corrected for their number."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from statsmodels.stats.multitest import multipletests

from didinfer import limits
from didinfer.arrays import Floats
from didinfer.errors import DiDError, check_choice, listing
from didinfer.fit.fit import Fit
from didinfer.inference.draws import TIE, rank_pvalue
from didinfer.inference.reference import Interval, Reference, symmetric_interval
from didinfer.methods.correlated.conservative import WorstCase
from didinfer.methods.scale import control_scale

_STATSMODELS_NAMES = {
    "bonferroni": "bonferroni",
    "holm": "holm",
    "hochberg": "simes-hochberg",
    "bh": "fdr_bh",
    "by": "fdr_by",
}
_TURN = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


def level_factors(correction: str, count: int) -> Floats:
    """Nothing is rejected when each sorted p-value is above alpha times its factor."""
    ranks = np.arange(1, count + 1)
    if correction == "hochberg":
        return 1 / ranks[::-1]
    if correction in ("bh", "by"):
        return ranks / count / ((1 / ranks).sum() if correction == "by" else 1)
    return np.full(count, 1 / count)


def cluster_weights(weights: Any, labels: pd.Index) -> Floats:
    """One number for each treated cluster, from a mapping by label or a sequence in order."""
    if isinstance(weights, (dict, pd.Series)):
        strangers = [label for label in dict(weights) if label not in labels]
        if strangers:
            raise DiDError(
                f"{listing(map(repr, strangers))} is not among the treated clusters: "
                f"{listing(map(repr, labels.tolist()))}."
            )
        weights = [dict(weights).get(label, 0.0) for label in labels]
    values = pd.to_numeric(pd.Series(np.ravel(weights)), errors="coerce").to_numpy(dtype=float)
    if len(values) != len(labels) or not np.isfinite(values).all() or not values.any():
        raise DiDError(
            f"weights needs a finite number for each of the {len(labels)} treated clusters "
            f"({listing(labels)}), and not all zero."
        )
    return values


@dataclass(frozen=True, kw_only=True)
class MultipleTesting(WorstCase):
    """Tests each treated cluster's effect and corrects for their number (section 4.3.3).

    Parameters
    ----------
    correction : {"bh", "by", "bonferroni", "holm", "hochberg"}
    weights : mapping or sequence, optional
        The weights of the clusters' effects in the average. The default is the regression's.

    Notes
    -----
    The interval projects the effects at which no cluster's test rejects. Its half-width is the
    largest ``sum_j share_j h_j q_j(level)`` over the ways to hand out the correction's levels.
    """

    name = "mht"
    title = "Multiple testing"
    assumption = "Treated may be correlated; alike up to size"

    correction: str = "bh"
    weights: Any = None

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, _STATSMODELS_NAMES)

    def reference(self, fit: Fit) -> Reference:
        contrasts = fit.contrasts
        contrasts.require_donors()
        labels = fit.panel.clusters[contrasts.treated]
        limits.check_limit(
            "The number of treated clusters", len(labels), limits.DENSE_SIDE, "Use method='cr2'."
        )
        errors = contrasts.by_kind(fit.control_resid)
        scale = control_scale(fit, errors)
        own, tables = (contrasts.kind, contrasts.treated), scale.treated_draws(contrasts, errors)
        share = contrasts.share
        if self.weights is not None:
            share = cluster_weights(self.weights, labels)
            if share.min() < 0:
                raise DiDError("The weights of 'mht' must not be negative.")
        clusters = pd.DataFrame(
            {"estimate": errors[own], "share": share / share.sum()}, index=labels
        )
        notes = [
            "The estimate averages each treated cluster's own effect. The correction for multiple "
            f"tests is {self.correction!r}.",
            *scale.notes,
            *contrasts.notes,
        ]
        return _Projection(clusters, tables, self.correction, notes=notes, details=scale.details)


class _Projection(Reference):
    """`tables` holds the draws of each treated cluster's error."""

    def __init__(
        self, clusters: pd.DataFrame, tables: list[Floats], correction: str, **extras: Any
    ) -> None:
        self._clusters, self._tables, self._correction = clusters, tables, correction
        self._sorted: dict[str, list[Floats]] = {}
        self._share = clusters["share"].to_numpy()
        self._factors = level_factors(correction, len(tables))
        spread = self._share @ [np.abs(table).mean() for table in tables]
        super().__init__(self._share @ clusters["estimate"].to_numpy(), spread, **extras)

    def _gains(self, alpha: float, side: str) -> Floats | None:
        """Weighted critical values, as clusters by levels; None if any of them is infinite."""
        if side not in self._sorted:
            self._sorted[side] = [np.sort(_TURN[side](table)) for table in self._tables]
        ranks = {
            n: np.minimum(np.floor(alpha * self._factors * (n + 1) + 1e-9), n).astype(np.intp)
            for n in {len(table) for table, share in zip(self._tables, self._share) if share}
        }
        if min(rank[0] for rank in ranks.values()) < 1:
            return None
        gains = np.zeros((len(self._tables),) * 2)
        for row, share, table in zip(gains, self._share, self._sorted[side]):
            if share:
                row[:] = share * table[-ranks[len(table)]]
        return gains

    def _reach(self, alpha: float, side: str, beyond: float = math.inf) -> float:
        """How far the average can move to one side before some cluster's test rejects.

        With `beyond`, the answer only has to be on the correct side of that distance.
        """
        if (gains := self._gains(alpha, side)) is None:
            return math.inf
        # If the rows are multiples of one another, the largest takes the lowest level, and so on.
        gains = gains[np.argsort(gains[:, -1] - gains[:, 0])]
        least = float(gains.trace())
        # Prices at which no cluster gains by moving one place give an upper bound.
        prices = np.cumsum(np.append(0, gains.diagonal()[1:] - gains.diagonal(-1)))
        gains -= prices
        most = float(gains.max(axis=1).sum() + prices.sum())
        if most - least <= 1e-12 * abs(most) or least >= beyond or most < beyond < math.inf:
            return least
        return float(gains[linear_sum_assignment(gains, maximize=True)].sum() + prices.sum())

    def interval(self, alpha: float, alternative: str) -> Interval:
        reach = self._reach(alpha, alternative)
        return symmetric_interval(self.estimate, reach, reach, alternative)

    @cached_property
    def _levels(self) -> Floats:
        """The levels at which some cluster's critical value changes."""
        steps = [np.arange(1, n + 1) / (n + 1) for n in set(map(len, self._tables))]
        found = [
            np.round(step / factor, 14) for step in steps for factor in np.unique(self._factors)
        ]
        return np.unique(np.concatenate([levels[levels < 1] for levels in found]))

    def pvalue(self, null: float, alternative: str) -> float:
        """The smallest level whose interval leaves the null out."""
        distance = _TURN[alternative](self.estimate - null)
        distance -= TIE * max(abs(distance), self.scale)
        at = bisect.bisect_left(
            self._levels, True, key=lambda a: distance > self._reach(a, alternative, distance)
        )
        return float(self._levels[at]) if at < len(self._levels) else 1.0

    def advice(self, alpha: float, alternative: str) -> str:
        return f"at least {math.ceil(1 / (alpha * self._factors.min()) - 1e-9) - 1:,} controls"

    def details(self, null: float, alternative: str) -> dict[str, Any]:
        turn, table = _TURN[alternative], self._clusters.copy()
        gaps = turn(table["estimate"].to_numpy() - null)
        table["pvalue"] = [rank_pvalue(gap, turn(draws)) for gap, draws in zip(gaps, self._tables)]
        corrected = multipletests(table["pvalue"], method=_STATSMODELS_NAMES[self._correction])
        return super().details(null, alternative) | {
            "clusters": table.assign(adjusted=corrected[1])
        }
