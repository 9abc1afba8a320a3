"""Solve the whitened regression, and find the regressors that cannot be estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer.algebra.kernel import Kernel
from didinfer.algebra.metric import Metric
from didinfer.arrays import Floats, gram_root, qr_triangle
from didinfer.cells.cells import Cells
from didinfer.cells.sample import Sample
from didinfer.errors import AbsorbedTreatment, listing

# Shares of a column's length. Inside cells we hold cross-products, which keep half the digits.
_ABSORBED = 1e-9
_COLLINEAR = 1e-6
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    kept
        The positions of the regressors that can be estimated.
    triangle
        ``R`` of the QR decomposition of those regressors and the outcome.
    floor
        For each column, the length below which it is only rounding error.
    confounded
        The dropped regressors that the treatment helps to explain.
    """

    kept: list[int]
    triangle: Floats
    floor: Floats
    confounded: list[int]

    @property
    def coefficients(self) -> Floats:
        return np.linalg.solve(self.triangle[:-1, :-1], self.triangle[:-1, -1])


def _root(white: Floats, inside: Floats) -> Floats:
    """``R`` of the QR decomposition. Without near collinearity, Cholesky gives it more quickly."""
    gram = white.T @ white + inside.T @ inside
    length = np.sqrt(gram.diagonal())
    if length.all() and np.linalg.eigvalsh(gram / np.outer(length, length))[0] > 1e-3:
        return np.linalg.cholesky(gram).T
    return qr_triangle(np.vstack([white, inside]))


def _squares(deviations: Floats, weight: Floats) -> float:
    return float(weight @ np.square(deviations, out=deviations))


def solve(cells: Cells, white: Floats) -> Solution:
    """Least squares of the last column of `white` on the others. Of collinear ones the first stays.

    `white` is cells by variables: the whitened means of `cells`, net of the fixed effects. A column
    that is constant on these cells is dropped, whatever rounding error `white` holds for it.
    """
    width, weight = white.shape[1], cells.index.weight
    inside = gram_root(cells.within[1].sum(axis=0)) if cells.within else np.zeros((width, width))
    root, total = _root(white, inside), weight.sum()
    centre = weight @ cells.means / total
    between = np.array([_squares(c - mean, weight) for c, mean in zip(cells.means.T, centre)])
    spread = np.sqrt(between + (inside**2).sum(axis=0))
    # The means were centred on all the data, so their rounding error follows `centre` too.
    level = _ABSORBED * np.abs(centre) + _ROUNDING * np.abs(centre + cells.offset)
    floor = _ABSORBED * spread + level * np.sqrt(total)
    length = np.linalg.norm(root, axis=0)
    kept = [j for j in range(width - 1) if min(length[j], spread[j]) > floor[j]]
    confounded: list[int] = []
    while True:
        triangle = qr_triangle(root[:, [*kept, -1]])
        left = np.abs(triangle.diagonal()[:-1])
        redundant = left <= np.maximum(_COLLINEAR * length[kept], floor[kept])
        if not redundant.any():
            return Solution(kept, triangle, floor, confounded)
        at = int(redundant.argmax())
        on_first = np.linalg.solve(triangle[:at, :at], triangle[:at, at])[0] * length[kept[0]]
        if abs(on_first) > 1e-3 * length[kept[at]]:
            confounded.append(kept[at])
        del kept[at]


def least_squares(
    cells: Cells, metric: Metric, sample: Sample | None, again: bool = False
) -> Kernel:
    """Fit the cells. The residuals come from linearmodels, unless a loop is fitting `again`."""
    white = metric.absorb(cells.means, again, final=not again)
    solution = solve(cells, white)
    kept, k = solution.kept, len(solution.kept)
    if 0 not in kept:
        changes = cells.treated.all() and "It changes in every cluster, so there are no controls. "
        raise AbsorbedTreatment(
            f"The treatment {cells.names[0]!r} is absorbed by the effects "
            f"({listing(effect.name for effect in metric.effects)}), so its effect cannot be "
            f"estimated. {changes or ''}The treatment must change in some clusters and not in "
            "others, as treated:post does. It is the first regressor, unless treatment= names "
            "another."
        )
    names = cells.names
    if k < len(names) - 1:
        cells, white = cells.select([*kept, len(names) - 1]), white[:, [*kept, -1]]
    coefficients = solution.coefficients
    basis = np.eye(k + 1)
    basis[:k, :k] = np.linalg.inv(solution.triangle[:k, :k])
    basis[:k, k] = -coefficients
    ssr = float(solution.triangle[k, k] ** 2)
    noise = (1e-3 * solution.floor[-1]) ** 2 + 1e-13 * cells.within_squares[:, -1].sum()
    noise += (_ROUNDING * cells.offset[-1]) ** 2 * cells.index.weight.sum()
    return Kernel(
        cells=cells,
        metric=metric,
        sample=sample,
        coefficients=coefficients,
        collinear=tuple(name for j, name in enumerate(names[:-1]) if j not in kept),
        confounded=tuple(names[j] for j in solution.confounded),
        basis=basis,
        white=(basis.T @ white.T).T,  # Each column stays contiguous.
        ssr=ssr,
        exact=bool(ssr <= noise),
    )
