"""The parametric AR(1) standard error of Bertrand, Duflo and Mullainathan (2004)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from didinfer.errors import DiDError, check_number
from didinfer.estimators.regression.gls import autocorrelation
from didinfer.fit.fit import Fit
from didinfer.inference.method import Covariance, InferenceMethod
from didinfer.methods.sandwich.clustered import residual_df


@dataclass(frozen=True, kw_only=True)
class AR1(InferenceMethod):
    """The classical covariance, corrected for errors that follow an AR(1) within each cluster.

    Parameters
    ----------
    rho : float, optional
        The autocorrelation. By default it is the slope of the residual on its own lag.

    Notes
    -----
    ``V = s^2 (X'X)^-1 X' R X (X'X)^-1``. ``X`` is net of the fixed effects and ``s^2`` is the
    residual variance of ``ols``. ``R`` is ``rho^|t - s|`` within a cluster and zero between
    clusters. With weights, ``X`` and the residuals are multiplied by the root of the weight.
    """

    name = "ar1"
    title = "Parametric AR(1)"
    assumption = "AR(1) errors with a common variance"

    rho: float | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            check_number("rho", self.rho, -1, 1)

    def covariance(self, fit: Fit) -> Covariance:
        if not fit.has_rows:
            raise DiDError(
                "'ar1' needs the residuals of a regression in every period, and this estimate has "
                "one change for each cluster. Use 'cr2'."
            )
        fit.require_least_squares("'ar1'")
        kernel, index = fit.kernel, fit.kernel.cells.index
        if index.whole.panel_sum(index.count).max() > 1:
            raise DiDError(
                "'ar1' needs one row for each cluster and period, and these data have more. "
                "Average the rows first, fit with first_step='linear', or use 'cr2'."
            )
        fit.panel.require_order("'ar1'")
        white, rho = index.whole.panel_sum(kernel.white), self.rho
        if rho is None:
            rho = autocorrelation(white[..., -1], index.whole.panel_weight > 0)
            if not abs(rho) < 1 - 1e-9:
                raise DiDError(
                    "The residuals do not give an autocorrelation between -1 and 1, so a "
                    "stationary AR(1) does not describe them. Pass rho=, or use 'cr2'."
                )
        x, df = white[..., :-1] @ kernel.to_coefficients.T, residual_df(kernel)
        correlated = np.tensordot(toeplitz(float(rho) ** np.arange(x.shape[1])), x, (1, 1))
        source = "estimated at" if self.rho is None else "set to"
        return Covariance(
            np.tensordot(x, correlated, ((1, 0), (0, 1))) * kernel.ssr / df,
            df,
            notes=[f"The autocorrelation is {source} {rho:.3f}.", *fit.panel.spacing_notes],
        )

    def caveat(self, fit: Fit) -> str | None:
        if self.rho is not None and self.rho <= 0:
            return None
        what = "variance and autocorrelation" if self.rho is None else "variance"
        return (
            f"The residuals understate the {what} of persistent errors, because the fixed effects "
            "absorb part of them. The test therefore rejects too often. Use 'cr2', 'ct' or 'fp'."
        )
