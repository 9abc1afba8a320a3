"""The fitted model: a thin front over the other stages."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didinfer.arrays import Floats
from didinfer.audit.laws import placebo_laws
from didinfer.audit.trials import run_trials
from didinfer.cells.design import Design, describe
from didinfer.errors import DiDError, counted, warn_all
from didinfer.estimation.fit import Fit
from didinfer.estimators.changes import Window, event_changes
from didinfer.estimators.estimator import Estimation
from didinfer.estimators.hausman import with_deviations
from didinfer.inference.constraints import read_constraints
from didinfer.inference.joint import JointTest
from didinfer.inference.method import BUILT_IN, InferenceMethod, caveats
from didinfer.inference.picks import Seed, check_reps, integer_seed
from didinfer.inference.registry import get_method, with_shared_options
from didinfer.reporting.summary import Summary
from didinfer.results import model_summary
from didinfer.results.comparison import Comparison, compare
from didinfer.results.diagnosis import Diagnosis, diagnose
from didinfer.results.event_study import EventStudy
from didinfer.results.inference import Hypothesis, InferenceResult, run_method
from didinfer.results.placebo import Placebo, describe_laws, effect_grid
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Displayed
from didinfer.results.shared.maketables import Tabled
from didinfer.results.unit_effects import UnitEffects
from didinfer.results.wald import WaldTest
from didinfer.studies.cluster_effects import cluster_effects
from didinfer.studies.event_bands import event_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Method = str | InferenceMethod
Methods = Method | Iterable[Method] | Mapping[str, Method]


@dataclass(frozen=True, eq=False, repr=False)
class DiDResults(Displayed, Tabled):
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
        design = describe(estimation.cells, self._dropped, estimation.collinear)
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
        return fit if term is None else fit.for_term(fit.position(term))

    def infer(
        self,
        method: Method = "auto",
        *,
        null: float = 0.0,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        term: str | None = None,
        **options: Any,
    ) -> InferenceResult:
        """Test the effect and give its interval.

        Parameters
        ----------
        method : str or InferenceMethod
            See `available_methods`. ``"auto"`` chooses from the design.
        null : float
        alpha : float
            One minus the coverage of the interval.
        alternative : {"two-sided", "greater", "less"}
        term : str, optional
            Another coefficient than the treatment's, for the methods that can.
        **options
            The method's options, such as ``reps`` and ``seed``.

        Warns
        -----
        DiDWarning
            If the method is known to fail on this design.
        """
        hypothesis = Hypothesis(null, alpha, alternative)
        result = run_method(
            get_method(method, **options), self._for_term(term), hypothesis, self._context
        )
        warn_all(result.warnings, result.method)
        return result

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

    def compare(
        self,
        methods: Methods | None = None,
        *,
        null: float = 0.0,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Comparison:
        """Run several methods side by side: a short set by default, or ``"all"``.

        Each method takes those of `options` that it has. Use `get_method` to set one method's own.
        """
        fit, hypothesis = self._fit, Hypothesis(null, alpha, alternative)
        notes: list[str] = []
        if methods is None:
            usual: list[Method] = ["cluster", "cr2", "wild", "ct", "fp", BUILT_IN["studentized"]()]
            methods = usual
            if fit.n_treated > 1:
                usual += ["conservative1", "conservative2"]
            with contextlib.suppress(DiDError):
                notes = get_method("auto").delegate(fit, alpha)[1]
        return compare(
            with_shared_options(methods, options), fit, hypothesis, self._context, tuple(notes)
        )

    def unit_effects(
        self, method: str | None = None, *, alpha: float = 0.05, reps: int = 9999, seed: Seed = 0
    ) -> UnitEffects:
        """An effect for each treated cluster. `method` is "ct", or "fp" where sizes are known."""
        Hypothesis(alpha=alpha)
        effects = cluster_effects(self._fit, method, reps, seed)
        warn_all(effects.warnings, "unit_effects")
        return UnitEffects(effects, alpha, self._context)

    def event_study(
        self, *, window: Window = None, alpha: float = 0.05, reps: int = 9999, seed: Seed = 0
    ) -> EventStudy:
        """Effects by periods since treatment, valid with even one treated cluster.

        `window` keeps the event times between a pair such as ``(-4, 6)``, or within one number.
        """
        Hypothesis(alpha=alpha)
        self._fit.require_noise()
        with self._context.explaining():
            draws = event_draws(self._fit, event_changes(self._fit, window), reps, seed)
        warn_all(draws.warnings, "event_study")
        return EventStudy(draws, alpha, self._context)

    def placebo(
        self,
        methods: Methods | None = None,
        *,
        n_treated: int | None = None,
        reps: int = 1000,
        seed: Seed = 0,
        effect: float | Sequence[float] | None = None,
        n_jobs: int | None = None,
        dates: str = "actual",
        window: tuple[Any, Any] | None = None,
        resample: bool = False,
        alpha: float = 0.05,
        progress: bool = True,
    ) -> Placebo:
        """How often each method rejects fake laws on the clusters that were never treated.

        Parameters
        ----------
        methods : sequence, optional
            Names, ``"auto"`` included, or `InferenceMethod` instances.
        n_treated : int, optional
            Fake treated clusters in each law. By default as many as are really treated.
        reps : int
            The number of laws.
        effect : float or sequence, optional
            Also measure the power against this effect, on a curve around it; or against these.
        n_jobs : int, optional
            Workers, as in joblib. The results do not depend on it.
        dates : {"actual", "random", "staggered"}
            Copy the real timing, draw one date a law, or draw one for each treated cluster.
        window : pair of periods, optional
            The first and last date to draw. By default 30% and 80% of the way through.
        resample : bool
            Draw the clusters with replacement for each law.
        progress : bool
            Show a progress bar once the run has lasted a few seconds.
        """
        Hypothesis(alpha=alpha)
        check_reps(reps)
        if methods is None:
            methods = ["ols", "cluster", "cr2", "ct", "fp", "auto"]
            if self._fit.panel.size is None:
                methods.remove("fp")
        laws = placebo_laws(
            self._fit,
            self._estimation.estimator,
            n_treated,
            dates,
            window,
            resample,
            integer_seed(seed),
        )
        effects, headline = effect_grid(effect)
        chosen = with_shared_options(methods, {})
        trials = run_trials(laws, chosen, reps, effects, alpha, n_jobs, progress)
        return Placebo(
            trials,
            tuple(chosen),
            effects,
            headline,
            alpha,
            describe_laws(laws, reps),
            self._context,
        )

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
