"""Interpolation from a layout to observations of its quantities, at any level."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices, real_array
from sparsecov.analysis.grid_stencils import grid_stencil
from sparsecov.analysis.level_conversion import ScaledLevels
from sparsecov.analysis.mesh_stencils import mesh_stencil
from sparsecov.analysis.stencils import Stencil
from sparsecov.analysis.vertical_stencils import vertical_stencil
from sparsecov.cf.vertical import Scale
from sparsecov.errors import InputError, counted
from sparsecov.geometry.cells import variable_of_cells
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Place, Quantity

Flags = NDArray[np.bool_]


class Rows(NamedTuple):
    """The parts of an `ObservationOperator`."""

    matrix: sp.csr_array
    outside: Flags
    on_land: Flags


def is_projected(layout: Layout) -> bool:
    """Whether observations are placed by x and y."""
    places = [quantity.places[0] for quantity in layout.quantities]
    return any(isinstance(place, Mesh) and not place.geographic for place in places)


def quantity_called(layout: Layout, name: str) -> int:
    """The number of the one quantity that `name` can mean, or -1 if there is none."""
    quantities = layout.quantities
    for wanted, names in (
        (name, [q.name for q in quantities]),
        (name.lower(), [q.name.lower() for q in quantities]),
        (name.lower(), [str(q.attrs.get("standard_name", q.name)).lower() for q in quantities]),
    ):
        if len(found := [k for k, own in enumerate(names) if own == wanted]) > 1:
            raise InputError(
                f"{name} could be {' or '.join(quantities[k].name for k in found)}; use those "
                f"names, or say which with --observes {name}={quantities[found[0]].name}"
            )
        if found:
            return found[0]
    return -1


def quantity_numbers(layout: Layout, variable: Any, count: int) -> Indices:
    """Each observation's quantity, by its name in any case or by its standard name."""
    quantities = layout.quantities
    listing = ", ".join(quantity.name for quantity in quantities)
    if variable is None:
        if len(quantities) > 1:
            raise InputError(
                f"the model has several quantities ({listing}); say which each observation is of, "
                "in a column `variable` (variable= in Python)"
            )
        return np.zeros(count, dtype=np.int64)
    if np.shape(variable) not in ((), (count,)):
        raise InputError(f"variable must be one name or {count} of them, not {np.shape(variable)}")
    names, which = np.unique(np.broadcast_to(variable, count).astype(str), return_inverse=True)
    numbers = np.array([quantity_called(layout, name) for name in names.tolist()])
    if np.any(numbers < 0):
        strangers = [n if n not in ("None", "nan") else "no name" for n in names[numbers < 0]]
        raise InputError(
            f"the model has no variable for {counted(np.sum(numbers[which] < 0), 'observation')} "
            f"of {', '.join(strangers[:5])}; it has {listing}. Say which they are with "
            "--observes NAME=QUANTITY, or leave them out with --where variable=..."
        )
    return numbers[which].astype(np.int64)


def interpolation_rows(
    layout: Layout, x: Floats, y: Floats, variable: Any, level: Any, method: str
) -> Rows:
    """H for observations at longitudes `x` and latitudes `y`, or on a projected mesh."""
    if method not in ("auto", "bilinear", "nearest"):
        raise InputError(f"method must be auto, bilinear or nearest, not {method!r}")
    number = quantity_numbers(layout, variable, len(x))
    level, scale = (
        (level.values, level.scale) if isinstance(level, ScaledLevels) else (level, Scale())
    )
    # Gravity varies by 0.5% with latitude, which a projected mesh does not give.
    lat = np.full(len(y), 45.0) if is_projected(layout) else y
    heights = real_array(np.nan if level is None else level, "level")
    if heights.shape not in ((), x.shape):
        raise InputError(f"level must be one number or {len(x)} of them, not {heights.shape}")
    heights = np.broadcast_to(heights, x.shape)
    outside, on_land = np.zeros((2, len(x)), dtype=bool)
    matrix = sp.csr_array((len(x), layout.size))
    for k, (quantity, run) in enumerate(layout.by_quantity()):
        if not len(own := np.flatnonzero(number == k)):
            continue
        place = quantity.places[0]
        if isinstance(place, Mesh):
            across = mesh_stencil(place, x[own], y[own], method)
        else:
            across = grid_stencil(place, y[own], x[own], method)
        down = vertical_stencil(quantity, heights[own], scale, lat[own], across.cells)
        if down.inside.ndim == 1:
            columns, weights, wet = _corner_weights(quantity, across, down)
            inside = down.inside
        else:
            columns, weights, wet = _column_weights(quantity, across, down)
            inside = wet | down.inside[np.arange(len(own)), across.weights.argmax(axis=1)]
        outside[own] = ~(across.inside & inside)
        on_land[own] = ~outside[own] & ~wet
        rows, corners = np.nonzero(weights * (wet & ~outside[own])[:, None])
        entries = weights[rows, corners], (own[rows], run.start + columns[rows, corners])
        matrix += sp.csr_array(entries, shape=matrix.shape)
    return Rows(matrix[np.flatnonzero(~(outside | on_land))], outside, on_land)


def _column_weights(
    quantity: Quantity, across: Stencil, down: Stencil
) -> tuple[Indices, Floats, Flags]:
    """As `_corner_weights`, for levels of each column's own. One that is too short is as land."""
    index = quantity.index()
    wanted = down.cells * math.prod(quantity.places[0].shape) + across.cells[..., None]
    columns = np.minimum(np.searchsorted(index, wanted), len(index) - 1)
    between, wet = _without_land(down.weights, index[columns] == wanted)
    within, wet = _without_land(across.weights, wet & down.inside)
    return columns.reshape(len(wet), -1), (within[..., None] * between).reshape(len(wet), -1), wet


def _corner_weights(
    quantity: Quantity, across: Stencil, down: Stencil
) -> tuple[Indices, Floats, Flags]:
    """Unknowns and weights (p, corners), and which observations are nearest to water.

    The weight of land goes to the other corners, first within each level and then between them.
    """
    columns = np.full((*down.cells.shape, across.cells.shape[1]), -1)
    start = 0
    for level, place in enumerate(quantity.places):
        rows, sides = np.nonzero(down.cells == level)
        if len(rows):
            found = _variable_of_cells(place)[across.cells[rows]]
            columns[rows, sides] = np.where(found < 0, -1, start + found)
        start += place.size
    within, wet = _without_land(across.weights[:, None, :], columns >= 0)
    between, wet = _without_land(down.weights, wet)
    return columns.reshape(len(wet), -1), (between[..., None] * within).reshape(len(wet), -1), wet


def _variable_of_cells(place: Place) -> Indices:
    if not isinstance(place, Mesh):
        return variable_of_cells(place)
    variable = np.full(place.shape, -1)
    variable[place.cell] = np.arange(place.size)
    return variable


def _without_land(weights: Floats, water: Flags) -> tuple[Floats, Flags]:
    kept = np.where(water, weights, 0.0)
    # A point midway between sea and land counts as at sea.
    at_sea = kept.max(axis=-1) >= weights.max(axis=-1) - 1e-12
    return kept / np.where(at_sea, kept.sum(axis=-1), np.inf)[..., None], at_sea
