"""A table for a paper: models as columns, and a block of inference for each method."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from didinfer.errors import DiDError, check_number
from didinfer.estimation.binary import LINKS
from didinfer.inference.method import InferenceMethod
from didinfer.inference.registry import with_shared_options
from didinfer.reporting import numerals
from didinfer.reporting.summary import Footnotes, Summary, Table
from didinfer.results.comparison import Comparison, compare
from didinfer.results.did import DiDResults
from didinfer.results.inference import Hypothesis
from didinfer.results.model_summary import STAGGERED, dropped_notes
from didinfer.results.shared.context import warning_line
from didinfer.results.testable import Methods


def summary_table(
    results: DiDResults | Sequence[DiDResults] | Mapping[str, DiDResults],
    methods: Methods = ("auto",),
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] = (),
    stars: bool = False,
    alpha: float = 0.05,
    baseline: float | None = None,
    latex_label: str | None = None,
    **options: Any,
) -> Summary:
    """Estimates, then each method's intervals and p-values, then the counts.

    Parameters
    ----------
    results
        One model or several. The keys of a mapping head the columns.
    methods
        Names or `InferenceMethod` instances; the keys of a mapping label them. Each takes
        those of `options` that it has.
    labels : mapping, optional
        Text to show for variables and methods.
    digits : int, optional
        Decimal places.
    caption, notes
        The title, and lines to add below the footnotes.
    stars : bool
        Mark p-values at or below 0.1, 0.05 and 0.01.
    baseline : float, optional
        For logit and probit models, also give each interval as a change from this probability.
    latex_label : str, optional
        The key for ``\\ref``.
    """
    models = _columns(results)
    if latex_label is not None and not re.fullmatch(r"[A-Za-z0-9:._-]+", latex_label):
        raise DiDError(
            f"latex_label may hold only letters, digits and : . _ -; got {latex_label!r}."
        )
    if labels is not None and not isinstance(labels, Mapping):
        raise DiDError(
            "labels must map names to text. To head the columns, pass the results as a dict."
        )
    if baseline is not None:
        check_number("baseline", baseline, 0, 1)
    shown, chosen = dict(labels or {}), with_shared_options(methods, options)
    fits, footnotes = list(models.values()), Footnotes()
    designs = [model._context.design for model in fits]
    comparisons = [
        compare(chosen, model._fit, Hypothesis(alpha=alpha), model._context) for model in fits
    ]
    decimals = _decimals([model._fit.estimate for model in fits], comparisons, digits)

    def label(name: str | None) -> str:
        return str(shown.get(name, name)) if name else ""

    headers = [""] + [
        f"{header} {footnotes.mark([*map(warning_line, m._warnings), *dropped_notes(d)])}".strip()
        for (header, m), d in zip(models.items(), designs)
    ]
    rows: list[list[str]] = [["Outcome", *(label(design.outcome) for design in designs)]]
    coefficients = [model._estimation.coefficients for model in fits]
    for name in dict.fromkeys(
        [*(d.treatment for d in designs), *(n for c in coefficients for n in c)]
    ):
        values = [found.get(name) for found in coefficients]
        rows.append([label(name), *_coefficient_cells(values, decimals, digits)])
    breaks = []
    for name, method in chosen.items():
        breaks.append(len(rows))
        rows += _method_rows(
            name, method, label(name), comparisons, footnotes, decimals, stars, baseline
        )
    breaks.append(len(rows))
    rows += [
        ["Observations", *(numerals.count(model.nobs) for model in fits)],
        ["Clusters", *(numerals.count(design.n_clusters) for design in designs)],
        ["Treated clusters", *(numerals.count(design.n_treated) for design in designs)],
    ]
    described = {
        "Treatment": [label(design.treatment) for design in designs],
        "Cluster": [label(design.cluster) for design in designs],
        "Time": [label(design.time) or "none" for design in designs],
        "Effects": [", ".join(map(label, design.effects)) for design in designs],
        "First step": [model._context.first_step or "none" for model in fits],
        "Estimator": [model._estimation.label for model in fits],
    }
    if set(described["First step"]) == {"none"}:
        del described["First step"]
    rows += [[role, *values] for role, values in described.items() if len(set(values)) > 1]
    common = [
        f"{role}: {values[0]}." for role, values in described.items() if len(set(values)) == 1
    ]
    key = [f"Parentheses hold {numerals.coverage(alpha)} intervals."]
    if baseline is not None:
        key.append(f"Brackets give them as changes from a probability of {baseline:g}.")
    if stars:
        key.append("Stars: p at or below 0.1 (*), 0.05 (**) and 0.01 (***).")
    lines = [*footnotes.lines, " ".join([*key, *common])]
    if any(design.timing == "staggered" for design in designs):
        lines.append(STAGGERED)
    lines += [notes] if isinstance(notes, str) else map(str, notes)
    return Summary(
        caption or "", [Table(rows, "l" + "c" * len(fits), headers, breaks)], lines, latex_label
    )


def _columns(results: Any) -> dict[str, DiDResults]:
    if isinstance(results, Mapping):
        models = {str(header): model for header, model in results.items()}
    else:
        listed = results if isinstance(results, (list, tuple)) else [results]
        models = {f"({number})": model for number, model in enumerate(listed, 1)}
    if not models or not all(isinstance(model, DiDResults) for model in models.values()):
        raise DiDError("summary_table needs one or more results of DiD.from_formula.")
    return models


def _decimals(
    estimates: list[float], comparisons: list[Comparison], digits: int | None
) -> list[int]:
    """Columns share their decimals, except those on another scale, as logs are beside levels."""
    own = [numerals.decimals_for([e, *c._ends], digits) for e, c in zip(estimates, comparisons)]
    decimals = []
    for mine in own:
        alike = [value for value, other in zip(estimates, own) if abs(other - mine) <= 1]
        decimals.append(max(numerals.decimals_for(alike, digits), mine - 1))
    return decimals


def _coefficient_cells(
    values: list[float | None], decimals: list[int], digits: int | None
) -> list[str]:
    """A covariate on another scale must not round to nothing."""
    cells: list[str] = []
    for value, places in zip(values, decimals):
        alike = [other for other, theirs in zip(values, decimals) if theirs == places]
        needed = places if digits is not None else numerals.decimals_for(alike) - 1
        cells.append(numerals.number(value, max(places, needed)))
    return cells


def _method_rows(
    name: str,
    method: InferenceMethod,
    title: str,
    comparisons: list[Comparison],
    footnotes: Footnotes,
    places: list[int],
    stars: bool,
    baseline: float | None,
) -> list[list[str]]:
    keys = ("interval", "as a probability", "p-value", "own estimate", "method chosen")
    rows: dict[str, list[str]] = {key: [""] * len(comparisons) for key in keys}
    for column, (comparison, decimals) in enumerate(zip(comparisons, places)):
        if name in comparison.undefined:
            rows["interval"][column] = f"undefined {footnotes.mark([comparison.undefined[name]])}"
            continue
        result, marks = comparison.results[name], footnotes.mark(comparison._footnotes(name))
        rows["interval"][column] = numerals.pair(*result.conf_int(), decimals)
        pvalue = numerals.probability(result.pvalue, stars)
        rows["p-value"][column] = numerals.Numeral(f"{pvalue} {marks}".strip())
        if result.method != method.name:
            rows["method chosen"][column] = result.method
        if comparison._has_own_estimate(name):
            rows["own estimate"][column] = numerals.number(result.estimate, decimals)
        if baseline is not None and result._context.first_step in LINKS:
            _, lower, upper = result.probability_change(baseline)
            rows["as a probability"][column] = numerals.pair(lower, upper, max(decimals, 3), "[]")
    return [[title if key == "interval" else key, *rows[key]] for key in keys if any(rows[key])]
