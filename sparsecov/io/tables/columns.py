"""Which of a table's columns is which."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from sparsecov.errors import InputError
from sparsecov.io.tables.raw import HIDDEN, listed, quoted

NUMERIC = ("lat", "lon", "value", "level", "u", "v", "error", "analysis_residual")
TEXTUAL = ("station", "type")
CANONICAL = ("time", *NUMERIC[:3], "station", *NUMERIC[3:], "type")
# These roles stay among the other columns.
KINDS = ("variable", "channel")

# Names as `simplified` leaves them. A role's own name comes first and beats the others.
_NAMES = {
    "time": "time datetime timestamp validtime obstime timeutc utc datetimeutc dtg",
    "lat": "lat latitude lats latdeg latdd obslat stationlat stationlatitude navlat",
    "lon": "lon longitude long lng lons londeg londd obslon stationlon stationlongitude navlon",
    "value": "value values val",
    "station": "station stationid stid stn stnid sid statid wmo wmoid icao siteid site "
    "platformid platformnumber platform stationcode stationnumber stationname",
    "level": "level lev plev pressurelevel pressure depth",
    "u": "u uwind uwnd windu ucomponent eastwardwind",
    "v": "v vwind vwnd windv vcomponent northwardwind",
    "error": "error err obserror obserr observationerror sigma sigmao errorsd errorstd uncertainty",
    "analysis_residual": "analysisresidual oma ominusa oman obsminusanalysis andepar",
    "type": "type obstype observationtype",
    "variable": "variable variablename varname varno",
    "channel": "channel channels chan channelnumber channelid sensorchannelnumber nchans",
    # The place on a projected mesh, which counts only where a caller asks for it.
    "x": "x easting",
    "y": "y northing",
    # Columns that canonical ones can be made from.
    "residual": "residual residuals omf omb ominusf ominusb ombg innovation departure "
    "fgdepar obsminusforecast obsminusbackground observedminusforecast",
    "observation": "observation observations obs ob observed obsvalue",
    "forecast": "forecast fcst forecastmean background firstguess fg priormean priorensemblemean",
    "error_variance": "errorvariance obserrorvariance obserrvar errorvar",
    "date": "date validdate obsdate yyyymmdd",
    "year": "year yr yyyy",
    "month": "month mon mo",
    "day": "day dy dd",
    "hour": "hour hr hh",
    "minute": "minute",
    "second": "second",
}
_ALIASES = {role: names.split() for role, names in _NAMES.items()}
_ROLE_OF = {name: role for role, names in _ALIASES.items() for name in names}
# These name the variable only if they hold text: "var" may as well be a variance.
VARIABLE_IF_TEXT = ("var", "quantity", "param", "parameter", "element")
_BRACKETED = re.compile(r"\s*[(\[（]([^()\[\]（）]*)[)\]）]\s*$")

Choices = Mapping[str, str | None]


def simplified(name: str) -> str:
    """A column's name without case, punctuation, a unit in brackets or a NetCDF group."""
    bare = _BRACKETED.sub("", name) or name
    # O-B is a residual, and OB an observation.
    spelled = re.sub(r"^o\s*[-−–_]\s*(?=[fba]$)", "om", _folded(bare.removeprefix("MetaData/")))
    return re.sub(r"[\W_]", "", spelled)


def bracketed_unit(name: str) -> str:
    """The unit of a name such as "lon (°W)", or an empty text."""
    match = _BRACKETED.search(name)
    return match[1] if match else ""


def check_choices(choices: Choices) -> None:
    """Refuse a choice of column for a role that does not exist."""
    if unknown := [role for role in choices if role not in _ALIASES]:
        raise InputError(
            f"--column cannot name a column for {listed(unknown)}; write ROLE=NAME, "
            f"with one of the roles {', '.join(_ALIASES)}"
        )


def count_roles(names: Iterable[str], choices: Choices) -> int:
    """How many roles a row of text would fill if it were the header."""
    chosen = {simplified(name): role for role, name in choices.items() if name}
    simple = [simplified(name if simplified(name) in chosen else _bare(name)) for name in names]
    return len({chosen.get(name) or _ROLE_OF.get(name) for name in simple} - {None})


def names_values(name: str, choices: Choices) -> bool:
    """Whether a column so called would hold the observations."""
    return name == choices.get("value") or role_by_name(name) in ("value", "observation")


def role_by_name(name: str) -> str | None:
    """The role that a name stands for."""
    return _ROLE_OF.get(simplified(name))


def find_column(wanted: str, names: list[str], source: str, others: Iterable[str] = ()) -> str:
    """The column that a user means by `wanted`; `others` are accepted but not advertised."""
    names = [name for name in names if HIDDEN not in name]
    for spelling in (str, _folded, simplified, _bare):
        for pool in names, others:
            matches = [name for name in pool if spelling(name) == spelling(wanted)]
            if len(matches) == 1:
                return matches[0]
    raise InputError(f"{source} has no column {quoted(wanted)}; its columns are {listed(names)}")


class Roles:
    """The columns of one table, looked up by role as they are needed; by no alias if `exact`."""

    def __init__(
        self,
        source: str,
        names: list[str],
        choices: Choices,
        declared: Mapping[str, list[str]],
        *,
        exact: bool = False,
    ) -> None:
        self._source, self._exact = source, exact
        self.chosen = {
            role: find_column(name, names, source) if name else None
            for role, name in choices.items()
        }
        self._free = [name for name in names if name not in self.chosen.values()]
        self._names, self._declared = names, declared

    def get(self, role: str) -> str | None:
        """The column that plays `role`, if any."""
        if role in self.chosen:
            return self.chosen[role]
        if self._exact:
            return next((n for n in self._declared.get(role, [role]) if n in self._names), None)
        aliases = _ALIASES[role]
        found = [name for name in self._free if simplified(name) in aliases]
        found.sort(key=lambda name: aliases.index(simplified(name)))
        declared = [name for name in self._declared.get(role, ()) if name in self._free]
        if own := [name for name in found if simplified(name) == aliases[0]]:
            found = own
        elif len(declared) == 1 or not found:
            # Several eastward winds, say, are no reason to refuse a table of temperatures.
            found = declared if len(declared) == 1 or role not in ("u", "v") else []
        if role == "station" and not own:
            # A station's number and its name identify it equally well.
            found = found[:1]
        elif role in KINDS:
            found = found[:1]
        if len(found) > 1:
            raise InputError(
                f"{self._source}: each of the columns {listed(found)} could be the {role}; "
                f"choose one with --column {role}=NAME"
            )
        return found[0] if found else None

    def value(self, kind: str) -> str | None:
        """The column that holds a table's residuals or observations as they stand."""
        role = "residual" if kind == "residuals" else "observation"
        if self.chosen.keys() & {role, "observation", "forecast"} and "value" not in self.chosen:
            return self.chosen.get(role)
        if self._exact and self.chosen.get("u") and "value" not in self.chosen:
            return None
        return self.get("value") or self.get(role)


def _bare(name: str) -> str:
    """Without the table of ODB's name@table."""
    return _folded(name.partition("@")[0])


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()
