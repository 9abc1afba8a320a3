"""Whether the treated clusters were as volatile as the controls before the law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from didinfer.arrays import median
from didinfer.fit.fit import Fit


@dataclass(frozen=True)
class Likeness:
    """How the treated clusters' standard deviation compares with the controls'.

    `ratio` is to the median control's, and `pooled_ratio` to the controls' root mean square.
    `rank` is the share of clusters that are at least as volatile as the treated are on average.
    `pvalue` is the chance, among like clusters, of treated ones at least this volatile.
    """

    ratio: float
    pooled_ratio: float
    rank: float
    pvalue: float


def likeness(fit: Fit, net_of_size: bool = False, bound: float = 1.0) -> Likeness | None:
    """None if it cannot be told. The p-value allows the treated `bound` times the deviation."""
    volatility, treated = fit.volatility, fit.panel.treated
    v, known = volatility.variance, volatility.known
    if not (known & treated).any() or (known & ~treated).sum() < 2:
        return None
    if net_of_size and volatility.inverse_size is not None:
        a, b = volatility.size_line
        v = v / (a + b * volatility.inverse_size)
    own, others = v[known & treated], v[known & ~treated]
    if median(others) <= 1e-12 * v.mean():
        return None
    # Cube roots of variances are close to normal, and a few wild clusters do not move a median.
    roots = np.cbrt(own / bound**2), np.cbrt(others)
    large = roots[int(len(others) >= len(own))]
    centre = median(large)
    spread = max(
        1.4826 * median(np.abs(large - centre)),
        centre * (2 / 9 / volatility.effective_df) ** 0.5,
    )
    if min(len(own), len(others)) > 2:
        spread = max(spread, float(np.concatenate([r - r.mean() for r in roots]).std()))
    gap = roots[0].mean() - (roots[1].mean() if len(own) > 2 else median(roots[1]))
    statistic = gap / max(spread * np.sqrt(1 / len(own) + 1 / len(others)), 1e-300)
    return Likeness(
        float(np.sqrt(median(own) / median(others))),
        float(np.sqrt(own.mean() / others.mean())),
        float(np.mean(v[known] >= own.mean() * (1 - 1e-9))),
        float(special.stdtr(known.sum() - 2, -statistic)),
    )
