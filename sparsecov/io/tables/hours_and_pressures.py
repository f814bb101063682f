"""Choosing GSI's and IODA's rows by hours from the cycle, and by surface pressures as levels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import warn
from sparsecov.io.tables.raw import HIDDEN
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.rows import select_rows
from sparsecov.io.tables.times import to_windows

# Columns that a reader may leave: each report's time after its cycle, and its pressure.
HOURS, PRESSURE = f"{HIDDEN}hours", f"{HIDDEN}pressure"

# Too few digits for a year.
_NUMBER_OF_HOURS = re.compile(r"[-+]?\d{0,3}(\.\d*)?|None")


def select_hours(frame: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    """Meet the conditions on time that are plain numbers, and give back the rest of the request."""
    if HOURS not in frame or "time" in request.choices:
        return frame, request
    where = dict(request.where)
    for name, condition in request.where.items():
        if name.lower() in ("time", "obs_time") and _are_hours(condition):
            hours = select_rows(pd.DataFrame({name: frame[HOURS].to_numpy()}), {name: condition})
            frame = frame.iloc[hours.index]
            del where[name]
    return frame, replace(request, where=where)


def windows_in_hours(frame: pd.DataFrame, request: Request) -> pd.Series | None:
    """The times, if their window is a plain number: hours, counted from each file's cycle."""
    if HOURS not in frame or "time" in request.choices or not _are_hours(request.time_window):
        return None
    hours = to_windows(frame[HOURS], request.time_window, None)
    return frame["cycle"] + pd.to_timedelta(hours, unit="h")


def with_chosen_levels(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """One who names the values and selects by level means every report's pressure."""
    asked = {name.lower() for name in request.where}
    by_level = "level" in asked and "vertical" not in asked
    return _at_pressures(frame) if by_level and _may_place(frame, request) else frame


def with_one_vertical(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A program that names the values may part surface reports from the others by itself."""
    if not _may_place(frame, request) or {*frame["vertical"].dropna()} != {"surface", "pressure"}:
        return frame
    warn(
        "surface reports are mixed with others, and have their pressures as levels; choose with "
        "obs_type= or with where={'vertical': 'surface'}"
    )
    return _at_pressures(frame)


def _may_place(frame: pd.DataFrame, request: Request) -> bool:
    known = {PRESSURE, "level", "vertical"} <= {*frame}
    return known and bool(request.named_values) and "level" not in request.choices


def _at_pressures(frame: pd.DataFrame) -> pd.DataFrame:
    surface = (frame["vertical"].eq("surface") & frame[PRESSURE].notna()).to_numpy()
    return frame.assign(
        level=np.where(surface, frame[PRESSURE], frame["level"]),
        vertical=np.where(surface, "pressure", frame["vertical"]),
    )


def _are_hours(condition: Any) -> bool:
    items = condition if isinstance(condition, list | tuple) else [condition]
    parts = (part.strip() for item in items for part in re.split("[:,]", str(item)))
    return all(map(_NUMBER_OF_HOURS.fullmatch, parts))
