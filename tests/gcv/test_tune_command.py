import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from matplotlib.figure import Figure

import sparsecov
from sparsecov import gcv
from sparsecov.cli import main
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.plot import plot_tuning

GRID = sparsecov.Grid.from_mask(np.ones((12, 15)), lat=np.arange(12), lon=np.arange(15))
ISOTROPIC = IsotropicCovariance(Correlation("soar", 200.0), grid=GRID, mean=np.full(180, 280.0))
DENSE = ISOTROPIC.matvec(np.eye(180))
CELLS = np.random.default_rng(0).integers(180, size=150)
VALUES = ISOTROPIC.sample(rng=1)[0, CELLS] + 0.3 * np.random.default_rng(2).standard_normal(150)
TABLE = pd.DataFrame({"lat": CELLS // 15, "lon": CELLS % 15, "value": VALUES})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    precision = sp.csc_array(np.linalg.inv(DENSE))
    sparsecov.save(sparsecov.SparsePrecision(precision, mean=ISOTROPIC.mean, grid=GRID), "model.nc")
    TABLE.to_csv("obs.csv", index=False)


def tune(capsys, *options, model="model.nc"):
    assert main(["tune", model, "obs.csv", "--json", *options]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


def formula(lam, background=280.0):
    rest = lam * np.linalg.inv(DENSE[np.ix_(CELLS, CELLS)] + lam * np.eye(150))
    squares, trace = np.sum((rest @ (VALUES - background)) ** 2), np.trace(rest)
    return [150 * squares / trace**2, np.sqrt(squares / trace), 150 - trace]


def figures(result):
    return [result[name] for name in ("gcv", "sigma_o", "effective_dof")]


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_the_result_is_the_minimum_of_the_dense_formula(capsys, solver):
    result = tune(capsys, "--solver", solver)
    assert figures(result) == pytest.approx(formula(result["lambda"]), rel=1e-7)
    assert all(result["gcv"] < formula(result["lambda"] * f)[0] for f in (0.99, 1.01))
    row = result["scan"][0]
    assert figures(row) == pytest.approx(formula(row["lambda"]), rel=1e-6)
    assert result["warnings"] == []


def test_random_traces_are_repeatable_and_within_their_error(capsys):
    result = tune(capsys, "--trace", "random")
    assert result == tune(capsys, "--trace", "random")
    assert result != tune(capsys, "--trace", "random", "--seed", "1")
    gap = result["effective_dof"] - formula(result["lambda"])[2]
    assert 0 < abs(gap) < 4 * result["effective_dof_standard_error"]


def test_the_background_replaces_the_mean(capsys):
    GRID.to_xarray(np.full(180, 279.0), name="t").to_netcdf("background.nc")
    result = tune(capsys, "--background", "background.nc", "--lambda", "0.5")
    assert figures(result) == pytest.approx(formula(0.5, 279.0), rel=1e-7)


def test_errors_in_the_table_scale_lambda_and_a_common_error_does_not(capsys):
    plain, known = tune(capsys), tune(capsys, "--sigma-o", "2")
    assert (known["lambda"], known["sigma_o"]) == (plain["lambda"], plain["sigma_o"])
    assert plain["unbiased_risk"] is None and known["unbiased_risk"] is not None
    TABLE.assign(error=2.0).to_csv("obs.csv", index=False)
    stated = tune(capsys)
    assert stated["sigma_o_is_factor"] and not plain["sigma_o_is_factor"]
    assert 4 * stated["lambda"] == pytest.approx(plain["lambda"], rel=1e-5)
    assert 2 * stated["sigma_o"] == pytest.approx(plain["sigma_o"], rel=1e-5)


def test_the_printed_values_make_analyze_give_the_tuned_analysis(capsys):
    result = tune(capsys)
    flags = ["--sigma-o", str(result["sigma_o"]), "--inflation", str(result["inflation"])]
    assert main(["analyze", "model.nc", "obs.csv", *flags, "-o", "analysis.nc"]) == 0
    expected = gcv.tune(ISOTROPIC, np.eye(180)[CELLS], VALUES).analysis
    np.testing.assert_allclose(GRID.pack(xr.load_dataset("analysis.nc").analysis), expected, 1e-6)


def test_the_length_of_an_isotropic_model_is_tuned_and_drawn(capsys, tmp_path):
    sparsecov.save(ISOTROPIC, "isotropic.nc")
    options = ["--length-km", "50:800", "--criterion", "gml", "--plot", "surface.png"]
    assert tune(capsys, *options, model="isotropic.nc")["length_km"] == pytest.approx(200, rel=0.3)
    assert (tmp_path / "surface.png").read_bytes().startswith(b"\x89PNG")


def test_doubts_go_to_standard_error_beside_the_table(capsys):
    assert main(["tune", "model.nc", "obs.csv", "--lambda", "10:100"]) == 0
    printed = capsys.readouterr()
    assert printed.out.split()[:2] == ["lambda", "10"]
    assert "lower bound" in printed.err


@pytest.mark.parametrize(
    "options, message",
    [
        ("--lambda 5:1", "LOW below HIGH"),
        ("--lambda nan", "positive numbers"),
        ("--n-probes 3", "needs --trace random"),
        ("--criterion unbiased_risk", "give --sigma-o"),
        ("--length-km 100:200", "isotropic"),
        ("--lambda 1 --plot curve.png", "no curve"),
        ("--plot curve.txt", "format"),
    ],
)
def test_bad_options_end_with_status_2(capsys, options, message):
    assert main(["tune", "model.nc", "obs.csv", *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_observations_equal_to_the_background_end_with_status_3():
    TABLE.assign(value=280.0).to_csv("obs.csv", index=False)
    assert main(["tune", "model.nc", "obs.csv"]) == 3


def test_the_figure_shows_the_curve_or_the_surface():
    def operator(gain):
        return gain * np.eye(180)[CELLS]

    grid = {"gain": [0.5, 1.0, 2.0]}
    tuning = gcv.tune(ISOTROPIC, operator, VALUES, parameters=grid, refine=False)
    ax = plot_tuning(tuning, over="lam", units="K", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), tuning.surface.gcv.min("gain"))
    assert ax.lines[1].get_xydata().tolist() == [[tuning.lam, tuning.gcv]]
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "GCV (K²)")
    ax = plot_tuning(tuning, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("λ", "gain")
    with pytest.raises(sparsecov.InputError, match="lam, gain"):
        plot_tuning(tuning, over="length")


def test_a_search_over_lengths_keeps_the_nugget(capsys):
    noisy = IsotropicCovariance(ISOTROPIC.correlation, nugget=0.3, grid=GRID, mean=ISOTROPIC.mean)
    sparsecov.save(noisy, "noisy.nc")
    given = tune(capsys, "--lambda", "0.1", model="noisy.nc")
    rebuilt = tune(capsys, "--lambda", "0.1", "--length-km", "200", model="noisy.nc")
    assert figures(rebuilt) == pytest.approx(figures(given))
