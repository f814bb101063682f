import numpy as np
import pytest
import scipy.sparse as sp

from sparsecov import Graph
from sparsecov.linalg import schedule
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError, SymbolicCholesky
from sparsecov.linalg.threads import all_threads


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


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("kind", ["grid", "points", "edges"])
@pytest.mark.parametrize("seed", range(5))
def test_sweeps_match_dense_algebra(kind, seed, threads, monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_THREADED_COST", 0)
    rng = np.random.default_rng(seed)
    pattern = random_graph(kind, rng)._pattern
    symbolic = SymbolicCholesky(pattern, ordering=["amd", "metis", "nesdis"][seed % 3])
    inverse = None
    for _ in range(2):
        values, direction = random_precision(pattern, rng), rng.standard_normal(pattern.n_entries)
        with all_threads(threads):
            inverse = symbolic.factor(values).selected_inverse(recycle=inverse)
            product = inverse.sandwich(direction)
        sigma = np.linalg.inv(pattern.matrix(values).toarray())
        expected = sigma @ pattern.matrix(direction).toarray() @ sigma
        np.testing.assert_allclose(inverse.values, sigma[pattern.rows, pattern.columns], atol=1e-11)
        np.testing.assert_allclose(product, expected[pattern.rows, pattern.columns], atol=1e-10)


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan, np.inf])
def test_matrices_without_a_factor_are_refused(bad):
    with pytest.raises(NotPositiveDefiniteError):
        Cholesky.of(sp.diags_array([1.0, bad, 1.0]))
