"""The base of every estimator's results: test the effect, compare methods, and run placebos."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from didinfer.audit.laws import placebo_laws
from didinfer.audit.trials import run_trials
from didinfer.errors import DiDError, warn_all
from didinfer.estimators.regression.estimation import Estimation
from didinfer.fit.fit import Fit
from didinfer.inference.method import BUILT_IN, InferenceMethod
from didinfer.inference.picks import Seed, check_reps, integer_seed
from didinfer.inference.registry import get_method, with_shared_options
from didinfer.results.comparison import Comparison, compare
from didinfer.results.inference import Hypothesis, InferenceResult, run_method
from didinfer.results.placebo import Placebo, describe_laws, effect_grid
from didinfer.results.shared.context import Context
from didinfer.results.shared.displayed import Reported

Method = str | InferenceMethod
Methods = Method | Iterable[Method] | Mapping[str, Method]


class Estimate(Reported):
    """A subclass gives the `Fit` under test, and says how it comes from the regression's."""

    _estimation: Estimation
    _context: Context
    _method: InferenceMethod | None

    @property
    @abstractmethod
    def _fit(self) -> Fit: ...

    @property
    def _from_regression(self) -> Callable[[Fit], Fit] | None:
        return None

    def _chosen(self, method: Method | None, **options: Any) -> InferenceMethod:
        return get_method((self._method or "auto") if method is None else method, **options)

    def _estimator_messages(self, result: InferenceResult) -> list[str]:
        """What the estimator has to add to any test of its effect."""
        return []

    def _annotated(self, result: InferenceResult) -> InferenceResult:
        return result._with(self._estimator_messages(result))

    def _compared(
        self,
        methods: Mapping[str, InferenceMethod],
        hypothesis: Hypothesis,
        notes: Sequence[str] = (),
    ) -> Comparison:
        found = compare(methods, self._fit, hypothesis, self._context, tuple(notes))
        return replace(found, results={n: self._annotated(r) for n, r in found.results.items()})

    def _for_term(self, term: str | None) -> Fit:
        return self._fit if term is None else self._fit.for_term(self._fit.position(term))

    def infer(
        self,
        method: Method | None = None,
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
        method : str or InferenceMethod, optional
            See `available_methods`. Unless these results were given another, the default is
            ``"auto"``, which chooses from the design.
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
            self._chosen(method, **options), self._for_term(term), hypothesis, self._context
        )
        result = self._annotated(result)
        warn_all(result.warnings, result.method)
        return result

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
        return self._compared(with_shared_options(methods, options), hypothesis, notes)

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
            if self._estimation.fit.panel.size is None:
                methods.remove("fp")
        laws = placebo_laws(
            self._estimation.fit,
            self._estimation.estimator,
            n_treated,
            dates,
            window,
            resample,
            integer_seed(seed),
        )
        laws = replace(laws, then=self._from_regression)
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
