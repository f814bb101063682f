"""Isotropic correlation functions of chordal distance (Dee and da Silva 1999, appendix A).

A shape is a function (q, k) of q = r/L. With D = (1/q) d/dq it returns ρ for k = 0, and
q^(2k-2) Dᵏρ for k = 1, 2, 3. These stay finite at q = 0, and they are all that the covariances
of gradients and the derivatives with respect to L need.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import gamma, kv

from sparsecov._arrays import Floats, positive_number
from sparsecov.errors import InputError

CORRELATIONS = ("powerlaw", "gaspari-cohn", "windowed-powerlaw", "gaussian", "soar", "matern")
# Gaspari and Cohn's function vanishes beyond this many length scales (eqs. A6, A7).
SUPPORT_PER_LENGTH = 2 * math.sqrt(10 / 3)

# Coefficients of z⁻¹, z⁰, ..., z⁵ in eq. A5.
_INNER = np.array([0, 1, 0, -5 / 3, 5 / 8, 1 / 2, -1 / 4])
_OUTER = np.array([-2 / 3, 4, -5, 5 / 3, 5 / 8, -1 / 2, 1 / 12])


@dataclass(frozen=True)
class Correlation:
    """ρ(r) for distances r in km, positive definite in three dimensions and so on the sphere.

    Attributes:
        name: "powerlaw", "gaspari-cohn", "windowed-powerlaw", "gaussian", "soar" (second-order
            autoregressive) or "matern".
        length_km: L, with ρ''(0) = -1/L². A Matérn function of smoothness at most 1 has no
            second derivative; its argument is r/L.
        support_km: where the windowed power law reaches zero; more than 3.652 L.
        smoothness: the Matérn ν, from 0.1 to 20; 2.5 unless given.
    """

    name: str
    length_km: float
    _: KW_ONLY
    support_km: float | None = None
    smoothness: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in CORRELATIONS:
            raise InputError(
                f"there is no correlation {self.name!r}; choose from {', '.join(CORRELATIONS)}"
            )
        if self.name == "matern" and self.smoothness is None:
            object.__setattr__(self, "smoothness", 2.5)
        for option, owner in ("support_km", "windowed-powerlaw"), ("smoothness", "matern"):
            if self.name == owner:
                self._require_positive(option)
            elif getattr(self, option) is not None:
                raise InputError(f"{option} belongs to the {owner} correlation, not {self.name}")
        self._require_positive("length_km")
        if self.smoothness is not None and not 0.1 <= self.smoothness <= 20:
            raise InputError(
                f"smoothness must lie from 0.1 to 20, not {self.smoothness:g}; the limit of "
                "great smoothness is the gaussian correlation"
            )
        if self.support_km is not None and self.support_km <= SUPPORT_PER_LENGTH * self.length_km:
            raise InputError(
                f"a window of {self.support_km:g} km allows length scales below "
                f"{self.support_km / SUPPORT_PER_LENGTH:.4g} km, not {self.length_km:g}; "
                "raise support_km"
            )

    def __call__(self, distance_km: ArrayLike) -> Floats:
        """Return ρ at chordal distances of any shape."""
        distance = np.abs(np.asarray(distance_km, dtype=np.float64))
        flat = distance.reshape(-1)
        value = self._shape(flat / self._inner_length, 0)
        if self.support_km is not None:
            value *= self._window(flat, 0)
        return value.reshape(distance.shape)

    @property
    def reach_km(self) -> float:
        """The distance beyond which ρ is exactly zero, or infinity."""
        if self.name == "gaspari-cohn":
            return SUPPORT_PER_LENGTH * self.length_km
        return self.support_km or math.inf

    @property
    def differentiable(self) -> bool:
        """Whether ρ''(0) exists, so that a field with this correlation has a gradient."""
        return self.smoothness is None or self.smoothness > 1

    def _length_slope(self, distance: Floats) -> Floats:
        """∂ρ/∂L."""
        q = distance / self._inner_length
        slope = self._shape(q, 1)
        slope *= q
        slope *= q
        slope *= -self._stretch
        if self.support_km is not None:
            slope *= self._window(distance, 0)
        return slope

    def _gradient_terms(self, distance: Floats, *, slope: bool = False) -> tuple[Floats, Floats]:
        """(A, B), or their derivatives in L, for the gradients of a field of unit variance.

        Its derivatives along a and b, at points that a unit vector e joins, have covariance
        A a·b + B (a·e)(b·e). So A = -ρ'/r and A + B = -ρ''.
        """
        length = self._inner_length
        q = distance / length
        first, second = self._shape(q, 1) / length**2, self._shape(q, 2) / length**2
        if slope:
            value = -self._stretch * distance**2 * first
            first, second = (
                -self._stretch * (2 * first + second),
                -self._stretch * (4 * second + self._shape(q, 3) / length**2),
            )
        if self.support_km is None:
            return -first, -second
        if not slope:
            value = self._shape(q, 0)
        w0, w1, w2 = (self._window(distance, order) for order in range(3))
        return -(first * w0 + value * w1), -(
            second * w0 + 2 * distance**2 * first * w1 + value * w2
        )

    @property
    def _inner_length(self) -> float:
        """L, or under a window the power law's own L₁ (eq. A11)."""
        if self.support_km is None:
            return self.length_km
        return self.length_km / math.sqrt(
            1 - (SUPPORT_PER_LENGTH * self.length_km / self.support_km) ** 2
        )

    @property
    def _stretch(self) -> float:
        """d log L₁ / dL."""
        return self._inner_length**2 / self.length_km**3

    def _window(self, distance: Floats, order: int) -> Floats:
        length = self.reach_km / SUPPORT_PER_LENGTH
        return _gaspari_cohn(distance / length, order) / (length**2 if order else 1)

    def _shape(self, q: Floats, order: int) -> Floats:
        if self.smoothness is not None:
            return _matern(q, order, self.smoothness)
        return _SHAPES[self.name](q, order)

    def _require_positive(self, option: str) -> None:
        try:
            number = positive_number(given := getattr(self, option), option)
        except InputError:
            raise InputError(
                f"the {self.name} correlation needs a positive, finite {option}, not {given!r}"
            ) from None
        object.__setattr__(self, option, number)

    def _contents(self) -> dict[str, Any]:
        """The numbers and strings that a model file keeps."""
        options = {"support_km": self.support_km, "smoothness": self.smoothness}
        given = {key: value for key, value in options.items() if value is not None}
        return {"correlation": self.name, "length_km": self.length_km, **given}

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any]) -> Correlation:
        return cls(
            contents["correlation"],
            contents["length_km"],
            support_km=contents.get("support_km"),
            smoothness=contents.get("smoothness"),
        )

    def __repr__(self) -> str:
        numbers = [f"{key}={value:.6g}" for key, value in list(self._contents().items())[1:]]
        return f"Correlation({self.name!r}, {', '.join(numbers)})"


def _powerlaw(q: Floats, order: int) -> Floats:
    value = q * q
    value += 2
    np.divide(2, value, out=value)
    if order == 0:
        return value
    if order == 1:
        value *= value
        return np.negative(value, out=value)
    return (-1) ** order * math.factorial(order) * value**2 * (q * q * value) ** (order - 1)


def _decay(exponent: Floats) -> Floats:
    """exp(-x), cut to zero before its products become subnormal and slow BLAS down."""
    return np.exp(-exponent, out=np.zeros_like(exponent), where=exponent < 150)


def _gaussian(q: Floats, order: int) -> Floats:
    value = _decay(q * q / 2)
    return value if order == 0 else -value * (-q * q) ** (order - 1)


def _soar(q: Floats, order: int) -> Floats:
    if order == 1:
        return -_decay(q)
    return _decay(q) * (1 + q if order == 0 else q if order == 2 else -q * (1 + q))


def _gaspari_cohn(q: Floats, order: int) -> Floats:
    z = q * (2 / SUPPORT_PER_LENGTH)
    powers = np.arange(-1, 6)
    factors = np.prod([powers - 2 * step for step in range(order)], axis=0)
    result = np.zeros_like(z)
    near, far = z <= 1, (z > 1) & (z < 2)
    # Derivatives lower every power by two, and the inner terms that would be singular vanish.
    result[near] = polyval(z[near], (_INNER * factors)[3 if order else 1 :])
    outer = z[far]
    result[far] = polyval(outer, _OUTER * factors) / (outer * outer * outer if order else outer)
    return result * 0.3 if order else result


def _matern(q: Floats, order: int, smoothness: float) -> Floats:
    """ρ ∝ z^ν K_ν(z) with z = κq, for which D(z^ν K_ν) = -κ² z^(ν-1) K_(ν-1)."""
    kappa2 = 2 * (smoothness - 1) if smoothness > 1 else 1.0
    z = math.sqrt(kappa2) * q
    result = np.zeros_like(z)
    result[z <= 1e-12] = (1.0, -1.0, 0.0, 0.0)[order]
    usual = (z > 1e-12) & (z < 200)
    z = z[usual]
    scale = 2 ** (1 - smoothness) / gamma(smoothness) * ((-1) ** order * kappa2 if order else 1)
    power = smoothness + (order - 2 if order else 0)
    result[usual] = scale * z**power * _bessel_k(abs(smoothness - order), z)
    return result


def _bessel_k(index: float, z: Floats) -> Floats:
    """K_ν(z). Half-integer orders are elementary, and many times faster so."""
    if index % 1 != 0.5:
        return kv(index, z)
    n = int(index)
    series = [math.comb(n + k, k) * math.perm(n, k) / 2**k for k in range(n + 1)]
    return np.sqrt(np.pi / 2 / z) * np.exp(-z) * polyval(1 / z, series)


_SHAPES = {
    "powerlaw": _powerlaw,
    "windowed-powerlaw": _powerlaw,
    "gaspari-cohn": _gaspari_cohn,
    "gaussian": _gaussian,
    "soar": _soar,
}


length_slope, gradient_terms = Correlation._length_slope, Correlation._gradient_terms
