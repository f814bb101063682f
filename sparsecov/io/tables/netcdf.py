"""Opening NetCDF files and xarray objects, and recognizing whose they are."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from sparsecov.errors import InputError
from sparsecov.io.classic import require_whole_classic
from sparsecov.io.hdf5_guard import require_safe_hdf5
from sparsecov.io.tables import features
from sparsecov.io.tables.arrays import Arrays
from sparsecov.io.tables.raw import RawTable
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems import argo, gsi, ioda, nemovar

_UNDECODED: Any = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters"), False
)
# What the libraries raise on a damaged file.
_DAMAGE = (OSError, RuntimeError, ValueError, KeyError, AttributeError)


def read_netcdf(path: Path, name: str, request: Request) -> RawTable:
    """Read a file; a variable in a group is named GROUP/VARIABLE."""
    groups: dict[str, xr.Dataset] = {}
    try:
        require_whole_classic(path)
        require_safe_hdf5(path)
        scalars = _scalars_named_as_dimensions(path)
        groups = xr.open_groups(
            path.resolve(), engine="netcdf4", drop_variables=[*map(str, scalars)], **_UNDECODED
        )
        return _read_groups({**groups, "": scalars}, name, request)
    except InputError as error:
        if str(path) == name:
            raise
        # The user knows nothing of an unzipped copy.
        raise InputError(str(error).replace(str(path), name)) from None
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be read as NetCDF ({error}); copy it again") from None
    finally:
        for dataset in groups.values():
            dataset.close()


def _scalars_named_as_dimensions(path: Path) -> xr.Dataset:
    """NetCDF allows them, and GTSPP writes them, but one Dataset cannot hold both."""
    with netCDF4.Dataset(path.resolve()) as file:
        file.set_auto_maskandscale(False)
        names = [name for name in file.dimensions if name in file.variables and not file[name].ndim]
        return xr.Dataset({name: ((), file[name][...], file[name].__dict__) for name in names})


def read_xarray(source: Any, request: Request) -> RawTable:
    """Read a DataTree, Dataset or DataArray."""
    if isinstance(source, xr.DataTree):
        groups = {node.path: node.to_dataset(inherit=False) for node in source.subtree}
        groups = {path.removeprefix(source.path): group for path, group in groups.items()}
    else:
        groups = {"": source if hasattr(source, "data_vars") else source.to_dataset(name="value")}
    return _read_groups(groups, "the dataset", request)


def _read_groups(groups: Mapping[str, xr.Dataset], name: str, request: Request) -> RawTable:
    variables: dict[str, xr.Variable] = {}
    coordinates: set[str] = set()
    attrs: dict[Any, Any] = {}
    for group, dataset in groups.items():
        variables |= {f"{group}/{key}".lstrip("/"): one for key, one in dataset.variables.items()}
        coordinates |= {f"{group}/{key}".lstrip("/") for key in dataset.coords}
        attrs = dataset.attrs | attrs
    arrays = Arrays(name, _with_text(variables), attrs, frozenset(coordinates))
    if gsi.is_gsi(variables):
        return gsi.read(arrays, request)
    if ioda.is_ioda(variables):
        return ioda.read(arrays, request)
    if nemovar.is_feedback(variables):
        return nemovar.read(arrays, request)
    if argo.is_argo(variables):
        return argo.read(arrays, request)
    return features.read(arrays, request)


def _with_text(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Join characters into text along each dimension that serves for nothing else."""
    characters = {name: one for name, one in variables.items() if one.dtype == "S1" and one.ndim}
    lasts = Counter(one.dims[-1] for one in characters.values())
    uses = Counter(dim for one in variables.values() for dim in one.dims)
    joined = {}
    for name, one in characters.items():
        if lasts[one.dims[-1]] == uses[one.dims[-1]] and one.shape[-1]:
            text = np.ascontiguousarray(one.values).view(f"S{one.shape[-1]}")[..., 0]
            if encoding := one.attrs.get("_Encoding"):
                try:
                    text = np.char.decode(text, encoding, "backslashreplace")
                except LookupError:
                    raise InputError(f"{encoding!r} of {name} is no encoding; mend it") from None
            joined[name] = xr.Variable(one.dims[:-1], text, one.attrs)
    return variables | joined
