"""The stages from a user's array to a Field: lay out its axes, then screen steps and cells."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sparsecov._arrays import Indices, finite_array
from sparsecov.errors import InputError, SparsecovWarning, counted, warn
from sparsecov.geometry.cells import without_copies
from sparsecov.geometry.from_xarray import Periodic
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Quantity
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.copies import sketched_cells
from sparsecov.samples.ensembles import Center, centered, require_center
from sparsecov.samples.field import Field
from sparsecov.samples.intake import gappy, screening
from sparsecov.samples.intake.description import describe_field
from sparsecov.samples.intake.laying_out import LaidOut, lay_out, require_real
from sparsecov.samples.intake.state_parts import InputQuantity, quantities_in, shared_samples
from sparsecov.samples.intake.state_source import StateSource
from sparsecov.samples.intake.transforming import Transforms, requested, require_places, transformed


def as_field(
    data: Any,
    *,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    as_members: bool = False,
    keep_gaps: bool = False,
    comm: Comm = None,
) -> Field:
    """Return `data` as a Field, warning of each kind of step or cell that is left out.

    Args:
        data: a DataArray or a Dataset, which may be lazy, with any levels and on a grid or a mesh;
            an array (N, ny, nx), masked or with NaN; complete
            samples (N, n) on no grid; or a Field.
        periodic: whether the grid wraps east-west; "auto" decides from its longitudes.
        sample_dims: the dimensions of a DataArray that count samples; time and members by default.
        center: "ensemble" for each time's own mean, or "all" for one mean. None is "all", with
            a warning if there are members at several times; a Field then stays as it is.
        transform: which quantities are read as logarithms. A Field has been through that.
        as_members: whether they are to be updated. Cells that do not vary then stay among the
            variables, and fields that repeat another among the samples.
        keep_gaps: whether they are to be filled. Every step then stays, even a lone one, and so
            do the cells of `gappy.cells_to_fill`. The source gives NaN in the gaps.
        comm: ranks that share the pass over the data. Collective.
    """
    if not isinstance(periodic, bool | np.bool_) and periodic != "auto":
        raise InputError(f'periodic must be True, False or "auto", not {periodic!r}')
    require_center(center)
    offsets = requested(transform)
    if isinstance(data, Field):
        if offsets:
            raise InputError("these samples have been read already; transform them on opening")
        if center == "all" or (center and data.ensemble is None and data.time is not None):
            data = centered(data, data.steps if data.time is None else data.time, center)
        if periodic == "auto" or data.grid is None:
            return data
        return replace(data, layout=Layout.of(replace(data.grid, periodic=bool(periodic))))
    if quantities := quantities_in(data, sample_dims):
        return _from_quantities(
            quantities, periodic, sample_dims, center, offsets, comm, as_members, keep_gaps
        )
    if sample_dims is not None:
        raise InputError(
            "sample_dims names dimensions of a DataArray; put an array's samples first"
        )
    values = _unmasked(data)
    if values.ndim == 2:
        require_places(offsets, ())
        _require_samples(len(values), values.shape[1])
        values = finite_array(values, "the array of samples (N, n)")
        sketch = values[:, sketched_cells(*values.shape)]
        return screening.with_copies_found(Field.from_samples(values), {"": sketch}, str)
    if values.ndim != 3:
        raise InputError(f"samples must have shape (N, ny, nx) or (N, n), not {values.shape}")
    import xarray as xr

    lone = [InputQuantity(xr.DataArray(values, dims=("sample", "y", "x")), None)]
    return _from_quantities(lone, periodic, "sample", center, offsets, comm, keep_gaps=keep_gaps)


def _unmasked(data: Any) -> np.ndarray:
    try:
        values = np.ma.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the samples must be an array of real numbers: {error}") from None
    require_real(values.dtype)
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)


def _require_samples(n_samples: int, size: int) -> None:
    if n_samples < 2 or size < 1:
        raise InputError(
            f"the data hold {counted(n_samples, 'usable sample')} of {size:,} variables, "
            "and a covariance needs at least 2; give more times, members or files"
        )


def _from_quantities(
    quantities: Sequence[InputQuantity],
    periodic: Periodic,
    sample_dims: str | Sequence[str] | None,
    center: Center,
    offsets: dict[str, float | None],
    comm: Comm,
    as_members: bool = False,
    keep_gaps: bool = False,
) -> Field:
    """One Field of the samples that all quantities have, with one pass over each. Collective."""
    named = [sample_dims] if isinstance(sample_dims, str) else list(sample_dims or ())
    several = len(quantities) > 1
    parts: list[LaidOut] = []
    for quantity in quantities:
        with _naming(quantity.array.name, several):
            own, dims = gappy.as_record(quantity, named) if keep_gaps else (quantity, named)
            parts.append(lay_out(own, periodic, dims, parts[0] if parts else None, not several))
    keys: list[dict[str, Indices]] = []
    if several:
        keys = shared_samples({str(part.array.name): part.timeline for part in parts})
        parts = [replace(p, array=p.array.isel(key)) for p, key in zip(parts, keys, strict=True)]
    usable, placed, cells, extremes, sketches, start = [], [], [], [], {}, 0
    complete = True
    for part in parts:
        with _naming(part.array.name, several):
            hashed = part.timeline.repeated() & (not as_members)
            census = screening.take_census(part.source, hashed, comm)
            own_steps, index = _screen(part, census, as_members, keep_gaps)
        complete &= not keep_gaps or bool(census.per_cell[index].min() == len(census.per_step))
        usable.append(own_steps)
        placed += [Quantity.of(part.place, part.levels, index)] if part.place else []
        cells.append(start + index)
        extremes.append(census.extremes(index))
        sketches[str(part.array.name) if several else ""] = census.sketch
        start += math.prod(part.source.grid_shape)
    steps = reduce(lambda kept, others: kept[np.isin(kept, others)], usable)
    layout = Layout(sum(map(len, cells)), tuple(placed))
    if not keep_gaps or not len(steps):
        _require_samples(len(steps), layout.size)
    source = StateSource(tuple(part.source for part in parts)) if several else parts[0].source
    timeline = parts[0].timeline
    every_step = np.arange(math.prod(timeline.shape))
    field = Field(source, every_step, np.concatenate(cells), layout, timeline.time, timeline.month)
    ensembles = timeline.ensembles()[steps]
    if as_members and len(np.unique(ensembles)) == len(steps) > 1:
        raise InputError(
            "each field has a time of its own, so they are no ensemble; give several members of "
            "one time, or put them along a dimension called member"
        )
    field = centered(field.take(steps), ensembles, center)
    field = replace(
        field, calendar=timeline.calendar, input_rows=None if any(keys) else parts[0].input_rows()
    )
    field = transformed(field, offsets, *np.concatenate(extremes, axis=1))
    if keep_gaps:
        field = replace(field, labels=gappy.labels_of(parts[0]))
    if complete:
        field = screening.with_copies_found(field, sketches, timeline.name_step)
    else:  # What was seen of a cell does not tell its range.
        field = replace(field, span=None)
    describe_field(field, [part.array for part in parts], timeline)
    return field


def _screen(
    part: LaidOut, census: screening.Census, as_members: bool, keep_gaps: bool
) -> tuple[Indices, Indices]:
    """The usable steps in order, and the flat index of the usable cells."""
    timeline, place = part.timeline, part.place
    usable = screening.usable_steps(census, timeline.name_step, keep_gaps)
    steps = timeline.order(usable, census.digest)
    if not keep_gaps:
        _require_samples(len(steps), len(census.per_cell))
    if place is None:
        if count := np.count_nonzero(census.per_cell < np.count_nonzero(usable)):
            raise InputError(
                f"{count:,} of the variables along {part.space[0]} have missing values, and "
                "without a 2-D grid nothing would record their leaving; drop or fill them first"
            )
        return steps, np.arange(len(census.per_cell))
    if keep_gaps:
        index = gappy.cells_to_fill(part, census)
    else:
        index = screening.usable_cells(census, timeline.name_step, as_members)
    if not isinstance(place, Mesh):
        return steps, without_copies(place, index)
    placed = np.isfinite(np.add(*place.x_y()))[index % place.shape[0]]
    if not placed.any():
        raise InputError("no point of the mesh has a position; mend its coordinates")
    if not placed.all():
        warn(f"left out {counted(np.count_nonzero(~placed), 'cell')} with no position")
    return steps, index[placed]


@contextmanager
def _naming(name: object, several: bool) -> Iterator[None]:
    """Say which of several quantities each warning and refusal is about."""
    if not several:
        yield
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparsecovWarning)
        try:
            yield
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    for item in caught:
        if issubclass(item.category, SparsecovWarning):
            warn(f"{name}: {item.message}")
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
