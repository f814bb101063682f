"""The stages from a user's files to an unread array: open, join, select and mask."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from sparsecov._atomic import PathLike
from sparsecov.io.fields.joining import listed_files, open_joined
from sparsecov.io.fields.masking import Mask, select_and_mask
from sparsecov.io.fields.states import open_quantities
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import together
from sparsecov.samples.ensembles import Center
from sparsecov.samples.field import CHUNK_VALUES, Field
from sparsecov.samples.intake.stages import Periodic, as_field
from sparsecov.samples.intake.state_parts import InputQuantity
from sparsecov.samples.intake.transforming import Transforms


def open_field(
    paths: PathLike | Sequence[PathLike],
    *,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    keep_gaps: bool = False,
    comm: Comm = None,
    **reading: Any,
) -> Field:
    """Return the samples in `paths`, which are read in chunks as needed. Collective.

    `reading` holds the options of `open_quantities`.
    """
    with together(comm):
        quantities = open_quantities(paths, keep_gaps=keep_gaps, **reading)
    if rank_count(comm) == 1 and sum(array.size for array, _ in quantities) <= CHUNK_VALUES:
        # It is one chunk anyway, and keeping it saves decompressing it on every pass.
        quantities = [InputQuantity(array.load(), mesh) for array, mesh in quantities]
    return as_field(
        quantities,
        periodic=periodic,
        sample_dims=sample_dims,
        center=center,
        transform=transform,
        keep_gaps=keep_gaps,
        comm=comm,
    )


def open_array(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | None = None,
    sel: Sequence[str] = (),
    mask: PathLike | None = None,
    mask_var: str | None = None,
    mask_value: float | None = None,
) -> xr.DataArray:
    """Return a lazy array with every dimension that the files and `sel` leave.

    Missing and masked values are NaN. Dates are decoded where they can be, to datetime64 or
    cftime objects; durations stay numbers. Steps are in the order of `paths`.
    """
    requests = [sel] if isinstance(sel, str) else list(sel)
    array = open_joined(listed_files(paths), var)
    (masking,) = Mask.for_each(mask, mask_var, mask_value, [str(array.name)])
    return select_and_mask(array, requests, masking)
