"""Every kind of frame and of column gives the numbers of plain floats and strings."""

import decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import fit, numbers, states

from didinfer import DiD, DiDError

ARROW_NUMBERS = [pa.int8(), pa.uint8(), pa.int32(), pa.uint64(), pa.float16(), pa.float32()]
POLARS_NUMBERS = [pl.Int8, pl.UInt16, pl.Int128, pl.Float32, pl.Decimal(10, 2)]


def arrow(kind):
    def convert(frame, name):
        table = pa.Table.from_pandas(frame, preserve_index=False)
        column = table[name].combine_chunks()
        column = column.dictionary_encode() if kind is None else column.cast(kind)
        halves = pa.chunked_array([column[:100], column[100:]])
        return table.set_column(table.schema.get_field_index(name), name, halves)

    return convert


def polars(kind):
    return lambda frame, name: pl.from_pandas(frame).with_columns(pl.col(name).cast(kind))


def pandas(kind):
    return lambda frame, name: frame.astype({name: kind})


def backed(convert):
    return lambda frame, name: convert(frame, name).to_pandas(types_mapper=pd.ArrowDtype)


def lazily(convert, load):
    return lambda frame, name: load(convert(frame, name))


NUMBERS = [
    *map(arrow, [None, *ARROW_NUMBERS]),
    *map(backed, map(arrow, [None, pa.int8(), pa.uint64()])),
    *map(polars, POLARS_NUMBERS),
    *map(pandas, ["Int8", "UInt8", "Float32", "float16", object, pd.SparseDtype(float)]),
    lambda frame, name: frame.assign(**{name: frame[name].map(decimal.Decimal, "ignore")}),
]
LAZY_NUMBERS = [
    *(lazily(polars(kind), pl.DataFrame.lazy) for kind in POLARS_NUMBERS),
    *(lazily(arrow(kind), duckdb.from_arrow) for kind in (pa.int8(), pa.uint64())),
]
TEXT = [
    *map(arrow, [None, pa.large_string(), pa.string_view()]),
    backed(arrow(None)),
    lambda frame, name: pa.table(frame.astype({name: "category"})),
    lambda frame, name: pa.table(frame.astype({name: pd.CategoricalDtype(ordered=True)})),
    *map(polars, [pl.String, pl.Categorical]),
    *map(pandas, ["category", "string", object]),
]
LAZY_TEXT = [
    lazily(polars(pl.Categorical), pl.DataFrame.lazy),
    lazily(arrow(None), duckdb.from_arrow),
]


def compare(convert, name, formula, seed):
    rng, frame = np.random.default_rng(seed), states(22, 4, 2, seed=seed, k=range(2))
    frame = frame.assign(
        a=rng.integers(1, 120, len(frame)) * 1.0,
        kind=rng.choice(["p", "q", "r"], len(frame)),
        name=frame.state.map("s{}".format),
        state=frame.state * 1.0,
    )
    if seed % 3:
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.05)
    found, expected = fit(convert(frame, name), formula), fit(frame, formula)
    assert found.design.dropped_rows == expected.design.dropped_rows
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(numbers(found, "ct"), numbers(expected, "ct"), rtol=1e-6)


@pytest.mark.parametrize("convert", NUMBERS + LAZY_NUMBERS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_numbers(convert, seed):
    terms = "a" if convert in LAZY_NUMBERS else "np.power(a, 10) + I(a > 50)"
    for name in ("a", "state"):
        compare(convert, name, f"y ~ d + {terms} | state + year", seed)


@pytest.mark.parametrize("convert", TEXT + LAZY_TEXT)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_text(convert, seed):
    terms = "a" if convert in LAZY_TEXT else "kind"
    for name in ("kind", "name"):
        compare(convert, name, f"y ~ d + {terms} | name + year", seed)


@pytest.mark.parametrize(
    ("kind", "name", "unit"),
    [("Int8", "a", "state"), ("Int8", "state", "state"), ("category", "name", "name")],
)
def test_dask_columns_with_missing_values(kind, name, unit):
    convert = lazily(pandas(kind), lambda frame: dd.from_pandas(frame, npartitions=2))
    compare(convert, name, f"y ~ d + a | {unit} + year", seed=1)


FRAME = states(20, 6).assign(
    big=lambda f: (90_000 + 20_000 * f.x).astype(int),
    gap=lambda f: f.x.mask(f.index % 5 == 0),
    fill=lambda f: (f.y**2).mask(f.index % 3 == 0),
    notna_rate=lambda f: f.gap,
)
BIG, GAP, FILL = FRAME.big.astype(float), FRAME.gap, FRAME.fill


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("np.power(big, 4)", BIG**4),
        ("I(big.pow(4))", BIG**4),
        ("np.log(np.square(np.square(big)))", np.log(BIG**4)),
        ("np.power(big, -1)", 1 / BIG),
        ("fourth(big)", BIG**4),
        ("last_digit(big)", BIG % 10),
        ("I(big.astype(str).str[-1] == '3')", BIG % 10 == 3),
        ("exp10(x)", 10**FRAME.x),
        ("exp2(x)", 2**FRAME.x),
        ("log2(big)", np.log2(BIG)),
        ("log10(big)", np.log10(BIG)),
        ("standardize(gap)", (GAP - GAP.mean()) / GAP.std(ddof=0)),
        ("I((gap > 0) * fill.fillna(0))", (GAP > 0) * FILL.fillna(0) + 0 * GAP),
        ("I(notna_rate > 0)", (GAP > 0) + 0 * GAP),
        ("I(gap.fillna(fill) > 0.5)", (GAP.fillna(FILL) > 0.5) + 0 * GAP.fillna(FILL)),
        ("I(gap.fillna(gap.mean()))", GAP.fillna(GAP.mean())),
        ("np.where(gap.isna(), fill, gap)", GAP.fillna(FILL)),
        ("I(gap.notna() & (gap > 0))", GAP > 0),
        ("np.nan_to_num(gap)", GAP.fillna(0)),
    ],
)
def test_functions(term, column):
    def fourth(values):
        return values**4

    def last_digit(values):
        return values.astype(str).str[-1].astype(int)

    found = DiD.from_formula(f"y ~ d + {term} | state + year", FRAME)
    expected = fit(FRAME.assign(made=column), "y ~ d + made | state + year")
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    "term", ["poly({}, 4, raw=True)", "poly({}, 3)", "bs({}, df=4)", "cr({}, df=3)", "cc({}, df=3)"]
)
@pytest.mark.parametrize("name", ["big", "gap"])
def test_bases_of_integers_and_of_columns_with_gaps(term, name):
    complete = FRAME.dropna(subset=name).astype({name: float})
    columns = model_matrix(f"0 + {term.format(name)}", complete).to_numpy()
    made = {f"c{n}": column for n, column in enumerate(columns.T)}
    expected = fit(complete.assign(**made), f"y ~ d + {' + '.join(made)} | state + year")
    assert_allclose(
        fit(FRAME, f"y ~ d + {term.format(name)} | state + year").params, expected.params
    )


@pytest.mark.parametrize(
    "load", [lambda f: f, pl.from_pandas, lambda f: pl.from_pandas(f).lazy(), duckdb.from_df]
)
@pytest.mark.parametrize("name", ["^z$", "1", "*", "k0", "keep"])
def test_odd_names(load, name):
    frame = FRAME.assign(z=FRAME.big).rename(columns={"x": name})
    found = fit(load(frame), f"y ~ d + `{name}` | state + year")
    assert_allclose(found.params, fit(FRAME, "y ~ d + x | state + year").params)
    assert found.params.index[1] == name


@pytest.mark.parametrize("load", [lambda f: pl.from_pandas(f).lazy(), lambda f: f])
def test_a_product_that_overflows(load):
    frame = FRAME.assign(a=1e200 * FRAME.x, b=1e200)
    with pytest.raises(DiDError, match="'a:b' is infinite"):
        fit(load(frame), "y ~ d + a:b | state + year")


MONTHS = pd.date_range("2000-10-13", periods=6, freq=pd.DateOffset(months=1))


@pytest.mark.parametrize(
    "labels",
    [
        *(
            MONTHS.strftime(form)
            for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y", "%Y.%m.%d")
        ),
        *(MONTHS.strftime(form).astype(int) for form in ("%Y%m", "%Y%m%d")),
        [f"1/1/{year}" for year in range(1998, 2004)],
        [20003, 20004, 20011, 20012, 20013, 20014],
    ],
)
def test_dates_that_have_one_reading(labels):
    frame = FRAME.assign(year=np.asarray(labels)[FRAME.year - 2001])
    studies = [fit(f, "y ~ d | state + year").event_study() for f in (frame, FRAME)]
    assert_allclose(studies[0].params, studies[1].params)
    assert "unevenly" not in studies[0].summary().as_text()
    assert_allclose(*(fit(f, "y ~ d | state[year] + year").params for f in (frame, FRAME)))
