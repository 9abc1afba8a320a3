"""A test of every coefficient, as the summary shows them and statsmodels' attributes give them."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.errors import DiDError
from didinfer.estimators.regression.estimation import Estimation
from didinfer.fit.fit import Fit
from didinfer.inference.method import (
    Covariance,
    InferenceMethod,
    build_reference,
    caveats,
    covariance_of,
    gives_covariance,
)
from didinfer.inference.reference import Reference, StudentT
from didinfer.methods.sandwich.cr2 import CR2

COLUMNS = ["estimate", "std_error", "df", "statistic", "pvalue", "lower", "upper"]


def as_row(
    test: Reference, interval: float | tuple[float, float], null: float = 0.0
) -> list[float | None]:
    """The values of `COLUMNS`. The statistic is t, so it is missing where the standard error is.

    `interval` is alpha, or the interval's ends if they are known already: finding them may take
    a search.
    """
    t = None if test.std_error is None else (test.estimate - null) / test.std_error
    ends = interval if isinstance(interval, tuple) else test.interval(interval, "two-sided")[:2]
    return [test.estimate, test.std_error, test.df, t, test.pvalue(null, "two-sided"), *ends]


@dataclass(frozen=True, eq=False)
class Covariates:
    """The covariates' tests: by the `chosen` method if it can, or else by CR2 where reliable."""

    estimation: Estimation
    chosen: InferenceMethod | None

    @property
    def _fit(self) -> Fit:
        return self.estimation.fit

    @cached_property
    def method(self) -> InferenceMethod:
        chosen = self.chosen
        return chosen if chosen and (chosen.any_term or gives_covariance(chosen)) else CR2()

    @property
    def sandwich(self) -> InferenceMethod:
        return self.method if gives_covariance(self.method) else CR2()

    @cached_property
    def covariance(self) -> Covariance:
        self._fit.require_noise()
        return covariance_of(self.sandwich, self._fit)

    def combination(self, row: Floats) -> StudentT:
        """The test of ``row @ coefficients``."""
        found = self.covariance
        variance, df = float(row @ found.matrix @ row), found.degrees(row[None])
        return StudentT(float(row @ self._fit.coefficients), variance, df)

    def test(self, term: int) -> Reference:
        if gives_covariance(self.method):
            return self.combination(np.eye(1, len(self._fit.names), term)[0])
        return build_reference(self.method, self._fit.for_term(term))

    @cached_property
    def tests(self) -> dict[str, Reference]:
        found: dict[str, Reference] = {}
        if len(self._fit.names) > 1 and gives_covariance(self.method):
            try:
                _ = self.covariance
            except DiDError:
                return found
        for term, name in enumerate(self._fit.names[1:], 1):
            with contextlib.suppress(DiDError):
                if self.method is self.chosen or not caveats(self.method, self._fit.for_term(term)):
                    found[name] = self.test(term)
        return found

    @cached_property
    def warnings(self) -> list[str]:
        """The reasons why the chosen method is unreliable for some of the covariates."""
        if self.method is not self.chosen:
            return []  # `tests` has left out those with a caveat.
        terms = map(self._fit.names.index, self.tests)
        return list(
            dict.fromkeys(c for t in terms for c in caveats(self.method, self._fit.for_term(t)))
        )

    def frame(self, alpha: float) -> pd.DataFrame:
        """A row for each covariate. One that has no test shows only its estimate."""
        estimates = list(self.estimation.coefficients.items())[1:]
        rows = [
            as_row(self.tests[name], alpha) if name in self.tests else [value, *[None] * 6]
            for name, value in estimates
        ]
        return pd.DataFrame(rows, [name for name, _ in estimates], COLUMNS, dtype=float)
