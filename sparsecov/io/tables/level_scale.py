"""The kind and the unit of a table's levels."""

import pandas as pd

from sparsecov.cf.vertical import DEPTH, HEIGHT, LENGTH, MODEL_LEVEL, PRESSURE, Scale
from sparsecov.io.tables.canonical import Reading
from sparsecov.io.tables.request import Request
from sparsecov.io.tables.systems.ioda import VERTICALS

# Where a system's files do not say. The other systems use SI units.
_PRESSURES = {"Argo": "dbar", "GSI": "hPa"}


def level_scale(frame: pd.DataFrame, reading: Reading, request: Request) -> Scale:
    """By the level's own column, the column `vertical`, and the conventions of a system."""
    if "level" not in frame:
        return Scale()
    system = reading.table.system
    own = Scale.of(reading.columns.get("level", ""), {"units": reading.unit("level")})
    kinds = (
        frame["vertical"][frame["level"].notna()].dropna().unique() if "vertical" in frame else []
    )
    if len(kinds) != 1 or "level" in request.choices:
        return own
    kind = str(kinds[0]).removeprefix("cloud top ")
    if not system:
        known = own.kind in ("", LENGTH) and kind in (PRESSURE, DEPTH, HEIGHT, MODEL_LEVEL)
        return own._replace(kind=kind) if known else own
    if system == "GSI" and "Reference_Pressure" in reading.words.get("level", ""):
        return Scale(kind, "Pa")  # Of an ozone layer.
    if system == "DART" and kind == HEIGHT:
        return Scale(LENGTH, "m")  # In the sea it is a depth, of either sign.
    stated = [
        unit
        for name in (VERTICALS.get(kind, ()) if system == "IODA" else ())
        for column, unit in reading.table.units.items()
        if column in (f"MetaData/{name}", f"{name}@MetaData") and unit
    ]
    usual = {PRESSURE: _PRESSURES.get(system, "Pa"), DEPTH: "m", HEIGHT: "m"}.get(kind, "")
    return Scale(kind, own.unit or next(iter(stated), usual))
