import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.covariance import ledoit_wolf
from support import check_covariance, smooth_samples

import sparsecov
from sparsecov.covariance.lowrank import LowRankCovariance
from sparsecov.covariance.tapered import TaperedCovariance
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.samples.averaging import averaged_covariance


def anomalies(count, shape):
    samples = smooth_samples(count, shape, length=1.0, noise=0.3).reshape(count, -1)
    return samples - samples.mean(axis=0)


def check_with_file(covariance, dense, folder):
    check_covariance(covariance, dense)
    sparsecov.save(covariance, folder / "model.nc")
    check_covariance(sparsecov.load(folder / "model.nc"), dense)


def test_tapered_matches_gaspari_and_cohn_s_formula(tmp_path):
    departures = anomalies(4, (9, 11))
    points = np.argwhere(np.ones((9, 11))) * [1.0, 0.8]
    z = np.maximum(cdist(points, points) / 1.7, 1e-300)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    dense = np.select([z <= 1, z < 2], [near, far]) * np.cov(departures.T)
    covariance = TaperedCovariance.from_anomalies(departures, points, cutoff=3.4)
    check_with_file(covariance, dense, tmp_path)


def test_indefinite_sparse_matrix_has_no_density():
    with pytest.raises(InputError, match="not positive definite"):
        TaperedCovariance(sp.csc_array([[1.0, 2.0], [2.0, 1.0]])).logdet()


@pytest.mark.parametrize("count", [8, 50])
def test_truncated_svd_keeps_leading_modes_and_all_variances(tmp_path, count):
    departures = anomalies(count, (4, 5))
    sample = np.cov(departures.T)
    values, vectors = np.linalg.eigh(sample)
    dense = (vectors[:, -3:] * values[-3:]) @ vectors[:, -3:].T
    np.fill_diagonal(dense, sample.diagonal())
    check_with_file(LowRankCovariance.truncated_svd(departures, 3), dense, tmp_path)


def test_truncation_must_leave_a_remainder():
    with pytest.raises(NoEstimateError, match="rank 7"):
        LowRankCovariance.truncated_svd(anomalies(8, (4, 5)), 7)


@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.parametrize("white", [False, True])
def test_ledoit_wolf_matches_scikit_learn(count, white):
    noise = np.random.default_rng(3).standard_normal((count, 20))
    departures = noise if white else anomalies(count, (4, 5))
    dense, shrinkage = ledoit_wolf(departures, assume_centered=True)
    covariance = LowRankCovariance.ledoit_wolf(departures, divisor=count)
    assert covariance.attrs["shrinkage"] == pytest.approx(shrinkage)
    check_covariance(covariance, dense)


def test_sample_covariance_of_full_rank_has_a_density(tmp_path):
    patterns = anomalies(30, (3, 4))
    check_with_file(LowRankCovariance(patterns), patterns.T @ patterns, tmp_path)
    with pytest.raises(InputError, match="singular"):
        LowRankCovariance(anomalies(12, (3, 4))).logdet()


def shifted_samples(departures, mask, radius, periodic):
    """Every shifted field, by walking from each cell."""
    number = np.cumsum(mask).reshape(mask.shape) - 1
    shifted = []
    for dy, dx in np.argwhere(np.ones((2 * radius + 1,) * 2)) - radius:
        reached = []
        for y, x in np.argwhere(mask):
            for step_y, step_x in [(0, np.sign(dx))] * abs(dx) + [(np.sign(dy), 0)] * abs(dy):
                to_y, to_x = y + step_y, (x + step_x) % mask.shape[1] if periodic else x + step_x
                if 0 <= to_y < mask.shape[0] and 0 <= to_x < mask.shape[1] and mask[to_y, to_x]:
                    y, x = to_y, to_x
            reached.append(number[y, x])
        shifted.append(departures[:, reached])
    return np.concatenate(shifted)


@pytest.mark.parametrize("radius", [0, 1, 2])
@pytest.mark.parametrize("periodic", [False, True])
def test_average_is_the_covariance_of_shifted_fields_and_so_semi_definite(radius, periodic):
    mask = np.random.default_rng(radius).random((7, 9)) > 0.25
    departures = anomalies(3, mask.shape)[:, mask.ravel()]
    graph = sparsecov.Graph.from_grid(mask, 12, periodic=periodic)
    shifted = shifted_samples(departures, mask, radius, periodic)
    on_graph = graph.adjacency.toarray() + np.eye(graph.n)
    averaged = averaged_covariance(departures, graph, radius=radius)
    np.testing.assert_allclose(averaged.toarray(), on_graph * (shifted.T @ shifted) / len(shifted))


def test_land_does_not_dilute_the_average():
    mask = np.random.default_rng(0).random((6, 6)) > 0.4
    uniform = np.outer([2.0, -2.0], np.ones(mask.sum()))
    averaged = averaged_covariance(uniform, sparsecov.Graph.from_grid(mask, 8), radius=2)
    np.testing.assert_allclose(averaged.data, 4.0)
