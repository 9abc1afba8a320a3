"""Averages of the treated cells' effects: overall, or by event time, cohort or period."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from didinfer.arrays import Floats, Ints, compress, ratio
from didinfer.fit.average import Average

if TYPE_CHECKING:
    from didinfer.estimators.effects import CellEffects, Cohort


class Averages:
    """Weighted averages of a study's effects.

    Attributes
    ----------
    labels
        What each average is for: an event time, or the position of a date or of a period.
    code, mass
        For each cell, the average that it belongs to and its weight there.
    """

    def __init__(self, study: CellEffects, by: str) -> None:
        self._study, self._by = study, by
        keys = {"cohort": study.dates[:, None], "period": study.clock}
        keys |= {"event_time": study.time.clip(*study.bounds), "unbinned": study.time}
        mass = study.mass if by in ("event_time", "unbinned") else study.mass * (study.time >= 0)
        # Only the treated clusters have effects, and they may be a small part of the panel.
        self._cells = cells = np.nonzero(mass)
        self._codes, self.labels = compress(np.broadcast_to(keys.get(by, 0), mass.shape)[cells])
        self._mass = mass[cells] / np.bincount(self._codes, mass[cells])[self._codes]
        self.code, self.mass = np.zeros(mass.shape, dtype=np.intp), np.zeros(mass.shape)
        self.code[cells], self.mass[cells] = self._codes, self._mass
        self.estimates = self._mean(study.effect)
        self.share = self._by_cluster(np.ones(mass.shape))

    def _mean(self, values: Floats) -> Floats:
        return np.bincount(self._codes, self._mass * values[self._cells])

    def _by_cluster(self, values: Floats) -> Floats:
        """Each cluster's weighted sum in each average, as averages by clusters."""
        n, k = len(self.code), len(self.labels)
        place = self._codes * n + self._cells[0]
        sums = np.bincount(place, self._mass * values[self._cells], k * n)
        return self._study.by_cluster(sums.reshape(k, n))

    def as_matrix(self, mass: Floats, slot: Ints) -> sparse.csr_array:
        """The weights `mass` of cells at the flat positions `slot`, as cells by averages."""
        cells = np.flatnonzero(mass)
        places = cells, self.code.take(slot[cells])
        return sparse.csr_array((mass[cells], places), (len(mass), len(self.labels)))

    def add_periods(
        self, total: Floats, cohort: Cohort, values: Floats, factor: Floats | float = 1.0
    ) -> None:
        """Add each period's column of `values` to the average that holds the cohort's cells."""
        mass = self.mass[cohort.members].sum(axis=0) * factor
        periods = np.flatnonzero(mass)
        code, rows = compress(self.code[cohort.members].max(axis=0)[periods])
        weights = np.zeros((len(rows), len(mass)))
        weights[code, periods] = mass[periods]
        total[rows] += weights @ values.T

    def mass_of(self, position: int) -> Floats:
        return np.asarray(self.mass * (self.code == position))

    @cached_property
    def noise(self) -> Floats:
        """Each effect less the mean effect at its event time. It has mean zero in each average."""
        binned = self._study.options.bin_ends
        by_time = self._study.averages("unbinned" if binned else "event_time")
        noise = self._study.effect - by_time.estimates[by_time.code]
        if self._by == "overall" or (binned and self._by == "event_time"):
            # Means by event time take more of a cluster's noise than one mean would.
            owner = self._study.owner[:, None]
            left = [1 - each.share[each.code, owner] for each in (self, by_time)]
            noise = noise * np.sqrt(ratio(np.maximum(left[0], 0), left[1] * (left[1] > 1e-9)))
        return np.asarray((noise - self._mean(noise)[self.code]) * (self.mass > 0))

    @cached_property
    def comparison(self) -> Floats:
        return self._study.by_cluster(self._study.comparison(self))

    @cached_property
    def _influence(self) -> Floats:
        study = self._study
        return self._by_cluster(self.noise) + study.by_cluster(study.comparison_error(self))

    def _influence_of(self, position: int) -> Floats:
        return np.asarray(self._influence[position])

    def average(self, position: int) -> Average:
        study = self._study
        return Average(
            study.fit,
            float(self.estimates[position]),
            self.share[position],
            self.comparison[position],
            partial(self._influence_of, position),
            study.again(self._by, position),
        )
