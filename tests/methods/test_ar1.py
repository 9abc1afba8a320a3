"""The parametric AR(1) standard error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import fit, make

from didinfer import DiDError, simulate


@pytest.mark.parametrize("rho", [None, 0.8, -0.3, 0])
@pytest.mark.parametrize("weighted", [False, True])
def test_ar1_matches_the_dense_formula(rho, weighted):
    frame = make((3, 4), holes=0.15).sample(frac=1, random_state=0)
    found = fit(frame, weights="w" if weighted else None).infer("ar1", rho=rho)
    root = np.sqrt(frame[["w"]].to_numpy()) ** weighted
    dummies = root * pd.get_dummies(frame[["unit", "year"]].astype(str)).to_numpy(float)
    net = root * frame[["d", "x", "z", "y"]].to_numpy()
    net -= dummies @ np.linalg.lstsq(dummies, net, rcond=1e-10)[0]
    solver, df = np.linalg.pinv(net[:, :3]), len(frame) - 3 - np.linalg.matrix_rank(dummies)
    resid = net[:, 3] - net[:, :3] @ solver @ net[:, 3]
    same, lag = (np.subtract.outer(*[frame[name].to_numpy()] * 2) for name in ("unit", "t"))
    if rho is None:
        later, earlier = np.nonzero((same == 0) & (lag == 1))
        rho = resid[later] @ resid[earlier] / (resid[earlier] @ resid[earlier])
    variance = solver[0] @ ((same == 0) * rho ** abs(lag)) @ solver[0] * (resid @ resid) / df
    assert_allclose([found.std_error, found.df], [np.sqrt(variance), df])


def test_ar1_warns_that_it_rejects_too_often_and_does():
    frames = (simulate.panel(25, 25, 21, rho=0.8, seed=seed) for seed in range(100))
    found = [fit(frame, "y ~ treat | unit + period").infer("ar1") for frame in frames]
    assert "rejects too often" in found[0].warnings[0]
    assert 0.08 < np.mean([one.pvalue < 0.05 for one in found]) < 0.35


def test_ar1_refuses_several_rows_in_a_period():
    frame = make(rows=(2, 3))
    with pytest.raises(DiDError, match="one row for each cluster and period"):
        fit(frame).infer("ar1")
    assert fit(frame, first_step="linear").infer("ar1").std_error > 0
    with pytest.raises(DiDError, match="rho"):
        fit(make()).infer("ar1", rho=1)
