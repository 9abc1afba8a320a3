"""Every kind of result can be passed between processes, before and after it has been shown."""

import pickle

import pytest
from panels import fit, make

from didinfer import adjust_pvalues

RESULTS = fit(make((4, 4, 5), units=25, years=8), "y ~ d | unit + year")

CALLS = {
    "given": lambda r: r.event_study(given="east", reps=99),
    "switchers": lambda r: r.event_study(estimator="switchers", reps=99),
    "per_unit": lambda r: r.event_study(estimator="switchers").per_unit,
    "sensitivity": lambda r: r.event_study(reps=99).sensitivity(),
    "synthetic": lambda r: r.synthetic(reps=19),
    "subgroups": lambda r: r.subgroups("region", reps=99),
    "subgroups of a study": lambda r: r.event_study(reps=99).subgroups("region"),
    "adjusted": lambda r: adjust_pvalues([r, r.event_study()], reps=99),
    "unit_effects": lambda r: r.unit_effects(),
    "decomposition": lambda r: r.decomposition(),
    "describe": lambda r: r.describe(),
    "diagnose": lambda r: r.diagnose(reps=19),
    "compare": lambda r: r.compare(reps=99),
    "placebo": lambda r: r.placebo(["ct"], reps=3),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_copy_shows_the_same_as_the_original(name):
    result = CALLS[name](RESULTS)
    early, shown = pickle.dumps(result), str(result)
    assert str(pickle.loads(early)) == str(pickle.loads(pickle.dumps(result))) == shown
