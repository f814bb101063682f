import json

import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from scipy.spatial.distance import cdist
from states import days, ocean, ugrid
from support import check_covariance, smooth_samples
from threadpoolctl import threadpool_limits

import sparsecov
from sparsecov import InputError, NoEstimateError, fit_multiscale
from sparsecov.cli import main


def dense(model):
    return model.matvec(np.eye(model.size))


def correlations(model):
    matrix = dense(model)
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def globe(n_samples=30):
    values = smooth_samples(n_samples, (9, 18))
    values[:, [0, -1]] = values[:, [0, -1], :1]
    values[:, 3:5, 4:7] = np.nan
    lat, lon = np.linspace(-90, 90, 9), np.arange(0.0, 360, 20)
    coords = {"time": days(n_samples), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


@pytest.fixture(scope="module")
def model():
    return fit_multiscale(smooth_samples(25, (9, 12), noise=0.2) + 3, n_parents=10).covariance


def test_every_method_matches_dense_algebra(model):
    factor = model.factor.toarray()
    assert not np.triu(factor[:, model._regressions.order], 1).any()
    np.testing.assert_allclose(model.precision.toarray(), factor.T @ factor, atol=1e-10)
    check_covariance(model, np.linalg.inv(factor.T @ factor))


def test_a_matern_field_gives_back_its_covariance_as_samples_grow():
    rng = np.random.default_rng(0)
    points = rng.random((150, 2))
    distance = cdist(points, points) / 0.15
    truth = (1 + distance) * np.exp(-distance)
    errors = []
    for count in 5, 50, 5000:
        samples = rng.multivariate_normal(np.zeros(150), truth, count, method="cholesky")
        estimate = dense(fit_multiscale(samples, positions=points, n_parents=20).covariance)
        errors.append(np.sqrt(np.mean((estimate - truth) ** 2)))
        assert errors[-1] < 1.2 * np.sqrt(np.mean((np.cov(samples.T) - truth) ** 2))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.02


def test_units_storage_and_threads_change_nothing():
    field = globe()
    model = fit_multiscale(field).covariance
    probe = xr.where(field[0].notnull(), field[1], np.nan)
    expected = model.matvec(probe)
    turned = field.roll(lon=5, roll_coords=True)[:, ::-1].transpose("lon", "time", "lat")
    turned["lon"] = np.arange(-100.0, 260, 20)
    with threadpool_limits(3, "openmp"):
        other = fit_multiscale(1e6 * turned + 5e6).covariance
    np.testing.assert_allclose(other.matvec(probe) / 1e12, expected, rtol=1e-6)


def test_plain_axes_may_be_flipped():
    field = xr.DataArray(smooth_samples(20, (7, 9)), {"y": range(7)}, ("sample", "y", "x"))
    first, second = (fit_multiscale(each).covariance for each in (field, field[:, ::-1]))
    np.testing.assert_allclose(first.matvec(field[0]), second.matvec(field[0]), rtol=1e-9)


def test_scaling_one_quantity_changes_no_correlation():
    state = ocean(30)
    first, second = (
        fit_multiscale(each).covariance for each in (state, state.assign(salt=1e6 * state.salt))
    )
    np.testing.assert_allclose(correlations(second), correlations(first), atol=1e-7)
    assert correlations(first)[0, first._layout.layers[3].unknowns.start] < -0.5


def test_a_mesh_keeps_its_variances():
    data = ugrid(300)
    model = fit_multiscale(data).covariance
    variance = model.from_xarray(data.var("time"))
    np.testing.assert_allclose(model.diagonal(), variance, rtol=0.25)


@pytest.mark.parametrize("count", [3, 5, 60])
def test_constant_and_repeated_variables_leave_a_sound_model(count):
    rng = np.random.default_rng(count)
    points, samples = rng.random((60, 2)), rng.standard_normal((count, 60))
    samples[:, :4], samples[:, 10:20], points[10:15] = 7.1, samples[:, 20:30], points[20:25]
    model = fit_multiscale(samples, positions=points).covariance
    assert np.isfinite(model.score(samples))
    assert np.all(model.diagonal() > 0) and model.diagonal().max() < 50
    np.testing.assert_allclose(model.solve(model.matvec(samples)), samples, atol=1e-4)
    assert count < 60 or correlations(model)[10, 20] > 0.9


@pytest.mark.parametrize("positions", [[0.0], [[1.0, 2.0]] * 3, [0.0, 1e-300]])
def test_the_smallest_geometries(positions):
    samples = 3 * np.random.default_rng(0).standard_normal((2000, len(positions)))
    model = fit_multiscale(samples, positions=positions).covariance
    np.testing.assert_allclose(dense(model), 9 * np.eye(len(positions)), atol=1.2)


def test_error_bars_cover_although_samples_are_correlated_in_time():
    white = smooth_samples(460, (16, 16), length=3)
    series = np.empty_like(white)
    series[0] = white[0]
    for k in range(1, len(white)):
        series[k] = 0.8 * series[k - 1] + 0.6 * white[k]
    model = fit_multiscale(series[:60]).covariance
    matrix, seen = dense(model), np.arange(0, 256, 17)
    gain = np.linalg.solve(matrix[np.ix_(seen, seen)] + 0.25 * np.eye(len(seen)), matrix[seen])
    truth = series[60:].reshape(400, -1) - model.mean
    noise = 0.5 * np.random.default_rng(0).standard_normal((400, len(seen)))
    spread = np.sqrt(np.diag(matrix) - np.sum(gain * matrix[seen], axis=0))
    assert 0.92 < np.mean(abs((truth[:, seen] + noise) @ gain - truth) < 1.96 * spread) < 0.98


def test_a_short_record_loses_its_seasons():
    field = globe(18).assign_coords(time=xr.date_range("2001", periods=18, freq="MS"))
    assert fit_multiscale(field, deseason=True).settings["n_folds"] >= 1
    with pytest.raises(NoEstimateError, match="too few"):
        fit_multiscale(field[:13], deseason=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, InputError, "where the variables lie"),
        ({"positions": np.ones((5, 2))}, InputError, r"shape \(4, 1 to 3\)"),
        ({"positions": [0, 1, np.nan, 3]}, InputError, "NaN"),
        ({"positions": range(4), "n_parents": 0}, InputError, "at least 1"),
        ({"positions": range(4), "deseason": True}, InputError, "each sample's date"),
        ({"positions": range(4), "detrend": True}, NoEstimateError, "too few to hold any out"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        fit_multiscale(np.random.default_rng(0).random((3, 4)), **options)


def test_the_command_writes_the_same_model_and_every_command_takes_it(tmp_path, capsys):
    field, path = globe(), tmp_path / "model.nc"
    field.to_netcdf(tmp_path / "in.nc")
    assert main(["multiscale", tmp_path / "in.nc", "--n-parents", 12, "-o", path, "--json"]) == 0
    said, fit = json.loads(capsys.readouterr().out), fit_multiscale(field, n_parents=12)
    model = sparsecov.load(path)
    assert said["n_parameters"] == fit.n_parameters == model.factor.nnz and said["periodic"]
    assert said["prior"] == list(fit.prior)
    assert (model.factor != fit.covariance.factor).nnz == 0
    np.testing.assert_allclose(model.mean, model.grid.pack(field.mean("time").values), atol=1e-14)
    assert main(["export", path, "-o", tmp_path / "k.mtx"]) == 0
    exported = scipy.io.mmread(tmp_path / "k.mtx").toarray()
    np.testing.assert_allclose(exported, model.precision.toarray(), rtol=1e-12)
    assert main(["plot", path, "-o", tmp_path / "model.png"]) == 0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("parent", 10**6, "earlier steps"),
        ("parent", -1, "earlier steps"),
        ("order", 0, "each variable once"),
        ("n_parents", 0, "do not agree"),
        ("noise", 0, "positive"),
        ("weight", np.nan, "NaN"),
    ],
)
def test_a_damaged_file_never_reaches_a_kernel(model, tmp_path, name, value, message):
    sparsecov.save(model, tmp_path / "model.nc")
    with netCDF4.Dataset(tmp_path / "model.nc", "a") as file:
        file[name][5:7] = value
    with pytest.raises(InputError, match=message):
        sparsecov.load(tmp_path / "model.nc")


def test_a_checkpoint_resumes_and_knows_its_data(tmp_path):
    samples = smooth_samples(10, (24, 24))
    first = fit_multiscale(samples, n_parents=6, checkpoint=tmp_path).covariance
    one, two = sorted(tmp_path.glob("rows-*"))
    one.unlink()
    written = two.stat().st_mtime_ns
    again = fit_multiscale(samples, n_parents=6, checkpoint=tmp_path).covariance
    assert (first.factor != again.factor).nnz == 0 and two.stat().st_mtime_ns == written
    samples[3, 20, 20] += 1e-9
    with pytest.raises(InputError, match="other data"):
        fit_multiscale(samples, n_parents=6, checkpoint=tmp_path)


def test_positions_may_include_those_of_cells_that_are_left_out():
    samples, points = smooth_samples(20, (4, 5)), np.random.default_rng(0).random((20, 2))
    samples[:, 0, 3] = np.nan
    whole, used = (
        fit_multiscale(samples, positions=each, n_parents=4).covariance
        for each in (points, np.delete(points, 3, axis=0))
    )
    np.testing.assert_array_equal(dense(whole), dense(used))


@pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")
@pytest.mark.parametrize(("wild", "most"), [(True, 4), (False, 1.6)])
def test_one_wild_sample_or_one_common_mode_is_counted_once(wild, most):
    samples = smooth_samples(30, (14, 14))
    if wild:
        samples[7] *= 100
    else:
        samples[:] = samples[:, :1, :1]
    model = fit_multiscale(samples).covariance
    assert 0.9 < model.diagonal().sum() / samples.var(axis=0, ddof=1).sum() < most


def test_estimate_leaves_the_table_of_the_prior_to_its_json(tmp_path, capsys):
    np.save(tmp_path / "samples.npy", smooth_samples(12, (3, 4)))
    words = ["estimate", tmp_path / "samples.npy", "--estimator", "multiscale"]
    assert main(words) == 0 and "nugget" not in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["prior"][0]["nugget"] > 0
