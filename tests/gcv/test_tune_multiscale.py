import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import smooth_samples

import sparsecov
from sparsecov import InputError, gcv
from sparsecov.analysis import costs
from sparsecov.cli import main
from sparsecov.covariance.multiscale import MultiscaleCovariance

SAMPLES = smooth_samples(61, (12, 15), noise=0.1)
CELLS = np.random.default_rng(0).integers(180, size=150)
OPERATOR = np.eye(180)[CELLS]
VALUES = SAMPLES[-1].ravel()[CELLS] + 0.3 * np.random.default_rng(1).standard_normal(150)


@pytest.fixture(scope="module")
def model():
    coords = {"member": np.arange(60), "lat": np.arange(12.0), "lon": np.arange(15.0)}
    return sparsecov.fit_multiscale(xr.DataArray(SAMPLES[:-1], coords), n_parents=8).covariance


@pytest.mark.parametrize("solver", ["auto", "sparse"])
def test_the_chain_follows_dense_algebra(model, solver, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sparsecov.save(model, "b.nc")
    pd.DataFrame({"lat": CELLS // 15, "lon": CELLS % 15, "value": VALUES}).to_csv("obs.csv")
    assert main(f"tune b.nc obs.csv -o tuned.nc --json --solver {solver}".split()) == 0
    tuned = json.loads(capsys.readouterr().out)
    b, innovation = model.matvec(np.eye(180)), VALUES - model.mean[CELLS]
    inverse = np.linalg.inv(b[np.ix_(CELLS, CELLS)] + tuned["lambda"] * np.eye(150))
    weights = inverse @ innovation
    assert tuned["gcv"] == pytest.approx(150 * weights @ weights / np.trace(inverse) ** 2)
    assert isinstance(sparsecov.load("tuned.nc"), MultiscaleCovariance)
    assert main(["analyze", "tuned.nc", "obs.csv", "-o", "a.nc"]) == 0
    found = xr.load_dataset("a.nc").increment.values.ravel()
    np.testing.assert_allclose(found, b[:, CELLS] @ weights, atol=1e-6)


@pytest.mark.parametrize("trace", ["exact", "random"])
def test_a_large_model_is_tuned_without_its_precision_matrix(model, trace, monkeypatch):
    expected = gcv.tune(model, OPERATOR, VALUES, trace=trace, solver="sparse", rng=0)
    monkeypatch.setattr(costs, "_MULTISCALE_FACTORED", 100)
    monkeypatch.setattr(MultiscaleCovariance, "precision", property(lambda _: pytest.fail()))
    found = gcv.tune(model, OPERATOR, VALUES, trace=trace, rng=0)
    assert found.lam == pytest.approx(expected.lam, rel=0.01)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_what_cannot_fit_is_refused_with_the_remedy(model, solver, monkeypatch):
    plain = sparsecov.SparsePrecision(model.precision)
    monkeypatch.setenv("SPARSECOV_MEMORY_GB", "0.0001")
    with pytest.raises(InputError, match="--trace random"):
        gcv.tune(plain, OPERATOR, VALUES, solver=solver)
