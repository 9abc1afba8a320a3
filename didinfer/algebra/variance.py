"""Fits the variance ``A + B z`` to squared errors, where ``z`` is one over a cluster's size.

``z`` and ``squares`` have one entry for each cluster.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from didinfer.arrays import Bools, Floats, ratio

_REWEIGHTINGS = 6


def is_constant(z: Floats) -> bool:
    return bool(np.ptp(z) <= 1e-9 * np.abs(z).max())


def line(z: Floats, squares: Floats) -> tuple[float, float]:
    """``A`` and ``B`` by least squares. With equal sizes, all the variance goes to ``A``."""
    if is_constant(z):
        return float(squares.mean()), 0.0
    centred = z - z.mean()
    slope = float(centred @ squares / (centred @ centred))
    return float(squares.mean() - slope * z.mean()), slope


def nonnegative_line(z: Floats, squares: Floats) -> tuple[float, float]:
    """``A, B >= 0`` by least squares. A coefficient that would be negative is set to zero."""
    intercept, slope = line(z, squares)
    if slope < 0:
        return float(squares.mean()), 0.0
    if intercept < 0:
        return 0.0, float(z @ squares / (z @ z))
    return intercept, slope


def reweighted_line(
    z: Floats, squares: Floats, used: Bools, leave_out: bool = False
) -> tuple[Floats, Floats]:
    """``A, B >= 0`` on the `used` clusters, with each square weighted by one over its fit squared.

    The arguments may be matrices, with one problem in each row. The results have one column, or,
    with `leave_out`, a column for each cluster that is fitted without that cluster.
    """
    z, squares = np.where(used, z, 0), np.where(used, squares, 0)
    count = used.sum(axis=-1, keepdims=True)
    weight: Any = 1.0
    moments = used * np.array([np.ones(z.shape), z, z**2, squares, z * squares])
    for step in range(_REWEIGHTINGS + 1):
        terms = weight * moments
        sums = terms.sum(axis=-1, keepdims=True)
        if leave_out and step == _REWEIGHTINGS:
            sums = sums - terms
        total, first, second, level, cross = sums
        spread = second - first**2 / total
        slope = ratio(cross - first * level / total, spread * (spread > 1e-12 * second))
        slope = np.minimum(np.maximum(slope, 0), cross / second)
        intercept = np.where(slope < cross / second, (level - slope * first) / total, 0)
        fitted = intercept + slope * z
        mean = (fitted * used).sum(axis=-1, keepdims=True) / count
        weight = 1 / np.maximum(ratio(fitted, mean), 1e-3) ** 2
    return intercept, slope
