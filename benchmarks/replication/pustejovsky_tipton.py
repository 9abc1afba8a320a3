"""Pustejovsky and Tipton's difference-in-differences design."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from benchmarks.harness import Refitter, in_parallel, markdown
from benchmarks.replication.compare import rate, runs
from didinfer import DiDError, get_method, simulate

TERMS = [f"treat{policy}_{outcome}" for policy in (2, 3) for outcome in (1, 2, 3)]
FORMULA = f"y ~ {' + '.join(TERMS)} | unit + period + outcome"
# One policy or both, on one outcome or all three.
CONSTRAINTS = [np.eye(6)[rows] for rows in ([0], [0, 3], [0, 1, 2], slice(None))]
DESIGNS = list(itertools.product((15, 30, 50), ("balanced", "unbalanced")))


def run_row(n_units: int, balance: str, count: int) -> np.ndarray:
    rng = np.random.default_rng([4, n_units, balance == "balanced"])
    design: dict[str, Any] = (
        {} if balance == "balanced" else {"n_treated": n_units // 3, "shares": (1 / 3, 1 / 6)}
    )
    refit = Refitter(FORMULA, simulate.pustejovsky_tipton(n_units, **design))
    rejected = np.zeros((2, len(CONSTRAINTS)))
    for _ in range(count):
        fit = refit(simulate.pustejovsky_tipton(n_units, **design, seed=rng))
        for (row, name), (column, matrix) in itertools.product(
            enumerate(("cr2", "cr1")), enumerate(CONSTRAINTS)
        ):
            try:
                rejected[row, column] += (
                    get_method(name).joint_test(fit, matrix, np.zeros(len(matrix))).pvalue <= 0.05
                )
            except DiDError:
                continue  # An undefined test rejects nothing.
    return rejected / count


def tables(scale: float, jobs: int) -> dict[str, str]:
    count = runs(2000, scale)
    found = in_parallel(run_row, [(*design, count) for design in DESIGNS], jobs)
    rows = [
        [*design, *(rate(value, count) for value in rates.ravel())]
        for design, rates in zip(DESIGNS, found)
    ]
    headers = [
        f"{test}, q = {len(matrix)}" for test in ("AHT", "Standard") for matrix in CONSTRAINTS
    ]
    return {"Pustejovsky-Tipton simulation": markdown(rows, ["Clusters", "Design", *headers])}
