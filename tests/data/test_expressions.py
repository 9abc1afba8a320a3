"""Python inside a formula means what it would mean on the user's own frame."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiD

FRAME = make((3, 3), units=20).assign(
    a=lambda f: f.x > 0, b=lambda f: f.z > 0, big=lambda f: (f.n * 50_000).astype("int64")
)
HOLED = FRAME.assign(x=FRAME.x.mask(FRAME.index % 7 == 0), y=FRAME.y.mask(FRAME.t == 1))


@pytest.mark.parametrize(
    ("frame", "term", "column"),
    [
        (FRAME, "C(pd.cut(x, [-1, 0, 1]))", pd.cut(FRAME.x, [-1, 0, 1])),
        (
            FRAME,
            "C(a.map({True: 'p'}).where(~b, 'q'))",
            FRAME.a.map({True: "p"}).where(~FRAME.b, "q"),
        ),
        (FRAME, "I(a + b + (a & b))", 1.0 * FRAME.a + FRAME.b + (FRAME.a & FRAME.b)),
        (FRAME, "I(big**3 * (a | b))", FRAME.big.astype(float) ** 3 * (FRAME.a | FRAME.b)),
        (FRAME.assign(one=FRAME.a.astype(int)), "I(~one):x", ~FRAME.a * FRAME.x),
        (FRAME, "I(x.where(b, 0))", FRAME.x * FRAME.b),
        (FRAME, "center(np.log(x + 1))", np.log((FRAME.x + 1).where(FRAME.x > -1))),
        (FRAME.assign(log=FRAME.n, I=1), "I(log(log))", np.log(FRAME.n)),
        (HOLED, "I(x > 0)", (1.0 * (HOLED.x > 0)).where(HOLED.x.notna())),
        (HOLED, "I(x.fillna(0))", HOLED.x.fillna(0)),
        (HOLED, "I(z.groupby(unit).shift())", HOLED.z.groupby(HOLED.unit).shift()),
    ],
)
def test_an_expression_equals_the_column_built_beforehand(frame, term, column):
    found = DiD.from_formula(f"y ~ d + {term} | unit + year", frame)
    expected = fit(frame.assign(made=column), "y ~ d + made | unit + year")
    assert_allclose(found.params, expected.params)
    assert found.nobs == expected.nobs


@pytest.mark.parametrize(
    "terms", ["poly(z, 2)", "bs(z, df=4)", "C(t % 3, contr.sum):z", "C(a, contr.treatment(True))"]
)
def test_formulaics_transforms_with_dropped_rows(terms):
    frame = HOLED.set_axis([0] * len(HOLED))
    columns = model_matrix(terms, FRAME).drop(columns="Intercept")
    plain = HOLED.assign(**{f"c{n}": columns[name] for n, name in enumerate(columns)})
    expected = fit(
        plain, f"y ~ d + {' + '.join(f'c{n}' for n in range(columns.shape[1]))} | unit + year"
    )
    found = fit(frame, f"y ~ d + {terms} | unit + year")
    assert list(found.params.index[1:]) == list(columns)
    assert_allclose(found.params, expected.params)


def test_the_callers_series_line_up_by_index():
    outside = FRAME.x  # noqa: F841
    for term in ("I(z * outside)", "I(outside):z"):
        found = DiD.from_formula(
            f"y ~ d + {term} | unit + year", FRAME.sample(frac=1, random_state=0)
        )
        assert_allclose(found.params, fit(FRAME, "y ~ d + x:z | unit + year").params)
