"""Alvarez and Ferman's checks of the assumptions behind the few-treated methods."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from didinfer.arrays import Floats, Ints
from didinfer.errors import DiDError
from didinfer.inference.draws import largest, rank_needed, rank_pvalue
from didinfer.inference.picks import batch_sizes

QUANTILES = (0.9, 0.95)
COPULAS, COPULA_DRAWS = 200, 5000


def _shuffles(values: Floats, reps: int, rng: np.random.Generator) -> Iterator[Floats]:
    """The values as they are, then `reps` permutations of them, as batches of rows."""
    yield values[None]
    for size in batch_sizes(reps, len(values)):
        yield rng.permuted(np.tile(values, (size, 1)), axis=1)


def quantile_check(
    size: Floats, raw: Floats, rescaled: Floats, reps: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Appendix A.3: do the upper quantiles of the controls' absolute contrasts vary with size?

    A quantile regression on indicators of size groups is each group's quantile. The p-value
    permutes the contrasts among the groups, because such tails are too thin for a normal test.
    """
    wanted = min(5, len(size) // 8)
    edges = np.quantile(size, np.arange(1, wanted) / max(wanted, 1))
    group = np.unique(np.searchsorted(edges, size), return_inverse=True)[1]
    if not group.any():
        raise DiDError("The check needs at least 16 controls of differing sizes.")
    rows = {}
    for name, values in (("raw", raw), ("rescaled", rescaled)):
        standard = np.abs(values) / np.sqrt(np.mean(values**2))
        quantiles = np.concatenate(
            [
                [
                    np.quantile(batch[:, group == g], QUANTILES, axis=1)
                    for g in range(group.max() + 1)
                ]
                for batch in _shuffles(standard, reps, rng)
            ],
            axis=2,
        )
        for level, by_group in zip(QUANTILES, quantiles.swapaxes(0, 1)):
            spread = by_group.var(axis=0)
            rows[name, level] = {
                "smallest": by_group[0, 0],
                "largest": by_group[-1, 0],
                "pvalue": rank_pvalue(spread[0], spread[1:]),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["contrast", "quantile"])


def copula_check(
    tables: list[Floats],
    magnitudes: Floats,
    alpha: float,
    rng: np.random.Generator,
    variance_cap: float = np.inf,
) -> dict[str, float]:
    """Appendix A.4: how often a conservative test rejects under random Gaussian copulas.

    `tables` are the treated clusters' marginal draws, and `magnitudes` the test's own. Copulas
    under which the variance exceeds `variance_cap` break the test's assumption, and are skipped.
    The corrected level is the largest at which no copula rejects more often than `alpha`.
    """
    critical, count = largest(magnitudes, rank_needed(alpha, len(magnitudes))), len(tables)
    if np.isinf(critical):
        raise DiDError("There are too few controls for a test at this level.")
    ordered, normal = (
        [np.sort(table) for table in tables],
        rng.standard_normal((count, COPULA_DRAWS)),
    )
    rates, quantiles = [], []
    for _ in range(COPULAS):
        root = stats.ortho_group.rvs(count, random_state=rng) * np.sqrt(
            rng.dirichlet(np.ones(count))
        )
        uniform = special.ndtr(root / np.linalg.norm(root, axis=1, keepdims=True) @ normal)
        total = np.sum(
            [t[np.minimum(u * len(t), len(t) - 1).astype(int)] for t, u in zip(ordered, uniform)],
            axis=0,
        )
        if total.var() <= variance_cap:
            rates.append(np.mean(np.abs(total) > critical * (1 + 1e-9)))
            quantiles.append(np.quantile(np.abs(total), 1 - alpha))
    if not rates:
        raise DiDError("None of the simulated correlations meets the test's bound on the variance.")
    level = (
        alpha
        if max(rates) <= alpha
        else np.sum(magnitudes >= max(quantiles)) / (len(magnitudes) + 1)
    )
    return {
        "copulas": len(rates),
        "worst_rate": float(max(rates)),
        "corrected_level": float(min(level, alpha)),
    }


def shared_shock_test(errors: Floats, group: Ints, reps: int, rng: np.random.Generator) -> float:
    """Appendix A.8: the p-value that positive contrasts are spread evenly over the groups."""
    group = np.unique(group, return_inverse=True)[1]
    members = np.bincount(group)
    if len(members) < 2 or members.max() < 2:
        raise DiDError("The check needs two or more groups of controls, one with several members.")
    starts, positive = np.cumsum(members) - members, (errors > 0)[np.argsort(group, kind="stable")]
    spread = np.concatenate(
        [
            (np.add.reduceat(b, starts, axis=1) / members).var(axis=1)
            for b in _shuffles(1.0 * positive, reps, rng)
        ]
    )
    return rank_pvalue(spread[0], spread[1:])
