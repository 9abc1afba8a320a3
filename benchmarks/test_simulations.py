"""Seeded simulations that take too long for the ordinary tests. Run `pytest benchmarks`."""

import numpy as np
import pandas as pd
import pytest
from panels import TRIPLE, fit, states, triple

from benchmarks.evidence import __main__ as evidence
from benchmarks.evidence import designs, simulated, studies
from benchmarks.harness import ROOT


def partial(seed):
    frame = states(30, 8, 1, seed=seed, k=range(9))
    rng = np.random.default_rng([seed, 1])
    own = rng.normal(size=(30, 9, 8)).cumsum(axis=2)[frame.state, frame.k, frame.year - 2001]
    sizes = np.append(7, rng.integers(2, 10, 29))
    return frame.assign(y=frame.y + own / 2, d=frame.d * (frame.k < 3))[
        frame.k < sizes[frame.state]
    ]


@pytest.mark.parametrize(
    ("draw", "formula", "options"),
    [
        (lambda seed: triple(3, seed, i=range(3)).sample(frac=0.7, random_state=seed), TRIPLE, {}),
        (partial, "y ~ d | county + year", {"cluster": "state"}),
        (partial, "y ~ d | county + state^year", {"cluster": "state"}),
        (
            lambda seed: states(30, 4, 2, seed=seed, quarter=range(4)).eval(
                "t = 4 * year + quarter"
            ),
            "y ~ d | state^quarter + t",
            {},
        ),
        (lambda seed: states(30, 8, 3, seed=seed, k=range(4)), "y ~ d | county + state + year", {}),
    ],
)
def test_the_default_holds_its_size_with_shocks_shared_inside_states(draw, formula, options):
    tests = (fit(draw(seed=seed), formula, **options).infer(reps=199) for seed in range(400))
    assert np.mean([test.pvalue <= 0.05 for test in tests]) <= 0.075


def test_auto_holds_its_size_and_has_power_with_three_noisy_controls():
    (row,) = simulated.run(simulated.Design("", 20, 3, volatility=0.5), 2000, [0])
    assert row["size auto"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 2000)
    assert row["power auto"] > 0.4
    assert row["power auto"] >= 0.7 * row["power cr2"] > 0.2


@pytest.mark.parametrize(
    "design", [(1, 35, "weights and variances"), (3, 35, "weights"), (25, 5, "noisy treated")]
)
def test_intervals_and_bands_cover(design):
    runs = pd.DataFrame(studies.run(*design, 120, [0]))
    misses = runs.assign(overall=~runs.overall, band=~runs.band).groupby("estimator")
    worst = misses[["overall", "band", "pretrend"]].mean().max(axis=None)
    assert worst < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 120)


def test_the_interval_and_band_cover_in_a_triple_difference():
    runs = pd.DataFrame(designs.run("Triple difference", 1, 30, [0]))
    assert runs[["overall", "band"]].mean().min() >= 0.9


def test_the_evidence_fills_the_pages_tables():
    page = (ROOT / "docs" / "evidence.md").read_text(encoding="utf-8")
    for part in evidence.PARTS.values():
        tasks = {task[0]: task for task in reversed(part.tasks(6))}
        # Some parts fill several tables, each from its own kind of task.
        chosen = tasks.values() if hasattr(part, "CHECKS") else part.tasks(20)[:1]
        rows = pd.DataFrame([row for task in chosen for row in part.run(*task, [0])])
        for name, table in part.tables(rows).items():
            assert f"<!-- {name} -->" in page
            assert "nan" not in table
