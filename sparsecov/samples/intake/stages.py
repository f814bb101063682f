"""The stages from a user's array to a Field: lay out its axes, then screen steps and cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov._arrays import Indices, finite_array
from sparsecov.cf.axes import Axes, find_axes
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError
from sparsecov.geometry import seams
from sparsecov.geometry.cells import without_copies
from sparsecov.geometry.from_xarray import Periodic, grid_of, without_halo
from sparsecov.geometry.layout import Layout
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.copies import sketched_cells
from sparsecov.samples.ensembles import Center, centered, require_center
from sparsecov.samples.field import Field
from sparsecov.samples.intake import screening
from sparsecov.samples.intake.description import describe_field
from sparsecov.samples.intake.labelled_source import LabelledSource
from sparsecov.samples.intake.state_parts import quantities_in
from sparsecov.samples.intake.timeline import Timeline

if TYPE_CHECKING:
    import xarray as xr


def as_field(
    data: Any,
    *,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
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
        comm: ranks that share the pass over the data. Collective.
    """
    if not isinstance(periodic, bool | np.bool_) and periodic != "auto":
        raise InputError(f'periodic must be True, False or "auto", not {periodic!r}')
    require_center(center)
    if isinstance(data, Field):
        if center == "all" or (center and data.ensemble is None and data.time is not None):
            data = centered(data, data.steps if data.time is None else data.time, center)
        if periodic == "auto" or data.grid is None:
            return data
        return replace(data, layout=Layout.of(replace(data.grid, periodic=bool(periodic))))
    if quantities := quantities_in(data, sample_dims):
        from sparsecov.samples.intake.state import field_of

        return field_of(quantities, periodic, sample_dims, center, comm)
    if sample_dims is not None:
        raise InputError(
            "sample_dims names dimensions of a DataArray; put an array's samples first"
        )
    values = _unmasked(data)
    if values.ndim == 2:
        _require_samples(len(values), values.shape[1])
        values = finite_array(values, "the array of samples (N, n)")
        sketch = values[:, sketched_cells(*values.shape)]
        return screening.with_copies_found(Field.from_samples(values), {"": sketch}, str)
    if values.ndim != 3:
        raise InputError(f"samples must have shape (N, ny, nx) or (N, n), not {values.shape}")
    import xarray as xr

    array = xr.DataArray(values, dims=("sample", "y", "x"))
    return _from_labelled(array, periodic, "sample", center, comm)


def _unmasked(data: Any) -> np.ndarray:
    try:
        values = np.ma.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the samples must be an array of real numbers: {error}") from None
    _require_real(values.dtype)
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)


def _require_real(dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise InputError(f"the samples must be an array of real numbers, not of {dtype}")


def _require_samples(n_samples: int, size: int) -> None:
    if n_samples < 2 or size < 1:
        raise InputError(
            f"the data hold {screening.counted(n_samples, 'usable sample')} of {size:,} variables, "
            "and a covariance needs at least 2; give more times, members or files"
        )


def _from_labelled(
    array: xr.DataArray,
    periodic: Periodic,
    sample_dims: str | Sequence[str] | None,
    center: Center,
    comm: Comm,
) -> Field:
    array, axes, space = _lay_out(array, sample_dims)
    packing = Packing.left_by_xarray(array, flags=True)
    source = LabelledSource(array.variable, axes.samples, space, packing)
    timeline = Timeline.of(array, axes.samples)
    census = screening.take_census(source, timeline.repeated(), comm)
    steps, cells = _screen(source, timeline, census)
    layout = Layout(len(cells))
    if axes.grid is not None:
        grid = grid_of(array, axes, cells, periodic)
        cells = without_copies(grid, cells)
        layout = Layout.of(replace(grid, cell=cells))
    every_step = np.arange(math.prod(source.sample_shape))
    field = Field(source, every_step, cells, layout, timeline.time, timeline.month).take(steps)
    field = centered(field, timeline.ensembles()[steps], center)
    field = replace(field, span=(census.high - census.low)[cells])
    field = screening.with_copies_found(field, {"": census.sketch}, timeline.name_step)
    describe_field(field, [array], timeline)
    return field


def _lay_out(
    array: xr.DataArray, sample_dims: str | Sequence[str] | None
) -> tuple[xr.DataArray, Axes, tuple[str, ...]]:
    """The array with only its samples and its dimensions in space, and which those are."""
    _require_real(array.dtype)
    if array.size == 0:
        raise InputError(f"the data {dict(array.sizes)} are empty; check the selection")
    axes = find_axes(array, sample_dims)
    if not (rest := [str(dim) for dim in array.dims if dim not in axes.samples]):
        raise InputError("the data have no dimension besides the samples; give a field")
    space = axes.grid or (max(rest, key=array.sizes.__getitem__),)
    n_steps = math.prod(array.sizes[dim] for dim in axes.samples)
    screening.require_room(n_steps, array.size // n_steps)
    array = without_halo(array.isel({d: 0 for d in rest if d not in space}), axes)
    for name in axes.lat, axes.lon:
        if name is not None and array[name].ndim == 1:
            seams.check_axis(name, array[name].values.astype(float), longitude=name == axes.lon)
    return array, axes, space


def _screen(
    source: LabelledSource, timeline: Timeline, census: screening.Census
) -> tuple[Indices, Indices]:
    """The usable steps in order, and the usable cells."""
    steps = timeline.order(screening.usable_steps(census, timeline.name_step), census.digest)
    _require_samples(len(steps), len(census.per_cell))
    if len(source.grid) == 2:
        return steps, screening.usable_cells(census, timeline.name_step)
    if gappy := np.count_nonzero(census.per_cell < np.count_nonzero(census.per_step)):
        raise InputError(
            f"{gappy:,} of the variables along {source.grid[0]} have missing values, and without "
            "a 2-D grid nothing would record their leaving; drop or fill them first"
        )
    return steps, np.arange(len(census.per_cell))
