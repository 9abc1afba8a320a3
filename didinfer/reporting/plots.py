"""Plots of plain arrays. Line styles and markers carry the meaning, so each reads in greyscale."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didinfer.arrays import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": ":", "zorder": 0}


# Okabe and Ito's colours, ordered so that neighbours differ in lightness too.
_COLOURS = ("#000000", "#E69F00", "#0072B2", "#56B4E9", "#D55E00", "#CC79A7", "#009E73")
_MARKERS = "os^Dv<>"


def _text(label: object) -> str:
    """A pair of dollar signs would start mathematics."""
    return str(label).replace("$", r"\$")


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: install didinfer's 'plot' extra.") from error
        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=_text(xlabel), ylabel=_text(ylabel))
    return ax


def _legend(ax: Axes, entries: int = 0) -> Axes:
    """Above the axes, where it can hide nothing."""
    columns = entries or min(3, len(ax.get_legend_handles_labels()[1]))
    ax.legend(
        frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=columns
    )
    return ax


def _lines(ax: Axes, x: Any, series: Mapping[str, Floats]) -> None:
    styles = zip(
        itertools.cycle(["-", "--", "-.", ":"]),
        itertools.cycle(_MARKERS),
        itertools.cycle(["0", "0.4"]),
    )
    for (label, values), (line, marker, grey) in zip(series.items(), styles):
        ax.plot(
            x,
            values,
            linestyle=line,
            marker=marker,
            markersize=3.5,
            color=grey,
            label=_text(label),
        )


def trends(
    ax: Axes | None,
    periods: pd.Index,
    series: Mapping[str, Floats],
    starts: Sequence[int],
    outcome: str,
) -> Axes:
    ax = _axes(ax, _axis_name(periods), f"Mean of {outcome}")
    _lines(ax, _places(periods), series)
    _time_axis(ax, periods, starts)
    return _legend(ax)


def placebo_gaps(
    ax: Axes | None, periods: pd.Index, gap: Floats, placebos: Floats, start: int, outcome: str
) -> Axes:
    ax = _axes(ax, _axis_name(periods), f"Gap in {outcome}")
    x = _places(periods)
    _time_axis(ax, periods, [start])
    ax.plot(x, placebos[:100].T, color="0.75", linewidth=0.7)[0].set_label("Placebos")
    ax.plot(x, gap, color="0", linewidth=2, label="Treated")
    ax.axhline(0, color="0.3", linewidth=0.8)
    return _legend(ax)


def _axis_name(periods: pd.Index) -> str:
    return "Periods since treatment" if periods.name == "event_time" else str(periods.name)


def _places(periods: pd.Index) -> Floats:
    numeric = periods.dtype.kind in "if"
    return np.asarray(periods, dtype=float) if numeric else np.arange(len(periods))


def _time_axis(ax: Axes, periods: pd.Index, starts: Sequence[int]) -> None:
    """Label the periods, and mark the dates of adoption."""
    x = _places(periods)
    for start in starts:
        ax.axvline((x[start] + x[start - 1]) / 2, **_GUIDE)
    shown = slice(None, None, -(-len(x) // 8))
    names = periods.astype(str) if periods.dtype.kind in "ifM" else map(str, periods)
    ax.set_xticks(x[shown], [_text(name) for name in names][shown])


def reference_distribution(
    ax: Axes | None,
    draws: Floats | None,
    density: tuple[Floats, Floats] | None,
    statistic: float,
    xlabel: str,
) -> Axes:
    ax = _axes(ax, xlabel, "Density" if draws is None else "Draws")
    if draws is not None:
        bins = int(np.clip(2.5 * np.sqrt(len(draws)), 8, 60))
        ax.hist(draws, bins=bins, color="0.75", edgecolor="white", label="Reference distribution")
    if density is not None:
        ax.fill_between(*density, color="0.75", label="Reference distribution")
    ax.axvline(statistic, color="0", linewidth=1.8, label="Observed")
    return _legend(ax)


def pvalue_curve(
    ax: Axes | None, nulls: Floats, pvalues: Floats, estimate: float, alpha: float, term: str
) -> Axes:
    ax = _axes(ax, f"Null value of the effect of {term}", "p-value")
    ax.plot(nulls, pvalues, color="0", label="p-value")
    ax.axhline(alpha, color="0.4", linestyle="--", linewidth=1, label=f"Level {alpha:g}")
    ax.axvline(estimate, label="Estimate", **_GUIDE)
    ax.set_ylim(0, 1.03)
    return _legend(ax)


def _view(*values: Floats) -> tuple[float, float]:
    """Limits that hold every finite value, with room for an arrow at each end."""
    finite = np.concatenate(values)
    finite = finite[np.isfinite(finite)]
    pad = 0.1 * (np.ptp(finite) or np.abs(finite).max() or 1)
    return finite.min() - pad, finite.max() + pad


def intervals(
    ax: Axes | None, frame: pd.DataFrame, flagged: Sequence[bool], guide: float, xlabel: str
) -> Axes:
    """One row an interval. Flagged ones are hollow and dashed; an unbounded end is an arrow."""
    ax = _axes(ax, xlabel, "")
    low, high = _view(
        *(frame[name].to_numpy() for name in ("estimate", "lower", "upper")), np.array([guide])
    )
    for row, (values, doubt) in enumerate(zip(frame.itertuples(), flagged)):
        grey, ends = "0.45" if doubt else "0", np.clip([values.lower, values.upper], low, high)
        ax.plot(ends, [row, row], color=grey, linestyle="--" if doubt else "-")
        ax.plot(values.estimate, row, "o", color=grey, markerfacecolor="white" if doubt else grey)
        for end, bound, arrow in zip(ends, (values.lower, values.upper), "<>"):
            ax.plot(end, row, marker=arrow if np.isinf(bound) else "|", color=grey, clip_on=False)
    ax.axvline(guide, **_GUIDE)
    ax.set_yticks(range(len(frame)), [_text(name) for name in frame.index])
    ax.set(xlim=(low, high), ylim=(len(frame) - 0.5, -0.5))
    if any(flagged):
        ax.plot(
            [],
            [],
            "o--",
            color="0.45",
            markerfacecolor="white",
            label="Known to fail on this design",
        )
        _legend(ax)
    return ax


def event_study(
    ax: Axes | None, frame: pd.DataFrame, level: str, outcome: str, base: int | None
) -> Axes:
    ax = _axes(ax, "Periods since treatment", f"Effect on {outcome}")
    columns = ("estimate", "lower", "upper", "band_lower", "band_upper")
    low, high = _view(*(frame[name].to_numpy() for name in columns), np.zeros(1))
    estimate, lower, upper, band_lower, band_upper = (
        frame[name].clip(low, high) for name in columns
    )
    open_ended = ", unbounded" if np.isinf(frame["band_upper"]).any() else ""
    label = f"{level} uniform band{open_ended}"
    ax.bar(frame.index, band_upper - band_lower, 0.45, band_lower, color="0.85", label=label)
    label = f"{level} pointwise{', unbounded' if np.isinf(frame['upper']).any() else ''}"
    ax.vlines(frame.index, lower, upper, color="0", linewidth=1.2, label=label)
    ax.plot(frame.index, estimate, "o", color="0", markersize=4.5, label="Estimate")
    if base is not None:
        ax.plot(base, 0, "o", color="0", markerfacecolor="white", markersize=4.5)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.axvline(-0.5, **_GUIDE)
    ax.set_ylim(low, high)
    ax.locator_params(axis="x", integer=True)
    return _legend(ax)


def rates(ax: Axes | None, table: pd.DataFrame, guide: float, xlabel: str, ylabel: str) -> Axes:
    """A line of rates for each column, over the index."""
    ax = _axes(ax, xlabel, ylabel)
    _lines(ax, table.index, {name: table[name].to_numpy() for name in table})
    ax.axhline(guide, **_GUIDE)
    ax.set_ylim(bottom=0)
    return _legend(ax, min(5, table.shape[1]))


def grouped_rates(
    ax: Axes | None, table: pd.DataFrame, counts: Floats, guide: float, xlabel: str
) -> Axes:
    """Each column's rate in each group, side by side, with Wilson's 95% interval."""
    ax = _axes(ax, xlabel, "Rejection rate, with 95% interval")
    offsets = (np.arange(table.shape[1]) - (table.shape[1] - 1) / 2) * 0.7 / table.shape[1]
    styles = zip(itertools.cycle(_MARKERS), itertools.cycle(_COLOURS))
    for (name, column), offset, (marker, colour) in zip(table.items(), offsets, styles):
        rate, pull = column.to_numpy(), 1.96**2 / counts
        centre = (rate + pull / 2) / (1 + pull)
        half = np.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
        bars = np.maximum([rate - centre + half, centre + half - rate], 0)
        x = np.arange(len(rate)) + offset
        ax.errorbar(x, rate, bars, fmt=marker, color=colour, elinewidth=1, label=_text(name))
    ax.set_xticks(range(len(table)), [f"{v:,.0f}" if v >= 100 else f"{v:.2g}" for v in table.index])
    ax.axhline(guide, **_GUIDE)
    ax.set_ylim(bottom=-0.015 * ax.get_ylim()[1])
    return _legend(ax, min(6, table.shape[1]))


def volatility(ax: Axes | None, values: pd.Series, treated: Bools, factors: Floats) -> Axes:
    """Clusters from the calmest to the most volatile. `factors` give each one's 95% interval."""
    ax = _axes(ax, f"Clusters by rank ({values.index.name})", "Standard deviation before the law")
    rank, level = values.rank(method="first").to_numpy(), values.to_numpy()
    for member, label, style in (
        (~treated, "Controls", {"fmt": "o", "color": _COLOURS[3], "markersize": 3.5}),
        (treated, "Treated", {"fmt": "D", "color": _COLOURS[0], "markersize": 6}),
    ):
        bars = np.abs(np.outer(factors - 1, level[member]))
        label += ", with 95% interval"
        ax.errorbar(rank[member], level[member], bars, elinewidth=0.9, label=label, **style)  # type: ignore[arg-type]
    for position in np.flatnonzero(treated) if treated.sum() <= 3 else ():
        top = (rank[position], level[position] * factors[1])
        ax.annotate(_text(values.index[position]), top, ha="center", va="bottom", fontsize="small")
    ax.axhline(np.median(level[~treated]), label="Median control", **_GUIDE)
    ax.set_yscale("log" if level.min() > 0 else "linear")
    return _legend(ax)


def variance_against_size(
    ax: Axes | None, size: Floats, squares: Floats, curve: tuple[Floats, Floats], treated: Floats
) -> Axes:
    ax = _axes(ax, "Size of the cluster", "Squared contrast")
    ax.plot(size, squares, "o", color="0.55", markersize=3.5, label="Controls")
    ax.plot(*curve, color="0", label="Fitted A + B / M")
    ax.plot(
        treated,
        np.interp(treated, *curve),
        "^",
        color="0",
        markersize=8,
        markerfacecolor="white",
        label="Treated sizes",
    )
    if curve[0][-1] > 20 * curve[0][0]:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ticks = np.outer(10.0 ** np.arange(-12, 13), [1, 2, 5] if high < 300 * low else [1]).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        ax.set_xticks(ticks, [f"{tick:,.12g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    return _legend(ax)
