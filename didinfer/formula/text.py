"""Split ``outcome ~ regressors | effects`` into its parts."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from didinfer.errors import DiDError, unknown

EXAMPLE = "'y ~ treat + x | unit + year'"


@dataclass(frozen=True)
class Grouping:
    """A fixed effect, cluster or period, as written: ``a``, ``a^b`` or ``a[t]``.

    Its levels are the combinations of `columns`. Each level has an intercept, and a slope on each
    column in `slopes`.
    """

    columns: tuple[str, ...]
    slopes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return "^".join(self.columns)

    @property
    def name(self) -> str:
        return self.label + (f"[{', '.join(self.slopes)}]" if self.slopes else "")


def split_outside(text: str, separator: str) -> list[str]:
    """Split at each separator that is outside brackets, quotes and backticks."""
    parts, start, depth, quote = [], 0, 0, ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
    if quote or (depth and separator != "["):
        raise DiDError(
            f"Unbalanced brackets or quotes were found in {text!r}. Check that each one is closed."
        )
    return [*parts, text[start:].strip()]


def column_name(text: str, columns: Collection[str]) -> str:
    """The column that `text` names, with or without backticks."""
    if not isinstance(text, str):
        raise DiDError(
            f"The name of a column is needed here, but a {type(text).__name__} was given."
        )
    name = text if text in columns else re.sub(r"^(?:C\((.*)\))$", r"\1", text).strip("`")
    if name not in columns:
        raise unknown("column", name, columns)
    return name


def parse_grouping(text: str, columns: Collection[str]) -> Grouping:
    """Read ``a``, ``a^b`` or ``a[t]``."""
    if not isinstance(text, str) or text in columns:
        return Grouping((column_name(text, columns),))
    head, *tail = split_outside(text, "[")
    if tail and (len(tail) > 1 or not tail[0].endswith("]")):
        raise DiDError(
            f"The fixed effect {text!r} cannot be read. Write a column name, a^b for an "
            "interaction, or a[t] for a trend in t for each level of a."
        )
    if head not in columns and any(len(split_outside(head, sign)) > 1 for sign in ":*"):
        raise DiDError(
            f"The fixed effect {text!r} cannot be read. Write a^b for an interaction, or a[t] for "
            "a trend in t for each level of a."
        )
    slopes = split_outside(tail[0][:-1], ",") if tail else []
    return Grouping(
        tuple(column_name(name, columns) for name in split_outside(head, "^")),
        tuple(column_name(name, columns) for name in slopes),
    )


def split_formula(formula: str) -> tuple[str, str, list[str]]:
    """The outcome, the regressors and a list of the fixed effects, all as text."""
    if not isinstance(formula, str):
        raise DiDError(f"The formula must be text such as {EXAMPLE}; got {type(formula).__name__}.")
    sides = split_outside(formula, "~")
    if len(sides) != 2 or not sides[0]:
        raise DiDError(f"The formula needs an outcome and one '~', as in {EXAMPLE}.")
    parts = split_outside(sides[1], "|")
    if len(parts) > 2:
        raise DiDError(
            "The formula has more than one '|'. Instruments are not supported. Join fixed effects "
            f"with '+', as in {EXAMPLE}."
        )
    effects = split_outside(parts[1], "+") if len(parts) == 2 else []
    if not parts[0] or not all(effects):
        raise DiDError(
            f"The formula has an empty term next to '|' or '+'. It should look like {EXAMPLE}."
        )
    return sides[0], parts[0], effects


def two_way_advice(names: Sequence[str]) -> str:
    return (
        "The model's cluster is the single level at which the policy is set, so fit the model "
        f"without cluster=. Afterwards, infer('cluster', cluster={list(names)!r}) clusters in two "
        f"ways, and infer('cluster', cluster={'^'.join(names)!r}) clusters by each combination."
    )


def cluster_ways(text: Any, columns: Collection[str]) -> list[str]:
    """The dimensions of multi-way clustering, given as a list or as ``"a + b"``."""
    ways = list(text) if isinstance(text, (list, tuple)) else [text]
    if not ways or not all(isinstance(way, str) for way in ways):
        raise DiDError(
            "Here cluster takes the names of columns. To cluster by a Series or an array, call "
            "fit(cov_type='cluster', cov_kwds={'groups': ...})."
        )
    plain = len(ways) > 1 or ways[0].strip("`") in columns
    return list(dict.fromkeys(ways if plain else split_outside(ways[0], "+")))


def parse_cluster(text: Any, columns: Collection[str]) -> Grouping:
    """Read ``a`` or ``a^b``, alone or in a list of one."""
    text, *others = ways = cluster_ways(text, columns)
    if others:
        raise DiDError(f"cluster= must name one grouping. {two_way_advice(ways)}")
    grouping = parse_grouping(text, columns)
    if grouping.slopes:
        raise DiDError(
            f"The cluster {text!r} includes a trend, which belongs in the formula. Name one "
            "column, or two as in 'state^group'."
        )
    return grouping
