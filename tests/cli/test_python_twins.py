"""Each command beside the Python that docs/commands.md gives for it."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose

import sparsecov
from sparsecov import analysis, open_field, residuals
from sparsecov.cli.main import main
from sparsecov.plot.figures import save_figure
from tests.states import ocean, ugrid

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")

INPUTS = {
    "masked": (["a.nc", "b.nc"], {"var": ["ssh"], "sel": ["lat=41:44"], "mask": "mask.nc"}),
    "state": (["a.nc", "b.nc"], {"var": ["temp", "ssh"], "sel": ["depth=5:15"]}),
    "nodes": (["ugrid.nc"], {"var": ["zeta"], "sel": ["lon=10.1:11"]}),
    "faces": (["bare.nc"], {"var": ["speed"], "mesh": "mesh.nc"}),
    "projected": (["plane.nc"], {"var": ["zeta", "speed"]}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data, mesh = tmp_path_factory.mktemp("twins"), ocean(), ugrid()
    files = {
        "a": data.isel(time=slice(40)),
        "b": data.isel(time=slice(40, None)),
        "wide": ocean(shape=(11, 12))[["ssh"]],
        "mask": (data.lat + data.lon != 54).astype(int).rename("mask"),
        "regions": (0 * data.lat + data.lon > 12).astype(int).rename("region"),
        "ugrid": mesh,
        "bare": mesh[["speed"]],
        "mesh": mesh.drop_dims("time"),
        "plane": ugrid(geographic=False),
    }
    for name, content in files.items():
        content.to_netcdf(folder / f"{name}.nc")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, *more):
        assert main([*line.split(), *more, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def both(name):
    """The command's words for an input, and the field."""
    paths, options = INPUTS[name]
    flags = [f"--{key}={value}" for key in options for value in np.atleast_1d(options[key])]
    return " ".join([*paths, *flags]), open_field(paths, **options)


def assert_saved(model):
    saved, eye = sparsecov.load("m.nc"), np.eye(model.size)
    assert_allclose(saved.matvec(eye), model.matvec(eye), rtol=1e-7, atol=1e-12)
    xr.testing.assert_identical(saved.to_xarray(saved.mean), model.to_xarray(model.mean))


@pytest.mark.parametrize("name", INPUTS)
def test_fit(run, name):
    words, field = both(name)
    printed = run(f"fit {words} --neighbors 0,4 -o m.nc")
    scan = sparsecov.select_neighbors(field, [0, 4], check_correlations=True)
    assert printed["selected"] == scan.selected == 4
    assert_saved(scan.covariance)


def test_fit_with_its_check_regions_and_coarsening(run):
    field = open_field("wide.nc")
    scan = sparsecov.select_neighbors(field, 4, check_correlations=True)
    printed = run("fit wide.nc --neighbors 4")["middle_correlations"]
    assert len(printed) == 3 and printed == pytest.approx(scan.middle_correlations)
    run("fit wide.nc --neighbors 4 --coarsen 2x3 -o m.nc")
    coarse = field.coarsen(lat=2, lon=3, boundary="trim").mean()
    ours, saved = sparsecov.select_neighbors(coarse, 4).precision, sparsecov.load("m.nc").precision
    assert_allclose(ours.toarray(), saved.toarray(), rtol=1e-6)
    words, field = both("masked")
    run(f"fit {words} --neighbors 4 --blocks regions.nc -o m.nc")
    assert_saved(sparsecov.select_neighbors(field, 4, blocks=open_field("regions.nc")).covariance)


def test_multiscale(run):
    words, field = both("faces")
    run(f"multiscale {words} --n-parents 3 -o m.nc")
    assert_saved(sparsecov.fit_multiscale(field, n_parents=3).covariance)


def test_update(run):
    members = open_field("wide.nc")[:8].rename(time="member").assign_coords(member=range(8))
    members.to_netcdf("members.nc")
    table = pd.DataFrame({"lat": [42.5, 44.2], "lon": [12.5, 13.7], "value": [0.5, -0.5]})
    table.to_csv("few.csv", index=False)
    printed = run("update members.nc --sel lat=42:45 --observations few.csv --sigma-o 1 -o u.nc")
    step = sparsecov.update_ensemble("members.nc", table, sel="lat=42:45", sigma_o=1.0)
    assert printed == step.summary
    assert_allclose(open_field("u.nc", sel="lat=42:45"), step.members)


def test_spectral(run):
    printed = run("spectral wide.nc --sel lat=41:46 --detrend -o m.nc")
    field = open_field("wide.nc", sel="lat=41:46")
    fit = sparsecov.spectral.fit_spectrum(field, ["all"], detrend=True)
    assert printed["selected"] == fit.model
    assert [row["model"] for row in printed["models"]] == [*fit.fits, *fit.failures]
    assert_saved(fit.covariance)


def test_nmc(run):
    run("nmc a.nc b.nc --var ssh --lag 2 --lag-units days --scale 0.5 -o d.nc")
    field = open_field(["a.nc", "b.nc"], var="ssh")
    ours = analysis.lagged_differences(field, 2, lag_units="days", scale=0.5)
    assert_allclose(open_field("d.nc"), ours)


@pytest.mark.parametrize("name", ["state", "nodes"])
def test_compare_and_estimate(run, name):
    words, field = both(name)
    printed = run(f"compare {words} --estimators diagonal,precision-4 --n-folds 2")["estimators"]
    ranking = sparsecov.compare(field, estimators=["diagonal", "precision-4"], n_folds=2)
    for row, ours in zip(printed, ranking.estimators, strict=True):
        assert_allclose([row["score"], row["analysis_error"]], [ours.score, ours.analysis_error])
    run(f"estimate {words} --estimator ledoit-wolf -o m.nc")
    assert_saved(sparsecov.comparison.fit_estimator(field, "ledoit-wolf"))


def test_compare_on_a_network(run):
    (words, field), places = both("masked"), {"lat": [41.5, 43.2], "lon": [10.5, 13.7]}
    pd.DataFrame(places).to_csv("net.csv", index=False)
    printed = run(f"compare {words} --estimators precision-4 --network net.csv --sigma-o 0.1")
    model = sparsecov.comparison.fit_estimator(field, "diagonal")
    network = analysis.ObservationOperator.from_model(model, **places)
    ours = sparsecov.compare(field, estimators=["precision-4"], network=network, sigma_o=0.1)
    assert printed["estimators"][0]["analysis_error"] == pytest.approx(ours.best.analysis_error)


def test_residuals(run):
    lat, lon = np.random.default_rng(0).uniform((40, 10), (44, 15), (25, 2)).T
    table = pd.concat(pd.DataFrame({"time": time, "lat": lat, "lon": lon}) for time in range(20))
    truth = {"sigma_o": 0.5, "sigma_f": 1.0, "length_km": 100.0}
    residuals.simulate_residuals(table, truth, "soar", rng=0).to_csv("r.csv", index=False)
    run("residuals r.csv --correlation soar --grid a.nc --var ssh -o m.nc")
    fit = residuals.fit_residuals(sparsecov.read_table("r.csv"), "soar")
    assert_saved(fit.covariance_on(open_field("a.nc", var="ssh")))


def test_sample_export_info_and_plot(run):
    run(f"fit {both('masked')[0]} --neighbors 4 -o m.nc")
    model = sparsecov.load("m.nc")
    run("sample m.nc -n 3 --seed 5 -o s.nc")
    xr.testing.assert_allclose(xr.load_dataset("s.nc"), model.to_xarray(model.sample(3, rng=5)))
    assert run("export m.nc -o k.npz")["n_nonzeros"] == model.precision.nnz
    assert (sp.load_npz("k.npz") != model.precision).nnz == 0
    info = run("info m.nc")
    assert (info["n"], info["bic"]) == (model.size, model.attrs["bic"])
    assert main(["plot", "m.nc", "-o", "command.png"]) == 0
    save_figure(sparsecov.plot.plot_summary(model), "python.png")
    assert np.array_equal(imread("command.png"), imread("python.png"))


def test_a_mesh_outlasts_arithmetic_and_a_file_but_not_a_cut(run):
    field = both("faces")[1]
    assert not field.variable._in_memory
    (2 * field).isel(time=slice(60)).to_netcdf("again.nc")
    first, second = (sparsecov.select_neighbors(f, 4) for f in (field, open_field("again.nc")))
    assert np.array_equal(first.precision.indices, second.precision.indices)
    with pytest.raises(sparsecov.InputError, match="points and coordinates of its mesh"):
        sparsecov.select_neighbors(field.isel(face=slice(20)), 4)
    with pytest.raises(sparsecov.InputError, match="sel takes text"):
        open_field("wide.nc", sel={"lat": 41})
