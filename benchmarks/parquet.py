"""Fit rows of Parquet through DuckDB; print the seconds and this process's peak bytes.

``python -m benchmarks.parquet ROWS``. It is a process of its own so that the peak is this job's.
"""

from __future__ import annotations

import sys
import tempfile
import time
import warnings
from pathlib import Path

import duckdb

from benchmarks.single import peak_bytes
from didinfer import DiD, DiDWarning

EFFECT = 0.3
TABLE = f"""
select *, {EFFECT} * d + x1 + x2 + random() + state / 10 + sin(year) as y from (
  select state, year, (state < 5 and year >= 10)::int as d,
         random() as x1, random() as x2, random() as x3, random() as x4
  from (select (hash(i) % 51)::int as state, (hash(i + 0.5) % 20)::int as year from range(?) t(i)))
"""


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as connection:
        path = str(Path(folder) / "rows.parquet")
        connection.execute("set enable_progress_bar = false")
        connection.execute(f"copy ({TABLE}) to '{path}'", [rows])
        start = time.perf_counter()
        results = DiD.from_formula(
            "y ~ d + x1 + x2 + x3 + x4 | state + year", connection.read_parquet(path)
        )
        for method in ("cr2", "ct", "fp"):
            results.infer(method).conf_int()
        took = time.perf_counter() - start
    assert results.nobs == rows
    assert abs(results.params["d"] - EFFECT) < 6 * results.infer("ols").std_error
    print(took, peak_bytes())


if __name__ == "__main__":
    warnings.simplefilter("ignore", DiDWarning)
    main(int(sys.argv[1]))
