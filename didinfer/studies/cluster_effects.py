"""Conley and Taber's section 3.1: an effect for each treated cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didinfer import limits
from didinfer.arrays import Floats
from didinfer.errors import DiDError, as_list, check_choice, listing
from didinfer.fit.fit import Fit
from didinfer.fit.regression import Regression
from didinfer.inference.draws import Draws, rank_pvalue, summed_draws
from didinfer.inference.joint import JointTest
from didinfer.inference.picks import check_reps, integer_seed, resample_sums
from didinfer.messages import warning
from didinfer.methods import failures
from didinfer.methods.scale import Scale, control_scale, require_sizes


@dataclass(frozen=True)
class ClusterEffects:
    """Each treated cluster's estimate, and in `tables` the controls' stand-ins for its error.

    `joint_warnings` hold only where several clusters are combined.
    """

    method: str
    labels: pd.Index
    estimates: Floats
    tables: list[Floats]
    reps: int
    seed: int
    notes: list[str]
    warnings: tuple[str, ...]
    joint_warnings: tuple[str, ...]

    def combination(self, weights: Floats) -> Draws:
        tables = [weight * table for weight, table in zip(weights, self.tables) if weight]
        # A single cluster's draws are always enumerated.
        reps = max(self.reps, len(tables[0])) if len(tables) == 1 else self.reps
        return summed_draws(float(weights @ self.estimates), tables, reps, self.seed, self.notes)

    def joint_test(self, constraints: Floats, values: Floats) -> JointTest:
        """Rank the Wald statistic among those of the draws."""
        variance = (constraints * [np.mean(table**2) for table in self.tables]) @ constraints.T
        whitened = np.linalg.solve(
            np.linalg.cholesky(variance), np.column_stack([constraints, values])
        )
        tables = [np.outer(t, column) for t, column in zip(self.tables, whitened.T) if column.any()]
        draws, how = resample_sums(tables, self.reps, self.seed)
        wald = float(((whitened @ np.append(self.estimates, -1)) ** 2).sum())
        pvalue = rank_pvalue(wald, (draws**2).sum(axis=1))
        return JointTest(wald / len(values), None, pvalue, [how, *self.notes])


def cluster_effects(
    fit: Fit, method: str | None, reps: int, seed: int | np.random.Generator
) -> ClusterEffects:
    """Interact the treatment with each treated cluster, and refit."""
    check_choice("method", method, (None, "ct", "fp"))
    check_reps(reps)
    contrasts, cells = fit.contrasts, fit.kernel.cells
    contrasts.require_donors()
    labels, count = fit.panel.clusters[contrasts.treated], len(contrasts.treated)
    if method == "fp":
        require_sizes(fit, "fp", "method='ct'")
    method = method or ("ct" if fit.panel.size is None else "fp")
    entries = count * max(len(cells.index), fit.n_clusters * count * bool(cells.within))
    limits.check_limit(
        "Cells times treated clusters", entries, limits.ENTRIES, "Use event_study()."
    )
    interacted = cells.select([-1] * count + list(range(1, len(cells.names))))
    member = cells.index.cluster[:, None] == contrasts.treated
    names = tuple(f"{cells.names[0]} in {label}" for label in labels)
    interacted = interacted.with_means(slice(count), member * cells.means[:, :1])
    refit = Regression(
        replace(interacted, names=names + cells.names[1:]), fit.kernel.metric, None, again=True
    )
    if refit.names[:count] != names:
        raise DiDError(
            "The effects absorb these, so they cannot be estimated: "
            f"{listing(refit.kernel.collinear)}."
        )
    refit.require_noise()
    errors = contrasts.by_kind(refit.resid)
    scale = control_scale(fit, errors) if method == "fp" else Scale(np.ones(errors.shape), [])
    tables, notes = scale.treated_draws(contrasts, errors), [*scale.notes, *contrasts.notes]
    if refit.kernel.collinear:
        notes.append(f"Dropped here as collinear: {listing(refit.kernel.collinear)}.")
    sized = failures.stretched_scale(fit) if method == "fp" else failures.small_treated(fit)
    sized = sized or failures.unlike_in_volatility(fit, net_of_size=method == "fp")
    warnings = tuple(map(warning, filter(None, [failures.from_controls(fit), sized, fit.caveat])))
    joint = failures.few_controls_for_draws(fit, "This affects joint tests and combinations.")
    estimates = refit.coefficients[:count]
    return ClusterEffects(
        method,
        labels,
        estimates,
        tables,
        reps,
        integer_seed(seed),
        notes,
        warnings,
        tuple(map(warning, as_list(joint))),
    )
