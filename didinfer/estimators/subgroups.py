"""Fit a model again on the rows of one subgroup."""

from __future__ import annotations

from didinfer.arrays import Bools
from didinfer.cells.grouping import drop_singletons
from didinfer.cells.subgroup import subgroup_cells
from didinfer.errors import AbsorbedTreatment, DiDError
from didinfer.estimators.regression.estimation import Estimation


def fit_subgroup(whole: Estimation, member: Bools) -> Estimation:
    """The same estimation on the `member` rows of its sample."""
    assert whole.sample is not None
    cells, sample = subgroup_cells(whole.cells, whole.sample, member)
    name = cells.names[0]
    if not cells.means[:, 0].any():
        raise DiDError("It has no treated rows.")
    if not cells.treated.any():
        raise DiDError(f"The treatment {name!r} does not change within any of its clusters.")
    no_controls = DiDError("It has no control clusters.")
    if cells.index.n_clusters < 2:
        raise no_controls
    try:
        cells = drop_singletons(cells, int(whole.estimator.effects == "random"))
        return Estimation(whole.estimator, cells, sample)
    except AbsorbedTreatment as error:
        raise (no_controls if cells.treated.all() else error) from None
