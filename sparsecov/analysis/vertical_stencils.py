"""The levels above and below each observation, and their weights."""

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.analysis.level_conversion import UnrelatedLevelsError, converted, with_likely_unit
from sparsecov.analysis.stencils import Stencil, along_axis
from sparsecov.cf.units import metres_in
from sparsecov.cf.vertical import DEPTH, MODEL_LEVEL, PRESSURE, Scale
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.quantities import Levels, Quantity


def vertical_stencil(
    quantity: Quantity, heights: Floats, scale: Scale, lat: Floats, cells: Indices
) -> Stencil:
    """Linear in the vertical coordinate, or in the logarithm of air pressure.

    Its shape is (p, sides), or (p, corners, sides) for levels that differ among the `cells`.
    """
    count, levels, name = len(heights), quantity.levels, quantity.name
    if levels is None:
        inside = _at_selected_level(quantity, heights, scale, lat)
        return Stencil(np.zeros((count, 1), np.int64), np.ones((count, 1)), inside)
    if lacking := np.count_nonzero(~np.isfinite(heights)):
        raise InputError(
            f"there is no level for {counted(lacking, 'observation')} of {name}; give "
            f"each its {levels.name} ({levels.extent}) in a column `level` (level= in Python)"
        )
    positions = levels.positions if scale.kind not in ("", MODEL_LEVEL) else None
    if positions is not None:
        levels, scale = positions.typical(), with_likely_unit(heights, scale, positions.kind)
    heights = converted(heights, scale, lat, levels, name)
    if positions is not None and positions.values.shape[1] > 1:
        stencil = _in_columns(positions.values, positions.kind, heights, cells)
    else:
        stencil = _along_levels(levels, heights)
    if count > 1 and not stencil.inside.any():
        warn(
            f"the levels of {name} are {levels.extent}, and its observations all lie beyond, at "
            f"{heights.min():g} to {heights.max():g}; check their unit and sign"
        )
    return stencil


def _along_levels(levels: Levels, heights: Floats) -> Stencil:
    nodes = levels.values.astype(np.float64)
    if levels.in_sea or (levels.points_down and not levels.scale.kind):
        sign = -1 if np.median(nodes) < 0 else 1
        first, second = np.sort(sign * nodes)[[0, min(1, len(nodes) - 1)]]
        heights = sign * _into_top_cell(first, second, sign * heights)
    linear = along_axis(nodes, heights)
    if not (levels.is_air_pressure and nodes.min() > 0):
        return linear
    logarithmic = along_axis(np.log(nodes), np.log(np.clip(heights, nodes.min(), nodes.max())))
    return logarithmic._replace(inside=linear.inside)


def _into_top_cell(first: Floats, second: Floats, depths: Floats) -> Floats:
    """An ocean's first level lies in the middle of a cell that reaches up to the surface."""
    return np.where((depths >= 0) & (depths < first) & (first < second - first), first, depths)


def _in_columns(positions: np.ndarray, kind: str, heights: Floats, cells: Indices) -> Stencil:
    order = np.arange(len(positions))
    if np.nansum(np.sign(positions[1:2] - positions[:1])) < 0:
        order = order[::-1]
    second = min(1, len(order) - 1)
    points = np.broadcast_to(heights[:, None], cells.shape)
    if kind == DEPTH:
        points = _into_top_cell(positions[order[0], cells], positions[order[second], cells], points)
    before = np.zeros(cells.shape, dtype=np.int64)
    for place, level in enumerate(order[:-1]):
        before[positions[level, cells] < points] = place
    sides = order[np.stack([before, before + second], -1)]
    low, high = np.moveaxis(positions[sides, cells[..., None]].astype(np.float64), -1, 0)
    slack = 1e-6 * np.abs(points)  # Positions are stored in single precision.
    inside = (points >= low - slack) & (points <= high + slack)
    if kind == PRESSURE:
        low, high, points = (np.log(np.maximum(p, 1e-6)) for p in (low, high, points))
    share = np.divide(points - low, high - low, out=np.zeros(cells.shape), where=high > low)
    share = np.clip(share, 0, 1)
    return Stencil(sides, np.stack([1 - share, share], -1), inside)


def _at_selected_level(
    quantity: Quantity, heights: Floats, scale: Scale, lat: Floats
) -> NDArray[np.bool_]:
    """Those with no level, or within 1% of its air pressure, or 5% or 5 m of its depth."""
    level = quantity.selected_level
    if level is None or not np.isfinite(heights).any():
        return np.ones(len(heights), dtype=bool)
    # A model's own level has a span of depths or pressures, and its number is not kept.
    if "span" in level.attrs:
        if scale.kind in ("", MODEL_LEVEL):
            return np.ones(len(heights), dtype=bool)
        scale = with_likely_unit(heights, scale, level.scale.kind)
    at = f"{quantity.name} was fitted at {level.name} {level.extent}"
    try:
        heights = converted(heights, scale, lat, level, quantity.name)
    except UnrelatedLevelsError:
        warn(f"{at}, which cannot be compared with {scale}; all are taken to observe that level")
        return np.ones(len(heights), dtype=bool)
    value = float(level.values[0])
    reach = 0.01 * abs(value)
    if not level.is_air_pressure and level.scale.kind not in ("", MODEL_LEVEL):
        reach = max(5 * reach, 5 / (metres_in(level.units) or 1.0))
    elsewhere = np.abs(heights - value) > reach + level.attrs.get("span", 0) / 2
    if elsewhere.any():
        warn(
            f"{at}, which leaves {counted(int(elsewhere.sum()), 'observation')} at other levels "
            "outside; to use them there, set their levels aside with --column level="
        )
    return ~elsewhere
