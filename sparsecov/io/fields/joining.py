"""Several files of one variable as one array: a file for each year, time or member."""

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.cf.axes import geographic, grid_dims, role, span
from sparsecov.cf.coordinates import UNITS
from sparsecov.cf.dates import are_dates
from sparsecov.cf.grid_mapping import mapping_of, same_mapping
from sparsecov.cf.units import units_differ
from sparsecov.errors import InputError, warn
from sparsecov.geometry.from_xarray import with_geography
from sparsecov.geometry.matching import aligned, same_values
from sparsecov.io.fields.lazy import Concatenated
from sparsecov.io.fields.stored import open_stored
from sparsecov.io.fields.variables import Wanted

logger = logging.getLogger(__name__)

Opener = Callable[[PathLike, Wanted], xr.DataArray]


def listed_files(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    """One path or several as a list, in which no file comes twice."""
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise InputError("no input file was given")
    seen = set()
    for path in files:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice; name each file once")
        seen.add(real)
    return files


def open_joined(
    files: Sequence[PathLike], var: str | None, opener: Opener = open_stored
) -> xr.DataArray:
    """One variable of all the files as one unread array, with latitudes if it can have them."""
    arrays = []
    for count, path in enumerate(files, 1):
        arrays.append(opener(path, Wanted(var)))
        if count % 200 == 0:
            logger.info(
                "opened %d of %d files", count, len(files), extra={"progress": (count, len(files))}
            )
    return with_geography(join(arrays, files))


def join(arrays: Sequence[xr.DataArray], paths: Sequence[PathLike]) -> xr.DataArray:
    """Join `arrays` along what differs among them, in the order given."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    for array, path in zip(arrays, paths, strict=True):
        if first.name != array.name and None not in (first.name, array.name):
            raise _mismatch("variable", paths[0], first.name, path, array.name)
        if set(first.dims) != set(array.dims):
            raise _mismatch("dimensions", paths[0], first.dims, path, array.dims)
        if units_differ(first.attrs.get("units"), array.attrs.get("units")):
            raise _mismatch("units", paths[0], first.attrs["units"], path, array.attrs["units"])
        mappings = [a[crs].attrs for a in (first, array) if (crs := mapping_of(a))]
        if len(mappings) == 2 and not same_mapping(*mappings):
            raise _mismatch("grid_mapping", paths[0], mappings[0], path, mappings[1])
    arrays = [aligned(array, first) for array in arrays]
    shared = [name for name in first.coords if all(name in array.coords for array in arrays)]
    differing = [name for name in shared if not all(_same(first[name], a[name]) for a in arrays)]
    dim = _joining_dim(arrays, differing)
    _require_same_elsewhere(arrays, paths, dim, differing)

    coords = {name: first[name].variable for name in shared if name not in differing}
    for name in shared:
        stacked = dim not in first.dims and name in differing and first[name].ndim == 0
        if dim in first[name].dims or stacked:
            coords.pop(name, None)
            if _comparable([array[name] for array in arrays], paths):
                coords[name] = xr.Variable.concat([array[name].variable for array in arrays], dim)
    dims = first.dims if dim in first.dims else (dim, *first.dims)
    variable = Concatenated([array.variable for array in arrays], dims, dim).variable(
        dims, first.attrs
    )
    joined = xr.DataArray(variable, coords=coords, name=first.name)
    joined.encoding = first.encoding
    return joined


def _joining_dim(arrays: Sequence[xr.DataArray], differing: list[Any]) -> Any:
    """An existing dimension, or the name of a new one."""
    first = arrays[0]
    grid = grid_dims(first) or ()
    roles = {dim: role(first, dim) for dim in first.dims if dim not in grid}
    varying = {dim for name in differing for dim in first[name].dims if first[name].ndim == 1}
    varying |= {dim for dim in roles if len({array.sizes[dim] for array in arrays}) > 1}
    dated = [name for name in differing if first[name].ndim == 0 and role(first, name) == "time"]
    if dated and "time" not in roles.values():
        return "time" if "time" in dated or "time" not in first.coords else dated[0]
    for wanted in "time", "member", None, "lead", "level":
        for dim in roles:
            if roles[dim] == wanted and dim in varying:
                return dim
    for wanted in "time", "member", None:
        for dim in roles:
            if roles[dim] == wanted:
                return dim
    return "member" if "member" not in first.coords or "member" in differing else "sample"


def _require_same_elsewhere(
    arrays: Sequence[xr.DataArray], paths: Sequence[PathLike], dim: Any, differing: list[Any]
) -> None:
    first = arrays[0]
    grid = set(grid_dims(first) or ())
    for array, path in zip(arrays, paths, strict=True):
        for other in first.dims:
            if other != dim and first.sizes[other] != array.sizes[other]:
                sizes = first.sizes[other], array.sizes[other]
                raise _mismatch(f"length of {other}", paths[0], sizes[0], path, sizes[1])
        for name in differing:
            own = first[name].dims
            # Members may be numbered on from file to file, and valid times follow the start.
            fixed = role(first, name) in ("level", "x", "y") or (own and set(own) <= grid)
            fixed = fixed or (own == (name,) and role(first, name) != "member")
            if fixed and dim not in own and not _same(first[name], array[name]):
                if len(own) == 2 and name in (geographic(first, key) for key in UNITS):
                    raise InputError(
                        f"the files differ in their {name}, so the grid moves or is another one: "
                        f"{paths[0]} has {span(first, name)}, and {path} has {span(array, name)}; "
                        "give the files of one position"
                    )
                raise _mismatch(str(name), paths[0], span(first, name), path, span(array, name))


def _same(first: xr.DataArray, second: xr.DataArray) -> bool:
    return _scale(first) == _scale(second) and same_values(first.values, second.values)


def _scale(coordinate: xr.DataArray) -> str:
    """What a coordinate's values are measured against: a calendar, or an origin in time."""
    if are_dates(coordinate.variable):
        return f"the {getattr(coordinate.values.flat[0], 'calendar', 'Gregorian')} calendar"
    units = str(coordinate.attrs.get("units", ""))
    return f"units {units!r}" if " since " in units else "plain numbers"


def _comparable(coordinates: Sequence[xr.DataArray], paths: Sequence[PathLike]) -> bool:
    first = coordinates[0]
    for other, path in zip(coordinates, paths, strict=True):
        if _scale(other) == _scale(first):
            continue
        if are_dates(first.variable) and are_dates(other.variable):
            raise _mismatch("calendar", paths[0], _scale(first), path, _scale(other))
        warn(
            f"{first.name} has {_scale(first)} in {paths[0]} and {_scale(other)} in {path}, which "
            "cannot be compared, so the files are taken in the order given"
        )
        return False
    return True


def _mismatch(what: str, path: PathLike, ours: Any, other: PathLike, theirs: Any) -> InputError:
    return InputError(
        f"the files differ in their {what}: {path} has {ours}, and {other} has {theirs}; give "
        "files of one variable on one grid"
    )
