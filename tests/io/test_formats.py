"""Files of every format version must open for ever. Never regenerate those in format*/."""

import json
import pkgutil
from importlib import import_module
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import sparsecov
import sparsecov.covariance
from sparsecov.cli import main
from sparsecov.covariance.base import KINDS
from sparsecov.io.model import HOMES_OF_KINDS

FOLDER = Path(__file__).parent / "format1"
FILES = sorted(FOLDER.parent.glob("format[0-9]/*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_file_opens_as_the_matrix_it_was(path, tmp_path):
    expected = np.load(path.with_suffix(".npy"))
    model = sparsecov.load(path)
    sparsecov.save(model, tmp_path / "again.nc")
    for loaded in model, sparsecov.load(tmp_path / "again.nc"):
        matrix = loaded.matvec(np.eye(loaded.size))
        np.testing.assert_allclose(matrix, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_info_and_sample_take_every_kind(path, tmp_path, capsys):
    assert main(["info", path]) == 0
    assert sparsecov.load(path)._kind in capsys.readouterr().out
    assert main(["sample", path, "-n", 2, "--seed", 0, "-o", tmp_path / "out.nc"]) == 0


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_model_is_written_and_reported_in_the_least_version(path, tmp_path, capsys):
    sparsecov.save(sparsecov.load(path), tmp_path / "again.nc")
    with netCDF4.Dataset(tmp_path / "again.nc") as file:
        assert f"format{file.format_version}" == path.parent.name
    assert main(["info", path, "--json"]) == 0
    assert f"format{json.loads(capsys.readouterr().out)['format_version']}" == path.parent.name


def test_every_kind_has_a_file():
    general = [f"covariance.{m.name}" for m in pkgutil.iter_modules(sparsecov.covariance.__path__)]
    for module in *general, *HOMES_OF_KINDS:
        import_module(f"sparsecov.{module}")
    ours = {kind for kind, cls in KINDS.items() if cls.__module__.startswith("sparsecov.")}
    assert {sparsecov.load(path)._kind for path in FILES} == ours


def test_everything_else_in_the_precision_file():
    model = sparsecov.load(FOLDER / "precision.nc")
    assert model.grid.cell.tolist() == [0, 1, 3, 4, 5] and model.grid.periodic
    assert model.grid.coords["lon"].values.tolist() == [0, 120, 240]
    assert (model.grid.name, model.grid.attrs) == ("sst", {"units": "K"})
    assert model.mean.tolist() == [280, 281, 282, 283, 284]
    assert model.nugget.tolist() == [0, 0, 1e-4, 0, 0] and model.block.tolist() == [0, 0, 1, 1, 1]
    assert model.attrs == {"neighbors": 4, "deseason": True, "models": [{"bic": 1.5, "aic": None}]}
