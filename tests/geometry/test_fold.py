"""Tripolar grids: the halo is cut, and the stencil joins the cells that truly lie side by side."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from grid_files import saved

import sparsecov
from sparsecov import Graph, InputError
from sparsecov.analysis import ObservationOperator
from sparsecov.geometry.north_fold import find_fold
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.io.fields.opening import open_field
from sparsecov.plot.canvas import canvas_of
from sparsecov.samples.intake.stages import as_field

pytestmark = pytest.mark.filterwarnings("ignore:left out")

NX, NY = 32, 9


def cap(rows, columns, on_row, shift=0.0):
    """Elliptic coordinates about the North Pole, whose foci are the grid's two poles."""
    u = 0.12 * (NY - 1 + (0 if on_row else 0.5) - np.asarray(rows)[:, None])
    z = 0.2 * np.cosh(u + 2j * np.pi * (np.asarray(columns) + shift) / NX)
    return 90 - 2 * np.degrees(np.arctan(np.abs(z))), np.degrees(np.angle(z))


def tripolar(on_row=True, halo_rows=1, halo_columns=1, shift=0.0, n=40):
    """Values that depend on the place alone, so that copies of a cell agree."""
    lat, lon = cap(range(NY + halo_rows), range(-halo_columns, NX + halo_columns), on_row, shift)
    rng = np.random.default_rng(0)
    waves = np.sin(cartesian_km(lat, lon) @ rng.normal(0, 0.01, (3, 60)) + np.arange(60))
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    values = np.moveaxis(waves @ rng.standard_normal((60, n)), -1, 0)
    return xr.DataArray(values, coords, ("time", "y", "x"), "sst")


def true_edges(grid, on_row, shift, radius_squared):
    """From the formula for the positions, carried on beyond the fold."""
    places = grid.pack(np.moveaxis(cartesian_km(*grid.lat_lon()), -1, 0)).T
    lat, lon = cap(range(NY + 4), range(NX), on_row, shift)
    apart = np.linalg.norm(cartesian_km(lat, lon)[:, :, None] - places, axis=-1)
    assert apart.min(axis=-1).max() < 1e-6
    number, edges = apart.argmin(axis=-1), set()
    for y, x, dy, dx in np.ndindex(NY, NX, 4, 7):
        if dy**2 + (dx - 3) ** 2 <= radius_squared:
            edges.add(tuple(sorted((number[y, x], number[y + dy, (x + dx - 3) % NX]))))
    return {edge for edge in edges if edge[0] != edge[1]}


@pytest.mark.parametrize("arranged", ["plain", "flipped", "transposed"])
@pytest.mark.parametrize(
    ("on_row", "halo_rows", "halo_columns", "shift"),
    [(True, 1, 1, 0), (True, 0, 0, 0.5), (True, 2, 2, 0), (False, 1, 1, 0.5), (False, 0, 0, 0.5)],
)
def test_each_place_is_one_variable_joined_to_its_neighbors(
    on_row, halo_rows, halo_columns, shift, arranged
):
    data = tripolar(on_row, halo_rows, halo_columns, shift, n=3)
    data = {"plain": data, "flipped": data[:, ::-1], "transposed": data.T}[arranged]
    grid = as_field(data).grid
    assert grid.periodic and sorted(grid.shape) == [NY, NX]
    assert grid.size == NY * NX - on_row * (NX // 2 - (shift == 0))
    for neighbors, radius_squared in (4, 1), (12, 4), (36, 10):
        edges = set(map(tuple, Graph.from_grid(grid, neighbors).edges.tolist()))
        assert edges == true_edges(grid, on_row, shift, radius_squared)


@pytest.mark.parametrize("top", [60, 85, 87.5, 90])
@pytest.mark.parametrize("n_columns", [8, 12, 72])
def test_an_ordinary_grid_has_no_fold(top, n_columns):
    lon, lat = np.meshgrid(np.arange(n_columns) * 360 / n_columns, np.arange(-top, top + 1, 5))
    assert find_fold(lat, lon, True) is None
    assert find_fold(lat[:, : n_columns // 2], lon[:, : n_columns // 2], False) is None


def test_the_fit_matches_the_samples_across_the_fold_and_the_file_keeps_it(tmp_path):
    data = tripolar()
    model = sparsecov.select_neighbors(data, 4, solver="cg").covariance
    first, second = Graph.from_grid(model.grid, 4).edges.T
    samples = np.cov(model.grid.pack(data).T, bias=True)
    dense = model.matvec(np.eye(model.size))
    np.testing.assert_allclose(dense[first, second], samples[first, second], atol=1e-3)

    sparsecov.save(model, path := tmp_path / "model.nc")
    assert sparsecov.load(path).grid.fold == model.grid.fold is not None
    with netCDF4.Dataset(path, "a") as file:
        assert file.format_version == 1
        file.grid_fold = np.int32([5, 0])
    with pytest.raises(InputError, match="grid_fold"):
        sparsecov.load(path)


def test_observations_and_backgrounds_find_cells_on_the_fold():
    data = tripolar(n=3)
    field = as_field(data)
    lat, lon = (data[name].values[NY - 1 :].ravel() for name in ("nav_lat", "nav_lon"))
    operator = ObservationOperator.from_grid(field.grid, lat, lon)
    expected = data.values[0, NY - 1 :].ravel()
    np.testing.assert_allclose(operator.matrix @ field.to_array()[0], expected, atol=1e-9)
    background = data[0].copy()
    background[-1] = background[:, 0] = background[:, -1] = np.nan  # a halo left unfilled
    np.testing.assert_array_equal(field.grid.pack(background), field.to_array()[0])


def test_a_map_shows_no_land_along_the_fold():
    grid = as_field(tripolar(n=3)).grid
    shown = canvas_of(grid).cell
    assert np.isin(shown[shown >= 0], grid.cell).all()


@pytest.mark.parametrize("request_", ["lat=70:90", "lon=-60:60", "lon=20:120"])
def test_a_region_holds_each_place_once(tmp_path, request_):
    grid = open_field(saved(tripolar(n=3), tmp_path / "orca.nc"), sel=[request_]).grid
    places = grid.pack(np.moveaxis(cartesian_km(*grid.lat_lon()), -1, 0)).T
    assert len(np.unique(places.round(3) + 0.0, axis=0)) == grid.size
