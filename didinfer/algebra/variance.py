"""Fits the variance ``A + B z`` to squared errors, where ``z`` is one over a cluster's size.

``z`` and ``squares`` are vectors with one entry for each cluster.
"""

from __future__ import annotations

import numpy as np

from didinfer.arrays import Floats, ratio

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


def reweighted_line(z: Floats, squares: Floats, leave_out: bool = False) -> tuple[Floats, Floats]:
    """``A, B >= 0``, with each square weighted by one over its fitted value squared.

    With `leave_out` the vectors have an entry for each cluster, fitted without that cluster, and a
    last entry fitted to all. Otherwise they have only that last entry.
    """
    weight = np.ones(len(z))
    for step in range(_REWEIGHTINGS + 1):
        terms = weight * np.array([np.ones(len(z)), z, z**2, squares, z * squares])
        sums = terms.sum(axis=1, keepdims=True)
        if leave_out and step == _REWEIGHTINGS:
            sums = np.hstack([sums - terms, sums])
        total, first, second, level, cross = sums
        spread = second - first**2 / total
        slope = ratio(cross - first * level / total, spread * (spread > 1e-12 * second))
        slope = np.clip(slope, 0, cross / second)
        intercept = np.where(slope < cross / second, (level - slope * first) / total, 0)
        fitted = intercept[-1] + slope[-1] * z
        weight = 1 / np.maximum(fitted / (fitted.mean() or 1), 1e-3) ** 2
    return intercept, slope
