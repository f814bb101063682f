"""Covariances that are diagonal in spectral space, fitted by maximum likelihood."""

from sparsecov.spectral.covariance import SpectralCovariance
from sparsecov.spectral.decay import Decay
from sparsecov.spectral.fit import fit_spectrum
from sparsecov.spectral.rectangle import RectangularBasis
from sparsecov.spectral.result import SpectralFit
from sparsecov.spectral.sphere import SphericalBasis

__all__ = [
    "Decay",
    "RectangularBasis",
    "SpectralCovariance",
    "SpectralFit",
    "SphericalBasis",
    "fit_spectrum",
]
