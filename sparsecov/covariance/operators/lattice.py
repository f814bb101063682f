"""A grid as the operators see it: which cells adjoin, and how far apart they are.

An array (2, n) holds a value for each variable along x, and one along y.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt, gaussian_filter

from sparsecov._arrays import Floats, Indices, finite_array, index_array, whole_number
from sparsecov.errors import InputError
from sparsecov.geometry.cells import extent, next_variable, rows_and_columns
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.matching import has_geography
from sparsecov.linalg.memory import require_memory

# Cells shrink to nothing at a pole, and their couplings would grow without bound.
_NARROWEST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Lattice:
    """`grid` holds only the mask and the wrap; `spacing` (2, n) is each cell's width and height."""

    grid: Grid
    spacing: Floats

    @classmethod
    def of(cls, grid: Grid) -> Lattice:
        """In km, or in cells if the grid has no latitude and longitude."""
        if not isinstance(grid, Grid) or not grid.size:
            raise InputError(
                "grid must be a Grid with at least one variable, as from Grid.from_mask"
            )
        bare = _bare(grid.shape, grid.cell, grid.x_axis, grid.periodic)
        lattice = cls(bare, np.ones((2, grid.size)))
        if has_geography(grid):
            points = Layout.of(grid).positions_km()
            found = [lattice._spacing_along(axis, points) for axis in (0, 1)]
            # A single row has no height of its own.
            known = [spacing for spacing in found if spacing is not None] or [np.ones(1)]
            lattice.spacing[0], lattice.spacing[1] = known[0], known[-1]
        return lattice

    @property
    def size(self) -> int:
        return self.grid.size

    @cached_property
    def following(self) -> Indices:
        """The next variable along each axis (2, n); itself at a coast or an edge."""
        axes = self.grid.x_axis, 1 - self.grid.x_axis
        return np.stack([next_variable(self.grid, axis, 1) for axis in axes])

    @cached_property
    def linked(self) -> NDArray[np.bool_]:
        """Whether there is a next variable (2, n)."""
        return self.following != np.arange(self.size)

    def on_faces(self, values: Floats) -> Floats:
        """The mean of each cell's value and the next one's, along each axis."""
        return (values + np.take_along_axis(values, self.following, axis=1)) / 2

    def on_cells(self, axis: int, values: Floats, valid: NDArray[np.bool_]) -> Floats:
        """The mean over each cell's `valid` faces; the nearest such mean where it has none."""
        ends = np.append(np.flatnonzero(valid), self.following[axis][valid])
        counts = np.bincount(ends, minlength=self.size)
        means = np.bincount(ends, np.tile(values[valid], 2), self.size) / np.maximum(counts, 1)
        if counts.all():
            return means
        place, laid = rows_and_columns(self.grid), np.full(extent(self.grid), np.nan)
        laid[place] = np.where(counts > 0, means, np.nan)
        rows, columns = distance_transform_edt(
            np.isnan(laid), return_distances=False, return_indices=True
        )
        return laid[rows[place], columns[place]]

    def _spacing_along(self, axis: int, points: Floats) -> Floats | None:
        distance = np.linalg.norm(points[self.following[axis]] - points, axis=1)
        if not (apart := distance > 1e-9).any():
            return None
        distance = np.maximum(distance, _NARROWEST_SHARE * np.median(distance[apart]))
        return self.on_cells(axis, distance, self.linked[axis])

    def contents(self) -> dict[str, Any]:
        """What a model file keeps of it. The operator then needs no coordinates."""
        return {
            "place": (("variable",), self.grid.cell.astype(np.int32)),
            "shape": (("direction",), np.array(self.grid.shape, dtype=np.int32)),
            "spacing": (("direction", "variable"), self.spacing),
            "x_axis": self.grid.x_axis,
            "periodic": self.grid.periodic,
        }

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> Lattice:
        first, second = index_array(contents["shape"], "shape", 2**31).tolist()
        require_memory(32.0 * first * second, "its grid", "load it on a larger node")
        cell = index_array(contents["place"], "place", first * second)
        x_axis = whole_number(contents["x_axis"], "x_axis")
        if cell.ndim != 1 or not cell.size or np.any(np.diff(cell) <= 0) or x_axis > 1:
            raise InputError("place must ascend without repeats, and x_axis be 0 or 1")
        grid = _bare((first, second), cell, x_axis, bool(contents["periodic"]))
        return cls(grid, positive_array(contents["spacing"], "spacing", (2, len(cell))))


def local_mean(values: Floats, valid: NDArray[np.bool_], width: float, periodic: bool) -> Floats:
    """Average the `valid` values (rows, columns) under a Gaussian of `width` cells; 0 far away."""
    if width >= max(values.shape):
        return np.full(values.shape, values[valid].mean())
    modes = "constant", "wrap" if periodic else "constant"
    total, weight = (
        gaussian_filter(np.where(valid, each, 0.0), width, mode=modes) for each in (values, 1.0)
    )
    return total / np.maximum(weight, 1e-300)


def positive_array(values: Any, name: str, shape: tuple[int, ...]) -> Floats:
    array = finite_array(values, name)
    if array.shape != shape or not np.all(array > 0):
        raise InputError(f"{name} must hold {math.prod(shape)} positive numbers, of shape {shape}")
    return array


def _bare(shape: tuple[int, int], cell: Indices, x_axis: int, periodic: bool) -> Grid:
    """Two columns adjoin already, so a wrap needs three."""
    return Grid(("y", "x"), shape, cell, x_axis=x_axis, periodic=periodic and shape[x_axis] > 2)
