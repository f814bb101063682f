"""Super-observations and successive corrections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsecov import DenseCovariance, Grid, InputError
from sparsecov.analysis import (
    ObservationOperator,
    optimal_interpolation,
    successive_corrections,
    super_observations,
)
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.geometry.sphere import cartesian_km

GRID = Grid.from_mask(np.ones((9, 9)), lat=np.arange(-4, 5), lon=np.arange(-4, 5))
PRIOR = IsotropicCovariance(Correlation("soar", 200), grid=GRID)


def test_weights_follow_the_errors_across_the_date_line():
    merged = super_observations([0, 0], [179, -177], [10, 14], error_variance=[1, 3], groups=[7, 7])
    assert_allclose([merged.values, merged.error_variance, merged.count], [[11], [0.75], [2]])
    assert_allclose(merged.lon % 360, 180, atol=1e-3)


def test_merging_observations_of_one_place_changes_nothing():
    rng = np.random.default_rng(0)
    station = rng.integers(6, size=30)
    lat, lon = rng.uniform(-4, 4, (2, 6))[:, station]
    values, errors = rng.standard_normal(30), rng.uniform(0.1, 2, 30)
    merged = super_observations(lat, lon, values, error_variance=errors, spacing_km=1)
    assert len(merged.values) == 6
    whole, few = (
        optimal_interpolation(
            PRIOR, ObservationOperator.from_grid(GRID, y, x), observed, error_variance=variance
        )
        for y, x, observed, variance in [
            (lat, lon, values, errors),
            (merged.lat, merged.lon, merged.values, merged.error_variance),
        ]
    )
    assert_allclose(few.analysis, whole.analysis)
    assert_allclose(few.variance, whole.variance)


def test_correlated_errors_do_not_average_away():
    errors = DenseCovariance(0.6 + 0.4 * np.eye(4))
    merged = super_observations(
        *np.zeros((2, 4)), [1, 2, 3, 9], error_variance=errors, groups=[0, 0, 0, 1]
    )
    assert_allclose(merged.values, [2, 9])
    assert_allclose(merged.error_variance.matvec(np.eye(2)), [[0.6 + 0.4 / 3, 0.6], [0.6, 1]])


def test_tiles_have_the_stated_size_up_to_the_poles():
    rng = np.random.default_rng(1)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 20000))), rng.uniform(-180, 180, 20000)
    lat[:2], lon[:2] = [90, -90], [-1e-20, 360]
    merged = super_observations(lat, lon, lat, error_variance=1, spacing_km=2000)
    assert_allclose(len(merged.values), 5.1e8 / 2000**2, rtol=0.05)
    centers = cartesian_km(merged.lat, merged.lon)[merged.weights.tocsc().indices]
    assert np.linalg.norm(centers - cartesian_km(lat, lon), axis=1).max() < 2000


@pytest.mark.parametrize("weights", ["cressman", "barnes"])
@pytest.mark.parametrize("ratio", [0.0, 0.3])
def test_successive_corrections_follow_their_formula(weights, ratio):
    rng = np.random.default_rng(2)
    operator = ObservationOperator.from_grid(GRID, *rng.uniform(-4, 1, (2, 12)))
    values, state = rng.standard_normal(12), rng.standard_normal(81)
    options = {"radii_km": [300, 120], "weights": weights, "error_ratio": ratio}
    result = successive_corrections(GRID, operator, values, background=state, **options)
    cells = cartesian_km(PRIOR.lat, PRIOR.lon)
    r = np.linalg.norm(cells[:, None] - operator.matrix @ cells, axis=2)
    for radius in 300, 120:
        w = np.maximum(0, (radius**2 - r**2) / (radius**2 + r**2))
        if weights == "barnes":
            w = np.exp(-(r**2) / (2 * radius**2)) * (r <= 4 * radius)
        state = state + w @ (values - operator.matrix @ state) / (w.sum(axis=1) + ratio + 1e-300)
    assert_allclose(result.analysis, state)
    with pytest.raises(InputError, match="no posterior"):
        result.sample()


def test_only_optimal_interpolation_favors_the_isolated_observation():
    operator = ObservationOperator.from_grid(GRID, np.zeros(5), [2, 2, 2, 2, -2])
    lone, bunched = np.eye(5)[[4, 0]]

    def share(solve):
        return solve(lone).increment[40] / solve(bunched).increment[40]

    options = {"background": 0, "radii_km": 400}
    assert_allclose(share(lambda y: successive_corrections(GRID, operator, y, **options)), 1)
    assert share(lambda y: optimal_interpolation(PRIOR, operator, y, error_variance=0.1)) > 3
