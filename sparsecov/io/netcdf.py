"""What model files and gridded outputs share: safe writing, attributes and coordinates."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import netCDF4
import numpy as np

from sparsecov import __version__
from sparsecov._atomic import PathLike, replacing, write_error
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Coordinate
from sparsecov.geometry.quantities import Place
from sparsecov.io.plain import plain

JSON_ATTRIBUTE = "attrs_json"

_PORTABLE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,200}")
# HDF5 keeps these attribute names for itself.
_HDF5_NAMES = frozenset({"NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST"})


@contextmanager
def new_dataset(path: PathLike) -> Iterator[netCDF4.Dataset]:
    """Yield a NetCDF-4 file that replaces `path` once it is complete."""
    with replacing(path) as temporary:
        try:
            with netCDF4.Dataset(temporary, "w", format="NETCDF4") as dataset:
                dataset.setncattr("sparsecov_version", __version__)
                yield dataset
        except RuntimeError as error:
            # The library reports a full disk as a bare RuntimeError, "NetCDF: HDF error".
            if type(error) is not RuntimeError:
                raise
            if re.search(r"name in use|illegal characters|NC_MAX_NAME", str(error)):
                raise InputError(f"cannot write {path}: {error}; rename that variable") from None
            raise write_error(path, str(error)) from None


def write_attributes(
    target: Any, attrs: Mapping[str, Any], reserved: Callable[[str], bool] = lambda name: False
) -> None:
    """Write scalars as plain attributes (a bool as a byte), and the rest as one JSON object."""
    rest = {}
    for name, value in attrs.items():
        value = value.item() if isinstance(value, np.generic) else value
        usable = _is_portable(name) and name != JSON_ATTRIBUTE and not reserved(name)
        if usable and _is_scalar(value):
            target.setncattr(name, np.int8(value) if isinstance(value, bool) else value)
        else:
            rest[name] = value
    if rest:
        target.setncattr(JSON_ATTRIBUTE, json.dumps(plain(rest), allow_nan=False))


def read_attributes(
    source: Any, reserved: Callable[[str], bool] = lambda name: False
) -> dict[str, Any]:
    """Undo `write_attributes`."""
    names = [name for name in source.ncattrs() if not reserved(name) and name[0] != "_"]
    attrs = {name: attribute_value(source.getncattr(name)) for name in names}
    rest = json.loads(attrs.pop(JSON_ATTRIBUTE, "{}"))
    return {**attrs, **rest}


def attribute_value(value: Any) -> Any:
    if isinstance(value, np.int8):
        return bool(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _is_portable(name: Any) -> bool:
    """Whether every NetCDF reader accepts `name`."""
    return (
        isinstance(name, str) and bool(_PORTABLE_NAME.fullmatch(name)) and name not in _HDF5_NAMES
    )


def _is_scalar(value: Any) -> bool:
    """Whether an attribute holds `value` exactly."""
    if isinstance(value, str):
        return value.isprintable()
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def write_array(group: Any, name: str, dims: tuple[str, ...], values: Any) -> Any:
    """Add a variable of numbers or text on existing dimensions, exactly as given."""
    array = np.asarray(values)
    text = array.dtype.kind in "UOS"
    stored = array.astype(np.int8) if array.dtype == bool else array
    variable = group.createVariable(name, str if text else stored.dtype.newbyteorder("="), dims)
    variable.set_auto_maskandscale(False)
    if array.size:
        variable[...] = array.astype(str).astype(object) if text else stored
    if array.dtype == bool:
        variable.setncattr("dtype", "bool")
    return variable


def portable_names(names: Iterable[str], taken: set[str]) -> dict[str, str]:
    """The name in a file of each. It changes only if it is `taken` or not portable."""
    originals = list(dict.fromkeys(names))
    stored: dict[str, str] = {}
    for original in originals:
        name = re.sub(r"\W", "_", original, flags=re.ASCII)[:100]
        others = {*taken, *stored.values(), *(set(originals) - {original})}
        while name in others or not _is_portable(name):
            name = f"grid_{name}"
        stored[original] = name
    return stored


def write_coordinate(group: Any, name: str, coordinate: Coordinate) -> None:
    """Add a coordinate whose dimensions exist."""
    variable = write_array(group, name, coordinate.dims, coordinate.values)
    if coordinate.dims:
        write_attributes(variable, coordinate.attrs)
    else:  # A grid mapping, whose lists of numbers other programs must find as they are.
        variable.setncatts(coordinate.attrs)


def write_grid(group: Any, grid: Place, taken: set[str]) -> dict[str, str]:
    """Add the grid's dimensions and coordinates, and return their `portable_names`."""
    stored = portable_names([*grid.dims, *grid.coords], taken)
    for dim, length in zip(grid.dims, grid.shape, strict=True):
        group.createDimension(stored[dim], length)
    for name, coordinate in grid.coords.items():
        dims = tuple(stored[dim] for dim in coordinate.dims)
        write_coordinate(group, stored[name], replace(coordinate, dims=dims))
    return stored
