"""Choose a method from the design alone. docs/choosing.md gives the simulation behind the rule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.errors import counted
from didinfer.estimation.fit import Fit
from didinfer.inference.method import InferenceMethod, get_method, option_names


@dataclass(frozen=True, kw_only=True)
class Auto(InferenceMethod):
    name = "auto"

    def delegate(self, fit: Fit, alpha: float) -> tuple[InferenceMethod, list[str]]:
        if fit.term or fit.n_treated >= 10:
            return get_method("cr2"), ["auto chose cr2"]
        size = fit.panel.cluster_size
        return get_method("fp" if size is not None and np.ptp(size) > 0 else "ct"), ["auto"]
