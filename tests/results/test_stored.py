"""Results are immutable, and stored ones open again."""

import dataclasses
import gzip
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import GLS, DiDError, storage

FRAME = make((3, 3), rows=(1, 3)).assign(
    ever=lambda f: 1 * (f.unit < 2), post=lambda f: 1 * (f.t >= 3)
)


def test_results_are_immutable():
    results = fit(FRAME)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.params = None
    params, design = results.params, results.design
    params.iloc[0], design.dropped_rows["made up"] = 99, 1
    assert results.params.iloc[0] != 99
    assert not results.design.dropped_rows


@pytest.mark.parametrize(
    "options", [{}, {"first_step": "linear"}, {"gls": GLS(rho=0.3)}, {"effects": "random"}]
)
def test_results_survive_pickling(options):
    results = fit(FRAME.assign(y=FRAME.y.where(FRAME.index != 4)), weights="w", **options)
    copy = pickle.loads(pickle.dumps(results))
    assert copy.summary("cr2").as_text() == results.summary("cr2").as_text()
    assert copy.resid.equals(results.resid)
    for found in results.compare("all", reps=99).results.values():
        assert pickle.loads(pickle.dumps(found)).conf_int(0.3) == found.conf_int(0.3)


def test_stored_format_1_still_opens():
    """The file is never to be regenerated: it stands for what users have stored."""
    results = pickle.loads(
        gzip.decompress((Path(__file__).parents[1] / "stored" / "format_1.pickle.gz").read_bytes())
    )
    fresh = fit(
        make((3, 3), rows=(1, 3)).assign(y=lambda f: f.y.where(f.index != 4)), weights="w", size="n"
    )
    assert results.summary("cr2").as_text() == fresh.summary("cr2").as_text()
    assert_allclose(results.resid, fresh.resid, atol=1e-10)
    assert results.infer("cr1", cluster="region").pvalue == pytest.approx(
        fresh.infer("cr1", cluster="region").pvalue
    )
    with pytest.raises(DiDError, match="Upgrade"):
        storage.restore(storage.VERSION + 1, {})
