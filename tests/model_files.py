"""Small files as ocean and weather models write them, each built from its format's description."""

from itertools import combinations

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, SphericalVoronoi
from states import days, triangles

from sparsecov.io.fields.background import open_background, unknowns_of

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def read_background(paths, layout, names=(), sel=()):
    return unknowns_of(open_background(paths, layout, names, sel), layout)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def pairs_sharing(rows, count):
    """The pairs of rows that have `count` entries in common."""
    pairs = combinations(range(len(rows)), 2)
    return {(a, b) for a, b in pairs if len({*rows[a]} & {*rows[b]}) == count}


def sides(faces):
    return sorted({tuple(sorted((f[k - 1], f[k]))) for f in faces for k in range(len(f))})


def lon_lat(points):
    x, y, z = np.transpose(points)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def on_sphere():
    points = noise(14, 3)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _global(nodes, faces, centers, dims, names, attrs):
    """A Dataset of a field on faces, nodes and edges, and the positions and links of each."""
    edges = sides(faces)
    places = centers, nodes, nodes[np.array(edges)].mean(axis=1)
    links = pairs_sharing(faces, 2), set(edges), pairs_sharing(edges, 1)
    data, truth = xr.Dataset(coords={"time": days(6)}), {}
    for location, dim, name, points, linked in zip(
        ("face", "node", "edge"), dims, names, places, links, strict=True
    ):
        for angle, values in zip(("lon", "lat"), lon_lat(points), strict=True):
            data[name.format(angle)] = dim, values, attrs
        data[f"on_{location}"] = ("time", dim), noise(6, len(points))
        truth[location] = np.degrees(lon_lat(points)), linked
    return data, truth, np.array(edges)


def mpas():
    """Voronoi cells in radians. Tables count from 1, and only nEdgesOnCell of a row are in use."""
    voronoi = SphericalVoronoi(on_sphere())
    voronoi.sort_vertices_of_regions()
    cells, dims = voronoi.regions, ("nCells", "nVertices", "nEdges")
    names = "{}Cell", "{}Vertex", "{}Edge"
    data, truth, edges = _global(voronoi.vertices, cells, voronoi.points, dims, names, {})
    beside = [[a + b - k for a, b in truth["face"][1] if k in (a, b)] for k in range(len(cells))]
    for name, rows in ("verticesOnCell", cells), ("cellsOnCell", beside):
        padded = [[*row, *[0] * (10 - len(row))] for row in rows]
        data[name] = ("nCells", "maxEdges"), np.array(padded, "i4") + 1
    data["nEdgesOnCell"] = "nCells", [len(cell) for cell in cells]
    data["verticesOnEdge"] = ("nEdges", "TWO"), edges + 1
    return data, truth


def icon():
    """Triangles in radians. Tables count from 1, and have their short dimension first."""
    nodes = on_sphere()
    faces = ConvexHull(nodes).simplices
    dims, names = ("cell", "vertex", "edge"), ("c{}", "v{}", "e{}")
    centers = nodes[faces].mean(axis=1)
    data, truth, edges = _global(nodes, faces, centers, dims, names, {"units": "radian"})
    data["vertex_of_cell"] = ("nv", "cell"), faces.T + 1
    data["edge_vertices"] = ("nc", "edge"), edges.T + 1
    return data, truth


def _coastal():
    nodes, faces = triangles()
    nodes = nodes + [-71, 41]
    fields = {
        "on_node": (("time", "node"), noise(6, len(nodes))),
        "on_face": (("time", "nele"), noise(6, len(faces))),
    }
    truth = {
        "node": (nodes.T, set(sides(faces))),
        "face": (nodes[faces].mean(axis=1).T, pairs_sharing(faces, 2)),
    }
    return xr.Dataset(fields, {"time": days(6)}), truth, faces


def fvcom():
    """Velocities lie at lonc and latc. nv is (three, nele), clockwise, from 1."""
    data, truth, faces = _coastal()
    for location, dim, end in ("node", "node", ""), ("face", "nele", "c"):
        lon, lat = truth[location][0]
        data[f"lon{end}"], data[f"lat{end}"] = (dim, lon, EAST), (dim, lat, NORTH)
        data[f"x{end}"] = data[f"y{end}"] = dim, 0 * lon
    data["nv"] = ("three", "nele"), faces.T[::-1] + 1
    return data, truth


def adcirc():
    """x and y are degrees. element is (nele, nvertex), from 1, and no centers are stored."""
    data, truth, faces = _coastal()
    lon, lat = truth["node"][0]
    data["x"] = "node", lon, {"standard_name": "longitude", **EAST}
    data["y"] = "node", lat, {"standard_name": "latitude", **NORTH}
    data["element"] = ("nele", "nvertex"), faces + 1, {"start_index": 1}
    return data, truth


def cubed_sphere():
    """As GEOS: nf passes for an ensemble's axis, and Xdim and Ydim for degrees."""
    a, b = np.meshgrid(*[np.linspace(-0.7, 0.7, 3)] * 2)
    faces = [np.roll([s + 0 * a, a, b], k, axis=0) for k in range(3) for s in (1, -1)]
    lon, lat = np.degrees(lon_lat(np.moveaxis(faces, 1, -1).reshape(-1, 3))).reshape(2, 6, 3, 3)
    dims, attrs = ("nf", "Ydim", "Xdim"), {"grid_mapping": "cubed_sphere"}
    coords = {
        "time": days(6),
        "lev": ("lev", [850.0, 500], {"units": "hPa"}),
        "nf": ("nf", np.arange(1, 7), {"axis": "e"}),
        "Xdim": ("Xdim", [1.0, 2, 3], EAST),
        "Ydim": ("Ydim", [1.0, 2, 3], NORTH),
        "lons": (dims, lon, EAST),
        "lats": (dims, lat, NORTH),
    }
    return xr.Dataset({"T": (("time", "lev", *dims), noise(6, 2, 6, 3, 3), attrs)}, coords)


def monthly_means(method="time: mean"):
    """As CESM: each of 24 means, near its month's number, is stamped at the end of its bounds."""
    lengths = np.tile([31.0, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], 2)
    ends = np.cumsum(lengths)
    values = np.arange(24)[:, None, None] + 0.01 * noise(24, 2, 3)
    attrs = {"units": "days since 2000-01-01", "calendar": "noleap", "bounds": "time_bnds"}
    return xr.Dataset(
        {
            "TS": (("time", "lat", "lon"), values, {"cell_methods": method}),
            "time_bnds": (("time", "nbnd"), np.column_stack([ends - lengths, ends])),
        },
        {"time": ("time", ends, attrs), "lat": [0.0, 1], "lon": [0.0, 1, 2]},
    )
