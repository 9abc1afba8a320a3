"""Parse the part of a formula before ``|``, and decide which term is the treatment."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from didinfer.errors import DiDError, unknown
from didinfer.formula.arithmetic import check_outcome, check_regressors
from didinfer.formula.text import split_outside

# formulaic takes a column named 1 for the intercept, so that name keeps its backticks.
_ONE, _STAND_IN = "`1`", "_column_named_one"


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def factor_name(factor: Factor) -> str:
    return "1" if factor.expr == _ONE else factor.expr


def term_name(term: Term) -> str:
    return ":".join(map(factor_name, term.factors))


def category_column(factor: Factor) -> str | None:
    """The column that ``C(column)`` or ``C(column, contrasts)`` names."""
    found = re.fullmatch(r"C\(\s*(?:`([^`]*)`|(\w+))\s*(,.*)?\)", factor.expr)
    return (found[1] or found[2]) if found and not is_column(factor) else None


@lru_cache(maxsize=64)
def _parse(text: str, check: Callable[[Any], None] | None = None) -> tuple[Term, ...]:
    safe = text.replace(_ONE, _STAND_IN)
    try:
        if check is not None:
            check(DefaultFormulaParser(include_intercept=False).get_ast(safe))
        parsed: Any = Formula(safe, _ordering="none")  # type: ignore[abstract]
    except (FormulaicError, SyntaxError) as error:
        raise DiDError(
            f"The formula cannot be read at {text!r}: {str(error).splitlines()[0]}"
        ) from error
    return tuple(
        Term(Factor(f.expr.replace(_STAND_IN, _ONE), eval_method=f.eval_method) for f in t.factors)
        for t in parsed
        if t.degree
    )


@dataclass(frozen=True)
class Terms:
    """The outcome, the regressors, and the regressor that is the treatment.

    `requested` is the user's ``treatment=``. `treatment` is None if that names one column of a term
    with several columns. If the formula starts with ``a*b`` and the interaction became the
    treatment by default, `main_effect` is ``a``.
    """

    outcome: Term
    regressors: list[Term]
    treatment: Term | None
    requested: str | None
    main_effect: str | None

    @classmethod
    def choose(
        cls, outcome: Term, terms: list[Term], text: str, treatment: str | None = None
    ) -> Terms:
        """Find the treatment among `terms`, which were typed as `text`."""
        if not terms:
            raise DiDError("The formula has no regressor. Put the treatment first after '~'.")
        if treatment is not None:
            return cls(outcome, terms, _named_term(treatment, terms), treatment, None)
        # The treatment is the first term as typed. For a*b, it is the interaction a:b.
        pieces = filter(None, split_outside(text, "+"))
        typed = next(kept for piece in pieces if (kept := [t for t in _parse(piece) if t in terms]))
        chosen = terms[terms.index(max(typed, key=lambda term: term.degree))]
        return cls(
            outcome, terms, chosen, None, None if typed[0] == chosen else term_name(typed[0])
        )

    @property
    def ordered(self) -> list[Term]:
        """The treatment, the covariates as typed, then the outcome."""
        return [*sorted(self.regressors, key=lambda term: term != self.treatment), self.outcome]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.ordered for factor in term.factors))


def parse_terms(
    outcome: str, regressors: str, available: Collection[str]
) -> tuple[Term, list[Term]]:
    listed = re.fullmatch(r"(?:c|cbind)?[(\[](.*)[)\]]", outcome)
    several = len(split_outside(listed[1] if listed and ")" not in listed[1] else outcome, ",")) > 1
    outcomes = () if several and outcome not in available else _parse(outcome, check_outcome)
    if len(outcomes) != 1:
        raise DiDError(
            f"The formula needs exactly one outcome, but it has {outcome!r}. For several outcomes, "
            "fit one model for each, and pass the list of results to didinfer.adjust_pvalues() to "
            "correct for multiple testing. For a sum of columns, write I(a + b)."
        )
    terms = _parse(regressors, check_regressors)
    if outcomes[0] in terms:
        raise DiDError(
            f"The outcome {outcome!r} is also among the regressors. Remove it from the right of "
            "'~'."
        )
    for factor in (factor for term in (*outcomes, *terms) for factor in term.factors):
        if is_column(factor) and factor_name(factor) not in available:
            raise unknown("column", factor_name(factor), available)
    return outcomes[0], list(terms)


def _named_term(treatment: str, terms: list[Term]) -> Term | None:
    if not isinstance(treatment, str):
        raise DiDError(
            "treatment= must be the name of a regressor in the formula, but it is a "
            f"{type(treatment).__name__}."
        )
    chosen = next((term for term in terms if term_name(term) == treatment), None)
    if chosen is not None or "[" in treatment:
        return chosen
    named = max(_parse(treatment), key=lambda term: term.degree, default=None)
    if named is None or named not in terms:
        raise unknown("regressor", treatment, map(term_name, terms))
    return terms[terms.index(named)]
