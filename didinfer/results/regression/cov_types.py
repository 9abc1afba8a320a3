"""statsmodels' ``cov_type`` and ``cov_kwds``, as a method, its options and its groups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didinfer.cells.rows import is_own_cluster
from didinfer.cells.sample import require_rows
from didinfer.data.given import holds_values, named_column, on_all_rows
from didinfer.errors import DiDError, unknown
from didinfer.estimators.regression.estimation import Estimation

_METHODS = {
    "nonrobust": "ols",
    **{f"HC{n}": f"hc{n}" for n in range(4)},
    "cluster": "cluster",
    # As linearmodels and pyfixest spell them.
    **dict.fromkeys(("unadjusted", "iid"), "ols"),
    **dict.fromkeys(("robust", "hetero"), "hc1"),
    "clustered": "cluster",
}


def read_cov_type(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> tuple[str, dict[str, Any]]:
    """The name and the options of our method that matches these arguments of statsmodels."""
    name = {key.casefold(): ours for key, ours in _METHODS.items()}.get(str(cov_type).casefold())
    if name is None:
        if str(cov_type).casefold().startswith(("hac", "nw")):
            raise DiDError(
                f"The cov_type {cov_type!r} is not offered. Use 'cluster', which allows any serial "
                "correlation within clusters. To allow for shocks that are common to a period as "
                "well, give both the cluster and the period as groups in cov_kwds."
            )
        raise unknown("cov_type", cov_type, _METHODS)
    if not isinstance(cov_kwds, Mapping | None):
        raise DiDError(f"cov_kwds must be a dict, but it is a {type(cov_kwds).__name__}.")
    given = dict(cov_kwds or {})
    known = ["use_t", *(("groups", "use_correction", "df_correction") if name == "cluster" else ())]
    for key in given.keys() - known:
        raise unknown(f"key of cov_kwds for {cov_type!r}:", key, known)
    for key in ("use_t", "df_correction"):
        if given.get(key) is not None and not given[key]:
            raise DiDError(
                f"{key}=False is not offered, because every test uses the t distribution with the "
                f"method's own degrees of freedom. Leave out {key}."
            )
    if name != "cluster":
        return name, {}
    groups = given.get("groups")
    if isinstance(groups, pd.DataFrame):
        groups = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2 and groups.shape[1] <= 3:
        groups = list(groups.T)
    return ("cluster" if given.get("use_correction", True) else "cr0"), {"cluster": groups}


def with_groups(estimation: Estimation, groups: Any) -> tuple[Estimation, list[str]]:
    """Add groups that were given as arrays to the data, and return the names of their columns."""
    ways = list(groups) if isinstance(groups, (list, tuple)) and len(groups) <= 3 else [groups]
    if not any(map(holds_values, ways)):
        return estimation, ways
    sample = require_rows(estimation.sample, "Clustering by a Series or an array")
    index, kept = estimation.cells.index, sample
    for position, way in enumerate(ways):
        table, name = named_column(kept.table, "groups", on_all_rows(kept.table, kept.rows, way))
        if holds_values(way) and is_own_cluster(index, replace(kept, table=table), name):
            ways[position] = index.clusters.name
        else:
            kept, ways[position] = replace(kept, table=table), name
    same = kept.table is sample.table
    return estimation if same else estimation.with_sample(kept), ways
