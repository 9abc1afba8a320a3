"""What a fixed-effects coefficient averages: comparisons of two cohorts, or cells' effects.

References
----------
Goodman-Bacon (2021), Difference-in-differences with variation in treatment timing.
de Chaisemartin and D'Haultfoeuille (2020), Two-way fixed effects estimators with heterogeneous
treatment effects.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from didinfer.fit.fit import Fit

PAIR_KINDS = ["untreated", "earlier_vs_later", "later_vs_earlier"]


def why_no_pairs(fit: Fit) -> str | None:
    """Why the coefficient is not an average of comparisons between two cohorts, if it is not."""
    panel = fit.panel
    treatment, weight = panel.treatment, panel.weight
    if panel.n_parts > 1:
        return "the treatment varies inside clusters"
    if not panel.binary:
        return "the treatment is a dose"
    if not panel.observed.all():
        return "some clusters are missing in some periods"
    if not panel.ordered:
        return "the order of the periods is unknown"
    if (np.diff(treatment, axis=1) < 0).any():
        return "the treatment switches off in some clusters"
    if not np.allclose(weight, weight[:, :1], rtol=1e-10, atol=0):
        return "the clusters' weights, or their numbers of rows, change over time"
    net = treatment - treatment.mean(axis=1, keepdims=True)
    net -= np.average(net, axis=0, weights=weight[:, 0])
    plain = (weight * net * fit.outcome).sum() / (weight * net**2).sum()
    if np.abs(net - fit.partial_treatment).max() > 1e-7 or (
        abs(plain - fit.estimate) > 1e-7 * fit.outcome_scale
    ):
        return "the model has covariates, or fixed effects other than for clusters and periods"
    return None


def cohort_pairs(fit: Fit) -> pd.DataFrame:
    """A row for each cohort that adopts the treatment and each cohort that it is compared with.

    A pair uses the periods in which the control's treatment stays the same. With ``n0`` of them
    before the treated cohort adopts and ``n1`` after, and with the cohorts' total weights ``W_k``
    and ``W_l``, the pair's weight is proportional to ``W_k W_l n0 n1``.
    """
    panel, n_periods = fit.panel, len(fit.panel.periods)
    starts, cohort = np.unique((panel.treatment == 0).sum(axis=1), return_inverse=True)
    size = np.bincount(cohort, panel.weight[:, 0])
    # Column t holds each cohort's mean outcome, summed over the periods before t.
    sums = np.zeros((len(starts), n_periods + 1))
    np.add.at(sums[:, 1:], cohort, (panel.weight * fit.outcome).cumsum(axis=1) / size[cohort, None])
    adopts = (starts > 0) & (starts < n_periods)
    treated, control = np.nonzero(adopts[:, None] & (starts[:, None] != starts))
    start, other = starts[treated], starts[control]
    first, end = np.where(other < start, other, 0), np.where(other < start, n_periods, other)
    low, middle, high = (sums[treated, t] - sums[control, t] for t in (first, start, end))
    weight = size[treated] * size[control] * (start - first) * (end - start)
    labels = ["always", *panel.periods[1:], "never"]
    kind = np.where(other == n_periods, 0, np.where(other > start, 1, 2))
    frame = {
        "kind": np.take(PAIR_KINDS, kind),
        "treated": panel.periods[start],
        "control": [labels[position] for position in other],
        "weight": weight / weight.sum(),
        "estimate": (high - middle) / (end - start) - (middle - low) / (start - first),
    }
    return pd.DataFrame(frame).take(np.argsort(kind, kind="stable")).reset_index(drop=True)


def cell_weights(fit: Fit) -> pd.DataFrame:
    """A row for each cell with a non-zero treatment, with the weight of its effect per unit.

    The weight is proportional to ``w d r``: the cell's regression weight, its treatment, and the
    residual of the treatment on the fixed effects and the covariates.
    """
    panel, resid = fit.panel, fit.partial_treatment
    resid = resid * (np.abs(resid) > 1e-9 * np.abs(resid).max())
    cluster, column = cells = np.nonzero(panel.observed & (panel.treatment != 0))
    weight = (panel.weight * panel.treatment * resid)[cells]
    weight = weight / weight.sum() + 0.0
    frame = {
        "kind": np.where(weight < 0, "negative", np.where(weight > 0, "positive", "zero")),
        "cluster": panel.clusters[cluster],
        "period": panel.periods[column],
        **({"part": column % panel.n_parts} if panel.n_parts > 1 else {}),
        "treatment": panel.treatment[cells],
        "weight": weight,
    }
    return pd.DataFrame(frame)
