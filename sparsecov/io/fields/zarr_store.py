"""A variable of a Zarr store, version 2 or 3, in a folder or a zip file."""

import logging
import math
import os
import warnings
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError, counted, warn
from sparsecov.io.fields.backends import damaged, entries_of, imported, reading
from sparsecov.io.fields.variables import Entry, Wanted, wanted_array


def open_zarr(path: PathLike, wanted: Wanted) -> xr.DataArray:
    zarr = imported("zarr", "zarr", path)
    logging.getLogger("asyncio").addFilter(_is_no_further_failure)
    *groups, leaf = (wanted.name or "").strip("/").split("/")
    with reading(path):
        store = _store(zarr, path)
        entries: dict[str, Entry] = {}
        arrays: dict[str, Any] = {}
        with warnings.catch_warnings(action="ignore"):
            group = zarr.open(store=store, mode="r")
            if not isinstance(group, zarr.Group):
                raise InputError(
                    f"{path} is one array of a Zarr store; give the store's own folder, and name "
                    f"the array with {wanted.option}"
                )
            # Consolidated metadata go stale when a store is appended to.
            group = zarr.open_group(store, mode="r", use_consolidated=False)
            # A group sees the coordinates of the groups above it.
            for depth in range(len(groups) + 1):
                if depth:
                    group = _subgroup(group, groups[depth - 1], path)
                entries |= entries_of(_opened(store, group.path, path), path)
                arrays |= dict(group.arrays())
        array = wanted_array(entries, replace(wanted, name=leaf or None), path)
        if arrays[name := str(array.name)].metadata.zarr_format == 2 and _fills_zero(entries[name]):
            warn(
                f"{name} in {path} has the fill value 0, Zarr 2's default, so its zeros are read "
                f'as missing; if they are data, set "fill_value": null in {name}/.zarray'
            )
        for name in map(str, (array.name, *array.coords)):
            _check_chunks(arrays[name], entries[name], name, path, is_data=name == array.name)
        if absent := _listed_only(zarr, store, groups, arrays):
            raise damaged(path, f"its metadata list {absent[0]}, which it lacks")
        return array


def zarr_dataset(path: PathLike) -> xr.Dataset:
    """The store's root, undecoded, for positions and tables of nodes, in which 0 is no gap."""
    with reading(path):
        dataset = _opened(_store(imported("zarr", "zarr", path), path), "", path)
    for variable in filter(_fills_zero, dataset.variables.values()):
        del variable.attrs["_FillValue"]
    return dataset


def _store(zarr: Any, path: PathLike) -> Any:
    kind = zarr.storage.LocalStore if os.path.isdir(path) else zarr.storage.ZipStore
    return kind(os.path.abspath(path), read_only=True)


def _fills_zero(variable: Any) -> bool:
    return variable.dtype.kind in "fiu" and bool(np.all(variable.attrs.get("_FillValue") == 0))


def _is_no_further_failure(record: logging.LogRecord) -> bool:
    """Zarr reads in parallel and raises the first error; asyncio would print the others."""
    message = record.getMessage()
    return not (message.startswith("Task exception was never retrieved") and "zarr" in message)


def _subgroup(group: Any, name: str, path: PathLike) -> Any:
    if name not in (known := sorted(group.group_keys())):
        raise InputError(
            f"{path} has no group {name!r}; its groups are: {', '.join(known) or 'none'}"
        )
    return group[name]


def _opened(store: Any, group: str, path: PathLike) -> xr.Dataset:
    try:
        return xr.open_dataset(
            store,
            engine="zarr",
            group=group or None,
            consolidated=False,
            decode_cf=False,
            cache=False,
        )
    except KeyError as error:
        if "dimension" not in str(error).lower():
            raise
        raise InputError(
            f"an array in {path} does not name its dimensions; write the store with xarray, or "
            "copy it again if it is damaged"
        ) from None


def _listed_only(zarr: Any, store: Any, groups: list[str], arrays: dict[str, Any]) -> list[str]:
    """The arrays that the consolidated metadata list, and the store does not hold."""
    with warnings.catch_warnings(action="ignore"):
        root = zarr.open_group(store, mode="r")
        names = [] if groups else list(root.array_keys())
    return [name for name in names if name not in arrays]


def _absent_chunks(stored: Any, path: PathLike) -> int:
    if os.path.isdir(path):
        return stored.nchunks - stored.nchunks_initialized
    # In a zip file, Zarr's own count fails if one name begins another, as time does time_bnds.
    with zipfile.ZipFile(path) as archive:
        keys = {key for key in archive.namelist() if key.startswith(f"{stored.path}/")}
    per_key = math.prod(stored.shards or stored.chunks) // math.prod(stored.chunks)
    return max(stored.nchunks - per_key * sum(key[-1].isdigit() for key in keys), 0)


def _check_chunks(stored: Any, entry: Entry, name: str, path: PathLike, *, is_data: bool) -> None:
    """A lost chunk reads as the fill value, just as one that holds nothing else."""
    if entry.dtype.kind not in "fiu" or stored.size <= 1:
        return
    fill = np.full(1, stored.fill_value or 0, entry.dtype)
    marked = np.isnan(Packing.of(entry.dtype, entry.attrs, netcdf=True).unpack(fill))[0]
    is_axis = entry.dims == (name,)
    if marked and not is_axis:
        return  # The first pass over the samples reports what is missing.
    if not (absent := _absent_chunks(stored, path)):
        return
    lack = f"{name} lacks {absent:,} of its {counted(stored.nchunks, 'chunk')}"
    # An axis may have one value that equals the fill.
    if is_axis and (absent > 1 or stored.chunks[0] > 1):
        raise damaged(path, lack)
    if is_data or not is_axis:
        warn(
            f"in {path}, {lack}, which were read as {fill[0]:g}; if the store is incomplete, copy "
            "it again, or declare that value as the missing_value"
        )
