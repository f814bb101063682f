"""One analysis for each time, against dense algebra and against single dates."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import run_cli

import sparsecov
from sparsecov.analysis import exact
from sparsecov.analysis.signal import Signal
from sparsecov.assimilation.analyst import Analyst
from sparsecov.cli.main import main
from sparsecov.comparison.run import fit_estimator

TIME = pd.date_range("2001", periods=48, freq="MS") + pd.Timedelta("14D")
LAT, LON = np.arange(40.0, 44), np.arange(5.0)
CELLS, DATES = np.array([1, 4, 7, 12, 13, 18]), TIME[[12, 13, 15]]


@pytest.fixture(scope="module")
def field():
    noise = np.random.default_rng(0).standard_normal((48, 4, 5))
    values = 15 + 5 * np.cos(np.pi * np.arange(48) / 6)[:, None, None] + 0.2 * noise.cumsum(axis=2)
    return xr.DataArray(values, {"time": TIME, "lat": LAT, "lon": LON}, name="sst")


@pytest.fixture(scope="module")
def model(field):
    return fit_estimator(field, "sample", deseason=True)


@pytest.fixture
def reports(field):
    places = {"lat": LAT[CELLS // 5], "lon": LON[CELLS % 5]}
    values = field.sel(time=DATES).values.reshape(3, -1)[:, CELLS]
    tables = [
        pd.DataFrame({"time": t, **places, "value": v}) for t, v in zip(DATES, values, strict=True)
    ]
    return pd.concat(tables).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture
def command(model, reports, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparsecov.save(model, "m.nc")
    reports.to_csv("o.csv", index=False)
    return ["analyze", "m.nc", "o.csv", "--sigma-o", "0.1", "--each-time", "-o", "a.nc"]


def each(model, reports, **options):
    return sparsecov.analyze(model, reports, sigma_o=0.1, each_time=True, **options)


def test_each_date_has_its_season_and_an_empty_one_its_background(field, model, reports):
    result, prior = each(model, reports, inflation=2.0), 2 * model.matvec(np.eye(20))
    gain = prior[:, CELLS] @ np.linalg.inv(prior[np.ix_(CELLS, CELLS)] + 0.01 * np.eye(6))
    np.testing.assert_array_equal(result.time, TIME[12:16])
    for k, truth in enumerate(field.values[12:16].reshape(4, -1)):
        mean, own = field.values[k::12].mean(axis=0).ravel(), gain * (k != 2)
        np.testing.assert_allclose(result.analysis[k], mean + own @ (truth - mean)[CELLS])
        np.testing.assert_allclose(result.variance[k], np.diag(prior - own @ prior[CELLS]))


def test_one_date_has_its_season_even_after_tuning(field, model, reports):
    january = reports[reports.time == DATES[0]]
    for used in model, sparsecov.tune(model, january, sigma_o=0.1).covariance:
        result = sparsecov.analyze(used, january, sigma_o=0.1)
        expected = field.values[::12].mean(axis=0).ravel()
        np.testing.assert_allclose(result.analysis - result.increment, expected)


def test_pooled_dates_warn(model, reports):
    with pytest.warns(sparsecov.SparsecovWarning) as caught:
        sparsecov.analyze(model, reports, sigma_o=5.0)
    assert any("--each-time" in str(w.message) for w in caught)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_the_background_is_that_of_each_time(field, model, reports, command, calendar):
    time = xr.date_range("2001", periods=48, freq="MS", calendar=calendar)
    background = (field + 0.1).assign_coords(time=time, depth=5.0)
    background.to_netcdf("b.nc")
    assert main([*command, "--background", "b.nc"]) == 0
    for result in xr.load_dataset("a.nc"), each(model, reports, background=background).to_xarray():
        assert result.analysis.dims == ("time", "lat", "lon")
        assert result.depth == 5
        np.testing.assert_allclose(result.analysis - result.increment, background[12:16])
    with pytest.raises(sparsecov.InputError, match="no field for 2 of the 4 times"):
        each(model, reports, background=background[:14])


def test_windows_without_reports_are_there(model, reports):
    hours = reports.time.map(dict(zip(DATES, [1, 5, 19], strict=True)))
    reports = reports.assign(time=DATES[0] + pd.to_timedelta(hours, "h"))
    result = each(model, reports, time_window="6h", background=np.zeros(20), inflation=1e4)
    np.testing.assert_array_equal(result.time, pd.date_range(DATES[0], periods=4, freq="6h"))
    assert result.increment.any(axis=1).tolist() == [True, True, False, True]


def test_checks_and_feedback_are_those_of_single_dates(model, reports, command, capsys):
    reports.loc[3, "value"] += 9
    reports.to_csv("o.csv", index=False)
    assert (
        main([*command, "--check", "4", "--withhold", "0.2", "--feedback", "f.csv", "--json"]) == 0
    )
    summary, feedback = json.loads(capsys.readouterr().out), pd.read_csv("f.csv")
    assert feedback.status[3] == "rejected"
    assert (summary["n_rejected"], summary["n_times"], summary["n_empty_times"]) == (1, 4, 1)
    held = feedback[feedback.status == "withheld"]
    assert len(held.drop_duplicates(["lat", "lon"])) == 1
    assert summary["withheld_rms"] == pytest.approx(np.mean(held.analysis_residual**2) ** 0.5)
    for date in DATES:
        own = (reports.time == date) & (feedback.status == "used")
        single = sparsecov.analyze(model, reports[own], sigma_o=0.1)
        found = xr.load_dataset("a.nc").analysis.sel(time=date)
        np.testing.assert_allclose(found.values.ravel(), single.analysis)
        np.testing.assert_allclose(feedback.analysis_error[own], single.feedback.analysis_error)


def test_a_logged_quantity_goes_through_its_transform(field, reports):
    model = fit_estimator(field, "diagonal", deseason=True, transform="log")
    result = each(model, reports).to_xarray()
    np.testing.assert_allclose(result.analysis[2], np.exp(np.log(field.values[2::12]).mean(axis=0)))
    single = sparsecov.analyze(model, reports[reports.time == DATES[0]], sigma_o=0.1).to_xarray()
    for name in "analysis", "variance", "lower", "upper":
        np.testing.assert_allclose(result[name][0], single[name])


def test_a_fixed_network_is_set_up_once(reports, command, monkeypatch):
    reports.sort_values(["lat", "lon"]).to_csv("o.csv", index=False)
    gains, products = [], []
    gain, spread = exact.Gain, Signal.spread
    monkeypatch.setattr(exact, "Gain", lambda *a, **k: gains.append(1) or gain(*a, **k))
    monkeypatch.setattr(Signal, "spread", lambda s, w: products.append(len(w)) or spread(s, w))
    assert main([*command, "--check", "6"]) == 0
    assert (len(gains), sum(products)) == (1, 6 + 3)


def test_a_run_resumes(model, reports, command, monkeypatch, tmp_path, capsys):
    command, analyse, calls = [*command, "--checkpoint", "saved"], Analyst.analyse, []

    def failing_once(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise sparsecov.InputError("the disk is full")
        return analyse(*arguments)

    monkeypatch.setattr(Analyst, "analyse", failing_once)
    assert main(command) == 2
    assert "at 2002-03-15" in capsys.readouterr().err
    assert not list(tmp_path.glob("*a.*nc*"))
    assert (main(command), len(calls)) == (0, 5)
    xr.testing.assert_allclose(xr.load_dataset("a.nc"), each(model, reports).to_xarray())
    assert main([*command, "--inflation", "2"]) == 2


def test_what_cannot_be_done_is_refused(model, reports, command):
    with pytest.raises(sparsecov.InputError, match="needs times"):
        each(model, reports[reports.time == DATES[0]].drop(columns="time"))
    with pytest.raises(sparsecov.InputError, match="--each-time"):
        sparsecov.analyze(model, reports, sigma_o=0.1, checkpoint="saved")
    assert main([*command, "--n-samples", "2"]) == 2


def test_ranks_share_the_dates(model, reports, command, tmp_path):
    done = run_cli(*command, "--check", "6", "--feedback", "f.csv", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    alone = each(model, reports, check=6)
    xr.testing.assert_allclose(xr.load_dataset("a.nc"), alone.to_xarray())
    np.testing.assert_allclose(pd.read_csv("f.csv").analysis, alone.feedback.analysis)
