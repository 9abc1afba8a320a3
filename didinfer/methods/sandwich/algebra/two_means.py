"""CR2 in closed form for a difference of two weighted means, with one value for each cluster."""

from __future__ import annotations

import numpy as np

from didinfer.arrays import Bools, Floats
from didinfer.errors import DiDError
from didinfer.inference.method import Covariance
from didinfer.methods.sandwich.algebra.leverage import NULL_EIGENVALUE
from didinfer.methods.sandwich.algebra.satterthwaite import UNDEFINED


def two_means_cr2(influence: Floats, share: Floats, treated: Bools) -> Covariance:
    """The variance and Satterthwaite's degrees of freedom. Each argument is by cluster.

    The shares ``s`` sum to one among the treated, and again among the controls. On each side let
    ``S = sum s^2``. A residual then has the variance ``b = 1 - 2 s + S``, and CR2 is
    ``sum influence^2 / b``. The degrees of freedom are ``(trace P)^2 / sum P_ij^2``, where
    ``P_ij = s_i s_j ([i = j] - s_i - s_j + S) / sqrt(b_i b_j)`` within a side.
    """
    variance = trace = squares = 0.0
    for side in (treated, ~treated):
        s = share[side]
        if len(s) < 2:
            continue
        u = s @ s / 2 - s
        b, top = 1 + 2 * u, s.argmax()
        if b[top] < NULL_EIGENVALUE:  # Only the largest share can be this close to one.
            b[top] = np.inf
        variance += influence[side] ** 2 @ (1 / b)
        h = s * s / b
        diagonal = s * s
        diagonal[top] *= b[top] < np.inf
        trace += diagonal.sum()
        # The largest share's pairs are summed apart, or they would cancel in the sum over all.
        largest, h[top] = h[top], 0
        hu = h * u
        squares += diagonal @ diagonal + 2 * largest * (h @ (u + u[top]) ** 2)
        squares += 2 * h.sum() * (hu @ u) + 2 * hu.sum() ** 2 - 4 * hu @ hu
    if not trace:
        raise DiDError(UNDEFINED)
    return Covariance(np.array([[variance]]), float(trace**2 / squares), hotelling=True)
