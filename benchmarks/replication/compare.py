"""Our rate beside the published one."""

from __future__ import annotations

import math


def runs(full: int, scale: float) -> int:
    return max(2, round(full * scale))


def rate(ours: float, our_runs: int) -> str:
    """A percentage with its simulation error."""
    return f"{100 * ours:.1f} ({100 * math.sqrt(ours * (1 - ours) / our_runs):.1f})"


def beside(ours: float, our_runs: int, published: float, their_runs: int) -> str:
    """Ours, then the published percentage; bold if they are over three standard errors apart."""
    theirs = published / 100
    pooled = (ours * our_runs + theirs * their_runs) / (our_runs + their_runs)
    error = math.sqrt(pooled * (1 - pooled) * (1 / our_runs + 1 / their_runs))
    text = f"{rate(ours, our_runs)} / {published:.1f}"
    return f"**{text}**" if abs(ours - theirs) > 3 * error else text
