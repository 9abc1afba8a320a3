"""What a formula would misread is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiDError, DiDWarning

FRAME = make((3, 3), units=20).assign(
    a=lambda f: f.x > 0, b=lambda f: f.z > 0, big=lambda f: (f.n * 50_000).astype("int64")
)
HOLED = FRAME.assign(x=FRAME.x.mask(FRAME.index % 7 == 0), y=FRAME.y.mask(FRAME.t == 1))


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("y - x ~ d", r"I\(y - x\)"),
        ("y^2 ~ d", r"I\(y\*\*2\)"),
        ("y ~ d + x + x^2", r"I\(x\*\*2\)"),
        ("y ~ d + np.abs(x)**2", "not arithmetic"),
        ("(y - x) ~ d", r"I\(y - x\)"),
        ("100*y ~ d", r"I\(100\*y\)"),
        ("y ~ d + (x^2)", r"I\(x\*\*2\)"),
        ("y ~ d + d:x^2", r"I\(x\*\*2\)"),
        ("y ~ d + x + x*x", r"I\(x\*x\)"),
        ("y ~ d + x:x", r"I\(x\*x\)"),
        ("y ~ d + x/z", r"I\(x/z\)"),
        ("y ~ d + n/1000", r"I\(n/1000\)"),
        ("y ~ d + (x - z)", r"I\(x - z\)"),
        ("y ~ d + x - z", r"I\(x - z\)"),
        ("y ~ d + I(n^2)", "not a power"),
        ("y ~ d + I(n > 100 & region)", "each comparison in parentheses"),
        ("y ~ d + I(~region)", "true or false"),
        ("y ~ d + lag(x)", "across units"),
        ("y ~ d + I(x.diff())", "across units"),
        ("y ~ d + Q('text')", "numbers as text"),
        ("y ~ d + I(text * 2)", "numbers as text"),
        ("y ~ d + labelled", "numbers as text"),
        ("y ~ I((unit < 2) * (text >= '5'))", "numbers as text"),
        ("y ~ when", "treatment 'when' must be numeric"),
        ("y ~ I(year >= first)", r"Dropped 108 rows \(missing first"),
    ],
)
def test_what_would_silently_mean_something_else_is_refused(left, message):
    frame = FRAME.assign(
        text=(FRAME.t + 5).astype(str),
        labelled=pd.Categorical(np.where(FRAME.a, "1,234", "3,5")),
        when=pd.Categorical(np.where(FRAME.d, "post", "pre"), ordered=True),
        first=np.where(FRAME.unit < 2, 2003, np.nan),
    )
    with pytest.raises(DiDError, match=message):
        fit(frame, f"{left} | unit + year")


def test_a_product_whose_first_factor_could_be_the_treatment_draws_a_warning():
    with pytest.warns(DiDWarning, match="treatment is d:x, not d"):
        fit(FRAME, "y ~ d*x | unit + year")
    assert len(fit(FRAME, "y ~ d + (x + z)^2 | unit + year").params) == 4


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("(x + z)^2", "x + z + x:z"),
        ("x*z + n - z - 1", "x + x:z + n"),
        ("(x + z):(n + w)", "x:n + x:w + z:n + z:w"),
        ("C(a)/x", "C(a) + C(a):x"),
    ],
)
def test_a_formulas_own_operators_still_work(typed, plain):
    found, expected = (fit(FRAME, f"y ~ d + {terms} | unit + year") for terms in (typed, plain))
    assert_allclose(found.params.sort_index(), expected.params.sort_index())
