"""The terms of ``event_study(given=...)``, read from the user's data by cluster and period."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from didinfer.arrays import Bools, Floats, compress, constant_within
from didinfer.cells.sample import require_rows
from didinfer.data.numeric import check_finite
from didinfer.data.regressors import design_columns, read_factors
from didinfer.errors import DiDError, counted, listing
from didinfer.fit.fit import Fit
from didinfer.formula.terms import Terms, parse_terms

# `Terms` needs an outcome and a treatment. A column of zeros with this name is both.
_FILLER = "_no_covariate_"


def callers_names(text: str) -> dict[str, Any]:
    """The functions and values that `text` names, from the nearest frame outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("didinfer", "contextlib"):
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    named = scope.keys() & set(re.findall(r"\w+", text))
    return {name: scope[name] for name in named if scope[name] is not TRANSFORMS.get(name)}


def read_covariates(
    fit: Fit, text: str, context: Mapping[str, Any], wanted: Bools
) -> tuple[Floats, list[str]]:
    """Each term's weighted mean, as clusters by `wanted` periods by columns; and notes.

    A cluster that has no value in a period has NaN there.
    """
    sample, index = require_rows(fit.kernel.sample, "given="), fit.kernel.cells.index
    assert index.period is not None
    table = sample.table.with_column(_FILLER, pd.Series(0.0, sample.table.index))
    filler, regressors = parse_terms(_FILLER, text, table.columns)
    if not regressors:
        raise DiDError(f"given must name at least one covariate; got {text!r}.")
    terms = Terms(filler, [filler, *regressors], filler, None, None)
    factors = read_factors(terms, table, context)

    # Placebo laws reorder and repeat the clusters, so means are formed in the data's own slots.
    slots = compress(sample.cell_slot)[0]
    cells = np.flatnonzero(wanted[index.period])
    source, slot = slots[index.origin[cells]], slots[sample.cell]
    chosen = np.flatnonzero(np.isin(slot, source))
    rows = chosen if sample.rows is None else sample.rows[chosen]
    missing = np.any([flags[rows] for flags in factors.missing.values()], axis=0)
    reasons = listing(reason for reason, flags in factors.missing.items() if flags[rows].any())
    if missing.all():
        raise DiDError(
            f"The covariates in given= have no value in the base periods ({reasons}). Fill them "
            "in, or choose another period with base=."
        )
    chosen, slot = chosen[~missing], slot[chosen[~missing]]
    names, columns = design_columns(terms, factors, len(table), rows[~missing])
    names, columns = names[1:-1], columns[1:-1]
    weight = np.ones(len(slot)) if sample.weight is None else sample.weight[chosen]
    total = np.bincount(slot, weight, slots.max() + 1)
    found = np.full((index.n_clusters, wanted.sum(), len(names)), np.nan)
    place = index.cluster[cells], (np.cumsum(wanted) - 1)[index.period[cells]]
    for k, (name, column) in enumerate(zip(names, columns)):
        check_finite(name, column)
        means = np.bincount(slot, weight * column, len(total)) / np.where(total > 0, total, np.nan)
        found[(*place, k)] = means[source]

    notes = []
    if missing.any():
        notes.append(
            f"The covariates in given= have no value in {counted(int(missing.sum()), 'row')} of "
            f"the base periods ({reasons}). A cluster with no value in a base period is left out "
            "of the comparisons that start there."
        )
    codes = compress(slot)[0]
    if inside := [name for name, x in zip(names, columns) if not constant_within(x, codes)]:
        notes.append(
            f"The estimate adjusts for each cluster's mean of {listing(inside)} in the base "
            "period, and not for the values of single rows."
        )
    spread = np.fmax.reduce(np.fmax.reduce(found) - np.fmin.reduce(found))
    flat = spread <= 1e-10 * np.fmax.reduce(np.abs(found), axis=(0, 1))
    if flat.all():
        raise DiDError(
            f"The covariates in given={text!r} are the same for all clusters in the base period, "
            "so there is nothing to adjust for. Use covariates that differ between clusters."
        )
    if flat.any():
        notes.append(
            f"The estimate does not adjust for {listing(np.array(names)[flat].tolist())}, which "
            "all clusters share in the base period."
        )
    return found[:, :, ~flat], notes
