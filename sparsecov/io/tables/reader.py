"""One function for every table that a user brings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import InputError, warn
from sparsecov.io.tables import hours_and_pressures, narrowing, rows
from sparsecov.io.tables.canonical import Reading, to_canonical
from sparsecov.io.tables.columns import CANONICAL
from sparsecov.io.tables.joining import join
from sparsecov.io.tables.level_scale import level_scale
from sparsecov.io.tables.raw import HIDDEN
from sparsecov.io.tables.request import Request, several
from sparsecov.io.tables.sources import raw_table
from sparsecov.io.tables.summary_log import log_summary
from sparsecov.io.tables.times import to_windows


def read_table(
    source: Any,
    *,
    kind: str = "residuals",
    required: Sequence[str] = ("lat", "lon", "value"),
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    obs_type: str | Sequence[str] | None = None,
    qc: Sequence[int] | None = None,
    keep_rejected: bool = False,
    time_window: Any = None,
    missing: Sequence[str | float] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    angles: str | None = None,
    keep_repeats: bool = False,
) -> pd.DataFrame:
    """Read observations or residuals from text, NetCDF or an assimilation system's files.

    Those of DART, GSI, JEDI (IODA), NEMOVAR, Argo and ODB are recognized by their content.

    Args:
        source: a path, several paths, a DataFrame, or an xarray Dataset, DataArray or DataTree.
        kind: "residuals" if `value` is to be observation minus forecast, or "observations".
        required: the columns that must exist. Rows with a gap in one are left out, with a
            warning. Residuals may have `u` and `v` in place of `value`.
        columns: the file's name for a canonical column, or None to set that column aside.
        where: for any column, the value, list of values or pair (low, high) to keep.
        obs_type: the values of `type` to keep; * stands for any text.
        qc: the quality flags to keep, in place of those that the file's format calls usable.
        keep_rejected: whether to keep reports whatever their quality flag.
        time_window: such as "6h", to move each time to the nearest multiple.
        missing: marks for a missing value. They replace the usual numbers, such as -9999.
        date_format: as for `datetime.strptime`; needed where day and month could be swapped.
        decimal: "." or ","; needed where 1,234 could have decimals or thousands.
        encoding: of text that has no byte-order mark and is not UTF-8.
        angles: "degrees" or "radians", for positions whose file does not say.
        keep_repeats: whether to keep rows that equal an earlier one in every column.

    Returns:
        Those that exist of `time` (UTC, or numbers if the file counts steps), `lat` and `lon`
        (degrees), `value`, `station`, `level`, `u`, `v`, `error` (a standard deviation),
        `analysis_residual` and `type`, then the other columns, among them `variable` (text)
        and `channel`.

    Raises:
        InputError: if the source is damaged, can be read in two ways, or lacks a required column.

    Examples:
        >>> frame = pd.DataFrame({"Latitude": [45.0], "Longitude": [3.0], "O-F": [0.4]})
        >>> list(sparsecov.read_table(frame))
        ['lat', 'lon', 'value']
    """
    options = dict(locals())
    return read(options.pop("source"), Request.of(**options))


def read(source: Any, request: Request, *, for_command: bool = False) -> pd.DataFrame:
    """As `read_table`. A command cannot tell a table's quantities apart later, as a program can."""
    readings = [to_canonical(raw_table(one, request), request) for one in several(source)]
    return _kept_rows(join(readings), readings, request, for_command, lambda *_: None)


def read_with_discards(source: Any, request: Request) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a command's observations, and the other rows with their `status`.

    Both tables are indexed by the rows' numbers in the sources.
    """
    readings = [to_canonical(raw_table(one, request), request) for one in several(source)]
    whole = join(readings)
    status = np.full(len(whole), "", dtype=object)

    def note(frame: pd.DataFrame, reason: str) -> None:
        gone = status == ""
        gone[frame[rows.NUMBER].to_numpy()] = False
        status[gone] = reason

    numbered = whole.assign(**{rows.NUMBER: np.arange(len(whole))})
    kept = _kept_rows(numbered, readings, request, True, note)
    others = whole[[name for name in whole if HIDDEN not in name]].reset_index(drop=True)
    discards = others.assign(status=status)[status != ""]
    return kept.set_axis(np.flatnonzero(status == "")), discards


def _kept_rows(
    frame: pd.DataFrame,
    readings: list[Reading],
    request: Request,
    for_command: bool,
    note: Callable[[pd.DataFrame, str], None],
) -> pd.DataFrame:
    """After each step, `note` gets the rows that are left and why the others went."""
    first = readings[0]
    frame, request = hours_and_pressures.select_hours(frame, request)
    if request.time_window is not None:
        if "time" not in frame:
            raise InputError("--time-window needs times; name them with --column time=NAME")
        # Reports that only the window makes equal are no repeats.
        frame[f"{HIDDEN}exact time"] = frame["time"]
        if (times := hours_and_pressures.windows_in_hours(frame, request)) is None:
            times = to_windows(frame["time"], request.time_window, first.clock)
        frame["time"] = times
    if request.obs_type is not None:
        frame = rows.select_rows(frame, {"type": request.obs_type})
    frame = hours_and_pressures.with_chosen_levels(frame, request)
    frame = rows.select_rows(frame, request.where, first.columns)
    frame = frame.rename(
        columns={role: f"{HIDDEN}aside {role}" for role in request.aside - {*request.choices}}
    )
    note(frame, "not_chosen")
    frame = narrowing.narrow(frame, readings, request, for_command)
    note(frame, "flagged")

    complete = [
        part for name in request.required for part in ((name,) if name in frame else ("u", "v"))
    ]
    frame = rows.drop_incomplete(frame, complete)
    note(frame, "incomplete")
    # Equal values with nothing to say where they are from are no repeats.
    if not request.keep_repeats and {*frame} - {"value", "error"}:
        frame = rows.drop_repeats(frame)
        note(frame, "repeated")
    frame = frame[[name for name in frame if HIDDEN not in name]].dropna(axis="columns", how="all")
    log_summary(frame, readings, request)
    _warn_of_scattered_times(frame, readings, request)
    if any(scale := level_scale(frame, first, request)):
        frame.attrs |= {"level_kind": scale.kind, "level_unit": scale.unit}
    order = [name for name in CANONICAL if name in frame]
    return frame[order + [name for name in frame if name not in order]].reset_index(drop=True)


def _warn_of_scattered_times(
    frame: pd.DataFrame, readings: list[Reading], request: Request
) -> None:
    """A system's file is of one analysis, but gives each report its own time."""
    settled = request.time_window is not None or "time" in request.choices or "time" not in frame
    if settled or request.kind != "residuals" or not readings[0].table.system:
        return
    if (times := frame["time"].nunique()) > len(readings):
        warn(
            f"the observations have {times} different times, and only equal times count as "
            "simultaneous; --time-window 6h gathers those of each six-hour analysis"
        )
