"""Ordinary requests that once got a plausible wrong number, with the right ones."""

import numpy as np
import pytest
from causaldata import castle, texas
from numpy.testing import assert_allclose
from panels import fit, flat, make, states

from didinfer import DiDError, DiDWarning

PLAIN = "y ~ d | unit + year"
ESTIMATES = {
    "never": lambda r: r.event_study(reps=99),
    "not yet": lambda r: r.event_study(controls="not_yet", reps=99),
    "imputation": lambda r: r.event_study(estimator="imputation", reps=99),
    "synthetic": lambda r: r.synthetic(reps=19),
    "control": lambda r: r.synthetic("control", reps=19),
}
each_estimate = pytest.mark.parametrize("estimate", ESTIMATES.values(), ids=ESTIMATES)


def growing(starts=(4, 4, 4, 6, 6), **options):
    frame = make(starts, units=24, years=9, **options)
    age = frame.d * (frame.t - frame.t.where(frame.d == 1).groupby(frame.unit).transform("min"))
    frame = frame.assign(age=age.fillna(0), odd=frame.unit % 2)
    return frame.assign(y=frame.y + frame.age, later=frame.odd * (frame.age >= 2))


@each_estimate
@pytest.mark.parametrize("term", ["d:odd", "d:np.log(n)", "d:x", "age", "later"])
@pytest.mark.parametrize("rows", [(1, 1), (1, 3)])
def test_a_term_that_varies_only_under_treatment_is_left_out(estimate, term, rows):
    frame = growing(rows=rows)
    plain, mixed = (
        estimate(fit(frame, f"y ~ d + z{extra} | unit + year", weights="w"))
        for extra in ("", f" + {term}")
    )
    assert mixed.overall.estimate == pytest.approx(plain.overall.estimate)
    assert f"does not adjust for {term}" in " ".join(mixed.overall.notes)


@each_estimate
def test_a_term_that_only_treated_cells_identify_is_refused_by_name(estimate):
    frame = growing().eval("mixed = (d - 0.3) * z")
    with pytest.raises(DiDError, match="mixed"):
        estimate(fit(frame, "y ~ d + z + mixed | unit + year"))


@pytest.mark.parametrize("options", [{}, {"estimator": "imputation"}])
@pytest.mark.parametrize("lost", ["unit < 2 and t == 4", "t == 4"])
def test_missing_outcomes_do_not_move_event_time(options, lost):
    frame = growing((4, 4, 4))
    frame["y"] = (0.001 * frame.x + frame.d + frame.age).mask(frame.eval(lost))
    params = fit(frame, PLAIN).event_study(**options).params.loc[0:]
    assert_allclose(params, 1 + params.index, atol=0.01)


@pytest.mark.parametrize("kind", ["did", "control"])
@pytest.mark.parametrize(
    ("effects", "shock"),
    [("unit + region^year", "3 * (region == 0) * (t >= 6)"), ("unit[year] + year", "east * t")],
)
def test_a_synthetic_estimate_removes_absorbed_effects(kind, effects, shock):
    frame = make((6,), units=30, years=9)
    frame["y"] = 0.02 * frame.x + frame.d + frame.eval(shock)
    found = fit(frame, f"y ~ d | {effects}").synthetic(kind, reps=19)
    assert found.estimate == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("starts", [(2,), (2, 4)])
def test_synthetic_weights_are_not_fitted_to_rounding_error(starts):
    # A trend fits two periods exactly, so nothing is left there for the weights to match.
    frame, formula = make(starts, units=25), "y ~ d | unit[year] + year"
    plain, moved = (
        fit(f, formula).synthetic(reps=19) for f in (frame, frame.eval("y = y + d + 5 * east"))
    )
    assert moved.estimate == pytest.approx(plain.estimate + 1)
    assert plain.by_cohort().pre_rmse.iloc[0] == 0
    assert "move in parallel" in flat(plain.summary())
    assert "move in parallel" not in flat(fit(frame, "y ~ d | unit + year").synthetic().summary())
    if len(starts) == 1:
        assert_allclose(plain.unit_weights, 1 / 24)
        assert plain.estimate == pytest.approx(
            fit(frame, formula).event_study(estimator="imputation").overall.estimate
        )


@pytest.mark.parametrize("seed", range(2))
def test_a_bootstrap_of_three_donors_does_not_depend_on_the_units(seed):
    frame = make((2, 2, 2), units=6, seed=seed)
    plain, *others = (
        fit(frame.assign(y=frame.y * scale + 11.1)).synthetic(reps=99).pvalue
        for scale in (1, 37.3, 0.07)
    )
    assert_allclose(others, plain, rtol=1e-6)


def test_a_trend_with_one_period_before_treatment_is_refused_with_its_cause():
    with pytest.raises(DiDError, match="own trend may have too few periods"):
        fit(make((1,)), "y ~ d | unit[year] + year").synthetic()


def test_every_derived_result_says_what_the_regression_dropped():
    frame = growing().assign(y=lambda f: f.y.mask((f.unit == 20) & (f.t == 1)))
    results = fit(frame, "y ~ d + east | unit + year")
    derived = [*(estimate(results) for estimate in ESTIMATES.values()), results.unit_effects()]
    for found in (*derived, results.infer("ct"), results.compare(["ct"]), results):
        assert all(word in flat(found.summary()) for word in ("east", "missing y"))


def test_no_row_is_more_precise_than_its_comparison_clusters_allow():
    frame = castle.load_pandas().data.eval("d = post > 0").astype({"popwt": float})
    study = fit(frame, "l_homicide ~ d | sid + year", weights="popwt").event_study(reps=999)
    for table in (study.by_cohort(), study.by_period(), study.to_frame()):
        assert table.pvalue[table.n_treated == 1].min() >= 1 / 50 - 1e-9


def test_a_period_without_variation_is_marked_and_the_rest_is_tested():
    frame = states(40, 8, treated=3)
    frame["y"] = np.random.default_rng(0).poisson(0.3, len(frame)) * ~frame.year.isin([2004, 2006])
    study = fit(frame, "y ~ d | state + year").event_study(reps=199)
    assert study.to_frame().pvalue.isna().to_dict() == {e: e == 1 for e in study.params.index}
    assert "There is no test for event time 1" in flat(study.summary())


@pytest.mark.parametrize("treated", [1, 3, 12])
def test_the_summary_shows_the_pretrend_and_warns_when_it_is_plain(treated):
    frame = states(40, 16, treated=treated)
    results = fit(frame, "y ~ d | state + year")
    assert f"p-value of {results.event_study().pretrend.pvalue:.3f}" in flat(results.summary())
    trending = fit(frame.eval("y = y + 3 * treated * year"), "y ~ d | state + year")
    with pytest.warns(DiDWarning, match="pre-trend test"):
        trending.summary()
    assert any("pre-trend" in text for text in trending.warnings)


def test_a_synthetic_fit_far_worse_than_the_placebos_draws_a_warning():
    frame = texas.load_pandas().data.eval("d = (statefip == 48) * (year >= 1993)")
    assert "fits poorly" in fit(frame, "bmprison ~ d | statefip + year").synthetic().warnings[0]
    assert not fit(frame, "poverty ~ d | statefip + year").synthetic().warnings
