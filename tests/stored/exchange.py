"""Write results in one environment and check them in another: ``exchange.py write|check FILE``."""

import datetime
import decimal
import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from didinfer import DiD


def frame():
    """Columns of every kind. There are no random numbers, so every version makes the same."""
    unit, t = np.divmod(np.arange(300) // 2, 6)
    data = pd.DataFrame({"unit": [f"é{u}" for u in unit], "t": t, "x": np.cos(np.arange(300) ** 2)})
    data["d"] = (unit < 2) & (t >= 3)
    data["y"] = data.d + data.x + np.sin(np.arange(300) ** 2 / 7)
    data["heads"] = np.arange(300) % 2
    data["year"] = pd.period_range("2000", periods=6, freq="Y")[t]
    data["day"] = pd.date_range("2000-01-31", periods=6, tz="Europe/Paris")[t]
    data["date"] = [datetime.date(2000 + int(n), 1, 1) for n in t]
    data["lag"] = pd.to_timedelta(t, unit="D")
    data["region"] = pd.Categorical(unit % 3, [2, 1, 0], ordered=True)
    data["band"] = pd.cut(unit, 4)
    data["count"] = pd.array([None, *unit[1:]], dtype="Int64")
    data["money"] = [decimal.Decimal(int(u)) / 4 for u in unit]
    data["mixed"] = [(1, "a"), [2.5], {"k": None}, pd.NA, b"x", np.float32(1)] * 50
    data.loc[7, "y"] = np.nan
    return data.set_axis(pd.MultiIndex.from_arrays([unit, np.arange(300)], names=["a", None]))


def fits():
    data = frame()
    plain = DiD.from_formula("y ~ d + x | unit + year", data)
    return [
        plain,
        plain.fit("cr1", cluster=data.band).remove_data().fit("ct", tails="equal"),
        plain.fit(cov_type="cluster", cov_kwds={"groups": data.money // 1}),
        DiD.from_formula("y ~ d | unit + day", data, gls="ar1", weights=data.t + 1),
        DiD.from_formula("heads ~ d + x | unit + date", data, first_step="probit").remove_data(),
    ]


def check(path):
    stored = pickle.loads(gzip.decompress(Path(path).read_bytes()))
    for found, fresh in zip(stored, fits(), strict=True):
        assert found.design.periods == fresh.design.periods
        assert found.design.controls == fresh.design.controls
        assert found.summary().as_text() == fresh.summary().as_text()
    pd.testing.assert_series_equal(stored[0].resid, fits()[0].resid, check_index_type=False)
    kept = stored[0]._estimation.sample.table.frame
    for name, column in frame().drop(columns="y").items():
        assert list(map(str, kept[name])) == list(map(str, column)), name


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "write":
        Path(sys.argv[2]).write_bytes(gzip.compress(pickle.dumps(fits()), mtime=0))
    else:
        check(sys.argv[2])
