"""Inference for synthetic estimates: controls play the treated, with weights of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from didinfer.arrays import Floats
from didinfer.errors import DiDError, check_share
from didinfer.estimators.synthetic import SyntheticEstimator, overall
from didinfer.inference.draws import Draws
from didinfer.inference.picks import ControlsNeeded, DistinctPicks, check_reps
from didinfer.methods import failures
from didinfer.methods.volatility import pooling_for

_SHOWN = 100


@dataclass(frozen=True)
class Placebos:
    """The test; and for some placebos, each cohort's `gaps` by period."""

    test: Draws
    gaps: Floats
    median_misfit: float
    warnings: tuple[str, ...]


def run_placebos(
    estimator: SyntheticEstimator, pooling: float | None, reps: int, seed: int, progress: bool
) -> Placebos:
    """Each estimate is scaled by its own misfit before the law, pooled with the median misfit."""
    check_reps(reps)
    if pooling is None:
        pooling = pooling_for(int(estimator.starts.min()) - 1)
    check_share("pooling", pooling)
    donors, count = estimator.donors, len(estimator.treated)
    alike = len(estimator.cohorts) == 1 and not estimator.panel.weighted
    picks = DistinctPicks(count, len(donors), alike, reps, seed)
    if count == 1 and not picks.enumerated:
        chosen = np.random.default_rng(seed).permutation(len(donors))[:reps, None]
    else:
        chosen = np.concatenate([batch.T for batch in picks])
    found = []
    gaps: list[list[Floats]] = []
    for playing in tqdm(chosen, unit="placebo", delay=3, leave=False, disable=not progress):
        cohorts = estimator.fit(donors[playing], np.delete(donors, playing))
        found.append(overall(cohorts))
        if len(gaps) < _SHOWN:
            gaps.append([cohort.path - cohort.synthetic for cohort in cohorts])
    estimates, squares = np.array([overall(estimator.cohorts), *found]).T
    if not estimates[1:].std() > 1e-12 * np.abs(estimator.outcome).max():
        raise DiDError("Every placebo gives the same estimate: the controls do not differ.")
    typical = float(np.median(squares))
    notes = [
        f"{len(chosen):,} placebo fits, scaled by their misfit with a pooling of {pooling:.2g}."
    ]
    h = np.sqrt(np.maximum((1 - pooling) * squares + pooling * typical, 1e-8 * typical))
    if typical <= 1e-10 * estimates[1:].var():
        h = np.ones(len(h))
        notes = [
            f"{len(chosen):,} placebo fits. Most fit the pre period exactly, so none is scaled."
        ]
    warnings = list(filter(None, [failures.explained_by_covariates(estimator.overlap)]))
    if count > 1 and len(donors) < 10:
        warnings.append(
            f"Only {len(donors)} controls play the treated, so the test may reject too often."
        )
    advice = ControlsNeeded("tuples", count, reps, picks.enumerated)
    test = Draws(estimates[0], h[0] * estimates[1:] / h[1:], advice=advice, notes=notes)
    return Placebos(test, np.array(gaps), float(np.sqrt(np.median(squares[1:]))), tuple(warnings))
