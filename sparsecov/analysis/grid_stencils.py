"""Which cells of a grid lie around given places: by its axes, its projection, or nearness."""

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.analysis.stencils import Stencil, along_axis, bilinear, crossed, nearest_cell
from sparsecov.errors import InputError, warn
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.projection import Projection, is_projected, projection_of


def grid_stencil(grid: Grid, lat: Floats, lon: Floats, method: str) -> Stencil:
    """The stencil of points in degrees, by the method auto, bilinear or nearest."""
    projection, problem = None, "this grid is curvilinear"
    if is_projected(grid) and (method != "nearest" or grid.lat_name is None):
        try:
            projection = projection_of(grid)
        except InputError as error:
            if grid.lat_name is None:
                raise
            problem = str(error)
            if method == "auto":
                warn(f"{problem}; each observation takes its nearest cell")
    if projection is not None and method != "nearest":
        return _through(projection, grid, lat, lon)
    if projection is not None:
        angles = projection.to_earth(projection.y[:, None], projection.x)
        grid_lat, grid_lon = (angle.swapaxes(1, grid.x_axis) for angle in angles)
    else:
        grid_lat, grid_lon = grid.lat_lon()
    axes = _axes(grid_lat, grid_lon)
    if axes is None and method == "bilinear":
        raise InputError(
            "bilinear interpolation needs latitude and longitude axes or a grid_mapping, and "
            f"{problem}; use the nearest cell"
        )
    if axes is None or method == "nearest":
        return nearest_cell(grid_lat, grid_lon, lat, lon)
    return bilinear(*axes, lat, lon)


def _through(projection: Projection, grid: Grid, lat: Floats, lon: Floats) -> Stencil:
    y, x = projection.to_axes(lat, lon)
    reached = np.isfinite(y) & np.isfinite(x)
    y, x = np.where(reached, y, 0), np.where(reached, x, 0)
    if projection.angular:
        axes = (projection.scale * a for a in (projection.y, projection.x, y, x))
        rows, columns, y, x = axes
        stencil = bilinear(rows, columns, grid.x_axis == 1, y, x)
    else:
        parts = along_axis(projection.y, y), along_axis(projection.x, x)
        stencil = crossed(parts[1 - grid.x_axis], parts[grid.x_axis], grid.shape[1])
    return stencil._replace(inside=stencil.inside & reached)


def _axes(lat: Floats, lon: Floats) -> tuple[Floats, Floats, bool] | None:
    """The latitude axis, the longitude axis and whether latitude comes first, if they exist."""
    for lat_first, (rows, columns) in (True, (lat, lon)), (False, (lat.T, lon.T)):
        if np.all(rows == rows[:, :1]) and np.all(columns == columns[:1]):
            return rows[:, 0], columns[0], lat_first
    return None
