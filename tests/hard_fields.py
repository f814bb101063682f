"""Seeded fields without the white noise that makes a covariance easy to estimate.

Each generator takes `(n_samples, side, *, n_truths, seed)` and gives a `Case`. Grids have about
side × side cells, and meshes as many nodes.
"""

from functools import wraps
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter, zoom

FIELDS = {}
_NORTH, _EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


class Case(NamedTuple):
    """Samples to fit, and further independent ones. Both are DataArrays, or both Datasets."""

    training: xr.DataArray | xr.Dataset
    truths: xr.DataArray | xr.Dataset


def _generator(draw):
    @wraps(draw)
    def generate(n_samples=30, side=16, *, n_truths=10, seed=0):
        drawn = draw(np.random.default_rng(seed), n_samples + n_truths, side)
        days = np.arange(n_samples + n_truths) * np.timedelta64(1, "D")
        drawn = drawn.assign_coords(time=np.datetime64("2001-01-01", "ns") + days)
        return Case(drawn.isel(time=slice(n_samples)), drawn.isel(time=slice(n_samples, None)))

    FIELDS[draw.__name__] = generate
    return generate


def _smoothed(rng, count, shape, widths=(2, 6, 18)):
    """White noise smoothed over each of `widths` cells and summed, with unit variance."""
    total = np.zeros((count, *shape))
    for width in widths:
        part = gaussian_filter(rng.standard_normal(total.shape), (0, width, width))
        total += part / part.std()
    return total / total.std()


def _on_grid(values, name="t"):
    """Square cells of at most half a degree, about the equator."""
    rows, columns = values.shape[-2:]
    step = min(0.5, 40 / max(rows, columns))
    coords = {
        "lat": ("lat", step * (np.arange(rows) - rows // 2), _NORTH),
        "lon": ("lon", 10 + step * np.arange(columns), _EAST),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name=name)


@_generator
def smooth(rng, count, side):
    return _on_grid(_smoothed(rng, count, (side, side)))


@_generator
def oversampled(rng, count, side):
    """A field of a quarter of the resolution, zoomed by cubic splines."""
    coarse = _smoothed(rng, count, (max(side // 4, 2),) * 2, (1, 3))
    return _on_grid(np.stack([zoom(each, side / len(each), order=3) for each in coarse]))


@_generator
def truncated(rng, count, side):
    """No wave is shorter than eight cells."""
    waves = dctn(_smoothed(rng, count, (side, side), (1, 4)), axes=(1, 2))
    waves[:, np.hypot(*np.ogrid[:side, :side]) > side / 4] = 0
    return _on_grid(idctn(waves, axes=(1, 2)))


@_generator
def packed(rng, count, side):
    """Rounded to half a standard deviation, so that neighbours are often equal."""
    return _on_grid(280 + np.round(2 * _smoothed(rng, count, (side, side))) / 2)


@_generator
def thin_layers(rng, count, side):
    """A state of three levels that differ by a millionth of their spread."""
    common = _smoothed(rng, count, (side, side))
    levels = [_on_grid(common + 1e-6 * _smoothed(rng, count, (side, side))) for _ in range(3)]
    depth = ("depth", [1.0, 1.1, 1.2], {"units": "m", "positive": "down"})
    layers = xr.concat(levels, "depth").assign_coords(depth=depth)
    return layers.transpose("time", ...).to_dataset()


@_generator
def one_cell_wide(rng, count, side):
    return _on_grid(_smoothed(rng, count, (1, side**2)))


@_generator
def two_cells_wide(rng, count, side):
    return _on_grid(_smoothed(rng, count, (side**2 // 2, 2)))


@_generator
def uneven_mesh(rng, count, side):
    """Nodes whose distances from a harbour range from 100 m to 500 km, evenly in the logarithm."""
    radius, angle = 5 * 10 ** rng.uniform(-3.7, 0, side**2), rng.uniform(0, 2 * np.pi, side**2)
    nodes = radius * np.stack([np.cos(angle), np.sin(angle)])
    waves = rng.standard_normal((200, 2)) / rng.choice([1.0, 3.0], (200, 1))
    modes = np.cos(waves @ nodes + rng.uniform(0, 2 * np.pi, (200, 1))) / 10
    coords = {"lat": ("node", nodes[1], _NORTH), "lon": ("node", 10 + nodes[0], _EAST)}
    values = rng.standard_normal((count, 200)) @ modes
    return xr.DataArray(values, coords, ("time", "node"), name="t")


def _rain(rng, count, side):
    """Zero for 70% of the time in the west, and nearly always in the east."""
    threshold = np.linspace(0.5, 2.5, side)
    return np.maximum(_smoothed(rng, count, (side, side), (2, 6)) - threshold, 0)


@_generator
def mostly_zero(rng, count, side):
    return _on_grid(_rain(rng, count, side), "rain")


@_generator
def mostly_round_off(rng, count, side):
    """The same, with what a model's arithmetic leaves in place of zero."""
    rain = _rain(rng, count, side)
    return _on_grid(rain + 1e-14 * rng.standard_normal(rain.shape), "rain")
