"""The fixed effects arranged cluster by cluster, for leverage adjustments and bootstraps.

A cluster's *own* effects are those nested in it. The *shared* effects, such as periods, cross
clusters. ``S`` is a cluster's whitened dummies of the shared effects, net of its own effects.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from didinfer import limits
from didinfer.algebra.two_way import TwoWay
from didinfer.arrays import Bools, Floats, Ints, combine, independent_columns, transposed
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex

_KEPT_ENTRIES = 10_000_000
_ADVICE = (
    "Use coarser fixed effects or periods, or clusters that contain the levels of the largest "
    "fixed effect. method='cluster' has no such limit."
)


@dataclass(frozen=True)
class Batch:
    """Clusters with similar numbers of cells, padded with zeros to the same number.

    Attributes
    ----------
    cells, real
        The positions of the cells, and which are not padding. Both are clusters by cells.
    own
        An orthonormal basis of the nested effects that the metric has not already removed.
    shared
        ``S``, as clusters by cells by the shared levels that occur in the cluster.
    columns
        The place of each shared column in the whole design; -1 for padding and redundant ones.
        One row serves all the clusters where they agree.
    """

    clusters: Ints
    cells: Ints
    real: Bools
    own: Floats
    shared: Floats
    columns: Ints

    def pad(self, values: Floats) -> Floats:
        """Rearrange cells by variables as clusters by cells by variables."""
        return values[self.cells] * self.real[..., None]


@dataclass(frozen=True)
class SharedGram:
    """Each cluster's ``S' S``: the `matrix` itself, or ``diag(diagonal) - matrix' matrix``."""

    matrix: Floats
    diagonal: Floats | None = None

    def dense(self, which: Ints | slice = slice(None)) -> Floats:
        matrix = self.matrix[which]
        if self.diagonal is None:
            return matrix
        whole = -transposed(matrix) @ matrix
        np.einsum("bii->bi", whole)[:] += self.diagonal[which]
        return whole


@dataclass(frozen=True)
class Crossed:
    """Some clusters' cross-products of whitened columns: with each other, and with ``S``."""

    clusters: Ints
    columns: Ints
    plain: Floats
    shared: Floats
    gram: SharedGram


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
            "The number of cells times the fixed-effect levels in a cluster",
            entries,
            limits.ENTRIES,
            _ADVICE,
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
    """An orthonormal basis for each matrix, padded with zeros. Columns must be of order one."""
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


def _similar_clusters(lengths: Ints, entries: Callable[[int], int]) -> Iterator[Ints]:
    """Batches of clusters of similar length. `entries` gives the memory for one of some length."""
    order = np.argsort(-lengths, kind="stable")
    falling, start = -lengths[order], 0
    while start < len(order):
        longest = -int(falling[start])
        room = max(1, limits.BATCH_ENTRIES // entries(longest))
        stop = min(start + room, int(np.searchsorted(falling, -longest / 2, side="right")))
        yield order[start:stop]
        start = stop


def _padded(starts: Ints, lengths: Ints) -> tuple[Ints, Bools]:
    """Runs of positions, made as long as the first; and which positions are not padding."""
    steps = np.arange(lengths[0])
    real = steps < lengths[:, None]
    return starts[:, None] + steps * real, real


class SharedLevels(ABC):
    """The effects that cross clusters, net of the clusters' own, in whitened coordinates.

    `inverse` is the inverse cross-product of the `rank` independent columns. It has one more row
    and column, of zeros, for the position -1.
    """

    def __init__(self, levels: int) -> None:
        limits.check_limit(
            "The number of fixed-effect levels that cross clusters",
            levels,
            limits.SHARED_LEVELS,
            _ADVICE,
        )
        self._renumbered = np.full(levels + 1, -1)

    def _keep(self, kept: Ints, inverse: Floats) -> None:
        self.rank = len(kept)
        self._renumbered[kept] = np.arange(self.rank)
        self.inverse = np.zeros((self.rank + 1, self.rank + 1))
        self.inverse[:-1, :-1] = inverse

    @abstractmethod
    def crossed(self, white: Floats) -> Iterator[Crossed]:
        """The cross-products of `white`, which is cells by variables and net of own effects."""


class TableLayout(SharedLevels):
    """With one effect inside the clusters and one across them, a cluster is rows of a table."""

    def __init__(self, table: TwoWay, owner: Ints) -> None:
        """`owner` is each row's cluster."""
        super().__init__(table.weight.shape[1])
        self._keep(*table.solved)
        self._table, self._order = table, np.argsort(owner, kind="stable")
        self._lengths = np.bincount(owner)

    def row_batches(self, entries: Callable[[int], int]) -> Iterator[tuple[Ints, Ints, Bools]]:
        """Similar clusters, their rows of the table, and which of those rows are not padding."""
        starts = np.cumsum(self._lengths) - self._lengths
        for clusters in _similar_clusters(self._lengths, entries):
            places, real = _padded(starts[clusters], self._lengths[clusters])
            yield clusters, self._order[places], real

    def crossed(self, white: Floats) -> Iterator[Crossed]:
        table, stack, k = self._table, self._table.tables(white), white.shape[1]
        scale, width = 1 / np.sqrt(table.column_mass), len(table.column_mass)
        for clusters, rows, real in self.row_batches(lambda rows: 8 * k * (rows * width + k)):
            block, root = stack.take(rows, axis=1), table.root_weight.take(rows, axis=0)
            if not real.all():
                block[:, ~real], root[~real] = 0, 0
            flat = block.reshape(k, len(rows), -1).swapaxes(0, 1)
            weight = root * root
            factor = weight / np.sqrt(table.row_mass[rows])[..., None] * scale
            if len(table.trends):
                trends = table.trends.take(rows, axis=1) * root * scale
                factor = np.concatenate([factor, *trends], axis=1)
            gram = SharedGram(factor, np.einsum("blc->bc", weight) * scale**2)
            thin = 2 * factor.shape[1] <= width and len(rows) * width**2 > 1 << 15
            yield Crossed(
                clusters,
                self._renumbered[None, :-1],
                flat @ transposed(flat),
                np.einsum("kblc,blc->bkc", block, root) * scale,
                gram if thin else SharedGram(gram.dense()),
            )


class Layout(SharedLevels):
    """Any effects under any metric, as dense blocks. Large ones are built anew for each pass."""

    def __init__(
        self, index: CellIndex, effects: Sequence[Effect], whiten: Callable[[Floats, Ints], Floats]
    ) -> None:
        crossing = [effect for effect in effects if effect not in index.nested]
        levels = sum(effect.n_columns for effect in crossing)
        super().__init__(levels)
        self._index, self._whiten = index, whiten
        self._shared = LocalDesign(index, crossing)
        self._own = LocalDesign(index, [effect for effect in effects if effect in index.nested])
        self._width = self._own.width + self._shared.width + 4
        self.small = max(len(index), index.n_clusters * self._width) * self._width <= _KEPT_ENTRIES
        self._kept = list(self._build()) if self.small else []
        total = np.zeros((levels + 1, levels + 1))
        for batch in self._kept or self._build():
            add_blocks(total, batch.columns, transposed(batch.shared) @ batch.shared)
        kept = independent_columns(total[:-1, :-1])
        self._keep(kept, np.linalg.inv(total[np.ix_(kept, kept)]))

    def _build(self) -> Iterator[Batch]:
        index, width = self._index, self._width

        def block(design: LocalDesign, cells: Ints, real: Bools) -> Floats:
            made = np.zeros((*cells.shape, design.width))
            if design.width:
                made[real] = self._whiten(design.rows(cells[real]), cells[real])
            return made

        for clusters in _similar_clusters(index.lengths, lambda n: max(n, width) * width):
            cells, real = _padded(index.starts[clusters], index.lengths[clusters])
            own, shared = (
                orthonormal(block(self._own, cells, real)),
                block(self._shared, cells, real),
            )
            if own.shape[2]:
                shared -= own @ (transposed(own) @ shared)
            where = self._shared.columns[clusters]
            where = where[:1] if (where == where[0]).all() else where
            yield Batch(clusters, cells, real, own, shared, where)

    def batches(self) -> Iterator[Batch]:
        for batch in self._kept or self._build():
            yield replace(batch, columns=self._renumbered[batch.columns])

    def crossed(self, white: Floats) -> Iterator[Crossed]:
        for batch in self.batches():
            rows, gram = transposed(batch.pad(white)), transposed(batch.shared) @ batch.shared
            plain, shared = rows @ transposed(rows), rows @ batch.shared
            yield Crossed(batch.clusters, batch.columns, plain, shared, SharedGram(gram))

    def project(self, white: Floats) -> Floats:
        """Remove the effects from whitened cell columns."""
        scores, blocks = np.zeros((self.rank + 1, white.shape[1])), []
        for batch in self.batches():
            block = batch.pad(white)
            if batch.own.shape[2]:
                block -= batch.own @ (transposed(batch.own) @ block)
            local = transposed(batch.shared) @ block
            np.add.at(scores, batch.columns, local.sum(0) if len(batch.columns) == 1 else local)
            blocks.append(block)
        coefficients, rest = self.inverse @ scores, np.empty(white.shape)
        for batch, block in zip(self.batches(), blocks):
            block -= batch.shared @ coefficients[batch.columns]
            rest[batch.cells[batch.real]] = block[batch.real]
        return rest
