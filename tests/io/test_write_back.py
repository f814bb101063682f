"""Copies of users' files and objects with new values, compared number by stored number."""

from dataclasses import replace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sparsecov
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import Quantity
from sparsecov.io.fields.write_back import with_members, write_members, write_state

LAT, LON = np.arange(40.0, 44), np.arange(5.0)
SEA = np.arange(20).reshape(4, 5) % 7 > 0
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32768}


def layout_for(*names):
    grid = sparsecov.Grid.from_mask(SEA, lat=LAT, lon=LON)
    return Layout.of_state([Quantity((replace(grid, name=name),)) for name in names])


def ensemble():
    """Members 3 by times 2, with latitudes north to south, and land."""
    rng = np.random.default_rng(0)
    coords = {"time": pd.date_range("2020", periods=2), "member": [5, 3, 4], "lat": LAT, "lon": LON}
    fields = np.where(SEA, rng.standard_normal((2, 2, 3, 4, 5)), np.nan).astype("f4")
    pairs = zip("tu", fields, strict=True)
    data = xr.Dataset({n: (list(coords), v, {"units": "K"}) for n, v in pairs}, coords)
    return data.assign_attrs(title="run").isel(lat=slice(None, None, -1))


def raw(path):
    return xr.load_dataset(path, decode_cf=False)


def rows(data, names="t"):
    ordered = data.sortby("lat").transpose(..., "lat", "lon")
    return np.concatenate([ordered[n].values[..., SEA] for n in names], axis=-1).astype(float)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "zarr"])
def test_packed_members_change_at_one_time_only(tmp_path, form):
    source, out = tmp_path / f"in.{form}", tmp_path / f"out.{form}"
    data = ensemble().transpose("lon", "time", "lat", "member")
    if form == "zarr":
        pytest.importorskip("zarr")
        data.to_zarr(source, encoding={"t": PACKED}, zarr_format=2)
    else:
        data.to_netcdf(source, format=form, encoding={"t": PACKED})
    new = rows(xr.load_dataset(source).isel(time=1)) + [[1], [2], [3]]
    write_members(out, source, layout_for("t"), iter(new), var="t", sel=["time=2020-01-02"])
    expected = raw(source)
    t = expected.t.values
    t[:, 1] += np.where(t[:, 1] == -32768, 0, [100, 200, 300]).astype("i2")
    xr.testing.assert_identical(raw(out), expected)
    assert raw(out).t.dtype == "i2"


@pytest.mark.parametrize("value", [400.0, -326.68, 60.0, np.nan, np.inf])
def test_what_cannot_be_held_is_refused(tmp_path, value):
    data = ensemble().isel(time=0, member=0)
    if value == 60:
        data.t.attrs["valid_max"] = np.int16(5000)
    data.to_netcdf(tmp_path / "in.nc", encoding={"t": PACKED})
    state = np.r_[value, np.zeros(SEA.sum() - 1)]
    with pytest.raises(InputError, match="cannot hold 1 new value"):
        write_state(tmp_path / "out.nc", tmp_path / "in.nc", layout_for("t"), state)
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_unchanged_values_keep_their_bits(tmp_path):
    data = ensemble().isel(time=0)
    data.to_netcdf(tmp_path / "in.nc")
    with netCDF4.Dataset(tmp_path / "in.nc", "r+") as file:
        file["t"].least_significant_digit = 1
    new = rows(data)
    new[:, 0] = 0.123
    write_members(tmp_path / "out.nc", tmp_path / "in.nc", layout_for("t"), new, var="t")
    np.testing.assert_array_equal(rows(raw(tmp_path / "out.nc")), new.astype("f4"))


def test_a_file_for_each_member_and_quantity(tmp_path):
    data, paths, out = ensemble().isel(time=0), [], tmp_path / "out"
    for k in range(3):
        (tmp_path / f"m{k}").mkdir()
        for name in "tu":
            paths.append(tmp_path / f"m{k}" / f"{name}.nc")
            data[[name]].isel(member=k).sortby("lat", ascending=k == 1).to_netcdf(paths[-1])
    layout, new = layout_for("t", "u"), 2 * rows(data, "tu")
    for bad in new[:2], [*new, new[0]], new * [[1], [1], [np.inf]]:
        with pytest.raises(InputError, match="3 fields|cannot hold"):
            write_members(out, paths, layout, bad, var=["t", "u"])
        assert sorted(path.name for path in tmp_path.iterdir()) == ["m0", "m1", "m2"]
    for _ in range(2):
        write_members(out, paths, layout, new, var=["t", "u"])
    for path in paths:
        expected = raw(path)
        expected[path.stem].values *= 2
        xr.testing.assert_identical(raw(out / path.relative_to(tmp_path)), expected)
    (out / "m0" / "notes").touch()
    with pytest.raises(InputError, match="also holds m0/notes"):
        write_members(out, paths, layout, new, var=["t", "u"])
    with pytest.raises(InputError, match="overlaps the input"):
        write_members(tmp_path / "m0", paths, layout, new, var=["t", "u"])


def test_objects_come_back_as_they_came():
    data = ensemble().transpose("lat", "member", "lon", "time")
    kept, layout = data.copy(deep=True), layout_for("t", "u")
    doubled = data.copy(data={name: 2 * data[name].values for name in data})
    new = 2 * layout.match_rows(data)[0]
    xr.testing.assert_identical(with_members(data, layout, new), doubled)
    xr.testing.assert_identical(with_members(dict(data), layout, new)["u"], doubled.u)
    lone = with_members(data.t, layout_for("t"), new[:, : SEA.sum()])
    xr.testing.assert_identical(lone, doubled.t)
    assert lone.dtype == "f4"
    xr.testing.assert_identical(data, kept)
