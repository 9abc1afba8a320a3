"""Absorbing effects keeps its digits."""

import numpy as np
import pandas as pd
import pytest
from literal import Regression
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import simulate
from didinfer.estimation.effects import absorb

FRAME = make((3, 3), rows=(1, 3)).assign(
    ever=lambda f: 1 * (f.unit < 2), post=lambda f: 1 * (f.t >= 3)
)


def test_absorption_goes_through_linearmodels(monkeypatch):
    calls, original = [], absorb.lsmr_annihilate
    monkeypatch.setattr(
        absorb, "lsmr_annihilate", lambda x, *a, **k: calls.append(x.shape) or original(x, *a, **k)
    )
    fit(FRAME, "y ~ d + x | unit[year] + year")
    assert original.__module__.startswith("linearmodels")
    assert calls[0] == (12 * 6, 2 * 12 + 6)


@pytest.mark.parametrize("share", [1, 0.8])
def test_absorbing_many_people_keeps_its_digits(share):
    """Long sums once led the iteration astray along the effects' redundant direction."""
    frame = simulate.panel(40_000, 60_000, 5).sample(frac=share, random_state=0)
    results = fit(frame, "y ~ treat | unit + period")
    resid = results.resid.fillna(0)
    for group in ("unit", "period", "treat"):
        assert resid.groupby(frame[group]).mean().abs().max() < 1e-8


def test_absorbing_a_weakly_connected_chain():
    unit, step = np.divmod(np.arange(900), 3)
    noise = np.random.default_rng(0).normal(size=(2, 900))
    frame = pd.DataFrame(
        {"unit": unit, "year": unit + step, "d": noise[0], "y": noise[1] + unit**2}
    )
    frame = frame[frame.groupby("year").y.transform("size") > 1]
    assert_allclose(fit(frame, "y ~ d | unit + year").resid, Regression(frame, ["d"]).e, atol=1e-6)
