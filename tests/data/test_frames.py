"""Frames as people hold them give the clean frame's answer, or an error that names the cause."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from panels import FORMULA, fit, make

from didinfer import DiD, DiDError, DiDWarning

CLEAN = make((9, 10), units=22, years=12, rows=(1, 3))[
    ["y", "d", "x", "z", "unit", "year", "t", "w", "region"]
]


def answers(results):
    study = results.event_study()
    tests = [results.infer(name) for name in ("cr2", "cluster", "ct", "conservative1")]
    return [
        *results.params,
        *study.params,
        results.nobs,
        *(v for t in tests for v in (t.pvalue, *t.conf_int())),
    ]


EXPECTED = answers(fit(CLEAN))


def periods(labels):
    return CLEAN.assign(year=pd.Series(labels).take(CLEAN.t).array)


def with_rows(**values):
    return pd.concat([CLEAN, CLEAN.head(2).assign(**values)])


QUARTERS = pd.period_range("2009Q4", periods=12, freq="Q")
MONTHS = pd.date_range("2000-08-01", periods=12, freq="MS")
WORDS = [
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
]
SAME = {
    "repeated index": lambda: CLEAN.set_axis([7] * len(CLEAN)),
    "shuffled": lambda: CLEAN.sample(frac=1, random_state=0),
    "MultiIndex": lambda: CLEAN.set_index(["unit", "year"]),
    "nullable": lambda: with_rows(y=np.nan).convert_dtypes(),
    "arrow": lambda: with_rows(unit=np.nan).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda: pl.from_pandas(with_rows(unit=np.nan).astype({"unit": "Int64"})),
    "polars text": lambda: pl.from_pandas(periods(QUARTERS.astype(str))).with_columns(
        pl.col("unit").cast(pl.String).cast(pl.Categorical)
    ),
    "polars enum": lambda: pl.from_pandas(periods(WORDS)).with_columns(
        pl.col("year").cast(pl.Enum(WORDS))
    ),
    "polars dates": lambda: pl.from_pandas(periods(MONTHS)).with_columns(
        pl.col("year").cast(pl.Date)
    ),
    "pyarrow ordered": lambda: pa.Table.from_pandas(
        periods(pd.Categorical(WORDS, WORDS, ordered=True))
    ),
    "yyyymm": lambda: periods(MONTHS.strftime("%Y%m")),
    "mmyyyy": lambda: periods(MONTHS.strftime("%m%Y")),
    "pyarrow": lambda: pa.Table.from_pandas(CLEAN),
    "boolean treatment": lambda: CLEAN.astype({"d": bool}),
    "booleans with None": lambda: with_rows(d=np.nan).assign(
        d=lambda f: f.d.map({0: False, 1: True})
    ),
    "categorical treatment": lambda: CLEAN.astype({"d": "category"}),
    "decimals": lambda: CLEAN.assign(x=CLEAN.x.map(decimal.Decimal)),
    "unused levels": lambda: CLEAN.assign(
        unit=pd.Categorical(CLEAN.unit, range(40, -9, -1)),
        year=pd.Categorical(CLEAN.year, range(1990, 2030)),
    ),
    "empty rows": lambda: with_rows(**dict.fromkeys(CLEAN, np.nan)),
    "blank cluster": lambda: with_rows(unit=" ").astype({"unit": str}),
    "cluster called nan": lambda: with_rows(unit="nan").astype({"unit": str}),
    "missing date": lambda: pd.concat(
        [periods(MONTHS), periods(MONTHS).head(1).assign(year=pd.NaT)]
    ),
    "singletons": lambda: pd.concat(
        [CLEAN, CLEAN.head(1).assign(unit=77), CLEAN.head(1).assign(year=1990)]
    ),
    "dates": lambda: periods(MONTHS),
    "zoned dates": lambda: periods(MONTHS.tz_localize("UTC")),
    "date objects": lambda: periods([datetime.date(2000 + t, 3, 1) for t in range(12)]),
    "Periods": lambda: periods(QUARTERS),
    "ordered categorical": lambda: periods(pd.Categorical(WORDS, WORDS, ordered=True)),
    "alphabetically encoded": lambda: periods(
        pd.Categorical(QUARTERS.strftime("Q%q%Y"), ordered=True)
    ),
    "1 to 12": lambda: periods([str(t) for t in range(1, 13)]),
    "wave 1": lambda: periods([f"wave {t}" for t in range(1, 13)]),
    "2010Q4": lambda: periods(QUARTERS.astype(str)),
    "Q42010": lambda: periods(QUARTERS.strftime("Q%q%Y")),
    "Jan 2001": lambda: periods(MONTHS.strftime("%b %Y")),
    "January 2001": lambda: periods(MONTHS.strftime("%B %Y")),
    "2001m1": lambda: periods([f"{m.year}m{m.month}" for m in MONTHS]),
    "01jan2001": lambda: periods(MONTHS.strftime("%d%b%Y").str.lower()),
    "ISO": lambda: periods(MONTHS.strftime("%Y-%m-%d")),
}


@pytest.mark.parametrize("name", SAME)
def test_same_answer_as_the_clean_frame(name):
    frame = SAME[name]()
    results = fit(frame)
    assert_allclose(answers(results), EXPECTED, rtol=1e-7)
    assert sum(results.design.dropped_rows.values()) == len(frame) - len(CLEAN)
    assert results.resid.notna().sum() == len(CLEAN)
    if isinstance(frame, pd.DataFrame):
        assert results.resid.index.equals(frame.index)
    # A transform sends the same frame through formulaic.
    assert_allclose(
        fit(frame, "y ~ d + I(x + 0) + z | unit + year").params, EXPECTED[:3], rtol=1e-7
    )


def test_a_stata_file(tmp_path):
    frame = CLEAN.assign(
        age=(CLEAN.x * 20).round().clip(-60, 60) + 60, treated=CLEAN.unit < 2, post=CLEAN.t >= 9
    )
    frame = frame.astype(
        {"y": "float32", "age": "int8", "unit": "int8", "treated": "int8", "post": "int8"}
    )
    labels = {
        "unit": {u: f"State {u}" for u in range(22)},
        "treated": {0: "Untreated", 1: "Treated"},
    }
    frame.to_stata(tmp_path / "panel.dta", write_index=False, value_labels=labels)
    for formula in (
        "y ~ treated:post + age + I(age**2) | unit + year",
        "y ~ treated:post + age:t | unit + year",
    ):
        results = fit(pd.read_stata(tmp_path / "panel.dta"), formula)
        assert_allclose(results.params, fit(frame.astype(float), formula).params)
    assert "0 for 'Untreated'" in results.summary().as_text()


@pytest.mark.parametrize(
    "labels",
    [WORDS, [f"{t:02}/02/2001" for t in range(1, 13)], [f"2010.{t}" for t in range(1, 13)]],
)
def test_periods_of_unknown_order(labels):
    results = fit(periods(labels))
    assert_allclose(results.infer("ct").conf_int(), fit(CLEAN).infer("ct").conf_int())
    for needs_order in (
        results.event_study,
        results.plot,
        lambda: fit(periods(labels), gls="ar1"),
        lambda: results.placebo(dates="random"),
    ):
        with pytest.raises(DiDError, match=r"order of the periods.*'year' such as"):
            needs_order()


@pytest.mark.parametrize("labels", [MONTHS, QUARTERS, QUARTERS.strftime("Q%q%Y")])
def test_trends_on_dates(labels):
    formula = "y ~ d | unit[year] + year"
    assert_allclose(fit(periods(labels), formula).params, fit(CLEAN, formula).params)


def test_one_period_spelled_twice():
    frame = periods(QUARTERS.astype(str)).reset_index(drop=True)
    frame.loc[0, "year"] = "2009 Q4"
    with pytest.raises(DiDError, match="'2009 Q4' and '2009Q4'"):
        fit(frame)


def test_labels_that_differ_by_case_or_spaces():
    frame = CLEAN.assign(
        unit=[f"New {u}" if t % 2 or u != 5 else "new5 " for u, t in zip(CLEAN.unit, CLEAN.t)]
    )
    with pytest.warns(DiDWarning, match="'New 5' and 'new5 '"):
        assert "differ only by case" in fit(frame).infer("ct").summary().as_text()


@pytest.mark.parametrize("odd", ["1,234", "3,5", "."])
@pytest.mark.parametrize("column", ["y", "d", "x", "w"])
def test_numbers_held_as_text(column, odd):
    frame = CLEAN.assign(**{column: [odd, *CLEAN[column].round(1).astype(str)[1:]]})
    with pytest.raises(DiDError, match=f"'{column}'.*such as '{odd}'"):
        fit(frame, weights="w")


def test_awkward_names():
    frame = CLEAN.assign(
        kind=np.where(CLEAN.x > 0, "big firm", "small firm"),
        a=CLEAN.x > 1,
        b=CLEAN.z > 1,
        half=CLEAN.unit // 2,
        odd=CLEAN.unit % 2,
    )
    plain = fit(
        frame.assign(e=frame.a | frame.b, lz=np.abs(frame.z)),
        "y ~ d + kind + e + lz | unit[year] + year",
    )
    frame = frame.rename(
        columns={
            "y": "log wage",
            "d": "law.on",
            "z": "z | 2",
            "unit": "state + id",
            "year": "fiscal year",
        }
    )
    formula = (
        "`log wage` ~ `law.on` + kind + I(a | b) + np.abs(`z | 2`) "
        "| `state + id`[`fiscal year`] + `fiscal year`"
    )
    for cluster in (None, "state + id", "`state + id`", "half^odd"):
        results = fit(frame, formula, cluster=cluster)
        assert_allclose(results.params, plain.params)
        assert_allclose(results.infer("ct").conf_int(), plain.infer("ct").conf_int())
    assert_allclose(
        results.wald_test("kind[T.small firm] = 0, law.on = 0").pvalue,
        plain.wald_test([[0, 1, 0, 0], [1, 0, 0, 0]]).pvalue,
    )


@pytest.mark.parametrize("weights", [None, "w"])
def test_covariates_of_very_different_scales(weights):
    frame = CLEAN.assign(x=(CLEAN.x * 2**9).round() / 2**9)
    plain = fit(frame, weights=weights)
    for x, factor in ((1e13 * frame.x, 1e-13), (1e13 + frame.x, 1)):
        results = fit(frame.assign(x=x, z=1e-6 * frame.z), weights=weights)
        assert_allclose(results.params, plain.params * [1, factor, 1e6], rtol=1e-7)
        for method in ("cr2", "cluster", "wild"):
            assert_allclose(
                results.wald_test("x = 0, z = 0", method).pvalue,
                plain.wald_test("x = 0, z = 0", method).pvalue,
                rtol=1e-6,
            )


def test_effects_that_dwarf_the_noise():
    results = fit(CLEAN.assign(y=CLEAN.y + 1e7 * CLEAN.unit))
    assert_allclose(results.infer("cr2").conf_int(), fit(CLEAN).infer("cr2").conf_int(), rtol=1e-6)


def test_ties_count_as_extreme():
    frame = make((1,), units=30, years=2)
    frame["y"] = 0.1 * frame.t * (frame.unit < 6) + 0.7 * frame.unit
    assert fit(frame, "y ~ d | unit + year").infer("ct").pvalue == 6 / 30


@pytest.mark.parametrize("outcome", ["2 * d + x + unit + 0.1 * t", "3 + 0 * d", "0.1 * unit + 1e9"])
def test_an_exact_fit_has_an_estimate_and_no_test(outcome):
    results = fit(CLEAN.assign(y=CLEAN.eval(outcome)))
    assert results.params["d"] == pytest.approx(2 * outcome.startswith("2"), abs=1e-6)
    assert "exactly" in results.summary().as_text()
    assert (results.compare("all").to_frame().status == "undefined").all()
    with pytest.raises(DiDError, match="fits 'y' exactly"):
        results.infer("cr2")


def test_the_frame_is_not_modified_and_later_edits_do_not_reach_the_results():
    frame = CLEAN.copy()
    results = DiD.from_formula(FORMULA, frame, weights="w")
    pd.testing.assert_frame_equal(frame, CLEAN)
    before = results.resid, results.infer("cr1", cluster="region").pvalue
    frame.loc[:, ["y", "region", "w"]] = 1
    assert results.resid.equals(before[0])
    assert results.infer("cr1", cluster="region").pvalue == before[1]
