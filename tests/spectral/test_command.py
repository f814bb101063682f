import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import sparsecov
from sparsecov.analysis import optimal_interpolation
from sparsecov.cli import main
from sparsecov.plot.spectrum import plot_spectrum
from sparsecov.spectral import RectangularBasis, SpectralCovariance, fit_spectrum

BASIS = RectangularBasis((9, 14), ("sine", "cosine"), spacing=(2.0, 3.0))
TRUTH = SpectralCovariance(BASIS, log_spectrum=np.log(4) + 3 * BASIS.eigenvalues)


@pytest.fixture
def field():
    coords = {"y": 2.0 * np.arange(9), "x": 3.0 * np.arange(14)}
    values = 280 + TRUTH.sample(30, rng=0).reshape(30, 9, 14)
    return xr.DataArray(values, coords, ("member", "y", "x"), "t", {"units": "K"})


@pytest.fixture
def path(field, tmp_path):
    field.to_netcdf(tmp_path / "field.nc")
    return tmp_path / "field.nc"


def test_command_selects_saves_and_draws(path, field, capsys):
    model, figure = path.with_name("model.nc"), path.with_name("spectrum.png")
    options = ["--basis", "sine,cosine", "-o", model, "--plot", figure, "--json"]
    assert main(["spectral", path, *options]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["selected"] == "exponential"
    alpha = result["models"][1]["parameters"]["alpha"]
    assert alpha["value"] == pytest.approx(3, abs=3 * alpha["standard_error"])
    expected = fit_spectrum(field, "exponential", basis=("sine", "cosine")).covariance
    assert sparsecov.load(model).score(field) == pytest.approx(expected.score(field))
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("model", ["sample", "diagonal", "exponential"])
def test_saved_models_give_the_analysis_of_dense_algebra(path, model, capsys):
    assert main(["spectral", path, "--model", model, "-o", path.with_name("model.nc")]) == 0
    assert "log-likelihood" in capsys.readouterr().out
    covariance = sparsecov.load(path.with_name("model.nc"))
    dense, operator = covariance.matvec(np.eye(126)), np.eye(126)[[3, 40, 41]]
    values = np.array([281.0, 279.0, 279.5])
    gain = dense @ operator.T @ np.linalg.inv(operator @ dense @ operator.T + 0.2 * np.eye(3))
    analysis = optimal_interpolation(covariance, operator, values, error_variance=0.2)
    increment = gain @ (values - operator @ covariance.mean)
    np.testing.assert_allclose(np.ravel(analysis.increment), increment, atol=1e-7)
    np.testing.assert_allclose(
        np.ravel(analysis.variance), np.diag(dense - gain @ operator @ dense)
    )


def test_models_without_an_estimate_are_listed_and_alone_give_status_3(field, path, capsys):
    anomalies = field - 280
    (anomalies - anomalies.mean(["y", "x"])).to_netcdf(path)
    assert main(["spectral", path, "--model", "diagonal,exponential"]) == 0
    assert "no variance beyond rounding" in capsys.readouterr().out
    assert main(["spectral", path, "--model", "diagonal"]) == 3


@pytest.mark.parametrize(
    "options",
    [["--model", "x"], ["--basis", "x"], ["--basis", "sphere"], ["--spacing", "1,x"]]
    + [["--spacing", "-1"], ["--plot", "a.txt"], ["-o", "a.png", "--plot", "a.png"]],
)
def test_bad_options_give_status_2(path, options, monkeypatch):
    monkeypatch.chdir(path.parent)
    assert main(["spectral", path, *options]) == 2
    assert list(path.parent.iterdir()) == [path]


def test_plot_shows_the_fitted_law_with_units(field):
    fit = fit_spectrum(field, "exponential", basis=("sine", "cosine"))
    ax = plot_spectrum(fit, ax=Figure().subplots())
    wavenumber, level = ax.lines[1].get_data()
    law = np.exp(-fit.parameters["alpha"].value * wavenumber**2) / fit.parameters["c"].value
    np.testing.assert_allclose(level, law, rtol=0.05)
    assert "K²" in ax.get_ylabel()


def test_a_law_that_misses_the_variance_is_not_selected_on_bic(field, path, capsys):
    eigenvalues = BASIS.eigenvalues
    saturated = -3 * np.log(np.maximum(-eigenvalues, np.sort(-eigenvalues)[3]))
    values = SpectralCovariance(BASIS, log_spectrum=saturated).sample(30, rng=0)
    field.copy(data=values.reshape(field.shape)).to_netcdf(path)
    model = path.with_name("model.nc")
    command = ["spectral", path, "--basis", "sine,cosine", "-o", model, "--json", "--model"]
    assert main([*command, "diagonal,powerlaw"]) == 0
    out, err = capsys.readouterr()
    diagonal, powerlaw = json.loads(out)["models"]
    assert powerlaw["bic"] < diagonal["bic"] and powerlaw["variance_ratio"] > 2
    assert json.loads(out)["selected"] == "diagonal" and "--model powerlaw" in err
    total = values.var(axis=0, ddof=1).sum()
    assert sparsecov.load(model).diagonal().sum() == pytest.approx(total)
    assert main([*command, "powerlaw"]) == 0
    assert sparsecov.load(model).attrs["model"] == "powerlaw"


def test_any_dimension_can_count_the_samples(field):
    odd = field.rename(member="case").transpose("y", "case", "x")
    fit = fit_spectrum(odd, "exponential", sample_dims="case")
    assert fit.bic == pytest.approx(fit_spectrum(field, "exponential").bic)
    ranking = sparsecov.compare(odd, estimators=["diagonal"], sample_dims="case").to_pandas()
    expected = sparsecov.compare(field, estimators=["diagonal"]).best.score
    assert ranking.loc["diagonal", "score"] == pytest.approx(expected)
