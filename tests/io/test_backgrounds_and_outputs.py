"""One reader of backgrounds and one writer of fields, for every layout."""

import numpy as np
import pytest
import xarray as xr
from model_files import read_background
from states import ocean

from sparsecov import InputError
from sparsecov.io.gridded import fields_file
from sparsecov.samples.intake.stages import as_field

PARTS = {"layer": ["ssh"], "levels": ["temp"], "several": ["temp", "ssh"]}
every_layout = pytest.mark.parametrize("names", PARTS.values(), ids=PARTS)


def written(path, layout, field):
    with fields_file(path, layout, {}, fields=[field]) as writer:
        writer.add(field, lambda field, place: {})
        writer.write(field, np.arange(layout.size, dtype=float))
    return xr.load_dataset(path)


@every_layout
def test_a_background_is_one_field_under_any_name(tmp_path, names):
    data, path = ocean(8)[names], tmp_path / "b.nc"
    layout, renames = as_field(data).layout, [f"{names[0]}=other"]
    data.rename({names[0]: "other"}).assign(depths=("z", [1.0, 2.0])).to_netcdf(path)
    expected = np.concatenate([data[name].values[1].ravel() for name in names])
    found = read_background([path], layout, renames, ["time=2001-01-02"])
    np.testing.assert_array_equal(found, expected[np.isfinite(expected)])
    with pytest.raises(InputError, match="8 fields along time.*--sel time=2001-01-01"):
        read_background([path], layout, renames)


@every_layout
def test_an_output_keeps_the_lists_of_a_grid_mapping(tmp_path, names):
    mapping = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [30.0, 60.0],
        "longitude_of_central_meridian": 10.0,
        "latitude_of_projection_origin": 45.0,
    }
    data = ocean(8)[names].rename(lat="y", lon="x").assign_coords(crs=((), 0, mapping))
    for axis in "xy":
        attrs = {"units": "m", "standard_name": f"projection_{axis}_coordinate"}
        data[axis] = axis, 1e4 * np.arange(data.sizes[axis]), attrs
    for name in names:
        data[name].attrs["grid_mapping"] = "crs"
    file = written(tmp_path / "a.nc", as_field(data).layout, "analysis")
    assert file.crs.standard_parallel.tolist() == [30, 60]


@pytest.mark.parametrize("name", ["ssh", "temp"])
def test_a_coordinate_gives_way_to_a_field_of_its_name(tmp_path, name):
    data = ocean(8)[name]
    file = written(tmp_path / "a.nc", as_field(data).layout, "lon")
    assert file["lon"].shape == data.shape[1:]
    np.testing.assert_array_equal(file.grid_lon, data.lon)
