"""Methods defined outside the package."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import fit, make
from scipy import stats

from didinfer import (
    Covariance,
    DiDError,
    DiDWarning,
    InferenceMethod,
    available_methods,
    summary_table,
)

RESULTS = fit(make([3] * 15, units=30))


def define_sign_flip():
    class SignFlip(InferenceMethod):
        name = "sign_flip"
        assumption = "Symmetric errors"
        reps: int = 999
        seed: int = 0

        def reference(self, fit):
            rng = np.random.default_rng(self.seed)
            signs = rng.choice([-1, 1], size=(self.reps, fit.n_clusters))
            return signs @ fit.influence[:, 0]

    return SignFlip


def test_a_reference_distribution_gives_everything():
    method = define_sign_flip()
    found = RESULTS.infer("Sign-Flip", reps=4999)
    assert len(found.draws) == 4999
    assert found.std_error is None
    assert found.conf_int() == RESULTS.infer(method(reps=4999)).conf_int()
    assert_allclose(np.ptp(found.conf_int()), 2 * 1.96 * RESULTS.infer("cr0").std_error, rtol=0.08)
    greater = RESULTS.infer("sign_flip", alternative="greater", reps=4999)
    assert greater.pvalue == (1 + (found.draws >= found.estimate).sum()) / 5000
    assert greater.conf_int()[1] == np.inf
    assert RESULTS.compare("all", reps=99).to_frame().assumption["sign_flip"] == "Symmetric errors"
    assert "sign\\_flip" in summary_table(RESULTS, ["sign_flip"]).as_latex()
    tables = [
        RESULTS.placebo(["sign_flip"], n_treated=7, reps=40, n_jobs=n).to_frame() for n in (1, 2)
    ]
    assert tables[0].equals(tables[1])
    assert tables[0].failures.item() == 0


def test_a_covariance_gives_terms_and_joint_tests():
    @dataclass(frozen=True)
    class Mine(InferenceMethod):
        name = "mine"
        normal: bool = False
        tags: list = field(default_factory=list)

        def covariance(self, fit):
            matrix = fit.influence.T @ fit.influence
            return Covariance(matrix, None) if self.normal else matrix

        def caveat(self, fit):
            return "Take care." if self.normal else None

    assert RESULTS.infer("mine", term="x").conf_int() == RESULTS.infer("cr0", term="x").conf_int()
    assert (
        RESULTS.wald_test("d = 0, x = 1", "mine").pvalue
        == RESULTS.wald_test("d = 0, x = 1", "cr0").pvalue
    )
    with pytest.warns(DiDWarning, match="Take care"):
        found = RESULTS.infer(Mine(), normal=True)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(abs(found.statistic)))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_a_pvalue_is_inverted(alternative):
    expected = RESULTS.infer("cr0", alternative=alternative)

    class TwoSided(InferenceMethod):
        name = "two_sided"

        def pvalue(self, fit, null):
            return 2 * stats.t.sf(abs(fit.estimate - null) / expected.std_error, 29)

    class Directional(InferenceMethod):
        name = "directional"

        def pvalue(self, fit, null, alternative):
            return RESULTS.infer("cr0", null=null, alternative=alternative).pvalue

    for name in ("two_sided", "directional"):
        found = RESULTS.infer(name, alternative=alternative)
        assert_allclose([found.pvalue, *found.conf_int()], [expected.pvalue, *expected.conf_int()])


def test_gaps_in_the_accepted_values_are_noted():
    class Gappy(InferenceMethod):
        name = "gappy"

        def pvalue(self, fit, null):
            distance = abs(null - fit.estimate)
            return float(distance < 0.2 or 1 < distance < 2)

    found = RESULTS.infer("gappy")
    assert_allclose(np.array(found.conf_int()) - found.estimate, [-2, 2])
    assert "rejects some values inside" in " ".join(found.notes)


def test_defining_again_replaces_and_built_in_names_are_kept():
    define_sign_flip()
    latest = define_sign_flip()
    assert available_methods().count("sign_flip") == 1

    class Shorter(latest):
        name = "sign_flip"
        reps: int = 49

    assert len(RESULTS.infer("sign_flip").draws) == 49
    for taken in ("CT", "aht", "auto"):
        with pytest.raises(DiDError, match="built-in"):
            type("Mine", (InferenceMethod,), {"name": taken})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({}, "must define"),
        ({"covariance": lambda self, fit: np.eye(2)}, "3 by 3"),
        ({"reference": lambda self, fit: [np.nan]}, "finite draws"),
        ({"pvalue": lambda self, fit, null: 2.0}, "returned 2.0"),
    ],
)
def test_a_faulty_method_is_caught(body, message):
    type("Faulty", (InferenceMethod,), {"name": "faulty", **body})
    with pytest.raises(DiDError, match=message):
        RESULTS.infer("faulty")


def test_options_of_subclasses_and_of_hand_written_constructors():
    class Longer(define_sign_flip()):
        name = "longer"
        reps = 1999

    class Plain(InferenceMethod):
        name = "plain"

        def __init__(self, reps=19):
            self.reps = reps

        def reference(self, fit):
            return np.linspace(-1, 1, self.reps)

    class Demanding(InferenceMethod):
        name = "demanding"
        width: float

        def reference(self, fit):
            return np.linspace(-self.width, self.width, 99)

    class Nameless(Plain):
        pass

    assert len(RESULTS.infer("longer").draws) == 1999
    compared = RESULTS.compare([Plain(), "demanding"], reps=39, width=2.0).results
    assert (len(compared["plain"].draws), compared["demanding"].draws.max()) == (39, 2)
    assert "demanding" not in RESULTS.compare("all", reps=19).results
    assert len(RESULTS.compare({"few": Plain(7)}).results["few"].draws) == 7
    with pytest.raises(DiDError, match="name of its own"):
        RESULTS.infer(Nameless())


def test_a_method_cannot_spoil_the_fit_for_the_next():
    class Shuffler(InferenceMethod):
        name = "shuffler"

        def reference(self, fit):
            np.random.default_rng(0).shuffle(fit.panel.treated)

    with pytest.raises(ValueError, match="read-only"):
        RESULTS.infer("shuffler")


def test_a_labelled_covariance_is_read_by_label():
    class Labelled(InferenceMethod):
        name = "labelled"

        def covariance(self, fit):
            return pd.DataFrame(fit.influence.T @ fit.influence, fit.names, fit.names).iloc[
                ::-1, ::-1
            ]

    assert RESULTS.infer("labelled").std_error == RESULTS.infer("cr0").std_error


def test_a_method_can_give_its_own_joint_test():
    class Joint(InferenceMethod):
        name = "joint"

        def joint_test(self, fit, constraints, values):
            return np.abs(constraints @ fit.coefficients - values).max(), None, 0.25

    test = RESULTS.wald_test("d = 9, x = 0", "joint")
    assert (test.statistic, test.df_num, test.pvalue) == (9 - RESULTS.params["d"], 2, 0.25)


def test_built_in_methods_use_only_the_documented_members_of_fit():
    root = Path(__file__).parents[2]
    page = (root / "docs" / "extending.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"`(\w+)", page))
    used = {
        name
        for path in (root / "didinfer" / "methods").rglob("*.py")
        if "sandwich" not in path.parts
        for name in re.findall(r"\b(?:fit|panel|contrasts|products)\.(\w+)", path.read_text())
    }
    assert len(used) > 30
    assert used - documented == set()
    assert "kernel" not in used


def test_the_outcome_by_cluster_and_period():
    seen = []

    class Peek(InferenceMethod):
        name = "peek"

        def reference(self, fit):
            seen.append(fit.outcome)
            return fit.resid[1:, 0]

    frame = make(rows=(1, 3))
    fit(frame).infer("peek")
    np.testing.assert_allclose(seen[0], frame.groupby(["unit", "year"]).y.mean().unstack())
    assert not seen[0].flags.writeable
