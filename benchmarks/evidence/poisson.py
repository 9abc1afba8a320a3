"""The size and power of ``auto`` after a Poisson regression, beside the linear model of rates."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import markdown, rejections
from didinfer import DiD, DiDError, DiDWarning, get_method, simulate
from didinfer.inference.method import caveats

CLUSTERS, PERIODS = 50, 12
#: The standard deviation of the shocks to the log of the rate, and their serial correlation.
SHOCK, RHO = 0.1, 0.8
MODELS = {
    "poisson": ("count", {"family": "poisson", "exposure": "people"}),
    "rates": ("rate", {}),
    "weighted rates": ("rate", {"weights": "people"}),
}


def tasks(reps: int) -> list[tuple[Any, ...]]:
    cells = itertools.product((1, 3, 10, 25), ("smallest", "largest"), (1, 30))
    return [(*cell, reps // 3) for cell in cells]


def draw(treated: int, who: str, count: float, rng: np.random.Generator) -> pd.DataFrame:
    """Exposures differ a hundredfold, and `count` is the smallest cluster's mean count.

    The column ``mean`` is the expected count without treatment, given the shocks.
    """
    frame = simulate.panel(treated, CLUSTERS - treated, PERIODS, start=6, rho=RHO, seed=rng)
    people = np.geomspace(1, 100, CLUSTERS)[:: 1 if who == "smallest" else -1]
    shocks = rng.standard_normal((PERIODS, CLUSTERS))
    for period in range(1, PERIODS):
        shocks[period] = RHO * shocks[period - 1] + np.sqrt(1 - RHO**2) * shocks[period]
    period = frame.period - frame.period.min()
    log_rate = SHOCK * shocks[period, frame.unit] + rng.normal(0, 0.2, CLUSTERS)[frame.unit]
    frame["people"] = people[frame.unit]
    return frame.assign(mean=count * frame.people * np.exp(log_rate + 0.02 * (period - 6)))


def run(treated: int, who: str, count: float, reps: int, seed: list[int]) -> list[dict[str, Any]]:
    """The true effect is about 2.5 standard errors. It is positive in every second run."""
    rng, auto, rows = np.random.default_rng(seed), get_method("auto", reps=999), []
    warnings.simplefilter("ignore", DiDWarning)
    for number in range(reps):
        frame = draw(treated, who, count, rng)
        events = count * frame.people[frame.treat > 0].sum()
        error = np.sqrt(2 / events + SHOCK**2 * (1 / treated + 1 / (CLUSTERS - treated)))
        for effect in (0.0, 2.5 * error * (-1) ** number):
            frame["count"] = rng.poisson(frame["mean"] * np.exp(effect * frame.treat))
            frame["rate"] = frame["count"] / frame.people
            row = {"treated": treated, "who": who, "count": count, "null": not effect}
            for name, (outcome, options) in MODELS.items():
                try:
                    fit = DiD.from_formula(
                        f"{outcome} ~ treat | unit + period", frame, **options
                    )._fit
                except DiDError:  # The treated have no events before, or none after.
                    row[name] = np.nan
                    continue
                row[name] = rejections(fit, [auto], [0.0])[0, 0]
                if name == "poisson":
                    row["warns"] = bool(caveats(auto.delegate(fit, 0.05)[0], fit))
            rows.append(row)
    return rows


def tables(runs: pd.DataFrame) -> dict[str, str]:
    """Power is compared on the data sets in which the Poisson estimate exists."""
    rows = []
    for key, part in runs.groupby(["treated", "who", "count"]):
        fitted = part.dropna(subset="poisson")
        size, power = (fitted[fitted.null == null][list(MODELS)].mean() for null in (True, False))
        shares = [*size, *power, fitted.warns.mean(), part.poisson.isna().mean()]
        rows.append([*key, *(f"{100 * share:.1f}" for share in shares)])
    figures = [f"{figure}: {name}" for figure in ("Size", "Power") for name in MODELS]
    headers = ["Treated", "Who", "Least mean count", *figures, "Warns", "No estimate"]
    return {"poisson": markdown(rows, headers)}
