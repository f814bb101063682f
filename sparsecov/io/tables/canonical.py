"""From a file's own columns to the canonical ones."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.cf import dates
from sparsecov.errors import InputError, NoObservationsError, warn
from sparsecov.io.tables import numbers, times
from sparsecov.io.tables.clocks import Clock
from sparsecov.io.tables.columns import (
    CANONICAL,
    KINDS,
    TEXTUAL,
    VARIABLE_IF_TEXT,
    Roles,
    bracketed_unit,
    role_by_name,
    simplified,
)
from sparsecov.io.tables.positions import read_position
from sparsecov.io.tables.raw import HIDDEN, RawTable, distinct_text, listed, map_text, quoted
from sparsecov.io.tables.request import Request

FLAG, REJECTED = f"{HIDDEN}flag", f"{HIDDEN}rejected"


@dataclass(frozen=True, eq=False)
class Reading:
    """One source with its canonical columns.

    Attributes:
        table: what its reader said of it, without the cells.
        columns: the file's column for each role that was read from one.
        words: what each role was read or made from.
    """

    frame: pd.DataFrame
    table: RawTable
    columns: dict[str, str]
    words: dict[str, str]

    @property
    def clock(self) -> Clock | None:
        return self.table.clocks.get(self.columns.get("time", ""))

    def unit(self, role: str) -> str:
        column = self.columns.get(role, "")
        return self.table.units.get(column) or bracketed_unit(column)


def to_canonical(table: RawTable, request: Request) -> Reading:
    """Read the canonical columns that `table` has, then its other columns."""
    if table.cells.empty:
        raise NoObservationsError(f"{table.name} has no rows of data")
    reader = _ColumnReader(table, request)
    found = {role: reader.read(role) for role in CANONICAL + ("x", "y") * request.projected}
    columns = {role: values for role, values in found.items() if values is not None}
    winds = "u" in columns and "v" in columns
    for role in request.required:
        if role not in columns and not (role == "value" and winds):
            what = f"of {request.kind}" if role == "value" else f"for {role}"
            raise InputError(
                f"{table.name} has no column {what}; its columns are "
                f"{listed(name for name in table.cells if HIDDEN not in name)}. Name one with "
                f"--column {role}=NAME"
            )
    kinds = {role: column for role in KINDS if (column := reader.roles.get(role))}
    if "variable" not in kinds and "variable" not in request.choices and not table.system:
        spare = (
            n for n in table.cells if simplified(n) in VARIABLE_IF_TEXT and n not in reader.used
        )
        if textual := [name for name in spare if reader.other(name).dtype.kind == "O"]:
            kinds["variable"] = textual[0]
    for name in table.cells.columns:
        if name in reader.used:
            continue
        if name in found or (name in KINDS and kinds.get(name) != name):
            # Rows that differ in a column that is set aside are no repeats.
            columns[f"{HIDDEN}{name}"] = table.cells[name]
        else:
            columns[name] = table.cells[name] if HIDDEN in name else reader.other(name)
    for role, column in kinds.items():
        columns[role] = reader.labels(column) if role == "variable" else reader.other(column)
    if quality := table.quality:
        flags = pd.to_numeric(table.cells[quality.column], errors="coerce").astype(float)
        columns |= {FLAG: flags, REJECTED: flags.notna() & ~flags.isin(quality.usable)}
    elif "value" in reader.columns:
        _warn_of_unknown_flags(table, reader.columns["value"], request)
    frame = pd.DataFrame(columns, index=table.cells.index)
    if winds and request.kind == "observations" and "value" in {*request.required} - {*columns}:
        others = frame.drop(columns=["u", "v"])
        frame = pd.concat(others.assign(variable=part, value=frame[part]) for part in "uv")
        reader.words["value"] = f"{reader.words['u']} or {reader.words['v']}"
    return Reading(
        frame, replace(table, cells=pd.DataFrame()), reader.columns | kinds, reader.words
    )


def _warn_of_unknown_flags(table: RawTable, values: str, request: Request) -> None:
    """A column such as temp_qc says something of the values, but not what its numbers mean."""
    for name in table.cells:
        is_flag = re.fullmatch(rf"{simplified(values)}(qc|flag)+", simplified(name))
        if is_flag and not request.has_asked_for(name) and table.cells[name].nunique() > 1:
            warn(
                f"{table.name} does not say what the flags in {quoted(name)} mean, so no row is "
                f"left out for them; name those to keep, as in --where {name}=1,2"
            )


class _ColumnReader:
    def __init__(self, table: RawTable, request: Request) -> None:
        self.table, self.request, self.missing = table, request, request.missing
        if table.system:
            self.missing = numbers.Missing.of(request.missing.texts)
        self.roles = Roles(
            table.name, list(table.cells), request.choices, table.declared, exact=bool(table.system)
        )
        self.used: set[str] = set()
        self.columns: dict[str, str] = {}
        self.words: dict[str, str] = {}
        position = filter(None, map(self.roles.get, ("lat", "lon")))
        given = request.decimal and numbers.Decimal(request.decimal, by_user=True)
        self.decimal = given or numbers.Decimal.of(table, position)

    def read(self, role: str) -> np.ndarray | None:
        """A canonical column, or None if the table lacks it or the user set it aside."""
        if self.roles.chosen.get(role, role) is None:
            return None
        if role == "time":
            return self._time()
        column = self.roles.value(self.request.kind) if role == "value" else self.roles.get(role)
        if column is None:
            return self._derived(role)
        self._take(role, column)
        if role in TEXTUAL:
            return self.labels(column)
        if role in ("lat", "lon"):
            return read_position(self.table, role, column, self.missing, self.request.angles)
        return self._quantity(role, column)

    def _take(self, role: str, column: str) -> None:
        # A system's own name stays beside the role's, unless it is only another spelling.
        if not self.table.system or role in self.roles.chosen or role_by_name(column) == role:
            self.used.add(column)
        self.columns[role], self.words[role] = column, self._origin(column)

    def _origin(self, column: str) -> str:
        return self.table.origins.get(column, quoted(column))

    def other(self, column: str) -> np.ndarray | pd.Series:
        """A column with no role: numbers if all of it is, and otherwise as it stands."""
        cells = self.table.cells[column]
        if cells.dtype.kind not in "fiuO" or isinstance(cells.dtype, pd.CategoricalDtype):
            return cells
        if cells.dtype.kind == "O" and any(
            re.match(r"0\d", text) for text in distinct_text(cells.iloc[:1000])[1]
        ):
            return self.labels(column)
        try:
            values = numbers.read_numbers(self.table, column, self.missing, self.decimal)
        except InputError:
            return self.labels(column) if cells.dtype.kind == "O" else cells
        if cells.dtype.kind == "O" and not np.all(np.abs(values) < 2**53):
            texts = distinct_text(cells)[1]
            if any(len(text) > 15 for text in texts) and all(
                text.lstrip("-").isdecimal() or self.missing.is_mark(text) for text in texts
            ):
                return self.labels(column)  # identifiers too long for a float
        return cells if cells.dtype.kind in "iu" and not np.isnan(values).any() else values

    def labels(self, column: str) -> np.ndarray:
        """Only an empty cell or the user's own mark is missing: NA may well be a station."""

        def label(text: str) -> str | None:
            return text if text and text.lower() not in self.missing.texts else None

        return map_text(self.table.cells[column], label, object)

    def _quantity(self, role: str, column: str) -> Floats:
        values = numbers.read_numbers(self.table, column, self.missing, self.decimal)
        if role not in ("level", "x", "y") and not self.missing.by_user:
            numbers.refuse_suspects(self.table, column, values)
        if role.startswith("error") and (values < 0).any():
            raise self.table.refusal(
                column,
                values < 0,
                "is negative, so it is no standard deviation or variance; correct it, or set "
                f"the column aside with --column {role}=",
            )
        return values

    def _derived(self, role: str) -> Floats | None:
        if role == "error" and (column := self.roles.get("error_variance")):
            self.used.add(column)
            return np.sqrt(self._quantity("error_variance", column))
        if role == "value" and self.request.kind == "residuals":
            observed, forecast = self.roles.get("observation"), self.roles.get("forecast")
            if observed and forecast and not (self.table.system and self.roles.chosen.get("u")):
                self.words[role] = f"{self._origin(observed)} minus {self._origin(forecast)}"
                return self._quantity(role, observed) - self._quantity(role, forecast)
        return None

    def _time(self) -> np.ndarray | None:
        table, missing = self.table, self.missing
        time, date = self.roles.get("time"), self.roles.get("date")
        if time and not (date and times.is_time_of_day(table, time, missing)):
            self._take("time", time)
            if time in table.clocks and table.cells[time].dtype.kind in "fiu":
                return table.cells[time].to_numpy(dtype=np.float64)
            return times.read_times(table, time, missing, self.request.date_format)
        parts = {part: column for part in dates.PARTS if (column := self.roles.get(part))}
        if date is None:
            self.words["time"] = listed(parts.values())
            whole = "year" in parts and "month" in parts
            return times.assemble_times(table, parts, missing) if whole else None
        days = times.read_times(table, date, missing, self.request.date_format)
        clock = time or parts.get("hour")
        self.used.update(filter(None, (date, time)))
        self.columns["time"], self.words["time"] = date, listed(filter(None, (date, clock)))
        if clock is None:
            return days
        if days.dtype.kind != "M":
            problem = "is not a date; give its form, such as --date-format %y%m%d"
            raise table.refusal(date, ~np.isnan(days), problem)
        if time is None and np.any(days > days.astype("datetime64[D]")):
            return days  # the dates have their hours already
        days = days + times.read_time_of_day(table, clock, missing)
        if time is None and "minute" in parts:
            minutes = numbers.read_numbers(table, parts["minute"], missing, self.decimal)
            days = days + pd.to_timedelta(minutes, unit="min").to_numpy(dtype="timedelta64[us]")
        return days
