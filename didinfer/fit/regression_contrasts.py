"""A regression's contrasts: each treated cluster's treatment, net of its own effects."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from didinfer import limits
from didinfer.algebra.absorb import absorb
from didinfer.algebra.layout import Layout
from didinfer.algebra.metric import Metric
from didinfer.arrays import Bools, Floats, Ints, combine, constant_within, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.cells.panel import Panel
from didinfer.errors import DiDError, listing
from didinfer.fit.contrasts import Contrasts
from didinfer.messages import detail

_NO_VARIATION = 1e-18


class RegressionContrasts(Contrasts):
    """`design` is an orthonormal basis of the whitened covariates that stand for effects."""

    def __init__(self, cells: Cells, panel: Panel, metric: Metric, design: Floats) -> None:
        index = cells.index
        if metric.kind == "random":
            raise DiDError("The few-treated methods need a fixed effect. Use effects='fixed'.")
        if not index.nested and not _separates_treated(cells):
            raise DiDError(
                f"The few-treated methods need a fixed effect for each {index.clusters.name} or "
                "for the units inside it, or a term for the treated group. Absorb one after '|', "
                "or use 'cr2' or 'wild'."
            )
        self._cells, self._panel, self._metric, self._design = cells, panel, metric, design
        self._own = list(index.nested)
        if index.part is not None:
            self._own.append(Effect("own", index.cluster, cells.means[:, cells.own_terms]))
        # Whether the panel holds all that the clusters' own effects do.
        plain = all(
            (effect.levels == index.n_clusters or index.part is not None)
            and all(index.fixed_in_slots(v) for v in (effect.codes, effect.slopes))
            for effect in self._own
        )
        treated = np.flatnonzero(panel.treated)
        vectors, paths, squares = self._net_paths(treated, panel.observed[treated])
        variation = squares if plain else self._own_variation()[treated] * (squares > 0)
        informative = variation > _NO_VARIATION * variation.max()
        if not informative.any():
            raise DiDError(
                "Each treated cluster's own fixed effects absorb its treatment, so it has no "
                "change from before to after. Use 'cr2' or 'wild'."
            )
        notes: list[str] = []
        if index.part is not None:
            notes.append(
                detail(
                    f"The treatment varies with {index.part_name} inside a cluster, so the test "
                    "compares the matching parts of the other clusters."
                )
            )
        if not informative.all():
            notes.append(
                "The clusters' own fixed effects absorb the treatment of "
                f"{listing(panel.clusters[treated[~informative]])}, "
                "so these clusters count as neither treated nor controls."
            )
        # With effects finer than the cluster, the estimator divides by what those leave over.
        self._gain = ratio(squares, variation)[informative]
        self._paths = paths[informative]
        self.removes_levels_only = (
            bool(np.allclose(self._gain, 1, rtol=1e-6) and informative.all())
            and index.part is None
            and all(effect.width == 1 for effect in index.nested)
        )
        self.approximate = not index.nested or bool(cells.own_terms)
        super().__init__(
            panel,
            treated[informative],
            variation[informative] / variation[informative].sum(),
            vectors[informative] * self._gain[:, None],
            notes,
        )

    def _on_periods(self, position: int, observed: Bools) -> Floats:
        clusters = np.full(len(observed), self.treated[position])
        return self._net_paths(clusters, observed)[0] * self._gain[position]

    @cached_property
    def _trends(self) -> list[Floats]:
        index = self._cells.index
        slopes = (slope for effect in index.nested for slope in effect.slopes.T)
        return [index.panel_mean(slope) for slope in slopes if index.fixed_in_slots(slope)]

    def _net_paths(self, clusters: Ints, observed: Bools) -> tuple[Floats, Floats, Floats]:
        """Each cluster's unit contrast, its ``dd`` and ``sum w dd^2`` on the `observed` periods.

        ``dd`` is the treatment net of the cluster's own level and trends, and the unit contrast is
        ``w dd / sum w dd^2``. Both have a row for each of `clusters` and a column for each period.
        """
        if self._cells.index.part is not None:
            return self._net_parts(clusters, observed)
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

    def _net_parts(self, clusters: Ints, observed: Bools) -> tuple[Floats, Floats, Floats]:
        """The same where columns are parts of periods, and own effects may be many."""
        index, path = self._cells.index, np.zeros(observed.shape)
        row, column = np.nonzero(observed)
        cell_at = np.zeros(index.shape, dtype=np.intp)
        cell_at.ravel()[index.slot] = np.arange(len(index))
        cell, effects = cell_at[clusters[row], column], []
        assert index.part is not None
        for effect in self._own:
            if index.fixed_in_slots(effect.codes):
                steady = [index.fixed_in_slots(slope) for slope in effect.slopes.T]
                slopes = effect.slopes[cell][:, np.array(steady, dtype=bool)]
                effects.append(Effect("own", combine([row, effect.codes[cell]]), slopes))
            elif constant_within(index.part, effect.codes):
                effects.append(Effect.intercepts("own", combine([row, index.part[cell]])))
        weight, treatment = self._panel.weight[clusters], self._panel.treatment[clusters]
        white = absorb(effects, weight[observed], treatment[observed][:, None])[:, 0]
        path[observed] = white / np.sqrt(weight[observed])
        squares = (weight * path**2).sum(axis=1)
        squares *= squares > 1e-14 * np.abs(treatment).max() ** 2 * weight.max(axis=1)
        return ratio(weight * path, squares[:, None]), path, squares

    def _own_variation(self) -> Floats:
        index = self._cells.index
        if self._metric.kind == "wls":
            cells, net = (
                np.flatnonzero(self._panel.treated[index.cluster]),
                np.zeros((len(index), 1)),
            )
            own = [effect.take(cells) for effect in self._own]
            net[cells] = absorb(own, index.weight[cells], self._cells.means[cells, :1])
        else:
            white = self._metric.whiten(self._cells.means[:, :1])
            net = Layout(index, index.nested, self._metric.whiten).project(white)
        return index.cluster_sum(net[:, 0] ** 2)

    @cached_property
    def loadings(self) -> Floats:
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
        net -= self._design @ (self._design.T @ net)
        shocks = metric.whiten(self._paths[self._examples].T[index.column])
        return index.cluster_sum(net * shocks).T / (net.sum(axis=1) ** 2).sum() * self.usable


def _separates_treated(cells: Cells) -> bool:
    """Whether some term gives the treated clusters a level of their own."""
    index = cells.index
    levels = [effect.codes for effect in index.effects]
    levels += [np.unique(cells.means[:, j], return_inverse=True)[1] for j in cells.design_terms]
    treated = cells.treated[index.cluster]
    return any(
        constant_within(codes, index.cluster) and constant_within(treated, codes)
        for codes in levels
    )
