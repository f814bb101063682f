"""The Grid on which a labelled array lies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.cf.axes import Axes, grid_axes, grid_dims
from sparsecov.cf.coordinates import UNITS, settled
from sparsecov.cf.grid_mapping import is_geographic, mapping_among, mapping_of, parameters
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry import seams
from sparsecov.geometry.cells import without_copies
from sparsecov.geometry.grid import Coordinate, Grid
from sparsecov.geometry.north_fold import NorthFold, distinct_rows, find_fold
from sparsecov.geometry.projection import is_projected, projection_of

if TYPE_CHECKING:
    import xarray as xr

Periodic = bool | Literal["auto"]

# Ranges, packing and references to other variables would be false of a model and its outputs.
_DESCRIPTIVE = ("units", "long_name", "standard_name", "axis", "positive")


def grid_of_field(array: xr.DataArray, what: str, remedy: str) -> Grid:
    """Return the grid whose variables are the cells in which `array` has a value."""
    dims = grid_dims(array)
    others = {dim: length for dim, length in array.sizes.items() if dim not in (dims or ())}
    if dims is None or any(length != 1 for length in others.values()):
        raise InputError(f"{what} must be one 2-D field, but has {dict(array.sizes)}; {remedy}")
    array = with_geography(settled(array.squeeze(list(others))))
    axes = grid_axes(array)
    array = without_halo(array, axes)
    cells = np.flatnonzero(np.isfinite(array.values))
    if not len(cells):
        raise InputError(f"{what} is missing everywhere")
    grid = grid_of(array, axes, cells, "auto")
    return replace(grid, cell=without_copies(grid, cells))


def grid_of(array: xr.DataArray, axes: Axes, cells: Indices, periodic: Periodic) -> Grid:
    """The grid of `array`, with `cells` as its variables."""
    assert axes.grid is not None
    coords = {
        str(name): Coordinate(tuple(map(str, c.dims)), np.array(c.values), descriptive(c.attrs))
        for name, c in array.coords.items()
        if c.dims and set(c.dims) <= set(axes.grid) and c.dtype.kind in "fiuU"
    }
    on_true_axes = {axes.lat, axes.lon} == set(axes.grid)
    if (name := mapping_of(array)) and (is_geographic(array[name].attrs) or not on_true_axes):
        coords[name] = Coordinate((), np.zeros((), np.int32), parameters(array[name].attrs))
    if periodic == "auto":
        periodic = _wraps(array, axes)
    return Grid(
        dims=axes.grid,
        shape=(array.sizes[axes.grid[0]], array.sizes[axes.grid[1]]),
        cell=cells,
        coords=coords,
        lat_name=axes.lat,
        lon_name=axes.lon,
        x_axis=axes.x_axis,
        periodic=bool(periodic),
        name=None if array.name is None else str(array.name),
        attrs=descriptive(array.attrs),
        fold=_fold(array, axes, bool(periodic)),
    )


def require_whole_axes(grid: Grid) -> None:
    """Refuse a gap in an axis that places the cells."""
    located = grid.lat_name and grid.lon_name and not is_projected(grid)
    for name, c in grid.coords.items():
        places = name in (grid.lat_name, grid.lon_name) or (name in grid.dims and not located)
        numeric = c.values.ndim == 1 and c.values.dtype.kind == "f"
        if places and numeric and not np.isfinite(c.values).all():
            raise InputError(f"the axis {name} has missing values; mend that coordinate")


def with_geography(array: xr.DataArray) -> xr.DataArray:
    """Return `array`, with latitudes and longitudes from its grid mapping if it has none."""
    if (name := mapping_of(array)) is None:
        return array
    axes = grid_axes(array)
    if axes.grid is None or (axes.lat and axes.lon):
        return array
    grid = grid_of(array, axes, np.arange(0), False)
    dims = grid.dims[1 - grid.x_axis], grid.dims[grid.x_axis]
    if is_geographic(array[name].attrs) and all(dim in grid.coords for dim in dims):
        pairs = zip(dims, UNITS.values(), strict=True)
        return array.assign_coords({d: array[d].assign_attrs(units=units) for d, units in pairs})
    if not is_projected(grid):
        return array
    try:
        projection = projection_of(grid)
    except InputError as error:
        warn(f"{error}; the cells have no latitude or longitude")
        return array
    coords = {}
    angles = projection.to_earth(projection.y[:, None], projection.x)
    for (quantity, units), values in zip(UNITS.items(), angles, strict=True):
        names = quantity[:3], quantity, f"true_{quantity}"
        free = next(n for n in names if n not in (*array.coords, *array.dims, array.name))
        coords[free] = dims, values, {"standard_name": quantity, "units": units}
    return array.assign_coords(coords)


def mapping_attrs(coords: Mapping[Any, Any]) -> dict[str, str]:
    """The attribute by which a variable on these coordinates names their grid mapping."""
    return {"grid_mapping": name} if (name := mapping_among(coords)) else {}


def descriptive(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: str(attrs[key]) for key in _DESCRIPTIVE if key in attrs}


def _east_last(array: xr.DataArray, name: str, axes: Axes) -> np.ndarray:
    assert axes.grid is not None
    return array[name].transpose(..., axes.grid[axes.x_axis]).values.astype(np.float64)


def _circling(array: xr.DataArray, axes: Axes) -> str | None:
    """The longitude along which the rows could circle a pole: a rotated one, or the true one."""
    assert axes.grid is not None
    dim = axes.grid[axes.x_axis]
    return dim if array[dim].attrs.get("standard_name") == "grid_longitude" else axes.lon


def _wraps(array: xr.DataArray, axes: Axes) -> bool:
    name = _circling(array, axes)
    return name is not None and seams.wraps(_east_last(array, name, axes))


def _is_curvilinear(array: xr.DataArray, axes: Axes) -> bool:
    return all(name is not None and array[name].ndim == 2 for name in (axes.lat, axes.lon))


def _fold(array: xr.DataArray, axes: Axes, periodic: bool) -> NorthFold | None:
    if not _is_curvilinear(array, axes):
        return None
    lat, lon = (_east_last(array, str(name), axes) for name in (axes.lat, axes.lon))
    return find_fold(lat, lon, periodic)


def distinct_part(array: xr.DataArray, axes: Axes) -> dict[str, slice]:
    """The rows and columns that remain once copies across the seam and the fold are cut."""
    if axes.grid is None or (name := _circling(array, axes)) is None:
        return {}
    rows, columns = axes.grid[1 - axes.x_axis], axes.grid[axes.x_axis]
    curvilinear = _is_curvilinear(array, axes) and name == axes.lon
    lat = _east_last(array, str(axes.lat), axes) if curvilinear else None
    key = {columns: seams.distinct_columns(_east_last(array, name, axes), lat)}
    if curvilinear and (fold := _fold(part := array.isel(key), axes, _wraps(part, axes))):
        key = {rows: distinct_rows(fold, array.sizes[rows]), **key}
    return key


def without_halo(array: xr.DataArray, axes: Axes) -> xr.DataArray:
    """A cell stored twice would be two perfectly correlated variables, and hide the wrap."""
    key = distinct_part(array, axes)
    for dim, kept in key.items():
        count = array.sizes[dim] - (kept.stop - kept.start)
        if count and axes.grid and dim == axes.grid[axes.x_axis]:
            warn(f"left out {counted(count, 'cyclic column')} repeated across the seam")
        elif count:
            warn(f"left out {counted(count, 'row')} repeated across the fold")
    return array.isel(key)
