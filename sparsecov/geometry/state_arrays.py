"""Between a layout's quantities and xarray's objects, by the cells that `matching` finds."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov._arrays import Floats, Indices, is_labelled, real_array
from sparsecov.cf.axes import label, role, span
from sparsecov.errors import InputError
from sparsecov.geometry.faces import with_faces_joined
from sparsecov.geometry.from_xarray import mapping_attrs
from sparsecov.geometry.grid import Coordinate, Grid
from sparsecov.geometry.matching import locate
from sparsecov.geometry.mesh import Mesh, in_degrees
from sparsecov.geometry.quantities import Levels, Place, Quantity, same_horizontal

if TYPE_CHECKING:
    import xarray as xr


def is_dataset(values: Any) -> bool:
    return "xarray" in sys.modules and isinstance(values, sys.modules["xarray"].Dataset)


def match_quantities(
    quantities: Sequence[Quantity], values: Any, what: str
) -> tuple[Floats, Callable[[Floats], Any]]:
    """The unknowns (..., n) of a Dataset, a mapping of DataArrays or a lone quantity's one."""
    names = [quantity.name for quantity in quantities]
    if is_labelled(values):
        if len(names) > 1:
            raise InputError(f"{what} must be a Dataset that holds {', '.join(names)}")
        return match_quantity(quantities[0], values, what)[:2]
    if absent := [name for name in names if name not in values]:
        held = ", ".join(map(str, values))
        raise InputError(f"{what} lacks {', '.join(absent)}; it holds {held or 'nothing'}")
    matched: list[tuple[Floats, Callable[[Floats], Any], tuple[Any, ...]]] = []
    for quantity in quantities:
        order = matched[0][2] if matched else ()
        where = f"{quantity.name} in {what}"
        matched.append(match_quantity(quantity, values[quantity.name], where, order))
    parts = [part for part, _, _ in matched]
    if len({tuple(n for n in part.shape[:-1] if n != 1) for part in parts}) > 1:
        shapes = ", ".join(f"{n} {p.shape[:-1]}" for n, p in zip(names, parts, strict=True))
        raise InputError(f"the quantities in {what} have different samples: {shapes}")
    ends = np.cumsum([quantity.size for quantity in quantities])[:-1]

    def restore(unknowns: Floats) -> Any:
        pieces = zip(names, matched, np.split(unknowns, ends, axis=-1), strict=True)
        arrays = {name: back(piece) for name, (_, back, _), piece in pieces}
        return type(values)(arrays) if is_dataset(values) else arrays

    leading = parts[0].shape[:-1]
    return np.concatenate([p.reshape(*leading, p.shape[-1]) for p in parts], axis=-1), restore


def match_quantity(
    quantity: Quantity, array: xr.DataArray, what: str, order: Sequence[Any] = ()
) -> tuple[Floats, Callable[[Floats], xr.DataArray], tuple[Any, ...]]:
    """Its unknowns (..., size), the way back, and the other dimensions, those in `order` first."""
    dims, index = located(quantity, array, what)
    others = [dim for dim in dict.fromkeys([*order, *array.dims]) if dim in array.dims]
    others = [dim for dim in others if dim not in dims]
    # Transposing before reading would make xarray index a file point by point.
    ordered = array.compute().transpose(*others, *dims)
    flat = ordered.values.reshape(*ordered.shape[: len(others)], -1)

    def restore(unknowns: Floats) -> xr.DataArray:
        laid = np.full(flat.shape, np.nan)
        laid[..., index] = unknowns.reshape(*flat.shape[:-1], len(index))
        result = ordered.copy(data=laid.reshape(ordered.shape))
        result.attrs, result.encoding = mapping_attrs(result.coords), {}
        return result.transpose(*array.dims)

    return real_array(flat[..., index], what), restore, tuple(others)


def match_single_field(quantity: Quantity, array: xr.DataArray, what: str) -> Floats:
    """The quantity's unknowns (size,). An array of several fields is refused before it is read."""
    if isinstance(quantity.places[0], Mesh) and is_labelled(array):
        array = with_faces_joined(array)
    dims, index = located(quantity, array, what)
    for dim in array.dims:
        if dim not in dims and array.sizes[dim] > 1:
            raise InputError(
                f"{what} has {array.sizes[dim]} fields along {dim} ({span(array, dim)}), and one "
                f"is needed; choose one, as in --sel {dim}={label(array[dim].values[0])}"
            )
    return real_array(array.compute().transpose(..., *dims).values.ravel()[index], what)


def whole_field(quantity: Quantity, array: xr.DataArray) -> Floats:
    """One field that matches the quantity, in all cells of its shape; NaN in those it lacks."""
    everywhere = np.arange(np.prod(quantity.places[0].shape))
    places = (replace(place, cell=everywhere) for place in quantity.places)
    whole = replace(quantity, places=tuple(places))
    dims, index = located(whole, array, "the field", partly=True)
    values = array.compute().transpose(..., *dims).values.ravel()
    return np.where(index < 0, np.nan, values[np.maximum(index, 0)]).reshape(quantity.shape)


def located(
    quantity: Quantity, array: xr.DataArray, what: str, *, partly: bool = False
) -> tuple[tuple[str, ...], Indices]:
    """The array's dimensions in space, levels first, and each unknown's flat index along them.

    If it may hold them only `partly`, those that it lacks have a negative index.
    """
    if not is_labelled(array):
        raise InputError(f"{what} must be a DataArray, not a {type(array).__name__}")
    dims: tuple[str, ...]
    place = quantity.places[0] if quantity.levels is None else quantity.footprint
    if isinstance(place, Grid):
        dims, index = locate(array, place, what, partly=partly)
    else:
        dims, index = _on_mesh(array, place, what, partly)
    if quantity.levels is None:
        return dims, index
    used = np.array([layer.size > 0 and not partly for layer in quantity.places])
    vertical, numbers = _at_levels(array, quantity.levels, used, dims, what)
    n_cells = int(np.prod([array.sizes[dim] for dim in dims]))
    index = index[np.searchsorted(place.cell, quantity.cells())]
    index = np.where(index < 0, -1, index + numbers[quantity.level_numbers()] * n_cells)
    return dims if vertical is None else (vertical, *dims), index


def _on_mesh(
    array: xr.DataArray, mesh: Mesh, what: str, partly: bool
) -> tuple[tuple[str], Indices]:
    """By position if the array has the mesh's coordinates, and otherwise in the mesh's order."""
    if not all(
        name in array.coords and array[name].ndim == 1 for name in (mesh.x_name, mesh.y_name)
    ):
        fitting = [str(dim) for dim in array.dims if array.sizes[dim] == mesh.shape[0]]
        if mesh.dims[0] not in fitting and len(fitting) != 1:
            raise InputError(
                f"{what} has dimensions {dict(array.sizes)}, but the mesh has {mesh.shape[0]:,} "
                f"points along {mesh.dims[0]}; give it on the whole mesh"
            )
        return (mesh.dims[0] if mesh.dims[0] in fitting else fitting[0],), mesh.cell
    from scipy.spatial import KDTree

    x, y = array[mesh.x_name], array[mesh.y_name]
    given = (in_degrees(x), in_degrees(y)) if mesh.geographic else (x.values, y.values)
    theirs = mesh.cartesian(*(np.asarray(axis, np.float64) for axis in given))
    ours = mesh.cartesian(*mesh.x_y())[mesh.cell]
    # What single precision does to a coordinate.
    reach = 8 * float(np.finfo(np.float32).eps) * np.abs(ours).max(initial=1e-30)
    if len(theirs) == mesh.shape[0] and np.all(np.abs(theirs[mesh.cell] - ours) <= reach):
        return (str(x.dims[0]),), mesh.cell
    known = np.flatnonzero(np.isfinite(theirs).all(axis=1))
    distance, nearest = KDTree(theirs[known]).query(ours)
    if not partly and (absent := np.count_nonzero(distance > reach)):
        raise InputError(
            f"{what} lacks {absent:,} of the mesh's {mesh.size:,} points; interpolate it to that "
            "mesh first"
        )
    return (str(x.dims[0]),), np.where(distance > reach, -1, known[nearest])


def _at_levels(
    array: xr.DataArray, levels: Levels, used: np.ndarray, horizontal: Sequence[str], what: str
) -> tuple[str | None, Indices]:
    """The array's vertical dimension, if it has one, and where along it each level lies."""
    spare = [str(dim) for dim in array.dims if dim not in horizontal]
    found = [name for name in [levels.name] if name in array.coords and array[name].ndim <= 1]
    found += [dim for dim in spare if dim == levels.name or role(array, dim) == "level"]
    if not found:
        if len(levels.values) == 1:
            return None, np.zeros(1, dtype=np.int64)
        raise InputError(
            f"{what} has dimensions {dict(array.sizes)}, but the model has "
            f"{len(levels.values)} levels along {levels.name}; give it those"
        )
    coordinate = array[found[0]]
    if found[0] not in array.coords and coordinate.size == len(levels.values):
        # Levels without values, as in NEMO's mesh_mask.nc, can only be meant in order.
        return found[0], np.arange(coordinate.size, dtype=np.int64)
    available = np.atleast_1d(coordinate.values).astype(np.float64)
    apart = np.abs(levels.values[:, None] - available)
    lacking = ~(np.fmin.reduce(apart, axis=1) <= 1e-5 * np.abs(levels.values))
    if (lacking & used).any():
        raise InputError(
            f"{what} lacks the level {levels.values[lacking & used][0]:g}: its {found[0]} has "
            f"{span(array, found[0])}; interpolate it to the model's levels first"
        )
    numbers = np.where(lacking, -1, np.argmin(apart, axis=1))
    return (str(coordinate.dims[0]) if coordinate.dims else None), numbers


def with_distinct_names(quantities: Sequence[Quantity]) -> list[Quantity]:
    """Rename the axes that would clash in one file, as those of NEMO's staggered grids do."""
    result: list[Quantity] = []
    for number, quantity in enumerate(quantities):
        place, levels = quantity.places[0], quantity.levels
        earlier = list(zip(quantities[:number], result, strict=True))
        twins = [new for old, new in earlier if _same_axes(old.places[0], place)]
        if twins:
            place = replace(twins[0].places[0], name=place.name, attrs=place.attrs)
        elif any(_clash(new.places[0], place) for new in result):
            place = _suffixed(place, quantity.name)
        taken = {new.levels.name: new.levels.values for new in result if new.levels}
        if levels and not np.array_equal(taken.get(levels.name, levels.values), levels.values):
            levels = replace(levels, name=f"{levels.name}_{quantity.name}")
        result.append(Quantity(tuple(replace(place, cell=p.cell) for p in quantity.places), levels))
    return result


def _same_axes(first: Place, second: Place) -> bool:
    return first.dims == second.dims and same_horizontal(first, second)


def _clash(first: Place, second: Place) -> bool:
    lengths = dict(zip(first.dims, first.shape, strict=True))
    if set(first.dims) == set(second.dims):
        return True
    if any(lengths.get(dim, n) != n for dim, n in zip(second.dims, second.shape, strict=True)):
        return True
    shared = [(c, second.coords[name]) for name, c in first.coords.items() if name in second.coords]
    return any(a.dims != b.dims or not np.array_equal(a.values, b.values) for a, b in shared)


def _suffixed(place: Any, suffix: str) -> Place:
    def new(name: Any) -> Any:
        return name and f"{name}_{suffix}"

    coords = {
        new(name): Coordinate(tuple(map(new, c.dims)), c.values, c.attrs)
        for name, c in place.coords.items()
    }
    named = ("lat_name", "lon_name") if isinstance(place, Grid) else ("x_name", "y_name")
    changes: dict[str, Any] = {key: new(getattr(place, key)) for key in named}
    return replace(place, coords=coords, **changes | {"dims": tuple(map(new, place.dims))})


def coordinates_of(quantity: Quantity) -> Mapping[str, Coordinate]:
    """Its vertical and horizontal coordinates."""
    levels, coords = quantity.levels, quantity.places[0].coords
    if levels is None:
        return coords
    return {levels.name: Coordinate((levels.name,), levels.values, levels.attrs), **coords}


def labelled(quantity: Quantity, unknowns: Floats) -> xr.DataArray:
    """Lay its unknowns (size,) or (samples, size) on its coordinates."""
    import xarray as xr

    dims = ("sample", *quantity.dims) if unknowns.ndim == 2 else quantity.dims
    coords = {name: (c.dims, c.values, c.attrs) for name, c in coordinates_of(quantity).items()}
    attrs = mapping_attrs(coordinates_of(quantity))
    return xr.DataArray(quantity.unpack(unknowns), coords, dims, quantity.name, attrs)
