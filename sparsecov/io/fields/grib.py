"""A variable of a GRIB file, edition 1 or 2, through cfgrib. No index file is written."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.errors import InputError, counted, warn
from sparsecov.io.fields.backends import damaged, entries_of, imported, reading
from sparsecov.io.fields.grib_guard import require_safe_grib
from sparsecov.io.fields.grib_scanning import SCANNING, in_rows, require_known_scanning
from sparsecov.io.fields.variables import Wanted, wanted_array

# Namesakes that differ in these keys are different variables.
_KIND = ("typeOfLevel", "stepType", "dataType", "gridType", "paramId", "unnamed")
# The keys that cfgrib makes dimensions of.
_PLACE = (
    *("number", "dataDate", "dataTime", "endStep", "level:float"),
    *("directionNumber", "frequencyNumber"),
)
_GRID = (
    *("numberOfPoints", "Nx", *SCANNING),
    *("latitudeOfFirstGridPointInDegrees", "longitudeOfFirstGridPointInDegrees"),
    *("latitudeOfLastGridPointInDegrees", "longitudeOfLastGridPointInDegrees"),
    *("latitudeOfSouthernPoleInDegrees", "longitudeOfSouthernPoleInDegrees"),
)
# Room between messages for a bulletin's heading, besides any zeros that pad a record.
_LONGEST_HEADING = 200

Header = dict[str, Any]


class _Fields(Mapping[Any, Any]):
    """Some fields of a file, by their offsets, so that cfgrib indexes no others."""

    def __init__(self, stream: Any, offsets: list[Any]) -> None:
        self._stream, self._offsets = stream, offsets

    def __getitem__(self, offset: Any) -> Any:
        return in_rows(self._stream[offset])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


def open_grib(path: PathLike, wanted: Wanted) -> xr.DataArray:
    cfgrib = imported("cfgrib", "grib", path)
    keys = [key.partition(":")[0] for key in (*_KIND, *_PLACE, *_GRID)]
    require_safe_grib(path, wanted.name and wanted.name.rpartition("/")[2], keys)
    with reading(path):
        stream = cfgrib.FileStream(os.path.abspath(path), errors="raise")
        variables = _variables(_headers(stream, path))
        names = list(variables)
        if fitting := [name for name in names if name.endswith(f"/{wanted.name}")]:
            names, wanted = fitting, replace(wanted, name=None)
        name = wanted.among(dict.fromkeys(names, 3), names, path)
        offsets = _distinct_fields(variables[name], stream, f"{name} in {path}")
        dataset = xr.open_dataset(
            _Fields(stream, offsets),  # type: ignore[arg-type]
            engine="cfgrib",
            decode_cf=False,
            cache=False,
            errors="raise",
            ignore_keys=["dataType", "totalNumber"],
            cache_geo_coords=False,
        )
        entries = entries_of(dataset, path, whole=1 if "values" in dataset.dims else 2)
        name = next(name for name, entry in entries.items() if "GRIB_paramId" in entry.attrs)
        array = wanted_array(entries, replace(wanted, name=name, flat=True), path)
        if "hybrid" in array.dims:
            array.encoding["pv"] = stream[offsets[0]].get("pv")
        return array


def _headers(stream: Any, path: PathLike) -> list[Header]:
    """Each field's keys. ecCodes skips what it does not recognize, so the gaps are checked."""
    headers, end = [], 0
    with open(path, "rb") as file:
        for offset, message in stream.items():
            header = {key: message.get(key) for key in (*_KIND, *_PLACE, *_GRID)}
            header["offset"], header["name"] = offset, message.get("cfVarName", "unknown")
            if header["name"] == "unknown":
                header["name"] = message["shortName"]
            if header["name"] == "unknown":
                codes = "discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter"
                header["unnamed"] = ".".join(
                    str(message[k]) for k in codes if message.get(k, -1) >= 0
                )
            if header["dataType"] in ("cf", "pf", "cp"):
                header["dataType"] = "ensemble"  # The control is one of the members.
            start = message["offset:int"]
            _require_empty(file, end, start, path)
            end = max(end, start + message["totalLength"])
            headers.append(header)
        _require_empty(file, end, os.path.getsize(path), path)
    return headers


def _require_empty(file: BinaryIO, start: int, stop: int, path: PathLike) -> None:
    file.seek(start)
    between = file.read(min(max(stop - start, 0), 1 << 20))
    # A few bytes may be the length of a Fortran record, whatever they spell.
    cut = b"GRIB" in between or between in (b"G", b"GR", b"GRI")
    if cut or b"7777" in between or len(between.strip(b"\0")) > _LONGEST_HEADING:
        raise damaged(path, f"what follows byte {start:,} is no whole message")


def _variables(headers: list[Header]) -> dict[str, list[Header]]:
    """By name, after whatever tells namesakes apart, as in isobaricInhPa/t."""
    kinds: dict[str, dict[tuple[Any, ...], list[Header]]] = defaultdict(dict)
    for header in headers:
        kinds[header["name"]].setdefault(tuple(header[key] for key in _KIND), []).append(header)
    variables = {}
    for name, namesakes in kinds.items():
        differing = [len(set(values)) > 1 for values in zip(*namesakes, strict=True)]
        for kind, fields in namesakes.items():
            words = [str(value) for value, differs in zip(kind, differing, strict=True) if differs]
            variables["/".join([*words, name])] = fields
    return variables


def _distinct_fields(headers: list[Header], stream: Any, what: str) -> list[Any]:
    """Their offsets. cfgrib would take the first grid for all, and the first of rival fields."""
    if headers[0]["gridType"] == "sh":
        raise InputError(f"{what} is in spherical harmonics; put it on a grid, as `cdo sp2gp` does")
    if len({tuple(header[key] for key in _GRID) for header in headers}) > 1:
        raise InputError(f"{what} lies on several grids; part them with `grib_copy`")
    require_known_scanning(headers[0], what)
    first: dict[tuple[Any, ...], Any] = {}
    for header in headers:
        offset = first.setdefault(tuple(header[key] for key in _PLACE), header["offset"])
        if offset == header["offset"]:
            continue
        if not np.array_equal(stream[offset]["values"], stream[header["offset"]]["values"]):
            raise InputError(
                f"{what} has different fields for one member, time, step and level (date "
                f"{header['dataDate']}, level {header['level:float']}); part them with "
                "`grib_copy`, and if they are members give a file for each"
            )
    if copies := len(headers) - len(first):
        warn(f"left out {counted(copies, 'repeated field')} of {what}")
    return list(first.values())
