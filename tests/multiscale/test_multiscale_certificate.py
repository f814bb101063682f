"""Variances stay near the samples', or the fit and the file say that they do not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hard_fields import smooth
from states import ocean
from support import smooth_samples

import sparsecov
from sparsecov import NoEstimateError, SparsecovWarning, fit_multiscale
from sparsecov.analysis import ScaledCovariance
from sparsecov.cli import main
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.linalg import probing
from sparsecov.multiscale.prior import Prior
from sparsecov.multiscale.rows import Regressors


def ratios(model, samples):
    """The model's exact variances and the samples', in units of the squared scale."""
    rows = model._regressions
    scale = np.empty(model.size)
    scale[rows.order] = rows.scale
    return model.diagonal() / scale**2, samples.var(axis=0, ddof=1) / scale**2


def test_a_smooth_field_without_noise_keeps_its_variances():
    field = smooth(20, 130).training
    model = fit_multiscale(field, n_parents=20).covariance
    modelled, sampled = ratios(model, model.from_xarray(field))
    assert "repaired_by" not in model.attrs and modelled.max() < 3
    assert model.attrs["variance_ratio"] == pytest.approx(modelled.sum() / sampled.sum(), rel=0.1)
    assert 0.7 * modelled.max() < model.attrs["largest_variance_ratio"] < 1.001 * modelled.max()


def test_probes_find_one_bad_variable_across_blocks(monkeypatch):
    monkeypatch.setattr(probing, "_STEPS_AT_ONCE", 37)
    rows = fit_multiscale(smooth_samples(12, (15, 15)), n_parents=5).covariance._regressions
    rows = replace(rows, scale=np.ones(225), weight=rows.weight.copy())
    rows.weight[rows.start[200] : rows.start[201]] *= 6

    def entries(low, high):
        return (each[rows.start[low] : rows.start[high]] for each in (rows.parent, rows.weight))

    estimates, largest = probing.probed_variances(rows.noise, rows.start, entries)
    exact = np.diag(np.linalg.inv((rows.matrix().T @ rows.matrix()).toarray()))[rows.order]
    assert largest == pytest.approx(exact.max(), rel=1e-4)
    np.testing.assert_allclose(estimates[:16], exact[:16], rtol=1e-4)
    assert np.mean(estimates / exact) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("factor", [0.1, 30])
def test_one_stray_layer_is_scaled_back_with_its_correlations(monkeypatch, factor):
    state, fit_rows = ocean(12), Regressors.rows
    sound = fit_multiscale(state, n_parents=6).covariance

    def stray(self, *arguments):
        off = np.where(self.ordering.layer == 2, factor**0.5, 1)
        return fit_rows(self, *arguments).rescaled(off)

    monkeypatch.setattr(Regressors, "rows", stray)
    with pytest.warns(SparsecovWarning, match="repaired by scaling"):
        model = fit_multiscale(state, n_parents=6).covariance
    modelled, sampled = ratios(model, model.from_xarray(state))
    layer = model._layout.layer_numbers()
    found = np.bincount(layer, modelled) / np.bincount(layer, sampled)
    assert found.min() > 0.5 and found.max() < 4 and modelled.max() < 10
    spread = np.sqrt(model.diagonal() / sound.diagonal())
    vector = np.random.default_rng(0).standard_normal(model.size)
    np.testing.assert_allclose(model.matvec(vector), spread * sound.matvec(spread * vector))


def test_rows_that_blow_up_are_damped(monkeypatch):
    field, fit_rows = smooth(20, 20).training, Regressors.rows

    def unstable(self, pieces, families, prior, checkpoint):
        rows = fit_rows(self, pieces, families, prior, checkpoint)
        return rows if prior.least_nugget else replace(rows, weight=2 * rows.weight)

    monkeypatch.setattr(Regressors, "rows", unstable)
    with pytest.warns(SparsecovWarning, match="repaired by a nugget"):
        model = fit_multiscale(field, n_parents=20).covariance
    assert ratios(model, model.from_xarray(field))[0].max() < 10


def test_a_model_beyond_repair_is_not_written(monkeypatch, tmp_path, capsys):
    values = Prior.values
    monkeypatch.setattr(Prior, "values", lambda *given: values(*given) * ([1] * 9 + [1e6]))
    samples = smooth_samples(10, (6, 6))
    with pytest.raises(NoEstimateError, match="no repair"):
        fit_multiscale(samples, n_parents=4)
    np.save(tmp_path / "in.npy", samples)
    assert main(["multiscale", tmp_path / "in.npy", "-o", tmp_path / "model.nc"]) == 3
    assert "times the samples'" in capsys.readouterr().err
    assert not (tmp_path / "model.nc").exists()


@pytest.mark.parametrize("growth", [3, 1e9])
def test_every_use_of_an_old_file_that_blew_up_says_so(growth, tmp_path, capsys):
    rows = fit_multiscale(smooth_samples(10, (8, 8)), n_parents=4).covariance._regressions
    path = tmp_path / "model.nc"
    sparsecov.save(MultiscaleCovariance(rows), path)
    with warnings.catch_warnings(action="error"):
        sparsecov.load(path)
    blown = MultiscaleCovariance(replace(rows, weight=growth * rows.weight))
    for model in [blown] + [ScaledCovariance(blown, 1.0)] * (growth < 10):
        sparsecov.save(model, path)
        assert main(["info", path]) == 0
        assert "fit the model again" in capsys.readouterr().err


def analysis_skill(model, truths):
    """The rms error and the cover in the first variables, from one in 17 with an error of 0.5."""
    size, rng = truths[0].size, np.random.default_rng(0)
    seen = rng.choice(size, size // 17, replace=False)
    cross = model.matvec(np.eye(model.size)[seen])[:, :size]
    gain = np.linalg.solve(cross[:, seen] + 0.25 * np.eye(len(seen)), cross)
    truths = truths.reshape(len(truths), -1) - model.mean[:size]
    missed = truths - (truths[:, seen] + rng.normal(0, 0.5, (len(truths), len(seen)))) @ gain
    bar = 1.96 * np.sqrt(model.diagonal()[:size] - np.sum(gain * cross, axis=0))
    return np.sqrt(np.mean(missed**2)), np.mean(abs(missed) < bar)


@pytest.mark.parametrize(
    ("sign", "adjacent", "drift"), [(-1, False, 0), (-1, True, 0.2), (1, False, 0), (1, True, 0)]
)
def test_copies_are_as_good_as_the_independent_half(sign, adjacent, drift):
    samples = smooth_samples(120, (18, 20), length=3)
    half, truths = samples[:10], samples[20:]
    both = np.stack([half, sign * half + drift * samples[10:20]], axis=int(adjacent))
    alone, doubled = (
        analysis_skill(fit_multiscale(each, n_parents=8).covariance, truths)
        for each in (half, both.reshape(20, 18, 20))
    )
    assert doubled[0] < 1.03 * alone[0] and doubled[1] > 0.92


@pytest.mark.filterwarnings("ignore:.*repaired")
@pytest.mark.parametrize("round_off", [1e-20, 1e-12])
def test_round_off_in_a_mostly_zero_quantity_is_as_exact_zeros(round_off):
    t, other = (smooth_samples(24, (12, 14), seed=k).reshape(12, 2, 12, 14) for k in (0, 1))
    cloud = 1e-4 * np.maximum(0.6 * t + 0.8 * other - np.array([1, 2])[:, None, None], 0) ** 2
    noise = round_off * np.random.default_rng(0).random(cloud.shape)
    dims = "number", "depth", "lat", "lon"
    coords = {"depth": [5.0, 15], "lat": np.arange(12.0), "lon": np.arange(14.0)}
    state = xr.Dataset({"t": (dims, t), "q": (dims, cloud)}, coords)
    with pytest.warns(SparsecovWarning, match="constant cells"):
        exact = fit_multiscale(state, n_parents=8).covariance
    with pytest.warns(SparsecovWarning, match="round-off"):
        noisy = fit_multiscale(state.assign(q=state.q + noise), n_parents=8).covariance
    block = np.s_[: t[0].size, : t[0].size]
    first, second = (each.matvec(np.eye(each.size))[block] for each in (exact, noisy))
    np.testing.assert_allclose(second, first, atol=0.01)
    clear = noisy.to_xarray(noisy.diagonal()).q.values[~cloud.any(axis=0)]
    np.testing.assert_allclose(clear, noise.var(axis=0, ddof=1)[~cloud.any(axis=0)])


def test_one_wild_value_silences_no_other_cell():
    samples = smooth_samples(20, (12, 12))
    samples[3, 0, 0] = 1e9
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_multiscale(samples, n_parents=6)
    said = " ".join(str(each.message) for each in caught)
    assert "sample=3" in said and "round-off" not in said
