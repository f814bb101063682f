"""Observations reach their true level, whatever the two sides count it in."""

from pathlib import Path

import eccodes
import model_files
import numpy as np
import pandas as pd
import pytest
import system_files as files
import xarray as xr
from numpy.testing import assert_allclose

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.assimilation.placing import place
from sparsecov.assimilation.reading import read_observations
from sparsecov.cf.units import metres_in, pascals_in
from sparsecov.cf.vertical import depth_of_sea_pressure, sea_pressure_of_depth
from sparsecov.covariance.base import copy_with, layout_of
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.io.fields.opening import open_field
from sparsecov.samples.coarsening import coarsened
from sparsecov.samples.intake.stages import as_field

GRID = {"lat": np.arange(40.0, 44), "lon": np.arange(6.0)}
RELIEF = xr.DataArray(np.random.default_rng(0).random((4, 6)), GRID)
# Samples about a mean of exactly zero.
WOBBLE = xr.DataArray([-3.0, 1, 2], {"time": np.arange(3)})
DOWN = {"units": "m", "positive": "down"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def samples_of(mean):
    noise = np.random.default_rng(1).standard_normal((5, *mean.shape))
    values = mean.values + noise - noise.mean(axis=0)
    return xr.DataArray(values, {**mean.coords, "time": np.arange(5)}, ("time", *mean.dims), "t")


def on_axis(name, values, attrs):
    """A field that equals its level's number."""
    levels = xr.DataArray(np.arange(len(values)), {name: (name, values, attrs)}, name)
    return samples_of(levels + 0 * RELIEF)


def saved_model(field):
    mean = field.source.read(field.steps, field.cells).mean(axis=0)
    model = DiagonalCovariance(np.ones(field.size), mean=mean)
    sparsecov.save(copy_with(model, layout=field.layout), "model.nc")
    return sparsecov.load("model.nc")


def seen(field, column, levels, **others):
    """The model's mean at each report, or NaN where it is left out."""
    model = saved_model(field)
    table = {"lat": 41.3, "lon": 2.6, column: levels, "value": np.arange(len(levels)), **others}
    frame = read_observations(pd.DataFrame(table), layout_of(model), (), {})[0]
    placed, values = place(frame, model, "auto"), np.full(len(levels), np.nan)
    values[placed.used] = placed.operator @ model.mean
    return values


def test_sea_pressure_meets_unescos_check_value():
    assert depth_of_sea_pressure(1e4, 30) == pytest.approx(9712.653, abs=1e-3)
    assert sea_pressure_of_depth(9712.653, 30) == pytest.approx(1e4, abs=1e-3)


def test_sizes_of_units():
    pressures = ["Pa", "hPa", "mb", "millibars", "decibar", "dbar", "kPa", "MPa", "bar", "m"]
    assert [pascals_in(u) for u in pressures] == [1, 100, 100, 100, 1e4, 1e4, 1e3, 1e6, 1e5, None]
    lengths = ["m", "meters", "centimeters", "km", "ft", "mb", ""]
    assert [metres_in(u) for u in lengths] == [1, 1, 0.01, 1e3, 0.3048, None, None]


@pytest.mark.parametrize(
    ("axis", "column", "levels", "right"),
    [
        (("plev", [1e5, 5e4, 500], {"units": "Pa"}), "pressure (hPa)", [500, 5], [1, 2]),
        (("lev", [1e3, 500, 10], {"units": "mb"}), "level (Pa)", [1000], [2]),
        (("z_t", [500.0, 1500, 4000], DOWN | {"units": "cm"}), "depth (m)", [1, 10], [0, 0.5]),
        (("Z", [-5.0, -15, -40], DOWN | {"positive": "up"}), "depth (m)", [1, 15], [0, 1]),
        (("Z", [-5.0, -15, -40], DOWN | {"positive": "up"}), "level", [-1, 1], [0, np.nan]),
        (("depth", [5.0, 991.9, 2e3], DOWN), "pressure (dbar)", [-0.4, 1002.7], [0, 1]),
        (("pres", [5.0, 1002.7, 2e3], {"units": "dbar"}), "depth (m)", [1, 991.9], [0, 1]),
    ],
)
def test_declared_levels_are_converted(axis, column, levels, right):
    assert_allclose(seen(as_field(on_axis(*axis)), column, levels), right, atol=2e-3)


@pytest.mark.parametrize(
    ("axis", "column"),
    [
        (("level", [1, 2, 3], {}), "depth (m)"),
        (("level", [1, 2, 3], {}), "pressure"),
        (("plev", [1e3, 500, 1], {"units": "hPa"}), "depth"),
        (("height", [1.0, 50, 900], {"units": "m"}), "pressure (hPa)"),
    ],
)
def test_levels_of_another_kind_are_refused(axis, column):
    with pytest.raises(InputError, match="cannot be compared"):
        seen(as_field(on_axis(*axis)), column, [2])


def test_an_undeclared_unit_that_the_range_belies_is_remarked():
    with pytest.warns(SparsecovWarning, match="500 to 850 with no unit"):
        seen(as_field(on_axis("plev", [1e5, 5e4, 100], {"units": "Pa"})), "level", [500, 850])


def roms(transform):
    s = xr.DataArray((np.arange(8) + 0.5) / 8 - 1, dims="s_rho")
    h, zeta, curve = 200 + 300 * RELIEF, RELIEF - 0.5, -(s**2)
    if transform == 1:
        rest = 20 * s + (h - 20) * curve
        z = rest + zeta * (1 + rest / h)
    else:
        z = zeta + (zeta + h) * (20 * s + h * curve) / (20 + h)
    attrs = {
        "standard_name": f"ocean_s_coordinate_g{transform}",
        "formula_terms": "s: s_rho C: Cs_r eta: zeta depth: h depth_c: hc",
    }
    t = samples_of((zeta - z).transpose("s_rho", ...))
    terms = {"h": h, "zeta": zeta + WOBBLE.pad(time=(0, 2), constant_values=0).drop_vars("time")}
    return xr.Dataset(
        {"t": t, "Cs_r": curve, "hc": 20.0, **terms}, {"s_rho": s.assign_attrs(attrs)}
    )


@pytest.mark.parametrize("transform", [1, 2])
def test_roms_reproduces_a_field_linear_in_depth(transform):
    data, depths = roms(transform), [10, 55.5, 170]
    data.to_netcdf("in.nc")
    field = open_field("in.nc", var="t")
    for own in field, coarsened(field, 2, 2), as_field(sparsecov.open_field("in.nc", var="t")):
        assert_allclose(seen(own, "depth (m)", [*depths, 600]), [*depths, np.nan], rtol=1e-6)
    assert_allclose(seen(as_field(data), "depth", depths, variable="t"), depths, rtol=1e-6)


@pytest.mark.parametrize("named", [(), "P+PB", "in.nc:P+PB"])
def test_hybrid_levels_reproduce_a_field_linear_in_log_pressure(named):
    a, b = (xr.DataArray(v, dims="lev") for v in ([5e3, 2e4, 1e4, 0], [0, 0.1, 0.6, 0.99]))
    ps = (1e3 - 200 * RELIEF).assign_attrs(units="hPa")
    pressure = a + b * 100 * ps
    data = xr.Dataset({"t": samples_of(np.log(pressure)), "hyam": a, "hybm": b, "aps": ps})
    if named:
        data["P"], data["PB"] = (
            (share * pressure).assign_attrs(units="Pa") for share in (0.1, 0.9)
        )
    else:
        attrs = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
        data["lev"] = "lev", [1, 2, 3, 4], attrs | {"formula_terms": "ap: hyam b: hybm ps: aps"}
    data.to_netcdf("in.nc")
    values = seen(open_field("in.nc", var="t", level_field=named), "pressure (hPa)", [70, 500, 780])
    assert_allclose(np.exp(values), [7e3, 5e4, 78e3], rtol=1e-6)
    with pytest.raises(InputError, match="fits no quantity"):
        open_field("in.nc", var="t", level_field="aps")


def test_a_mesh_file_gives_the_depths_of_counted_levels(caplog):
    depth = xr.DataArray([-2.5, -7.5, -30], dims="nz1", attrs={"long_name": "depth of layers"})
    lon, lat = (("nod2", axis.ravel()) for axis in np.meshgrid(GRID["lon"], GRID["lat"]))
    xr.Dataset({"lon": lon, "lat": lat}, {"nz1": depth}).to_netcdf("mesh.nc")
    samples_of(xr.DataArray(np.zeros(24), dims="nod2") - depth).to_netcdf("in.nc")
    with caplog.at_level("INFO", "sparsecov"):
        field = open_field("in.nc", mesh="mesh.nc")
    assert "level: nz1=0 to 2" in caplog.text
    assert_allclose(seen(field, "depth (m)", [1, 2.5, 24]), [2.5, 2.5, 24])
    assert_allclose(seen(field, "level", [1]), [7.5])


def test_a_model_remembers_its_level_and_quantity():
    t = on_axis("depth", [5.0, 40, 100], DOWN)
    xr.Dataset({"t": t, "s": t}).to_netcdf("in.nc")
    field = open_field("in.nc", var="t", sel="level=40")
    with pytest.warns(SparsecovWarning, match="fitted at depth 40 m, which leaves 1 observation"):
        assert_allclose(seen(field, "pressure (dbar)", [41, 100]), [1, np.nan])
    with pytest.raises(InputError, match="of t, and not of s"):
        seen(field, "depth", [40], variable="s")


def test_a_standard_name_of_two_quantities_is_refused():
    ta = on_axis("plev", [1e5, 5e4], {"units": "Pa"}).assign_attrs(standard_name="air_temperature")
    field = as_field({"ta": ta, "tas": ta.isel(plev=0, drop=True) ** 2})
    with pytest.raises(InputError, match="could be ta or tas"):
        seen(field, "level", [5e4], variable="air_temperature")


def test_a_chosen_terrain_following_level_takes_the_depths_that_it_spans():
    roms(2).to_netcdf("in.nc")
    field = open_field("in.nc", var="t", sel="level=-0.0625")
    with pytest.warns(SparsecovWarning, match="1 observation at other levels"):
        assert list(np.isnan(seen(field, "depth (m)", [2, 100]))) == [False, True]


def test_depths_without_a_unit_on_an_axis_in_centimetres_are_remarked():
    field = as_field(on_axis("z_t", [500.0, 1500, 40000], DOWN | {"units": "cm"}))
    with pytest.warns(SparsecovWarning, match="10 to 300 with no unit"):
        seen(field, "depth", [10, 300])


def test_staggered_points_get_the_mean_of_their_neighbours_depths():
    data = roms(1).rename(lon="xi_rho", lat="eta_rho").drop_vars(["xi_rho", "eta_rho", "zeta"])
    data["u"] = ("time", "s_rho", "eta_u", "xi_u"), data.t.values[..., 1:]
    data.to_netcdf("in.nc")
    positions = open_field("in.nc", var="u").layout.quantities[0].levels.positions
    h = (data.h.values[:, 1:] + data.h.values[:, :-1]).ravel() / 2
    s = data.s_rho.values[:, None]
    assert_allclose(positions.values, (h - 20) * s**2 - 20 * s, rtol=1e-6)


def test_each_system_gives_its_own_unit():
    ozone = {"Reference_Pressure": files.single(1, 2, 3, 4)}
    observed = {"ObsValue/t": [1, 2, 3]}
    declared = {"MetaData/pressure": ("Location", files.single(1, 2, 3), {"units": "hPa"})}
    sonde = {"where": {"type": 120}}
    with xr.load_dataset(files.gsi(Path("g.nc"), **ozone)) as layers:
        layers.drop_vars("Pressure").to_netcdf("ozone.nc")
    for path, options, unit in [
        ("g.nc", sonde, "hPa"),
        ("ozone.nc", sonde, "Pa"),
        (files.ioda(Path("i.nc"), observed), {}, "Pa"),
        (files.ioda(Path("j.nc"), observed | declared), {}, "hPa"),
    ]:
        table = sparsecov.read_table(path, kind="observations", **options)
        assert table.attrs == {"level_kind": "pressure", "level_unit": unit}


def test_argos_pressure_may_be_just_below_zero():
    pressure = "N_PROF N_LEVELS", files.single([-0.5, 10], [1, 2]), {"valid_min": np.float32(0)}
    path = files.argo(Path("a.nc"), PRES=pressure)
    options = {"where": {"variable": "TEMP"}, "keep_rejected": True}
    table = sparsecov.read_table(path, kind="observations", **options)
    assert (table.level[0], table.attrs["level_unit"]) == (-0.5, "dbar")


def column(*values, dim="lev"):
    return xr.DataArray(list(values), dims=dim)


def positions_in(data, **options):
    """(levels, cells) of t, as read from a file."""
    data.to_netcdf("in.nc")
    return open_field("in.nc", var="t", **options).layout.quantities[0].levels.positions


def on_levels(attrs=(), levels=(1, 2, 3), **others):
    t = samples_of(column(0, 1, 2) + RELIEF)
    return xr.Dataset({"t": t, **others}, {"lev": ("lev", list(levels), dict(attrs))})


S, B = column(-0.9, -0.5, -0.1), column(0.1, 0.5, 0.9)
H, ETA, PS = 200 + 300 * RELIEF, RELIEF - 0.5, 1e5 - 2e4 * RELIEF
SEA = {"ETA": ETA, "depth": H}
CURVE = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * S + 2.5) / np.tanh(2.5) - 1) / 2


@pytest.mark.parametrize(
    ("name", "terms", "right"),
    [
        ("atmosphere_ln_pressure", {"p0": 1e5, "lev": B}, 1e5 / np.exp(B)),
        ("atmosphere_sigma", {"sigma": B, "PS": PS, "ptop": 5e3}, 5e3 + B * (PS - 5e3)),
        ("atmosphere_sigma", {"sigma": B, "ps": PS}, B * PS),
        ("atmosphere_hybrid_sigma_pressure", {"a": -S, "p0": 9, "b": B, "ps": PS}, B * PS - 9 * S),
        ("atmosphere_hybrid_height", {"a": 900 * B, "b": -S, "orog": H}, 900 * B - S * H),
        ("ocean_sigma", {"sigma": S, **SEA}, ETA + S * (H + ETA)),
        (
            "ocean_s",
            {"s": S, "a": 5, "b": 0.4, "depth_c": 20, **SEA},
            (1 + S) * ETA + 20 * S + CURVE * (H - 20),
        ),
        ("ocean_s", {"s": S, "a": 0, "b": 0.4, "depth_c": 20, **SEA}, (1 + S) * ETA + S * H),
    ],
)
def test_each_formula_of_cfs_appendix_d(name, terms, right):
    text = " ".join(f"{term}: my_{term}" for term in terms)
    attrs = {"standard_name": f"{name}_coordinate", "formula_terms": text}
    found = positions_in(on_levels(attrs, **{f"my_{term}": v for term, v in terms.items()}))
    right = ETA - right if found.kind == "depth" else right
    assert_allclose(found.values, right.transpose("lev", ...).values.reshape(3, -1), rtol=1e-6)


@pytest.mark.parametrize("ps", ["aps", "lnsp"])
def test_some_of_cdos_levels_with_the_logarithm_of_surface_pressure(ps):
    attrs = {"standard_name": "hybrid_sigma_pressure", "formula_terms": f"ap: a b: b ps: {ps}"}
    a, b = column(9e3, 7e3, 5e3, 3e3, 0, dim="nhym"), column(0, 0.2, 0.4, 0.7, 1, dim="nhym")
    found = positions_in(on_levels(attrs, (2, 4, 5), a=a, b=b, lnsp=np.log(PS).expand_dims("l2")))
    right = (a + b * PS).values.reshape(5, -1)[[1, 3, 4]]
    assert_allclose(found.values, right, rtol=1e-6)


def test_levels_whose_terms_are_absent_are_not_placed_in_silence():
    attrs = {"standard_name": "atmosphere_sigma_coordinate"}
    attrs["formula_terms"] = "sigma: b ps: ps ptop: absent"
    assert positions_in(on_levels(attrs, b=B, ps=PS)) is None
    attrs = {"standard_name": "atmosphere_hybrid_height_coordinate", "units": "m", "positive": "up"}
    with pytest.warns(SparsecovWarning, match="ignores the terrain"):
        seen(as_field(on_axis("lev", [20.0, 80, 300], attrs)), "level (m)", [80])


def test_icons_axis_called_height_only_counts():
    attrs = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}
    with pytest.raises(InputError, match="--level-field"):
        seen(as_field(on_axis("height", [1.0, 2, 3], attrs)), "level (m)", [2])


def test_a_field_of_levels_in_another_file_is_matched_by_its_axes():
    z = (B * H).assign_attrs(units="m").rename("z")
    z.isel(lat=slice(None, None, -1)).to_netcdf("z.nc")
    found = positions_in(on_levels(), level_field="z.nc:z")
    assert_allclose(found.values, z.values.reshape(3, -1), rtol=1e-6)
    z.assign_coords(lon=z.lon + 30).to_netcdf("elsewhere.nc")
    with pytest.raises(InputError, match="fits no quantity"):
        open_field("in.nc", var="t", level_field="elsewhere.nc:z")


def test_wrfs_geopotential_gives_heights():
    z = column(0, 100, 400, 1000, dim="bottom_top_stag") + H
    data = on_levels().drop_vars("lev").rename(lev="bottom_top")
    for name, share, words in ("PH", 0.1, "perturbation"), ("PHB", 0.9, "base-state"):
        attrs = {"units": "m2 s-2", "description": f"{words} geopotential"}
        data[name] = (share * 9.80665 * z).assign_attrs(attrs)
    found = positions_in(data, level_field="PH+PHB")
    assert found.kind == "height"
    assert_allclose(found.values, np.add.outer([50, 250, 700], H.values.ravel()), rtol=1e-6)
    with pytest.raises(InputError, match=r"PH\+PHB"):
        open_field("in.nc", var="t", level_field="PH")


@pytest.mark.parametrize(
    ("mesh", "kind", "right"),
    [
        ({"refZMid": [-5.0, -20, -50]}, "depth", [5, 20, 50]),
        ({"refZMid": [0.0, 0, 0], "refBottomDepth": [10.0, 30, 70]}, "depth", [5, 20, 50]),
        ({"zgrid": [100.0, 110, 130, 170]}, "height", [105, 120, 150]),
    ],
)
def test_mpas_levels_lie_midway_between_their_interfaces(mesh, kind, right):
    data = model_files.mpas()[0]
    data["t"] = data.on_face + column(0, 1, 2, dim="nVertLevels")
    for name, values in mesh.items():
        data[name] = column(*values, dim="nVertLevels" + "P1" * (name == "zgrid"))
    if "zgrid" in mesh:
        data["zgrid"] = data.zgrid.expand_dims(nCells=14).assign_attrs(units="m MSL")
    found = positions_in(data)
    assert found.kind == kind
    assert_allclose(found.typical().values, right)


@pytest.mark.parametrize("beside", ["sp", "lnsp", "pres", None])
def test_grib_on_hybrid_levels(beside):
    a, b = np.array([[0, 4e3, 2e4, 1e4, 0], [0, 0, 0.1, 0.6, 1]])
    pressure = {k: a[k - 1 : k + 1].mean() + b[k - 1 : k + 1].mean() * PS for k in (2, 3, 4)}
    fields = [("t", k, np.log(p) + float(w)) for w in WOBBLE for k, p in pressure.items()]
    fields = [(number // 3, *field) for number, field in enumerate(fields)]
    others = {"sp": {0: PS}, "lnsp": {1: np.log(PS)}, "pres": pressure, None: {}}[beside]
    fields += [(0, beside, k, values) for k, values in others.items()]
    keys = {"Ni": 6, "Nj": 4, "jScansPositively": 1, "bitsPerValue": 24, "PVPresent": 1}
    for angle, letter, first, last in ("latitude", "j", 40, 43), ("longitude", "i", 0, 5):
        keys[f"{angle}OfFirstGridPointInDegrees"] = first
        keys[f"{angle}OfLastGridPointInDegrees"] = last
        keys[f"{letter}DirectionIncrementInDegrees"] = 1
    with open("in.grib", "wb") as file:
        for day, name, level, values in fields:
            handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            own = {"typeOfLevel": "hybrid", "level": level} if level else {}
            for key, value in (keys | own | {"shortName": name, "day": 1 + day}).items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_array(handle, "pv", np.concatenate([a, b]))
            eccodes.codes_set_values(handle, values.values.ravel())
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    field = open_field("in.grib", var="t", level_field=["pres"] * (beside == "pres"))
    if beside is None:
        with pytest.raises(InputError, match="--level-field"):
            seen(field, "pressure (hPa)", [500])
    else:
        assert_allclose(np.exp(seen(field, "pressure (hPa)", [300, 600])), [3e4, 6e4], rtol=1e-5)


def test_darts_height_is_a_depth_in_the_sea():
    head = "obs_sequence|obs_type_definitions|1|16 FLOAT_TEMPERATURE|num_copies: 1 num_qc: 0|"
    head += "num_obs: 1 max_num_obs: 1|observation|first: 1 last: 1|OBS 1|9.0|-1 -1 -1|obdef|loc3d|"
    model = saved_model(as_field(on_axis("depth", [5.0, 15, 40], DOWN)))
    for depth in 15, -15:
        text = f"{head}0.04 0.72 {depth}.0 3|kind|16|0 153005|1.0|"
        Path("obs_seq.out").write_text(text.replace("|", "\n"))
        frame = read_observations("obs_seq.out", layout_of(model), ["TEMPERATURE=t"], {})[0]
        assert_allclose(place(frame, model, "auto").operator @ model.mean, [1])


def test_odbs_vertical_coordinates():
    def level_seen(axis, code, reference):
        model = saved_model(as_field(on_axis(*axis)))
        table = {"lat": [41], "lon": 2, "varno": 2, "obsvalue": 1.0, "vertco_type": code}
        table = pd.DataFrame(table | {"vertco_reference_1": reference})
        frame = read_observations(table, layout_of(model), (), {})[0].assign(variable="t")
        return (place(frame, model, "auto").operator @ model.mean).item()

    for code in 1, 11, 13, 15:
        assert level_seen(("plev", [1e3, 500, 10], {"units": "hPa"}), code, 5e4) == pytest.approx(1)
    assert level_seen(("depth", [5.0, 15, 40], DOWN), 10, 15) == pytest.approx(1)
    with pytest.warns(SparsecovWarning, match="some writers of ODB give metres"):
        level = level_seen(("height", [20.0, 1e3, 9e3], {"units": "m"}), 2, 9806.65)
    assert level == pytest.approx(1)


def test_ozone_that_may_be_in_hectopascals_is_remarked():
    path = files.gsi(Path("g.nc"), Reference_Pressure=files.single(1, 10, 100, 1013))
    xr.load_dataset(path).drop_vars("Pressure").to_netcdf("ozone.nc")
    with pytest.warns(SparsecovWarning, match="older GSI's hPa"):
        sparsecov.read_table("ozone.nc", kind="observations", where={"type": 120})
