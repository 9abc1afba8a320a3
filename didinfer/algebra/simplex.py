"""Least squares over weights that are non-negative and sum to one, solved exactly."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from didinfer.arrays import Floats

# Up to this many weights, writing the penalty out as rows is the quickest way.
_FEW = 60


def simplex_weights(columns: Floats, target: Floats, penalty: float) -> Floats:
    """Minimise ``|columns @ w - target|^2 + penalty |w|^2``.

    Notes
    -----
    As the weights sum to one, the objective is ``|C w|^2`` for ``C = columns - target``. The
    non-negative ``u`` that minimises ``|C u|^2 + (sum u - 1)^2`` is a multiple of the answer.
    """
    gaps, n = columns - target[:, None], columns.shape[1]
    unit = float(np.einsum("ij,ij->", gaps, gaps)) / n + penalty
    if unit == 0:
        return np.full(n, 1 / n)
    design, ridge = np.vstack([gaps / np.sqrt(unit), np.ones(n)]), penalty / unit
    found, faint = None, ridge < 1e-9 and n > len(design)
    if faint:
        found = _nonnegative(design)
        # Only where many weights fit exactly does so faint a penalty choose among them.
        if np.linalg.norm(design[:-1] @ found) < 1e-7:
            found = None
    if found is None and (faint or n > _FEW):
        found = _dual_newton(design, ridge)
    if found is None:
        found = _nonnegative(np.vstack([np.sqrt(ridge) * np.eye(n), design]))
    return np.asarray(found / found.sum())


def _nonnegative(design: Floats) -> Floats:
    goal = np.zeros(len(design))
    goal[-1] = 1
    return np.asarray(optimize.nnls(design, goal, maxiter=30 * design.shape[1] + 100)[0])


def _dual_newton(design: Floats, ridge: float) -> Floats | None:
    """The solution is ``max(design' v, 0)`` for a ``v`` as short as the rows. None if it stalls.

    The dual objective is piecewise quadratic, so a step that keeps the active set is exact.
    """
    goal, damping = np.zeros(len(design)), max(ridge, 1e-14) * np.eye(len(design))
    goal[-1] = 1

    def objective(v: Floats) -> float:
        u = np.maximum(v @ design, 0)
        return float((u @ u + v @ damping @ v) / 2 - v[-1])

    dual, value, active = np.zeros(len(design)), 0.0, np.ones(design.shape[1], dtype=bool)
    for _ in range(60):
        part = design[:, active]
        step = np.linalg.solve(part @ part.T + damping, goal) - dual
        levels = (dual + step) @ design
        if np.array_equal(levels > 0, active):
            return np.asarray(np.maximum(levels, 0))
        while (lower := objective(dual + step)) >= value:
            step /= 2
            if np.abs(step).max() <= 1e-14 * np.abs(dual).max(initial=1e-100):
                return None
        dual, value = dual + step, lower
        active = dual @ design > 0
    return None
