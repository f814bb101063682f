"""Flags that reject a report, and the habits of particular writers."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sparsecov import InputError, SparsecovWarning, read_table

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")

PLACES = {"lat": ("row", [1.0, 2, 3]), "lon": ("row", [4.0, 5, 6])}


def observed(source, **options):
    return read_table(source, kind="observations", **options)


@pytest.mark.parametrize(
    ("group", "marks", "dims"),
    [
        ("GsiEffectiveQC", [0, 0, 1], ("row",)),
        ("GsiUseFlag", [1, 1, -1], ("row",)),
        ("GsiFinalObsError", [1, 1, np.nan], ("row",)),
        ("PreQC", [0, 0, 3], ("row", "Channel")),
    ],
)
def test_ioda_from_gsi_leaves_out_what_gsi_did(group, marks, dims):
    groups = {"ObsValue": [1.0, 2, 30], "GsiHofXBc": [0.0, 0, 0], "PreQC": [0, 0, 0], group: marks}
    shape = (3, 1)[: len(dims)]
    data = {f"t@{name}": (dims, np.reshape(values, shape)) for name, values in groups.items()}
    data |= {"latitude@MetaData": PLACES["lat"], "longitude@MetaData": PLACES["lon"]}
    assert read_table(xr.Dataset(data)).value.tolist() == [1, 2]
    assert len(read_table(xr.Dataset(data), keep_rejected=True)) == 3


def test_gsi_ozone_without_weight_is_rejected():
    columns = {"Latitude": [1, 2, 3], "Longitude": 0, "Reference_Pressure": 1013.25}
    columns |= {"Analysis_Use_Flag": [1, 1, -1], "Inverse_Observation_Error": [1.0, 0, 1]}
    frame = pd.DataFrame(columns | {"Obs_Minus_Forecast_adjusted": [0.5, 40, 2]})
    rows = read_table(frame)
    assert rows.value.tolist() == [0.5] and rows.attrs["level_unit"] == "Pa"


@pytest.mark.parametrize("bad", ["temp_qc", "pres_qc", "position_qc", "time_qc"])
def test_argo_flags_count_in_a_plain_table(bad):
    convention = {"conventions": "Argo reference table 2"}
    flags = {"temp_qc": [b"1"] * 3, "psal_qc": [b"4"] * 3, bad: [b"1", b"2", b"4"]}
    data = {name: ("row", np.array(marks), convention) for name, marks in flags.items()}
    dataset = xr.Dataset(PLACES | data | {"temp": ("row", [17.0, 16, 39])})
    dataset["pres"] = ("row", [5.0, 10, 20], {"axis": "Z"})
    dataset["pres_adjusted"] = dataset.pres.copy(data=[6.0, 11, 21])
    rows = observed(dataset, columns={"value": "temp"})
    assert rows[["level", "value"]].values.tolist() == [[5, 17], [10, 16]]


def test_flags_of_unknown_meaning_are_named():
    frame = pd.DataFrame({"lat": [1, 2], "lon": 0, "temp": [17, 39], "temp_qc": [1, 4]})
    with pytest.warns(SparsecovWarning, match="--where temp_qc="):
        assert len(observed(frame, columns={"value": "temp"})) == 2


def test_an_error_that_is_described_as_a_variance():
    error = ("row", [0.01, 0.04, 0.25], {"long_name": "observation error covariance"})
    dataset = xr.Dataset(PLACES | {"obs_value": ("row", [1.0, 2, 3]), "obs_error": error})
    for columns in None, {"error_variance": "obs_error"}:
        np.testing.assert_allclose(observed(dataset, columns=columns)["error"], [0.1, 0.2, 0.5])
    with pytest.warns(SparsecovWarning, match="ROMS mixes depths"):
        observed(dataset.assign(obs_depth=("row", [30.0, -5, -100])))


def test_a_scalar_with_the_name_of_a_dimension(tmp_path):
    with netCDF4.Dataset(tmp_path / "o.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("z", 2), file.createDimension("lat", 1)
        file.createVariable("count", "i4", ("lat",))[:] = 2
        file.createVariable("lat", "f4")[...] = 44
        for name in "lon", "value":
            file.createVariable(name, "f4", ("z",))[:] = [3, 4]
    assert observed(tmp_path / "o.nc")[["lat", "value"]].values.tolist() == [[44, 3], [44, 4]]


def test_odv_has_a_flag_for_each_quantity_and_a_place_for_each_station(tmp_path):
    lines = [
        "//A note",
        "Cruise,Station,yyyy-mm-ddThh:mm:ss.sss,Longitude [degrees_east],Latitude [degrees_north],"
        "Depth [m],QV:SEADATANET,T [degC],QV:SEADATANET,S,QV:SEADATANET",
        "C,1,1996-06-02T09:00:00,3,44,5,1,12.5,1,35,4",
        ",,,,,10,1,12,2,35,1",
        ",,,,,20,1,40,4,35,1",
        "C,2,1996-06-03T09:00:00,4,45,5,1,13,1,35,1",
        ",,,,,10,1,,9,35,1",
    ]
    (tmp_path / "o.txt").write_text("\n".join(lines).replace(",", "\t"))
    rows = observed(tmp_path / "o.txt", columns={"value": "T"})
    expected = [[44, 5, 12.5], [44, 10, 12], [45, 5, 13]]
    assert rows[["lat", "level", "value"]].values.tolist() == expected
    assert rows.time.dt.day.tolist() == [2, 2, 3]


@pytest.mark.parametrize(
    ("flag", "kept"),
    [("QF", [0, 1, 3]), ("QV:ODV", [0, 1, 3]), ("QV:IODE", [0, 1, 8]), ("QV:ARGO:T", [0, 1, 8])],
)
def test_each_of_odvs_schemes_rejects_its_own_flags(flag, kept):
    flags = [0, 1, 3, 4, 8]
    table = pd.DataFrame({"Cruise": "C", "Station": "1", "lat": 4, "lon": 3, "T": flags})
    assert observed(table.assign(**{flag: flags}), columns={"value": "T"}).value.tolist() == kept
    with pytest.warns(SparsecovWarning, match="flags of QV:WOD are not known"):
        read_table(table.assign(**{"QV:WOD": flags}), kind="observations", columns={"value": "T"})


def test_an_argo_trajectory_is_refused_by_name():
    names = "JULD", "LATITUDE", "LONGITUDE", "PRES", "TEMP", "TEMP_QC"
    data = dict.fromkeys(names, ("N_MEASUREMENT", [1.0, 2, 3]))
    with pytest.raises(InputError, match="trajectory"):
        observed(xr.Dataset(data | {"DATA_MODE": ("N_CYCLE", ["D"])}))


@pytest.mark.parametrize("text", ["value\n1.5\n-2\n1.5\n", "A title\nobs\n1.5\n-2\n\n1.5\n"])
def test_values_alone(tmp_path, text):
    (tmp_path / "o.csv").write_text(text)
    assert observed(tmp_path / "o.csv", required=["value"]).value.tolist() == [1.5, -2, 1.5]
