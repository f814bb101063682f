"""`--state-output`, and the background's time in the other outputs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geometry.test_fold import NY, tripolar
from states import model_of, ugrid

import sparsecov
from sparsecov.cli import main
from sparsecov.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:left out")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("on_row", "halo", "shift"), [(True, 1, 0), (True, 2, 0), (False, 1, 0.5)])
def test_halos_and_the_fold_follow_their_twins(on_row, halo, shift):
    data = tripolar(on_row, halo, halo, shift)
    background = data[0].copy()
    background[2, 0] = 99  # a halo cell that was no copy
    background.T.to_netcdf("in.nc")
    places = {name: data[f"nav_{name}"].values[NY - 2, 3:9] for name in ("lat", "lon")}
    reports, model = pd.DataFrame({**places, "value": 3.0}), model_of(data)
    result = sparsecov.analyze(
        model, reports, background="in.nc", sigma_o=1.0, state_output="out.nc"
    )
    # The background depends on the place alone, so its value names a cell's unknown.
    before = model.grid.pack(data[0])
    expected = result.analysis[np.abs(data.values[0, ..., None] - before).argmin(axis=-1)]
    exact = np.isin(background, before)
    assert exact.sum() > len(before)
    written = xr.load_dataarray("out.nc").T.values
    np.testing.assert_array_equal(written[exact], expected[exact])
    assert written[2, 0] == 99


def test_a_velocity_keeps_its_change_of_sign_across_the_fold():
    from sparsecov.geometry.layout import Layout
    from sparsecov.io.fields.write_back import with_members

    data = tripolar(False, 1, 1, 0.5).astype("f4")
    layout = Layout.of(model_of(data).grid)
    data[:, NY:] *= -1
    xr.testing.assert_identical(with_members(data, layout, 2 * layout.pack(data)), 2 * data)


def test_a_mesh_file_comes_back_and_is_the_next_background():
    data = ugrid()
    sparsecov.save(model_of(data), "b.nc")
    data.isel(time=slice(3)).to_netcdf("in.nc")
    table = {"lat": data.node_y[5:9], "lon": data.node_x[5:9], "value": 2.0, "variable": "zeta"}
    pd.DataFrame(table).to_csv("obs.csv", index=False)
    day = data.time.values[1]
    words = ["analyze", "b.nc", "obs.csv", "--sigma-o", "1", "--sel", f"time={str(day)[:10]}"]
    assert not main([*words, "--background", "in.nc", "-o", "a.nc", "--state-output", "out.nc"])
    analysis, expected = xr.load_dataset("a.nc"), xr.load_dataset("in.nc", decode_cf=False)
    for name in "zeta", "speed":
        expected[name][1] = analysis[f"{name}_analysis"].values
    xr.testing.assert_identical(xr.load_dataset("out.nc", decode_cf=False), expected)
    assert analysis.zeta_increment.time == day and np.abs(analysis.zeta_increment).max() > 0.1
    for background in "out.nc", "a.nc":
        assert not main([*words, "--background", background, "-o", f"next_{background}"])
    xr.testing.assert_equal(xr.load_dataset("next_out.nc"), xr.load_dataset("next_a.nc"))
    for name in "in.nc", "b.nc", "obs.csv", "c.nc":
        assert main([*words, "--background", "in.nc", "-o", "c.nc", "--state-output", name]) == 2


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_outputs_keep_the_time_and_scalar_coordinates(calendar):
    grid = sparsecov.Grid.from_mask(np.ones((2, 2), bool), lat=[40, 41], lon=[0, 1])
    sparsecov.save(sparsecov.DiagonalCovariance(np.ones(4), grid=grid), "b.nc")
    time = xr.date_range("2001-02-28 06:00", periods=1, calendar=calendar)
    coords = {"time": time, "lat": [40, 41], "lon": [0, 1]}
    field = xr.DataArray(np.zeros((1, 2, 2)), coords, name="t")
    field.assign_coords(height=((), 2.0, {"units": "m"}), run="control").to_netcdf("in.nc")
    pd.DataFrame({"lat": [40], "lon": [1], "value": [3.0]}).to_csv("obs.csv", index=False)
    words = ["analyze", "b.nc", "obs.csv", "--sigma-o", "1", "--background", "in.nc"]
    assert not main([*words, "-o", "a.nc"])
    result = sparsecov.analyze("b.nc", "obs.csv", sigma_o=1.0, background="in.nc")
    for output in xr.load_dataset("a.nc"), result.to_xarray():
        kept = output.variance
        assert kept.time.values[()] == field.time.values[0] and kept.run == "control"
        assert kept.height == 2 and kept.height.units == "m"


def test_backgrounds_that_cannot_go_back_are_refused_first(tmp_path):
    (tmp_path / "in.grib").write_bytes(b"GRIB\0\0\0\2" + bytes(100))
    for background, remedy in ("in.grib", "grib_to_netcdf"), (None, "--background"):
        with pytest.raises(InputError, match=remedy):
            sparsecov.analyze("b.nc", "obs.csv", background=background, state_output="out.nc")


def test_an_analysis_of_logarithms_goes_back_in_the_users_units():
    coords = {"member": range(12), "lat": np.arange(3.0), "lon": np.arange(4.0)}
    values = 100 * np.exp(np.random.default_rng(0).normal(0, 0.3, (12, 3, 4)))
    members = xr.DataArray(values, coords, name="q")
    members.to_netcdf("members.nc")
    members[0].to_netcdf("in.nc")
    pd.DataFrame({"lat": [1], "lon": [2], "value": [150.0]}).to_csv("obs.csv", index=False)
    assert not main(["fit", "members.nc", "--transform", "log", "-o", "b.nc"])
    words = ["analyze", "b.nc", "obs.csv", "--sigma-o", "1", "--background", "in.nc"]
    assert not main([*words, "-o", "a.nc", "--state-output", "out.nc"])
    written = xr.load_dataarray("out.nc")
    np.testing.assert_allclose(written, xr.load_dataset("a.nc").analysis, rtol=1e-6)
    assert written[1, 2] == pytest.approx(150, abs=1)
