"""Andrews's end-of-sample test, as in Ferman and Pinto's section IV."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from didinfer.errors import DiDError, listing
from didinfer.fit.fit import Fit
from didinfer.inference.draws import Draws
from didinfer.inference.method import Ranked
from didinfer.inference.reference import Reference
from didinfer.methods import failures
from didinfer.methods.two_periods import common_post, require_levels_only


def _periods_needed(n_post: int, values: int) -> str:
    return f"at least {values - 2 + n_post:,} pre periods, or fewer post periods"


@dataclass(frozen=True, kw_only=True)
class Andrews(Ranked):
    """Windows of the pre period stand in for the post period.

    Notes
    -----
    With ``g_t`` the treated mean minus the control mean, the estimate is the post mean of ``g``
    minus its pre mean. A draw is a window's mean minus the mean of the other pre periods.
    """

    name = "andrews"
    assumption = "Long, stationary pre period"

    def reference(self, fit: Fit) -> Reference:
        require_levels_only(fit, self.name)
        panel, instead = fit.panel, "'ct', 'fp' or 'conservative1'"
        post, pre = common_post(fit, self.name, instead)
        panel.adoption("'andrews'", instead)
        doses = panel.steps("'andrews'", instead)[panel.treated]
        if np.ptp(doses) > 1e-9 * doses.max():
            raise DiDError(
                f"'andrews' needs the same dose in every treated cluster. Use {instead}."
            )
        n_post, n_pre = int(post.sum()), int(pre.sum())
        if n_pre <= n_post:
            raise DiDError(
                f"Too few pre periods: 'andrews' needs more of them than post periods, and there "
                f"are {n_pre} and {n_post}. Use {instead}, or drop late periods."
            )
        means = []
        for group in (panel.treated, ~panel.treated):
            weight = panel.weight[group][:, pre | post]
            if not weight.any(axis=0).all():
                empty = panel.periods[pre | post][~weight.any(axis=0)]
                raise DiDError(f"No control is observed in {listing(empty)}. Drop those periods.")
            means.append(np.average(fit.resid[group][:, pre | post], axis=0, weights=weight))
        gap = (means[0] - means[1]) / doses[0]
        before = gap[:n_pre]
        windows = sliding_window_view(before, n_post).sum(axis=1)
        return Draws(
            fit.estimate + gap[n_pre:].mean() - before.mean(),
            windows / n_post - (before.sum() - windows) / (n_pre - n_post),
            tails=self.tails,
            advice=partial(_periods_needed, n_post),
            notes=[f"{len(windows)} windows of the pre period stand in for the post period."],
        )

    def caveat(self, fit: Fit) -> str | None:
        n_post = int(fit.panel.on.any(axis=0).sum())
        if len(fit.panel.periods) - n_post >= 10 * n_post:
            return failures.covariates_overlap(fit)
        return (
            "The pre period is under ten times as long as the post period: its windows overlap, "
            "and the test rejects too often. Use 'ct' or 'fp'."
        )
