"""The joint distribution of an event study's errors.

An average over many treated clusters uses their own variance. For the others, each treated cluster
borrows one whole path from a donor, rescaled for volatility and size.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from didinfer import limits
from didinfer.arrays import Bools, Floats, Ints, gram_root, group_sum, ratio
from didinfer.errors import DiDError
from didinfer.estimators.events import Cohort, EventEffects, Targets
from didinfer.inference.draws import Draws, largest, rank_needed, rank_pvalue
from didinfer.inference.joint import JointTest
from didinfer.inference.picks import ControlsNeeded, check_reps
from didinfer.inference.reference import Reference, StudentT
from didinfer.methods.volatility import pooling_for, relative_variance, size_scale

MANY = 8
"""The effective number of treated clusters from which an average uses their own variance."""
_ENOUGH_DONORS = 20


class Bands:
    """Tests of each average, and of all together.

    Attributes
    ----------
    estimates, counts, spread, df
        By average: the effect, its treated clusters, its error's deviation, and the degrees of
        freedom of that.
    own : ndarray of bool
        The averages that use their treated clusters' own variance.
    n_donors : int or None
        The fewest donors of any treated cluster, if the averages need donors.
    """

    def __init__(self, study: EventEffects, targets: Targets, reps: int, seed: int) -> None:
        check_reps(reps)
        limits.check_limit(
            "reps times effects", reps * len(targets.labels), limits.ENTRIES // 4, "Lower reps."
        )
        self._study, self._targets, self._reps, self._seed = study, targets, reps, seed
        self.labels, share = targets.labels, targets.by_cluster(1.0)
        effects = targets.by_cluster(study.effect)
        self.estimates = effects.sum(axis=0)
        self.counts = np.count_nonzero(share, axis=0)
        self.own = (share**2).sum(axis=0) <= 1 / MANY + 1e-9
        noise = effects if targets is study.by_time else effects - targets.by_cluster(study.profile)
        noise = _unshrunk(noise - share * noise.sum(axis=0), share)
        error, weight = study.comparison_error(targets)
        error = _unshrunk(error, weight)
        self._influence = (noise + error)[:, self.own]

        self.notes: list[str] = []
        self._rng = np.random.default_rng(seed)
        self._borrow()
        treated = np.where(self.own, (noise**2).sum(axis=0), self._borrowed)
        compared = (error**2).sum(axis=0)
        variance = treated + compared
        variance[self.own] = (self._influence**2).sum(axis=0)
        if variance.min() <= 1e-20 * variance.max() or not treated.all():
            raise DiDError(
                "In some periods all the clusters change alike, so the effects there have no "
                "variance. Narrow the window."
            )
        self.spread = np.sqrt(variance)
        free = np.where(self.own, _free(share), (self.n_donors or 2) - 1), _free(weight)
        by_design = (share**2).sum(axis=0), (weight**2).sum(axis=0)
        self.df = np.minimum(_welch((treated, compared), free), _welch(by_design, free))
        self.df = np.where(self.own, self.df, np.minimum(self.df, free[0]))

    def _borrow(self) -> None:
        """Add up the treated clusters' borrowed errors: their variance, and draws of them."""
        self._borrowed, sizes = np.zeros(len(self.labels)), []
        self._draws = np.zeros((len(self.labels), self._reps))
        for code, errors in () if self.own.all() else self._donor_tables():
            sizes.append(errors.shape[1])
            self._borrowed[code] += np.einsum("ad,ad->a", errors, errors) / sizes[-1]
            self._draws[code] += errors.take(self._rng.integers(sizes[-1], size=self._reps), axis=1)
        self.n_donors = min(sizes, default=None)
        self._single = len(sizes) == 1 and not self.own.any()
        if self._single:
            self._draws = errors
        self.notes = list(dict.fromkeys(self.notes))

    def _donor_tables(self) -> Iterator[tuple[Ints, Floats]]:
        """For each treated cluster: some averages, and its error in them as each donor has it."""
        study, targets = self._study, self._targets
        mass = targets.mass * ~self.own[targets.code]
        affected = (study.mass * ~study.untreated).any(axis=1)
        pool, values = ~affected & ~study.always, study.values
        borrowed = pool.sum() < (_ENOUGH_DONORS if affected.sum() >= 10 else 2)
        if borrowed:
            self.notes.append("The treated clusters lend their paths too, net of the mean effects.")
            pool, values = ~study.always, values - study.profile * ~study.untreated
        # Treated cells without an estimate still hold their effect.
        by_groups = self._group_factor()
        clean = (study.untreated | (study.mass > 0)) & (by_groups > 0)
        rng = np.random.default_rng([self._seed, 1])
        for cohort in study.cohorts(mass):
            gap = study.changes(cohort.start, values)[0] - cohort.centre if borrowed else cohort.gap
            periods = mass[cohort.members].any(axis=0)
            seen = clean & (cohort.length > 0) & periods
            donors = self._donors(cohort, seen & pool[:, None], periods)
            unit = ratio(_unshrunk(gap, cohort.share) * seen, np.sqrt(cohort.length * by_groups))
            h = self._scale(cohort, unit, seen, donors)
            xi = self._filled((unit / h)[donors], seen[donors], periods, rng)
            for member in cohort.members[mass[cohort.members].any(axis=1)]:
                scale = h[member] * np.sqrt(cohort.length[member] * by_groups[member])
                yield targets.gather(cohort, xi, mass[member] * scale)

    def _donors(self, cohort: Cohort, seen: Bools, periods: Bools) -> Bools:
        """The other clusters that have half of the periods; failing those, any of them."""
        count = seen.sum(axis=1)
        count[cohort.members] = 0
        for donors in (2 * count >= periods.sum(), count > 0):
            if (seen[donors].sum(axis=0) >= 2).any():
                return np.asarray(donors)
        raise DiDError(
            "Fewer than two other clusters have the periods to stand in for "
            f"{self._study.fit.panel.clusters[cohort.members[0]]}, so its effects have no "
            "variance. Drop that cluster, or use infer()."
        )

    def _group_factor(self) -> Floats:
        """How effects such as ``region^year`` change each cell's variance, beside period effects.

        They take from the cells that they are fitted on, and add their own error to the others.
        """
        study, panel = self._study, self._study.fit.panel
        if panel.n_groups == 1:
            return np.ones((len(study.weight), 1))
        weight, factors = study.weight * study.comparable, []
        finest = max(panel.groups, key=lambda group: group.levels).codes
        for codes in (finest, 0 * finest):
            share = ratio(weight, group_sum(codes, weight, codes.max() + 1)[codes])
            added = group_sum(codes, share**2, codes.max() + 1)[codes]
            factors.append(1 - 2 * share + added)
        return ratio(factors[0] * (factors[0] > 1e-9), factors[1])

    def _scale(self, cohort: Cohort, unit: Floats, seen: Bools, donors: Bools) -> Floats:
        """``h`` by cluster and period."""
        size, by_size = self._study.fit.panel.cluster_size, None
        if size is not None:
            squares = ratio(unit**2, (unit[donors] ** 2).mean(axis=0)).sum(axis=1)
            squares = ratio(squares, seen.sum(axis=1))
            by_size = size_scale(
                self._study.volatility, squares[None], 1 / size[None], donors[None]
            )
        volatility = self._study.volatility
        pooling = pooling_for(volatility.df)
        after, notes = relative_variance(volatility, by_size, pooling)
        # Leads are the very periods that measure volatility, so they need little pooling. A real
        # pre-trend would pass for volatility, were there no limit to that.
        before = relative_variance(volatility, by_size, pooling / 3, cap=donors)[0]
        self.notes += notes
        lead = np.arange(unit.shape[1]) < cohort.start - self._study.options.anticipation
        return np.sqrt(np.where(lead, before.T, after.T))

    def _filled(self, xi: Floats, seen: Bools, periods: Bools, rng: np.random.Generator) -> Floats:
        """A period that under two donors have takes the nearest one's values."""
        enough = np.flatnonzero(seen.sum(axis=0) >= 2)
        for period in np.flatnonzero(periods & ~seen.all(axis=0)):
            source, lacking = enough[np.abs(enough - period).argmin()], ~seen[:, period]
            xi[lacking, period] = rng.choice(xi[seen[:, source], source], lacking.sum())
            self.notes.append("Some donors lack periods, and take another donor's value there.")
        return xi

    @cached_property
    def _standard(self) -> Floats:
        """Draws of each error over its estimated spread, a row for each average."""
        rng, draws = self._rng, ratio(self._draws, np.sqrt(self._borrowed)[:, None])
        if self._single:
            return draws
        if self.own.any():
            unit = self._influence / self.spread[self.own]
            root = gram_root(unit.T @ unit)
            draws[self.own] = root.T @ rng.standard_normal((len(root), self._reps))
        df = self.df[self.df < 200, None]
        draws[self.df < 200] /= np.sqrt(rng.chisquare(df, (len(df), self._reps)) / df)
        return draws

    @cached_property
    def _extreme(self) -> Floats:
        standard = np.abs(self._standard)
        if self._single:
            # Ranks are already right for one time. For the band, a donor must not set its own
            # scale.
            n = standard.shape[1]
            return np.asarray(standard * np.sqrt((n - 1) / np.maximum(n - standard**2, 1e-9)))
        return standard

    def pointwise(self, position: int) -> Reference:
        estimate, spread = self.estimates[position], self.spread[position]
        if self.own[position]:
            return StudentT(estimate, spread**2, self.df[position])
        advice = ControlsNeeded("tuples", 1, self._reps, self._single)
        return Draws(estimate, self._standard[position] * spread, advice=advice)

    def band(self, alpha: float) -> Floats:
        """Half-widths that hold for all the averages together."""
        extremes = self._extreme.max(axis=0)
        return np.asarray(largest(extremes, rank_needed(alpha, len(extremes))) * self.spread)

    def joint_test(self, chosen: Bools) -> JointTest:
        """Rank the largest standardised effect among those of the draws."""
        statistic = float(np.abs(self.estimates / self.spread)[chosen].max())
        pvalue = rank_pvalue(statistic, self._extreme[chosen].max(axis=0))
        return JointTest(
            statistic, None, pvalue, ["The statistic is the largest standardised lead."]
        )


def _unshrunk(residuals: Floats, share: Floats) -> Floats:
    """A mean takes each cluster's own share of its noise."""
    return np.asarray(residuals * (share < 1 - 1e-9) / np.sqrt(np.maximum(1 - share, 1e-9)))


def _free(share: Floats) -> Floats:
    """The degrees of freedom of a weighted mean's variance."""
    squares = share**2
    return np.maximum(ratio(squares.sum(axis=0) ** 2, (squares**2).sum(axis=0)) - 1, 1)


def _welch(variances: tuple[Floats, Floats], free: tuple[Floats, Floats]) -> Floats:
    first, second = variances
    return ratio((first + second) ** 2, first**2 / free[0] + second**2 / free[1], 1.0)
