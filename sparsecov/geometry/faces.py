"""A grid stored as several faces, such as a cubed sphere, as one list of cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sparsecov.cf.axes import counts_faces, named_quantity
from sparsecov.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_CELL = "ncells"


def face_dims(array: xr.DataArray) -> tuple[Any, ...]:
    """The dimensions of the faces and of their rows and columns; none for any other array."""
    for name, coordinate in array.coords.variables.items():
        faced = coordinate.ndim == 3 and counts_faces(coordinate.dims[0])
        if faced and named_quantity(str(name), coordinate.attrs):
            return coordinate.dims
    return ()


def _stacked(variable: xr.Variable, dims: tuple[Any, ...], cell: str) -> xr.Variable:
    return variable.stack({cell: dims})


def with_faces_joined(array: xr.DataArray, stack: Callable[..., Any] = _stacked) -> xr.DataArray:
    """The array with its cells face after face, row by row, along a last dimension."""
    if not (dims := face_dims(array)):
        if array.sizes.get("nf") == 6 and {"Xdim", "Ydim"} <= set(array.dims):
            raise InputError(
                f"nf counts the faces of a cubed sphere, but {array.name} lacks their positions; "
                "keep lats and lons with it, or choose one face, as in --sel nf=1"
            )
        return array
    # What lies along only some of these, as GEOS's nominal Xdim and Ydim, places no cell.
    coords = {
        name: _stacked(c, dims, _CELL) if c.dims == dims else c
        for name, c in array.coords.variables.items()
        if c.dims == dims or (not set(c.dims) & set(dims) and "grid_mapping_name" not in c.attrs)
    }
    joined = type(array)(stack(array.variable, dims, _CELL), coords, name=array.name)
    joined.attrs = {key: value for key, value in array.attrs.items() if key != "grid_mapping"}
    joined.encoding = {key: value for key, value in array.encoding.items() if key != "grid_mapping"}
    return joined
