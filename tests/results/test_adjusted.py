import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import fit, flat, states
from scipy import stats

from didinfer import DiDError, adjust_pvalues, summary_table

NAMES = [f"y{k}" for k in range(5)]


def outcomes(treated=1, seed=0, n=40):
    """Five outcomes. The first has a large effect and the second a small one."""
    effects = [20, 2.5, 0, 0, 0]
    columns = {
        name: states(n, 8, treated, effects[k], 10 * seed + k).y for k, name in enumerate(NAMES)
    }
    return states(n, 8, treated).assign(**columns)


def fits(frame, names=NAMES):
    return [fit(frame, f"{name} ~ d | state + year") for name in names]


def test_it_is_the_literal_step_down_over_the_clusters():
    frame = outcomes()
    y = frame[NAMES].to_numpy().reshape(40, 8, 5)
    change = y[:, 4:].mean(axis=1) - y[:, :4].mean(axis=1)
    statistic = np.abs(change - change.mean(axis=0)) / change.std(axis=0)
    order, expected = np.argsort(-statistic[0]), np.zeros(5)
    for step, k in enumerate(order):
        rank = np.mean(statistic[:, order[step:]].max(axis=1) >= statistic[0, k])
        expected[k] = max(rank, expected.max())
    table = adjust_pvalues(fits(frame), "ct").to_frame()
    assert_allclose(table.adjusted_pvalue, expected)
    assert table.adjusted_pvalue["y0"] == 1 / 40  # Holm's correction could not go below 5 / 40.


def test_with_many_clusters_independent_outcomes_get_sidaks_correction():
    table = adjust_pvalues(fits(outcomes(200, n=400), NAMES[2:])).to_frame()
    first = table.loc[table.pvalue.idxmin()]
    assert first.adjusted_pvalue == pytest.approx(1 - (1 - first.pvalue) ** 3, abs=0.02)


@pytest.mark.parametrize("treated", [1, 20])
def test_copies_of_one_outcome_need_no_correction(treated):
    frame = outcomes(treated).eval("copy = 3 * y2 + 1")
    shuffled = frame.sample(frac=1, random_state=0)
    table = adjust_pvalues([*fits(frame, ["y2"]), *fits(shuffled, ["copy"])]).to_frame()
    # Under CR2 each estimate's variance is drawn separately, which errs a little on the safe side.
    assert_allclose(table.adjusted_pvalue, table.pvalue, rtol=0.05 if treated > 1 else 1e-9)


def test_samples_may_differ_and_estimators_may_be_mixed():
    frame = outcomes()
    frame.loc[(frame.state == 9) | (frame.index % 23 == 22), "y2"] = np.nan
    first, second, third = fits(frame, NAMES[:3])
    table = adjust_pvalues(
        {"a": first.synthetic(), "b": second.event_study(), "c": third}
    ).to_frame()
    assert table.adjusted_pvalue["a"] <= 0.075 and (table.adjusted_pvalue >= table.pvalue).all()


def test_some_null_is_seldom_rejected():
    rejected = [
        adjust_pvalues(fits(outcomes(seed=seed), NAMES[2:])).to_frame().adjusted_pvalue.min()
        <= 0.05
        for seed in range(60)
    ]
    assert stats.binomtest(sum(rejected), 60, 0.05, "greater").pvalue > 0.01


def test_a_table_shows_the_adjusted_pvalues():
    models = fits(outcomes())
    adjusted = adjust_pvalues(models)
    assert "Adjusted p-value 0.025" in flat(summary_table(models, adjusted=adjusted))
    assert "Romano and Wolf" in flat(adjusted.summary()) and adjusted.plot().get_yticklabels()
    with pytest.raises(DiDError, match="same order"):
        summary_table(models[::-1], adjusted=adjusted)


def test_other_treated_clusters_and_two_outcomes_are_refused():
    with pytest.raises(DiDError, match="treated clusters differ"):
        adjust_pvalues([fits(outcomes(1))[0], fits(outcomes(2))[1]])
    with pytest.raises(DiDError, match="adjust_pvalues"):
        fit(outcomes(), "y0 + y1 ~ d | state + year")
