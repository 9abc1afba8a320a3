"""Test several linear constraints together, from a covariance or from draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from didinfer.arrays import Floats, ratio
from didinfer.errors import DiDError
from didinfer.inference.draws import rank_pvalue
from didinfer.inference.picks import resample_sums


class JointTest(NamedTuple):
    """An F statistic, its denominator degrees of freedom if it has any, and its p-value."""

    statistic: float
    df_denom: float | None
    pvalue: float
    notes: Sequence[str] = ()


def quadratic_form(gap: Floats, variance: Floats) -> float:
    """``gap' variance^-1 gap``, for coefficients of any scale."""
    scale = np.sqrt(np.maximum(variance.diagonal(), 0))
    correlation = ratio(variance, np.outer(scale, scale))
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise DiDError(
            "The covariance of the constraints is singular, because too few clusters carry "
            "information on them. Test fewer at once, or with few treated clusters use "
            "unit_effects()."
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
                f"The joint CR2 test is undefined: it has {df:.3g} degrees of freedom, and {q} "
                f"constraints need more than {q - 1}. Test fewer, or use method='wild'."
            )
        wald, df = wald * (df - q + 1) / df, df - q + 1
    return JointTest(wald / q, float(df), float(special.fdtrc(q, df, wald / q)), notes)


def wald_from_controls(
    gap: Floats, constraints: Floats, tables: Sequence[Floats], reps: int, seed: int
) -> JointTest:
    """Rank the Wald statistic among draws, for estimates whose errors are independent.

    `tables` holds each estimate's possible errors, and `gap` is ``constraints @ estimates`` less
    its value under the null.
    """
    root = np.linalg.cholesky((constraints * [np.mean(t**2) for t in tables]) @ constraints.T)
    whitened = np.linalg.solve(root, constraints)
    parts = [np.outer(table, column) for table, column in zip(tables, whitened.T) if column.any()]
    draws, how = resample_sums(parts, reps, seed)
    wald = float((np.linalg.solve(root, gap) ** 2).sum())
    return JointTest(wald / len(gap), None, rank_pvalue(wald, (draws**2).sum(axis=1)), [how])
