"""Zarr and GRIB give the samples that NetCDF does, or a clear refusal."""

import pickle
import shutil
import sys

import eccodes
import numpy as np
import pytest
from grid_files import LAT, LON, assert_holds, clean, saved

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.cli import main
from sparsecov.io.fields import backends, opening
from sparsecov.io.fields.opening import open_field

pytestmark = [
    pytest.mark.filterwarnings("error::sparsecov.SparsecovWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

VALUES = clean().values


@pytest.fixture(autouse=True)
def streamed(monkeypatch):
    monkeypatch.setattr(opening, "CHUNK_VALUES", 1)
    monkeypatch.setattr(backends, "CHUNK_VALUES", 100)


def store(path, data=None, version=3, group=None, **encoding):
    data = clean() if data is None else data
    encoding = {"sst": {"chunks": (12, 5, 8), **encoding}}
    data.to_dataset().to_zarr(path, zarr_format=version, encoding=encoding, group=group)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_packed_zipped_grouped_and_joined(tmp_path, version):
    packing = {"dtype": "i2", "scale_factor": 1 / 64, "add_offset": 15.0, "_FillValue": -999}
    folder = store(tmp_path / "a", version=version, **packing)
    field = open_field(folder)
    assert_holds(pickle.loads(pickle.dumps(field)), VALUES)
    assert field.grid.periodic and field.month[13] == 2
    np.testing.assert_array_equal(field.grid.coords["lat"].values, LAT)
    assert_holds(open_field(shutil.make_archive(tmp_path / "b", "zip", folder)), VALUES)
    grouped = store(tmp_path / "c", clean()[12:], version, "run")
    assert_holds(open_field(grouped, var="run/sst"), VALUES[12:])
    parts = [store(tmp_path / "d", clean()[12:], version), saved(clean()[:12], tmp_path / "e.nc")]
    assert_holds(open_field(parts), VALUES)


def test_a_zarr_copy_gives_the_same_model(tmp_path):
    models = []
    for path in store(tmp_path / "in.zarr"), saved(clean(), tmp_path / "in.nc"):
        assert (
            main(["fit", str(path), "--neighbors", "4", "--deseason", "-o", f"{path}.model"]) == 0
        )
        models.append(sparsecov.load(f"{path}.model").precision.toarray())
    np.testing.assert_array_equal(*models)


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("sst/c/1/0/0", "cut"),
        ("sst/zarr.json", "cut"),
        ("zarr.json", "cut"),
        ("zarr.json", "lost"),
        ("lat/c/0", "cut"),
        ("lat/zarr.json", "lost"),
        ("time/c/0", "lost"),
    ],
)
def test_a_damaged_store_is_refused(tmp_path, part, change):
    file = store(tmp_path / "a") / part
    if change == "cut":
        file.write_bytes(file.read_bytes()[:-20])
    else:
        file.unlink()
    with pytest.raises(InputError, match="cannot read"):
        open_field(tmp_path / "a")


def test_lost_chunks_never_pass_for_zeros(tmp_path):
    (store(tmp_path / "a", version=2) / "sst/1.0.0").unlink()
    with pytest.warns(SparsecovWarning, match="12 wholly missing steps"):
        assert open_field(tmp_path / "a").n_samples == 24
    (store(tmp_path / "b", clean().fillna(1).astype("i4")) / "sst/c/1/0/0").unlink()
    with pytest.warns(SparsecovWarning, match="lacks 1 of its 3 chunks, which were read as 0"):
        open_field(tmp_path / "b")
    with pytest.warns(SparsecovWarning, match="lacks 1 of its 3 chunks"):
        open_field(shutil.make_archive(tmp_path / "c", "zip", tmp_path / "b"))


def message(values, edition=2, **keys):
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
    layout = {
        "Ni": len(LON),
        "Nj": len(LAT),
        "jScansPositively": 1,
        "latitudeOfFirstGridPointInDegrees": LAT[0],
        "latitudeOfLastGridPointInDegrees": LAT[-1],
        "longitudeOfFirstGridPointInDegrees": LON[0],
        "longitudeOfLastGridPointInDegrees": LON[-1],
        "iDirectionIncrementInDegrees": 45.0,
        "jDirectionIncrementInDegrees": 20.0,
        "bitmapPresent": 1,
        "bitsPerValue": 16,
    }
    for key, value in (layout | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel())
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def days(count=4, offset=0, **keys):
    return [message(VALUES[k] + offset, dataDate=20200101 + k, **keys) for k in range(count)]


def written(path, messages):
    path.write_bytes(b"".join(messages))
    return path


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_in_any_order_with_headings_and_no_index_file(tmp_path, edition):
    heading = b"\x01\r\r\n123\r\r\nHTXA50 ECMF 010000\r\r\n"
    path = written(tmp_path / "in", [heading + m + bytes(300) for m in days(edition=edition)[::-1]])
    field = open_field(path)
    assert_holds(pickle.loads(pickle.dumps(field)), VALUES[:4])
    assert field.grid.periodic and field.time.tolist() == [0, 1, 2, 3]
    assert_holds(open_field(path, sel=["lat=0:40", "time=2020-01-02:"]), VALUES[1:4, 2:])
    assert list(tmp_path.iterdir()) == [path]


def test_the_control_forecast_is_a_member(tmp_path):
    members = [
        days(2, k, productDefinitionTemplateNumber=1, number=k, typeOfProcessedData=3 + (k > 0))
        for k in range(3)
    ]
    expected = (VALUES[:2, None] + np.arange(3)[:, None, None]).reshape(6, 5, 8)
    one = written(tmp_path / "all", sum(members, []))
    each = [written(tmp_path / str(k), member) for k, member in enumerate(members)]
    assert_holds(field := open_field(one, center="ensemble"), expected)
    assert field.ensemble.tolist() == [0, 0, 0, 1, 1, 1]
    with pytest.warns(SparsecovWarning, match="repeated time"):
        assert_holds(open_field(each, center="ensemble"), expected)


def test_namesakes_are_chosen_by_what_differs(tmp_path):
    path = written(
        tmp_path / "in", days() + days(4, 1, typeOfLevel="surface") + days(4, 2, shortName="z")
    )
    with pytest.raises(InputError, match="isobaricInhPa/t, surface/t"):
        open_field(path, var="t")
    assert_holds(open_field(path, var="surface/t"), VALUES[:4] + 1)
    assert_holds(open_field(path, var="z"), VALUES[:4] + 2)


def test_fields_that_cfgrib_would_drop_or_misplace_are_reported(tmp_path):
    with pytest.warns(SparsecovWarning, match="2 repeated fields"):
        assert_holds(open_field(written(tmp_path / "a", days() + days(2))), VALUES[:4])
    with pytest.raises(InputError, match="different fields for one member"):
        open_field(written(tmp_path / "b", days() + days(2, 1)))
    moved = {"longitudeOfFirstGridPointInDegrees": 5.0, "longitudeOfLastGridPointInDegrees": 320.0}
    with pytest.raises(InputError, match="several grids"):
        open_field(written(tmp_path / "c", days(2) + days(**moved)[2:]))


@pytest.mark.parametrize("edition", [1, 2])
def test_a_damaged_grib_file_is_refused(tmp_path, edition):
    *first, last = days(edition=edition)
    for end in last[:2], last[:6], last[:60], last[:-1], b"GRIP" + last[4:], last[:-4] + b"0000":
        with pytest.raises(InputError, match="truncated or damaged"):
            open_field(written(tmp_path / "in", [*first, end]))


@pytest.mark.parametrize("place", [144, 164])
def test_damage_that_would_crash_eccodes_is_refused(tmp_path, place):
    messages = [bytearray(each) for each in days()]
    messages[2][place] ^= 0xA5  # the length of a section, and the bits of each value
    with pytest.raises(InputError, match="truncated or damaged"):
        open_field(written(tmp_path / "in", messages))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    paths = {"zarr": store(tmp_path / "a"), "grib": written(tmp_path / "b", days())}
    for module in "zarr", "cfgrib":
        monkeypatch.setitem(sys.modules, module, None)
    for extra, path in paths.items():
        with pytest.raises(InputError, match=rf"sparsecov\[{extra}\]"):
            open_field(path)
    with pytest.raises(InputError, match="a folder"):
        open_field(tmp_path)
