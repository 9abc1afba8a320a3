"""The placebo test of the synthetic control literature, which refits on the control clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from didinfer import limits
from didinfer.arrays import Floats, ratio
from didinfer.errors import DiDError, check_share
from didinfer.fit.fit import Fit
from didinfer.fit.refit import Refit
from didinfer.inference.draws import Draws
from didinfer.inference.method import Resampled
from didinfer.inference.picks import ControlsNeeded, DistinctPicks, integer_seed
from didinfer.inference.reference import Reference
from didinfer.messages import detail
from didinfer.methods import failures
from didinfer.methods.volatility import pooling_for
from didinfer.thresholds import FEW_COMPARISONS


def placebo_gaps(refit: Refit, reps: int, seed: int) -> tuple[Floats, bool]:
    """Gaps as assignments by treated clusters by periods, and whether all assignments are there.

    The first assignment is the actual one. In each other one, donors replace the treated clusters.
    """
    donors, treated, count = refit.donors, refit.treated, len(refit.treated)
    if len(donors) < count + 2:
        raise DiDError(
            f"There are too few control clusters for a placebo test. With {count} treated clusters "
            f"it needs {count + 2} never-treated clusters that have every period, and there are "
            f"{len(donors)}. Use event_study(controls='not_yet') or infer()."
        )
    if (reps, seed) not in refit.remembered:
        alike = not (
            np.ptp(refit.hidden[treated] * 1, axis=0).any() or np.ptp(refit.weight[treated])
        )
        picks = DistinctPicks(count, len(donors), alike, reps, seed)
        if count == 1 and not picks.enumerated:
            chosen = np.random.default_rng(seed).permutation(len(donors))[:reps, None]
        else:
            chosen = np.concatenate([batch.T for batch in picks])
        entries = chosen.size * refit.hidden.shape[1]
        limits.check_limit(
            "Placebo fits times treated cells", entries, limits.ENTRIES, "Lower reps."
        )
        gaps = refit.workers.map(
            replace(refit, remembered={}).gaps, [treated, *donors[chosen]], "placebo"
        )
        refit.remembered[reps, seed] = np.array(gaps), picks.enumerated
    return refit.remembered[reps, seed]  # type: ignore[no-any-return]


def squared_misfits(refit: Refit, gaps: Floats, share: Floats) -> Floats:
    """For each assignment, the sum over cohorts of ``(share * pre-treatment misfit)^2``.

    `share` is each treated cluster's weight in the estimate.
    """
    starts, total = refit.hidden[refit.treated].argmax(axis=1), np.zeros(len(gaps))
    for start in np.unique(starts[share > 0]):
        total += refit.misfit((share * (starts == start)) @ np.nan_to_num(gaps[..., :start])) ** 2
    return total


@dataclass(frozen=True, kw_only=True)
class Placebo(Resampled):
    """Give the treatment to as many control clusters, refit, and rank the estimates.

    Notes
    -----
    Each estimate is divided by ``h``, where ``h^2 = (1 - pooling) v + pooling median(v)`` and ``v``
    is its own mean squared gap before treatment. With ``pooling=1`` the plain estimates are ranked.
    """

    name = "placebo"
    title = "Placebo refits"
    assumption = "Clusters independent; they differ as they did before treatment"
    aligned_draws = True

    reps: int = 499
    pooling: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pooling is not None:
            check_share("pooling", self.pooling)

    def reference(self, fit: Fit) -> Reference:
        if (refit := fit.refit) is None or fit.mass is None:
            raise DiDError(
                "'placebo' refits a synthetic estimator or one of your own. This estimate is "
                "linear in the outcome, so use 'ct' or 'studentized', which need no refitting."
            )
        gaps, enumerated = placebo_gaps(refit, self.reps, integer_seed(self.seed))
        mass = fit.mass[refit.treated]
        covered = np.tensordot(~np.isnan(gaps), mass)
        estimates = ratio(np.tensordot(np.nan_to_num(gaps), mass), covered, np.nan)
        gaps, estimates = gaps[~np.isnan(estimates)], estimates[~np.isnan(estimates)]
        if not np.abs(estimates[1:]).max(initial=0) > 1e-12 * np.nanmax(np.abs(refit.outcome)):
            raise DiDError(
                "Every placebo estimate is zero, because the control clusters do not differ. So "
                "there is no variation from which to judge the effect."
            )
        pooling = self.pooling
        if pooling is None:
            pooling = pooling_for(int(refit.hidden[refit.treated].argmax(axis=1).min()) - 1)
        squares = squared_misfits(refit, gaps, mass.sum(axis=1))
        typical, h = float(np.median(squares)), np.ones(len(squares))
        how = "Most fit the pre-treatment periods exactly, so none is scaled."
        if typical > 1e-10 * np.mean(estimates[1:] ** 2):
            h = np.sqrt(np.maximum((1 - pooling) * squares + pooling * typical, 1e-8 * typical))
            how = f"Each is scaled by its pre-treatment gap, with a pooling of {pooling:.2g}."
        return Draws(
            fit.estimate,
            h[0] * estimates[1:] / h[1:],
            tails=self.tails,
            advice=ControlsNeeded("tuples", len(refit.treated), self.reps, enumerated),
            notes=[detail(f"The test uses {len(h) - 1:,} placebo fits. {how}")],
            details={"pooling": pooling},
        )

    def caveat(self, fit: Fit) -> str | None:
        if fit.n_treated > 1 and fit.n_controls < FEW_COMPARISONS:
            return (
                f"The placebo fits draw on only {fit.n_controls} control clusters, so the test may "
                "reject too often. Check it against event_study()."
            )
        return failures.explained_by_covariates(fit.overlap)
