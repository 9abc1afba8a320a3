"""The fitted regression, as users hold it."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.cells.design import Design, describe
from didinfer.cells.sample import require_rows
from didinfer.errors import DiDError, unknown, warn, warn_all
from didinfer.estimators.regression.estimation import Estimation
from didinfer.fit.fit import Fit
from didinfer.inference.method import (
    InferenceMethod,
    build_reference,
    gives_covariance,
)
from didinfer.inference.picks import Seed
from didinfer.inference.registry import option_names
from didinfer.messages import Level, texts
from didinfer.reporting.summary import Summary
from didinfer.results.descriptive import Description
from didinfer.results.descriptive import describe as describe_groups
from didinfer.results.diagnosis import Diagnosis, diagnose
from didinfer.results.estimate import Method
from didinfer.results.inference import run_method
from didinfer.results.regression import model_summary
from didinfer.results.regression.cov_types import read_cov_type, with_groups
from didinfer.results.regression.derived import Derived, checked_seed
from didinfer.results.regression.familiar import Familiar
from didinfer.results.shared.context import Context, dropped_notes
from didinfer.results.shared.hypothesis import Hypothesis
from didinfer.results.shared.maketables import Tabled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DiDResults(Familiar, Derived, Tabled):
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
        Which clusters are treated and when, and which rows and covariates were dropped.
    warnings, notes : tuple of str
        The reasons to distrust the default test; and those with everything else that it reports.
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
            design,
            self.nobs,
            estimation.estimator.first_step,
            messages,
            estimation.label,
            estimation.family,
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
        """Choose the default inference method. Without arguments, return these same results.

        Parameters
        ----------
        method : str or InferenceMethod, optional
            It replaces ``"auto"`` as the default. It tests the covariates too, if it can.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            As in statsmodels. Pass either this or `method`.
        cov_kwds : dict, optional
            Its key ``"groups"`` may hold one or two columns to cluster by, as names or as values.
        use_t : bool, optional
            Tests always use Student's t, so only True is accepted.
        **options
            The method's options.

        Returns
        -------
        DiDResults
            The estimates are the same.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> results.fit("ct").infer().method
        'ct'
        """
        if cov_type is None and cov_kwds is not None:
            raise DiDError("cov_kwds needs a cov_type, such as 'cluster'.")
        if cov_type is not None and method is not None:
            raise DiDError("method and cov_type both choose the test. Pass one of them.")
        if use_t is not None and not use_t:
            raise DiDError(
                "use_t=False is not offered. Tests use Student's t with the method's own degrees "
                "of freedom."
            )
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
        """Return these results without the data frame, so that they can be shared.

        They still hold the clusters' labels and each cell's means of the model's variables.

        Returns
        -------
        DiDResults
            The original results keep their data.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> results.remove_data().params.equals(results.params)
        True
        """
        light = replace(self, _estimation=self._estimation.with_sample(None))
        if self._method is not None:
            try:
                build_reference(self._method.delegate(light._fit, 0.05)[0], light._fit)
            except DiDError as error:
                warn(f"The default method needs the data, so choose another with fit(). {error}")
        return light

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
        """Describe the design, check the methods' assumptions, and recommend a method.

        Parameters
        ----------
        groups : str, optional
            A column of larger groups that may share shocks, such as the states of counties.
        alpha : float
            The level of the tests.
        reps, seed : int
            The number of random draws in the checks, and their seed.

        Returns
        -------
        Diagnosis

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> results.diagnose().method
        'studentized'
        """
        seed = checked_seed(alpha, reps, seed)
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
        """Show the design, the effect with its test, and the covariates.

        Parameters
        ----------
        method : str or InferenceMethod, optional
            It tests the effect. The default is ``"auto"``, unless `fit` chose another.
        alpha : float
            One minus the coverage of the intervals.
        digits : int, optional
            The number of decimal places.
        baseline : float, optional
            After a logit or probit first step, also show the change from this probability.
        verbose : bool
            Also show the notes on how the method was tuned.
        **options
            The method's options.

        Returns
        -------
        Summary
            It prints as text, and has ``as_latex``, ``as_html``, ``as_markdown`` and ``save``.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> results.summary().title
        'Difference in differences'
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
        """Draw the mean outcome of the treated and the control clusters over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
        >>> results.plot().get_xlabel()
        'period'
        """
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
