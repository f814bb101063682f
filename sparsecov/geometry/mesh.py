"""A list of points or cells in no order, and which of them are variables."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Coordinate
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.sphere import cartesian_km

Location = Literal["node", "face", "edge"]

_KM = dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1e-3)
_KM |= dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1.0)


@dataclass(frozen=True, eq=False)
class Topology:
    """How the points of a mesh hang together.

    Attributes:
        location: whether the points are the mesh's nodes, or the middles of its faces or edges.
        links: the pairs (links, 2) of points that touch.
        nodes: each node's x and y (nodes, 2), in the points' own coordinates, or None.
        faces: each face's nodes in turn (faces, corners), padded with -1, or None.
    """

    location: Location
    links: Indices
    nodes: Floats | None = None
    faces: Indices | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """As a `Grid`, along one dimension.

    Attributes:
        cell: each variable's index along that dimension, ascending.
        x_name, y_name: which of `coords` place the points.
        geographic: whether those are longitude and latitude in degrees, or else projected.
        topology: None for a bare list of points.
    """

    dims: tuple[str]
    shape: tuple[int]
    cell: Indices
    coords: dict[str, Coordinate]
    x_name: str
    y_name: str
    geographic: bool
    topology: Topology | None = None
    name: str | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    _transform: Transform = field(default=Transform(), kw_only=True)

    @property
    def size(self) -> int:
        return len(self.cell)

    @property
    def lat_name(self) -> str | None:
        return self.y_name if self.geographic else None

    @property
    def lon_name(self) -> str | None:
        return self.x_name if self.geographic else None

    @property
    def km_per_unit(self) -> float | None:
        """Of projected coordinates, if known. CF's are in metres unless they say otherwise."""
        attrs = self.coords[self.x_name].attrs
        usual = "m" if attrs.get("standard_name") == "projection_x_coordinate" else ""
        return _KM.get(str(attrs.get("units", usual)).strip().lower())

    def x_y(self) -> tuple[Floats, Floats]:
        """The coordinates of every point, variable or not."""
        x, y = (np.asarray(self.coords[n].values, np.float64) for n in (self.x_name, self.y_name))
        return x, y

    def lat_lon(self) -> tuple[Floats, Floats]:
        if not self.geographic:
            raise InputError(
                f"the mesh has the projected coordinates {self.x_name} and {self.y_name}, and no "
                "latitude and longitude; give it those, or use a method that needs none"
            )
        return self.x_y()[::-1]

    def cartesian(self, x: Floats, y: Floats) -> Floats:
        """Positions (..., 3) on the Earth or (..., 2) in the plane; in km where that is known."""
        if self.geographic:
            return cartesian_km(y, x)
        return np.stack([x, y], axis=-1) * (self.km_per_unit or 1.0)

    def __repr__(self) -> str:
        kind = "point" if self.topology is None else self.topology.location
        return f"Mesh({self.shape[0]} {kind}s; {self.size} variables)"


def in_degrees(angle: Any) -> Floats:
    """The values of a DataArray. MPAS and ICON write radians, and do not always say so."""
    usual = "rad" if re.fullmatch(r"l(at|on)(Cell|Edge|Vertex)", str(angle.name)) else ""
    values = np.asarray(angle.values, dtype=np.float64)
    radians = str(angle.attrs.get("units", usual)).lower().startswith("rad")
    return np.degrees(values) if radians else values


def sides_of(faces: Indices) -> tuple[Indices, Indices]:
    """Every side of every face, as its two nodes (sides, 2) in ascending order, and its face."""
    following = np.roll(faces, -1, axis=1)
    following = np.where(following < 0, faces[:, :1], following)
    real = (faces >= 0) & (faces != following)
    return np.sort(np.column_stack([faces[real], following[real]]), axis=1), np.nonzero(real)[0]


def distinct_pairs(pairs: Indices) -> Indices:
    """Each pair once, the smaller first, without loops and without those that have a -1."""
    low, high = np.sort(pairs.astype(np.int64).reshape(-1, 2), axis=1).T
    span = int(high.max(initial=0)) + 1
    return np.column_stack(
        np.divmod(np.unique((low * span + high)[(low >= 0) & (low < high)]), span)
    )


def face_links(faces: Indices) -> Indices:
    """The pairs of faces that share a side."""
    sides, face = sides_of(faces)
    order = np.lexsort(sides.T)
    shared = np.flatnonzero((sides[order[1:]] == sides[order[:-1]]).all(axis=1))
    return distinct_pairs(np.column_stack([face[order[shared]], face[order[shared + 1]]]))
