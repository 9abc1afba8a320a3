"""Fit ``A + B z`` to squared errors, where ``z`` is one over the size."""

from __future__ import annotations

import numpy as np

from didinfer.arrays import Floats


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
    """``A, B >= 0`` by least squares. With two coefficients the negative one goes to zero."""
    intercept, slope = line(z, squares)
    if slope < 0:
        return float(squares.mean()), 0.0
    if intercept < 0:
        return 0.0, float(z @ squares / (z @ z))
    return intercept, slope
