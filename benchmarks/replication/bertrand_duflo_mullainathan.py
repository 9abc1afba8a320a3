"""Bertrand, Duflo and Mullainathan's Tables II to VIII, on state-year means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Refitter, in_parallel, markdown, read_data, rejections
from benchmarks.replication.compare import beside, runs
from didinfer import get_method, simulate

EFFECT = 0.02
PROCESSES: dict[str, dict[str, Any]] = {
    **{f"AR(1), {rho:g}": {"rho": float(rho)} for rho in (0.8, 0, 0.2, 0.4, 0.6, -0.4)},
    "AR(2)": {"rho": (0.55, 0.35)},
    "AR(1) and noise": {"rho": 0.95, "white_noise": 0.13},
}
AR = "AR(1), 0.8"


@dataclass(frozen=True)
class Row:
    """`data` is a process, or a CPS series whose states are drawn with replacement."""

    data: str
    method: str
    size: float
    power: float
    n: int = 50
    t: int = 21
    laws: str = ""
    rho: float | None = None


def _by_states(data: str, method: str, *figures: tuple[float, float], laws: str = "") -> list[Row]:
    return [Row(data, method, *pair, n=n, laws=laws) for n, pair in zip((50, 20, 10, 6), figures)]


def _by_years(data: str, figures: dict[int, tuple[float, float]]) -> list[Row]:
    return [Row(data, "ols", *pair, t=t) for t, pair in figures.items()]


TABLES = {
    "II": [
        Row("wage", "ols", 43.5, 72, laws="no resampling"),
        Row("wage", "ols", 49, 66.3),
        Row("wage", "ols", 5, 98.8, laws="on and off"),
        Row("hours", "ols", 26.5, 28),
        Row("change in wage", "ols", 0, 97.8, t=20),
        *(
            Row(name, "ols", *pair)
            for name, pair in zip(
                PROCESSES,
                [(37.3, 72.5), (5.3, 78.3), (12.3, 73.8), (19, 71.3), (33.3, 70), (0.8, 70)],
            )
        ),
    ],
    "III": [
        *_by_states("wage", "ols", (49, 66.3), (39, 54), (44.3, 51), (38.3, 43.3))[1:],
        *_by_years(
            "wage", {11: (20, 63.8), 7: (15, 63.5), 5: (7.8, 50), 3: (4.8, 36.3), 2: (5.5, 28)}
        ),
        *_by_states(AR, "ols", (35, 63.8), (35, 53.8), (39.75, 50.5), (39.3, 50)),
        *_by_years(AR, {11: (33.5, 58.8), 5: (17.5, 55.25), 3: (9, 43.5), 50: (49.75, 85.5)}),
    ],
    "IV": [
        Row("wage", "ar1", 24, 66),
        Row("wage", "ar1", 18, 36.3, rho=0.8),
        Row(AR, "ar1", 20.5, 71.5),
        Row(AR, "ar1", 6, 32.3, rho=0.8),
        Row("AR(2)", "ar1", 30.5, 62.5),
        Row("AR(1) and noise", "ar1", 38.5, 40),
    ],
    "V": [
        *_by_states("wage", "block_bootstrap", (6.5, 26), (13, 19), (22.5, 25), (43.5, 37.5)),
        Row(AR, "block_bootstrap", 5, 25),
    ],
    "VI": [
        *_by_states("wage", "collapse", (5.3, 16.3), (5, 8.8), (5.3, 6.5), (6.8, 7)),
        *_by_states("wage", "residual_collapse", (5.8, 17.3), (6, 18.3), (9.3, 17.8), (11, 12.3)),
        *_by_states(
            "wage",
            "residual_collapse",
            (4.8, 36.3),
            (4.8, 13),
            (8.8, 12.8),
            (9, 13.8),
            laws="staggered",
        ),
        Row(AR, "collapse", 5, 24.3),
        Row(AR, "residual_collapse", 4.5, 23.5),
        Row(AR, "residual_collapse", 7.5, 35.5, laws="staggered"),
    ],
    "VII": [
        *_by_states("wage", "kiefer", (5.5, 24.3), (8, 13.8), (10.5, 14.5), (15.3, 18.5)),
        Row(AR, "kiefer", 7, 25),
    ],
    "VIII": [
        *_by_states("wage", "cluster", (6.3, 26.8), (5.8, 13), (8, 12), (11.5, 11.8)),
        Row(AR, "cluster", 4.5, 27.5),
        Row("AR(1), 0", "cluster", 3.5, 74),
    ],
}


def cps_series() -> dict[str, np.ndarray]:
    frame = read_data("cps_states")
    if frame is None:
        print("cps_states.csv is not in $DIDINFER_DATA, so its rows are skipped.")
        return {}
    wide = frame.query("year <= 1999").pivot(index="state", columns="year")
    wage = wide["log_wage"].to_numpy()
    return {"wage": wage, "hours": wide["hours"].to_numpy(), "change in wage": np.diff(wage)}


def run_row(number: int, row: Row, series: np.ndarray | None, count: int) -> np.ndarray:
    rng = np.random.default_rng([3, number])

    def draw() -> pd.DataFrame:
        options = PROCESSES.get(row.data, {}) | {"staggered": row.laws == "staggered"}
        frame = simulate.bertrand_duflo_mullainathan(row.n, row.t, seed=rng, **options)
        if row.laws == "on and off":
            frame["treat"] = 1.0 * (
                (frame.unit < row.n // 2) & frame.period.isin(1 + rng.permutation(row.t)[:10])
            )
        if series is not None:
            states = rng.choice(len(series), row.n, replace=row.laws != "no resampling")
            first = rng.integers(series.shape[1] - row.t + 1)
            frame["y"] = series[states, first : first + row.t].ravel()
        return frame

    options = {"block_bootstrap": {"reps": 399}, "ar1": {"rho": row.rho}}
    method = get_method(row.method, **options.get(row.method, {}))
    refit = Refitter("y ~ treat | unit + period", draw())
    return np.nanmean(
        [rejections(refit(draw()), [method], [0, -EFFECT])[0] for _ in range(count)],
        axis=0,
    )


def tables(scale: float, jobs: int) -> dict[str, str]:
    count, series = runs(2000, scale), cps_series()
    rows = [(name, row) for name, table in TABLES.items() for row in table]
    numbered = [
        (n, name, row) for n, (name, row) in enumerate(rows) if row.data in {**series, **PROCESSES}
    ]
    found = in_parallel(
        run_row, [(n, row, series.get(row.data), count) for n, _, row in numbered], jobs
    )
    lines = [
        [
            name,
            ", ".join(filter(None, [row.data, row.laws])),
            row.n,
            row.t,
            f"`{row.method}`" + (f", rho {row.rho}" if row.rho else ""),
            *(
                beside(ours, count, theirs, 400 if row.data in series else 300)
                for ours, theirs in zip(rates, (row.size, row.power))
            ),
        ]
        for (_, name, row), rates in zip(numbered, found)
    ]
    return {
        "Bertrand-Duflo-Mullainathan": markdown(
            lines, ["Table", "Data", "N", "T", "Method", "No effect", "2% effect"]
        )
    }
