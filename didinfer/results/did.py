"""The fitted model: a thin front over the other stages."""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.cells.design import Design, describe
from didinfer.cells.sample import require_rows
from didinfer.errors import DiDError, counted, unknown, warn, warn_all
from didinfer.estimators.cluster_effects import ClusterEffects
from didinfer.estimators.differences import Differences
from didinfer.estimators.effects import cell_effects
from didinfer.estimators.imputation import Imputation
from didinfer.estimators.protocol import Estimator, get_estimator
from didinfer.estimators.regression.estimation import Estimation
from didinfer.estimators.regression.hausman import with_deviations
from didinfer.estimators.study_options import StudyOptions, Window
from didinfer.estimators.synthetic import Synthetic as SyntheticEstimator
from didinfer.fit.fit import Fit
from didinfer.inference.constraints import read_constraints
from didinfer.inference.joint import JointTest
from didinfer.inference.method import (
    BUILT_IN,
    InferenceMethod,
    build_reference,
    caveats,
    gives_covariance,
    tests_jointly,
)
from didinfer.inference.picks import Seed, check_reps, integer_seed
from didinfer.inference.registry import get_method, option_names
from didinfer.messages import Level, texts
from didinfer.parallel import Workers
from didinfer.reporting.summary import Summary
from didinfer.results.descriptive import Description
from didinfer.results.descriptive import describe as describe_groups
from didinfer.results.diagnosis import Diagnosis, diagnose
from didinfer.results.estimate import Method
from didinfer.results.event_study import EventStudy
from didinfer.results.inference import Hypothesis, run_method
from didinfer.results.regression import model_summary
from didinfer.results.regression.cov_types import read_cov_type, with_groups
from didinfer.results.regression.familiar import Familiar
from didinfer.results.shared.context import Context, dropped_notes
from didinfer.results.shared.maketables import Tabled
from didinfer.results.study import Study
from didinfer.results.synthetic import Synthetic
from didinfer.results.unit_effects import UnitEffects
from didinfer.results.wald import WaldTest
from didinfer.thresholds import PRETREND_PERIODS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StudyT = TypeVar("StudyT", bound=Study)


def _checked_seed(alpha: float, reps: int, seed: Seed) -> int:
    Hypothesis(alpha=alpha)
    check_reps(reps)
    return integer_seed(seed)


def _with_draws(method: Any, reps: int, seed: int, usual_reps: int = 9999) -> InferenceMethod:
    """A method that is given by name takes the call's `reps` and `seed`, if it has them."""
    if isinstance(method, InferenceMethod):
        return method
    given, known = {"reps": (reps, usual_reps), "seed": (seed, 0)}, option_names(method)
    return get_method(
        method, **{n: v for n, (v, usual) in given.items() if n in known and v != usual}
    )


@dataclass(frozen=True, eq=False, repr=False)
class DiDResults(Familiar, Tabled):
    """A fitted model, from `DiD.from_formula`. It is immutable and can be pickled.

    Attributes
    ----------
    formula : str
    params : pandas.Series
        The coefficients, with the treatment first. After a first step, both steps'.
    resid, fittedvalues : pandas.Series
        They add up to the outcome, and are on the input's index; NaN for dropped rows.
    bse, tvalues, pvalues : pandas.Series
        As in the summary. Where a method has no standard error, the first two are NaN.
    nobs : int
    design : Design
    """

    _estimation: Estimation
    formula: str
    _dropped: Mapping[str, int]
    _messages: tuple[str, ...]
    _method: InferenceMethod | None = None

    @property
    def _fit(self) -> Fit:
        return self._estimation.fit

    @cached_property
    def _context(self) -> Context:  # type: ignore[override]
        estimation = self._estimation
        design = describe(
            estimation.cells, lambda: self._fit.panel, self._dropped, estimation.collinear
        )
        messages = (*self._messages, *dropped_notes(design), *estimation.notes)
        return Context(
            design, self.nobs, estimation.estimator.first_step, messages, estimation.label
        )

    @property
    def params(self) -> pd.Series:
        found = pd.Series(self._estimation.coefficients, name="estimate")
        if self._method and not gives_covariance(self._method):  # It may have its own estimate.
            with contextlib.suppress(DiDError):
                found.iloc[0] = self._default_test.estimate
        return found

    @property
    def nobs(self) -> int:
        return int(self._estimation.cells.index.count.sum())

    @property
    def design(self) -> Design:
        return copy.deepcopy(self._context.design)

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        sample = require_rows(self._estimation.sample, name)
        full = np.full(len(sample.table), np.nan)
        full[slice(None) if sample.rows is None else sample.rows] = values
        return pd.Series(full, index=sample.table.index, name=name)

    @property
    def resid(self) -> pd.Series:
        return self._by_row(self._estimation.row_residuals(), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        outcome = require_rows(self._estimation.sample, "fittedvalues").columns[-1]
        return self._by_row(outcome - self._estimation.row_residuals(), "fittedvalues")

    def fit(
        self,
        method: Method | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> DiDResults:
        """The same estimates with another default method; without arguments, these results.

        Parameters
        ----------
        method : str or InferenceMethod, optional
            With its `options`. It tests the covariates too, if it can.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            As in statsmodels, in place of `method`. ``cov_kwds["groups"]`` may hold one or two
            columns, by name or as values. Tests always `use_t`.
        """
        if cov_type is None and cov_kwds is not None:
            raise DiDError("cov_kwds needs a cov_type, such as 'cluster'.")
        if cov_type is not None and method is not None:
            raise DiDError("method and cov_type both choose the test. Pass one of them.")
        if use_t is not None and not use_t:
            raise DiDError("use_t=False is not offered: tests use t, on the method's own df.")
        if cov_type is not None:
            method, implied = read_cov_type(cov_type, cov_kwds)
            options = implied | options
        if method is None and not options:
            return self
        known = option_names((self._method or "auto") if method is None else method)
        for name in options.keys() - known if method is None else ():
            raise unknown("keyword of fit():", name, ["method", "cov_type", "cov_kwds", *known])
        estimation = self._estimation
        if options.get("cluster") is not None and "cluster" in known:
            estimation, options["cluster"] = with_groups(estimation, options["cluster"])
        results = replace(self, _estimation=estimation, _method=self._chosen(method, **options))
        _ = results._default_test  # It fails or warns in the call, not on a later look.
        return results

    def remove_data(self) -> DiDResults:
        """These results without the data frame, for sharing. The originals keep it.

        They still hold each cell's means of the model's variables, and the clusters' labels.
        """
        light = replace(self, _estimation=self._estimation.with_sample(None))
        if self._method is not None:
            try:
                build_reference(self._method.delegate(light._fit, 0.05)[0], light._fit)
            except DiDError as error:
                warn(f"The default method no longer runs; fit() can choose another. {error}")
        return light

    def _for_term(self, term: str | None) -> Fit:
        fit, first = self._fit, self._estimation.first
        if first is not None and term in self._estimation.coefficients and term not in fit.names:
            raise DiDError(
                f"{term!r} belongs to the first step, which has no inference. Fit without "
                "first_step=."
            )
        return super()._for_term(term)

    def _constraints(self, constraints: Any, joint: bool = True) -> tuple[Floats, Floats]:
        """On the last step's coefficients."""
        names = list(self._estimation.coefficients)
        matrix, values = read_constraints(constraints, names, self._estimation.collinear, joint)
        for name in np.array(names)[matrix.any(axis=0)]:
            self._for_term(str(name))
        return matrix[:, [names.index(name) for name in self._fit.names]], values

    def wald_test(self, constraints: Any, method: Method | None = None, **options: Any) -> WaldTest:
        """Test linear constraints jointly.

        `constraints` is text such as ``"a = 0, b = c"``, a matrix ``C`` with a column for each of
        `params`, or ``(C, d)`` for ``C @ params = d``. `method` is ``"wild"`` or any that gives
        a covariance. Unless `fit` chose one such, it is ``"cr2"``: the approximate Hotelling test.
        """
        if method is None:
            method = self._method if self._method and tests_jointly(self._method) else "cr2"
        matrix, values = self._constraints(constraints)
        text = constraints if isinstance(constraints, str) else counted(len(values), "constraint")
        return self._joint(self._fit, matrix, values, text, get_method(method, **options))

    def hausman(self, method: Method = "cr2", **options: Any) -> WaldTest:
        """Test that the first effect is uncorrelated with the regressors, as if it were random."""
        fit, matrix = with_deviations(self._estimation)
        text = "random against fixed effects"
        return self._joint(fit, matrix, np.zeros(len(matrix)), text, get_method(method, **options))

    def _joint(
        self, fit: Fit, matrix: Floats, values: Floats, text: str, method: InferenceMethod
    ) -> WaldTest:
        fit.require_noise()
        test, terms = (
            JointTest(*method.joint_test(fit, matrix, values)),
            np.flatnonzero(matrix.any(axis=0)),
        )
        warnings = tuple(
            dict.fromkeys(c for term in terms for c in caveats(method, fit.for_term(int(term))))
        )
        warn_all(warnings, method.name)
        return WaldTest(method.name, text, len(values), test, warnings, self._context)

    def unit_effects(
        self, method: Method | None = None, *, alpha: float = 0.05, reps: int = 9999, seed: Seed = 0
    ) -> UnitEffects:
        """Estimate and test an effect for each treated cluster.

        Parameters
        ----------
        method : str or InferenceMethod, optional
            It tests each effect. The default is ``"auto"``. The names ``"ct"`` and ``"fp"`` draw
            from the control clusters alone, as Conley and Taber do for these effects.
        alpha : float
            One minus the coverage of the intervals.
        reps, seed : int
            The number of random draws, and their seed.

        Returns
        -------
        UnitEffects
            It has ``params``, ``to_frame``, ``combine``, ``wald_test``, ``summary`` and ``plot``.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(3, 40))
        >>> len(results.unit_effects().params)
        3
        """
        seed = _checked_seed(alpha, reps, seed)
        # A single cluster's draws are always enumerated.
        chosen = _with_draws(method or "auto", max(reps, self._fit.n_clusters), seed)
        if isinstance(method, str) and chosen.name in ("ct", "fp"):
            chosen = get_method(chosen, variant="controls")
        found = UnitEffects(ClusterEffects(self._fit), chosen, alpha, reps, seed, self._context)
        warn_all(found.warnings, "unit_effects")
        return found

    def _study(
        self,
        kind: type[StudyT],
        estimator: Estimator,
        options: StudyOptions,
        method: InferenceMethod,
        alpha: float = 0.05,
        reps: int = 9999,
        seed: int = 0,
    ) -> StudyT:
        with self._context.explaining():
            effects = cell_effects(estimator, options, self._fit)
        context = self._context.of(estimator._label)
        return kind(self._estimation, context, effects, method, alpha, reps, seed)

    def event_study(
        self,
        *,
        estimator: str | Estimator = "differences",
        controls: str | None = None,
        base: int | None = None,
        anticipation: int = 0,
        window: Window = None,
        balanced: bool = False,
        bin_ends: bool = False,
        method: Method = "auto",
        alpha: float = 0.05,
        reps: int = 9999,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> EventStudy:
        """Estimate the effects by periods since treatment, with tests for even one treated cluster.

        Parameters
        ----------
        estimator : str or Estimator
            ``"differences"`` compares changes since a base period. ``"imputation"`` predicts from
            all the untreated cells. The name of your own `Estimator` works too.
        controls : {"never", "not_yet"}, optional
            The clusters that differences compare with. The default is the never treated.
        base : int, optional
            The event time that differences start from. The default is the last untreated one.
        anticipation : int
            The number of periods before the treatment that may already hold an effect.
        window : int or pair, optional
            Keep the event times between a pair such as ``(-4, 6)``, or within one number of zero.
        balanced : bool
            Keep only the cohorts that are seen over the whole window, and the controls that stay
            untreated to its end. With ``controls="not_yet"`` this is the stacked estimator.
        bin_ends : bool
            Average the effects beyond the window into its first and last rows.
        method : str or InferenceMethod
            It tests each effect. It gets `reps` and `seed` if it is given by name and has them.
        alpha : float
            One minus the coverage of the intervals and of the band.
        reps, seed : int
            The number of random draws, and their seed.
        n_jobs : int, optional
            The number of processes for an estimator that must be refitted for each placebo.
        progress : bool
            Show a progress bar once a step has lasted a few seconds.
        **options
            The estimator's own options.

        Returns
        -------
        EventStudy

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> data = simulate.panel(1, 30, 6, start=3)
        >>> study = DiD.from_formula("y ~ treat | unit + period", data).event_study()
        >>> study.params.index.tolist()
        [-3, -2, 0, 1, 2]
        """
        seed = _checked_seed(alpha, reps, seed)
        given = {"controls": controls, "base": base}
        options |= {name: value for name, value in given.items() if value is not None}
        chosen = get_estimator(estimator, options, inspect.signature(self.event_study).parameters)
        asked = StudyOptions(anticipation, window, balanced, bin_ends, Workers(n_jobs, progress))
        test = _with_draws(method, reps, seed)
        study = self._study(EventStudy, chosen, asked, test, alpha, reps, seed)
        warn_all(study.overall.warnings, "event_study")
        return study

    def synthetic(
        self,
        kind: str = "did",
        *,
        method: Method = "auto",
        pooling: float | None = None,
        alpha: float = 0.05,
        reps: int = 499,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Synthetic:
        """Compare the treated clusters with a weighted average of the controls that tracks them.

        Parameters
        ----------
        kind : {"did", "control"}
            Synthetic difference in differences, or the synthetic control.
        method : str or InferenceMethod
            It tests the effect. ``"auto"`` refits with the treatment given to control clusters.
        pooling : float, optional
            At 0 each placebo is scaled by its own pre-treatment gap, and at 1 none is scaled.
        alpha : float
            One minus the coverage of the interval.
        reps, seed : int
            The most placebo fits, and their seed. One treated cluster has one for each control.
        n_jobs : int, optional
            The number of processes for the placebo fits.
        progress : bool
            Show a progress bar once the run has lasted a few seconds.

        Returns
        -------
        Synthetic

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> round(float(results.synthetic().unit_weights.sum()), 6)
        1.0
        """
        seed = _checked_seed(alpha, reps, seed)
        test = _with_draws(BUILT_IN["placebo"] if method == "auto" else method, reps, seed, 499)
        if pooling is not None:
            test = get_method(test, pooling=pooling)
        asked = StudyOptions(workers=Workers(n_jobs, progress))
        also = inspect.signature(self.synthetic).parameters
        estimator = get_estimator(SyntheticEstimator, {"kind": kind} | options, also)
        found = self._study(Synthetic, estimator, asked, test, alpha, reps, seed)
        warn_all(found.overall.warnings, "synthetic")
        return found

    @cached_property
    def _pretrend_messages(self) -> tuple[str, ...]:
        """What the first event study that suits the design says of pre-trends, if any does."""
        asked = StudyOptions(window=(-PRETREND_PERIODS, 0))
        for estimator in (Differences(), Imputation()):
            with contextlib.suppress(DiDError):
                study = self._study(EventStudy, estimator, asked, get_method("auto"))
                return (study._pretrend_message(),)
        return ()

    @property
    def _said(self) -> list[str]:
        found = [*self._context.messages, *self._pretrend_messages]
        try:
            test = run_method(self._chosen(None), self._fit, Hypothesis(), self._context)
        except DiDError as error:
            return [f"There is no test of the effect. {error}", *found]
        return [*test._said, *found]

    def describe(self, columns: str | Sequence[str] | None = None) -> Description:
        """Compare the treated and the control clusters before the treatment.

        Parameters
        ----------
        columns : str or list of str, optional
            Terms of the formula, or columns of the data. The default is the outcome and covariates.

        Returns
        -------
        Description
            Its table has means, standard deviations and normalised differences.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(5, 30))
        >>> results.describe().to_frame().index.tolist()
        ['y']
        """
        return describe_groups(self._estimation, columns)

    def diagnose(
        self, groups: str | None = None, *, alpha: float = 0.05, reps: int = 999, seed: Seed = 0
    ) -> Diagnosis:
        """Describe the design, check the methods' assumptions, and recommend one.

        `groups` is a column of larger groups, such as counties' states, that may share shocks.
        """
        seed = _checked_seed(alpha, reps, seed)
        return diagnose(self._fit, groups, alpha, reps, seed, self._context)

    def summary(
        self,
        method: Method | None = None,
        *,
        alpha: float = 0.05,
        digits: int | None = None,
        baseline: float | None = None,
        verbose: bool = False,
        **options: Any,
    ) -> Summary:
        """The design, the effect under `method`, and the covariates.

        `baseline` also shows a logit or probit effect as a change from that probability.
        """
        chosen, hypothesis = self._chosen(method, **options), Hypothesis(alpha=alpha)
        context = replace(
            self._context, messages=(*self._pretrend_messages, *self._context.messages)
        )
        warn_all(texts(self._pretrend_messages, Level.WARNING), "summary")
        return model_summary.summarise(
            self._covariates, context, chosen, hypothesis, digits, baseline, verbose
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The mean outcome of treated and control clusters over time."""
        return model_summary.plot_trends(self._estimation.cells, ax)

    def _coefficient_rows(self) -> pd.DataFrame:
        return self.to_frame()

    def _method_label(self) -> str:
        return self._default_test._method_label()

    def __repr__(self) -> str:
        design = self._context.design
        return (
            f"<DiDResults {self.formula!r}: {design.treatment} = {self._fit.estimate:.4g}, "
            f"{design.n_treated:,} treated and {design.n_controls:,} control clusters>"
        )
