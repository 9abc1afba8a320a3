"""How often each method rejects when placebo treatments are assigned to untreated clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from didinfer.arrays import Floats, ratio
from didinfer.audit.laws import Laws
from didinfer.audit.trials import Trials
from didinfer.errors import DiDError, check_choice, check_integer, check_number, counted
from didinfer.messages import printed
from didinfer.reporting import numerals, plots
from didinfer.reporting.summary import Footnotes, Summary, Table
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Displayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POWER = 0.8
_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8)
_CANNOT_SHOW = (
    "A permutation test such as ct has the right rate on average by construction, so judge it by "
    "its rates for different kinds of cluster. Random placebos cannot reveal correlation among the "
    "clusters that were really treated."
)
_NEEDED = {
    "size": "cluster sizes that vary. Pass size= to from_formula.",
    "volatility": "three or more periods before the placebo treatment, with a varying outcome.",
}


def effect_grid(effect: Any) -> tuple[tuple[float, ...], float | None]:
    """The effects on the power curve, starting at zero, and the one that the table shows."""
    if effect is None:
        return (0.0,), None
    given = np.ravel(effect).tolist()
    for value in given or [None]:
        check_number("effect", value)
    if min(given) < 0 < max(given):
        raise DiDError("The effects must all have one sign. Run placebo() once for each sign.")
    effects = [given[0] * multiple for multiple in _MULTIPLES] if np.ndim(effect) == 0 else given
    return tuple(sorted({0.0, *map(float, effects)}, key=abs)), float(max(given, key=abs))


def describe_laws(laws: Laws, reps: int) -> str:
    """Say how the placebo treatments were drawn."""
    timing = "at one random date" if laws.together else "each at its own random date"
    if laws.copied:
        timing = "with the real timing"
    pool = f"{laws.cells.index.n_clusters:,} untreated clusters"
    if laws.resample:
        pool += " (resampled)"
    text = (
        f"The rates come from {counted(reps, 'placebo treatment')}, each assigned to "
        f"{laws.n_treated:,} of {pool}, {timing}."
    )
    if laws.n_treated == 1 and not laws.resample:
        distinct = laws.cells.index.n_clusters * len(laws.paths)
        text += (
            f" Only {distinct:,} different placebos are possible, so more repetitions add little "
            "information."
        )
    return f"{text} {laws.note}".strip()


def _rates(rejected: Floats) -> tuple[Floats, Floats]:
    """The rejection rates, and the number of placebos for which each could be computed."""
    valid = (~np.isnan(rejected)).sum(axis=0)
    return ratio(np.nansum(rejected, axis=0, dtype=float), valid, np.nan), valid


@dataclass(frozen=True, eq=False, repr=False)
class Placebo(Displayed):
    """How often each method rejects placebo treatments, with no effect and with one added."""

    _trials: Trials
    _labels: tuple[str, ...]
    _effects: tuple[float, ...]
    _effect: float | None
    _alpha: float
    _description: str
    _context: Context

    def to_frame(self) -> pd.DataFrame:
        """The rejection rates, with a row for each method.

        Returns
        -------
        pandas.DataFrame
            ``rejection_rate`` is the rate with no effect, and ``simulation_error`` its standard
            error. ``laws`` and ``failures`` count the placebos that the method could and could
            not test. If an effect was given, there are also ``power``, and
            ``smallest_detectable``, the effect at which power reaches 80%.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> int(placebo.to_frame().loc["ct", "laws"])
        20
        """
        rate, valid = _rates(self._trials.rejected[:, :, 0])
        columns = {
            "rejection_rate": rate,
            "simulation_error": np.sqrt(ratio(rate * (1 - rate), valid, np.nan)),
            "laws": valid,
            "failures": len(self._trials.rejected) - valid,
        }
        if self._effect is not None:
            curve = self.power_curve()
            columns["power"] = curve.loc[self._effect].to_numpy()
            columns["smallest_detectable"] = np.array(
                [_detectable(curve[label]) for label in curve]
            )
        return pd.DataFrame(columns, index=pd.Index(self._labels, name="method"))

    def power_curve(self) -> pd.DataFrame:
        """The rejection rates for each of a range of true effects.

        Returns
        -------
        pandas.DataFrame
            A row for each effect, and a column for each method.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> placebo.power_curve().shape
        (13, 1)
        """
        if self._effect is None:
            raise DiDError("A power curve needs effect= in the call to placebo().")
        index = pd.Index(self._effects, name="effect")
        return pd.DataFrame(
            _rates(self._trials.rejected)[0].T, index=index, columns=list(self._labels)
        )

    def by_size(self, groups: int = 5) -> pd.DataFrame:
        """The rejection rates with no effect, by the mean size of the placebo-treated clusters.

        Parameters
        ----------
        groups : int
            The number of groups, which hold about equally many placebos.

        Returns
        -------
        pandas.DataFrame
            A row for each group, indexed by its median size, and a column for each method.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> placebo.by_size(2).shape
        (2, 1)
        """
        return self._by("size", groups)[0]

    def by_volatility(self, groups: int = 5) -> pd.DataFrame:
        """The rejection rates with no effect, by how noisy the placebo-treated clusters are.

        Volatility is their pre-treatment standard deviation, divided by the median cluster's.

        Parameters
        ----------
        groups : int
            The number of groups, which hold about equally many placebos.

        Returns
        -------
        pandas.DataFrame
            A row for each group, indexed by its median volatility, and a column for each method.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> placebo.by_volatility(2).shape
        (2, 1)
        """
        return self._by("volatility", groups)[0]

    def _by(self, measure: str, groups: int) -> tuple[pd.DataFrame, Floats]:
        """The rates, and the number of different placebos in each group."""
        check_integer("groups", groups, 2)
        values = getattr(self._trials, measure)
        known = values[~np.isnan(values)]
        if not len(known) or np.ptp(known) <= 1e-9 * known.max():
            raise DiDError(f"Rates by {measure} need {_NEEDED[measure]}")
        edges = np.quantile(known, np.arange(1, groups) / groups)
        side: Any = "right" if edges[0] == known.max() else "left"
        group = np.where(np.isnan(values), -1, np.searchsorted(edges, values, side=side))
        members = [group == number for number in np.unique(group[group >= 0])]
        index = pd.Index([np.median(values[m]) for m in members], name=f"treated_{measure}")
        rates = [_rates(self._trials.rejected[member, :, 0])[0] for member in members]
        distinct = np.array([len(np.unique(self._trials.law[member])) for member in members])
        return pd.DataFrame(rates, index=index, columns=list(self._labels)), distinct

    @property
    def _over_rejecting(self) -> list[str]:
        """The methods whose rate with no effect is too high to be simulation error.

        The test is one-sided and binomial, at 1%, on the number of distinct placebo treatments.
        """
        frame = self.to_frame()
        distinct = np.minimum(frame["laws"], len(np.unique(self._trials.law)))
        highest = stats.binom.ppf(0.99, distinct, self._alpha) / distinct
        return list(frame.index[frame["rejection_rate"] > highest])

    def _footnotes(self, label: str) -> list[str]:
        trials = self._trials
        notes = printed(trials.usual_warning(label))
        reasons = [reason for (name, reason), _ in trials.failures.most_common() if name == label]
        chosen = [
            f"{choice} ({n:,})"
            for (name, choice), n in trials.choices.most_common()
            if name == label
        ]
        notes += [
            f"Some placebos could not be tested. The most common reason was: {reason}"
            for reason in reasons[:1]
        ]
        return [*notes, f"It chose {', '.join(chosen)}."] if chosen else notes

    def summary(self) -> Summary:
        """The rejection rates as a table.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> placebo.summary().title
        'Rejection rates for placebo treatments'
        """
        frame, footnotes = self.to_frame(), Footnotes()
        columns: dict[str, list[Any]] = {
            "Method": [
                f"{label} {footnotes.mark(self._footnotes(label))}".strip() for label in frame.index
            ],
            "Rejection rate": [*map(numerals.percent, frame["rejection_rate"])],
            "Sim. error": [*map(numerals.percent, frame["simulation_error"])],
        }
        notes = [
            f"{self._description} A test of level {self._alpha:g} should reject "
            f"{numerals.percent(self._alpha)}."
        ]
        for measure, low, high, most in (
            ("size", "Small", "Large", "smallest and largest"),
            ("volatility", "Stable", "Volatile", "least and most volatile"),
        ):
            values = getattr(self._trials, measure)
            if len(np.unique(values[~np.isnan(values)].round(6))) > 2:
                thirds = self._by(measure, 3)[0]
                columns[low] = [*map(numerals.percent, thirds.iloc[0])]
                columns[high] = [*map(numerals.percent, thirds.iloc[-1])]
                notes.append(
                    f"{low} and {high} are the rates in the thirds of the placebos that have the "
                    f"{most} treated clusters."
                )
        if self._effect is not None:
            decimals = numerals.decimals_for(self._effects)
            columns[f"Power at {self._effect:g}"] = [*map(numerals.percent, frame["power"])]
            columns["Detectable"] = [
                numerals.number(value, decimals) for value in frame["smallest_detectable"]
            ]
            notes.append(
                f"Detectable is the smallest effect with {POWER:.0%} power, and is blank if it is "
                f"beyond {self._effects[-1]:g}. Power means little if a method rejects too often."
            )
        columns["Failures"] = [*map(numerals.count, frame["failures"])]
        table = Table(list(zip(*columns.values())), "l" + "r" * (len(columns) - 1), list(columns))
        return Summary(
            "Rejection rates for placebo treatments",
            [table],
            [*footnotes.lines, *notes, _CANNOT_SHOW, *self._context.lines(())],
        )

    def plot(self, kind: str = "rates", ax: Axes | None = None) -> Axes:
        """Plot the rejection rates.

        Parameters
        ----------
        kind : {"rates", "size", "volatility", "power"}
            The rates with no effect; those rates by the size or the volatility of the clusters;
            or the power curves, on which the methods that over-reject are marked.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, sizes=range(20, 51))
        >>> results = DiD.from_formula("y ~ treat | unit + period", data, size="size")
        >>> placebo = results.placebo(["ct"], reps=20, effect=0.5)
        >>> placebo.plot("power").get_xlabel()
        'True effect'
        """
        check_choice("kind", kind, ("rates", "size", "volatility", "power"))
        if kind in _NEEDED:
            rates, laws = self._by(kind, 5 if len(np.unique(self._trials.law)) >= 200 else 3)
            label = {"size": "Cluster size", "volatility": "Relative pre-treatment volatility"}[
                kind
            ]
            return plots.grouped_rates(
                ax, rates, laws, self._alpha, f"{label} (median of each group)"
            )
        if kind == "power":
            curve = self.power_curve()
            rising = (curve.min(axis=1) < 0.99).sum() + 1
            return plots.rates(
                ax,
                curve.iloc[: max(rising, 2)],
                POWER,
                "True effect",
                "Rejection rate",
                flagged=dict.fromkeys(self._over_rejecting, "over-rejects"),
            )
        frame = self.to_frame().dropna(subset="rejection_rate")
        rate, margin = frame["rejection_rate"], 1.96 * frame["simulation_error"]
        bars = pd.DataFrame(
            {"estimate": rate, "lower": (rate - margin).clip(lower=0), "upper": rate + margin}
        )
        flagged = [bool(self._trials.usual_warning(label)) for label in frame.index]
        return plots.intervals(
            ax, bars, flagged, self._alpha, "Rejection rate, with 95% simulation interval"
        )


def _detectable(power: pd.Series) -> float:
    """Where the curve first reaches the target, by interpolation; NaN if it never does."""
    reached = np.flatnonzero(power.to_numpy() >= POWER)
    if not len(reached):
        return np.nan
    around = power.iloc[max(reached[0] - 1, 0) : reached[0] + 1]
    return float(np.interp(POWER, around.to_numpy(), around.index))
