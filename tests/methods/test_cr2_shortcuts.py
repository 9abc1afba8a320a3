"""The quick forms of CR2 give what the general one does."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiDError, get_method
from didinfer.methods.sandwich import cr2
from didinfer.methods.sandwich.algebra import weighted_table


@pytest.mark.parametrize("n_treated", [1, 2, 7])
@pytest.mark.parametrize("spread", [0, 1, 3])
def test_two_means_match_their_two_period_regression(n_treated, spread):
    rng, treated = np.random.default_rng(n_treated), np.arange(20) < n_treated
    weight = rng.lognormal(0, spread, 20)
    unit, after = np.divmod(np.arange(40), 2)
    frame = pd.DataFrame({"unit": unit, "year": after, "y": rng.normal(size=40)})
    frame = frame.assign(d=1.0 * after * treated[unit], w=weight[unit])
    results = fit(frame, "y ~ d | unit + year", weights="w")
    share = weight / np.where(treated, weight[treated].sum(), weight[~treated].sum())
    means = SimpleNamespace(side_weight=share, changing=treated, influence=results._fit.influence)
    found, expected = get_method("cr2")._term_covariance(means), results.infer("cr2")
    assert_allclose([found.matrix[0, 0], found.df], [expected.std_error**2, expected.df], rtol=1e-6)


def test_one_equally_weighted_mean_gets_the_t_test():
    values = np.random.default_rng(0).normal(size=9)
    mean = SimpleNamespace(
        side_weight=np.full(9, 1 / 9),
        changing=np.ones(9, dtype=bool),
        influence=(values - values.mean())[:, None] / 9,
    )
    found = get_method("cr2")._term_covariance(mean)
    assert_allclose([found.matrix[0, 0], found.df], [values.var(ddof=1) / 9, 8])


def test_scores_are_summed_by_the_chosen_grouping():
    model = fit(make((3, 3, 4)))._fit
    by_unit = get_method("cr2").scores(model)
    by_region = get_method("cluster", cluster="region").scores(model)
    assert_allclose(by_region, by_unit.groupby(by_unit.index % 3).sum()[by_region.index])
    with pytest.raises(DiDError, match="two ways"):
        get_method("cluster", cluster=["unit", "year"]).scores(model)


@pytest.mark.parametrize("own", ["unit", "unit[year]"])
@pytest.mark.parametrize("weights", ["w", "w_unit", "skewed"])
@pytest.mark.parametrize(("starts", "holes"), [((15,), 0), ((9, 15, 15, 20), 0), ((9, 15), 0.2)])
@pytest.mark.parametrize("cluster", ["unit", "state"])
def test_a_long_weighted_panel_gets_the_dense_numbers(
    own, weights, starts, holes, cluster, monkeypatch
):
    frame = make(starts, units=25, years=32, holes=holes).eval("skewed = w * w_unit**5")
    frame["state"] = frame.unit % 11

    def answers():
        results = fit(frame, f"y ~ d + x + z | {own} + year", weights=weights, cluster=cluster)
        found, joint = results.infer("cr2"), results.wald_test("d = 0, x = z", method="cr2")
        return [found.std_error, found.df, joint.statistic, joint.df_denom]

    with monkeypatch.context() as patch:
        patch.setattr(cr2, "general_cr2", None)
        quick = answers()
    monkeypatch.setattr(weighted_table, "_STEPS", 0)
    assert_allclose(quick, answers(), rtol=1e-7)


@pytest.mark.parametrize("weights", ["w", "w_unit"])
def test_a_lone_treated_cluster_without_covariates_gets_the_dense_numbers(weights, monkeypatch):
    def answers():
        found = fit(make((15,), years=32), "y ~ d | unit + year", weights=weights).infer("cr2")
        return [found.std_error, found.df]

    quick = answers()
    monkeypatch.setattr(weighted_table, "_STEPS", 0)
    assert_allclose(quick, answers(), rtol=1e-7)
