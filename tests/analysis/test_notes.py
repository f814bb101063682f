"""The worked examples of the notes on optimal interpolation, through every solver."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsecov import DenseCovariance, SparsePrecision
from sparsecov.analysis import (
    ObservationOperator,
    local_interpolation,
    optimal_interpolation,
    variational_analysis,
)


def by_precision(matrix, *arguments, **options):
    covariance = SparsePrecision(np.linalg.inv(matrix))
    return optimal_interpolation(covariance, *arguments, solver="precision", **options)


def with_dense(solver, matrix, *arguments, **options):
    if solver is local_interpolation:
        options["positions_km"] = np.arange(len(matrix))
    return solver(DenseCovariance(matrix), *arguments, **options)


@pytest.fixture(params=[None, optimal_interpolation, local_interpolation, variational_analysis])
def solve(request):
    return by_precision if request.param is None else partial(with_dense, request.param)


def test_scalar_example(solve):
    result = solve([[2.0]], [[1.0]], [22.0], error_variance=1.0, background=[20.5])
    assert_allclose(result.analysis, [21.5])
    if result.method != "3dvar":
        assert_allclose(result.variance, [2 / 3])


def test_precisions_add(solve):
    values, errors = np.array([22.0, 19.0, 21.0]), np.array([1.0, 4.0, 0.5])
    result = solve([[2.0]], np.ones((3, 1)), values, error_variance=errors, background=[20.5])
    variance = 1 / (1 / 2 + (1 / errors).sum())
    assert_allclose(result.analysis, [variance * (20.5 / 2 + (values / errors).sum())])


def two_points(solve, alpha, rho):
    operator = ObservationOperator.from_axis([0.0, 1.0], [1 - alpha])
    matrix = 2.0 * np.array([[1, rho], [rho, 1]])
    return solve(matrix, operator, [13.0], error_variance=0.5, background=[10.0, 12.0]).increment


@pytest.mark.parametrize("alpha, rho", [(0.3, 0.6), (0.8, -0.4), (0.5, 0.99)])
def test_equation_5(solve, alpha, rho):
    beta = 1 - alpha
    spread = 2.0 * np.array([alpha + rho * beta, rho * alpha + beta])
    total = (alpha**2 + 2 * alpha * beta * rho + beta**2) * 2.0 + 0.5
    assert_allclose(two_points(solve, alpha, rho), spread * (13 - 10 * alpha - 12 * beta) / total)


def test_three_cases_of_equation_5(solve):
    assert_allclose(two_points(solve, 1, 0), [2.4, 0], atol=1e-12)
    assert_allclose(two_points(solve, 1, 0.5), [2.4, 1.2])
    assert_allclose(two_points(solve, 0.75, 0), np.array([0.75, 0.25]) * 2 * 2.5 / 1.75)


def test_three_observation_exercise(solve):
    b1, b2, r, d1, d2, d3 = 2.0, 3.0, 0.5, 1.0, -0.7, 2.0

    def increments(positions, departures):
        operator = ObservationOperator.from_axis([0.0, 1.0], positions)
        return solve(np.diag([b1, b2]), operator, departures, error_variance=r).increment

    # Midway, the middle observation couples the two points: Cramer's rule on r A⁻¹.
    a1, a2, g1, g2 = r / b1 + 1.25, r / b2 + 1.25, d1 + d2 / 2, d3 + d2 / 2
    midway = np.array([a2 * g1 - g2 / 4, a1 * g2 - g1 / 4]) / (a1 * a2 - 1 / 16)
    assert_allclose(increments([0, 0.5, 1], [d1, d2, d3]), midway)
    # On the first point, it and the first observation act as their mean with half the variance.
    second = b2 / (b2 + r) * d3
    assert_allclose(increments([0, 0, 1], [d1, d2, d3]), [b1 / (2 * b1 + r) * (d1 + d2), second])
    assert_allclose(increments([0, 1], [d1, d3]), [b1 / (b1 + r) * d1, second])
