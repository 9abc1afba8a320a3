"""What a referee would ask of a result: whether other methods agree, and what would overturn it."""

from __future__ import annotations

import contextlib
import math

from didinfer.errors import DiDError
from didinfer.fit.fit import Fit
from didinfer.inference.method import BUILT_IN, build_reference, caveats
from didinfer.inference.reference import Reference
from didinfer.methods.few_treated.variance_bound import VarianceBound
from didinfer.methods.likeness import likeness
from didinfer.reporting import numerals
from didinfer.thresholds import MANY_TREATED

# Among more clusters than this, the wild bootstrap and CR2 hardly differ.
_WILD_CLUSTERS = 200


def referee_notes(fit: Fit, name: str, test: Reference, alpha: float, bounded: bool) -> list[str]:
    """Lines for the summary of `test`, by the method `name`. `bounded` is about its interval."""
    few = min(fit.n_treated, fit.n_controls) < MANY_TREATED or name != "cr2"
    notes = _disagreement(fit, name, test.pvalue(0.0, "two-sided"), alpha, few)
    if fit.n_treated < MANY_TREATED:
        with contextlib.suppress(DiDError):
            normal = build_reference(VarianceBound(ratio=1), fit)
            if not bounded:
                ends = normal.interval(alpha, "two-sided")[:2]
                notes.append(
                    "If the clusters' changes are normal and equally volatile, the "
                    f"{numerals.coverage(alpha)} interval is "
                    f"{numerals.pair(*ends, numerals.decimals_for(ends))}."
                )
            notes.append(_breakdown(fit, normal, alpha))
    return notes


def _disagreement(fit: Fit, name: str, pvalue: float, alpha: float, few: bool) -> list[str]:
    rivals = ["studentized", "ct", "fp", "cr2"] if few else ["cr2"]
    if fit.n_treated >= MANY_TREATED and fit.n_clusters <= _WILD_CLUSTERS:
        rivals.append("wild")
    against = []
    for method in (BUILT_IN[rival]() for rival in rivals if rival != name):
        with contextlib.suppress(DiDError):
            if not caveats(method, fit):
                test = build_reference(method, fit)
                other = test.pvalue(0.0, "two-sided")
                if (other <= alpha) != (pvalue <= alpha) and test.smallest_pvalue(
                    "two-sided"
                ) <= alpha:
                    against.append(f"{method.name} gives {numerals.probability(other)}")
    if not against:
        return []
    return [
        f"Valid methods disagree at level {alpha:g}: beside the p-value of "
        f"{numerals.probability(pvalue)} by {name}, {' and '.join(against)}. See compare()."
    ]


def _breakdown(fit: Fit, normal: Reference, alpha: float) -> str:
    ratio = normal.details_at_level(0.0, alpha, "two-sided")["breakdown"]
    who, be, was = (
        ("cluster", "is", "it was") if fit.n_treated == 1 else ("clusters", "are", "they were")
    )
    if ratio == 0 or math.isinf(ratio):
        text = f"With normal changes, no bound on the volatility of the treated {who} rejects zero"
    else:
        text = (
            f"With normal changes, zero is rejected unless the treated {who} {be} more than "
            f"{ratio:.2f} times as volatile as the controls"
        )
    found = likeness(fit)
    if found is None:
        return f"{text}."
    return f"{text}; before the law {was} {found.pooled_ratio:.2f} times as volatile."
