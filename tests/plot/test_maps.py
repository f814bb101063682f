"""Each value is drawn at its own place, however the grid is stored."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import LogNorm

from sparsecov import Grid, InputError
from sparsecov.geometry.grid import Coordinate
from sparsecov.plot.figures import new_figure, plain, save_figure, with_units
from sparsecov.plot.maps import draw_map, mark_points

LAT, LON = np.arange(-20.0, 21, 5), np.arange(-30.0, 31, 5)


def rectilinear(lat=LAT, lon=LON):
    land = (lat[:, None] == 10) & (lon % 360 == 20)
    return Grid.from_mask(~land, lat=lat, lon=lon)


def transposed(grid):
    cell = np.flatnonzero(grid.mask.T)
    return replace(grid, dims=grid.dims[::-1], shape=grid.shape[::-1], cell=cell, x_axis=0)


def curvilinear(grid):
    lat, lon = grid.lat_lon()
    return Grid.from_mask(grid.mask, lat=lat, lon=lon)


GRIDS = {
    "plain": rectilinear(),
    "descending": rectilinear(LAT[::-1], LON[::-1]),
    "across the seam": rectilinear(lon=LON % 360),
    "global from 20": rectilinear(lon=np.arange(20.0, 380, 5)),
    "transposed": transposed(rectilinear(LAT[::-1])),
    "curvilinear": curvilinear(rectilinear(lon=LON % 360)),
    "curvilinear and global": curvilinear(rectilinear(lon=(np.arange(0.0, 360, 5) + 100) % 360)),
}


def drawn(grid, values, **options):
    return draw_map(grid, values, ax=new_figure(4, 3).add_subplot(), **options)


def value_at(mesh, x, y):
    corners = mesh.get_coordinates()
    assert corners[0, 0, 0] < x < corners[0, -1, 0] and corners[0, 0, 1] < y < corners[-1, 0, 1]
    row, column = np.searchsorted(corners[:, 0, 1], y), np.searchsorted(corners[0, :, 0], x)
    return mesh.get_array()[row - 1, column - 1]


@pytest.mark.parametrize("name", GRIDS)
def test_values_land_and_marks_are_in_their_places(name):
    grid = GRIDS[name]
    lat, lon = (degrees.flat[grid.cell] for degrees in grid.lat_lon())
    ax = drawn(grid, 1000 * lat + lon % 360)
    values, land = ax.collections
    marks = mark_points(ax, grid, [-16, 19, 1, 11], [-24, 31, 359, 21]).get_offsets()
    assert [value_at(values, *mark) for mark in marks[:3]] == [-15000 + 335, 20000 + 30, 0]
    assert value_at(values, *marks[3]) is np.ma.masked
    assert value_at(land, *marks[3]) == 0 and value_at(land, *marks[0]) is np.ma.masked
    assert "global" in name or np.ptp(ax.get_xlim()) < 75


def test_beyond_a_tilted_grid_there_is_neither_value_nor_land():
    j, i = np.mgrid[:10, :10].astype(float)
    lat, lon = i + j, i - j
    lat[0, 0] = lon[0, 0] = np.nan
    grid = Grid.from_mask(np.isfinite(lat), lat=lat, lon=lon)
    values, land = drawn(grid, grid.pack(lat)).collections
    assert value_at(values, 0.1, 8.1) == 8
    assert value_at(values, 8, 16) is value_at(land, 8, 16) is np.ma.masked


def test_grids_without_latitudes_use_their_own_axes():
    grid = Grid.from_mask(np.ones((1, 3)))
    assert value_at(drawn(grid, [5, 6, 7]).collections[0], 2, 0) == 7
    ax = drawn(
        replace(grid, coords={"x": Coordinate(("x",), LAT[2::-1], {"units": "m"})}), [5, 6, 7]
    )
    assert (ax.get_xlabel(), value_at(ax.collections[0], -10, 0)) == ("x (m)", 5)


def test_colors_suit_the_quantity():
    grid = GRIDS["plain"]
    ramp = np.linspace(-1, 3, grid.size)

    def mesh(values, **options):
        return drawn(grid, values, **options).collections[0]

    assert mesh(ramp, scale="signed").norm(0) == 0.5
    assert mesh(0 * ramp, scale="signed").norm(0) == 0.5
    assert mesh(ramp / 9, scale="correlation").get_clim() == (-1, 1)
    assert isinstance(mesh(10**ramp).norm, LogNorm)
    assert mesh(10**ramp, vmin=0, vmax=2).get_clim() == (0, 2)
    assert np.ptp(mesh(1 + 1e-14 * ramp).get_clim()) > 0.1


def test_users_text_is_drawn_literally(tmp_path):
    text = r"US$ \nonsense{ per $"
    assert plain(plain(text)) == plain(text)
    grid = GRIDS["plain"]
    ax = drawn(grid, np.ones(grid.size), title=f"{text}\x1b", label=with_units("cost", text))
    save_figure(ax.figure, tmp_path / "map.svg")
    assert "\x1b" not in (tmp_path / "map.svg").read_text()
    assert ax.get_title() == r"US\$ \nonsense{ per \$ "


@pytest.mark.parametrize(
    ("units", "label"),
    [("K", "v (K²)"), ("degC", "v (°C²)"), ("m**2", "v [(m²)²]"), ("1", "v"), (None, "v")],
)
def test_squared_units(units, label):
    assert with_units("v", units, power=2) == label


def test_a_failed_drawing_leaves_the_old_figure(tmp_path):
    (path := tmp_path / "old.png").write_bytes(b"old")
    figure = new_figure(1, 1)
    figure.suptitle(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(figure, path)
    with pytest.raises(InputError, match=r"\.png"):
        save_figure(figure, tmp_path / "figure.nc")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
