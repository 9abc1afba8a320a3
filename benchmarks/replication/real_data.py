"""Conley and Taber's Tables 1 and 2, and Pustejovsky and Tipton's Tables 1 and 2."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from benchmarks.harness import markdown, read_data
from didinfer import DiD

STEPS = {"Linear": "linear", "Logit": "logit", "One step": None}
# The estimate, then the intervals clustered by state and year, by state, and by their method.
CONLEY_TABER = {
    "Georgia": [
        "0.078 0.025 0.130 0.058 0.097 -0.010 0.207",
        "0.359 0.119 0.600 0.274 0.444 -0.039 0.909",
        "0.072 0.025 0.119 0.050 0.094 -0.015 0.212",
    ],
    "Ten states": [
        "0.051 0.024 0.078 0.028 0.074 0.012 0.093",
        "0.229 0.111 0.346 0.127 0.330 0.056 0.407",
        "0.034 0.006 0.062 0.008 0.059 -0.003 0.093",
    ],
}
# F, degrees of freedom and p-value of the standard test, then of the AHT test.
PUSTEJOVSKY_TIPTON = {
    "Upper half": "5.746 34.00 0.02217 5.169 18.13 0.03539",
    "Both halves": "3.848 34.00 0.03116 3.389 16.97 0.05775",
    "Sector, upper half": "3.186 34.00 0.05393 1.665 7.84 0.24959",
    "Sector, both halves": "8.213 34.00 0.00010 3.091 3.69 0.16057",
    "Random effects": "8.261 49.00 0.00598 7.785 26.69 0.00960",
    "Fixed effects": "9.660 49.00 0.00313 9.116 24.58 0.00583",
    "Hausman": "2.930 49.00 0.06283 2.560 11.91 0.11886",
}


def _pairs(values: Iterable[str]) -> list[str]:
    estimate, *ends = values
    return [estimate, *(f"({a}, {b})" for a, b in zip(ends[::2], ends[1::2]))]


def conley_taber(merit: pd.DataFrame, reps: int) -> str:
    rows = []
    for sample, published in CONLEY_TABER.items():
        frame = merit.query("chst == 0 or state == 58") if sample == "Georgia" else merit
        for (column, step), theirs in zip(STEPS.items(), published):
            fit = DiD.from_formula(
                "coll ~ merit + male + black + asian | state + year", frame, first_step=step
            )
            tests = [
                fit.infer("cr1s", cluster="state^year"),
                fit.infer("cr1s"),
                fit.infer("ct", tails="equal", reps=reps),
            ]
            ours = [fit.params["merit"], *(end for test in tests for end in test.conf_int())]
            rows.append([sample, column, "ours", *_pairs(f"{value:.4f}" for value in ours)])
            rows.append(["", "", "paper", *_pairs(theirs.split())])
    return markdown(
        rows,
        ["Sample", "Column", "", "Estimate", "By state and year", "By state", "`ct`, equal tails"],
    )


def pustejovsky_tipton(awards: pd.DataFrame, drinking: pd.DataFrame) -> str:
    for half, name in enumerate(("lower", "upper"), 1):
        awards[name] = awards.award * (awards.half == half)
        for sector in ("Religious", "Secular"):
            awards[f"{name}_{sector}"] = awards[name] * (awards.sector == sector)
    by_sector = ["upper_Religious", "upper_Secular", "lower_Religious", "lower_Secular"]
    rest = "lower + upper + father_ed + mother_ed + immigrant + sibs_4 + C(qrtl)"
    common, moderated = (
        DiD.from_formula(f"bagrut ~ {' + '.join([rest, *more])} | school + sector^year", awards)
        for more in ([], by_sector)
    )
    random, fixed = (
        DiD.from_formula("mrate ~ legal + beertaxa | state + year", drinking, effects=kind)
        for kind in ("random", "fixed")
    )
    hypotheses = [
        (common, ["upper"]),
        (common, ["lower", "upper"]),
        (moderated, by_sector[:2]),
        (moderated, by_sector),
        (random, ["legal"]),
        (fixed, ["legal"]),
        (random, []),
    ]
    rows = []
    for (name, theirs), (fit, terms) in zip(PUSTEJOVSKY_TIPTON.items(), hypotheses):
        tests = [
            fit.wald_test(terms, method) if terms else fit.hausman(method)
            for method in ("cr1", "cr2")
        ]
        ours = [f"{t.statistic:.3f}, {t.df_denom:.2f}, {t.pvalue:.5f}" for t in tests]
        figures = theirs.split()
        rows.append([name, ours[0], ", ".join(figures[:3]), ours[1], ", ".join(figures[3:])])
    return markdown(rows, ["Hypothesis", "`cr1`", "Paper's standard", "`cr2`", "Paper's AHT"])


def tables(scale: float, jobs: int) -> dict[str, str]:
    merit, awards, drinking = map(read_data, ("merit_aid", "achievement_awards", "drinking_age"))
    if merit is None or awards is None or drinking is None:
        print("The real data are not in $DIDINFER_DATA, so their tables are skipped.")
        return {}
    return {
        "Conley-Taber 1 and 2": conley_taber(merit, max(999, round(200_000 * scale))),
        "Pustejovsky-Tipton 1 and 2": pustejovsky_tipton(awards, drinking),
    }
