"""The fit and every covariance against dense algebra and against pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from literal import Regression
from numpy.testing import assert_allclose
from panels import fit, make
from scipy import stats

from didinfer import DiDError, DiDWarning

STARTS = (2, 3, 3, 4, 4)
DESIGNS = {
    "panel": ({}, "unit + year", None),
    "unbalanced": ({"holes": 0.2}, "unit + year", None),
    "weighted panel": ({"holes": 0.1}, "unit + year", "w"),
    "weights by unit": ({}, "unit + year", "w_unit"),
    "cross-sections": ({"rows": (1, 5)}, "unit + year", None),
    "weighted cross-sections": ({"rows": (1, 5), "holes": 0.1}, "unit + year", "w"),
    "cross-sections, weights by unit": ({"rows": (2, 4)}, "unit + year", "w_unit"),
    "trends": ({"rows": (1, 3)}, "unit[year] + year", None),
    "weighted trends": ({"rows": (1, 3)}, "unit[year] + year", "w"),
    "region by year": ({"rows": (1, 3)}, "unit + region^year", "w"),
    "people": ({"rows": (2, 4), "people": True, "holes": 0.1}, "person + year", None),
    "people, their weights": ({"rows": (5, 7), "people": True}, "person + year", "w_person"),
    "people, row weights": ({"rows": (2, 4), "people": True}, "person + unit + year", "w"),
    "two nested effects": (
        {"rows": (2, 4), "people": True},
        "person + unit[year] + year",
        "w_person",
    ),
    "no nested effect": ({"rows": (1, 3)}, "region + year", "w"),
    "one effect": ({"rows": (1, 3)}, "unit", None),
}


def both(name, starts=STARTS):
    shape, effects, weights = DESIGNS[name]
    frame = make(starts, **shape)
    results = fit(frame, f"y ~ d + x + z | {effects}", weights=weights, cluster="unit")
    return results, Regression(frame, effects=effects.split(" + "), weights=weights)


@pytest.mark.parametrize("name", DESIGNS)
def test_fit_and_simple_covariances_equal_dummy_regression(name):
    results, dense = both(name)
    (n, p), m = dense.X.shape, len(dense.groups)
    assert_allclose(results.params, dense.beta[:3], rtol=1e-9)
    assert_allclose(results.resid, dense.e, atol=1e-9)
    scores = dense.X * (dense.w * dense.e)[:, None] @ dense.M[:, :3]
    expected = {
        "cr0": (dense.cr0(), m - 1),
        "cr1": (dense.cr0() * m / (m - 1), m - 1),
        "cr1s": (dense.cr0() * m / (m - 1) * (n - 1) / (n - p), m - 1),
        "ols": (dense.M * (dense.w @ dense.e**2) / (n - p), n - p),
        "hc1": (scores.T @ scores * n / (n - p), n - p),
    }
    for method, (covariance, df) in expected.items():
        for position, term in enumerate("dxz"):
            found = results.infer(method, term=term)
            assert_allclose(
                [found.std_error**2, found.df], [covariance[position, position], df], rtol=1e-8
            )


@pytest.mark.parametrize("starts", [STARTS, (3,)], ids=["five treated", "one treated"])
@pytest.mark.parametrize("name", DESIGNS)
def test_cr2_equals_the_dense_definition(name, starts):
    results, dense = both(name, starts)
    variance, df = dense.cr2([1, 0, 0])
    found = results.infer("cr2")
    assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-7)
    constraints = np.array([[1.0, 0, 0], [0, 1, -1]])
    variance, eta = dense.cr2(constraints)
    gap = constraints @ dense.beta[:3] - [0, 0.7]
    statistic = gap @ np.linalg.solve(variance, gap) * (eta - 1) / eta / 2
    test = results.wald_test("d = 0, x = z + 0.7")
    assert_allclose(
        [test.statistic, test.df_num, test.df_denom, test.pvalue],
        [statistic, 2, eta - 1, stats.f.sf(statistic, 2, eta - 1)],
        rtol=1e-7,
    )


@pytest.mark.parametrize("name", [name for name in DESIGNS if DESIGNS[name][2]])
def test_cr2_with_inverse_weights(name):
    results, dense = both(name)
    variance, df = dense.cr2([1, 0, 0], np.diag(1 / dense.w))
    found = results.infer("cr2", working_model="inverse_weights")
    assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["region + year", "unit + year"])
def test_cr2_with_an_exchangeable_working_model(effects, weights):
    frame = make(STARTS, rows=(1, 4))
    dense = Regression(frame, effects=effects.split(" + "), weights=weights)
    same = frame.unit.to_numpy()[:, None] == frame.unit.to_numpy()
    off_diagonal = same & ~np.eye(len(frame), dtype=bool)
    correlation = max(0, np.outer(dense.e, dense.e)[off_diagonal].mean() / np.mean(dense.e**2))
    assert (correlation > 0.1) == effects.startswith("region")
    variance, df = dense.cr2([1, 0, 0], np.eye(len(frame)) + correlation * off_diagonal)
    results = fit(frame, f"y ~ d + x + z | {effects}", weights=weights, cluster="unit")
    found = results.infer("cr2", working_model="exchangeable")
    assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-7)


def test_cr2_keeps_its_digits_when_one_cluster_has_nearly_all_the_leverage():
    frame = make((3, 3), units=30)
    frame["d"] *= np.where(frame.unit == 1, 1e-3, 1)
    variance, df = Regression(frame).cr2([1, 0, 0])
    found = fit(frame).infer("cr2")
    assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["panel", "weighted cross-sections", "weighted trends", "people", "region by year"]
)
def test_cr3_equals_deleting_each_cluster(name):
    results, dense = both(name)
    _, effects, weights = DESIGNS[name]
    frame = dense.frame
    without = [
        Regression(frame[frame.unit != unit], effects=effects.split(" + "), weights=weights).beta[0]
        for unit in range(12)
    ]
    assert_allclose(
        results.infer("cr3").std_error ** 2,
        11 / 12 * np.sum((without - dense.beta[0]) ** 2),
        rtol=1e-8,
    )


def test_the_jackknife_is_undefined_with_one_treated_cluster():
    results = fit(make())
    with pytest.raises(DiDError, match="cannot be estimated without 0"):
        results.infer("cr3")
    assert results.infer("cr3", term="x").std_error > 0


@pytest.mark.parametrize("name", [name for name in DESIGNS if "[" not in DESIGNS[name][1]])
@pytest.mark.parametrize("singleton", [False, True])
def test_cluster_matches_pyfixest(name, singleton):
    shape, effects, weights = DESIGNS[name]
    frame = make(STARTS, **shape)
    if singleton:
        frame.loc[len(frame)] = frame.iloc[-1].to_dict() | {"unit": 99, "person": 99_000}
    formula = f"y ~ d + x + z | {effects}"
    peer = pyfixest.feols(formula, frame, vcov={"CRV1": "unit"}, weights=weights, fixef_tol=1e-12)
    found = fit(frame, formula, weights=weights, cluster="unit").infer("cluster")
    assert_allclose(
        [found.estimate, found.std_error, found.pvalue, *found.conf_int()],
        peer.tidy().loc["d"].iloc[[0, 1, 3, 4, 5]],
        rtol=1e-6,
    )


@pytest.mark.parametrize("rows", [(1, 1), (2, 5)])
@pytest.mark.parametrize("cluster", ["unit^year", "region", "year", "person"])
def test_overriding_the_cluster(cluster, rows):
    frame = make(STARTS, rows=rows)
    dense = Regression(frame, weights="w", cluster=cluster.split("^"))
    results = fit(frame, weights="w")
    found = results.infer("cr0", cluster=cluster)
    assert_allclose(
        [found.std_error**2, found.df], [dense.cr0()[0, 0], len(dense.groups) - 1], rtol=1e-8
    )
    variance, df = dense.cr2([1, 0, 0])
    found = results.infer("cr2", cluster=cluster)
    assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-7)
    assert bool(found.warnings) == (cluster != "person" or rows != (1, 1))


def test_kiefer_uses_one_covariance_of_the_periods():
    frame = make(STARTS)
    dense = Regression(frame)
    resid = dense.e.reshape(12, 6)
    covariance = dense.M @ dense.X.T @ np.kron(np.eye(12), resid.T @ resid / 12) @ dense.X @ dense.M
    found = fit(frame).infer("kiefer")
    assert_allclose([found.std_error**2, found.df], [covariance[0, 0], 11])
    with pytest.raises(DiDError, match="'x' varies inside"):
        fit(make(STARTS, rows=(2, 3))).infer("kiefer", term="x")


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("globe", [False, True])
def test_conley_weighs_pairs_by_distance(kernel, globe):
    frame = make(STARTS, rows=(1, 3)).assign(lat=lambda f: 40 + f.north, lon=lambda f: f.east)
    dense, east, north = Regression(frame), frame.east.to_numpy(), frame.north.to_numpy()
    apart, cutoff, columns = (
        np.hypot(east[:, None] - east, north[:, None] - north),
        3.0,
        ["east", "north"],
    )
    if globe:
        lat, lon = np.radians(40 + north), np.radians(east)
        half = (
            np.sin((lat[:, None] - lat) / 2) ** 2
            + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
        )
        apart, cutoff, columns = 2 * 6371.0088 * np.arcsin(np.sqrt(half)), 300.0, ["lon", "lat"]
    near = (apart <= cutoff) * (1 - apart / cutoff * (kernel == "bartlett"))
    scores = dense.X @ dense.M[0] * dense.e
    options = {"coordinates": columns, "cutoff": cutoff, "kernel": kernel}
    variance = scores @ near @ scores
    if variance > 0:
        assert_allclose(fit(frame).infer("conley", **options).std_error ** 2, variance, rtol=1e-8)
    else:
        with pytest.raises(DiDError, match=f"variance of the effect is {variance:g}"):
            fit(frame).infer("conley", **options)


def test_rank_is_exact_in_a_disconnected_panel():
    frame = make(STARTS)
    frame["year"] += 100 * (frame.unit % 2)
    for effects in (["unit", "year"], ["unit", "year", "region^year"]):
        dense = Regression(frame, ["d"], effects)
        found = fit(frame, f"y ~ d | {' + '.join(effects)}").infer("ols")
        assert found.df == len(frame) - dense.X.shape[1]
        assert_allclose(found.estimate, dense.beta[0])


@pytest.mark.parametrize("method", ["cr0", "cr1", "cr1s", "cr2", "cluster", "hc1", "ols", "wild"])
def test_few_treated_clusters_draw_a_warning(method):
    with pytest.warns(DiDWarning) as caught:
        found = fit(make()).infer(method)
    assert caught[0].filename == __file__
    assert "Warning" in found.summary().as_text()


def test_many_treated_clusters_draw_none():
    results = fit(make([3] * 20, units=40))
    assert not any(results.infer(method).warnings for method in ("cr2", "cluster", "wild", "cr3"))


def test_undefined_joint_tests_say_why():
    frame = make((3, 3), units=5).assign(
        d0=lambda f: f.d * (f.unit == 0), d1=lambda f: f.d * (f.unit == 1)
    )
    with pytest.raises(DiDError, match="singular"):
        fit(frame, "y ~ d0 + d1 | unit + year").wald_test("d0 = 0, d1 = 0")
    frame = make((2, 3), units=8, years=12)
    frame[["d", "x", "z"]] *= np.where(frame.unit < 2, 1, 0.01)[:, None]
    with pytest.raises(DiDError, match="joint CR2 test is undefined"):
        fit(frame, "y ~ d + x + z | unit + year").wald_test("d = 0, x = 0, z = 0")


def test_constraints_as_text_or_matrix():
    results = fit(
        make(STARTS, rows=(3, 5)).assign(g=lambda f: f.person % 3),
        "y ~ d + C(g) + np.abs(x) | unit + year",
    )
    text = results.wald_test("C(g)[T.1] = C(g)[T.2], `np.abs(x)` = 0.5")
    matrix = results.wald_test(([[0, 1, -1, 0], [0, 0, 0, 1]], [0, 0.5]))
    assert_allclose(text.statistic, matrix.statistic)
    assert_allclose(results.wald_test("d = 0").pvalue, results.infer("aht").pvalue)


def test_constraints_with_signs_chains_and_labels():
    results = fit(make(STARTS))
    for text, matrix, values in (
        ("d = x = 0", [[1, 0, 0], [0, 1, 0]], [0, 0]),
        ("d = -1e-3", [[1, 0, 0]], [-0.001]),
        ("2 * (d - 1) == -x / 4", [[2, 0.25, 0]], [2]),
        (pd.DataFrame([[1, 0]], columns=["x", "d"]), [[0, 1, 0]], [0]),
    ):
        assert_allclose(results.wald_test(text).pvalue, results.wald_test((matrix, values)).pvalue)
