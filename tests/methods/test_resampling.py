"""The bootstraps against refitting every draw, and the aggregation tests against regressions."""

import itertools
import tracemalloc

import literal
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from literal import Regression
from numpy.testing import assert_allclose
from panels import FORMULA, fit, make

from didinfer import get_method

STARTS = (2, 3, 3, 4)
DESIGNS = [
    ({}, "unit + year", None),
    ({"rows": (1, 3), "holes": 0.2}, "unit + year", "w"),
    ({"rows": (2, 3)}, "unit[year] + region^year", None),
    ({"rows": (2, 3), "people": True}, "person + unit[year] + year", "w"),
]


def both(shape, effects, weights, starts=STARTS, units=12):
    frame = make(starts, units, **shape)
    results = fit(frame, f"y ~ d + x + z | {effects}", weights=weights, cluster="unit")
    return results, Regression(frame, effects=effects.split(" + "), weights=weights)


def wild_walds(dense, constraints, values, weights, impose=True):
    """For each column of weights: the refitted gap and its CR0 covariance."""
    full = np.zeros((len(constraints), dense.X.shape[1]))
    full[:, :3] = constraints
    beta = dense.beta
    if impose:
        beta = beta - dense.M @ full.T @ np.linalg.solve(
            full @ dense.M @ full.T, full @ beta - values
        )
    for column in weights.T:
        y = dense.X @ beta + (dense.y - dense.X @ beta) * column[dense.frame.unit]
        refit = dense.M @ dense.X.T @ dense.W @ y
        yield full @ (refit - beta), constraints @ dense.cr0(y - dense.X @ refit) @ constraints.T


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("weights", "impose"), [("rademacher", True), ("webb", True), ("mammen", False)]
)
def test_wild_equals_a_refit_loop(design, weights, impose):
    results, dense = both(*design)
    method = get_method("wild", reps=60, weights=weights, impose_null=impose)
    drawn = np.hstack(list(method.weight_batches(12)[0]))
    for position, term in ((0, "d"), (2, "z")):
        row = np.eye(3)[[position]]
        loop = [gap[0] / np.sqrt(v[0, 0]) for gap, v in wild_walds(dense, row, 0.2, drawn, impose)]
        found, plain = (
            results.infer(method, null=0.2, term=term),
            results.infer("cluster", null=0.2, term=term),
        )
        factor = np.sqrt(dense.cr0()[position, position]) / plain.std_error
        assert_allclose(found.draws, factor * np.array(loop), rtol=1e-7, atol=1e-9)
        assert found.statistic == pytest.approx(plain.statistic)
        assert found.std_error is None
    constraints, values = np.array([[1.0, 0, 0], [0, 1, 1]]), np.array([0.1, 0.2])
    walds = np.array(
        [
            gap @ np.linalg.solve(v, gap)
            for gap, v in wild_walds(dense, constraints, values, drawn, impose)
        ]
    )
    gap = constraints @ dense.beta[:3] - values
    actual = gap @ np.linalg.solve(constraints @ dense.cr0() @ constraints.T, gap)
    assert results.wald_test("d = 0.1, x + z = 0.2", method).pvalue == literal.pvalue(actual, walds)


def test_wild_enumerates_when_clusters_are_few():
    results, dense = both(*DESIGNS[0], units=8)
    signs = np.array(list(itertools.product([1, -1], repeat=8))).T
    ratios = np.array(
        [abs(g[0]) / np.sqrt(v[0, 0]) for g, v in wild_walds(dense, np.eye(3)[:1], 0, signs)]
    )
    assert results.infer("wild").pvalue == np.mean(ratios >= ratios[0] - 1e-10)
    assert results.infer("wild", seed=5).conf_int() == results.infer("wild").conf_int()


@pytest.mark.parametrize("weights", ["rademacher", "webb", "mammen"])
def test_wild_weights_have_mean_zero_and_variance_one(weights):
    drawn = np.hstack(list(get_method("wild", reps=20_000, weights=weights).weight_batches(50)[0]))
    assert_allclose([drawn.mean(), drawn.var()], [0, 1], atol=0.005)


def test_wild_agrees_with_pyfixest():
    frame = make([2, 3, 4] * 3, units=24, rows=(2, 6)).assign(y=lambda f: f.y - 0.4 * f.d)
    peer = pyfixest.feols(FORMULA, frame, vcov={"CRV1": "unit"}).wildboottest(
        param="d", reps=9999, seed=0
    )
    expected = float(peer["Pr(>|t|)"])
    assert 0.02 < expected < 0.98
    assert abs(fit(frame).infer("wild").pvalue - expected) < 3 * np.sqrt(
        2 * expected * (1 - expected) / 9999
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("se", ["ols", "cluster"])
@pytest.mark.parametrize("starts", [STARTS, (3,)])
def test_block_bootstrap_equals_a_refit_loop(design, se, starts):
    results, dense = both(*design, starts)
    method, frame = get_method("block_bootstrap", reps=25, se=se), dense.frame
    unnested = 3 + {"year": 6, "region^year": 18}[design[1].split(" + ")[-1]]

    def error(model):
        n, p = model.X.shape
        if se == "ols":
            return np.sqrt(model.M[0, 0] * (model.w @ model.e**2) / (n - p))
        return np.sqrt(model.cr0()[0, 0] * 12 / 11 * (n - 1) / (n - unnested))

    loop = []
    for counts in np.hstack(list(method.count_batches(12, 1)[0])).T:
        chosen = np.repeat(np.arange(12), counts.astype(int))
        parts = [
            frame[frame.unit == old].assign(
                unit=new, person=lambda f, new=new: f.person % 1000 + 1000 * new
            )
            for new, old in enumerate(chosen)
        ]
        resample, effects = pd.concat(parts, ignore_index=True), design[1].split(" + ")
        columns = literal.dummies(resample, effects)
        if np.linalg.matrix_rank(np.column_stack([columns, resample.d]), 1e-8) > columns.shape[1]:
            model = Regression(resample, effects=effects, weights=design[2])
            loop.append((model.beta[0] - dense.beta[0]) / error(model))
    found = results.infer(method)
    assert_allclose(found.draws, np.array(loop) * error(dense), rtol=1e-6)
    assert found.details["not_identified"] == 25 - len(loop)
    assert (len(loop) < 25) == ("not identified" in " ".join(found.notes))


@pytest.mark.parametrize("method", ["ct", "fp", "wild", "block_bootstrap"])
def test_a_million_draws_stay_in_bounded_memory(method):
    results = fit(make([1, 2, 2, 1, 2], units=40, years=3), "y ~ d | unit + year", size="n")
    tracemalloc.start()
    found = results.infer(method, reps=1_000_000)
    assert 0 < found.pvalue <= 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One array of clusters by draws would take 320 MB.
    assert peak < 120e6


@pytest.mark.parametrize("effects", ["year", "region^year"])
def test_collapse_is_the_two_period_regression(effects):
    frame = make((2, 2, 2, 2)).assign(post=lambda f: f.t >= 2)
    two = frame.groupby(["unit", "post"], as_index=False)[["y", "d", "region"]].mean()
    peer = smf.ols(
        "y ~ d + C(unit) + " + ("post" if effects == "year" else "C(region):post"), two
    ).fit()
    found = fit(frame, f"y ~ d | unit + {effects}", time="year").infer("collapse")
    assert_allclose(
        [found.estimate, found.std_error, found.df, found.pvalue],
        [peer.params.d, peer.bse.d, peer.df_resid, peer.pvalues.d],
    )


@pytest.mark.parametrize("starts", [(2,) * 6, (1, 2, 3, 3, 4, 5)])
def test_residual_collapse_has_the_papers_pvalue(starts):
    frame = make(starts)
    frame["resid"] = smf.ols("y ~ x + z + C(unit) + C(year)", frame).fit().resid
    two = frame[frame.unit < 6].groupby(["unit", "d"], as_index=False).resid.mean()
    peer, found = smf.ols("resid ~ d", two).fit(), fit(frame).infer("residual_collapse")
    assert_allclose(
        [found.pvalue, found.df, found.details["coefficient"]], [peer.pvalues.d, 10, peer.params.d]
    )


@pytest.mark.parametrize("size", [None, "n"])
def test_donald_lang_is_least_squares_on_the_cell_means(size):
    frame = make(STARTS, rows=(2, 6))
    cells = frame.groupby(["unit", "year"], as_index=False)[["y", "d", "z"]].mean()
    peer = smf.ols("y ~ d + z + C(unit) + C(year)", cells).fit()
    found = fit(frame, "y ~ d + z | unit + year", size=size).infer("donald_lang")
    assert_allclose(
        [found.estimate, found.std_error, found.df], [peer.params.d, peer.bse.d, peer.df_resid]
    )
