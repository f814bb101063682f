"""Saying what was taken for value, level and place, and for samples and time."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sparsecov.cf.axes import label, role, span
from sparsecov.cf.dates import are_dates
from sparsecov.cf.grid_mapping import mapping_among
from sparsecov.errors import counted
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.quantities import Quantity
from sparsecov.samples.ensembles import n_ensembles
from sparsecov.samples.field import Field
from sparsecov.samples.intake.state_parts import is_vertical
from sparsecov.samples.intake.timeline import Timeline, time_coordinate

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

_LASTING = {"lasting": True}


def describe_field(field: Field, arrays: Sequence[xr.DataArray], timeline: Timeline) -> None:
    """Log a line for each quantity, which came from one of `arrays`, and one for the samples."""
    quantities: Sequence[Quantity | None] = field.layout.quantities or [None]
    for array, quantity in zip(arrays, quantities, strict=True):
        place = _place(quantity) if quantity else f"none, {counted(field.size, 'variable')}"
        logger.info("%s; place: %s", value_and_level(array), place, extra=_LASTING)
    dims = list(timeline.labels)
    name, values = time_coordinate(arrays[0], dims[0]), timeline.labels[dims[0]]
    time = "none"
    if field.time is not None:
        ends = field.steps[[np.argmin(field.time), np.argmax(field.time)]]
        first, last = map(label, values[np.unravel_index(ends, timeline.shape)[0]])
        time = f"{name}, {first} to {last}{'' if are_dates(values) else ' (not dates)'}"
    own = f", in {counted(n_ensembles(field), 'ensemble')}" if field.ensemble is not None else ""
    along = " and ".join(dims)
    logger.info(
        "read %d samples along %s%s; time: %s", field.n_samples, along, own, time, extra=_LASTING
    )


def describe_array(array: xr.DataArray, what: str) -> None:
    """Log the same of an array that is not samples, such as a background."""
    dims = ", ".join(f"{dim}: {length}" for dim, length in array.sizes.items())
    times = [
        f"{name}={span(array, name) if c.size < 3 else _ends(c.values)}"
        for name, c in array.coords.items()
        if c.ndim <= 1 and role(array, name) in ("time", "lead")
    ]
    time = ", ".join(times) or "none"
    logger.info(
        "%s: %s; along %s; time: %s", what, value_and_level(array), dims, time, extra=_LASTING
    )


def value_and_level(array: xr.DataArray) -> str:
    units = f" in {array.attrs['units']}" if array.attrs.get("units") else ""
    levels = [
        f"{name}={_ends(array[name].values)}"
        for name in dict.fromkeys([*array.dims, *array.coords])
        if array[name].ndim <= 1 and is_vertical(array, name)
    ]
    return f"value: {array.name or 'the array'}{units}; level: {', '.join(levels) or 'none'}"


def _ends(values: np.ndarray) -> str:
    first, last = label(values.flat[0]), label(values.flat[-1])
    return first if values.size == 1 else f"{first} to {last} ({values.size})"


def _place(quantity: Quantity) -> str:
    place = quantity.places[0]
    cells = f"{counted(quantity.size, 'cell')} of {' x '.join(map(str, quantity.shape))}"
    if not isinstance(place, Grid):
        return f"{place.y_name} and {place.x_name} of a mesh, {cells}"
    located = place.lat_name is not None and place.lon_name is not None
    words = [
        f"{place.lat_name} and {place.lon_name}"
        if located
        else f"{' and '.join(place.dims)} with no latitude or longitude"
    ]
    if mapping := mapping_among(place.coords):
        words.append(
            f"grid_mapping {place.coords[mapping].attrs.get('grid_mapping_name', mapping)}"
        )
    words += [cells, *["wrapped"] * place.periodic, *["folded"] * (place.fold is not None)]
    return ", ".join(words)
