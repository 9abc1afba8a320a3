"""Kernels that measure how close clusters are, for methods that allow spatial correlation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from didinfer import limits
from didinfer.data.numeric import require_numbers
from didinfer.errors import DiDError, as_list, check_choice, check_number
from didinfer.fit.fit import Fit
from didinfer.inference.method import InferenceMethod

_EARTH_KM = 6371.0088
_LATITUDE = ("lat", "latitude")
_LONGITUDE = ("lon", "long", "lng", "longitude")


@dataclass(frozen=True, kw_only=True)
class Spatial(InferenceMethod):
    """Base of the methods that take coordinates.

    `distance` is "euclidean", or "haversine" for latitude and longitude in degrees with `cutoff`
    in kilometres. By default, columns named like latitude and longitude get the second.
    """

    coordinates: str | Sequence[str] | None = None
    cutoff: float | None = None
    distance: str | None = None
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        check_choice("distance", self.distance, (None, "euclidean", "haversine"))
        check_choice("kernel", self.kernel, ("bartlett", "uniform"))
        if self.cutoff is not None:
            check_number("cutoff", self.cutoff, 0)
        if self.coordinates is not None and not isinstance(self.coordinates, (str, list, tuple)):
            raise DiDError("coordinates must be names of columns, such as ('lat', 'lon').")

    def closeness(self, fit: Fit) -> tuple[sparse.csr_array, str]:
        """The kernel between clusters, and a note on how it was measured."""
        names = as_list(self.coordinates)
        if not names or self.cutoff is None:
            raise DiDError(
                f"{self.name!r} needs coordinates=, the names of the columns that locate each "
                "cluster, and a distance as cutoff=. If you have no locations, use "
                "'conservative1', which allows for correlation among the treated clusters."
            )
        frame = fit.cluster_data(names)
        points = np.column_stack([require_numbers(frame[name], "coordinate") for name in frame])
        folded = [name.casefold() for name in names]
        if len(names) == 2 and folded[0] in _LONGITUDE and folded[1] in _LATITUDE:
            points, folded = points[:, ::-1], folded[::-1]
        named = len(names) == 2 and folded[0] in _LATITUDE and folded[1] in _LONGITUDE
        sphere = self.distance == "haversine" or (self.distance is None and named)
        radius = self.cutoff
        if sphere:
            if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90:
                raise DiDError(
                    "Distances on the globe need latitude, then longitude, in degrees. For other "
                    "coordinates pass distance='euclidean'."
                )
            lat, lon = np.radians(points.T)
            points = np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
            radius = 2 * np.sin(min(self.cutoff / _EARTH_KM, np.pi) / 2)
        tree = KDTree(points)
        limits.check_limit(
            "The number of pairs of clusters within the cutoff",
            tree.count_neighbors(tree, radius),
            limits.ENTRIES // 4,
            "Lower the cutoff.",
        )
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        apart = 2 * _EARTH_KM * np.arcsin(np.minimum(pairs["v"] / 2, 1)) if sphere else pairs["v"]
        values = 1 - apart / self.cutoff * (self.kernel == "bartlett")
        unit = "km on the globe" if sphere else "in the coordinates' own units"
        note = f"The kernel is {self.kernel.capitalize()}, with a cutoff of {self.cutoff:g} {unit}."
        return sparse.csr_array((values, (pairs["i"], pairs["j"])), (len(points),) * 2), note
