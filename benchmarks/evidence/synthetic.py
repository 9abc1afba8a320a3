"""Synthetic estimates on real panels: their default tests, their bands, and the tests over time."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.evidence.real import FIFTHS, panels, placebo_fit, variance_fifths
from benchmarks.harness import markdown
from didinfer import DiDError, DiDWarning

KINDS = ("did", "control", "augmented")
#: The bootstrap is tried with these numbers of treated clusters and donors.
CROWDED = ((20, 12), (10, 6))
#: The tests over time are tried with this number of donors.
FEW_DONORS = 12


def tasks(reps: int) -> list[tuple[Any, ...]]:
    return [(check, table, reps) for _, table in panels() for check in CHECKS]


def one_treated(values: np.ndarray, reps: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Treat each cluster in turn in the last four of at most 20 periods."""
    values, rows = values[:, -20:], []
    start = values.shape[1] - 4
    for cluster, fifth in list(enumerate(variance_fifths(values, start)))[:reps]:
        results = placebo_fit(values, [cluster], start)
        for kind in KINDS:
            found = results.synthetic(kind, progress=False)
            table = found.by_event_time().loc[0:]
            covers = not ((table.band_lower > 0) | (table.band_upper < 0)).any()
            row = {"kind": kind, "fifth": fifth, "rejects": found.pvalue <= 0.05, "band": covers}
            rows.append(row | {"warns": bool(found.warnings)})
    return rows


def crowded(values: np.ndarray, reps: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Treat more clusters than there are donors."""
    values, rows = values[:, -20:], []
    for treated, donors in CROWDED * max(reps // 100, 1):
        chosen = rng.permutation(values)[: treated + donors]
        results = placebo_fit(chosen, range(treated), values.shape[1] - rng.integers(3, 6))
        for kind in KINDS:
            found = results.synthetic(kind, reps=50, progress=False)
            row = {"design": f"{treated} treated, {donors} donors", "kind": kind}
            rows.append(row | {"rejects": found.pvalue <= 0.05})
    return rows


def over_time(values: np.ndarray, reps: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Treat one cluster of a few. `conformal` needs 20 periods to reach the 5% level."""
    rows = []
    for _ in range(max(reps // 30, 1)):
        chosen = rng.permutation(values)[: 1 + FEW_DONORS]
        results = placebo_fit(chosen, [0], values.shape[1] - rng.integers(3, 6))
        estimates = {"regression": results, "synthetic control": results.synthetic("control")}
        for name, estimate in estimates.items():
            for method in ("conformal", "cross_fit")[values.shape[1] < 20 :]:
                with contextlib.suppress(DiDError):
                    test = estimate.infer(method)
                    warns = any("stationary" in text for text in test.warnings)
                    row = {"method": method, "kind": name, "warns": warns}
                    rows.append(row | {"rejects": test.pvalue <= 0.05})
    return rows


CHECKS = {"one": one_treated, "crowded": crowded, "time": over_time}


def run(check: str, table: pd.DataFrame, reps: int, seed: list[int]) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", DiDWarning)
    rows = CHECKS[check](table.to_numpy(), reps, np.random.default_rng(seed))
    return [row | {"check": check, "panel": seed[-1]} for row in rows]


def _percent(*shares: float) -> list[str]:
    return [f"{100 * share:.1f}" for share in shares]


def tables(runs: pd.DataFrame) -> dict[str, str]:
    runs = runs.astype(dict.fromkeys(["rejects", "band", "warns"], float))
    one, many, time = (runs[runs.check == check] for check in CHECKS)
    sizes = [
        [kind, *_percent(*p.groupby("fifth").rejects.mean(), p.band.mean(), p.warns.mean())]
        for kind, p in one.groupby("kind", sort=False)
    ]
    covered = [
        [design, *_percent(*(1 - part.groupby("kind", sort=False).rejects.mean()))]
        for design, part in many.groupby("design", sort=False)
    ]
    in_time = []
    for (method, kind), part in time.groupby(["method", "kind"]):
        worst, quiet = part.groupby("panel").rejects.mean().max(), part[part.warns == 0]
        shares = part.rejects.mean(), worst, part.warns.mean(), quiet.rejects.mean()
        in_time.append([f"`{method}`", kind, *_percent(*shares)])
    figures = ["Rejects", "In the worst panel", "Warns", "Rejects where it does not warn"]
    return {
        "synthetic": markdown(sizes, ["Kind", *FIFTHS, "Band covers", "Warns"]),
        "synthetic-bootstrap": markdown(covered, ["Design", *KINDS]),
        "synthetic-time": markdown(in_time, ["Method", "Estimate", *figures]),
    }
