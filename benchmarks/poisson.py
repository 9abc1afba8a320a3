"""The speed benchmark's jobs for Poisson regression, against pyfixest's ``fepois``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from numpy.testing import assert_allclose

from benchmarks.jobs import PANEL, SURVEY, Job, intervals, survey
from didinfer import DiDResults, simulate


def _counts(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(y=np.random.default_rng(0).poisson(3 * np.exp(0.5 * frame.y)))


def _same_fit(results: DiDResults, peer: Any) -> None:
    ours = results.infer("cluster")
    expected = [peer.coef().iloc[0], peer.se().iloc[0]]
    assert_allclose([ours.estimate, ours.std_error], expected, rtol=1e-3)


def _job(name: str, target: float, formula: str, frame: pd.DataFrame, cluster: str) -> Job:
    def peer() -> Any:
        fit = pyfixest.fepois(formula, frame, vcov={"CRV1": cluster})
        fit.confint()
        return fit

    return Job(
        f"Poisson and `auto`, {name}",
        "pyfixest, fepois and CRV1",
        target,
        lambda: intervals(formula, frame, ["auto"], family="poisson"),
        peer,
        _same_fit,
        runs=3,
    )


def all_jobs(scale: float) -> Iterator[Job]:
    units, rows = int(3000 * scale), int(1_000_000 * scale)
    for treated in (3, units // 3):
        frame = _counts(simulate.panel(treated, units - treated, 20, rho=0.5))
        yield _job(f"{units:,} clusters by 20, {treated:,} treated", 1, PANEL, frame, "unit")
    frame = _counts(survey(rows, states=50))
    yield _job(f"{rows:,} rows in 1,000 cells", 3, "y ~ d | state + year", frame, "state")
    yield _job(f"{rows:,} rows with four covariates", 3, SURVEY, frame, "state")
