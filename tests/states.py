"""Small states and meshes, as the models that make them write them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

from sparsecov import DenseCovariance
from sparsecov.covariance.base import copy_with
from sparsecov.samples.intake.stages import as_field

OBSERVATIONS = pd.DataFrame(
    {
        "variable": ["temp", "ssh", "salt", "TEMP"],
        "level": [10.0, np.nan, 30.0, 5.0],
        "lat": [41.5, 42.0, 43.2, 43.0],
        "lon": [13.0, 12.5, 13.7, 10.0],
        "value": [11.0, 0.3, 35.02, 9.5],
    }
)
SIGMAS = ["--sigma-o", "temp=0.5", "--sigma-o", "salt=0.02,ssh=0.1"]
DEPTHS = np.array([5.0, 15.0, 40.0])


def days(count):
    return np.datetime64("2001-01-01", "ns") + np.arange(count) * np.timedelta64(1, "D")


def ocean(n_samples=80, shape=(5, 6), seed=0):
    """temp and salt on three levels over a rising floor, and ssh; all correlated."""
    rng = np.random.default_rng(seed)
    common = gaussian_filter(rng.standard_normal((n_samples, 3, *shape)), (0, 1, 1, 1))
    wet = np.arange(shape[1]) >= np.arange(3)[:, None, None] + np.zeros((shape[0], 1))
    wet[:, 0, -1] = False

    def noisy(scale):
        return np.where(wet, scale * (common + 0.1 * rng.standard_normal(common.shape)), np.nan)

    dims = ("time", "depth", "lat", "lon")
    return xr.Dataset(
        {
            "temp": (dims, 10 + noisy(4), {"units": "K"}),
            "salt": (dims, 35 - noisy(0.2), {"units": "1e-3"}),
            "ssh": (("time", "lat", "lon"), noisy(1)[:, 0], {"units": "m"}),
        },
        {
            "time": days(n_samples),
            "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
            "lat": ("lat", 40.0 + np.arange(shape[0]), {"units": "degrees_north"}),
            "lon": ("lon", 10.0 + np.arange(shape[1]), {"units": "degrees_east"}),
        },
    )


def triangles(side=6, seed=0):
    """Nodes (n, 2) in a unit square and their triangles, with a pier cut in from the south."""
    rng = np.random.default_rng(seed)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
    inner = ((nodes > 0) & (nodes < 1)).all(axis=1)
    nodes[inner] += rng.uniform(-0.15, 0.15, (inner.sum(), 2)) / side
    faces = Delaunay(nodes).simplices
    x, y = nodes[faces].mean(axis=1).T
    return nodes, faces[~((np.abs(x - 0.5) < 0.5 / (side - 1)) & (y < 0.6))]


def smooth_at(points, n_samples, length=0.3, seed=0):
    squares = np.square(points[:, None] - points).sum(-1)
    matrix = np.exp(-squares / (2 * length**2)) + 0.1 * np.eye(len(points))
    return np.random.default_rng(seed).standard_normal((n_samples, len(points))) @ (
        np.linalg.cholesky(matrix).T
    )


def ugrid(n_samples=80, *, geographic=True, start_index=0):
    """zeta on the nodes and speed on the faces of `triangles`, by the UGRID conventions."""
    nodes, faces = triangles()
    values = smooth_at(np.vstack([nodes, nodes[faces].mean(axis=1)]), n_samples)
    if geographic:
        x, y = 10 + nodes[:, 0], 40 + nodes[:, 1]
        x_attrs, y_attrs = {"standard_name": "longitude"}, {"standard_name": "latitude"}
    else:
        x, y = 5e5 + 1e4 * nodes[:, 0], 4e6 + 1e4 * nodes[:, 1]
        x_attrs, y_attrs = ({"standard_name": f"projection_{k}_coordinate"} for k in "xy")
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "node_x node_y",
        "face_node_connectivity": "corners",
    }
    on = {k: {"mesh": "mesh", "location": k, "units": "m"} for k in ("node", "face")}
    return xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "node_x": ("node", x, x_attrs),
            "node_y": ("node", y, y_attrs),
            "corners": (("face", "three"), faces + start_index, {"start_index": start_index}),
            "zeta": (("time", "node"), values[:, : len(nodes)], on["node"]),
            "speed": (("time", "face"), values[:, len(nodes) :], on["face"]),
        },
        {"time": days(n_samples)},
    )


def model_of(data):
    field = as_field(data)
    samples = field.to_array()
    matrix = np.cov(samples.T)
    dense = DenseCovariance(0.9 * matrix + 0.1 * np.diag(matrix.diagonal()), mean=samples.mean(0))
    return copy_with(dense, layout=field.layout)
