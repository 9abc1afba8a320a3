"""The left of ``|`` as formulaic terms, and which of them is the treatment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from didinfer.errors import DiDError, unknown
from didinfer.formula.arithmetic import check_outcome, check_regressors
from didinfer.formula.text import split_outside


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def term_name(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _parse(text: str) -> list[Term]:
    try:
        parsed: Any = Formula(text, _ordering="none")  # type: ignore[abstract]
    except (FormulaicError, SyntaxError) as error:
        raise DiDError(f"Cannot read {text!r}: {str(error).splitlines()[0]}") from error
    return [term for term in parsed if term.degree]


@dataclass(frozen=True)
class Terms:
    """`treatment` is None where the user `requested` one column of a wider term.

    `main_effect` is the first term of an ``a*b`` whose product became the treatment by default.
    """

    outcome: Term
    regressors: list[Term]
    treatment: Term | None
    requested: str | None
    main_effect: str | None

    @classmethod
    def parse(
        cls, outcome: str, regressors: str, treatment: str | None, available: Collection[str]
    ) -> Terms:
        check_outcome(outcome)
        check_regressors(regressors, _parse)
        outcomes, terms = _parse(outcome), _parse(regressors)
        pieces = [piece for piece in split_outside(regressors, "+") if piece]
        if len(outcomes) != 1:
            raise DiDError(
                f"The formula needs exactly one outcome; got {outcome!r}. Put arithmetic in I(...)."
            )
        if not terms:
            raise DiDError("The formula has no regressor. Put the treatment first after '~'.")
        if outcomes[0] in terms:
            raise DiDError(f"The outcome {outcome!r} is also among the regressors.")
        for factor in (factor for term in (*outcomes, *terms) for factor in term.factors):
            if is_column(factor) and factor.expr not in available:
                raise unknown("column", factor.expr, available)
        if treatment is not None:
            return cls(outcomes[0], terms, _named_term(treatment, terms), treatment, None)
        # The first piece as typed; of a*b, that is the product.
        typed = next(kept for piece in pieces if (kept := [t for t in _parse(piece) if t in terms]))
        chosen = terms[terms.index(max(typed, key=lambda term: term.degree))]
        return cls(
            outcomes[0], terms, chosen, None, None if typed[0] == chosen else term_name(typed[0])
        )

    @property
    def ordered(self) -> list[Term]:
        """The treatment, the covariates as typed, then the outcome."""
        return [*sorted(self.regressors, key=lambda term: term != self.treatment), self.outcome]

    @property
    def likelier_treatment(self) -> str | None:
        """A product among the regressors that holds the treatment, as a:b holds a."""
        own = set(self.treatment.factors) if self.treatment else None
        return next((term_name(t) for t in self.regressors if own and own < set(t.factors)), None)

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.ordered for factor in term.factors))


def _named_term(treatment: str, terms: list[Term]) -> Term | None:
    if not isinstance(treatment, str):
        raise DiDError(f"treatment must name a regressor; got a {type(treatment).__name__}.")
    chosen = next((term for term in terms if term_name(term) == treatment), None)
    if chosen is not None or "[" in treatment:
        return chosen
    named = max(_parse(treatment), key=lambda term: term.degree, default=None)
    if named is None or named not in terms:
        raise unknown("regressor", treatment, map(term_name, terms))
    return terms[terms.index(named)]
