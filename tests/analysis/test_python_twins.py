"""`sparsecov.analyze` and `sparsecov.tune` beside their commands, and beside dense algebra."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from states import OBSERVATIONS, SIGMAS, model_of, ocean

import sparsecov
from sparsecov.analysis import ObservationOperator
from sparsecov.assimilation.results import observations_of
from sparsecov.cli import main

GRID = sparsecov.Grid.from_mask(np.ones((9, 10), bool), lat=40 + np.arange(9), lon=np.arange(10))
GRID.attrs["units"] = "K"


def isotropic(length_km, sigma=1.0):
    correlation = sparsecov.Correlation("soar", length_km)
    return sparsecov.IsotropicCovariance(correlation, sigma, grid=GRID)


MODEL = isotropic(200)
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"lat": RNG.uniform(40, 48, 70), "lon": RNG.uniform(0, 9, 70)})
H = ObservationOperator.from_grid(GRID, TABLE.lat, TABLE.lon).matrix.toarray()
TABLE["value"] = H @ MODEL.sample(rng=RNG)[0] + 0.4 * RNG.standard_normal(70)
TABLE["error"] = RNG.uniform(0.1, 0.2, 70)
BACKGROUND = GRID.to_xarray(np.linspace(-0.2, 0.2, 90), name="sst")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparsecov.save(MODEL, "model.nc")
    sparsecov.save(isotropic(40, 0.1), "r.nc")
    TABLE.to_csv("obs.csv", index=False)
    BACKGROUND.to_netcdf("first.nc")


def dense(model):
    return model.matvec(np.eye(model.size))


def assert_written(result, path="out.nc"):
    written, fields = xr.load_dataset(path), result.to_xarray()
    assert set(fields) == set(written)
    for name in fields:
        assert_allclose(fields[name], written[name], atol=1e-7)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--superob-km 200 --inflation 2", {"superob_km": 200, "inflation": 2}),
        ("--column error= --sigma-o 0.5", {"columns": {"error": None}, "sigma_o": 0.5}),
        ("--where lat=42:46", {"where": {"lat": (42, 46)}}),
        ("--error-model r.nc", {"error_model": isotropic(40, 0.1)}),
        ("--method local --radius-km 300", {"method": "local", "radius_km": 300}),
        ("--method barnes --radius-km 300", {"method": "barnes", "radius_km": [300]}),
        ("--method 3dvar --n-draws 4 --seed 3", {"method": "3dvar", "n_draws": 4, "rng": 3}),
    ],
)
def test_analyze_gives_the_commands_answer(flags, options):
    assert main(f"analyze model.nc obs.csv --background first.nc -o out.nc {flags}".split()) == 0
    assert_written(sparsecov.analyze(MODEL, TABLE, background=BACKGROUND, **options))
    assert_written(sparsecov.analyze("model.nc", ["obs.csv"], background="first.nc", **options))


def test_analyze_gives_the_commands_answer_on_a_state():
    ocean().to_netcdf("ocean.nc")
    OBSERVATIONS.to_csv("obs.csv", index=False)
    sparsecov.save(model_of(ocean()), "model.nc")
    flags = ["--background", "ocean.nc", "--sel", "time=2001-01-03", *SIGMAS]
    assert main(["analyze", "model.nc", "obs.csv", "-o", "out.nc", *flags]) == 0
    sigma_o = {"temp": 0.5, "salt": 0.02, "ssh": 0.1}
    for background in (
        {"background": ocean().isel(time=2)},
        {"background": "ocean.nc", "sel": {"time": "2001-01-03"}},
    ):
        assert_written(sparsecov.analyze("model.nc", OBSERVATIONS, sigma_o=sigma_o, **background))


@pytest.mark.parametrize(("flags", "columns"), [("", {}), ("--column error=", {"error": None})])
def test_a_tuned_model_brings_its_errors_by_either_route(flags, columns, capsys):
    assert main(f"tune model.nc obs.csv -o tuned.nc --json {flags}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    tuning = sparsecov.tune(MODEL, TABLE, columns=columns)
    assert_allclose([tuning.lam, tuning.sigma_o], [printed["lambda"], printed["sigma_o"]], 1e-5)
    assert main(f"analyze tuned.nc obs.csv -o out.nc {flags}".split()) == 0
    result = sparsecov.analyze(tuning.covariance, TABLE, columns=columns)
    assert_written(result)
    b, shape = dense(MODEL) / tuning.lam, np.eye(70) if columns else np.diag(TABLE.error**2)
    gain = b @ H.T @ np.linalg.inv(H @ b @ H.T + shape)
    assert_allclose(result.analysis, gain @ TABLE.value, atol=1e-8)
    assert_allclose(result.variance, tuning.sigma_o**2 * np.diag(b - gain @ H @ b), atol=1e-8)


def test_tune_finds_the_share_of_a_sum_with_the_least_gcv():
    first, second = dense(isotropic(300)), dense(isotropic(30))
    shares = np.arange(2, 99) / 100
    sparsecov.save(isotropic(300) + 3 * isotropic(30), "sum.nc")
    table = TABLE.drop(columns="error").assign(value=TABLE.value + H @ np.cos(np.arange(90)))
    table.to_csv("obs.csv", index=False)

    def score(share):
        b = 4 * (share * first + (1 - share) * second) / 0.5
        rest = np.linalg.inv(H @ b @ H.T + np.eye(70))
        return np.sum((rest @ table.value) ** 2) / np.trace(rest) ** 2

    assert (
        main(
            [
                "tune",
                "sum.nc",
                "obs.csv",
                "--lambda",
                "0.5",
                "--share",
                "0.02:0.98",
                "-o",
                "tuned.nc",
            ]
        )
        == 0
    )
    tuned = sparsecov.load("tuned.nc")
    share, inflation = (tuned.attrs["tuning"][name] for name in ("share", "inflation"))
    assert share == pytest.approx(min(shares, key=score), abs=0.02)
    assert_allclose(dense(tuned), 4 * inflation * (share * first + (1 - share) * second))
    twin = sparsecov.tune("sum.nc", table, lam=0.5, share=np.geomspace(0.02, 0.98, 7))
    assert_allclose(twin.covariance.weights, tuned.weights, rtol=1e-4)
    assert main(["tune", "sum.nc", "obs.csv", "--share", "0.5:2"]) == 2
    assert main(["tune", "model.nc", "obs.csv", "--share", "0.1:0.9"]) == 2


def test_rows_keep_their_order_and_their_errors_when_some_are_left_out():
    table = TABLE[:5].assign(lat=[41, 60, 42, 43, 44])
    with pytest.warns(sparsecov.SparsecovWarning, match="left out 1 of 5"):
        rows = observations_of(sparsecov.analyze(MODEL, table, error_model="r.nc"))
    fewer = rows.leaving_out(np.arange(5) < 3, "withheld")
    assert list(fewer.status) == ["withheld", "outside", "withheld", "used", "used"]
    assert_array_equal(fewer.values, table.value)
    for part in (fewer, rows.select(np.arange(5) >= 3)):
        assert_array_equal(part.operator.toarray(), rows.operator.toarray()[2:])
        assert_allclose(dense(part.errors), dense(rows.errors)[2:, 2:])


def test_every_row_of_several_files_has_a_status():
    header = "lat,lon,level (hPa),value\n"
    Path("a.csv").write_text(header + "41,1,500,1\n41,1,850,2\n42,2,500,\n60,1,500,4\n")
    Path("b.csv").write_text(header + "41,1,500,1\n43,3,500,6\n")
    with pytest.warns(sparsecov.SparsecovWarning, match="left out"):
        result = sparsecov.analyze(MODEL, ["a.csv", "b.csv"], sigma_o=1, where={"level": 500})
    rows = observations_of(result).input_rows()
    assert list(rows.status) == ["used", "not_chosen", "incomplete", "outside", "repeated", "used"]
    assert_array_equal(rows.value, [1, 2, np.nan, 4, 1, 6])
    assert observations_of(result).level_unit == "hPa"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_o": -1}, "sigma_o"),
        ({"inflation": 0}, "inflation"),
        ({"method": "kriging"}, "method must be"),
        ({"n_draws": 4}, "belongs to --method 3dvar"),
        ({"background": BACKGROUND, "sel": {"time": "2001"}}, "choose from a --background file"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sparsecov.InputError, match=message):
        sparsecov.analyze(MODEL, TABLE, **options)


def test_a_misspelt_option_and_other_units_are_noticed():
    with pytest.raises(TypeError, match="sigma"):
        sparsecov.analyze(MODEL, TABLE, sigma=1)
    with pytest.warns(sparsecov.SparsecovWarning, match="nothing is converted"):
        sparsecov.analyze(MODEL, TABLE, background=BACKGROUND.assign_attrs(units="degC"))


@pytest.mark.parametrize("flags", ["--method 3dvar", ""])
def test_3dvar_writes_posterior_samples_when_named_or_chosen(flags, monkeypatch):
    exact = sparsecov.analyze(MODEL, TABLE).to_xarray()
    monkeypatch.setattr("sparsecov.analysis.costs.obstacle_to_exact", lambda *_: "is too slow")
    assert main(f"analyze model.nc obs.csv -o out.nc --n-samples 400 --seed 1 {flags}".split()) == 0
    written = xr.load_dataset("out.nc")
    assert written.attrs["method"] == "3dvar"
    scores = (written.samples.values - exact.analysis.values) / np.sqrt(exact["variance"].values)
    assert np.abs(scores.mean(axis=0)).max() < 0.25
    assert scores.std() == pytest.approx(1, abs=0.03)
