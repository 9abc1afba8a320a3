"""The descriptive table, against the same numbers computed from the data frame."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import fit, flat, make, states

from didinfer import DiDError

FRAME = make((3, 4, 4), units=20, rows=(1, 4)).eval("y = y + 1000")


def literal(treated, controls, name, weight=None):
    found = []
    for rows in (treated, controls):
        rows = rows.dropna(subset=name)
        w = None if weight is None else rows[weight]
        found += [np.average(rows[name], weights=w), np.cov(rows[name], aweights=w) ** 0.5]
    return [*found, (found[0] - found[2]) / np.sqrt((found[1] ** 2 + found[3] ** 2) / 2)]


def table(results, columns=None):
    return results.describe(columns).to_frame()


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"first_step": "linear"}])
def test_rows_before_the_first_date_with_weights_missing_values_and_text(options):
    frame = FRAME.sample(frac=1, random_state=0)
    frame = frame.assign(x=frame.x.where(frame.x < 1.5), age=frame.w.where(frame.z < 1))
    frame["kind"] = frame.region.map({0: "a", 1: "b"})
    frame["kind: b"] = frame.region.where(frame.region < 2)
    found = table(fit(frame, **options), ["y", "z", "age", "kind"])
    before = frame.dropna(subset="x").query("t < 3")
    sides = before.query("unit < 3"), before.query("unit >= 3")
    for name in ("y", "z", "age", "kind: b"):
        assert_allclose(found.loc[name].iloc[:5], literal(*sides, name, options.get("weights")))
        assert found.loc[name].iloc[5:].tolist() == [side[name].count() for side in sides]


def test_without_rows_only_what_the_cells_determine_is_shown():
    results = fit(FRAME, weights="w_unit")
    whole, slim = table(results), table(results.remove_data())
    assert list(whole.index) == ["y", "x", "z"]
    assert_allclose(slim.loc["z"], whole.loc["z"])
    assert_allclose(slim.treated_mean, whole.treated_mean)
    assert slim.loc["y", ["treated_std", "normalized_difference"]].isna().all()
    with pytest.raises(DiDError, match="rows"):
        table(results.remove_data(), "w")


def test_clusters_that_are_always_treated_are_not_controls():
    frame = make((3, 0), units=20)
    described = fit(frame).describe("y")
    sides = frame.query("unit == 0 and t < 3"), frame.query("unit > 1 and t < 3")
    assert_allclose(described.to_frame().iloc[0, :5], literal(*sides, "y"))
    assert "leaves out 1 cluster" in flat(described.summary())


def test_a_dose_that_falls_is_treatment_from_its_first_change():
    frame = make((3, 3), units=20)
    found = table(fit(frame.assign(d=5 + frame.unit - 2 * frame.d)), "y")
    sides = frame.query("unit < 2 and t < 3"), frame.query("unit >= 2 and t < 3")
    assert_allclose(found.iloc[0, :5], literal(*sides, "y"))


def test_a_triple_difference_compares_the_groups_that_the_treatment_reaches():
    frame = states(treated=2, young=[0, 1]).eval("d = d * young")
    results = fit(
        frame, "y ~ d | state^year + state^young + young^year", cluster="state", time="year"
    )
    before = frame.query("young == 1 and post == 0")
    expected = literal(before.query("treated == 1"), before.query("treated == 0"), "y")
    assert_allclose(table(results).iloc[0, :5], expected)


def test_treated_counties_are_compared_with_all_counties_of_the_controls():
    frame = states(treated=2, k=[0, 1, 2]).eval("d = d * (k == 1)")
    results = fit(frame, "y ~ d | county + year", cluster="state")
    before = frame.query("post == 0")
    expected = literal(before.query("treated == 1 and k == 1"), before.query("treated == 0"), "y")
    assert_allclose(table(results).iloc[0, :5], expected)


def test_a_poisson_fit_describes_the_counts():
    frame = FRAME.assign(y=FRAME.n)
    before = frame.query("t < 3")
    expected = literal(before.query("unit < 3"), before.query("unit >= 3"), "y")
    assert_allclose(table(fit(frame, family="poisson", exposure="w")).iloc[0, :5], expected)


@pytest.mark.parametrize("columns", ["nothing", [], 3, "label"])
def test_bad_columns_are_refused(columns):
    with pytest.raises(DiDError):
        table(fit(FRAME.assign(label=[f"row {n}" for n in FRAME.index])), columns)
