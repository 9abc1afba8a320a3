"""From a lazy frame to cells. The engine does the summing, and only sums come back."""

from __future__ import annotations

import functools
import operator
from itertools import combinations_with_replacement
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from didinfer.arrays import Floats, group_sum
from didinfer.cells.cells import Cells
from didinfer.cells.grouping import Keys
from didinfer.cells.sums import RawSums, centre, weight_powers
from didinfer.data.labels import code_labels
from didinfer.data.numeric import check_sizes, check_weights, infinite_values
from didinfer.data.roles import Roles
from didinfer.data.sample import no_rows
from didinfer.data.table import to_series
from didinfer.errors import DiDError
from didinfer.formula.terms import Terms, is_column, term_name


def as_lazy(data: Any) -> nw.LazyFrame[Any] | None:
    """The data as a narwhals lazy frame, or None if they are in memory."""
    frame = None if isinstance(data, pd.DataFrame) else nw.from_native(data, pass_through=True)
    return frame if isinstance(frame, nw.LazyFrame) else None


def read_lazy(frame: nw.LazyFrame[Any], terms: Terms, roles: Roles) -> tuple[Cells, dict[str, int]]:
    """The cells, and the number of rows dropped for each reason.

    Three scans: one checks and counts, one finds an anchor in each cell, one sums about it.
    """
    numeric = [
        *(f.expr for f in terms.factors),
        *(name for name in (roles.weights, roles.size) if name),
    ]
    schema = frame.collect_schema()
    if terms.treatment is None or not all(map(is_column, terms.factors)):
        raise DiDError(
            "A lazy frame takes only plain numeric columns and their products left of '|'. "
            "Compute the other terms as columns first, or collect the frame."
        )
    for name in numeric:
        if not (schema[name].is_numeric() or schema[name] == nw.Boolean):
            raise DiDError(
                f"The column {name!r} of a lazy frame must be numeric; it is {schema[name]}."
            )

    # Working columns get names of their own, so the user's can never clash with them.
    key = {name: f"k{position}" for position, name in enumerate(roles.keys)}
    value = {name: f"v{position}" for position, name in enumerate(dict.fromkeys(numeric))}
    frame = frame.select(
        **{alias: nw.col(name) for name, alias in key.items()},
        **{alias: nw.col(name).cast(nw.Float64) for name, alias in value.items()},
    )
    reasons = [
        (f"missing {name}", _missing(alias, alias[0] == "v" or schema[name].is_float()))
        for name, alias in (*key.items(), *value.items())
    ]
    if roles.weights:
        reasons.append(("zero weight", (nw.col(value[roles.weights]) == 0).fill_null(False)))
    frame, dropped, unit = _screen(frame, reasons, value, roles)

    width, keys = len(terms.ordered), list(key.values())
    products = {
        f"x{a}": functools.reduce(operator.mul, (nw.col(value[f.expr]) for f in term.factors))
        for a, term in enumerate(terms.ordered)
    }
    extras = {"w": nw.col(value[roles.weights]) / unit} if roles.weights else {}
    extras |= {"size": nw.col(value[roles.size])} if roles.size else {}
    sums = _cell_sums(frame.select(*keys, **products, **extras), keys, width, list(extras))

    labels = {
        name: code_labels(to_series(sums[alias], schema[name]).rename(name))
        for name, alias in key.items()
    }
    counts, keep = sums["n"].to_numpy().astype(float), np.ones(len(sums), dtype=bool)
    for name, coded in labels.items():
        if blank := int(counts[keep & (coded.codes < 0)].sum()):
            dropped[f"missing {name}"] = dropped.get(f"missing {name}", 0) + blank
        keep &= coded.codes >= 0
    if not keep.any():
        raise no_rows(dropped)
    grouped = Keys.group({name: coded.take(np.flatnonzero(keep)) for name, coded in labels.items()})
    order = np.flatnonzero(keep)[grouped.first_row]

    def read(*names: str) -> Floats:
        return np.column_stack([sums[name].to_numpy().astype(float)[order] for name in names])

    count, weight, weight_sq = read("n", *(("w", "ww") if roles.weights else ("n", "n"))).T
    size = read("size")[:, 0] if roles.size else None
    index = grouped.index(roles, count, weight, weight_sq, unit, size)
    first, second = {}, {}
    for power in weight_powers(bool(roles.weights)) if count.max() > 1 else ():
        first[power] = read(*(f"s{power}_{a}" for a in range(width)))
        pairs = (f"s{power}_{min(a, b)}_{max(a, b)}" for a, b in np.ndindex(width, width))
        by_cluster = group_sum(index.cluster, read(*pairs), index.n_clusters)
        second[power] = by_cluster.reshape(-1, width, width)
    raw = RawSums(read(*(f"a{a}" for a in range(width))), first, second)
    return centre(index, [term_name(term) for term in terms.ordered], raw), dropped


def _missing(alias: str, floating: bool) -> nw.Expr:
    absent = nw.col(alias).is_null()
    return absent | nw.col(alias).is_nan().fill_null(False) if floating else absent


def _screen(
    frame: nw.LazyFrame[Any],
    reasons: list[tuple[str, nw.Expr]],
    value: dict[str, str],
    roles: Roles,
) -> tuple[nw.LazyFrame[Any], dict[str, int], float | None]:
    """Keep the usable rows and check their values. Also returns the mean weight."""
    totals, keep = {}, None
    for position, (_, rows) in enumerate(reasons):
        totals[f"r{position}"] = (rows if keep is None else keep & rows).cast(nw.Int64).sum()
        keep = ~rows if keep is None else keep & ~rows
    assert keep is not None
    kept = nw.col("keep")
    totals["n"] = kept.cast(nw.Int64).sum()
    for name, alias in value.items():
        infinite = kept & (nw.col(alias).abs() == float("inf")).fill_null(False)
        totals[f"inf_{alias}"] = infinite.cast(nw.Int64).sum()
        if name in (roles.weights, roles.size):
            totals[f"min_{alias}"] = nw.when(kept).then(nw.col(alias)).min()
            totals[f"mean_{alias}"] = nw.when(kept).then(nw.col(alias)).mean()
    frame = frame.with_columns(keep=keep)
    found = frame.select(**totals).collect().rows(named=True)[0]
    dropped = {why: int(found[f"r{p}"]) for p, (why, _) in enumerate(reasons) if found[f"r{p}"]}
    if not found["n"]:
        raise no_rows(dropped)
    for name, alias in value.items():
        if found[f"inf_{alias}"]:
            raise infinite_values(name, int(found[f"inf_{alias}"]))
    if roles.size:
        check_sizes(roles.size, found[f"min_{value[roles.size]}"])
    unit = None
    if roles.weights:
        check_weights(roles.weights, found[f"min_{value[roles.weights]}"])
        unit = float(found[f"mean_{value[roles.weights]}"])
    return frame.filter(kept), dropped, unit


def _cell_sums(
    frame: nw.LazyFrame[Any], keys: list[str], width: int, extras: list[str]
) -> nw.DataFrame[Any]:
    """One row a cell: its anchors, and the weighted sums of deviations and of their products."""
    anchors = frame.group_by(keys).agg(**{f"a{a}": nw.col(f"x{a}").min() for a in range(width)})
    deviation = [nw.col(f"x{a}") - nw.col(f"a{a}") for a in range(width)]
    weighted = "w" in extras
    summands = {"ww": nw.col("w") * nw.col("w")} if weighted else {}
    for power in weight_powers(weighted):
        scaled = [
            functools.reduce(operator.mul, [nw.col("w")] * power * weighted, d) for d in deviation
        ]
        summands |= {f"s{power}_{a}": scaled[a] for a in range(width)}
        for a, b in combinations_with_replacement(range(width), 2):
            summands[f"s{power}_{a}_{b}"] = scaled[a] * deviation[b]
    return (
        frame.join(anchors, on=keys)
        .with_columns(**summands)
        .group_by(keys)
        .agg(
            nw.len().alias("n"),
            *(nw.col(name).sum() for name in (*summands, *extras)),
            *(nw.col(f"a{a}").min() for a in range(width)),
        )
        .collect()
    )
