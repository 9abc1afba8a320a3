"""What the event-study estimators share: an effect for every treated cell, and their averages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, compress, constant_within, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.effects import Effect
from didinfer.errors import ALWAYS_TREATED, DiDError, counted
from didinfer.estimators.event_options import EventOptions
from didinfer.fit.fit import Fit
from didinfer.fit.linear import Average, LinearFit
from didinfer.fit.volatility import Volatility, measure_volatility

PURPOSE = "An event study"
# Cohorts' arrays are kept between passes up to this many numbers each, and recomputed beyond.
_KEPT_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Cohort:
    """What each cluster would show, by period, had it adopted when the `members` did.

    `gap` is its change less the `centre`, which is the mean change under the weights `share`.
    `length` is the contrast's squared length, and zero where the cluster lacks the periods.
    """

    start: int
    members: Ints
    gap: Floats
    length: Floats
    share: Floats
    centre: Floats


@dataclass(frozen=True)
class Targets:
    """Averages of the effects. `code` says which one a cell belongs to, and `mass` its weight."""

    labels: Ints
    code: Ints
    mass: Floats

    def by_cluster(self, values: Floats | float) -> Floats:
        """Each cluster's weighted sum in each average."""
        n, k = len(self.code), len(self.labels)
        place = np.arange(n)[:, None] * k + self.code
        return np.bincount(place.ravel(), (self.mass * values).ravel(), n * k).reshape(n, k)

    def gather(self, cohort: Cohort, values: Floats, mass: Floats) -> tuple[Ints, Floats]:
        """Sum columns by period into the averages that a cohort's periods belong to: a row each."""
        periods = np.flatnonzero(mass)
        code = self.code[cohort.members].max(axis=0)[periods]
        if (code == code[0]).all():
            return code[:1], (values @ mass)[None]
        return code, values.T[periods] * mass[periods, None]


class EventEffects(ABC):
    """An estimator's effect in every cell of the treated clusters. Arrays are panels.

    Attributes
    ----------
    cells
        One cell for each cluster and period, with the outcome net of the covariates.
    values
        The same outcome, net of any effects that a plain comparison would not remove.
    untreated
        The cells before adoption and any anticipation of it.
    effect, mass
        The effects, leads included, and their weights; the weight is zero where there is none.
    """

    cells: Cells
    values: Floats
    weight: Floats
    comparable: Bools
    own_basis: list[Floats]

    def __init__(self, fit: Fit, options: EventOptions) -> None:
        fit.require_least_squares(PURPOSE)
        fit.require_noise()
        panel, self.fit, self.options = fit.panel, fit, options
        panel.require_whole(PURPOSE, "infer()")
        self.adoption = panel.adoption(PURPOSE, "infer()")
        if not panel.binary:
            raise DiDError(
                f"{PURPOSE} needs a treatment of 0 or 1, but {fit.names[0]!r} is a dose. Use "
                "infer()."
            )
        self.always = fit.kernel.cells.always_treated
        self.never = ~panel.treated & ~self.always
        self.observed = panel.observed & ~self.always[:, None]
        self.time = np.arange(len(panel.periods)) - self.adoption[:, None]
        self.untreated = self.observed & (self.never[:, None] | (self.time < -options.anticipation))
        self.notes = list(panel.spacing_notes)
        if self.always.any():
            always = counted(int(self.always.sum()), "cluster")
            self.notes.append(f"Left out as always treated: {always}. {ALWAYS_TREATED}")
        if not self.untreated[panel.treated].any():
            raise DiDError(
                f"anticipation={options.anticipation} leaves the treated no untreated period."
            )
        self._kept: dict[int, Cohort] = {}
        self._prepare()
        self._estimate()

    @abstractmethod
    def _prepare(self) -> None:
        """Set `cells`, `values`, `weight`, `own_basis`, and the `comparable` cells."""

    @abstractmethod
    def _baseline(self, start: int) -> Bools:
        """The periods on which a cluster that adopts at `start` has its own effects fitted."""

    @abstractmethod
    def changes(self, start: int, values: Floats) -> tuple[Floats, Floats]:
        """Each cluster's values less its own baseline, and that contrast's squared length."""

    @property
    def levels_only(self) -> bool:
        return len(self.own_basis) == 1

    def overlap(self, mass: Floats) -> float:
        """The share of an average's variance that comes from the covariates' coefficients."""
        return 0.0

    def _centred(self, start: int) -> Bools:
        """The periods in which the changes are still to be compared with the other clusters'."""
        return np.ones(self.time.shape[1], dtype=bool)

    def cohorts(self, wanted: Floats | None = None) -> Iterator[Cohort]:
        """Each cohort in turn, or those with a cluster in which `wanted` is not zero."""
        chosen = self.adoption >= 0 if wanted is None else wanted.any(axis=1)
        for start in np.unique(self.adoption[chosen]).tolist():
            cohort = self._kept.get(start) or self._cohort(start)
            if (len(self._kept) + 1) * self.time.size <= _KEPT_ENTRIES:
                self._kept[start] = cohort
            yield cohort

    def _cohort(self, start: int) -> Cohort:
        change, length = self.changes(start, self.values)
        members, baseline = self.adoption == start, self._baseline(start)
        steady = (self.comparable | ~self.observed)[:, baseline].all(axis=1) & ~members
        share = self.weight * (self.comparable & (length > 0) & steady[:, None])
        share *= ratio(np.ones(1), share.sum(axis=0))
        centre = np.einsum("it,it->t", share, change) * self._centred(start)
        change -= centre
        return Cohort(start, np.flatnonzero(members), change, length, share, centre)

    def _estimate(self) -> None:
        self.effect, known = np.zeros(self.time.shape), np.zeros(self.time.shape, dtype=bool)
        self.compared_with = np.zeros(self.time.shape)
        for cohort in self.cohorts():
            members, others = cohort.members, np.count_nonzero(cohort.share, axis=0)
            compared = (others > 0) | ~self._centred(cohort.start)
            self.effect[members], self.compared_with[members] = cohort.gap[members], others
            known[members] = (cohort.length[members] > 0) & compared
        low, high = self.options.bounds(self.time.shape[1])
        inside = (self.adoption >= 0)[:, None] & (self.time >= low) & (self.time <= high)
        wanted = inside & self.fit.panel.on
        if not wanted.any():
            raise DiDError(
                "No treated cluster is observed under treatment in the window "
                f"{self.options.window!r}."
            )
        self.mass = self.weight * (known & inside)
        self.effect *= self.mass > 0
        self.left_out = int((wanted & ~known).sum())
        if not (wanted & known).any():
            raise DiDError(f"No treated cell can be compared with an untreated one. {self._advice}")
        if self.left_out:
            self.notes.append(
                f"Left out, as the untreated data cannot identify them: {self.left_out:,} of the "
                f"{int(wanted.sum()):,} treated cells."
            )

    _advice = ""

    def targets(self, by: str) -> Targets:
        """The averages by "event_time", "cohort" or "period", or the "overall" one."""
        keys = np.zeros(self.time.shape, dtype=np.intp)
        if by in ("event_time", "period"):
            keys += self.time
        if by in ("cohort", "period"):
            keys += self.adoption[:, None]
        mass = self.mass if by == "event_time" else self.mass * (self.time >= 0)
        code, averaged = np.zeros_like(keys), mass > 0
        code[averaged], labels = compress(keys[averaged])
        total = np.bincount(code.ravel(), mass.ravel(), len(labels))
        return Targets(labels, code, mass / total[code])

    @cached_property
    def by_time(self) -> Targets:
        return self.targets("event_time")

    @cached_property
    def profile(self) -> Floats:
        """In each cell with an effect, the mean effect at its event time."""
        means = np.bincount(self.by_time.code.ravel(), (self.by_time.mass * self.effect).ravel())
        return np.asarray(means[self.by_time.code] * (self.mass > 0))

    def comparison_error(self, targets: Targets) -> tuple[Floats, Floats]:
        """By cluster and average: its part of the error as a comparison, and its weight as one."""
        error, weight = np.zeros((2, len(targets.labels), len(targets.code)))
        for cohort in self.cohorts(targets.mass):
            mass = targets.mass[cohort.members].sum(axis=0)
            code, part = targets.gather(cohort, cohort.share, mass)
            weight[code] += part
            mass = mass * self._centred(cohort.start)
            if mass.any():
                code, part = targets.gather(cohort, cohort.share * cohort.gap, mass)
                error[code] -= part
        return error.T, weight.T

    @cached_property
    def volatility(self) -> Volatility:
        first = self.adoption[self.adoption >= 0].min() - self.options.anticipation
        kernel = self.fit.kernel
        return measure_volatility(
            kernel.cells, np.arange(self.time.shape[1]) < first, kernel.metric
        )

    def contrast(self, cluster: int, mass: Floats, observed: Bools) -> Floats:
        mass = mass * observed
        mass = ratio(mass, mass.sum(axis=1, keepdims=True))
        weight = self.weight[cluster] * (
            self._baseline(self.adoption[cluster]) & observed & (mass == 0)
        )
        columns = [np.broadcast_to(column[cluster], mass.shape) for column in self.own_basis]
        basis, fixed = orthonormal_on(columns, weight)
        vectors = mass - sum(weight * z * (z * mass).sum(axis=1, keepdims=True) for z in basis)
        return np.asarray(vectors * ((mass == 0) | fixed).all(axis=1, keepdims=True))

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        """One average, as any inference method takes it."""
        whole = self.targets(by)
        mass = whole.mass * (whole.code == position)
        targets, inside = Targets(whole.labels[[position]], 0 * whole.code, mass), mass > 0
        estimate, noise = float((mass * self.effect).sum()), self.effect - self.profile
        if by == "overall":
            # Means by event time take more of a cluster's noise than one mean would.
            left = 1 - mass.sum(axis=1, keepdims=True), 1 - self.by_time.mass
            noise = noise * np.sqrt(ratio(np.maximum(left[0], 0), left[1] * (left[1] > 1e-9)))
        noise = (noise - (mass * noise).sum()) * inside
        error, weight = self.comparison_error(targets)
        average = Average(
            estimate,
            mass,
            (self.untreated & self.observed) | inside,
            (self.effect - noise) * inside,
            (mass * noise).sum(axis=1) + error[:, 0],
            weight[:, 0],
        )
        fit = LinearFit(self, average, partial(_again, type(self), self.options, by, position))
        fit.overlap = self.overlap(mass)
        return fit


def _again(
    kind: type[EventEffects], options: EventOptions, by: str, position: int, fit: Fit
) -> Fit:
    return kind(fit, options).as_fit(by, position)


def orthonormal_on(columns: list[Floats], weight: Floats) -> tuple[list[Floats], Bools]:
    """Make the columns orthonormal under each row's weights, keeping their values in all periods.

    Also returns the periods in which a fit on the weighted ones fixes the prediction.
    """
    basis: list[Floats] = []
    fixed = np.ones(weight.shape, dtype=bool)
    for column in columns:
        rest = column
        for earlier in basis * 2:
            rest = rest - earlier * (weight * earlier * rest).sum(axis=1, keepdims=True)
        squares = (weight * rest**2).sum(axis=1, keepdims=True)
        size = np.abs(column).max(axis=1, keepdims=True)
        found = squares > 1e-18 * size**2 * weight.sum(axis=1, keepdims=True)
        if not found.all():
            fixed &= found | (np.abs(rest) <= 1e-9 * size)
        basis.append(rest * ratio(1.0 * found, np.sqrt(squares)))
    return basis, fixed


def by_period_only(cells: Cells) -> bool:
    """Whether the effects that clusters share depend on nothing but the period."""
    index = cells.index
    assert index.period is not None
    shared = [effect for effect in index.effects if effect not in index.nested]
    return all(constant_within(v, index.period) for e in shared for v in (e.codes, e.slopes))


def with_panel_effects(cells: Cells) -> Cells:
    """Add an effect for each cluster, and for each period, where the model has none."""
    index = cells.index
    assert index.period is not None
    effects = list(index.effects)
    if not index.nested:
        effects.insert(0, Effect.intercepts(index.clusters.name, index.cluster))
    shared = [effect for effect in index.effects if effect not in index.nested]
    if not any(constant_within(index.period, effect.codes) for effect in shared):
        effects.append(Effect.intercepts("period", index.period))
    if len(effects) == len(index.effects):
        return cells
    return replace(cells, index=replace(index, effects=tuple(effects)))
