"""The fitted model: a thin front over the other stages."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.cells.design import Design, describe
from didinfer.errors import DiDError, counted, warn_all
from didinfer.estimation.fit import Fit
from didinfer.estimators.estimator import Estimation
from didinfer.estimators.events import EventOptions, Window
from didinfer.estimators.hausman import with_deviations
from didinfer.estimators.synthetic import SyntheticEstimator
from didinfer.inference.constraints import read_constraints
from didinfer.inference.joint import JointTest
from didinfer.inference.method import InferenceMethod, caveats
from didinfer.inference.picks import Seed, check_reps, integer_seed
from didinfer.inference.registry import get_method
from didinfer.reporting.summary import Summary
from didinfer.results import model_summary
from didinfer.results.diagnosis import Diagnosis, diagnose
from didinfer.results.event_study import EventStudy
from didinfer.results.inference import Hypothesis, InferenceResult
from didinfer.results.shared.context import Context
from didinfer.results.shared.maketables import Tabled
from didinfer.results.synthetic import Synthetic
from didinfer.results.testable import Method, Testable
from didinfer.results.unit_effects import UnitEffects
from didinfer.results.wald import WaldTest
from didinfer.studies.cluster_effects import cluster_effects
from didinfer.studies.synthetic_placebos import run_placebos

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DiDResults(Testable, Tabled):
    """A fitted model, from `DiD.from_formula`. It is immutable and can be pickled.

    Attributes
    ----------
    formula : str
    params : pandas.Series
        The coefficients, with the treatment first. After a first step, both steps'.
    resid : pandas.Series
        The outcome minus its fitted value, on the input's index; NaN for dropped rows.
    nobs : int
    design : Design
    """

    _estimation: Estimation
    formula: str
    _dropped: Mapping[str, int]
    _notes: tuple[str, ...]
    _warnings: tuple[str, ...]

    @property
    def _fit(self) -> Fit:
        return self._estimation.fit

    @cached_property
    def _context(self) -> Context:  # type: ignore[override]
        estimation = self._estimation
        design = describe(
            estimation.cells, lambda: self._fit.panel, self._dropped, estimation.collinear
        )
        return Context(design, self.nobs, estimation.estimator.first_step, self._warnings)

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._estimation.coefficients, name="estimate")

    @property
    def nobs(self) -> int:
        return int(self._estimation.cells.index.count.sum())

    @property
    def design(self) -> Design:
        return copy.deepcopy(self._context.design)

    @property
    def resid(self) -> pd.Series:
        values, sample = self._estimation.row_residuals(), self._estimation.sample
        assert sample is not None
        full = np.full(len(sample.table), np.nan)
        full[slice(None) if sample.rows is None else sample.rows] = values
        return pd.Series(full, index=sample.table.index, name="resid")

    def fit(self) -> DiDResults:
        """These results: the model is already fitted."""
        return self

    def _for_term(self, term: str | None) -> Fit:
        fit, first = self._fit, self._estimation.first
        if first is not None and term in self._estimation.coefficients and term not in fit.names:
            raise DiDError(
                f"{term!r} belongs to the first step, which has no inference. Fit without "
                "first_step=."
            )
        return super()._for_term(term)

    def wald_test(self, constraints: Any, method: Method = "cr2", **options: Any) -> WaldTest:
        """Test linear constraints jointly.

        `constraints` is text such as ``"a = 0, b = c"``, a matrix ``C`` with a column for each of
        `params`, or ``(C, d)`` for ``C @ params = d``. `method` is ``"wild"`` or any that gives
        a covariance; ``"cr2"`` is the approximate Hotelling test.
        """
        names = list(self._estimation.coefficients)
        matrix, values = read_constraints(constraints, names, self._estimation.collinear)
        for name in np.array(names)[matrix.any(axis=0)]:
            self._for_term(str(name))
        matrix = matrix[:, [names.index(name) for name in self._fit.names]]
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
        self, method: str | None = None, *, alpha: float = 0.05, reps: int = 9999, seed: Seed = 0
    ) -> UnitEffects:
        """An effect for each treated cluster. `method` is "ct", or "fp" where sizes are known."""
        Hypothesis(alpha=alpha)
        effects = cluster_effects(self._fit, method, reps, seed)
        warn_all(effects.warnings, "unit_effects")
        return UnitEffects(effects, alpha, self._context)

    def event_study(
        self,
        *,
        estimator: str = "differences",
        controls: str | None = None,
        base: int | None = None,
        anticipation: int = 0,
        window: Window = None,
        method: Method = "auto",
        alpha: float = 0.05,
        reps: int = 9999,
        seed: Seed = 0,
    ) -> EventStudy:
        """Effects by periods since treatment, valid with even one treated cluster.

        Parameters
        ----------
        estimator : {"differences", "imputation"}
            Compare changes since a base period, or predict from all the untreated cells.
        controls : {"never", "not_yet"}
            Whom differences compare with. By default the never treated.
        base : int, optional
            The event time that differences start from. By default the last before any anticipation.
        anticipation : int
            Periods before adoption that may already hold an effect.
        window : int or pair, optional
            Keeps the event times between a pair such as ``(-4, 6)``, or within one number.
        method : str or InferenceMethod
            Tests each effect. It gets `reps` and `seed` if it is given by name and has them.
        """
        options = EventOptions(estimator, controls, base, anticipation, window)
        study = EventStudy.run(self._estimation, self._context, options, method, alpha, reps, seed)
        warn_all(study.warnings, "event_study")
        return study

    def synthetic(
        self,
        kind: str = "did",
        *,
        pooling: float | None = None,
        alpha: float = 0.05,
        reps: int = 499,
        seed: Seed = 0,
        progress: bool = True,
    ) -> Synthetic:
        """Synthetic difference in differences, or with ``kind="control"`` the synthetic control.

        Parameters
        ----------
        pooling : float, optional
            From 0, where each placebo is scaled by its own fit before the law, to 1, where none is.
        reps : int
            The most placebo fits. With one treated cluster there is one for each control.
        progress : bool
            Show a progress bar once the run has lasted a few seconds.
        """
        hypothesis = Hypothesis(alpha=alpha)
        with self._context.explaining():
            estimator = SyntheticEstimator(self._fit, kind)
            placebos = run_placebos(estimator, pooling, reps, integer_seed(seed), progress)
        warn_all(placebos.warnings, "synthetic")
        return Synthetic(estimator, placebos, hypothesis, self._context)

    def diagnose(
        self, groups: str | None = None, *, alpha: float = 0.05, reps: int = 999, seed: Seed = 0
    ) -> Diagnosis:
        """Describe the design, check the methods' assumptions, and recommend one.

        `groups` is a column of larger groups, such as counties' states, that may share shocks.
        """
        Hypothesis(alpha=alpha)
        check_reps(reps)
        return diagnose(self._fit, groups, alpha, reps, integer_seed(seed), self._context)

    def summary(
        self,
        method: Method = "auto",
        *,
        alpha: float = 0.05,
        digits: int | None = None,
        baseline: float | None = None,
        **options: Any,
    ) -> Summary:
        """The design, the effect under `method`, and the covariates.

        `baseline` also shows a logit or probit effect as a change from that probability.
        """
        chosen, hypothesis = get_method(method, **options), Hypothesis(alpha=alpha)
        return model_summary.summarise(
            self._estimation, self._context, self._notes, chosen, hypothesis, digits, baseline
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The mean outcome of treated and control clusters over time."""
        return model_summary.plot_trends(self._estimation.cells, ax)

    @cached_property
    def _automatic(self) -> InferenceResult:
        return self.infer()

    def _coefficient_rows(self) -> pd.DataFrame:
        effect = self._automatic._coefficient_rows()
        covariates = model_summary.covariate_frame(self._estimation, 0.05)
        return pd.concat([effect, covariates]) if len(covariates) else effect

    def _method_label(self) -> str:
        return self._automatic._method_label()

    def __repr__(self) -> str:
        design = self._context.design
        return (
            f"<DiDResults {self.formula!r}: {design.treatment} = {self._fit.estimate:.4g}, "
            f"{design.n_treated:,} treated and {design.n_controls:,} control clusters>"
        )
