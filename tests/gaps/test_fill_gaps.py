"""`fill_gaps` and `sparsecov fill`: what goes in, and what comes back."""

import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from support import run_cli, smooth_samples

import sparsecov
from sparsecov import InputError, NoEstimateError, fill_gaps
from sparsecov.cli.main import main
from sparsecov.gaps import record
from tests.states import days, ocean, ugrid

pytestmark = pytest.mark.filterwarnings("ignore::sparsecov.SparsecovWarning")

COORDS = {"time": days(11)[[0, 1, 2, 3, 5, 6, 9, 10]], "lat": range(14), "lon": range(16)}
TRUTH = xr.DataArray(10 + smooth_samples(8, (14, 16), length=3), COORDS, name="sst")
TRUTH.attrs["units"] = "K"
TRUTH[:, :2, :3] = np.nan
SEA = TRUTH[0].drop_vars("time").notnull().drop_attrs().rename("mask")
CLOUD = gaussian_filter(np.random.default_rng(1).standard_normal(TRUTH.shape), (0, 1, 1)) > 0.1
CLOUD[3] = CLOUD[:, 7, 7] = True
SEEN = TRUTH.where(~CLOUD)


@pytest.fixture(scope="module")
def filled():
    return fill_gaps(SEEN, mask=SEA)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    xr.Dataset({"sst": SEEN, "mask": SEA.astype(int)}).to_netcdf("in.nc")

    def command(words):
        status = main(["fill", "-q", *words.split()])
        return status, *capsys.readouterr()

    return command


def test_gaps_are_filled_and_the_rest_stays(filled):
    result = filled.to_xarray()
    xr.testing.assert_equal(result.sst.where(~CLOUD), SEEN)
    assert_array_equal(result.sst.isnull(), TRUTH.isnull())
    assert_array_equal(result.sst_error > 0, CLOUD & SEA.values)
    assert result.sst.units == result.sst_error.units == "K"
    missed = (result.sst - TRUTH).where(CLOUD)
    assert missed.drop_isel(time=3).std() < 0.4 * TRUTH.std()
    assert (abs(missed) < 1.96 * result.sst_error).sum() > 0.85 * missed.count()


def test_draws_scatter_about_the_fill_by_its_error(filled):
    result, draws = filled.to_xarray(), filled.sample(40, rng=0).sst
    assert draws.dims == ("draw", *SEEN.dims)
    xr.testing.assert_equal(draws[7].where(~CLOUD), SEEN)
    ratio = ((draws - result.sst) / result.sst_error.where(CLOUD)).std()
    assert ratio == pytest.approx(1, abs=0.12)
    xr.testing.assert_identical(filled.sample(1, rng=1), filled.sample(1, rng=1))


def test_the_command_gives_the_same(filled, run):
    status, out, _ = run("in.nc --mask in.nc -o out.nc --json --plot f.png --model-output m.nc")
    assert status == 0
    assert json.loads(out) == filled.summary | {"n_rejected": 0, "held_out": filled.held_out}
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), filled.to_xarray())
    assert imread("f.png").std() > 0.1
    model = sparsecov.load("m.nc")
    assert_allclose(model.diagonal(), filled.covariance.diagonal())
    assert model.attrs["share_drawn"] == pytest.approx(CLOUD[:, SEA].mean())


def test_two_ranks_write_the_same(run):
    long = xr.concat([SEEN[:, 4:10, 4:10]] * 9, "time").assign_coords(time=days(72))
    (long + smooth_samples(72, (6, 6), seed=2)).to_netcdf("long.nc")
    assert len(long) > record.LONGEST_WINDOW
    done = run_cli("fill", "long.nc", "-o", "two.nc", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("n_hidden") == 1
    xr.testing.assert_allclose(xr.load_dataset("two.nc"), fill_gaps("long.nc").to_xarray())


def test_without_a_mask_land_is_what_is_never_seen():
    result = fill_gaps(SEEN.values[:3]).to_xarray()
    (name,) = (name for name in result if not name.endswith("_error"))
    assert_array_equal(result[name].notnull().all("time"), SEEN[:3].notnull().any("time"))


def test_a_lone_image_is_filled_but_has_no_covariance(tmp_path):
    lone = fill_gaps(SEEN[0].drop_vars("time"))
    lone.save(tmp_path / "one.nc")
    result = xr.load_dataset(tmp_path / "one.nc")
    xr.testing.assert_equal(result, lone.to_xarray())
    assert result.sst.dims == ("lat", "lon") and result.sst.notnull().all()
    with pytest.raises(NoEstimateError, match="has 1 step.*give more times"):
        _ = lone.covariance


def test_a_complete_record_gives_the_model_of_multiscale():
    data = TRUTH[:4, :6, :7].copy()
    data[:, -1, -1] = 3
    whole = fill_gaps(data)
    xr.testing.assert_equal(whole.to_xarray().sst, data)
    expected = sparsecov.fit_multiscale(data).covariance
    assert (whole.covariance.precision != expected.precision).nnz == 0
    assert_array_equal(whole.covariance.mean, expected.mean)


@pytest.mark.parametrize(("make", "name"), [(ocean, "temp"), (ugrid, "zeta")])
def test_states_and_meshes_go_back_as_they_came(make, name, run):
    truth = make(5).assign_coords(time=xr.date_range("2001-02-28", periods=5, calendar="360_day"))
    data = truth.copy(deep=True)
    data[name][1:3, ..., 2:4] = np.nan
    data.to_netcdf("state.nc")
    names = [key for key in data if "time" in data[key].dims]
    assert run(f"state.nc --var {' --var '.join(names)} -o out.nc --plot f.png")[0] == 0
    written, twin = xr.load_dataset("out.nc"), fill_gaps(data).to_xarray()
    assert_array_equal(written.time, truth.time)
    for key in names:
        assert written[key].dims == twin[key].dims == truth[key].dims
        assert_array_equal(written[key].where(data[key].notnull()), data[key])
        assert_array_equal(written[f"{key}_error"] > 0, data[key].isnull() & truth[key].notnull())
        assert_allclose(written[key], twin[key])


def test_a_checkpoint_resumes(filled, tmp_path, monkeypatch):
    fill_gaps(SEEN, mask=SEA, checkpoint=tmp_path)
    monkeypatch.delattr("sparsecov.gaps.record_model.Learner")
    for _ in "from the model", "from the windows":
        resumed = fill_gaps(SEEN, mask=SEA, checkpoint=tmp_path)
        xr.testing.assert_allclose(resumed.to_xarray(), filled.to_xarray())


def test_on_a_mesh_what_is_left_out_stays_missing(run):
    data = ugrid(1).assign(wet=("node", (np.arange(36) > 5).astype(int)))
    data.zeta[0, [3, 20]] = np.nan
    data.to_netcdf("mesh.nc")
    masked = fill_gaps(data.drop_vars("speed"), mask=data.wet).to_xarray()
    assert_array_equal(masked.zeta[0].notnull(), data.wet)
    assert run("mesh.nc --var zeta --sel lon=10.1:11 -o out.nc")[0] == 0
    assert_array_equal(xr.load_dataset("out.nc").zeta[0].notnull(), data.node_x > 10.1)


def test_logarithms_give_medians_and_errors_in_the_users_units(filled):
    positive = np.exp(SEEN)
    logged = fill_gaps(positive, mask=SEA.values, transform="log")
    result, logs = logged.to_xarray(), filled.to_xarray()
    xr.testing.assert_equal(result.sst.where(~CLOUD), positive)
    assert_allclose(np.log(result.sst), logs.sst, atol=1e-3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    squares = np.expm1(logs.sst_error.values[..., None] * nodes) ** 2 @ weights / weights.sum()
    assert_allclose(result.sst_error, result.sst * np.sqrt(squares), rtol=0.02)
    assert logged.sample(2, rng=0).sst.min() > 0


def test_noise_and_check_let_observed_values_change(run):
    spiked = TRUTH[:4].where(~CLOUD[4:])
    spiked[0, 5, 5] = 30
    spiked.to_netcdf("spiked.nc")
    status, out, _ = run("spiked.nc --noise sst=0.05 --check 5 -o out.nc")
    result = xr.load_dataset("out.nc")
    assert status == 0 and "cover" in out
    assert result.sst_noise == pytest.approx(0.05) and result.n_rejected >= 1
    assert abs(result.sst - TRUTH)[0, 5, 5] < 1 and result.sst_error.min() > 0


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("-o in.nc", 2, "in.nc"),
        ("-o out.nc --model-output out.nc", 2, "the same file"),
        ("-o out.nc --plot f.txt", 2, "cannot tell the format"),
        ("-o out.nc --noise salt=1", 2, "each of sst"),
        ("-o out.nc --noise loud", 2, "--noise"),
        ("-o out.nc --coarsen 2", 2, "takes no --center or --coarsen"),
        ("-o out.nc --sel time=2001-01-04", 2, "every value is missing"),
        ("-o out.nc --sel time=2001-01-01 --model-output m.nc", 3, "give more times"),
    ],
)
def test_bad_input_writes_nothing(run, tmp_path, words, status, message):
    found, _, err = run(f"in.nc {words}")
    assert found == status and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_a_failure_halfway_leaves_no_file(filled, tmp_path, monkeypatch):
    def full_disk(*_):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr("sparsecov.io.gridded.FieldWriter.add_attributes", full_disk)
    with pytest.raises(InputError, match="cannot write"):
        filled.save(tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SEEN, {"var": "sst"}, "var is for files"),
        (SEEN, {"mask": np.ones((3, 3))}, "the mask has shape"),
        (SEEN, {"mask": ~CLOUD}, "cannot change along time"),
        (SEEN.expand_dims(member=2), {}, "one field for each time"),
        (xr.Dataset({"a": SEEN, "a_error": SEEN}), {}, "needs the name a_error"),
        (np.ones(5), {}, "a record has shape"),
    ],
)
def test_bad_arguments(data, options, message):
    with pytest.raises(InputError, match=message):
        fill_gaps(data, **options)
