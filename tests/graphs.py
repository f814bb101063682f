"""Random graphs, and an independent check that a fit is the maximum-likelihood one."""

import numpy as np

from sparsecov import Graph


def random_graph(kind, rng):
    if kind == "grid":
        mask = rng.random(rng.integers(3, 26, size=2)) < rng.uniform(0.4, 1)
        mask[0, 0] = True
        neighbors = int(rng.choice([0, 4, 8, 12, 20, 24, 28, 36]))
        return Graph.from_grid(mask, neighbors, periodic=bool(rng.integers(2)))
    if kind == "points":
        return Graph.from_points(rng.random((300, 3)), 5)
    n = int(rng.integers(1, 200))
    return Graph.from_edges(n, rng.integers(n, size=(int(rng.integers(3 * n)), 2)))


def random_precision(pattern, rng):
    values = rng.standard_normal(pattern.n_entries)
    values[pattern.diagonal] += 0.1 - np.linalg.eigvalsh(pattern.matrix(values).toarray())[0]
    return values


def assert_optimal(precision, covariance, graph):
    """K is the estimate if and only if it is definite, zero off the graph, and K⁻¹ = S on it."""
    dense = precision.toarray()
    on_graph = (graph.adjacency.toarray() + np.eye(graph.n)) > 0
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert not dense[~on_graph].any()
    assert np.linalg.eigvalsh(dense * scale)[0] > 0
    assert np.abs(np.linalg.inv(dense * scale) - covariance / scale)[on_graph].max() < 1e-6


def sample_covariance(samples):
    return np.atleast_2d(np.cov(samples, rowvar=False, bias=True))
