"""Each cluster's cross-products, and the leverage adjustments that need nothing else."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.arrays import Floats, Ints, transposed
from didinfer.estimation.fit import Fit
from didinfer.estimation.layout import Batch, take_blocks

NULL_EIGENVALUE = 1e-10


def design_columns(fit: Fit, batch: Batch) -> Ints:
    """Where a batch's regressors and shared levels lie in the design; the last place is idle."""
    k, rank = len(fit.names), fit.metric.layout.rank
    regressors = np.broadcast_to(np.arange(k), (len(batch.columns), k))
    return np.hstack([regressors, k + np.where(batch.columns < 0, rank, batch.columns)])


def design_inverse(fit: Fit) -> Floats:
    """PT's ``M``. The regressors are orthonormal, and orthogonal to the effects."""
    k, shared = len(fit.names), fit.metric.layout.inverse
    inverse = np.eye(k + len(shared))
    inverse[k:, k:] = shared
    return inverse


@dataclass(frozen=True)
class Products:
    """For a batch: `cross` is ``U' W [regressors, residual]``, where ``U`` is the local design."""

    batch: Batch
    columns: Ints
    cross: Floats
    ssr: Floats

    @property
    def gram(self) -> Floats:
        """``U' W U``."""
        k = self.cross.shape[2] - 1
        gram = np.empty((len(self.cross), self.cross.shape[1], self.cross.shape[1]))
        gram[:, :, :k] = self.cross[:, :, :k]
        gram[:, :k, k:] = transposed(self.cross[:, k:, :k])
        gram[:, k:, k:] = self.batch.gram
        return gram


def cluster_products(fit: Fit) -> Iterator[Products]:
    for batch in fit.metric.layout.batches:
        white = batch.pad(fit.white)
        top = transposed(white) @ white
        if fit.within is not None:
            top += fit.within[batch.clusters]
        cross = np.concatenate([top[:, :-1], transposed(batch.shared) @ white], axis=1)
        yield Products(batch, design_columns(fit, batch), cross, top[:, -1, -1])


def spread_out(parts: list[tuple[Ints, Ints, Floats]], n_clusters: int, width: int) -> Floats:
    """Place local blocks, given as (clusters, columns, blocks), in the whole design."""
    depth = parts[0][2].shape[2]
    limits.check_limit(
        "Clusters times effect levels",
        n_clusters * width * depth,
        limits.ENTRIES,
        "Use method='cluster'.",
    )
    total = np.zeros((n_clusters, width, depth))
    for clusters, columns, blocks in parts:
        total[clusters[:, None], columns] = blocks
    return total


def inverse_power(shortfall: Floats, vectors: Floats, power: float) -> tuple[Floats, Floats]:
    """``(I - shortfall)^(+power) vectors`` for a stack, and the vectors' part in the null space.

    Most clusters have little leverage, and for them the binomial series is far cheaper than an
    eigendecomposition.
    """
    result, lost = np.array(vectors), np.zeros(vectors.shape)
    heavy = np.einsum("bij,bij->b", shortfall, shortfall) > 0.25
    if heavy.any():
        limits.check_limit(
            "The side of a cluster's adjustment",
            shortfall.shape[1],
            limits.DENSE_SIDE,
            "Use method='cluster'.",
        )
        values, basis = np.linalg.eigh(np.eye(shortfall.shape[1]) - shortfall[heavy])
        null = values < NULL_EIGENVALUE * np.maximum(values[:, -1:], 1)
        along = transposed(basis) @ vectors[heavy]
        result[heavy] = basis @ ((np.where(null, np.inf, values) ** -power)[:, :, None] * along)
        lost[heavy] = basis @ (null[:, :, None] * along)
    term, size = vectors * ~heavy[:, None, None], np.abs(vectors).max()
    for order in range(1, 200):
        term = shortfall @ term * ((order - 1 + power) / order)
        result += term
        if np.abs(term).max() <= 1e-15 * size:
            break
    return result, lost


@dataclass(frozen=True)
class Adjusted:
    """``(I - H_ii)^(+power) X_i = U_i coefficients`` for a batch, where ``X`` is the regressors.

    `lost` is what the pseudo-inverse leaves out: directions that no other cluster identifies.
    """

    products: Products
    coefficients: Floats
    left: Floats
    lost: Floats

    @property
    def scores(self) -> Floats:
        return np.einsum("bpk,bp->bk", self.coefficients, self.products.cross[:, :, -1])


def adjust(fit: Fit, power: float) -> Iterator[Adjusted]:
    """With ``M = L L'`` and ``K = L' U_i' W U_i L``, the adjustment is ``(I - K)^(+power)``."""
    k, inverse = len(fit.names), design_inverse(fit)
    for products in cluster_products(fit):
        idle, gram = products.columns == len(inverse) - 1, products.gram
        identity = np.eye(gram.shape[1])
        root = np.linalg.cholesky(take_blocks(inverse, products.columns) + identity * idle[:, None])
        root *= ~idle[:, None]
        start = np.broadcast_to(identity[:, :k], (len(gram), len(identity), k))
        found, lost = inverse_power(transposed(root) @ gram @ root, start, power)
        coefficients = root @ found
        yield Adjusted(products, coefficients, gram @ coefficients, lost[:, :k])
