"""info, sample and export."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr

import sparsecov
from sparsecov.cli import main
from sparsecov.io import gridded
from sparsecov.io.fields.opening import open_field

FOLDER = Path(__file__).parents[1] / "io" / "format1"
MODEL = FOLDER / "precision.nc"
COVARIANCE = np.load(FOLDER / "precision.npy")


def test_info_of_a_model(capsys):
    assert main(["info", MODEL, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = {"kind": "precision", "n": 5, "n_parameters": 8, "n_nuggets": 1, "n_blocks": 2}
    assert found.items() >= {**expected, "units": "K", "neighbors": 4}.items()
    assert found["grid"]["shape"] == [2, 3] and found["grid"]["lon_range"] == [0, 240]
    assert main(["info", MODEL]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["deseason", "yes"] in lines and lines[-2:] == [["bic"], ["1.5"]]


def test_info_of_the_installation(capsys):
    assert main(["info", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["libraries"]["numpy"] == np.__version__
    assert found["threads"] >= 1 and found["ranks"] == 1 and "MPI" in found["mpi"]
    assert "scalapack" in found["scalapack"]
    assert any(pool["api"] == "blas" for pool in found["thread_pools"])


def test_samples_have_the_models_mean_and_covariance(tmp_path):
    assert main(["sample", MODEL, "-n", 20_000, "--seed", 1, "-o", tmp_path / "s.nc"]) == 0
    field = open_field(tmp_path / "s.nc")
    assert field.grid.cell.tolist() == [0, 1, 3, 4, 5] and field.grid.periodic
    assert (field.grid.name, field.grid.attrs) == ("sst", {"units": "K"})
    np.testing.assert_allclose(field.to_array().mean(axis=0), 280 + np.arange(5), atol=0.02)
    np.testing.assert_allclose(np.cov(field.to_array().T), COVARIANCE, atol=0.02)


def test_recorded_seed_repeats_the_draw_in_any_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(gridded, "CHUNK_VALUES", 18)
    assert main(["sample", MODEL, "-n", 7, "--anomalies", "-o", tmp_path / "s.nc"]) == 0
    model, file = sparsecov.load(MODEL), xr.load_dataset(tmp_path / "s.nc")
    expected = model.sample(7, rng=int(file.seed)) - model.mean
    np.testing.assert_allclose(model.grid.pack(file.sst), expected, atol=1e-12)


def test_samples_without_a_grid(tmp_path):
    assert main(["sample", FOLDER / "dense.nc", "-n", 4, "--seed", 0, "-o", tmp_path / "s.nc"]) == 0
    assert xr.load_dataset(tmp_path / "s.nc").samples.sizes == {"sample": 4, "variable": 3}


def test_gridded_output_carries_two_dimensional_coordinates(tmp_path):
    grid = sparsecov.Grid.from_mask(np.eye(2), lat=[[0, 1], [2, 3]], lon=[[4, 5], [6, 7]])
    gridded.write_gridded(tmp_path / "a.nc", grid, {"v": ([1, 2], {"units": "K"})})
    expected = grid.to_xarray([1, 2], name="v").assign_attrs(units="K")
    assert xr.load_dataset(tmp_path / "a.nc").v.identical(expected)


@pytest.mark.parametrize("kind", ["precision", "diagonal"])
@pytest.mark.parametrize(("suffix", "read"), [(".mtx", scipy.io.mmread), (".npz", sp.load_npz)])
def test_export(tmp_path, kind, suffix, read):
    assert main(["export", FOLDER / f"{kind}.nc", "-o", tmp_path / f"k{suffix}"]) == 0
    product = read(tmp_path / f"k{suffix}") @ np.load(FOLDER / f"{kind}.npy")
    np.testing.assert_allclose(product, np.eye(len(product)), rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["export", "m.nc", "-o", "k.txt"], "use .mtx"),
        (["export", FOLDER / "dense.nc", "-o", "k.mtx"], "no sparse precision"),
        (["sample", "m.nc", "-o", "./m.nc"], "also an input"),
        (["sample", "m.nc", "-n", 0, "-o", "s.nc"], "x>=1"),
        (["sample", "m.nc", "-n", 10**15, "-o", "s.nc"], "GB of disk"),
        (["sample", "m.nc", "-o", "absent/s.nc"], "no folder"),
        (["info", __file__], "not a sparsecov model"),
    ],
)
def test_refusal_changes_nothing(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MODEL, "m.nc")
    assert main(words) == 2
    assert cause in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [MODEL.read_bytes()]
