"""Ferman and Pinto's Table 1, and the deciles that their text quotes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.harness import Refitter, in_parallel, markdown, rejections
from benchmarks.replication.compare import beside, rate, runs
from didinfer import DiD, get_method, simulate

FORMULA = "y ~ treat | unit + period"
FP = [get_method("fp", tails="equal", reps=999)]
# Robust OLS, the bootstrap without and with the correction; then the last two's size distortions.
PUBLISHED = {
    (100, 0.0001): (5.4, 5.1, 5.0, 3.6, 0.2),
    (100, 0.01): (19.3, 5.1, 5.2, 1.8, 0.1),
    (100, 0.04): (41.8, 5.1, 5.2, 0.7, 0.2),
    (25, 0.0001): (5.2, 5.2, 5.5, 3.0, 0.5),
    (25, 0.01): (19.3, 5.4, 5.6, 1.6, 0.5),
    (25, 0.04): (42.4, 5.5, 5.5, 0.6, 0.6),
}
PUBLISHED_DECILES = {(100, 0.0001): (14, 0.8), (100, 0.04): (6.5, 4.2)}


def individuals(cells: pd.DataFrame, correlation: float, rng: np.random.Generator) -> pd.DataFrame:
    """Rows with these cell means: normal deviations are independent of their mean."""
    cell = np.repeat(np.arange(len(cells)), cells["size"])
    noise = np.sqrt(1 - correlation) * rng.standard_normal(len(cell))
    noise -= (np.bincount(cell, noise) / cells["size"].to_numpy())[cell]
    return cells.iloc[cell].assign(y=cells.y.to_numpy()[cell] + noise)


def run_row(
    n_units: int, correlation: float, count: int, robust_count: int
) -> tuple[float, pd.DataFrame]:
    rng = np.random.default_rng([2, n_units, round(1e4 * correlation)])

    def draw() -> pd.DataFrame:
        return simulate.ferman_pinto(n_units, correlation=correlation, seed=rng)

    # With equal sizes there is nothing to correct, which gives the plain residual bootstrap.
    corrected, plain = (
        Refitter(FORMULA, draw(), size="size"),
        Refitter(FORMULA, draw().assign(size=1), size="size"),
    )
    rows = []
    for _ in range(count):
        frame = draw()
        fits = plain(frame.assign(size=1)), corrected(frame)
        rows.append([frame["size"].iloc[0], *(rejections(fit, FP, [0]).item() for fit in fits)])
    micro = (
        DiD.from_formula(FORMULA, individuals(draw(), correlation, rng))._fit
        for _ in range(robust_count)
    )
    robust = np.mean([rejections(fit, [get_method("hc1")], [0]) for fit in micro])
    return float(robust), pd.DataFrame(rows, columns=["size", "plain", "corrected"])


def tables(scale: float, jobs: int) -> dict[str, str]:
    count, robust_count = max(10, runs(10_000, scale)), runs(1500, scale)
    found = in_parallel(run_row, [(*design, count, robust_count) for design in PUBLISHED], jobs)
    means, by_size = [], []
    for (design, published), (robust, frame) in zip(PUBLISHED.items(), found):
        label, rates = [design[0], f"{100 * design[1]:g}%"], frame[["plain", "corrected"]]
        deciles = rates.groupby(
            pd.qcut(frame["size"].rank(method="first"), 10, labels=False)
        ).mean()
        distortion = 100 * (deciles - rates.mean()).abs().mean()
        means.append(
            [
                *label,
                beside(robust, robust_count, published[0], 100_000),
                *(
                    beside(ours, count, theirs, 100_000)
                    for ours, theirs in zip(rates.mean(), published[1:])
                ),
            ]
        )
        ends, quoted = deciles.iloc[[0, -1]], PUBLISHED_DECILES.get(design)
        plain = (
            [beside(r, count // 10, q, 10_000) for r, q in zip(ends.plain, quoted)]
            if quoted
            else [rate(r, count // 10) for r in ends.plain]
        )
        distortions = (f"{ours:.1f} / {theirs}" for ours, theirs in zip(distortion, published[3:]))
        by_size.append(
            [*label, *plain, *(rate(r, count // 10) for r in ends.corrected), *distortions]
        )
    headers = [
        "Plain, smallest",
        "Plain, largest",
        "`fp`, smallest",
        "`fp`, largest",
        "Distortion, plain",
        "Distortion, `fp`",
    ]
    return {
        "Ferman-Pinto 1": markdown(means, ["Groups", "rho", "`hc1`", "Plain bootstrap", "`fp`"]),
        "Ferman-Pinto deciles": markdown(by_size, ["Groups", "rho", *headers]),
    }
