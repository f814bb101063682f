"""Dates in any CF calendar: decoding them, and reducing them to elapsed days and months."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import cftime
import numpy as np

from sparsecov._arrays import Floats, Indices

_CALENDAR_SPELLINGS = {"360": "360_day", "365": "noleap", "no_leap": "noleap", "366": "all_leap"}
_REAL = ("standard", "proleptic_gregorian")
_MICROSECOND = timedelta(microseconds=1)
_DAYS_A_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
PARTS = ("year", "month", "day", "hour", "minute", "second")


def are_dates(variable: Any) -> bool:
    """Whether an array or xarray variable holds NumPy, Python or cftime dates."""
    if variable.dtype.kind != "O" or variable.size == 0:
        return bool(variable.dtype.kind == "M")
    return hasattr(np.asarray(variable).flat[0], "month")


def calendar_of(attrs: Mapping[Any, Any]) -> str:
    calendar = str(attrs.get("calendar", "")).strip().lower() or "standard"
    return _CALENDAR_SPELLINGS.get(calendar, calendar)


def decode(values: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """Return numbers as dates if their CF units and calendar allow it, or else as they are.

    Dates are datetime64 in the real world's calendar, and cftime objects in others.
    """
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(.+)", str(attrs.get("units")), flags=re.IGNORECASE)
    if match is None or values.dtype.kind not in "fiu" or not (known := np.isfinite(values)).any():
        return values
    counts, step = values[known].astype(np.longdouble), match[1].lower()
    calendar = calendar_of(attrs)
    if step.removesuffix("s") in ("month", "year"):
        # Months of equal length are the only ones that can be counted in fractions.
        counts, step, calendar = counts * (12 if step[0] == "y" else 1), "months", "360_day"
    if step == "nanoseconds":
        counts, step = counts // 1000, "microseconds"
    origin = re.sub(r"^(\d+-\d+)\s*$", r"\1-01", re.sub(r"^(\d+)\s*$", r"\1-01", match[2]))
    if step == "months":  # No month of 30 days has a 31st.
        origin = re.sub(r"^(\d+-\d+)-31", r"\1-30", origin)
    try:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            least, units = int(counts.min() // 1), f"{step} since {origin}"
            ends = [least, least + 1, int(counts.max())]
            first, second, last = np.asarray(cftime.num2date(ends, units, calendar))
            if first.calendar not in _REAL or not 1582 < first.year <= last.year < 10000:
                dates = cftime.num2date(counts.astype(np.float64), units, calendar)
                return np.reshape(dates, values.shape) if known.all() else values
    except (ValueError, OverflowError, TypeError, KeyError):
        return values
    # A table has millions of times, so only the first is made as an object.
    lapse = np.rint((counts - least) * ((second - first) // _MICROSECOND)).astype(np.int64)
    dates = np.full(values.shape, "NaT", dtype="datetime64[us]")
    dates[known] = np.datetime64(first.isoformat(), "us") + lapse
    if values.dtype.kind == "f" and values.dtype.itemsize == 4:
        error = np.spacing(np.abs(values[known])) / 2 * ((second - first) / _MICROSECOND)
        dates[known] = _roundest(dates[known], error)
    # Fractions of a day miss the whole second by a rounding error.
    whole = (dates + 1).astype("datetime64[s]")
    return np.where(dates - whole <= np.timedelta64(1, "us"), whole, dates)


def _roundest(dates: np.ndarray, error: Floats) -> np.ndarray:
    """The dates as whole hours, minutes or the like, if each is one to within its `error` in µs."""
    counts = dates.astype(np.int64)
    for seconds in 3600, 900, 600, 60, 1:
        step = seconds * 10**6
        rounded = (counts + step // 2) // step * step
        if np.all(np.abs(rounded - counts) <= error + 1) and error.max() < step / 2:
            return rounded.astype(dates.dtype)
    return dates


def within_bounds(
    stamps: np.ndarray, bounds: np.ndarray, attrs: Mapping[Any, Any], dims: Sequence[Any]
) -> np.ndarray:
    """The middles of the `bounds` if a variable's means are stamped at their ends, as CESM's are.

    January's mean would otherwise pass for February's. `attrs` are the variable's.
    """
    names = "|".join(re.escape(str(name)) for name in ("time", *dims))
    method = re.search(rf"\b(?:{names}):\s*(?:\w+:\s*)*(\w+)", str(attrs.get("cell_methods")))
    comparable = bounds.shape == (*stamps.shape, 2) and are_dates(bounds) == are_dates(stamps)
    if method is None or method[1] == "point" or not comparable:
        return stamps
    start, end = bounds[..., 0], bounds[..., 1]
    at_ends = np.all(stamps == end.astype(stamps.dtype)) and np.all(start <= end)
    return np.asarray(start + (end - start) / 2) if at_ends else stamps


def parts(dates: np.ndarray) -> Indices:
    """Return year, month, day, hour, minute and second (len(dates), 6)."""
    objects = dates.astype("datetime64[s]").astype(object) if dates.dtype.kind == "M" else dates
    table = [[getattr(date, part, 0) for part in PARTS] for date in objects]
    return np.array(table, dtype=np.int64).reshape(-1, len(PARTS))


def elapsed_days(dates: np.ndarray) -> Floats:
    """Return the days since the earliest of `dates`."""
    if dates.dtype.kind == "M":
        return (dates - dates.min()) / np.timedelta64(1, "D")
    return np.array([lapse.total_seconds() / 86400 for lapse in dates - dates.min()])


def days_a_year(dates: np.ndarray) -> float:
    """The mean length of a year in the calendar of `dates`."""
    return _DAYS_A_YEAR.get(getattr(dates.flat[0], "calendar", ""), 365.2425)


def years(dates: np.ndarray) -> Floats:
    """Return 1970 plus the mean years since it began, which all calendars count alike."""
    if dates.dtype.kind == "M":
        days = (dates.astype("datetime64[s]") - np.datetime64("1970")) / np.timedelta64(1, "D")
    else:
        start = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        days = np.array([(date - start).total_seconds() / 86400 for date in dates])
    return 1970 + days / days_a_year(dates)
