"""Read linear constraints, and test them from a covariance."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from didinfer.arrays import Floats, ratio
from didinfer.errors import DiDError, listing, unknown


class JointTest(NamedTuple):
    """An F statistic, its denominator degrees of freedom if it has any, and its p-value."""

    statistic: float
    df_denom: float | None
    pvalue: float
    notes: Sequence[str] = ()


def read_constraints(
    spec: Any, names: Sequence[str], dropped: Sequence[str] = ()
) -> tuple[Floats, Floats]:
    """``C`` and ``d`` of ``C b = d``, from text, a matrix, or a pair of matrix and values."""
    if isinstance(spec, list) and spec and all(isinstance(part, str) for part in spec):
        spec = ", ".join(spec)
    try:
        if isinstance(spec, str):
            matrix, values = _read_text(spec, names, dropped)
        else:
            paired = isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) == 2
            matrix = np.atleast_2d(np.asarray(spec[0] if paired else spec, dtype=float))
            values = np.asarray(spec[1] if paired else np.zeros(len(matrix)), dtype=float).ravel()
    except DiDError:
        raise
    except (FormulaicError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise DiDError(
            f"Cannot read the constraints {spec!r}. Write linear ones, such as 'a = 0, b = c'."
        ) from error
    if matrix.ndim != 2 or matrix.shape != (len(values), len(names)) or not len(values):
        raise DiDError(
            f"The constraints need one column for each of {listing(names)} and one value for "
            f"each row; got a matrix of shape {matrix.shape} and {len(values)} values."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise DiDError("The constraints hold values that are not finite.")
    scaled = ratio(matrix, np.abs(matrix).max(axis=1, keepdims=True))
    if np.linalg.matrix_rank(scaled) < len(matrix):
        raise DiDError("The constraints are redundant or contradict each other. Remove one.")
    return matrix, values


def _read_text(text: str, names: Sequence[str], dropped: Sequence[str]) -> tuple[Floats, Floats]:
    # Names such as C(g)[T.2] would read as expressions, so each is swapped for a plain one.
    plain = {name: f"term_{position}_" for position, name in enumerate(names)}
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    swapped = re.sub(rf"(?<![\w.])(`?)({pattern})\1(?![\w.])", lambda m: plain[m[2]], text)
    for word in re.findall(r"(?<![\w.])[^\W\d][\w.]*", swapped):
        if word in dropped:
            raise DiDError(f"{word!r} was dropped: the effects or other regressors explain it.")
        if word not in plain.values():
            raise unknown("term", word, names)
    parsed = LinearConstraints.from_spec(swapped, variable_names=list(plain.values()))
    return np.asarray(parsed.constraint_matrix, float), np.asarray(parsed.constraint_values, float)


def quadratic_form(gap: Floats, variance: Floats) -> float:
    """``gap' variance^-1 gap``, for coefficients of any scale."""
    scale = np.sqrt(np.maximum(variance.diagonal(), 0))
    correlation = ratio(variance, np.outer(scale, scale))
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise DiDError(
            "The covariance of the constraints is singular: too few clusters inform them. Test "
            "fewer at once, or use unit_effects() with few treated clusters."
        )
    return float(gap / scale @ np.linalg.solve(correlation, gap / scale))


def wald_f(
    gap: Floats,
    variance: Floats,
    degrees: Callable[[], float | None],
    hotelling: bool,
    notes: Sequence[str],
) -> JointTest:
    """The F test; with `hotelling`, Pustejovsky and Tipton's equation (12)."""
    q, wald, df = len(gap), quadratic_form(gap, variance), degrees()
    if df is None:
        return JointTest(wald / q, None, float(special.chdtrc(q, wald)), notes)
    if hotelling:
        if df <= q - 1:
            raise DiDError(
                f"The AHT test is undefined: its eta is {df:.3g}, and {q} constraints need more "
                f"than {q - 1}. Test fewer constraints, or use method='wild'."
            )
        wald, df = wald * (df - q + 1) / df, df - q + 1
    return JointTest(wald / q, float(df), float(special.fdtrc(q, df, wald / q)), notes)
