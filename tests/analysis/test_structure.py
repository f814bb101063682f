"""Structured background covariances, and covariances from an ensemble."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import check_covariance

import sparsecov
from sparsecov import DenseCovariance, DiagonalCovariance, Grid, InputError, SparsePrecision
from sparsecov.analysis import (
    BalancedCovariance,
    ObservationOperator,
    ScaledCovariance,
    SeparableCovariance,
    ensemble_covariances,
    geostrophic_balance,
    optimal_interpolation,
    regression_balance,
)
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.lowrank import LowRankCovariance
from sparsecov.covariance.tapered import TaperedCovariance
from sparsecov.geometry.sphere import cartesian_km

RNG = np.random.default_rng(0)
GRID = Grid.from_mask(RNG.random((4, 5)) < 0.9, lat=np.arange(40, 44), lon=np.arange(5))
N = GRID.size
PARTS = {
    "isotropic": IsotropicCovariance(Correlation("soar", 90), RNG.uniform(1, 2, N), grid=GRID),
    "precision": SparsePrecision(2.2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1), grid=GRID),
    "wide root": LowRankCovariance(RNG.standard_normal((3, N)), 0.5, mean=np.arange(N), grid=GRID),
}
every_part = pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)


def dense(covariance):
    return covariance.matvec(np.eye(covariance.size))


def check_with_file(covariance, matrix, folder):
    check_covariance(covariance, matrix)
    sparsecov.save(covariance, folder / "model.nc")
    loaded = sparsecov.load(folder / "model.nc")
    assert_allclose(dense(loaded), matrix, atol=1e-12)
    assert_allclose(loaded.mean, covariance.mean)


@every_part
def test_variances_times_correlations(part, tmp_path):
    variance = np.linspace(1, 9, N)
    scale = np.sqrt(variance / np.diag(dense(part)))
    scaled = ScaledCovariance(part, GRID.to_xarray(variance))
    check_with_file(scaled, scale[:, None] * dense(part) * scale, tmp_path)


@every_part
def test_separable_is_the_kronecker_product(part, tmp_path):
    vertical = LowRankCovariance([[1.0, 2, 3]], 0.4)
    expected = np.kron(dense(vertical), dense(part))
    check_with_file(SeparableCovariance(vertical, part), expected, tmp_path)


@every_part
def test_balanced_is_its_block_matrix(part, tmp_path):
    k, free = geostrophic_balance(GRID).toarray(), np.linspace(1, 2, 2 * N)
    b = dense(part)
    covariance = BalancedCovariance(part, DiagonalCovariance(free), k)
    expected = np.block([[b, b @ k.T], [k @ b, k @ b @ k.T + np.diag(free)]])
    check_with_file(covariance, expected, tmp_path)
    assert_allclose(covariance.mean, np.concatenate([part.mean, k @ part.mean]))


@pytest.mark.parametrize("center", [45.0, -45.0])
def test_one_height_observation_gives_a_ring_of_wind(center):
    lat, lon = center + np.linspace(9, -9, 31), np.linspace(-13, 13, 31)
    grid = Grid.from_mask(np.ones((31, 31)), lat=lat, lon=lon)
    f, length = np.sign(center) * 1e-4, 400.0
    height = IsotropicCovariance(Correlation("gaussian", length), 10.0, grid=grid)
    free = DiagonalCovariance(np.full(2 * grid.size, 0.25))
    covariance = BalancedCovariance(height, free, geostrophic_balance(grid, coriolis=f))
    operator = ObservationOperator.from_grid(grid, [center], [0]).on_levels([0, 1, 2], [0])
    result = optimal_interpolation(covariance, operator, [20.0], error_variance=100.0)
    z, u, v = grid.unpack(result.increment.reshape(3, -1))

    r = np.linalg.norm(cartesian_km(*grid.lat_lon()) - cartesian_km(center, 0), axis=-1)
    assert_allclose(z, 10 * np.exp(-(r**2) / (2 * length**2)))
    ring, speed = 9.80665 / abs(f) * z * r / length**2 / 1000, np.hypot(u, v)
    centered = np.s_[1:-1, 1:-1]
    assert_allclose(speed[centered], ring[centered], atol=0.02 * ring.max())
    assert speed[15, 15] < 1e-3 * speed.max() and abs(r.flat[speed.argmax()] - length) < 40
    # Around a high: clockwise in the north, so eastward on its northern side.
    north, south, east, west = u[9, 15], u[21, 15], v[15, 21], v[15, 9]
    assert_allclose(np.sign([north, south, east, west]), np.sign(center) * np.array([1, -1, -1, 1]))


@pytest.mark.parametrize("shear", [0.0, 0.5])
def test_geostrophic_wind_of_a_known_field_on_the_globe(shear):
    lat, lon = np.meshgrid(np.arange(-90.0, 91, 2), np.arange(0.0, 360, 2), indexing="ij")
    lon = lon + shear * lat
    sea = ~((abs(lat - 40) < 9) & (abs(lon - 100) < 20))
    grid = Grid.from_mask(sea, lat=lat, lon=lon, periodic=True)
    phi, lam = np.radians(lat[sea]), np.radians(lon[sea])
    u, v = (geostrophic_balance(grid) @ (np.cos(phi) * np.sin(lam))).reshape(2, -1)
    assert np.isfinite(u + v).all() and not np.hypot(u, v)[phi == 0].any()
    away = (abs(phi) > 0.5) & (abs(phi) < 1.55)
    factor = 9.80665 / (2 * 7.292115e-5 * np.sin(phi[away]) * 6.371e6)
    assert_allclose(u[away] / factor, (np.sin(phi) * np.sin(lam))[away], atol=0.03)
    assert_allclose(v[away] / factor, np.cos(lam[away]), atol=0.03)


def test_regression_is_least_squares_within_each_group():
    rng = np.random.default_rng(1)
    leading = 5 + rng.standard_normal((30, 3, 4))
    dependent = rng.standard_normal((2, 3)) @ leading + 0.3 * rng.standard_normal((30, 2, 4))
    fit = regression_balance(leading, dependent, groups=["a", "b", "a", "b"])
    x, y = (np.vstack((a - a.mean(0))[:, :, 1::2].transpose(2, 0, 1)) for a in (leading, dependent))
    balance = fit.balance.toarray().reshape(2, 4, 3, 4)
    assert fit.balance.nnz == 24
    assert_allclose(balance[:, 3, :, 3], np.linalg.lstsq(x, y)[0].T)
    assert_allclose(
        fit.unbalanced[:, :, 3], dependent[:, :, 3] - leading[:, :, 3] @ balance[:, 3, :, 3].T
    )


def test_a_full_regression_reproduces_the_sample_covariance():
    samples = np.random.default_rng(2).standard_normal((40, 5)) @ np.triu(np.ones((5, 5)))
    fit = regression_balance(samples[:, :2, None], samples[:, 2:, None])
    parts = (DenseCovariance(np.cov(a.T)) for a in (samples[:, :2], fit.unbalanced[:, :, 0]))
    assert_allclose(dense(BalancedCovariance(*parts, fit.balance)), np.cov(samples.T))
    single = regression_balance(samples[:, :1], samples[:, 2:3])
    assert_allclose(single.explained, np.corrcoef(samples.T)[0, 2] ** 2)


def test_ensemble_products_equal_those_of_the_sample_covariance():
    members = np.random.default_rng(3).standard_normal((8, N))
    h = ObservationOperator.from_grid(GRID, [40.3, 41.5, 42.9], [0.2, 2.5, 3.1]).matrix
    found = ensemble_covariances(members, h)
    assert_allclose(found.cross.toarray(), np.cov(members.T) @ h.T)
    assert_allclose(found.observed.toarray(), h @ np.cov(members.T) @ h.T)
    squared = ensemble_covariances(members, lambda x: (h @ x) ** 2)
    joint = np.cov(members.T, (h @ members.T) ** 2)
    assert_allclose(sp.vstack([squared.cross, squared.observed]).toarray(), joint[:, N:])


def test_localization_at_cell_centers_equals_the_tapered_covariance():
    members = np.random.default_rng(4).standard_normal((8, N))
    h = np.eye(N)[[0, 3, 3, 11]]
    found = ensemble_covariances(GRID.to_xarray(members), h, cutoff_km=250)
    positions = cartesian_km(PARTS["isotropic"].lat, PARTS["isotropic"].lon)
    b = dense(TaperedCovariance.from_anomalies(members - members.mean(0), positions, cutoff=250))
    assert 0 < found.cross.nnz < 4 * N
    assert_allclose(found.cross.toarray(), b @ h.T, atol=1e-12)
    assert_allclose(found.observed.toarray(), h @ b @ h.T, atol=1e-12)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ScaledCovariance(PARTS["precision"], -1), "positive"),
        (lambda: SeparableCovariance(np.eye(2), PARTS["precision"]), "DenseCovariance"),
        (lambda: BalancedCovariance(PARTS["precision"], PARTS["precision"], np.eye(2)), "shape"),
        (lambda: geostrophic_balance(GRID, coriolis=0), "not zero"),
        (lambda: regression_balance(np.ones((9, 3)), np.eye(9, 3)), "constant"),
        (lambda: regression_balance(np.eye(2), np.eye(2)), "too few"),
        (lambda: ensemble_covariances(np.eye(3), np.eye(3), cutoff_km=9), "positions_km"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
