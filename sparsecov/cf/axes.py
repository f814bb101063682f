"""Which dimensions of an array are the grid and which count samples, by CF attributes or names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov.cf.dates import are_dates
from sparsecov.errors import InputError, warn

if TYPE_CHECKING:
    import xarray as xr

_UNITS = {"latitude": r"degrees?[_ ]?n(orth)?", "longitude": r"degrees?[_ ]?e(ast)?"}
_COORDINATE_NAMES = {
    "latitude": r"(nav_|geo|[tuvx])?lat(itude)?s?(_\w+|\d+)?|gphi[tuv]",
    "longitude": r"(nav_|geo|[tuvx])?lon(g|gitude)?s?(_\w+|\d+)?|glam[tuv]",
}
_STANDARD_NAMES = {
    "time": r"time|forecast_reference_time",
    "member": r"realization",
    "lead": r"forecast_period",
    "level": r"depth|height|altitude|air_pressure|model_level_number|(atmos|ocean)\w+_coordinate",
    "y": r"grid_latitude|projection_y_coordinate",
    "x": r"grid_longitude|projection_x_coordinate",
}
_DIMENSION_NAMES = {
    "lead": r"lead(_?time)?s?|step|forecast_(period|hour)|fhr|prediction_timedelta",
    "time": r"t|\w*times?(_\w+|\d+)?|dates?|days?|months?|years?|init|start|record",
    "member": r"(ens(emble)?_?)?(mem(ber)?s?)?(_id)?|number|reali[sz]ations?|samples?|runs?|draws?",
    "level": r"n?[zk](_\w+)?|[pnziml]?lev(el)?s?\d*|\w*_levels?|\w*depth\w*|height\w*|alt(itude)?"
    r"|pres(sure)?|isobaric\w*|layers?|sigma|s_rho|st_ocean|nav_lev|bottom_top\w*",
    "y": r"n?[yj]|y[tuhqc](_\w+)?|[nr]?lat(itude)?s?|rows?|eta_\w+|south_north\w*",
    "x": r"n?[xi]|x[tuhqc](_\w+)?|[nr]?lon(gitude)?s?|col(umn)?s?|xi_\w+|west_east\w*",
}
_AXIS_LETTERS = {"t": "time", "z": "level", "y": "y", "x": "x", "e": "member"}
_LEVEL_UNITS = r"[hk]?pa|mb(ar)?|millibars?|dbar|level|layer|sigma_level"


@dataclass(frozen=True)
class Axes:
    """The parts that an array's dimensions play. Those not named have length one.

    Attributes:
        grid: the two dimensions of the grid in the array's order, or None if there is none.
        samples: the dimensions that count samples, time first.
        x_axis: which of `grid` runs east-west.
        lat, lon: the coordinates that are latitude and longitude, if any.
    """

    grid: tuple[str, str] | None
    samples: tuple[str, ...]
    x_axis: int = 1
    lat: str | None = None
    lon: str | None = None


def role(array: xr.DataArray, name: Any) -> str | None:
    """Return time, member, lead, level, y or x for a dimension or coordinate; None if unknown."""
    if name in array.coords and (declared := declared_role(array.coords[name].variable)):
        return {"latitude": "y", "longitude": "x"}.get(declared, declared)
    for found, pattern in _DIMENSION_NAMES.items():
        if re.fullmatch(pattern, str(name).lower()):
            return found
    return "time" if name in array.encoding.get("unlimited_dims", ()) else None


def declared_role(variable: xr.Variable) -> str | None:
    """Return latitude, longitude or a role as of `role`, if a variable's attributes give one."""
    attrs, units = variable.attrs, _attribute(variable.attrs, "units")
    if " since " in units or are_dates(variable):
        return "time"
    for found, pattern in _STANDARD_NAMES.items():
        if re.fullmatch(pattern, _attribute(attrs, "standard_name")):
            return found
    for quantity in _UNITS:
        if _is_declared(attrs, quantity):
            return quantity
    vertical = "positive" in attrs or re.fullmatch(_LEVEL_UNITS, units)
    return _AXIS_LETTERS.get(_attribute(attrs, "axis"), "level" if vertical else None)


def coordinate_quantity(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """Return latitude, longitude or time if a variable's attributes or name say that it is."""
    units = _attribute(attrs, "units")
    # A latent heat flux is no angle.
    if re.fullmatch(r"(deg.*|°.*)?", units) and (quantity := named_quantity(name, attrs)):
        return quantity
    dated = " since " in units or re.fullmatch(r"times?|xtime(_start\w+)?|date", name.lower())
    return "time" if dated else None


def named_quantity(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """Return latitude or longitude if a variable is called so, whatever its units."""
    declared = [quantity for quantity in _UNITS if _is_declared(attrs, quantity)]
    # A rotated pole's angles are not geographic.
    if (standard := _attribute(attrs, "standard_name")).startswith("grid_"):
        # But ROMS's grid_latitude_at_cell_center, in degrees north, is.
        return declared[0] if declared and "_at_" in standard else None
    if re.search(r"(?<!un)(?<!non-)(?<!not )rotated", _attribute(attrs, "long_name")):
        return declared[0] if declared and not name.lower().startswith("r") else None
    named = [key for key, words in _COORDINATE_NAMES.items() if re.fullmatch(words, name.lower())]
    return next(iter([*declared, *named]), None)


def counts_faces(dim: Any) -> bool:
    """Whether a dimension is called as the faces of a cubed sphere are."""
    return re.fullmatch(r"nf|n?faces?|n?tiles?|n?panels?", str(dim).lower()) is not None


def geographic(array: xr.DataArray, quantity: str) -> str | None:
    """Return the name of the coordinate that is "latitude" or "longitude", if there is one."""
    candidates: list[tuple[bool, int, int, str]] = []
    for name, coordinate in array.coords.variables.items():
        usable = coordinate.ndim in (1, 2) and coordinate.dtype.kind in "fiu"
        if not usable or coordinate_quantity(str(name), coordinate.attrs) != quantity:
            continue
        declared = _is_declared(coordinate.attrs, quantity)
        # An axis that is only called lat may count rows.
        if declared or quantity == "longitude" or not np.any(np.abs(coordinate.values) > 90.001):
            candidates.append((not declared, -coordinate.ndim, len(candidates), str(name)))
    return min(candidates)[-1] if candidates else None


def _is_declared(attrs: Mapping[Any, Any], quantity: str) -> bool:
    units = re.fullmatch(_UNITS[quantity], _attribute(attrs, "units"))
    return bool(units) or _attribute(attrs, "standard_name") == quantity


def grid_dims(array: xr.DataArray, samples: Sequence[str] = ()) -> tuple[str, str] | None:
    """Return the grid's two dimensions in the array's order, or None if it has no grid."""
    dims = [str(dim) for dim in array.dims if dim not in samples]
    lat, lon = geographic(array, "latitude"), geographic(array, "longitude")
    if lat is not None and lon is not None:
        found = [dim for dim in dims if dim in (*array[lat].dims, *array[lon].dims)]
        if len(found) == 2:
            return found[0], found[1]
        if array[lat].dims == array[lon].dims and len(found) == 1:
            return None  # Stations or an unstructured mesh: the order of cells means nothing.
    roles = {dim: role(array, dim) for dim in dims}
    found = [dim for dim in dims if roles[dim] in ("x", "y")]
    unknown = [dim for dim in dims if roles[dim] is None]
    unknown.sort(key=lambda dim: array.sizes[dim] > 1)
    if not samples and not {"time", "member", "lead"} & set(roles.values()) and len(dims) > 2:
        # Nothing is known to count samples, so a vertical axis cannot stand in for the grid's.
        spare = unknown
    else:
        spare = [dim for dim in dims if roles[dim] == "level" and array.sizes[dim] > 1] + unknown
    while len(found) < 2 and spare:
        found.append(spare.pop())
    found.sort(key=dims.index)
    return (found[-2], found[-1]) if len(found) >= 2 else None


def find_axes(array: xr.DataArray, sample_dims: str | Sequence[str] | None = None) -> Axes:
    """Assign every dimension, or raise an error that names the option that would."""
    given = (
        [sample_dims] if isinstance(sample_dims, str) else list(dict.fromkeys(sample_dims or ()))
    )
    layout = ", ".join(f"{dim}: {length}" for dim, length in array.sizes.items())
    if absent := [dim for dim in given if dim not in array.dims]:
        raise InputError(f"there is no sample dimension {absent[0]!r}; the data have ({layout})")
    grid = grid_dims(array, given)
    if array.ndim == 2 and (given or {role(array, dim) for dim in array.dims} != {"x", "y"}):
        lat = geographic(array, "latitude")
        if given or grid is None or lat is None or geographic(array, "longitude") is None:
            grid = None
    others = [str(dim) for dim in array.dims if dim not in (grid or ()) and array.sizes[dim] > 1]
    roles = {dim: role(array, dim) for dim in [*others, *given]}
    samples = given or [dim for dim in others if roles[dim] in ("time", "member")]
    if not samples and others and roles[others[0]] != "level" and len(others) == 1 + (grid is None):
        samples = others[:1]
        located = geographic(array, "latitude") or geographic(array, "longitude")
        if grid and not located and not any(role(array, dim) for dim in (*grid, *samples)):
            warn(
                f"nothing says which of the dimensions ({layout}) counts samples, so "
                f"{samples[0]} was taken; name it with --sample-dim (sample_dims in Python)"
            )
    if grid and {role(array, dim) for dim in grid} == {"level", None}:
        across = next(dim for dim in grid if role(array, dim) is None)
        if not any(across in c.dims for c in array.coords.variables.values()):
            warn(
                f"the data ({layout}) were taken for a vertical section, with neighbors next to "
                f"each other along {across}; if that counts the cells of a mesh, give --mesh"
            )
    extra = [dim for dim in others if dim not in samples]
    if grid is None and len(extra) == 1:
        extra = []
    if extra:
        raise _undecided(array, next((d for d in extra if roles[d] == "level"), extra[-1]), layout)
    if not samples:
        raise InputError(
            f"the data ({layout}) hold a single field, and a covariance needs many; give "
            "several times, members or files"
        )
    samples.sort(key=lambda dim: roles[dim] != "time")
    return _located(array, grid, tuple(samples))


def grid_axes(array: xr.DataArray) -> Axes:
    """The grid of an array whose other dimensions do not matter."""
    return _located(array, grid_dims(array), ())


def _located(array: xr.DataArray, grid: tuple[str, str] | None, samples: tuple[str, ...]) -> Axes:
    if grid is None:
        return Axes(None, samples)
    lat, lon = (geographic(array, quantity) for quantity in ("latitude", "longitude"))
    lat, lon = (n if n and set(array[n].dims) <= set(grid) else None for n in (lat, lon))
    return Axes(grid, samples, x_axis(array, grid, lon), lat, lon)


def x_axis(array: xr.DataArray, grid: tuple[str, str], lon: str | None) -> int:
    """Return which of the grid's dimensions runs east-west."""
    if lon is not None and array[lon].ndim == 1:
        return grid.index(str(array[lon].dims[0]))
    roles = [role(array, dim) for dim in grid]
    if roles[0] == "x" or roles[1] == "y":
        return 0
    if lon is None or roles[1] == "x" or roles[0] == "y" or min(array[lon].shape) < 2:
        return 1
    values = array[lon].transpose(*grid).values
    along = [np.nanmean(np.abs((np.diff(values, axis=k) + 180) % 360 - 180)) for k in (0, 1)]
    return int(not along[0] > along[1])


def span(array: xr.DataArray, name: Any) -> str:
    """Describe the values along a dimension or coordinate, for a message."""
    values = array[name].values.ravel()
    if len(values) <= 8:
        return ", ".join(map(label, values))
    if array[name].ndim > 1:
        return f"{label(np.nanmin(values))} to {label(np.nanmax(values))}"
    return f"{label(values[0])} to {label(values[-1])}"


def label(value: Any) -> str:
    """One value of a coordinate, as --sel would take it."""
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]")).removesuffix("T00:00:00")
    if hasattr(value, "isoformat"):
        return value.isoformat().removesuffix("T00:00:00")
    return f"{value:.7g}" if isinstance(value, float | np.floating) else str(value)


def _attribute(attrs: Mapping[Any, Any], name: str) -> str:
    return str(attrs.get(name, "")).strip().lower()


def _undecided(array: xr.DataArray, dim: str, layout: str) -> InputError:
    first = label(array[dim].values[0])
    problem = (
        f"have {array.sizes[dim]} levels along {dim} ({span(array, dim)}), and a model is of one"
        if role(array, dim) == "level"
        else f"have a dimension {dim} ({span(array, dim)}) that is neither the grid nor samples"
    )
    return InputError(
        f"the data ({layout}) {problem}; choose one value, as in --sel {dim}={first}, or name "
        "every dimension that counts samples with --sample-dim (in Python, .sel and sample_dims)"
    )
