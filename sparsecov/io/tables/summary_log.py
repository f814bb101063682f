"""Saying in two lines what was taken for the value, place, level and time."""

import logging

import pandas as pd

from sparsecov.errors import counted
from sparsecov.io.tables.canonical import Reading
from sparsecov.io.tables.raw import listed
from sparsecov.io.tables.request import Request

log = logging.getLogger(__name__)


def log_summary(frame: pd.DataFrame, readings: list[Reading], request: Request) -> None:
    """Log the source and size of the table, and which columns gave its value, place and time."""
    if not log.isEnabledFor(logging.INFO):
        return

    def origin(*roles: str) -> str:
        each = (
            " and ".join(dict.fromkeys(filter(None, map(one.words.get, roles)))) for one in readings
        )
        return " or ".join(list(dict.fromkeys(each))[:3])

    def span(role: str) -> str:
        if role not in frame:
            return "set aside" if role in request.aside else "none"
        count = frame[role].nunique()
        return f"{origin(role)} ({f'{count:,} from ' if count > 1 else ''}{_ends(frame[role])})"

    table = readings[0].table
    source = table.name + (f" and {len(readings) - 1} more" if len(readings) > 1 else "")
    source += f" ({table.system})" if table.system else ""
    held = [
        f"{name} {listed(frame[name].dropna().unique(), 5)}"
        for name in ("variable", "type")
        if name in frame
    ]
    if "channel" in frame and frame["channel"].dtype.kind in "fiu":
        held.append(f"channel {_ends(frame['channel'])}")
    value = origin("value") if "value" in frame else origin("u", "v") or origin("value")
    count = counted(
        len(frame), "wind" if "u" in frame and "value" not in frame else request.kind[:-1]
    )
    lines = [", ".join([f"{source}: {count}", *held]) + f"; value: {value or 'none'}"]
    extent = [_ends(frame[r]) + unit for r, unit in (("lat", "°N"), ("lon", "°E")) if r in frame]
    place = f"{origin('lat', 'lon')} ({', '.join(extent)})" if extent else "none"
    if request.projected:
        place = f"{span('x')} and {span('y')}"
    level = span("level")
    if table.system and "vertical" in frame and "level" not in request.choices:
        level += f", {' and '.join(frame['vertical'].dropna().unique())}"
    lines.append(f"place: {place}; level: {level}; time: {span('time')}")
    for line in lines:
        log.info("%s", line, extra={"lasting": True})


def _ends(column: pd.Series) -> str:
    form = "%Y-%m-%d %H:%M" if column.dtype.kind == "M" else ".6g"
    return " to ".join(dict.fromkeys(format(end, form) for end in (column.min(), column.max())))
