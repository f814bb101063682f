"""What the input is made of: which quantities, which levels, and the samples that they share."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sparsecov._arrays import Indices, is_labelled
from sparsecov.cf.axes import coordinate_quantity, grid_dims, label, role
from sparsecov.cf.coordinates import with_companions
from sparsecov.cf.formula_terms import POSITIONS, positions_of
from sparsecov.cf.vertical import HEIGHT, MODEL_LEVEL, Scale, is_parametric
from sparsecov.errors import InputError, counted, warn
from sparsecov.geometry.faces import with_faces_joined
from sparsecov.geometry.from_xarray import descriptive
from sparsecov.geometry.mesh import Mesh
from sparsecov.geometry.mesh_reading import mesh_of
from sparsecov.geometry.quantities import Levels, Positions
from sparsecov.geometry.state_arrays import is_dataset
from sparsecov.samples.intake.timeline import Timeline

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

# The vertical dimensions of MPAS, FVCOM, FESOM, ROMS, MOM and GRIB.
_LEVELS = r"\w*(levels?|layers?)(p1)?|sigl(ay|ev)|nz\d|s_w|z[li]|hybrid"
_CELLS = (
    r"n?(grid)?cells?(_\d+)?|ncol(_d)?|n_?(vertices|edges?|faces?|points)|n?_?nodes?|nod2|nele"
    r"|elem(ents?)?|faces?|values|n?\w*(mesh|grid|hgrid)\w*_(node|face|edge)s?|landpoints?"
)
# A coordinate of records whose gaps are kept: 1 in the cells that a mask keeps, -1 in those that
# were left out, and 0 where nothing was said.
KEPT = "kept_by_mask"


class InputQuantity(NamedTuple):
    """One quantity as the user gave it, and its mesh if it lies on one."""

    array: xr.DataArray
    mesh: Mesh | None


def quantities_in(data: Any, sample_dims: str | Sequence[str] | None) -> list[InputQuantity]:
    """Those of a DataArray, a Dataset or a mapping of DataArrays; none if `data` has no labels."""
    if is_labelled(data):
        return [_positioned(data, {})]
    several = isinstance(data, Mapping)
    if not several:
        return (
            data if isinstance(data, list) and data and isinstance(data[0], InputQuantity) else []
        )
    sample_dims = [sample_dims] if isinstance(sample_dims, str) else sample_dims or ()
    if not is_dataset(data):
        if not data or not all(map(is_labelled, data.values())):
            raise InputError("a mapping of quantities must hold a DataArray for each name")
        return [_positioned(array.rename(str(name)), {}) for name, array in data.items()]
    variables = {name: data[name] for name in data.variables}
    arrays = [
        with_own_coordinates(with_companions(data, name))
        for name in _sampled_variables(data, sample_dims)
    ]
    return [_positioned(array, variables) for array in arrays]


def _positioned(array: xr.DataArray, variables: Mapping[Any, xr.DataArray]) -> InputQuantity:
    """With its mesh, and with the depths or pressures of its levels if `variables` give them."""
    array = with_faces_joined(array)
    quantity = InputQuantity(array, mesh_of(array, variables))
    dim = None if POSITIONS in array.coords else uneven_level_dim(quantity, always=False)
    if dim is None or (positions := positions_of(array, dim, variables, ())) is None:
        return quantity
    return quantity._replace(array=array.assign_coords({POSITIONS: positions}))


def uneven_level_dim(quantity: InputQuantity, *, always: bool) -> str | None:
    """The vertical dimension, unless its coordinate is a depth or a pressure already."""
    array = quantity.array
    horizontal = quantity.mesh.dims if quantity.mesh else ()
    for dim in map(str, array.dims):
        if dim not in horizontal and is_vertical(array, dim):
            attrs = array[dim].attrs
            own = is_parametric(attrs) or Scale.of(dim, attrs).kind in ("", MODEL_LEVEL)
            return dim if always or own else None
    return None


def is_vertical(array: xr.DataArray, name: Any) -> bool:
    found = role(array, name)
    return found == "level" if found else bool(re.fullmatch(_LEVELS, str(name).lower()))


def _sampled_variables(data: Any, sample_dims: Sequence[str]) -> list[Any]:
    bounds = {str(v.attrs.get("bounds")) for v in data.variables.values()}
    fields = [
        name
        for name, array in data.data_vars.items()
        if array.ndim >= 2
        and array.dtype.kind in "fiu"
        and not (name in bounds or str(name).endswith(("_bnds", "_bounds")))
        and "cf_role" not in array.attrs
        and coordinate_quantity(str(name), array.attrs) not in ("latitude", "longitude")
    ]

    def counts_samples(array: xr.DataArray, dim: Any) -> bool:
        return dim in sample_dims if sample_dims else role(array, dim) in ("time", "member")

    names = [n for n in fields if any(counts_samples(data[n], d) for d in data[n].dims)] or fields
    if not names:
        held = ", ".join(map(str, data.data_vars)) or "nothing"
        raise InputError(f"the Dataset holds no samples of a field, only {held}")
    logger.info("the quantities are %s", ", ".join(map(str, names)))
    return names


def with_own_coordinates(array: xr.DataArray) -> xr.DataArray:
    """A Dataset attaches every latitude that fits, though the file gave each variable its own."""
    listed = str(array.encoding.get("coordinates", array.attrs.get("coordinates", ""))).split()
    angles = [
        name
        for name, c in array.coords.items()
        if coordinate_quantity(str(name), c.attrs) in ("latitude", "longitude")
    ]
    if len(set(angles) & set(listed)) < 2:
        return array
    return array.drop_vars([n for n in angles if n not in listed and n not in array.dims])


def level_dim(quantity: InputQuantity, sample_dims: Sequence[str]) -> str | None:
    """The dimension along which the quantity has several levels, if any."""
    array = quantity.array
    spare = [str(d) for d in array.dims if d not in sample_dims and array.sizes[d] > 1]
    horizontal = quantity.mesh.dims if quantity.mesh else grid_dims(array, sample_dims) or spare
    cells = [dim for dim in horizontal if re.fullmatch(_CELLS, dim.lower())]
    if array.attrs.get("CDI_grid_type") == "unstructured" or "mesh" in array.attrs:
        cells += [dim for dim in horizontal if role(array, dim) is None]
    if cells and quantity.mesh is None and grid_dims(array, sample_dims):
        raise InputError(
            f"{cells[0]} counts the cells of a mesh without coordinates; name the "
            "model's mesh file with --mesh (in Python, merge it into the Dataset)"
        )
    for dim in spare:
        if is_vertical(array, dim) and dim not in horizontal:
            return dim
    return None


def levels_along(array: xr.DataArray, dim: str) -> Levels:
    """The dimension's own coordinate, or a vertical one along it, or else a count from 0."""
    names = [n for n in array.coords if n == dim or role(array, n) == "level"]
    for name in sorted(names, key=lambda name: name != dim):
        coordinate = array.coords[name]
        if coordinate.dims == (dim,) and coordinate.dtype.kind in "fiu":
            values = np.array(coordinate.values)
            if np.isfinite(values).all() and len(np.unique(values)) == len(values):
                return Levels(str(name), values, descriptive(coordinate.attrs))
            raise InputError(f"the levels in {name} repeat or are missing; mend that coordinate")
    return Levels(dim, np.arange(array.sizes[dim]))


def positions_along(array: xr.DataArray, space: Sequence[str]) -> Positions | None:
    """Those that the array carries. `space` holds its vertical dimension, then the others."""
    if POSITIONS not in array.coords:
        return None
    carried = array.coords[POSITIONS].variable
    if spare := [dim for dim in carried.dims if dim not in space]:
        carried = carried.mean(spare, keep_attrs=True)
    shape = {dim: array.sizes[dim] for dim in (space if carried.ndim > 1 else space[:1])}
    values = carried.set_dims(shape).values.reshape(shape[space[0]], -1)
    return Positions(carried.attrs["kind"], np.array(values, dtype=np.float32))


def selected_level(array: xr.DataArray) -> Levels | None:
    """The one level of an array without that dimension. A few metres up is just the surface."""
    if POSITIONS in array.coords and (carried := array.coords[POSITIONS]).notnull().any():
        low, high = float(carried.min()), float(carried.max())
        middle = Positions(carried.attrs["kind"], np.full((1, 1), (low + high) / 2)).typical()
        return replace(middle, attrs=middle.attrs | {"span": high - low})
    for name, c in array.coords.items():
        if c.ndim == 0 and c.dtype.kind in "fiu" and is_vertical(array, name) and np.isfinite(c):
            level = Levels(str(name), np.array([c.item()]), descriptive(c.attrs))
            return None if level.scale.kind == HEIGHT and 0 <= c.item() <= 10 else level
    return None


def shared_samples(timelines: Mapping[str, Timeline]) -> list[dict[str, Indices]]:
    """For each quantity, the places along its sample dimensions that all have, in one order."""
    if len({len(timeline.labels) for timeline in timelines.values()}) > 1:
        listing = "; ".join(f"{n} has {', '.join(t.labels)}" for n, t in timelines.items())
        raise InputError(
            f"the quantities do not have the same sample dimensions ({listing}); choose one "
            "value of the others with --sel"
        )
    keys: list[dict[str, Indices]] = [{} for _ in timelines]
    for axes in zip(*(timeline.labels.items() for timeline in timelines.values()), strict=True):
        if all(np.array_equal(values, axes[0][1]) for _, values in axes):
            continue
        places = [_places(values) for _, values in axes]
        common = [name for name in places[0] if all(name in others for others in places)]
        spans = "; ".join(
            f"{name} has {len(values)}, from {label(values[0])} to {label(values[-1])}"
            for name, (_, values) in zip(timelines, axes, strict=True)
        )
        # Steps that are only counted could have been taken at any times.
        if len(common) < 2 or any(np.array_equal(v, np.arange(len(v))) for _, v in axes):
            raise InputError(
                f"the quantities' samples along {axes[0][0]} cannot be paired ({spans}); give "
                "them the same times and members"
            )
        if len(common) < max(map(len, places)):
            shared = counted(len(common), "value")
            warn(f"kept the {shared} of {axes[0][0]} that all quantities have ({spans})")
        for key, (dim, _), own in zip(keys, axes, places, strict=True):
            key[dim] = np.array([own[name] for name in common])
    return keys


def _places(values: np.ndarray) -> dict[tuple[str, int], int]:
    """Where each label lies; one that repeats is told apart by its turn."""
    seen: Counter[str] = Counter()
    places = {}
    for place, value in enumerate(values):
        name = label(value) if values.dtype.kind not in "fiu" else repr(float(value))
        places[name, seen[name]] = place
        seen[name] += 1
    return places
