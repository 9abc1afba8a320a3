"""The plug-in attributes through which ``maketables.ETable`` reads a model."""

from __future__ import annotations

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


class Tabled(ABC):
    """A method without a standard error leaves it blank; show its p-value or interval instead."""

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
        return ["N", "n_clusters", "n_treated", "se_type"]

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
