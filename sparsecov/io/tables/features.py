"""Any other NetCDF table: lists of points, arrays, and CF's discrete sampling geometries."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.cf.axes import declared_role
from sparsecov.cf.packing import MARKS, SCALING
from sparsecov.errors import InputError, warn
from sparsecov.io.tables.arrays import Arrays, Index
from sparsecov.io.tables.columns import Roles, role_by_name
from sparsecov.io.tables.raw import RawTable, listed, quoted
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.status_flags import quality_of
from sparsecov.io.tables.systems import argo

_STATIONS = ("timeseries_id", "trajectory_id", "profile_id")
_COLUMNS: dict[Any, str] = {"latitude": "lat", "longitude": "lon"}
_COLUMNS |= {"eastward_wind": "u", "northward_wind": "v"}
_AXES = {"time": "T", "level": "Z", "lat": "Y", "lon": "X"}
_HEIGHTS = re.compile(r"height.*|altitude|alt|elev.*|.*_elev.*")
# ROMS calls its variances obs_error.
_VARIANCE = re.compile(r"(?!.*(root|sqrt|deviation)).*variance.*")
# Pressures that are measured at a place and do not say where it is.
_MEASURED = re.compile(r"ps(fc|l|urf)?|sp|.*(slp|msl|sfc|surf|sea_?level|station|stn|vap|tend).*")


def read(arrays: Arrays, request: Request) -> RawTable:
    """One row for each value that is present, with every variable that varies along with it."""
    names = list(arrays.variables)
    declared = _declared_roles(arrays, names)
    roles = Roles(arrays.name, names, request.choices, declared)
    leading = roles.value(request.kind) or roles.get("u") or roles.get("observation")
    unnamed = leading is None
    leading = leading or _only_quantity(arrays, roles, declared)
    present, index = arrays.index(leading)
    cells = arrays.rows(present, index)
    for dim in arrays.variables[leading].dims:
        # Rows that differ only along a dimension without a coordinate are still different rows.
        if role_by_name(str(dim)) in ("level", "channel") and dim not in cells:
            found = _first_along(arrays, dim, role_by_name(str(dim)))
            cells = cells if found else cells.assign(**{str(dim): index[dim]})

    declared = _declared_roles(arrays, [name for name in names if name in cells], leading)
    declared |= {"value": [leading]} if unnamed else {}
    roles = Roles(arrays.name, list(cells), request.choices, declared)
    if levels := _levels(arrays, cells, leading, roles):
        # Argo's tables have raw and adjusted pressures, each for the values of its kind.
        adjusted = leading.lower().endswith("_adjusted")
        alike = [name for name in levels if name.lower().endswith("_adjusted") == adjusted]
        declared["level"] = alike or levels
    elif not (roles.get("level") or request.has_asked_for("obs_depth", "level")) and (
        "obs_depth" in cells and cells["obs_depth"].nunique() > 1
    ):
        warn(
            f"{arrays.name}: obs_depth is not taken for the level, since ROMS mixes depths "
            "(negative) and level numbers in it; choose rows with --where obs_depth=..."
        )
    apart, origins = _explain_dimensions(arrays, cells, index, leading, roles)
    quality = quality_of(arrays, cells, leading) or argo.quality_in_table(arrays, cells, leading)
    error = None if "error" in request.choices else roles.get("error")
    if error and _VARIANCE.fullmatch(arrays.attribute(error, "long_name").lower()):
        # A negative one stays so, to be refused.
        cells[error] = np.sign(cells[error]) * np.sqrt(np.abs(cells[error]))
        origins[error] = f"the square root of {quoted(error)}"
    return RawTable(
        arrays.name,
        cells,
        "element",
        arrays.units(),
        declared,
        clocks=arrays.clocks(),
        quality=quality,
        apart=apart,
        origins=origins,
    )


def _first_along(arrays: Arrays, dim: Any, role: str | None) -> str | None:
    """A variable that gives the levels or channels of a dimension."""
    for name, variable in arrays.variables.items():
        if dim in variable.dims and role in (role_by_name(name), declared_role(variable)):
            return name
    return None


def _declared_roles(
    arrays: Arrays, names: list[str], leading: str | None = None
) -> dict[str, list[str]]:
    """The best candidates that CF's attributes give for each role but the level."""
    found: dict[Any, list[str]] = {}
    bounds = _referred_to(arrays, "bounds", "climatology")
    for name in (name for name in names if name not in bounds):
        role = _COLUMNS.get(arrays.attribute(name, "standard_name"))
        role = role or declared_role(arrays.variables[name])
        if arrays.attribute(name, "cf_role") in _STATIONS:
            role = "station"
        found.setdefault(_COLUMNS.get(role, role), []).append(name)
    roles = ("time", "lat", "lon", "station", "u", "v", "x", "y")
    return {role: _best(arrays, found[role], role, leading) for role in roles if role in found}


def _best(arrays: Arrays, names: list[str], role: str, leading: str | None) -> list[str]:
    def rank(name: str) -> tuple[bool, ...]:
        standard = arrays.attribute(name, "standard_name")
        return (
            standard != "forecast_reference_time",
            arrays.attribute(name, "axis").upper() == _AXES.get(role),
            standard in ("time", "latitude", "longitude"),
            leading is not None and name in _coordinates(arrays, leading),
            arrays.attribute(name, "cf_role") != "profile_id",
        )

    best = max(map(rank, names), default=())
    return [name for name in names if rank(name) == best]


def _coordinates(arrays: Arrays, leading: str) -> set[str]:
    return {*arrays.attribute(leading, "coordinates").split(), *arrays.coordinates}


def _referred_to(arrays: Arrays, *keys: str) -> set[str]:
    texts = (arrays.attribute(name, key) for name in arrays.variables for key in keys)
    return set(" ".join(texts).split())


def _levels(arrays: Arrays, cells: pd.DataFrame, leading: str, roles: Roles) -> list[str]:
    """The vertical coordinates of CF 4.3, without measured pressures and stations' heights."""
    if "level" in roles.chosen:
        return []
    feature = str(arrays.attrs.get("featureType", "")).lower()
    coordinates = _coordinates(arrays, leading)
    # A file that lists the coordinates of its values has said that the rest are none.
    closed = bool(arrays.attribute(leading, "coordinates")) or feature == "timeseries"
    closed |= declared_role(arrays.variables[leading]) == "level"
    found = []
    for name in cells.columns.intersection(list(arrays.variables)).drop(leading, errors="ignore"):
        if declared_role(arrays.variables[name]) != "level" or cells[name].dtype.kind not in "fiu":
            continue
        standard, axis, up = (
            arrays.attribute(name, k) for k in ("standard_name", "axis", "positive")
        )
        if closed and not (axis or name in coordinates):
            continue
        if _HEIGHTS.fullmatch(standard or name.lower()):
            aloft = "profile" in feature or "trajectory" in feature
            dims, own = set(arrays.variables[leading].dims), set(arrays.variables[name].dims)
            of_station = own < dims and own == set(_dims(arrays, roles.get("lat") or ""))
            is_level = aloft and own == dims
            is_level = is_level or (not of_station and _varies_in_place(cells, name, roles))
            is_level |= bool(axis) and standard not in ("height", "altitude")
        elif axis or up or name in coordinates:
            is_level = bool(axis) or cells[name].nunique() > 1
        elif standard:
            is_level = bool(
                re.fullmatch(r"(air|sea_water)_pressure|depth|\w+_(number|coordinate)", standard)
            )
        else:
            is_level = not _MEASURED.fullmatch(name.lower()) and not role_by_name(name)
        found += [name] if is_level else []
    return _best(arrays, found, "level", leading)


def _varies_in_place(cells: pd.DataFrame, name: str, roles: Roles) -> bool:
    """Whether one station has several heights at one time."""
    place = [column for column in map(roles.get, ("lat", "lon", "time", "station")) if column]
    if len(place) < 2:
        return False
    distinct = cells[[*place, name]].dropna(subset=name).drop_duplicates()
    # Now and then two stations share their rounded position.
    return bool(distinct.duplicated(place).mean() > 0.1)


def _only_quantity(arrays: Arrays, roles: Roles, declared: dict[str, list[str]]) -> str:
    """The one variable that can hold the values, in a file that calls none of them so."""
    taken = {roles.get(role) for role in ("level", "error", "channel")}
    taken |= _referred_to(arrays, "bounds", "coordinates", "ancillary_variables")
    taken |= {*arrays.coordinates, *(name for names in declared.values() for name in names)}
    taken -= {*declared.get("u", ()), *declared.get("v", ())}
    taken |= set(roles.chosen.values())
    free = {
        name: variable.ndim
        for name, variable in arrays.variables.items()
        if name not in taken
        and role_by_name(name) not in ("time", "lat", "lon", "station", "x", "y")
        if variable.dtype.kind in "fiu" and variable.dims != (name,)
        if not variable.attrs.keys() & {"axis", "positive"}
        if variable.dtype.kind == "f" or variable.attrs.keys() & {*MARKS, *SCALING}
    }
    widest = [name for name, ndim in free.items() if ndim == max(free.values())]
    if len(widest) != 1:
        raise InputError(
            f"{arrays.name} does not say which variable holds the values; its variables are "
            f"{listed(widest or arrays.variables)}. Name one with --column value=NAME"
        )
    return widest[0]


def _explain_dimensions(
    arrays: Arrays, cells: pd.DataFrame, index: Index, leading: str, roles: Roles
) -> tuple[tuple[str, ...], dict[str, str]]:
    """Add columns for the dimensions that no variable explains; return those to keep apart."""

    def spanned(*wanted: str) -> set[Any]:
        names = (roles.get(role) for role in wanted)
        return {dim for name in names if name for dim in _dims(arrays, name)}

    sizes, origins = arrays.variables[leading].sizes, {}
    if len(sizes) > 1 and len(along := spanned("lat", "lon")) == 1 and not roles.get("station"):
        # The stations of an array are told apart even where it gives them no names.
        cells["station"] = index[along.pop()]
    if "time" in index and roles.get("time") is None and roles.get("date") is None:
        cells["time"], origins["counter"] = index["time"], "time"
    known = spanned("lat", "lon", "time", "date", "level", "channel", "variable", "station")
    known |= spanned("year", "month", "day", "hour") | {"time"}
    if not spanned("lat", "lon"):
        known |= spanned("x", "y")
    known |= {
        dim for role, name in roles.chosen.items() if not name for dim in _aside(arrays, role)
    }
    others = [str(dim) for dim, size in sizes.items() if dim not in known and size > 1]
    apart = others if len(sizes) > 1 else []
    for dim in apart:
        cells[dim] = cells[dim] if dim in cells else index[dim]
    return tuple(apart), origins


def _dims(arrays: Arrays, column: str) -> Iterable[Any]:
    return arrays.variables[column].dims if column in arrays.variables else (column,)


def _aside(arrays: Arrays, role: str) -> set[Any]:
    """The dimensions that the user pools by setting `role` aside."""
    dims = {dim for variable in arrays.variables.values() for dim in variable.dims}
    return {
        dim for dim in dims if role == role_by_name(str(dim)) or _first_along(arrays, dim, role)
    }
