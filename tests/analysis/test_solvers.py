"""Every solver against the dense formula."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support import check_covariance

from sparsecov import (
    ConvergenceError,
    DenseCovariance,
    DiagonalCovariance,
    Grid,
    InputError,
    SparsecovWarning,
    SparsePrecision,
)
from sparsecov.analysis import (
    ObservationOperator,
    ScaledCovariance,
    entries,
    local,
    local_interpolation,
    observation_space,
    optimal_interpolation,
    variational_analysis,
)
from sparsecov.analysis.posterior import PosteriorPrecision
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.covariance.lowrank import LowRankCovariance
from sparsecov.covariance.tapered import TaperedCovariance
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.linalg.threads import all_threads

pytestmark = pytest.mark.filterwarnings("ignore:left out")

RNG = np.random.default_rng(0)
GRID = Grid.from_mask(RNG.random((9, 11)) < 0.85, lat=np.arange(48, 39, -1), lon=np.arange(-5, 6))
POSITIONS = cartesian_km(*(GRID.pack(degrees) for degrees in GRID.lat_lon()))
OPERATOR = ObservationOperator.from_grid(GRID, RNG.uniform(39, 48, 40), RNG.uniform(-5, 5, 40))
H, USED = OPERATOR.matrix.toarray(), OPERATOR.used
VALUES, BACKGROUND = RNG.standard_normal(40), RNG.standard_normal(GRID.size)


def banded(size, grid=None):
    diagonals = [-np.ones(size - 1), np.linspace(2.1, 3, size), -np.ones(size - 1)]
    return SparsePrecision(sp.diags_array(diagonals, offsets=[-1, 0, 1]), grid=grid)


PRIORS = {
    "precision": banded(GRID.size, GRID),
    "scaled": ScaledCovariance(banded(GRID.size, GRID), RNG.uniform(1, 2, GRID.size)),
    "diagonal": DiagonalCovariance(RNG.uniform(1, 2, GRID.size), grid=GRID),
    "isotropic": IsotropicCovariance(
        Correlation("soar", 150), RNG.uniform(1, 2, GRID.size), grid=GRID
    ),
    "nugget": IsotropicCovariance(Correlation("soar", 150), 1.5, nugget=0.4, grid=GRID),
    "tapered": TaperedCovariance.from_anomalies(
        RNG.standard_normal((6, GRID.size)), POSITIONS, cutoff=400, grid=GRID
    ),
    "singular": LowRankCovariance(RNG.standard_normal((4, GRID.size)), grid=GRID),
}
ERRORS = {"number": 0.3, "each": RNG.uniform(0.1, 1, 40), "correlated": banded(40)}


def dense(covariance):
    return covariance.matvec(np.eye(covariance.size))


def dense_errors(errors):
    whole = dense(errors) if hasattr(errors, "matvec") else np.eye(40) * errors
    return whole[np.ix_(USED, USED)]


def formula(prior, errors, rows=slice(None)):
    b, h, r = dense(prior), H[rows], dense_errors(errors)[rows][:, rows]
    gain = np.linalg.solve(h @ b @ h.T + r, h @ b).T
    return gain @ (VALUES[USED][rows] - h @ BACKGROUND), b - gain @ h @ b


def run(solve, prior, errors=0.3, operator=OPERATOR, values=VALUES, **options):
    options.setdefault("background", BACKGROUND)
    return solve(prior, operator, values, error_variance=errors, **options)


@pytest.mark.parametrize("errors", ERRORS.values(), ids=ERRORS)
@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_all_solvers_agree_with_the_dense_formula(prior, errors):
    increment, posterior = formula(prior, errors)
    innovation = VALUES[USED] - H @ BACKGROUND
    system = H @ dense(prior) @ H.T + dense_errors(errors)
    for solver, options in [
        (optimal_interpolation, {}),
        (optimal_interpolation, {"solver": "observation"}),
        (variational_analysis, {"tolerance": 1e-12}),
        (local_interpolation, {"max_observations": 100}),
        (local_interpolation, {"max_observations": None, "radius_km": 5000, "box": 3}),
    ]:
        result = run(solver, prior, errors, **options)
        assert_allclose(result.analysis, BACKGROUND + increment, atol=1e-9)
        assert_allclose(result.residual, innovation - H @ increment, atol=1e-9)
        if solver is not variational_analysis:
            assert_allclose(result.variance, np.diag(posterior), atol=1e-10)
        if solver is not local_interpolation:
            expected = innovation @ np.linalg.solve(system, innovation) / USED.sum()
            assert_allclose(result.chi_square, expected)


@pytest.mark.parametrize("solver", ["precision", "observation"])
def test_the_posterior_is_a_covariance_with_the_right_samples(solver):
    errors = banded(int(USED.sum()))
    prior = PRIORS["scaled"]
    result = run(optimal_interpolation, prior, errors, H, VALUES[USED], solver=solver)
    assert result.method == f"exact-{solver}"
    posterior = np.linalg.inv(np.linalg.inv(dense(prior)) + H.T @ errors.precision @ H)
    check_covariance(result.covariance, posterior)
    samples = pickle.loads(pickle.dumps(result)).sample(4000, rng=0)
    white = np.linalg.solve(np.linalg.cholesky(posterior), (samples - result.analysis).T)
    assert np.abs(white @ white.T / 4000 - np.eye(GRID.size)).max() < 0.09


@pytest.mark.parametrize("name", ["precision", "isotropic"])
def test_two_analyses_in_turn_equal_one(name):
    values = VALUES[USED]
    first = run(optimal_interpolation, PRIORS[name], 0.3, H[:9], values[:9])
    second = optimal_interpolation(first.covariance, H[9:], values[9:], error_variance=0.3)
    increment, posterior = formula(PRIORS[name], 0.3)
    assert_allclose(second.analysis, BACKGROUND + increment)
    assert_allclose(second.variance, np.diag(posterior))


def test_variances_are_the_same_without_keeping_hb(monkeypatch):
    monkeypatch.setattr(observation_space, "_KEPT_VALUES", 0)
    monkeypatch.setattr(observation_space, "_BLOCK_VALUES", 7 * GRID.size)
    expected = np.diag(formula(PRIORS["isotropic"], 0.3)[1])
    assert_allclose(run(optimal_interpolation, PRIORS["isotropic"]).variance, expected)


def test_one_ordering_serves_every_weight():
    prior = PRIORS["precision"].precision
    system = PosteriorPrecision(prior, OPERATOR.matrix, 2 * sp.eye_array(len(H)))
    for weight in 0.01, 30.0:
        inverse = np.linalg.inv(weight * prior.toarray() + 2 * H.T @ H)
        factor = system.factor(weight)
        assert_allclose(factor.solve(BACKGROUND), inverse @ BACKGROUND)
        trace = system.influence_trace(factor.selected_inverse().values)
        assert_allclose(trace, 2 * np.trace(H @ inverse @ H.T))


def test_nearly_exact_observations_keep_their_digits():
    result = run(optimal_interpolation, PRIORS["precision"], 1e-16, H[:9], VALUES[USED][:9])
    assert result.method == "exact-observation"
    assert_allclose(result.increment, formula(PRIORS["precision"], 1e-16, slice(9))[0], atol=1e-9)


@pytest.mark.parametrize("solver", [optimal_interpolation, variational_analysis])
def test_any_linear_operator(solver):
    weights = np.ones(len(H))  # would broadcast wrongly against a column
    operator = LinearOperator(H.shape, lambda x: weights * (H @ x), lambda y: H.T @ (weights * y))
    result = run(solver, PRIORS["precision"], 0.3, operator, VALUES[USED])
    assert_allclose(result.increment, formula(PRIORS["precision"], 0.3)[0], atol=1e-6)


@pytest.mark.parametrize("name", ["isotropic", "precision"])
@pytest.mark.parametrize("box", [None, 4])
@pytest.mark.parametrize("limit, radius", [(5, None), (4, 120), (None, 160), (3, 1e-3)])
def test_local_selection_cell_by_cell(name, box, limit, radius, monkeypatch):
    for kind in entries.EntriesByDistance, entries.EntriesByProducts:
        monkeypatch.setattr(kind, "batch_size", 25)
    monkeypatch.setattr(entries, "_BLOCK_VALUES", 5 * GRID.size)
    monkeypatch.setattr(local, "_SMALLEST_BATCH", 1)
    monkeypatch.setattr(entries, "_CACHED_VALUES", 50)
    prior, errors = PRIORS[name], ERRORS["correlated"]
    with all_threads(2):
        options = {"max_observations": limit, "radius_km": radius, "box": box}
        result = run(local_interpolation, prior, errors, **options)
    distance = np.linalg.norm(POSITIONS[:, None] - H @ POSITIONS, axis=2)
    chosen = (distance < (radius or np.inf)) & (distance.argsort().argsort() < (limit or 99))
    boxes = np.transpose(np.divmod(GRID.cell, 11)) // (box or 1)
    for cell in range(0, GRID.size, 3):
        rows = chosen[(boxes == boxes[cell]).all(axis=1)].any(axis=0)
        increment, posterior = formula(prior, errors, rows)
        assert_allclose(result.increment[cell], increment[cell], atol=1e-11)
        assert_allclose(result.variance[cell], posterior[cell, cell])
    assert np.all(result.variance >= np.diag(formula(prior, errors)[1]) - 1e-12)


def test_variational_history_is_the_true_cost_and_failure_is_an_error():
    prior = PRIORS["isotropic"]
    history = run(variational_analysis, prior).history
    assert np.all(np.diff(history.cost) <= 1e-10)
    assert history.gradient_norm[-1] <= 1e-8 * history.gradient_norm[0]
    with pytest.raises(ConvergenceError, match="after 3 iterations") as caught:
        run(variational_analysis, prior, max_iterations=3)
    early = caught.value.last_iterate
    cost = early.increment @ prior.solve(early.increment) + early.residual @ early.residual / 0.3
    assert_allclose([history.cost[3], early.history.cost[3]], cost / 2)
    with pytest.raises(ConvergenceError):
        run(variational_analysis, prior, tolerance=1e-30)


def test_a_perfect_background_needs_no_iteration():
    result = run(variational_analysis, PRIORS["precision"], values=0 * VALUES, background=0.0)
    assert result.history.iterations == 0 and not result.increment.any()


def test_observations_left_out_are_reported():
    with pytest.warns(SparsecovWarning, match=f"{OPERATOR.n_on_land} on land"):
        result = run(optimal_interpolation, PRIORS["diagonal"])
    assert result.n_outside > 0 and result.n_on_land > 0
    assert result.n_used + result.n_outside + result.n_on_land == 40
    assert f"{result.n_used} observations used" in repr(result)


def test_fields_come_back_as_the_background_came():
    plain = run(optimal_interpolation, PRIORS["precision"])
    field = GRID.to_xarray(BACKGROUND).T.expand_dims(time=[3])
    labelled = run(optimal_interpolation, PRIORS["precision"], background=field)
    assert labelled.variance.dims == ("time", "lon", "lat")
    assert_array_equal(labelled.analysis[0].T, GRID.unpack(plain.analysis))
    xr.testing.assert_identical(labelled.to_xarray(), plain.to_xarray().assign_coords(time=3))
    assert labelled.sample(2, rng=0).dims == ("sample", "lat", "lon")
    gridded = run(optimal_interpolation, PRIORS["precision"], background=GRID.unpack(BACKGROUND))
    assert_array_equal(gridded.variance, GRID.unpack(plain.variance))
    assert gridded.sample(2, rng=0).shape == (2, 9, 11)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"prior": np.eye(GRID.size)}, "must be a Covariance"),
        ({"errors": 0.0}, "must be positive"),
        ({"errors": np.eye(40)}, "as a Covariance"),
        ({"errors": banded(7)}, "7 variables"),
        ({"values": VALUES[:5]}, "one value for each"),
        ({"values": np.full(40, np.nan)}, "NaN"),
        ({"background": np.zeros(5)}, "one state"),
        ({"background": np.full(GRID.shape, np.nan)}, "NaN"),
        ({"operator": np.ones((40, 3))}, "must have shape"),
        ({"operator": H[:0], "values": []}, "no observations"),
        ({"operator": ObservationOperator.from_grid(GRID, [0], [0])}, "none of the 1"),
        ({"operator": LinearOperator(H.shape, H.dot)}, "rmatvec"),
        ({"operator": LinearOperator(H.shape, H.dot, (2 * H.T).dot)}, "adjoint test"),
        ({"solver": "precision"}, "does not apply"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(optimal_interpolation, **{"prior": PRIORS["isotropic"], **options})


@pytest.mark.parametrize("solver", [optimal_interpolation, local_interpolation])
def test_twin_exact_observations_are_refused(solver):
    with pytest.raises(InputError, match="super-observations"):
        run(solver, PRIORS["isotropic"], 1e-18, H[[0, 0]], [1.0, 2.0])


@pytest.mark.parametrize("solver", [optimal_interpolation, local_interpolation])
def test_work_beyond_memory_is_refused(solver, monkeypatch):
    monkeypatch.setenv("SPARSECOV_MEMORY_GB", "1e-6")
    with pytest.raises(InputError, match="memory"):
        run(solver, PRIORS["isotropic"])


def test_an_indefinite_precision_is_refused_though_the_sum_is_definite():
    with pytest.raises(InputError, match="not positive definite"):
        prior = SparsePrecision([[1.0, 2], [2, 1]])
        optimal_interpolation(prior, np.eye(2), [1, 1], error_variance=0.1)


def test_local_needs_positions():
    with pytest.raises(InputError, match="positions_km"):
        local_interpolation(DenseCovariance([[1.0]]), [[1.0]], [1.0], error_variance=1)
