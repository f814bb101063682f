"""The model that is learned from a record with gaps, on processes that are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from sparsecov.errors import InputError
from sparsecov.gaps import record_model
from sparsecov.gaps.record_model import learn
from sparsecov.samples.intake.stages import as_field

LENGTH, MEMORY = 4.0, 3.0


def process(rng, n_steps, side):
    """Unit variance, with the correlation exp(−r / LENGTH − lag / MEMORY)."""
    cells, steps = np.indices((side, side)).reshape(2, -1).T, np.arange(n_steps)[:, None]
    in_space = np.linalg.cholesky(np.exp(-cdist(cells, cells) / LENGTH))
    in_time = np.linalg.cholesky(np.exp(-cdist(steps, steps) / MEMORY))
    return (in_time @ rng.standard_normal((n_steps, side**2)) @ in_space.T).reshape(-1, side, side)


def clouds(rng, shape):
    depth = gaussian_filter(rng.standard_normal(shape), (0.5, 2, 2), mode="wrap")
    return depth / depth.std()


def field_of(values, every="D"):
    time = pd.date_range("2001-01-01", periods=len(values), freq=every)
    return as_field(xr.DataArray(values, {"time": time}, ("time", "y", "x"), "v"), keep_gaps=True)


def filled(model, shape, name="values", **options):
    return np.concatenate([getattr(part, name) for part in model.filled(**options)], -2).reshape(
        shape
    )


def test_a_known_process_gives_back_its_scales_and_bars_that_cover():
    rng = np.random.default_rng(0)
    truth = process(rng, 30, 20)
    gaps = clouds(rng, truth.shape) > 0
    gaps[10:20] = True
    model = learn(field_of(np.where(gaps, np.nan, truth)))
    values, error = (filled(model, truth.shape, name) for name in ("values", "error"))
    np.testing.assert_array_equal(values[~gaps], truth[~gaps])
    assert 0.92 < np.mean((abs(values - truth) < 1.96 * error)[gaps]) < 0.98
    # Far from any observation, a draw shows the model's own correlations.
    draws = filled(model, (-1, *truth.shape), "draws", n_draws=8)[:, 12:18]
    for axis, scale in (1, MEMORY), (2, LENGTH), (3, LENGTH):
        for lag in 1, 3:
            steps = np.diff(np.moveaxis(draws, axis, 0)[::lag], axis=0)
            assert np.mean(steps**2) / 2 == pytest.approx(1 - np.exp(-lag / scale), rel=0.25)


def test_gaps_that_follow_the_seasons_bias_no_mean():
    rng, season = np.random.default_rng(1), np.cos(2 * np.pi * np.arange(48) / 12)[:, None, None]
    truth = 3 * season * np.linspace(0.5, 1.5, 12) + process(rng, 48, 12)
    seen = np.where(clouds(rng, truth.shape) < 1.2 * season, np.nan, truth)
    values = filled(learn(field_of(seen, "MS")), truth.shape, errors=False)
    assert np.nanmean(seen) - truth.mean() < -0.9
    assert abs(values.mean() - truth.mean()) < 0.06
    assert np.sqrt(np.mean((values - truth).mean(axis=0) ** 2)) < 0.15


@pytest.fixture(scope="module")
def smooth():
    rng = np.random.default_rng(2)
    truth = gaussian_filter(rng.standard_normal((8, 30, 30)), (1, 3, 3), mode="wrap")
    return truth / truth.std(), clouds(rng, truth.shape) > 0.5


@pytest.mark.parametrize("noise", [0.2, "auto"])
def test_a_noise_that_is_given_or_estimated_is_taken_out(smooth, noise):
    truth, gaps = smooth
    noisy = truth + 0.2 * np.random.default_rng(3).standard_normal(truth.shape)
    model = learn(field_of(np.where(gaps, np.nan, noisy)), noise=noise)
    assert model.held_out[0]["noise"] == pytest.approx(0.2, rel=0.25)
    values, error = (filled(model, truth.shape, name) for name in ("values", "error"))
    assert np.sqrt(np.mean((values - truth)[~gaps] ** 2)) < 0.13
    assert np.mean(abs(values - truth) < 1.96 * error) > 0.9


def test_wild_values_are_rejected_and_refilled(smooth):
    (truth, gaps), rng = smooth, np.random.default_rng(4)
    wild = (rng.random(truth.shape) < 0.01) & ~gaps
    noisy = truth + 0.05 * rng.standard_normal(truth.shape) - 2 * wild
    model = learn(field_of(np.where(gaps, np.nan, noisy)), check=4)
    rejected = filled(model, truth.shape, "rejected", errors=False)
    assert rejected[wild].mean() > 0.95
    assert rejected[~wild].mean() < 0.005
    assert np.quantile(abs(filled(model, truth.shape, errors=False) - truth)[wild], 0.9) < 0.3


def test_a_checkpoint_resumes_to_the_bit_and_refuses_other_data(smooth, tmp_path, monkeypatch):
    truth, gaps = smooth
    field = field_of(np.where(gaps, np.nan, truth))
    first = filled(learn(field, checkpoint=tmp_path / "state"), truth.shape)
    monkeypatch.delattr(record_model, "_fit")
    again = learn(field, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(filled(again, truth.shape), first)
    np.testing.assert_array_equal(filled(again, truth.shape, errors=False), first)
    with pytest.raises(InputError, match="checkpoint"):
        learn(field_of(np.where(gaps, np.nan, -truth)), checkpoint=tmp_path / "state")


@pytest.mark.parametrize("noise", [0, -1, "guess", [1, 2], np.nan])
def test_a_bad_noise_is_refused(smooth, noise):
    with pytest.raises(InputError, match="noise"):
        learn(field_of(smooth[0]), noise=noise)
