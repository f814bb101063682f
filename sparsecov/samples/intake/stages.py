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
from sparsecov.samples.intake import screening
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
            quantities, periodic, sample_dims, center, offsets, comm, as_members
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

    array = xr.DataArray(values, dims=("sample", "y", "x"))
    return _from_quantities([InputQuantity(array, None)], periodic, "sample", center, offsets, comm)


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
) -> Field:
    """One Field of the samples that all quantities have, with one pass over each. Collective."""
    named = [sample_dims] if isinstance(sample_dims, str) else list(sample_dims or ())
    several = len(quantities) > 1
    parts: list[LaidOut] = []
    for quantity in quantities:
        with _naming(quantity.array.name, several):
            parts.append(
                lay_out(quantity, periodic, named, parts[0] if parts else None, not several)
            )
    keys: list[dict[str, Indices]] = []
    if several:
        keys = shared_samples({str(part.array.name): part.timeline for part in parts})
        parts = [replace(p, array=p.array.isel(key)) for p, key in zip(parts, keys, strict=True)]
    usable, placed, cells, extremes, sketches, start = [], [], [], [], {}, 0
    for part in parts:
        with _naming(part.array.name, several):
            hashed = part.timeline.repeated() & (not as_members)
            census = screening.take_census(part.source, hashed, comm)
            own_steps, index = _screen(part, census, as_members)
        usable.append(own_steps)
        placed += [Quantity.of(part.place, part.levels, index)] if part.place else []
        cells.append(start + index)
        extremes.append([census.low[index], census.high[index]])
        sketches[str(part.array.name) if several else ""] = census.sketch
        start += math.prod(part.source.grid_shape)
    steps = reduce(lambda kept, others: kept[np.isin(kept, others)], usable)
    layout = Layout(sum(map(len, cells)), tuple(placed))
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
    field = screening.with_copies_found(field, sketches, timeline.name_step)
    describe_field(field, [part.array for part in parts], timeline)
    return field


def _screen(part: LaidOut, census: screening.Census, as_members: bool) -> tuple[Indices, Indices]:
    """The usable steps in order, and the flat index of the usable cells."""
    timeline, place = part.timeline, part.place
    steps = timeline.order(screening.usable_steps(census, timeline.name_step), census.digest)
    _require_samples(len(steps), len(census.per_cell))
    if place is None:
        if gappy := np.count_nonzero(census.per_cell < np.count_nonzero(census.per_step)):
            raise InputError(
                f"{gappy:,} of the variables along {part.space[0]} have missing values, and "
                "without a 2-D grid nothing would record their leaving; drop or fill them first"
            )
        return steps, np.arange(len(census.per_cell))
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
