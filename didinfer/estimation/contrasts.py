"""The weights that turn a cluster's errors into its part of the estimation error."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from didinfer import limits
from didinfer.arrays import Bools, Floats, Ints, constant_within, freeze, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.panel import Panel
from didinfer.errors import DiDError, counted, listing
from didinfer.estimation.absorb import absorb
from didinfer.estimation.layout import Layout
from didinfer.estimation.metric import Metric

_NO_VARIATION = 1e-18


def _row_ids(rows: np.ndarray) -> tuple[Ints, Ints]:
    """Number the distinct rows as they first appear; also return those first positions."""
    seen: dict[bytes, int] = {}
    ids = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    return ids, np.unique(ids, return_index=True)[1]


class Contrasts:
    """Each treated cluster's contrast, and how other clusters stand in for it.

    The contrast ``rho_j`` of treated cluster ``j`` is ``share[j]`` times a unit contrast. Under
    common timing and equal weights, the unit contrast is the post mean minus the pre mean. With
    many controls the estimation error is ``sum_j rho_j' eta_j``.

    Attributes
    ----------
    treated, controls : ndarray of int
        Rows of the panel.
    share : ndarray
        One entry a treated cluster; they sum to one.
    kind : ndarray of int
        Which of the distinct unit contrasts each treated cluster has.
    """

    def __init__(self, cells: Cells, panel: Panel, metric: Metric) -> None:
        index = cells.index
        if metric.kind == "random":
            raise DiDError("The few-treated methods need a fixed effect. Use effects='fixed'.")
        if not index.nested:
            raise DiDError(
                f"The few-treated methods need a fixed effect for each {index.clusters.name} or "
                "for the units inside it. Absorb one after '|', or use 'cr2' or 'wild'."
            )
        self._cells, self._panel, self._metric = cells, panel, metric
        self.notes: list[str] = []
        self.controls = np.flatnonzero(~panel.treated)
        self._trends = [
            index.panel_mean(slope)
            for effect in index.nested
            for slope in effect.slopes.T
            if constant_within(slope, index.slot)
        ]
        treated = np.flatnonzero(panel.treated)
        vectors, paths, squares = self._net_paths(treated, panel.observed[treated])
        plain = all(
            effect.levels == index.n_clusters
            and all(constant_within(slope, index.slot) for slope in effect.slopes.T)
            for effect in index.nested
        )
        variation = squares if plain else self._own_variation()[treated] * (squares > 0)
        informative = variation > _NO_VARIATION * variation.max()
        if not informative.all():
            self.notes.append(
                "Their own effects absorb the treatment of "
                f"{listing(panel.clusters[treated[~informative]])}, "
                "so these clusters count as neither treated nor controls."
            )
        self.treated = treated[informative]
        self.share = variation[informative] / variation[informative].sum()
        # With effects finer than the cluster, the estimator divides by what those leave over.
        gain = squares[informative] / variation[informative]
        #: Whether the clusters' own effects take no more from the treatment than a level would.
        self.removes_levels_only = bool(
            np.allclose(gain, 1, rtol=1e-6) and informative.all()
        ) and all(effect.width == 1 for effect in index.nested)
        units = vectors[informative] * gain[:, None]
        rounded = np.round(units / np.abs(units).max(), 11) + 0.0
        self.kind, first = _row_ids(np.hstack([rounded, panel.observed[self.treated]]))
        self._paths = paths[informative][first]
        self._vectors = units[first][:, None, :]
        self._pattern = np.zeros(index.n_clusters, dtype=np.intp)
        if not panel.observed.all():
            self._fit_to_donors(self.treated[first], gain[first])
        #: Whether each cluster can stand in for each distinct contrast.
        self.usable: Bools = (np.abs(self._vectors).sum(axis=2) > 0)[:, self._pattern]
        if excluded := int((~self.usable).any(axis=0).sum()):
            self.notes.append(
                f"{counted(excluded, 'cluster')} cannot stand in for at least one treated cluster: "
                "its treatment does not vary over the periods they share."
            )
        freeze(self)

    def _net_paths(self, clusters: Ints, observed: Bools) -> tuple[Floats, Floats, Floats]:
        """On the given periods: each cluster's unit contrast, its ``dd``, and ``sum w dd^2``."""
        weigh = partial(self._metric.weigh, clusters=clusters, observed=observed)
        basis: list[tuple[Floats, Floats]] = []
        columns = [
            np.ones(1),
            *(panel[clusters] for panel in (*self._trends, self._panel.treatment)),
        ]
        for column in columns:
            rest = column * observed
            before = (rest * weigh(rest)).sum(axis=1, keepdims=True)
            for path, dual in basis * 2:
                rest = rest - path * (dual * rest).sum(axis=1, keepdims=True)
            weighted = weigh(rest)
            squares = (rest * weighted).sum(axis=1, keepdims=True)
            squares *= squares > 1e-24 * before
            basis.append((rest, ratio(weighted, squares)))
        return basis[-1][1], rest, squares[:, 0]

    def _own_variation(self) -> Floats:
        index = self._cells.index
        if self._metric.kind == "wls":
            net = absorb(index.nested, index.weight, self._cells.means[:, :1])
        else:
            white = self._metric.whiten(self._cells.means[:, :1])
            net = Layout(index, index.nested, self._metric.whiten).project(white)
        return index.cluster_sum(net[:, 0] ** 2)

    def _fit_to_donors(self, examples: Ints, gain: Floats) -> None:
        """Recompute each contrast on every pattern of observed periods."""
        observed = self._panel.observed
        self._pattern, first = _row_ids(observed)
        limits.check_limit(
            "Distinct contrasts times patterns of missing periods times periods",
            len(examples) * len(first) * observed.shape[1],
            limits.ENTRIES,
            "With this many treated clusters, use method='cr2'.",
        )
        self._vectors = np.stack(
            [
                self._net_paths(np.full(len(first), cluster), observed[first] & observed[cluster])[
                    0
                ]
                * g
                for cluster, g in zip(examples, gain)
            ]
        )
        lacking = (observed[examples].any(axis=0) & ~observed).any(axis=1)
        if lacking.any():
            self.notes.append(
                "The contrast is recomputed on the periods at hand for "
                f"{counted(int(lacking.sum()), 'cluster')} lacking some of a treated cluster's."
            )

    @property
    def n_kinds(self) -> int:
        return len(self._vectors)

    @property
    def kind_share(self) -> Floats:
        return np.bincount(self.kind, self.share)

    def _each(self, vectors: Floats, values: Floats) -> Floats:
        if vectors.shape[1] == 1:
            return vectors[:, 0] @ values.T
        return np.stack([np.einsum("it,it->i", v[self._pattern], values) for v in vectors])

    def by_kind(self, values: Floats) -> Floats:
        """Each distinct unit contrast applied to each row of a panel; NaN for no donor."""
        return np.where(self.usable, self._each(self._vectors, values), np.nan)

    def apply(self, values: Floats) -> Floats:
        """``rho_j' values_i`` for each treated cluster ``j`` (rows) and each cluster ``i``.

        NaN where cluster ``i`` lacks the periods to stand in for ``j``.
        """
        return self.share[:, None] * self.by_kind(values)[self.kind]

    @cached_property
    def inverse_size(self) -> Floats | None:
        """``z``, by distinct contrast and cluster: one over the size, where that is constant."""
        size = self._panel.size
        if size is None:
            return None
        squares = self._vectors**2
        return ratio(
            self._each(squares, ratio(np.ones(1), size)), squares.sum(axis=2)[:, self._pattern]
        )

    @property
    def interchangeable(self) -> bool:
        """Whether every treated cluster has the same contrast."""
        return self.n_kinds == 1 and bool(np.ptp(self.share) < 1e-12)

    def require_exchange(self) -> None:
        """Methods that draw on all clusters need three, of which one is a control."""
        self.require_donors(1 if len(self.treated) > 1 else 2)

    def require_donors(self, least: int = 2) -> None:
        if not len(self.controls):
            raise DiDError(
                "There are no controls: the treatment changes in every cluster. Use 'cr2' or "
                "'wild'."
            )
        short = self.usable[:, self.controls].sum(axis=1) < least
        if short.any():
            raise DiDError(
                f"Too few controls: fewer than {least} can stand in for "
                f"{listing(self._panel.clusters[self.treated[short[self.kind]]])}. "
                "With one control and a long pre period, use 'andrews'."
            )

    @cached_property
    def donors(self) -> Bools:
        """The controls that can stand in for each distinct contrast."""
        self.require_donors()
        return self.usable & ~self._panel.treated

    @cached_property
    def loadings(self) -> Floats:
        """How far the estimate moves per unit of each distinct contrast in each cluster's errors.

        On a balanced panel with common timing: ``1 / N1`` if treated, and ``-1 / N0`` if not.
        """
        index, metric = self._cells.index, self._metric
        limits.check_limit(
            "Cells times distinct contrasts",
            len(index) * self.n_kinds,
            limits.ENTRIES,
            "Use variant='controls', or method='cr2'.",
        )
        member = np.zeros((index.n_clusters, self.n_kinds))
        member[self.treated, self.kind] = 1
        net = metric.absorb(member[index.cluster] * self._cells.means[:, :1], again=True)
        shocks = metric.whiten(self._paths.T[index.period])
        return index.cluster_sum(net * shocks).T / (net.sum(axis=1) ** 2).sum() * self.usable
