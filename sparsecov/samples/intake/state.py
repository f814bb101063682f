"""From quantities on levels, grids and meshes to one Field, with one pass over each."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from sparsecov._arrays import Indices, offsets
from sparsecov.cf.axes import find_axes
from sparsecov.cf.coordinates import settled, warn_of_doubts
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError, SparsecovWarning, counted, warn
from sparsecov.geometry.cells import without_copies
from sparsecov.geometry.from_xarray import Periodic, grid_of, with_geography
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Levels, Place, Quantity
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.ensembles import Center, centered
from sparsecov.samples.field import Field
from sparsecov.samples.intake import screening, stages
from sparsecov.samples.intake.description import describe_field
from sparsecov.samples.intake.labelled_source import LabelledSource
from sparsecov.samples.intake.state_parts import Given, level_dim, levels_along, shared_samples
from sparsecov.samples.intake.state_source import StateSource
from sparsecov.samples.intake.timeline import Timeline

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class _Part:
    """A quantity with only its samples and its dimensions in `space`, levels first."""

    array: xr.DataArray
    samples: tuple[str, ...]
    space: tuple[str, ...]
    place: Place
    levels: Levels | None

    def source(self) -> LabelledSource:
        packing = Packing.left_by_xarray(self.array, flags=True)
        return LabelledSource(self.array.variable, self.samples, self.space, packing)

    def timeline(self) -> Timeline:
        return Timeline.of(self.array, self.samples)


def field_of(
    quantities: Sequence[Given],
    periodic: Periodic,
    sample_dims: str | Sequence[str] | None,
    center: Center,
    comm: Comm,
) -> Field:
    """As `as_field`, for labelled quantities. One layer on a grid is no state. Collective."""
    named = [sample_dims] if isinstance(sample_dims, str) else list(sample_dims or ())
    quantities = [given._replace(array=_in_standard_form(given.array)) for given in quantities]
    first, several = quantities[0], len(quantities) > 1
    if not several and first.mesh is None and level_dim(first, named) is None:
        return stages._from_labelled(first.array, periodic, sample_dims, center, comm)
    parts: list[_Part] = []
    for given in quantities:
        with _naming(given.array.name, several):
            parts.append(_laid_out(given, periodic, named, [*parts[0].samples] if parts else []))
    keys = shared_samples({str(part.array.name): part.timeline() for part in parts})
    parts = [replace(p, array=p.array.isel(key)) for p, key in zip(parts, keys, strict=True)]
    screened, spans, sketches = [], [], {}
    for part in parts:
        with _naming(part.array.name, several):
            census = screening.take_census(part.source(), part.timeline().repeated(), comm)
            screened.append(_screened(part, census))
        spans.append((census.high - census.low)[screened[-1][1]])
        sketches[str(part.array.name) if several else ""] = census.sketch
    steps = screened[0][0]
    for others, _ in screened[1:]:
        steps = steps[np.isin(steps, others)]
    layout = Layout.of_state(
        Quantity.of(part.place, part.levels, index)
        for part, (_, index) in zip(parts, screened, strict=True)
    )
    stages._require_samples(len(steps), layout.size)
    sources, timeline = tuple(part.source() for part in parts), parts[0].timeline()
    starts = offsets([math.prod(source.grid_shape) for source in sources])
    cells = np.concatenate([start + own[1] for start, own in zip(starts, screened, strict=False)])
    every_step = np.arange(math.prod(timeline.shape))
    source = StateSource(sources) if several else sources[0]
    field = Field(source, every_step, cells, layout, timeline.time, timeline.month).take(steps)
    field = centered(field, timeline.ensembles()[steps], center)
    field = replace(field, span=np.concatenate(spans))
    field = screening.with_copies_found(field, sketches, timeline.name_step)
    describe_field(field, [part.array for part in parts], timeline)
    return field


def _in_standard_form(array: xr.DataArray) -> xr.DataArray:
    array = with_geography(settled(array))
    warn_of_doubts(array)
    return array


def _laid_out(given: Given, periodic: Periodic, named: list[str], order: list[str]) -> _Part:
    """`order` is that of the first quantity's sample dimensions."""
    array, mesh = given
    place: Place
    vertical = level_dim(given, named)
    above = () if vertical is None else (vertical,)
    layer = array.isel(dict.fromkeys(above, 0), drop=True)
    if mesh is None:
        samples = find_axes(layer, named).samples
        # As one more dimension of samples, the levels pass through the stages of one layer.
        array, axes, space = stages._lay_out(array, [*samples, *above])
        if axes.grid is None:
            raise InputError(
                f"the data {dict(array.sizes)} lie on no grid or mesh; give their cells "
                "latitudes and longitudes, or name a file that has them with --mesh"
            )
        place = grid_of(array, axes, np.arange(0), periodic)
    else:
        stages._require_real(array.dtype)
        place, samples, space = mesh, _samples_on(mesh, layer, named), mesh.dims
        array = array.isel({d: 0 for d in array.dims if d not in (*samples, *above, *space)})
    if set(samples) == set(order):
        samples = tuple(order)
    n_steps = math.prod(array.sizes[dim] for dim in samples)
    screening.require_room(n_steps, array.size // max(n_steps, 1))
    levels = None if vertical is None else levels_along(array, vertical)
    return _Part(array, samples, (*above, *space), place, levels)


def _samples_on(mesh: Mesh, layer: xr.DataArray, named: list[str]) -> tuple[str, ...]:
    if layer.size == 0:
        raise InputError(f"the data {dict(layer.sizes)} are empty; check the selection")
    others = [str(dim) for dim in layer.dims if dim not in mesh.dims and layer.sizes[dim] > 1]
    if mesh.dims[0] in named:
        raise InputError(f"{mesh.dims[0]} counts the points of a mesh, and cannot count samples")
    # A latitude and a longitude along one dimension say that there is no grid.
    zeros = np.zeros(mesh.shape)
    located = layer.assign_coords(
        lat=(mesh.dims, zeros, {"units": "degrees_north"}),
        lon=(mesh.dims, zeros, {"units": "degrees_east"}),
    )
    return find_axes(located, named or (others if len(others) == 1 else None)).samples


def _screened(part: _Part, census: screening.Census) -> tuple[Indices, Indices]:
    """The usable steps in order, and the flat index of the usable cells."""
    timeline = part.timeline()
    steps = timeline.order(screening.usable_steps(census, timeline.name_step), census.digest)
    stages._require_samples(len(steps), len(census.per_cell))
    index = screening.usable_cells(census, timeline.name_step)
    if isinstance(part.place, Mesh):
        placed = np.isfinite(np.add(*part.place.x_y()))[index % part.place.shape[0]]
        if not placed.any():
            raise InputError("no point of the mesh has a position; mend its coordinates")
        if not placed.all():
            warn(f"left out {counted(np.count_nonzero(~placed), 'cell')} with no position")
        index = index[placed]
    else:
        index = without_copies(part.place, index)
    return steps, index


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
