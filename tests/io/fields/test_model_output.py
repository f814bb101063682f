"""The files of particular models: their meshes, faces, masks and times, in NetCDF and Zarr."""

import shutil

import model_files
import netCDF4
import numpy as np
import pytest
import xarray as xr
from grid_files import clean, saved
from model_files import EAST, NORTH, cubed_sphere, monthly_means, noise, read_background
from states import days, model_of, ocean, ugrid

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.cli import main
from sparsecov.covariance.base import layout_of
from sparsecov.io.fields import opening
from sparsecov.io.fields.opening import open_field
from sparsecov.io.model_arrays import checksum
from sparsecov.samples.intake.stages import as_field

pytestmark = [
    pytest.mark.filterwarnings("error::sparsecov.SparsecovWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]


@pytest.fixture(autouse=True)
def streamed(monkeypatch):
    monkeypatch.setattr(opening, "CHUNK_VALUES", 1)


def place_of(field):
    return field.layout.quantities[0].places[0]


@pytest.mark.parametrize("model", ["mpas", "icon", "fvcom", "adcirc"])
def test_each_location_of_a_mesh_has_its_positions_and_neighbors(tmp_path, model):
    data, truth = getattr(model_files, model)()
    whole = saved(data, tmp_path / "whole.nc")
    for location, (positions, links) in truth.items():
        name = f"on_{location}"
        bare = saved(data[name], tmp_path / f"{name}.nc")
        for field in open_field(whole, var=name), open_field(bare, mesh=whole):
            mesh = place_of(field)
            assert mesh.geographic and mesh.topology.location == location
            np.testing.assert_allclose(mesh.x_y(), positions, atol=1e-3)
            assert set(map(tuple, mesh.topology.links.tolist())) == links
            np.testing.assert_array_equal(field.to_array(), data[name])


def projected():
    axes = {k: (k, 1e4 * np.arange(n), {"units": "m"}) for k, n in (("y", 3), ("x", 4))}
    return xr.Dataset({"t": (("time", "y", "x"), noise(6, 3, 4))}, {"time": days(6), **axes})


def mapped():
    data = projected()
    data["crs"] = (), 0, {"proj4": "+proj=laea +lat_0=50 +lon_0=10"}
    data.t.attrs["grid_mapping"] = "crs"
    return data


def curvilinear():
    lon, lat = np.meshgrid(np.arange(4.0), np.arange(3.0))
    positions = {"lat": (("y", "x"), lat + lon / 9, NORTH), "lon": (("y", "x"), lon, EAST)}
    return projected().drop_vars(["x", "y"]).assign_coords(positions)


def spelled(name="Times", form="2024-05-23T{:02d}:00:00.000000"):
    data = curvilinear().drop_vars("time")
    data[name] = "time", np.array([form.format(k + 1) for k in range(6)], "S")
    return data


def sigma_levels():
    data = ocean(6).rename(depth="sigma")
    data["h"] = ("lat", "lon"), 50 + noise(5, 6), {"units": "m"}
    attrs = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: sigma eta: ssh depth: h",
    }
    return data.assign_coords(sigma=("sigma", [-0.1, -0.5, -0.9], attrs))


KINDS = {
    "regular": (lambda: clean().to_dataset(), "sst"),
    "projected": (projected, "t"),
    "mapped": (mapped, "t"),
    "curvilinear": (curvilinear, "t"),
    "spelled dates": (spelled, "t"),
    "bounded means": (monthly_means, "TS"),
    "state": (lambda: ocean(6), ["temp", "ssh"]),
    "sigma levels": (sigma_levels, "temp"),
    "cubed sphere": (cubed_sphere, "T"),
    "ugrid": (lambda: ugrid(6), ["zeta", "speed"]),
    "ugrid in metres": (lambda: ugrid(6, geographic=False), "zeta"),
    "mpas": (lambda: model_files.mpas()[0], "on_face"),
    "icon": (lambda: model_files.icon()[0], "on_edge"),
    "fvcom": (lambda: model_files.fvcom()[0], "on_face"),
    "adcirc": (lambda: model_files.adcirc()[0], "on_node"),
}


def facts(field):
    found = [field.to_array(), field.time, field.month]
    for quantity in field.layout.quantities:
        place, levels = quantity.places[0], quantity.levels
        topology = getattr(place, "topology", None)
        found += [repr(place), quantity.cells(), place.attrs, levels and levels.values]
        found += [levels and levels.positions and vars(levels.positions)]
        found += [{name: vars(c) for name, c in place.coords.items()}, topology and vars(topology)]
    return found


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("kind", KINDS)
def test_zarr_gives_the_field_and_layout_that_netcdf_does(tmp_path, kind):
    make, var = KINDS[kind]
    expected = facts(open_field(saved(make(), tmp_path / "in.nc"), var=var))
    for version in 2, 3:
        make().to_zarr(tmp_path / str(version), zarr_format=version)
    zipped = shutil.make_archive(tmp_path / "in", "zip", tmp_path / str(2 + len(kind) % 2))
    for path in tmp_path / "2", tmp_path / "3", zipped:
        np.testing.assert_equal(facts(open_field(path, var=var)), expected)


def test_zarr_2s_fill_of_zero_is_named_and_spares_the_mesh(tmp_path):
    data = ugrid(6)
    data["node_y"] = data.node_y.copy(data=data.node_y.values - 40)
    data.zeta[0, 0] = 0
    zeros = {name: {"_FillValue": 0} for name in ("zeta", "corners", "node_y")}
    data.to_zarr(tmp_path / "in", zarr_format=2, encoding=zeros)
    with pytest.warns(SparsecovWarning, match='fill value 0.*"fill_value": null in zeta/.zarray'):
        sparsecov.open_field(tmp_path / "in", var="zeta")
    file = tmp_path / "in/zeta/.zarray"
    file.write_text(file.read_text().replace('"fill_value": 0.0', '"fill_value": null'))
    expected = open_field(saved(data, tmp_path / "in.nc"), var="zeta")
    np.testing.assert_equal(facts(open_field(tmp_path / "in", var="zeta")), facts(expected))


def test_a_cubed_sphere_is_one_field(tmp_path):
    data = cubed_sphere()
    path = saved(data, tmp_path / "in.nc")
    for field in open_field(path), as_field(data), as_field(data["T"]):
        np.testing.assert_array_equal(field.to_array(), data["T"].values.reshape(6, -1))
        positions = data.lons.values.ravel(), data.lats.values.ravel()
        np.testing.assert_array_equal(place_of(field).x_y(), positions)
    background = read_background([path], field.layout, sel=["time=2001-01-02"])
    np.testing.assert_array_equal(background, data["T"].values[1].ravel())
    north = open_field(path, sel=["lat=10:90", "lev=500"]).to_array()
    np.testing.assert_array_equal(north, data["T"].values[:, 1][:, data.lats.values >= 10])
    face = open_field(path, sel=["nf=2", "lev=500"])
    np.testing.assert_array_equal(face.grid.lat_lon(), (data.lats[1], data.lons[1]))
    with pytest.raises(InputError, match="faces of a cubed sphere"):
        open_field(saved(data.drop_vars(["lats", "lons"]), tmp_path / "bare.nc"))


def test_means_belong_to_their_bounds(tmp_path):
    path = saved(monthly_means(), tmp_path / "in.nc")
    year = open_field(path, sel=["time=2001"]).to_array()
    np.testing.assert_array_equal(year[:, 0].round(), np.arange(12, 24))
    for field in open_field(path), as_field(xr.load_dataset(path)), as_field(monthly_means()):
        assert field.month.tolist() == [*range(1, 13)] * 2
    assert open_field(saved(monthly_means("time: point"), tmp_path / "point.nc")).month[0] == 2


def test_months_since_a_month_end_and_mpas_monthly_means(tmp_path):
    time = ("time", np.arange(6.0), {"units": "months since 2000-01-31"})
    means = spelled("xtime", "0002-{:02d}-01_00:00:00")
    means["xtime_startMonthly"] = means.xtime.copy()
    means["xtime"] = means.xtime.roll(time=-1)
    for k, data in enumerate([projected().assign_coords(time=time), means]):
        assert open_field(saved(data, tmp_path / f"{k}.nc")).month.tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("minutes", "with_text"), [(60, False), (10, False), (6, True)])
def test_days_in_single_precision_give_the_times_that_were_meant(tmp_path, minutes, with_text):
    meant = np.datetime64("2024-05-23T00:00") + minutes * np.arange(1, 7)
    count = (meant - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    time = "time", count.astype("f4"), {"units": "days since 1858-11-17"}
    data = projected().assign_coords(time=time)
    if with_text:
        data["Times"] = "time", meant.astype("M8[us]").astype("S26")
    array = sparsecov.open_field(saved(data, tmp_path / "in.nc"))
    np.testing.assert_array_equal(array.time, meant)


def test_nominal_axes_are_reported_and_the_static_file_mends_them(tmp_path):
    y, x, dims = np.arange(62.0, 80, 6), np.arange(-280.0, -240, 10), ("yt_ocean", "xt_ocean")
    axes = {"yt_ocean": ("yt_ocean", y, NORTH), "xt_ocean": ("xt_ocean", x, EAST)}
    temp = ("time", *dims), noise(6, 3, 4), {"coordinates": "geolon_t geolat_t"}
    path = saved(xr.Dataset({"temp": temp}, {"time": days(6), **axes}), tmp_path / "in.nc")
    lon, lat = np.meshgrid(x, y) + np.arange(4.0)
    true = {"geolon_t": (dims, lon, EAST), "geolat_t": (dims, lat, NORTH)}
    static = saved(xr.Dataset(true, axes), tmp_path / "static.nc")
    for read in open_field, lambda path: as_field(xr.load_dataset(path)):
        with pytest.warns(SparsecovWarning, match="geolat_t.*--mesh"):
            read(path)
    field = open_field(path, mesh=static)
    np.testing.assert_array_equal(field.grid.lat_lon(), (lat, lon))
    background = read_background([path], field.layout, sel=["time=2001-01-01"])
    np.testing.assert_array_equal(background, temp[1][0].ravel())
    other = xr.Dataset(true, axes).assign_coords(xt_ocean=x + 1)
    with pytest.raises(InputError, match="another xt_ocean"):
        open_field(path, mesh=saved(other, tmp_path / "other.nc"))


def test_nemo_4s_mesh_mask_serves_each_staggered_quantity(tmp_path):
    lon, lat = np.meshgrid(np.arange(5.0), 40 + np.arange(4.0))
    depth, paths, wet = np.array([5, 15], "f4"), [], noise(2, 1, 2, 4, 5) > -1
    mask = xr.Dataset({"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)})
    for k, (name, point) in enumerate([("thetao", "t"), ("uo", "u")]):
        coords = {
            "time_counter": days(6),
            f"depth{point}": depth,
            "nav_lat": (("y", "x"), lat, NORTH),
            "nav_lon": (("y", "x"), lon + k / 2, EAST),
        }
        array = xr.DataArray(noise(6, 2, 4, 5), coords, [*coords][:2] + ["y", "x"], name)
        paths.append(saved(array, tmp_path / f"{name}.nc"))
        mask[f"{point}mask"] = ("time_counter", "nav_lev", "y", "x"), wet[k].astype("i1")
        mask[f"glam{point}"] = ("time_counter", "y", "x"), [lon + k / 2]
        mask[f"gphi{point}"] = ("time_counter", "y", "x"), [lat]
    mask = saved(mask.assign_coords(nav_lev=depth), tmp_path / "mesh_mask.nc")
    options = f"--var thetao --var uo --mask {mask} --mask-var tmask --mask-var uo=umask"
    model = str(tmp_path / "b.nc")
    assert (
        main(["multiscale", *map(str, paths), *options.split(), "--n-parents", "2", "-o", model])
        == 0
    )
    for quantity, kept in zip(layout_of(sparsecov.load(model)).quantities, wet, strict=True):
        np.testing.assert_array_equal(np.isfinite(quantity.unpack(np.ones(quantity.size))), kept[0])
    with pytest.raises(InputError, match="not for vo"):
        open_field(paths[0], mask=mask, mask_var="vo=vmask")


def test_roms_true_positions_with_names_like_rotated_ones(tmp_path):
    data = curvilinear()
    for name, quantity in ("lat", "latitude"), ("lon", "longitude"):
        data[name].attrs["standard_name"] = f"grid_{quantity}_at_cell_center"
    grid = open_field(saved(data, tmp_path / "in.nc")).grid
    np.testing.assert_array_equal(grid.lat_lon(), (data.lat, data.lon))


def test_a_gap_in_an_axis_is_refused_in_samples_and_in_a_model_file(tmp_path):
    with pytest.raises(InputError, match="axis x has missing values"):
        as_field(projected().assign_coords(x=[0, 1, np.nan, 3]))
    sparsecov.save(model_of(clean()), tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "b.nc", "a") as file:
        file["lat"][1] = np.nan
        file["lat"].crc32 = checksum(np.asarray(file["lat"][:]))
    with pytest.raises(InputError, match="axis lat has missing values"):
        sparsecov.load(tmp_path / "b.nc")
