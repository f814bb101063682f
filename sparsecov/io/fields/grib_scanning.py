"""A GRIB field row by row, whatever its scanning mode (WMO flag table 3.4).

cfgrib assumes that rows run eastward and follow each other. ecCodes gives the values as stored,
and heeds the mode in its positions on some grids only.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import InputError

SCANNING = "iScansNegatively", "jScansPositively", "jPointsAreConsecutive", "alternativeRowScanning"
# On these ecCodes steps along +x and +y from the first point, whichever corner that is.
_STEPS = {
    "mercator": ("DiInMetres", "DjInMetres"),
    "lambert": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
}
_POSITIONS = {
    "latitudes": lambda lat, lon: lat.ravel(),
    "longitudes": lambda lat, lon: lon.ravel(),
    "distinctLatitudes": lambda lat, lon: lat[:, 0],
    "distinctLongitudes": lambda lat, lon: np.unwrap(lon[0], period=360),
}


def require_known_scanning(header: Mapping[str, Any], what: str) -> None:
    """ecCodes places the points of a reduced grid as if they came in the usual order."""
    grid = str(header["gridType"])
    unusual = [key for key in SCANNING if header[key] and key != "jScansPositively"]
    unusual += ["jScansPositively"] * bool(header["jScansPositively"] and grid.endswith("gg"))
    if grid.startswith("reduced") and unusual:
        raise InputError(
            f"{what} is on a reduced grid with {unusual[0]} set, whose points ecCodes cannot "
            "place; put it on a regular grid with the program that wrote it"
        )


def in_rows(message: Any) -> Mapping[str, Any]:
    """The message, with values and positions in rows that all run as its first does."""
    westward, northward, *reordered = (message.get(key) for key in SCANNING)
    grid = message["gridType"]
    # A regular grid's distinctLongitudes are sorted, which turns a region across 0° round.
    misplaced = grid in ("regular_ll", "regular_gg") or (grid in _STEPS and not northward)
    return _InRows(message) if westward or misplaced or any(reordered) else message


class _InRows(Mapping[str, Any]):
    def __init__(self, message: Any) -> None:
        self._message = message

    def __getitem__(self, key: str) -> Any:
        if key == "values":
            return self._values()
        if key in _POSITIONS:
            return _POSITIONS[key](*self._positions)
        return 0 if key in SCANNING[2:] else self._message[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._message)

    def __len__(self) -> int:
        return len(self._message)

    def _values(self) -> Floats:
        message = self._message
        by_columns = message.get("jPointsAreConsecutive")
        lines = np.array(message["values"]).reshape(message["Nx" if by_columns else "Ny"], -1)
        if message.get("alternativeRowScanning"):
            lines[1::2] = lines[1::2, ::-1]
        return (lines.T if by_columns else lines).ravel()

    @cached_property
    def _positions(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes (ny, nx)."""
        message = self._message
        ny, nx = message["Ny"], message["Nx"]
        westward, northward = (message[key] for key in SCANNING[:2])
        if message["gridType"] in _STEPS and (westward or not northward):
            from pyproj import Proj

            project = Proj(message["projString"])
            first = (message[f"{q}OfFirstGridPointInDegrees"] for q in ("longitude", "latitude"))
            (x, y), (dx, dy) = project(*first), (message[k] for k in _STEPS[message["gridType"]])
            x = x + np.arange(nx) * (-dx if westward else dx)
            y = y + np.arange(ny) * (dy if northward else -dy)
            x, y = np.meshgrid(x, y)
            lon, lat = project(x, y, inverse=True)
            return lat, lon % 360
        plain = type(message).from_message(message)
        for key in SCANNING[2:]:
            if plain.get(key):
                plain[key] = 0
        return np.reshape(plain["latitudes"], (ny, nx)), np.reshape(plain["longitudes"], (ny, nx))
