"""Absorb effects from cell means with linearmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from linearmodels.iv.absorbing import lsmr_annihilate
from scipy import sparse
from scipy.sparse.linalg import lsmr

from didinfer.algebra.two_way import TwoWay
from didinfer.arrays import Floats, group_sum, ratio
from didinfer.cells.effects import Effect, effect_matrix
from didinfer.errors import DiDError

_PASSES = 4
# With more columns than this, iterating from scratch is quicker than solving a table.
_WIDEST_TABLE = 250


def _lsmr_options(n_cells: int) -> dict[str, Any]:
    """linearmodels stops at 1e-8 and after as many steps as there are levels; neither is enough.

    Two sets of dummies are collinear, and LSMR asked for more than rounding allows runs off along
    that direction. So the tolerance grows with the length of the sums, and damping holds it.
    """
    tolerance = float(np.clip(1e-17 * n_cells, 1e-14, 1e-11))
    return {"atol": tolerance, "btol": tolerance, "damp": 1e-7, "conlim": 1e14, "maxiter": 50_000}


def _scaled_design(effects: Sequence[Effect], weight: Floats) -> tuple[Any, Any]:
    """The design, and the same with each row times the root of its weight."""
    design = effect_matrix(effects, weight)
    scaled = design.copy()
    scaled.data *= np.repeat(np.sqrt(weight), np.diff(design.indptr))
    return design, scaled


def _as_table(effects: Sequence[Effect], weight: Floats) -> TwoWay | None:
    if len(effects) != 2:
        return None
    columns, rows = sorted(effects, key=lambda effect: effect.levels)
    return TwoWay.of(rows, columns, weight) if columns.levels <= _WIDEST_TABLE else None


def _demeaned(effect: Effect, weight: Floats, columns: Floats) -> Floats:
    mass = group_sum(effect.codes, weight, effect.levels)[:, None]
    for _ in range(2):  # A second pass removes the first one's rounding error.
        sums = group_sum(effect.codes, weight[:, None] * columns, effect.levels)
        columns = columns - (sums / mass).take(effect.codes, axis=0)
    return columns


def absorb(
    effects: Sequence[Effect], weight: Floats, columns: Floats, table: TwoWay | None = None
) -> Floats:
    """Weighted residuals of the columns on the effects, times the root of the weight.

    Where the effects make a `table`, its direct solution is the start, and seldom leaves any work.
    """
    options = _lsmr_options(len(weight))
    if len(effects) == 1 and effects[0].width == 1:
        return _demeaned(effects[0], weight, columns) * np.sqrt(weight)[:, None]
    if table is None or table.weight.shape[1] > _WIDEST_TABLE:
        table = _as_table(effects, weight)
    if table is None:
        centred = columns - weight @ columns / weight.sum()
        return _iterate(effects, weight, np.sqrt(weight)[:, None] * centred, options)
    white, pending = table.project(columns, 1e3 * options["atol"])
    if pending.any():
        white[:, pending] = _iterate(effects, weight, white[:, pending], options)
    return white


def _iterate(
    effects: Sequence[Effect], weight: Floats, white: Floats, options: dict[str, Any]
) -> Floats:
    """Call the routine under ``AbsorbingLS`` directly.

    The class would also fit a model, refuse absorbed columns that we need to report, and cost more
    than the rest of a small fit.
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
            pending = pending[(unabsorbed > 1e3 * options["atol"] * left) & (left > 1e-14)]
    if len(pending):
        raise DiDError(
            "Absorbing the effects did not converge: they are too weakly connected. Remove one "
            "of the effects, or fit the connected groups separately."
        )
    return white * scale


def fitted_effects(
    effects: Sequence[Effect], weight: Floats, column: Floats, used: Any = slice(None)
) -> list[Floats]:
    """Each effect's part of the fitted values in all cells, from a fit on the `used` ones.

    Only sums that the used cells identify have a meaning; callers check that theirs is one.
    """
    design, scaled = _scaled_design(effects, weight)
    coefficients = lsmr(
        scaled[used], (np.sqrt(weight) * column)[used], **_lsmr_options(len(weight))
    )[0]
    owner = np.repeat(np.arange(len(effects)), [effect.n_columns for effect in effects])
    return [design @ (coefficients * (owner == position)) for position in range(len(effects))]
