"""A regression as each cluster's cross-products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.arrays import Floats, Ints, transposed
from didinfer.estimation.effects.layout import Batch
from didinfer.estimation.kernel import Kernel


def design_columns(kernel: Kernel, batch: Batch) -> Ints:
    """Where a batch's regressors and shared levels lie in the design; the last place is idle."""
    k, rank = len(kernel.names), kernel.metric.layout.rank
    regressors = np.broadcast_to(np.arange(k), (len(batch.columns), k))
    return np.hstack([regressors, k + np.where(batch.columns < 0, rank, batch.columns)])


def design_inverse(kernel: Kernel) -> Floats:
    """PT's ``M``. The regressors are orthonormal, and orthogonal to the effects."""
    k, shared = len(kernel.names), kernel.metric.layout.inverse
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


def cluster_products(kernel: Kernel) -> Iterator[Products]:
    for batch in kernel.metric.layout.batches:
        white = batch.pad(kernel.white)
        top = transposed(white) @ white
        if kernel.within is not None:
            top += kernel.within[batch.clusters]
        cross = np.concatenate([top[:, :-1], transposed(batch.shared) @ white], axis=1)
        yield Products(batch, design_columns(kernel, batch), cross, top[:, -1, -1])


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


class CrossProducts:
    """What a bootstrap needs. ``U`` is the design: orthonormal regressors, then shared effects.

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
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, index = kernel, kernel.cells.index
        self.to_coefficients, self.ssr = kernel.to_coefficients, kernel.ssr
        self.rows = index.cluster_sum(index.count)
        self.unnested_terms, self.factor = kernel.unnested_terms, kernel.cluster_factor

    @property
    def own_terms(self) -> Floats:
        """The free coefficients of each cluster's own effects."""
        return self._kernel.metric.own_ranks

    @property
    def inverse(self) -> Floats:
        """``(U' W U)^-1``."""
        return design_inverse(self._kernel)

    def scores(self, directions: Floats) -> Floats:
        """By cluster: ``U_i' W`` times the regressors along `directions`, then the residual."""
        k = len(directions)
        parts = [
            (
                p.batch.clusters,
                p.columns,
                np.dstack([p.cross[..., :k] @ directions, p.cross[..., k]]),
            )
            for p in cluster_products(self._kernel)
        ]
        return spread_out(parts, self._kernel.n_clusters, len(self.inverse))

    def grams(self, term: int) -> Floats:
        """By cluster: cross-products of [shared effects, other regressors, `term`, residual]."""
        kernel = self._kernel
        k, rank = len(kernel.names), kernel.metric.layout.rank
        way_round = "Use method='wild'."
        limits.check_limit(
            "Regressors plus shared levels", k + rank, limits.BOOTSTRAP_COLUMNS, way_round
        )
        side = k + rank + 2
        limits.check_limit(
            "Clusters times columns squared", kernel.n_clusters * side**2, limits.ENTRIES, way_round
        )
        grams = np.zeros((kernel.n_clusters, side, side))
        for products in cluster_products(kernel):
            clusters, columns = products.batch.clusters[:, None], products.columns
            grams[clusters[:, :, None], columns[:, :, None], columns[:, None, :]] = products.gram
            grams[clusters, columns, -1] = grams[clusters, -1, columns] = products.cross[:, :, -1]
            grams[clusters[:, 0], -1, -1] = products.ssr
        # Turn the regressors so that the last one's coefficient is the tested one, on a unit scale.
        row = kernel.to_coefficients[term]
        turned = np.linalg.qr(row[:, None], mode="complete")[0][:, ::-1]
        change = np.zeros((side, side - 1))
        change[k : k + rank, :rank] = np.eye(rank)
        change[:k, rank:-1] = turned * np.sign(row @ turned[:, -1])
        change[-1, -1] = 1 / np.sqrt(kernel.ssr)
        return change.T @ grams @ change
