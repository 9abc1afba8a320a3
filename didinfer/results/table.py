"""A table for a paper: models as columns, and a block of inference for each method."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from didinfer.algebra.binary import LINKS
from didinfer.errors import DiDError, check_number
from didinfer.inference.method import InferenceMethod
from didinfer.inference.registry import with_shared_options
from didinfer.messages import printed
from didinfer.reporting import numerals
from didinfer.reporting.summary import Footnotes, Summary, Table
from didinfer.results.comparison import Comparison
from didinfer.results.did import DiDResults
from didinfer.results.event_study import EventStudy
from didinfer.results.inference import Hypothesis, InferenceResult
from didinfer.results.regression.model_summary import STAGGERED
from didinfer.results.shared.entry import entry_point
from didinfer.results.synthetic import Synthetic
from didinfer.results.testable import Methods, Testable

Result = DiDResults | InferenceResult | EventStudy | Synthetic
_OWN = "\0own"


@entry_point
def summary_table(
    results: Result | Sequence[Result] | Mapping[str, Result],
    methods: Methods | None = None,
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
        Fitted models, results of ``infer``, event studies and synthetic fits. The keys of a
        mapping head the columns.
    methods : optional
        Names or `InferenceMethod` instances; the keys of a mapping label them. Each takes
        those of `options` that it has. By default, and always for a finished test or a synthetic
        fit, a column shows its own.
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
    models, hypothesis = _columns(results), Hypothesis(alpha=alpha)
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
    shown, fits, footnotes = dict(labels or {}), list(models.values()), Footnotes()
    contexts = [model._context for model in fits]
    designs = [context.design for context in contexts]
    chosen = _methods(fits, methods, options)
    comparisons = [_tests(model, chosen, options, hypothesis) for model in fits]
    coefficients = [_estimates(model, found) for model, found in zip(fits, comparisons)]
    decimals = _decimals([found._estimate for found in comparisons], comparisons, digits)

    def label(name: str | None) -> str:
        return str(shown.get(name, name)) if name else ""

    marks = [footnotes.mark(printed(c.messages)) for c in contexts]
    headers = ["", *(f"{header} {mark}".strip() for header, mark in zip(models, marks))]
    rows: list[list[str]] = [["Outcome", *(label(design.outcome) for design in designs)]]
    tested = [next(iter(found)) for found in coefficients]
    for name in dict.fromkeys([*tested, *(name for found in coefficients for name in found)]):
        values = [found.get(name) for found in coefficients]
        rows.append([label(name), *_coefficient_cells(values, decimals, digits)])
    blocks = {_OWN: ("", "interval")} | {n: (m.name, label(n)) for n, m in chosen.items()}
    parts = [
        _method_rows(name, asked, title, comparisons, footnotes, decimals, stars, baseline)
        for name, (asked, title) in blocks.items()
    ]
    parts.append(_event_rows(fits, alpha, decimals, stars))
    parts.append(
        [
            ["Observations", *(numerals.count(context.nobs) for context in contexts)],
            ["Clusters", *(numerals.count(design.n_clusters) for design in designs)],
            ["Treated clusters", *(numerals.count(design.n_treated) for design in designs)],
        ]
    )
    breaks = []
    for part in filter(None, parts):
        breaks.append(len(rows))
        rows += part
    described = {
        "Treatment": [label(design.treatment) for design in designs],
        "Cluster": [label(design.cluster) for design in designs],
        "Time": [label(design.time) or "none" for design in designs],
        "Effects": [", ".join(map(label, design.effects)) for design in designs],
        "First step": [context.first_step or "none" for context in contexts],
        "Estimator": [context.estimator for context in contexts],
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
    if any(isinstance(model, EventStudy) for model in fits):
        lines.append(
            "An event study's first rows are its overall effect. By event time, the intervals are "
            "those of its own summary."
        )
    if any(context.two_way and context.design.timing == "staggered" for context in contexts):
        lines.append(STAGGERED)
    lines += [notes] if isinstance(notes, str) else map(str, notes)
    return Summary(
        str(caption or ""),
        [Table(rows, "l" + "c" * len(fits), headers, breaks)],
        lines,
        latex_label,
    )


def _columns(results: Any) -> dict[str, Result]:
    if isinstance(results, Mapping):
        models = {str(header): model for header, model in results.items()}
    else:
        listed = results if isinstance(results, (list, tuple)) else [results]
        models = {f"({number})": model for number, model in enumerate(listed, 1)}
    if not models or not all(isinstance(model, Result) for model in models.values()):
        raise DiDError(
            "summary_table needs one or more results of DiD.from_formula, infer, event_study or "
            "synthetic."
        )
    return models


def _methods(
    models: list[Result], methods: Methods | None, options: dict[str, Any]
) -> dict[str, InferenceMethod]:
    """The methods that get a block of their own."""
    if (methods is not None or options) and not any(isinstance(m, Testable) for m in models):
        raise DiDError(
            "These columns are finished tests, so no method or option applies to them. Pass "
            "fitted models or event studies."
        )
    if methods is None and all(isinstance(m, DiDResults) and m._method is None for m in models):
        methods = "auto"
    return {} if methods is None else with_shared_options(methods, options)


def _tests(
    model: Result, chosen: dict[str, InferenceMethod], options: dict[str, Any], asked: Hypothesis
) -> Comparison:
    if isinstance(model, Testable):
        methods = chosen or {_OWN: model._chosen(None, **options)}
        return model._compared(methods, asked)
    test = model.overall if isinstance(model, Synthetic) else model
    test = replace(test, _hypothesis=replace(test._hypothesis, alpha=asked.alpha))
    test = test._with(test._hypothesis.notes)
    return Comparison({_OWN: test}, {}, {}, test.estimate, asked, test._context)


def _estimates(model: Result, tests: Comparison) -> dict[str, float]:
    """The one under test comes first."""
    if isinstance(model, DiDResults):
        return model._estimation.coefficients
    name = model.term if isinstance(model, InferenceResult) else model._context.design.treatment
    return {name: tests._estimate}


def _event_rows(
    models: list[Result], alpha: float, places: list[int], stars: bool
) -> list[list[str]]:
    """Each event time's effect over its interval, and the pre-trend test."""
    studies = {n: model for n, model in enumerate(models) if isinstance(model, EventStudy)}
    cells: dict[int, list[list[str]]] = {}
    pretrend = [""] * len(models)
    for column, study in studies.items():
        for row in (
            (study if study._alpha == alpha else replace(study, _alpha=alpha))
            .to_frame()
            .itertuples()
        ):
            effect, ends = cells.setdefault(row.Index, [[""] * len(models), [""] * len(models)])
            marks = numerals.stars(row.pvalue) if stars else ""
            effect[column] = numerals.Numeral(numerals.number(row.estimate, places[column]) + marks)
            if not math.isnan(row.pvalue):
                ends[column] = numerals.pair(row.lower, row.upper, places[column])
        with contextlib.suppress(DiDError):
            pretrend[column] = numerals.probability(study.pretrend.pvalue)
    rows = [
        [title, *row]
        for time in sorted(cells)
        for title, row in zip((f"Event time {time}", ""), cells[time])
    ]
    return [*rows, ["Pre-trend p-value", *pretrend]] if any(pretrend) else rows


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
    asked: str,
    title: str,
    comparisons: list[Comparison],
    footnotes: Footnotes,
    places: list[int],
    stars: bool,
    baseline: float | None,
) -> list[list[str]]:
    method = "method chosen" if asked else "method"
    keys = ("interval", "as a probability", "p-value", "own estimate", method)
    rows: dict[str, list[str]] = {key: [""] * len(comparisons) for key in keys}
    for column, (comparison, decimals) in enumerate(zip(comparisons, places)):
        if name in comparison.undefined:
            rows["interval"][column] = f"undefined {footnotes.mark([comparison.undefined[name]])}"
        if name not in comparison.results:
            continue
        result, marks = comparison.results[name], footnotes.mark(comparison._footnotes(name))
        rows["interval"][column] = numerals.pair(*result.conf_int(), decimals)
        pvalue = numerals.probability(result.pvalue, stars)
        rows["p-value"][column] = numerals.Numeral(f"{pvalue} {marks}".strip())
        if result.method != asked:
            rows[method][column] = result.method
        if comparison._has_own_estimate(name):
            rows["own estimate"][column] = numerals.number(result.estimate, decimals)
        if baseline is not None and result._context.first_step in LINKS:
            _, lower, upper = result.probability_change(baseline)
            rows["as a probability"][column] = numerals.pair(lower, upper, max(decimals, 3), "[]")
    return [[title if key == "interval" else key, *rows[key]] for key in keys if any(rows[key])]
