"""Recognizing a source by its content, and handing it to its reader."""

import gzip
import os
import shutil
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsecov.errors import InputError
from sparsecov.io.tables.clocks import Clock, in_days
from sparsecov.io.tables.decoding import decode
from sparsecov.io.tables.odv import with_flags_and_stations
from sparsecov.io.tables.raw import RawTable, listed
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems import dart_binary, dart_text, feedback, gsi, odb
from sparsecov.io.tables.text import split_text
from sparsecov.linalg.memory import available_bytes, require_memory

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MEMORY_PER_BYTE = 20  # while text is split, each cell is a Python string


def raw_table(source: Any, request: Request) -> RawTable:
    """The cells of a path, a DataFrame or an xarray object."""
    if isinstance(source, pd.DataFrame):
        return _recognized(_from_frame(source), request)
    if "xarray" in sys.modules and hasattr(source, "coords"):
        from sparsecov.io.tables.netcdf import read_xarray

        return read_xarray(source, request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a path, DataFrame or Dataset, not a {type(source).__name__}")
    name = str(Path(source))
    content = _content(Path(source), request)
    if isinstance(content, RawTable):
        return content
    if dart_binary.is_sequence(content):
        return dart_binary.read(content, name, request)
    text = decode(content, name, request.encoding)
    if dart_text.is_sequence(text):
        return dart_text.read(text, name, request)
    table = split_text(text, name, request.choices)
    if odb.is_odb(table):
        odb.require_last_line(text, name)
    return _recognized(table, request)


def _content(path: Path, request: Request) -> RawTable | bytes:
    """A NetCDF file's table or another's bytes, unzipped. A pipe can be read too."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            stream: Any = gzip.GzipFile(fileobj=file) if zipped else file
            if stream.peek(4)[:4] not in _NETCDF:
                return _whole(stream, path)
            from sparsecov.io.tables.netcdf import read_netcdf

            if path.is_file() and not zipped:
                return read_netcdf(path, str(path), request)
            with tempfile.NamedTemporaryFile(suffix=".nc") as copy:
                shutil.copyfileobj(stream, copy)
                copy.flush()
                return read_netcdf(Path(copy.name), str(path), request)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}; copy it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def _whole(stream: Any, path: Path) -> bytes:
    remedy = "split it, or save it as NetCDF"
    # Of a binary sequence only a few numbers of each report are taken out.
    factor = 4 if dart_binary.is_sequence(stream.peek(20)) else _MEMORY_PER_BYTE
    require_memory(factor * path.stat().st_size, str(path), remedy)
    data, limit = bytearray(), available_bytes() / factor
    while len(data) <= limit and (block := stream.read(1 << 24)):
        data += block
    if len(data) > limit:
        raise InputError(f"{path} holds more text than fits in memory; {remedy}")
    return bytes(data)


def _from_frame(frame: pd.DataFrame) -> RawTable:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    cells = frame.reset_index(levels) if levels else frame
    cells = cells.rename(columns=str).set_axis(np.arange(len(cells)))
    clocks = {}
    for name in cells.columns[(cells.dtypes == "O") & ~cells.columns.duplicated(keep=False)]:
        clock = Clock.of_dates(cells[name].to_numpy())
        # Only these calendars have days that the real one lacks.
        if clock and clock.calendar in ("360_day", "all_leap"):
            cells, clocks[name] = cells.assign(**{name: in_days(cells[name].to_numpy())}), clock
    return RawTable("the DataFrame", cells, "row", clocks=clocks)


def _recognized(table: RawTable, request: Request) -> RawTable:
    """A system's columns keep their meaning in text and in a DataFrame."""
    table = with_flags_and_stations(table, request)
    names = table.cells.columns
    if names.has_duplicates:
        raise InputError(
            f"{table.name} has more than one column named "
            f"{listed(names[names.duplicated()].unique())}; rename or remove the others"
        )
    if feedback.is_feedback(table):
        return feedback.read(table, request)
    if odb.is_odb(table):
        return odb.read(table, request)
    return gsi.from_cells(table, {}, request) if gsi.is_gsi(names) else table
