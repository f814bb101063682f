"""The mesh on which a labelled array lies: by UGRID, a model's own names, or bare coordinates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.cf.axes import coordinate_quantity, geographic, role
from sparsecov.errors import InputError
from sparsecov.geometry.carried_mesh import carried_mesh
from sparsecov.geometry.from_xarray import descriptive
from sparsecov.geometry.grid import Coordinate
from sparsecov.geometry.mesh import (
    Location,
    Mesh,
    Topology,
    distinct_pairs,
    face_links,
    in_degrees,
    sides_of,
)
from sparsecov.geometry.sphere import cartesian_km

if TYPE_CHECKING:
    import xarray as xr

Variables = Mapping[Any, "xr.DataArray"]


@dataclass(frozen=True)
class _Description:
    """The names of the variables that make up a mesh; any but `dim` may be absent.

    Attributes:
        points, nodes: the coordinates of the data's points and of the nodes.
        faces, edges, neighbors: tables of each face's nodes, each edge's nodes, and the points
            beside each point.
        counts: how many entries of each row of `faces` and `neighbors` are in use.
        first: the number of the first node, unless a table says.
    """

    location: Location
    points: Sequence[str] = ()
    nodes: Sequence[str] = ()
    faces: str = ""
    edges: str = ""
    neighbors: str = ""
    counts: str = ""
    first: int = 1
    dim: str = ""


_MPAS = "lonCell", "latCell", "xCell", "yCell"
_MPAS_NODES = "lonVertex", "latVertex", "xVertex", "yVertex"
_NODES = "lon", "lat", "x", "y"
_MODELS = (
    _Description("face", _MPAS, _MPAS_NODES, "verticesOnCell", "", "cellsOnCell", "nEdgesOnCell"),
    _Description("edge", ("lonEdge", "latEdge", "xEdge", "yEdge"), edges="verticesOnEdge"),
    _Description("node", (), _MPAS_NODES, "verticesOnCell", counts="nEdgesOnCell"),
    # ICON
    _Description("node", (), ("vlon", "vlat"), "vertex_of_cell"),
    _Description("edge", ("elon", "elat"), edges="edge_vertices"),
    _Description(
        "face", ("clon", "clat"), ("vlon", "vlat"), "vertex_of_cell", "", "neighbor_cell_index"
    ),
    # FVCOM
    _Description("face", ("lonc", "latc", "xc", "yc"), _NODES, "nv"),
    # FVCOM, FESOM and ADCIRC
    *(
        _Description(location, (), _NODES, faces)
        for faces in ("nv", "face_nodes", "elements", "element")
        for location in ("node", "face")
    ),
)


def mesh_of(array: xr.DataArray, variables: Variables, *, by_size: bool = False) -> Mesh | None:
    """The mesh of `array` with every point a variable, or None if `variables` describe none.

    With `by_size` they come from another file, which may call the dimension otherwise.
    """
    if not by_size and (carried := carried_mesh(array)) is not None:
        return carried
    lat, lon = geographic(array, "latitude"), geographic(array, "longitude")
    if lat and lon and len({*array[lat].dims, *array[lon].dims}) == 2:
        return None
    spatial = [str(d) for d in array.dims if role(array, d) not in ("time", "member", "lead")]
    known = {name: variables[name] for name in variables}
    known |= {name: array[name] for name in array.coords if name not in known or not by_size}
    found = [*_by_ugrid(array, known), *_by_model(known), *_by_coordinates(array, known)]
    for by_name in (True, False)[: 1 + by_size]:
        for description in found:
            length = next(
                v.sizes[description.dim] for v in known.values() if description.dim in v.dims
            )
            for dim in spatial:
                if array.sizes[dim] == length > 1 and (dim == description.dim or not by_name):
                    return _mesh(array, dim, description, known)
    return None


def _by_ugrid(array: xr.DataArray, known: Variables) -> Iterator[_Description]:
    meshes = [name for name, v in known.items() if v.attrs.get("cf_role") == "mesh_topology"]
    for name in sorted(meshes, key=lambda name: name != array.attrs.get("mesh")):
        attrs = {key: str(value) for key, value in known[name].attrs.items()}
        faces, edges = (attrs.get(f"{part}_node_connectivity", "") for part in ("face", "edge"))
        whole = _Description(
            "node", (), attrs.get("node_coordinates", "").split(), faces, edges, first=0
        )
        for location in "node", "face", "edge":
            points = attrs.get(f"{location}_coordinates", "").split()
            own = replace(whole, location=location, points=points)
            table = known.get(own.faces if location == "face" else own.edges)
            usual = "" if table is None or location == "node" or table.ndim != 2 else table.dims[0]
            dim = attrs.get(f"{location}_dimension") or _dim_of(points, known) or usual
            if _dim_of(own.nodes, known) and any(dim in v.dims for v in known.values()):
                yield replace(own, dim=str(dim))


def _by_model(known: Variables) -> Iterator[_Description]:
    for model in _MODELS:
        faces = known.get(model.faces)
        if model.points:
            dim = _dim_of(model.points, known)
        elif faces is None or faces.ndim != 2 or not _dim_of(model.nodes, known):
            continue
        elif model.location == "node":
            dim = _dim_of(model.nodes, known)
        else:
            dim = str(faces.dims[int(np.argmax(faces.shape))])
        if dim:
            yield replace(model, dim=dim)


def _by_coordinates(array: xr.DataArray, known: Variables) -> Iterator[_Description]:
    flat = sorted(
        (str(n) for n, v in known.items() if v.ndim == 1), key=lambda n: n not in array.coords
    )
    for dim in dict.fromkeys(known[name].dims[0] for name in flat):
        names = [name for name in flat if known[name].dims == (dim,)]
        if _pair(names, known, by_order=False):
            yield _Description("face", names, dim=str(dim))


def _dim_of(names: Sequence[str], known: Variables) -> str:
    pair = _pair(names, known)
    return "" if pair is None else str(pair[0].dims[0])


def _axis(variable: xr.DataArray) -> str | None:
    """lon, lat, x or y."""
    name, attrs = str(variable.name), variable.attrs
    if variable.ndim != 1 or variable.dtype.kind not in "fiu":
        return None
    plain = {**attrs, "units": ""} if str(attrs.get("units")).startswith("rad") else attrs
    if (quantity := coordinate_quantity(name, plain)) in ("longitude", "latitude"):
        return quantity[:3]
    for angle in "lon", "lat":
        if name in (f"{angle}Cell", f"{angle}Edge", f"{angle}Vertex", f"{angle}c"):
            return angle
        if name in (f"c{angle}", f"e{angle}"):
            return angle
    for axis, word in ("x", "easting"), ("y", "northing"):
        names = axis, word, f"{axis}c", f"{axis}Cell", f"{axis}Edge", f"{axis}Vertex"
        declared = attrs.get("standard_name") == f"projection_{axis}_coordinate"
        if declared or name in names or name in (axis.upper(), word.title()):
            return axis
    return None


def _pair(
    names: Sequence[str], known: Variables, *, by_order: bool = True, angles: bool | None = None
) -> tuple[xr.DataArray, xr.DataArray, bool] | None:
    """x and y among `names`, and whether they are angles, which are preferred."""
    present = [known[name] for name in names if name in known and known[name].ndim == 1]
    axes = {_axis(variable): variable for variable in reversed(present)}
    for x, y in ("lon", "lat"), ("x", "y"):
        fits = x in axes and y in axes and axes[x].dims == axes[y].dims
        # A model run in the plane leaves its latitudes and longitudes at zero.
        if fits and angles in (None, x == "lon") and (axes[x].values.any() or axes[y].values.any()):
            return axes[x], axes[y], x == "lon"
    unnamed = by_order and len(present) == 2 and set(axes) == {None} and not angles
    return (
        (present[0], present[1], False) if unnamed and present[0].dims == present[1].dims else None
    )


def _values(pair: tuple[xr.DataArray, xr.DataArray, bool]) -> Floats:
    return np.column_stack([in_degrees(v) if pair[2] else v.values.astype(float) for v in pair[:2]])


def _mesh(array: xr.DataArray, dim: str, given: _Description, known: Variables) -> Mesh:
    own = _pair(given.points, known)
    corners = _pair(given.nodes, known, angles=own and own[2])
    nodes = None if corners is None else _values(corners)
    faces = _table(given.faces, given, known, None if nodes is None else len(nodes))
    edges = _table(given.edges, given, known, None if nodes is None else len(nodes))
    x, y, angles = pair = own or corners  # type: ignore[misc]
    names, points = [str(x.name), str(y.name)], _values(pair)  # type: ignore[arg-type]
    if own is None and given.location != "node":
        table = faces if given.location == "face" else edges
        if table is None or nodes is None:
            raise InputError(f"the mesh of {array.name} lacks its {given.location}s; give --mesh")
        names = [f"{given.location}_{axis}" for axis in (("lon", "lat") if angles else "xy")]
        points = _middles(nodes, table, angles)
    if faces is None and own is not None and given.location == "face":
        nodes, faces = _from_bounds(own, known)
    if len(points) != array.sizes[dim]:
        raise InputError(f"the mesh has {len(points):,} {given.location}s, but {dim} has not")
    coords = {
        str(name): Coordinate((dim,), np.array(c.values), descriptive(c.attrs))
        for name, c in array.coords.items()
        if c.dims == (dim,) and c.dtype.kind in "fiuU" and (_axis(c) is None or not angles)
    }
    for name, source, values, way in zip(names, (x, y), points.T, ("east", "north"), strict=True):
        units = {"units": f"degrees_{way}"} if angles else {}
        coords[name] = Coordinate((dim,), values.copy(), descriptive(source.attrs) | units)
    beside = _table(given.neighbors, given, known, len(points))
    links = _links(given.location, faces, edges, beside)
    whole = nodes is not None and faces is not None and np.isfinite(nodes).all()
    topology = None
    if links is not None:
        topology = Topology(given.location, links, *((nodes, faces) if whole else (None, None)))
    return Mesh(
        (dim,),
        (len(points),),
        np.arange(len(points)),
        coords,
        names[0],
        names[1],
        angles,
        topology,
        None if array.name is None else str(array.name),
        descriptive(array.attrs),
    )


def _table(name: str, given: _Description, known: Variables, count: int | None) -> Indices | None:
    """A table of connections (rows, entries), from 0, with -1 for unused entries at the end."""
    if name not in known or known[name].ndim != 2:
        return None
    table = known[name]
    across = table.dims[1] == given.dim or (given.dim != table.dims[0] and np.argmax(table.shape))
    raw = np.nan_to_num((table.values.T if across else table.values).astype(float), nan=-1)
    first = int(table.attrs.get("start_index", given.first))
    used = (raw >= first) & (raw != table.attrs.get("_FillValue", -1))
    if given.counts in known:
        used &= np.arange(raw.shape[1]) < known[given.counts].values[:, None]
    if count is not None and (highest := raw[used].max(initial=0)) >= count + first:
        if name != given.neighbors or highest > count + first:  # MPAS marks land with count + 1
            raise InputError(
                f"{name} refers to number {highest:.0f}, but the mesh has {count:,}, counted from "
                f"{first}; mend its start_index or _FillValue attribute"
            )
        used &= raw < highest
    numbers = np.where(used, raw - first, -1).astype(np.int64)
    return np.take_along_axis(numbers, np.argsort(~used, axis=1, kind="stable"), axis=1)


def _middles(nodes: Floats, table: Indices, angles: bool) -> Floats:
    positions = cartesian_km(nodes[:, 1], nodes[:, 0]) if angles else nodes
    used = (table >= 0)[..., None]
    middle = (positions[table] * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    if not angles:
        return middle
    x, y, z = middle.T
    lon, near = np.degrees(np.arctan2(y, x)), nodes[table[:, 0], 0]
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.column_stack([near + (lon - near + 180) % 360 - 180, lat])


def _from_bounds(
    pair: tuple[xr.DataArray, xr.DataArray, bool], known: Variables
) -> tuple[Floats, Indices] | tuple[None, None]:
    """Nodes and faces from each cell's corners, as CF and CDO write them."""
    corners = []
    for axis in pair[:2]:
        bounds = known.get(axis.attrs.get("bounds") or axis.encoding.get("bounds"))
        if (
            bounds is None
            or bounds.ndim != 2
            or bounds.shape[0] != axis.size
            or bounds.shape[1] < 3
        ):
            return None, None
        corners.append(in_degrees(bounds.assign_attrs(axis.attrs)) if pair[2] else bounds.values)
    flat = np.stack(corners, axis=-1).reshape(-1, 2).astype(np.float64)
    if not np.isfinite(flat).all():
        return None, None
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    # One corner may be written as 0° and as 360°, in single precision.
    positions = cartesian_km(flat[:, 1], flat[:, 0]) if pair[2] else flat
    around = positions.reshape(pair[0].size, -1, positions.shape[1])
    reach = 1e-2 * np.ptp(around, axis=1).max(axis=1).min()
    same = KDTree(positions).query_pairs(reach, output_type="ndarray").T
    joined = coo_array((np.ones(same.shape[1]), tuple(same)), shape=(len(flat), len(flat)))
    node = csgraph.connected_components(joined, directed=False)[1].astype(np.int64)
    return flat[np.unique(node, return_index=True)[1]], node.reshape(pair[0].size, -1)


def _links(
    location: Location, faces: Indices | None, edges: Indices | None, beside: Indices | None
) -> Indices | None:
    if beside is not None:
        rows = np.arange(len(beside)).repeat(beside.shape[1])
        return distinct_pairs(np.column_stack([rows, beside.ravel()]))
    if location == "face":
        return None if faces is None else face_links(faces)
    if location == "node":
        pairs = edges if faces is None else sides_of(faces)[0]
        return None if pairs is None else distinct_pairs(pairs)
    if edges is None:
        return None
    from scipy.sparse import csr_array

    rows, ends = np.nonzero(edges >= 0)
    incidence = csr_array((np.ones(len(rows)), (rows, edges[rows, ends])))
    return distinct_pairs(np.column_stack((incidence @ incidence.T).nonzero()))
