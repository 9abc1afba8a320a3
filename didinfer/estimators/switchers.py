"""De Chaisemartin and D'Haultfoeuille (2024): doses, and treatments that switch off.

Event time 0 is a cluster's first change of treatment. Its effect is its change in the outcome since
the base period, less the mean change of the clusters that began with the same treatment and have
not yet changed, times the sign of its own change.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from didinfer.algebra.coarsening import cohort_effect
from didinfer.arrays import Floats, combine, compress, ratio
from didinfer.cells.cells import Cells
from didinfer.cells.panel import Panel
from didinfer.errors import DiDError, check_choice, counted
from didinfer.estimators.differences import DifferenceEffects
from didinfer.estimators.effects import Cohort
from didinfer.estimators.gaps import GapEffects
from didinfer.estimators.protocol import Estimator
from didinfer.estimators.untreated import UntreatedFit
from didinfer.fit.changes import Changes, ChangesFit
from didinfer.fit.fit import Fit


class SwitcherEffects(GapEffects, DifferenceEffects):
    """The plain event study of "has changed", with comparisons kept within each first treatment.

    Attributes
    ----------
    start, sign
        By cluster, a code for its first treatment, and the direction of its first change.
    dose
        The panel of the treatment's distance from its first value.
    """

    purpose = "estimator='switchers'"
    advice = (
        "Each needs its cluster's base period, and clusters that began with the same treatment and "
        "have not yet changed it. If few clusters begin with the same dose, round the dose."
    )

    def _read_rows(self) -> tuple[Cells, Panel]:
        """The cells with a treatment that is one from a cluster's first change on."""
        cells, panel = self.fit.kernel.cells, self.fit.panel
        panel.require_whole(self.purpose, "infer()")
        panel.require_order(self.purpose)
        rows, scale = np.arange(self.fit.n_clusters), np.abs(panel.treatment).max()
        first = panel.treatment[rows, panel.observed.argmax(axis=1)]
        moved = (panel.treatment - first[:, None]) * panel.observed
        moved *= np.abs(moved) > 1e-12 * scale
        above, below = (np.maximum.accumulate(s * moved > 0, axis=1) for s in (1, -1))
        changed, self._crossed = above | below, above & below & panel.observed
        self.start = np.unique((first / scale).round(11), return_inverse=True)[1]
        self.sign, self.dose = np.sign(moved[rows, changed.argmax(axis=1)]), np.abs(moved)
        if not (changed.any(axis=0) & (panel.observed & ~changed).any(axis=0)).any():
            raise DiDError(
                f"{self.purpose} compares with clusters whose treatment has not yet changed, but "
                "all the clusters change in the same period. Use infer()."
            )
        recoded = cells.with_means(0, 1.0 * changed.take(cells.index.slot))
        return recoded, Panel(recoded)

    def _prepare(self) -> None:
        super()._prepare()
        self._cohort_code = combine([compress(self.dates + 1)[0], self.start, 1 * (self.sign > 0)])
        if count := int(self._crossed.sum()):
            # These cells are not wanted at all, so they must not count as lacking a comparison.
            self.panel.on = self.panel.on & ~self._crossed
            self.observed = self.observed & ~self._crossed
            self.messages.append(
                f"The estimate leaves out {counted(count, 'cell')} of clusters whose treatment has "
                "by then been both above and below its first value, since their effects have no "
                "clear sign."
            )

    def _net_of_covariates(self) -> Floats:
        """The coefficients come from the cells before any change, by first treatment and period."""
        cells, index = self.model, self.model.index
        if len(cells.names) == 2:
            return cells.means[:, -1]
        index = replace(index, effects=(*index.effects, cohort_effect(index, self.start)))
        used = self.untreated.ravel()[index.slot]
        return UntreatedFit(replace(cells, index=index), self.fit.kernel.sample, used).adjusted

    def cohorts(self, mass: Floats | None = None) -> Iterator[Cohort]:
        """A cohort shares its date, its first treatment and the direction of its change."""
        last = np.where(self.dates >= 0, self.dates, self.clock[-1] + 1)
        latest = np.zeros(len(last), dtype=int)
        np.maximum.at(latest, self.start, last)
        chosen = (last < latest[self.start]) if mass is None else mass.any(axis=1)
        rows = np.flatnonzero(chosen)
        rows = rows[np.unique(self._cohort_code[rows], return_index=True)[1]]
        for date in np.unique(self.dates[rows]).tolist():
            plain = next(super().cohorts(1.0 * (self.dates == date)[:, None]))
            for row in rows[self.dates[rows] == date]:
                share = plain.share * (self.start == self.start[row])[:, None]
                share *= ratio(np.ones(1), share.sum(axis=0))
                members = np.flatnonzero(self._cohort_code == self._cohort_code[row])
                known = (share > 0) & (share < 1 - 1e-9)
                known[members] = plain.known[members]
                # Dividing by one less its share leaves a control out of its own comparison.
                gap = plain.gap - np.einsum("it,it->t", share, plain.gap)
                gap = ratio(self.sign[row] * gap, (1 - share) * known)
                yield Cohort(members, gap, known, share, plain.compared)

    @cached_property
    def mean_dose(self) -> float:
        """The mean absolute change in the treatment, over the cells of the overall effect."""
        return float((self.averages("overall").mass * self.dose).sum())

    def as_fit(self, by: str = "overall", position: int = 0) -> Fit:
        """``by="per_unit"`` gives the overall effect divided by `mean_dose`."""
        if by != "per_unit":
            return super().as_fit(by, position)
        averages, dose = self.averages("overall"), self.mean_dose
        if not dose > 0:
            raise DiDError(
                "There is no effect per unit of treatment, because the treatment is back at its "
                "first value in every cell of the window. Start the window at event time 0."
            )
        whole = averages.average(0)

        def placebos() -> Changes:
            found = self._placebos(averages, 0)
            return replace(found, errors=found.errors / dose)

        average = replace(
            whole,
            estimate=whole.estimate / dose,
            influence=lambda: whole.influence() / dose,
            again=self.again(by, 0),
        )
        return ChangesFit(average, placebos)

    @property
    def description(self) -> str:
        when = "have not yet changed" if self.estimator.controls == "not_yet" else "never change"
        return (
            "Event time 0 is a cluster's first change of treatment. Each effect is the change "
            f"since event time {self.base_time}, less the change in clusters that began with the "
            f"same treatment and {when} it. The sign is reversed where the treatment fell. The "
            "effect per unit is the overall effect over the mean absolute change in the treatment."
        )


@dataclass(frozen=True, kw_only=True)
class Switchers(Estimator):
    """`controls` is "not_yet" or "never", and `base` is the event time that changes start from."""

    name = "switchers"
    _effects = SwitcherEffects

    controls: str = "not_yet"
    base: int | None = None

    def __post_init__(self) -> None:
        check_choice("controls", self.controls, ("never", "not_yet"))
