"""The designs on which methods are known to fail. docs/choosing.md gives the evidence."""

from __future__ import annotations

import contextlib

import numpy as np

from didinfer.errors import DiDError, counted
from didinfer.estimation.fit import Fit

# Treated clusters below which a family fails.
ADJUSTED_SANDWICH = 5
JACKKNIFE = 10
PLAIN_SANDWICH = 15
# Clusters in all, below which a T x T covariance or a resample of clusters fails.
MANY_CLUSTERS = 30


def few_informative(fit: Fit, least: int, consequence: str) -> str | None:
    """Say so if fewer than `least` clusters lie on one side of the comparison."""
    changing = int(fit.cells.changes(fit.term).sum())
    if fit.term:
        name = fit.names[fit.term]
        few = 0 < changing < least
        return (
            f"{name} changes in only {counted(changing, 'cluster')}: {consequence}" if few else None
        )
    sides = {"treated": (changing, least), "control": (fit.n_controls, min(least, JACKKNIFE))}
    for side, (number, needed) in sides.items():
        if number < needed and (side == "treated" or not is_staggered(fit)):
            instead = "Use 'ct' or 'fp'." if number < ADJUSTED_SANDWICH else "Use 'cr2'."
            return f"Few {side} clusters ({number}): {consequence} {instead}"
    return None


def is_staggered(fit: Fit) -> bool:
    """Whether treated clusters also serve as each other's controls."""
    with contextlib.suppress(DiDError):
        return not fit.panel.common_timing
    return fit.n_controls == 0


def few_clusters(fit: Fit) -> str | None:
    if fit.n_clusters >= MANY_CLUSTERS:
        return None
    return f"Few clusters ({fit.n_clusters}): the test rejects too often. Use 'cr2', 'ct' or 'fp'."


def relative_inverse_size(fit: Fit) -> float | None:
    """One over the size, for the treated relative to the controls."""
    size, treated = fit.panel.cluster_size, fit.panel.treated
    if size is None or treated.all():
        return None
    return float(np.mean(1 / size[treated]) / np.mean(1 / size[~treated]))


def small_treated(fit: Fit) -> str | None:
    """Methods that take clusters to be alike over-reject when the treated are the noisier ones."""
    relative = relative_inverse_size(fit)
    if relative is None or relative < 1.25:
        return None
    return (
        f"The treated clusters are small (the controls are {relative:.1f} times their size), so "
        "they may be noisier and the test may reject too often. Use 'fp'."
    )


def stretched_scale(fit: Fit) -> str | None:
    """A scale fitted on a few controls is too noisy to carry to a much smaller treated cluster."""
    relative = relative_inverse_size(fit)
    if relative is None or relative < 2 or fit.n_controls >= 100:
        return None
    return (
        f"The treated clusters are small (the controls are {relative:.1f} times their size), and "
        f"{fit.n_controls} controls fix their variance poorly: the test may reject up to twice too "
        "often. The default variant of 'fp' does not."
    )


def few_controls_for_draws(fit: Fit, sequel: str = "Use the default variant.") -> str | None:
    """Draws from the controls alone leave out the error in the controls' own mean."""
    if fit.n_treated == 1 or fit.n_controls >= 8 * fit.n_treated + 8:
        return None
    return (
        f"{counted(fit.n_controls, 'control')} are few beside {fit.n_treated} treated clusters: "
        f"draws from the controls alone reject too often. {sequel}"
    )


def rows_within_clusters(fit: Fit) -> str | None:
    """Taking rows as independent is safe only when each cluster is one difference."""
    index = fit.cells.index
    if index.cluster_sum(index.count).max() <= (2 if index.nested else 1):
        return None
    return (
        "Correlation within clusters is ignored, so the test rejects far too often when errors "
        "persist over time. Use 'cr2', 'ct' or 'fp'."
    )
