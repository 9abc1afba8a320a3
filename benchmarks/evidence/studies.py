"""The coverage of event studies on simulated designs."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import markdown
from didinfer import DiD, DiDWarning, simulate

ESTIMATORS = {
    "never": {},
    "not_yet": {"controls": "not_yet"},
    "imputation": {"estimator": "imputation"},
}
PERIODS = 12


def tasks(reps: int) -> list[tuple[Any, ...]]:
    noise = ("alike", "weights", "weights and variances", "noisy treated")
    cells = itertools.product((1, 3, 10, 25), (5, 10, 35), noise)
    return [(*cell, reps // 5) for cell in cells]


def run(treated: int, never: int, noise: str, reps: int, seed: list[int]) -> list[dict[str, Any]]:
    """Staggered dates, and effects that grow. With weights, the smallest clusters are treated."""
    rng, starts = np.random.default_rng(seed), 6 + np.arange(treated) % 5
    warnings.simplefilter("ignore", DiDWarning)
    rows = []
    for _ in range(reps):
        size = np.sort(np.exp(rng.standard_normal(treated + never)))
        spread = np.where(np.arange(len(size)) < treated, 2 if noise == "noisy treated" else 1, 1)
        precision = size if noise == "weights and variances" else 1 / spread**2
        frame = simulate.panel(
            treated, never, PERIODS, start=starts, rho=0.6, sizes=precision, seed=rng
        )
        frame["w"] = size[frame.unit] if noise.startswith("weights") else 1.0
        effect = frame.groupby("unit").treat.cumsum() * 0.5
        frame["y"] += effect
        weights = "w" if noise.startswith("weights") else None
        results = DiD.from_formula("y ~ treat | unit + period", frame, weights=weights)
        truth = np.average(effect, weights=frame.w * frame.treat)
        for name, options in ESTIMATORS.items():
            study = results.event_study(reps=499, **options)
            table = study.to_frame()
            path = 0.5 * np.maximum(table.index + 1, 0)
            lower, upper = study.overall.conf_int()
            rows.append(
                {
                    "treated": treated,
                    "never": never,
                    "noise": noise,
                    "estimator": name,
                    "overall": lower <= truth <= upper,
                    "band": not ((table.band_lower > path) | (table.band_upper < path)).any(),
                    "rows": 1 - ((table.lower > path) | (table.upper < path)).mean(),
                    "pretrend": study.pretrend.pvalue <= 0.05,
                    "warns": bool(study.overall.warnings),
                }
            )
    return rows


def tables(runs: pd.DataFrame) -> dict[str, str]:
    rows = []
    for (treated, never), part in runs.groupby(["treated", "never"]):
        cells = part.groupby(["noise", "estimator"]).mean()
        noisy = cells.index.get_level_values("noise") == "noisy treated"
        worst = [
            f"{k.overall.min():.1f}, {k.band.min():.1f}, {k.pretrend.max():.1f}" if len(k) else ""
            for k in (100 * cells[~noisy], 100 * cells[noisy])
        ]
        rows.append([treated, never, *worst, f"{part.warns.mean():.0%}"])
    headers = ["Treated", "Never treated", "Alike, or weighted", "Twice as volatile", "Warns"]
    return {"studies": markdown(rows, headers)}
