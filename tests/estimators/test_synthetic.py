import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import fit, flat, make
from scipy.optimize import nnls

from didinfer import DiD, DiDError, simulate

PLAIN = "y ~ d | unit + year"


def on_simplex(matrix, target, ridge):
    """One non-negative least squares problem, with a heavy row for the sum."""
    n, heavy = matrix.shape[1], 1e6 * np.abs(matrix).max()
    stacked = np.vstack([matrix, np.sqrt(ridge) * np.eye(n), np.full(n, heavy)])
    return nnls(stacked, np.r_[target, np.zeros(n), heavy], maxiter=100 * n)[0]


def literal(treated, controls, start):
    """The estimate and the misfit."""
    path, before, after = (
        treated.mean(axis=0),
        controls[:, :start],
        controls[:, start:].mean(axis=1),
    )
    s = np.diff(before).std(ddof=1)
    zeta = (len(treated) * (len(path) - start)) ** 0.25 * s
    centred = before.T - before.T.mean(axis=0)
    units = on_simplex(centred, path[:start] - path[:start].mean(), zeta**2 * start)
    times = on_simplex(
        before - before.mean(axis=0), after - after.mean(), 1e-12 * s**2 * len(after)
    )
    gap = path - units @ controls
    return gap[start:].mean() - times @ gap[:start], gap[:start].std()


def test_california_has_the_exact_solution(public):
    results = DiD.from_formula("packs ~ treated | state + year", public("prop99"))
    found, control = results.synthetic(), results.synthetic("control")
    assert_allclose([found.estimate, control.estimate], [-15.6054, -19.5136], atol=5e-5)
    assert_allclose(found.time_weights.loc[1986:], [0.3665, 0.2065, 0.4271], atol=5e-5)
    assert control.time_weights is None
    assert control.unit_weights.idxmax() == "Utah"
    assert found.to_frame().gap.loc[1989:].mean() == pytest.approx(found.estimate)


def test_the_placebo_test_equals_the_literal_one():
    frame = make((8,), units=25, years=11)
    y = frame.y.to_numpy().reshape(25, 11)
    fits = [literal(y[:1], y[1:], 8)]
    fits += [literal(y[[i]], np.delete(y, [0, i], axis=0), 8) for i in range(1, 25)]
    estimates, misfits = np.array(fits).T
    h = np.sqrt(0.7 * misfits**2 + 0.3 * np.median(misfits**2))
    t = np.abs(estimates / h)
    found = fit(frame, PLAIN).synthetic()
    assert found.pvalue == pytest.approx(np.mean(t >= t[0]))
    assert found.pre_rmse == pytest.approx(misfits[0], rel=1e-5)
    assert_allclose(
        found.conf_int(), estimates[0] + np.array([-1, 1]) * t[1:].max() * h[0], rtol=1e-5
    )


def test_cohorts_are_averaged_by_their_treated_cells():
    frame = make((4, 4, 6), units=20, years=8, rows=(2, 2))
    y = frame.groupby(["unit", "t"]).y.mean().to_numpy().reshape(20, 8)
    cohorts = [literal(y[:2], y[3:], 4)[0], literal(y[2:3], y[3:], 6)[0]]
    found = fit(frame, PLAIN).synthetic(reps=19)
    assert_allclose(found.by_cohort().estimate, cohorts, rtol=1e-5)
    assert found.estimate == pytest.approx(np.average(cohorts, weights=[8, 2]), rel=1e-5)
    assert list(found.to_frame().index) == list(range(-4, 4))
    for kind in ("paths", "gaps"):
        assert found.plot(kind).get_xlabel() == "Periods since treatment"


@pytest.mark.parametrize("kind", ["did", "control"])
@given(seed=st.integers(0, 99), scale=st.floats(0.01, 100), effect=st.floats(-5, 5))
def test_it_follows_the_outcomes_units_and_ignores_covariates_and_order(kind, seed, scale, effect):
    frame = make((7,), units=22, years=9, seed=seed)
    moved = frame.assign(y=scale * (frame.y + effect * frame.d + 3 * frame.x) + 1000)
    plain, other = (
        fit(f, "y ~ d + x | unit + year").synthetic(kind)
        for f in (frame, moved.sample(frac=1, random_state=seed))
    )
    expected = scale * (np.array([plain.estimate, *plain.conf_int()]) + effect)
    assert_allclose([other.estimate, *other.conf_int()], expected, atol=1e-4 * scale)


def test_its_size():
    rng, reps = np.random.default_rng(0), 200
    frames = (simulate.panel(1, 19, 12, start=9, rho=0.6, seed=rng) for _ in range(reps))
    pvalues = [fit(f, "y ~ treat | unit + period").synthetic().pvalue for f in frames]
    assert abs(np.mean(np.array(pvalues) <= 0.1) - 0.1) < 3 * np.sqrt(0.09 / reps)


def test_donors_with_gaps_are_dropped_and_named():
    frame = make((4,), units=25, years=7)
    found = fit(frame.query("unit != 7 or t != 2"), PLAIN).synthetic()
    assert "not used as donors: 7" in flat(found.summary())
    assert found.estimate == pytest.approx(
        fit(frame.query("unit != 7"), PLAIN).synthetic().estimate
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (make((4,)).query("unit > 0 or t != 1"), "missing for 0.*imputation"),
        (make((1,)), "two or more periods before treatment.*Use infer"),
        (make().eval("d = d * t"), "is a dose"),
    ],
)
def test_designs_without_a_synthetic_fit_are_refused(frame, message):
    with pytest.raises(DiDError, match=message):
        fit(frame, PLAIN).synthetic()


def test_the_placebo_test_says_how_many_donors_it_needs():
    with pytest.raises(DiDError, match=r"too few control clusters.*needs 8.*refit_bootstrap"):
        fit(make((3,) * 6), PLAIN).synthetic(method="placebo")
