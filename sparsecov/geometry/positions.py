"""Cartesian positions of the cells of grids and meshes, in one frame for a whole layout."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError
from sparsecov.geometry.cells import extent, rows_and_columns
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Place, Quantity
from sparsecov.geometry.sphere import cartesian_km


def cell_positions(places: Sequence[Place]) -> tuple[list[Floats], str]:
    """The positions (cells, d) of every cell of each place, land too, and their unit.

    That is km; or "units" for projected coordinates of no known length; or "cells" of the first
    grid, with a wrap as a cylinder.
    """
    if all(place.lat_name and place.lon_name for place in places):
        return [cartesian_km(*place.lat_lon()).reshape(-1, 3) for place in places], "km"
    grids = [place for place in places if isinstance(place, Grid)]
    if len(grids) == len(places):
        return [_in_cells(grid, grids[0]) for grid in grids], "cells"
    meshes = [place for place in places if isinstance(place, Mesh) and not place.geographic]
    if len(meshes) < len(places) or len({mesh.km_per_unit is None for mesh in meshes}) > 1:
        names = ", ".join(str(place.name) for place in places)
        raise InputError(
            f"the coordinates of {names} are of different kinds, so nothing says which cells are "
            "near each other; give all of them latitudes and longitudes"
        )
    unit = "units" if meshes[0].km_per_unit is None else "km"
    return [mesh.cartesian(*mesh.x_y()) for mesh in meshes], unit


def _in_cells(grid: Grid, first: Grid) -> Floats:
    index = np.divmod(np.arange(grid.shape[0] * grid.shape[1]), grid.shape[1])
    y = _along(grid, 1 - grid.x_axis, first, 1 - first.x_axis)[index[1 - grid.x_axis]]
    x = _along(grid, grid.x_axis, first, first.x_axis)[index[grid.x_axis]]
    radius = extent(first)[1] / (2 * np.pi)
    across = [radius * np.cos(x / radius), radius * np.sin(x / radius)] if first.periodic else [x]
    return np.column_stack([y, *across])


def _along(grid: Grid, axis: int, first: Grid, its_axis: int) -> Floats:
    """One axis in cells of the first grid's: by their coordinates, or else centered on it."""
    ours, theirs = (g.coords.get(g.dims[k]) for g, k in ((grid, axis), (first, its_axis)))
    length, its_length = grid.shape[axis], first.shape[its_axis]
    if grid is not first and ours and theirs and its_length > 1:
        kinds = {ours.values.dtype.kind, theirs.values.dtype.kind}
        if kinds <= set("fiu") and "f" in kinds and len(np.unique(theirs.values)) == its_length:
            from scipy.interpolate import make_interp_spline

            order = np.argsort(theirs.values)
            return make_interp_spline(theirs.values[order], order, k=1)(ours.values)
    return np.arange(length, dtype=np.float64) + (its_length - length) / 2


def rectangles(quantity: Quantity, rows: int, columns: int) -> Indices:
    """Each unknown's tile. A mesh is cut into bands, and those into tiles of equal counts."""
    place = quantity.places[0]
    if isinstance(place, Mesh):
        east, north = place.x_y()
        band, tile = _shares(north, rows), np.zeros(len(east), dtype=np.int64)
        for number in np.unique(band):
            tile[band == number] = number * columns + _shares(east[band == number], columns)
        return tile[quantity.cells()]
    (y, x), (ny, nx) = rows_and_columns(replace(place, cell=quantity.cells())), extent(place)
    if rows > ny or columns > nx:
        raise InputError(
            f"a grid of {ny} rows and {nx} columns has no {rows} x {columns} tiles; ask for fewer"
        )
    return y * rows // ny * columns + x * columns // nx


def _shares(values: Floats, count: int) -> Indices:
    return np.searchsorted(np.sort(values), values) * count // len(values)
