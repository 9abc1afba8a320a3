"""Choose a method from the design alone. docs/auto-grid.md holds the simulation behind the rule."""

from __future__ import annotations

import math
from dataclasses import dataclass

from didinfer.errors import DiDError, counted
from didinfer.estimation.fit import Fit
from didinfer.inference.method import InferenceMethod
from didinfer.inference.picks import Seed
from didinfer.inference.registry import get_method, option_names
from didinfer.methods import failures

MANY_TREATED = 10
SIZES_VARY = 1.05
# Below this, fp rejects up to 8% of the time if the treated are the small clusters.
FEW_CONTROLS = 30
# From here fp's two variants agree, and the bootstrap's interval would take seconds.
MANY_CONTROLS = 1000


def choose(fit: Fit, alpha: float) -> tuple[str, str]:
    """The method's name, and the reason."""
    if fit.term:
        return "cr2", f"{fit.names[fit.term]} is not the treatment."
    treated = counted(fit.n_treated, "treated cluster")
    compared = not failures.lacks_comparison(fit, failures.ADJUSTED_SANDWICH)
    if fit.n_treated >= MANY_TREATED and compared:
        return "cr2", f"{treated} are enough to estimate their own variance."
    sandwich_holds = fit.n_treated >= failures.ADJUSTED_SANDWICH and compared
    try:
        fit.contrasts.require_exchange()
    except DiDError as error:
        if sandwich_holds:
            return "cr2", f"it holds its size with {treated}, and ct and fp are undefined here."
        raise DiDError(
            f"With {treated} and {counted(fit.n_controls, 'control')}, only 'ct' and 'fp' are "
            f"reliable, and they are undefined here. {error}"
        ) from error
    if sandwich_holds and failures.covariates_overlap(fit):
        return "cr2", f"it holds its size with {treated}, and allows for covariates like the law."
    if sandwich_holds and fit.n_controls < FEW_CONTROLS and failures.small_treated(fit):
        return "cr2", f"it holds its size with {treated}, which are too small for fp to scale well."
    size = fit.panel.cluster_size
    few = f"there {'is' if fit.n_treated == 1 else 'are'} only {treated}"
    if fit.n_treated >= MANY_TREATED:
        few = f"there are few controls ({fit.n_controls})"
    vary = size is not None and size.max() > SIZES_VARY * size.min()
    if vary and failures.treated_decide_scale(fit):
        name, reason = "ct", f"{few}, whose sizes stand too far apart for fp to scale."
    elif vary:
        name, reason = "fp", f"{few}, and the clusters' sizes vary."
    else:
        name, reason = (
            "ct",
            f"{few}, and {'no sizes are known' if size is None else 'sizes are equal'}.",
        )
    interchangeable = name == "fp" or fit.contrasts.interchangeable
    assignments = (math.comb if interchangeable else math.perm)(fit.n_clusters, fit.n_treated)
    if assignments < 1 / alpha - 1e-9:
        reason += (
            f" With {counted(fit.n_controls, 'control')}, no method can test at level {alpha:g} "
            "unless it assumes normal errors, as 'collapse' does, or has a long stationary pre "
            "period, as 'andrews' needs."
        )
    return name, reason


@dataclass(frozen=True, kw_only=True)
class Auto(InferenceMethod):
    """``cr2`` with ten or more treated clusters; otherwise ``fp`` if sizes vary, and ``ct`` if not.

    docs/choosing.md gives the exceptions. The options go to the chosen method, if it has them.
    """

    name = "auto"

    reps: int | None = None
    seed: Seed | None = None
    tails: str | None = None

    def delegate(self, fit: Fit, alpha: float) -> tuple[InferenceMethod, list[str]]:
        name, reason = choose(fit, alpha)
        given = {option: value for option, value in vars(self).items() if value is not None}
        known = option_names(name)
        notes = [f"auto chose {name}: {reason}"]
        if unused := [option for option in given if option not in known]:
            notes.append(f"{name} has no use for {' and '.join(unused)}.")
        options = {option: value for option, value in given.items() if option in known}
        if name == "fp" and fit.n_controls >= MANY_CONTROLS and not failures.small_groups(fit):
            options["variant"] = "controls"
        return get_method(name, **options), notes
