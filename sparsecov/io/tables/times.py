"""Times as people write them. Day and month are never guessed."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.cf.dates import PARTS
from sparsecov.errors import InputError
from sparsecov.io.tables.clocks import Clock
from sparsecov.io.tables.numbers import Decimal, Missing, read_numbers
from sparsecov.io.tables.raw import RawTable, distinct_text, map_text, quoted

TIME = np.dtype("datetime64[us]")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:[t_\s,]+|^)(?:at\s+)?(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(\d\d)?(?=\s*(?:z|utc|[ap]\.?m)))"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)
_ISO = re.compile(r"[1-9]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?")
_COMPACT = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?)?z?")
# Where the year, month and day stand among a date's three fields.
_ORDERS = {"%Y-%m-%d": (0, 1, 2), "%d-%m-%Y": (2, 1, 0), "%m-%d-%Y": (2, 0, 1)}
_EXAMPLE = "such as --date-format '%d/%m/%Y %H:%M'"


def read_times(
    table: RawTable, column: str, missing: Missing, date_format: str | None
) -> np.ndarray:
    """Return a column as times in UTC, or as numbers if it counts steps."""
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        return pd.to_datetime(cells, utc=True).dt.tz_localize(None).to_numpy(dtype=TIME)
    if cells.dtype.kind == "m":
        return (cells / pd.Timedelta(hours=1)).to_numpy(dtype=np.float64)
    codes, texts = distinct_text(cells)
    if date_format is None and all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):
            return np.array([text.removesuffix("Z") for text in texts], dtype=TIME)[codes]
    marks = {f"{number:g}" for number in missing.numbers}
    texts = ["" if text in marks or missing.is_mark(text) else text for text in texts]
    if date_format is not None:
        readings = {date_format: [_formatted(text, date_format) for text in texts]}
    elif _counts_steps(texts):
        return read_numbers(table, column, missing, Decimal.of(table, [column]))
    else:
        options = [_readings(text) for text in texts]
        readings = {order: [option.get(order) for option in options] for order in _ORDERS}
    given = np.array([bool(text) for text in texts])
    times = [np.array(reading, dtype=TIME) for reading in readings.values()]
    failed = [np.isnat(reading) & given for reading in times]
    whole = [reading for reading, wrong in zip(times, failed, strict=True) if not wrong.any()]
    if not whole:
        wrong = min(failed, key=np.count_nonzero)
        problem = (
            f"is not a date, or is not written like the others; correct it, or give its form, "
            f"{_EXAMPLE}"
            if date_format is None
            else f"does not have the form {date_format!r}; correct it or --date-format"
        )
        raise table.refusal(column, wrong[codes], problem)
    for other in whole[1:]:
        if (differs := (other != whole[0]) & given).any():
            raise table.refusal(
                column,
                differs[codes],
                f"could have the day or the month first; say which with its form, {_EXAMPLE}",
            )
    return whole[0][codes]


def is_time_of_day(table: RawTable, column: str, missing: Missing) -> bool:
    """Whether a column beside a date column holds hours, and not times that are whole."""
    cells = table.cells[column]
    texts = [text for text in distinct_text(cells)[1] if not missing.is_mark(text)]
    return cells.dtype.kind != "M" and not any(_readings(text) for text in texts[:10])


def read_time_of_day(table: RawTable, column: str, missing: Missing) -> np.ndarray:
    """Return the times since midnight of cells such as 6:30, 0630 or 6."""
    cells = table.cells[column]
    if cells.dtype.kind == "m":
        return cells.to_numpy(dtype="timedelta64[us]")
    digits = max(len(text) if text.isdecimal() else 0 for text in distinct_text(cells)[1])

    def since_midnight(text: str) -> timedelta | None:
        if text.isdecimal():
            # Leading zeros may be lost, so the longest cell tells hh from hhmm and hhmmss.
            full = text.zfill(digits + digits % 2).ljust(6, "0")
            text = f"{full[:2]}:{full[2:4]}:{full[4:]}"
        match = _CLOCK.fullmatch(text.lower())
        return None if match is None else _clock(match)

    offsets = map_text(cells, since_midnight, "timedelta64[us]")
    if (wrong := np.isnat(offsets) & ~map_text(cells, missing.is_mark, bool)).any():
        raise table.refusal(column, wrong, "is not a time of day; write it as 18:30")
    return offsets


def assemble_times(table: RawTable, parts: dict[str, str], missing: Missing) -> np.ndarray:
    """Return the times of separate columns for the year, the month and perhaps more."""
    numbers = pd.DataFrame({"day": np.ones(len(table.cells))})
    for part, column in parts.items():
        numbers[part] = read_numbers(table, column, missing, Decimal())
    known = numbers.notna().all(axis=1).to_numpy()
    for part, limit in zip(PARTS, (9999, 12, 31, 24, 59, 60), strict=True):
        least = {"year": 1000, "month": 1, "day": 1}.get(part, 0)
        if part in parts and (wrong := known & ~numbers[part].between(least, limit)).any():
            raise table.refusal(parts[part], wrong, f"must lie from {least} to {limit}")
    times = np.full(len(numbers), "NaT", dtype=TIME)
    times[known] = pd.to_datetime(numbers[known], errors="coerce").to_numpy(dtype=TIME)
    if (wrong := known & np.isnat(times)).any():
        raise table.refusal(parts.get("day", parts["month"]), wrong, "gives no date; correct it")
    return times


def to_windows(times: pd.Series, window: Any, clock: Clock | None) -> pd.Series:
    """Move each time to the center of its window, which includes its end as DART's do."""
    dated, start = times.dtype.kind == "M", 0.0
    try:
        if re.search("[a-zA-Z:]", str(window).replace("e-", "")) and (dated or clock):
            width = _duration(window)
            if clock and not dated:
                width, start = width / clock.step, -clock.since_midnight
        elif dated:
            raise ValueError
        else:
            width = float(window)
        if not width > width * 0:
            raise ValueError
    except (TypeError, ValueError):
        form = "a duration such as 6h or 1D" if dated else "a number, as the times are numbers"
        raise InputError(f"--time-window must be {form}, not {quoted(window)}") from None
    if dated:
        return (times - width / 2).dt.ceil(width).astype(TIME)
    return np.ceil((times - start) / width - 0.5) * width + start


def window_width(window: Any, dated: bool) -> Any:
    """The step between the times from `to_windows`; None for a duration among numbers."""
    with suppress(TypeError, ValueError):
        hours = float(window)
        return np.timedelta64(round(3.6e9 * hours), "us") if dated else hours
    return _duration(window).to_timedelta64() if dated else None


def _duration(window: Any) -> pd.Timedelta:
    return pd.Timedelta(re.sub("d$", "D", str(window).lower()))


def _counts_steps(texts: list[str]) -> bool:
    """Whether the cells are plain numbers, of which most are no dates like 2004013112."""
    given = [text for text in texts if text]
    if not all(re.fullmatch(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?", text) for text in given):
        return False
    return sum(bool(_readings(text)) for text in given) <= 0.8 * len(given)


def _formatted(text: str, date_format: str) -> datetime | None:
    try:
        return _in_utc(datetime.strptime(text, date_format))
    except (ValueError, re.error):
        return None


def _in_utc(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _readings(text: str) -> dict[str, datetime]:
    """What `text` means under each order of year, month and day that it can have."""
    try:
        if compact := _COMPACT.fullmatch(text.lower()):
            year, month, day, *clock = (int(part or 0) for part in compact.groups())
            return dict.fromkeys(_ORDERS, datetime(year, month, day, *clock[:3]))  # type: ignore[arg-type]
        if re.fullmatch(r"\d{4}-\d\d", text):
            text += "-01"
        if text[4:5] == "-":
            return dict.fromkeys(_ORDERS, _in_utc(datetime.fromisoformat(text)))
    except (ValueError, OverflowError):
        pass
    text, offset = _WEEKDAY.sub("", " ".join(text.lower().split())), timedelta(0)
    if match := _CLOCK.search(text):
        text, offset = text[: match.start()], _clock(match)  # type: ignore[assignment]
    fields = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text))
    if len(fields) != 3 or offset is None:
        return {}
    dates = {order: _date(*(fields[i] for i in places)) for order, places in _ORDERS.items()}
    if not fields[1].isdecimal() and len(fields[0]) < 4:
        dates["%Y-%m-%d"] = None  # 01-Feb-04 always begins with the day
    found = {order: date + offset for order, date in dates.items() if date is not None}
    if found and (len(fields[0]) == 4 or not "".join(fields).isdecimal()):
        return dict.fromkeys(_ORDERS, next(iter(found.values())))
    return found


def _date(year: str, month: str, day: str) -> datetime | None:
    if not (year.isdecimal() and day.isdecimal()) or len(year) not in (2, 4):
        return None
    # Two-digit years follow POSIX: 69 to 99 are of the last century.
    number = int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000)
    index = int(month) if month.isdecimal() else _MONTH_OF.get(month, 0)
    with suppress(ValueError, OverflowError):
        return datetime(number, index, int(day)) if 1 < number < 9999 else None
    return None


def _clock(match: re.Match[str]) -> timedelta | None:
    """The time since midnight in UTC, or None if there is no such time."""
    hour, minute, second, packed_minute, half, sign, zone_hours, zone_minutes = match.groups()
    hours, minutes = int(hour), int(minute or packed_minute or 0)
    seconds = float((second or "0").replace(",", "."))
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds) + (
        zone if sign == "-" else -zone
    )
