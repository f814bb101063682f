"""A trace that is impossible, or lucky, must not decide a tuning."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest

from sparsecov import DenseCovariance, NoEstimateError, SparsecovWarning, gcv
from sparsecov.gcv.response import Digest

SIZE = 300
DISTANCE = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
SIGNAL = (1 + DISTANCE / 15) * np.exp(-DISTANCE / 15)
VALUES, VECTORS = np.linalg.eigh(SIGNAL)
DATA = np.sin(np.arange(SIZE) / 10) + 0.3 * np.random.default_rng(0).standard_normal(SIZE)
OPTIONS = {"parameters": {"lam": np.logspace(-3, 1, 5)}, "sigma_o": 0.3}


def smooth(data, lam):
    return VECTORS @ (VALUES / (VALUES + lam) * (data @ VECTORS))


@pytest.fixture
def choices(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("gcv_choices")


def test_one_probe_chooses_well_among_the_iterates_of_conjugate_gradients(choices):
    found = choices.study(choices.CASES["stopped CG, the manual's data, one probe"], range(12))
    assert found["negative_dof"] == 0 and found["worst"] < 1.5


def test_one_probe_errs_in_silence_no_more_often_than_the_exact_trace(choices):
    cases = "40 data, one probe", "40 data, exact trace"
    found, exact = (choices.study(choices.CASES[case], range(100)) for case in cases)
    assert found["bad_in_silence"] <= exact["bad_in_silence"] < found["bad"]
    assert found["warned"] < 33


@pytest.mark.parametrize("criterion", ["gcv", "unbiased_risk"])
@pytest.mark.parametrize("trace", ["exact", "random", "hutch++"])
def test_an_impossible_trace_is_never_the_minimum(criterion, trace):
    def function(data, lam):
        return smooth(DATA, 0.1) - (data - DATA) if lam == 1e-3 else smooth(data, lam)

    options = OPTIONS | {"criterion": criterion, "trace": trace, "rng": 0}
    with pytest.warns(SparsecovWarning, match="lam=0.001 was passed over.*impossible"):
        tuning = gcv.tune_black_box(function, DATA, **options)
    assert tuning.parameters == gcv.tune_black_box(smooth, DATA, **options).parameters


def test_without_a_possible_trace_there_is_no_estimate():
    with pytest.raises(NoEstimateError, match="between 0 and the number"):
        gcv.tune_black_box(lambda data, lam: -data, DATA, rng=0, **OPTIONS)


def test_output_with_too_few_digits_is_noticed():
    with pytest.warns(SparsecovWarning) as caught:
        gcv.tune_black_box(
            lambda data, lam: smooth(data, lam).round(1), DATA, perturbation=0.01, rng=0, **OPTIONS
        )
    assert any("erratic" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(10))
def test_a_smoother_is_taken_at_face_value_and_one_probe_says_what_it_lacks(seed, caplog):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tuning = gcv.tune_black_box(smooth, DATA, rng=seed, **OPTIONS)
    assert tuning.gcv == tuning.surface.gcv.min() and np.isnan(tuning.gcv_standard_error)
    assert "one probe gives no standard error" in tuning.warnings[0] in caplog.text


def test_gaussian_probes_give_possible_and_unbiased_degrees_of_freedom():
    options = {"trace": "random", "n_probes": 1, "distribution": "gaussian", "lam": 30.0}
    model = DenseCovariance(SIGNAL[:40, :40])
    found = [
        gcv.tune(model, np.eye(40), DATA[:40], rng=seed, **options).effective_dof
        for seed in range(200)
    ]
    values = np.linalg.eigvalsh(SIGNAL[:40, :40])
    assert min(found) > 0
    assert abs(np.mean(found) - np.sum(values / (values + 30))) < 3 * np.std(found) / 200**0.5


@pytest.mark.parametrize("size", [5, 256, 257, 5000])
def test_a_digest_keeps_lengths(size):
    for vector in np.ones(size), np.random.default_rng(size).standard_normal(size):
        ratio = np.sum(Digest(size)(vector) ** 2) / np.sum(vector**2)
        assert ratio == pytest.approx(1, abs=1e-12 if size <= 256 else 0.3)
