"""A mesh in a DataArray's coordinates, where it outlasts arithmetic and a choice of times.

A DataArray has no room for tables on other dimensions, so they are attributes of one coordinate.
"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov.errors import InputError
from sparsecov.geometry.from_xarray import descriptive
from sparsecov.geometry.grid import Coordinate
from sparsecov.geometry.mesh import Mesh, Topology

if TYPE_CHECKING:
    import xarray as xr

_POINT = "mesh_point"


def carrying(array: xr.DataArray, mesh: Mesh) -> xr.DataArray:
    """`array` with the mesh's coordinates, and the one from which `carried_mesh` rebuilds it."""
    names = [mesh.x_name, mesh.y_name, mesh.geographic, list(mesh.coords)]
    attrs: dict[str, Any] = {"n_points": mesh.shape[0], "mesh_coordinates": json.dumps(names)}
    if (topology := mesh.topology) is not None:
        attrs |= {"location": topology.location, "links": topology.links.ravel()}
        if topology.nodes is not None and topology.faces is not None:
            attrs |= {"nodes": topology.nodes.ravel(), "faces": topology.faces.ravel()}
            attrs["n_corners"] = topology.faces.shape[1]
    coords = {name: (c.dims, c.values, c.attrs) for name, c in mesh.coords.items()}
    return array.assign_coords({**coords, _POINT: (mesh.dims, np.arange(mesh.shape[0]), attrs)})


def carried_mesh(array: xr.DataArray) -> Mesh | None:
    """The mesh that `carrying` gave the array, if any."""
    point = array.coords.get(_POINT)
    if point is None or "mesh_coordinates" not in point.attrs:
        return None
    attrs, cells = point.attrs, np.arange(point.attrs["n_points"])
    x_name, y_name, geographic, names = json.loads(attrs["mesh_coordinates"])
    if not np.array_equal(point.values, cells) or not {x_name, y_name} <= set(array.coords):
        raise InputError(
            f"{array.name} no longer has all the points and coordinates of its mesh, in order; "
            "leave points out with .where(), or with the sel or mask of open_field"
        )
    topology = None
    if "links" in attrs:
        nodes = faces = None
        if "faces" in attrs:
            nodes = attrs["nodes"].reshape(-1, 2)
            faces = attrs["faces"].reshape(-1, attrs["n_corners"])
        topology = Topology(attrs["location"], attrs["links"].reshape(-1, 2), nodes, faces)
    dims = (str(point.dims[0]),)
    coords = {
        name: Coordinate(dims, np.array(array[name].values), descriptive(array[name].attrs))
        for name in names
        if name in array.coords
    }
    name, about = None if array.name is None else str(array.name), descriptive(array.attrs)
    return Mesh(
        dims, (len(cells),), cells, coords, x_name, y_name, geographic, topology, name, about
    )
