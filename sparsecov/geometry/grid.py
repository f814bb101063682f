"""A two-dimensional grid, and which of its cells are variables."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError
from sparsecov.geometry.logarithm import Transform

if TYPE_CHECKING:
    import xarray as xr

    from sparsecov.geometry.layout import Layout


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Values along one or both dimensions of a grid; along none, a grid mapping."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Where a covariance's variables lie.

    Attributes:
        dims, shape: the two dimensions, in the order that the input has them.
        cell: each variable's flat C-order index into the grid, ascending.
        coords: the input's coordinates by name, its CF grid mapping among them.
        lat_name, lon_name: which of `coords` are latitude and longitude, if known.
        x_axis: the axis (0 or 1) that runs east-west.
        periodic: whether that axis wraps.
        name, attrs: the name and attributes (such as units) of the gridded quantity.
        fold: of a tripolar grid, (r, c): row y and column x are row r - y and column c - x.
    """

    dims: tuple[str, str]
    shape: tuple[int, int]
    cell: Indices
    coords: dict[str, Coordinate] = field(default_factory=dict)
    lat_name: str | None = None
    lon_name: str | None = None
    x_axis: int = 1
    periodic: bool = False
    name: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    fold: tuple[int, int] | None = None
    _transform: Transform = field(default=Transform(), kw_only=True)

    @classmethod
    def from_mask(
        cls,
        mask: ArrayLike,
        *,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        periodic: bool = False,
    ) -> Grid:
        """The True cells of `mask` (ny, nx), with optional axes or 2-D coordinates in degrees."""
        used: NDArray[np.bool_] = np.ma.filled(np.ma.asarray(mask, dtype=bool), False)
        if used.ndim != 2:
            raise InputError(f"the mask must have shape (ny, nx), not {used.shape}")
        shape, cell = (used.shape[0], used.shape[1]), np.flatnonzero(used)
        if lat is None and lon is None:
            return cls(("y", "x"), shape, cell, periodic=periodic)
        lat, lon = np.asarray(lat, dtype=np.float64), np.asarray(lon, dtype=np.float64)
        curvilinear = lat.shape == lon.shape == shape
        if not curvilinear and (lat.shape, lon.shape) != (shape[:1], shape[1:]):
            raise InputError(
                f"lat and lon must be the axes of the mask {shape} or have its shape, "
                f"but their shapes are {lat.shape} and {lon.shape}"
            )
        dims = ("y", "x") if curvilinear else ("lat", "lon")
        coords = {
            "lat": Coordinate(dims if curvilinear else ("lat",), lat, {"units": "degrees_north"}),
            "lon": Coordinate(dims if curvilinear else ("lon",), lon, {"units": "degrees_east"}),
        }
        return cls(dims, shape, cell, coords, "lat", "lon", periodic=periodic)

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.cell)

    @property
    def mask(self) -> NDArray[np.bool_]:
        """True in the cells that are variables."""
        mask = np.zeros(self.shape, dtype=bool)
        mask.flat[self.cell] = True
        return mask

    def lat_lon(self) -> tuple[Floats, Floats]:
        """Latitude and longitude in degrees of every cell, land too, each of shape `shape`."""
        if self.lat_name is None or self.lon_name is None:
            raise InputError(
                "the grid has no latitude and longitude; give the field coordinates named "
                "lat and lon, or with units degrees_north and degrees_east"
            )
        return self._everywhere(self.lat_name), self._everywhere(self.lon_name)

    def pack(self, gridded: ArrayLike) -> Floats:
        """Pick the variables (..., n) out of whole grids (..., *shape), or out of a DataArray."""
        return self._layout().pack(gridded)

    def unpack(self, values: ArrayLike) -> Floats:
        """Lay variables (..., n) on whole grids (..., *shape), with NaN elsewhere."""
        return self._layout().unpack(values)

    def to_xarray(self, values: ArrayLike, *, name: str | None = None) -> xr.DataArray:
        """Lay variables (n,) or (samples, n) on the grid's coordinates."""
        return self._layout().to_xarray(values, name)

    def _layout(self) -> Layout:
        # A circle of imports: a layout holds grids, and a grid's public methods need one.
        from sparsecov.geometry.layout import Layout

        return Layout.of(self)

    def _everywhere(self, name: str) -> Floats:
        coordinate = self.coords[name]
        values = np.asarray(coordinate.values, dtype=np.float64)
        if coordinate.dims[0] != self.dims[0]:
            return np.broadcast_to(values.T, self.shape)
        return np.broadcast_to(values.reshape(self.shape[0], -1), self.shape)

    def __repr__(self) -> str:
        axes = ", ".join(f"{dim}: {n}" for dim, n in zip(self.dims, self.shape, strict=True))
        seams = "; periodic" * self.periodic + "; folded" * (self.fold is not None)
        return f"Grid({axes}; {self.size} variables{seams})"
