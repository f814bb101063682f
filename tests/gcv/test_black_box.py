import json
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import sqrtm
from support import run_python

from sparsecov import DenseCovariance, InputError, NoEstimateError, SparsecovWarning, gcv
from sparsecov.linalg.cg import conjugate_gradients

pytestmark = pytest.mark.filterwarnings("error::sparsecov.errors.SparsecovWarning")

SIZE = 40
DISTANCE = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
SIGNAL = (1 + DISTANCE / 5) * np.exp(-DISTANCE / 5)
DATA = np.sin(np.arange(SIZE) / 3) + 0.3 * np.random.default_rng(0).standard_normal(SIZE)
LAMBDAS = {"lam": np.logspace(-3, 1, 5)}


def influence(lam, errors=None):
    return SIGNAL @ np.linalg.inv(SIGNAL + lam * (np.eye(SIZE) if errors is None else errors))


def smooth(data, lam):
    return influence(lam) @ data


def score(residual, trace):
    return len(residual) * (residual @ residual) / trace**2


@pytest.mark.parametrize("options", [{"trace": "exact"}, {"trace": "hutch++", "n_probes": SIZE}])
def test_a_linear_black_box_agrees_with_the_dense_formula(options):
    errors = 0.3**DISTANCE
    tuning = gcv.tune_black_box(
        lambda data, lam: influence(lam, errors) @ data,
        DATA,
        parameters=LAMBDAS,
        error_variance=DenseCovariance(errors),
        rng=0,
        **options,
    )
    rests = [np.eye(SIZE) - influence(lam, errors) for lam in LAMBDAS["lam"]]
    expected = [score(np.linalg.solve(sqrtm(errors), r @ DATA), np.trace(r)) for r in rests]
    np.testing.assert_allclose(tuning.surface.gcv, expected, rtol=1e-8)


@pytest.mark.parametrize("criterion", ["gcv", "unbiased_risk"])
def test_it_finds_what_tune_finds_with_the_same_probes(criterion):
    options = {"sigma_o": 0.3, "criterion": criterion, "trace": "random", "n_probes": 4, "rng": 1}
    outside = gcv.tune_black_box(smooth, DATA, parameters=LAMBDAS, refine=True, **options)
    inside = gcv.tune(DenseCovariance(SIGNAL), np.eye(SIZE), DATA, **options)
    assert outside.lam == pytest.approx(inside.lam, rel=0.01)
    assert outside.effective_dof_standard_error == pytest.approx(
        inside.effective_dof_standard_error, rel=0.01
    )


def test_lambda_and_iterations_follow_equation_3_19_from_one_run_for_each_probe():
    calls = []

    def iterates(data, lam):
        steps = conjugate_gradients((SIGNAL + lam * np.eye(SIZE)).dot, data)
        return (SIGNAL @ step.solution for step in steps)

    def recorded(data, lam):
        calls.append((lam, data.copy()))
        return iterates(data, lam)

    # Beyond ten iterations CG has lost its orthogonality, and the minimum depends on rounding.
    with pytest.warns(SparsecovWarning, match="trace is uncertain"):
        tuning = gcv.tune_black_box(
            recorded, DATA, parameters=LAMBDAS, iterations=10, sigma_o=0.3, n_probes=2, rng=0
        )
    assert set(Counter(lam for lam, _ in calls).values()) == {3}
    changes = np.unique([data - DATA for _, data in calls if np.any(data != DATA)], axis=0)
    assert len(changes) == 2
    np.testing.assert_allclose(np.abs(changes), 0.3 / 3)
    for lam in LAMBDAS["lam"][:3]:
        runs = zip(range(1, 9), *(iterates(DATA + x, lam) for x in (0, *changes)), strict=False)
        for k, fitted, *perturbed in runs:
            trace = np.vdot(changes, changes - (perturbed - fitted)) / 2 / 0.1**2
            cell = tuning.surface.gcv.sel(lam=lam, iterations=k)
            # A step that overshoots leaves a negative trace, which squaring must not hide.
            expected = score(DATA - fitted, trace) if trace > 0 else np.inf
            assert cell.item() == pytest.approx(expected, rel=1e-5)
    assert tuning.surface.gcv.sel(tuning.parameters) == tuning.surface.gcv.min() == tuning.gcv


def landweber(data):
    fitted = np.zeros(SIZE)
    while True:
        fitted = fitted + 0.05 * SIGNAL @ (data - fitted)
        yield fitted


def test_early_stopping_alone_matches_its_closed_form():
    tuning = gcv.tune_black_box(landweber, DATA, iterations=120, sigma_o=0.3, trace="exact")
    rests = [np.linalg.matrix_power(np.eye(SIZE) - 0.05 * SIGNAL, k) for k in range(1, 121)]
    expected = [score(rest @ DATA, np.trace(rest)) for rest in rests]
    np.testing.assert_allclose(tuning.surface.gcv, expected, rtol=1e-8)
    assert tuning.parameters == {"iterations": np.argmin(expected) + 1}
    with pytest.warns(SparsecovWarning, match="still falling near the bound of 3 iterations"):
        gcv.tune_black_box(landweber, DATA, iterations=3, sigma_o=0.3, rng=0)


def test_a_run_that_converges_early_keeps_its_last_iterate():
    def twice(data, lam):
        return [0 * data, smooth(data, lam)]

    tuning = gcv.tune_black_box(twice, DATA, parameters=LAMBDAS, iterations=5, sigma_o=0.3, rng=0)
    assert tuning.parameters["iterations"] == 2
    np.testing.assert_array_equal(tuning.surface.gcv[:, 4], tuning.surface.gcv[:, 1])


def test_soft_thresholding_has_a_degree_of_freedom_for_each_survivor():
    def shrink(data, cut):
        return np.sign(data) * np.maximum(np.abs(data) - cut, 0)

    tuning = gcv.tune_black_box(shrink, DATA, parameters={"cut": 0.7}, perturbation=1e-6, rng=0)
    assert tuning.effective_dof == pytest.approx(np.sum(np.abs(DATA) > 0.7))
    assert np.isnan(tuning.effective_dof_standard_error)


def test_partial_gcv_perturbs_and_scores_only_the_subset():
    last, variance = np.arange(SIZE) >= 15, np.linspace(1, 2, SIZE)

    def function(data, lam):
        np.testing.assert_array_equal(data[~last], DATA[~last])
        return smooth(data, lam)

    options = {"subset": last, "error_variance": variance, "trace": "exact"}
    tuning = gcv.tune_black_box(function, DATA, parameters={"lam": 0.1}, **options)
    residual = ((DATA - smooth(DATA, 0.1)) / np.sqrt(variance))[last]
    assert tuning.n_used == 25
    assert tuning.gcv == pytest.approx(score(residual, 25 - influence(0.1).diagonal()[last].sum()))


def test_labeled_data_with_gaps_reach_the_function_as_they_are():
    data = xr.DataArray([DATA, np.full(SIZE, np.nan)], dims=("time", "x"))

    def function(data, lam):
        fitted = data.copy()
        fitted[0] = smooth(data.isel(time=0).values, lam)
        data[:] = 0
        return fitted.T

    options = {"parameters": LAMBDAS, "sigma_o": 0.3, "rng": 0}
    first = xr.DataArray([True, False], dims="time")
    tuning = gcv.tune_black_box(function, data, subset=first, **options)
    xr.testing.assert_allclose(tuning.surface, gcv.tune_black_box(smooth, DATA, **options).surface)


@pytest.mark.parametrize("trace", ["random", "hutch++"])
@pytest.mark.parametrize("fault", ["raises", "exits", "nan", "shape"])
def test_a_failed_run_is_reported_and_the_search_goes_on(fault, trace):
    def function(data, lam):
        if lam < 10 or np.array_equal(data, DATA):
            return smooth(data, lam)
        if fault in ("raises", "exits"):
            raise RuntimeError("blew up") if fault == "raises" else SystemExit(1)
        return data * np.nan if fault == "nan" else data[1:]

    options = {"parameters": LAMBDAS, "sigma_o": 0.3, "rng": 0, "trace": trace}
    with pytest.warns(SparsecovWarning, match="failed .* at lam=10 with probe 0"):
        tuning = gcv.tune_black_box(function, DATA, **options)
    assert [(f.parameters, f.probe) for f in tuning.failures] == [({"lam": 10.0}, 0)]
    assert tuning.surface.gcv.isnull().values.tolist() == [False] * 4 + [True]
    assert tuning.gcv == gcv.tune_black_box(smooth, DATA, **options).gcv


def test_iterates_before_a_failure_still_count():
    def function(data, lam):
        yield smooth(data, lam)
        raise FloatingPointError("diverged")

    with pytest.warns(SparsecovWarning, match="diverged"):
        tuning = gcv.tune_black_box(
            function, DATA, parameters=LAMBDAS, iterations=3, sigma_o=1, rng=0
        )
    assert tuning.surface.gcv.notnull().sum("lam").values.tolist() == [5, 0, 0]


def test_a_minimum_beside_failed_runs_is_doubted():
    def function(data, lam):
        return smooth(data, lam) if lam >= 1 else None

    with pytest.warns(SparsecovWarning):
        tuning = gcv.tune_black_box(function, DATA, parameters=LAMBDAS, sigma_o=0.3, rng=0)
    assert "borders on failed runs" in tuning.warnings[0]


def test_a_parameter_without_effect_is_called_flat():
    grid = LAMBDAS | {"idle": [1, 2, 3]}
    with pytest.warns(SparsecovWarning):
        tuning = gcv.tune_black_box(
            lambda data, lam, idle: smooth(data, lam), DATA, parameters=grid, sigma_o=0.3, rng=0
        )
    assert any("flat: the data cannot tell idle = 1 from 3" in doubt for doubt in tuning.warnings)


def test_no_answer_is_given_when_no_run_is_of_use():
    with pytest.raises(NoEstimateError, match="every parameter value failed.*ZeroDivisionError"):
        gcv.tune_black_box(lambda data, lam: 1 / 0, DATA, parameters=LAMBDAS, sigma_o=1, rng=0)
    with pytest.raises(NoEstimateError, match="follows the data exactly"):
        gcv.tune_black_box(
            lambda data, lam: data / lam * lam, DATA, parameters=LAMBDAS, sigma_o=1, rng=0
        )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sigma_o": None}, "third of the noise"),
        ({"perturbation": -1}, "positive number"),
        ({"criterion": "gml"}, "determinant"),
        ({"parameters": None}, "nothing to tune"),
        ({"parameters": {"lam": [np.nan]}}, "NaN"),
        ({"iterations": 0}, "at least 1"),
        ({"subset": [1, 2, 3]}, "boolean mask"),
        ({"subset": np.zeros(SIZE, bool)}, "at least 2"),
        ({"error_variance": [1.0, 2.0]}, "has shape"),
        ({"error_variance": 0.0}, "must be positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        gcv.tune_black_box(
            smooth, DATA, **{"parameters": LAMBDAS, "sigma_o": 1, "rng": 0} | options
        )


ON_RANKS = """
import json, warnings
import numpy as np
from mpi4py import MPI
from sparsecov import DenseCovariance, gcv

warnings.simplefilter("ignore")
world, runs = MPI.COMM_WORLD, []
distance = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
data = np.sin(np.arange(40) / 3) + 0.3 * np.random.default_rng(0).standard_normal(40)

def model(length):
    return DenseCovariance((1 + distance / length) * np.exp(-distance / length))

def smooth(data, lam):
    runs.append(lam)
    if lam == 10:
        raise RuntimeError("blew up")
    signal = model(5).matvec(np.eye(40))
    return signal @ np.linalg.solve(signal + lam * np.eye(40), data)

def box(comm, **options):
    grid = {"lam": np.logspace(-3, 1, 5)}
    return gcv.tune_black_box(smooth, data, parameters=grid, sigma_o=0.3, comm=comm, **options)

def results(comm):
    tunings = [
        box(comm, trace="hutch++", n_probes=2, refine=True, rng=0),
        gcv.tune(model, np.eye(40), data, parameters={"length": [-1.0, 1, 4, 16]}, comm=comm),
    ]
    return [[t.parameters, t.gcv, [str(f) for f in t.failures]] for t in tunings]

unseeded = box(world, n_probes=3).gcv
report = world.gather([len(runs), unseeded, results(world)])
if world.rank == 0:
    print(json.dumps([report, results(None)]))
"""


def test_ranks_share_the_runs_and_agree_with_one_process():
    finished = run_python("-c", ON_RANKS, ranks=3)
    assert finished.returncode == 0, finished.stderr
    report, serial = json.loads(finished.stdout)
    counts, unseeded, results = zip(*report, strict=True)
    assert sorted(counts) == [6, 7, 7]
    assert len(set(unseeded)) == 1
    assert all(result == serial for result in results)
    assert "blew up" in serial[0][2][0]
