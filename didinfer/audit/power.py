"""The smallest effect that a method would detect, from placebo treatments on the user's data.

Adding an effect to a placebo and testing zero is the same as testing minus that effect. So each
placebo detects every effect beyond minus the lower end of its interval, and one fit is enough.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from didinfer.audit.laws import Laws
from didinfer.errors import DiDError
from didinfer.inference.method import InferenceMethod, build_reference
from didinfer.inference.registry import get_method
from didinfer.parallel import Workers


def with_fewer_draws(method: InferenceMethod, alpha: float) -> InferenceMethod:
    """The error of each placebo's draws averages out over the placebos, so fewer will do."""
    enough = math.ceil(50 / alpha) - 1
    return get_method(method, reps=enough) if getattr(method, "reps", 0) > enough else method


def detectable_effect(
    laws: Laws, method: InferenceMethod, reps: int, alpha: float, power: float, progress: bool
) -> float:
    """The effect that a share `power` of the distinct placebos detect. It may be infinite."""
    regressions, thresholds, failures = replace(laws, then=None), {}, []

    def run(number: int) -> None:
        try:
            fit = regressions.fit(number)
            if (key := hash(fit.panel.treatment.tobytes())) not in thresholds:
                reference = build_reference(method, laws.then(fit) if laws.then else fit)
                thresholds[key] = -reference.interval(alpha, "two-sided").lower
        except DiDError as error:
            failures.append(str(error))

    Workers(1, progress).map(run, range(reps), "placebo")
    if 2 * len(failures) > reps:
        raise DiDError(f"{method.name!r} cannot test most of the placebo treatments. {failures[0]}")
    # An empty interval rejects every value.
    needed = np.sort(np.fmax(list(thresholds.values()), 0))
    return float(needed[math.ceil(power * len(needed) - 1e-9) - 1])
