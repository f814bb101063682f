"""Members' files and the memory, from the command as from Python."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import smooth_samples

import sparsecov
from sparsecov.cli import main

LAT, LON = np.arange(6.0), np.arange(7.0)
CELLS = np.arange(0, 42, 3)


def members_of(seed):
    coords = {"member": range(6), "lat": LAT, "lon": LON}
    return xr.DataArray(smooth_samples(6, (6, 7), seed=seed), coords, name="t")


def table_of(seed):
    values = np.random.default_rng(seed).normal(0, 1.2, len(CELLS))
    return pd.DataFrame({"lat": LAT[CELLS // 7], "lon": LON[CELLS % 7], "value": values.round(3)})


def update(*words):
    return main(["update", "--observations", "obs.csv", "--sigma-o", 0.3, "-q", *words])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparsecov.multiscale.refitting.N_PARENTS", 5)
    members_of(0).to_netcdf("in.nc")
    table_of(0).to_csv("obs.csv", index=False)


def test_cycles_by_the_memory_are_those_of_python_and_can_be_run_again(capsys):
    step = None
    for cycle in range(3):
        members = members_of(cycle)
        members[:, 0, 0] *= cycle != 2  # another set of cells varies
        members.to_netcdf("in.nc")
        table_of(cycle).to_csv("obs.csv", index=False)
        step = sparsecov.update_ensemble(members, table_of(cycle), sigma_o=0.3, previous=step)
        for _ in "first run", "after a crash":
            words = "in.nc", "--memory", "memory.nc", "--feedback", "back.csv", "--json"
            assert update(*words, "-o", "out.nc") == 0
            assert json.loads(capsys.readouterr().out) == step.summary
            xr.testing.assert_identical(xr.load_dataarray("out.nc"), step.members)
    assert step.summary["cycle"] == 3
    np.testing.assert_allclose(pd.read_csv("back.csv").analysis, step.feedback.analysis)


def test_a_memory_of_version_1_opens_for_ever():
    shutil.copy(Path(__file__).with_name("memory1.nc"), "memory.nc")
    step = sparsecov.update_ensemble(members_of(9), table_of(9), sigma_o=0.3, previous="memory.nc")
    assert step.summary["cycle"] == 2


def test_a_folder_gets_a_copy_of_each_members_file():
    Path("in").mkdir()
    for number, member in enumerate(members_of(0)):
        state = (
            member.drop_vars("member")
            .astype("f4")
            .expand_dims(time_counter=[np.datetime64("2001", "ns")])
        )
        state.to_dataset().assign(other=number).to_netcdf(f"in/member{number}.nc")
    paths = sorted(Path("in").iterdir())
    before = [path.read_bytes() for path in paths]
    assert update(*paths, "--var", "t", "-o", "out") == 0
    expected = sparsecov.update_ensemble(
        members_of(0).astype("f4"), table_of(0), sigma_o=0.3
    ).members
    for number, member in enumerate(expected):
        state = xr.load_dataset(f"out/member{number}.nc")
        assert state.other == number and state.t.dtype == "f4"
        np.testing.assert_array_equal(state.t[0], member)
    assert [path.read_bytes() for path in paths] == before
    assert update(*paths, "--var", "t", "-o", "in") == 2


def test_members_from_memory_or_a_mesh_are_saved():
    mesh = members_of(0).stack(node=("lat", "lon")).reset_index("node")
    mesh.to_netcdf("mesh.nc")
    table = table_of(0).assign(value=members_of(1)[0].values.ravel()[CELLS].round(3))
    table.to_csv("obs.csv", index=False)
    assert update("mesh.nc", "-o", "out.nc") == 0
    step = sparsecov.update_ensemble(mesh, table, sigma_o=0.3)
    step.save("saved.nc")
    for name in "out.nc", "saved.nc":
        np.testing.assert_array_equal(xr.load_dataarray(name), step.members)
    assert step.summary["quantities"][0]["residual_rms"] < 0.5


def spoil(name, value):
    def change():
        with netCDF4.Dataset("memory.nc", "a") as file:
            file[name][3] = value
            file[name].delncattr("crc32")

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: members_of(0).assign_coords(lat=LAT + 0.5).to_netcdf("in.nc"), "another grid"),
        (lambda: members_of(0)[:, :, :6].to_netcdf("in.nc"), "another grid"),
        (lambda: shutil.copy("in.nc", "memory.nc"), "not the memory"),
        (lambda: Path("memory.nc").write_bytes(Path("memory.nc").read_bytes()[:3000]), "memory.nc"),
        (spoil("graph/parent", 10**6), "do not agree"),
        (spoil("graph/column", -1), "column must lie"),
        (spoil("after/regional", np.nan), "NaN"),
    ],
)
def test_a_memory_that_does_not_fit_is_refused_and_nothing_is_written(change, message, capsys):
    assert update("in.nc", "--memory", "memory.nc", "-o", "first.nc") == 0
    change()
    kept = Path("memory.nc").read_bytes()
    assert update("in.nc", "--memory", "memory.nc", "-o", "out.nc") == 2
    assert message in capsys.readouterr().err
    assert not Path("out.nc").exists() and Path("memory.nc").read_bytes() == kept


def test_outputs_may_not_be_inputs_or_each_other():
    assert update("in.nc", "-o", "in.nc") == 2
    assert update("in.nc", "--memory", "out.nc", "-o", "out.nc") == 2
    assert update("in.nc", "--coarsen", 2, "-o", "out.nc") == 2
    assert update("in.nc", "--seed", 2, "-o", "out.nc") == 2


def test_members_files_of_one_time_are_all_updated_though_two_are_equal(capsys):
    names, time = [f"m{k}.nc" for k in range(7)], [np.datetime64("2001", "ns")]
    for name, member in zip(names, members_of(0)[[*range(6), 0]], strict=True):
        member.drop_vars("member").expand_dims(time=time).to_netcdf(name)
    assert update(*names, "-o", "out") == 0
    assert "repeated time" not in capsys.readouterr().err
    first, copy = (xr.load_dataarray(f"out/m{k}.nc") for k in (0, 6))
    np.testing.assert_allclose(copy, first, atol=1e-9)
    assert update(*names, "--memory", "out/memory.nc", "-o", "out") == 2
    assert "members alone" in capsys.readouterr().err


def test_a_series_is_no_ensemble():
    series = members_of(0).rename(member="time")
    series = series.assign_coords(time=pd.date_range("2001", periods=6))
    with pytest.raises(sparsecov.InputError, match="no ensemble"):
        sparsecov.update_ensemble(series, table_of(0), sigma_o=0.3)


@pytest.mark.parametrize(
    ("table", "status"),
    [
        (table_of(0)[:0], []),
        (table_of(0)[:2].assign(lat=60), ["outside"] * 2),
        (table_of(0)[:1].assign(value=1e7), ["rejected"]),
    ],
)
def test_a_cycle_that_uses_no_report_says_so_and_writes_its_feedback(table, status, capsys):
    table.to_csv("obs.csv", index=False)
    assert update("in.nc", "--check", 4, "--feedback", "back.csv", "-o", "out.nc") == 0
    assert "stay as they are" in capsys.readouterr().err
    assert list(pd.read_csv("back.csv").status) == status
    assert Path("out.nc").read_bytes() == Path("in.nc").read_bytes()


def test_a_gross_error_is_named_and_the_check_rejects_it(capsys):
    table = table_of(0).assign(value=members_of(1)[0].values.ravel()[CELLS].round(3))
    table = pd.concat([table, table[5:6].assign(value=15.0)])
    table.to_csv("obs.csv", index=False)
    assert update("in.nc", "-o", "out.nc") == 0
    assert "--check 4 rejects gross errors" in capsys.readouterr().err
    assert update("in.nc", "--check", 4, "--feedback", "back.csv", "-o", "out.nc") == 0
    assert list(pd.read_csv("back.csv").status) == ["used"] * 14 + ["rejected"]
