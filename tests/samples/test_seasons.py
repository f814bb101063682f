"""A model keeps the seasons and the trend that its fit removed."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sparsecov
from sparsecov.cli.main import main
from sparsecov.comparison.run import fit_estimator
from sparsecov.covariance.scaled import ScaledCovariance

TIME = pd.date_range("2001", periods=48, freq="MS") + pd.Timedelta("14D")
LAT, LON = np.arange(40.0, 45), np.arange(6.0)
BOTH = {"deseason": True, "detrend": True}


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    cycle = np.cos(np.pi * np.arange(48) / 6)[:, None, None] * rng.uniform(2, 5, (5, 6))
    trend = np.arange(48)[:, None, None] * rng.uniform(0, 0.1, (5, 6))
    values = 15 + cycle + trend + 0.3 * rng.standard_normal((48, 5, 6))
    return xr.DataArray(values, {"time": TIME, "lat": LAT, "lon": LON}, name="sst")


@pytest.fixture(scope="module")
def model(field):
    return sparsecov.select_neighbors(field, neighbors=4, **BOTH).covariance


def regression(field, date):
    """The least-squares mean of a date, by NumPy."""
    times = TIME.append(pd.DatetimeIndex([date]))
    design = np.column_stack([np.eye(12)[times.month - 1], (times - TIME[0]).days])
    return design[-1] @ np.linalg.lstsq(design[:-1], field.values.reshape(48, -1))[0]


def mean_on(model, date):
    return model.mean + (model.sample(rng=0, date=date) - model.sample(rng=0))[0]


def on_points(field):
    points = field.stack(point=("lat", "lon")).reset_index("point")
    return points.isel(point=np.random.default_rng(0).permutation(30))


FITS = {
    "blocks": lambda f: (
        sparsecov.select_neighbors(
            f, neighbors=4, blocks=np.arange(30).reshape(5, 6) % 6 // 3, **BOTH
        ).covariance
    ),
    "mesh": lambda f: sparsecov.select_neighbors(f, neighbors=4, **BOTH).covariance,
    "multiscale": lambda f: sparsecov.fit_multiscale(f, n_parents=3, **BOTH).covariance,
    "spectral": lambda f: sparsecov.spectral.fit_spectrum(f, "diagonal", **BOTH).covariance,
    "estimate": lambda f: fit_estimator(f, "diagonal", **BOTH),
}


@pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")
@pytest.mark.parametrize("name", FITS)
def test_every_estimator_keeps_them_through_its_file(field, name, tmp_path):
    field = on_points(field) if name == "mesh" else field.copy()
    if name == "multiscale":
        field[:, 1, 2] *= 1e-7  # a cell that stands outside the regressions
    sparsecov.save(FITS[name](field), tmp_path / "m.nc")
    found = mean_on(sparsecov.load(tmp_path / "m.nc"), "2007-02-10")
    np.testing.assert_allclose(found, regression(field, "2007-02-10"), rtol=1e-7)


def test_they_survive_scaling_and_sums(field, model):
    white = sparsecov.DiagonalCovariance(np.ones(30))
    for other in 2 * model, white + model, model + white, ScaledCovariance(model, 2.0):
        np.testing.assert_allclose(mean_on(other, "2003-07-15"), regression(field, "2003-07-15"))


def test_a_trend_counts_the_years_of_any_calendar():
    time = xr.date_range("2001", periods=20, freq="YS", calendar="360_day", use_cftime=True)
    noise = 1e-4 * np.random.default_rng(0).standard_normal((20, 5, 6))
    line = xr.DataArray(
        np.arange(20.0)[:, None, None] + noise, {"time": time, "lat": LAT, "lon": LON}
    )
    fitted = fit_estimator(line, "diagonal", detrend=True)
    np.testing.assert_allclose(mean_on(fitted, "2031-01-01"), 30, atol=0.01)


def test_the_command_puts_them_back(field, model, tmp_path):
    sparsecov.save(model, path := str(tmp_path / "m.nc"))
    out = str(tmp_path / "s.nc")
    assert main(["sample", path, "--date", "2005-01", "--seed", "1", "-o", out]) == 0
    expected = regression(field, "2005-01-16") + model.sample(rng=1) - model.mean
    np.testing.assert_allclose(xr.load_dataset(out).sst.values.reshape(1, -1), expected)
    assert main(["sample", path, "--date", "January", "-o", out]) == 2
    with pytest.raises(sparsecov.InputError, match="no seasons"):
        sparsecov.DiagonalCovariance([1.0]).sample(date="2005-01")


def test_the_file_needs_no_new_version_and_is_checked(model, tmp_path):
    sparsecov.save(model, tmp_path / "m.nc")
    with netCDF4.Dataset(tmp_path / "m.nc", "a") as file:
        assert file.format_version == 1
        file["seasonal_month"][0] = 2
    with pytest.raises(sparsecov.InputError, match="months from 1 to 12"):
        sparsecov.load(tmp_path / "m.nc")


@pytest.mark.parametrize("months", ["12,1,2", "12:2"])
def test_one_season_is_selected(field, months, tmp_path):
    field.to_netcdf(tmp_path / "f.nc")
    winter = sparsecov.open_field(tmp_path / "f.nc", sel=f"month={months}")
    np.testing.assert_array_equal(winter, field[np.isin(TIME.month, [12, 1, 2])])
    with pytest.warns(sparsecov.SparsecovWarning, match=r"stands for \[7\]"):
        fit_estimator(winter, "diagonal", deseason=True).sample(date="2005-07")
    with pytest.raises(sparsecov.InputError, match="months from 1 to 12"):
        sparsecov.open_field(tmp_path / "f.nc", sel="month=13")
