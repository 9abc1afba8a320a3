"""Each limit holds under a cap on memory."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiDError, simulate
from didinfer.methods.few_treated import fp

CAPPED = """
import resource, warnings
resource.setrlimit(resource.RLIMIT_AS, (2_000_000_000,) * 2)
import numpy as np
from benchmarks.single import peak_bytes
from didinfer import DiD, DiDError, simulate
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)

def fit(frame, formula="y ~ treat | unit + period", **options):
    return DiD.from_formula(formula, frame, **options)

def refused(message, call):
    try:
        call()
    except DiDError as error:
        assert message in str(error), error
    else:
        raise AssertionError(f"{message} was not refused")

def rows(units, periods, each):
    frame = simulate.panel(units // 2, units // 2, periods)
    frame = frame.loc[frame.index.repeat(each)].reset_index(drop=True)
    frame["person"] = frame.unit * each + frame.index % each
    return frame.assign(y=rng.normal(size=len(frame)), w=rng.uniform(1, 2, len(frame)))
"""


def capped(code, request):
    if sys.platform != "linux":
        pytest.skip("The cap on memory needs Linux")
    script = CAPPED + textwrap.dedent(code) + "assert peak_bytes() < 1e9, peak_bytes()"
    # Arrow's own allocator reserves a gigabyte of addresses, which would count against the cap.
    environment = os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=environment,
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_each_limit_is_refused_before_the_memory_is_taken(request):
    code = """
    small = fit(rows(10, 4, 1))
    refused("reps is", lambda: small.infer("ct", reps=10**8))
    refused("reps is", lambda: small.placebo(reps=10**8))
    refused("number of periods", lambda: fit(rows(4, 5001, 1)).infer("ct"))
    frame = rows(20, 6, 500)
    frame["g"], frame["h"] = frame.index % 4001, frame.index % 5003
    refused("put g after '|'", lambda: fit(frame, "y ~ treat + C(g) | unit + period"))
    crossed = fit(frame, "y ~ treat | unit + period + h", cluster="unit")
    for method in ("cr2", "cr3", "wild", "block_bootstrap"):
        refused("levels that cross clusters", lambda: crossed.infer(method))
    both = fit(frame, "y ~ treat | person + period + h", cluster="unit")
    refused("outside the largest fixed effect", lambda: both.infer("ols"))
    weighted = fit(rows(4, 4, 800), weights="w")
    refused("number of rows", lambda: weighted.infer("cr2", working_model="inverse_weights"))
    people = rows(4, 2, 1600)
    random = fit(people, "y ~ treat | person + period", cluster="unit", effects="random")
    refused("number of cells", lambda: random.infer("cr2"))
    nested = fit(people, "y ~ treat | person + period", cluster="unit", weights="w")
    assert nested.infer("cr2").std_error > 0
    twice = people.loc[people.index.repeat(2)]
    nested = fit(twice, "y ~ treat | person + period", cluster="unit", weights="w")
    refused("nested levels", lambda: nested.infer("cr2"))
    refused("number of regressors and", lambda: fit(rows(4, 320, 1)).infer("block_bootstrap"))
    refused("treated clusters is", lambda: fit(rows(6004, 2, 1)).infer("mht"))
    wide = rows(3000, 2, 2).assign(g=lambda f: f.index % 301)
    dummies = "y ~ treat + C(g) | unit + period"
    refused("square of the number of regressors", lambda: fit(wide, dummies))
    refused("reps times effects", lambda: fit(rows(30, 20, 1)).event_study(reps=10**7).to_frame())
    """
    capped(code, request)


def test_a_machine_that_runs_out_says_so(monkeypatch):
    def fail(*arguments, **keywords):
        raise MemoryError("Unable to allocate 9 GiB")

    frame = make()
    results = fit(frame)
    monkeypatch.setattr(np, "bincount", fail)
    for call in (lambda: fit(frame), results.infer, results.event_study, results.diagnose):
        with pytest.raises(DiDError, match=r"ran out of memory \(Unable to allocate 9 GiB"):
            call()


@pytest.mark.parametrize("options", [{}, {"tails": "equal"}, {"alternative": "less"}])
def test_the_pilot_draws_of_fp_leave_its_interval_as_it_is(options, monkeypatch):
    frame = simulate.panel(4, 250, 4, start=[2, 3, 3, 4], sizes=np.geomspace(20, 500, 254))
    results = fit(frame, "y ~ treat | unit + period", size="size")
    quick = results.infer("fp", **options).conf_int()
    monkeypatch.setattr(fp, "_COSTLY", np.inf)
    assert_allclose(quick, results.infer("fp", **options).conf_int(), rtol=1e-8)
