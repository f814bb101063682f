import numpy as np
import pytest
import scipy.linalg
from scipy.special import factorial, lpmv
from support import check_covariance

import sparsecov
from sparsecov.errors import InputError
from sparsecov.spectral import RectangularBasis, SpectralCovariance, SphericalBasis

KINDS = ("sine", "cosine", "fourier")


def axis_modes(kind, n, step):
    """Complex or real modes by columns, and their wavenumbers, from the textbook formulas."""
    j = np.arange(n)[:, None]
    if kind == "sine":
        k = np.pi * np.arange(1, n + 1) / ((n + 1) * step)
        modes = np.sin(k * (j + 1) * step)
    elif kind == "cosine":
        k = np.pi * np.arange(n) / (n * step)
        modes = np.cos(k * (j + 0.5) * step)
    else:
        k = 2 * np.pi * np.fft.fftfreq(n, step)
        modes = np.exp(1j * k * j * step)
    return modes / np.linalg.norm(modes, axis=0), k


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", KINDS)
@pytest.mark.parametrize("shape", [(4, 5), (3, 6), (1, 2)])
def test_rectangle_matches_explicit_modes(first, second, shape):
    (rows, ky), (columns, kx) = axis_modes(first, shape[0], 2.0), axis_modes(second, shape[1], 0.7)
    eigenvalues = -np.add.outer(ky**2, kx**2).ravel()
    modes = np.kron(rows, columns)
    dense = ((modes * 3 * np.exp(0.2 * eigenvalues)) @ modes.conj().T).real
    basis = RectangularBasis(shape, (first, second), spacing=(2.0, 0.7))
    np.testing.assert_allclose(basis.eigenvalues, eigenvalues, rtol=1e-13)
    log_spectrum = np.log(3) + 0.2 * basis.eigenvalues
    check_covariance(SpectralCovariance(basis, log_spectrum=log_spectrum), dense)

    samples = np.random.default_rng(0).standard_normal((3, basis.size))
    squares, _ = basis._sums_of_squares([samples[:1].copy(), samples[1:].copy()])
    np.testing.assert_allclose(squares, (np.abs(samples @ modes.conj()) ** 2).sum(0), rtol=1e-10)
    np.testing.assert_allclose(basis.inverse_transform(basis.transform(samples)), samples)


def test_fourier_basis_diagonalizes_a_tilted_stationary_covariance():
    kernel = np.zeros((5, 6))
    kernel[0, 0], kernel[1, 1], kernel[-1, -1] = 1.0, 0.4, 0.4
    dense = np.array([np.roll(kernel, shift, (0, 1)).ravel() for shift in np.ndindex(5, 6)])
    log_spectrum = np.log(np.fft.fft2(kernel).real).ravel()
    basis = RectangularBasis((5, 6), "fourier")
    check_covariance(SpectralCovariance(basis, log_spectrum=log_spectrum), dense)


def harmonics(lat, lon, top):
    columns, degrees = [], []
    for m in range(top + 1):
        for wave in (np.cos, np.sin) if m else (np.cos,):
            for n in range(m, top + 1):
                norm = (2 * n + 1) / (4 * np.pi) * factorial(n - m) / factorial(n + m)
                legendre = lpmv(m, n, np.sin(np.radians(lat)))
                columns.append(np.sqrt(norm * (2 if m else 1)) * legendre * wave(m * lon))
                degrees.append(n)
    return np.array(columns).T, np.array(degrees)


@pytest.mark.parametrize(
    ("circles", "n_lon", "top"),
    [
        (np.linspace(90, -90, 7), 12, 5),
        (np.linspace(-75, 75, 6), 11, 5),
        (np.linspace(-60, 60, 5), 12, 4),
        (np.degrees(np.arcsin(np.polynomial.legendre.leggauss(5)[0])), 8, 3),
    ],
)
@pytest.mark.parametrize("longitude_first", [False, True])
def test_sphere_matches_explicit_harmonics(circles, n_lon, top, longitude_first):
    meridians = 0.3 - 2 * np.pi * np.arange(n_lon) / n_lon
    indexing = "xy" if longitude_first else "ij"
    lat, lon = (axis.ravel() for axis in np.meshgrid(circles, meridians, indexing=indexing))
    basis = SphericalBasis(lat)
    assert basis.max_degree == top
    modes, degrees = harmonics(lat, lon, top)
    np.testing.assert_allclose(basis.eigenvalues, -degrees * (degrees + 1) / 6371.0**2)
    spectrum = np.random.default_rng(0).uniform(0.5, 2, basis.n_modes)
    spectrum += spectrum[basis._partner]
    rest = scipy.linalg.null_space(modes.T)
    dense = (modes * spectrum) @ modes.T + 0.03 * rest @ rest.T
    covariance = SpectralCovariance(basis, log_spectrum=np.log(spectrum), remainder=0.03)
    check_covariance(covariance, dense)


def test_sphere_is_exact_at_high_degree_and_with_single_poles():
    lat = np.concatenate([[90], np.repeat(np.arange(88, -89, -2.0), 180), [-90]])
    basis = SphericalBasis(lat)
    coefficients = np.random.default_rng(0).standard_normal(90**2)
    back = basis.transform(basis.inverse_transform(coefficients))
    np.testing.assert_allclose(back, coefficients, atol=1e-10)


@pytest.mark.parametrize(
    ("basis", "remainder"),
    [
        (RectangularBasis((3, 4), ("sine", "fourier"), spacing=(2, 3)), 0.0),
        (RectangularBasis((5,), "cosine"), 0.0),
        (SphericalBasis(np.repeat([-60, 0, 60], 6), max_degree=1), 0.1),
    ],
)
def test_model_file_round_trip(tmp_path, basis, remainder):
    covariance = SpectralCovariance(basis, log_spectrum=basis.eigenvalues, remainder=remainder)
    sparsecov.save(covariance, tmp_path / "model.nc")
    check_covariance(sparsecov.load(tmp_path / "model.nc"), covariance.matvec(np.eye(basis.size)))


def test_spectrum_beyond_floating_point_keeps_its_determinant_and_refuses_an_inverse():
    basis = RectangularBasis((6,))
    covariance = SpectralCovariance(basis, log_spectrum=300 * basis.eigenvalues)
    assert covariance.logdet() == pytest.approx(-300 * np.sum((np.pi * np.arange(6) / 6) ** 2))
    np.testing.assert_allclose(covariance.matvec(np.ones(6)), 1)
    with pytest.raises(InputError, match="beyond floating point"):
        covariance.solve(np.ones(6))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RectangularBasis((3, 4), "wavelet"), "sine, cosine, fourier"),
        (lambda: RectangularBasis((3, 4), spacing=(1, 0)), "spacing"),
        (lambda: RectangularBasis(3), "shape"),
        (lambda: SphericalBasis(np.repeat([0, 10, 20], 8)), "band"),
        (lambda: SphericalBasis(np.repeat([-60, 0, 60], [8, 7, 8])), "whole latitude circles"),
        (lambda: SphericalBasis(np.repeat([-60, 0, 60], 8), max_degree=3), "at most 2"),
        (lambda: SpectralCovariance(RectangularBasis([3]), log_spectrum=[0, 1]), "3 variances"),
        (
            lambda: SpectralCovariance(RectangularBasis([3], "fourier"), log_spectrum=[0, 1, 2]),
            "same variance",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
