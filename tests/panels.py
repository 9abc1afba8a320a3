"""Small random data sets with every kind of irregularity."""

import warnings

import numpy as np
import pandas as pd

from didinfer import DiD, DiDWarning

FORMULA = "y ~ d + x + z | unit + year"
TRIPLE = "y ~ d | state^year + state^young + young^year"


def make(starts=(3,), units=12, years=6, rows=(1, 1), holes=0.0, people=False, seed=0):
    """`starts` has the first treated year of each treated unit, counted from 0.

    `x` varies by row and `z` by cell. `w` varies by row, `w_unit` by unit, `w_person` by person.
    """
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(
        [(u, t) for u in range(units) for t in range(years)], columns=["unit", "t"]
    )
    start = np.array([*starts, *[years] * (units - len(starts))])
    cells["d"] = 1.0 * (cells.t >= start[cells.unit])
    cells["z"] = rng.normal(size=len(cells)) + 0.5 * cells.d
    cells["shock"] = rng.normal(size=(units, years)).cumsum(axis=1).ravel() * 0.3
    cells["n"] = rng.integers(20, 200, units)[cells.unit] + rng.integers(0, 10, len(cells))
    cells = cells[(rng.random(len(cells)) >= holes) | (abs(cells.t - start[cells.unit] + 0.5) < 1)]
    counts = (
        rng.integers(rows[0], rows[1] + 1, units)[cells.unit]
        if people
        else rng.integers(rows[0], rows[1] + 1, len(cells))
    )
    frame = cells.loc[cells.index.repeat(counts)].reset_index(drop=True)
    frame["person"] = frame.unit * 1000 + frame.groupby(["unit", "t"]).cumcount()
    frame["year"] = 2000 + frame.t
    frame["region"] = frame.unit % 3
    frame["x"] = rng.normal(size=len(frame))
    frame["w"] = rng.uniform(0.3, 3, len(frame))
    frame["w_unit"] = rng.uniform(0.3, 3, units)[frame.unit]
    frame["w_person"] = rng.uniform(0.3, 3, frame.person.max() + 1)[frame.person]
    frame["east"], frame["north"] = rng.uniform(0, 10, (2, units))[:, frame.unit]
    levels = rng.normal(size=units)[frame.unit] + rng.normal(size=years)[frame.t]
    noise = frame.shock + rng.normal(size=len(frame)) * 8 / np.sqrt(frame.n)
    frame["y"] = 0.4 * frame.d + 0.5 * frame.x - 0.3 * frame.z + levels + noise
    return frame


def fit(frame, formula=FORMULA, **options):
    return DiD.from_formula(formula, frame, **options)


def states(n=40, years=12, treated=1, effect=0.0, seed=0, **inner):
    """States with persistent shocks. Each of `inner` lists rows to repeat inside a state-year."""
    rng = np.random.default_rng(seed)
    axes = {"state": range(n), "year": range(2001, 2001 + years), **inner}
    frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    t = frame.year - 2001
    frame["treated"], frame["post"] = 1 * (frame.state < treated), 1 * (t >= years // 2)
    frame["d"], frame["x"] = frame.treated * frame.post, rng.normal(size=len(frame))
    frame["region"] = frame.state % 4
    frame["y"] = rng.normal(size=(n, years)).cumsum(axis=1)[frame.state, t] / 2
    frame["y"] += rng.normal(size=len(frame)) + effect * frame.d
    if "k" in inner:
        frame["county"] = 1000 * frame.state + frame.k
    return frame


def numbers(results, method="auto", **options):
    found = results.infer(method, **options)
    return [found.estimate, found.pvalue, *found.conf_int()]


def said(frame, formula, **options):
    """The text of the warnings that a fit gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        DiD.from_formula(formula, frame, **options)
    return " ".join(str(w.message) for w in caught if w.category is DiDWarning)


def flat(summary):
    return " ".join(summary.as_text().split())


def triple(treated=1, seed=0, **inner):
    frame = states(30, 8, treated, seed=seed, young=[0, 1], **inner).eval("d = d * young")
    shocks = np.random.default_rng([seed, 1]).normal(size=(30, 8)).cumsum(axis=1)
    return frame.assign(y=frame.y + frame.young * shocks[frame.state, frame.year - 2001])
