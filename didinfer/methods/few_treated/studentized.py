"""Conley and Taber's permutation test, with each cluster judged against its own volatility."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.arrays import Floats, ratio
from didinfer.errors import check_choice, check_share
from didinfer.fit.fit import Fit
from didinfer.inference.draws import summed_draws
from didinfer.inference.method import Resampled
from didinfer.inference.reference import Reference
from didinfer.methods import failures
from didinfer.methods.few_treated.ct import permutation_test
from didinfer.methods.likeness import likeness
from didinfer.methods.scale import size_notes
from didinfer.methods.volatility import pooling_for, relative_variance, size_scale


def default_pooling(fit: Fit) -> float:
    """More for a short pre period; and for several calm treated clusters, which seldom stay so."""
    pooling = pooling_for(fit.volatility.df)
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
            check_share("pooling", self.pooling)

    def assumed_variance(self, fit: Fit) -> Floats:
        """The variance, up to a factor, of each unit contrast: (n_kinds, n_clusters)."""
        return self._variance(fit)[0]

    def _variance(self, fit: Fit) -> tuple[Floats, float, list[str]]:
        contrasts = fit.contrasts
        pooling = default_pooling(fit) if self.pooling is None else float(self.pooling)
        donors = contrasts.usable & ~fit.panel.treated
        by_size = size_scale(
            fit.volatility, contrasts.by_kind(fit.resid) ** 2, contrasts.inverse_size, donors
        )
        relative, notes = relative_variance(fit.volatility, by_size, pooling)
        if by_size is not None:
            notes = [*size_notes(fit), *notes]
        pooling = 1.0 if fit.volatility.problem else pooling
        return relative * contrasts.squared_length, pooling, notes

    def reference(self, fit: Fit) -> Reference:
        contrasts = fit.contrasts
        contrasts.require_exchange()
        variance, pooling, notes = self._variance(fit)
        details = {"pooling": pooling}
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
