"""Borusyak, Jaravel and Spiess (2024): fit the untreated cells, and predict the treated ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.algebra.coarsening import Coarsening
from didinfer.arrays import Bools, Floats, ratio
from didinfer.errors import DiDError, counted
from didinfer.estimators.averages import Averages
from didinfer.estimators.effects import IN_PARTS
from didinfer.estimators.linear import LinearEffects
from didinfer.estimators.parts import PartEffects
from didinfer.estimators.protocol import Estimator
from didinfer.estimators.untreated import (
    UntreatedFit,
    net_of_own,
    orthonormal_on,
    own_columns,
    prediction_error,
)


class ImputedEffects(LinearEffects):
    """Residuals in the fitted sample would be too small to test for pre-trends.

    So a pre-treatment effect leaves its own period out of the cluster's fit, and its own cohort out
    of the comparison.
    """

    description = "Each effect is the outcome less its prediction from all the untreated cells."

    def _prepare(self) -> None:
        index = self.model.index
        used = self.untreated.ravel()[index.slot]
        fitted = UntreatedFit(self.model, self.fit.kernel.sample, used, self.clustered(index))
        self._untreated = fitted
        self._weight = index.weight * (fitted.predictor.identified & ~self.always[index.cluster])
        self.weight = index.panel_sum(self._weight)
        self.observed, self.comparable = self.weight > 0, self.untreated
        partly = ~used & (self._weight == 0) & self.observed.take(index.slot)
        if partly.any():
            self.messages.append(
                f"The estimate leaves out {counted(int(index.count[partly].sum()), 'treated row')} "
                "that the untreated data cannot predict."
            )
        self.values = ratio(index.panel_sum(self._weight * fitted.resid), self.weight)
        merge = Coarsening.of(index)
        weight = None if index.panel_size is None else merge.weight
        self.cells = merge.cells(self.model, [0], merge.intercepts(fitted.adjusted), weight)
        self.own_basis = own_columns(self.cells.index)

    def baseline(self, date: int) -> Bools:
        return self.before(date)

    def _changes(self, date: int) -> tuple[Floats, Bools, Bools]:
        weight = self.weight * self.before(date)
        basis, fixed = orthonormal_on(self.own_basis, weight)
        # A residual over one less its leverage is the residual with its own period left out.
        left = 1 - weight * sum(column**2 for column in basis)
        known = self.observed & fixed & (left > 1e-9)
        return ratio(net_of_own(self.values, basis, weight), left * known), known, self.before(date)

    def _by_cell(self, mass: Floats) -> Floats:
        """Spread the weights of the treated cells of the panel over the regression's cells."""
        share = ratio(mass * ~self.untreated, self.weight)
        return np.asarray(share.take(self.model.index.slot) * self._weight)

    def overlap(self, mass: Floats) -> float:
        return self._untreated.overlap(self._by_cell(mass))

    def comparison_error(self, averages: Averages) -> Floats:
        """After treatment, the error is that of the coefficients fitted on the untreated cells."""
        index, fitted = self.model.index, self._untreated
        weights = averages.as_matrix(self._by_cell(averages.mass), index.slot)
        error = prediction_error(fitted.predictor, fitted.resid, index.cluster, weights)
        scores = (fitted.predictor.weight * fitted.resid)[:, None] * fitted.covariates
        error += (weights.T @ fitted.covariates) @ index.cluster_sum(scores).T
        return np.asarray(super().comparison_error(averages) - error)


class ImputedParts(ImputedEffects, PartEffects):
    """The same where the treatment varies inside clusters."""


IN_PARTS[ImputedEffects] = ImputedParts


@dataclass(frozen=True, kw_only=True)
class Imputation(Estimator):
    """It accepts `controls` and `base` only with the values that describe it."""

    name = "imputation"
    _effects = ImputedEffects

    controls: str = "not_yet"
    base: int = -1

    def __post_init__(self) -> None:
        if self.base != -1 or self.controls != "not_yet":
            raise DiDError(
                "Imputation compares with every untreated cell, so it takes neither base= nor "
                "controls='never'. Use anticipation=, or estimator='differences'."
            )

    def counterfactual(self, outcome: Floats, weight: Floats) -> Floats:
        """Cluster and period effects by weighted least squares, with the clusters swept out."""
        weight, values = weight * ~np.isnan(outcome), np.nan_to_num(outcome)
        within = ratio(weight, weight.sum(axis=1, keepdims=True))
        centred = values - (within * values).sum(axis=1, keepdims=True)
        gram = np.diag(weight.sum(axis=0)) - weight.T @ within
        period = np.linalg.lstsq(gram, (weight * centred).sum(axis=0), rcond=1e-12)[0]
        predicted = (within * (values - period)).sum(axis=1, keepdims=True) + period
        return np.where(weight.any(axis=0) & weight.any(axis=1, keepdims=True), predicted, np.nan)
