"""Choose a method from the design and the periods before adoption, never from later outcomes.

docs/evidence.md holds the simulations and the real panels behind the rule.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.errors import DiDError, counted
from didinfer.fit.fit import Fit
from didinfer.inference.method import BUILT_IN, InferenceMethod
from didinfer.inference.picks import Seed, count_assignments
from didinfer.inference.registry import get_method, option_names
from didinfer.methods import failures
from didinfer.methods.likeness import likeness
from didinfer.thresholds import MANY_TREATED

# From here fp's two variants agree, and the bootstrap's interval is slower.
_MANY_CONTROLS = 1000


def choose(fit: Fit, alpha: float) -> tuple[str, str]:
    """The built-in method's name, and the reason."""
    if fit.term:
        return "cr2", f"{fit.names[fit.term]} is not the treatment."
    number = failures.effective(fit.leverage[fit.changing])
    treated = counted(fit.n_treated, "treated cluster")
    if number < 0.8 * fit.n_treated:
        treated += f" (in effect {number:.1f}, so unequal are they)"
    many = fit.n_treated >= MANY_TREATED and number >= 0.8 * MANY_TREATED
    if many and not _dominated(fit) and not failures.lacks_comparison(fit, MANY_TREATED):
        return "cr2", f"{treated} are enough to estimate their own variance."
    sandwich_holds = failures.even_sides(fit) or not failures.few_informative(
        fit, failures.ADJUSTED_SANDWICH, "", weigh=False
    )
    try:
        fit.contrasts.require_exchange()
    except DiDError as error:
        if sandwich_holds:
            return "cr2", f"it holds its size with {treated}, and permutation is undefined here."
        raise DiDError(
            f"With {treated} and {counted(fit.n_controls, 'control')}, only tests such as 'ct' and "
            f"'studentized' are reliable, and they are undefined here. {error}"
        ) from error
    reachable = _smallest_pvalue(fit) <= alpha + 1e-9
    if sandwich_holds and (reason := _reason_for_sandwich(fit, number, reachable)):
        return "cr2", f"it holds its size with {treated}, and {reason}."

    if many:
        reason = f"there are few controls ({fit.n_controls})"
        if fit.n_controls >= MANY_TREATED:
            reason = "a few clusters hold most of the weight"
    else:
        reason = f"there {'is' if fit.n_treated == 1 else 'are'} only {treated}"
    size, name = fit.panel.cluster_size, "studentized"
    if _treated_outweigh(fit) and not get_method(BUILT_IN["fp"]).caveat(fit):
        name, reason = "fp", f"{reason}, and they hold too much of the weight to be permuted."
    elif not fit.volatility.problem:
        reason += ", and the periods before adoption show each cluster's volatility."
    elif size is not None and np.ptp(size) > 0.05 * size.min():
        reason += ", and the clusters' sizes vary."
    else:
        name, reason = "ct", f"{reason}, and nothing shows how the clusters differ in volatility."
    if not reachable:
        reason += (
            f" With {counted(fit.n_controls, 'control')}, no method can test at level {alpha:g} "
            "unless it assumes normal errors, as 'variance_bound' does, or has a long stationary "
            "pre period, as 'andrews' needs."
        )
    return name, reason


def _smallest_pvalue(fit: Fit) -> float:
    alike, count = fit.contrasts.interchangeable, len(fit.contrasts.treated)
    # With as many treated as controls, swapping the two sides gives the same statistic.
    mirrored = alike and 2 * count == fit.n_clusters
    return (2 if mirrored else 1) / count_assignments(fit.n_clusters, count, alike)


def _reason_for_sandwich(fit: Fit, number: float, reachable: bool) -> str | None:
    """Where both kinds of test hold their size on like clusters, what speaks for the sandwich."""
    if not reachable:
        return "the clusters are too few to permute"
    if failures.covariates_overlap(fit):
        return "allows for covariates like the law"
    if number < 0.6 * failures.ADJUSTED_SANDWICH - 1e-9 or _dominated(fit):
        return None
    if _are_comparable(fit, number):
        return "neither side is large enough to stand in for the other"
    if fit.n_treated > fit.n_controls and (
        fit.volatility.problem or not fit.contrasts.interchangeable
    ):
        return "the controls are too few to stand in for them"
    if _treated_outweigh(fit) and get_method(BUILT_IN["fp"]).caveat(fit):
        return "they hold too much of the weight to be permuted"
    found = likeness(fit, net_of_size=True)
    if found is not None and found.ratio < 0.75 and found.pvalue > 0.95:
        return "allows for their being calmer than the controls, as they were before the law"
    return None


def _dominated(fit: Fit) -> bool:
    """Whether a cluster or two hold so much of the variance that CR2 has no power."""
    return failures.effective(fit.variance_share) < 3


def _are_comparable(fit: Fit, number: float) -> bool:
    """A permutation test takes the larger side's mean for nearly exact."""
    smaller, larger = sorted([number, fit.n_controls])
    return larger <= 1.05 * smaller * (smaller + 1) / 2


def _treated_outweigh(fit: Fit) -> bool:
    panel = fit.panel
    share = panel.weight[panel.treated].sum() / panel.weight.sum()
    return panel.size is not None and bool(share > max(0.2, 2 * fit.n_treated / fit.n_clusters))


@dataclass(frozen=True, kw_only=True)
class Auto(InferenceMethod):
    """``cr2`` with many treated and control clusters, and ``studentized`` with few.

    docs/choosing.md gives the exceptions. The options go to the chosen method, if it has them.
    """

    name = "auto"

    reps: int | None = None
    seed: Seed | None = None
    tails: str | None = None

    def delegate(self, fit: Fit, alpha: float) -> tuple[InferenceMethod, list[str]]:
        name, reason = choose(fit, alpha)
        given = {option: value for option, value in vars(self).items() if value is not None}
        known = option_names(BUILT_IN[name])
        notes = [f"auto chose {name}: {reason}"]
        if unused := [option for option in given if option not in known]:
            notes.append(f"{name} has no use for {' and '.join(unused)}.")
        options = {option: value for option, value in given.items() if option in known}
        if name == "fp" and fit.n_controls >= _MANY_CONTROLS and not failures.small_groups(fit):
            options["variant"] = "controls"
        return get_method(BUILT_IN[name], **options), notes
