"""The size and power of ``auto`` over a grid of designs: ``python -m benchmarks.auto_grid``."""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Refitter, in_parallel, markdown, publish, rejections
from didinfer import get_method, simulate

GRID: dict[str, tuple[Any, ...]] = {
    "treated": (1, 2, 3, 5, 10, 25),
    "controls": (10, 25, 50, 200),
    "sizes": ("equal", "smallest", "largest"),
    "errors": ("normal", "skewed"),
    "rho": (0.0, 0.8),
}
METHODS = {
    "ct": get_method("ct", reps=999),
    "fp": get_method("fp", reps=999),
    "fp (controls)": get_method("fp", variant="controls", reps=999),
    "cr2": get_method("cr2"),
    "cr3": get_method("cr3"),
    "cluster": get_method("cluster"),
    "wild": get_method("wild", reps=399),
    "collapse": get_method("collapse"),
    "ols": get_method("ols"),
}
PERIODS, START = 10, 8
EFFECT = 2.5
"""In standard deviations of the estimator: a test that knew them would have 70% power."""
SIZE_TARGET, POWER_TARGET = 0.075, 0.8


def run_cell(number: int, cell: dict[str, Any], reps: int) -> dict[str, Any]:
    rng, n_treated, n_controls = (
        np.random.default_rng([0, number]),
        cell["treated"],
        cell["controls"],
    )
    ends = {"equal": (100, 100), "smallest": (50, 500), "largest": (500, 50)}[cell["sizes"]]
    sizes = np.geomspace(*ends, n_treated + n_controls)
    period = np.arange(1, PERIODS + 1)
    post = period >= START
    contrast = np.where(post, 1 / post.sum(), -1 / (~post).sum())
    serial = contrast @ cell["rho"] ** np.abs(period[:, None] - period) @ contrast
    spread = np.sqrt(
        serial * sum((1 / part).mean() / len(part) for part in np.split(sizes, [n_treated]))
    )

    def draw() -> pd.DataFrame:
        options = {"start": START, "rho": cell["rho"], "errors": cell["errors"], "sizes": sizes}
        return simulate.panel(n_treated, n_controls, PERIODS, seed=rng, **options)

    refit = Refitter("y ~ treat | unit + period", draw(), size="size")
    rates = np.mean(
        [rejections(refit(draw()), METHODS.values(), [0, -EFFECT * spread]) for _ in range(reps)],
        axis=0,
    )
    row = cell | {"reps": reps, "auto": get_method("auto").delegate(refit(draw()), 0.05)[0].name}
    for name, (size, power) in zip(METHODS, rates):
        row |= {f"size {name}": size, f"power {name}": power}
    return row


def score(grid: pd.DataFrame) -> pd.DataFrame:
    """Add auto's size and power, and its power relative to the best method that holds its size."""
    size, power = (
        grid[[f"{kind} {name}" for name in METHODS]].set_axis(list(METHODS), axis=1)
        for kind in ("size", "power")
    )
    valid = power.where(size <= SIZE_TARGET).fillna(0)
    chosen = (np.arange(len(grid)), size.columns.get_indexer(grid["auto"]))
    grid = grid.assign(
        size=size.to_numpy()[chosen], power=power.to_numpy()[chosen], best=valid.idxmax(axis=1)
    )
    return grid.assign(
        relative=grid["power"] / valid.max(axis=1),
        testable=(grid["treated"] > 1) | (grid["controls"] >= 19),
    )


def tables(grid: pd.DataFrame) -> dict[str, str]:
    testable = grid[grid["testable"]]
    large, weak = testable["size"] > SIZE_TARGET, testable["relative"] < POWER_TARGET
    overview = [
        ["Cells", len(grid)],
        ["Simulated data sets a cell", f"{grid['reps'].iloc[0]:,}"],
        ["Cells where `auto` says that it cannot test at 5%", int((~grid["testable"]).sum())],
        ["Of the others: size above 7.5%", int(large.sum())],
        ["Of the others: power below 80% of the best", int(weak.sum())],
        ["Largest size", f"{testable['size'].max():.1%}"],
        [
            "Median and lowest relative power",
            f"{testable['relative'].median():.0%}, {testable['relative'].min():.0%}",
        ],
    ]
    misses = [
        [
            *(row[name] for name in GRID),
            row["auto"],
            f"{row['size']:.1%}",
            f"{row['power']:.0%}",
            f"{row['best']} ({row['power ' + row['best']]:.0%})",
        ]
        for _, row in testable[large | weak].iterrows()
    ]

    def entry(row: pd.Series) -> str:
        text = f"{100 * row['size']:.1f} / {100 * row['relative']:.0f}"
        missed = row["size"] > SIZE_TARGET or row["relative"] < POWER_TARGET
        return "no test" if not row["testable"] else f"**{text}**" if missed else text

    cells = [
        [*key, group["auto"].iloc[0], *(entry(row) for _, row in group.iterrows())]
        for key, group in grid.groupby(["treated", "controls", "sizes"], sort=False)
    ]
    worst = [
        [
            treated,
            *(f"{100 * part[f'size {name}'].max():.0f}".replace("nan", "") for name in METHODS),
        ]
        for treated, part in grid.groupby("treated")
    ]
    noise = [
        f"{errors}, {'AR(1)' if rho else 'independent'}"
        for errors in GRID["errors"]
        for rho in GRID["rho"]
    ]
    return {
        "overview": markdown(overview, ["", "Result"]),
        "misses": markdown(
            misses,
            ["Treated", "Controls", "Sizes", "Errors", "rho", "Chose", "Size", "Power", "Best"],
        ),
        "largest sizes": markdown(worst, ["Treated", *METHODS]),
        "cells": markdown(cells, ["Treated", "Controls", "Sizes", "Chose", *noise]),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--cache", type=Path, help="a CSV of the rates: read if it exists, else written"
    )
    parser.add_argument("--write", action="store_true", help="update docs/auto-grid.md")
    options = parser.parse_args(arguments)
    if options.cache and options.cache.exists():
        grid = pd.read_csv(options.cache)
    else:
        cells = [dict(zip(GRID, values)) for values in itertools.product(*GRID.values())]
        grid = pd.DataFrame(
            in_parallel(
                run_cell, [(n, cell, options.reps) for n, cell in enumerate(cells)], options.jobs
            )
        )
        if options.cache:
            grid.to_csv(options.cache, index=False)
    publish("auto-grid.md", tables(score(grid)), options.write)


if __name__ == "__main__":
    main()
