"""Where each unknown lies, and the only way between users' arrays and flat vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, finite_array, is_labelled, offsets, real_array
from sparsecov.errors import InputError, counted
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.positions import cell_positions, rectangles
from sparsecov.geometry.quantities import Layer, Place, Quantity, same_horizontal
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.geometry.state_arrays import (
    is_dataset,
    labelled,
    match_quantities,
    with_distinct_names,
)

if TYPE_CHECKING:
    import xarray as xr

Restore = Callable[[Floats], Any]


@dataclass(frozen=True, eq=False)
class Layout:
    """n unknowns, by quantity, then level, then cell in C order.

    One layer on a grid is the smallest case. Unknowns that have no places have no quantities.
    """

    size: int
    quantities: tuple[Quantity, ...] = ()

    def __post_init__(self) -> None:
        placed = sum(quantity.size for quantity in self.quantities)
        if self.quantities and placed != self.size:
            raise InputError(f"the grid has {placed} variables, the covariance {self.size}")

    @classmethod
    def of(cls, grid: Grid | None, size: int = 0) -> Layout:
        """One layer on `grid`, which must have `size` unknowns if that is given; or no places."""
        return cls(size) if grid is None else cls(size or grid.size, (Quantity((grid,)),))

    @classmethod
    def of_state(cls, quantities: Iterable[Quantity]) -> Layout:
        """The unknowns of the quantities, one after another."""
        listed = tuple(quantities)
        return cls(sum(quantity.size for quantity in listed), listed)

    @property
    def grid(self) -> Grid | None:
        """The grid of a layout that is one layer on one."""
        if len(self.quantities) != 1 or self.quantities[0].levels is not None:
            return None
        return place if isinstance(place := self.quantities[0].places[0], Grid) else None

    @property
    def state(self) -> tuple[Quantity, ...]:
        """The quantities, if they have levels, a mesh or each other; () for one layer on a grid."""
        return () if self.grid else self.quantities

    @cached_property
    def layers(self) -> tuple[Layer, ...]:
        """Those that have an unknown, in order."""
        layers, start = [], 0
        for number, quantity in enumerate(self.quantities):
            for level, place in enumerate(quantity.places):
                if place.size:
                    layers.append(Layer(quantity, number, level, slice(start, start + place.size)))
                start += place.size
        return tuple(layers)

    @property
    def periodic(self) -> bool:
        """Whether any layer's grid wraps east-west."""
        return any(getattr(layer.place, "periodic", False) for layer in self.layers)

    def layer_numbers(self) -> Indices:
        """Each unknown's place among `layers`; 0 if there are none."""
        sizes = [layer.place.size for layer in self.layers] or [self.size]
        return np.repeat(np.arange(len(sizes)), sizes)

    def by_quantity(self) -> list[tuple[Quantity, slice]]:
        """Each quantity with its run of the unknowns."""
        ends = offsets([quantity.size for quantity in self.quantities]).tolist()
        return list(zip(self.quantities, map(slice, ends, ends[1:]), strict=True))

    def columns(self) -> Indices:
        """Each unknown's column, from 0. Quantities share columns unless they are staggered."""
        self._require_places("columns")
        firsts: list[tuple[Quantity, int]] = []
        numbers, end = [], 0
        for quantity in self.quantities:
            place = quantity.places[0]
            start = next((k for q, k in firsts if same_horizontal(q.places[0], place)), end)
            if start == end:
                firsts.append((quantity, start))
                end += int(np.prod(place.shape))
            numbers.append(start + quantity.cells())
        used = np.zeros(end, dtype=bool)
        used[cells := np.concatenate(numbers)] = True
        return (np.cumsum(used) - 1)[cells]

    def restricted(self, unknowns: Indices) -> Layout:
        """Some of the unknowns, given in ascending order."""
        quantities, start = [], 0
        for quantity in self.quantities:
            places = []
            for place in quantity.places:
                low, high = np.searchsorted(unknowns, [start, start + place.size])
                places.append(replace(place, cell=place.cell[unknowns[low:high] - start]))
                start += place.size
            quantities.append(Quantity(tuple(places), quantity.levels))
        return Layout(len(unknowns), tuple(quantities))

    def match(self, values: Any, what: str = "the array") -> tuple[Any, Restore]:
        """Return the unknowns (..., n) of a DataArray, and the way back to its arrangement.

        Cells are found by their coordinates, so it may be larger, flipped, transposed or
        shifted by 360°. Quantities come in a Dataset or a mapping, and are found by name.
        Anything else is taken to hold the unknowns already.
        """
        if self.quantities and _has_labels(values):
            return match_quantities(self.quantities, values, what)
        return values, np.asarray

    def match_rows(self, values: Any, what: str = "the array") -> tuple[Any, Restore]:
        """As `match`, with a DataArray's other dimensions run together: (n,) or (k, n)."""
        packed, restore = self.match(values, what)
        stacked = packed is not values and packed.ndim > 2
        return packed.reshape(-1, self.size) if stacked else packed, restore

    def match_one(self, values: Any, what: str) -> tuple[Any, Restore]:
        """As `match`, for one field of each quantity, or a plain array in the grid's shape."""
        if self.grid and not _has_labels(values) and np.shape(values) == self.grid.shape:
            return self.pack(values), self.unpack
        packed, restore = self.match(values, what)
        single = packed is not values and packed.size == self.size
        return packed.ravel() if single else packed, restore

    def pack(self, fields: Any, what: str = "the array") -> Floats:
        """Pick the unknowns (..., n) out of whole fields, labelled or in the grid's shape."""
        if self.grid is None or _has_labels(fields):
            return self.match(fields, what)[0]
        values = real_array(fields, what)
        if values.shape[-2:] != self.grid.shape:
            raise InputError(f"expected grids of shape {self.grid.shape}, not {values.shape}")
        return values.reshape(*values.shape[:-2], -1)[..., self.grid.cell]

    def unpack(self, unknowns: ArrayLike) -> Floats:
        """Lay unknowns (..., n) on whole fields of the grid, if any, with NaN elsewhere."""
        values = self._whole(unknowns)
        return values if self.grid is None else self.quantities[0].unpack(values)

    def to_xarray(self, unknowns: ArrayLike, name: str | None = None) -> xr.DataArray:
        """Lay unknowns (n,) or (samples, n) on the user's coordinates."""
        grid = self._required("coordinates")
        return labelled(self.quantities[0], self._whole(unknowns)).rename(name or grid.name)

    def to_dataset(self, unknowns: ArrayLike) -> xr.Dataset:
        """As `to_xarray`, with a variable for each quantity."""
        import xarray as xr

        self._require_places("coordinates")
        values = self._whole(unknowns)
        if values.ndim > 2:
            raise InputError(
                f"expected shape ({self.size},) or (k, {self.size}), not {values.shape}"
            )
        pairs = zip(with_distinct_names(self.quantities), self.by_quantity(), strict=True)
        return xr.Dataset({q.name: labelled(q, values[..., run]) for q, (_, run) in pairs})

    def field_name(self, quantity: Quantity, field: str) -> str:
        """What an output calls one of a quantity's fields, such as its variance."""
        return f"{quantity.name}_{field}" if len(self.quantities) > 1 else field

    def named_fields(
        self, fields: Mapping[str, Floats], attrs_of: Callable[[str, Place], dict[str, str]]
    ) -> xr.Dataset:
        """Each of the `fields` for each quantity, under its `field_name`."""
        import xarray as xr

        datasets = {field: self.to_dataset(values) for field, values in fields.items()}
        return xr.Dataset(
            {
                self.field_name(q, field): dataset[q.name].assign_attrs(
                    attrs_of(field, q.places[0])
                )
                for q in self.quantities
                for field, dataset in datasets.items()
            }
        )

    def lat_lon(self) -> tuple[Floats, Floats]:
        """Each unknown's latitude and longitude in degrees."""
        self._require_places("latitudes and longitudes")
        lat, lon = zip(*(q.places[0].lat_lon() for q in self.quantities), strict=True)
        return self._picked(map(np.ravel, lat)), self._picked(map(np.ravel, lon))

    def positions_km(self) -> Floats:
        """Each unknown's Cartesian position: (n, 3) on the Earth, (n, 2) on a projected mesh."""
        if self.state and (found := self.positions())[1] == "km":
            return found[0]
        return finite_array(cartesian_km(*self.lat_lon()), "the grid's latitude or longitude")

    def positions(self) -> tuple[Floats, str]:
        """Each unknown's horizontal position (n, d), and the unit that `cell_positions` names."""
        self._require_places("positions")
        positions, unit = cell_positions([quantity.places[0] for quantity in self.quantities])
        return finite_array(self._picked(positions), "the grid's latitude or longitude"), unit

    def rectangles(self, rows: int, columns: int) -> Indices:
        """Each unknown's tile, when the grid is cut into so many along each axis."""
        self._require_places("tiles")
        return np.concatenate([rectangles(q, rows, columns) for q in self.quantities])

    def boxes(self, side: int) -> Indices:
        """Each unknown's box, of `side` cells along each axis."""
        grid = self._required("boxes; give a box number for each variable")
        first, second = np.divmod(grid.cell, grid.shape[1])
        return first // side * grid.shape[1] + second // side

    def _picked(self, by_cell: Iterable[Floats]) -> Floats:
        pairs = zip(by_cell, self.quantities, strict=True)
        return np.concatenate([values[quantity.cells()] for values, quantity in pairs])

    def _whole(self, unknowns: ArrayLike) -> Floats:
        values = np.asarray(unknowns)
        if values.shape[-1:] != (self.size,):
            raise InputError(f"expected {self.size} values on the last axis, not {values.shape}")
        return values

    def _require_places(self, what: str) -> None:
        if not self.quantities:
            self._required(what)

    def _required(self, what: str) -> Grid:
        if self.state:
            raise InputError(f"{self} is not one layer on a grid, and so has no {what}")
        if self.grid is None:
            raise InputError(f"the covariance has no grid, and so no {what}")
        return self.grid

    def __str__(self) -> str:
        if len(self.quantities) == 1 and self.quantities[0].levels is None:
            return str(self.quantities[0].places[0])
        parts = [
            f"{q.name} on {counted(sum(p.size > 0 for p in q.places), 'level')}"
            if q.levels
            else q.name
            for q in self.quantities
        ]
        count = f"{self.size} variables"
        return f"State({', '.join(parts)}; {count})" if parts else count


def _has_labels(values: Any) -> bool:
    return is_labelled(values) or is_dataset(values) or isinstance(values, Mapping)
