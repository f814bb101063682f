import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.linalg import eigh_tridiagonal, sqrtm
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

from sparsecov import (
    ConvergenceError,
    DenseCovariance,
    DiagonalCovariance,
    Grid,
    InputError,
    NoEstimateError,
    SparsecovWarning,
    SparsePrecision,
    gcv,
)

pytestmark = pytest.mark.filterwarnings("error::sparsecov.errors.SparsecovWarning")


def differences(size, order):
    return sp.csr_array(np.diff(np.eye(size), order, axis=0))


def case(seed=0, size=60, count=45):
    """A smooth line, and noisy means of two neighboring points."""
    rng = np.random.default_rng(seed)
    bend = differences(size, 2)
    precision = 30 * bend.T @ bend + 0.2 * sp.eye_array(size)
    left = rng.integers(size - 1, size=count)
    operator = 0.3 * np.eye(size)[left] + 0.7 * np.eye(size)[left + 1]
    truth = SparsePrecision(precision).sample(rng=rng)[0]
    return precision, operator, operator @ truth + 0.3 * rng.standard_normal(count)


def formulas(penalty, operator, values, lam, errors=None, nullity=0):
    """Wahba's eqs. 2.3, 2.10, 2.11 (times n) and 2.14 as printed, and GML."""
    count = len(values)
    root = np.eye(count) if errors is None else np.linalg.inv(sqrtm(errors))
    operator, values = root @ operator, root @ values
    gain = np.linalg.solve(operator.T @ operator + lam * sp.csr_array(penalty), operator.T)
    rest = np.eye(count) - operator @ gain
    squares, trace = np.sum((rest @ values) ** 2), np.trace(rest)
    volume = np.exp(np.log(np.linalg.eigvalsh(rest)[nullity:]).mean())
    return {
        "gcv": count * squares / trace**2,
        "gml": values @ rest @ values / (count - nullity) / volume,
        "sigma_o": np.sqrt(squares / trace),
        "effective_dof": count - trace,
        "analysis": gain @ values,
    }


def check(tuning, expected, rtol=1e-7):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(tuning, name), value, rtol, rtol, err_msg=name)


# With a probe for every observation, Hutch++ is exact, which pins down the randomized solvers.
SOLVERS = [
    {"solver": "dense"},
    {"solver": "sparse"},
    {"solver": "sparse", "trace": "hutch++", "n_probes": 150, "rng": 0},
    {"solver": "iterative", "trace": "hutch++", "n_probes": 150, "rng": 0},
]
every_solver = pytest.mark.parametrize(
    "options", SOLVERS, ids=lambda o: "-".join(map(str, o.values()))
)


@every_solver
@pytest.mark.parametrize("count", [45, 150])
@pytest.mark.parametrize("errors", ["white", "unequal", "correlated"])
def test_solvers_agree_with_the_dense_formula(options, count, errors):
    precision, operator, values = case(count, count=count)
    matrix = given = None
    if errors == "unequal":
        given = np.linspace(0.5, 3, count)
        matrix = np.diag(given)
    elif errors == "correlated":
        inverse = sp.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(count, count))
        given, matrix = SparsePrecision(inverse), np.linalg.inv(inverse.toarray())
    model = SparsePrecision(precision)
    tuning = gcv.tune(model, operator, values, error_variance=given, lam=0.2, **options)
    check(tuning, formulas(precision, operator, values, 0.2, matrix), 1e-6)


@every_solver
@pytest.mark.parametrize("count", [45, 150])
@pytest.mark.parametrize("given", [False, True])
def test_a_penalty_leaves_its_null_space_free(options, count, given):
    _, operator, values = case(count=count)
    values += operator @ (5 + 0.3 * np.arange(60))
    matrix = differences(60, 2).T @ differences(60, 2)
    penalty = gcv.Penalty(matrix, null_space=[np.ones(60), np.arange(60)] if given else None)
    assert penalty.null_space.shape == (2, 60)
    tuning = gcv.tune(penalty, operator, values, lam=3.0, **options)
    check(tuning, formulas(matrix, operator, values, 3.0, nullity=2), 1e-6)


def test_lanczos_survives_probes_on_which_divide_and_conquer_fails():
    _, operator, values = case(count=150)
    values += operator @ (5 + 0.3 * np.arange(60))
    matrix = differences(60, 2).T @ differences(60, 2)
    tuning = gcv.tune(gcv.Penalty(matrix), operator, values, lam=3.0, **SOLVERS[3] | {"rng": 24})
    check(tuning, formulas(matrix, operator, values, 3.0, nullity=2), 1e-6)


def test_lanczos_ends_at_its_breakdown_and_outlives_a_failure_of_lapack(monkeypatch):
    """With two distinct eigenvalues, every run is complete after two steps."""
    variance, values = np.repeat([1.0, 3.0], 10), np.random.default_rng(0).normal(size=20)
    problem = DiagonalCovariance(variance), np.eye(20), values
    failing, lengths = {"stevd"}, []

    def eigenpairs(diagonal, beside, *, lapack_driver, **options):
        lengths.append(1 + np.count_nonzero(beside))
        if lapack_driver in failing:
            raise np.linalg.LinAlgError
        return eigh_tridiagonal(diagonal, beside, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr("sparsecov.gcv.solvers.iterative.eigh_tridiagonal", eigenpairs)
    # Probes of signs give the exact trace of a diagonal matrix.
    tuning = gcv.tune(*problem, lam=2.0, solver="iterative", trace="random", rng=0)
    check(tuning, formulas(np.diag(1 / variance), np.eye(20), values, 2.0))
    assert max(lengths) == 2
    failing.add("stev")
    with pytest.raises(ConvergenceError, match="another solver"):
        gcv.tune(*problem, lam=2.0, solver="iterative", trace="random", rng=0)


def test_a_diagonal_penalty_may_hold_zeros():
    rng = np.random.default_rng(0)
    operator, matrix = rng.normal(size=(30, 40)), np.diag(np.arange(40.0) ** 2)
    values = operator[:, :4].sum(axis=1) + rng.normal(size=30)
    tuning = gcv.tune(gcv.Penalty(matrix), operator, values, lam=2)
    check(tuning, formulas(matrix, operator, values, 2, nullity=1))


def test_a_large_penalty_needs_its_null_space_only_for_gml():
    rng = np.random.default_rng(0)
    step = sp.eye_array(2499, 2500, k=1) - sp.eye_array(2499, 2500)
    data = sp.eye_array(2500), np.sin(np.arange(2500) / 40) + 0.3 * rng.normal(size=2500)
    blind = gcv.tune(gcv.Penalty(step.T @ step), *data)
    told = gcv.tune(gcv.Penalty(step.T @ step, null_space=np.ones(2500)), *data)
    assert blind.lam == pytest.approx(told.lam, rel=1e-6)
    assert np.isnan(blind.gml) and np.isfinite(told.gml)
    with pytest.raises(InputError, match="whole null space"):
        gcv.tune(gcv.Penalty(step.T @ step), *data, criterion="gml")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("criterion", ["gcv", "gml", "unbiased_risk"])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_the_search_finds_the_least_value_in_any_units(seed, criterion, solver):
    precision, operator, values = case(seed, count=90)
    unit = 1e9 ** (seed - 1.5)
    model, options = SparsePrecision(precision * unit), {"criterion": criterion, "sigma_o": 0.3}
    tuning = gcv.tune(model, operator, values, solver=solver, **options)
    fine = np.logspace(-5, 4, 400) / unit
    scan = gcv.tune(model, operator, values, lam=fine, refine=False, **options)
    assert getattr(tuning, criterion) <= getattr(scan, criterion) + 1e-9
    assert tuning.lam == pytest.approx(scan.lam, rel=0.04)


def thin_plate_data():
    i = np.arange(1, 121)
    x = np.column_stack([i * 0.7548776662 % 1, i * 0.5698402910 % 1])
    return x, np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.4 * (i**2 * 0.6180339887 % 1 - 0.5)


# From R, with mgcv 1.8-41 and fields 14.1:
#   i <- 1:120; x <- cbind((i * 0.7548776662) %% 1, (i * 0.5698402910) %% 1)
#   y <- sin(5 * x[, 1]) * cos(3 * x[, 2]) + 0.4 * ((i^2 * 0.6180339887) %% 1 - 0.5)
#   g <- gam(y ~ s(x[, 1], x[, 2], k = 120), method = "GCV.Cp",
#            control = gam.control(newton = list(conv.tol = 1e-10)))
#   c(g$sp / g$smooth[[1]]$S.scale, sum(g$edf), g$gcv.ubre, g$sig2)
# and the same with method = "REML", and with scale = 0.0144 and the default control.
MGCV = {
    "gcv": (0.001256240964, 40.672243147, {"gcv": 0.019735382128, "sigma_o": 0.01304636329**0.5}),
    "gml": (0.0004584185345, 59.54775102, {}),
    "unbiased_risk": (0.001521812103, 37.627697383, {"unbiased_risk": 0.00394956772}),
}


@pytest.mark.parametrize("criterion", MGCV)
def test_the_thin_plate_spline_agrees_with_mgcv(criterion):
    points, values = thin_plate_data()
    penalty = gcv.Penalty.thin_plate(points)
    tuning = gcv.tune(penalty, np.eye(120), values, criterion=criterion, sigma_o=0.12)
    lam, dof, others = MGCV[criterion]
    assert (tuning.lam, tuning.effective_dof) == pytest.approx((lam, dof), rel=1e-5)
    for name, value in others.items():
        assert getattr(tuning, name) == pytest.approx(value, rel=1e-6)


def test_the_thin_plate_spline_agrees_with_fields():
    points, values = thin_plate_data()
    problem = gcv.Penalty.thin_plate(points), np.eye(120), values
    # Tps(x, y, scale.type = "unscaled", method = "GCV")$lambda; its search stops early.
    assert gcv.tune(*problem).lam == pytest.approx(0.001252354435, rel=5e-3)
    # f <- Tps(x, y, scale.type = "unscaled", lambda = 0.001); c(f$eff.df, f$fitted.values[1:3])
    fixed = gcv.tune(*problem, lam=0.001)
    expected = [44.537489160857, 0.073347418094, 0.449925791222, -0.496686361250]
    np.testing.assert_allclose([fixed.effective_dof, *fixed.analysis[:3]], expected, rtol=1e-8)


@pytest.mark.parametrize("trace", ["random", "hutch++"])
@pytest.mark.parametrize("distribution", ["signs", "gaussian"])
def test_random_traces_are_unbiased_and_their_error_bars_true(trace, distribution):
    precision, operator, values = case(count=90)
    problem = SparsePrecision(precision), operator, values
    options = {"lam": 0.1, "trace": trace, "distribution": distribution}
    runs = [gcv.tune(*problem, **options, rng=seed) for seed in range(60)]
    errors = np.array([run.effective_dof for run in runs])
    errors -= formulas(precision, operator, values, 0.1)["effective_dof"]
    stated = np.sqrt(np.mean([run.effective_dof_standard_error**2 for run in runs]))
    assert abs(errors.mean()) < 3.5 * stated / np.sqrt(60)
    assert errors.std() == pytest.approx(stated, rel=0.3)


@pytest.mark.parametrize("solver", ["sparse", "iterative"])
def test_hutch_beats_plain_probes_of_equal_cost_when_few_modes_are_fitted(solver):
    precision, operator, values = case(count=90)
    problem, options = (SparsePrecision(precision), operator, values), {"lam": 3, "solver": solver}
    plain = gcv.tune(*problem, trace="random", n_probes=45, rng=0, **options)
    reduced = gcv.tune(*problem, trace="hutch++", n_probes=15, rng=0, **options)
    assert reduced.effective_dof_standard_error < plain.effective_dof_standard_error / 4


def test_one_set_of_probes_serves_every_lambda_and_every_solver():
    precision, operator, values = case(count=90)
    implicit = LinearOperator(operator.shape, operator.dot, operator.T.dot)
    options = {"trace": "random", "n_probes": 2, "rng": 5, "lam": np.logspace(-3, 1, 17)}
    direct = gcv.tune(SparsePrecision(precision), operator, values, **options)
    dense = DenseCovariance(np.linalg.inv(precision.toarray()))
    matrix_free = gcv.tune(dense, implicit, values, **options)
    np.testing.assert_allclose(matrix_free.surface.gcv, direct.surface.gcv, rtol=1e-6)
    assert np.all(np.diff(direct.surface.effective_dof) < 0)


def two_parameter_case():
    """Σ has a length scale, and K mixes in a second place, which half the data do not see."""
    rng = np.random.default_rng(3)
    distance = np.abs(np.subtract.outer(np.arange(50), np.arange(50)))

    def model(length):
        return DenseCovariance((1 + distance / length) * np.exp(-distance / length))

    def operator(leak):
        return np.vstack([np.eye(50), np.eye(50) + leak * np.eye(50)[::-1]])

    truth = model(3.0).sample(rng=rng)[0]
    return model, operator, operator(0.4) @ truth + 0.1 * rng.normal(size=100)


def test_parameters_in_the_covariance_and_the_operator_are_tuned_together():
    model, operator, values = two_parameter_case()
    grid = {"length": [0.5, 2.0, 8.0], "leak": [-0.5, 0.25, 1.0]}
    tuning = gcv.tune(model, operator, values, parameters=grid, criterion="gml")

    def score(x):
        precision = model(np.exp(x[1])).solve(np.eye(50))
        return np.log(formulas(precision, operator(x[2]), values, np.exp(x[0]))["gml"])

    best = minimize(score, [-4, 1, 0.4]).x
    expected = {"lam": np.exp(best[0]), "length": np.exp(best[1]), "leak": best[2]}
    assert tuning.parameters == pytest.approx(expected, rel=0.02)
    assert tuning.parameters["leak"] == pytest.approx(0.4, abs=0.05)
    assert tuning.surface.gcv.dims == ("lam", "length", "leak")
    cell = tuning.surface.gcv.sel(lam=0.1, length=2.0, leak=1.0)
    assert cell == pytest.approx(
        formulas(model(2).solve(np.eye(50)), operator(1), values, 0.1)["gcv"]
    )


def test_a_parameter_that_lambda_can_undo_is_called_flat():
    precision, operator, values = case(count=90)
    grid = {"gain": [0.5, 1.0, 2.0]}
    with pytest.warns(SparsecovWarning) as caught:
        gcv.tune(SparsePrecision(precision), lambda gain: gain * operator, values, parameters=grid)
    assert any("cannot tell gain = 0.5 from 2" in str(doubt.message) for doubt in caught)
    assert caught[0].filename == __file__


def test_a_parameter_value_that_fails_is_reported():
    model, operator, values = two_parameter_case()
    grid = {"length": [-1, 1, 3, 30]}
    with pytest.warns(SparsecovWarning, match="failed .* length=-1: InputError"):
        tuning = gcv.tune(model, operator(0.4), values, parameters=grid, criterion="gml")
    assert tuning.parameters["length"] == 3
    assert tuning.surface.gcv.sel(length=-1).isnull().all()


@pytest.mark.parametrize("lam, side", [([1e-4, 1e-3], "upper"), ([10, 100], "lower")])
def test_a_minimum_on_a_bound_is_reported(lam, side):
    precision, operator, values = case(count=90)
    with pytest.warns(SparsecovWarning, match=f"{side} bound of lam"):
        tuning = gcv.tune(SparsePrecision(precision), operator, values, lam=lam)
    assert tuning.lam == lam[side == "upper"]


@pytest.mark.parametrize("options", [*SOLVERS[:2], {"solver": "iterative", "trace": "random"}])
def test_data_without_noise_signal_or_contrast_raise_doubts(options):
    model = SparsePrecision(case()[0])

    def doubts(model, values):
        with pytest.warns(SparsecovWarning):
            return " ".join(gcv.tune(model, np.eye(60), values, rng=0, **options).warnings)

    assert "nearly interpolates" in doubts(model, model.sample(rng=0)[0])
    assert "upper bound of lam" in doubts(model, (-1.0) ** np.arange(60))
    assert "flat" in doubts(DiagonalCovariance(np.ones(60)), model.sample(rng=0)[0])


def test_a_chance_minimum_at_interpolation_is_passed_over_with_a_warning():
    points, values = thin_plate_data()
    # Two stations that nearly coincide and happen to agree make GCV dip as λ → 0.
    points[1], values[1] = points[0] + 1e-3, values[0]
    problem = gcv.Penalty.thin_plate(points), np.eye(120), values
    with pytest.warns(SparsecovWarning, match="passed over"):
        tuning = gcv.tune(*problem)
    assert tuning.lam == pytest.approx(gcv.tune(*problem, lam=np.logspace(-4, 0, 9)).lam, rel=1e-5)
    with pytest.warns(SparsecovWarning):
        assert gcv.tune(*problem, lam=np.logspace(-10, 0, 11)).gcv < tuning.gcv


def test_an_iteration_that_cannot_converge_gives_no_answer(monkeypatch):
    monkeypatch.setattr("sparsecov.gcv.solvers.iterative._MAX_STEPS", 12)
    precision, operator, values = case()
    options = {"solver": "iterative", "trace": "random", "lam": 1e-4, "rng": 0}
    with pytest.raises(ConvergenceError, match="12 iterations"):
        gcv.tune(SparsePrecision(precision), operator, values, **options)


def test_a_labeled_background_gives_a_labeled_analysis_and_the_result_pickles():
    precision, operator, values = case(count=90)
    grid = Grid.from_mask(np.ones((6, 10)), lat=np.arange(6), lon=np.arange(10))
    background = grid.to_xarray(np.full(60, 280.0)).T
    model = SparsePrecision(precision, grid=grid)
    tuning = pickle.loads(
        pickle.dumps(gcv.tune(model, operator, values + 280, background=background))
    )
    expected = formulas(precision, operator, values, tuning.lam)["analysis"] + 280
    xr.testing.assert_allclose(tuning.analysis, grid.to_xarray(expected).T)
    assert repr(tuning).startswith(f"Tuning(lam={tuning.lam:.5g}; gcv")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"criterion": "aic"}, "criterion must be"),
        ({"criterion": "unbiased_risk"}, "needs the noise"),
        ({"trace": "guess"}, "trace must be"),
        ({"distribution": "uniform"}, "distribution must be"),
        ({"n_probes": 0}, "probes must be at least 1"),
        ({"solver": "iterative"}, "no exact trace"),
        ({"lam": [0, 1]}, "lam must be positive"),
        ({"lam": []}, "list of values"),
        ({"sigma_o": [1, 2]}, "one positive number"),
        ({"parameters": {"length": [1, 2]}}, "takes length"),
        ({"parameters": {"lam": [1, 2]}}, "cannot be called 'lam'"),
        (
            {"solver": "sparse", "error_variance": DenseCovariance(np.eye(45))},
            "sparse solver needs",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    precision, operator, values = case()
    with pytest.raises(InputError, match=message):
        gcv.tune(SparsePrecision(precision), operator, values, **options)


@every_solver
def test_problems_without_an_answer_are_refused(options):
    precision, operator, values = case()
    model, bend = SparsePrecision(precision), differences(60, 2)
    with pytest.raises(NoEstimateError, match="fits the observations exactly"):
        gcv.tune(model, operator, 0 * values, **options)
    with pytest.raises(NoEstimateError, match="at least 2 observations"):
        gcv.tune(model, operator[:1], values[:1], **options)
    with pytest.raises(InputError, match="no effect"):
        gcv.tune(model, 0 * operator, values, **options)
    with pytest.raises(InputError, match="not positive definite"):
        gcv.tune(SparsePrecision(precision - sp.eye_array(60)), operator, values, **options)
    with pytest.raises(InputError, match="do not determine"):
        gcv.tune(gcv.Penalty(bend.T @ bend), np.eye(60)[[7] * 45], values, **options)


def test_bad_penalties_are_refused():
    with pytest.raises(InputError, match="negative eigenvalue"):
        gcv.Penalty([[1.0, 2.0], [2.0, 1.0]])
    with pytest.raises(InputError, match="does not leave free"):
        gcv.Penalty(np.eye(3), null_space=np.ones(3))
    with pytest.raises(InputError, match="one line"):
        gcv.Penalty.thin_plate([[0, 0], [1, 1], [2, 2], [3, 3]])
    with pytest.raises(InputError, match="repeat"):
        gcv.Penalty.thin_plate([[0, 0], [1, 0], [0, 1], [0, 1]])
