"""Observation operators: sparse interpolation from a model's variables to points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from sparsecov._arrays import Floats, finite_array
from sparsecov.analysis.state_operator import interpolation_rows, is_projected
from sparsecov.analysis.stencils import along_axis
from sparsecov.covariance.base import Covariance, layout_of, require_covariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout


@dataclass(frozen=True, eq=False, repr=False)
class ObservationOperator:
    """H for the observations that a grid can represent, and a record of the others.

    The solvers take it with the values and errors of all p observations, and leave out
    those that are not `used`.

    Attributes:
        matrix: H, a `scipy.sparse.csr_array` (used observations, n) whose rows sum to one.
        outside: (p,), True for observations beyond the domain.
        on_land: (p,), True for observations whose nearest cell is not a variable.
    """

    matrix: sp.csr_array
    outside: NDArray[np.bool_]
    on_land: NDArray[np.bool_]

    @classmethod
    def from_grid(
        cls,
        grid: Grid,
        lat: ArrayLike,
        lon: ArrayLike,
        *,
        method: Literal["auto", "bilinear", "nearest"] = "auto",
    ) -> ObservationOperator:
        """Interpolate to points given in degrees, with longitudes in any convention.

        "bilinear" needs latitude and longitude axes or a grid mapping, and shares the weight of
        land corners among the others. "auto" means "bilinear" where it can, else "nearest".
        """
        if not isinstance(grid, Grid):
            raise InputError("interpolating needs a Grid; build one with Grid.from_mask")
        lat, lon = checked_lat_lon(lat, lon)
        return cls(*interpolation_rows(Layout.of(grid), lon, lat, None, None, method))

    @classmethod
    def from_axis(
        cls, axis: ArrayLike, positions: ArrayLike, *, period: float | None = None
    ) -> ObservationOperator:
        """Interpolate linearly between variables that lie at `axis` (n,), in any order."""
        nodes = finite_array(axis, "axis", ndim=1)
        points = np.atleast_1d(finite_array(positions, "positions"))
        if period is not None and not 0 < period < np.inf:
            raise InputError(f"period must be positive, not {period}")
        distinct = np.unique(nodes if period is None else nodes % period)
        if points.ndim != 1 or not 0 < len(distinct) == len(nodes):
            raise InputError("axis must list distinct places, and positions must be flat")
        stencil = along_axis(nodes, points, period)
        weights, columns = stencil.weights[stencil.inside], stencil.cells[stencil.inside]
        rows, sides = np.nonzero(weights)
        entries = (weights / weights.sum(axis=1, keepdims=True))[rows, sides]
        matrix = sp.csr_array((entries, (rows, columns[rows, sides])), (len(weights), len(nodes)))
        return cls(matrix, ~stencil.inside, np.zeros(len(points), dtype=bool))

    @classmethod
    def from_model(
        cls,
        covariance: Covariance,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        *,
        variable: ArrayLike | None = None,
        level: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        method: Literal["auto", "bilinear", "nearest"] = "auto",
    ) -> ObservationOperator:
        """As `from_grid`, for a model that may have levels, several quantities or a mesh.

        Args:
            variable: each observation's quantity, or one name for all.
            level: each one's place in its quantity's vertical coordinate, or one for all.
            x, y: in place of `lat` and `lon`, on a mesh with projected coordinates.
        """
        layout = layout_of(require_covariance(covariance, "the model"))
        if not layout.quantities:
            raise InputError("the model has no grid or mesh, so give the solver H as a matrix")
        projected = is_projected(layout)
        wanted, unwanted = ((y, x), (lat, lon)) if projected else ((lat, lon), (y, x))
        if wanted[0] is None or wanted[1] is None or any(given is not None for given in unwanted):
            names = "x and y, as its mesh is projected" if projected else "lat and lon"
            raise InputError(f"this model places observations by {names}; give those alone")
        if projected:
            north, east = (
                np.atleast_1d(finite_array(values, "x or y")) for values in (wanted[0], wanted[1])
            )
            if north.ndim != 1 or north.shape != east.shape:
                raise InputError(
                    f"x and y must be flat and equally long, not {east.shape}, {north.shape}"
                )
        else:
            north, east = checked_lat_lon(wanted[0], wanted[1])
        return cls(*interpolation_rows(layout, east, north, variable, level, method))

    def on_levels(self, levels: ArrayLike, positions: ArrayLike) -> ObservationOperator:
        """Extend H to a vector that holds one whole level after another.

        Each observation is interpolated linearly between `levels` to its entry in `positions`.
        If the layers are different quantities, number them and give each observation's number.
        """
        vertical = self.from_axis(levels, positions)
        if vertical.used.shape != self.used.shape:
            raise InputError(f"positions must give a level for all {len(self.used)} observations")
        weights = vertical.matrix[np.flatnonzero(self.used[vertical.used])].toarray()
        horizontal = self.matrix[np.flatnonzero(vertical.used[self.used])]
        matrix = sp.hstack([sp.diags_array(level) @ horizontal for level in weights.T], "csr")
        outside = self.outside | vertical.outside
        return ObservationOperator(matrix, outside, self.on_land & ~outside)

    @property
    def used(self) -> NDArray[np.bool_]:
        """(p,), True for the observations that have a row in `matrix`."""
        return ~(self.outside | self.on_land)

    @property
    def n_outside(self) -> int:
        return int(np.count_nonzero(self.outside))

    @property
    def n_on_land(self) -> int:
        return int(np.count_nonzero(self.on_land))

    def __repr__(self) -> str:
        return (
            f"ObservationOperator({self.matrix.shape[0]} observations of {self.matrix.shape[1]} "
            f"variables; {self.n_outside} outside, {self.n_on_land} on land)"
        )


def checked_lat_lon(lat: ArrayLike, lon: ArrayLike) -> tuple[Floats, Floats]:
    """Return positions in degrees as two flat arrays."""
    lat, lon = np.atleast_1d(finite_array(lat, "lat")), np.atleast_1d(finite_array(lon, "lon"))
    if lat.ndim != 1 or lat.shape != lon.shape:
        raise InputError(f"lat and lon must be flat and equally long, not {lat.shape}, {lon.shape}")
    if np.any(np.abs(lat) > 90):
        raise InputError("some latitudes lie beyond ±90°; are lat and lon swapped?")
    return lat, lon


def apply_operator(operator: Any, vectors: Floats) -> Floats:
    """Apply a sparse matrix or a LinearOperator to each row."""
    if sp.issparse(operator):
        return (operator @ vectors.T).T
    # One at a time: a user's matvec seldom expects the columns (n, 1) that matmat gives it.
    return np.array([operator.matvec(vector) for vector in vectors], dtype=np.float64)
