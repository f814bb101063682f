"""The gain's three solvers, its preconditioner and its draws, against dense algebra."""

import logging
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hard_fields import FIELDS
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from states import ocean

import sparsecov
from sparsecov import ConvergenceError, DenseCovariance, DiagonalCovariance, InputError
from sparsecov.analysis import preconditioner, variational_analysis
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.signal import signal_of
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.geometry.nearest_earlier import nearest_earlier
from sparsecov.linalg import directed
from sparsecov.linalg.cg import solve_systems
from sparsecov.linalg.threads import all_threads

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")


def fitted(samples):
    model = sparsecov.fit_multiscale(samples, n_parents=8).covariance
    factor = np.linalg.inv(model.factor.toarray())
    return model, factor @ factor.T


@pytest.fixture(scope="module")
def smooth():
    return fitted(FIELDS["smooth"](20, 26).training)


def seeing(cells, size):
    return sp.eye_array(size, format="csr")[cells]


def errors_of(kind, count, sigma):
    if kind == "independent":
        return DiagonalCovariance(sigma**2 * np.linspace(0.5, 2, count))
    lags = abs(np.arange(count)[:, None] - np.arange(count))
    return DenseCovariance(sigma**2 * 0.8**lags)


@pytest.mark.parametrize("kind", ["independent", "correlated"])
@pytest.mark.parametrize("solver", ["precision", "observation", "iterative"])
def test_many_innovations_match_dense_algebra(smooth, solver, kind):
    (model, b), rng = smooth, np.random.default_rng(0)
    operator = sp.random_array((150, model.size), density=0.004, format="csr", rng=rng)
    errors, innovations = errors_of(kind, 150, 0.3), rng.standard_normal((21, 150))
    innovations[3] = 0
    if (solver, kind) == ("precision", "correlated"):
        errors = sparsecov.SparsePrecision(sp.csc_array(errors.solve(np.eye(150)).round(9)))
    gain = Gain(model, operator, errors, solver=solver)
    weights = np.linalg.solve(operator @ b @ operator.T + errors.matvec(np.eye(150)), innovations.T)
    assert_allclose(gain.weights(innovations), weights.T, atol=1e-4)
    assert_allclose(gain.increments(innovations), (b @ (operator.T @ weights)).T, atol=1e-5)


@pytest.mark.parametrize("kind", ["independent", "correlated"])
@pytest.mark.parametrize("network", ["random", "clustered", "repeated"])
@pytest.mark.parametrize("landmarks", [0, 40])
def test_the_preconditioner_holds_on_any_network(smooth, network, kind, landmarks, monkeypatch):
    monkeypatch.setattr(preconditioner, "_LANDMARKS", landmarks)
    (model, b), rng = smooth, np.random.default_rng(1)
    cells = {
        "random": rng.choice(model.size, 400, replace=False),
        "clustered": np.r_[0:200, rng.choice(model.size, 50)],
        "repeated": rng.choice(model.size, 100).repeat(4),
    }[network]
    errors = errors_of(kind, len(cells), 0.02)
    inverse = preconditioner.Preconditioner(signal_of(model, seeing(cells, model.size)), errors)
    matrix, r = inverse(np.eye(len(cells))), errors.matvec(np.eye(len(cells)))
    assert_allclose(matrix, matrix.T, atol=1e-9 * matrix.max())
    system = b[np.ix_(cells, cells)] + r
    ours, plain = (np.linalg.eigvals(m @ system).real for m in (matrix, np.linalg.inv(r)))
    assert ours.min() > 0 and ours.max() / ours.min() < plain.max() / plain.min() / 300


@pytest.mark.parametrize("name", ["state", "uneven_mesh", "mostly_zero", "thin_layers"])
def test_states_and_uneven_fields_take_few_iterations(name):
    model, b = fitted(ocean(20, (10, 12)) if name == "state" else FIELDS[name](20, 18).training)
    rng = np.random.default_rng(0)
    cells = rng.choice(model.size, 300)
    variance = 0.02**2 * b.diagonal()[cells]
    innovation = (model.sample(rng=rng) - model.mean)[:, cells]
    gain = Gain(model, seeing(cells, model.size), DiagonalCovariance(variance), solver="iterative")
    weights = np.linalg.solve(b[np.ix_(cells, cells)] + np.diag(variance), innovation[0])
    missed = gain.increments(innovation)[0] - b[:, cells] @ weights
    assert np.max(abs(missed) / np.sqrt(b.diagonal())) < 1e-5
    assert gain.iterative.iterations < 40


def test_preconditioned_3dvar_keeps_its_history_and_can_sample(smooth):
    (model, b), rng = smooth, np.random.default_rng(2)
    operator = seeing(rng.choice(model.size, 250, replace=False), model.size)
    values = operator @ model.sample(rng=rng)[0] + 0.05 * rng.standard_normal(250)
    problem = {"values": values, "error_variance": 0.05**2}
    result = variational_analysis(model, operator, **problem)
    history = result.history
    assert history.iterations < 30 and np.all(np.diff(history.cost) <= 1e-9 * history.cost[1:])
    with pytest.raises(ConvergenceError) as caught:
        variational_analysis(model, operator, **problem, max_iterations=4)
    early = caught.value.last_iterate
    control = model.factor @ early.increment
    gradient = control - model.sqrt_adjoint(operator.T @ early.residual) / 0.05**2
    assert_allclose(history.gradient_norm[4], np.linalg.norm(gradient), rtol=1e-5)
    cost = control @ control + early.residual @ early.residual / 0.05**2
    assert_allclose(history.cost[4], cost / 2, rtol=1e-7)

    posterior = np.linalg.inv(np.linalg.inv(b) + (operator.T @ operator).toarray() / 0.05**2)
    white = np.linalg.solve(
        np.linalg.cholesky(posterior), (result.sample(300, rng=0) - result.analysis).T
    )
    assert np.mean(white**2) == pytest.approx(1, abs=0.02)
    with pytest.raises(InputError, match="pickled"):
        pickle.loads(pickle.dumps(result)).sample()


def test_a_sum_has_the_gain_of_its_matrix(smooth):
    model, b = smooth
    total = 0.7 * model + 0.3 * DiagonalCovariance(np.ones(model.size))
    cells, b = np.arange(0, model.size, 3), 0.7 * b + 0.3 * np.eye(model.size)
    values = np.random.default_rng(0).standard_normal(len(cells))
    found = variational_analysis(
        total, seeing(cells, model.size), values, error_variance=0.01, background=0
    )
    system = b[np.ix_(cells, cells)] + 0.01 * np.eye(len(cells))
    assert_allclose(found.increment, b[:, cells] @ np.linalg.solve(system, values), atol=1e-5)


@pytest.mark.parametrize("count", [1, 2, 3, 9, 13, 37])
@pytest.mark.parametrize("threads", [1, 3])
def test_solves_agree_on_any_lanes_and_threads(smooth, count, threads, monkeypatch):
    for name in "_FEWEST_FOR_THREADS", "_FEWEST_FOR_SHARED_ROWS", "_MOST_IN_CACHE":
        monkeypatch.setattr(directed, name, 0)
    monkeypatch.setattr(directed, "_ROWS_IN_A_STRETCH", 100)
    rows = smooth[0]._regressions
    model = MultiscaleCovariance(directed.DirectedFactor(*list(vars(rows).values())[:6]))
    vectors = np.random.default_rng(0).standard_normal((count, model.size))
    with all_threads(threads):
        assert_allclose(model.matvec(vectors), vectors @ smooth[1], atol=1e-7)
        assert_allclose(model.sqrt(vectors) @ model.factor.T, vectors, atol=1e-8)


def test_choosing_and_tuning_never_form_the_precision(smooth, monkeypatch):
    model, rng = smooth[0], np.random.default_rng(0)
    operator = seeing(rng.choice(model.size, 600), model.size)
    monkeypatch.setattr(MultiscaleCovariance, "precision", property(lambda _: pytest.fail()))
    errors = DiagonalCovariance(np.ones(600))
    assert Gain(model, operator, errors).solver == "iterative"
    assert Gain(model, operator, errors, n_solves=40).solver == "observation"
    values = operator @ model.sample(rng=rng)[0] + 0.3 * rng.standard_normal(600)
    assert sparsecov.gcv.tune(model, operator, values).sigma_o == pytest.approx(0.3, rel=0.15)


def test_each_system_of_a_batch_stops_at_its_own_goal():
    rng = np.random.default_rng(0)
    matrix, rhs, sizes = np.diag(np.arange(1.0, 41)), rng.standard_normal((3, 40)), []
    goals = np.array([1, 1e-3, 1e-9])
    solution, left = solve_systems(
        lambda rows: sizes.append(len(rows)) or rows @ matrix,
        rhs,
        None,
        lambda rows: np.linalg.norm(rows, axis=1),
        goals,
        100,
    )
    assert_allclose(np.linalg.norm(rhs - solution @ matrix, axis=1), left, atol=1e-12)
    assert np.all((goals / 20 < left) & (left <= goals)) and set(sizes) == {1, 2, 3}


@pytest.mark.parametrize("count", [1, 70, 900])
def test_nearest_earlier_points_match_brute_force(count):
    points = np.random.default_rng(0).integers(0, 33, (count, 2)).astype(float)
    points[0], points[-1] = 0, 32
    start, found, _ = nearest_earlier(points, 12)
    squares = cdist(points, points, "sqeuclidean")
    for row in range(count):
        expected = np.argsort(squares[row, :row], kind="stable")[:12]
        assert found[start[row] : start[row + 1]].tolist() == expected.tolist()


def test_long_work_shows_its_count(smooth, caplog):
    model = smooth[0]
    operator = seeing(np.arange(0, model.size, 5), model.size)
    with caplog.at_level(logging.INFO, "sparsecov"):
        variational_analysis(model, operator, np.ones(136), error_variance=0.1, n_draws=300, rng=0)
    assert "3D-Var: " in caplog.text and "drawing errors: 256 of 300" in caplog.text
    assert (256, 300) in [getattr(record, "progress", None) for record in caplog.records]
