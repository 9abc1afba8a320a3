"""Each cluster's relative variance, from its size and its volatility before the law."""

from __future__ import annotations

import numpy as np

from didinfer.algebra.variance import is_constant, reweighted_line
from didinfer.arrays import Bools, Floats
from didinfer.errors import counted
from didinfer.fit.volatility import Volatility


def pooling_for(df: int) -> float:
    """How far to trust the typical cluster's volatility over each one's own."""
    return min(1.0, max(0.3, 1.7 / (df + 1)))


def size_scale(
    volatility: Volatility, squares: Floats, z: Floats | None, donors: Bools
) -> Floats | None:
    """``g``, by contrast and cluster, from the donors' `squares`; None if sizes say nothing."""
    if z is None or donors.sum(axis=1).min() < 4:
        return None
    if all(is_constant(inverse[used]) for inverse, used in zip(z, donors)):
        return None
    # Sampling noise is at most as large a part of a contrast as of a single period.
    most = np.inf
    if not volatility.problem:
        constant, sampling = volatility.size_line
        most = sampling / constant if constant > 0 else np.inf
    scales = []
    for row, inverse, used in zip(squares, z, donors):
        if np.count_nonzero(row[used] > 1e-12 * row[used].mean()) < 2:
            return None
        left_out = np.where(used, np.cumsum(used) - 1, -1)
        a, b = (part[left_out] for part in reweighted_line(inverse[used], row[used], True))
        middle = np.median(inverse[used])
        level = a + b * middle
        slope = np.minimum(b, level / (middle + 1 / most) if most > 0 else 0)
        scale = level + slope * (inverse - middle)
        scales.append(np.maximum(scale / scale[used].mean(), 1e-8))
    return np.array(scales)


def relative_variance(
    volatility: Volatility, by_size: Floats | None, pooling: float, cap: Bools | None = None
) -> tuple[Floats, list[str]]:
    """``h^2`` up to a factor, with notes. None counts as over three times the wildest in `cap`."""
    v = volatility.variance
    scale = np.ones((1, len(v))) if by_size is None else by_size
    if volatility.problem:
        basis = (
            "every cluster has the same scale" if by_size is None else "size alone sets the scale"
        )
        return scale, [f"Volatility cannot be measured: {volatility.problem}. So {basis}."]
    if by_size is None or volatility.inverse_size is None:
        typical = volatility.typical
    else:
        a, b = volatility.size_line
        typical = a + b * volatility.inverse_size
    own = np.where(volatility.known, v / typical, 1)
    if cap is not None:
        own = np.minimum(own, 3 * own[cap].max())
    notes = [
        f"Volatility is from the {counted(volatility.n_periods, 'period')} before any adoption, "
        f"with a pooling of {pooling:.2g}."
    ]
    if lacking := int((~volatility.known).sum()):
        notes.append(
            f"It is taken as typical in {counted(lacking, 'cluster')} with too few of them."
        )
    return scale * np.maximum(pooling + (1 - pooling) * own, 1e-8), notes
