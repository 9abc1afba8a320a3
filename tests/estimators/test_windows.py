"""Event studies with a balanced window or binned ends, and with treatment inside clusters."""

import numpy as np
import pytest
from diff_diff import StackedDiD
from numpy.testing import assert_allclose
from panels import fit, flat, make, states

from didinfer import DiDError

PLAIN = "y ~ d | unit + year"
FRAME = make((1, 3, 3, 4, 5, 5, 6, 8), units=30, years=9)


def test_a_balanced_window_is_the_stacked_estimator():
    first = FRAME.year.where(FRAME.d == 1).groupby(FRAME.unit).transform("min").fillna(0)
    peer = StackedDiD(kappa_pre=2, kappa_post=1).fit(
        FRAME.assign(first=first.astype(int)), "y", "unit", "year", "first"
    )
    study = fit(FRAME, PLAIN).event_study(controls="not_yet", window=(-2, 1), balanced=True)
    assert study.overall.estimate == pytest.approx(peer.overall_att)
    assert set(study.to_frame().n_treated) == {6}
    assert "(6 of 8)" in flat(study.summary())


def test_medicaid_expansions_have_the_published_stacked_effects(public):
    results = fit(public("uninsured"), "uninsured ~ d | state + year")
    study = results.event_study(controls="not_yet", window=(-3, 2), balanced=True)
    assert_allclose(study.params, [-0.001022, -0.003035, -0.016270, -0.023864, -0.0255], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"estimator": "imputation"}, {"given": "east"}])
def test_binned_ends_average_the_rows_beyond_the_window(options):
    results = fit(FRAME, PLAIN)
    whole = results.event_study(reps=99, **options)
    binned = results.event_study(window=(-3, 2), bin_ends=True, reps=99, **options)
    rows = whole.to_frame()
    for time, part in ((-3, rows.loc[:-3]), (2, rows.loc[2:])):
        assert binned.params[time] == pytest.approx(
            np.average(part.estimate, weights=part.n_treated)
        )
    assert binned.overall.estimate == pytest.approx(whole.overall.estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balanced": True}, "both ends"),
        ({"bin_ends": True}, "needs a window"),
        ({"balanced": True, "bin_ends": True, "window": 2}, "one of the two"),
        ({"balanced": True, "window": 6}, "shorter window"),
        ({"bin_ends": True, "window": (-1, 2)}, "must start at event time -2"),
    ],
)
def test_windows_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(DiDError, match=message):
        fit(FRAME, PLAIN).event_study(**options)


def test_losing_most_cells_draws_a_warning():
    frame = make((3,) * 6, units=30)
    study = fit(frame[(frame.t != 2) | (frame.unit > 3)], PLAIN).event_study()
    assert "leaves out 12 of the 18 treated cells" in study.warnings[0]


@pytest.mark.parametrize("estimator", ["differences", "imputation"])
@pytest.mark.parametrize("treated", [1, 12])
def test_a_triple_difference_is_the_study_of_the_gap(estimator, treated):
    frame = states(30, 8, treated, young=[0, 1]).eval("d = d * young")
    gap = frame.query("young == 1").assign(y=np.diff(frame.y.to_numpy().reshape(-1, 2)).ravel())
    triple = fit(frame, "y ~ d | state^year + state^young + young^year")
    one, other = (
        r.event_study(estimator=estimator) for r in (triple, fit(gap, "y ~ d | state + year"))
    )
    assert_allclose(one.params.loc[0:], other.params.loc[0:])
    assert_allclose(one.overall.conf_int(), other.overall.conf_int(), rtol=1e-6)
    with pytest.raises(DiDError, match=r"gap ~ d \| state \+ year"):
        triple.synthetic()


@pytest.mark.parametrize("options", [{}, {"controls": "not_yet"}, {"estimator": "imputation"}])
def test_units_with_their_own_dates_keep_their_effects_inside_larger_clusters(options):
    frame = FRAME.eval("state = unit % 13")
    own, inside = (
        fit(frame, PLAIN, cluster=name, weights="w_unit").event_study(reps=99, **options)
        for name in ("unit", "state")
    )
    assert_allclose(inside.params, own.params, atol=1e-9)
