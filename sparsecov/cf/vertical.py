"""What a vertical coordinate measures, and the standard relation of sea pressure to depth."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.cf.units import metres_in, pascals_in

PRESSURE, DEPTH, HEIGHT = "pressure", "depth", "height"
# A distance that could be up or down, and a model's own count or dimensionless coordinate.
LENGTH, MODEL_LEVEL = "length", "model level"
# The standard one in m/s², by which a geopotential becomes a height.
GRAVITY = 9.80665

_NAMES = {
    DEPTH: r".*depth.*|deph",
    HEIGHT: r".*height.*|alt(itude)?\b.*",
    PRESSURE: r"(.*_)?pres(sure)?(_.*|\b.*)|pressure.*|plev.*",
}


class Scale(NamedTuple):
    """The kind and the unit of levels; "" for what is not declared."""

    kind: str = ""
    unit: str = ""

    @classmethod
    def of(cls, name: str, attrs: Mapping[Any, Any]) -> "Scale":
        """From a coordinate's unit, then its direction, then its names."""
        unit, positive = str(attrs.get("units", "")).strip(), str(attrs.get("positive")).lower()
        words = [str(attrs.get(key, "")).lower() for key in ("standard_name", "long_name")]
        words.insert(1, name.lower())
        named = [kind for word in words for kind in _NAMES if re.fullmatch(_NAMES[kind], word)]
        if pascals_in(unit):
            return cls(PRESSURE, unit)
        if metres_in(unit):
            named = [kind for kind in named if kind != PRESSURE] or [LENGTH]
            return cls({"down": DEPTH, "up": HEIGHT}.get(positive, named[0]), unit)
        counted = re.fullmatch(r"(sigma_|model[_ ])?(level|layer)s?", unit)
        # ICON numbers its levels along an axis called height.
        if counted or is_parametric(attrs) or "generalized_height" in words:
            return cls(MODEL_LEVEL)
        return cls(named[0] if named else "", unit)

    def __str__(self) -> str:
        return f"{self.kind or 'level'}s" + (f" in {self.unit}" if self.unit else "")


def is_parametric(attrs: Mapping[Any, Any]) -> bool:
    """Whether the levels follow the terrain, as those of CF's Appendix D do."""
    names = r"(atmos|ocean)\w+[_/]\w*coordinate|hybrid_sigma_pressure"  # The last is CDO's.
    return bool(re.match(names, str(attrs.get("standard_name"))))


def downward(values: Floats) -> Floats:
    """Depths as positive numbers, whichever sign they were written with."""
    known = values[np.isfinite(values)]
    return -values if len(known) and np.median(known) < 0 else values


def depth_of_sea_pressure(dbar: Floats, lat: Floats) -> Floats:
    """Metres, by Saunders and Fofonoff (UNESCO Technical Paper in Marine Science 44, 1983)."""
    x = np.sin(np.radians(lat)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * dbar
    return (((-1.82e-15 * dbar + 2.279e-10) * dbar - 2.2512e-5) * dbar + 9.72659) * dbar / gravity


def sea_pressure_of_depth(depth: Floats, lat: Floats) -> Floats:
    """The inverse. A metre is within 4% of a decibar, so each step gains over a digit."""
    dbar = depth
    for _ in range(8):
        dbar = dbar + depth - depth_of_sea_pressure(dbar, lat)
    return dbar
