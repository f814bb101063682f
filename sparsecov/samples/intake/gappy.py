"""Taking in a record whose gaps are to be filled: its steps, and which cells are not land."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.cf.axes import grid_dims, role
from sparsecov.errors import InputError, counted
from sparsecov.samples.intake.laying_out import LaidOut
from sparsecov.samples.intake.screening import Census, warn_of_undeclared_marks
from sparsecov.samples.intake.state_parts import KEPT, InputQuantity, level_dim
from sparsecov.samples.intake.timeline import time_coordinate

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)


def as_record(quantity: InputQuantity, named: list[str]) -> tuple[InputQuantity, list[str]]:
    """The quantity and its `named` sample dimensions. A lone image gets one, of length 1."""
    array, mesh = quantity
    if named or not (horizontal := mesh.dims if mesh else grid_dims(array)):
        return quantity, named
    space = (*horizontal, level_dim(quantity, ()))
    if any(length > 1 for dim, length in array.sizes.items() if dim not in space):
        return quantity, named
    single = [name for name in (*array.dims, *array.coords) if array[name].size == 1]
    dim = next((str(name) for name in single if role(array, name) == "time"), "time")
    return InputQuantity(array if dim in array.dims else array.expand_dims(dim), mesh), [dim]


def cells_to_fill(part: LaidOut, census: Census) -> Indices:
    """Those that are ever seen or that a mask keeps. Of a lone image, all that no mask drops."""
    seen, said = census.per_cell > 0, np.zeros(1)
    warn_of_undeclared_marks(census.low[seen], census.high[seen])
    if KEPT in part.array.coords:
        if spare := set(part.array[KEPT].dims) - set(part.space):
            raise InputError(f"a mask cannot change along {spare.pop()}; give one for all steps")
        shape = {dim: part.array.sizes[dim] for dim in part.space}
        said = part.array[KEPT].variable.set_dims(shape).values.ravel()
    wanted = said >= (0 if len(census.per_step) == 1 else 1)
    if count := np.count_nonzero(wanted & ~seen):
        why = "the mask keeps them" if said.max() > 0 else "one image shows no land without --mask"
        cells = counted(count, "cell")
        logger.info("%s never seen will be filled: %s", cells, why, extra={"lasting": True})
    return np.flatnonzero(seen | wanted)


def labels_of(part: LaidOut) -> xr.DataArray | None:
    """The steps' dates or other coordinate, if one dimension counts them."""
    import xarray as xr

    if len(part.samples) > 1:
        return None
    dim = part.samples[0]
    values, attrs = (
        part.timeline.labels[dim],
        part.array[time_coordinate(part.array, dim) or dim].attrs,
    )
    stale = ("bounds", "climatology", *("units", "calendar") * (values.dtype.kind in "mMO"))
    return xr.DataArray(values, dims=dim, attrs={k: v for k, v in attrs.items() if k not in stale})
