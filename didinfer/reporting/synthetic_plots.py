"""The figures of a synthetic estimate. `name` is what the legend calls the treated clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.reporting import canvas
from didinfer.reporting.plots import _axis_name, _places, _time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _ORANGE = canvas.COLOURS[2], canvas.COLOURS[1]
# A bar chart shows at most this many donors, and as many periods.
_MOST_BARS = 15


def _over_time(ax: Axes | None, periods: pd.Index, start: int, label: str) -> tuple[Axes, Floats]:
    ax = canvas.axes(ax, _axis_name(periods), label)
    _time_axis(ax, periods, [start])
    return ax, _places(periods)


def gap_with_band(
    ax: Axes | None, frame: pd.DataFrame, start: int, outcome: str, name: str, level: str
) -> Axes:
    """`frame` has the columns of an event study. An unbounded interval is named, and not drawn."""
    ax, x = _over_time(ax, frame.index, start, f"Gap in {outcome}")
    ax.axhline(0, color="0.3", linewidth=0.8)
    label = canvas.text(f"{name} less synthetic")
    ax.plot(x, frame["estimate"].to_numpy(), color="0", linewidth=2, label=label)
    for prefix, what, opacity in (
        ("", "pointwise intervals", 0.3),
        ("band_", "uniform band", 0.15),
    ):
        lower, upper = frame[[f"{prefix}lower", f"{prefix}upper"]].to_numpy().T
        drawn, label = np.isfinite(lower) & np.isfinite(upper), f"{level} {what}"
        if np.isinf(upper - lower).any():
            label += " (not drawn where unbounded)" if drawn.any() else " (unbounded)"
        style = {"color": _BLUE, "alpha": opacity * drawn.any(), "linewidth": 0}
        ax.fill_between(x, lower, upper, drawn, label=label, **style)
    return canvas.legend(ax)


def placebo_gaps(
    ax: Axes | None, gap: pd.Series, placebos: Floats, start: int, outcome: str, name: str, key: str
) -> Axes:
    """`placebos` is fits by periods, and `key` is their entry in the legend."""
    ax, x = _over_time(ax, gap.index, start, f"Gap in {outcome}")
    for line in ax.plot(x, placebos.T if len(placebos) else x * np.nan, color="0.75", lw=0.7)[:1]:
        line.set_label(canvas.text(key))
    ax.plot(x, gap.to_numpy(), color="0", linewidth=2, label=canvas.text(name))
    ax.axhline(0, color="0.3", linewidth=0.8)
    return canvas.legend(ax)


def leave_one_out(
    ax: Axes | None, frame: pd.DataFrame, others: Floats, start: int, outcome: str, name: str
) -> Axes:
    """`frame` has the treated and synthetic paths, and `others` is refits by periods."""
    ax, x = _over_time(ax, frame.index, start, f"Mean of {outcome}")
    ax.plot(x, frame["treated"].to_numpy(), color="0", linewidth=2, label=canvas.text(name))
    ax.plot(x, frame["synthetic"].to_numpy(), "--", color=_ORANGE, linewidth=2, label="Synthetic")
    lines = ax.plot(x, others.T, color="0.7", linewidth=0.8, zorder=1)
    lines[0].set_label("Synthetic without one donor")
    return canvas.legend(ax)


def _bars(ax: Axes, groups: list[tuple[pd.Series, str, str]]) -> Axes:
    """Horizontal bars from the top down. Each group has its values, its key and its colour."""
    places: list[int] = []
    for values, key, colour in groups:
        own = (places[-1] + 2 if places else 0) + np.arange(len(values))
        ax.barh(own, values.to_numpy(), color=colour, label=canvas.text(key))
        places += own.tolist()
    names = [canvas.text(name) for values, _, _ in groups for name in values.index.astype(str)]
    ax.set_yticks(places, names, fontsize="small" if len(names) < 24 else "x-small")
    ax.set_ylim(places[-1] + 1, -1)
    ax.axvline(0, color="0.3", linewidth=0.8)
    return canvas.legend(ax, 1)


def weights(ax: Axes | None, units: pd.Series, times: pd.Series | None, name: str) -> Axes:
    """The largest weights of the donors, and below them those of the periods."""
    groups = []
    for values, key, colour in (
        (units, f"Donors for {name}", _BLUE),
        (times, "Pre-treatment periods", _ORANGE),
    ):
        if values is None:
            continue
        used = values[values.abs() > 1e-6]
        largest = np.argsort(-used.abs().to_numpy(), kind="stable")[:_MOST_BARS]
        if len(largest) < len(used):
            key += f" (the {len(largest)} largest weights of {len(used):,})"
        shown = used.iloc[np.sort(largest)]
        groups.append(
            (shown if values is times else shown.sort_values(ascending=False), key, colour)
        )
    return _bars(canvas.axes(ax, "Weight", ""), groups)


def ratios(ax: Axes | None, ranking: pd.DataFrame, name: str) -> Axes:
    """The ranking of ``mspe_ratio``, as a dot for each fit."""
    ax = canvas.axes(ax, "Rank", "Mean squared gap after treatment, over that before")
    for treated, key, colour in ((False, "Placebo fits", "0.65"), (True, name, "0")):
        part = ranking[ranking["treated"] == treated]
        ax.plot(part["rank"], part["ratio"], "o", color=colour, label=canvas.text(key))
    ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return canvas.legend(ax)
