"""The effects as small dense blocks, one a cluster: what leverage and bootstraps work on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.arrays import Bools, Floats, Ints, combine, independent_columns, transposed
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex

_WAY_ROUND = (
    "Use coarser effects or periods, or clusters that contain the large effect. "
    "method='cluster' has no such limit."
)


@dataclass(frozen=True)
class Batch:
    """Clusters with similar numbers of cells, padded with zeros to the same number.

    Attributes
    ----------
    cells, real
        Each cluster's cells, and which of them are not padding.
    own
        An orthonormal basis of the nested effects that the metric has not already removed.
    shared
        The levels of other effects that the cluster touches, net of its own effects: PT's S.
    gram
        ``shared' shared``.
    columns
        The place of each shared column in the whole design; -1 for padding and redundant ones.
        One row serves all the clusters where they agree.
    """

    clusters: Ints
    cells: Ints
    real: Bools
    own: Floats
    shared: Floats
    gram: Floats
    columns: Ints

    def pad(self, values: Floats) -> Floats:
        """Gather columns of cell values."""
        return values[self.cells] * self.real[..., None]


class LocalDesign:
    """Each cell's design on its own cluster's levels. `columns` places those among all levels."""

    def __init__(self, index: CellIndex, effects: Sequence[Effect]) -> None:
        places, widths = [], []
        for effect in effects:
            pair = combine([index.cluster, effect.codes])
            places.append(pair - np.minimum.reduceat(pair, index.starts)[index.cluster])
            widths.append((int(places[-1].max()) + 1) * effect.width)
        self.width = sum(widths)
        entries = max(len(index), index.n_clusters * self.width) * self.width
        limits.check_limit(
            "Cells times the effect levels in a cluster", entries, limits.ENTRIES, _WAY_ROUND
        )
        self.columns = np.full((index.n_clusters, self.width), -1)
        self._entries: list[tuple[Ints, Floats]] = []
        local_start = global_start = 0
        for effect, place, width in zip(effects, places, widths):
            for part, values in enumerate(effect.basis(index.weight).T):
                local = local_start + place * effect.width + part
                self._entries.append((local, values))
                self.columns[index.cluster, local] = (
                    global_start + effect.codes * effect.width + part
                )
            local_start, global_start = local_start + width, global_start + effect.n_columns

    def rows(self, cells: Ints) -> Floats:
        design = np.zeros((len(cells), self.width))
        for local, values in self._entries:
            design[np.arange(len(cells)), local[cells]] = values[cells]
        return design


def orthonormal(stack: Floats) -> Floats:
    """A basis of each matrix's columns, which have lengths up to about one; zeros fill it out."""
    if not stack.shape[2]:
        return stack
    left, singular, _ = np.linalg.svd(stack, full_matrices=False)
    return left * (singular > 1e-7)[:, None, :]


def add_blocks(total: Floats, columns: Ints, blocks: Floats) -> None:
    """Add each cluster's square block into `total` at its columns."""
    if len(columns) == 1:
        blocks = blocks.sum(axis=0, keepdims=True)
    np.add.at(total, (columns[:, :, None], columns[:, None, :]), blocks)


def take_blocks(total: Floats, columns: Ints) -> Floats:
    """Each cluster's square block of `total`."""
    return total[columns[:, :, None], columns[:, None, :]]


def _similar_clusters(lengths: Ints, width: int) -> Iterator[Ints]:
    order = np.argsort(-lengths, kind="stable")
    falling, start = -lengths[order], 0
    while start < len(order):
        longest = -int(falling[start])
        room = max(1, limits.BATCH_ENTRIES // (max(longest, width) * width))
        stop = min(start + room, int(np.searchsorted(falling, -longest / 2, side="right")))
        yield order[start:stop]
        start = stop


class Layout:
    """An exact projection off the effects, in whitened coordinates.

    `inverse` is the inverse cross-product of the `rank` independent shared columns. It has one
    more row and column, of zeros, for the position -1.
    """

    def __init__(
        self, index: CellIndex, effects: Sequence[Effect], whiten: Callable[[Floats, Ints], Floats]
    ) -> None:
        crossing = [effect for effect in effects if effect not in index.nested]
        levels = sum(effect.n_columns for effect in crossing)
        limits.check_limit(
            "The number of effect levels that cross clusters",
            levels,
            limits.SHARED_LEVELS,
            _WAY_ROUND,
        )
        shared = LocalDesign(index, crossing)
        own = LocalDesign(index, [effect for effect in effects if effect in index.nested])

        def padded(design: LocalDesign, cells: Ints, real: Bools) -> Floats:
            block = np.zeros((*cells.shape, design.width))
            if design.width:
                block[real] = whiten(design.rows(cells[real]), cells[real])
            return block

        total, parts = np.zeros((levels + 1, levels + 1)), []
        for clusters in _similar_clusters(index.lengths, own.width + shared.width + 4):
            steps = np.arange(index.lengths[clusters[0]])
            real = steps < index.lengths[clusters, None]
            cells = index.starts[clusters, None] + steps * real
            basis, block = orthonormal(padded(own, cells, real)), padded(shared, cells, real)
            if basis.shape[2]:
                block -= basis @ (transposed(basis) @ block)
            gram, where = transposed(block) @ block, shared.columns[clusters]
            where = where[:1] if (where == where[0]).all() else where
            add_blocks(total, where, gram)
            parts.append((clusters, cells, real, basis, block, gram, where))
        kept = independent_columns(total[:-1, :-1])
        self.rank = len(kept)
        renumbered = np.full(levels + 1, -1)
        renumbered[kept] = np.arange(self.rank)
        self.inverse = np.zeros((self.rank + 1, self.rank + 1))
        self.inverse[:-1, :-1] = np.linalg.inv(total[np.ix_(kept, kept)])
        self.batches = [Batch(*part[:-1], renumbered[part[-1]]) for part in parts]

    def project(self, white: Floats) -> Floats:
        """Remove the effects from whitened cell columns."""
        scores, blocks = np.zeros((self.rank + 1, white.shape[1])), []
        for batch in self.batches:
            block = batch.pad(white)
            if batch.own.shape[2]:
                block -= batch.own @ (transposed(batch.own) @ block)
            local = transposed(batch.shared) @ block
            np.add.at(scores, batch.columns, local.sum(0) if len(batch.columns) == 1 else local)
            blocks.append(block)
        coefficients, rest = self.inverse @ scores, np.empty(white.shape)
        for batch, block in zip(self.batches, blocks):
            block -= batch.shared @ coefficients[batch.columns]
            rest[batch.cells[batch.real]] = block[batch.real]
        return rest
