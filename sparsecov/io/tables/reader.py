"""One function for every table that a user brings."""

import gzip
import os
import sys
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import InputError, warn
from sparsecov.io.tables import dart, dart_selection, rows
from sparsecov.io.tables.canonical import Spelling, to_canonical
from sparsecov.io.tables.columns import CANONICAL, check_choices
from sparsecov.io.tables.decoding import decode
from sparsecov.io.tables.numbers import Missing
from sparsecov.io.tables.raw import RawTable, listed
from sparsecov.io.tables.text import split_text
from sparsecov.io.tables.times import to_windows
from sparsecov.linalg.memory import available_bytes, require_memory

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MEMORY_PER_BYTE = 20  # while text is split, each cell is a Python string


def read_table(
    source: Any,
    *,
    kind: str = "residuals",
    required: Sequence[str] = ("lat", "lon", "value"),
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    obs_type: str | Sequence[str] | None = None,
    qc: Sequence[int] | None = None,
    time_window: Any = None,
    missing: Sequence[str | float] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_repeats: bool = False,
) -> pd.DataFrame:
    """Read observations or residuals from delimited text, NetCDF or a DART obs_seq file.

    Args:
        source: a path, several paths, a DataFrame, or an xarray Dataset or DataArray.
        kind: "residuals" if `value` is to be observation minus forecast, or "observations".
        required: the columns that must exist. Rows with a gap in one are left out, with a
            warning. Residuals may have `u` and `v` in place of `value`.
        columns: the file's name for a canonical column, or None to set that column aside.
        where: for any column, the value, list of values or pair (low, high) to keep.
        obs_type: the values of `type` to keep; * stands for any text.
        qc: the DART quality-control flags to keep; 0 to 3 by default.
        time_window: such as "6h", to move each time to the nearest multiple.
        missing: marks for a missing value. They replace the usual numbers, such as -9999.
        date_format: as for `datetime.strptime`; needed where day and month could be swapped.
        decimal: "." or ","; needed where 1,234 could have decimals or thousands.
        encoding: of text that has no byte-order mark and is not UTF-8.
        keep_repeats: whether to keep rows that equal an earlier one in every column.

    Returns:
        Those that exist of `time` (UTC, or numbers if the file counts steps), `lat` and `lon`
        (degrees), `value`, `station`, `level`, `u`, `v`, `error` (a standard deviation),
        `analysis_residual` and `type`, then the other columns under their own names.
    """
    if kind not in ("residuals", "observations"):
        raise InputError(f"kind must be 'residuals' or 'observations', not {kind!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    needed, where, columns = tuple(_several(required)), dict(where or {}), dict(columns or {})
    if unknown := set(needed) - set(CANONICAL):
        raise InputError(f"only {', '.join(CANONICAL)} can be required, not {listed(unknown)}")
    check_choices(columns)
    # A column that is set aside can still choose the rows.
    choices = {role: name for role, name in columns.items() if name or role not in where}
    marks = Missing.of(None if missing is None else _several(missing))
    spelling = Spelling(kind, choices, marks, date_format, decimal)

    frame, from_dart = _joined(_several(source), spelling, needed, encoding)
    if time_window is not None:
        if "time" not in frame:
            raise InputError("--time-window needs times; name them with --column time=NAME")
        frame["time"] = to_windows(frame["time"], time_window)
    if obs_type is not None:
        frame = rows.select_rows(frame, {"type": ",".join(map(str, _several(obs_type)))})
    frame = rows.select_rows(frame, where)
    frame = frame.drop(columns=[r for r in where if r in frame and not columns.get(r, r)])
    if from_dart:
        frame = dart_selection.narrow(frame, kind, None if qc is None else _several(qc))
        times = frame["time"].nunique() if "time" in frame else 0
        if kind == "residuals" and time_window is None and times > from_dart:
            warn(
                f"the observations have {times} different times, and only equal times count as "
                "simultaneous; --time-window 6h gathers those of each six-hour analysis"
            )
    elif qc is not None:
        raise InputError("--qc is for DART sequences; choose other rows with --where NAME=VALUE")

    complete = [part for name in needed for part in ((name,) if name in frame else ("u", "v"))]
    frame = rows.drop_incomplete(frame, complete)
    if not keep_repeats:
        frame = rows.drop_repeats(frame)
    frame = frame.dropna(axis="columns", how="all")
    order = [name for name in CANONICAL if name in frame]
    return frame[order + [name for name in frame if name not in order]].reset_index(drop=True)


def _several(items: Any) -> list[Any]:
    single = isinstance(items, str | pd.DataFrame) or hasattr(items, "coords")
    return list(items) if isinstance(items, Iterable) and not single else [items]


def _joined(
    sources: list[Any], spelling: Spelling, required: tuple[str, ...], encoding: str | None
) -> tuple[pd.DataFrame, int]:
    """All rows, indexed by where they came from, and the number of DART files."""
    if not sources:
        raise InputError("no table was given")
    frames, places, from_dart = [], [], 0
    for source in sources:
        table, is_dart = _raw_table(source, spelling, encoding)
        from_dart += is_dart
        # DART has one mark for missing values, and its reader knows it.
        own = replace(spelling, missing=Missing.of(spelling.missing.texts)) if is_dart else spelling
        frames.append(to_canonical(table, own, required))
        places.append(f"{table.name}, {table.place}")
    if 0 < from_dart < len(sources):
        raise InputError("DART sequences cannot be read together with other tables")
    layouts = [
        {name: frame[name].dtype.kind for name in ("time", "value", "level") if name in frame}
        for frame in frames
    ]
    for place, layout in zip(places, layouts, strict=True):
        if differing := {name for name, _ in layout.items() ^ layouts[0].items()}:
            raise InputError(
                f"{places[0].rpartition(',')[0]} and {place.rpartition(',')[0]} differ in whether "
                f"or how they give {' and '.join(sorted(differing))}; write them alike"
            )
    return pd.concat(frames, keys=places), from_dart


def _raw_table(source: Any, spelling: Spelling, encoding: str | None) -> tuple[RawTable, bool]:
    """The cells of one source, and whether it is a DART sequence."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source), False
    if "xarray" in sys.modules and hasattr(source, "coords"):
        from sparsecov.io.tables.netcdf import flatten

        dataset = source if hasattr(source, "data_vars") else source.to_dataset(name="value")
        return flatten(dataset.variables, "the dataset", spelling.kind, spelling.choices), False
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a path, DataFrame or Dataset, not a {type(source).__name__}")
    path = Path(source)
    data = _text_bytes(path)
    if data is None:
        from sparsecov.io.tables.netcdf import read_netcdf

        return read_netcdf(path, spelling.kind, spelling.choices), False
    dart.refuse_binary_dart(data, str(path))
    text = decode(data, str(path), encoding)
    if dart.is_dart(text):
        return dart.read_dart(text, str(path), spelling.kind), True
    return _named_once(split_text(text, str(path), spelling.choices)), False


def _text_bytes(path: Path) -> bytes | None:
    """A file's content, unzipped, or None if it is NetCDF. A pipe can be read too."""
    remedy = "split it, or save it as NetCDF"
    try:
        with path.open("rb") as file:
            start = file.peek(4)[:4]
            if start in _NETCDF:
                return None
            require_memory(_MEMORY_PER_BYTE * path.stat().st_size, str(path), remedy)
            stream = gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file
            data, limit = bytearray(), available_bytes() / _MEMORY_PER_BYTE
            while len(data) <= limit and (block := stream.read(1 << 24)):
                data += block
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    if len(data) > limit:
        raise InputError(f"{path} holds more text than fits in memory; {remedy}")
    return bytes(data)


def _from_frame(frame: pd.DataFrame) -> RawTable:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    cells = frame.reset_index(levels) if levels else frame
    cells = cells.rename(columns=str).set_axis(np.arange(len(cells)))
    return _named_once(RawTable("the DataFrame", cells, "row"))


def _named_once(table: RawTable) -> RawTable:
    names = table.cells.columns
    if names.has_duplicates:
        raise InputError(
            f"{table.name} has more than one column named "
            f"{listed(names[names.duplicated()].unique())}; rename or remove the others"
        )
    return table
