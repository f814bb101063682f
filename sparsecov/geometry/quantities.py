"""The parts of a layout: quantities, their levels, and a layer for each quantity and level."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.cf.units import pascals_in
from sparsecov.cf.vertical import DEPTH, HEIGHT, LENGTH, MODEL_LEVEL, PRESSURE, Scale
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.mesh import Mesh

Place = Grid | Mesh
Kind = TypeVar("Kind", Grid, Mesh)

# The attribute of a place that holds the one level that was chosen, and begins those about it.
SELECTED = "selected_level"


@dataclass(frozen=True, eq=False)
class Positions:
    """The depths or heights in m, or pressures in Pa, of levels whose coordinate is neither.

    Attributes:
        values: (levels, cells), or (levels, 1) if all columns are alike; NaN where unknown.
    """

    kind: str
    values: np.ndarray

    def typical(self) -> Levels:
        """Their means over the columns, as a coordinate."""
        known = np.isfinite(self.values)
        total = np.sum(self.values, axis=1, where=known, dtype=np.float64)
        units = "Pa" if self.kind == PRESSURE else "m"
        return Levels(self.kind, total / np.maximum(known.sum(axis=1), 1), {"units": units})


@dataclass(frozen=True, eq=False)
class Levels:
    """A vertical coordinate, in the input's order. Levels without one count from 0."""

    name: str
    values: np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)
    positions: Positions | None = None

    @property
    def units(self) -> str:
        return str(self.attrs.get("units", ""))

    @property
    def is_air_pressure(self) -> bool:
        in_air = "sea_water" not in str(self.attrs.get("standard_name"))
        return in_air and pascals_in(self.units) in (1, 1e2, 1e3)

    @property
    def are_counted(self) -> bool:
        return bool(np.all(np.diff(self.values) == 1)) and (len(self.values) > 1 or not self.attrs)

    @property
    def scale(self) -> Scale:
        """What they measure. Without a declared kind, 1, 2, 3 and fractions are a model's own."""
        scale = Scale.of(self.name, self.attrs)
        own = self.are_counted or np.abs(self.values).max() <= 1
        return Scale(MODEL_LEVEL) if own and not scale.kind else scale

    @property
    def in_sea(self) -> bool:
        kind = self.scale.kind
        if kind == PRESSURE:
            return bool(pascals_in(self.units)) and not self.is_air_pressure
        below = self.values.max() <= 0 and self.values.min() < 0
        return kind == DEPTH or (kind in (HEIGHT, LENGTH, "") and bool(below))

    @property
    def extent(self) -> str:
        ends = dict.fromkeys(f"{end:g}" for end in (self.values.min(), self.values.max()))
        return f"{' to '.join(ends)} {self.units}".strip()

    def as_selected(self) -> dict[str, Any]:
        """The attributes from which `Quantity.selected_level` gives back a single level."""
        about = {
            f"{SELECTED}_{key}": text for key, text in {"name": self.name, **self.attrs}.items()
        }
        return {SELECTED: float(self.values[0]), **about}

    @property
    def points_down(self) -> bool:
        """Whether greater values lie lower."""
        usual = "down" if self.is_air_pressure or "depth" in self.name.lower() else "up"
        return str(self.attrs.get("positive", usual)).lower() == "down"

    @property
    def surface(self) -> int:
        """The level nearest to the ground or to the sea's surface."""
        standard_name = str(self.attrs.get("standard_name", ""))
        in_air = standard_name.startswith("atmosphere") or self.name.lower() == "hybrid"
        # ROMS counts its levels up from the sea floor.
        if self.is_air_pressure or (in_air and self.points_down) or self.name in ("s_rho", "s_w"):
            return int(np.argmax(self.values))
        return int(np.argmin(np.abs(self.values)))


@dataclass(frozen=True, eq=False)
class Quantity:
    """One variable of the input.

    Attributes:
        places: its grid or mesh at each level, alike but for `cell`, which may be empty.
        levels: None for a quantity that has none, and so one place.
    """

    places: tuple[Place, ...]
    levels: Levels | None = None

    @classmethod
    def of(cls, place: Place, levels: Levels | None, index: Indices) -> Quantity:
        """The quantity whose unknowns have the ascending flat `index` into (levels, *cells)."""
        count, n_cells = 1 if levels is None else len(levels.values), math.prod(place.shape)
        parts = np.split(index, np.searchsorted(index, n_cells * np.arange(1, count)))
        return cls(tuple(replace(place, cell=part % n_cells) for part in parts), levels)

    @property
    def name(self) -> str:
        return self.places[0].name or "values"

    @property
    def attrs(self) -> dict[str, Any]:
        return self.places[0].attrs

    @property
    def transform(self) -> Transform:
        """Its places keep it, so that it follows a grid that is handed on alone."""
        return self.places[0]._transform

    @property
    def selected_level(self) -> Levels | None:
        """Where a quantity without levels lies, if its input said."""
        if not isinstance(self.attrs.get(SELECTED), float):
            return None
        prefix = f"{SELECTED}_"
        about = {k.removeprefix(prefix): v for k, v in self.attrs.items() if k.startswith(prefix)}
        return Levels(str(about.pop("name", "level")), np.array([self.attrs[SELECTED]]), about)

    @property
    def size(self) -> int:
        return sum(place.size for place in self.places)

    @property
    def dims(self) -> tuple[str, ...]:
        return (*([self.levels.name] if self.levels else []), *self.places[0].dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*([len(self.places)] if self.levels else []), *self.places[0].shape)

    @cached_property
    def footprint(self) -> Place:
        """The place with the cells that are unknowns at any level."""
        used = np.zeros(math.prod(self.places[0].shape), dtype=bool)
        used[self.cells()] = True
        return replace(self.places[0], cell=np.flatnonzero(used))

    def cells(self) -> Indices:
        """Each unknown's cell."""
        return np.concatenate([place.cell for place in self.places])

    def level_numbers(self) -> Indices:
        """Each unknown's place among the levels."""
        return np.repeat(np.arange(len(self.places)), [place.size for place in self.places])

    def index(self) -> Indices:
        """Each unknown's flat index into `shape`."""
        if self.levels is None:
            return self.places[0].cell
        return self.level_numbers() * math.prod(self.places[0].shape) + self.cells()

    def unpack(self, unknowns: Floats) -> Floats:
        """Lay its unknowns (..., size) on whole fields (..., *shape), with NaN elsewhere."""
        fields = np.full((*unknowns.shape[:-1], math.prod(self.shape)), np.nan)
        fields[..., self.index()] = unknowns
        return fields.reshape(*unknowns.shape[:-1], *self.shape)


@dataclass(frozen=True, eq=False)
class Layer:
    """One quantity at one level.

    Attributes:
        quantity_number, level_number: its place among the layout's quantities, and among the
            levels of its own.
        unknowns: its run of the layout's unknowns.
    """

    quantity: Quantity
    quantity_number: int
    level_number: int
    unknowns: slice

    @property
    def place(self) -> Place:
        return self.quantity.places[self.level_number]

    @property
    def level(self) -> float | None:
        levels = self.quantity.levels
        return None if levels is None else float(levels.values[self.level_number])

    def __str__(self) -> str:
        if (levels := self.quantity.levels) is None:
            return self.quantity.name
        at = f"{self.level:.5g} {levels.units}" if levels.units else f"level {self.level:.5g}"
        return f"{self.quantity.name} at {at}"


def same_horizontal(first: Place, second: Place) -> bool:
    """Whether cells of one number lie at one position, whichever of them are unknowns."""
    if type(first) is not type(second) or first.shape != second.shape:
        return False
    if isinstance(first, Grid) and isinstance(second, Grid) and first.x_axis != second.x_axis:
        return False
    if first.coords is second.coords:
        return True
    pairs = [(first.lat_name, second.lat_name), (first.lon_name, second.lon_name)]
    if any(None in pair for pair in pairs):
        pairs = [(name, name) for name in first.coords if name in second.coords]
        if first.dims != second.dims:
            return False
    return all(
        np.array_equal(
            ours := first.coords[str(a)].values,
            second.coords[str(b)].values,
            ours.dtype.kind == "f",
        )
        for a, b in pairs
    )


def transform_of(place: Place) -> Transform:
    return place._transform


def with_transform(place: Kind, transform: Transform) -> Kind:
    return replace(place, _transform=transform)
