"""The coverage of event studies given covariates, of switchers, and of Poisson models."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import markdown
from didinfer import DiD, DiDError, DiDWarning

CLUSTERS, PERIODS, RHO = 50, 8, 0.8
GIVEN = {"given": "x + z"}
COUNTS = {"family": "poisson", "exposure": "people"}, {}
#: The options of the regression and of the event study in each design.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "regression, treated far from controls": ({}, GIVEN),
    "doubly robust": ({}, GIVEN | {"adjustment": "doubly_robust"}),
    "switchers": ({}, {"estimator": "switchers"}),
    "Poisson, smallest treated": COUNTS,
    "Poisson, largest treated": COUNTS,
}


def tasks(reps: int) -> list[tuple[Any, ...]]:
    return [(*cell, reps // 3) for cell in itertools.product(DESIGNS, (1, 3, 10, 25))]


def draw(design: str, treated: int, rng: np.random.Generator) -> pd.DataFrame:
    """The treated start in period 4 or 5. `with_` and `without` are the two expected outcomes."""
    shocks = rng.standard_normal((CLUSTERS, PERIODS))
    for t in range(1, PERIODS):
        shocks[:, t] = RHO * shocks[:, t - 1] + np.sqrt(1 - RHO**2) * shocks[:, t]
    unit, period = np.divmod(np.arange(shocks.size), PERIODS)
    time = period - 4 - unit % 3 // 2
    on = (unit < treated) & (time >= 0)
    frame = pd.DataFrame({"unit": unit, "period": period, "treat": 1 * on, "time": time})
    without, effect = shocks.ravel(), on * (0.3 + 0.1 * time)
    if design.startswith("Poisson"):
        # Exposures differ a hundredfold, and the smallest cluster has a mean count of 1.
        people = np.geomspace(1, 100, CLUSTERS)[:: 1 if "smallest" in design else -1][unit]
        without = people * np.exp(0.1 * without + 0.02 * (period - 4))
        with_ = without * np.exp(effect)
        return frame.assign(y=rng.poisson(with_), people=people, with_=with_, without=without)
    if design == "switchers":
        # Odd clusters begin at 1 and fall to 0. Even ones rise from 0 to 1 or 2. Some go back.
        first = unit % 2
        change = on * np.where(first, -1, 1 + unit % 4 // 2) * ((time < 2) | (unit % 5 > 1))
        outcome = without + 0.2 * first * period + 0.3 * change
        return frame.assign(treat=first + change, y=outcome, with_=0.3 * abs(change), without=0.0)
    x, z = rng.standard_normal((2, CLUSTERS))[:, unit]
    x = x + (unit < treated) * (3 if "far" in design else 0.5)
    outcome = without + 0.3 * (x - z) * period + effect
    return frame.assign(x=x, z=z, y=outcome, with_=effect, without=0.0)


def run(design: str, treated: int, reps: int, seed: list[int]) -> list[dict[str, Any]]:
    rng, (model, options), rows = np.random.default_rng(seed), DESIGNS[design], []
    warnings.simplefilter("ignore", DiDWarning)
    for _ in range(reps):
        frame, row = draw(design, treated, rng), {"design": design, "treated": treated}
        try:
            results = DiD.from_formula("y ~ treat | unit + period", frame, **model)
            study = results.event_study(reps=499, progress=False, **options)
        except DiDError:  # The logit separates, or the treated have no events.
            rows.append(row | {"refused": True})
            continue
        cells = frame[(frame.unit < treated) & (frame.time >= 0)]
        means = cells.groupby("time")[["with_", "without"]].mean()
        means.loc[PERIODS] = cells[["with_", "without"]].mean()
        truth = np.log(means.with_ / means.without) if model else means.with_
        found, (lower, upper) = study.to_frame(), study.overall.conf_int()
        by_time = truth.reindex(found.index, fill_value=0.0)
        row["interval"] = lower <= truth[PERIODS] <= upper
        row["band"] = not ((by_time < found.band_lower) | (by_time > found.band_upper)).any()
        row["pretrend"] = study.pretrend.pvalue <= 0.05
        row["power"] = not lower <= 0 <= upper
        rows.append(row | {"warns": bool(study.warnings), "refused": False})
    return rows


def tables(runs: pd.DataFrame) -> dict[str, str]:
    """The shares are of the data sets that were not refused."""
    figures = {
        "interval": "Interval covers",
        "band": "Band covers",
        "pretrend": "Pre-trend test rejects",
        "power": "Power",
        "warns": "Warns",
        "refused": "Refused",
    }
    shares = runs.astype(dict.fromkeys(figures, float)).groupby(["design", "treated"], sort=False)
    rows = [
        [*key, *(f"{100 * share:.1f}" for share in part[list(figures)].mean())]
        for key, part in shares
    ]
    return {"estimators": markdown(rows, ["Design", "Treated", *figures.values()])}
