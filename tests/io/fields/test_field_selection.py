"""--sel, masks, and single fields laid on a grid."""

import numpy as np
import pytest
import xarray as xr
from grid_files import LAT, LON, assert_holds, clean, saved
from model_files import read_background

from sparsecov import InputError, SparsecovWarning
from sparsecov.geometry.layout import Layout
from sparsecov.io.fields.opening import open_array, open_field
from sparsecov.io.fields.subsets import select
from sparsecov.samples.intake.stages import as_field

pytestmark = pytest.mark.filterwarnings("error::sparsecov.SparsecovWarning")

VALUES = clean().values


def curvilinear():
    lat, lon = np.broadcast_arrays(LAT[:, None] + LON / 45, LON)
    coords = {"TLAT": (("j", "i"), lat), "TLONG": (("j", "i"), lon)}
    return xr.DataArray(VALUES, coords, ("time", "j", "i"), "sst")


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("words", "kept"),
    [
        ("lat=-20:20", [-20, 0, 20]),
        ("lat=20:-20", [-20, 0, 20]),
        ("Latitude = -25 : 5", [-20, 0]),
        ("lat=:-20", [-40, -20]),
        ("lat=20:", [20, 40]),
        ("lat=0", [0]),
    ],
)
def test_both_ends_are_included_whichever_way_the_axis_runs(step, words, kept):
    assert select(clean()[:, ::step], [words]).lat.values.tolist() == kept[::step]


def test_ends_match_an_axis_in_single_precision():
    data = clean().assign_coords(lat=np.float32([0.1, 0.2, 0.3, 0.4, 0.7]))
    assert select(data, ["lat=0.3:0.7"]).sizes["lat"] == 3


@pytest.mark.parametrize("first_column", [0, 1, 4])
@pytest.mark.parametrize("words", ["lon=-90:45", "lon=270:45", "lon=270:405", "lon=-100:50"])
@pytest.mark.parametrize("signed", [False, True])
def test_longitudes_across_the_seam(tmp_path, first_column, words, signed):
    data = clean().roll(lon=-first_column).assign_coords(lon=LON + 45 * first_column - 360 * signed)
    field = open_field(saved(data, tmp_path / "a.nc"), sel=[words])
    assert_holds(field, VALUES[..., [6, 7, 0, 1]])
    lon = field.grid.coords["lon"].values
    assert np.diff(lon).tolist() == [45] * 3 and lon[0] % 360 == 270
    assert not field.grid.periodic


def test_longitude_ranges_against_a_walk_round_the_circle():
    rng = np.random.default_rng(0)
    for _ in range(100):
        start, step = int(rng.choice([-180, 0, 20])), int(rng.choice([1, -1]))
        lon = np.arange(start, start + rng.choice([360, 361]), 10)[::step]
        low, width = int(rng.integers(-180, 360)), int(rng.integers(10, 340))
        high = rng.choice([low + width, low + width - 360])
        data = xr.DataArray(np.tile(lon % 360, (2, 1)), {"lat": [0, 1], "lon": lon})
        walked = [degree % 360 for degree in range(low, low + width + 1) if degree % 10 == 0]
        part = select(data, [f"lon={low}:{high}"])
        assert part.values[0].tolist() == walked[::step] == (part.lon.values % 360).tolist()


def test_whole_circle_moves_the_seam_and_still_wraps():
    field = as_field(select(clean(), ["lon=-180:180"]))
    assert_holds(field, np.roll(VALUES, 4, axis=2))
    assert field.grid.periodic and field.grid.coords["lon"].values[0] == -180


def test_longitudes_of_a_regional_grid():
    region = clean().assign_coords(lon=np.arange(300, 340, 5))
    for words in "lon=-50:-40", "lon=320:310":
        assert select(region, [words]).lon.values.tolist() == [310, 315, 320]
    assert select(region, ["lon=-180:180"]).lon.values.tolist() == region.lon.values.tolist()
    with pytest.raises(InputError, match="two separate pieces"):
        select(region, ["lon=-30:305"])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("text", "steps"),
    [
        ("2001", slice(12, 24)),
        ("2001:2002", slice(12, 36)),
        ("2002-03:2000-11", slice(10, 27)),
        ("2001-06:2001", slice(17, 24)),
        (":2000-02-01", slice(0, 2)),
        ("2002-11-01T00:00:", slice(34, 36)),
        ("2000-01-01T06:00:2000-03-01T00", slice(1, 3)),
    ],
)
def test_dates(calendar, text, steps):
    part = select(clean().convert_calendar(calendar), [f"time={text}"])
    np.testing.assert_array_equal(part.values, VALUES[steps])


def test_axis_without_coordinates_is_selected_by_index():
    bare = clean().drop_vars(["lat", "lon"])
    field = as_field(select(bare, ["lat=1:4", "lat=2:3", "lon=0:5"]))
    assert_holds(field, VALUES[:, 2:4, :6])
    assert field.grid.lat_name is None and field.grid.lon_name is None


def test_two_dimensional_coordinates(tmp_path):
    path = saved(curvilinear(), tmp_path / "a.nc")
    lat = curvilinear().TLAT.values
    expected = np.where((lat >= 1) & (lat <= 26), VALUES, np.nan)[:, 2:4][..., [6, 7, 0, 1]]
    assert_holds(open_field(path, sel=["lat=1:26", "lon=-90:45"]), expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("lat", "NAME=LOW:HIGH"),
        ("lat=a:b", "give a number"),
        ("lat=0:10:2", "give a number"),
        ("lat=nan", "give a number"),
        ("lat=50:60", "selects nothing: lat has -40, -20"),
        ("lon=10", "selects nothing"),
        ("depth=0", "no 'depth'; choose among time, lat, lon"),
        ("time=1/2/2000", "YYYY-MM-DD"),
        ("time=2000-31-01", "year, month, day"),
        ("time=1990", "time has 2000-01-01 to 2002-12-01"),
    ],
)
def test_bad_request(words, cause):
    with pytest.raises(InputError, match=cause):
        select(clean(), [words])


def sea():
    return clean()[0].notnull().drop_vars("time").astype("i1").rename("sea")


@pytest.fixture
def unmasked(tmp_path):
    """A file with values on land too."""
    return saved(clean().fillna(clean()[:, 0, 0].drop_vars(["lat", "lon"])), tmp_path / "a.nc")


def test_mask_in_another_layout(tmp_path, unmasked):
    turned = sea().roll(lon=4).assign_coords(lon=LON - 180)[::-1].T.rename(lat="Y", lon="X")
    turned.X.attrs["units"] = "degrees_east"
    mask = saved(turned, tmp_path / "m.nc")
    assert_holds(open_field(unmasked, mask=mask), VALUES)
    assert_holds(open_field(unmasked, mask=mask, sel=["lon=315:90"]), VALUES[..., [7, 0, 1, 2]])


def test_mask_of_land_or_of_basins(tmp_path, unmasked):
    land = saved(1 - sea(), tmp_path / "land.nc")
    assert_holds(open_field(unmasked, mask=land, mask_value=0), VALUES)
    with pytest.raises(InputError, match="--mask-value 0"):
        open_field(saved(clean(), tmp_path / "b.nc"), mask=land)
    with pytest.raises(InputError, match="keeps no cell: it holds 0, 1"):
        open_field(unmasked, mask=land, mask_value=7)
    with pytest.raises(InputError, match="fractions.*--mask-value"):
        open_field(unmasked, mask=saved(sea() / 2, tmp_path / "half.nc"))


def test_mask_with_levels(tmp_path, unmasked):
    mask = saved(xr.concat([sea(), 0 * sea()], "Z").assign_coords(Z=[0, 10]), tmp_path / "m.nc")
    with pytest.raises(InputError, match="2 fields along Z.*Z=0"):
        open_field(unmasked, mask=mask)
    assert_holds(open_field(unmasked, mask=mask, sel=["Z=0"]), VALUES)


def test_mask_without_coordinates_fits_the_file_or_the_selection(tmp_path, unmasked):
    for rows in slice(None), slice(1, 3):
        np.save(tmp_path / "m.npy", sea().values[rows] > 0)
        field = open_field(unmasked, mask=tmp_path / "m.npy", sel=["lat=-20:0"])
        assert_holds(field, VALUES[:, 1:3])
    with pytest.raises(InputError, match=r"shape \(2, 8\), but the grid has \(5, 8\)"):
        open_field(unmasked, mask=tmp_path / "m.npy")


def test_mask_options_need_a_mask(unmasked):
    with pytest.raises(InputError, match="--mask$"):
        open_array(unmasked, mask_value=0)


def read_on_grid(path, grid, sel=()):
    return grid.unpack(read_background([path], Layout.of(grid), sel=sel))


@pytest.mark.parametrize("data", [clean(), curvilinear()], ids=["axes", "curvilinear"])
def test_background_is_found_in_a_larger_turned_file(tmp_path, data):
    grid = as_field(data[:, 1:4, 2:6]).grid
    whole = data[:1, ::-1].transpose(data.dims[2], ...).to_dataset().assign(other=lambda d: d.sst)
    background = read_on_grid(saved(whole, tmp_path / "b.nc"), grid)
    np.testing.assert_array_equal(background, VALUES[0, 1:4, 2:6])
    with pytest.raises(InputError, match="the background .* lacks 4 of the grid's 10 cells"):
        read_on_grid(saved(data[0, :3], tmp_path / "small.nc"), grid)


def test_background_on_shifted_cells_is_refused(tmp_path):
    path = saved(clean()[0].assign_coords(lon=LON + 10), tmp_path / "b.nc")
    with pytest.raises(InputError, match="interpolate"):
        read_on_grid(path, as_field(clean()).grid)


def test_background_in_other_units_is_pointed_out(tmp_path):
    grid = as_field(clean()).grid
    for units in "degree_Celsius", "deg C", "°C":
        read_on_grid(saved(clean()[0].assign_attrs(units=units), tmp_path / f"{units}.nc"), grid)
    with pytest.warns(SparsecovWarning, match="is in K, but the model is in degC"):
        read_on_grid(saved(clean()[0].assign_attrs(units="K"), tmp_path / "b.nc"), grid)


def test_background_on_projected_axes(tmp_path):
    data = xr.DataArray(VALUES, {"y": LAT * 1e4, "x": LON * 1e4}, ("time", "y", "x"), "sst")
    path = saved(data[:, ::-1], tmp_path / "b.nc")
    background = read_on_grid(path, as_field(data[..., 1:]).grid, sel=["time=3"])
    np.testing.assert_array_equal(background, VALUES[3, :, 1:])
