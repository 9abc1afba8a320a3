"""The largest problems that are attempted. Each limit is checked before memory is allocated."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from didinfer.errors import TooLarge

REPS = 10_000_000
"""Draws of a resampling method; each costs a few numbers that must stay in memory."""

PERIODS = 5_000
"""Periods of a cluster-by-period panel."""

SHARED_LEVELS = 5_000
"""Levels of effects that cross clusters, where their cross-product must be inverted."""

DENSE_SIDE = 3_000
"""Side of a matrix that is decomposed once per cluster."""

BOOTSTRAP_COLUMNS = 300
"""Regressors and shared levels that the block bootstrap solves for in every draw."""

WIDE = 100
"""Regressors from which the rows times the regressors count as one working array."""

ENTRIES = 200_000_000
"""Numbers in any one working array."""

BATCH_ENTRIES = 1 << 19
"""Numbers in a batch of draws or clusters: small enough to stay in the processor's cache."""

ABSORB = "If a term has many categories, absorb it by putting its column after '|'."


def check_limit(what: str, needed: float, limit: int, way_round: str) -> None:
    """Refuse a request above its limit, and say what to do instead."""
    if needed > limit:
        raise TooLarge(f"{what} is {int(needed):,}, above the limit of {limit:,}. {way_round}")


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """A request inside the limits may still be too large for the machine."""
    try:
        yield
    except MemoryError as error:
        raise TooLarge(
            f"The machine ran out of memory ({str(error) or 'size unknown'}). {ABSORB} You can "
            "also lower reps, use coarser periods or method='cluster', or pass a lazy frame."
        ) from None
