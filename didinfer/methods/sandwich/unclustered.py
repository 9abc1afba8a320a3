"""Covariances that take the rows to be independent: `ols` and `hc1`."""

from __future__ import annotations

import numpy as np

from didinfer.cells.rows import single_rows
from didinfer.cells.sample import require_rows
from didinfer.estimation.fit import Fit
from didinfer.inference.method import Covariance, InferenceMethod
from didinfer.methods import failures
from didinfer.methods.sandwich.clustered import UNDERSTATES, residual_df


def _rows_within_clusters(fit: Fit) -> str | None:
    """Taking rows as independent is safe only when each cluster is one difference."""
    index = fit.kernel.cells.index
    if index.cluster_sum(index.count).max() <= (2 if index.nested else 1):
        return None
    return (
        "Correlation within clusters is ignored, so the test rejects far too often when errors "
        "persist over time. Use 'cr2', 'ct' or 'fp'."
    )


class Classical(InferenceMethod):
    """Independent errors of equal variance. After GLS or random effects, the model-based test."""

    name = "ols"
    assumption = "Errors independent, or as the model says"

    def covariance(self, fit: Fit) -> Covariance:
        root, df = fit.kernel.to_coefficients, residual_df(fit.kernel)
        notes = (
            [] if fit.least_squares else ["Valid only if the fitted covariance is the true one."]
        )
        return Covariance(root @ root.T * fit.kernel.ssr / df, df, notes=notes)

    def caveat(self, fit: Fit) -> str | None:
        return None if fit.kernel.metric.kind == "gls" else _rows_within_clusters(fit)


class HC1(InferenceMethod):
    """White's covariance times ``N / (N - p)``."""

    name = "hc1"
    assumption = "Rows independent"

    def covariance(self, fit: Fit) -> Covariance:
        fit.require_least_squares("'hc1'")
        white = fit.kernel.white
        if fit.kernel.cells.within:
            rows, parent = single_rows(fit.kernel.cells, require_rows(fit.kernel.sample, "'hc1'"))
            white = (
                fit.kernel.absorbed[parent]
                + (rows.means - fit.kernel.cells.means[parent]) @ fit.kernel.basis
            )
            white *= np.sqrt(rows.index.weight)[:, None]
        scores, df = white[:, :-1] * white[:, -1:], residual_df(fit.kernel)
        meat = scores.T @ scores * fit.kernel.nobs / df
        return Covariance(fit.kernel.to_coefficients @ meat @ fit.kernel.to_coefficients.T, df)

    def caveat(self, fit: Fit) -> str | None:
        few = failures.few_informative(fit, failures.PLAIN_SANDWICH, UNDERSTATES)
        return few or _rows_within_clusters(fit)
