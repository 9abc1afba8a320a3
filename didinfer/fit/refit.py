"""What a method needs to run an estimator again, with the treatment given to other clusters."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from didinfer.arrays import Bools, Floats, Ints
from didinfer.parallel import Workers


@dataclass(frozen=True, eq=False)
class Refit:
    """An estimator and its data. Panels have a row for every cluster of the regression.

    Attributes
    ----------
    outcome, weight
        The panels that the estimator receives, before any cell is hidden.
    hidden
        The treated cells, whose outcomes the estimator never sees.
    treated, donors
        The rows of the treated clusters, and of the never-treated ones that may replace them.
    predict
        The estimator's ``counterfactual``.
    misfit
        The size of each row of pre-treatment gaps, as the estimator measures it.
    pools_treated
        Whether the estimator fits the mean of the treated clusters that start together.
    remembered
        Refits that the averages of one study share.
    """

    outcome: Floats
    weight: Floats
    hidden: Bools
    treated: Ints
    donors: Ints
    predict: Callable[[Floats, Floats], Floats]
    misfit: Callable[[Floats], Floats]
    pools_treated: bool
    workers: Workers
    remembered: dict[Hashable, Any] = field(default_factory=dict)

    def gaps(self, chosen: Ints, like: Ints | None = None) -> Floats:
        """Outcomes less predictions, as chosen clusters by periods, had these been treated.

        Each takes the date and the weight of its counterpart in `like`, which is by default
        `treated`. They are compared with the remaining donors.
        """
        like = self.treated if like is None else like
        others = self.donors[(self.donors != chosen[:, None]).all(axis=0)]
        rows, count = np.concatenate([chosen, others]), len(chosen)
        outcome, weight = self.outcome[rows], self.weight[rows]
        weight[:count] = self.weight[like] * (weight[:count] > 0)
        outcome[:count][self.hidden[like]] = np.nan
        return np.asarray(self.outcome[chosen] - self.predict(outcome, weight)[:count])
