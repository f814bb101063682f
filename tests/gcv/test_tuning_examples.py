import importlib
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.errors.SparsecovWarning")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


def test_gcv_is_efficient_on_frankes_function(example):
    experiment = example("gcv_franke").Experiment()
    ratios = [experiment.inefficiencies(seed) for seed in range(3)]
    assert np.all(np.median(ratios, axis=0) <= 1.1)


def test_gcv_is_efficient_on_the_sphere(example, monkeypatch):
    sphere = example("gcv_sphere")
    monkeypatch.setattr(sphere, "ITERATIONS", 80)
    experiment = sphere.Experiment()
    # The addition theorem: the squares of a degree's harmonics sum to a constant.
    np.testing.assert_allclose(np.sum(experiment.operator**2, axis=1), 961 / (4 * np.pi))
    assert np.median([sphere.inefficiency(*experiment.trial(seed)) for seed in range(3)]) <= 1.1


def test_the_adjoint_of_lorenz_96_matches_finite_differences(example):
    model = example("lorenz96")
    x = model.spun_up(12, np.random.default_rng(0))
    columns = (model.step(x + 1e-5 * np.eye(12)) - model.step(x - 1e-5 * np.eye(12))) / 2e-5
    np.testing.assert_allclose(model.step_adjoint(x, np.eye(12)), columns.T, atol=1e-8)


def test_the_kalman_filter_recovers_its_model_error(example):
    kalman = example("gcv_kalman")
    experiment = kalman.Experiment(0, cycles=60)
    q = experiment.tune().parameters["q"]
    assert kalman.TRUE_Q / 2 < q < kalman.TRUE_Q * 2
    assert experiment.risk(q) < 1.05 * experiment.risk(kalman.TRUE_Q)


def test_partial_gcv_improves_the_end_of_the_4d_var_window(example, monkeypatch):
    var = example("gcv_4dvar")
    monkeypatch.setattr(var, "CANDIDATES", {"lam": [0.1, 10.0], "growth": [0.01, 0.3, 10.0]})
    experiment = var.Experiment(0)
    tuning = experiment.tune()
    assert tuning.n_used == var.SIZE
    risk = experiment.risk(**tuning.parameters)
    assert risk <= 1.1 * experiment.least_risk()
    assert risk < experiment.risk(var.BACKGROUND_ERROR**-2, 0.0)
