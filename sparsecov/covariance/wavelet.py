"""A covariance that is diagonal in a wavelet basis, so that its scales may vary with place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, finite_array, whole_number
from sparsecov.covariance.operators.lattice import Lattice, local_mean, positive_array
from sparsecov.covariance.operators.normalized import NormalizedCovariance, Smoother
from sparsecov.covariance.operators.wavelets import WaveletTransform
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.parallel.tasks import heartbeat

# Wavelets of one band do not overlap if they are this many of its steps apart.
_APART = 8
_LANES = 8
# Of the unit variance; cells that repeat each other leave coefficients that are zero.
_LEAST_POWER = 1e-12


class WaveletCovariance(NormalizedCovariance):
    """Σ = S W⁻¹ D W⁻ᵀ S, where the diagonal S gives it the stated variances.

    W is the 9/7 wavelet transform on the grid's mask, and D holds the variances of its
    coefficients. `from_anomalies` estimates them.

    Args:
        grid: with the mask and the wrap.
        power: D (n,). Each coefficient has the place of a variable at its center.
        variance: a number, a vector (n,) or a field on the grid.
    """

    _kind = "wavelet"
    _format_version = 2

    def __init__(
        self,
        grid: Grid,
        power: ArrayLike,
        *,
        variance: ArrayLike = 1.0,
        mean: ArrayLike | None = None,
    ) -> None:
        super().__init__(grid, variance, mean)
        self._restore({"power": power})

    @classmethod
    def from_anomalies(
        cls,
        anomalies: ArrayLike,
        grid: Grid,
        *,
        smoothing: float = 1.0,
        divisor: int | None = None,
        mean: ArrayLike | None = None,
    ) -> Self:
        """Take the variances from the samples, and D from the samples scaled to unit variance.

        Args:
            anomalies: X (N, n), departures from the mean.
            smoothing: the standard deviation of the Gaussian over which D is averaged within each
                band, in steps of that band. 0 averages nothing, and infinity all of the band.
            divisor: N - 1 unless given.
        """
        departures = finite_array(anomalies, "anomalies", ndim=2)
        transform = WaveletTransform(Lattice.of(grid).grid)
        if departures.shape[1] != grid.size:
            raise InputError(f"anomalies must have shape (N, {grid.size}), not {departures.shape}")
        if not isinstance(smoothing, int | float | np.number) or not float(smoothing) >= 0:
            raise InputError(f"smoothing must be a number that is not negative, not {smoothing!r}")
        divisor = len(departures) - 1 if divisor is None else divisor
        whole_number(divisor, "the divisor (N - 1 unless given)", minimum=1)
        squares = np.einsum("ki,ki->i", departures, departures)
        if count := np.count_nonzero(squares == 0):
            raise InputError(f"{count} variables have no variance; leave them out")
        scaled = departures / np.sqrt(squares)
        # D must describe the samples without all of S, which is known only once D is.
        first = _DiagonalInWavelets(transform, _power(transform, scaled, smoothing))
        power = _power(transform, scaled * np.sqrt(first.diagonal()), smoothing)
        return cls(grid, power, variance=squares / divisor, mean=mean)

    def _smoother(self) -> Smoother:
        return _DiagonalInWavelets(WaveletTransform(self._lattice.grid), self._power)

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"power": (("variable",), self._power)}

    def _restore(self, contents: Mapping[str, Any]) -> None:
        self._power = positive_array(contents["power"], "power", (self.size,)).copy()


class _DiagonalInWavelets(Smoother):
    """R = W⁻¹ D^½."""

    def __init__(self, transform: WaveletTransform, power: Floats) -> None:
        self._transform, self._spread = transform, np.sqrt(power)[:, None]

    def root(self, control: Floats) -> Floats:
        return _by_columns(control, lambda z: self._transform.apply(self._spread * z, inverse=True))

    def root_adjoint(self, vectors: Floats) -> Floats:
        apply = self._transform.apply
        return _by_columns(
            vectors, lambda v: self._spread * apply(v, inverse=True, transposed=True)
        )

    def solve(self, vectors: Floats) -> Floats:
        apply, power = self._transform.apply, self._spread**2
        return _by_columns(vectors, lambda v: apply(apply(v) / power, transposed=True))

    def logdet(self) -> float:
        return 2 * (float(np.log(self._spread).sum()) - self._transform.logdet)

    def diagonal(self) -> Floats:
        """The sum of the squared wavelets. Those that do not overlap share a transform."""
        total = np.zeros(size := len(self._spread))
        work = np.empty(size * _LANES)
        for band in self._transform.bands:
            heartbeat()
            present = band.variable >= 0
            rows, columns = map(_colors, present.shape)
            _, color = np.unique(
                (2 * _APART * rows[:, None] + columns)[present], return_inverse=True
            )
            for first in range(0, color.max() + 1, _LANES):
                chosen = (color >= first) & (color < first + _LANES)
                variable, lane = band.variable[present][chosen], color[chosen] - first
                wavelets = work[: size * (lane.max() + 1)].reshape(size, -1)
                wavelets[:] = 0
                wavelets[variable, lane] = self._spread[variable, 0]
                self._transform.apply(wavelets, inverse=True, n_steps=band.n_steps)
                total += np.einsum("ik,ik->i", wavelets, wavelets)
        return total


def _power(transform: WaveletTransform, samples: Floats, smoothing: float) -> Floats:
    """Each coefficient's sum of squares, averaged within its band."""
    coefficients = _by_columns(samples, transform.apply)
    power = np.einsum("ki,ki->i", coefficients, coefficients)
    for band in transform.bands:
        present = band.variable >= 0
        averaged = local_mean(power[band.variable], present, smoothing, transform.periodic)
        power[band.variable[present]] = averaged[present]
    return np.maximum(power, _LEAST_POWER)


def _colors(count: int) -> Indices:
    """Colors for the places on a ring, with those of one color at least `_APART` apart."""
    runs = max(count // _APART, 1)
    return np.concatenate([np.arange(len(run)) for run in np.array_split(range(count), runs)])


def _by_columns(vectors: Floats, operation: Callable[[Floats], Floats]) -> Floats:
    """Hand `operation` a few vectors at a time, as columns that it may overwrite."""
    result = np.empty(vectors.shape)
    for first in range(0, len(vectors), _LANES):
        part = slice(first, first + _LANES)
        result[part] = operation(np.array(vectors[part].T, order="C")).T
    return result
