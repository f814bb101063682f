"""The intake of records whose gaps are to be filled. Any warning fails a test."""

import numpy as np
import pytest
import xarray as xr

from sparsecov.errors import InputError
from sparsecov.io.fields.opening import open_field
from sparsecov.samples.intake.stages import as_field
from tests.states import days, ocean, ugrid

pytestmark = pytest.mark.filterwarnings("error::sparsecov.errors.SparsecovWarning")


def cloudy():
    """Step 2 is missing, the first cell is never seen, and the last is constant."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((9, 4, 5)) < 0.3, np.nan, rng.uniform(1, 2, (9, 4, 5)))
    values[:, -1, -1], values[2], values[:, 0, 0] = 1.5, np.nan, np.nan
    coords = {"time": days(9), "lat": np.arange(4.0), "lon": np.arange(5.0)}
    return xr.DataArray(values, coords, name="sst")


@pytest.mark.parametrize("plain", [False, True])
def test_all_steps_and_all_cells_ever_seen_stay(plain):
    data = cloudy()
    field = as_field(data.values if plain else data[::-1], keep_gaps=True)
    np.testing.assert_array_equal(field.to_array(), data.values.reshape(9, -1)[:, 1:])
    assert plain or (field.labels.values[field.steps] == data.time.values).all()


def test_a_mask_tells_land_from_cells_never_seen(tmp_path):
    data, path = cloudy(), tmp_path / "sea.nc"
    mask = xr.ones_like(data[0].drop_vars("time"))
    mask[1] = 0
    xr.Dataset({"sst": data, "mask": mask}).to_netcdf(path)
    field = open_field(path, mask=path, sel="lon=0:3", transform="log", keep_gaps=True)
    expected = np.log(data.values[:, [0, 2, 3], :4]).reshape(9, -1)
    np.testing.assert_allclose(field.to_array(), expected)
    assert set(field.grid.coords) == {"lat", "lon"}


@pytest.mark.parametrize("step", [0, [0]])
@pytest.mark.parametrize("dated", [False, True])
def test_a_lone_image_has_no_land(step, dated):
    image = cloudy().isel(time=step)
    field = as_field(image if dated else image.drop_vars("time"), keep_gaps=True)
    np.testing.assert_array_equal(field.to_array(), image.values.reshape(1, -1))


@pytest.mark.parametrize("make", [ocean, ugrid])
def test_states_and_meshes_keep_their_cells(make):
    data = make(6)
    whole = as_field(data)
    for array in data.data_vars.values():
        if "time" in array.dims:
            array[{"time": 1}] = np.nan
    expected = whole.to_array()
    expected[1] = np.nan
    np.testing.assert_array_equal(as_field(data, keep_gaps=True).to_array(), expected)
    assert as_field(data.isel(time=[0]), keep_gaps=True).n_samples == 1


def test_the_offset_of_a_logarithm_is_chosen_from_what_is_seen():
    data = cloudy()
    data[0, 1] = 0
    field = as_field(data, transform="log", keep_gaps=True)
    assert 1 < field.layout.quantities[0].transform.offset < 1.5


def test_a_record_of_nothing_is_refused():
    with pytest.raises(InputError, match="every value is missing"):
        as_field(cloudy() * np.nan, keep_gaps=True)
