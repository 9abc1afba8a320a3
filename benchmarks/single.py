"""One task in a process of its own, so that its peak memory shows and any release can run it."""

from __future__ import annotations

import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from didinfer import DiD, simulate

FORMULA = "y ~ treat | unit + period"


def peak_bytes() -> int:
    # On Linux, getrusage would report the parent's peak if that is larger.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def data(task: str) -> pd.DataFrame:
    sizes = np.random.default_rng(0).lognormal(6, 1, 3000)
    if task == "fp":
        return simulate.panel(14, 2986, 40, rho=0.5, sizes=sizes)
    if task == "mht":
        return simulate.panel(1000, 2000, 20, rho=0.5, sizes=sizes)
    if task == "placebo":
        return simulate.panel(190, 310, 20, start=5 + np.arange(190) % 10, rho=0.5)
    return simulate.panel(1000, 2000, 200, start=50 + np.arange(1000) % 100, rho=0.5)


def answer(task: str, frame: pd.DataFrame) -> list[float]:
    results = DiD.from_formula(FORMULA, frame, size="size" if task in ("fp", "mht") else None)
    if task == "placebo":
        return results.placebo(["ct"], reps=50, progress=False).to_frame().rejection_rate.tolist()
    if task in ("event_study", "imputation"):
        study = results.event_study(
            estimator="imputation" if task == "imputation" else "differences"
        )
        return study.to_frame().band_upper.tolist()
    found = results.infer(task)
    found.summary()
    return [found.pvalue, *found.conf_int()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame = data(sys.argv[1])
    start = time.perf_counter()
    found = answer(sys.argv[1], frame)
    took = time.perf_counter() - start
    print(json.dumps({"answer": found, "time": took, "peak": peak_bytes()}))
