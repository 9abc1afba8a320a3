"""The cluster-robust covariances other than CR2: `cr0`, `cr1`, `cr1s`, `cluster` and `cr3`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from didinfer.arrays import Floats
from didinfer.cells.rows import recluster
from didinfer.cells.sample import require_rows
from didinfer.errors import DiDError, listing
from didinfer.estimation.effects.metric import Metric
from didinfer.estimation.fit import Fit
from didinfer.estimation.kernel import Kernel
from didinfer.estimation.least_squares import least_squares
from didinfer.inference.method import Covariance, InferenceMethod
from didinfer.methods import failures
from didinfer.methods.sandwich.algebra.leverage import adjust

UNDERSTATES = "the standard error is too small, and the test rejects too often."


def residual_df(kernel: Kernel) -> int:
    if kernel.df_resid < 1:
        raise DiDError("No degrees of freedom are left: the model has as many terms as rows.")
    return kernel.df_resid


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
        if self.cluster is None or self.cluster == fit.kernel.cells.index.clusters.name:
            return self.by_cluster(fit.kernel)
        fit.require_least_squares("Overriding the cluster")
        cells = recluster(
            fit.kernel.cells, require_rows(fit.kernel.sample, "cluster="), self.cluster
        )
        found = self.by_cluster(least_squares(cells, Metric(cells.index), fit.kernel.sample))
        note = f"Clustered by {cells.index.clusters.name} ({cells.index.n_clusters:,} clusters)."
        return Covariance(found.matrix, found.df, found.hotelling, [note, *found.notes])

    def by_cluster(self, kernel: Kernel) -> Covariance:
        return Covariance(
            self.factor(kernel) * kernel.influence.T @ kernel.influence, kernel.n_clusters - 1
        )

    def factor(self, kernel: Kernel) -> float:
        return 1.0

    def consequence(self, fit: Fit) -> str:
        """What goes wrong with fewer treated clusters than `treated_needed`."""
        return UNDERSTATES

    def caveat(self, fit: Fit) -> str | None:
        few = failures.few_informative(
            fit, self.treated_needed, self.consequence(fit), self.hurt_by_imbalance
        )
        if few or self.cluster is None or self.cluster == fit.kernel.cells.index.clusters.name:
            return few
        try:
            coarser = fit.cluster_data(self.cluster.split("^"))
        except DiDError:
            return (
                f"Clustering by {self.cluster} ignores correlation within the model's clusters, "
                "so the test may reject too often."
            )
        changing = len(coarser[fit.changing].drop_duplicates())
        if changing < self.treated_needed:
            return f"Few treated clusters ({changing} of {self.cluster}): {UNDERSTATES}"
        return None


class CR0(Clustered):
    """Liang and Zeger's covariance, with no correction."""

    name = "cr0"


class CR1(Clustered):
    """CR0 times ``m / (m - 1)``."""

    name = "cr1"

    def factor(self, kernel: Kernel) -> float:
        return kernel.n_clusters / (kernel.n_clusters - 1)


class CR1S(Clustered):
    """CR0 times ``m (N - 1) / ((m - 1) (N - p))``, where ``p`` counts every effect."""

    name = "cr1s"

    def factor(self, kernel: Kernel) -> float:
        return kernel.n_clusters / (kernel.n_clusters - 1) * (kernel.nobs - 1) / residual_df(kernel)


class Cluster(Clustered):
    """As CR1S, but effects nested in the clusters are not counted: pyfixest's CRV1."""

    name = "cluster"

    def factor(self, kernel: Kernel) -> float:
        return kernel.cluster_factor


def _jackknife_df(kernel: Kernel, lost: Floats, constraints: Floats) -> float:
    directions = np.linalg.qr((constraints @ kernel.to_coefficients).T)[0]
    vital = np.einsum("kq,bkl,lq->b", directions, lost, directions) > 1e-8
    if vital.any():
        raise DiDError(
            "The jackknife is undefined: the coefficient cannot be estimated without "
            f"{listing(kernel.cells.index.clusters[vital])}. With so few treated clusters, use "
            "'ct' or 'fp'."
        )
    return kernel.n_clusters - 1


class CR3(Clustered):
    """The jackknife, ``(m - 1) / m`` times the sum of squared changes from deleting a cluster."""

    name = "cr3"
    treated_needed = failures.JACKKNIFE

    def by_cluster(self, kernel: Kernel) -> Covariance:
        m, k = kernel.n_clusters, len(kernel.names)
        changes, lost = np.zeros((m, k)), np.zeros((m, k, k))
        for adjusted in adjust(kernel, 1.0):
            clusters = adjusted.products.clusters
            changes[clusters], lost[clusters] = (
                adjusted.scores @ kernel.to_coefficients.T,
                adjusted.lost,
            )
        return Covariance((m - 1) / m * changes.T @ changes, partial(_jackknife_df, kernel, lost))
