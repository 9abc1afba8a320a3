"""Conley and Taber's Table 3."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.harness import Refitter, in_parallel, markdown, rejections
from benchmarks.replication.compare import beside, runs
from didinfer import get_method, simulate

METHODS = {
    "`ols`": get_method("ols"),
    "`cluster`": get_method("cluster"),
    "`ct`": get_method("ct", tails="equal", reps=999),
    "`ct`, controls": get_method("ct", variant="controls", tails="equal", reps=999),
}
# Each row's departure from the base design, and the published sizes and powers.
ROWS: dict[str, tuple[dict[str, Any], str]] = {
    "Base": ({}, "14.23 16.27 4.88 5.52 73.23 66.10 54.08 55.90"),
    "1,000 groups": ({"n_units": 1000}, "14.89 17.79 4.80 4.95 73.97 67.19 55.29 55.38"),
    "50 groups": ({"n_units": 50}, "14.41 15.55 5.28 6.65 71.99 64.48 52.21 56.00"),
    "2 periods": (
        {"n_periods": 2, "starts": [2] * 5},
        "5.32 14.12 5.37 6.46 49.17 58.54 49.13 52.37",
    ),
    "1 treated": ({"starts": [6]}, "18.79 84.28 4.13 5.17 40.86 91.15 13.91 15.68"),
    "2 treated": ({"starts": [3, 7]}, "16.74 35.74 4.99 5.57 52.67 62.15 29.98 31.64"),
    "10 treated": ({"starts": [2, *range(2, 11)]}, "14.12 9.52 4.88 5.90 93.00 84.60 82.99 84.21"),
    "Uniform errors": ({"errors": "uniform"}, "14.91 17.14 5.30 5.86 73.22 65.87 53.99 55.32"),
    "Mixture errors": ({"errors": "mixture"}, "14.20 15.99 4.50 5.25 55.72 51.88 36.01 37.49"),
    "rho = 0": ({"rho": 0.0}, "4.86 15.30 5.03 5.57 82.50 86.42 82.45 83.79"),
    "rho = 1": ({"rho": 1.0}, "30.18 16.94 4.80 5.87 54.72 34.89 19.36 20.71"),
    "a_x = 0": ({"a_x": 0.0}, "14.30 16.26 4.88 5.55 73.38 66.37 54.08 55.93"),
    "a_x = 2": ({"a_x": 2.0}, "14.18 16.11 4.82 5.49 73.00 65.91 54.33 55.76"),
    "a_x = 10": ({"a_x": 10.0}, "10.36 9.86 11.00 11.90 51.37 47.78 53.29 54.59"),
}


def run_row(number: int, design: dict[str, Any], count: int) -> np.ndarray:
    rng = np.random.default_rng([1, number])
    refit = Refitter("y ~ treat + x | unit + period", simulate.conley_taber(**design))
    fits = (refit(simulate.conley_taber(**design, seed=rng)) for _ in range(count))
    return np.mean([rejections(fit, METHODS.values(), [1, 0]) for fit in fits], axis=0)


def tables(scale: float, jobs: int) -> dict[str, str]:
    count = runs(5000, scale)
    found = in_parallel(
        run_row, [(n, design, count) for n, (design, _) in enumerate(ROWS.values())], jobs
    )
    made = {}
    for column, kind in enumerate(("size", "power")):
        rows = [
            [
                name,
                *(
                    beside(ours, count, float(theirs), 10_000)
                    for ours, theirs in zip(rates[:, column], published.split()[4 * column :])
                ),
            ]
            for (name, (_, published)), rates in zip(ROWS.items(), found)
        ]
        made[f"Conley-Taber 3, {kind}"] = markdown(rows, ["Design", *METHODS])
    return made
