"""The stored form of fitted results: plain data under a version number, free of our classes.

Pickles name `restore` by its path, so that path and every version's reader must stay.
"""

from __future__ import annotations

import copyreg
import dataclasses
from typing import Any

from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.cells.index import CellIndex
from didinfer.cells.sample import Sample
from didinfer.data.table import Table
from didinfer.errors import DiDError
from didinfer.estimators.estimator import Estimation, Estimator
from didinfer.estimators.gls import GLS
from didinfer.results.did import DiDResults

VERSION = 2


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def plain_state(results: DiDResults) -> dict[str, Any]:
    estimation = results._estimation
    cells, sample = estimation.cells, estimation.sample
    index = _fields(cells.index) | {"effects": [_fields(effect) for effect in cells.index.effects]}
    return {
        "formula": results.formula,
        "dropped": dict(results._dropped),
        "notes": results._notes,
        "warnings": results._warnings,
        "estimator": dataclasses.asdict(estimation.estimator),
        "cells": _fields(cells) | {"index": index},
        "sample": None if sample is None else _fields(sample) | {"table": sample.table.frame},
    }


def restore(version: int, state: dict[str, Any]) -> Any:
    """Refit the stored cells. The formula is not evaluated, so its functions are not needed."""
    if version > VERSION:
        raise DiDError(
            f"These results are stored in format {version}. Upgrade didinfer to open them."
        )
    options, cells, rows = state["estimator"], state["cells"], state["sample"]
    estimator = Estimator(**options | {"gls": options["gls"] and GLS(**options["gls"])})
    effects = tuple(Effect(**effect) for effect in cells["index"]["effects"])
    index = CellIndex(**cells["index"] | {"effects": effects})
    sample = None if rows is None else Sample(**rows | {"table": Table(rows["table"])})
    estimation = Estimation(estimator, Cells(**cells | {"index": index}), sample)
    return DiDResults(
        estimation, state["formula"], state["dropped"], state["notes"], state["warnings"]
    )


copyreg.pickle(DiDResults, lambda results: (restore, (VERSION, plain_state(results))))
