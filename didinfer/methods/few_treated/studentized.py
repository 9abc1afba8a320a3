"""Conley and Taber's permutation test, with each cluster judged against its own volatility."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.arrays import Floats, ratio
from didinfer.errors import DiDError, check_choice, check_number, counted
from didinfer.estimation.fit import Fit
from didinfer.estimation.variance import is_constant, reweighted_line
from didinfer.inference.draws import summed_draws
from didinfer.inference.method import Resampled
from didinfer.inference.reference import Reference
from didinfer.methods import failures
from didinfer.methods.few_treated.ct import permutation_test
from didinfer.methods.likeness import likeness
from didinfer.methods.scale import size_line, size_notes


def default_pooling(fit: Fit) -> float:
    """More for a short pre period; and for several calm treated clusters, which seldom stay so."""
    pooling = max(0.3, 1.7 / (fit.volatility.df + 1))
    if failures.effective(fit.contrasts.share) > 1.5:
        found = likeness(fit, net_of_size=True)
        if found is not None and found.ratio < 0.85:
            pooling += 0.25
    return float(pooling)


@dataclass(frozen=True, kw_only=True)
class Studentized(Resampled):
    """`pooling` runs from 0, each cluster's own volatility, to 1, the typical cluster's.

    Notes
    -----
    An assignment's statistic is ``sum_j rho_j' r_donor(j) / sqrt(sum_j |rho_j|^2 h_donor(j)^2)``,
    with ``h_i^2 = (1 - pooling) v_i + pooling median(v)``. With sizes,
    ``h_i^2 = g_i (pooling + (1 - pooling) v_i / m_i)``, where ``g`` and ``m`` are ``A + B z``
    fitted to the other controls' squared contrasts and to ``v``.
    """

    name = "studentized"
    aliases = ("studentised",)
    assumption = "Independent; volatility as before the law"

    pooling: float | None = None
    variant: str = "permutation"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variant", self.variant, ("permutation", "controls"))
        if self.pooling is not None:
            check_number("pooling", self.pooling)
            if not 0 <= self.pooling <= 1:
                raise DiDError(f"pooling must lie from 0 to 1; got {self.pooling!r}.")

    def reference(self, fit: Fit) -> Reference:
        contrasts = fit.contrasts
        contrasts.require_exchange()
        relative, pooling, notes = relative_variance(fit, self.pooling)
        variance, details = relative * contrasts.squared_length, {"pooling": pooling}
        if self.variant == "permutation":
            weighted = contrasts.share[:, None] ** 2 * variance[contrasts.kind]
            return permutation_test(self, fit, weighted, notes=notes, details=details)
        xi = ratio(contrasts.by_kind(fit.resid), np.sqrt(variance))
        tables = [
            share * np.sqrt(variance[kind, j]) * xi[kind, contrasts.donors[kind]]
            for j, kind, share in zip(contrasts.treated, contrasts.kind, contrasts.share)
        ]
        notes = [*notes, *contrasts.notes]
        return summed_draws(
            fit.estimate, tables, self.reps, self.seed, notes, tails=self.tails, details=details
        )

    def caveat(self, fit: Fit) -> str | None:
        if self.variant == "controls":
            few = failures.from_controls(fit) or failures.few_controls_for_draws(fit)
            return few or failures.most_volatile(fit)
        return failures.covariates_overlap(fit) or failures.most_volatile(fit)


def relative_variance(fit: Fit, pooling: float | None) -> tuple[Floats, float, list[str]]:
    """``h^2`` by distinct contrast and cluster, up to a factor; the pooling used; and notes."""
    volatility, by_size = fit.volatility, _size_scale(fit)
    notes = [] if by_size is None else size_notes(fit)
    if volatility.problem:
        basis = (
            "every cluster has the same scale" if by_size is None else "size alone sets the scale"
        )
        notes.append(f"Volatility cannot be measured: {volatility.problem}. So {basis}.")
        return np.ones(fit.contrasts.usable.shape) if by_size is None else by_size, 1.0, notes
    pooling = default_pooling(fit) if pooling is None else float(pooling)
    v = volatility.variance
    if by_size is None or volatility.inverse_size is None:
        typical = np.median(v) if np.median(v) > 1e-12 * v.mean() else v.mean()
        by_size = np.ones(fit.contrasts.usable.shape)
    else:
        a, b = size_line(volatility)
        typical = a + b * volatility.inverse_size
    own = np.where(volatility.known, v / typical, 1)
    notes.append(
        f"Volatility is from the {counted(volatility.n_periods, 'period')} before any adoption, "
        f"with a pooling of {pooling:.2g}."
    )
    if lacking := int((~volatility.known).sum()):
        notes.append(
            f"It is taken as typical in {counted(lacking, 'cluster')} with too few of them."
        )
    return by_size * np.maximum(pooling + (1 - pooling) * own, 1e-8), pooling, notes


def _size_scale(fit: Fit) -> Floats | None:
    """``g``, or None if the controls' sizes say nothing."""
    contrasts = fit.contrasts
    z, donors = contrasts.inverse_size, contrasts.usable & ~fit.panel.treated
    if (
        z is None
        or donors.sum(axis=1).min() < 4
        or all(map(is_constant, map(np.compress, donors, z)))
    ):
        return None
    # Sampling noise is at most as large a part of a contrast as of a single period.
    most = np.inf
    if not fit.volatility.problem:
        constant, sampling = size_line(fit.volatility)
        most = sampling / constant if constant > 0 else np.inf
    scales = []
    for errors, inverse, used in zip(contrasts.by_kind(fit.resid), z, donors):
        squares = errors[used] ** 2
        if np.count_nonzero(squares > 1e-12 * squares.mean()) < 2:
            return None
        left_out = np.where(used, np.cumsum(used) - 1, -1)
        a, b = (part[left_out] for part in reweighted_line(inverse[used], squares, leave_out=True))
        middle = np.median(inverse[used])
        level = a + b * middle
        slope = np.minimum(b, level / (middle + 1 / most) if most > 0 else 0)
        scale = level + slope * (inverse - middle)
        scales.append(np.maximum(scale / scale[used].mean(), 1e-8))
    return np.array(scales)
