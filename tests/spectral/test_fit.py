import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from sparsecov.errors import ConvergenceError, InputError, NoEstimateError, SparsecovWarning
from sparsecov.spectral import (
    Decay,
    RectangularBasis,
    SpectralCovariance,
    SphericalBasis,
    fit_spectrum,
)
from sparsecov.spectral.decay import LAWS
from sparsecov.spectral.profile import maximize

SINES = RectangularBasis((8, 9), "sine")
SPECTRA = {
    "exponential": (lambda e, c, a: np.exp(a * e) / c, [0.5, 0.4]),
    "powerlaw": (lambda e, c, a: (-e) ** -a / c, [0.5, 1.5]),
    "exponential-floor": (lambda e, c, a, floor: (np.exp(a * e) + floor) / c, [0.5, 0.9, 0.01]),
    "matern": (lambda e, c, a, length: (1 - length**2 * e) ** -a / c, [0.5, 2.5, 1.2]),
}


def draw(basis, spectrum, count, seed=0, remainder=0.0):
    truth = SpectralCovariance(basis, log_spectrum=np.log(spectrum), remainder=remainder)
    return truth.sample(count, rng=seed)


def with_exact_spectrum(basis, spectrum):
    """Two samples about zero whose mean squares are exactly the spectrum."""
    return basis.inverse_transform(np.sqrt(spectrum) * np.array([[1], [-1]]))


@pytest.mark.parametrize("model", SPECTRA)
def test_decay_matches_a_general_optimizer_without_profiling(model):
    law, truth = SPECTRA[model]
    samples = 7 + draw(SINES, law(SINES.eigenvalues, *truth), 12)
    fit = fit_spectrum(samples, model, basis=SINES)
    squares = SINES.transform(samples).var(axis=0, ddof=1)

    def cost(logs):
        spectrum = law(SINES.eigenvalues, *np.exp(logs))
        return 11 / 2 * np.sum(np.log(2 * np.pi * spectrum) + squares / spectrum)

    best = minimize(cost, np.log(truth), method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(
        [p.value for p in fit.parameters.values()], np.exp(best.x), rtol=1e-4
    )
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fit.aic == pytest.approx(2 * best.fun + 2 * len(truth))
    assert fit.bic == pytest.approx(2 * best.fun + np.log(11) * len(truth))
    np.testing.assert_allclose(fit.covariance.mean, samples.mean(axis=0))


@pytest.mark.parametrize("model", SPECTRA)
def test_information_and_spectrum_covariance_match_finite_differences(model):
    law, truth = SPECTRA[model]
    spectrum = law(SINES.eigenvalues, *truth)
    fit = fit_spectrum(with_exact_spectrum(SINES, spectrum), model, basis=SINES, mean=0)
    np.testing.assert_allclose(fit.spectrum, spectrum, rtol=1e-3)
    at = np.array([p.value for p in fit.parameters.values()])
    jacobian = np.array(
        [law(SINES.eigenvalues, *(at + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(len(at))]
    )
    information = 2 / 2 * (jacobian / fit.spectrum**2) @ jacobian.T
    np.testing.assert_allclose(fit.fisher_information, information, rtol=1e-9)
    inverse = np.linalg.inv(information)
    np.testing.assert_allclose(
        [p.standard_error for p in fit.parameters.values()], np.sqrt(inverse.diagonal())
    )
    expected = jacobian.T @ inverse @ jacobian
    np.testing.assert_allclose(fit.spectrum_covariance(), expected, atol=1e-10 * expected.max())
    np.testing.assert_allclose(fit.spectrum_standard_error, np.sqrt(expected.diagonal()))


@pytest.mark.parametrize("model", ["sample", "diagonal", *SPECTRA])
@pytest.mark.parametrize("basis", ["fourier", "sphere"])
def test_log_likelihood_is_the_density_of_the_grid_values(model, basis):
    if basis == "sphere":
        modes, scale = SphericalBasis(np.repeat([-67.5, -22.5, 22.5, 67.5], 8)), 2e7
    else:
        modes, scale = RectangularBasis((4, 6), basis), 1.0
    spectrum = 0.02 + (1 - scale * modes.eigenvalues) ** -3.0
    samples = draw(modes, spectrum, 60, remainder=0.01 * (basis == "sphere"))
    fit = fit_spectrum(samples, model, basis=modes, mean=0)
    dense = fit.covariance.matvec(np.eye(modes.size))
    expected = multivariate_normal(cov=dense).logpdf(samples).sum()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(
        np.sqrt(fit.spectrum_covariance().diagonal()), fit.spectrum_standard_error
    )
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_singular_sample_covariance_multiplies_but_has_no_density():
    samples = draw(SINES, np.ones(72), 5)
    fit = fit_spectrum(samples, "sample", basis=SINES)
    np.testing.assert_allclose(fit.covariance.matvec(np.eye(72)), np.cov(samples.T), atol=1e-13)
    assert fit.log_likelihood is fit.aic is fit.bic is None
    with pytest.raises(InputError, match="singular"):
        fit.covariance.score(samples)


def test_own_decay_agrees_with_the_built_in_one():
    law, truth = SPECTRA["matern"]
    samples = draw(SINES, law(SINES.eigenvalues, *truth), 20)
    own = Decay(
        lambda e, a: a[0] * np.log(1 - a[1] * abs(a[1]) * e), [1, 5], names=["alpha", "length"]
    )
    mine, theirs = (fit_spectrum(samples, model, basis=SINES) for model in (own, "matern"))
    assert mine.parameters.keys() == theirs.parameters.keys()
    for name, expected in theirs.parameters.items():
        found = mine.parameters[name]
        assert found.value == pytest.approx(expected.value, rel=1e-4)
        assert found.standard_error == pytest.approx(expected.standard_error, rel=1e-4)
    pickle.dumps(mine)


def test_a_spectrum_over_600_decades_does_not_overflow():
    eigenvalues = -np.linspace(1, 1400, 300)
    point = maximize(LAWS["exponential"], eigenvalues, np.exp(700 + eigenvalues), 10)
    assert (point.theta[0], point.log_c) == pytest.approx((1, -700))


@pytest.mark.parametrize("model", SPECTRA)
@pytest.mark.parametrize("spacing", [1e-4, 1e5])
def test_binned_search_ends_at_the_whole_problem_s_maximum_in_any_units(model, spacing):
    law, truth = SPECTRA[model]
    spectrum = law(RectangularBasis((100, 130), "sine").eigenvalues, *truth)
    basis = RectangularBasis((100, 130), "sine", spacing=spacing)
    fit = fit_spectrum(1e-9 * with_exact_spectrum(basis, spectrum), model, basis=basis, mean=0)
    np.testing.assert_allclose(fit.spectrum, 1e-18 * spectrum, rtol=2e-5)


@pytest.mark.parametrize("seed", range(24))
def test_richer_models_are_never_less_likely(seed):
    rng = np.random.default_rng(seed)
    basis = RectangularBasis(rng.integers(4, 14, 2), "sine")
    law, truth = list(SPECTRA.values())[seed % 4]
    spectrum = law(basis.eigenvalues, *(truth * np.exp(rng.uniform(-2, 1, len(truth)))))
    samples = draw(basis, spectrum, rng.integers(3, 30), seed)
    with warnings.catch_warnings(action="ignore", category=SparsecovWarning):
        fits = {m: fit_spectrum(samples, m, basis=basis) for m in ("diagonal", *SPECTRA)}
    level = {model: fit.log_likelihood for model, fit in fits.items()}
    assert level["diagonal"] >= level["exponential-floor"] >= level["exponential"] - 1e-5
    if fits["exponential"].parameters["alpha"].value > 0:
        assert level["matern"] >= max(level["exponential"], level["powerlaw"]) - 1e-5


def test_a_floor_that_vanishes_is_reported():
    samples = with_exact_spectrum(SINES, np.exp(-0.02 * SINES.eigenvalues**2))
    with pytest.warns(SparsecovWarning, match="do not determine floor"):
        fit = fit_spectrum(samples, "exponential-floor", basis=SINES, mean=0)
    simpler = fit_spectrum(samples, "exponential", basis=SINES, mean=0)
    assert fit.log_likelihood == pytest.approx(simpler.log_likelihood, abs=1e-6)


def test_a_decay_that_misses_the_variance_is_reported():
    spectrum = (-SINES.eigenvalues) ** -3.0
    with pytest.warns(SparsecovWarning, match="times the samples' variance"):
        fit = fit_spectrum(draw(SINES, spectrum, 200), "exponential", basis=SINES)
    assert fit.variance_ratio == pytest.approx(fit.spectrum.sum() / spectrum.sum(), rel=0.2)


def test_a_maximum_at_the_edge_of_a_decay_s_range_is_an_error():
    samples = draw(SINES, np.exp(SINES.eigenvalues), 9)
    bounded = Decay(lambda e, a: -a[0] * e if a[0] < 0.5 else e * np.nan, [0.1])
    with pytest.raises(ConvergenceError, match="no maximum"):
        fit_spectrum(samples, bounded, basis=SINES)


def labelled(values, lat, lon):
    time = pd.date_range("2000-01-01", periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, ("time", "lat", "lon"))


def test_every_form_of_input_gives_the_same_fit():
    values = draw(SINES, np.exp(0.3 * SINES.eigenvalues), 6).reshape(6, 8, 9).astype(np.float32)
    framed = np.pad(values, ((0, 0), (1, 2), (0, 1)), constant_values=np.nan)
    forms = [
        values,
        np.asfortranarray(values),
        values.astype(">f8"),
        np.ma.masked_invalid(framed),
        framed,
        xr.DataArray(values, dims=("member", "y", "x")).transpose("y", "member", "x"),
    ]
    squares = SINES.transform(values.reshape(6, -1)).var(axis=0, ddof=1)
    for form in forms:
        np.testing.assert_allclose(fit_spectrum(form, "diagonal", basis="sine").spectrum, squares)


def test_grid_decides_basis_and_spacing():
    noise = np.random.default_rng(0).standard_normal((4, 7, 12))
    around = np.arange(12) * 30.0
    globe = fit_spectrum(labelled(noise, np.linspace(90, -90, 7), around), "diagonal")
    assert globe.basis.max_degree == 5
    band = fit_spectrum(labelled(noise, np.arange(-3.0, 4), around), "diagonal")
    assert band.basis.kinds == ("cosine", "fourier")
    region = labelled(noise, np.arange(57.0, 64), np.arange(12.0))
    fit = fit_spectrum(region.transpose("time", "lon", "lat"), "diagonal")
    assert fit.basis.spacing == pytest.approx((111.19 / 2, 111.19), rel=1e-4)
    assert fit.covariance.matvec(region).dims == region.dims
    with pytest.warns(SparsecovWarning, match="steps along lat"):
        fit_spectrum(labelled(noise, np.arange(7.0) ** 2, np.arange(12.0)), "diagonal")


def test_seasons_use_up_degrees_of_freedom():
    noise = np.random.default_rng(0).standard_normal((36, 5, 6))
    field = labelled(
        noise + 9 * np.sin(np.arange(36) * np.pi / 6)[:, None, None], range(5), range(6)
    )
    fit = fit_spectrum(field, "diagonal", deseason=True)
    by_month = noise.reshape(3, 12, -1)
    assert fit.dof == 24
    assert fit.spectrum.sum() == pytest.approx(((by_month - by_month.mean(0)) ** 2).sum() / 24)


def test_land_and_empty_modes_are_refused():
    noise = np.random.default_rng(0).standard_normal((6, 5, 6))
    flat = 288 + noise - noise.mean(axis=(1, 2), keepdims=True)
    for model in "diagonal", "powerlaw":
        with pytest.raises(NoEstimateError, match="spatial mean"):
            fit_spectrum(flat, model)
    noise[:, 2, 3] = 1.0
    with pytest.warns(SparsecovWarning), pytest.raises(InputError, match="1 of 30 cells are land"):
        fit_spectrum(noise)
    noise[:, 2, 3] = np.nan
    with pytest.raises(InputError, match="1 of 30 cells are land"):
        fit_spectrum(noise)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gaussian"}, "model must be"),
        ({"basis": "sphere"}, "both poles"),
        ({"basis": RectangularBasis((6, 5))}, "does not match"),
        ({"max_degree": 3}, "global grid"),
        ({"mean": np.zeros(4)}, "mean must be"),
        ({"mean": 0, "detrend": True}, "excludes"),
        ({"model": Decay(lambda e, a: a[0] * np.log(-e), [1])}, "not finite"),
        ({"model": Decay(lambda e, a: a[0], [1])}, "one value for each"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        fit_spectrum(np.random.default_rng(0).standard_normal((6, 5, 6)), **options)
