"""What an estimator is, and how one is found by name."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from didinfer.arrays import Floats
from didinfer.errors import DiDError, unknown
from didinfer.estimators.effects import CellEffects
from didinfer.estimators.predicted import PredictedEffects
from didinfer.extension import canonical, make_dataclass, parameters

REGISTRY: dict[str, type[Estimator]] = {}
RESERVED = frozenset({"differences", "imputation"})
"""The names of release 0.2.0. It never grows, so that no later release breaks a user's class."""


class Estimator:
    """Subclass this to add an estimator: give it a `name`, and write `counterfactual`.

    The effect in a treated cell is its outcome less your prediction. Effects by event time and by
    cohort, uniform bands, the inference methods, tables and plots then need no more code.
    Annotated class attributes are the estimator's options. Defining the class registers it.

    Attributes
    ----------
    name : str
        What ``event_study(estimator=...)`` calls it.
    pools_treated : bool
        Set this if the estimator fits the mean of the clusters that are treated together, as a
        synthetic control does. Placebo fits then leave out the clusters that are really treated.

    Examples
    --------
    >>> import numpy as np
    >>> from didinfer import DiD, Estimator, simulate
    >>> class Medians(Estimator):
    ...     name = "medians"
    ...     def counterfactual(self, outcome, weight):
    ...         level = np.nanmedian(outcome[:, :3], axis=1, keepdims=True)
    ...         return level + np.nanmedian(outcome - level, axis=0)
    >>> results = DiD.from_formula("y ~ treat | unit + period", simulate.panel(1, 30))
    >>> study = results.event_study(estimator="medians")
    >>> bool(np.isfinite(study.infer("ct").conf_int()).all())
    True
    """

    name: ClassVar[str] = ""
    pools_treated: ClassVar[bool] = False

    #: What turns the estimator into effects. The built-in linear estimators work on the
    #: regression's own cells, which lets them fit its covariates and fixed effects exactly.
    _effects: ClassVar[type[CellEffects]] = PredictedEffects

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in vars(cls):
            return
        if not isinstance(cls.name, str) or not cls.name.strip():
            raise DiDError(f"The name of {cls.__name__} must be non-empty text.")
        if canonical(cls.name) in RESERVED and not cls.__module__.startswith("didinfer."):
            raise DiDError(f"{cls.name!r} is the name of a built-in estimator. Choose another.")
        REGISTRY[canonical(cls.name)] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        make_dataclass(cls, Estimator)
        return super().__new__(cls)

    def counterfactual(self, outcome: Floats, weight: Floats) -> Floats:
        """Predict the outcome that each cluster would have without the treatment.

        Parameters
        ----------
        outcome : ndarray, clusters by periods
            The mean outcome, net of the formula's covariates and of any fixed effects beyond those
            for clusters and periods. It is NaN where a cell is treated or unobserved.
        weight : ndarray, clusters by periods
            The weight of each cell. It is zero only where a cell is unobserved.

        Returns
        -------
        ndarray, clusters by periods
            A prediction is needed in every treated cell. Predictions in the earlier periods of a
            treated cluster give the pre-treatment rows of the event study. Others may be NaN.
        """
        raise DiDError(f"{type(self).__name__} must define counterfactual(self, outcome, weight).")

    def placebo_counterfactual(self, outcome: Floats, weight: Floats, start: int) -> Floats | None:
        """Optionally give all the placebo predictions at once, as a linear estimator can.

        Without this method, `counterfactual` is called once for each never-treated cluster and
        each date of treatment, with that cluster's later outcomes hidden.

        Parameters
        ----------
        outcome, weight : ndarray, clusters by periods
            As for `counterfactual`.
        start : int
            The column in which the placebo treatment starts.

        Returns
        -------
        ndarray, clusters by periods
            In the row of each never-treated cluster, the prediction that it would get if its own
            outcomes from column `start` on were hidden. The other rows are not read.
        """
        return None

    @property
    def _label(self) -> str:
        """What tables call this estimator."""
        return self.name

    def _misfit(self, gaps: Floats) -> Floats:
        """The root mean square of each row of pre-treatment gaps."""
        return np.asarray(np.sqrt(np.mean(gaps**2, axis=-1)))


def get_estimator(estimator: Any, options: dict[str, Any], also: Iterable[str] = ()) -> Estimator:
    """An instance from a name, a class or an instance. `also` lists the caller's own keywords."""
    if isinstance(estimator, str):
        if canonical(estimator) not in REGISTRY:
            raise unknown("estimator", estimator, REGISTRY)
        estimator = REGISTRY[canonical(estimator)]
    cls = estimator if isinstance(estimator, type) else type(estimator)
    if not issubclass(cls, Estimator):
        raise DiDError(f"estimator must be a name or an Estimator; got a {cls.__name__}.")
    if not vars(cls).get("name"):
        raise DiDError(f"{cls.__name__} needs a name of its own: add name = 'mine' to the class.")
    known = [parameter.name for parameter in parameters(cls, Estimator)]
    for option in options.keys() - known:
        raise unknown(f"option of the estimator {cls.name!r}:", option, [*known, *also])
    if isinstance(estimator, Estimator):
        if not options:
            return estimator
        options = {name: getattr(estimator, name) for name in known} | options
    try:
        return cls(**options)
    except TypeError as error:
        raise DiDError(f"The estimator {cls.name!r} needs more options: {error}") from error
