"""Read linear constraints on coefficients.

formulaic has a parser for these, but it cannot read ``a = -1`` or ``a = 1e-3``.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import DiDError, listing, unknown


def read_constraints(
    spec: Any, names: Sequence[str], dropped: Sequence[str] = (), joint: bool = True
) -> tuple[Floats, Floats]:
    """``C`` and ``d`` of ``C b = d``, from text, a matrix, or a pair of matrix and values."""
    if isinstance(spec, list) and spec and all(isinstance(part, str) for part in spec):
        spec = ", ".join(spec)
    try:
        matrix, values = (
            _read_text(spec, names, dropped) if isinstance(spec, str) else _read_matrix(spec, names)
        )
    except DiDError:
        raise
    except (SyntaxError, ValueError, TypeError) as error:
        raise DiDError(
            f"Cannot read the constraints {spec!r}. Write linear ones, such as 'a = 0, b = c'."
        ) from error
    if matrix.shape != (len(values), len(names)) or not len(values):
        raise DiDError(
            f"The constraints need one column for each of {listing(names)} and one value for "
            f"each row; got a matrix of shape {matrix.shape} and {len(values)} values."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise DiDError("The constraints hold values that are not finite.")
    if not matrix.any(axis=1).all():
        raise DiDError("A constraint holds no coefficient, so it is redundant or false. Remove it.")
    if joint and np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=1)[:, None]) < len(matrix):
        raise DiDError("The constraints are redundant or contradict each other. Remove one.")
    return matrix, values


def _read_matrix(spec: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    paired = isinstance(spec, tuple) and len(spec) == 2
    paired = paired and (np.ndim(spec[0]) == 2 or np.ndim(spec[0]) > np.ndim(spec[1]))
    rows = spec[0] if paired else spec
    rows = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    if isinstance(rows, pd.DataFrame) and not isinstance(rows.columns, pd.RangeIndex):
        rows = rows.rename(columns=str)
        for label in rows.columns.difference(names):
            raise unknown("term", label, names)
        rows = rows.reindex(columns=names, fill_value=0)
    matrix = np.atleast_2d(np.asarray(rows, dtype=float))
    return matrix, np.asarray(spec[1] if paired else np.zeros(len(matrix)), dtype=float).ravel()


def _read_text(text: str, names: Sequence[str], dropped: Sequence[str]) -> tuple[Floats, Floats]:
    # Names such as C(g)[T.2] would read as expressions, so each is swapped for a plain one.
    plain = {name: f"_{position}" for position, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    swapped = re.sub(rf"(?<![\w.])(`?)({pattern})\1(?![\w.])", lambda m: plain[m[2]], text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*", swapped):
        if word in dropped:
            raise DiDError(
                f"{word!r} was dropped, because the fixed effects or other regressors explain it."
            )
        if word not in plain.values():
            raise unknown("term", word, names)
    rows = []
    for piece in swapped.split(","):
        constraint = re.sub(r"^\s*\(([^()]*=[^()]*)\)\s*$", r"\1", piece)
        sides = [
            _linear(ast.parse(side.strip(), mode="eval").body, len(names))
            for side in re.split("==?", constraint)
        ]
        # a = b = 0 is two constraints, and a lone expression is compared with zero.
        rows += [side - sides[-1] for side in sides[:-1]] or sides
    return np.array(rows)[:, :-1], -np.array(rows)[:, -1]


def _linear(node: ast.expr, k: int) -> Floats:
    """The expression's coefficient on each of `k` terms, then its constant."""
    if isinstance(node, ast.Name):
        return np.eye(1, k + 1, int(node.id[1:]))[0]
    if isinstance(node, ast.Constant) and isinstance(node.value, (int, float)):
        return np.append(np.zeros(k), node.value)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, (ast.UAdd, ast.USub)):
        return _linear(node.operand, k) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _linear(node.left, k), _linear(node.right, k)
        if isinstance(node.op, (ast.Add, ast.Sub)):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
            return left / right[-1]
    raise ValueError("not linear")
