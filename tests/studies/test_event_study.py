import numpy as np
import pyfixest
import pytest
from causaldata import castle
from diff_diff import CallawaySantAnna
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiD, DiDError


@pytest.mark.parametrize("covariates", ["", " + x + z"])
@pytest.mark.parametrize(("effects", "weights"), [("year", None), ("year", "w_unit")])
def test_estimates_equal_pyfixest_under_common_timing(covariates, effects, weights):
    frame = make((3, 3, 3), units=20, years=7).assign(ever=lambda f: 1.0 * (f.unit < 3))
    frame["y"] += frame.d * frame.t
    peer = pyfixest.feols(
        f"y ~ i(t, ever, ref=2){covariates} | unit + {effects}",
        frame,
        weights=weights,
        fixef_tol=1e-12,
    )
    study = fit(frame, f"y ~ d{covariates} | unit + {effects}", weights=weights).event_study()
    assert list(study.params.index) == [-3, -2, 0, 1, 2, 3]
    assert_allclose(study.params, peer.coef().filter(like="ever"), rtol=1e-7)


def test_estimates_equal_callaway_and_sant_anna_on_castle():
    frame = castle.load_pandas().data[["sid", "year", "post", "l_homicide"]].astype(float)
    frame["first"] = frame.year.where(frame.post == 1).groupby(frame.sid).transform("min").fillna(0)
    peer = CallawaySantAnna(control_group="never_treated", base_period="universal").fit(
        frame.astype({"sid": int, "year": int, "first": int}),
        "l_homicide",
        "sid",
        "year",
        "first",
        aggregate="event_study",
    )
    results = DiD.from_formula("l_homicide ~ post | sid + year", frame)
    study = results.event_study()
    assert_allclose(
        study.params,
        [peer.event_study_effects[time]["effect"] for time in study.params.index],
        atol=1e-10,
    )
    assert study.overall.estimate == pytest.approx(peer.overall_att)
    assert "event_study()" in results.summary().as_text()


def test_one_treated_cluster_is_ranked_among_the_controls_changes():
    frame = make(units=40)
    y = frame.y.to_numpy().reshape(40, 6)
    change = np.delete(y - y[:, [2]], 2, axis=1)
    gap = change - change[1:].mean(axis=0)
    draws = abs(gap[1:]) * np.sqrt(40 / 38)
    table = fit(frame, "y ~ d | unit + year").event_study().to_frame()
    assert_allclose(table.estimate, gap[0])
    assert_allclose(table.upper - table.estimate, np.sort(draws, axis=0)[-2])
    assert_allclose(table.pvalue, (1 + (draws >= abs(gap[0])).sum(axis=0)) / 40)
    assert (table.band_upper >= table.upper).all()


def test_shared_effects_by_region_are_removed():
    frame = make((3, 4), units=30)
    shocked = frame.assign(y=frame.y + frame.region * frame.t**2)
    plain, moved = (
        fit(f, "y ~ d | unit + region^year", time="year").event_study() for f in (frame, shocked)
    )
    assert_allclose(plain.to_frame(), moved.to_frame(), atol=1e-8)


def test_window_overall_effect_and_pretrend():
    frame = make((3, 5), units=60, years=9)
    frame["y"] = 0.01 * frame.y + frame.d * (frame.t - np.where(frame.unit == 0, 2, 4))
    study = fit(frame, "y ~ d | unit + year").event_study(window=(-3, 1))
    assert_allclose(study.params, [0, 0, 1, 2], atol=0.05)
    assert study.overall.estimate == pytest.approx(1.5, abs=0.05)
    frame["y"] += (frame.unit < 2) * frame.t
    assert fit(frame, "y ~ d | unit + year").event_study().pretrend.pvalue < 0.001


def test_few_controls_and_gaps_are_reported():
    frame = make((3,), units=14, holes=0.05)
    frame.loc[frame.unit == 13, "d"] = 1
    study = fit(frame).event_study()
    text = " ".join(study.summary().as_text().split())
    assert np.isinf(study.to_frame()[["lower", "band_upper"]]).all(axis=None)
    assert all(
        phrase in text
        for phrase in ("always treated: 1 cluster", "lack periods", "at least 19 controls")
    )


@pytest.mark.parametrize(
    ("change", "effects", "message"),
    [
        (lambda f: f.assign(d=f.d * (f.t < 5)), "unit", "switches off in unit 0, 1"),
        (
            lambda f: f.assign(d=1.0 * (f.t >= 1 + f.unit % 4)),
            "unit",
            "never-treated clusters, and there are 0",
        ),
        (lambda f: f.assign(d=f.d * f.t), "unit", "is a dose"),
        (lambda f: f[(f.unit != 1) | (f.t != 3)], "unit", "date of adoption is unknown for 1"),
        (lambda f: f, "unit[year]", "own trend"),
    ],
)
def test_designs_without_an_event_study_are_refused(change, effects, message):
    with pytest.raises(DiDError, match=message):
        fit(change(make((3, 4))), f"y ~ d | {effects} + year").event_study()


def test_a_window_without_treated_observations_is_refused():
    frame = make((2,)).query("unit > 0 or t < 4")
    with pytest.raises(DiDError, match="No treated cluster is observed"):
        fit(frame).event_study(window=(2, 3))
