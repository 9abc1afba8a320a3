"""A cluster's rows in few coordinates, for the CR2 adjustments that cross-products do not give.

The adjustment is the identity outside the span of ``[X_i, W_i X_i]``. Any orthonormal basis of a
space that holds this span gives the same result as the rows do, and the cell sums supply one.
"""

from __future__ import annotations

import numpy as np

from didinfer.algebra.kernel import Kernel
from didinfer.algebra.layout import Batch
from didinfer.arrays import Floats, gram_root, qr_triangle, ratio, transposed


def cell_coordinates(kernel: Kernel, batch: Batch, columns: Floats) -> tuple[Floats, Floats]:
    """``Z`` and ``W Z`` for row weights ``W``, from the batch's padded cell means `columns`.

    The first columns must be the regressors and the residual: only they vary inside cells.
    """
    index, width = kernel.cells.index, len(kernel.basis)
    count, weight, weight_sq = (
        v[batch.cells][..., None] for v in (index.count, index.weight, index.weight_sq)
    )
    root_count = np.sqrt(count)
    plain, weighted = [root_count * columns], [weight / root_count * columns]

    def widen(block: Floats) -> Floats:
        return np.pad(block, ((0, 0), (0, 0), (0, columns.shape[2] - width)))

    if kernel.cells.deviation_sums:
        # A cell spans its constant and its centred weights; what is left is pooled by cluster.
        unweighted, squared = (
            batch.pad(kernel.cells.deviation_sums[p]) @ kernel.basis for p in (0, 2)
        )
        spread = weight_sq - weight**2 / count
        spread = np.sqrt(spread * (spread > 1e-12 * weight_sq))
        on_constant = unweighted / root_count
        on_weights = -ratio(weight / count * unweighted, spread), ratio(squared, spread)
        plain = [plain[0] + widen(on_constant), widen(on_weights[0])]
        weighted.append(spread * columns + widen(on_weights[1]))
        explained = np.block([[on_constant, np.zeros(on_constant.shape)], list(on_weights)])
        zero, one, two = (
            kernel.basis.T @ kernel.cells.within[p][batch.clusters] @ kernel.basis for p in range(3)
        )
        rest = gram_root(
            np.block([[zero, one], [one, two]]), less=transposed(explained) @ explained
        )
        plain.append(widen(rest[..., :width]))
        weighted.append(widen(rest[..., width:]))
    elif kernel.within is not None:
        rest = widen(gram_root(kernel.within[batch.clusters]))
        plain.append(rest)
        weighted.append(rest)
    return np.concatenate(plain, axis=1), np.concatenate(weighted, axis=1)


def shortened(plain: Floats, weighted: Floats) -> tuple[Floats, Floats]:
    """The same two matrices in no more coordinates than they have columns together."""
    width = plain.shape[2]
    if plain.shape[1] <= 2 * width:
        return plain, weighted
    triangle = qr_triangle(np.concatenate([plain, weighted], axis=2))
    return triangle[..., :width], triangle[..., width:]
