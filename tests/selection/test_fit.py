import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from graphs import assert_optimal, random_graph, sample_covariance
from support import smooth_samples

import sparsecov
from sparsecov import (
    ConvergenceError,
    Graph,
    InputError,
    NoEstimateError,
    SparsecovWarning,
    fit_precision,
    fit_precision_to_covariance,
)


def grid_case(neighbors=12, shape=(9, 10), n_samples=60, periodic=False):
    mask = np.random.default_rng(1).random(shape) < 0.85
    samples = smooth_samples(n_samples, shape)[:, mask]
    return samples, Graph.from_grid(mask, neighbors, periodic=periodic)


def assert_same(first, second):
    scale = np.sqrt(np.outer(first.diagonal(), first.diagonal()))
    assert np.abs((first - second).toarray() / scale).max() < 1e-5


@pytest.mark.parametrize("kind", ["grid", "points", "edges"])
@pytest.mark.parametrize("seed", range(4))
def test_both_solvers_reach_the_optimum(kind, seed):
    rng = np.random.default_rng(seed)
    graph = random_graph(kind, rng)
    samples = rng.standard_normal((40, graph.n))
    for _ in range(2):
        samples += samples @ graph.adjacency.toarray() * rng.uniform(-0.1, 0.5)
    fit = fit_precision(samples, graph, solver="cg")
    assert_optimal(fit.precision, sample_covariance(samples), graph)
    assert fit.history[-1].decrement_squared < 1e-10 and fit.max_mismatch < 1e-6
    assert fit.log_likelihood == pytest.approx(40 * fit.covariance.score(samples), rel=1e-10)
    if graph.n_parameters < 2500:
        assert_same(fit.precision, fit_precision(samples, graph, solver="dense").precision)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("neighbors", [0, 4, 8, 12, 20, 24, 28, 36])
def test_every_stencil(neighbors, periodic):
    samples, graph = grid_case(neighbors, periodic=periodic)
    fit = fit_precision(samples, graph, solver="cg")
    assert_optimal(fit.precision, sample_covariance(samples), graph)
    assert_same(fit.precision, fit_precision(samples, graph, solver="dense").precision)


def test_a_complete_graph_gives_the_inverse_and_a_star_its_closed_form():
    samples = smooth_samples(200, (5, 8)).reshape(200, 40)
    covariance = sample_covariance(samples)
    complete = fit_precision(samples, Graph.from_adjacency(np.ones((40, 40))), solver="cg")
    assert_same(complete.precision, sp.csc_array(np.linalg.inv(covariance)))
    star = fit_precision(samples, Graph.from_edges(40, [(7, k) for k in range(40)]), solver="cg")
    residual = np.delete(np.diag(covariance) - covariance[7] ** 2 / covariance[7, 7], 7)
    assert star.log_det_covariance == pytest.approx(np.log(covariance[7, 7] * residual.prod()))


def test_units_and_order_do_not_matter():
    samples, graph = grid_case()
    rng = np.random.default_rng(2)
    units = 10.0 ** rng.uniform(-30, 30, graph.n) * rng.choice([-1, 1], graph.n)
    order = rng.permutation(graph.n)
    shuffled = Graph.from_adjacency(graph.adjacency[order][:, order])
    other = fit_precision(((samples + 1e4) * units)[:, order], shuffled).precision
    back, scale = np.argsort(order), sp.diags_array(units)
    assert_same(fit_precision(samples, graph).precision, scale @ other[back][:, back] @ scale)


def test_a_covariance_matrix_gives_the_fit_of_its_samples():
    samples, graph = grid_case()
    expected, covariance = fit_precision(samples, graph), sample_covariance(samples)
    on_graph = (graph.adjacency + sp.eye_array(graph.n)) * covariance
    for matrix in covariance, on_graph:
        fit = fit_precision_to_covariance(matrix, graph, n_samples=len(samples))
        assert_same(fit.precision, expected.precision)
        assert fit.bic == pytest.approx(expected.bic)


def test_gridded_samples_pickling_and_the_model_file(tmp_path):
    samples, graph = grid_case(4)
    fit = pickle.loads(pickle.dumps(fit_precision(graph.grid.unpack(samples), graph)))
    assert_optimal(fit.precision, sample_covariance(samples), graph)
    sparsecov.save(fit.covariance, tmp_path / "model.nc")
    model = sparsecov.load(tmp_path / "model.nc")
    assert (model.precision != fit.precision).nnz == 0
    assert model.attrs["bic"] == fit.bic
    np.testing.assert_allclose(model.mean, samples.mean(axis=0))


def test_shrinkage_fits_the_shrunk_covariance_from_three_samples():
    samples, graph = grid_case(36, n_samples=3)
    covariance = sample_covariance(samples)
    fit = fit_precision(samples, graph, shrinkage=0.2)
    assert_optimal(fit.precision, 0.8 * covariance + 0.2 * np.diag(np.diag(covariance)), graph)
    assert fit.log_likelihood == pytest.approx(3 * fit.covariance.score(samples))


def test_cross_validation_finds_the_best_held_out_likelihood():
    samples, graph = grid_case(12, (6, 6), n_samples=10)

    def held_out(shrinkage):
        return sum(
            fit_precision(np.delete(samples, fold, 0), graph, shrinkage=shrinkage).covariance.score(
                samples[fold]
            )
            for fold in np.split(np.arange(10), 5)
        )

    chosen = fit_precision(samples, graph, shrinkage="cv").shrinkage
    assert held_out(chosen) > max(held_out(chosen * 1.6), held_out(chosen / 1.6))


@pytest.mark.parametrize(("neighbors", "clique"), [(4, 2), (8, 4), (12, 5), (20, 7), (36, 12)])
def test_too_few_samples_are_refused_before_iterating(neighbors, clique):
    graph = Graph.from_grid(np.ones((8, 8), bool), neighbors)
    samples = np.random.default_rng(0).standard_normal((clique, 64))
    with pytest.raises(NoEstimateError, match=f"clique of {clique} ") as caught:
        fit_precision(samples, graph)
    assert caught.value.last_iterate is None


@pytest.mark.parametrize("solver", ["cg", "dense"])
@pytest.mark.parametrize("size", [4, 5, 8, 12])
def test_a_likelihood_without_a_maximum_is_detected(solver, size):
    # Vectors in a plane whose angles around a cycle add up leave no definite completion (Buhl).
    angles = np.sort(np.random.default_rng(size).uniform(0, 2.5, size))
    covariance = np.cos(angles[:, None] - angles)
    cycle = Graph.from_edges(size, [(k, (k + 1) % size) for k in range(size)])
    with pytest.raises(NoEstimateError, match="no maximum.*shrinkage") as caught:
        fit_precision_to_covariance(covariance, cycle, n_samples=3, solver=solver)
    assert caught.value.last_iterate.diagonal().max() > 1e5


def test_running_out_of_iterations_keeps_the_last_iterate():
    samples, graph = grid_case()
    with pytest.raises(ConvergenceError, match="after 2 Newton steps") as caught:
        fit_precision(samples, graph, max_iterations=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert np.linalg.eigvalsh(error.last_iterate.toarray())[0] > 0


def test_copied_cells_get_a_recorded_nugget():
    samples = smooth_samples(60, (8, 8)).reshape(60, 64)
    samples[:, 28] = 3 * samples[:, 27]
    graph = Graph.from_grid(np.ones((8, 8), bool), 4)
    with pytest.warns(SparsecovWarning, match="nugget.* 2 of 64"):
        fit = fit_precision(samples, graph)
    expected = 1e-4 * samples.var(axis=0) * np.isin(np.arange(64), [27, 28])
    np.testing.assert_allclose(fit.covariance.nugget, expected)
    assert_optimal(fit.precision, sample_covariance(samples) + np.diag(expected), graph)


@pytest.mark.parametrize("solver", ["cg", "dense"])
def test_a_fit_too_large_for_memory_is_refused_with_its_estimate(monkeypatch, solver):
    monkeypatch.setenv("SPARSECOV_MEMORY_GB", "0.0001" if solver == "cg" else "0.002")
    with pytest.raises(InputError, match=r"needs (about )?[\d.]+ GB"):
        fit_precision(*grid_case(), solver=solver)


def test_bad_arguments_are_refused():
    samples, graph = grid_case(4)
    constant, gappy = samples.copy(), samples.copy()
    constant[:, 5], gappy[3, 3] = 0.1, np.nan
    for arguments, options, message in [
        ((samples.T, graph), {}, "one row for each sample"),
        ((gappy, graph), {}, "1 NaN"),
        ((constant, graph), {}, "do not vary.*number 5"),
        ((samples * 1e200, graph), {}, "overflow"),
        ((samples, graph.adjacency), {}, "must be a Graph"),
        ((samples, graph), {"shrinkage": 1.5}, "from 0 to 1"),
        ((samples, graph), {"shrinkage": np.nan}, "from 0 to 1"),
        ((samples, graph), {"solver": "lu"}, "solver must be"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_precision(*arguments, **options)
    pair = Graph.from_edges(2, [(0, 1)])
    for matrix, message in [([[1, 2], [2, 1]], "semi-definite"), ([[1, 0], [0.5, 1]], "symmetric")]:
        with pytest.raises(InputError, match=message):
            fit_precision_to_covariance(matrix, pair, n_samples=9)
