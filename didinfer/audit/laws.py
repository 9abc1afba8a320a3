"""Placebo laws on the clusters that were never treated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.cells.cells import Cells
from didinfer.data.sample import Sample
from didinfer.errors import DiDError, check_choice, check_integer, counted
from didinfer.estimation.fit import Fit
from didinfer.estimation.metric import Metric
from didinfer.estimators.estimator import Estimator


def middle_periods(n_periods: int) -> tuple[int, int]:
    """The first and last position, from 0, at which a random law may start."""
    return max(1, round(0.3 * (n_periods - 1))), max(1, round(0.8 * (n_periods - 1)))


@dataclass(frozen=True, eq=False)
class Laws:
    """Law number ``n`` depends on `seed` and ``n`` alone, whichever process draws it.

    `paths` are the treatment paths to choose among: one for all treated clusters if `together`,
    and otherwise one each. `copied` says that they are the real ones, to be used evenly.
    """

    cells: Cells
    estimator: Estimator
    sample: Sample | None
    n_treated: int
    paths: Floats
    copied: bool
    together: bool
    resample: bool
    seed: int

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self.cells.index)

    def fit(self, number: int) -> Fit:
        rng, cells = np.random.default_rng([self.seed, number]), self.cells
        n_clusters, n_periods = cells.index.shape
        if self.copied:
            chosen = np.resize(rng.permutation(len(self.paths)), self.n_treated)
        else:
            chosen = rng.integers(len(self.paths), size=1 if self.together else self.n_treated)
        treatment = np.zeros((n_clusters, n_periods))
        treatment[rng.permutation(n_clusters)[: self.n_treated]] = self.paths[chosen]
        if self.resample:
            cells = cells.take_clusters(rng.integers(n_clusters, size=n_clusters))
            # A period drops out when no drawn cluster has it.
            kept = pd.Index(self.cells.index.periods).get_indexer(cells.index.periods)
            treatment = treatment.take(kept, axis=1)
        cells = cells.with_means(0, treatment.ravel()[cells.index.slot])
        if not cells.treated.any():
            raise DiDError("The fake law does not change within its clusters' observed periods.")
        return self.estimator.solve(
            cells, self.sample, Metric(cells.index) if self.resample else self._metric
        )


def placebo_laws(
    fit: Fit,
    estimator: Estimator,
    n_treated: int | None,
    dates: str,
    window: Any,
    resample: bool,
    seed: int,
) -> Laws:
    check_choice("dates", dates, ("actual", "random", "staggered"))
    panel = fit.panel
    # A cluster that is always treated is a control, but its data are not untreated data.
    untreated = np.flatnonzero(~panel.treatment.any(axis=1) if panel.binary else ~panel.treated)
    count = fit.n_treated if n_treated is None else n_treated
    check_integer("n_treated", count)
    if count >= len(untreated):
        raise DiDError(
            f"Placebo laws fall on the {counted(len(untreated), 'untreated control')}, and "
            f"some must stay controls, so {count} fake treated clusters are too many. Pass a "
            "smaller n_treated."
        )
    cells = fit.cells.take_clusters(untreated)
    periods = cells.index.periods
    assert periods is not None
    if len(periods) < 2:
        raise DiDError("Too few periods: placebo laws need the controls in at least two.")
    if dates == "actual":
        if window is not None:
            raise DiDError("window applies only with dates='random' or 'staggered'.")
        real = pd.DataFrame(np.where(panel.observed, panel.treatment, np.nan)[panel.treated])
        paths = real.ffill(axis=1).bfill(axis=1).to_numpy()[:, panel.periods.get_indexer(periods)]
    else:
        panel.require_order(f"dates={dates!r}")
        first, last = _window(window, periods)
        paths = (np.arange(len(periods)) >= np.arange(first, last + 1)[:, None]).astype(float)
        if dates == "staggered" and len(paths) < 2:
            raise DiDError(
                f"Too few periods for staggered dates: every law would start in {periods[first]}."
            )
    return Laws(
        cells,
        estimator,
        fit.sample,
        count,
        paths,
        dates == "actual",
        dates == "random",
        resample,
        seed,
    )


def _window(window: Any, periods: pd.Index) -> tuple[int, int]:
    if window is None:
        return middle_periods(len(periods))
    ends = periods.get_indexer(list(window)) if isinstance(window, (tuple, list)) else np.array([])
    if len(ends) != 2 or not 1 <= ends[0] <= ends[1]:
        raise DiDError(
            "window must be the first and last period in which a law may start, from "
            f"{periods[1]} to {periods[-1]}; got {window!r}. Earlier ones leave too few periods."
        )
    return int(ends[0]), int(ends[1])
