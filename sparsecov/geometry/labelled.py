"""Between xarray objects and the flat vectors of a grid's variables."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid

if TYPE_CHECKING:
    import xarray as xr


def is_labelled(values: Any) -> bool:
    """Whether `values` is a DataArray, found without importing xarray."""
    return "xarray" in sys.modules and isinstance(values, sys.modules["xarray"].DataArray)


def pack_labelled(
    grid: Grid, array: xr.DataArray
) -> tuple[Floats, Callable[[Floats], xr.DataArray]]:
    """Return the variables (n,) or (k, n) of `array`, and the way back to its layout."""
    if any(array.sizes.get(dim) != n for dim, n in zip(grid.dims, grid.shape, strict=True)):
        raise InputError(
            f"the array has dimensions {dict(array.sizes)}, but the model is on {grid}; "
            "select the same region first"
        )
    for name, coordinate in grid.coords.items():
        comparable = name in array.indexes and coordinate.values.dtype.kind in "fiu"
        if comparable and not np.allclose(array[name].values, coordinate.values):
            raise InputError(
                f"the array's {name} differs from the model's; put it on the model's grid, "
                "in the same order"
            )
    ordered = array.transpose(..., *grid.dims)
    packed = grid.pack(ordered.values)

    def relabel(values: Floats) -> xr.DataArray:
        result = ordered.copy(data=grid.unpack(values).reshape(ordered.shape))
        result.attrs, result.encoding = {}, {}
        return result.transpose(*array.dims)

    return packed if packed.ndim == 1 else packed.reshape(-1, grid.size), relabel
