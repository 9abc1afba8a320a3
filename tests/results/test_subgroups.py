import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from panels import fit, flat, numbers, states

from benchmarks.evidence import robustness
from didinfer import DiDError, adjust_pvalues

PLAIN = "y ~ d | state + year"
FRAME = states(treated=1, k=range(4)).eval("woman = k % 2")


@pytest.mark.parametrize(
    "estimate",
    [lambda r: r, lambda r: r.event_study(estimator="imputation"), lambda r: r.synthetic()],
)
def test_each_level_is_the_model_on_its_own_rows(estimate):
    frame = FRAME.assign(w=1 + FRAME.k + FRAME.state % 3, y=FRAME.y.mask(FRAME.index % 37 == 0))
    whole, *parts = (
        estimate(fit(f, "y ~ d + x | state + year", weights="w"))
        for f in (frame, frame[frame.woman == 0], frame[frame.woman == 1])
    )
    groups = whole.subgroups("woman")
    assert_allclose(groups.to_frame().iloc[:, :4], [numbers(part) for part in parts], atol=1e-7)
    assert groups.difference(1, 0).estimate == pytest.approx(groups.params.diff().iloc[1])
    assert "1 less 0" in flat(groups.summary()) and groups.plot().get_yticklabels()


@pytest.mark.parametrize(("treated", "method"), [(1, "ct"), (3, "ct"), (15, "cr2")])
def test_a_difference_inside_clusters_is_the_test_on_each_clusters_gap(treated, method):
    frame = states(treated=treated, woman=[0, 1])
    gap = frame.query("woman == 1").assign(y=np.diff(frame.y.to_numpy().reshape(-1, 2)).ravel())
    groups = fit(frame, PLAIN).subgroups("woman", method)
    test = groups.difference(1, 0)
    expected = numbers(fit(gap, PLAIN), method)
    assert_allclose([test.estimate, test.pvalue, *test.conf_int()], expected, rtol=1e-6)
    assert groups.equality.pvalue == test.pvalue


def test_sets_of_clusters_have_independent_errors():
    groups = fit(states(60, treated=30).eval("odd = state % 2"), PLAIN).subgroups("odd", "cr2")
    errors = [part.infer("cr2").std_error for part in groups.results.values()]
    assert groups.difference(1, 0).std_error == pytest.approx(np.hypot(*errors), rel=0.02)


def test_a_level_without_treated_rows_is_listed_with_its_reason():
    groups = fit(FRAME, PLAIN).subgroups("region")
    assert groups.params.isna().tolist() == [False, True, True, True]
    assert "region = 1 has no estimate. It has no treated rows" in flat(groups.summary())
    with pytest.raises(DiDError, match="no treated rows"):
        groups.difference(1, 0)


def test_a_real_difference_is_found_and_survives_adjustment():
    groups = fit(FRAME.eval("y = y + 9 * d * (k == 3)"), PLAIN).subgroups("k")
    assert groups.equality.pvalue <= 0.05 and groups.equality.df_num == 3
    assert adjust_pvalues(groups).to_frame().adjusted_pvalue.loc[3] <= 0.05


def test_equal_effects_are_seldom_rejected_with_unequal_shares():
    assert (
        pd.DataFrame(robustness.run("subgroups", "small share", 1, 150, [0])).value.mean() <= 0.09
    )


def test_an_interaction_with_one_treated_cluster_points_here():
    assert 'subgroups("woman")' in flat(
        fit(FRAME, "y ~ d + d:woman + woman | state + year").summary()
    )


@pytest.mark.parametrize(("column", "message"), [("x", "2 to 20 levels"), ("age", "age")])
def test_columns_that_give_no_groups_are_refused(column, message):
    with pytest.raises(DiDError, match=message):
        fit(FRAME, PLAIN).subgroups(column)


def test_covariates_do_not_cost_a_difference_its_degrees_of_freedom():
    wages = wage_panel.load().query("black == 1 or hisp == 1")
    plain, adjusted = (
        fit(wages, f"lwage ~ {terms} | nr + year").subgroups("black").difference(1, 0)
        for terms in ("union", "union + married + expersq")
    )
    assert plain.df > 50
    assert adjusted.df == pytest.approx(plain.df, rel=0.05)


@pytest.mark.parametrize(("treated", "factor", "bounded"), [(4, 4, True), (6, 30, False)])
def test_sets_of_clusters_are_compared_when_the_treated_are_large(treated, factor, bounded):
    """Large treated clusters call for fp, but its bootstrap is undefined for this difference."""
    frame = states(treated + 40, 8, treated).eval("odd = state % 2\ny = y + 30 * d * odd")
    frame["n"] = np.where(frame.state < treated, factor, 1) * (100 + 30 * (frame.state % 7))
    test = fit(frame, PLAIN, weights="n", size="n").subgroups("odd").difference(1, 0)
    lower, upper = test.conf_int()
    assert test.method == "studentized"
    assert lower < 30 < upper
    assert lower > 20 if bounded else "more controls that are like" in flat(test.summary())
