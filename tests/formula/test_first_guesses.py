"""A first guess at a call gets the answer, or a pointer to the call that gives it."""

import numpy as np
import pytest
from panels import fit, flat, make, said, states

from didinfer import DiD, DiDError

PLAIN = "y ~ d | state + year"


def test_the_class_itself_fits_and_sees_the_callers_functions():
    def twice(values):
        return 2 * values

    frame, formula = make(), "y ~ d + twice(x) | unit + year"
    expected = DiD.from_formula(formula, frame, weights="w").params
    assert DiD(formula, frame, weights="w").params.equals(expected)
    assert DiD(formula, data=frame, weights="w").fit().params.equals(expected)
    with pytest.raises(DiDError, match="from_formula"):
        DiD(frame)
    with pytest.raises(DiDError, match="formula first"):
        DiD(frame, formula)


@pytest.mark.parametrize("outcomes", ["y + x", "c(y, x)", "cbind(y, x)", "[y, x]", "y, x"])
def test_two_outcomes_point_to_adjusted_pvalues(outcomes):
    with pytest.raises(DiDError, match="adjust_pvalues"):
        fit(make(), f"{outcomes} ~ d | unit + year")


def test_one_outcome_may_hold_a_comma():
    assert fit(make(), "np.maximum(y, x) ~ d | unit + year").nobs == 72


@pytest.mark.filterwarnings("ignore::didinfer.DiDWarning")
@pytest.mark.parametrize(
    ("terms", "treated", "points"),
    [
        ("d + d:black", 1, True),
        ("d + d:C(black)", 2, True),
        ("d * black", 1, True),
        ("treated:post + treated:post:black", 1, True),
        ("d + d:black", 15, False),
        ("d + d:x", 1, False),
        ("treated * post", 1, False),
        ("treated * post * black", 1, False),
    ],
)
def test_an_interaction_with_a_group_points_to_subgroups(terms, treated, points):
    results = fit(states(treated=treated, black=[0, 1]), f"y ~ {terms} | state + year")
    assert any('subgroups("black")' in message for message in results._messages) == points


def test_a_covariate_that_never_changes_points_to_given():
    frame = states(treated=3)
    text = flat(fit(frame, "y ~ d + C(region) + treated + post + x | state + year").summary())
    assert 'event_study(given="C(region)")' in text
    assert "given=" not in flat(fit(frame, "y ~ treated * post | state + year").summary())


def test_untreated_units_inside_clusters_are_controls():
    assert "no controls" not in said(states(treated=12), PLAIN, cluster="region")
    everyone = states().eval("d = 1 * (year >= 2003 + state % 7)")
    assert "no controls" in said(everyone, PLAIN, cluster="region")
    assert "no controls" in said(everyone, PLAIN)


def test_thousands_of_dummies_are_refused_at_once():
    frame = states(k=range(10)).assign(g=lambda f: np.arange(len(f)) % 2000)
    with pytest.raises(DiDError, match=r"1,999 columns.*put g after '\|'"):
        fit(frame, "y ~ d + C(g) | state + year")
