"""Every estimator on fields without white noise: a sound model, or a clear refusal."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hard_fields import FIELDS, smooth
from support import smooth_samples

from sparsecov import SparsecovError, SparsecovWarning
from sparsecov.analysis import variational_analysis
from sparsecov.comparison import fit_estimator
from sparsecov.comparison.estimators import choose
from sparsecov.covariance.base import layout_of

NAMES = [estimator.name for estimator in choose(None, [4, 12], "auto")]
OPERATORS = ["diffusion", "recursive-filter", "wavelet"]
ONE_GRID = "|".join([*OPERATORS, "isotropic", "spectral-.*", ".*-averaged"])
# The only refusals allowed: patterns of the estimator, the field and the message.
REFUSALS = [
    ("sample", ".*", "singular.*; give more samples"),
    (ONE_GRID, "thin_layers", "needs one quantity at one level.*; choose it"),
    (ONE_GRID, "uneven_mesh", "on a 2-D grid; for a mesh, use"),
    ("spectral-.*", "mostly_zero", "needs a whole rectangle.*; select a region"),
    ("spectral-diagonal", "truncated", "no variance beyond rounding.*; use"),
    ("spectral-(?!diagonal).*", ".*", "times their variance; use another estimator"),
    ("precision-.*", ".*", "no maximum.*; use fewer neighbors"),
]


def analysis_error(model, truths, spread):
    """Over the error of no analysis, with a fifth of the variables observed."""
    rng = np.random.default_rng(0)
    seen = rng.choice(model.size, model.size // 5, replace=False)
    operator, noise = sp.eye_array(model.size, format="csr")[seen], 0.3 * spread
    analyses = [
        variational_analysis(model, operator, values, error_variance=noise**2).analysis
        for values in rng.normal(truths[:, seen], noise)
    ]
    return np.linalg.norm(analyses - truths) / np.linalg.norm(model.mean - truths)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", FIELDS)
def test_the_model_is_sound_or_refused(kind, name):
    training, truths = FIELDS[kind](30, 12, seed=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SparsecovWarning)
        try:
            model = fit_estimator(training, name)
        except SparsecovError as error:
            assert any(
                re.fullmatch(who, name) and re.fullmatch(where, kind) and re.search(why, str(error))
                for who, where, why in REFUSALS
            ), error
            return
    layout = layout_of(model)
    variance = layout.pack(training).var(axis=0, ddof=1)
    warned = any("times the samples' variance" in str(each.message) for each in caught)
    limit = 10 if warned else 3
    assert 1 / limit < model.diagonal().mean() / variance.mean() < limit
    assert model.diagonal().max() < 10 * variance.max()
    error = analysis_error(model, layout.pack(truths), np.sqrt(variance.mean()))
    assert error < (1 if name == "diagonal" else 0.85)


@pytest.mark.parametrize("name", [*OPERATORS, "tapered", "truncated-svd"])
@pytest.mark.parametrize("rank_by", ["density", "analysis"])
def test_a_cell_that_varies_only_late_is_fitted_and_sways_no_setting(name, rank_by):
    samples = smooth_samples(30, (8, 10), noise=0.2)
    options = {"rank_by": rank_by, "network": sp.eye_array(80, format="csr")[::4]}
    without = samples.copy()
    without[:, 0, 0] = np.nan
    expected = fit_estimator(
        without, name, rank_by=rank_by, network=options["network"][1:, 1:]
    ).attrs
    settings = expected.keys() & {"n_steps", "n_passes", "smoothing", "rank", "cutoff_cells"}
    assert settings
    for round_off in 0, 1e-14:
        samples[:26, 0, 0] = round_off * np.random.default_rng(1).standard_normal(26)
        model = fit_estimator(samples, name, **options)
        np.testing.assert_allclose(model.diagonal(), samples.var(axis=0, ddof=1).ravel(), 1e-5)
        for key in settings:
            assert model.attrs[key] == pytest.approx(expected[key])


@pytest.mark.parametrize("name", [*OPERATORS, "diagonal", "tapered"])
@pytest.mark.parametrize("count", [4, 5, 8])
def test_few_samples_draw_a_warning_with_the_true_cover(name, count):
    samples = smooth_samples(count + 100, (24, 24), length=1, noise=0.5)
    with pytest.warns(SparsecovWarning, match=f"only {count} samples") as caught:
        model = fit_estimator(samples[:count], name)
    departures = samples[count:].reshape(100, -1) - model.mean
    cover = 100 * np.mean(np.abs(departures) < 1.96 * np.sqrt(model.diagonal()))
    stated = re.search(r"about (\d+)%", str(caught[-1].message))[1]
    assert int(stated) == pytest.approx(cover, abs=3)


@pytest.mark.filterwarnings("error")
def test_nine_samples_draw_none():
    assert fit_estimator(smooth(9, 8).training, "wavelet").attrs["n_samples"] == 9
