"""Invariances that every registered method must have."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import Draws, available_methods
from didinfer.inference.draws import LinearDraws
from didinfer.inference.registry import option_names

OPTIONS = {
    "conley": {"coordinates": ["east", "north"], "cutoff": 1.5},
    "parametric_bootstrap": {"groups": "region"},
}
VARIANTS = [
    ("ct", {"variant": "controls"}),
    ("fp", {"variant": "controls"}),
    ("ct", {"tails": "equal"}),
    ("fp", {"tails": "equal"}),
    ("wild", {"tails": "equal"}),
]
# These need an estimator that refits. test_matrix.py checks them with each such estimator.
REFITTING = ("placebo", "refit_bootstrap", "mspe_ratio")
CASES = [(name, OPTIONS.get(name, {})) for name in available_methods() if name not in REFITTING]
CASES += VARIANTS
every_method = pytest.mark.parametrize(
    ("name", "options"), CASES, ids=[f"{n}{list(o.values()) or ''}" for n, o in CASES]
)
seeds = st.integers(0, 10_000)
ALPHA = 0.2
COMMON_TIMING = ("collapse", "andrews", "variance_bound", "rearrangement", "ibragimov_muller")
OVER_TIME = ("conformal", "cross_fit")


def data(name, seed):
    staggered = seed % 2 and name not in COMMON_TIMING + OVER_TIME
    return make(
        (12, 10, 12) if staggered else (12,) * 3,
        units=24,
        years=14,
        rows=(1, 1 if name == "ar1" else 1 + seed % 3),
        holes=0.05 * (seed % 5 == 0 and name not in OVER_TIME),
        seed=seed,
    )


def run(name, options, frame, reps=199, **hypothesis):
    drawn = {"reps": reps} if "reps" in option_names(name) else {}
    return fit(frame, weights="w", size="n").infer(
        name, alpha=ALPHA, **options, **drawn, **hypothesis
    )


@every_method
@given(seed=seeds)
def test_row_order_and_the_scale_of_weights_do_not_matter(name, options, seed):
    frame = data(name, seed)
    plain, moved = (
        run(name, options, frame),
        run(name, options, frame.sample(frac=1, random_state=seed).assign(w=lambda f: 1e6 * f.w)),
    )
    assert_allclose(
        [moved.pvalue, *moved.conf_int()], [plain.pvalue, *plain.conf_int()], rtol=1e-6, atol=1e-9
    )


@every_method
@given(seed=seeds)
def test_cluster_labels_do_not_matter(name, options, seed):
    frame = data(name, seed)
    labels = np.random.default_rng(seed).permutation(24)
    plain, moved = (
        run(name, options, f, 4999)
        for f in (frame, frame.assign(unit=[f"u{n}" for n in labels[frame.unit]]))
    )
    random = "random draws" in " ".join(plain.notes)
    # Four standard errors of a difference, doubled for equal tails.
    assert abs(plain.pvalue - moved.pvalue) <= (8 * np.sqrt(0.5 / 4999) if random else 1e-7)
    assert plain.estimate == pytest.approx(moved.estimate)
    if not random:
        assert_allclose(plain.conf_int(), moved.conf_int(), rtol=1e-6)


@every_method
@given(seed=seeds, scale=st.sampled_from([-1e6, -1.0, 1e-7, 30.0]), effect=st.floats(-50, 50))
def test_the_interval_follows_the_outcome(name, options, seed, scale, effect):
    frame = data(name, seed)
    plain = run(name, options, frame)
    scaled = run(name, options, frame.assign(y=scale * frame.y))
    shifted = run(name, options, frame.assign(y=frame.y + effect * frame.d), null=effect)
    assert_allclose(
        np.sort(np.array(scaled.conf_int()) / scale), plain.conf_int(), rtol=1e-6, atol=1e-8
    )
    assert_allclose(np.array(shifted.conf_int()) - effect, plain.conf_int(), rtol=1e-6, atol=1e-7)
    assert_allclose([scaled.pvalue, shifted.pvalue], plain.pvalue, rtol=1e-6)


@every_method
@given(seed=seeds, alternative=st.sampled_from(["two-sided", "greater", "less"]))
def test_the_interval_is_the_test(name, options, seed, alternative):
    found = run(name, options, data(name, seed), alternative=alternative)
    lower, upper = found.conf_int()
    ends = [end + step for end in (lower, upper) if np.isfinite(end) for step in (-1e-6, 1e-6)]
    gaps = "rejects some values inside" in " ".join(found.notes)
    for null in (*ends, *(found.estimate + np.linspace(-6, 6, 25))):
        accepted, inside = (
            found._reference.pvalue(null, alternative) > ALPHA,
            lower <= null <= upper,
        )
        assert accepted == inside or (gaps and inside)
    assert found.pvalue > 0


@given(
    lines=st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=12),
    alpha=st.sampled_from([0.1, 0.25, 0.5]),
    tails=st.sampled_from(["symmetric", "equal"]),
    alternative=st.sampled_from(["two-sided", "greater", "less"]),
)
@pytest.mark.parametrize("actual", [(0, 1), (1, 2), (-2, 1), (0, 3)])
@pytest.mark.parametrize("copies", [1, 2, 3])
def test_crossing_points_handle_ties_and_parallel_lines(
    lines, actual, alpha, tails, alternative, copies
):
    test = LinearDraws(0.0, np.array(lines * copies, dtype=float), np.array(actual), tails=tails)
    # Every crossing is a multiple of 1/60, and none lies beyond 6.
    grid = np.arange(-840, 841) / 120
    accepted = grid[[test.pvalue(null, alternative) > alpha for null in grid]]
    lower, upper, gaps = test.interval(alpha, alternative)
    if len(accepted):
        assert_allclose(np.clip([lower, upper], -7, 7), accepted[[0, -1]], atol=1e-9)
        assert gaps == (np.diff(accepted) > 0.01).any()
    else:
        assert np.isnan(lower)


def test_a_level_that_is_attained_exactly_rejects():
    test = Draws(100.0, np.arange(19.0))
    assert test.pvalue(0, "two-sided") == 0.05
    assert test.interval(0.05, "two-sided")[:2] == (82, 118)


def test_seeds_fix_the_draws_and_leave_the_global_state_alone():
    results = fit(make((3, 3, 4, 4), units=30), size="n")
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    for name in ("ct", "fp", "wild", "block_bootstrap"):
        draws = [
            results.infer(name, reps=99, seed=s).draws
            for s in (0, 0, 1, np.random.default_rng(4), np.random.default_rng(4))
        ]
        assert np.array_equal(draws[0], draws[1])
        assert np.array_equal(draws[3], draws[4])
        assert not np.array_equal(draws[0], draws[2])
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002
