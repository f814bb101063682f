"""Real spherical harmonics on the latitude circles of a global grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, finite_array, whole_number
from sparsecov.errors import InputError
from sparsecov.geometry.sphere import EARTH_RADIUS_KM
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import thread_count
from sparsecov.spectral.basis import Basis

# The Legendre recurrence starts from sinᵐθ, whose underflow matters beyond this degree.
_HIGHEST_DEGREE = 1800
_POLE_TOLERANCE = 1e-4


class SphericalBasis(Basis):
    """The (L + 1)² harmonics of degree l ≤ L, orthonormal on the unit sphere.

    Eigenvalues are -l(l + 1) / (6371 km)². A global grid has about twice as many points as
    modes, so coefficients are those of least squares, exact for a field of degree L. Modes run
    through the orders m = 0, 1, ..., L; within each, cosines by degree and then sines.

    Attributes:
        lat: each point's latitude in degrees (n,). The points of a latitude go evenly round its
            circle in the order given. All circles have as many, but a pole may have just one.
        max_degree: L; the highest that the grid resolves, unless given.
    """

    _unit = "km"

    def __init__(self, lat: ArrayLike, *, max_degree: int | None = None) -> None:
        self.lat = finite_array(lat, "lat", ndim=1).copy()
        self.size = len(self.lat)
        circles, self._circle, self._counts = np.unique(
            self.lat, return_inverse=True, return_counts=True
        )
        _require_global(circles)
        poles = np.abs(circles) > 90 - _POLE_TOLERANCE
        n_lon = self._counts[~poles]
        if n_lon.min() != n_lon.max():
            raise InputError(
                "spherical harmonics need whole latitude circles of equally many points, but "
                f"these have from {n_lon.min()} to {n_lon.max()}"
            )
        highest = int(min(len(n_lon) - 1 + poles.any(), (n_lon[0] - 1) // 2, _HIGHEST_DEGREE))
        self.max_degree = highest if max_degree is None else whole_number(max_degree, "max_degree")
        if self.max_degree > highest:
            raise InputError(f"max_degree can be at most {highest} on this grid, not {max_degree}")
        self.n_modes = (self.max_degree + 1) ** 2
        self._white_power = 4 * math.pi / self.size
        self._colatitude = np.radians(90 - np.where(poles, 90 * np.sign(circles), circles))
        self._order = np.argsort(self._circle, kind="stable")

    @cached_property
    def degrees(self) -> Indices:
        """Each mode's l, shape (p,)."""
        top = self.max_degree + 1
        return np.concatenate([np.tile(np.arange(m, top), 2 if m else 1) for m in range(top)])

    @property
    def eigenvalues(self) -> Floats:
        return -(self.degrees * (self.degrees + 1)) / EARTH_RADIUS_KM**2

    @cached_property
    def _partner(self) -> Indices:
        partner = np.arange(self.n_modes)
        for place, _ in self._orders():
            partner[place] = np.roll(partner[place], len(partner[place]) // 2 * (place.start > 0))
        return partner

    def _synthesize(self, coefficients: Floats) -> Floats:
        from ducc0 import sht

        alm = np.zeros((len(coefficients), 1, self.n_modes + self.max_degree + 1))
        alm[:, 0, self._slots] = coefficients / self._slot_scale
        maps = sht.synthesis(alm=alm.view(np.complex128), **self._geometry())
        vectors = np.empty((len(coefficients), self.size))
        vectors[:, self._order] = maps[:, 0]
        return vectors

    def _project(self, vectors: Floats) -> Floats:
        from ducc0 import sht

        maps = np.ascontiguousarray(vectors[:, None, self._order])
        alm = sht.adjoint_synthesis(map=maps, **self._geometry())
        return np.ascontiguousarray(alm[:, 0]).view(np.float64)[:, self._slots] * self._slot_scale

    def _gram_solve(self, coefficients: Floats) -> Floats:
        result = np.empty(coefficients.shape)
        for (place, length), inverse in zip(self._orders(), self._gram[0], strict=True):
            solved = coefficients[:, place].reshape(-1, length) @ inverse
            result[:, place] = solved.reshape(len(result), -1)
        return result

    def _gram_logdet(self) -> float:
        return self._gram[1]

    def _pointwise_variance(self, spectrum: Floats, remainder: float) -> Floats:
        variance = np.full(len(self._counts), remainder)
        for m, (place, length) in enumerate(self._orders()):
            legendre = self._legendre(m)
            leverage = np.einsum("lj,lj->j", self._gram[0][m] @ legendre, legendre)
            variance += (2 if m else 1) * (
                spectrum[place][:length] @ legendre**2 - remainder * leverage
            )
        return variance[self._circle]

    @cached_property
    def _gram(self) -> tuple[list[Floats], float]:
        """The inverse of each order's block of YᵀY, and log det YᵀY. Orders are orthogonal."""
        needed = 8 * (self.max_degree + 1) ** 3 / 3
        require_memory(needed, f"degree {self.max_degree}", "lower max_degree")
        inverses, logdet = [], 0.0
        for m in range(self.max_degree + 1):
            legendre = self._legendre(m)
            values, vectors = scipy.linalg.eigh((legendre * self._counts) @ legendre.T)
            if values[0] < 1e-8 * values[-1]:
                raise InputError(
                    f"these latitudes are too uneven to resolve degree {self.max_degree}; "
                    "lower max_degree"
                )
            inverses.append((vectors / values) @ vectors.T)
            logdet += (2 if m else 1) * float(np.log(values).sum())
        return inverses, logdet

    def _legendre(self, m: int) -> Floats:
        """The normalized Pₗᵐ (L - m + 1, circles), up to a sign that all degrees share."""
        cosine, sine = np.cos(self._colatitude), np.sin(self._colatitude)
        rising = np.prod(1 + 0.5 / np.arange(1, m + 1))
        table = np.zeros((self.max_degree - m + 2, len(cosine)))
        table[1] = math.sqrt(rising / (4 * math.pi)) * sine**m
        previous = 0.0
        for row, degree in enumerate(range(m + 1, self.max_degree + 1), start=2):
            step = math.sqrt((degree**2 - m**2) / (4 * degree**2 - 1))
            table[row] = (cosine * table[row - 1] - previous * table[row - 2]) / step
            previous = step
        table[np.abs(table) < 1e-100] = 0.0  # subnormal products would slow BLAS down
        return table[1:]

    def _orders(self) -> Iterator[tuple[slice, int]]:
        """Where each order's modes stand, and how many degrees it has."""
        stop = 0
        for m in range(self.max_degree + 1):
            length = self.max_degree + 1 - m
            start, stop = stop, stop + length * (2 if m else 1)
            yield slice(start, stop), length

    @cached_property
    def _slots(self) -> Indices:
        """Where each mode stands among the real and imaginary parts of ducc0's coefficients."""
        slots, start = [], 0
        for m, (_, length) in enumerate(self._orders()):
            real = 2 * np.arange(start, start + length)
            slots += [real, real + 1] if m else [real]
            start += length
        return np.concatenate(slots)

    @cached_property
    def _slot_scale(self) -> Floats:
        return np.where(np.arange(self.n_modes) > self.max_degree, math.sqrt(2), 1.0)

    def _geometry(self) -> dict[str, Any]:
        # Partners share a variance, so the first longitude and the direction do not matter.
        return {
            "theta": self._colatitude,
            "nphi": self._counts.astype(np.uintp),
            "phi0": np.zeros(len(self._counts)),
            "ringstart": (np.cumsum(self._counts) - self._counts).astype(np.uintp),
            "lmax": self.max_degree,
            "spin": 0,
            "nthreads": thread_count(),
        }

    def _contents(self) -> dict[str, Any]:
        return {
            "basis": "sphere",
            "max_degree": self.max_degree,
            "point_lat": (("variable",), self.lat),
        }

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> SphericalBasis:
        return cls(contents["point_lat"], max_degree=contents["max_degree"])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_gram"}

    def __repr__(self) -> str:
        return f"SphericalBasis({self.size} points, max_degree={self.max_degree})"


def reaches_poles(circles: Floats) -> bool:
    """Whether ascending latitudes end within about one step of both poles."""
    if len(circles) < 3:
        return False
    return bool(max(circles[0] + 90, 90 - circles[-1]) <= 1.01 * np.median(np.diff(circles)))


def _require_global(circles: Floats) -> None:
    if not reaches_poles(circles) or np.abs(circles).max() > 90 + _POLE_TOLERANCE:
        raise InputError(
            "spherical harmonics need at least three latitudes, from -90 to 90 or to within "
            "one step of each; use a cosine or Fourier basis for a region or a band"
        )
