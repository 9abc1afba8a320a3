"""Refuse arithmetic that a formula would read as something else: there, x^2 is x and y - x is y."""

from __future__ import annotations

import re
from collections.abc import Callable

from formulaic.parser.types import Term

from didinfer.errors import DiDError
from didinfer.formula.text import split_outside

Parser = Callable[[str], list[Term]]

_NUMBER = re.compile(r"[\d.]+")


def _refusal(text: str) -> DiDError:
    code = text.replace("^", "**").replace(":", "*")
    nesting = " To nest b in a, write a + a:b." * (len(split_outside(text, "/")) > 1)
    return DiDError(f"In a formula, {text!r} is not arithmetic. Write I({code}).{nesting}")


def _unwrap(text: str) -> str:
    """Remove parentheses that hold the whole text."""
    while text.startswith("(") and text.endswith(")"):
        if any(len(split_outside(text, sign)) > 1 for sign in "+-*/:^"):
            break
        text = text[1:-1].strip()
    return text


def check_outcome(text: str) -> None:
    text = _unwrap(text)
    if any(len(split_outside(text, sign)) > 1 for sign in "-*/^"):
        raise _refusal(text)


def check_regressors(text: str, parse: Parser) -> None:
    """Walk the operators from the loosest to the tightest."""
    text = _unwrap(text.replace("**", "^"))
    sign = next((sign for sign in "+-*/:^" if len(split_outside(text, sign)) > 1), None)
    if sign is None:
        return
    parts = split_outside(text, sign)
    if sign == "+":
        parts = _without_removals(parts, parse)
    elif _is_idle(sign, parts, parse):
        raise _refusal(text)
    for part in parts:
        check_regressors(part, parse)


def _without_removals(parts: list[str], parse: Parser) -> list[str]:
    """In a sum, ``- b`` may remove a term that any earlier part brought in."""
    operands: list[str] = []
    for position, part in enumerate(parts):
        first, *removed = split_outside(part, "-")
        earlier = " + ".join(filter(None, [*parts[:position], first]))
        if removed and earlier and _is_idle("-", [earlier, *removed], parse):
            raise _refusal(part)
        operands += [first, *removed]
    return operands


def _is_idle(sign: str, parts: list[str], parse: Parser) -> bool:
    if sign == "^":
        return parse(parts[0]) == parse("^".join(parts))
    if sign == "-":
        present = set(parse(parts[0]))
        return any(part != "1" and not present & set(parse(part)) for part in parts[1:])
    if sign == "/" and not parts[0].startswith("C("):
        return True
    operands = list(map(_unwrap, parts))
    return len(set(operands)) < len(operands) or any(map(_NUMBER.fullmatch, operands))
