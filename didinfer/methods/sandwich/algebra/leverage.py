"""The leverage adjustments that need only each cluster's cross-products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.arrays import Floats, transposed
from didinfer.estimation.effects.layout import take_blocks
from didinfer.estimation.kernel import Kernel
from didinfer.estimation.products import Products, cluster_products, design_inverse

NULL_EIGENVALUE = 1e-10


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


def adjust(kernel: Kernel, power: float) -> Iterator[Adjusted]:
    """With ``M = L L'`` and ``K = L' U_i' W U_i L``, the adjustment is ``(I - K)^(+power)``."""
    k, inverse = len(kernel.names), design_inverse(kernel)
    for products in cluster_products(kernel):
        idle, gram = products.columns == len(inverse) - 1, products.gram
        identity = np.eye(gram.shape[1])
        root = np.linalg.cholesky(take_blocks(inverse, products.columns) + identity * idle[:, None])
        root *= ~idle[:, None]
        start = np.broadcast_to(identity[:, :k], (len(gram), len(identity), k))
        found, lost = inverse_power(transposed(root) @ gram @ root, start, power)
        coefficients = root @ found
        yield Adjusted(products, coefficients, gram @ coefficients, lost[:, :k])
