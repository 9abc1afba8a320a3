"""Remove fixed effects from cell means, with linearmodels.

For a design ``D`` of dummies and slopes and for weights ``W``, the result is
``W^(1/2) (y - D b)``, where ``b`` is the weighted least-squares coefficient. Values that have been
multiplied by ``W^(1/2)`` are called *whitened*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from linearmodels.iv.absorbing import lsmr_annihilate
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from didinfer.algebra.two_way import TwoWay
from didinfer.arrays import Floats, group_sum, ratio
from didinfer.cells.effects import Effect, effect_matrix
from didinfer.errors import DiDError

_PASSES = 4
# A residual is accepted if the effects explain at most this many tolerances of its length.
_ACCEPTED = 1e3
# With more columns than this, iterating from scratch is quicker than solving a table.
_WIDEST_TABLE = 250


def _lsmr_options(n_cells: int) -> dict[str, Any]:
    """Options for the LSMR iteration, whose default tolerance and number of steps are too loose.

    Two sets of dummies are collinear, and LSMR diverges along that direction if it is asked for
    more precision than rounding allows. So the tolerance grows with the number of cells, and a
    little damping is added.
    """
    tolerance = float(np.clip(1e-17 * n_cells, 1e-14, 1e-11))
    return {"atol": tolerance, "btol": tolerance, "damp": 1e-7, "conlim": 1e14, "maxiter": 50_000}


class Design(LinearOperator):  # type: ignore[misc]
    """A whitened design ``D``, given by the products ``D b`` and ``D' y`` and never stored."""

    def __init__(
        self,
        shape: tuple[int, int],
        fitted: Callable[[Floats], Floats],
        totals: Callable[[Floats], Floats],
    ) -> None:
        super().__init__(float, shape)
        self._fitted, self._rmatvec = fitted, totals

    def _matvec(self, coefficients: Floats) -> Floats:
        return self._fitted(coefficients).ravel()

    def dot(self, coefficients: Any) -> Any:
        """linearmodels passes its coefficients as a sparse column, and calls ``toarray()``."""
        return SimpleNamespace(toarray=lambda: self._matvec(coefficients.toarray()[:, 0])[:, None])

    def annihilate(self, start: Floats) -> Floats:
        """linearmodels' residuals of the whitened columns `start`, such as a direct solution."""
        options = _lsmr_options(len(start))
        options["atol"] *= _ACCEPTED
        design: Any = self
        return lsmr_annihilate(design, start, use_cache=False, **options)


def _scaled_design(effects: Sequence[Effect], weight: Floats) -> tuple[Any, Any]:
    """The design, and the same with each row times the root of its weight."""
    design = effect_matrix(effects, weight)
    scaled = design.copy()
    scaled.data *= np.repeat(np.sqrt(weight), np.diff(design.indptr))
    return design, scaled


def _as_table(effects: Sequence[Effect], weight: Floats) -> TwoWay | None:
    if len(effects) != 2:
        return None
    columns, rows = sorted(effects, key=lambda effect: (effect.width, effect.levels))
    return TwoWay.of(rows, columns, weight) if columns.levels <= _WIDEST_TABLE else None


def _demeaned(effect: Effect, weight: Floats, columns: Floats) -> Floats:
    mass = group_sum(effect.codes, weight, effect.levels)[:, None]
    for _ in range(2):  # A second pass removes the first one's rounding error.
        sums = group_sum(effect.codes, weight[:, None] * columns, effect.levels)
        columns = columns - (sums / mass).take(effect.codes, axis=0)
    return columns


def absorb(
    effects: Sequence[Effect],
    weight: Floats,
    columns: Floats,
    table: TwoWay | None = None,
    final: bool = False,
) -> Floats:
    """The whitened residuals of `columns`, which are cells by variables, on the effects.

    Where two effects form a `table`, their direct solution is the starting point of linearmodels.
    A `final` fit, whose results the user sees, always takes linearmodels' residuals. Other fits
    keep the direct solution if it is accurate.
    """
    options = _lsmr_options(len(weight))
    if len(effects) == 1 and effects[0].width == 1:
        return _demeaned(effects[0], weight, columns) * np.sqrt(weight)[:, None]
    if table is None or table.weight.shape[1] > _WIDEST_TABLE:
        table = _as_table(effects, weight)
    if table is None:
        centred = columns - weight @ columns / weight.sum()
        return _iterate(effects, weight, np.sqrt(weight)[:, None] * centred, options)
    shape = table.weight.size, sum(effect.n_columns for effect in effects)
    white, accepted = np.empty(columns.shape, order="F"), _ACCEPTED * options["atol"]
    for position, column in enumerate(columns.T):
        rest = table.residual(column)
        if final or np.linalg.norm(table.totals(rest)) > accepted * np.linalg.norm(rest):
            rest = Design(shape, table.fitted, table.totals).annihilate(rest.reshape(-1, 1))
        white[:, position] = table.cells(rest)
    return white


def _iterate(
    effects: Sequence[Effect], weight: Floats, white: Floats, options: dict[str, Any]
) -> Floats:
    """Absorb any effects with the routine that linearmodels' ``AbsorbingLS`` uses.

    The class itself would also fit a model, and would refuse the absorbed columns that we report.
    """
    design = sparse.csc_array(_scaled_design(effects, weight)[1])
    scale = np.sqrt(np.einsum("ij,ij->j", white, white))
    white, pending = np.asfortranarray(ratio(white, scale)), np.flatnonzero(scale)
    # A second pass matters when the effects dwarf what they leave behind.
    for _ in range(_PASSES):
        if len(pending):
            rest = lsmr_annihilate(design, white[:, pending], use_cache=False, **options)
            white[:, pending] = rest
            left = np.linalg.norm(rest, axis=0)
            unabsorbed = np.linalg.norm(design.T @ rest, axis=0)
            pending = pending[(unabsorbed > _ACCEPTED * options["atol"] * left) & (left > 1e-14)]
    if len(pending):
        raise DiDError(
            "The fixed effects did not converge, because too few observations connect their "
            "levels. Remove one of the fixed effects, or fit the connected groups separately."
        )
    return white * scale


def fitted_effects(
    effects: Sequence[Effect], weight: Floats, column: Floats, used: Any = slice(None)
) -> list[Floats]:
    """Each effect's part of the fitted values in all cells, from a fit on the `used` ones.

    Only sums of parts that the used cells identify have a meaning. The caller must check that.
    """
    design, scaled = _scaled_design(effects, weight)
    coefficients = lsmr(
        scaled[used], (np.sqrt(weight) * column)[used], **_lsmr_options(len(weight))
    )[0]
    owner = np.repeat(np.arange(len(effects)), [effect.n_columns for effect in effects])
    return [design @ (coefficients * (owner == position)) for position in range(len(effects))]
