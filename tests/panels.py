"""Small random data sets with every kind of irregularity."""

import numpy as np
import pandas as pd

from didinfer import DiD

FORMULA = "y ~ d + x + z | unit + year"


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
