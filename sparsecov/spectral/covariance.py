"""A covariance that is diagonal in spectral space."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.spectral.basis import Basis
from sparsecov.spectral.rectangle import RectangularBasis
from sparsecov.spectral.sphere import SphericalBasis

_LARGEST_LOG = 700.0


class SpectralCovariance(Covariance):
    """Σ = Y D Yᵀ + τ (I - YY⁺) for the modes Y of a basis, applied by fast transforms.

    On a rectangle Y is square and the second term vanishes. On the sphere it is white noise in
    the directions that no harmonic reaches, so that Σ is a density of all n grid values.

    Attributes:
        basis: a `RectangularBasis` or a `SphericalBasis`.
        log_spectrum: the logarithms of the diagonal of D, shape (p,). The cosine and the sine
            of one wave must have the same.
        remainder: τ; positive if the basis has fewer modes than points, and else zero.
    """

    _kind = "spectral"

    def __init__(
        self,
        basis: Basis,
        *,
        log_spectrum: ArrayLike,
        remainder: float = 0.0,
        mean: ArrayLike | None = None,
        grid: Grid | None = None,
    ) -> None:
        if not isinstance(basis, Basis):
            raise InputError(f"expected a RectangularBasis or a SphericalBasis, not {basis!r}")
        self.basis = basis
        self.log_spectrum = finite_array(log_spectrum, "log_spectrum").copy()
        if self.log_spectrum.shape != (basis.n_modes,) or self.log_spectrum.max() > _LARGEST_LOG:
            raise InputError(
                f"log_spectrum must hold the logarithms of {basis.n_modes} variances, one a "
                f"mode, but it has shape {self.log_spectrum.shape} or a value over {_LARGEST_LOG:g}"
            )
        if np.abs(self.log_spectrum - self.log_spectrum[basis._partner]).max() > 1e-9:
            raise InputError(
                "the cosine and the sine of one wave must have the same variance; make the "
                "spectrum a function of basis.eigenvalues, or even in the wavenumber"
            )
        self.remainder = float(finite_array(remainder, "remainder", ndim=0))
        self._n_unresolved = basis.size - basis.n_modes
        if self.remainder < 0 or (self.remainder > 0) != (self._n_unresolved > 0):
            raise InputError(
                f"the basis has {basis.n_modes} modes for {basis.size} points, so remainder "
                f"must be {'positive' if self._n_unresolved else 'zero'}, not {remainder}"
            )
        super().__init__(basis.size, mean=mean, grid=grid)

    @property
    def spectrum(self) -> Floats:
        """The variance of each mode, shape (p,)."""
        return np.exp(self.log_spectrum)

    @property
    def control_size(self) -> int:
        """The number of columns of U: the p modes, and n more if there is a remainder."""
        return self.basis.n_modes + (self.size if self.remainder else 0)

    def diagonal(self) -> Floats:
        return self.basis._pointwise_variance(self.spectrum, self.remainder)

    def logdet(self) -> float:
        rest = self._n_unresolved * np.log(self.remainder) if self.remainder else 0.0
        return float(self.log_spectrum.sum() + self.basis._gram_logdet() + rest)

    @cached_property
    def _amplitude(self) -> Floats:
        return np.exp(self.log_spectrum / 2)

    @cached_property
    def _precision(self) -> Floats:
        if self.log_spectrum.min() < -_LARGEST_LOG:
            raise InputError(
                f"the spectrum falls to exp({self.log_spectrum.min():.0f}), and its inverse is "
                "beyond floating point; work through `sqrt`, or use a model with a floor"
            )
        return np.exp(-self.log_spectrum)

    def _matvec(self, vectors: Floats) -> Floats:
        projections = self.basis._project(vectors)
        coefficients = projections * self._amplitude**2
        if not self.remainder:
            return self.basis._synthesize(coefficients)
        coefficients -= self.remainder * self.basis._gram_solve(projections)
        return self.basis._synthesize(coefficients) + self.remainder * vectors

    def _solve(self, vectors: Floats) -> Floats:
        coefficients = self.basis._analyze(vectors)
        result = self.basis._synthesize(self.basis._gram_solve(coefficients * self._precision))
        if self.remainder:
            # Projected twice, since 1/τ would magnify what rounding leaves of the modes.
            unresolved = self.basis._unresolved(vectors - self.basis._synthesize(coefficients))
            result += unresolved / self.remainder
        return result

    def _sqrt(self, control: Floats) -> Floats:
        modes, noise = np.split(control, [self.basis.n_modes], axis=1)
        result = self.basis._synthesize(modes * self._amplitude)
        if self.remainder:
            result += np.sqrt(self.remainder) * self.basis._unresolved(noise)
        return result

    def _sqrt_adjoint(self, vectors: Floats) -> Floats:
        modes = self.basis._project(vectors) * self._amplitude
        if not self.remainder:
            return modes
        return np.hstack([modes, np.sqrt(self.remainder) * self.basis._unresolved(vectors)])

    def _log_density(self, samples: Floats) -> Floats:
        # Sums of squares in spectral space, since xᵀ(Σ⁻¹x) cancels badly for a steep spectrum.
        departures = samples - self.mean
        coefficients = self.basis._analyze(departures)
        distances = coefficients**2 @ self._precision
        if self.remainder:
            unresolved = departures - self.basis._synthesize(coefficients)
            distances += np.einsum("ki,ki->k", unresolved, unresolved) / self.remainder
        return -0.5 * (self.size * np.log(2 * np.pi) + self.logdet() + distances)

    def _contents(self) -> dict[str, Any]:
        spectrum = {"log_spectrum": (("mode",), self.log_spectrum), "remainder": self.remainder}
        return {**self.basis._contents(), **spectrum}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Self:
        on_sphere = str(contents["basis"]) == "sphere"
        basis = (SphericalBasis if on_sphere else RectangularBasis)._from_contents(contents)
        return cls(basis, log_spectrum=contents["log_spectrum"], remainder=contents["remainder"])

    def __repr__(self) -> str:
        return f"SpectralCovariance({self.basis})"
