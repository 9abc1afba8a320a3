"""The attributes that users of statsmodels know. All follow the results' default method."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import DiDError, caller, warn, warn_all
from didinfer.inference.joint import JointTest
from didinfer.inference.method import caveats, gives_covariance, tests_jointly
from didinfer.messages import warning
from didinfer.results.inference import Hypothesis, InferenceResult, run_method
from didinfer.results.regression.coefficients import COLUMNS, Covariates, as_row
from didinfer.results.regression.t_test import Constraint, TTest, written
from didinfer.results.testable import Method, Testable
from didinfer.results.wald import WaldTest


class Familiar(Testable):
    @abstractmethod
    def _constraints(self, constraints: Any, joint: bool = True) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def wald_test(
        self, constraints: Any, method: Method | None = None, **options: Any
    ) -> WaldTest: ...

    @cached_property
    def _default_test(self) -> InferenceResult:
        found = run_method(self._chosen(None), self._fit, Hypothesis(), self._context)
        warn_all(found.warnings, found.method)
        return found

    @cached_property
    def _covariates(self) -> Covariates:
        return Covariates(self._estimation, self._method)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row a coefficient, as in the summary. What a row's ``method`` lacks is NaN."""
        Hypothesis(alpha=alpha)
        frame = self._at_5_percent if alpha == 0.05 else self._rows(alpha)
        return frame.copy()

    @cached_property
    def _at_5_percent(self) -> pd.DataFrame:
        return self._rows(0.05)

    def _rows(self, alpha: float) -> pd.DataFrame:
        covariates, name = self._covariates, self._fit.names[0]
        try:
            # The level can change what auto chooses, as it does in the summary.
            found = self._default_test if alpha == 0.05 else self.infer(alpha=alpha)
            row, method = as_row(found._reference, alpha), found.method
        except DiDError as error:
            warn(f"There is no test of {name}. {error}")
            row, method = [self._fit.estimate, *[None] * 6], ""
        others = covariates.frame(alpha)
        rows = np.vstack([np.array(row, dtype=float), others.to_numpy()])
        methods = [covariates.method.name if n in covariates.tests else "" for n in others.index]
        return pd.DataFrame(rows, [name, *others.index], COLUMNS).assign(method=[method, *methods])

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where the method has none."""
        if caller()[1] == "maketables.extractors":
            # It would take us for statsmodels, and skip the plug-in that marks failing methods.
            raise AttributeError("bse")
        return self.to_frame()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        return self.to_frame()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        return self.to_frame()["pvalue"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient's interval, in columns 0 and 1."""
        return self.to_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance; NaN wherever no one method gives both."""
        frame, names, method = self._at_5_percent, list(self._fit.names), self._covariates.method
        matrix = np.full((len(frame),) * 2, np.nan)
        shared = frame.index[(frame["method"] == method.name) & gives_covariance(method)]
        if len(shared) > 1:
            ours, theirs = frame.index.get_indexer(shared), [names.index(name) for name in shared]
            matrix[np.ix_(ours, ours)] = self._covariates.covariance.matrix[np.ix_(theirs, theirs)]
        np.fill_diagonal(matrix, frame["std_error"] ** 2)
        return pd.DataFrame(matrix, frame.index, frame.index)

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each constraint by itself. They are written as for `wald_test`."""
        fit, covariates, rows = self._fit, self._covariates, []
        warnings: list[str] = []
        for row, value in zip(*self._constraints(r_matrix, joint=False)):
            label, terms = written(row, value, fit.names), np.flatnonzero(row).tolist()
            method = covariates.method
            if terms == [0]:
                found = self._default_test
                rows.append(Constraint(label, found.method, found._reference, row[0], value))
                warnings += map(warning, found.warnings)
                continue
            if len(terms) == 1:
                rows.append(
                    Constraint(label, method.name, covariates.test(terms[0]), row[terms[0]], value)
                )
            else:
                method = covariates.sandwich
                rows.append(Constraint(label, method.name, covariates.combination(row), 1.0, value))
            failing = [text for term in terms for text in caveats(method, fit.for_term(term))]
            warn_all(dict.fromkeys(failing), method.name)
            warnings += failing
        return TTest(rows, tuple(dict.fromkeys(warnings)), self._context)

    def f_test(self, r_matrix: Any) -> WaldTest:
        """`wald_test`; but a constraint on the treatment alone always gets the default method."""
        matrix, values = self._constraints(r_matrix)
        if matrix[:, 1:].any() or tests_jointly(self._chosen(None).delegate(self._fit, 0.05)[0]):
            return self.wald_test(r_matrix)
        found, null = self._default_test, values[0] / matrix[0, 0]
        t = math.nan if found.std_error is None else (found.estimate - null) / found.std_error
        test = JointTest(t**2, found.df, found._reference.pvalue(null, "two-sided"))
        text = written(matrix[0], values[0], self._fit.names)
        return WaldTest(found.method, text, 1, test, found._messages, self._context)

    @property
    def df_resid(self) -> int:
        """Rows less coefficients and free effects. After a first step, those of the second."""
        return self._fit.df_resid

    @property
    def rsquared(self) -> float:
        """With the effects. NaN after a first step, GLS or random effects."""
        return self._estimation.explained[0]

    @property
    def rsquared_adj(self) -> float:
        return 1 - (1 - self.rsquared) * (self._fit.nobs - 1) / (self.df_resid or math.nan)

    @property
    def rsquared_within(self) -> float:
        """Of the variation that the effects leave."""
        return self._estimation.explained[1]

    @property
    def model(self) -> SimpleNamespace:
        """``endog_names`` and ``exog_names``, which statsmodels' ``summary_col`` reads."""
        outcome, names = self._context.design.outcome, list(self._estimation.coefficients)
        return SimpleNamespace(endog_names=outcome, exog_names=names)
