"""A field on a coarser grid: the mean over each block of cells, formed as the samples are read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.grid import Coordinate, Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import Quantity
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.samples.field import CHUNK_VALUES, Field, Source


@dataclass(frozen=True, eq=False)
class _BlockMeans:
    """`weights` (blocks, n) averages the `cells` of a finer source."""

    fine: Source
    cells: Indices
    weights: sp.csr_array

    def read(self, steps: Indices, cells: Indices) -> Floats:
        weights = self.weights[cells]
        needed = np.unique(weights.indices)
        weights, means = weights[:, needed], np.empty((len(steps), len(cells)))
        length = max(1, CHUNK_VALUES // max(len(needed), 1))
        for start in range(0, len(steps), length):
            part = slice(start, start + length)
            means[part] = (weights @ self.fine.read(steps[part], self.cells[needed]).T).T
        return means


def coarsened(field: Field, rows: int, columns: int) -> Field:
    """Average the variables in blocks of `rows` × `columns` cells, each layer apart."""
    if rows == columns == 1:
        return field
    quantities, blocks, count = [], [], 0
    for quantity in field.layout.quantities or [None]:
        if quantity is None or not isinstance(fine := quantity.places[0], Grid):
            raise InputError("--coarsen averages the cells of a 2-D grid, and these data have none")
        sides = (rows, columns) if fine.x_axis == 1 else (columns, rows)
        coarse, places = _coarse_grid(fine, sides), []
        for place in quantity.places:
            first, second = np.divmod(place.cell, fine.shape[1])
            first, second = first // sides[0], second // sides[1]
            inside = (first < coarse.shape[0]) & (second < coarse.shape[1])
            cell, number = np.unique(
                (first * coarse.shape[1] + second)[inside], return_inverse=True
            )
            blocks.append(np.full(place.size, -1))
            blocks[-1][inside] = count + number
            places.append(replace(coarse, cell=cell))
            count += len(cell)
        if not any(place.size for place in places):
            raise InputError(f"no whole block holds a cell of {quantity.name}; coarsen by less")
        levels = quantity.levels
        if levels and (known := levels.positions) and known.values.shape[1] > 1:
            # Each level of a block lies at the mean position of the cells that were averaged.
            means = np.full((len(places), coarse.shape[0] * coarse.shape[1]), np.nan, np.float32)
            for k, block in enumerate(blocks[-len(places) :]):
                own = known.values[k, quantity.places[k].cell][block >= 0]
                number = np.unique(block[block >= 0], return_inverse=True)[1]
                means[k, places[k].cell] = np.bincount(number, own) / np.bincount(number)
            levels = replace(levels, positions=replace(known, values=means))
        quantities.append(Quantity(tuple(places), levels))
    block = np.concatenate(blocks)
    used = np.flatnonzero(block >= 0)
    if spare := field.size - len(used):
        warn(f"left out {counted(spare, 'cell')} in last rows or columns that fill no block")
    shares = 1 / np.bincount(block[used])[block[used]]
    weights = sp.csr_array((shares, (block[used], used)), shape=(count, field.size))
    source = _BlockMeans(field.source, field.cells, weights)
    return replace(field, source=source, cells=np.arange(count), layout=Layout.of_state(quantities))


def _coarse_grid(grid: Grid, sides: tuple[int, int]) -> Grid:
    """The grid of whole blocks, whose `cell` is still to be set."""
    shape = grid.shape[0] // sides[0], grid.shape[1] // sides[1]
    if 0 in shape:
        raise InputError(f"the blocks of --coarsen are larger than {grid}; coarsen by less")
    if grid.periodic and (width := grid.shape[grid.x_axis]) % sides[grid.x_axis]:
        divisors = [str(k) for k in range(2, width) if width % k == 0][:8]
        raise InputError(
            f"the grid wraps, so the columns of --coarsen must divide its {width}; "
            + (f"take {', '.join(divisors)}, or " if divisors else "")
            + "give --periodic no"
        )
    if grid.fold is not None:
        warn("the coarser grid is not joined across the north fold")
    side = dict(zip(grid.dims, sides, strict=True))
    coords = {}
    for name, coordinate in grid.coords.items():
        if not coordinate.dims:
            coords[name] = coordinate
        elif coordinate.values.dtype.kind in "fiu":
            values = _blocks(coordinate.values, [side[dim] for dim in coordinate.dims])
            if name == grid.lon_name:  # a block may straddle the date line
                values = values[..., :1] + (values - values[..., :1] + 180) % 360 - 180
            coords[name] = replace(coordinate, values=values.mean(axis=-1))
    if grid.lat_name and grid.lon_name and len(coords[grid.lat_name].dims) == 2:
        # A block may hold a pole, where angles cannot be averaged.
        points = cartesian_km(*(_blocks(angle, list(sides)) for angle in grid.lat_lon()))
        x, y, z = np.moveaxis(np.nansum(points, axis=-2), -1, 0)
        west = 0 if np.nanmax(grid.coords[grid.lon_name].values) > 180 else -180
        lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        for name, angle in (grid.lat_name, lat), (grid.lon_name, (lon - west) % 360 + west):
            known = np.where(np.isnan(points).all(axis=(-2, -1)), np.nan, angle)
            coords[name] = Coordinate(grid.dims, known, coords[name].attrs)
    return replace(grid, shape=shape, coords=coords, fold=None)


def _blocks(values: np.ndarray, sides: list[int]) -> Floats:
    """The whole blocks of a 1-D or 2-D array, with each one's values along a new last axis."""
    windows = np.lib.stride_tricks.sliding_window_view(values.astype(np.float64), tuple(sides))
    whole = windows[tuple(slice(None, None, side) for side in sides)]
    return whole.reshape(*whole.shape[: len(sides)], -1)
