"""Conley and Taber (2011): other clusters' residuals stand in for the treated clusters'."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.errors import check_choice
from didinfer.estimation.fit import Fit
from didinfer.inference.draws import LinearDraws, summed_draws
from didinfer.inference.method import Resampled
from didinfer.inference.picks import (
    ControlsNeeded,
    DistinctPicks,
    how_drawn,
    integer_seed,
    sum_of_picks,
)
from didinfer.inference.reference import Reference
from didinfer.methods import failures


@dataclass(frozen=True, kw_only=True)
class ConleyTaber(Resampled):
    """``variant`` is "permutation" (their Gamma-star) or "controls" (their Gamma).

    Notes
    -----
    An assignment gives each treated cluster a donor, and its statistic is
    ``sum_j rho_j' r_donor(j)``. The permutation variant takes distinct donors from all clusters
    and imposes the null, ``r = e + (estimate - null) dt``. The other takes controls with
    replacement, and ``r = e``.
    """

    name = "ct"
    aliases = ("conley_taber",)
    assumption = "Clusters independent and alike"

    variant: str = "permutation"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variant", self.variant, ("permutation", "controls"))

    def reference(self, fit: Fit) -> Reference:
        if self.variant == "permutation":
            return self._permutation(fit)
        contrasts = fit.contrasts
        donors = contrasts.donors[contrasts.kind]
        tables = [row[used] for row, used in zip(contrasts.apply(fit.resid), donors)]
        return summed_draws(
            fit.estimate, tables, self.reps, self.seed, contrasts.notes, tails=self.tails
        )

    def _permutation(self, fit: Fit) -> Reference:
        contrasts = fit.contrasts
        contrasts.require_exchange()
        pool = np.flatnonzero(contrasts.usable.any(axis=0))
        lines = np.stack([contrasts.apply(fit.resid), contrasts.apply(fit.net_treatment)], axis=2)
        lines, actual = lines[:, pool], np.searchsorted(pool, contrasts.treated)[:, None]
        alike = contrasts.interchangeable
        picks = DistinctPicks(len(actual), len(pool), alike, self.reps, integer_seed(self.seed))
        allowed, enumerated = contrasts.usable[contrasts.kind][:, pool], picks.enumerated
        # An enumeration holds the actual assignment, which the p-value counts by itself.
        batches = (
            batch[:, (batch != actual).any(axis=0)] if enumerated else batch
            for batch in (picks if allowed.all() else picks.make(allowed))
        )
        draws = np.concatenate([sum_of_picks(lines, batch) for batch in batches])
        return LinearDraws(
            fit.estimate,
            draws,
            sum_of_picks(lines, actual)[0],
            tails=self.tails,
            advice=ControlsNeeded(
                "sets" if alike else "orders", len(actual), self.reps, enumerated
            ),
            notes=[how_drawn(len(draws) + enumerated, enumerated), *contrasts.notes],
        )

    def caveat(self, fit: Fit) -> str | None:
        if self.variant == "permutation":
            return failures.covariates_overlap(fit) or failures.small_treated(fit)
        return (
            failures.from_controls(fit)
            or failures.small_treated(fit)
            or failures.few_controls_for_draws(fit)
        )
