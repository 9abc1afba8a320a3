"""CR2 under any weights and working model: Pustejovsky and Tipton's (7) and (8) in full."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from didinfer import limits
from didinfer.algebra.kernel import Kernel
from didinfer.algebra.layout import Batch, LocalDesign, add_blocks, take_blocks
from didinfer.algebra.products import design_columns, design_inverse
from didinfer.arrays import Floats, Ints, group_sum, transposed
from didinfer.methods.sandwich.algebra.coordinates import cell_coordinates, shortened
from didinfer.methods.sandwich.algebra.leverage import (
    NULL_EIGENVALUE,
    inverse_root,
)
from didinfer.methods.sandwich.algebra.satterthwaite import Moments

WAY_ROUND = (
    "CR2 needs a large matrix for each cluster here. Use method='cr3' or 'wild', aggregate the "
    "rows, or use the identity working model with weights that do not change over time."
)


@dataclass(frozen=True)
class _Block:
    """A batch in orthonormal coordinates: the design ``U``, the nested effects ``T``, the same two
    times ``W``, the residual, and the working covariance ``Phi`` (None for the identity)."""

    clusters: Ints
    columns: Ints
    design: Floats
    weighted: Floats
    own: Floats
    weighted_own: Floats
    resid: Floats
    working: Floats | None


def intraclass_correlation(kernel: Kernel) -> float:
    """Imbens and Kolesar's estimate from the residuals, kept within [0, 0.999]."""
    index, cells, direction = kernel.cells.index, kernel.cells, kernel.basis[:, -1]
    mean = kernel.absorbed[:, -1]
    shift = cells.deviation_sums[0] @ direction if cells.deviation_sums else 0.0
    squares = (index.count * mean**2 + 2 * mean * shift).sum()
    if cells.within:
        squares += direction @ cells.within.get(0, cells.within[1]).sum(axis=0) @ direction
    rows, totals = index.cluster_sum(index.count), index.cluster_sum(index.count * mean + shift)
    pairs = (rows * (rows - 1)).sum()
    covariance = ((totals**2).sum() - squares) / pairs if pairs else 0.0
    return float(np.clip(covariance / (squares / rows.sum()), 0, 0.999))


def _swept_matters(kernel: Kernel, fitted: bool, correlation: float) -> bool:
    """The largest nested effect drops out when weights and working model leave its span alone."""
    metric, index = kernel.metric, kernel.cells.index
    if metric.swept is None or metric.swept not in metric.effects:
        return False
    rows, mass, mass_sq = (
        group_sum(metric.swept.codes, values, metric.swept.levels)
        for values in (index.count, index.weight, index.weight_sq)
    )
    return fitted or correlation > 0 or bool((rows * mass_sq > mass**2 * (1 + 1e-12)).any())


def _cell_columns(kernel: Kernel, batch: Batch, swept: LocalDesign | None) -> Floats:
    """On the outcome's scale: regressors, residual, shared and own effects, and ones."""
    cells, white = batch.cells[batch.real], np.dstack([batch.shared, batch.own])[batch.real]
    parts = [kernel.absorbed[cells], kernel.metric.unwhiten(white, cells)]
    if swept is not None:
        parts.append(swept.rows(cells))
    rows = np.hstack([*parts, np.ones((len(cells), 1))])
    columns = np.zeros((*batch.cells.shape, rows.shape[1]))
    columns[batch.real] = rows
    return columns


def _blocks(kernel: Kernel, fitted: bool, correlation: float) -> Iterator[_Block]:
    metric, index, k = kernel.metric, kernel.cells.index, len(kernel.names)
    dense = fitted or metric.kind != "wls"
    if dense:
        longest = int(index.lengths.max())
        limits.check_limit(
            "The largest cluster's number of cells", longest, limits.DENSE_SIDE, WAY_ROUND
        )
        limits.check_limit(
            "The sum of the clusters' squared sizes",
            (index.lengths**2).sum(),
            limits.ENTRIES // 2,
            WAY_ROUND,
        )
    swept = None
    if metric.swept is not None and _swept_matters(kernel, fitted, correlation):
        nested = int(metric.own_ranks.max())
        limits.check_limit(
            "The number of nested levels of fixed effects in a cluster",
            nested,
            limits.DENSE_SIDE // 2,
            WAY_ROUND,
        )
        limits.check_limit(
            "The number of cells times the fixed-effect levels in a cluster",
            nested * len(index),
            limits.ENTRIES // 2,
            WAY_ROUND,
        )
        swept = LocalDesign(index, [metric.swept])
    for batch in metric.layout.batches():
        first_own = k + 1 + batch.shared.shape[2]
        at_design, at_own = np.r_[:k, k + 1 : first_own], slice(first_own, -1)
        plain, weighted = cell_coordinates(kernel, batch, _cell_columns(kernel, batch, swept))
        working = None
        if dense:
            efficient = _fitted_covariance(kernel, batch, plain.shape[1])
            weighted, working = np.linalg.solve(efficient, plain), efficient if fitted else None
        else:
            plain, weighted = shortened(plain, weighted)
        if correlation:
            ones = plain[..., -1:]
            working = np.eye(plain.shape[1]) + correlation / (1 - correlation) * ones * transposed(
                ones
            )
        yield _Block(
            batch.clusters,
            design_columns(kernel, batch.columns, metric.layout.rank),
            plain[..., at_design],
            weighted[..., at_design],
            plain[..., at_own],
            weighted[..., at_own],
            plain[..., k],
            working,
        )


def _fitted_covariance(kernel: Kernel, batch: Batch, side: int) -> Floats:
    """The estimator's own covariance in cell coordinates; rows inside a cell are independent."""
    root = np.where(batch.real, np.sqrt(kernel.cells.index.count[batch.cells]), 1)
    covariance = np.tile(np.eye(side), (len(root), 1, 1))
    cells = slice(root.shape[1])
    covariance[:, cells, cells] = (
        kernel.metric.covariance(batch) * root[:, :, None] * root[:, None, :]
    )
    return covariance


def general_cr2(kernel: Kernel, fitted: bool, correlation: float) -> tuple[Floats, Moments]:
    """Each cluster's adjusted scores, and the moments behind the degrees of freedom.

    The working model is the estimator's own covariance if `fitted`, and otherwise exchangeable
    with this `correlation`.

    Notes
    -----
    With ``P = I - T T' W`` and ``Z = P Phi W U``, a cluster's residuals have the covariance
    ``P Phi P' - U M Z' - Z M U' + U N U'``, where ``N = M U' W Phi W U M`` sums over all clusters.
    The nested effects stay in: leaving them out is right only for unweighted least squares.
    """
    k, inverse = len(kernel.names), design_inverse(kernel, kernel.metric.layout)
    build = partial(_blocks, kernel, fitted, correlation)
    kept = list(build()) if kernel.metric.layout.small else []
    meat = np.zeros(inverse.shape)
    for block in kept or build():
        spread = block.weighted if block.working is None else block.working @ block.weighted
        add_blocks(meat, block.columns, transposed(block.weighted) @ spread)
    sandwich = inverse @ meat @ inverse
    scores, own, factors = np.zeros((kernel.n_clusters, k)), np.zeros((kernel.n_clusters, k, k)), []
    for block in kept or build():
        design = block.design
        working = np.eye(design.shape[1]) if block.working is None else block.working
        projected = working - block.own @ (transposed(block.weighted_own) @ working)
        local = projected - projected @ block.weighted_own @ transposed(block.own)
        linked = projected @ block.weighted
        half = (
            design @ take_blocks(sandwich, block.columns) / 2
            - linked @ take_blocks(inverse, block.columns)
        ) @ transposed(design)
        adjusted = _adjustment(
            local + half + transposed(half), block.working, block.weighted[..., :k]
        )
        scores[block.clusters] = np.einsum("brk,br->bk", adjusted, block.resid)
        own[block.clusters] = transposed(adjusted) @ local @ adjusted
        both = transposed(np.concatenate([design, linked], axis=2)) @ adjusted
        factors.append(
            (block.clusters, np.hstack([block.columns, block.columns + len(inverse)]), both)
        )
    coupling = np.block([[sandwich, -inverse], [-inverse, np.zeros(inverse.shape)]])
    # Moments takes the estimator's variance to be of order one.
    unit = sandwich.diagonal()[:k].mean()
    return scores, Moments(own / unit, factors, coupling / unit, kernel.to_coefficients)


def _adjustment(covariance: Floats, working: Floats | None, vectors: Floats) -> Floats:
    """``A vectors``, where ``A = D' (D covariance D')^(+1/2) D`` and ``D' D`` is `working`."""
    identity = np.eye(covariance.shape[1])
    if working is None:
        return inverse_root(identity - covariance, vectors)
    root = np.linalg.cholesky(working)
    # Unequal weights spread the eigenvalues over many orders, so rank is read off a whitened copy.
    whitened = np.linalg.solve(root, transposed(np.linalg.solve(root, covariance)))
    nullity = (np.linalg.eigvalsh(whitened) < NULL_EIGENVALUE).sum(axis=1)
    target = transposed(root) @ covariance @ root
    values, basis = np.linalg.eigh(target)
    kept = (np.arange(values.shape[1]) >= nullity[:, None]) & (values > 0)
    along = transposed(basis) @ (transposed(root) @ vectors)
    return root @ (basis @ (np.where(kept, values, np.inf)[:, :, None] ** -0.5 * along))
