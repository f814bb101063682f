"""An array's coordinates in one form: degrees north and east, true dates, unmoving places."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov.cf import dates
from sparsecov.cf.axes import coordinate_quantity, counts_faces, geographic, named_quantity, role
from sparsecov.cf.grid_mapping import is_geographic, mapping_of, named_mapping
from sparsecov.cf.spelled_dates import spelled_dates
from sparsecov.errors import warn

if TYPE_CHECKING:
    import xarray as xr

UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
# The key in `encoding` of the coordinates that a variable lists, and its file lacks.
ABSENT = "absent_coordinates"
_REVERSED = {
    "latitude": r"degrees?[_ ]?south|degree(s|s?[_ ])s",
    "longitude": r"degrees?[_ ]?w(est)?",
}
# No angle is this large, so it is a mark for a missing one, such as -999 or 1e20.
_LARGEST_ANGLE = 998


def with_companions(dataset: Any, name: Any) -> xr.DataArray:
    """A Dataset's variable, with the mapping, positions and dates that xarray leaves as data."""
    array = dataset[name]
    mapping = named_mapping(array.attrs, array.dims)
    companions = {
        key: variable.variable
        for key, variable in dataset.data_vars.items()
        if key != name
        and set(variable.dims) <= set(array.dims)
        and (key == mapping or (variable.ndim and coordinate_quantity(str(key), variable.attrs)))
    }
    for key, time in array.coords.variables.items():
        bounds = dataset.variables.get(time.attrs.get("bounds", time.encoding.get("bounds")))
        if bounds is not None and role(array, key) == "time":
            stamps = dates.within_bounds(time.values, bounds.values, array.attrs, time.dims)
            companions[key] = time.dims, stamps, time.attrs
    return array.assign_coords(companions)


def standardized(array: xr.DataArray) -> xr.DataArray:
    """Return `array`, unread, with its coordinates in the forms that the rest expects."""
    for step in (
        _in_degrees,
        _dated,
        _exact_times,
        _apart_from_projected_axes,
        _without_placeholders,
    ):
        if changes := step(array):
            array = array.assign_coords(changes)
    return array


def _in_degrees(array: xr.DataArray) -> dict[Any, Any]:
    changes = {}
    along = [c.dims for n, c in array.coords.variables.items() if named_quantity(str(n), c.attrs)]
    for name, coordinate in array.coords.variables.items():
        quantity = named_quantity(str(name), coordinate.attrs)
        if quantity is None or coordinate.dtype.kind not in "fiu":
            continue
        if coordinate.ndim == 1 and along.count(coordinate.dims) > 1:
            continue  # The points of a mesh, whose corners are in the same units.
        units = str(coordinate.attrs.get("units", "")).strip().lower()
        if re.fullmatch(r"rad(ians?)?", units):
            # Rounded to what was stored, so that a pole does not lie beyond 90.
            digits = 5 if coordinate.dtype.itemsize == 4 else 11
            values = np.degrees(coordinate.values.astype(np.float64)).round(digits)
        elif re.fullmatch(_REVERSED[quantity], units):
            values = 0.0 - coordinate.values
        else:
            continue
        changes[name] = coordinate.dims, values, {**coordinate.attrs, "units": UNITS[quantity]}
    return changes


def _dated(array: xr.DataArray) -> dict[Any, Any]:
    changes = {}
    for name, coordinate in array.coords.variables.items():
        if coordinate.ndim > 1 or dates.are_dates(coordinate) or role(array, name) != "time":
            continue
        if (found := spelled_dates(coordinate.values, coordinate.attrs)) is not None:
            attrs = {k: v for k, v in coordinate.attrs.items() if k not in ("units", "calendar")}
            changes[name] = coordinate.dims, found, attrs
    return changes


def _exact_times(array: xr.DataArray) -> dict[Any, Any]:
    """FVCOM's time, in days and single precision, is minutes off. Its Times are exact."""
    time, exact = (array.coords.variables.get(name) for name in ("time", "Times"))
    if time is None or exact is None or time.dims != exact.dims:
        return {}
    if not time.dtype.kind == exact.dtype.kind == "M":
        return {}
    near = np.all(np.abs(time.values - exact.values) < np.timedelta64(6, "m"))
    return {"time": (time.dims, exact.values, time.attrs)} if near else {}


def _apart_from_projected_axes(array: xr.DataArray) -> dict[Any, Any]:
    """The axes of a rotated grid are often called lat and lon, and must not pass for those."""
    mapping = mapping_of(array)
    if mapping is None and not named_mapping(array.attrs, array.dims):
        return {}
    if mapping is not None and is_geographic(array[mapping].attrs):
        return {}
    angles = {}
    for name, coordinate in array.coords.variables.items():
        if (quantity := coordinate_quantity(str(name), coordinate.attrs)) in UNITS:
            angles[name] = quantity, coordinate
    has_true = any(coordinate.ndim > 1 for _, coordinate in angles.values())
    changes = {}
    for name, (quantity, coordinate) in angles.items():
        units = str(coordinate.attrs.get("units", "")).strip().lower()
        # CF gives a rotated axis the units "degrees", and keeps "degrees_north" for a true one.
        doubtful = ("degree", "degrees") if mapping is None else ("degree", "degrees", "")
        is_axis = coordinate.dims == (name,) and "standard_name" not in coordinate.attrs
        if is_axis and (has_true or units in doubtful or name in ("rlat", "rlon")):
            attrs = {**coordinate.attrs, "standard_name": f"grid_{quantity}", "units": "degrees"}
            changes[name] = coordinate.dims, coordinate.values, attrs
    return changes


def _without_placeholders(array: xr.DataArray) -> dict[Any, Any]:
    """Ocean models write 0, -1 or an undeclared mark where they skip a block of land."""
    names = {
        coordinate_quantity(str(name), coordinate.attrs): name
        for name, coordinate in reversed(list(array.coords.variables.items()))
        if coordinate.ndim == 2 and coordinate.dtype.kind == "f"
    }
    if not names.keys() >= UNITS.keys():
        return {}
    lat, lon = (array.coords.variables[names[quantity]] for quantity in UNITS)
    if lat.dims != lon.dims:
        return {}
    north, east = lat.values, lon.values
    unknown = (np.abs(north) > _LARGEST_ANGLE) | (np.abs(east) > _LARGEST_ANGLE)
    for mark in 0, -1:
        # One cell may truly lie there, and its copy across the seam.
        if np.count_nonzero(marked := (north == mark) & (east == mark)) > 2:
            unknown |= marked
    if not unknown.any():
        return {}
    return {
        names[quantity]: (c.dims, np.where(unknown, np.nan, c.values), c.attrs)
        for quantity, c in zip(UNITS, (lat, lon), strict=True)
    }


def moves(positions: Any) -> bool:
    """Whether the corners or the middle of a coordinate (steps, ny, nx) ever change."""
    _, ny, nx = positions.shape
    for y, x in (0, 0), (ny // 2, nx // 2), (ny - 1, nx - 1):
        track = np.asarray(positions[:, y, x], dtype=np.float64)
        track = track[np.abs(track) < _LARGEST_ANGLE]
        if len(track) and np.ptp(track) > 1e-4:
            return True
    return False


def settled(array: xr.DataArray) -> xr.DataArray:
    """As `standardized`, and positions given for each time are kept once, if they stand still."""
    repeated = {}
    for name, coordinate in array.coords.variables.items():
        stepped = coordinate.ndim == 3 and not counts_faces(coordinate.dims[0])
        if stepped and named_quantity(str(name), coordinate.attrs):
            steps = sorted(coordinate.dims, key=lambda dim: role(array, dim) != "time")
            repeated[name] = coordinate.transpose(*steps)
    if any(map(moves, repeated.values())):
        dim = next(iter(repeated.values())).dims[0]
        angles = [
            n for n, c in array.coords.items() if c.ndim > 1 and named_quantity(str(n), c.attrs)
        ]
        warn(
            f"the grid moves: {' and '.join(map(str, angles))} change along {dim}. Its cells are "
            "taken to move with it, and get no latitude or longitude; for fixed places, choose a "
            f"period in which it stands still with --sel {dim}=FIRST:LAST"
        )
        array = array.drop_vars(angles)
    elif repeated:
        array = array.assign_coords({name: c[0].compute() for name, c in repeated.items()})
    return standardized(array)


def warn_of_doubts(array: xr.DataArray) -> None:
    """Say what a settled array's coordinates leave open."""
    lat, lon = (geographic(array, quantity) for quantity in UNITS)
    on_axes = lat is not None and lon is not None and array[lat].ndim == array[lon].ndim == 1
    mapping, named = mapping_of(array), named_mapping(array.attrs, array.dims)
    if mapping is None and named not in (None, "cubed_sphere") and not on_axes:
        warn(
            f"the data name a grid_mapping, {named}, but do not come with it, so it is lost"
            f"{'' if lat and lon else ' and the cells have no latitude or longitude'}; from "
            'Python, open the file with decode_coords="all"'
        )
    if not on_axes:
        return
    if mapping and not is_geographic(array[mapping].attrs) and array[lat].dims != array[lon].dims:
        warn(
            f"{lat} and {lon} are declared as true latitude and longitude, so the grid_mapping "
            f"{mapping} is ignored; if they are rotated, give them the standard_name "
            "grid_latitude and grid_longitude"
        )
    listed = [*array.encoding.get(ABSENT, ()), *str(array.encoding.get("coordinates")).split()]
    absent = [n for n in listed if n not in array.coords and named_quantity(n, {})]
    nominal = "nominal" in str(array[lat].attrs.get("long_name")).lower()
    # Tripolar grids leave the parallels and meridians at about this latitude.
    if (absent or nominal) and array[lat].dims != array[lon].dims and array[lat].max() > 60:
        warn(
            f"{lat} and {lon} may be only nominal in the Arctic, and the data lack their true "
            f"positions ({', '.join(absent) or 'geolat, geolon'}); name the model's static grid "
            "file with --mesh (in Python, merge it into the Dataset)"
        )
    east = array[lon].values.astype(np.float64)
    turn = np.ptp(east) * len(east) / max(len(east) - 1, 1)
    if "units" not in array[lon].attrs and abs(turn - 2 * np.pi) < 1e-4:
        warn(f'{lon} spans 2π, but was read in degrees; if it is not, give it the units "radians"')
