"""Covariance estimators other than CR2."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from didinfer.arrays import Floats, constant_within, ratio
from didinfer.cells.rows import recluster, single_rows
from didinfer.cells.sample import require_rows
from didinfer.errors import DiDError, listing
from didinfer.estimation.fit import Fit
from didinfer.estimation.least_squares import least_squares
from didinfer.estimation.metric import Metric
from didinfer.inference.method import Covariance, InferenceMethod
from didinfer.methods import failures
from didinfer.methods.sandwich.algebra.leverage import adjust
from didinfer.methods.spatial import Spatial

UNDERSTATES = "the standard error is too small, and the test rejects too often."


def residual_df(fit: Fit) -> int:
    if fit.df_resid < 1:
        raise DiDError("No degrees of freedom are left: the model has as many terms as rows.")
    return fit.df_resid


def unnested_terms(fit: Fit) -> int:
    """Coefficients as fixest counts them: a constant, and no effect nested in the clusters."""
    crossing = [effect for effect in fit.metric.effects if effect not in fit.cells.index.nested]
    return len(fit.names) + 1 + sum(effect.n_columns - 1 for effect in crossing)


def cluster_factor(fit: Fit) -> float:
    """The small-sample factor of reghdfe, fixest and pyfixest."""
    m, n = fit.n_clusters, fit.nobs
    return m / (m - 1) * (n - 1) / max(n - unnested_terms(fit), 1)


@dataclass(frozen=True, kw_only=True)
class Clustered(InferenceMethod):
    """Base of the cluster-robust covariances. `cluster` overrides the model's clusters."""

    assumption = "Many treated and control clusters"
    treated_needed: ClassVar[int] = failures.PLAIN_SANDWICH
    hurt_by_imbalance: ClassVar[bool] = True

    cluster: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.cluster, (list, tuple)) and len(self.cluster) == 1:
            object.__setattr__(self, "cluster", self.cluster[0])

    def covariance(self, fit: Fit) -> Covariance:
        if self.cluster is None or self.cluster == fit.cells.index.clusters.name:
            return self.by_cluster(fit)
        fit.require_least_squares("Overriding the cluster")
        cells = recluster(fit.cells, require_rows(fit.sample, "cluster="), self.cluster)
        found = self.by_cluster(least_squares(cells, Metric(cells.index), fit.sample))
        note = f"Clustered by {cells.index.clusters.name} ({cells.index.n_clusters:,} clusters)."
        return Covariance(found.matrix, found.df, found.hotelling, [note, *found.notes])

    def by_cluster(self, fit: Fit) -> Covariance:
        return Covariance(self.factor(fit) * fit.influence.T @ fit.influence, fit.n_clusters - 1)

    def factor(self, fit: Fit) -> float:
        return 1.0

    def consequence(self, fit: Fit) -> str:
        """What goes wrong with fewer treated clusters than `treated_needed`."""
        return UNDERSTATES

    def caveat(self, fit: Fit) -> str | None:
        few = failures.few_informative(
            fit, self.treated_needed, self.consequence(fit), self.hurt_by_imbalance
        )
        if few or self.cluster is None or self.cluster == fit.cells.index.clusters.name:
            return few
        try:
            coarser = fit.cluster_data(self.cluster.split("^"))
        except DiDError:
            return (
                f"Clustering by {self.cluster} ignores correlation within the model's clusters, "
                "so the test may reject too often."
            )
        changing = len(coarser[fit.cells.changes(fit.term)].drop_duplicates())
        if changing < self.treated_needed:
            return f"Few treated clusters ({changing} of {self.cluster}): {UNDERSTATES}"
        return None


class CR0(Clustered):
    """Liang and Zeger's covariance, with no correction."""

    name = "cr0"


class CR1(Clustered):
    """CR0 times ``m / (m - 1)``."""

    name = "cr1"

    def factor(self, fit: Fit) -> float:
        return fit.n_clusters / (fit.n_clusters - 1)


class CR1S(Clustered):
    """CR0 times ``m (N - 1) / ((m - 1) (N - p))``, where ``p`` counts every effect."""

    name = "cr1s"

    def factor(self, fit: Fit) -> float:
        return fit.n_clusters / (fit.n_clusters - 1) * (fit.nobs - 1) / residual_df(fit)


class Cluster(Clustered):
    """As CR1S, but effects nested in the clusters are not counted: pyfixest's CRV1."""

    name = "cluster"

    def factor(self, fit: Fit) -> float:
        return cluster_factor(fit)


def _jackknife_df(fit: Fit, lost: Floats, constraints: Floats) -> float:
    directions = np.linalg.qr((constraints @ fit.to_coefficients).T)[0]
    vital = np.einsum("kq,bkl,lq->b", directions, lost, directions) > 1e-8
    if vital.any():
        raise DiDError(
            "The jackknife is undefined: the coefficient cannot be estimated without "
            f"{listing(fit.cells.index.clusters[vital])}. With so few treated clusters, use "
            "'ct' or 'fp'."
        )
    return fit.n_clusters - 1


class CR3(Clustered):
    """The jackknife, ``(m - 1) / m`` times the sum of squared changes from deleting a cluster."""

    name = "cr3"
    treated_needed = failures.JACKKNIFE

    def by_cluster(self, fit: Fit) -> Covariance:
        m, k = fit.n_clusters, len(fit.names)
        changes, lost = np.zeros((m, k)), np.zeros((m, k, k))
        for adjusted in adjust(fit, 1.0):
            clusters = adjusted.products.batch.clusters
            changes[clusters], lost[clusters] = (
                adjusted.scores @ fit.to_coefficients.T,
                adjusted.lost,
            )
        return Covariance((m - 1) / m * changes.T @ changes, partial(_jackknife_df, fit, lost))


class Classical(InferenceMethod):
    """Independent errors of equal variance. After GLS or random effects, the model-based test."""

    name = "ols"
    assumption = "Errors independent, or as the model says"

    def covariance(self, fit: Fit) -> Covariance:
        root, df = fit.to_coefficients, residual_df(fit)
        notes = ["Valid only if the fitted covariance is the true one."] * (
            fit.metric.kind != "wls"
        )
        return Covariance(root @ root.T * fit.ssr / df, df, notes=notes)

    def caveat(self, fit: Fit) -> str | None:
        return None if fit.metric.kind == "gls" else failures.rows_within_clusters(fit)


class HC1(InferenceMethod):
    """White's covariance times ``N / (N - p)``."""

    name = "hc1"
    assumption = "Rows independent"

    def covariance(self, fit: Fit) -> Covariance:
        fit.require_least_squares("'hc1'")
        white = fit.white
        if fit.cells.within:
            rows, parent = single_rows(fit.cells, require_rows(fit.sample, "'hc1'"))
            white = fit.absorbed[parent] + (rows.means - fit.cells.means[parent]) @ fit.basis
            white *= np.sqrt(rows.index.weight)[:, None]
        scores, df = white[:, :-1] * white[:, -1:], residual_df(fit)
        meat = scores.T @ scores * fit.nobs / df
        return Covariance(fit.to_coefficients @ meat @ fit.to_coefficients.T, df)

    def caveat(self, fit: Fit) -> str | None:
        few = failures.few_informative(fit, failures.PLAIN_SANDWICH, UNDERSTATES)
        return few or failures.rows_within_clusters(fit)


def _kiefer_df(fit: Fit, constraints: Floats) -> float:
    slots = np.unique(fit.cells.index.whole.slot, return_inverse=True)[1]
    for term in np.flatnonzero(constraints.any(axis=0)):
        if fit.cells.within_squares[:, term].any() or not constant_within(
            fit.cells.means[:, term], slots
        ):
            raise DiDError(
                f"'kiefer' works on cluster-period means, and {fit.names[term]!r} varies inside "
                "them. Use 'cr2'."
            )
    return fit.n_clusters - 1


class Kiefer(InferenceMethod):
    """One covariance of the periods for all clusters, estimated from the cell residuals."""

    name = "kiefer"
    assumption = "Many clusters with one covariance"

    def covariance(self, fit: Fit) -> Covariance:
        fit.require_least_squares("'kiefer'")
        index = fit.cells.index.whole
        seen, resid = (index.panel_weight > 0).astype(float), index.panel_mean(fit.absorbed[:, -1])
        serial = ratio(resid.T @ resid, seen.T @ seen)
        weights = (
            index.panel_sum(index.weight[:, None] * fit.absorbed[:, :-1]) @ fit.to_coefficients.T
        )
        return Covariance(
            np.tensordot(weights, serial @ weights, ((0, 1), (0, 1))), partial(_kiefer_df, fit)
        )

    def caveat(self, fit: Fit) -> str | None:
        consequence = "the test rests on their errors being normal and like the controls'."
        few = failures.few_informative(fit, failures.ADJUSTED_SANDWICH, consequence)
        return (
            few or failures.few_clusters(fit) or (None if fit.term else failures.small_treated(fit))
        )


class Conley(Spatial):
    """Conley (1999): the products of nearby clusters' scores count too, weighted by a kernel."""

    name = "conley"
    assumption = "Many treated; distant clusters independent"

    def covariance(self, fit: Fit) -> Covariance:
        kernel, note = self.closeness(fit)
        return Covariance(
            fit.influence.T @ (kernel @ fit.influence), fit.n_clusters - 1, notes=[note]
        )

    def caveat(self, fit: Fit) -> str | None:
        return failures.few_informative(fit, failures.PLAIN_SANDWICH, UNDERSTATES)
