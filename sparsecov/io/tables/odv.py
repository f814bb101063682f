"""Text in ODV's manner: a flag after each quantity, and a station's details on its first row."""

from dataclasses import replace

from sparsecov.errors import warn
from sparsecov.io.tables.columns import Roles
from sparsecov.io.tables.raw import Quality, RawTable
from sparsecov.io.tables.request import Request

_BAD = {3: "probably bad", 4: "bad", 9: "missing"}
_REJECTING = dict.fromkeys(("SEADATANET", "ARGO", "IODE"), _BAD)
_REJECTING["ODV"] = {4: "questionable", 8: "bad"}


def with_flags_and_stations(table: RawTable, request: Request) -> RawTable:
    """Name each repeated flag QV:SCHEME:QUANTITY, as ODV also may, and fill in the stations."""
    names = list(table.cells)
    flags = {k: name for k, name in enumerate(names) if k and (name[:3] == "QV:" or name == "QF")}
    if not flags or not {"Cruise", "Station"} <= {*names}:
        return table
    for k, name in flags.items():
        names[k] += f":{names[k - 1]}" * (list(flags.values()).count(name) > 1)
    cells = table.cells.set_axis(names, axis="columns")
    if len(set(names)) < len(names):
        return replace(table, cells=cells)
    # The details are the columns that no further row of a station fills.
    further = cells["Station"].eq("") & cells["Cruise"].eq("")
    details = [name for name in names[: min(flags) - 1] if cells[name][further].eq("").all()]
    cells[details] = cells[details].groupby((~further).cumsum()).transform("first")
    declared = {"time": [name for name in names if name.startswith("yyyy-mm-dd")]}
    value, quality = Roles(table.name, names, request.choices, {}).value(request.kind), None
    for k, name in flags.items():
        _, scheme, *of = ("QV:ODV" if name == "QF" else name).split(":", 2)
        if (of or [names[k - 1]]) != [value]:
            continue
        if bad := _REJECTING.get(scheme):
            quality = Quality(names[k], {*range(10)} - {*bad}, bad, name)
        elif not request.has_asked_for(names[k]):
            warn(f"the flags of {name} are not known, so all rows are kept; choose with --where")
    return replace(table, cells=cells, declared=declared, quality=quality)
