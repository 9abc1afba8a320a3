"""CR2 for a long weighted panel, without decomposing a periods-by-periods matrix for each cluster.

The working model is the identity. In one cluster let ``W`` be the weights, and let ``P`` remove the
cluster's own effects under those weights. ``D`` holds the regressors and the period dummies. The
cluster's residuals then have the covariance

    ``B = P (I + D N D' - D M D' W P - W P D M D') P'``,

where ``M^-1 = sum D' W P D`` and ``N = M (sum D' P' W W P D) M`` sum over all clusters. CR2 needs
``B^(+1/2) W x`` for a regressor ``x``. The Lanczos method finds it from a few products with ``B``.
"""

from __future__ import annotations

import numpy as np

from didinfer import limits
from didinfer.algebra.kernel import Kernel
from didinfer.arrays import Bools, Floats, Ints, ratio, transposed
from didinfer.methods.sandwich.algebra.leverage import inverse_root
from didinfer.methods.sandwich.algebra.satterthwaite import Moments

# With fewer periods than this, dense blocks are as quick.
_FEWEST_PERIODS = 25
_STEPS = 24


def is_long_table(kernel: Kernel) -> bool:
    """Whether the data are a long cluster-by-period table with at most one row in each entry."""
    table, index = kernel.metric.table, kernel.cells.index
    if table is None or index.count.max() > 1:
        return False
    return len(table.weight) == index.n_clusters and table.weight.shape[1] >= _FEWEST_PERIODS


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("...it,...it->...i", left, right))


def _combine(coefficients: Floats, tables: Floats) -> Floats:
    return np.asarray(np.einsum("ki,kit->it", coefficients, tables))


class _Covariance:
    """Products with ``B``. Vectors are clusters by periods; `rows` says which clusters."""

    def __init__(self, kernel: Kernel) -> None:
        table, k = kernel.metric.table, len(kernel.names)
        assert table is not None
        weight, root = table.weight, table.root_weight
        self.weight, absorbed = weight, table.tables(kernel.absorbed)
        self.x, self.resid = absorbed[:-1], absorbed[-1]
        own = np.concatenate([[root / np.sqrt(table.row_mass)[:, None]], table.trends])
        # P = I - sum own dual'. The null space of P' is spanned by `dual`, and so by `null`.
        self.own, self.dual = ratio(own, root), own * root
        self.null = self.dual.copy()
        for position, vector in enumerate(self.null):
            vector -= _combine(_dot(self.null[:position], vector), self.null[:position])
            vector *= ratio(np.ones(1), np.sqrt(_dot(vector, vector)))[:, None]
        (kept, inverse), scale = table.solved, table.column_mass**-0.5
        self.bread = np.diag(np.append(np.ones(k), 0 * scale))
        self.bread[np.ix_(k + kept, k + kept)] = inverse * np.outer(scale[kept], scale[kept])
        periods = np.diag((weight**2).sum(axis=0))
        for dual in self.dual:
            half = (_combine(_dot(self.dual, dual), self.dual) / 2 - weight * dual).T @ dual
            periods += half + half.T
        every = slice(None)
        top = np.array([self.moments(weight * x, every)[1].sum(axis=0) for x in self.x])
        self.sandwich = self.bread @ np.block([[top], [top[:, k:].T, periods]]) @ self.bread

    def _project(self, vectors: Floats, rows: Ints | slice) -> Floats:
        return vectors - _combine(_dot(self.dual[:, rows], vectors), self.own[:, rows])

    def project_transposed(self, vectors: Floats, rows: Ints | slice) -> Floats:
        return vectors - _combine(_dot(self.own[:, rows], vectors), self.dual[:, rows])

    def moments(self, net: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """``D' net`` and ``D' W P net``."""
        x, weighted = self.x[:, rows], self.weight[rows] * self._project(net, rows)
        return np.hstack([_dot(x, net).T, net]), np.hstack([_dot(x, weighted).T, weighted])

    def times(self, vectors: Floats, rows: Ints | slice) -> Floats:
        """``B vectors``, with ones in place of the zero eigenvalues that ``P`` gives it."""
        x, weight, null, k = self.x[:, rows], self.weight[rows], self.null[:, rows], len(self.x)
        net = self.project_transposed(vectors, rows)
        plain, weighted = self.moments(net, rows)
        first, second = (
            _combine(part[:, :k].T, x) + part[:, k:]
            for part in (plain @ self.sandwich - weighted @ self.bread, plain @ self.bread)
        )
        total = net + first * (weight > 0) - weight * self._project(second, rows)
        return self._project(total, rows) + _combine(_dot(null, vectors), null)

    def _lanczos(self, start: Floats, rows: slice) -> tuple[Floats, Bools]:
        """``B^(-1/2) start``, and the clusters for which that has not converged.

        The error is bounded by the residual of conjugate gradients, which the pivots give.
        """
        n, length = len(start), np.sqrt(_dot(start, start))
        basis, small = [ratio(start, length[:, None])], np.zeros((n, _STEPS + 1, _STEPS + 1))
        below, pivot, error = np.zeros(n), np.ones(n), np.ones(n)
        for step in range(_STEPS):
            vector = self.times(basis[-1], rows) - below[:, None] * basis[max(step - 1, 0)]
            diagonal = _dot(vector, basis[-1])
            vector -= diagonal[:, None] * basis[-1]
            small[:, step, step] = diagonal = np.where(basis[-1].any(axis=1), diagonal, 1)
            pivot = np.maximum(diagonal - below**2 / pivot, 1e-12)
            below = np.sqrt(_dot(vector, vector))
            error *= below / pivot
            small[:, step + 1, step] = below = below * (error > 1e-10)
            if not below.any():
                break
            basis.append(vector * ratio(np.ones(1), below)[:, None])
        values, vectors = np.linalg.eigh(small[:, : step + 1, : step + 1])
        along = vectors[:, 0] * length[:, None] / np.sqrt(np.maximum(values, 1e-6))
        found = _combine(np.einsum("isk,ik->si", vectors, along), np.array(basis[: step + 1]))
        return found, (below > 0) | (values[:, 0] < 1e-6)

    def adjusted(self, direction: Floats) -> Floats:
        """``P' B^(+1/2) W x`` for the combination `direction` of the regressors."""
        start = self.weight * np.tensordot(direction, self.x, 1)
        start -= _combine(_dot(self.null, start), self.null)
        (n, width), found = start.shape, np.empty(start.shape)
        step = max(1, limits.BATCH_ENTRIES // (16 * width))
        for at in range(0, n, step):
            rows = slice(at, at + step)
            found[rows], unfinished = self._lanczos(start[rows], rows)
            for row in at + np.flatnonzero(unfinished):
                seen = np.diag(1.0 * (self.weight[row] > 0))
                shortfall = seen - self.times(seen, np.full(width, row))
                found[row] = inverse_root(shortfall[None], start[None, row, :, None])[0, :, 0]
        return self.project_transposed(found, slice(None))


def table_cr2(kernel: Kernel, directions: Floats) -> tuple[Floats, Moments]:
    """The adjusted scores, as clusters by directions, and the moments of the degrees of freedom.

    The rows of `directions` are orthonormal combinations of the regressors. Clusters come in the
    order of the table's rows.
    """
    covariance = _Covariance(kernel)
    adjusted = np.stack([covariance.adjusted(direction) for direction in directions], axis=2)
    factors = np.stack(
        [np.hstack(covariance.moments(net, slice(None))) for net in adjusted.transpose(2, 0, 1)], 2
    )
    bread, sandwich = covariance.bread, covariance.sandwich
    coupling = np.block([[sandwich, -bread], [-bread, np.zeros(bread.shape)]])
    # Moments takes the estimator's variance to be of order one.
    unit = sandwich.diagonal()[: len(kernel.names)].mean()
    return np.einsum("it,itq->iq", covariance.resid, adjusted), Moments(
        transposed(adjusted) @ adjusted / unit,
        [(np.arange(len(factors)), np.arange(len(coupling))[None], factors)],
        coupling / unit,
        kernel.to_coefficients @ directions.T,
    )
