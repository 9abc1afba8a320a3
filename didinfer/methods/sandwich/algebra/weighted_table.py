"""CR2 for a large weighted panel, without decomposing a cells-by-cells matrix for each cluster.

The working model is the identity. In one cluster let ``W`` be the weights, and let ``P`` remove the
effects of its units under those weights. ``D`` holds the regressors and the period dummies. The
cluster's residuals then have the covariance

    ``B = P (I + D N D' - D M D' W P - W P D M D') P'``,

where ``M^-1 = sum D' W P D`` and ``N = M (sum D' P' W W P D) M`` sum over all clusters. CR2 needs
``B^(+1/2) W x`` for a regressor ``x``. The Lanczos method finds it from a few products with ``B``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from didinfer.algebra.kernel import Kernel
from didinfer.algebra.layout import TableLayout
from didinfer.arrays import Floats, Ints, ratio
from didinfer.methods.sandwich.algebra.leverage import NULL_EIGENVALUE
from didinfer.methods.sandwich.algebra.satterthwaite import Moments

# With fewer cells than this in the average cluster, dense blocks are as quick.
_FEWEST_CELLS = 15
_STEPS = 200
_PRECISION = 1e-12


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("...ilt,ilt->i...", left, right))


def _scaled(vectors: Floats, factor: Floats) -> Floats:
    return vectors * factor[:, None, None]


def _less(vectors: Floats, measured: Floats, removed: Floats) -> Floats:
    """``(I - sum removed measured') vectors`` within each unit."""
    return vectors - np.einsum(
        "kil,kilt->ilt", np.einsum("kilt,ilt->kil", measured, vectors), removed
    )


@dataclass(frozen=True)
class _Batch:
    """Some clusters. A vector is clusters by units by periods, and zero where there is no cell.

    `x` stacks the regressors. `own` stacks a basis of the units' effects that is orthonormal under
    the weights, and `dual` is that times the weights, so ``P = I - sum own dual'``.
    """

    clusters: Ints
    weight: Floats
    resid: Floats
    x: Floats
    own: Floats
    dual: Floats

    def _totals(self, vectors: Floats) -> Floats:
        return np.hstack([_dot(self.x, vectors), vectors.sum(axis=1)])

    def moments(self, net: Floats) -> tuple[Floats, Floats]:
        """``D' net`` and ``D' W P net``, each as clusters by columns of ``D``."""
        return self._totals(net), self._totals(self.weight * _less(net, self.dual, self.own))

    def meat(self) -> Floats:
        """``D' P' W W P D``, summed over the clusters."""
        periods, width = np.diag((self.weight**2).sum(axis=(0, 1))), self.weight.shape[2]
        for dual in self.dual:
            half = (dual - _less(dual, self.dual, self.dual)) / 2 - self.weight * dual
            half = half.reshape(-1, width).T @ dual.reshape(-1, width)
            periods += half + half.T
        top = np.array([self.moments(self.weight * x)[1].sum(axis=0) for x in self.x])
        return np.block([[top], [top[:, len(top) :].T, periods]])

    def times(self, bread: Floats, sandwich: Floats, vectors: Floats) -> Floats:
        """``B vectors``, where `bread` is ``M`` and `sandwich` is ``N``."""
        net, k = _less(vectors, self.own, self.dual), len(self.x)
        plain, weighted = self.moments(net)
        first, second = (
            np.einsum("ik,kilt->ilt", part[:, :k], self.x) + part[:, None, k:]
            for part in (plain @ sandwich - weighted @ bread, plain @ bread)
        )
        net += first * (self.weight > 0) - self.weight * _less(second, self.dual, self.own)
        return _less(net, self.dual, self.own)


def _inverse_root(times: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """``B^(+1/2) start`` by the Lanczos method, or None if that does not converge.

    It is found as ``B^(-3/2) (B start)``, which leaves out the null space. The error is measured by
    the residual of conjugate gradients, which follows from the tridiagonal matrix's pivots.
    """
    vector, basis, diagonals, lengths = times(start), [0 * start], [], []
    pivot, error = np.sqrt(_dot(start, start)), np.ones(len(start))
    for step in range(_STEPS):
        length = np.sqrt(_dot(vector, vector))
        error *= ratio(length, np.abs(pivot))
        length *= error > _PRECISION
        if step and not length.any():
            break
        basis.append(_scaled(vector, ratio(np.ones(1), length)))
        vector = times(basis[-1]) - _scaled(basis[-2], length)
        diagonal = np.where(length > 0, _dot(vector, basis[-1]), 1)
        vector -= _scaled(basis[-1], diagonal)
        pivot = diagonal - (length**2 / pivot if step else 0)
        diagonals.append(diagonal)
        lengths.append(length)
    else:
        return None
    small, steps = np.zeros((len(start), step, step)), np.arange(step)
    small[:, steps, steps] = np.transpose(diagonals)
    small[:, steps[1:], steps[:-1]] = np.transpose(lengths)[:, 1:]
    values, vectors = np.linalg.eigh(small)
    along = vectors[:, 0] * np.where(values > NULL_EIGENVALUE, values, np.inf) ** -1.5
    return np.einsum(
        "is,silt->ilt", np.einsum("isk,ik,i->is", vectors, along, lengths[0]), basis[1:]
    )


def _batches(kernel: Kernel) -> list[_Batch]:
    table, layout, k = kernel.metric.table, kernel.metric.shared, len(kernel.names)
    assert table is not None and isinstance(layout, TableLayout)
    root, absorbed = table.root_weight, table.tables(kernel.absorbed)
    own = np.concatenate([[root / np.sqrt(table.row_mass)[:, None]], table.trends])
    parts = table.weight, absorbed[k], absorbed[:k], ratio(own, root), own * root
    return [
        _Batch(clusters, *(part.take(rows, axis=-2) * real[..., None] for part in parts))
        for clusters, rows, real in layout.row_batches(lambda units: 16 * units * root.shape[1])
    ]


def table_cr2(kernel: Kernel, directions: Floats) -> tuple[Floats, Moments] | None:
    """The adjusted scores, as clusters by directions, and the moments of the degrees of freedom.

    The rows of `directions` are orthonormal combinations of the regressors. The result is None
    unless the data are a large table of units by periods with at most one row in each entry.
    """
    table, index, (q, k) = kernel.metric.table, kernel.cells.index, directions.shape
    if table is None or index.count.max() > 1:
        return None
    if len(index) / index.n_clusters < max(_FEWEST_CELLS, q * k / 4):
        return None
    batches, (kept, inverse), scale = _batches(kernel), table.solved, table.column_mass**-0.5
    bread = np.diag(np.append(np.ones(k), 0 * scale))
    bread[np.ix_(k + kept, k + kept)] = inverse * np.outer(scale[kept], scale[kept])
    sandwich = bread @ sum(batch.meat() for batch in batches) @ bread
    scores, own, factors = np.zeros((index.n_clusters, q)), np.zeros((index.n_clusters, q, q)), []
    for batch in batches:
        nets = []
        for x in np.tensordot(directions, batch.x, 1):
            adjusted = _inverse_root(partial(batch.times, bread, sandwich), batch.weight * x)
            if adjusted is None:
                return None
            nets.append(_less(adjusted, batch.own, batch.dual))
        stack = np.array(nets)
        scores[batch.clusters] = _dot(stack, batch.resid)
        own[batch.clusters] = np.dstack([_dot(stack, net) for net in nets])
        blocks = np.dstack([np.hstack(batch.moments(net)) for net in nets])
        factors.append((batch.clusters, np.arange(2 * len(bread))[None], blocks))
    coupling = np.block([[sandwich, -bread], [-bread, np.zeros(bread.shape)]])
    # Moments takes the estimator's variance to be of order one.
    unit = sandwich.diagonal()[:k].mean()
    back = kernel.to_coefficients @ directions.T
    return scores, Moments(own / unit, factors, coupling / unit, back)
