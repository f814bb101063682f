import json
import pickle
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sparsecov
from sparsecov import DenseCovariance, DiagonalCovariance, Grid, InputError, analysis, gcv
from sparsecov.cli.main import main
from sparsecov.linalg.directed import DirectedFactor

IO = Path(__file__).parents[1] / "io"
FILES = sorted(IO.glob("format[123]/*.nc"))
SUM = IO / "format3" / "sum.nc"


def dense(model):
    return model.matvec(np.eye(model.size))


def isotropic(length_km, mask=None, lat=(40, 41, 42, 43), **options):
    mask = np.ones((4, 5)) if mask is None else mask
    grid = Grid.from_mask(mask, lat=lat, lon=np.arange(5))
    return sparsecov.IsotropicCovariance(
        sparsecov.Correlation("soar", length_km), grid=grid, **options
    )


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_kind_is_scaled_added_and_saved(path, tmp_path):
    model = sparsecov.load(path)
    matrix, eye = dense(model), np.eye(model.size)
    white = DiagonalCovariance(model.diagonal())
    close = {"atol": 1e-7 * matrix.max()}
    assert_allclose(dense(model * 0.3), 0.3 * matrix, **close)
    sparsecov.save(0.3 * white + np.float64(2) * (model + 0.5 * model), tmp_path / "sum.nc")
    total, expected = sparsecov.load(tmp_path / "sum.nc"), 3 * matrix + 0.3 * dense(white)
    assert_allclose(dense(total), expected, **close)
    assert_allclose(total.diagonal(), expected.diagonal(), **close)
    assert_allclose(total.solve(expected), eye, atol=1e-6)
    root = total.sqrt(np.eye(total.control_size))
    assert_allclose(root.T @ root, expected, **close)
    assert_allclose(total.sqrt_adjoint(eye), root.T, **close)
    assert_allclose(total.mean, model.mean)
    assert str(total._layout) == str(model._layout)


def test_terms_are_flat_and_are_the_models_themselves():
    a, b = isotropic(100), isotropic(300)
    total = 2 * sum([np.float32(0.25) * a, b * np.array(3), 0 * a])
    assert total.terms == (a, b) and total.weights == (0.5, 6)
    assert_allclose(dense(pickle.loads(pickle.dumps(total))), 0.5 * dense(a) + 6 * dense(b))


def test_one_term_keeps_its_kind_and_version(tmp_path):
    a, b = isotropic(100), isotropic(300)
    alone = 0 * a + 2 * b
    assert alone.logdet() == pytest.approx(np.linalg.slogdet(2 * dense(b))[1])
    sparsecov.save(alone, tmp_path / "m.nc")
    with netCDF4.Dataset(tmp_path / "m.nc") as file:
        assert (file.kind, file.format_version) == ("isotropic", 1)
    assert not dense(0 * a + 0 * b).any()


def test_scaling_needs_no_multiscale_variances(monkeypatch):
    model = sparsecov.load(IO / "format2" / "multiscale.nc")
    monkeypatch.setattr(DirectedFactor, "variances", None)
    layered = analysis.SeparableCovariance(DenseCovariance([[2.0, 1], [1, 2]]), model)
    balanced = analysis.BalancedCovariance(model, model, np.eye(model.size))
    assert isinstance(0.3 * model, sparsecov.MultiscaleCovariance)
    for each in model, model + model, layered, balanced:
        assert_allclose(dense(0.3 * each), 0.3 * dense(each), atol=1e-12)


def test_the_mean_is_the_first_that_is_given():
    zero, one, two = (DiagonalCovariance([1.0], mean=[mean]) for mean in range(3))
    totals = one + two, two + one, zero + two, 0 * one + two, 5 * two
    assert [total.mean[0] for total in totals] == [1, 2, 2, 1, 2]


def test_what_is_refused():
    a, masks = isotropic(100), np.arange(20).reshape(4, 5) != [[[0]], [[1]]]
    state = sparsecov.load(IO / "format2" / "layers.nc")
    flat = DiagonalCovariance(np.ones(state.size), grid=Grid.from_mask(np.ones((1, state.size))))
    singular = sparsecov.IsotropicCovariance(a.correlation, lat=[0, 0], lon=[0, 0])
    moved = sparsecov.IsotropicCovariance(a.correlation, lat=[0, 1], lon=[0, 0])
    for action, cause in [
        (lambda: a + DiagonalCovariance([1.0]), "20 and 1 variables"),
        (lambda: a + isotropic(100, lat=(43, 42, 41, 40)), "coordinates differ"),
        (lambda: singular + moved, "coordinates differ"),
        (lambda: isotropic(100, masks[0]) + isotropic(100, masks[1]), "masks differ"),
        (lambda: state + flat, "quantities differ"),
        (lambda: -1 * a, "0 or more"),
        (lambda: np.nan * a, "finite"),
        (lambda: (a + a).score(np.ones(20)), "no determinant"),
        (lambda: (0 * a).solve(np.ones(20)), "no inverse"),
    ]:
        with pytest.raises(InputError, match=cause):
            action()
    for action in lambda: a + 1, lambda: a * a, lambda: np.ones(20) * a, lambda: a * "2":
        with pytest.raises(TypeError):
            action()
    with pytest.raises(sparsecov.ConvergenceError, match="singular"):
        (singular + singular).solve([1.0, 0])


@pytest.mark.filterwarnings("ignore:the minimum")
def test_weights_are_tuned_and_analysed_with():
    a, b, rng = isotropic(60), isotropic(400), np.random.default_rng(0)
    values = (a + b).sample(rng=rng)[0] + 0.3 * rng.standard_normal(20)
    options = {"parameters": {"w": [0, 0.5, 1]}, "lam": [0.03, 0.1, 0.3], "refine": False}
    ours, theirs = (
        gcv.tune(model, np.eye(20), values, **options)
        for model in (
            lambda w: w * a + (1 - w) * b,
            lambda w: DenseCovariance(w * dense(a) + (1 - w) * dense(b)),
        )
    )
    assert_allclose(ours.surface.gcv, theirs.surface.gcv, rtol=1e-6)
    matrix = dense(a) + dense(b)
    result = analysis.optimal_interpolation(a + b, np.eye(20), values, error_variance=0.1)
    assert_allclose(result.increment, matrix @ np.linalg.solve(matrix + 0.1 * np.eye(20), values))


def test_the_stored_sum_always_opens():
    model = sparsecov.load(SUM)
    precision = 2.5 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    assert_allclose(dense(model), 0.7 * dense(isotropic(100)) + 0.3 * np.linalg.inv(precision))
    assert model.mean.tolist() == [*range(20)] and model.grid.shape == (4, 5)


def test_an_edited_sum_is_refused(tmp_path):
    path = shutil.copy(SUM, tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file["weight"][0] = -1
    with pytest.raises(InputError, match="cannot be used.*weight"):
        sparsecov.load(path)


def test_the_commands_take_a_sum(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["info", SUM, "--json"]) == 0
    info = json.loads(capsys.readouterr().out)
    assert info["format_version"] == 3 and [term["weight"] for term in info["terms"]] == [0.7, 0.3]
    assert main(["info", SUM]) == main(["plot", SUM, "-o", "sum.png"]) == 0
    assert main(["sample", SUM, "--seed", "1", "-o", "draw.nc"]) == 0
    model = sparsecov.load(SUM)
    assert_allclose(xr.load_dataarray("draw.nc").values.ravel(), model.sample(rng=1)[0])
    Path("obs.csv").write_text("lat,lon,value\n40,0,1\n")
    column = dense(model)[0]
    for method in [], ["--method", "3dvar"]:
        assert main(["analyze", SUM, "obs.csv", "--sigma-o", "1", *method, "-o", "a.nc"]) == 0
        increment = xr.load_dataset("a.nc").increment.values.ravel()
        assert_allclose(increment, column / (column[0] + 1), atol=1e-6)
    assert main(["export", SUM, "-o", "sum.mtx"]) == 2
