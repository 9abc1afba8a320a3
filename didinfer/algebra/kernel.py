"""A solved regression on cells, in the form that covariance estimators and bootstraps use."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didinfer.algebra.metric import Metric
from didinfer.arrays import Floats, frozen
from didinfer.cells.cells import Cells
from didinfer.cells.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """A regression on ``k`` regressors, made orthonormal so that their units do not matter.

    Attributes
    ----------
    cells, metric, sample
        The data, how they are weighed, and the rows behind them if those are in memory.
    collinear, confounded
        The regressors that were dropped, and those of them that the treatment helps to explain.
    basis
        The ``k + 1`` by ``k + 1`` matrix that turns the regressors and the outcome into the
        orthonormal regressors and the residual.
    white
        Those new columns as cells by ``k + 1``, whitened and net of the fixed effects.
    ssr, exact
        The sum of squared residuals, and whether it is only rounding error.
    """

    cells: Cells
    metric: Metric
    sample: Sample | None
    coefficients: Floats
    collinear: tuple[str, ...]
    confounded: tuple[str, ...]
    basis: Floats
    white: Floats
    ssr: float
    exact: bool

    @property
    def names(self) -> tuple[str, ...]:
        return self.cells.names[:-1]

    @cached_property
    def nobs(self) -> int:
        return int(self.cells.index.count.sum())

    @property
    def n_clusters(self) -> int:
        return self.cells.index.n_clusters

    @property
    def df_resid(self) -> int:
        return self.nobs - len(self.names) - self.metric.rank

    def terms_outside(self, nested: Collection[str]) -> int:
        """Coefficients as fixest counts them: a constant, and none of the `nested` effects."""
        crossing = [e for e in self.metric.effects if e.name not in nested]
        return len(self.names) + 1 + sum(effect.n_columns - 1 for effect in crossing)

    @property
    def unnested_terms(self) -> int:
        return self.terms_outside([effect.name for effect in self.cells.index.nested])

    def cluster_factor(self, unnested_terms: int) -> float:
        """The small-sample factor of reghdfe, fixest and pyfixest."""
        m, n = self.n_clusters, self.nobs
        return m / (m - 1) * (n - 1) / max(n - unnested_terms, 1)

    @property
    def to_coefficients(self) -> Floats:
        """The ``k`` by ``k`` matrix that turns orthonormal coefficients into the user's."""
        return self.basis[:-1, :-1]

    @cached_property
    def within(self) -> Floats | None:
        """Each cluster's cross-product inside cells, in the orthonormal basis."""
        return self.basis.T @ self.cells.within[1] @ self.basis if self.cells.within else None

    @cached_property
    def absorbed(self) -> Floats:
        """The orthonormal regressors and the residual, as cell means on the outcome's scale."""
        return self.metric.unwhiten(self.white)

    @cached_property
    def influence(self) -> Floats:
        """``(X' W X)^-1 X_i' W_i e_i`` for each cluster ``i``, as clusters by regressors."""
        scores = self.cells.index.cluster_sum(self.white[:, :-1] * self.white[:, -1:])
        if self.within is not None:
            scores += self.within[:, :-1, -1]
        return frozen(scores @ self.to_coefficients.T)

    @cached_property
    def leverage(self) -> Floats:
        """Each cluster's share of the treatment's variation, net of all other terms."""
        row = self.to_coefficients[0]
        variation = self.cells.index.cluster_sum((self.white[:, :-1] @ row) ** 2)
        if self.within is not None:
            variation += self.within[:, :-1, :-1] @ row @ row
        return frozen(np.asarray(variation / variation.sum()))
