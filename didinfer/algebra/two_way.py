"""Two fixed effects as a table: a row for each level of one, and a column for each of the other."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from didinfer.arrays import Floats, Ints, independent_columns, is_rising
from didinfer.cells.effects import Effect

# A table may have this many entries for each cell.
_SPARSEST = 4


class TwoWay:
    """The row effects are eliminated in closed form, which leaves one system for the columns.

    A *whitened table* holds values times the root of the weight, and zero where there is no cell.

    Attributes
    ----------
    weight, root_weight
        The cells' weights and their roots, as rows by columns.
    row_mass, column_mass
        The sums of the weights in each row and in each column.
    trends
        A whitened table for each slope of the row effect. Within a row they are orthonormal, and
        orthogonal to the row's intercept.
    """

    def __init__(self, place: Ints | None, weight: Floats) -> None:
        """`place` is each cell's flat position, or None if the cells fill the table in order."""
        self._place, self.weight = place, weight
        self._down, self._across = np.ones(weight.shape[0]), np.ones(weight.shape[1])
        self.row_mass, self.column_mass = weight @ self._across, self._down @ weight
        self._row_scale, self._scale = self.row_mass**-0.5, self.column_mass**-0.5
        self._unweighted = bool(((weight == 1) | (weight == 0)).all())
        self.root_weight = weight if self._unweighted else np.sqrt(weight)
        self.trends = np.empty((0, *weight.shape))

    @classmethod
    def of(cls, rows: Effect, columns: Effect, weight: Floats) -> TwoWay | None:
        """None if the columns have slopes, cells share an entry, or most entries are empty."""
        size, shape = rows.levels * columns.levels, (rows.levels, columns.levels)
        if columns.width > 1 or not 1 <= size / len(weight) <= _SPARSEST:
            return None
        place = rows.codes.astype(np.intp, copy=False) * columns.levels
        place += columns.codes
        if size == len(place) and is_rising(place):
            table = cls(None, weight.reshape(shape))
        else:
            spread = np.zeros(size)
            spread[place] = weight
            if np.count_nonzero(spread) < len(place):
                return None
            table = cls(place, spread.reshape(shape))
        if rows.width > 1:
            table.trends = table.tables(rows.basis(weight)[:, 1:]) * table.root_weight
        return table

    @cached_property
    def solved(self) -> tuple[Ints, Floats]:
        """The independent column effects, and the inverse of their cross-product net of the rows.

        Each column's dummy is scaled to length one before the row effects are removed from it.
        """
        if self._unweighted and self._place is None:
            explained = np.full((len(self._across),) * 2, len(self._down) / len(self._across))
        else:
            scaled = self.weight * self._row_scale[:, None]
            explained = scaled.T @ scaled
        for trend in self.trends * self.root_weight:
            explained += trend.T @ trend
        gram = np.eye(len(explained)) - explained * np.outer(self._scale, self._scale)
        kept = independent_columns(gram)
        return kept, np.linalg.inv(gram[np.ix_(kept, kept)])

    @cached_property
    def _source(self) -> Ints:
        """The cell in each entry of the table, and any cell where there is none."""
        source = np.zeros(self.weight.size, dtype=np.intp)
        source[self._place] = np.arange(source.size - len(self._holes))
        return source.reshape(self.weight.shape)

    @cached_property
    def _holes(self) -> Ints:
        return np.flatnonzero(self.weight == 0)

    def tables(self, columns: Floats) -> Floats:
        """Rearrange cells by variables as variables by rows by columns."""
        if self._place is None:
            return columns.T.reshape(-1, *self.weight.shape)
        stack = columns.T.take(self._source, axis=1)
        stack.reshape(len(stack), -1)[:, self._holes] = 0
        return stack

    def cells(self, table: Floats) -> Floats:
        """A table's value in each cell."""
        return table.ravel() if self._place is None else table.take(self._place)

    def fitted(self, coefficients: Floats) -> Floats:
        """``D @ coefficients`` as a whitened table.

        The design ``D`` has columns of length one: the rows' intercepts, then their slopes, then
        the column effects.
        """
        width = len(self._across)
        by_row = coefficients[:-width].reshape(-1, len(self._down))
        # This product adds a row's and a column's effect faster than broadcasting does.
        left, right = np.ones((2, len(self._down))), np.ones((2, width))
        np.multiply(by_row[0], self._row_scale, out=left[0])
        np.multiply(coefficients[-width:], self._scale, out=right[1])
        table = left.T @ right
        if self._place is not None or not self._unweighted:
            table *= self.root_weight
        for trend, slope in zip(self.trends, by_row[1:]):
            table += trend * slope[:, None]
        return table

    def totals(self, white: Floats) -> Floats:
        """``D' white`` for a whitened table, which may be flat."""
        white = white.reshape(self.weight.shape)
        weighted = white if self._unweighted else white * self.root_weight
        slopes = (np.einsum("rc,rc->r", trend, white) for trend in self.trends)
        return np.concatenate(
            [
                weighted @ self._across * self._row_scale,
                *slopes,
                self._down @ weighted * self._scale,
            ]
        )

    def residual(self, column: Floats) -> Floats:
        """A column of cell values net of both effects, as a whitened table."""
        (kept, inverse), width = self.solved, len(self._across)
        white = self.tables(column[:, None])[0]
        white = white if self._unweighted else white * self.root_weight
        found, trends = self.totals(white), self.trends * self.root_weight
        by_row = found[:-width].reshape(-1, len(self._down))
        explained = (by_row[0] * self._row_scale) @ self.weight
        explained += sum(slope @ trend for slope, trend in zip(by_row[1:], trends))
        net = (found[-width:] - explained * self._scale)[kept]
        found[-width:] = 0
        found[-width:][kept] = inverse @ net
        effects = found[-width:] * self._scale
        by_row[0] -= self.weight @ effects * self._row_scale
        by_row[1:] -= trends @ effects
        fitted = self.fitted(found)
        return np.subtract(white, fitted, out=fitted)
