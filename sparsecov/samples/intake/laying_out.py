"""Which of a quantity's dimensions count samples, which levels, and which cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.cf.axes import find_axes
from sparsecov.cf.coordinates import settled, warn_of_doubts
from sparsecov.cf.formula_terms import POSITIONS
from sparsecov.cf.packing import Packing
from sparsecov.errors import InputError
from sparsecov.geometry import seams
from sparsecov.geometry.from_xarray import (
    Periodic,
    grid_of,
    require_whole_axes,
    with_geography,
    without_halo,
)
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.quantities import Levels, Place
from sparsecov.samples.intake import screening
from sparsecov.samples.intake.labelled_source import LabelledSource
from sparsecov.samples.intake.state_parts import (
    KEPT,
    InputQuantity,
    level_dim,
    levels_along,
    positions_along,
    selected_level,
)
from sparsecov.samples.intake.timeline import Timeline

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class LaidOut:
    """A quantity with only its samples and its dimensions in `space`, levels first.

    `place` is None for variables along one dimension, which lie on no grid or mesh.
    """

    array: xr.DataArray
    samples: tuple[str, ...]
    space: tuple[str, ...]
    place: Place | None
    levels: Levels | None

    @cached_property
    def source(self) -> LabelledSource:
        packing = Packing.left_by_xarray(self.array, flags=True)
        return LabelledSource(self.array.variable, self.samples, self.space, packing)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.array, self.samples)

    def input_rows(self) -> Indices:
        """Each step's place when the sample dimensions run in the array's own order."""
        dims = [dim for dim in self.array.dims if dim in self.samples]
        shape = [self.array.sizes[dim] for dim in dims]
        numbers = np.arange(math.prod(shape)).reshape(shape)
        return numbers.transpose([dims.index(dim) for dim in self.samples]).ravel()


def lay_out(
    quantity: InputQuantity, periodic: Periodic, named: list[str], first: LaidOut | None, lone: bool
) -> LaidOut:
    """Assign the dimensions. Those `named` count samples, in the order of the `first` quantity.

    Only a `lone` quantity without levels may lie on no grid or mesh.
    """
    array, mesh = with_geography(settled(quantity.array)), quantity.mesh
    warn_of_doubts(array)
    vertical = level_dim(InputQuantity(array, mesh), named)
    require_real(array.dtype)
    if array.size == 0:
        raise InputError(f"the data {dict(array.sizes)} are empty; check the selection")
    above = () if vertical is None else (vertical,)
    layer = array.isel(dict.fromkeys(above, 0), drop=True)
    space: tuple[str, ...]
    if mesh is None:
        axes = find_axes(layer, named)
        samples = axes.samples
        if above:  # As one more dimension of samples, the levels are not taken for the grid's.
            axes = find_axes(array, [*samples, *above])
        if not (rest := [str(dim) for dim in array.dims if dim not in axes.samples]):
            raise InputError("the data have no dimension besides the samples; give a field")
        if axes.grid is None and (above or not lone):
            raise InputError(
                f"the data {dict(array.sizes)} lie on no grid or mesh; give their cells "
                "latitudes and longitudes, or name a file that has them with --mesh"
            )
        space = axes.grid or (max(rest, key=array.sizes.__getitem__),)
    else:
        samples, space = _samples_on(mesh, layer, named), mesh.dims
    array = array.isel({d: 0 for d in array.dims if d not in (*samples, *above, *space)})
    if first is not None and set(samples) == set(first.samples):
        samples = first.samples
    n_steps = math.prod(array.sizes[dim] for dim in samples)
    screening.require_room(n_steps, array.size // n_steps)
    place: Place | None = mesh
    if mesh is None:
        array = without_halo(array, axes)
        for name in axes.lat, axes.lon:
            if name is not None and array[name].ndim == 1:
                seams.check_axis(name, array[name].values.astype(float), longitude=name == axes.lon)
        bare = array.drop_vars([POSITIONS, KEPT], errors="ignore")
        place = grid_of(bare, axes, np.arange(0), periodic) if axes.grid else None
        if isinstance(place, Grid):
            require_whole_axes(place)
    levels = None
    if vertical is not None:
        positions = positions_along(array, (vertical, *space))
        levels = replace(levels_along(array, vertical), positions=positions)
    elif place is not None and (level := selected_level(array)):
        place = replace(place, attrs=place.attrs | level.as_selected())
    if isinstance(place, Grid) and (others := array.encoding.get("other_quantities")):
        place = replace(place, attrs=place.attrs | {"other_quantities": others})
    return LaidOut(array, samples, (*above, *space), place, levels)


def require_real(dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise InputError(f"the samples must be an array of real numbers, not of {dtype}")


def _samples_on(mesh: Mesh, layer: xr.DataArray, named: list[str]) -> tuple[str, ...]:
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
