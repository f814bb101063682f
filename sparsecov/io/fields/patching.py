"""New values into one stored field, in its own packing, with their copies in halos."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._arrays import Floats, Indices
from sparsecov.cf.axes import grid_axes
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError, counted
from sparsecov.geometry.from_xarray import distinct_part, grid_of
from sparsecov.geometry.north_fold import mirrored


class Patcher:
    """For a variable as it was read, whose fields each lie along the dimensions in `space`."""

    def __init__(self, array: xr.DataArray, space: set[Any], what: str) -> None:
        self._array, self._what = array, what
        self._dims = [dim for dim in array.dims if dim in space]

    def patch(self, stored: Any, packing: Packing, flat: Indices, values: Floats) -> None:
        """Set the numbers at `flat`, all of one field, in the sliceable `stored`."""
        shape, dims = self._array.shape, self._array.dims
        corner = np.unravel_index(flat[0], shape)
        key = [
            slice(None) if d in self._dims else int(k) for d, k in zip(dims, corner, strict=True)
        ]
        for axis, dim in enumerate(dims):
            if dim not in self._dims:
                stride = math.prod(shape[axis + 1 :])
                if slice(None) in key[:axis]:
                    flat = flat // (stride * shape[axis]) * stride + flat % stride
                else:
                    flat = flat - corner[axis] * stride
        field = np.array(stored[tuple(key)], order="C")
        numbers = field.reshape(-1)
        if self._repeats is not None:
            flat, values = self._with_twins(packing.unpack(numbers), flat, values)
        before = packing.unpack(numbers[flat])
        changed = (values != before) & ~(np.isnan(values) & np.isnan(before))
        if changed.any():
            numbers[flat[changed]] = _packed(values[changed], packing, self._what)
            stored[tuple(key)] = field

    def _with_twins(self, before: Floats, flat: Indices, values: Floats) -> tuple[Indices, Floats]:
        """Add the cells that are copies of those at `flat`, and that had their values."""
        assert self._repeats is not None
        copies, originals, turned = self._repeats
        owner = np.full(len(before), -1)
        owner[flat] = np.arange(len(flat))
        # The unknown may itself be a copy, and then stands for its original.
        standing = (owner[copies] >= 0) & (owner[originals] < 0)
        owner[originals[standing]] = owner[copies[standing]]
        free = (owner[copies] < 0) & (owner[originals] >= 0)
        twins = np.concatenate([originals[standing], copies[free]])
        source = owner[np.concatenate([originals[standing], originals[free]])]
        old, new = before[flat[source]], values[source]
        # A vector's components change sign across the fold.
        across = turned[twins] != turned[flat[source]]
        if np.sum(across & (before[twins] == -old)) > np.sum(across & (before[twins] == old)):
            old, new = np.where(across, -old, old), np.where(across, -new, new)
        same = before[twins] == old
        return np.concatenate([flat, twins[same]]), np.concatenate([values, new[same]])

    @cached_property
    def _repeats(self) -> tuple[Indices, Indices, np.ndarray] | None:
        """In a field: the cells that repeat others, those others, and what lies across the fold."""
        others = [dim for dim in self._array.dims if dim not in self._dims]
        field = self._array.isel(dict.fromkeys(others, 0))
        if field.ndim < 2 or not (kept := distinct_part(field, axes := grid_axes(field))):
            return None
        assert axes.grid is not None
        rows, columns = axes.grid[1 - axes.x_axis], axes.grid[axes.x_axis]
        first, width = kept[columns].start, kept[columns].stop - kept[columns].start
        if rows not in kept and width == field.sizes[columns]:
            return None
        y, x = np.indices((field.sizes[rows], field.sizes[columns]))
        x, turned = (x - first) % width, np.zeros(y.shape, dtype=bool)
        grid = grid_of(field.isel({columns: kept[columns]}), axes, np.arange(0), "auto")
        if rows in kept and grid.fold is not None:
            image = mirrored(np.arange(width), grid.fold, grid.periodic)[x]
            beyond = (y < kept[rows].start) | (y >= kept[rows].stop)
            turned = (beyond | ((2 * y == grid.fold[0]) & (image < x))) & (image >= 0)
            y, x = np.where(turned, grid.fold[0] - y, y), np.where(turned, image, x)
        numbered = xr.Variable(field.dims, np.arange(field.size).reshape(field.shape))
        cells = numbered.transpose(..., rows, columns).values
        originals, across = cells[..., y, x + first], np.zeros(field.size, dtype=bool)
        across[cells[..., turned]] = True
        return cells[originals != cells], originals[originals != cells], across


def _packed(values: Floats, packing: Packing, what: str) -> np.ndarray:
    """The stored numbers nearest to `values`, if each reads back as a value."""
    numbers, whole = (values - packing.offset) / packing.scale, packing.stored.kind != "f"
    limits: Any = np.iinfo(packing.stored) if whole else np.finfo(packing.stored)
    numbers = np.rint(numbers) if whole else numbers
    fits = (numbers >= limits.min) & (numbers <= limits.max)
    stored = np.where(fits, numbers, 0).astype(packing.stored)
    fits &= ~np.isnan(replace(packing, scale=1.0, offset=0.0).unpack(stored))
    if fits.all():
        return stored
    ends = max(packing.low, float(limits.min)), min(packing.high, float(limits.max))
    low, high = sorted(end * packing.scale + packing.offset for end in ends)
    raise InputError(
        f"{what} cannot hold {counted(np.count_nonzero(~fits), 'new value')}, such as "
        f"{values[~fits][0]:.7g}: its {packing.stored}, packing and valid range allow {low:.7g} to "
        f"{high:.7g}, less the marks for missing data. Nothing was written; check the "
        "observations, or store it as floats with a wider valid range"
    )
