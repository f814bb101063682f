"""Code that works from an isotropic model's formula agrees with its matrix."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sparsecov import Correlation, DenseCovariance, DiagonalCovariance, Grid, IsotropicCovariance
from sparsecov.analysis import BalancedCovariance
from sparsecov.plot.lengths import length_scales

GRID = Grid.from_mask(np.ones((4, 5)), lat=np.arange(4), lon=np.arange(5))
MODEL = IsotropicCovariance(Correlation("soar", 300), np.linspace(1, 2, 20), nugget=0.3, grid=GRID)
MATRIX = MODEL.matvec(np.eye(20))


def test_balanced_variances_include_the_nugget():
    balance = sp.csr_array(np.eye(20) - np.eye(20, k=1))
    joint = BalancedCovariance(MODEL, DiagonalCovariance(np.ones(20)), balance)
    assert_allclose(joint.diagonal()[20:], 1 + np.diag(balance @ MATRIX @ balance.T))


def test_length_scales_include_the_nugget():
    expected = length_scales(DenseCovariance(MATRIX), GRID).mean
    assert_allclose(length_scales(MODEL, GRID).mean, expected)


def test_few_and_many_touched_points_give_the_same_products():
    grid = Grid.from_mask(np.ones((40, 80)), lat=np.arange(40), lon=np.arange(80))
    model = IsotropicCovariance(Correlation("soar", 300), 2.0, nugget=0.3, grid=grid)
    rows = model.block([7], np.arange(grid.size))[0]
    unit = np.eye(1, grid.size, 7)[0]
    assert_allclose(model.matvec(unit), rows, atol=1e-12)
    assert_allclose(model.matvec([unit, np.ones(grid.size)])[0], rows, atol=1e-12)
