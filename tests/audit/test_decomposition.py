import numpy as np
import pytest
from diff_diff import BaconDecomposition
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from panels import fit, flat, make

PLAIN = "y ~ d | unit + year"


def test_each_pair_is_the_regression_on_its_own_cohorts_and_periods():
    frame = make((0, 2, 2, 4), years=7)
    first = frame.year.where(frame.d == 1).groupby(frame.unit).transform("min").fillna(3000)
    results = fit(frame, PLAIN, weights="w_unit")
    pairs = results.decomposition().to_frame()
    for pair in pairs.itertuples():
        other = {"never": 3000, "always": 2000}.get(pair.control, pair.control)
        steady = frame.year < other if other > pair.treated else frame.year >= other
        part = frame[first.isin([pair.treated, other]) & steady]
        assert pair.estimate == pytest.approx(fit(part, PLAIN, weights="w_unit").params["d"])
    assert len(pairs) == 6
    assert pairs.weight @ pairs.estimate == pytest.approx(results.params["d"])


def test_the_weights_agree_with_diff_diff():
    frame = make((1, 2, 2, 4, 5), years=7)
    first = frame.year.where(frame.d == 1).groupby(frame.unit).transform("min").fillna(0)
    peer = BaconDecomposition().fit(
        frame.assign(first=first.astype(int)), "y", "unit", "year", "first"
    )
    kinds = ["treated_vs_never", "earlier_vs_later", "later_vs_earlier"]
    weights = [getattr(peer, f"total_weight_{kind}") for kind in kinds]
    assert_allclose(fit(frame, PLAIN).decomposition().by_kind().weight, weights)


@given(seed=st.integers(0, 1000))
def test_elsewhere_the_cells_weights_give_the_coefficient_of_any_effects(seed):
    frame = make((1, 2, 4), holes=0.1, seed=seed).eval("d = d * (1 + t % 2)")
    frame["effect"] = np.random.default_rng(seed).normal(size=len(frame))
    results = fit(frame.eval("y = effect * d + z"), "y ~ d + z | unit + year", weights="w")
    cells = results.decomposition().to_frame()
    effects = frame.set_index(["unit", "year"]).effect.loc[list(zip(cells.cluster, cells.period))]
    assert cells.weight @ effects.to_numpy() == pytest.approx(results.params["d"])


def test_union_wages_have_the_published_number_of_negative_weights():
    parts = fit(wage_panel.load(), "lwage ~ union | nr + year").decomposition()
    assert (parts.by_kind()["count"]["negative"], len(parts.to_frame())) == (204, 1064)
    assert "switches off" in flat(parts.summary())
    assert parts.plot().get_xlabel() == "year"
