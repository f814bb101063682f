"""--sel NAME=LOW:HIGH and NAME=VALUE, on axes, dates, longitudes and 2-D coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices, compact
from sparsecov.cf import dates
from sparsecov.cf.axes import geographic, grid_axes, grid_dims, role, span, x_axis
from sparsecov.errors import InputError
from sparsecov.geometry import seams
from sparsecov.geometry.from_xarray import distinct_part
from sparsecov.io.fields.lazy import masked
from sparsecov.samples.intake.timeline import time_coordinate

_DATE = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T_ ]\d\d(?::\d\d){0,2})?)?)?"
# What is not a year or a date, which a coordinate of dates that is called month still takes.
_MONTHS = re.compile(r"(?!.*\d{3}).*")
_ALIASES = {"lat": "latitude", "latitude": "latitude", "lon": "longitude", "longitude": "longitude"}
_ROLES = ("level", "member", "lead")


@dataclass(frozen=True)
class Request:
    """One NAME=... of the user's."""

    name: str
    text: str

    @classmethod
    def parse(cls, words: str) -> Request:
        name, _, text = (part.strip() for part in words.partition("="))
        if not name or not text:
            raise InputError(f"--sel takes NAME=LOW:HIGH or NAME=VALUE, not {words!r}")
        return cls(name, text)

    def target(self, array: xr.DataArray) -> str | None:
        """The dimension or coordinate that is meant, or None if `array` has none."""
        names = [str(name) for name in (*array.dims, *array.coords)]
        word = self.name.lower()
        if self.name in array.coords:
            return self.name
        found = [geographic(array, _ALIASES[word])] if word in _ALIASES else []
        if word == "time":
            found += [time_coordinate(array, str(dim)) for dim in array.dims]
        found += [name for name in names if name == self.name]
        found += [name for name in names if name.lower() == word]
        if word == "month":
            times = [time_coordinate(array, str(dim)) for dim in array.dims]
            found += [name for name in times if name and dates.are_dates(array[name])]
        found += [name for name in names if word in _ROLES and role(array, name) == word]
        return next((name for name in found if name is not None), None)

    def numbers(self) -> tuple[float, float]:
        """The ends as given; an open end is infinite, and one value is both ends."""
        words = self.text.split(":")
        try:
            low, high = float(words[0] or "-inf"), float(words[-1] or "inf")
        except ValueError:
            low = high = np.nan
        if len(words) > 2 or np.isnan([low, high]).any():
            raise InputError(f"{self}: give a number, or two as LOW:HIGH")
        return low, high

    def __str__(self) -> str:
        return f"--sel {self.name}={self.text}"


def select(array: xr.DataArray, sel: str | Sequence[str]) -> xr.DataArray:
    """Return the part of `array` that meets every request, still unread."""
    on_grid = []
    for request in map(Request.parse, [sel] if isinstance(sel, str) else sel):
        name = request.target(array)
        if name is None:
            known = ", ".join(map(str, dict.fromkeys([*array.dims, *array.coords])))
            raise InputError(f"{request}: the data have no {request.name!r}; choose among {known}")
        if array[name].ndim == 2:
            on_grid.append((request, name))
        elif array[name].ndim == 1 and name == geographic(array, "longitude"):
            array = _select_longitudes(array, name, request)
        else:
            array = _select_along(array, name, request)
    return _select_cells(array, on_grid) if on_grid else array


def _nothing(array: xr.DataArray, name: str, request: Request) -> InputError:
    return InputError(f"{request} selects nothing: {name} has {span(array, name)}")


def _select_along(array: xr.DataArray, name: str, request: Request) -> xr.DataArray:
    indices = np.flatnonzero(_meets(array[name].values, request))
    if len(indices) == 0:
        raise _nothing(array, name, request)
    if array[name].ndim == 0:
        return array
    dim = array[name].dims[0]
    if dim in (grid_dims(array) or ()):
        if name not in array.coords:
            # Later requests must still count from the file's first cell. The units keep an
            # index called lat from passing for degrees.
            array = array.assign_coords({dim: (dim, np.arange(array.sizes[dim]), {"units": "1"})})
    elif len(indices) == 1 and ":" not in request.text:
        return array.isel({dim: int(indices[0])})
    return array.isel({dim: compact(indices)})


def _meets(values: np.ndarray, request: Request) -> NDArray[np.bool_]:
    if (
        request.name.lower() == "month"
        and dates.are_dates(values)
        and _MONTHS.fullmatch(request.text)
    ):
        return np.isin(dates.parts(values.ravel())[:, 1], _months(request)).reshape(values.shape)
    if request.name.lower() == "month" and "," in request.text and values.dtype.kind in "fiu":
        return np.isin(values, _months(request))
    if dates.are_dates(values):
        return _within_dates(values.ravel(), request).reshape(values.shape)
    if values.dtype.kind not in "fiu":
        return values.astype(str) == request.text
    low, high = sorted(request.numbers())
    slack = _slack(values)
    return (values >= low - slack) & (values <= high + slack)


def _months(request: Request) -> list[int]:
    """Those of 12,1,2, or of 12:2, which runs through the new year."""
    months = []
    for words in request.text.split(","):
        ends = [int(end) if end.strip().isdecimal() else 0 for end in words.split(":")]
        if len(ends) > 2 or not 1 <= min(ends) <= max(ends) <= 12:
            raise InputError(f"{request}: give months from 1 to 12, as in month=12,1,2 or 6:8")
        months += [(ends[0] + k - 1) % 12 + 1 for k in range((ends[-1] - ends[0]) % 12 + 1)]
    return months


def _slack(values: np.ndarray) -> float:
    """Enough to forgive an axis its rounding, and far less than its spacing."""
    distinct = np.unique(values[np.isfinite(values)]).astype(np.float64)
    if values.dtype.kind != "f" or len(distinct) == 0:
        return 0.0
    spacing = np.diff(distinct).min() if values.ndim == 1 and len(distinct) > 1 else np.inf
    return float(min(1e-6 * np.abs(distinct).max(), 0.01 * spacing))


def _within_dates(values: np.ndarray, request: Request) -> NDArray[np.bool_]:
    """A date covers all that it leaves unsaid, so 1999 runs to the end of December."""
    text = re.sub(r"\b\d{6}(\d\d){0,4}\b", _punctuated, request.text)
    single, match = re.fullmatch(_DATE, text), re.fullmatch(f"({_DATE})?:({_DATE})?", text)
    if single is None and match is None:
        raise InputError(f"{request}: give dates as YYYY, YYYY-MM, YYYY-MM-DD or YYYY-MM-DDTHH:MM")
    ends = [text] * 2 if single or match is None else match.groups("")
    low, high = (tuple(map(int, re.findall(r"\d+", end))) for end in ends)
    for end in low, high:
        if not all(1 <= part <= most for part, most in zip(end[1:], (12, 31), strict=False)):
            raise InputError(f"{request}: that is no date; the order is year, month, day")
    common = min(len(low), len(high))
    if low[:common] > high[:common]:
        low, high = high, low
    stamps = map(tuple, dates.parts(values).tolist())
    return np.array([low <= stamp and stamp[: len(high)] <= high for stamp in stamps])


def _punctuated(digits: re.Match[str]) -> str:
    """2000013106 as 2000-01-31T06."""
    pairs = zip("--T::", re.findall("..", digits[0][4:]), strict=False)
    return digits[0][:4] + "".join(mark + pair for mark, pair in pairs)


def _degrees_east(lon: np.ndarray, request: Request) -> tuple[Floats, NDArray[np.bool_], float]:
    """Return how far east of the range's start each longitude lies, if within it, and the start."""
    low, high = request.numbers()
    west, east, slack = float(np.nanmin(lon)), float(np.nanmax(lon)), _slack(lon)
    if np.isinf([low, high]).any():
        low, high = (max(low, west), min(high, east))
        return lon - low, (lon >= low - slack) & (lon <= high + slack), low
    regional = lon.ndim == 1 and not seams.wraps(lon[seams.distinct_columns(lon)])
    if (
        regional
        and west - slack <= high < low <= east + slack
        and np.all(np.abs(np.diff(lon)) < 180)
    ):
        # With no seam to cross, the ends were only given the other way round.
        low, high = high, low
    width = high - low if high >= low else (high - low) % 360
    offset = (lon.astype(np.float64) - low + slack) % 360 - slack
    return offset, offset <= width + slack, low


def _select_longitudes(array: xr.DataArray, name: str, request: Request) -> xr.DataArray:
    lon, dim = array[name].values, array[name].dims[0]
    offset, inside, start = _degrees_east(lon, request)
    indices = np.flatnonzero(inside)
    if len(indices) == 0:
        raise _nothing(array, name, request)
    if dim not in (grid_dims(array) or ()) or len(lon) == 1:
        return array.isel({dim: compact(indices)})
    indices = indices[np.argsort(offset[indices], kind="stable")]
    indices = indices[np.diff(offset[indices], prepend=-np.inf) > _slack(lon)]
    if seams.eastward(lon[0], lon[1]) < 0:
        indices = indices[::-1]
    if not isinstance(compact(indices), slice):
        widest = np.abs(seams.eastward(lon[:-1], lon[1:])).max()
        if np.abs(np.diff(offset[indices])).max() > 1.5 * widest:
            indices = _whole_or_refused(indices, len(lon), array, name, request)
    part = array.isel({dim: compact(indices)})
    if np.all(np.abs(np.diff(lon[indices])) < 180):
        return part
    # Count on across the seam, so that the axis stays monotonic.
    turns = np.round((start + offset[indices] - lon[indices]) / 360)
    return part.assign_coords({name: (dim, lon[indices] + 360 * turns, array[name].attrs)})


def _whole_or_refused(
    indices: Indices, length: int, array: xr.DataArray, name: str, request: Request
) -> Indices:
    if len(indices) < length:
        raise InputError(
            f"{request} selects two separate pieces of {name}, which has {span(array, name)}; a "
            "range of longitude runs eastward from LOW to HIGH"
        )
    return np.arange(length)


def _select_cells(array: xr.DataArray, requests: list[tuple[Request, str]]) -> xr.DataArray:
    """By 2-D coordinates: the smallest box of cells, in which those outside become missing."""
    lon = geographic(array, "longitude")
    keep = xr.Variable((), True)
    axes = grid_axes(array)
    for along, kept in distinct_part(array, axes).items():
        # Once a box is cut out, nothing would show that rows beyond a fold are copies.
        if axes.grid and along != axes.grid[axes.x_axis]:
            places = np.arange(array.sizes[along])
            keep = xr.Variable(along, (places >= kept.start) & (places < kept.stop))
    for request, name in requests:
        values = array[name].values
        inside = _degrees_east(values, request)[1] if name == lon else _meets(values, request)
        keep = keep & xr.Variable(array[name].dims, inside)
        if not keep.values.any():
            raise _nothing(array, name, request)
    box = {}
    for dim in keep.dims:
        used = np.flatnonzero(keep.any([other for other in keep.dims if other != dim]).values)
        box[dim] = np.arange(used[0], used[-1] + 1)
        grid = grid_dims(array)
        if lon is not None and grid is not None and dim == grid[x_axis(array, grid, lon)]:
            box[dim] = _shortest_arc(used, array[lon].transpose(..., dim).values)
    key = {dim: compact(indices) for dim, indices in box.items()}
    return masked(array.isel(key), keep.isel(key))


def _shortest_arc(used: Indices, lon: np.ndarray) -> Indices:
    """The fewest neighbouring columns that hold those `used`, across the seam if there is one."""
    columns = seams.distinct_columns(lon)
    distinct = used[(used >= columns.start) & (used < columns.stop)]
    gaps = np.diff(distinct, append=distinct[:1] + columns.stop - columns.start)
    if len(distinct) == 0 or gaps[-1] == gaps.max() or not seams.wraps(lon[..., columns]):
        return np.arange(used[0], used[-1] + 1)
    widest = int(np.argmax(gaps))
    return np.r_[distinct[widest + 1] : columns.stop, columns.start : distinct[widest] + 1]
