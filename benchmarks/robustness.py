"""The cost of the robustness checks, as ratios of processor time in one run.

``python -m benchmarks.robustness`` prints them, and fails if one misses its target.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import markdown, read_data
from didinfer import DiD, DiDWarning, simulate


def _seconds(call: Callable[[], Any]) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def sensitivity_cost(treated: int) -> float:
    """Ten bounds and the breakdown value over the event study, on 50 clusters by 30 periods."""
    data = simulate.panel(treated, 50 - treated, 30, effect=8, rho=0.5)
    results = DiD.from_formula("y ~ treat | unit + period", data)
    study, bounds = results.event_study(), np.linspace(0.2, 2, 10)
    check = _seconds(lambda: study.sensitivity(bounds).breakdown)
    return check / _seconds(lambda: results.event_study().to_frame())


def detectable_costs() -> dict[str, float]:
    """``detectable_effect`` over ``placebo(effect=)`` on the merit aid data, if they are there."""
    if (data := read_data("merit_aid")) is None:
        return {}
    results = DiD.from_formula("coll ~ merit + male + black + asian | state + year", data)
    own = _seconds(partial(results.detectable_effect, progress=False))
    placebo = partial(results.placebo, effect=0.05, progress=False)
    return {
        "its default methods": own / _seconds(placebo),
        "auto alone": own / _seconds(partial(placebo, ["auto"])),
    }


def ratios() -> list[tuple[str, float, float]]:
    """Each comparison, its ratio, and the largest ratio that is acceptable."""
    found = [
        (f"sensitivity over the event study, {treated} treated", sensitivity_cost(treated), 10.0)
        for treated in (1, 3, 20)
    ]
    costs = detectable_costs()
    return found + [(f"detectable_effect over placebo, {k}", costs[k], 1 / 3) for k in costs]


if __name__ == "__main__":
    warnings.simplefilter("ignore", DiDWarning)
    rows = ratios()
    print(markdown([(n, f"{r:.2f}", f"{t:.2f}") for n, r, t in rows], ["Cost", "Ratio", "Target"]))
    raise SystemExit(any(ratio > target for _, ratio, target in rows))
