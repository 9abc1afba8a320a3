"""Remove the effects that clusters share, as the controls alone estimate them."""

from __future__ import annotations

import numpy as np

from didinfer.arrays import Bools, Floats
from didinfer.cells.effects import effects_rank
from didinfer.cells.index import CellIndex
from didinfer.errors import DiDError, listing
from didinfer.estimation.effects.absorb import absorb, fitted_effects


def net_of_control_effects(index: CellIndex, column: Floats, excluded: Bools) -> Floats:
    """A cell column net of the controls' shared effects, and of each cluster's own effects.

    `excluded` marks the clusters that are not controls.
    """
    used = ~excluded[index.cluster]
    inside, outside = np.flatnonzero(used), np.flatnonzero(~used)
    known = effects_rank([effect.take(inside) for effect in index.effects])
    known += effects_rank([effect.take(outside) for effect in index.nested])
    if effects_rank(index.effects) > known:
        shared = [effect for effect in index.effects if effect not in index.nested]
        unseen = np.any([~np.isin(e.codes, e.codes[inside]) for e in shared], axis=0)
        clusters = index.clusters[np.unique(index.cluster[unseen if unseen.any() else outside])]
        raise DiDError(
            f"The controls do not identify the effects ({listing(e.name for e in shared)}) in "
            f"every period of {listing(clusters)}. Drop the periods without controls, or use 'ct'."
        )
    parts = fitted_effects(index.effects, index.weight, column, inside)
    net = column - sum(
        part for effect, part in zip(index.effects, parts) if effect not in index.nested
    )
    if not index.nested:
        return np.asarray(net)
    return absorb(index.nested, index.weight, net[:, None])[:, 0] / np.sqrt(index.weight)
