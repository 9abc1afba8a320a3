"""A regression reduced to each cluster's cross-products.

``U`` is the design: the ``k`` orthonormal regressors, then the effects that cross clusters, all net
of the clusters' own effects. ``W`` is the weight matrix, and ``U_i`` is cluster ``i``'s part.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didinfer import limits
from didinfer.algebra.kernel import Kernel
from didinfer.algebra.layout import SharedGram, SharedLevels
from didinfer.arrays import Floats, Ints, transposed


def design_columns(kernel: Kernel, shared: Ints, rank: int) -> Ints:
    """The columns of ``U`` for the regressors and the `shared` levels. The last is padding."""
    k = len(kernel.names)
    columns = np.empty((len(shared), k + shared.shape[1]), dtype=np.intp)
    columns[:, :k], columns[:, k:] = np.arange(k), k + shared % (rank + 1)
    return columns


def design_inverse(kernel: Kernel, levels: SharedLevels) -> Floats:
    """``M = (U' W U)^-1``. The regressors are orthonormal, and orthogonal to the effects."""
    k = len(kernel.names)
    inverse = np.eye(k + len(levels.inverse))
    inverse[k:, k:] = levels.inverse
    return inverse


@dataclass(frozen=True)
class Products:
    """A batch. `cross` is ``[regressors, residual]' W U_i``: clusters by ``k + 1`` by columns."""

    clusters: Ints
    columns: Ints
    cross: Floats
    ssr: Floats
    shared: SharedGram

    def gram(self, which: Ints | slice = slice(None)) -> Floats:
        """``U' W U``."""
        top, k = self.cross[which, :-1], self.cross.shape[1] - 1
        bottom = np.concatenate([transposed(top[:, :, k:]), self.shared.dense(which)], axis=2)
        return np.concatenate([top, bottom], axis=1)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """The regressors' rows of ``U' W U`` over the shared part's factor; and its diagonal."""
        top, k, thin = self.cross[:, :-1], self.cross.shape[1] - 1, self.shared.matrix
        rows = np.empty((len(top), k + thin.shape[1], top.shape[2]))
        rows[:, :k], rows[:, k:, :k], rows[:, k:, k:] = top, 0, thin
        diagonal = np.zeros((len(top), 1, top.shape[2]))
        diagonal[:, 0, k:] = self.shared.diagonal
        return rows, diagonal

    @cached_property
    def _gram(self) -> Floats:
        return self.gram()

    def gram_times(self, rows: Floats) -> Floats:
        """Each cluster's row vectors times ``U' W U``."""
        if self.shared.diagonal is None:
            return rows @ self._gram
        (factors, diagonal), k = self._factors, self.cross.shape[1] - 1
        along = rows @ transposed(factors)
        product = np.concatenate([rows[:, :, :k], -along[:, :, k:]], axis=2) @ factors
        product += rows * diagonal
        product[:, :, :k] = along[:, :, :k]
        return product


def cluster_products(kernel: Kernel) -> Iterator[Products]:
    levels = kernel.metric.shared
    for part in levels.crossed(kernel.white):
        plain = part.plain if kernel.within is None else part.plain + kernel.within[part.clusters]
        cross = np.concatenate([plain[:, :, :-1], part.shared], axis=2)
        columns = design_columns(kernel, part.columns, levels.rank)
        yield Products(part.clusters, columns, cross, plain[:, -1, -1], part.gram)


def spread_out(parts: list[tuple[Ints, Ints, Floats]], n_clusters: int, width: int) -> Floats:
    """Place local blocks, given as (clusters, columns, blocks), in the whole design."""
    depth = parts[0][2].shape[2]
    limits.check_limit(
        "The number of clusters times the number of fixed-effect levels",
        n_clusters * width * depth,
        limits.ENTRIES,
        "Use method='cluster'.",
    )
    total = np.zeros((n_clusters, width, depth))
    for clusters, columns, blocks in parts:
        total[clusters[:, None], columns] = blocks
    return total


class CrossProducts:
    """What a bootstrap needs to refit without the rows.

    ``U`` is the design: the orthonormal regressors, then the effects that cross clusters.

    Attributes
    ----------
    to_coefficients : ndarray
        Takes coefficients on the orthonormal regressors to the user's.
    rows : ndarray
        Each cluster's number of rows.
    unnested_terms : int
        The coefficients that are not nested in clusters.
    factor : float
        The small-sample factor of ``cluster``.
    ssr : float
        The sum of squared residuals.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, index = kernel, kernel.cells.index
        self.to_coefficients, self.ssr = kernel.to_coefficients, kernel.ssr
        self.rows = index.cluster_sum(index.count)
        self.unnested_terms = kernel.unnested_terms
        self.factor = kernel.cluster_factor(self.unnested_terms)

    @property
    def own_terms(self) -> Floats:
        """The free coefficients of each cluster's own effects."""
        return self._kernel.metric.own_ranks

    @property
    def inverse(self) -> Floats:
        """``(U' W U)^-1``."""
        return design_inverse(self._kernel, self._kernel.metric.shared)

    def scores(self, directions: Floats) -> Floats:
        """By cluster: ``U_i' W`` times the regressors along `directions`, then the residual."""
        parts = [
            (
                p.clusters,
                p.columns,
                np.dstack([transposed(p.cross[:, :-1]) @ directions, p.cross[:, -1]]),
            )
            for p in cluster_products(self._kernel)
        ]
        return spread_out(parts, self._kernel.n_clusters, len(self.inverse))

    def grams(self, term: int) -> Floats:
        """By cluster: cross-products of [shared effects, other regressors, `term`, residual]."""
        kernel = self._kernel
        k, rank = len(kernel.names), kernel.metric.shared.rank
        way_round = "Use method='wild'."
        limits.check_limit(
            "The number of regressors and of fixed-effect levels that cross clusters",
            k + rank,
            limits.BOOTSTRAP_COLUMNS,
            way_round,
        )
        side = k + rank + 2
        limits.check_limit(
            "The size of all the clusters' cross-products",
            kernel.n_clusters * side**2,
            limits.ENTRIES,
            way_round,
        )
        grams = np.zeros((kernel.n_clusters, side, side))
        for products in cluster_products(kernel):
            clusters, columns = products.clusters[:, None], products.columns
            grams[clusters[:, :, None], columns[:, :, None], columns[:, None, :]] = products.gram()
            grams[clusters, columns, -1] = grams[clusters, -1, columns] = products.cross[:, -1]
            grams[clusters[:, 0], -1, -1] = products.ssr
        # Turn the regressors so that the last one's coefficient is the tested one, on a unit scale.
        row = kernel.to_coefficients[term]
        turned = np.linalg.qr(row[:, None], mode="complete")[0][:, ::-1]
        change = np.zeros((side, side - 1))
        change[k : k + rank, :rank] = np.eye(rank)
        change[:k, rank:-1] = turned * np.sign(row @ turned[:, -1])
        change[-1, -1] = 1 / np.sqrt(kernel.ssr)
        return change.T @ grams @ change
