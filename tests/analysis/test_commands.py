"""`sparsecov analyze` and `sparsecov nmc`, from files to files."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import smooth_samples

import sparsecov
from sparsecov.analysis import ObservationOperator, variational_analysis
from sparsecov.cli import main
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.plot.analysis import plot_analysis, plot_minimization

MASK = np.ones((5, 6), dtype=bool)
MASK[0, 0] = False
GRID = sparsecov.Grid.from_mask(MASK, lat=np.arange(44, 39, -1), lon=np.arange(6))
GRID.attrs["units"] = "K"
PRECISION = 2.5 * np.eye(29) - np.eye(29, k=1) - np.eye(29, k=-1)
MODEL = sparsecov.SparsePrecision(PRECISION, mean=np.full(29, 10.0), grid=GRID)
TABLE = pd.DataFrame(
    {"lat": [41.5, 43, 41.5, 44, 60], "lon": [2.5, 4, 2.5, 0, 0], "value": [11, 9.5, 12, 0, 0]}
)
H = ObservationOperator.from_grid(GRID, TABLE.lat, TABLE.lon).matrix.toarray()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparsecov.save(MODEL, "model.nc")
    TABLE.to_csv("obs.csv", index=False)
    return tmp_path


def run(line):
    return main(line.split())


def analyze(options=""):
    return run(f"analyze model.nc obs.csv -o out.nc {options}")


def check_output(errors, background=10.0, b=None, variance=True):
    b = np.linalg.inv(PRECISION) if b is None else b
    gain = b @ H.T @ np.linalg.inv(H @ b @ H.T + np.eye(3) * errors)
    increment = gain @ (TABLE.value[:3] - H @ np.broadcast_to(background, 29))
    found = xr.load_dataset("out.nc")
    assert_allclose(found.analysis, GRID.unpack(background + increment), atol=1e-7)
    assert_allclose(found.increment, GRID.unpack(increment), atol=1e-7)
    assert ("variance" in found) == variance
    if variance:
        assert_allclose(found["variance"], GRID.unpack(np.diag(b - gain @ H @ b)))
    return found


@pytest.mark.parametrize(
    "options", ["", "--method local", "--method local --box 2", "--method 3dvar", "--superob-km 5"]
)
def test_each_method_writes_the_dense_answer(options, capsys):
    assert analyze(f"--sigma-o 0.5 --json {options}") == 0
    out, err = capsys.readouterr()
    summary = json.loads(out)
    assert (summary["n_observations"], summary["n_outside"], summary["n_on_land"]) == (5, 1, 1)
    assert ("history" in summary) == ("3dvar" in options)
    assert "1 outside the domain and 1 on land" in err
    assert check_output(0.25, variance="3dvar" not in options).analysis.units == "K"


def test_own_errors_a_chosen_background_and_inflation(capsys):
    TABLE.assign(error=[1, np.nan, 2, 1, 1]).to_csv("obs.csv", index=False)
    states = 10 + np.random.default_rng(0).standard_normal((2, 29))
    fields = GRID.to_xarray(states, name="t").rename(sample="level").assign_coords(level=[1, 2])
    fields.sortby("lat").to_netcdf("bg.nc")
    assert analyze() == 2 and "--sigma-o" in capsys.readouterr().err
    assert analyze("--sigma-o 0.5 --background bg.nc --sel level=2 --inflation 3") == 0
    check_output(np.array([1, 0.25, 4]), states[1], 3 * np.linalg.inv(PRECISION))


def test_a_model_from_stations_is_laid_on_the_backgrounds_grid(capsys):
    rho = Correlation("powerlaw", 150)
    model = IsotropicCovariance(rho, 2.0, lat=[0, 1], lon=[0, 1])
    model.attrs["parameters"] = {"sigma_o": {"value": 1.5}}
    sparsecov.save(model, "model.nc")
    GRID.to_xarray(MODEL.mean, name="t").to_netcdf("bg.nc")
    assert analyze("--sigma-o 1") == 2 and "--background" in capsys.readouterr().err
    assert analyze("--background bg.nc") == 0
    cells = cartesian_km(*map(GRID.pack, GRID.lat_lon()))
    check_output(2.25, b=4 * rho(np.linalg.norm(cells[:, None] - cells, axis=2)))


def test_samples_and_the_figure(folder):
    assert analyze("--sigma-o 0.5 --n-samples 900 --seed 1 --plot out.png") == 0
    found = xr.load_dataset("out.nc")
    assert_allclose(found.samples.values.var(axis=0), found["variance"], rtol=0.2)
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")
    figure = Figure()
    axes = figure.subplots(3)
    assert plot_analysis(found, axes=axes) is figure
    drawn = np.sort(axes[2].collections[0].get_array().compressed())
    assert_allclose(drawn, np.sort(np.sqrt(GRID.pack(found["variance"]))))


def test_the_convergence_figure():
    result = variational_analysis(MODEL, H, TABLE.value[:3], error_variance=1.0)
    line = plot_minimization(result, ax=Figure().subplots()).lines[0]
    assert line.get_ydata()[0] == 1 and line.get_ydata()[-1] <= 1e-8


def test_successive_corrections_reach_a_lone_observation():
    assert analyze("--method cressman --radius-km 300 --radius-km 60") == 0
    assert_allclose(xr.load_dataset("out.nc").analysis.sel(lat=43, lon=4), 9.5)


def test_innovations_beyond_the_covariances_are_reported(capsys):
    TABLE.assign(value=TABLE.value + 273).to_csv("obs.csv", index=False)
    assert analyze("--sigma-o 0.5") == 0
    assert "check the units" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options, status, message",
    [
        ("", 2, "--sigma-o"),
        ("--sigma-o nan", 2, "NaN"),
        ("--sigma-o 1 --box 3", 2, "--method local"),
        ("--sigma-o 1 --sel time=1", 2, "--background"),
        ("--sigma-o 1 -o model.nc", 2, "model.nc"),
        ("--method barnes", 2, "--radius-km"),
        ("--sigma-o 1 --method 3dvar --max-iterations 1", 3, "after 1 iterations"),
    ],
)
def test_failures_write_nothing(options, status, message, folder, capsys):
    assert analyze(options) == status
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["model.nc", "obs.csv"]


@pytest.fixture
def differences():
    values = 280 + smooth_samples(62, (5, 6)).reshape(31, 2, 5, 6)
    coords = {
        "init": xr.date_range("2001-02-20", periods=31, calendar="360_day", use_cftime=True),
        "lead": ("lead", [24, 48], {"units": "hours"}),
        **GRID.to_xarray(MODEL.mean).coords,
    }
    attrs = {"units": "K", "valid_min": 200.0}
    forecasts = xr.DataArray(values, coords, ("init", "lead", "lat", "lon"), "t", attrs)
    forecasts.to_netcdf("runs.nc")
    forecasts[:, 0].to_netcdf("short.nc")
    forecasts[:, 1].to_netcdf("long.nc")
    return 0.5 * (values[:-1, 1] - values[1:, 0])


@pytest.mark.parametrize("files", ["runs.nc", "long.nc --shorter short.nc"])
def test_nmc_writes_scaled_differences(files, differences, capsys):
    assert run(f"nmc {files} --scale 0.25 -o nmc.nc --json") == 0
    assert json.loads(capsys.readouterr().out)["n_pairs"] == 30
    assert_allclose(xr.load_dataarray("nmc.nc"), differences)


def test_every_estimator_reads_the_differences(differences, capsys):
    assert run("nmc runs.nc --scale 0.25 -o nmc.nc") == 0
    assert run("fit nmc.nc --neighbors 4 -o model.nc") == 0
    variance = sparsecov.load("model.nc").diagonal()
    assert_allclose(variance, differences.var(axis=0).ravel(), rtol=1e-5)
    assert analyze("--sigma-o 9") == 0 and "give --background" in capsys.readouterr().err
    assert run("spectral nmc.nc") == 0
    assert run("compare nmc.nc") == 0


@pytest.mark.parametrize("method", ["exact", "local"])
@pytest.mark.parametrize("place", [{"grid": GRID}, {"lat": [0, 1], "lon": [0, 1]}])
def test_inflation_and_a_new_grid_keep_the_nugget(place, method):
    rho = Correlation("soar", 150)
    sparsecov.save(IsotropicCovariance(rho, 2.0, nugget=0.5, **place), "model.nc")
    GRID.to_xarray(MODEL.mean, name="t").to_netcdf("bg.nc")
    assert analyze(f"--background bg.nc --sigma-o 1 --inflation 3 --method {method}") == 0
    cells = cartesian_km(*map(GRID.pack, GRID.lat_lon()))
    correlation = rho(np.linalg.norm(cells[:, None] - cells, axis=2))
    check_output(1.0, b=12 * (correlation + 0.5 * np.eye(29)))


def test_the_recorded_seed_repeats_the_samples():
    assert analyze("--sigma-o 1 --seed 1") == 2
    assert analyze("--sigma-o 1 --n-samples 2") == 0
    first = xr.load_dataset("out.nc")
    assert analyze(f"--sigma-o 1 --n-samples 2 --seed {first.attrs['seed']}") == 0
    xr.testing.assert_equal(xr.load_dataset("out.nc").samples, first.samples)
