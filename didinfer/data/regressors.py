"""Evaluate the outcome and the regressors with formulaic."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from didinfer.arrays import Floats, Ints
from didinfer.data.formula import split_outside
from didinfer.data.labels import code_labels
from didinfer.data.numeric import as_numbers, refuse_disguised_numbers, require_numbers
from didinfer.data.table import Table
from didinfer.errors import DiDError, listing, unknown


def _is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def _parse(text: str) -> list[Term]:
    try:
        parsed: Any = Formula(text, _ordering="none")  # type: ignore[abstract]
    except (FormulaicError, SyntaxError) as error:
        raise DiDError(f"Cannot read {text!r}: {str(error).splitlines()[0]}") from error
    return [term for term in parsed if term.degree]


def _factor_columns(factor: Factor, available: Collection[str]) -> list[str]:
    if _is_column(factor):
        if factor.expr not in available:
            raise unknown("column", factor.expr, available)
        return [factor.expr]
    names = re.findall(r"`([^`]*)`", factor.expr)
    for node in ast.walk(ast.parse(re.sub(r"`[^`]*`", "_", factor.expr).strip())):
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
    return [name for name in names if name in available]


def term_name(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


@dataclass(frozen=True)
class Terms:
    """The left of ``|``. `treatment` is None where the user named a column of a wider term."""

    outcome: Term
    regressors: list[Term]
    treatment: Term | None
    requested: str | None
    available: Collection[str]

    @classmethod
    def parse(
        cls, outcome: str, regressors: str, treatment: str | None, available: Collection[str]
    ) -> Terms:
        outcomes, terms = _parse(outcome), _parse(regressors)
        if len(outcomes) != 1:
            raise DiDError(f"The formula needs exactly one outcome; got {outcome!r}.")
        if not terms:
            raise DiDError("The formula has no regressor. Put the treatment first after '~'.")
        if outcomes[0] in terms:
            raise DiDError(f"The outcome {outcome!r} is also among the regressors.")
        chosen: Term | None
        if treatment is None:
            # The first piece as typed; of a*b, that is the product.
            pieces = (_parse(piece) for piece in split_outside(regressors, "+") if piece)
            typed = next(kept for piece in pieces if (kept := [t for t in piece if t in terms]))
            chosen = terms[terms.index(max(typed, key=lambda term: term.degree))]
        elif not isinstance(treatment, str):
            raise DiDError(f"treatment must name a regressor; got a {type(treatment).__name__}.")
        else:
            chosen = next((term for term in terms if term_name(term) == treatment), None)
            if chosen is None and "[" not in treatment:
                named = max(_parse(treatment), key=lambda term: term.degree, default=None)
                if named is None or named not in terms:
                    raise unknown("regressor", treatment, map(term_name, terms))
                chosen = terms[terms.index(named)]
        return cls(outcomes[0], terms, chosen, treatment, available)

    @property
    def ordered(self) -> list[Term]:
        """The treatment, the covariates as typed, then the outcome."""
        return [*sorted(self.regressors, key=lambda term: term != self.treatment), self.outcome]

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.ordered for factor in term.factors]

    @property
    def columns(self) -> list[str]:
        used = (name for f in self.factors for name in _factor_columns(f, self.available))
        return list(dict.fromkeys(used))

    @property
    def plain(self) -> bool:
        """Whether every term is a column or a product of columns."""
        return self.treatment is not None and all(map(_is_column, self.factors))


def read_columns(terms: Terms, table: Table, notes: list[str]) -> dict[str, Any]:
    """Each column in use: an array of doubles, or a series with its blanks made missing."""
    bare = {factor.expr for factor in terms.factors if _is_column(factor)}
    policy = [f.expr for f in terms.treatment.factors] if terms.treatment else []
    columns: dict[str, Any] = {}
    for name in terms.columns:
        column = table[name]
        values = as_numbers(column)
        if values is None and name in [factor.expr for factor in terms.outcome.factors]:
            values = require_numbers(column, "outcome")
        elif values is None and name in policy:
            values = _labelled_treatment(column, notes)
        elif values is None:
            if name in bare and not isinstance(column.dtype, pd.CategoricalDtype):
                refuse_disguised_numbers(column)
            column = column.where(code_labels(column).codes >= 0)
        columns[name] = column if values is None else values
    return columns


def _labelled_treatment(column: pd.Series, notes: list[str]) -> Floats:
    """Read Stata's labelled 0 and 1. Without a declared order the sign would be a guess."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        if len(used.categories) == 2 and used.categories.dtype.kind == "O":
            off, on = used.categories
            notes.append(f"{column.name} is read as 0 for {off!r} and 1 for {on!r}.")
            return np.where(used.codes < 0, np.nan, used.codes.to_numpy(dtype=float))
    return require_numbers(column, "treatment")


def evaluate(
    terms: Terms,
    table: Table,
    columns: dict[str, Any],
    rows: Ints | None,
    context: Mapping[str, Any],
) -> tuple[list[str], list[Floats]]:
    """Names and values on `rows`: the treatment first, the outcome last."""
    if rows is not None:
        columns = {name: column.take(rows) for name, column in columns.items()}
    if terms.plain and all(isinstance(column, np.ndarray) for column in columns.values()):
        # A plain column needs no copy, which on millions of rows is most of the memory.
        values = []
        for term in terms.ordered:
            parts = [columns[factor.expr] for factor in term.factors]
            values.append(parts[0] if len(parts) == 1 else np.prod(parts, axis=0))
        return [term_name(term) for term in terms.ordered], values

    frame = pd.DataFrame({n: _for_formulaic(n, c, terms, table) for n, c in columns.items()})
    outcome = _materialize([terms.outcome], frame, context, terms.available)
    if outcome.shape[1] != 1 or "[" in outcome.columns[0].removeprefix(term_name(terms.outcome)):
        raise DiDError(f"The outcome {term_name(terms.outcome)!r} must be one numeric column.")
    matrix = _materialize(terms.regressors, frame, context, terms.available)
    first = _treatment_column(terms, matrix)
    names = [first, *(name for name in matrix.columns if name != first)]
    values = [matrix[name].to_numpy(dtype=float) for name in names]
    return [*names, outcome.columns[0]], [*values, outcome.iloc[:, 0].to_numpy(dtype=float)]


def _for_formulaic(name: str, column: Any, terms: Terms, table: Table) -> pd.Series:
    if isinstance(column, pd.Series):
        column = column.reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        return column if column.dtype.kind in "mM" else column.astype(object)
    # Doubles cannot overflow in a product, but logic and category names need whole numbers.
    uses = [f.expr for f in terms.factors if name in _factor_columns(f, terms.available)]
    if any(re.search(r"[|&~]|^C\(", use) for use in uses) and (column == np.round(column)).all():
        boolean = pd.api.types.infer_dtype(table[name]) == "boolean"
        return pd.Series(column.astype(bool if boolean else np.int64))
    return pd.Series(column, copy=False)


def _materialize(
    terms: list[Term], frame: pd.DataFrame, context: Mapping[str, Any], available: Collection[str]
) -> Any:
    """Build the terms beside an intercept, which the effects absorb, then drop it."""
    formula: Any = Formula([Term([Factor("1", eval_method="literal")]), *terms])  # type: ignore[abstract]
    try:
        with np.errstate(all="ignore"):
            matrix = formula.get_model_matrix(frame, context=context, na_action="ignore")
    except Exception as error:  # The formula runs the caller's code, which may raise anything.
        absent = re.search(r"name '(\w+)' is not defined", str(error))
        if absent:
            raise unknown("column or function", absent[1], available) from error
        raise DiDError(f"Cannot evaluate {listing(map(term_name, terms))}: {error}") from error
    by_term = {row.term: list(row.columns) for row in matrix.model_spec.structure}
    plain = pd.DataFrame(matrix)[[name for term in terms for name in by_term[term]]]
    for name, dtype in plain.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            require_numbers(plain[name], "term")
    plain.attrs["columns"] = {term_name(term): by_term[term] for term in terms}
    return plain


def _treatment_column(terms: Terms, matrix: pd.DataFrame) -> str:
    if terms.treatment is None:
        if terms.requested not in matrix.columns:
            raise unknown("regressor", terms.requested, matrix.columns)
        return str(terms.requested)
    name = term_name(terms.treatment)
    made = matrix.attrs["columns"][name]
    if not made:
        raise DiDError(f"The treatment {name!r} never changes: it has a single category.")
    if len(made) > 1:
        raise DiDError(
            f"The treatment {name!r} expands to {len(made)} columns ({listing(made)}). Name one "
            "with treatment=, or build a single numeric column."
        )
    return made[0]
