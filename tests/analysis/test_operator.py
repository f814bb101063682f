import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from sparsecov import Grid, InputError
from sparsecov.analysis import ObservationOperator, geostrophic_balance, super_observations
from sparsecov.geometry.grid import Coordinate
from sparsecov.geometry.sphere import cartesian_km

LAT = np.array([-30.0, -18, -10, 0, 5, 20, 30])
from_grid = ObservationOperator.from_grid


def ocean(lat, lon):
    return Grid.from_mask(np.ones((len(lat), len(lon))), lat=lat, lon=lon)


def smooth(lat, lon):
    return np.sin(np.radians(lon)) * np.cos(np.radians(2 * lat)) + lat / 40


def rotated(mask):
    row, column = np.indices(mask.shape)
    return Grid.from_mask(mask, lat=20 + row + 0.4 * column, lon=(355 + column - 0.4 * row) % 360)


@pytest.mark.parametrize("lat", [LAT, LAT[::-1]])
@pytest.mark.parametrize(
    "lon",
    [np.arange(*ends, 20.0) for ends in [(0, 360), (-180, 180), (20, 380), (0, 361)]]
    + [np.arange(340.0, -1, -20)],
)
def test_global_bilinear_is_scipys_in_any_convention(lat, lon):
    rng = np.random.default_rng(0)
    where = rng.uniform(-30, 30, 300), rng.uniform(-360, 720, 300)
    closed = np.arange(0.0, 361, 20)
    reference = RegularGridInterpolator((LAT, closed), smooth(LAT[:, None], closed))
    operator = from_grid(ocean(lat, lon), *where)
    assert operator.used.all()
    found = operator.matrix @ smooth(lat[:, None], lon).ravel()
    assert_allclose(found, reference((where[0], where[1] % 360)), atol=1e-12)


@pytest.mark.parametrize("lon", [[340, 350, 0, 10], [-20, -10, 0, 10], [0, 10, 340, 350]])
def test_region_across_the_seam(lon):
    operator = from_grid(ocean(LAT, lon), [0, 0, 0, 0, 0, 31], [355, -20, 10, 11, 180, 0])
    assert_array_equal(operator.outside, [0, 0, 0, 1, 1, 1])
    east = np.tile((np.array(lon) + 180) % 360 - 180, len(LAT))
    assert_allclose(operator.matrix @ east, [-5, -20, 10])


def test_longitude_may_be_the_first_dimension():
    lon = np.arange(0.0, 50, 10)
    coords = {"lat": Coordinate(("lat",), LAT), "lon": Coordinate(("lon",), lon)}
    grid = Grid(("lon", "lat"), (5, 7), np.arange(35), coords, "lat", "lon", x_axis=0)
    found = from_grid(grid, [2.0, -11], [13.0, 38]).matrix @ np.outer(lon, LAT).ravel()
    assert_allclose(found, [26, -418])


def test_edges_survive_single_precision():
    axis = np.array([40.1, 40.2, 40.3], dtype=np.float32)
    assert from_grid(ocean(axis, axis + 300), [40.1, 40.3], [340.1, 340.3]).used.all()


def test_land_is_counted_and_its_weight_shared():
    grid = Grid.from_mask([[1, 1], [1, 0]], lat=[0, 1], lon=[0, 1])
    operator = from_grid(grid, [0.25, 0.75, 1, 5], [0.25, 0.75, 0.5, 0])
    assert (operator.n_on_land, operator.n_outside) == (1, 1)
    assert_allclose(operator.matrix.toarray(), [[0.6, 0.2, 0.2], [0, 0, 1]])
    assert "1 outside, 1 on land" in repr(operator)


def test_curvilinear_grid_takes_the_nearest_cell_up_to_half_a_cell_outside():
    rng = np.random.default_rng(1)
    mask = rng.random((9, 12)) < 0.8
    grid = rotated(mask)
    row, column = rng.uniform(-4, 13, 1500), rng.uniform(-4, 16, 1500)
    lat, lon = 20 + row + 0.4 * column, -5 + column - 0.4 * row
    operator = from_grid(grid, lat, lon)
    beyond = np.maximum(abs(row - 4) - 4, abs(column - 5.5) - 5.5)
    assert operator.outside[beyond > 0.65].all() and not operator.outside[beyond < 0.35].any()
    centers = cartesian_km(*grid.lat_lon()).reshape(-1, 3)
    nearest = np.linalg.norm(cartesian_km(lat, lon)[:, None] - centers, axis=2).argmin(axis=1)
    assert_array_equal(grid.cell[operator.matrix.indices], nearest[operator.used])
    assert_array_equal(operator.on_land, ~operator.outside & ~mask.flat[nearest])


def test_nearest_cell_covers_the_globe_with_its_seam_and_poles():
    rng = np.random.default_rng(2)
    for lat in np.arange(-90.0, 91, 10), np.arange(-85.0, 90, 10):
        where = rng.uniform(-90, 90, 2000), rng.uniform(0, 360, 2000)
        assert from_grid(ocean(lat, np.arange(0, 360, 10)), *where, method="nearest").used.all()


def test_cells_without_coordinates_are_no_part_of_the_domain():
    lat, lon = (np.array(a) for a in rotated(np.ones((9, 12))).lat_lon())
    hole = lat[4, 5], lon[4, 5]
    lat[2:7, 3:8] = np.nan
    grid = Grid.from_mask(np.isfinite(lat), lat=lat, lon=lon)
    assert_array_equal(from_grid(grid, [hole[0], 20], [hole[1], 355]).outside, [1, 0])


def test_linear_interpolation_is_numpys():
    axis, values = np.array([9.0, 4, 3, 0]), np.array([1.0, -2, 5, 7])
    points = np.linspace(-3, 12, 31)
    operator = ObservationOperator.from_axis(axis, points)
    assert_array_equal(operator.used, (points >= 0) & (points <= 9))
    expected = np.interp(points[operator.used], axis[::-1], values[::-1])
    assert_allclose(operator.matrix @ values, expected, atol=1e-12)
    wrapped = ObservationOperator.from_axis(axis, points, period=10).matrix @ values
    assert_allclose(wrapped, np.interp(points, axis, values, period=10), atol=1e-12)


def test_levels_make_it_trilinear():
    lon, levels = np.arange(0.0, 50, 10), np.array([850.0, 500, 300])
    flat = from_grid(ocean(LAT, lon), [2, 50, 7, -11], [13, 0, 9, 38])
    operator = flat.on_levels(levels, [400, 500, 200, 850])
    assert_array_equal(operator.outside, [0, 1, 1, 0])
    state = levels[:, None, None] * LAT[:, None] * lon
    assert_allclose(operator.matrix @ state.ravel(), [400 * 2 * 13, -850 * 11 * 38])


def test_every_operator_passes_the_adjoint_test():
    rng = np.random.default_rng(3)
    mask = rng.random((7, 12)) < 0.8
    regular = Grid.from_mask(mask, lat=LAT[::-1], lon=np.arange(0, 360, 30), periodic=True)
    lat, lon = rng.uniform(19, 31, 60), rng.uniform(-10, 10, 60)
    matrices = [
        from_grid(regular, lat, lon).matrix,
        from_grid(regular, lat, lon, method="nearest").matrix,
        from_grid(rotated(mask), lat, lon).matrix,
        from_grid(regular, lat, lon).on_levels([0, 1, 2], rng.uniform(0, 2, 60)).matrix,
        ObservationOperator.from_axis(LAT, lat, period=70).matrix,
        super_observations(lat, lon, lat, error_variance=lat, spacing_km=500).weights,
        geostrophic_balance(regular),
    ]
    for matrix in matrices:
        y, x = (rng.standard_normal(length) for length in matrix.shape)
        assert matrix.nnz
        assert_allclose((matrix @ x) @ y, x @ (matrix.T @ y), rtol=1e-11)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: from_grid(ocean(LAT, LAT), [120], [0]), "swapped"),
        (lambda: from_grid(ocean(LAT, LAT), [0, 1], [0]), "equally long"),
        (lambda: from_grid(ocean(LAT, LAT), [np.nan], [0]), "NaN"),
        (lambda: from_grid(None, [0], [0]), "needs a Grid"),
        (lambda: from_grid(Grid.from_mask(np.ones((2, 2))), [0], [0]), "no latitude"),
        (lambda: from_grid(rotated(np.ones((3, 3))), [0], [0], method="bilinear"), "curvilinear"),
        (lambda: ObservationOperator.from_axis([0, 1, 1], [0]), "distinct"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
