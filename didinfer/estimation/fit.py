"""The fitted regression, as inference methods see it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.cells.cells import Cells
from didinfer.cells.panel import Panel
from didinfer.cells.rows import cluster_columns
from didinfer.cells.sample import Sample, require_rows
from didinfer.errors import DiDError, unknown
from didinfer.estimation.contrasts import Contrasts
from didinfer.estimation.metric import Metric
from didinfer.estimation.regression_contrasts import RegressionContrasts


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What an `InferenceMethod` receives. Treat it as read-only.

    The members below are public. The constructor and the other members are not.

    Attributes
    ----------
    names : tuple of str
        The regressors, with the treatment first.
    coefficients : ndarray
    term : int
        The position of the coefficient under test.
    estimate : float
        That coefficient.
    nobs, n_clusters, n_treated, n_controls : int
    influence : ndarray
        Each cluster's contribution to each coefficient's error; ``influence.T @ influence`` is
        the CR0 covariance.
    panel : Panel
    resid : ndarray
        The weighted mean residual of each cluster and period, ``e_jt``; zero where unobserved.
    net_treatment : ndarray
        The same for the treatment net of the effects, ``dt``.
    contrasts : Contrasts
    """

    cells: Cells
    metric: Metric
    sample: Sample | None
    coefficients: Floats
    collinear: tuple[str, ...]
    confounded: tuple[str, ...]
    # `basis` takes the cells' columns to orthonormal regressors and the residual. Kernels work in
    # that basis, so that the scales of the user's columns never reach them.
    basis: Floats
    white: Floats
    ssr: float
    exact: bool
    term: int = 0

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.cells.names[:-1]

    @property
    def estimate(self) -> float:
        return float(self.coefficients[self.term])

    @property
    def nobs(self) -> int:
        return int(self.cells.index.count.sum())

    @property
    def n_clusters(self) -> int:
        return self.cells.index.n_clusters

    @property
    def n_treated(self) -> int:
        return int(self.cells.treated.sum())

    @property
    def n_controls(self) -> int:
        return self.n_clusters - self.n_treated

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.names) - self.metric.rank

    @property
    def to_coefficients(self) -> Floats:
        """Takes coefficients on the orthonormal regressors to the user's."""
        return self.basis[:-1, :-1]

    @cached_property
    def within(self) -> Floats | None:
        """Each cluster's cross-product inside cells, in the orthonormal basis."""
        return self.basis.T @ self.cells.within[1] @ self.basis if self.cells.within else None

    @cached_property
    def influence(self) -> Floats:
        scores = self.cells.index.cluster_sum(self.white[:, :-1] * self.white[:, -1:])
        if self.within is not None:
            scores += self.within[:, :-1, -1]
        return _frozen(scores @ self.to_coefficients.T)

    @cached_property
    def leverage(self) -> Floats:
        """Each cluster's share of the variation that identifies the treatment's effect."""
        row = self.to_coefficients[0]
        variation = self.cells.index.cluster_sum((self.white[:, :-1] @ row) ** 2)
        if self.within is not None:
            variation += self.within[:, :-1, :-1] @ row @ row
        return _frozen(variation / variation.sum())

    @cached_property
    def absorbed(self) -> Floats:
        """The orthonormal regressors and the residual, as cell means on the outcome's scale."""
        return self.metric.unwhiten(self.white)

    @cached_property
    def panel(self) -> Panel:
        return Panel(self.cells)

    @cached_property
    def resid(self) -> Floats:
        return _frozen(self.cells.index.panel_mean(self.absorbed[:, -1]))

    @cached_property
    def net_treatment(self) -> Floats:
        """The panel of the treatment net of the effects, ``dt``."""
        return _frozen(self.cells.index.panel_mean(self.absorbed[:, :-1] @ self._net_direction))

    @cached_property
    def _design_basis(self) -> Floats:
        """The span of the covariates that stand for effects, among the orthonormal regressors."""
        return np.linalg.qr(np.linalg.inv(self.to_coefficients)[:, self.cells.design_terms])[0]

    @property
    def _net_direction(self) -> Floats:
        # The treatment comes first, so the first orthonormal regressor is a multiple of it.
        first = np.eye(1, len(self.names))[0] / self.basis[0, 0]
        return first - self._design_basis @ (first @ self._design_basis)

    @property
    def overlap(self) -> float:
        """The share of the net treatment's variation that the covariates explain."""
        row, direction = self.to_coefficients[0], self._net_direction
        return float(1 - 1 / (row @ row) / (direction @ direction))

    @cached_property
    def partial_treatment(self) -> Floats:
        """The panel of the treatment net of the effects and the covariates."""
        row = self.to_coefficients[0]
        return self.cells.index.panel_mean(self.absorbed[:, :-1] @ row / (row @ row))

    @cached_property
    def adjusted_outcome(self) -> Floats:
        """Cell means of the outcome net of the covariates, up to a constant."""
        return self.cells.means[:, -1] - self.cells.means[:, 1:-1] @ self.coefficients[1:]

    @cached_property
    def contrasts(self) -> Contrasts:
        design = self.white[:, :-1] @ self._design_basis
        return RegressionContrasts(self.cells, self.panel, self.metric, design)

    @property
    def _naive_variance(self) -> float:
        row = self.to_coefficients[self.term]
        return float(row @ row * self.ssr / self.nobs)

    @property
    def rough_error(self) -> float:
        """The order of the estimate's error: where a search for an interval starts."""
        return float(np.sqrt(max(self._naive_variance, (self.influence[:, self.term] ** 2).sum())))

    def variance_or_zero(self, variance: float) -> float:
        """What is left of a variance that cancels exactly is rounding error, not precision."""
        return 0.0 if abs(variance) < 1e-14 * self._naive_variance else float(variance)

    def cluster_data(
        self, columns: Sequence[str] | None = None, average: bool = False
    ) -> pd.DataFrame:
        """Columns of the user's data with one row for each cluster, in the panel's order.

        A column that varies within a cluster is an error, unless it is numeric and `average` is
        set. Without `columns`, every column that qualifies is returned.
        """
        sample = require_rows(self.sample, "Reading further columns")
        return cluster_columns(self.cells.index, sample, columns, average)

    def position(self, name: str) -> int:
        """The position of a regressor."""
        if name in self.collinear:
            raise DiDError(f"{name!r} was dropped: the effects or other regressors explain it.")
        for candidate in (name, str(name).replace("`", "")):
            if candidate in self.names:
                return self.names.index(candidate)
        raise unknown("term", name, self.names)

    def for_term(self, term: int) -> Fit:
        """The same fit, with another coefficient under test."""
        view = copy.copy(self)
        object.__setattr__(view, "term", term)
        return view

    def require_noise(self) -> None:
        if self.exact:
            raise DiDError(
                f"The model fits {self.cells.names[-1]!r} exactly, so there is no residual "
                "variation to base inference on. Check for a regressor that determines the outcome."
            )

    def require_least_squares(self, purpose: str) -> None:
        """Refuse GLS and random effects."""
        if self.metric.kind != "wls":
            option = "gls=" if self.metric.kind == "gls" else "effects='random'"
            instead = "'ct', 'fp' or 'cr2'" if self.metric.kind == "gls" else "'cr2' or 'wild'"
            raise DiDError(
                f"{purpose} is defined for least squares, not for a fit with {option}. "
                f"Use {instead}, or fit again without it."
            )


def _frozen(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
