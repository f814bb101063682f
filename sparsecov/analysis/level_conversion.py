"""Observations' levels in the terms of a model's, or a refusal where nothing relates them."""

from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.cf import vertical
from sparsecov.cf.units import metres_in, pascals_in
from sparsecov.cf.vertical import DEPTH, HEIGHT, LENGTH, MODEL_LEVEL, PRESSURE, Scale
from sparsecov.errors import InputError, warn
from sparsecov.geometry.quantities import Levels

_DECIBAR = 1e4
# No pressure of the air is greater, in hPa.
_GROUND = 1100
# A sensor at the sea's surface drifts by up to so many dbar below zero.
_DRIFT = 5
_DECLARE = "declare the column's kind and unit in its name, as in 'depth (m)' or 'pressure (hPa)'"


@dataclass(frozen=True, eq=False)
class ScaledLevels:
    """Each observation's level, with what they all measure."""

    values: Floats
    scale: Scale


class UnrelatedLevelsError(InputError):
    """The observations' levels are of another kind than the model's."""


def converted(values: Floats, scale: Scale, lat: Floats, levels: Levels, name: str) -> Floats:
    """`values` on the axis of `levels`, which belong to the quantity `name`."""
    own, kind = levels.scale, scale.kind
    if scale.unit and kind != MODEL_LEVEL and not (pascals_in(scale.unit) or metres_in(scale.unit)):
        warn(f"the levels' unit {scale.unit!r} is not known, and is taken as that of {levels.name}")
        scale = scale._replace(unit="")
    if not kind or kind == own.kind == MODEL_LEVEL:
        _warn_if_implausible(values, scale, levels, name)
        return values
    both = f"the observations of {name} are at {scale}, and its {levels.name} is {levels.extent}"
    if not own.kind or (own.kind == PRESSURE and not pascals_in(own.unit)):
        warn(f"{both} with no known unit; they are taken to be alike, so give {levels.name} units")
        return values
    if vertical.is_parametric(levels.attrs) and own.kind != MODEL_LEVEL:
        warn(f"{both}, which ignores the terrain; fit with its formula_terms or --level-field")
    if kind == own.kind == PRESSURE:
        if scale.unit:
            return values * ((pascals_in(scale.unit) or 1.0) / (pascals_in(own.unit) or 1.0))
        _warn_if_implausible(values, scale, levels, name)
        return values
    metre = metres_in(own.unit) or 1.0
    if metre < 1 and kind != PRESSURE and not scale.unit:
        _warn_if_implausible(values, scale, levels, name)
    if kind == "geopotential":
        warn(
            f"the levels of {name} are taken as geopotentials in m²/s², but some writers of ODB "
            "give metres, as for aircraft; if so, name their column with --column level=NAME"
        )
        kind, metres = HEIGHT, values / vertical.GRAVITY
    else:
        metres = values * (metres_in(scale.unit) or metre)
    if kind in (HEIGHT, LENGTH) and own.kind in (HEIGHT, LENGTH) and not levels.in_sea:
        return metres / metre
    at_sea = levels.in_sea or (own.kind == LENGTH and pascals_in(scale.unit) in (None, _DECIBAR))
    if not at_sea or kind not in (PRESSURE, DEPTH, HEIGHT, LENGTH):
        raise UnrelatedLevelsError(
            f"{both} ({own}), so they cannot be compared; fit the model with the depths or "
            "pressures of its levels (--mesh, --level-field), or give the observations its own "
            "coordinate in a column `level`"
        )
    if kind == PRESSURE:
        dbar = values * ((pascals_in(scale.unit) or _DECIBAR) / _DECIBAR)
        dbar = np.where(dbar >= -_DRIFT, np.maximum(dbar, 0), dbar)
        depth = vertical.depth_of_sea_pressure(dbar, lat)
    else:
        depth = -metres if kind == HEIGHT else vertical.downward(metres)
    if own.kind == PRESSURE:
        return vertical.sea_pressure_of_depth(depth, lat) * _DECIBAR / (pascals_in(own.unit) or 1.0)
    return depth / metre * (-1 if np.median(levels.values) < 0 else 1)


def with_likely_unit(values: Floats, scale: Scale, kind: str) -> Scale:
    """A model's own coordinate has no unit of air pressure that a table could share."""
    if not scale.kind == kind == PRESSURE or scale.unit:
        return scale
    unit = "hPa" if np.nanmax(values) <= _GROUND else "Pa"
    warn(f"the observations' pressures have no unit, and are taken as {unit}; {_DECLARE}")
    return Scale(PRESSURE, unit)


def _warn_if_implausible(values: Floats, scale: Scale, levels: Levels, name: str) -> None:
    """Levels without a unit are taken in the model's, which their range may belie."""
    nodes, greatest = levels.values, np.nanmax(values)
    if scale.kind == MODEL_LEVEL and nodes[0] == 0 and levels.are_counted:
        warn(f"the levels of {name} count from 0; check that the observations' do not count from 1")
    if levels.is_air_pressure:
        ground = _GROUND * 100 / (pascals_in(levels.units) or 1.0)
        doubtful = greatest > ground or greatest <= _GROUND < min(ground, nodes.max())
    elif (metre := metres_in(levels.units) or 1.0) < 1:
        doubtful = np.nanmax(np.abs(values)) <= metre * np.abs(nodes).max()
    else:
        doubtful = levels.scale.kind == MODEL_LEVEL and greatest > nodes.max() + 1
    if doubtful:
        warn(
            f"the observations of {name} have levels of {np.nanmin(values):g} to {greatest:g} with "
            f"no unit, which are taken as its {levels.name} ({levels.extent}); if not, {_DECLARE}"
        )
