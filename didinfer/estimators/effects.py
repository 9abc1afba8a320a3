"""What all estimators share: an effect for every treated cell, and the averages of those effects.

Unless a docstring says otherwise, an array here is a panel, with a row for each cluster and a
column for each period. Where the treatment varies inside clusters, the rows are the parts of
clusters instead (see `parts.py`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from didinfer.arrays import Bools, Floats, Ints, run_starts
from didinfer.cells.cells import Cells
from didinfer.cells.index import CellIndex
from didinfer.cells.panel import Panel
from didinfer.errors import ALWAYS_TREATED, DiDError, counted, listing
from didinfer.estimators.averages import Averages
from didinfer.estimators.study_options import StudyOptions
from didinfer.estimators.untreated import without_effect_terms
from didinfer.fit.fit import Fit
from didinfer.fit.volatility import Volatility, measure_volatility
from didinfer.messages import warning

# The cohorts' arrays are kept up to this many numbers each, and are recomputed beyond that.
_KEPT_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Cohort:
    """The clusters that are first treated at one date, and placebo effects at the same date.

    Attributes
    ----------
    members
        The rows of those clusters.
    gap, known
        The effect that each cluster would show had it been treated at that date, and where that
        can be computed.
    share
        Each cluster's weight in the comparison. It sums to one in each period that has one.
    compared
        By period, whether the error of that comparison enters the members' effects.
    """

    members: Ints
    gap: Floats
    known: Bools
    share: Floats
    compared: Bools


class CellEffects(ABC):
    """An estimator's effect in every cell of the treated clusters.

    Attributes
    ----------
    fit
        The regression, which supplies the data and the design.
    panel, model
        Its panel, and its cells with the covariates that an estimator may adjust for.
    owner
        The cluster of the regression that each row lies in.
    dates, time
        By cluster, the position of its first treated period or -1; and each cell's event time.
    untreated
        The observed cells before treatment and before any anticipation of it.
    effect, mass
        The effects, pre-treatment ones included, and their weights, which are zero elsewhere.
    """

    #: How messages name what is being estimated, and what they suggest if no effect is identified.
    purpose = "An event study"
    advice = "Each needs untreated periods of its own, and untreated clusters in its period."
    #: The event time whose effect is zero by construction, if there is one.
    base_time: int | None = None
    #: Whether the estimator compares each cohort only with the `steady_controls`.
    chooses_controls = False
    #: What messages call a row of the panel.
    noun = "cluster"

    weight: Floats

    def __init__(self, estimator: Any, fit: Fit, options: StudyOptions) -> None:
        self.estimator, self.fit, self.options = estimator, fit, options
        fit.require_least_squares(self.purpose)
        fit.require_noise()
        self._check_family()
        self.messages: list[str] = []
        self.owner = np.arange(fit.n_clusters)
        cells, panel = self._read_rows()
        self.panel = panel
        self.dates, self.clock = self._read_dates(), panel.clock
        self.bounds = options.bounds(int(self.clock[-1]) + 1)
        self.always = cells.always_treated
        self.never = ~panel.treated & ~self.always
        self.observed = panel.observed & ~self.always[:, None]
        self.time = self.clock - self.dates[:, None]
        self.untreated = self.observed & (self.never[:, None] | (self.time < -options.anticipation))
        if not self.untreated[panel.treated].any():
            raise DiDError(
                f"With anticipation={options.anticipation}, the treated clusters have no untreated "
                "period left to compare with. Use a smaller value."
            )
        self.model, notes = without_effect_terms(cells, self.untreated)
        self.messages += [*notes, *panel.calendar_notes]
        if self.always.any():
            self.messages.append(
                f"The estimate leaves out {counted(int(self.always.sum()), self.noun)} that had "
                f"the treatment in every period. {ALWAYS_TREATED}"
            )
        self._kept: dict[int, Cohort] = {}
        self._averages: dict[str, Averages] = {}
        self._prepare()
        self._keep_window(*self._estimate())

    def _check_family(self) -> None:
        self.fit.require_linear("This estimator", "event_study(estimator='imputation')")

    def _read_rows(self) -> tuple[Cells, Panel]:
        """The cells and the panel whose rows are treated as a whole."""
        return self.fit.kernel.cells, self.fit.panel

    def clustered(self, index: CellIndex) -> CellIndex:
        """An index of the rows' cells, with each cell in its cluster of the regression."""
        return index

    def _read_dates(self) -> Ints:
        panel, index = self.panel, self.fit.kernel.cells.index
        name, cluster, time = self.fit.names[0], panel.clusters.name, panel.periods.name
        if panel.n_parts > 1:
            raise DiDError(
                f"This estimator needs one value of the treatment in each cluster and period, but "
                f"{name!r} varies inside periods, with {index.part_name}. The plain estimators "
                "'differences' and 'imputation' of event_study() allow that in a linear model. To "
                f"use this one on a triple difference, make one row for each {cluster} and {time}. "
                f"Let gap be the mean outcome of the levels of {index.part_name} that the "
                "treatment can reach, less that of the other levels, in the control clusters too. "
                f"Let {name} be 1 where any level is treated, and fit "
                f"'gap ~ {name} | {cluster} + {time}'."
            )
        # The switchers estimator takes only whole clusters.
        instead = "event_study(estimator='switchers')" if index.part is None else "infer()"
        if not panel.binary:
            raise DiDError(
                f"{self.purpose} needs a treatment of 0 or 1, but {name!r} is a dose. "
                f"Use {instead}."
            )
        return panel.dates(self.purpose, instead)

    @abstractmethod
    def _prepare(self) -> None:
        """Check that the estimator applies, and set `weight` and whatever the cohorts need."""

    @abstractmethod
    def _cohort(self, date: int) -> Cohort: ...

    @abstractmethod
    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        """One of the `averages`, in the form that every inference method takes."""

    @property
    @abstractmethod
    def description(self) -> str:
        """A sentence that tells the reader of a summary what the effects are."""

    def before(self, date: int) -> Bools:
        """The periods in which a cluster that is first treated at `date` is still unaffected."""
        return self.clock < date - self.options.anticipation

    def steady_controls(self, date: int) -> Bools:
        """The clusters that a cohort may be compared with, as far as ``balanced`` decides it."""
        if not self.options.balanced:
            return np.ones(len(self.dates), dtype=bool)
        inside = (self.clock >= date + self.bounds[0]) & (self.clock <= date + self.bounds[1])
        return np.asarray((self.untreated & self.observed)[:, inside].all(axis=1))

    def cohorts(self, mass: Floats | None = None) -> Iterator[Cohort]:
        """Each cohort in turn, or those that have some `mass`."""
        chosen = self.dates >= 0 if mass is None else mass.any(axis=1)
        for date in np.unique(self.dates[chosen]).tolist():
            cohort = self._kept.get(date) or self._cohort(date)
            if (len(self._kept) + 1) * self.time.size <= _KEPT_ENTRIES:
                self._kept[date] = cohort
            yield cohort

    def _estimate(self) -> tuple[Floats, Bools]:
        """The effect in each cell of the treated clusters, and where it is identified."""
        effect, known = np.zeros(self.time.shape), np.zeros(self.time.shape, dtype=bool)
        for cohort in self.cohorts():
            members = cohort.members
            effect[members] = cohort.gap[members]
            known[members] = cohort.known[members] & (cohort.share.any(axis=0) | ~cohort.compared)
        return effect, known

    def _keep_window(self, effect: Floats, known: Bools) -> None:
        """Set `mass` and `effect` to the identified cells inside the window."""
        low, high = self.bounds
        inside = (self.dates >= 0)[:, None] & (self.time >= low) & (self.time <= high)
        if not (inside & self.panel.on).any():
            raise DiDError(
                "No treated cluster is observed under treatment in the window "
                f"{self.options.window!r}. Choose a window that includes event time 0 or later."
            )
        if self.options.balanced:
            inside &= self._complete(inside, known)[:, None]
        elif self.options.bin_ends:
            inside = self._binned(known)
        wanted = inside & self.panel.on
        self.mass = self.weight * (known & inside)
        self.effect = np.where(self.mass > 0, effect, 0)
        self._count_lost(wanted, known)
        self._check_dates()

    def _count_lost(self, wanted: Bools, known: Bools) -> None:
        """Say how many of the `wanted` treated cells have no effect. Warn if most have none."""
        lost, total = int((wanted & ~known).sum()), int(wanted.sum())
        if lost == total:
            raise DiDError(f"No treated cell can be compared with an untreated one. {self.advice}")
        if not lost:
            return
        text = (
            f"The estimate leaves out {lost:,} of the {total:,} treated cells, because the data "
            "have nothing to compare them with."
        )
        if (gone := wanted.any(axis=1) & ~(wanted & known).any(axis=1)).any():
            names = listing(self.panel.clusters[gone].unique(), 5)
            text += f" No cell is left for {counted(int(gone.sum()), self.noun)} ({names})."
        most = 2 * lost > total
        self.messages.append(warning(f"{text} {self.advice}") if most else text)

    def _check_dates(self) -> None:
        """A missing row just before the first treated one hides when the treatment began."""
        unsure = self.mass.any(axis=1) & ~(self.panel.observed & (self.time == -1)).any(axis=1)
        if unsure.any():
            self.messages.append(
                "The period before the first treated one is missing for "
                f"{counted(int(unsure.sum()), f'treated {self.noun}')} "
                f"({listing(self.panel.clusters[unsure].unique(), 5)}). Unless the data have a row "
                "for it, the treatment may have begun earlier than event time 0 says. To set the "
                "date, add that row with its treatment and a missing outcome."
            )

    def _complete(self, inside: Bools, known: Bools) -> Bools:
        """The treated clusters that have an effect at every event time of the window."""
        (low, high), treated = self.bounds, self.dates >= 0
        seen = inside & self.observed & (known | (self.time < 0))
        complete = seen.sum(axis=1) == high - low + 1
        if not complete.any():
            raise DiDError(
                f"balanced=True leaves no treated {self.noun}, because none is observed, with "
                f"controls to compare it with, at every event time from {low} to {high}. Use a "
                "shorter window."
            )
        same = " Each is compared with the same controls throughout." * self.chooses_controls
        self.messages.append(
            f"The estimate uses the treated {self.noun}s that are observed at every event time "
            f"from {low} to {high} ({complete.sum():,} of {treated.sum():,}).{same}"
        )
        return np.asarray(complete)

    def _binned(self, known: Bools) -> Bools:
        """All the treated clusters' cells, with a note on the rows that hold several times."""
        (low, high), inside = self.bounds, np.broadcast_to((self.dates >= 0)[:, None], known.shape)
        times = self.time[inside & known]
        if low == self.base_time and (times < low).any():
            raise DiDError(
                f"With bin_ends=True the window cannot start at the base period, {low}, whose "
                f"effect is zero by construction. Start it at {low - 1}."
            )
        rows = [f"Row {low} averages event times {low} and earlier."] * bool((times < low).any())
        rows += [f"Row {high} averages event times {high} and later."] * bool((times > high).any())
        self.messages += [" ".join(rows)] if rows else []
        return inside

    def averages(self, by: str) -> Averages:
        """The averages by "event_time", "cohort" or "period", or the "overall" one."""
        if by not in self._averages:
            self._averages[by] = Averages(self, by)
        return self._averages[by]

    def again(self, by: str, position: int) -> Callable[[Fit], Fit]:
        """What gives one of the averages from another regression on the same clusters."""
        return partial(average_of, self.estimator, self.options, by=by, position=position)

    def by_cluster(self, values: Floats) -> Floats:
        """Add up the columns of `values`, one for each row of the panel, by cluster."""
        if len(self.owner) == self.fit.n_clusters:
            return values
        return np.add.reduceat(values, run_starts(self.owner), axis=1)

    def comparison(self, averages: Averages) -> Floats:
        """Each cluster's weight as a comparison, as averages by clusters."""
        weight = np.zeros((len(averages.labels), len(self.time)))
        for cohort in self.cohorts(averages.mass):
            averages.add_periods(weight, cohort, cohort.share)
        return weight

    def comparison_error(self, averages: Averages) -> Floats:
        """Each cluster's part of the error as a comparison, as averages by clusters."""
        error = np.zeros((len(averages.labels), len(self.time)))
        for cohort in self.cohorts(averages.mass):
            averages.add_periods(error, cohort, cohort.share * cohort.gap, -1.0 * cohort.compared)
        return error

    def typical_comparisons(self) -> int:
        """The median number of clusters that a treated cell is compared with."""
        counts = np.zeros(self.time.shape)
        for cohort in self.cohorts():
            counts[cohort.members] = np.count_nonzero(self.by_cluster(cohort.share.T), axis=1)
        return int(np.median(counts[(self.mass > 0) & (self.time >= 0)]))

    @cached_property
    def volatility(self) -> Volatility:
        """How much each cluster varies before the first treatment starts."""
        first = self.dates[self.dates >= 0].min()
        return measure_volatility(self.fit.kernel.cells, self.before(first), self.fit.kernel.metric)


#: The counterpart of an estimator for treatments that vary inside clusters, where it has one.
IN_PARTS: dict[type[CellEffects], type[CellEffects]] = {}
#: Its counterpart for a Poisson model, where it has one.
FOR_COUNTS: dict[type[CellEffects], type[CellEffects]] = {}


def cell_effects(estimator: Any, options: StudyOptions, fit: Fit) -> CellEffects:
    """Run an `Estimator` on the data of a regression."""
    kind: type[CellEffects] = estimator._effects
    if fit.family:
        kind = FOR_COUNTS.get(kind, kind)
    if fit.kernel.cells.index.part is not None:
        kind = IN_PARTS.get(kind, kind)
    return kind(estimator, fit, options)


def average_of(
    estimator: Any, options: StudyOptions, fit: Fit, by: str = "overall", position: int = 0
) -> Fit:
    return cell_effects(estimator, options, fit).as_fit(by, position)
