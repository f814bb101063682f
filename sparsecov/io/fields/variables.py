"""Choosing a file's variable and giving it its coordinates, whatever the file's format."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf import dates
from sparsecov.cf.axes import coordinate_quantity, counts_faces
from sparsecov.cf.coordinates import ABSENT, moves
from sparsecov.cf.grid_mapping import named_mapping
from sparsecov.cf.packing import FLAGS, MARKS, RANGES, SCALING, Packing
from sparsecov.errors import InputError
from sparsecov.io.fields.lazy import Storage, Stored
from sparsecov.linalg.memory import require_memory
from sparsecov.samples.field import CHUNK_VALUES

_REFERENCES = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures")


class AbsentVariableError(InputError):
    """The file lacks the variable that was named."""


@dataclass(frozen=True)
class Wanted:
    """Which variable to take from a file.

    Attributes:
        name: the user's choice, given with `option`.
        usual: names to take if the user made no choice.
        samples: whether variables with more than a grid's two dimensions come first.
        flat: whether one dimension will do, as for a field on a mesh.
        labels: whether the values name classes, as a mask's do, so that flags are data.
    """

    name: str | None = None
    option: str = "--var"
    usual: tuple[str, ...] = ()
    samples: bool = True
    flat: bool = False
    labels: bool = False

    def among(self, ranks: dict[str, int], everything: Sequence[str], path: PathLike) -> str:
        """Choose among the gridded variables, given with their numbers of dimensions."""
        listing = ", ".join(ranks) or "none"
        if self.name is not None and self.name not in everything:
            raise AbsentVariableError(
                f"{path} has no variable {self.name!r}; its gridded variables are: {listing}. "
                f"Name one with {self.option}"
            )
        if self.name is not None:
            return self.name
        names = [name for name in self.usual if name in ranks][:1]
        names = names or [name for name in ranks if self.samples and ranks[name] > 2] or [*ranks]
        if len(names) > 1:
            raise InputError(
                f"{path} has several variables ({', '.join(names)}); name one with {self.option}"
            )
        if not names:
            raise InputError(
                f"{path} has no gridded variable, only: {', '.join(everything) or 'nothing'}. Give "
                f"another file, or for a variable in a group, {self.option} GROUP/NAME"
            )
        return names[0]


@dataclass(frozen=True, eq=False)
class Entry:
    """A variable as it is stored.

    Attributes:
        raw: its numbers, to be sliced while the file is open.
        storage: the way to them afterwards.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    raw: Any
    storage: Storage | np.ndarray


def wanted_array(entries: Mapping[str, Entry], wanted: Wanted, path: PathLike) -> xr.DataArray:
    """Return the wanted variable, unread, with its coordinates and its grid mapping."""
    name = wanted.among(_gridded(entries, wanted.flat), [*entries], path)
    others = {key: entry for key, entry in entries.items() if key != name}
    array = unread(entries[name], name, path, wanted, netcdf=True)
    if beside := [key for key in _gridded(others, False) if others[key].dims == array.dims]:
        array.encoding["other_quantities"] = " ".join(sorted(beside))
    if staggered := re.fullmatch(r"([tuvf])mask(util)?", name):
        others = _without_other_points(others, staggered[1])
    array = array.assign_coords(_coordinates_of(entries[name], others, path))
    array.encoding[ABSENT] = [word for word in _listed(entries[name]) if word not in entries]
    return array


def _without_other_points(entries: dict[str, Entry], point: str) -> dict[str, Entry]:
    """NEMO's mesh_mask.nc has the positions of its T, U, V and F points on one pair of axes."""
    own = {f"glam{point}", f"gphi{point}"}
    if not own <= entries.keys():
        return entries
    return {
        name: entry
        for name, entry in entries.items()
        if name in own or coordinate_quantity(name, entry.attrs) not in ("latitude", "longitude")
    }


def _listed(data: Entry) -> list[str]:
    words = str(data.attrs.get("coordinates", "")).replace(",", " ").split()
    return [word.rpartition("/")[2] for word in words]


def _gridded(entries: Mapping[str, Entry], flat: bool) -> dict[str, int]:
    """The variables that could be the data, with their numbers of dimensions."""
    helpers = " ".join(
        str(entry.attrs.get(key, "")) for entry in entries.values() for key in _REFERENCES
    ).split()
    return {
        name: len(entry.dims)
        for name, entry in entries.items()
        if len(entry.dims) >= 2 - flat
        and entry.dims != (name,)
        and "connectivity" not in str(entry.attrs.get("cf_role"))
        and entry.dtype.kind in "fiub"
        and name not in helpers
        and not name.endswith(("_bnds", "_bounds"))
        and coordinate_quantity(name, entry.attrs) not in ("latitude", "longitude")
    }


def unread(
    entry: Entry, name: str | None, path: PathLike, wanted: Wanted, *, netcdf: bool = False
) -> xr.DataArray:
    """The variable's values, which are unpacked as they are read."""
    what = f"{name} in {path}" if name else str(path)
    dims, shape = entry.dims, entry.shape
    if (
        entry.dtype.kind not in "fiub"
        or len(set(dims)) < max(len(dims), 2 - wanted.flat)
        or 0 in shape
    ):
        raise InputError(
            f"{what} holds {entry.dtype} of shape {shape}, but real numbers along at least two "
            "distinct dimensions are needed"
        )
    try:
        packing = Packing.of(entry.dtype, entry.attrs, netcdf, flags=not wanted.labels)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    stored = Stored(entry.storage, shape, packing)
    return xr.DataArray(stored.variable(dims, _without_packing(entry.attrs)), name=name)


def _coordinates_of(
    data: Entry, others: Mapping[str, Entry], path: PathLike
) -> dict[str, xr.Variable]:
    """Its axes, what it lists as coordinates, and any latitude, longitude or time that fits."""
    listed, coords = _listed(data), {}
    # Of several latitudes, as on a staggered grid, the variable's own comes first.
    for name in sorted(others, key=lambda name: name not in listed):
        other = others[name]
        spelled = other.dtype == "S1" and bool(other.dims) and other.dims[-1] not in data.dims
        dims = other.dims[:-1] if spelled else other.dims
        quantity = coordinate_quantity(name, other.attrs)
        # WRF repeats latitude and longitude for every time.
        repeated = quantity in ("latitude", "longitude") and len(dims) == 3
        related = name in data.dims or name in listed or (quantity and dims)
        fits = dims == (name,) if name in data.dims else set(dims[repeated:]) <= set(data.dims)
        if not (related and fits and len(set(dims)) == len(dims) <= 2 + repeated):
            continue
        if (size := math.prod(other.shape[repeated:])) > CHUNK_VALUES:
            require_memory(16 * size, f"the coordinate {name} of {path}", "cut a region out")
        if repeated and dims[0] in data.dims and (counts_faces(dims[0]) or moves(other.raw)):
            coords[name] = unread(other, name, path, Wanted(), netcdf=True).variable
            continue
        values = np.asarray(other.raw[0 if repeated else ...])
        if spelled:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        if quantity == "time" and (bounds := others.get(str(other.attrs.get("bounds")))):
            values = dates.within_bounds(values, np.asarray(bounds.raw[...]), data.attrs, dims)
        coords[name] = _coordinate(dims[repeated:], values, other.attrs)
    if (mapping := named_mapping(data.attrs, data.dims)) in others:
        coords[str(mapping)] = xr.Variable((), np.int32(0), others[str(mapping)].attrs)
    return coords


def _without_packing(attrs: Any) -> dict[Any, Any]:
    applied = (*MARKS, *RANGES, *SCALING, *FLAGS, "coordinates")
    return {key: value for key, value in attrs.items() if key not in applied}


def _coordinate(dims: tuple[str, ...], values: np.ndarray, stored: dict[str, Any]) -> xr.Variable:
    attrs = _without_packing(stored)
    if values.dtype.kind in "ST":
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.flat]
        values = np.char.strip(np.array(texts, dtype=str)).reshape(values.shape)
    elif values.dtype.kind in "fiu":
        # Axes often overstep a careless valid range, as 0 to 360 does -180 to 180.
        packed = {key: value for key, value in stored.items() if key not in RANGES}
        if np.all(packed.get("_FillValue") == 0):
            del packed["_FillValue"]  # Zarr's default, which would take the equator away.
        values = dates.decode(Packing.of(values.dtype, packed, netcdf=True).exact(values), attrs)
        if dates.are_dates(values):
            attrs = {key: value for key, value in attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(dims, values, attrs)
