"""The leverage adjustments that need only each cluster's cross-products.

Most clusters have little leverage, and for them a series is far cheaper than an eigendecomposition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.algebra.kernel import Kernel
from didinfer.algebra.layout import take_blocks
from didinfer.algebra.products import Products, cluster_products, design_inverse
from didinfer.arrays import Bools, Floats, transposed

NULL_EIGENVALUE = 1e-10
_PRECISION = 1e-9


def _series(
    step: Callable[[Floats], Floats], start: Floats, power: float, most: int
) -> tuple[Floats, Bools]:
    """``(I - step)^-power start`` by the binomial series, and where `most` terms are too few."""
    term, total, small = start, start.copy(), (_PRECISION * np.abs(start).max()) ** 2
    for order in range(1, most + 1):
        term = step(term)
        term *= (order - 1 + power) / order
        total += term
        unfinished = np.einsum("bij,bij->b", term, term) > small
        if not unfinished.any():
            break
    return total, unfinished


def _decomposed(shortfall: Floats, vectors: Floats, power: float) -> tuple[Floats, Floats]:
    """``(I - shortfall)^(+power) vectors`` for a stack, and the vectors' part in the null space."""
    values, basis = np.linalg.eigh(np.eye(shortfall.shape[1]) - shortfall)
    null = values < NULL_EIGENVALUE * np.maximum(values[:, -1:], 1)
    along = transposed(basis) @ vectors
    found = basis @ ((np.where(null, np.inf, values) ** -power)[:, :, None] * along)
    return found, basis @ (null[:, :, None] * along)


def _check_side(side: int) -> None:
    limits.check_limit(
        "The number of rows of a cluster's leverage matrix",
        side,
        limits.DENSE_SIDE,
        "Use method='cluster'.",
    )


def inverse_root(shortfall: Floats, vectors: Floats) -> Floats:
    """``(I - shortfall)^(+1/2) vectors`` for a stack."""
    heavy = np.einsum("bij,bij->b", shortfall, shortfall) > 0.25
    found = _series(shortfall.__matmul__, vectors * ~heavy[:, None, None], 0.5, 200)[0]
    if heavy.any():
        _check_side(shortfall.shape[1])
        found[heavy] = _decomposed(shortfall[heavy], vectors[heavy], 0.5)[0]
    return found


@dataclass(frozen=True)
class Adjusted:
    """``X_i' (I - H_ii)^(+power) = coefficients U_i'`` for a batch.

    ``X`` is the regressors, along some directions. `left` is that times ``W U_i``. `lost` is what
    the pseudo-inverse leaves out: directions that no other cluster identifies. `coefficients`
    and `left` are clusters by directions by columns of ``U_i``.
    """

    products: Products
    coefficients: Floats
    left: Floats
    lost: Floats

    @property
    def scores(self) -> Floats:
        return np.einsum("bkp,bp->bk", self.coefficients, self.products.cross[:, -1])


def adjust(kernel: Kernel, power: float, directions: Floats) -> Iterator[Adjusted]:
    """Adjust each batch of clusters. `directions` is ``q`` by ``k``, with orthonormal rows."""
    k, inverse = len(kernel.names), design_inverse(kernel, kernel.metric.shared)
    limits.check_limit(
        "The number of clusters times the squared number of regressors",
        kernel.n_clusters * k * len(directions),
        limits.ENTRIES // 4,
        limits.ABSORB,
    )
    for products in cluster_products(kernel):
        yield _adjusted(products, inverse, power, directions)


def _adjusted(products: Products, inverse: Floats, power: float, directions: Floats) -> Adjusted:
    """With ``G = U_i' W U_i`` and ``M = L L'``: a series in ``G M``, or ``L' G L`` decomposed."""
    top, local = products.cross[:, :-1], take_blocks(inverse, products.columns)
    count, k, side = top.shape

    def step(rows: Floats) -> Floats:
        product = opening if rows is start else products.gram_times(rows)
        np.add(left, product, out=left)
        if len(local) > 1:
            return product @ local
        return (product.reshape(-1, side) @ local[0]).reshape(product.shape)

    first = directions @ np.eye(k, side)
    heavy, lost = np.einsum("bii->b", top[:, :, :k]) > 0.25, np.zeros((count, k, len(first)))
    start, left = first * ~heavy[:, None, None], np.zeros((count, *first.shape))
    opening = start[:, :, :k] @ top
    found, unfinished = _series(step, start, power, 30)
    remaining = np.flatnonzero(heavy | unfinished)
    at_once = max(1, limits.BATCH_ENTRIES // side**2)
    for at in range(0, len(remaining), at_once):
        _check_side(side)
        which = remaining[at : at + at_once]
        own = which if len(local) > 1 else slice(None)
        idle = (products.columns[own] == len(inverse) - 1)[:, None]
        root = np.linalg.cholesky(local[own] + np.eye(side) * idle) * ~idle
        vectors = np.broadcast_to(first.T, (len(which), *first.T.shape))
        gram = products.gram(which)
        exact, null = _decomposed(transposed(root) @ gram @ root, vectors, power)
        found[which], lost[which] = transposed(root @ exact), null[:, :k]
        left[which] = found[which] @ gram
    return Adjusted(products, found, left, lost)
