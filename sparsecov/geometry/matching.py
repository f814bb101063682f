"""Finding a grid's cells in a labelled array. No other code compares positions."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from sparsecov._arrays import Floats, Indices, compact
from sparsecov.cf.axes import Axes, grid_axes, grid_dims, named_quantity, role, span
from sparsecov.cf.coordinates import settled
from sparsecov.cf.grid_mapping import is_geographic, mapping_among, mapping_of, same_mapping
from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import grid_of, with_geography
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.projection import is_projected
from sparsecov.geometry.sphere import cartesian_km

if TYPE_CHECKING:
    import xarray as xr

# Two positions are the same if nearer than this part of the spacing of the array's cells.
_TOLERANCE = 0.02
_WIDEST_HALO = 4


def has_geography(grid: Grid) -> bool:
    return grid.lat_name is not None and grid.lon_name is not None


def axes_for(array: xr.DataArray, grid: Grid) -> Axes:
    """The array's grid: along the dimensions of `grid`, if it has them."""
    others = [str(dim) for dim in array.dims if dim not in grid.dims]
    named = len(others) + 2 == array.ndim
    return grid_axes(array.isel(dict.fromkeys(others, 0), drop=True) if named else array)


def locate(
    array: xr.DataArray, grid: Grid, what: str, *, partly: bool = False
) -> tuple[tuple[str, str], Indices]:
    """Return the array's two grid dimensions, and each variable's flat index along them."""
    array = _in_common_terms(array, grid, what)
    axes = axes_for(array, grid)
    if axes.grid is None:
        raise InputError(f"{what} has dimensions {dict(array.sizes)}, but a 2-D grid is needed")
    source = grid_of(array, axes, np.arange(0), False)
    places, names = _by_points(array, source, grid) or _by_axes(source, grid, what)
    if not partly and (absent := np.count_nonzero(places < 0)):
        spans = "; ".join(f"{name} {span(array, name)}" for name in names)
        raise InputError(
            f"{what} lacks {absent:,} of the grid's {grid.size:,} cells, for its "
            f"{' or '.join(names)} differs (it has {spans}); interpolate it to that grid first"
        )
    return source.dims, places


def _in_common_terms(array: xr.DataArray, grid: Grid, what: str) -> xr.DataArray:
    """Axes compare only under one grid mapping; under two, latitudes and longitudes must."""
    ours = mapping_among(grid.coords) if is_projected(grid) else None
    if ours and mapping_of(array) is None and {*grid.dims} <= {*array.dims}:
        array = array.assign_coords({ours: ((), 0, grid.coords[ours].attrs)})
    array = settled(array)
    if (theirs := mapping_of(array)) is None:
        return array
    same = ours is not None and same_mapping(grid.coords[ours].attrs, array[theirs].attrs)
    if same and all(
        dim in array.dims and array[dim].attrs.get("units") == grid.coords[dim].attrs.get("units")
        for dim in grid.dims
    ):
        return array
    if has_geography(grid):
        array = with_geography(array)
    axes = axes_for(array, grid)
    located = has_geography(grid) and axes.lat and axes.lon
    if ours and not (same or located or is_geographic(array[theirs].attrs)):
        raise InputError(f"{what} has another grid_mapping; interpolate it to the grid first")
    return array


def aligned(array: xr.DataArray, model: xr.DataArray) -> xr.DataArray:
    """Return `array`, unread, in the order and on the coordinates of `model`'s grid.

    If it does not have the same cells it comes back as it is, and some coordinate differs.
    """
    dims = grid_dims(model)
    if dims is None or any(array.sizes.get(dim) != model.sizes[dim] for dim in dims):
        return array
    coords = {n: c for n, c in model.coords.variables.items() if c.dims and {*c.dims} <= {*dims}}
    coords = {name: c for name, c in coords.items() if name in array.coords}
    if all(c.equals(array[name].variable) for name, c in coords.items()):
        return array
    cells = np.arange(model.sizes[dims[0]] * model.sizes[dims[1]])
    try:
        own, places = locate(array, grid_of(model, grid_axes(model), cells, False), "it")
    except InputError:
        return array
    index = dict(zip(own, np.divmod(places, array.sizes[own[1]]), strict=True))
    first, second = (index[dim].reshape(model.sizes[dims[0]], -1) for dim in dims)
    if np.any(first != first[:, :1]) or np.any(second != second[0]):
        return array
    key = {dims[0]: compact(first[:, 0]), dims[1]: compact(second[0])}
    return array.isel(key).assign_coords(coords)


def same_values(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two coordinates agree, though one may be in single precision."""
    floats = ours.dtype.kind == theirs.dtype.kind == "f"
    if not floats or ours.shape != theirs.shape:
        return np.array_equal(ours, theirs)
    if ours.dtype != theirs.dtype:
        ours, theirs = ours.astype("f4"), theirs.astype("f4")
    spread = np.ptp(np.nan_to_num(ours, nan=np.fmin.reduce(ours, axis=None)))
    return np.allclose(ours, theirs, rtol=0, atol=np.nan_to_num(1e-6 * spread), equal_nan=True)


def _by_axes(source: Grid, grid: Grid, what: str) -> tuple[Indices, list[str]]:
    """Each variable's place or -1, and the source's coordinates that lack some."""
    if {*source.dims} == {*grid.dims} and not (has_geography(source) and has_geography(grid)):
        swapped = source.dims != grid.dims
    else:  # A bare array has the grid's own arrangement.
        bare = source.dims == ("y", "x") and source.shape == grid.shape and not source.coords
        swapped = source.x_axis != grid.x_axis and not bare
    index, lacking = {}, []
    for axis, wanted in enumerate(np.divmod(grid.cell, grid.shape[1])):
        theirs = axis ^ swapped
        if pair := _comparable(source, theirs, grid, axis):
            own = grid.coords[pair[1]]
            angle = pair[1] == grid.lon_name or str(own.attrs.get("units")).startswith("deg")
            period = 360.0 if angle and axis == grid.x_axis else None
            wanted = _along_axis(source.coords[pair[0]].values, own.values, period)[wanted]
            lacking += [pair[0]] * bool(np.any(wanted < 0))
        elif source.shape[theirs] != grid.shape[axis]:
            raise InputError(
                f"{what} has shape {source.shape}, but the grid has {grid.shape}, and they have no "
                "coordinates in common; give it the grid's shape, or latitudes and longitudes"
            )
        index[theirs] = wanted
    return np.where(
        np.minimum(*index.values()) < 0, -1, index[0] * source.shape[1] + index[1]
    ), lacking


def _comparable(source: Grid, theirs: int, grid: Grid, axis: int) -> tuple[str, str] | None:
    """A coordinate of each along one axis: geographic, else of one name, else no mere count."""

    def along(g: Grid, k: int) -> list[str]:
        names = [name for name, c in g.coords.items() if c.dims == (g.dims[k],)]
        return sorted(names, key=lambda n: (n not in (g.lat_name, g.lon_name), n != g.dims[k]))

    def counts(values: np.ndarray) -> bool:
        return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))

    pairs = list(product(along(source, theirs), along(grid, axis)))
    if not (has_geography(source) and has_geography(grid)):
        others = [(a, b) for a, b in pairs if not counts(source.coords[a].values)]
        pairs = [(a, b) for a, b in pairs if a == b] or [
            (a, b) for a, b in others if not counts(grid.coords[b].values)
        ]
    return pairs[0] if pairs else None


def _along_axis(available: np.ndarray, wanted: np.ndarray, period: float | None) -> Indices:
    """Where along one axis each wanted value lies, or -1."""
    if same_values(available, wanted):
        return np.arange(len(wanted))
    if available.dtype.kind not in "fiu" or wanted.dtype.kind not in "fiu":
        where = {value: index for index, value in enumerate(available.tolist())}
        return np.array([where.get(value, -1) for value in wanted.tolist()])
    points, sought = available.astype(np.float64)[:, None], wanted.astype(np.float64)[:, None]
    reach = _reach(np.abs(np.diff(points[:, 0])), np.append(points, sought))
    if period is not None:
        # Twice, because a tiny negative number rounds up to the period itself.
        points, sought = points % period % period, sought % period % period
    return _nearest(points, sought, reach, period)


def _by_points(array: xr.DataArray, source: Grid, grid: Grid) -> tuple[Indices, list[str]] | None:
    """As `_by_axes`, where positions are two-dimensional coordinates; else None."""
    if has_geography(source) and has_geography(grid):
        located = [g.coords[str(name)] for g in (source, grid) for name in (g.lat_name, g.lon_name)]
        if all(len(coordinate.dims) == 1 for coordinate in located) or _is_nominal(source, grid):
            return None
        names = [str(source.lat_name), str(source.lon_name)]
        points, wanted = (cartesian_km(*g.lat_lon()) for g in (source, grid))
    else:
        names = [n for n, c in source.coords.items() if len(c.dims) == 2 and n in grid.coords]
        names = [n for n in names if role(array, n) in ("x", "y")]
        if len(names) < 2:
            return None
        points, wanted = (np.stack([g._everywhere(n) for n in names], -1) for g in (source, grid))
    steps = [np.linalg.norm(np.diff(points, axis=axis), axis=-1).ravel() for axis in (0, 1)]
    reach, index = _reach(np.concatenate(steps), 4 * points), np.arange(points[..., 0].size)
    points, wanted = points.reshape(len(index), -1), wanted.reshape(-1, wanted.shape[2])[grid.cell]
    # Ocean models give many cells one position, on land, in a halo or along a fold, so try the
    # same cells, turned, mirrored or within a halo, before the nearest ones.
    trial = np.linspace(0, grid.size - 1, min(grid.size, 64)).astype(np.int64)
    for block in _blocks(index.reshape(source.shape), grid.shape):
        if np.any(
            np.linalg.norm(points[block.flat[grid.cell[trial]]] - wanted[trial], axis=1) > reach
        ):
            continue
        apart = np.linalg.norm(points[places := block.flat[grid.cell]] - wanted, axis=1)
        if np.any(apart <= reach) and not np.any(apart > reach):
            return places, names
    return _nearest(points, wanted, reach), names


def _is_nominal(source: Grid, grid: Grid) -> bool:
    """Whether `source` has only the nominal axes that `grid` has beside its true positions."""
    return {source.lat_name, source.lon_name} == set(grid.dims) and all(
        dim in grid.coords and named_quantity(dim, grid.coords[dim].attrs) for dim in grid.dims
    )


def _blocks(index: Indices, shape: tuple[int, int]) -> Iterator[Indices]:
    for turn, down, across in product((np.asarray, np.transpose), (1, -1), (1, -1)):
        turned = turn(index)[::down, ::across]
        spare = np.subtract(turned.shape, shape)
        if spare.min() >= 0 and spare.max() <= _WIDEST_HALO:
            for y, x in np.ndindex(*spare + 1):
                yield turned[y : y + shape[0], x : x + shape[1]]


def _reach(steps: Floats, values: Floats) -> float:
    """A small part of the usual step, or what single precision does to such values."""
    spacing = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1e-2
    rounding = float(np.finfo(np.float32).eps * np.nanmax(np.abs(values), initial=0))
    return max(_TOLERANCE * spacing, min(rounding, 0.25 * spacing))


def _nearest(points: Floats, sought: Floats, reach: float, period: float | None = None) -> Indices:
    from scipy.spatial import KDTree

    known, asked = (np.flatnonzero(np.isfinite(p).all(axis=1)) for p in (points, sought))
    places, tree = np.full(len(sought), -1), KDTree(points[known], boxsize=period)
    places[asked] = np.append(known, -1)[tree.query(sought[asked], distance_upper_bound=reach)[1]]
    return places
