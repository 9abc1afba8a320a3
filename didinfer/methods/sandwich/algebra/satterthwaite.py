"""The degrees of freedom of CR2: Pustejovsky and Tipton's equations (11) and (13)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didinfer import limits
from didinfer.algebra.products import spread_out
from didinfer.arrays import Floats, Ints, transposed
from didinfer.errors import DiDError

UNDEFINED = (
    "CR2 is undefined here, because single clusters determine the tested terms, and their "
    "estimated covariance is therefore singular. Use 'ct', 'fp' or unit_effects()."
)


@dataclass(frozen=True)
class Moments:
    """``p_i' Phi p_j = [i = j] own_i + F_i' coupling F_j``: diagonal plus low rank.

    ``p_i`` maps the errors to cluster ``i``'s adjusted score, and ``Phi`` is the working model.
    `own` is clusters by ``q`` by ``q``. `factors` holds the ``F_i`` in batches, each as (clusters,
    columns of `coupling`, blocks). The ``q`` directions are orthonormal regressors, and
    `to_coefficients` turns them into the user's coefficients.
    """

    own: Floats
    factors: list[tuple[Ints, Ints, Floats]]
    coupling: Floats
    to_coefficients: Floats

    def __call__(self, constraints: Floats) -> float:
        """``eta``; for one constraint, Satterthwaite's degrees of freedom."""
        directions = np.linalg.qr((constraints @ self.to_coefficients).T)[0]
        q = directions.shape[1]
        local = [(i, columns, _times(blocks, directions)) for i, columns, blocks in self.factors]
        factors = spread_out(local, len(self.own), len(self.coupling))
        coupled = _times(transposed(factors), self.coupling)
        low_rank = coupled @ factors
        diagonal = directions.T @ self.own @ directions + low_rank
        values, vectors = np.linalg.eigh(diagonal.sum(axis=0))
        if values[0] < 1e-10 * max(values[-1], 1):
            raise DiDError(UNDEFINED)
        root = vectors / np.sqrt(values)
        factors, coupled = (transposed(_times(f, root)) for f in (factors, transposed(coupled)))
        low_rank, diagonal = root.T @ low_rank @ root, root.T @ diagonal @ root

        # The sum over all pairs, less the diagonal, would cancel for clusters of high leverage.
        heavy = np.abs(low_rank).max(axis=(1, 2)) > 10
        total = _variance(diagonal)
        for cluster in np.flatnonzero(heavy):
            pairs = coupled @ factors[cluster].T
            pairs[cluster] = 0
            total += _variance(pairs) + _variance(pairs[~heavy])
        coupled[heavy] = 0
        cross = np.tensordot(coupled, factors, (0, 0))
        total += np.einsum("sptr,srtp->", cross, cross) + np.einsum("sptr,trsp->", cross, cross)
        return float(q * (q + 1) / (total - _variance(low_rank[~heavy])))


def _times(stack: Floats, matrix: Floats) -> Floats:
    """``stack @ matrix`` as one product, which is quicker than many small ones."""
    if matrix.size == 1:
        return stack * matrix[0, 0]
    if not stack.flags.c_contiguous and len(matrix) > limits.WIDE:  # A copy would cost more.
        return stack @ matrix
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)


def _variance(blocks: Floats) -> float:
    """The part of the denominator of (13) that these pairs of clusters contribute."""
    return float(np.einsum("bst,bts->", blocks, blocks) + (np.einsum("bss->b", blocks) ** 2).sum())
