"""One variable of one file in any gridded format, with its coordinates, its values unread."""

import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.axes import coordinate_quantity
from sparsecov.cf.coordinates import standardized
from sparsecov.errors import InputError
from sparsecov.io.classic import require_whole_classic
from sparsecov.io.fields.backends import damaged
from sparsecov.io.fields.grib import open_grib
from sparsecov.io.fields.lazy import OnDisk
from sparsecov.io.fields.variables import Entry, Wanted, unread, wanted_array
from sparsecov.io.fields.zarr_store import open_zarr
from sparsecov.io.hdf5_guard import require_safe_hdf5
from sparsecov.io.signature import file_type, is_zarr
from sparsecov.linalg.memory import require_memory

_REMEDIES = {
    "folder": "it is a folder, but no whole Zarr store; name the files in it, as in FOLDER/*.nc",
    "gzip": "it is compressed with gzip; unpack it first",
    "unknown": "it is not NetCDF, Zarr, GRIB, .npy or .npz; convert it to one of those",
}
_UNREADABLE = (OSError, RuntimeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


def open_stored(path: PathLike, wanted: Wanted) -> xr.DataArray:
    """Return the variable with missing values as NaN, dates decoded and angles in degrees."""
    kind = "zarr" if is_zarr(path) else "folder" if os.path.isdir(path) else file_type(path)
    if kind in _REMEDIES:
        raise InputError(f"cannot read {path}: {_REMEDIES[kind]}")
    readers: dict[str, Callable[..., xr.DataArray]] = {
        "npy": _open_npy,
        "npz": _open_npz,
        "zarr": open_zarr,
        "grib": open_grib,
    }
    try:
        return standardized(readers.get(kind, _open_netcdf)(path, wanted))
    except InputError:
        raise
    except _UNREADABLE as error:
        raise damaged(path, str(getattr(error, "strerror", None) or error)) from None


def _open_netcdf(path: PathLike, wanted: Wanted) -> xr.DataArray:
    *groups, leaf = (wanted.name or "").strip("/").split("/")
    require_whole_classic(path)
    require_safe_hdf5(path)
    with netCDF4.Dataset(os.path.abspath(path)) as dataset:
        if {"format_version", "kind"} <= set(dataset.ncattrs()) and "cell" in dataset.variables:
            raise InputError(f"{path} is a model file; a file of gridded values is needed here")
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        # A group sees the coordinates of the groups above it.
        group, variables = dataset, dict(dataset.variables)
        for step in groups:
            if step not in group.groups:
                known = ", ".join(group.groups) or "none"
                raise InputError(f"{path} has no group {step!r}; its groups are: {known}")
            group = group.groups[step]
            variables |= group.variables
        entries = {name: _entry(variable, path) for name, variable in variables.items()}
        array = wanted_array(entries, replace(wanted, name=leaf or None), path)
        dims = variables[str(array.name)].get_dims()
        array.encoding["unlimited_dims"] = {dim.name for dim in dims if dim.isunlimited()}
        return array


def _entry(variable: Any, path: PathLike) -> Entry:
    ragged = isinstance(variable.datatype, netCDF4.VLType)
    return Entry(
        variable.dimensions,
        variable.shape,
        np.dtype(object if ragged else variable.dtype),
        {name: variable.getncattr(name) for name in variable.ncattrs()},
        variable,
        OnDisk(path, f"{variable.group().path}/{variable.name}".lstrip("/")),
    )


def _positional_dims(ndim: int) -> tuple[str, ...]:
    if ndim <= 2:
        return ("y", "x")[:ndim]
    return ("sample", *(f"axis_{axis}" for axis in range(1, ndim - 2)), "y", "x")


def _open_npy(path: PathLike, wanted: Wanted) -> xr.DataArray:
    with (file := OnDisk(path)).opened() as mapped:
        dtype, shape = mapped.dtype, mapped.shape
    return unread(
        Entry(_positional_dims(len(shape)), shape, dtype, {}, None, file), None, path, wanted
    )


def _open_npz(path: PathLike, wanted: Wanted) -> xr.DataArray:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        sizes = {i.filename.removesuffix(".npy"): i.file_size for i in archive.zip.infolist()}
        ranks = {name: _member_rank(archive.zip, name) for name in sizes}
        quantities = {name: coordinate_quantity(name, {}) for name in sizes}
        gridded = {name: ranks[name] for name in sizes if ranks[name] >= 2 and not quantities[name]}
        name = wanted.among(gridded, list(sizes), path)
        require_memory(sizes[name], f"{name} in {path}", "save it as .npy, which is read in pieces")
        values = np.asarray(archive[name])
        others = {key: np.asarray(archive[key]) for key in sizes if quantities[key] and key != name}

    dims = list(_positional_dims(values.ndim))
    sizes = dict(zip(dims, values.shape, strict=True))
    usual = {"latitude": "y", "longitude": "x", "time": "sample"}
    coords: dict[str, Any] = {}
    renamed = {}
    for key, other in others.items():
        fitting = [dim for dim in dims if other.shape == (sizes[dim],) and dim not in renamed]
        if other.ndim == 2 and other.shape == values.shape[-2:]:
            coords[key] = ("y", "x"), other
        elif fitting:
            dim = usual[str(quantities[key])]
            renamed[dim if dim in fitting else fitting[0]] = key
            coords[key] = (key,), other
        elif other.ndim and (quantities[key] != "time" or values.ndim > 2):
            raise InputError(
                f"in {path}, {key} has shape {other.shape}, which fits no axis of {name} "
                f"{values.shape}; save them with matching shapes"
            )
    # An axis without a coordinate must not keep a name that its place no longer earns.
    misplaced = any(usual[str(quantities[key])] != dim for dim, key in renamed.items())
    dims = [renamed.get(dim, f"axis_{k}" if misplaced else dim) for k, dim in enumerate(dims)]
    entry = Entry(tuple(dims), values.shape, values.dtype, {}, values, values)
    return unread(entry, name, path, wanted).assign_coords(coords)


def _member_rank(archive: zipfile.ZipFile, name: str) -> int:
    """An array's number of dimensions, from its header alone; 0 for other members."""
    if f"{name}.npy" not in archive.namelist():
        return 0
    with archive.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) == (1, 0):
            return len(np.lib.format.read_array_header_1_0(member)[0])
        return len(np.lib.format.read_array_header_2_0(member)[0])
