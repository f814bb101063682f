"""JEDI's IODA files: a group for each stage of a quantity, as in ObsValue/airTemperature."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparsecov._arrays import Floats
from sparsecov.errors import InputError, warn
from sparsecov.io.tables.arrays import Arrays
from sparsecov.io.tables.hours_and_pressures import PRESSURE
from sparsecov.io.tables.raw import Quality, RawTable, listed, quoted
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.rows import wanted_among
from sparsecov.io.tables.systems.common import is_surface_type, stack_quantities

# Each in order of preference. The number counts outer loops, and 0 is the background's.
_OBSERVED = ("DerivedObsValue", "ObsValue")
_FORECASTS = ("hofx0", "hofx", "HofX", "hofx_y_mean_xb0", "GsiHofXBc", "GsiHofX")
_ERRORS = ("EffectiveError0", "EffectiveError", "ObsError")
_FLAGS = ("EffectiveQC0", "EffectiveQC")
VERTICALS = {
    "pressure": ("pressure", "air_pressure"),
    "depth": ("depth", "depthBelowWaterSurface"),
    "height": ("height", "geopotentialHeight", "altitude"),
}
_METADATA = {
    "lat": ("latitude",),
    "lon": ("longitude",),
    "time": ("dateTime", "datetime"),
    "station": ("stationIdentification", "station_id"),
}
_AT_THE_SURFACE = re.compile(r"(?i).*(surface|stationPressure|At\d+M|seaIce|sea_ice|snow).*")
_MEANINGS = {1: "passive", 10: "missing", 11: "preQC", 12: "out of bounds", 13: "out of domain"}
_MEANINGS |= {14: "excluded", 15: "H(x) failed", 16: "thinned", 19: "background check"}


def is_ioda(names: Collection[str]) -> bool:
    paths = set(map(_path, names))
    return "MetaData/latitude" in paths and any(
        path.startswith(("ObsValue/", "DerivedObsValue/", "ombg/")) for path in paths
    )


def read(arrays: Arrays, request: Request) -> RawTable:
    file = _File(arrays, request)
    own = {quantity: list(groups.values()) for quantity, groups in file.quantities.items()}
    others: list[str] = []
    if request.kind == "residuals" and not request.named_values:
        simulated = [
            q for q, groups in file.quantities.items() if {"ombg", *_FORECASTS} & {*groups}
        ]
        if not simulated:
            raise InputError(
                f"{arrays.name} has observations of {listed(own)} but no group ombg or hofx, so "
                "it gives no residuals; use the file that JEDI writes as obsdataout"
            )
        others = [name for quantity in own if quantity not in simulated for name in own[quantity]]
        own = {quantity: own[quantity] for quantity in simulated}
    cells = stack_quantities(arrays, own, request, file.rows, others)
    declared = {role: file.metadata(*names) for role, names in _METADATA.items()}
    origins = {column: " or ".join(words) for column, words in file.origins.items()}
    table = RawTable(arrays.name, cells, "element", arrays.units(), declared, "IODA", origins)
    if any(group in groups for groups in file.quantities.values() for group in _FLAGS):
        return replace(table, quality=Quality("qc", {0}, _MEANINGS, "JEDI"))
    # Before JEDI has run there are only the provider's marks, of which 0 to 3 are usable.
    quality = Quality("qc", range(4), {-1: "not used by GSI"}, "PreQC")
    return replace(table, quality=quality) if "qc" in cells else table


def _marks(numbers: Callable[..., Floats | None], of_radiances: bool) -> Floats | None:
    """PreQC, with −1 for a usable mark where the file comes from GSI, which left the report out."""
    marks, unused = numbers("PreQC"), []
    if (effective := numbers("GsiEffectiveQC")) is not None:
        unused.append(effective > 0)
    if (use := numbers("GsiUseFlag")) is not None:
        unused.append(use < 1)
    if (error := numbers("GsiFinalObsError")) is not None:
        unused.append(~(error < 1e8))
    if of_radiances and marks is not None and (unused or numbers(*_FORECASTS[-2:]) is not None):
        unused.append(marks > 0)  # GSI's QC_Flag, in which only 0 is good
    if not unused:
        return marks
    marks = np.zeros(len(unused[0])) if marks is None else marks
    return np.where(np.any(unused, axis=0) & ~((marks < 0) | (marks > 3)), -1, marks)


def _path(name: str) -> str:
    """IODA's first layout has no groups, and writes name@Group."""
    variable, at, group = name.partition("@")
    return f"{group}/{variable}" if at else name


class _File:
    def __init__(self, arrays: Arrays, request: Request) -> None:
        self.arrays, self.request = arrays, request
        self.groups: dict[str, dict[str, str]] = {}
        for name in arrays.variables:
            group, _, quantity = _path(name).rpartition("/")
            self.groups.setdefault(quantity, {})[group] = name
        self.quantities = {
            quantity: {group: name for group, name in groups.items() if group != "MetaData"}
            for quantity, groups in self.groups.items()
            if groups.keys() & {*_OBSERVED, "ombg"}
        }
        self.judged = any(groups.keys() & {*_FLAGS} for groups in self.quantities.values())
        self.origins: dict[str, dict[str, None]] = {}

    def metadata(self, *names: str, groups: tuple[str, ...] = ("MetaData",)) -> list[str]:
        found = (self.groups.get(name, {}).get(group) for name in names for group in groups)
        return [name for name in found if name]

    def rows(self, quantity: str, names: list[str] | None) -> pd.DataFrame:
        groups = self.quantities[quantity]
        leading = next(groups[group] for group in (*_OBSERVED, "ombg") if group in groups)
        chosen, channels = pd.notna(self.arrays[leading]), None
        if chosen.ndim == 2:
            channels = self._channels(leading)
            chosen = chosen & wanted_among(channels, "channel", self.request.where)
        present, index = self.arrays.index(leading, chosen)
        cells = self.arrays.rows(present, index, names)

        def numbers(*wanted: str) -> Floats | None:
            name = next((groups[g] for g in wanted if groups.get(g) in cells), None)
            return None if name is None else cells[name].to_numpy(dtype=np.float64)

        made = {"observation": numbers(*_OBSERVED), "type": numbers("ObsType")}
        made |= {"analysis_residual": numbers("oman"), "error": numbers(*_ERRORS)}
        made["qc"] = numbers(*_FLAGS) if self.judged else _marks(numbers, channels is not None)
        if (stated := numbers("ObsError")) is not None and made["error"] is not None:
            # A rejected report has no effective error.
            made["error"] = np.where(np.isnan(made["error"]), stated, made["error"])
        self._note("observation", quoted(_path(leading).partition("/")[0]))
        if self.request.kind == "residuals" and names is not None:
            forecast = next((group for group in _FORECASTS if group in groups), "")
            made |= self._residuals(made, numbers("ombg"), numbers(forecast), forecast)
        if channels is None:
            made |= self._vertical(cells, quantity, made["type"])
        else:
            made |= {
                "channel": channels[present % len(channels)],
                "level": np.full(len(cells), np.nan),
            }
        cells = cells.assign(**{name: made[name] for name in made if made[name] is not None})
        if channels is not None:
            sensor = str(self.arrays.attrs.get("sensor", "")).strip()
            cells = cells.drop(columns="Channel", errors="ignore").assign(sensor=sensor or None)
        return cells

    def _note(self, column: str, words: str) -> None:
        self.origins.setdefault(column, {})[words] = None

    def _channels(self, leading: str) -> np.ndarray:
        dim, count = list(self.arrays.variables[leading].sizes.items())[-1]
        known = self.metadata(
            "sensorChannelNumber", "sensor_channel", groups=("MetaData", "VarMetaData")
        )
        for name in filter(self.arrays.first, (*known, dim)):
            if self.arrays[name].shape == (count,) and len(set(self.arrays[name])) == count:
                return self.arrays[name]
        return np.arange(1, count + 1)

    def _residuals(
        self, made: dict[str, Any], departure: Floats | None, forecast: Floats | None, group: str
    ) -> dict[str, Any]:
        observed = made["observation"]
        if observed is None or forecast is None:
            self._note("value", "'ombg'")
            return {"value": departure}
        difference = observed - forecast
        found = {"forecast": forecast, "value": difference if departure is None else departure}
        # Early versions of JEDI wrote the background minus the observation.
        if departure is not None and np.nansum(np.abs(departure + difference)) < 0.01 * np.nansum(
            np.abs(departure - difference)
        ):
            warn(f"{self.arrays.name}: ombg is {group} minus ObsValue, so its sign was turned")
            analysed = made["analysis_residual"]
            found["value"] = -departure
            found["analysis_residual"] = None if analysed is None else -analysed
        self._note("value", f"'ObsValue' minus {quoted(group)}" if departure is None else "'ombg'")
        return found

    def _vertical(self, cells: pd.DataFrame, quantity: str, types: Floats | None) -> dict[str, Any]:
        """Each report's level, in the first coordinate that it has."""
        level, vertical = np.full(len(cells), np.nan), np.full(len(cells), None)
        surface = np.full(len(cells), bool(_AT_THE_SURFACE.fullmatch(quantity)))
        surface |= False if types is None else is_surface_type(types)
        vertical[surface] = "surface"
        for kind, names in VERTICALS.items():
            for name in cells.columns.intersection(self.metadata(*names)):
                values = cells[name].to_numpy(dtype=np.float64)
                if (here := ~surface & np.isnan(level) & ~np.isnan(values)).any():
                    level[here], vertical[here] = values[here], kind
                    unit = self.arrays.attribute(name, "units")
                    self._note("level", quoted(name) + (f" in {unit}" if unit else ""))
        pressures = cells.columns.intersection(self.metadata(*VERTICALS["pressure"]))
        pressure = cells[pressures[0]].to_numpy(dtype=np.float64) if len(pressures) else None
        return {"level": level, "vertical": vertical, PRESSURE: pressure}
