"""GSI's diagnostics in NetCDF: conventional reports, winds and radiances of one cycle."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, warn
from sparsecov.io.tables.arrays import Arrays
from sparsecov.io.tables.hours_and_pressures import HOURS, PRESSURE
from sparsecov.io.tables.raw import Quality, RawTable, quoted
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems.common import (
    after,
    is_surface_type,
    numbers_in,
    text_of,
    with_columns,
)

_RESIDUAL = "Obs_Minus_Forecast_adjusted"
_HUGE = 1e9  # GSI marks gaps with 1e9, -9.99e9, 1e10 and 1e11, and declares none of them
_QUALITY = Quality("qc", {1}, {-1: "not used"}, "GSI")
_AT_THE_SURFACE = ("ps", "sst", "tcp", "pw")


def is_gsi(names: Collection[str]) -> bool:
    return "Latitude" in names and (_RESIDUAL in names or f"u_{_RESIDUAL}" in names)


def read(arrays: Arrays, request: Request) -> RawTable:
    present, index = arrays.index("Latitude")
    if "Channel_Index" in arrays.variables and "sensor_chan" in arrays.variables:
        channels = arrays.variables["sensor_chan"]
        place = arrays["Channel_Index"][present] - 1
        if not np.all((place >= 0) & (place < channels.size)):
            raise InputError(f"{arrays.name}: Channel_Index points to no channel; copy it again")
        index[channels.dims[0]] = place.astype(np.int64)
    table = RawTable(arrays.name, arrays.rows(present, index), "report")
    return from_cells(table, arrays.attrs, request)


def from_cells(table: RawTable, attrs: Mapping[Any, Any], request: Request) -> RawTable:
    """Give GSI's columns their roles; `attrs` are the file's global attributes, if still known."""
    analysed = re.match(r"diag_.*_anl(\.|$)", Path(table.name).name)
    if analysed and request.kind == "residuals" and not request.named_values:
        raise InputError(
            f"{table.name} is named as of GSI's analysis, so its departures are not from the "
            f"forecast; give the _ges file, or take them by --column value={_RESIDUAL}"
        )
    cells = table.cells.copy()
    for name in cells.select_dtypes("float"):
        cells[name] = cells[name].mask(cells[name].abs() >= _HUGE)

    def first(*names: str) -> str | None:
        return next((name for name in names if name in cells), None)

    def numbers(*names: str, absent: float = np.nan) -> Floats:
        name = first(*names)
        values = numbers_in(table, name, request) if name else np.full(len(cells), absent)
        return np.where(np.abs(values) < _HUGE, values, np.nan)

    variable = _variable(cells, numbers("Setup_QC_Mark"), numbers("GPS_Type"))
    surface = is_surface_type(numbers("Observation_Type")) | np.isin(variable, _AT_THE_SURFACE)
    pressure = first("Pressure", "Reference_Pressure")
    inverse = numbers("Errinv_Final", "Inverse_Observation_Error")
    made: dict[str, Any] = {
        "variable": variable,
        "level": np.where(surface, np.nan, numbers("Pressure", "Reference_Pressure")),
        PRESSURE: numbers("Pressure", "Reference_Pressure"),
        "vertical": np.where(
            surface, "surface", np.array("pressure" if pressure else None, object)
        ),
        "error": 1 / np.where(inverse > 10 / _HUGE, inverse, np.nan),
    }
    origins = {"level": f"{quoted(pressure)} in {'hPa' if pressure == 'Pressure' else 'Pa'}"}
    if pressure == "Reference_Pressure" and 500 < np.nanmax(made[PRESSURE], initial=0) < 1100:
        warn(f"{table.name}: {pressure} is taken as Pa, but may be an older GSI's hPa; check it")
    if "Analysis_Use_Flag" in cells:
        # Ozone has the flag of its layer, and a report that failed a check has no weight.
        failed = (numbers("Inverse_Observation_Error") == 0) & (numbers("Analysis_Use_Flag") == 1)
        made["qc"] = np.where(failed, -1, numbers("Analysis_Use_Flag"))
    elif "QC_Flag" in cells:
        used = (numbers("QC_Flag") == 0) & (numbers("use_flag", absent=1) >= 1) & (inverse != 0)
        made["qc"] = np.where(used, 1, -1)
    if channel := first("sensor_chan", "Channel_Index"):
        made["channel"] = numbers(channel)
        made["sensor"] = str(attrs.get("Satellite_Sensor", "")).strip() or None
    if offset := first("Time", "Obs_Time"):
        made |= _times(numbers(offset), attrs, table.name, request)
        origins["time"] = quoted(offset) + (" after the cycle" if "cycle" in made else " in hours")
        if "time" not in request.choices and offset not in request.choices.values():
            del cells[offset]
    cells = with_columns(cells, made)

    declared = {"lat": ["Latitude"], "lon": ["Longitude"], "observation": ["Observation"]}
    declared |= {"station": ["Station_ID"], "type": ["Observation_Type"]}
    if request.kind == "residuals":
        declared |= {"value": [_RESIDUAL], "u": [f"u_{_RESIDUAL}"], "v": [f"v_{_RESIDUAL}"]}
    elif {"u_Observation", "v_Observation"} <= {*cells} and not request.named_values:
        cells = pd.concat(cells.assign(variable=c, value=cells[f"{c}_Observation"]) for c in "uv")
        origins["value"] = "'u_Observation' or 'v_Observation'"
    by_flag = request.has_asked_for("Analysis_Use_Flag") and request.qc is None
    quality = _QUALITY if "qc" in made and not by_flag else None
    return replace(
        table, cells=cells, declared=declared, system="GSI", origins=origins, quality=quality
    )


def _variable(cells: pd.DataFrame, sensible: Floats, bending: Floats) -> np.ndarray:
    """The observation class; one file may hold two kinds of temperature or of occultation."""
    if "Observation_Class" not in cells:
        return np.full(len(cells), None)
    variable = text_of(cells["Observation_Class"].to_numpy())
    variable[(variable == "t") & (sensible == 0)] = "tv"
    variable[(variable == "gps") & (bending == 0)] = "refractivity"
    return variable


def _times(hours: Floats, attrs: Mapping[Any, Any], name: str, request: Request) -> dict[str, Any]:
    if "date_time" not in attrs:
        if "time" not in request.choices:
            warn(
                f"{name} lacks GSI's attribute date_time, so its times are hours from an unknown "
                "cycle, and several cycles would be taken for one"
            )
        return {"time": hours}
    stamp = str(np.ravel(attrs["date_time"])[0]).strip().removesuffix(".0")
    try:
        if len(stamp) != 10:
            raise ValueError
        cycle = np.datetime64(datetime.strptime(stamp, "%Y%m%d%H"), "s")
    except ValueError:
        raise InputError(
            f"{name}: the attribute date_time is {quoted(stamp)}, not YYYYMMDDHH; mend it"
        ) from None
    return {"time": after(cycle, 3600 * hours), "cycle": cycle, HOURS: hours}
