"""Sum the rows into cells in one pass, and centre those sums on the cell means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from didinfer import limits
from didinfer.arrays import Floats, Ints, run_cross, run_starts, transposed
from didinfer.cells.cells import Cells
from didinfer.cells.index import CellIndex
from didinfer.data.lazy import weight_powers

CHUNK_ROWS = 1 << 16


@dataclass(frozen=True)
class RawSums:
    """Sums of deviations from an `anchor`, which is one of each cell's own values.

    The anchor avoids cancellation, and a column that is constant in a cell sums to exactly zero.
    `first` holds the sums (cells by columns) and `second` their cross-products (clusters by columns
    by columns). Both are keyed by the power of the weight, and are empty if every cell is a single
    row.
    """

    anchor: Floats
    first: dict[int, Floats]
    second: dict[int, Floats]


def sum_rows(
    columns: Sequence[Floats], weight: Floats | None, cell: Ints, first_row: Ints, cluster: Ints
) -> RawSums:
    """Sum rows into cells. `first_row` and `cluster` hold a row and the cluster of each cell."""
    n_cells, n_clusters, width = len(first_row), int(cluster[-1]) + 1, len(columns)
    anchor = np.empty((width, n_cells))
    for row, column in zip(anchor, columns):
        row[:] = column if first_row is cell else column[first_row]
    if n_cells == len(cell):
        return RawSums(anchor.T, {}, {})
    limits.check_limit(
        "The number of clusters times the square of the number of regressors",
        n_clusters * width**2,
        limits.ENTRIES // 2,
        limits.ABSORB,
    )
    powers = weight_powers(weight is not None)
    first = {power: np.zeros((width, n_cells)) for power in powers}
    second = {power: np.zeros((n_clusters, width, width)) for power in powers}
    # Chunks are sorted while they are in cache, and hold enough rows of each cluster for BLAS.
    step = max(CHUNK_ROWS, 64 * n_clusters)
    for start in range(0, len(cell), step):
        chunk = slice(start, start + step)
        codes = cell[chunk].astype(np.min_scalar_type(n_cells))
        order = np.argsort(codes, kind="stable")
        codes = codes[order]
        runs = run_starts(codes)
        present = codes[runs]
        deviation = np.repeat(anchor[:, present], np.diff(runs, append=len(codes)), axis=1)
        for row, column in zip(deviation, columns):
            np.subtract(column[chunk][order], row, out=row)
        openers = run_starts(cluster[present])
        bounds = np.append(runs[openers], len(codes)).tolist()
        weighted, factor = deviation, None if weight is None else weight[chunk][order]
        for power in powers:
            if factor is not None and power:
                weighted = weighted * factor
            first[power][:, present] += np.add.reduceat(weighted, runs, axis=1)
            second[power][cluster[present[openers]]] += [
                weighted[:, low:high] @ deviation[:, low:high].T for low, high in pairwise(bounds)
            ]
    return RawSums(anchor.T, {power: sums.T for power, sums in first.items()}, second)


def centre(index: CellIndex, names: Sequence[str], raw: RawSums) -> Cells:
    """Centre the sums on the weighted cell means. The array of anchors is overwritten."""
    offset = raw.anchor.mean(axis=0)
    offset[0] = 0
    means = np.subtract(raw.anchor, offset, out=raw.anchor)
    within, deviation_sums = {}, {}
    if raw.first:
        shift = raw.first[1] / index.weight[:, None]
        means += shift
        mass = (index.count, index.weight, index.weight_sq)
        for power, first in raw.first.items():
            moved = mass[power][:, None] * shift
            half = run_cross(first - moved / 2, shift, index.starts)
            within[power] = raw.second[power] - half - transposed(half)
            if power != 1:
                deviation_sums[power] = first - moved
    return Cells(index, tuple(names), means, offset, within, deviation_sums, np.arange(len(names)))
