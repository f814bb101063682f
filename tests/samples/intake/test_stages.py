"""Arrays in memory as a Field."""

import numpy as np
import pytest
from grid_files import TIME, assert_holds, clean
from support import run_python

from sparsecov import InputError, SparsecovWarning
from sparsecov.samples.intake.stages import as_field

pytestmark = pytest.mark.filterwarnings("error::sparsecov.SparsecovWarning")

VALUES = clean().values


def test_masked_array_nan_array_and_dataarray_agree():
    integers = np.ma.array(np.nan_to_num(VALUES * 64).astype(int), mask=np.isnan(VALUES))
    for data in integers, VALUES * 64, clean() * 64, (VALUES * 64).tolist():
        assert_holds(as_field(data), VALUES * 64)


def test_grid_keeps_coordinates_name_and_units():
    field = as_field(clean())
    back = field.grid.to_xarray(field.to_array()[0])
    assert back.equals(clean()[0].drop_vars("time")) and back.name == "sst"
    assert field.grid.attrs == {"units": "degC"}
    np.testing.assert_array_equal(field.time, (TIME - TIME[0]) / np.timedelta64(1, "D"))


def test_chunks_may_be_changed_without_harm_to_the_callers_array():
    values = VALUES[:, :1].copy()
    for _, chunk in as_field(values).chunks():
        chunk[:] = 0
    np.testing.assert_array_equal(values, VALUES[:, :1])


def test_what_is_left_out_is_counted():
    data = clean()
    data[:, 0, :3] = 1.5
    data[[4, 9]] = np.nan
    data[7, 2, :4] = data[8, 3, 0] = np.nan
    with pytest.warns(SparsecovWarning) as caught:
        field = as_field(data)
    assert [str(warning.message) for warning in caught] == [
        "left out 2 wholly missing steps of 36 (the first is time=2000-05-01)",
        "left out 5 cells with gaps (the step with most, time=2000-08-01, lacks 4); to keep such "
        'cells, give --gaps fill (gaps="fill" in Python)',
        "left out 3 constant cells",
    ]
    expected = np.delete(VALUES, [4, 9], axis=0)
    expected[:, 0, :3] = expected[:, 2, :4] = expected[:, 3, 0] = np.nan
    assert_holds(field, expected)
    assert field.month[3:5].tolist() == [4, 6]


def test_samples_on_no_grid_keep_every_variable():
    values = np.column_stack([VALUES[:, 0], np.ones(36)])
    field = as_field(values)
    assert field.grid is None
    np.testing.assert_array_equal(field.to_array(), values)
    assert as_field(clean()[:, 0].drop_vars("lat").T).size == 8


def test_field_passes_through():
    field = as_field(clean())
    assert as_field(field) is field
    assert not as_field(field, periodic=False).grid.periodic


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (VALUES[:, 1], {}, "72 NaN"),
        (clean()[:, 1].drop_vars("lat"), {}, "2 of the variables along lon have missing"),
        (VALUES[0, 0], {}, "shape"),
        (VALUES[:1], {}, "1 usable sample"),
        (VALUES[:0], {}, "empty"),
        (VALUES * np.nan, {}, "every value is missing"),
        (VALUES * 0, {}, "37 constant cells"),
        (VALUES * 1j, {}, "real numbers"),
        ("sst.nc", {}, "real numbers"),
        (clean().to_dataset().drop_vars("sst"), {}, "holds no samples of a field"),
        (clean(), {"periodic": "no"}, "periodic must be"),
        (VALUES, {"sample_dims": "time"}, "DataArray"),
        (clean().assign_coords(time=[np.nan, *range(35)]), {}, "time lacks 1 value"),
    ],
)
def test_refusal(data, options, cause):
    with pytest.raises(InputError, match=cause):
        as_field(data, **options)


def test_memory_is_checked_first(monkeypatch):
    monkeypatch.setenv("SPARSECOV_MEMORY_GB", "1e-6")
    with pytest.raises(InputError, match="36 samples of 40 cells needs"):
        as_field(VALUES)


SHARED_SCAN = """
import warnings
import numpy as np, xarray as xr
from mpi4py import MPI
from sparsecov.samples.intake.stages import as_field
from sparsecov.samples.intake.labelled_source import LabelledSource

comm, blocks, read = MPI.COMM_WORLD, LabelledSource.blocks, []
LabelledSource.blocks = lambda self, steps: read.extend(steps) or blocks(self, steps)
warnings.simplefilter("ignore")
values = np.random.default_rng(0).random((7, 3, 4))
values[:, 0, 0], values[2], values[5, 1, 1], values[6] = 1, np.nan, np.nan, values[0]
data = xr.DataArray(values, {"time": [0, 1, 2, 3, 4, 5, 0]}, ("time", "y", "x"))
field = as_field(data, comm=comm)
assert field.steps.tolist() == [0, 1, 3, 4, 5]
assert field.cells.tolist() == [1, 2, 3, 4, 6, 7, 8, 9, 10, 11]
assert comm.allreduce(len(read)) == 7 and len(read) <= 3
assert as_field(data[:2], comm=comm).size == 11  # One rank has nothing to read.
"""


def test_ranks_share_the_scan():
    done = run_python("-m", "mpi4py", "-c", SHARED_SCAN, ranks=3)
    assert done.returncode == 0, done.stderr
