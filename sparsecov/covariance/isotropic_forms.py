"""Three exact ways to apply an isotropic correlation matrix C and a square root of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sparsecov._arrays import Floats, Indices
from sparsecov.covariance.correlation import Correlation
from sparsecov.errors import InputError
from sparsecov.geometry.sphere import cartesian_km
from sparsecov.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.symmetric import LowerPattern

_BLOCK_ENTRIES = 2**21
# A dense C of at most this size is kept.
KEPT_SIZE = 3000
# A pivot this small has lost nearly all its digits, and so has any solve that uses it.
_SMALLEST_PIVOT = 1e-13


def singular() -> InputError:
    return InputError(
        "this isotropic covariance is singular to working precision, since some of its points "
        "coincide or lie much closer than its length scale, so it has no inverse or determinant; "
        "use matvec, sqrt or an analysis in observation space, or thin the points"
    )


def pairs_within(positions: Floats, reach_km: float, bytes_each: int) -> LowerPattern:
    """The pairs of points within `reach_km`, if there is memory for so many."""
    tree = KDTree(positions)
    probes = positions[:: max(1, len(positions) // 500)]
    count = len(positions) * tree.query_ball_point(probes, reach_km, return_length=True).mean() / 2
    require_memory(
        count * bytes_each,
        f"the correlation of about {count:.3g} pairs of points within {reach_km:.4g} km",
        "shorten the correlation's support or thin the points",
    )
    pairs = tree.query_pairs(reach_km, output_type="ndarray")
    return LowerPattern.from_pairs(len(positions), pairs[:, 0], pairs[:, 1])


def pair_distances(positions: Floats, rows: Indices, columns: Indices) -> Floats:
    squares = np.zeros(len(rows))
    for axis in np.ascontiguousarray(positions.T):
        squares += (axis[rows] - axis[columns]) ** 2
    return np.sqrt(squares, out=squares)


class DenseForm:
    """Products build C a block at a time; only a factor needs it whole."""

    def __init__(self, correlation: Correlation, nugget: float, positions: Floats) -> None:
        self._correlation, self._nugget, self._positions = correlation, nugget, positions
        self.control_size = len(positions)

    def matvec(self, vectors: Floats) -> Floats:
        size = len(self._positions)
        if size <= KEPT_SIZE:
            return vectors @ self._kept
        # Interpolation weights touch few points, and the other rows of C are not needed.
        used = np.flatnonzero(vectors.any(axis=0))
        result = np.zeros(vectors.shape)
        step = max(1, _BLOCK_ENTRIES // size)
        for start in range(0, len(used), step):
            rows = used[start : start + step]
            result += vectors[:, rows] @ self._rows(rows)
        return result

    def root(self, control: Floats) -> Floats:
        lower, order, _ = self._pivoted
        return (control @ lower.T)[:, np.argsort(order)]

    def root_adjoint(self, vectors: Floats) -> Floats:
        lower, order, _ = self._pivoted
        return vectors[:, order] @ lower

    def solve(self, vectors: Floats) -> Floats:
        lower, order = self._definite()
        solved = scipy.linalg.cho_solve((lower, True), vectors[:, order].T, check_finite=False)
        return solved.T[:, np.argsort(order)]

    def logdet(self) -> float:
        return 2 * float(np.log(self._definite()[0].diagonal()).sum())

    def _rows(self, rows: Indices | slice) -> Floats:
        values = self._correlation(cdist(self._positions[rows], self._positions))
        values[np.arange(len(values)), np.arange(len(self._positions))[rows]] += self._nugget
        return values

    @cached_property
    def _kept(self) -> Floats:
        return self._rows(slice(None))

    @cached_property
    def _pivoted(self) -> tuple[Floats, Indices, int]:
        """Cholesky with pivoting, which gives a square root of a semidefinite C too."""
        size = len(self._positions)
        require_memory(
            9.0 * size**2,
            f"the factor of a dense covariance of {size} points",
            "use a compactly supported correlation such as gaspari-cohn",
        )
        matrix = np.empty((size, size))
        step = max(1, _BLOCK_ENTRIES // size)
        for start in range(0, size, step):
            matrix[start : start + step] = self._rows(slice(start, start + step))
        lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
            matrix.T, tol=_SMALLEST_PIVOT, lower=True, overwrite_a=True
        )
        for column in range(size):
            lower[: column if column < rank else size, column] = 0
        return lower, pivots - 1, rank

    def _definite(self) -> tuple[Floats, Indices]:
        lower, order, rank = self._pivoted
        if rank < len(order):
            raise singular()
        return lower, order


class SparseForm:
    """A compactly supported C. Points that coincide, as in a pole row, are factored as one."""

    def __init__(self, correlation: Correlation, nugget: float, positions: Floats) -> None:
        _, first, place = np.unique(
            positions.round(6) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        if nugget:
            first = place = np.arange(len(positions))
        self._correlation, self._nugget, self._places = correlation, nugget, positions[first]
        self.control_size, size = len(first), len(positions)
        self._spread = sp.csr_array((np.ones(size), (np.arange(size), place.ravel())))

    def matrix(self) -> sp.csc_array:
        return sp.csc_array(self._spread @ self._matrix @ self._spread.T)

    def matvec(self, vectors: Floats) -> Floats:
        return (self._spread @ (self._matrix @ (self._spread.T @ vectors.T))).T

    def root(self, control: Floats) -> Floats:
        return (self._spread[:, self._factor.symbolic.order] @ (self._factor.lower @ control.T)).T

    def root_adjoint(self, vectors: Floats) -> Floats:
        gathered = (self._spread.T @ vectors.T)[self._factor.symbolic.order]
        return (self._factor.lower.T @ gathered).T

    def solve(self, vectors: Floats) -> Floats:
        return (self._spread @ self._definite().solve(vectors @ self._spread).T).T

    def logdet(self) -> float:
        return self._definite().logdet

    @cached_property
    def _matrix(self) -> sp.csc_array:
        pattern = pairs_within(self._places, self._correlation.reach_km, 150)
        distance = pair_distances(self._places, pattern.rows, pattern.columns)
        values = self._correlation(distance)
        values[pattern.diagonal] += self._nugget
        return pattern.matrix(values)

    @cached_property
    def _factor(self) -> Cholesky:
        try:
            return Cholesky.of(self._matrix)
        except NotPositiveDefiniteError:
            raise InputError(
                "some points lie so close together that the sparse covariance cannot be "
                "factored; merge or thin them"
            ) from None

    def _definite(self) -> Cholesky:
        if self.control_size < self._spread.shape[0]:
            raise singular()
        return self._factor


class ZonalForm:
    """Points on evenly spaced meridians, masked or not.

    C between two whole latitude circles is circulant, so a Fourier transform in longitude
    leaves one small real matrix between latitudes for each wavenumber.
    """

    def __init__(
        self, correlation: Correlation, nugget: float, lats: Floats, n_lon: int, cell: Indices
    ) -> None:
        self._nugget = nugget
        self._correlation, self._lats, self._n_lon = correlation, lats, n_lon
        self.control_size = len(lats) * n_lon
        self._pick = sp.csr_array(
            (np.ones(len(cell)), (np.arange(len(cell)), cell)), (len(cell), self.control_size)
        )

    @classmethod
    def of(
        cls, correlation: Correlation, nugget: float, lat: Floats, lon: Floats
    ) -> ZonalForm | None:
        """The form for these points, if they have it and it saves work."""
        lats, row = np.unique(lat, return_inverse=True)
        east = (lon - lon[0]) % 360
        gaps = np.diff(np.unique(east.round(8)))
        if len(lat) < 1000 or len(gaps) == 0:
            return None
        n_lon = round(360 / gaps.min())
        column = np.rint(east * n_lon / 360)
        if np.abs(column * 360 / n_lon - east).max() > 1e-8:
            return None
        if len(lats) ** 2 * n_lon > min(len(lat) ** 2 / 4, 2.5e8):
            return None
        cell = row * n_lon + column.astype(np.int64) % n_lon
        if nugget and len(np.unique(cell)) < len(cell):
            return None
        return cls(correlation, nugget, lats, n_lon, cell)

    def matvec(self, vectors: Floats) -> Floats:
        return self._through(self._spectrum, vectors, self._pick, self._pick)

    def root(self, control: Floats) -> Floats:
        return self._through(self._root, control, None, self._pick)

    def root_adjoint(self, vectors: Floats) -> Floats:
        return self._through(self._root, vectors, self._pick, None)

    @cached_property
    def _spectrum(self) -> Floats:
        circles = cartesian_km(self._lats[:, None], np.arange(self._n_lon) * 360 / self._n_lon)
        spectrum = np.empty((self._n_lon // 2 + 1, len(self._lats), len(self._lats)))
        for row, start in enumerate(circles[:, 0]):
            values = self._correlation(np.linalg.norm(circles - start, axis=-1))
            values[row, 0] += self._nugget
            spectrum[:, row] = scipy.fft.rfft(values).real.T
        return spectrum

    @cached_property
    def _root(self) -> Floats:
        """The symmetric square root, which is its own adjoint."""
        root = np.empty_like(self._spectrum)
        for wavenumber, matrix in enumerate(self._spectrum):
            values, vectors = np.linalg.eigh(matrix)
            root[wavenumber] = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return root

    def _through(
        self, blocks: Floats, vectors: Floats, enter: sp.csr_array, leave: sp.csr_array
    ) -> Floats:
        result = np.empty((len(vectors), self.control_size if leave is None else leave.shape[0]))
        step = max(1, _BLOCK_ENTRIES // self.control_size)
        for start in range(0, len(vectors), step):
            part = vectors[start : start + step].T
            whole = part if enter is None else enter.T @ part
            waves = scipy.fft.rfft(whole.reshape(len(self._lats), self._n_lon, -1), axis=1)
            # The blocks are real, so they act on real and imaginary parts as on columns.
            columns = np.ascontiguousarray(waves.transpose(1, 0, 2)).view(np.float64)
            waves = (blocks @ columns).view(np.complex128).transpose(1, 0, 2)
            whole = scipy.fft.irfft(waves, self._n_lon, axis=1).reshape(self.control_size, -1)
            result[start : start + step] = (whole if leave is None else leave @ whole).T
        return result
