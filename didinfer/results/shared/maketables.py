"""The plug-in attributes through which ``maketables.ETable`` reads a model."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from didinfer.results.shared.context import Context

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "pvalue": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


_FIT_STATISTICS = {"r2": "rsquared", "adj_r2": "rsquared_adj", "r2_within": "rsquared_within"}


def prefer_plugin() -> None:
    """If the user has imported maketables, make it read our results through the plug-in.

    maketables tries its registered extractors before any plug-in. Its extractor for statsmodels
    accepts whatever has ``params``, ``bse`` and ``pvalues``, and would lose the mark on an
    unreliable method. So ``bse`` calls this function, which puts an extractor for our results
    first. ``ETable`` looks up the extractor for each item, and reads the heading before the rest.
    """
    extractors = sys.modules.get("maketables.extractors")
    registry = getattr(extractors, "_EXTRACTOR_REGISTRY", None)
    if extractors is None or registry is None or any(hasattr(e, "didinfer") for e in registry):
        return
    ours = extractors.PluginExtractor()
    ours.didinfer, ours.can_handle = True, lambda model: isinstance(model, Tabled)
    registry.insert(0, ours)


class Tabled(ABC):
    """A result that maketables can read. A method without a standard error leaves it blank."""

    _context: Context

    @abstractmethod
    def _coefficient_rows(self) -> pd.DataFrame:
        """A row for each coefficient, with 95% intervals."""

    @abstractmethod
    def _method_label(self) -> str:
        """The name of the method, marked if it is known to fail."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self._coefficient_rows()
        frame = frame.assign(statistic=frame["estimate"] / frame["std_error"])
        return frame[list(_COLUMNS)].rename(columns=_COLUMNS).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        design = self._context.design
        if key == "se_type":
            return self._method_label()
        if key in _FIT_STATISTICS:
            value = getattr(self, _FIT_STATISTICS[key], math.nan)
            return None if math.isnan(value) else value
        return {
            "N": self._context.nobs,
            "n_clusters": design.n_clusters,
            "n_treated": design.n_treated,
        }.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_clusters": "Clusters", "n_treated": "Treated clusters", "se_type": "Inference"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_clusters", "n_treated", "r2", "se_type"]

    @property
    def __maketables_depvar__(self) -> str:
        return self._context.design.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(self._context.design.effects)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {
            "vcov_type": self._method_label(),
            "clustervar": [self._context.design.cluster],
        }
