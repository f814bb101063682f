"""Every estimator takes gaps, through one draw of them."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.stats import norm
from support import run_cli, smooth_samples

import sparsecov
from sparsecov import InputError, SparsecovWarning
from sparsecov.cli.main import main
from sparsecov.comparison import fit_estimator, run
from sparsecov.comparison.experiment import Experiment
from sparsecov.comparison.networks import Network
from sparsecov.gaps.completion import complete_samples
from sparsecov.geometry.layout import Layout

WHOLE = smooth_samples(24, (6, 7), length=1.0, noise=0.5)
HIDDEN = np.random.default_rng(1).random(WHOLE.shape) < 0.3
CLOUDY = np.where(HIDDEN, np.nan, WHOLE)

FITS = {
    "fit": lambda data, **options: sparsecov.select_neighbors(data, 4, **options).covariance,
    "multiscale": lambda data, **options: (
        sparsecov.fit_multiscale(data, n_parents=4, **options).covariance
    ),
    "estimate": lambda data, **options: fit_estimator(data, "diagonal", **options),
    "spectral": lambda data, **options: (
        sparsecov.spectral.fit_spectrum(data, "diagonal", **options).covariance
    ),
}
FLAGS = {
    "fit": ["--neighbors", "4"],
    "multiscale": ["--n-parents", "4"],
    "estimate": ["--estimator", "diagonal"],
    "spectral": ["--model", "diagonal"],
}


@pytest.fixture(scope="module")
def drawn():
    return complete_samples(CLOUDY, "fill")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("cloudy") / "cloudy.nc"
    xr.DataArray(CLOUDY, dims=("time", "y", "x"), name="sst").to_netcdf(path)
    return path


def dense(covariance):
    return np.array([covariance.matvec(unit) for unit in np.eye(covariance.size)])


def test_gaps_get_the_fields_roughness_and_observed_values_stay(drawn):
    values = drawn.to_array().reshape(WHOLE.shape)
    np.testing.assert_array_equal(values[~HIDDEN], WHOLE[~HIDDEN])
    assert drawn.share_drawn == pytest.approx(HIDDEN.mean())
    # Between two conditional means, this ratio would be below a half.
    both = HIDDEN[:, 1:] & HIDDEN[:, :-1]
    ratio = np.diff(values, axis=1)[both].var() / np.diff(WHOLE, axis=1).var()
    assert 0.7 < ratio < 1.4


@pytest.mark.parametrize("command", FITS)
def test_a_command_fits_the_completed_samples_and_says_so(command, path, drawn, tmp_path, capsys):
    words = [command, str(path), *FLAGS[command], "--gaps", "fill", "-o", str(tmp_path / "m.nc")]
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["share_drawn"] == pytest.approx(HIDDEN.mean())
    model = sparsecov.load(tmp_path / "m.nc")
    assert model.attrs["share_drawn"] == pytest.approx(HIDDEN.mean())
    expected = FITS[command](drawn.to_array().reshape(WHOLE.shape))
    np.testing.assert_allclose(dense(model), dense(expected), atol=1e-6)


@pytest.mark.parametrize("command", FITS)
def test_a_complete_record_gives_the_very_same_model(command):
    data = WHOLE.copy()
    data[:, 0], data[:, -1] = np.nan, 1.0
    with pytest.warns(SparsecovWarning) as caught:
        models = [FITS[command](data, gaps=gaps) for gaps in ("drop", "fill")]
    assert [str(each.message) for each in caught].count("left out 7 constant cells") == 2
    np.testing.assert_array_equal(*map(dense, models))
    assert "share_drawn" not in models[1].attrs


def test_the_certificate_is_for_the_completed_samples_and_a_checkpoint_resumes(drawn, tmp_path):
    for _ in range(2):
        scan = sparsecov.select_neighbors(CLOUDY, 4, gaps="fill", checkpoint=tmp_path)
        np.testing.assert_allclose(scan.covariance.diagonal(), drawn.to_array().var(0), rtol=1e-6)
    assert "for the completed samples" in repr(scan)


def test_ranks_resume_the_checkpoint_of_one_process(path, tmp_path, capsys):
    words = ["multiscale", str(path), "--n-parents", "4", "--gaps", "fill", "--json"]
    assert main([*words, "--checkpoint", str(tmp_path)]) == 0
    (tmp_path / ".gaps" / "model.npz").unlink()
    resumed = run_cli(*words, "--checkpoint", tmp_path, ranks=2)
    assert resumed.returncode == 0, resumed.stderr
    alone = json.loads(capsys.readouterr().out)
    assert json.loads(resumed.stdout)["variance_ratio"] == pytest.approx(alone["variance_ratio"])


def test_the_default_names_the_option():
    with pytest.raises(InputError, match="no cell is usable.*--gaps fill"):
        fit_estimator(CLOUDY, "diagonal")
    with pytest.warns(SparsecovWarning, match="with gaps.*--gaps fill"):
        fit_estimator(np.concatenate([CLOUDY[:1], WHOLE[1:]]), "diagonal")
    with pytest.raises(InputError, match='gaps must be "drop" or "fill"'):
        sparsecov.spectral.fit_spectrum(WHOLE, gaps=True)


def test_a_fold_is_completed_without_its_held_out_samples(monkeypatch):
    seen, attempt = [], run.attempt

    def watched(estimator, training, experiment, *rest, **options):
        seen.append((training.field.to_array(), experiment.truth))
        return attempt(estimator, training, experiment, *rest, **options)

    monkeypatch.setattr(run, "attempt", watched)
    changed = np.concatenate([CLOUDY[:12], 3 * CLOUDY[12:]])
    for data in CLOUDY, changed:
        with pytest.warns(SparsecovWarning, match="no density"):
            ranking = sparsecov.compare(data, estimators=["diagonal"], n_folds=2, gaps="fill")
    assert ranking.rank_by == "analysis"
    assert ranking.best.score is None and ranking.best.analysis_error > 0
    np.testing.assert_array_equal(seen[1][0], seen[3][0])
    np.testing.assert_array_equal(np.isnan(seen[1][1]), HIDDEN[12:].reshape(12, -1))


def test_compare_saves_the_best_model_as_it_was_ranked(path, tmp_path, capsys):
    words = ["compare", str(path), "--estimators", "diagonal,tapered", "--n-folds", "2"]
    assert main([*words, "--gaps", "fill", "-o", str(tmp_path / "best.nc")]) == 0
    assert capsys.readouterr().out.startswith("Analysis error")
    attrs = sparsecov.load(tmp_path / "best.nc").attrs
    assert (attrs["estimator"], attrs["rank_by"]) == ("tapered", "analysis")


def test_the_experiment_observes_and_judges_only_what_was_seen():
    matrix = np.exp(-abs(np.subtract.outer(*[np.arange(42.0)] * 2)) / 3)
    truth, places, sigma = CLOUDY.reshape(24, -1).copy(), np.arange(0, 42, 9), 0.4
    truth[0, places], truth[1], truth[2] = np.nan, np.nan, 2 * truth[3]
    network = Network(sp.csr_array(np.eye(42)[places]), np.full(5, sigma), np.arange(42))
    experiment = Experiment.of(truth, [network], np.ones(42), Layout.of(None, 42))
    skill = experiment.skill(sparsecov.DenseCovariance(matrix))
    squares, covered = [], []
    for sample in truth:
        used, seen = places[np.isfinite(sample[places])], np.isfinite(sample)
        system = matrix[np.ix_(used, used)] + sigma**2 * np.eye(len(used))
        gain = matrix[:, used] @ np.linalg.inv(system)
        missed, noise = gain @ sample[used] - sample, sigma * np.linalg.norm(gain, axis=1)
        bar = 1.959964 * np.sqrt(np.diag(matrix - gain @ matrix[used]))
        errors = norm(missed, noise + 1e-12)
        squares += list((missed**2 + noise**2)[seen])
        covered += list((errors.cdf(bar) - errors.cdf(-bar))[seen])
    assert skill.error[0] == pytest.approx(np.sqrt(np.mean(squares)))
    assert skill.coverage[0] == pytest.approx(np.mean(covered))
