"""The model file: what it holds for other programs, and what `load` refuses."""

import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from grid_files import clean, saved

from sparsecov import DiagonalCovariance, Grid, InputError, SparsePrecision, load, save
from sparsecov.covariance.base import KINDS
from sparsecov.samples.intake.stages import as_field

FIXTURE = Path(__file__).parent / "format1" / "precision.nc"


def model_on(grid):
    precision = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(grid.size,) * 2)
    return SparsePrecision(precision, mean=np.arange(grid.size), grid=grid)


def assert_same_grid(actual, expected):
    for name in "dims", "shape", "lat_name", "lon_name", "x_axis", "periodic", "name", "attrs":
        assert getattr(actual, name) == getattr(expected, name)
    assert actual.to_xarray(actual.cell).identical(expected.to_xarray(expected.cell))


def test_another_program_can_read_it(tmp_path):
    model = model_on(as_field(clean()).grid)._with(attrs={"bic": 2.5, "solver": "cg"})
    save(model, tmp_path / "m.nc")
    with xr.open_dataset(tmp_path / "m.nc") as file:
        lower = np.zeros((37, 37))
        lower[file.row, file.col] = file["value"]
        np.testing.assert_array_equal(lower, np.tril(model.precision.toarray()))
        np.testing.assert_array_equal(file.cell, np.flatnonzero(clean()[0].notnull()))
        assert file["mean"].values.tolist() == [*range(37)] and not file.nugget.any()
        assert file.lat.equals(clean().lat) and file.lat.units == "degrees_north"
        assert file.row.dtype == file.cell.dtype == np.int32
        expected = {"format_version": 1, "kind": "precision", "units": "degC", "bic": 2.5}
        assert {name: file.attrs[name] for name in expected} == expected
        checksum = zlib.crc32(file["value"].values.astype("<f8").tobytes())
        assert int(file["value"].crc32, 16) == checksum


@pytest.mark.parametrize(
    "grid",
    [
        as_field(clean().transpose("lon", "time", "lat")).grid,
        as_field(clean().rename(lat="row", lon="col")).grid,
        as_field(clean().rename(lat="variable", lon="länge in °").rename("é")).grid,
        as_field(clean().assign_coords(cell=("lat", list("abcdé")))).grid,
        Grid.from_mask(np.eye(3), lat=np.eye(3), lon=np.ones((3, 3))),
        Grid.from_mask(np.eye(3), periodic=True),
    ],
)
def test_grid_survives(tmp_path, grid):
    save(model_on(grid), tmp_path / "m.nc")
    assert_same_grid(load(tmp_path / "m.nc").grid, grid)


def test_attrs_survive(tmp_path):
    attrs = {
        **{
            "n": 2**40,
            "huge": 2**70,
            "x": 0.1,
            "on": True,
            "none": None,
            "text": "°C",
            "empty": "",
        },
        **{"kind": "mine", "grid_periodic": 7, "a b/c": 1, "NAME": "x", "lines": "a\0b\n"},
        "history": [{"step": k, "mismatch": 0.5**k} for k in range(3000)],
    }
    extras = {"array": np.arange(2), "single": np.float32(0.5), "failed": [np.nan]}
    save(DiagonalCovariance([1, 2])._with(attrs=attrs | extras), tmp_path / "m.nc")
    model = load(tmp_path / "m.nc")
    assert model.attrs == attrs | {"array": [0, 1], "single": 0.5, "failed": [None]}
    assert model.attrs["on"] is True and model.grid is None


def test_every_type_of_state_survives(tmp_path, monkeypatch):
    inner = model_on(as_field(clean()).grid)
    state = {
        **{"count": 3, "scale": 0.5, "flag": False, "word": "soar", "inner": inner},
        "lat": (("lat",), np.arange(2.0)),
        "flags": (("lat",), np.array([True, False, True])),
        "names": (("name",), np.array(["007", "é"])),
        "nothing": (("none", "lat"), np.empty((0, 2))),
    }

    class Wrapper(DiagonalCovariance):
        def _contents(self):
            return state

        @classmethod
        def _from_contents(cls, found):
            model = cls(np.ones(37))
            model.found = found
            return model

    Wrapper._kind = "wrapper"
    monkeypatch.setitem(KINDS, "wrapper", Wrapper)
    save(Wrapper(np.ones(37), grid=replace(inner.grid, periodic=False)), tmp_path / "m.nc")
    model = load(tmp_path / "m.nc")
    found = model.found
    assert_same_grid(found["inner"].grid, inner.grid)
    assert_same_grid(model.grid, replace(inner.grid, periodic=False))
    assert (found.pop("inner").precision != inner.precision).nnz == 0
    for name, value in found.items():
        expected = state[name][1] if isinstance(state[name], tuple) else state[name]
        np.testing.assert_array_equal(value, expected, strict=True)
    assert len(found) == len(state) - 1


def set_value(name, index, value):
    return lambda file: file[name].__setitem__(index, value)


def set_attribute(name, value):
    return lambda file: file.setncattr(name, value)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (set_value("row", 1, 5), "row must lie from 0 to 4"),
        (set_value("col", 1, -1), "col must lie from 0 to 4"),
        (set_value("col", 0, 4), "lower triangle"),
        (set_value("cell", 4, 6), "cell must lie from 0 to 5"),
        (set_value("cell", 1, 0), "ascend"),
        (set_value("value", 1, np.nan), "NaN"),
        (set_value("mean", 1, np.inf), "infinite"),
        (set_value("value", 0, 7.0), "value do not match their checksum"),
        (set_value("lon", 0, 7.0), "lon do not match their checksum"),
        (lambda file: file.renameVariable("row", "rows"), "lacks 'row'"),
        (set_attribute("format_version", 4), "version 4, newer.*upgrade"),
        (set_attribute("format_version", "one"), "not a sparsecov model"),
        (set_attribute("kind", "os.system"), "kind 'os.system' is none of"),
        (set_attribute("kind", [1, 2]), "corrupt"),
        (set_attribute("grid_dimensions", "lat"), "corrupt"),
        (set_attribute("grid_x_axis", 2), "malformed"),
        (set_attribute("grid_latitude", "mean"), "lacks 'mean'"),
        (set_attribute("attrs_json", "{"), "corrupt"),
    ],
)
def test_edited_file_is_refused(tmp_path, edit, cause):
    path = shutil.copy(FIXTURE, tmp_path / "m.nc")
    with netCDF4.Dataset(path, "a") as file:
        edit(file)
    with pytest.raises(InputError, match=f"m.nc.*{cause}"):
        load(path)


def test_deliberate_change_is_accepted_without_its_checksum(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path / "m.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["value"][:] *= 2
        file["value"].delncattr("crc32")
    np.testing.assert_allclose(load(path).diagonal(), load(FIXTURE).diagonal() / 2)


def test_truncated_file_is_refused(tmp_path):
    whole = FIXTURE.read_bytes()
    for length in 0, 8, 500, len(whole) // 2, len(whole) - 1:
        (tmp_path / "m.nc").write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated|empty"):
            load(tmp_path / "m.nc")


def test_changed_byte_is_refused_or_harmless(tmp_path):
    whole, expected = FIXTURE.read_bytes(), load(FIXTURE)
    values = whole.index(expected.mean.tobytes())
    heap_length = whole.index(b"GCOL") + 24
    refused = set()
    for place in values, heap_length, *np.random.default_rng(0).integers(len(whole), size=40):
        content = bytearray(whole)
        content[place] ^= 0x55
        (path := tmp_path / f"{place}.nc").write_bytes(content)
        try:
            model = load(path)
        except InputError:
            refused.add(place)
            continue
        assert (model.precision != expected.precision).nnz == 0 and model.attrs == expected.attrs
        np.testing.assert_array_equal(model.mean, expected.mean)
        assert_same_grid(model.grid, expected.grid)
    assert {values, heap_length} <= refused


def test_foreign_file_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    for path in tmp_path / "a.npy", saved(clean(), tmp_path / "a.nc"), Path(__file__):
        with pytest.raises(InputError, match="not a sparsecov model file"):
            load(path)
    with pytest.raises(InputError, match="No such file"):
        load(tmp_path / "absent.nc")


def test_size_is_checked_before_anything_is_read(tmp_path):
    path = shutil.copy(FIXTURE, tmp_path / "m.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("vast", 2**50)
        file.createVariable("padding", "f8", "vast", chunksizes=[100])
    with pytest.raises(InputError, match="needs about .* GB of memory"):
        load(path)


def test_save_says_what_it_takes(tmp_path):
    with pytest.raises(InputError, match="a Covariance and then a path"):
        save(tmp_path / "m.nc", DiagonalCovariance([1.0]))
