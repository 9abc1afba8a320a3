"""Tests of several coefficients of a fitted regression together."""

from __future__ import annotations

from typing import Any

import numpy as np

from didinfer.arrays import Floats
from didinfer.errors import DiDError, counted, warn_all
from didinfer.estimators.regression.hausman import with_deviations
from didinfer.fit.fit import Fit
from didinfer.inference.constraints import read_constraints
from didinfer.inference.joint import JointTest
from didinfer.inference.method import (
    InferenceMethod,
    caveats,
    has_joint_test,
)
from didinfer.inference.registry import get_method
from didinfer.results.estimate import Estimate, Method
from didinfer.results.wald import WaldTest


class JointTests(Estimate):
    """The part of `DiDResults` that tests constraints on the coefficients."""

    def _for_term(self, term: str | None) -> Fit:
        fit, first = self._fit, self._estimation.first
        if first is not None and term in self._estimation.coefficients and term not in fit.names:
            raise DiDError(
                f"{term!r} belongs to the first step, whose coefficients are not tested. Fit "
                "without first_step= to test it."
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
        """Test several linear constraints on the coefficients together.

        Parameters
        ----------
        constraints : str, matrix or pair
            Text such as ``"a = 0, b = c"``, a matrix ``C`` with a column for each of `params`, or
            ``(C, d)`` for ``C @ params = d``.
        method : str or InferenceMethod, optional
            ``"wild"``, or any method that gives a covariance. Unless `fit` chose such a method, the
            default is ``"cr2"``, which gives the approximate Hotelling test.
        **options
            The method's options.

        Returns
        -------
        WaldTest
            It has ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(20, 30))
        >>> results.wald_test("treat = 0").df_num
        1
        """
        if method is None:
            method = self._method if self._method and has_joint_test(self._method) else "cr2"
        matrix, values = self._constraints(constraints)
        text = constraints if isinstance(constraints, str) else counted(len(values), "constraint")
        return self._joint(self._fit, matrix, values, text, get_method(method, **options))

    def hausman(self, method: Method = "cr2", **options: Any) -> WaldTest:
        """Test whether the first fixed effect could be taken as random.

        The null hypothesis is that it is uncorrelated with the regressors.

        Parameters
        ----------
        method : str or InferenceMethod
            A method that gives a covariance, or ``"wild"``.
        **options
            The method's options.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> from didinfer import DiD, simulate
        >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(20, 30))
        >>> results.hausman().hypothesis
        'random against fixed effects'
        """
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
