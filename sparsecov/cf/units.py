"""Telling other units from other spellings of the same, and the sizes of vertical ones."""

import re
from typing import Any

_SPELLINGS = {
    r"kelvins?|deg(rees?)?[_ ]?k": "k",
    r"(deg(rees?)?[_ ]?|°)c(elsius)?|celsius": "degc",
    r"met(er|re)s?": "m",
    r"/ ?s(ec(ond)?)?$": "s-1",
    r"[ _.*^]": "",
}
_PREFIXES = {"": 1.0, "mega": 1e6, "kilo": 1e3, "hecto": 1e2, "deci": 0.1, "centi": 0.01}
_PREFIXES |= {"milli": 1e-3, "k": 1e3, "h": 1e2, "d": 0.1, "c": 0.01, "m": 1e-3}
_PASCALS = {"pa|pascals?|n/m2|nm-2": 1.0, "b|bars?": 1e5, "atm|atmospheres?": 101325.0}
_PASCALS |= {"torr|mmhg": 133.322, "inhg": 3386.39, "psi": 6894.757}
_METRES = {"m|gpm": 1.0, "ft|feet|foot": 0.3048, "fathoms?": 1.8288}


def pascals_in(units: Any) -> float | None:
    """The size of a unit of pressure, or None if it is none."""
    return 1e6 if str(units).strip() == "MPa" else _size(units, _PASCALS)


def metres_in(units: Any) -> float | None:
    """The size of a unit of length, or None if it is none."""
    return _size(units, _METRES)


def is_geopotential(units: Any) -> bool:
    return _spelled(units) in ("m2s-2", "m2/s2")


def _size(units: Any, sizes: dict[str, float]) -> float | None:
    for pattern, size in sizes.items():
        if match := re.fullmatch(f"({'|'.join(_PREFIXES)})({pattern})", _spelled(units)):
            return _PREFIXES[match[1]] * size
    return None


def units_differ(first: Any, second: Any) -> bool:
    """Whether both are given and are not the same."""
    return bool(first and second) and _spelled(first) != _spelled(second)


def _spelled(units: Any) -> str:
    text = str(units).strip().lower()
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)
    return text
