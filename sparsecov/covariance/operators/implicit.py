"""Steps of implicit diffusion: C = A⁻ᴹ, with A = W^-½ (W + K) W^-½.

W holds the cells' areas, and K is the finite-volume form of −∇·κ∇ with no flux through coasts.
A is symmetric, and its eigenvalues are at least 1.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft
import scipy.sparse as sp

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov._core import chebyshev
from sparsecov.covariance.operators.lattice import Lattice
from sparsecov.covariance.operators.normalized import Smoother
from sparsecov.linalg.cholesky import Cholesky, SymbolicCholesky
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.panels import Fronts
from sparsecov.linalg.symmetric import LowerPattern
from sparsecov.linalg.threads import thread_count
from sparsecov.parallel.tasks import heartbeat

# A Chebyshev series costs time and memory in proportion to the cells, which a factor does not.
# On small grids, and where the series would be long, the factor is cheaper all the same.
_LEAST_CELLS_FOR_SERIES = 50_000
_LARGEST_EIGENVALUE_FOR_SERIES = 2_000

_analyses: WeakKeyDictionary[Lattice, tuple[SymbolicCholesky, Indices]] = WeakKeyDictionary()


class ImplicitDiffusion(Smoother):
    """`lengths` (2, n) are those of `DiffusionCovariance`."""

    def __init__(self, lattice: Lattice, lengths: Floats, n_steps: int) -> None:
        self._lattice, self._steps = lattice, n_steps
        area = lattice.spacing.prod(axis=0)
        diffusivity = lattice.on_faces(lengths**2) / max(2 * n_steps - 4, 1)
        face, distance = lattice.on_faces(lattice.spacing[::-1]), lattice.on_faces(lattice.spacing)
        conductance = lattice.linked * diffusivity * face / distance
        arriving = np.bincount(lattice.following.ravel(), conductance.ravel(), lattice.size)
        self._center = 1 + (conductance.sum(axis=0) + arriving) / area
        self._sides = -conductance / np.sqrt(area * area[lattice.following])
        # Gershgorin's bound for W⁻¹(W + K), which is similar to A.
        self._top = max(2 * float(self._center.max()) - 1, 2.0)
        self._by_series = (
            lattice.size >= _LEAST_CELLS_FOR_SERIES and self._top <= _LARGEST_EIGENVALUE_FOR_SERIES
        )

    def matvec(self, vectors: Floats) -> Floats:
        if self._by_series:
            return self._series(vectors, self._steps)
        return self._solves(vectors, self._steps)

    def root(self, control: Floats) -> Floats:
        if self._by_series:
            return self._series(control, self._steps / 2)
        started = self._factor.inverse_sqrt(control) if self._steps % 2 else control
        return self._solves(started, self._steps // 2)

    def root_adjoint(self, vectors: Floats) -> Floats:
        if self._by_series:
            return self._series(vectors, self._steps / 2)
        solved = self._solves(vectors, self._steps // 2)
        return self._factor.inverse_sqrt_adjoint(solved) if self._steps % 2 else solved

    def solve(self, vectors: Floats) -> Floats:
        columns = vectors.T
        for _ in range(self._steps):
            columns = self._matrix @ columns
        return columns.T

    def logdet(self) -> float:
        return -self._steps * self._factor.logdet

    def diagonal(self) -> Floats:
        """diag A⁻ᴹ = Σ wₖ diag (A + sₖI)⁻¹, by selected inversion.

        Factoring Aᴹ itself would raise the condition number to the power M.
        """
        symbolic, values = self._lower_triangle()
        on_diagonal = symbolic.pattern.diagonal
        fronts, inverse, total = Fronts(symbolic.tree()), None, np.zeros(self._lattice.size)
        for shift, weight in zip(*partial_fractions(self._steps), strict=True):
            heartbeat()
            values[on_diagonal] = self._center + shift
            inverse = fronts.factor(values).selected_inverse(recycle=inverse)
            total += weight * inverse.values[on_diagonal]
        return total

    @cached_property
    def _matrix(self) -> sp.csr_array:
        neighbors, weights = self._stencil()
        size = self._lattice.size
        columns = np.column_stack([neighbors, np.arange(size, dtype=np.int32)])
        matrix = sp.csr_array((weights.ravel(), columns.ravel(), 5 * np.arange(size + 1)))
        matrix.sum_duplicates()
        return matrix

    def _lower_triangle(self) -> tuple[SymbolicCholesky, Floats]:
        symbolic, places = _analysis(self._lattice)
        values = np.empty(symbolic.pattern.n_entries)
        values[places] = self._sides[self._lattice.linked]
        values[symbolic.pattern.diagonal] = self._center
        return symbolic, values

    @cached_property
    def _factor(self) -> Cholesky:
        symbolic, values = self._lower_triangle()
        return symbolic.factor(values)

    def _solves(self, vectors: Floats, count: int) -> Floats:
        for _ in range(count):
            vectors = self._factor.solve(vectors)
        return vectors

    def _stencil(self) -> tuple[Indices32, Floats]:
        """Each cell's four neighbors, and A's entries there and on the diagonal (n, 5)."""
        lattice = self._lattice
        neighbors = np.repeat(np.arange(lattice.size, dtype=np.int32)[:, None], 4, axis=1)
        weights = np.zeros((lattice.size, 5))
        weights[:, 4] = self._center
        for axis, linked in enumerate(lattice.linked):
            after, sides = lattice.following[axis][linked], self._sides[axis][linked]
            neighbors[linked, axis], weights[linked, axis] = after, sides
            neighbors[after, 2 + axis], weights[after, 2 + axis] = np.flatnonzero(linked), sides
        return neighbors, weights

    @cached_property
    def _centered_stencil(self) -> tuple[Indices32, Floats]:
        """A with its eigenvalues moved from [1, top] to [−1, 1]."""
        neighbors, weights = self._stencil()
        weights[:, 4] -= (self._top + 1) / 2
        weights /= (self._top - 1) / 2
        return neighbors, weights

    def _series(self, vectors: Floats, power: float) -> Floats:
        """A^-power v, to rounding."""
        coefficients, result = _chebyshev_coefficients(power, self._top), np.empty(vectors.shape)
        for vector, row in zip(np.ascontiguousarray(vectors), result, strict=True):
            row[:] = chebyshev.series(*self._centered_stencil, coefficients, vector, thread_count())
        return result


def _analysis(lattice: Lattice) -> tuple[SymbolicCholesky, Indices]:
    """The structure of the factor, which all lengths share, and each face's entry in A."""
    if lattice not in _analyses:
        faces = np.nonzero(lattice.linked)[1], lattice.following[lattice.linked]
        symbolic = SymbolicCholesky(LowerPattern.from_pairs(lattice.size, *faces), ordering="amd")
        require_memory(
            48.0 * symbolic.n_entries,
            f"factoring the diffusion on {lattice.size:,} cells",
            "take a smaller grid, or a recursive filter",
        )
        _analyses[lattice] = symbolic, symbolic.pattern.find(*faces)
    return _analyses[lattice]


def _chebyshev_coefficients(power: float, top: float) -> Floats:
    """Of x^-power on [1, top]. They fall by a factor e in about √top / 2 terms."""
    count = math.ceil(60 * math.sqrt(top))
    nodes = 1 + (top - 1) * np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
    coefficients = scipy.fft.dct(nodes**-power) / count
    coefficients[0] /= 2
    return coefficients[: np.flatnonzero(np.abs(coefficients) > 1e-15)[-1] + 1]


@cache
def partial_fractions(power: int) -> tuple[Floats, Floats]:
    """Shifts s and weights w such that Σ wₖ / (x + sₖ) is within 2e-9 / x of x^-power for x ≥ 1."""
    # Close shifts need few terms, and distant ones keep the weights, and so the rounding, small.
    count, width = power + 3 + power // 3, min(0.015 * power**2, 0.7)
    shifts = width * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    inverse = np.sin(np.linspace(0, np.pi / 2, 200)) ** 2  # 1 / x
    fractions = 1 / (1 + np.outer(inverse, shifts))
    return shifts, np.linalg.lstsq(fractions, inverse ** (power - 1), rcond=1e-15)[0]
