"""The error rates of sensitivity intervals, subgroup differences and adjusted p-values."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import markdown, read_data
from didinfer import DiD, DiDWarning, adjust_pvalues, simulate

FORMULA = "y ~ treat | unit + period"
PERIODS, START = 10, 6
#: For each real panel: its outcome, and the rows that no real treatment reaches.
PANELS = {
    "cps_states": ("log_wage", "year > 0"),
    "prop99": ("packs", "state != 'California'"),
    "turnout": ("turnout", "year < 1976"),
}


def tasks(reps: int) -> list[tuple[Any, ...]]:
    sources = ["simulated", *(name for name in PANELS if read_data(name) is not None)]
    found = [("trends", *cell) for cell in itertools.product(sources, (1, 3, 20))]
    kinds = ("inside clusters", "small share", "sets of clusters", "three levels", "counts")
    found += [("subgroups", *cell) for cell in itertools.product(kinds, (1, 3, 10))]
    if read_data("cps_states") is not None:
        found += [("outcomes", "cps_states", treated) for treated in (1, 3)]
    return [(*task, reps // 3) for task in found]


def _untreated(source: str, treated: int, rng: np.random.Generator) -> pd.DataFrame:
    """A panel with no effect. A real one is a random run of years, with random states treated."""
    if source == "simulated":
        data = simulate.panel(treated, 40, PERIODS, start=START + 1, rho=0.6, seed=rng)
        return data.assign(period=data.period - 1)
    outcome, query = PANELS[source]
    wide = read_data(source).query(query).pivot(index="state", columns="year", values=outcome)
    first = rng.integers(wide.shape[1] - PERIODS + 1)
    values = rng.permutation(wide.to_numpy()[:, first : first + PERIODS])
    unit, period = np.indices(values.shape).reshape(2, -1)
    treat = 1 * ((unit < treated) & (period >= START))
    return pd.DataFrame({"unit": unit, "period": period, "treat": treat, "y": values.ravel()})


def trends(source: str, treated: int, rng: np.random.Generator) -> dict[str, bool]:
    """Whether each interval misses a zero effect, with a violation on the edge of its set.

    One large pre-treatment step is the hardest case, since no other step widens the interval.
    """
    data = _untreated(source, treated, rng)
    wide = data.pivot(index="unit", columns="period", values="y").diff(axis=1)
    size, time = 5 * (wide - wide.mean()).stack().std(), np.arange(PERIODS) - (START - 1)
    jump = np.where(time > 0, time, -1.0 * (time < -rng.integers(START - 1)))
    violations = {
        "Relative, 0": ("relative", 0, size * jump * (time < 0)),
        "Relative, 0.5": ("relative", 0.5, size * jump * np.where(time > 0, 0.5, 1)),
        "Relative, 2": ("relative", 2, size * jump * np.where(time > 0, -2, 1)),
        "Smooth": ("smooth", size / 20, size / 20 * time**2 / 2),
    }
    missed = {}
    for name, (kind, bound, path) in violations.items():
        shifted = data.assign(y=data.y + path[data.period] * (data.unit < treated))
        study = DiD.from_formula(FORMULA, shifted).event_study(reps=499)
        row = study.sensitivity(bound, kind=kind).to_frame().iloc[0]
        missed[name] = not row.lower <= 0 <= row.upper
    return missed


def subgroups(kind: str, treated: int, rng: np.random.Generator) -> dict[str, bool]:
    """Equal effects, with shocks by cluster and by subgroup, and shares that vary by cluster."""
    levels, sets = 3 if kind == "three levels" else 2, kind == "sets of clusters"
    treated *= 1 + sets
    unit, period, group = np.indices((treated + 40, PERIODS, levels)).reshape(3, -1)
    share = rng.dirichlet([2] * levels, treated + 40) * 0.9 + 0.1 / levels
    if kind == "small share":
        share[:treated] = 0.92, 0.08
    people = (200 * np.exp(0.5 * rng.standard_normal((treated + 40, 1))) * share)[unit, group]
    shocks = 0.05 * rng.standard_normal((levels + 1, treated + 40, PERIODS)).cumsum(axis=2)
    treat = 1 * ((unit < treated) & (period >= START))
    mean = 0.5 * treat + 2 * shocks[-1, unit, period] + shocks[group, unit, period]
    data = pd.DataFrame({"unit": unit, "period": period, "treat": treat, "people": people})
    data["group"] = unit % 2 if sets else group
    if kind == "counts":
        data["y"] = rng.poisson(0.3 * people * np.exp(mean))
        results = DiD.from_formula(FORMULA, data, family="poisson", exposure="people")
    else:
        data["y"] = mean + 1.5 * rng.standard_normal(len(unit)) / np.sqrt(people)
        results = DiD.from_formula(FORMULA, data, weights="people", size="people")
    return {"Rejects equality": results.subgroups("group", reps=499).equality.pvalue <= 0.05}


def outcomes(source: str, treated: int, rng: np.random.Generator) -> dict[str, bool]:
    """Placebo states and five real outcomes; and the same with a large effect on the first."""
    data = read_data(source)
    data = data.assign(pay=np.exp(data.log_wage) / data.hours, log_urate=np.log(data.urate))
    states, first = (
        rng.choice(data.state.unique(), treated, replace=False),
        rng.integers(1979, 2005),
    )
    data = data[data.year.between(first, first + 14)]
    data = data.assign(treat=1 * (data.state.isin(states) & (data.year >= first + 9)))
    data = data.assign(planted=data.log_wage + data.treat)
    names = ["planted", "hours", "urate", "pay", "log_urate", "log_wage"]
    fits = [DiD.from_formula(f"{name} ~ treat | state + year", data) for name in names]
    none, one = (
        adjust_pvalues(chosen, reps=999).to_frame()["adjusted_pvalue"] <= 0.05
        for chosen in (fits[1:], fits[:-1])
    )
    return {
        "Any false rejection": none.any(),
        "The same, beside a real effect": one.iloc[1:].any(),
        "Finds the real effect": one.iloc[0],
    }


CHECKS = {"trends": trends, "subgroups": subgroups, "outcomes": outcomes}


def run(check: str, design: str, treated: int, reps: int, seed: list[int]) -> list[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    warnings.simplefilter("ignore", DiDWarning)
    return [
        {"check": check, "Design": design, "Treated": treated, "measure": name, "value": value}
        for _ in range(reps)
        for name, value in CHECKS[check](design, treated, rng).items()
    ]


def tables(runs: pd.DataFrame) -> dict[str, str]:
    """Percentages. For trends they are the misses, so that 5 is a coverage of 95%."""
    found = {}
    for check, part in runs.groupby("check", sort=False):
        rates = part.pivot_table("value", ["Design", "Treated"], "measure", sort=False)
        cells = (100 * rates).round(1).astype(str).reset_index()
        found[f"robustness-{check}"] = markdown(cells.to_numpy().tolist(), list(cells))
    return found
