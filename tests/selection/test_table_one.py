"""Ueno and Tsuchiya (2009), Table I, from the three samples of their equations 62 to 64."""

import numpy as np
import pytest

from sparsecov import Graph, NoEstimateError, fit_precision

SAMPLES = [[0.573, 0.223, -1.366], [0.190, 0.930, 1.042], [-1.585, -1.312, -0.578]]

# Edges; the upper triangles of the precision and the covariance; det, likelihood, m, AIC, BIC.
ROWS = {
    "a": ([], [1.131, 0, 0, 1.142, 0, 0.995], [0.884, 0, 0, 0.876, 0, 1.005],
          [0.778, -12.394, 3, 30.787, 28.083]),
    "b": ([(0, 1)], [5.293, -4.715, 0, 5.342, 0, 0.995], [0.884, 0.780, 0, 0.876, 0, 1.005],
          [0.167, -10.079, 4, 28.158, 24.553]),
    "c": ([(0, 2)], [1.132, 0, -0.032, 1.142, 0, 0.996], [0.884, 0, 0.028, 0.876, 0, 1.005],
          [0.778, -12.392, 4, 32.785, 29.179]),
    "d": ([(1, 2)], [1.131, 0, 0, 1.500, -0.684, 1.307], [0.884, 0, 0, 0.876, 0.458, 1.005],
          [0.593, -11.985, 4, 31.969, 28.364]),
    # The paper prints 0.883, 0.779 and 0.875 here, though Σ must equal S on the graph.
    "e": ([(0, 1), (0, 2)], [5.295, -4.715, -0.032, 5.342, 0, 0.996],
          [0.884, 0.780, 0.028, 0.876, 0.025, 1.005], [0.166, -10.078, 5, 30.156, 25.649]),
    "f": ([(0, 1), (1, 2)], [5.293, -4.715, 0, 5.700, -0.684, 1.307],
          [0.884, 0.780, 0.408, 0.876, 0.458, 1.005], [0.127, -9.670, 5, 29.340, 24.833]),
    "g": ([(0, 2), (1, 2)], [1.132, 0, -0.032, 1.500, -0.684, 1.308],
          [0.884, 0.013, 0.028, 0.876, 0.458, 1.005], [0.592, -11.983, 5, 33.966, 29.460]),
}  # fmt: skip


@pytest.mark.parametrize("solver", ["cg", "dense"])
@pytest.mark.parametrize("row", ROWS)
def test_each_row_comes_out_to_the_printed_digits(row, solver):
    edges, precision, covariance, figures = ROWS[row]
    fit = fit_precision(SAMPLES, Graph.from_edges(3, edges), solver=solver)
    upper = np.triu_indices(3)
    assert fit.precision.toarray()[upper].round(3).tolist() == precision
    assert fit.covariance.matvec(np.eye(3))[upper].round(3).tolist() == covariance
    found = fit.log_likelihood, fit.n_parameters, fit.aic, fit.bic
    assert np.round(found, 3).tolist() == figures[1:]
    # Rows b, c and d print the determinant of the rounded Σ, which is one more in the last digit.
    rounded = np.linalg.det(fit.covariance.matvec(np.eye(3)).round(3))
    assert round(rounded if row in "bcd" else np.exp(fit.log_det_covariance), 3) == figures[0]


def test_the_complete_graph_is_refused():
    with pytest.raises(NoEstimateError, match="2 degrees of freedom.*clique of 3.*shrinkage"):
        fit_precision(SAMPLES, Graph.from_edges(3, [(0, 1), (1, 2), (0, 2)]))
