"""Alvarez and Ferman's Figure 1, on generated areas."""

from __future__ import annotations

import numpy as np

from benchmarks.harness import Refitter, in_parallel, markdown
from benchmarks.replication.compare import rate, runs
from didinfer import get_method, simulate
from didinfer.inference.method import build_reference

TREATED = (1, 2, 5, 10)
GROUPS, GROUP_SIZE = 30, 12
NAMES = (
    "`fp`",
    "Parametric, groups only",
    "Parametric, full",
    "`conservative2`",
    "`conservative1`",
    "`mht`",
)


def run_row(n_treated: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng, first = (
        np.random.default_rng([5, n_treated]),
        simulate.alvarez_ferman(n_treated, GROUPS, GROUP_SIZE),
    )
    units = first.groupby("unit").first()
    mix, group = units.filter(like="industry").to_numpy(), units.group.to_numpy()
    kernels = [1.0 * (group[:, None] == group), mix @ mix.T]
    methods = [
        get_method("fp", variant="controls", reps=999),
        *(get_method("parametric_bootstrap", matrices=kernels[:used]) for used in (1, 2)),
        *map(get_method, ("conservative2", "conservative1", "mht")),
    ]
    refit = Refitter("y ~ treat | unit + period", first, weights="size", size="size")
    estimates, intervals = [], []
    for _ in range(count):
        fit = refit(simulate.alvarez_ferman(n_treated, GROUPS, GROUP_SIZE, seed=rng))
        estimates.append(fit.estimate)
        intervals.append(
            [build_reference(method, fit).interval(0.05, "two-sided")[:2] for method in methods]
        )
    lower, upper = np.moveaxis(intervals, 2, 0)
    return ((lower > 0) | (upper < 0)).mean(axis=0), (upper - lower).mean(axis=0) / (
        2 * 1.96 * np.std(estimates)
    )


def tables(scale: float, jobs: int) -> dict[str, str]:
    count = runs(1500, scale)
    found = in_parallel(run_row, [(n, count) for n in TREATED], jobs)
    sizes = [
        [n, *(rate(value, count) for value in rejected)] for n, (rejected, _) in zip(TREATED, found)
    ]
    widths = [[n, *(f"{value:.2f}" for value in width)] for n, (_, width) in zip(TREATED, found)]
    return {
        "Alvarez-Ferman size": markdown(sizes, ["Treated", *NAMES]),
        "Alvarez-Ferman width": markdown(widths, ["Treated", *NAMES]),
    }
