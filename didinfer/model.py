"""The front door: from a formula and a frame to fitted results."""

from __future__ import annotations

from typing import Any

from formulaic.utils.context import capture_context

from didinfer.cells.checks import role_notes, role_warnings
from didinfer.cells.design import check_treatment
from didinfer.cells.grouping import drop_singletons
from didinfer.data.lazy import as_lazy, read_lazy
from didinfer.data.roles import Roles
from didinfer.data.sample import Sample, dropped_note, read_sample
from didinfer.data.table import Table
from didinfer.errors import DiDError, listing, warn
from didinfer.estimators.estimator import Estimation, Estimator
from didinfer.estimators.gls import GLS
from didinfer.formula.terms import Terms
from didinfer.formula.text import split_formula
from didinfer.results.did import DiDResults


class DiD:
    """A difference-in-differences regression. Start with `from_formula`."""

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        treatment: str | None = None,
        cluster: str | None = None,
        time: str | None = None,
        weights: str | None = None,
        size: str | None = None,
        first_step: str | None = None,
        effects: str = "fixed",
        gls: str | GLS | None = None,
    ) -> DiDResults:
        """Fit ``outcome ~ treatment + covariates | effects``.

        Parameters
        ----------
        formula : str
            Left of ``|``, a formulaic formula. It runs Python code, so it must come from a
            trusted source. Right of ``|``, absorbed effects: ``a + b``, ``a^b`` and ``a[t]``.
        data : data frame
            pandas, Polars or Arrow in memory; or a lazy DuckDB, Polars or Dask frame.
        treatment : str, optional
            The policy variable. By default the first regressor as typed.
        cluster : str, optional
            The independent groups at which policy is set. By default the first effect.
        time : str, optional
            The period. By default the second effect, if that is a plain column.
        weights : str, optional
            A column of regression weights.
        size : str, optional
            A column with the number of individuals behind each row.
        first_step : {"linear", "logit", "probit"}, optional
            Conley and Taber's two-step estimator.
        effects : {"fixed", "random"}
            Whether the first effect is random.
        gls : {"ar1", "unrestricted"} or GLS, optional
            Feasible GLS on the cluster-period panel.

        Returns
        -------
        DiDResults
        """
        estimator = Estimator(
            first_step, effects, gls if gls is None or isinstance(gls, GLS) else GLS(gls)
        )
        outcome, regressors, effect_texts = split_formula(formula)
        lazy = as_lazy(data)
        source = Table.snapshot(data) if lazy is None else lazy
        terms = Terms.parse(outcome, regressors, treatment, source.columns)
        roles = Roles.resolve(effect_texts, source.columns, cluster, time, weights, size)
        notes: list[str] = []
        sample: Sample | None = None
        if isinstance(source, Table):
            cells, sample, dropped = read_sample(
                source, terms, roles, capture_context(1) or {}, notes
            )
        else:
            cells, dropped = read_lazy(source, terms, roles)
        warnings: list[str] = []
        try:
            # A random effect does not fit a lone row exactly, so such rows still inform.
            kept = drop_singletons(cells, first_effect=int(effects == "random"))
            if singletons := len(cells.index) - len(kept.index):
                dropped["singleton"] = singletons
            warnings = role_warnings(kept, roles)
            check_treatment(kept)
            estimation = Estimation(estimator, kept, sample)
        except DiDError as error:
            # The rows that were dropped are often the cause.
            context = [*(text for text in warnings if "swapped" in text), dropped_note(dropped)]
            if terms.likelier_treatment and "treatment=" in str(error):
                context.insert(0, f"Try treatment={terms.likelier_treatment!r}.")
            raise DiDError(" ".join([str(error), *context]).strip()) from None
        notes += role_notes(kept, roles)
        if terms.main_effect in estimation.coefficients:
            warnings.append(
                f"The treatment is {kept.names[0]}, not {terms.main_effect}: of a product, the "
                "interaction is taken. Pass treatment= to choose."
            )
        if confounded := estimation.fit.confounded:
            warnings.append(
                f"{listing(confounded)} was dropped as collinear with the treatment, so the "
                "estimate mixes their effects."
            )
        for message in warnings:
            warn(message)
        return DiDResults(estimation, formula, dropped, tuple(notes), tuple(warnings))
