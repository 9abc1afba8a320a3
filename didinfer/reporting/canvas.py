"""What all figures share: the axes, the legend, the colours, and labels that stay plain text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from didinfer.arrays import Floats
from didinfer.errors import DiDError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The style of a reference line, such as the null value or the date of treatment.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": ":", "zorder": 0}
#: Okabe and Ito's colours, ordered so that neighbours differ in lightness too.
COLOURS = ("#000000", "#E69F00", "#0072B2", "#56B4E9", "#D55E00", "#CC79A7", "#009E73")
MARKERS = "os^Dv<>"


def text(label: object) -> str:
    """The label as matplotlib must receive it to print it unchanged.

    A pair of dollar signs would start mathematics, and legends skip a leading underscore.
    """
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the given axes, or those of a new figure."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: install didinfer's 'plot' extra.") from error
        ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise DiDError(f"ax must be one matplotlib Axes, but it is a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    return ax


def legend(ax: Axes, columns: int = 0) -> Axes:
    """Put the legend above the axes, where it hides nothing."""
    labels = ax.get_legend_handles_labels()[1]
    fitting = max(1, 100 // (max(map(len, labels), default=0) + 8))
    columns = columns or min(len(labels), fitting)
    ax.legend(
        frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=columns
    )
    return ax


def view(
    estimates: Floats, lower: Floats, upper: Floats, *others: Floats, longest: float = 4
) -> tuple[float, float]:
    """Axis limits that hold every estimate, and every interval that is not far wider than most.

    An end is left out if it is over `longest` times as far from its estimate as the median end is.
    `others` are further ends, one for each estimate, that are held on the same condition.
    """
    ends = np.array([lower, upper, *others], dtype=float)
    reach = np.abs(ends - estimates)
    usual = reach[:2][np.isfinite(reach[:2]) & (reach[:2] > 0)]
    limit = longest * np.median(usual) if len(usual) else 0
    held = np.concatenate([estimates[np.isfinite(estimates)], ends[reach <= limit]])
    pad = 0.1 * (np.ptp(held) or np.abs(held).max() or 1)
    return held.min() - pad, held.max() + pad
