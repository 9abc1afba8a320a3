"""Two plain effects as a table, with a row for each level of one and a column for the other's."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, independent_columns, is_rising
from didinfer.cells.effects import Effect

# A table may have this many entries for each cell.
_SPARSEST = 4


class TwoWay:
    """The rows are swept out in closed form, which leaves one small system for the columns.

    Attributes
    ----------
    weight
        The cells' weights as a table; zero where there is no cell.
    row_mass, column_mass
        Its margins.
    """

    def __init__(self, place: Ints | None, weight: Floats) -> None:
        """`place` is each cell's flat position, or None if the cells fill the table in order."""
        self._place, self.weight = place, weight
        self._ones = np.ones(weight.shape[0]), np.ones(weight.shape[1])
        self.row_mass, self.column_mass = weight @ self._ones[1], self._ones[0] @ weight
        self._unweighted = bool(((weight == 1) | (weight == 0)).all())
        self.root_weight = weight if self._unweighted else np.sqrt(weight)

    @classmethod
    def of(cls, rows: Effect, columns: Effect, weight: Floats) -> TwoWay | None:
        """None unless the effects lack slopes, tell the cells apart and fill much of a table."""
        size, shape = rows.levels * columns.levels, (rows.levels, columns.levels)
        if rows.width > 1 or columns.width > 1 or not 1 <= size / len(weight) <= _SPARSEST:
            return None
        place = rows.codes.astype(np.intp, copy=False) * columns.levels
        place += columns.codes
        if size == len(place) and is_rising(place):
            return cls(None, weight.reshape(shape))
        table = np.zeros(size)
        table[place] = weight
        return cls(place, table.reshape(shape)) if np.count_nonzero(table) == len(place) else None

    @cached_property
    def solved(self) -> tuple[Ints, Floats]:
        """The independent columns, and their inverse cross-product, each over its root mass."""
        means, scale = self.weight / self.row_mass[:, None], 1 / np.sqrt(self.column_mass)
        gram = np.eye(len(scale)) - self.weight.T @ means * np.outer(scale, scale)
        kept = independent_columns(gram)
        return kept, np.linalg.inv(gram[np.ix_(kept, kept)])

    def tables(self, columns: Floats) -> Floats:
        """Columns of cell values as a stack of tables."""
        if self._place is None:
            return columns.T.reshape(-1, *self.weight.shape)
        stack = np.zeros((columns.shape[1], self.weight.size))
        for table, column in zip(stack, columns.T):
            table[self._place] = column
        return stack.reshape(-1, *self.weight.shape)

    def project(self, columns: Floats, tolerance: float) -> tuple[Floats, Bools]:
        """Weighted residuals times the root of the weight; and the columns that are not done.

        In those, rounding has left more than `tolerance` of the residual's length to the effects.
        """
        (kept, inverse), (down, across) = self.solved, self._ones
        scale = 1 / np.sqrt(self.column_mass)
        white, pending = np.empty(columns.shape, order="F"), np.zeros(columns.shape[1], dtype=bool)
        # A product of these two adds a row's and a column's effect faster than broadcasting does.
        by_row, by_column = np.ones((len(down), 2), order="F"), np.ones((2, len(across)))
        work = np.empty(self.weight.shape)

        def weighted(table: Floats, weight: Floats) -> Floats:
            return table if self._unweighted else np.multiply(table, weight, out=work)

        for position in range(columns.shape[1]):
            table = self.tables(columns[:, position : position + 1])[0]
            totals = weighted(table, self.weight)
            means, effects = totals @ across / self.row_mass, np.zeros(len(across))
            effects[kept] = inverse @ ((down @ totals - means @ self.weight) * scale)[kept]
            by_column[1] = effects * scale
            by_row[:, 0] = means - self.weight @ by_column[1] / self.row_mass
            rest = table if self._place is not None else white[:, position].reshape(table.shape)
            np.subtract(table, np.matmul(by_row, by_column, out=work), out=rest)
            if self._place is not None or not self._unweighted:
                rest *= self.root_weight
            if self._place is not None:
                white[:, position] = rest.ravel()[self._place]
            totals = weighted(rest, self.root_weight)
            rows, sums = totals @ across, down @ totals * scale
            left = rows @ (rows / self.row_mass) + sums @ sums
            pending[position] = left > tolerance**2 * np.vdot(rest, rest)
        return white, pending
