"""Placebo treatments on real panels: size by pre-treatment variance, and false alarms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from causaldata import abortion, castle, texas

from benchmarks.harness import markdown, read_data
from didinfer import DiD, DiDResults, DiDWarning

TESTS: dict[str, Callable[[DiDResults], Any]] = {
    "ct": lambda results: results.infer("ct", reps=1999),
    "auto": lambda results: results.infer(reps=1999),
}
FIFTHS = ["Least noisy", "2", "3", "4", "Noisiest"]
SUMMARIES = 5
"""Random placebo treatments for each panel, date and number of treated clusters."""


def summary_warns(results: DiDResults) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.summary()
    return any(issubclass(found.category, DiDWarning) for found in caught)


def panels() -> Iterator[tuple[str, pd.DataFrame]]:
    """Each source's outcomes, as clusters by periods. Only the first was used for tuning."""

    def wide(frame: pd.DataFrame, unit: str, names: list[str]) -> Iterator[pd.DataFrame]:
        return (frame.pivot_table(name, unit, "year").dropna().astype(float) for name in names)

    prisons, laws = texas.load_pandas().data, castle.load_pandas().data
    prisons = prisons.assign(black=np.log1p(prisons.bmprison), white=np.log1p(prisons.wmprison))
    prisons["income"] = np.log(prisons.income)
    sources = {
        "texas and castle": [
            *wide(prisons, "statefip", ["black", "income", "ur", "poverty", "alcohol"]),
            *wide(laws, "sid", ["l_homicide", "robbery", "motor", "assault"]),
        ],
        "Other outcomes": [
            *wide(prisons, "statefip", ["white", "aidscapita", "perc1519"]),
            *wide(laws, "sid", ["burglary", "larceny", "l_police", "unemployrt"]),
            *wide(abortion.load_pandas().data, "fip", ["lnr", "crack", "acc"]),
        ],
        "CPS, cigarettes, road deaths": [],
    }
    for name, outcomes in (
        ("cps_states", ["log_wage", "hours"]),
        ("prop99", ["packs"]),
        ("drinking_age", ["mrate"]),
    ):
        if (frame := read_data(name)) is not None:
            frame = frame[frame.state != "California"] if name == "prop99" else frame
            sources["CPS, cigarettes, road deaths"] += wide(frame, "state", outcomes)
    return ((source, table) for source, tables in sources.items() for table in tables)


def variance_fifths(values: np.ndarray, start: int) -> np.ndarray:
    """Each cluster's fifth, from 0 to 4, by its variance before the column `start`."""
    before = values[:, :start] - values[:, :start].mean(axis=0)
    return before.var(axis=1).argsort().argsort() * 5 // len(values)


def placebo_fit(values: np.ndarray, treated: Any, start: int) -> DiDResults:
    """The two-way regression with the rows `treated` treated from the column `start` on."""
    unit, period = (axis.ravel() for axis in np.indices(values.shape))
    treat = np.isin(unit, treated) & (period >= start)
    frame = pd.DataFrame({"unit": unit, "period": period, "treat": treat, "y": values.ravel()})
    return DiD.from_formula("y ~ treat | unit + period", frame)


def tasks(reps: int) -> list[tuple[Any, ...]]:
    return [(source, table, back) for source, table in panels() for back in (3, 5)]


def run(source: str, table: pd.DataFrame, back: int, seed: list[int]) -> list[dict[str, Any]]:
    """Treat each cluster, and some triples, for three years from `back` years before the end."""
    start, rng = table.shape[1] - back, np.random.default_rng(seed)
    values = table.to_numpy()[:, : start + 3]
    fifth = variance_fifths(values, start)
    laws = [[cluster] for cluster in range(len(values))]
    laws += [rng.choice(np.flatnonzero(fifth == f), 3, replace=False) for f in [*range(5)] * 10]
    rows = []
    warnings.simplefilter("ignore", DiDWarning)
    for count in [*range(1, 9)] * SUMMARIES:
        warns = summary_warns(placebo_fit(values, rng.permutation(len(values))[:count], start))
        rows.append({"source": source, "treated": count, "method": "summary", "warns": warns})
    for law in laws:
        results = placebo_fit(values, law, start)
        tests = {name: test(results) for name, test in TESTS.items()}
        rows += [
            {
                "source": source,
                "treated": len(law),
                "fifth": fifth[law[0]],
                "method": name,
                "rejects": test.pvalue <= 0.05,
                "warns": bool(test.warnings),
                "width": np.ptp(test.conf_int()) / np.ptp(tests["ct"].conf_int()),
            }
            for name, test in tests.items()
        ]
    return rows


def tables(laws: pd.DataFrame) -> dict[str, str]:
    summaries, laws = laws[laws["method"] == "summary"], laws[laws["method"] != "summary"]
    rates = {**summaries.groupby("treated")["warns"].mean(), "All": summaries["warns"].mean()}
    alarms = ["`summary()` warns", *(f"{rate:.1%}" for rate in rates.values())]
    rows = [
        [
            source,
            treated,
            f"`{method}`",
            *(f"{100 * rate:.1f}" for rate in part.groupby("fifth")["rejects"].mean()),
            f"{part['width'].median():.2f}",
            f"{part['warns'].mean():.0%}",
        ]
        for (treated, source, method), part in laws.sort_values("treated", kind="stable").groupby(
            ["treated", "source", "method"], sort=False
        )
    ]
    return {
        "real": markdown(rows, ["Panels", "Treated", "Method", *FIFTHS, "Width", "Warns"]),
        "warnings": markdown([alarms], ["Treated", *map(str, rates)]),
    }
