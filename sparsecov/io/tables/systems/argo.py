"""Argo's profile files. A profile's data mode says whether its raw or adjusted values hold."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.errors import InputError
from sparsecov.io.tables.arrays import Arrays
from sparsecov.io.tables.raw import Quality, RawTable, map_text
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems import common

# Argo's reference table 2: good, probably good, changed and estimated.
_USABLE = (1, 2, 5, 8)
_MEANINGS = {0: "not checked", 3: "probably bad", 4: "bad", 9: "missing"}
_ENDINGS = ("", "_QC", "_ADJUSTED", "_ADJUSTED_QC", "_ADJUSTED_ERROR", "_dPRES")


def is_argo(names: Collection[str]) -> bool:
    has_modes = "DATA_MODE" in names or "PARAMETER_DATA_MODE" in names
    return has_modes and all(name in names for name in ("JULD", "PRES", "LATITUDE"))


def read(arrays: Arrays, request: Request) -> RawTable:
    common.require_variables(arrays, "Argo", "LONGITUDE")
    modes = arrays.variables.get("DATA_MODE")
    if modes is not None and modes.dims[:1] != arrays.variables["PRES"].dims[:1]:
        raise InputError(
            f"{arrays.name} has no DATA_MODE for each profile, like Argo's trajectory files, which "
            "are not read; give the float's profile file, such as NUMBER_prof.nc"
        )
    if request.kind == "residuals" and not request.named_values:
        raise InputError(
            f"{arrays.name} holds Argo's observations and no forecast, so it gives no residuals; "
            "it serves analyze and tune, and read_table with kind='observations'"
        )
    for name in {"PRES", "PRES_ADJUSTED"} & {*arrays.variables}:
        # A good pressure at the surface may be just below the declared minimum of 0.
        variable = arrays.variables[name].copy(deep=False)
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "valid_min"}
        arrays = replace(arrays, variables={**arrays.variables, name: variable})
    own = {
        name: [name + ending for ending in _ENDINGS if name + ending in arrays.variables]
        for name, variable in arrays.variables.items()
        if variable.dims == arrays.variables["PRES"].dims and variable.dtype.kind in "fiu"
        if not name.startswith("PRES") and not name.endswith(_ENDINGS[1:])
        if f"{name}_QC" in arrays.variables
    }
    named = {name.upper() for name in request.named_values}

    def rows(quantity: str, names: list[str] | None) -> pd.DataFrame:
        stored = [
            pd.notna(arrays[n]) for n in (quantity, f"{quantity}_ADJUSTED") if n in own[quantity]
        ]
        present, index = arrays.index(quantity, np.logical_or.reduce(stored))
        cells = arrays.rows(present, index, names)
        profile = index[arrays.variables["PRES"].dims[0]]
        adjusted = _is_adjusted(arrays, quantity)[profile]
        # A variable that the user names has its own flags, whatever the mode.
        if quantity in named or f"{quantity}_ADJUSTED" in named:
            adjusted[:] = quantity not in named
        value, flag = _best(cells, quantity, adjusted)
        level, level_flag = _best(cells, "PRES", _is_adjusted(arrays, "PRES")[profile])
        flags = flag, level_flag, _flags(cells, "POSITION_QC"), _flags(cells, "JULD_QC")
        qc = common.worst_flag(flags, _USABLE)
        return cells.assign(observation=value, level=level, vertical="pressure", qc=qc)

    cells = common.stack_quantities(arrays, own, request, rows)
    if cells["JULD"].dtype.kind == "M":
        cells["JULD"] = cells["JULD"].dt.round("s")
    declared = {"lat": ["LATITUDE"], "lon": ["LONGITUDE"], "time": ["JULD"]}
    declared["station"] = ["PLATFORM_NUMBER"]
    origins = {"observation": "the adjusted values in data modes A and D, and else the raw ones"}
    origins["level"] = "'PRES_ADJUSTED' or 'PRES' in dbar"
    quality = Quality("qc", _USABLE, _MEANINGS, "Argo")
    return RawTable(arrays.name, cells, "element", {}, declared, "Argo", origins, quality=quality)


def quality_in_table(arrays: Arrays, cells: pd.DataFrame, leading: str) -> Quality | None:
    """For Argo's data in a plain table, as ERDDAP serves them: add the column `qc` to `cells`."""
    flags = {
        name.lower(): name
        for name in cells.columns.intersection(list(arrays.variables))
        if arrays.attribute(name, "conventions").lower() == "argo reference table 2"
    }
    if f"{leading.lower()}_qc" not in flags:
        return None
    pressure = "pres_adjusted" if leading.lower().endswith("_adjusted") else "pres"
    judged = (f"{name}_qc" for name in (leading.lower(), pressure, "position", "time", "juld"))
    cells["qc"] = common.worst_flag((_flags(cells, flags.get(n, "")) for n in judged), _USABLE)
    return Quality("qc", _USABLE, _MEANINGS, "Argo")


def _is_adjusted(arrays: Arrays, quantity: str) -> np.ndarray:
    """For each profile. Biogeochemical files have a mode for each parameter."""
    if name := arrays.first(f"{quantity}_DATA_MODE"):
        modes = common.text_of(arrays[name])
    elif "PARAMETER_DATA_MODE" in arrays.variables:
        common.require_variables(arrays, "Argo", "STATION_PARAMETERS")
        here = common.text_of(arrays["STATION_PARAMETERS"]) == quantity
        each = common.text_of(arrays["PARAMETER_DATA_MODE"])
        modes = np.where(here.any(axis=1), each[np.arange(len(each)), here.argmax(axis=1)], "R")
    else:
        modes = common.text_of(arrays["DATA_MODE"])
    return np.isin(np.atleast_1d(modes), ["A", "D"]) & (f"{quantity}_ADJUSTED" in arrays.variables)


def _best(cells: pd.DataFrame, quantity: str, adjusted: np.ndarray) -> tuple[Floats, Floats]:
    """The values that hold, and their flags."""
    name = f"{quantity}_ADJUSTED"
    values = np.where(adjusted, cells.get(name, np.nan), cells[quantity])
    return values, np.where(adjusted, _flags(cells, f"{name}_QC"), _flags(cells, f"{quantity}_QC"))


def _flags(cells: pd.DataFrame, name: str) -> Floats:
    if name not in cells:
        return np.full(len(cells), np.nan)
    return map_text(cells[name], lambda text: int(text) if text.isdecimal() else np.nan, float)
