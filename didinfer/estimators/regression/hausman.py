"""The auxiliary regression of the Hausman test: equation 18 of Pustejovsky and Tipton (2018)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didinfer.arrays import Floats, group_sum
from didinfer.errors import DiDError
from didinfer.estimators.regression.estimation import Estimation, RegressionOptions
from didinfer.fit.fit import Fit


def with_deviations(estimation: Estimation) -> tuple[Fit, Floats]:
    """Add each regressor's deviation from its mean in the first effect, and fit random effects.

    Also returns the constraints that the deviations' coefficients are zero.
    """
    if estimation.estimator.gls is not None:
        raise DiDError("hausman() compares fixed and random effects. Fit without gls=.")
    estimation.require_random_first_effect()
    # Covariates that fixed effects absorb still belong in the random-effects model.
    cells = estimation.final
    k = len(cells.names) - 1
    group, weight = cells.index.effects[0], cells.index.weight
    sums = group_sum(group.codes, weight[:, None] * cells.means[:, :k], group.levels)
    means = sums / group_sum(group.codes, weight, group.levels)[:, None]
    wider = cells.select([*range(k), *range(k), k])
    wider = wider.with_means(slice(k, 2 * k), cells.means[:, :k] - means[group.codes])
    added = tuple(f"{name} within {group.name}" for name in cells.names[:k])
    refit = RegressionOptions(effects="random").solve(
        replace(wider, names=(*cells.names[:k], *added, cells.names[k])), estimation.sample
    )
    tested = np.isin(refit.names, added)
    if not tested.any():
        raise DiDError(
            "The Hausman test is undefined: no regressor varies both within and between "
            f"levels of {group.name}, so fixed and random effects have nothing to disagree on."
        )
    return refit, np.eye(len(tested))[tested]
