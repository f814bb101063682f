"""What a spectral model needs to know of its modes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices
from sparsecov.covariance.base import rowwise


class Basis(ABC):
    """p real eigenfunctions of the Laplacian at n ≥ p points: the columns of a matrix Y.

    Attributes:
        size, n_modes: n and p.
    """

    size: int
    n_modes: int
    # About the variance that white noise of variance 1 gives each mode.
    _white_power = 1.0
    # The unit of distance, where the grid settled it.
    _unit: str | None = None

    @property
    @abstractmethod
    def eigenvalues(self) -> Floats:
        """Each mode's Laplace eigenvalue λ = -(wavenumber)², shape (p,)."""

    def transform(self, vectors: ArrayLike) -> Floats:
        """Return the coefficients (p,) or (k, p) of vectors (n,) or (k, n)."""
        return rowwise(self._analyze, vectors, self.size)

    def inverse_transform(self, coefficients: ArrayLike) -> Floats:
        """Return the vectors that have these coefficients."""
        return rowwise(self._synthesize, coefficients, self.n_modes)

    @abstractmethod
    def _synthesize(self, coefficients: Floats) -> Floats:
        """Ya."""

    @abstractmethod
    def _project(self, vectors: Floats) -> Floats:
        """Yᵀx."""

    @property
    @abstractmethod
    def _partner(self) -> Indices:
        """The mode that a shift of the field mixes with each mode; they share one variance."""

    @abstractmethod
    def _pointwise_variance(self, spectrum: Floats, remainder: float) -> Floats:
        """The diagonal of Y diag(spectrum) Yᵀ + remainder (I - YY⁺)."""

    @abstractmethod
    def _contents(self) -> dict[str, Any]:
        """What a model file keeps."""

    def _gram_solve(self, coefficients: Floats) -> Floats:
        """(YᵀY)⁻¹a; the identity for an orthonormal basis."""
        return coefficients

    def _gram_logdet(self) -> float:
        return 0.0

    def _analyze(self, vectors: Floats) -> Floats:
        """Y⁺x, the coefficients of least squares."""
        return self._gram_solve(self._project(vectors))

    def _unresolved(self, vectors: Floats) -> Floats:
        """(I - YY⁺)x, which no mode carries."""
        return vectors - self._synthesize(self._analyze(vectors))

    def _sums_of_squares(
        self, chunks: Iterable[Floats], witness: Callable[[Floats], None] | None = None
    ) -> tuple[Floats, float]:
        """Σ (Y⁺x)², shared between partners, and Σ ‖(I - YY⁺)x‖². Chunks may be overwritten.

        `witness` sees each chunk's coefficients, or real numbers that stand for them.
        """
        squares, unresolved = np.zeros(self.n_modes), 0.0
        for chunk in chunks:
            coefficients = self._analyze(chunk)
            if witness:
                witness(coefficients)
            squares += np.einsum("ki,ki->i", coefficients, coefficients)
            if self.n_modes < self.size:
                chunk -= self._synthesize(coefficients)
                unresolved += float(np.vdot(chunk, chunk))
        return (squares + squares[self._partner]) / 2, unresolved


def length_unit(basis: Basis) -> str | None:
    return basis._unit


def basis_name(basis: Basis) -> str:
    return basis._contents()["basis"]
