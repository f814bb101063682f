import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import run_cli

import sparsecov
from sparsecov.cli import main
from sparsecov.cli.residuals import _CORRELATIONS
from sparsecov.covariance.correlation import CORRELATIONS
from sparsecov.residuals import fit_residuals, simulate_residuals

TRUTH = {"sigma_o": 1.0, "sigma_f": 2.0, "length_km": 300.0}


@pytest.fixture
def table(network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = simulate_residuals(network(40, 14, gaps=0.1), TRUTH, rng=0)
    table.to_csv("omf.csv", index=False)
    return table


def run(capsys, text):
    assert main(["residuals", *text.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_json_is_the_librarys_fit(table, capsys):
    result = run(capsys, "omf.csv --correlation soar --bias station --fix sigma_o=1")
    fit = fit_residuals(table, "soar", bias="station", fixed={"sigma_o": 1})
    assert result["cost"] == pytest.approx(fit.cost)
    assert result["parameters"]["sigma_o"]["standard_error"] is None
    length = result["parameters"]["length_km"]
    assert length["standard_error"] == pytest.approx(
        fit.parameters["length_km"].standard_error, 1e-4
    )
    assert tuple(_CORRELATIONS) == CORRELATIONS


def test_methods_side_by_side_with_a_figure_and_the_gross_errors(table, capsys):
    table = table.astype({"station": str}).assign(analysis_residual=table.value / 4)
    table.loc[5, ["station", "value"]] = ["=1+1", 80]
    table.to_csv("omf.csv", index=False)
    options = (
        "--method all --gross-error 6 --removed out.csv --plot hl.png --monte-carlo 2 --seed 1"
    )
    assert main(["residuals", "omf.csv", *options.split()]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("desroziers", "gcv", "coverage", "gross errors"))
    assert list(pd.read_csv("out.csv").station) == ["'=1+1"]
    with open("hl.png", "rb") as figure:
        assert figure.read(4) == b"\x89PNG"
    clean = table.value.drop(5)
    estimate = run(capsys, "omf.csv --method desroziers --gross-error 6")["parameters"]["sigma_o"]
    assert estimate["value"] == pytest.approx(np.sqrt((clean**2).mean() / 4))


@pytest.mark.parametrize("grid", ["", "--region global --resolution 2", "--grid field.nc"])
def test_the_saved_covariance_makes_an_analysis(table, capsys, grid):
    coords = {"lat": np.arange(56.0, 29, -2), "lon": np.arange(-16.0, 17, 2)}
    field = xr.DataArray(np.zeros((14, 17)), coords, name="t")
    field[0, 0] = np.nan
    field.to_netcdf("field.nc")
    sigma = run(capsys, f"omf.csv -o b.nc --units K {grid}")["parameters"]["sigma_f"]["value"]
    model = sparsecov.load("b.nc")
    assert not grid or model.size == (14 * 17 - 1 if "field" in grid else 91 * 180)
    pd.DataFrame({"lat": [40], "lon": [4], "value": [1.0]}).to_csv("obs.csv", index=False)
    assert main(["analyze", "b.nc", "obs.csv", "--sigma-o", "1", "-o", "a.nc"]) == 0
    with xr.open_dataset("a.nc") as analysis:
        increment = float(analysis.increment.sel(lat=40, lon=4))
    assert increment == pytest.approx(sigma**2 / (sigma**2 + 1))


@pytest.mark.parametrize(
    "options, message",
    [
        ("--fix sigma_o", "NAME=VALUE"),
        ("--bound length_km=5", "LOW:HIGH"),
        ("--fix length=5", "length_km"),
        ("--correlation windowed-powerlaw", "support"),
        ("-o omf.csv", "input"),
        ("--resolution 1", "-o"),
        ("-o b.nc --level 500", "levels: none"),
        ("-o b.nc --region 50:40,0:10", "south to north"),
        ("--plot figure.txt", ".png"),
        ("--method desroziers", "analysis_residual"),
    ],
)
def test_bad_options_exit_with_2(table, capsys, options, message):
    assert main(["residuals", "omf.csv", *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_ranks_share_the_times_and_replicates(table, capsys):
    options = "omf.csv --method all --bias linear --monte-carlo 3 --seed 0"
    serial = run(capsys, options)
    finished = run_cli("residuals", *options.split(), "--json", "-o", "b.nc", ranks=2)
    assert finished.returncode == 0, finished.stderr
    shared = json.loads(finished.stdout)
    for method, expected in serial["methods"].items():
        for name, parameter in expected["parameters"].items():
            found = shared["methods"][method]["parameters"][name]
            numbers = [[p["value"], p["standard_error"] or 0] for p in (found, parameter)]
            np.testing.assert_allclose(*numbers, rtol=1e-3)
    spreads = [result["monte_carlo"]["parameters"]["sigma_f"] for result in (serial, shared)]
    assert spreads[0] == pytest.approx(spreads[1], rel=1e-3)
