"""The two-step estimators, GLS and random effects against dense versions and statsmodels."""

import literal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from literal import Regression
from numpy.testing import assert_allclose
from panels import FORMULA, fit, make
from scipy import special

from didinfer import GLS, DiD, DiDError, simulate

STARTS = (2, 3, 3, 4)


def binary(**shape):
    frame = make(STARTS, units=8, years=5, rows=(40, 60), **shape)
    return frame.assign(
        y=1.0 * (0.2 * frame.y + np.random.default_rng(1).logistic(size=len(frame)) > 0)
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("model", ["linear", "logit", "probit"])
def test_first_step_equals_a_fit_with_cell_dummies(model, weights):
    frame = binary(holes=0.1)
    cell = frame.groupby(["unit", "year"]).ngroup()
    family = {
        "linear": sm.families.Gaussian(),
        "logit": sm.families.Binomial(),
        "probit": sm.families.Binomial(sm.families.links.Probit()),
    }[model]
    design = np.column_stack([frame.x, pd.get_dummies(cell)]).astype(float)
    first = (
        sm.GLM(frame.y, design, family, var_weights=frame[weights] if weights else None)
        .fit(tol=1e-13)
        .params.to_numpy()
    )
    second = Regression(
        frame.groupby(["unit", "year"], as_index=False).first().assign(y=first[1:]), ["d", "z"]
    )
    results = fit(frame, first_step=model, weights=weights)
    assert_allclose(
        results.params[["d", "x", "z"]], [second.beta[0], first[0], second.beta[1]], rtol=1e-6
    )
    assert_allclose(results.infer("cr2").std_error ** 2, second.cr2([1, 0])[0][0, 0], rtol=1e-6)
    fitted = family.link.inverse(first[0] * frame.x + (second.y - second.e)[cell])
    assert_allclose(results.resid, frame.y - fitted, atol=1e-6)
    assert results.nobs == len(frame)
    with pytest.raises(DiDError, match="belongs to the first step"):
        results.infer("cr2", term="x")


def test_linear_first_step_on_a_panel_of_people():
    frame = make(STARTS, rows=(4, 5), people=True).sample(frac=0.85, random_state=0)
    frame = frame[frame.groupby("person").y.transform("size") > 1]
    cell = frame.groupby(["unit", "year"]).ngroup()
    design = np.column_stack([frame.x, pd.get_dummies(cell), pd.get_dummies(frame.person)]).astype(
        float
    )
    first = np.linalg.lstsq(design, frame.y, rcond=1e-10)[0]
    cells = frame.groupby(["unit", "year"], as_index=False).first()
    second = Regression(cells.assign(y=first[1 : 1 + len(cells)]), ["d", "z"])
    results = fit(frame, "y ~ d + x + z | person + year", cluster="unit", first_step="linear")
    assert_allclose(results.params, [second.beta[0], first[0], second.beta[1]])


@pytest.mark.parametrize(
    ("model", "cdf", "quantile"),
    [("logit", special.expit, special.logit), ("probit", special.ndtr, special.ndtri)],
)
def test_effect_as_a_change_in_probability(model, cdf, quantile):
    results = fit(binary(), first_step=model)
    found = results.infer("cr2")
    expected = cdf(quantile(0.3) + np.array([found.estimate, *found.conf_int()])) - 0.3
    assert_allclose(found.probability_change(0.3), expected)
    assert f"{expected[0]:.3f}" in results.summary("cr2", baseline=0.3).as_text()


def test_binary_first_steps_name_what_is_wrong():
    frame = binary()
    with pytest.raises(DiDError, match=r"binary outcome.*holds 2"):
        fit(frame.assign(y=2 * frame.y), first_step="logit")
    with pytest.raises(DiDError, match=r"never varies in 1 cell.*\(unit 3, year 2001\)"):
        fit(frame.assign(y=frame.y * ((frame.unit != 3) | (frame.t != 1))), first_step="probit")
    for model in ("logit", "probit"):
        for separating in (frame.y + 0.1 * frame.x, frame.y * (frame.x > 1)):
            with pytest.raises(DiDError, match=r"does not converge.*'x'"):
                fit(frame.assign(x=separating), first_step=model)
    with pytest.raises(DiDError, match="first_step='logit'"):
        fit(frame).infer("cr2").probability_change(0.5)


def ar1_covariance(frame, rho, weights=None):
    t, unit = frame.t.to_numpy(), frame.unit.to_numpy()
    scale = np.ones(len(t)) if weights is None else 1 / np.sqrt(frame[weights].to_numpy())
    return rho ** abs(t[:, None] - t) * (unit[:, None] == unit) * np.outer(scale, scale)


@pytest.mark.parametrize("effects", ["unit + year", "unit[year] + year"])
@pytest.mark.parametrize(("holes", "weights"), [(0, None), (0.15, "w")])
def test_gls_equals_the_dense_estimator(effects, holes, weights):
    frame = make(STARTS, years=8, holes=holes)
    covariance = ar1_covariance(frame, 0.6, weights)
    dense = Regression(frame, effects=effects.split(" + "), covariance=covariance)
    results = fit(frame, f"y ~ d + x + z | {effects}", gls=GLS(rho=0.6), weights=weights)
    assert_allclose(results.params, dense.beta[:3])
    assert_allclose(results.resid, dense.e, atol=1e-9)
    n, p = dense.X.shape
    assert_allclose(
        results.infer("ols").std_error ** 2, dense.M[0, 0] * (dense.e @ dense.W @ dense.e) / (n - p)
    )
    assert_allclose(results.infer("cr0").std_error ** 2, dense.cr0()[0, 0])
    for model, working in ((None, covariance), ("identity", None)):
        variance, df = dense.cr2([1, 0, 0], working)
        found = results.infer("cr2", working_model=model)
        assert_allclose([found.std_error**2, found.df], [variance[0, 0], df], rtol=1e-7)


def test_the_contrast_after_gls_solves_ferman_and_pintos_equation_9():
    frame = make(units=25)
    dense = Regression(frame, covariance=ar1_covariance(frame, 0.6))
    precision, design = dense.W[:6, :6], np.column_stack([frame.d[:6], np.ones(6)])
    contrast = np.linalg.solve(design.T @ precision @ design, design.T @ precision)[0]
    found = fit(frame, gls=GLS(rho=0.6)).infer("ct", variant="controls")
    assert_allclose(found.draws, dense.e.reshape(25, 6)[1:] @ contrast, atol=1e-10)


@pytest.mark.parametrize("effects", ["unit", "unit[period]"])
def test_the_autocorrelation_is_corrected_for_the_fixed_effects(effects):
    frame = simulate.panel(5, 6000, 10, rho=0.7).sample(frac=0.9, random_state=0)
    formula = f"y ~ treat | {effects} + period"
    corrected, naive = (
        DiD.from_formula(formula, frame, gls=GLS(rho=how))._fit.kernel.metric.parameters["rho"]
        for how in ("corrected", "naive")
    )
    assert naive < 0.55
    assert corrected == pytest.approx(0.7, abs=0.03)


def test_naive_autocorrelation_regresses_the_residual_on_its_lag():
    frame = make(STARTS)
    resid = Regression(frame).e.reshape(12, 6)
    rho = (resid[:, 1:] * resid[:, :-1]).sum() / (resid[:, :-1] ** 2).sum()
    assert_allclose(fit(frame, gls=GLS(rho="naive")).params, fit(frame, gls=GLS(rho=rho)).params)


def test_unrestricted_gls_uses_the_residual_covariance():
    frame = make(STARTS, units=40)
    resid = Regression(frame).e.reshape(40, 6)
    dense = Regression(frame, covariance=np.kron(np.eye(40), resid.T @ resid + 7.0))
    results = fit(frame, gls="unrestricted")
    assert_allclose(results.params, dense.beta[:3])
    assert "overfits" in results.infer("ct").warnings[0]


def test_gls_by_size_weighs_large_clusters_more():
    frame = simulate.panel(3, 60, sizes=np.geomspace(10, 1000, 63))
    results = DiD.from_formula(
        "y ~ treat | unit + period", frame, size="size", gls=GLS(rho=0.0, by_size=True)
    )
    a, b = (results._fit.kernel.metric.parameters[name] for name in "AB")
    weighted = DiD.from_formula(
        "y ~ treat | unit + period", frame.assign(w=1 / (a + b / frame["size"])), weights="w"
    )
    assert b > 0
    assert_allclose(results.params, weighted.params)


def test_gls_on_rows_works_on_their_cell_means():
    frame = make(STARTS, rows=(2, 5))
    cells = frame.groupby(["unit", "year"], as_index=False).mean()
    results = fit(frame, gls="ar1")
    assert_allclose(results.params, fit(cells, gls="ar1").params)
    assert_allclose(
        results.resid.groupby([frame.unit, frame.year]).mean(),
        fit(cells, gls="ar1").resid,
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ({"units": 7}, {"gls": "unrestricted"}, "Too few clusters.*7 clusters and 6 periods"),
        ({"units": 30, "holes": 0.1}, {"gls": "unrestricted"}, "missing for"),
        ({"years": 2, "starts": (1,)}, {"gls": "ar1"}, "Too few periods"),
        ({}, {"gls": "ar2"}, "gls must be one of"),
        ({}, {"gls": GLS(by_size=True)}, "needs sizes"),
        ({}, {"gls": "ar1", "effects": "random"}, "Choose one"),
        ({}, {"effects": "random", "cluster": "year", "time": "unit"}, "each lie in one cluster"),
    ],
)
def test_estimators_refuse_what_they_cannot_fit(shape, options, message):
    with pytest.raises(DiDError, match=message):
        fit(make(**shape), **options)


@pytest.mark.parametrize(
    ("rows", "group"), [((1, 1), "unit"), ((1, 4), "unit"), ((2, 3), "person")]
)
def test_random_effects_equal_reml_in_statsmodels(rows, group):
    frame = make(STARTS, rows=rows, holes=0.1, people=group == "person")
    peer = smf.mixedlm("y ~ d + x + z + C(year)", frame, groups=group).fit(
        reml=True, method="powell", xtol=1e-10, ftol=1e-14
    )
    results = fit(frame, f"y ~ d + x + z | {group} + year", effects="random", cluster="unit")
    assert_allclose(results.params, peer.params[["d", "x", "z"]], rtol=1e-5)
    assert results._fit.kernel.metric.ratio == pytest.approx(
        peer.cov_re.iloc[0, 0] / peer.scale, rel=1e-4
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("rows", [(1, 1), (1, 4)])
def test_cr2_and_hausman_after_random_effects(rows, weights):
    frame = make(STARTS, rows=rows, holes=0.1)
    w = np.ones(len(frame)) if weights is None else frame.w.to_numpy() / frame.w.mean()
    same = frame.unit.to_numpy()[:, None] == frame.unit.to_numpy()

    def dense(regressors):
        results = fit(
            frame, f"y ~ {' + '.join(regressors)} | unit + year", effects="random", weights=weights
        )
        covariance = np.diag(1 / w) + results._fit.kernel.metric.ratio * same
        return results, Regression(frame, regressors, ["year"], covariance=covariance), covariance

    results, model, covariance = dense(["d", "x"])
    variance, df = model.cr2([1, 0], covariance)
    found = results.infer("cr2")
    assert_allclose(
        [found.estimate, found.std_error**2, found.df],
        [model.beta[0], variance[0, 0], df],
        rtol=1e-7,
    )
    assert_allclose(results.resid, model.e, atol=1e-9)
    for name in "dx":
        frame[f"{name}_within"] = frame[name] - (same * w) @ frame[name].to_numpy() / (same @ w)
    _, model, covariance = dense(["d", "x", "d_within", "x_within"])
    variance, eta = model.cr2(np.eye(4)[2:], covariance)
    statistic = model.beta[2:4] @ np.linalg.solve(variance, model.beta[2:4]) * (eta - 1) / eta / 2
    for test in (
        results.hausman(),
        fit(frame, "y ~ d + x | unit + year", weights=weights).hausman(),
    ):
        assert_allclose(
            [test.statistic, test.df_num, test.df_denom], [statistic, 2, eta - 1], rtol=1e-5
        )
        assert type(test) is type(results.wald_test("d = 0"))


@pytest.mark.parametrize(
    "options", [{"gls": "ar1"}, {"effects": "random"}, {"first_step": "logit"}]
)
def test_every_method_works_or_refuses_with_a_reason(options):
    frame = binary() if "first_step" in options else make((3, 3, 3), units=25)
    table = DiD.from_formula(FORMULA, frame, size="n", **options).compare("all", reps=99).to_frame()
    refused = table.status == "undefined"
    assert table.pvalue[~refused].between(0, 1).all()
    assert table.note[refused].str.contains("Use |use |Without").all()
    assert not refused[["cr2", "wild", "ols"]].any()
    assert refused["ct"] == ("effects" in options)


def test_unit_effects_are_the_interacted_regression():
    frame = make((2, 4, 4), units=22)
    for unit in range(3):
        frame[f"d{unit}"] = frame.d * (frame.unit == unit)
    dense = Regression(frame, ["d0", "d1", "d2", "x", "z"])
    slow = literal.FewTreated(dense, "n")
    for method in ("ct", "fp"):
        effects = fit(frame, size="n").unit_effects(method, alpha=0.1)
        tables = [
            (
                slow.rescaled(j, slow.e)
                if method == "fp"
                else np.array([slow.apply(j, i, slow.e) for i in slow.controls])
            )
            / slow.share[j]
            for j in range(3)
        ]
        table = effects.to_frame()
        assert_allclose(effects.params, dense.beta[:3])
        assert_allclose(table.upper - table.estimate, [np.sort(abs(t))[-2] for t in tables])
        difference = effects.combine({0: 1, 2: -1})
        assert difference.pvalue == literal.pvalue(
            dense.beta[0] - dense.beta[2], literal.all_sums([tables[0], -tables[2]])
        )
        squares = [t**2 / np.mean(t**2) for t in tables]
        wald = sum(dense.beta[j] ** 2 / np.mean(tables[j] ** 2) for j in range(3))
        assert effects.wald_test().pvalue == literal.pvalue(wald, literal.all_sums(squares))
        assert effects.wald_test([[1, 0, -1]]).pvalue == difference.pvalue
        assert effects.wald_test("equal").df_num == 2
        assert effects.combine().estimate == pytest.approx(dense.beta[:3].mean())


def test_hausman_keeps_covariates_that_fixed_effects_absorb():
    frame, formula = make(STARTS, units=30), "y ~ d + x + east | unit + year"
    fixed, random = (fit(frame, formula, effects=kind).hausman() for kind in ("fixed", "random"))
    assert fixed.statistic == pytest.approx(random.statistic)


def test_a_first_step_with_person_effects_cannot_feed_random_effects():
    frame = make(STARTS, rows=(3, 4), people=True)
    with pytest.raises(DiDError, match="cannot take it as random"):
        fit(frame, "y ~ d | person + year", cluster="unit", first_step="linear", effects="random")
