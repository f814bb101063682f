"""The simulation and the theorem of Turčičová, Mandel and Eben."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from sparsecov.spectral import RectangularBasis, SpectralCovariance, SphericalBasis, fit_spectrum

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "spectral_hierarchy.py"))
BASIS, TRUTH = EXAMPLE["BASIS"], EXAMPLE["TRUTH"]


def test_truth_is_the_poster_s():
    m = np.arange(1, 11)
    expected = 30 * np.exp(-0.002 * np.pi**2 * np.add.outer(m**2, m**2))
    np.testing.assert_allclose(TRUTH.spectrum, expected.ravel())


@pytest.mark.parametrize("n_samples", [5, 20, 60])
def test_errors_fall_down_the_hierarchy_with_fewer_samples_than_variables(n_samples):
    errors = EXAMPLE["rms_errors"](n_samples, 25, np.random.default_rng(n_samples))
    assert errors["sample"] > 2 * errors["diagonal"]
    assert errors["diagonal"] > 2 * errors["exponential-floor"]
    assert errors["exponential-floor"] > errors["exponential"]
    d = TRUTH.spectrum
    assert errors["sample"] == pytest.approx(np.sqrt((d.sum() ** 2 + d @ d) / n_samples), rel=0.06)
    assert errors["diagonal"] == pytest.approx(np.sqrt(2 * d @ d / n_samples), rel=0.1)


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_theorem_1_orders_the_asymptotic_covariances():
    # Samples whose covariance is exactly D, so that every model is evaluated at the truth.
    d = TRUTH.spectrum
    samples = BASIS.inverse_transform(np.diag(np.sqrt(100 * d)))
    on_diagonal = np.flatnonzero(np.equal(*np.triu_indices(100)))
    rows, columns = np.triu_indices(100)
    wishart = d[rows] * d[columns] * (1 + (rows == columns)) / 100

    models = ("sample", "diagonal", "exponential-floor", "exponential")
    fits = [fit_spectrum(samples, model, basis=BASIS, mean=0) for model in models]
    for fit in fits:
        np.testing.assert_allclose(fit.spectrum, d, rtol=1e-4)
    chain = [f.spectrum_covariance() * np.outer(d / f.spectrum, d / f.spectrum) for f in fits]
    np.testing.assert_allclose(chain[0], np.diag(wishart[on_diagonal]), atol=1e-10)
    for wider, narrower in zip(chain, chain[1:], strict=False):
        # The slack is for the floor, which comes near zero but cannot reach it.
        assert np.linalg.eigvalsh(wider - narrower)[0] > -1e-6 * wider.max()
    # The sample covariance also errs off the diagonal, where the others are exact.
    totals = [wishart.sum(), *map(np.trace, chain[1:])]
    assert np.all(np.diff(totals) < -0.05 * np.array(totals[1:]))
    assert [np.linalg.matrix_rank(matrix, 1e-9) for matrix in chain] == [100, 100, 3, 2]


GLOBE = SphericalBasis(np.repeat(np.linspace(-78.75, 78.75, 8), 16))
TORUS = RectangularBasis((10, 12), "fourier")
CASES = {
    "exponential": TRUTH,
    "diagonal": SpectralCovariance(TORUS, log_spectrum=0.2 * TORUS.eigenvalues),
    "exponential-floor": SpectralCovariance(
        TORUS, log_spectrum=np.log(np.exp(TORUS.eigenvalues) + 0.01)
    ),
    "powerlaw": SpectralCovariance(
        GLOBE, log_spectrum=-np.log(np.maximum(-GLOBE.eigenvalues, 1e-8)), remainder=1e4
    ),
}


@pytest.mark.parametrize("model", CASES)
def test_monte_carlo_spread_matches_the_fisher_information(model):
    truth, rng = CASES[model], np.random.default_rng(1)
    fits = [fit_spectrum(truth.sample(60, rng=rng), model, basis=truth.basis) for _ in range(300)]
    # A standard deviation from 300 draws is good to 4%.
    for name in fits[0].parameters:
        spread = np.std([fit.parameters[name].value for fit in fits])
        assert spread == pytest.approx(
            np.mean([f.parameters[name].standard_error for f in fits]), rel=0.13
        )
    spectra = np.array([fit.spectrum for fit in fits])
    predicted = np.mean([fit.spectrum_covariance() for fit in fits], axis=0)
    scale = np.sqrt(predicted.diagonal())
    assert np.mean(spectra.std(axis=0) / scale) == pytest.approx(1, abs=0.08)
    assert np.abs((np.cov(spectra.T) - predicted) / scale / scale[:, None]).max() < 0.33
    assert np.abs((spectra.mean(axis=0) - truth.spectrum) / scale).max() < 0.25


def test_example_draws_its_figure(tmp_path, capsys):
    EXAMPLE["main"](["--repeats", "1", "-o", str(tmp_path / "errors.png")])
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
    assert "exponential" in capsys.readouterr().out
