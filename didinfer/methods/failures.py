"""The designs on which methods are known to fail. docs/choosing.md gives the evidence."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from didinfer.arrays import Floats, ratio
from didinfer.errors import counted
from didinfer.fit.fit import Fit
from didinfer.methods.likeness import likeness

# Treated clusters below which a family fails.
ADJUSTED_SANDWICH = 5
JACKKNIFE = 10
PLAIN_SANDWICH = 15
# Clusters in all, below which a T x T covariance or a resample of clusters fails.
MANY_CLUSTERS = 30
# The chance that like clusters are taken for noisier ones; for calmer ones, it is half that.
_UNLIKE = 0.03


def effective(shares: Floats) -> float:
    """The number of equal shares that would be as concentrated as these."""
    return float(shares.sum() ** 2 / (shares**2).sum())


def few_informative(fit: Fit, least: int, consequence: str, weigh: bool = True) -> str | None:
    """Say so if fewer than `least` clusters lie on one side of the comparison.

    With `weigh`, a few clusters that outweigh the rest count as few.
    """
    changing = fit.changing
    count = int(changing.sum())
    if fit.term:
        few = f"{fit.names[fit.term]} changes in only {counted(count, 'cluster')}: {consequence}"
        return few if 0 < count < least else None
    if count < least:
        side, number, shown = "treated", float(count), f"{count}"
    elif lacks_comparison(fit, min(least, JACKKNIFE)):
        side, number, shown = "control", fit.n_controls, f"{fit.n_controls}"
    elif weigh and (number := effective(fit.leverage[changing])) < 2 * least / 3:
        side, shown = "treated", f"in effect {number:.1f}, so unequal are the {count}"
    else:
        return None
    instead = "Use 'studentized', 'ct' or 'fp'." if number < ADJUSTED_SANDWICH else "Use 'cr2'."
    return f"Few {side} clusters ({shown}): {consequence} {instead}"


def lacks_comparison(fit: Fit, least: int) -> bool:
    """Whether controls are few, and no staggered dates or unequal doses make up for them."""
    return fit.n_controls < least and effective(fit.leverage) < 2 * least


def even_sides(fit: Fit) -> bool:
    """Whether CR2 holds although a side has under five clusters, and no permutation does better."""
    return 3 <= min(fit.n_treated, fit.n_controls) < ADJUSTED_SANDWICH and (
        fit.n_controls <= fit.n_treated * (fit.n_treated + 1) / 2
    )


def covariates_overlap(fit: Fit) -> str | None:
    """Contrasts take the covariates' coefficients as known, which fails if they mimic the law."""
    return explained_by_covariates(fit.overlap) or _levels_leak(fit)


def explained_by_covariates(explained: float) -> str | None:
    if explained < 0.2:
        return None
    return (
        f"Covariates explain {explained:.0%} of the treatment's variation. This method leaves out "
        "the error in their coefficients, and rejects too often. Absorb trends as unit[time], or "
        "drop covariates that move with the treatment."
    )


def _levels_leak(fit: Fit) -> str | None:
    """Without each cluster's own effects, a changing mix of clusters moves the estimate."""
    contrasts = fit.contrasts
    if not contrasts.approximate or len(contrasts.controls) < 2:
        return None
    errors = contrasts.apply(fit.resid)
    donors, weight = errors[:, contrasts.controls], fit.panel.weight[contrasts.controls].sum(axis=1)
    typical = np.nansum(donors * weight, axis=1) / (~np.isnan(donors) @ weight)
    leak = errors[np.arange(len(errors)), contrasts.treated].sum() - typical.sum()
    if leak**2 < 0.25 * np.nanvar(donors, axis=1).sum():
        return None
    return (
        "The mix of clusters changes over time, so differences in their levels move the estimate "
        f"by about {-leak:.3g}, which this method leaves out. Absorb each cluster's own effects "
        "after '|'."
    )


def small_groups(fit: Fit) -> str | None:
    """Effects such as region^year take much of the controls' residuals where regions are small."""
    groups, count = fit.panel.groups, fit.panel.n_groups
    if count == 1:
        return None
    treated = fit.panel.treated
    beside = min(np.bincount(g.codes, ~treated)[g.codes[treated]].mean() for g in groups)
    if min(beside, fit.n_controls / count) >= 10:
        return None
    return (
        "The effects compare clusters within small groups, so the controls' residuals understate "
        "the error and the test rejects too often. Use 'ct' or 'fp' in their default variants."
    )


def few_clusters(fit: Fit) -> str | None:
    if fit.n_clusters >= MANY_CLUSTERS:
        return None
    return f"Few clusters ({fit.n_clusters}): the test rejects too often. Use 'cr2', 'ct' or 'fp'."


def relative_inverse_size(fit: Fit) -> float | None:
    """One over the size, for the treated relative to the controls."""
    size, treated = fit.panel.cluster_size, fit.panel.treated
    if size is None or treated.all():
        return None
    return float(np.mean(1 / size[treated]) / np.mean(1 / size[~treated]))


def small_treated(fit: Fit) -> str | None:
    """Methods that take clusters to be alike over-reject when the treated are the noisier ones."""
    relative = relative_inverse_size(fit)
    if relative is None or relative < 1.25:
        return None
    return (
        f"The treated clusters are small (the controls are {relative:.1f} times their size), so "
        "they may be noisier and the test may reject too often. Use 'fp'."
    )


def unlike_in_volatility(fit: Fit, net_of_size: bool = False) -> str | None:
    """Methods that take clusters to be alike hold only on average over who is treated."""
    found = likeness(fit, net_of_size)
    if found is None or 0.8 < found.ratio < 1.25 or _UNLIKE < found.pvalue < 1 - _UNLIKE / 2:
        return None
    # The side with fewer clusters is the one whose noise matters.
    too_often = (found.ratio > 1) == (fit.n_treated <= fit.n_controls)
    consequence = "rejects too often" if too_often else "is needlessly weak"
    return (
        f"Before the law, the treated were {found.ratio:.2g} times as volatile as the median "
        f"control{', net of size' if net_of_size and fit.panel.size is not None else ''}, so this "
        f"test {consequence}. Use 'studentized'."
    )


def unlike_treated(fit: Fit) -> str | None:
    return small_treated(fit) or unlike_in_volatility(fit)


def most_volatile(fit: Fit) -> str | None:
    """Pooling understates the noise of a lone treated cluster that stands out from nearly all."""
    found = likeness(fit, net_of_size=True)
    if found is None or effective(fit.contrasts.share) > 2.5 or found.ratio < 1.25:
        return None
    if found.rank > max(0.0751, 1 / fit.n_clusters) or found.pvalue > 0.1:
        return None
    return (
        f"Before the law, the treated were more volatile than nearly every control "
        f"({found.ratio:.2g} times the median), so the test may reject up to twice too often. See "
        "'variance_bound'."
    )


def beyond_bound(fit: Fit, bound: float) -> str | None:
    found = likeness(fit, bound=bound)
    if found is None or found.pooled_ratio < 1.1 * bound or found.pvalue > _UNLIKE:
        return None
    return (
        f"Before the law, the treated were {found.pooled_ratio:.2g} times as volatile as the "
        f"controls, which is above the bound of {bound:g}. Raise ratio=."
    )


def treated_decide_scale(fit: Fit, columns: Floats | None = None) -> str | None:
    """With the null imposed, a real effect passes for variance if the treated stand apart in size.

    If the treated have the leverage ``h`` on their own fitted variance, no effect can bring the
    statistic beyond about ``sqrt(N1 / h)`` of its standard deviations.
    """
    contrasts = fit.contrasts
    if columns is None:
        if contrasts.inverse_size is None:
            return None
        z = contrasts.inverse_size[contrasts.kind_share.argmax()]
        columns = np.column_stack([np.ones(len(z)), np.where(z > 0, z, z.max())])
    basis = linalg.orth(ratio(columns, np.abs(columns).max(axis=0)), 1e-9)
    own = basis[contrasts.treated]
    if (own @ own.sum(axis=0)).mean() < effective(contrasts.share) / 3:
        return None
    return (
        "The treated clusters stand apart in size, so they alone decide their fitted variance, "
        "and the test takes a real effect for noise. Use 'studentized'."
    )


def stretched_scale(fit: Fit) -> str | None:
    """A scale fitted on a few controls is too noisy to carry to a very different size."""
    relative = relative_inverse_size(fit)
    if relative is None or 0.2 < relative < 2 or fit.n_controls >= 100:
        return None
    return (
        f"The controls are {relative:.2g} times the size of the treated clusters, and "
        f"{fit.n_controls} of them fix the treated variance poorly: the test may reject twice too "
        "often. The default variant of 'fp' is safer."
    )


def few_controls_for_draws(fit: Fit, sequel: str = "Use the default variant.") -> str | None:
    """Draws from the controls alone leave out the error in the controls' own mean."""
    if fit.n_treated == 1 or fit.n_controls >= 8 * fit.n_treated + 8:
        return None
    return (
        f"{counted(fit.n_controls, 'control')} are few beside {fit.n_treated} treated clusters: "
        f"draws from the controls alone reject too often. {sequel}"
    )


def from_controls(fit: Fit) -> str | None:
    """What defeats every method that builds its reference from the controls alone."""
    return covariates_overlap(fit) or small_groups(fit)
