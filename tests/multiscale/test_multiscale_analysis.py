import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import smooth_samples

import sparsecov
from sparsecov import ConvergenceError, InputError, analysis
from sparsecov.analysis import costs
from sparsecov.analysis.gain import Gain
from sparsecov.cli import main


@pytest.fixture(scope="module")
def case():
    coords = {"lat": np.arange(30.0, 44), "lon": np.arange(15.0)}
    field = xr.DataArray(smooth_samples(30, (14, 15)), coords, ("member", "lat", "lon"), name="t")
    model, rng = sparsecov.fit_multiscale(field, n_parents=12).covariance, np.random.default_rng(0)
    table = pd.DataFrame({"lat": rng.uniform(30, 43, 40), "lon": rng.uniform(0, 14, 40)})
    operator = analysis.ObservationOperator.from_grid(model.grid, table.lat, table.lon).matrix
    table["value"] = operator @ model.sample(rng=rng)[0] + 0.3 * rng.standard_normal(40)
    posterior = np.linalg.inv((model.precision + operator.T @ operator / 0.09).toarray())
    increment = posterior @ operator.T @ (table.value - operator @ model.mean) / 0.09
    return model, operator, table, increment, np.diag(posterior)


@pytest.mark.parametrize("solver", ["auto", "precision", "observation"])
def test_the_exact_analysis_matches_dense_algebra(case, solver):
    model, operator, table, increment, variance = case
    found = analysis.optimal_interpolation(
        model, operator, table.value, error_variance=0.09, solver=solver
    )
    np.testing.assert_allclose(found.increment, increment, atol=1e-8)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-7)


def test_drawn_variances_have_their_stated_error(case):
    model, operator, table, _, variance = case
    ratios = []
    for seed in range(8):
        found = analysis.variational_analysis(
            model, operator, table.value, error_variance=0.09, n_draws=50, rng=seed
        )
        ratios.append(found.variance / variance)
    assert found.variance_relative_error == pytest.approx(0.2)
    assert np.mean(ratios) == pytest.approx(1, abs=0.02)
    assert np.std(ratios) == pytest.approx(0.2, rel=0.1)
    errors = sparsecov.DiagonalCovariance(np.full(40, 0.09))
    with pytest.raises(ConvergenceError, match="draws"):
        Gain(model, operator, errors, solver="iterative", max_iterations=2).drawn_variance(4, 0)


def test_analyze_turns_to_3dvar_where_exact_does_not_fit_and_says_so(
    case, tmp_path, capsys, monkeypatch
):
    model, _, table, increment, variance = case
    sparsecov.save(model, tmp_path / "model.nc")
    table.to_csv(tmp_path / "obs.csv", index=False)
    words = ["analyze", tmp_path / "model.nc", tmp_path / "obs.csv", "--sigma-o", 0.3, "--json"]
    words += ["-o", tmp_path / "out.nc"]
    assert main(words) == 0
    assert json.loads(capsys.readouterr().out)["method"].startswith("exact")
    monkeypatch.setattr(costs, "available_bytes", lambda: 1e4)
    assert main(words) == 0
    said = capsys.readouterr()
    assert "3D-Var" in said.err and "18%" in said.err and json.loads(said.out)["method"] == "3dvar"
    with xr.open_dataset(tmp_path / "out.nc") as out:
        np.testing.assert_allclose(out.increment.values.ravel(), increment, atol=1e-6)
        assert np.mean(out.variance.values.ravel() / variance) == pytest.approx(1, abs=0.1)
        assert out.attrs["variance_relative_error"] == pytest.approx(0.177, abs=1e-3)
    assert main([*words, "--method", "exact"]) == 0
    assert json.loads(capsys.readouterr().out)["method"].startswith("exact")


def test_an_exact_analysis_that_cannot_fit_is_refused_at_once(case, monkeypatch):
    model, operator, table, *_ = case
    monkeypatch.setenv("SPARSECOV_MEMORY_GB", "1e-5")
    with pytest.raises(InputError, match="3D-Var"):
        analysis.optimal_interpolation(model, operator, table.value, error_variance=0.09)


def test_one_pressure_observation_gives_the_ring_of_geostrophic_wind():
    pressure = smooth_samples(150, (24, 24), length=3, noise=0)
    north, east = np.gradient(pressure, axis=(1, 2))
    dims, inner = ("member", "y", "x"), np.s_[:, 4:-4, 4:-4]
    fields = {"p": 100 * pressure, "u": -north, "v": east}
    state = xr.Dataset({name: (dims, values[inner]) for name, values in fields.items()})
    model = sparsecov.fit_multiscale(state).covariance
    response = model.to_xarray(model.matvec(np.eye(1, model.size, 8 * 16 + 8)[0]))
    y, x = np.indices((16, 16)) - 8
    high = np.exp(-(x**2 + y**2) / 18)
    expected = np.ravel([y * high, -x * high]) / 9
    found = 100 * np.ravel([response.u, response.v]) / float(response.p[8, 8])
    assert np.corrcoef(found, expected)[0, 1] > 0.95
    assert found @ expected / (expected @ expected) == pytest.approx(1, abs=0.2)
