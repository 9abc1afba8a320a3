"""Dates of adoption come from the treatment before any rows are dropped."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from panels import fit, make, states

from didinfer import DiDError
from didinfer.audit.laws import placebo_laws
from didinfer.cells.panel import Panel


def panel_of(results):
    return results._estimation.fit.panel


def dates(panel):
    return [panel.calendar[d] for d in panel.dates("", "") if d >= 0]


def spoiled(query, column="y", value=np.nan, **design):
    frame = make((3, 3, 4), years=7, **design)
    frame.loc[frame.eval(query), column] = value
    return frame


@pytest.mark.parametrize("library", [pd.DataFrame, lambda f: pl.from_pandas(f).lazy()])
@pytest.mark.parametrize("rows", [(1, 1), (2, 3)])
@pytest.mark.parametrize("loss", [("y", np.nan), ("x", np.nan), ("w", np.nan), ("w", 0)])
def test_dropped_rows_do_not_move_the_date(library, rows, loss):
    frame = spoiled("unit == 0 and 3 <= t <= 4", *loss, rows=rows)
    panel = panel_of(fit(library(frame), weights="w"))
    assert dates(panel) == [2003, 2003, 2004]
    assert panel.adoption("", "")[:4].tolist() == [3, 3, 4, -1]


@pytest.mark.parametrize("library", [pd.DataFrame, lambda f: pl.from_pandas(f).lazy()])
def test_a_period_without_rows_stays_in_the_calendar(library):
    panel = panel_of(fit(library(spoiled("t == 3"))))
    assert panel.calendar.tolist() == list(range(2000, 2007))
    assert panel.clock.tolist() == [0, 1, 2, 4, 5, 6]
    assert dates(panel) == [2003, 2003, 2004]
    assert panel.adoption("", "")[:4].tolist() == [3, 3, 3, -1]
    assert not panel.calendar_notes


def test_the_calendar_follows_a_declared_order_or_a_year_and_its_quarter():
    frame, names = spoiled("t == 3"), list("gfedcba")
    declared = frame.assign(year=pd.Categorical.from_codes(frame.t, names, ordered=True))
    assert dates(panel_of(fit(declared))) == ["d", "d", "c"]
    frame = frame.assign(year=2000 + frame.t // 4, quarter=1 + frame.t % 4)
    found = panel_of(fit(frame, "y ~ d | unit + year^quarter"))
    assert dates(found) == ["2000^4", "2000^4", "2001^1"]


def test_singletons_do_not_move_the_date():
    frame = make((3, 3, 4), years=7).eval("batch = 1 * (unit == 0 and t == 3)")
    results = fit(frame, "y ~ d | unit + year + batch")
    assert results.design.dropped_rows == {"singleton": 1}
    assert dates(panel_of(results)) == [2003, 2003, 2004]


@pytest.mark.parametrize("options", [{}, {"gls": "ar1"}, {"first_step": "linear"}])
def test_dates_survive_collapsing_storing_and_resampling(options):
    results = fit(spoiled("t == 3", rows=(2, 3)), **options)
    results = pickle.loads(pickle.dumps(results.remove_data()))
    assert dates(panel_of(results)) == [2003, 2003, 2004]
    cells = results._estimation.final
    assert dates(Panel(cells.take_clusters(np.array([2, 5, 0, 0])))) == [2004, 2003, 2003]
    assert dates(Panel(cells.with_means(0, cells.means[:, 0]))) == [2004] * 3


def test_the_design_and_placebo_laws_use_the_true_dates():
    frame = make((3, 4), years=7)
    results = fit(frame.assign(y=frame.y.mask((frame.unit == 0) & (frame.t == 3))))
    assert results.design.timing == "staggered"
    estimation = results._estimation
    laws = placebo_laws(estimation.fit, estimation.estimator, None, "actual", None, False, 0)
    assert sorted(dates(laws.fit(0).panel)) == [2003, 2004]


def test_a_triple_difference_keeps_the_date_of_the_part_that_is_treated():
    frame = states(12, young=[0, 1]).eval("d = d * young")
    frame.loc[frame.eval("d == 1 and year == 2007"), "y"] = np.nan
    assert dates(panel_of(fit(frame, "y ~ d | state + year"))) == [2007]


def test_a_treatment_that_was_on_in_a_dropped_row_and_off_later_is_refused():
    frame = spoiled("unit == 0 and t == 1")
    with pytest.raises(DiDError, match="switches off"):
        panel_of(fit(frame.assign(d=frame.d.mask(frame.y.isna(), 1)))).dates("", "")


@pytest.mark.parametrize("term", ["flag", "C(flag)", "ever:post", "I(d > 0)", "ever * post"])
def test_every_way_to_write_the_treatment_keeps_the_date(term):
    frame = spoiled("t == 3").query("unit != 2").eval("flag = d > 0\never = unit < 2\npost = t > 2")
    assert dates(panel_of(fit(frame, f"y ~ {term} | unit + year"))) == [2003, 2003]
