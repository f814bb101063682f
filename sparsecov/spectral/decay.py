"""Laws of decay dᵢ = 1 / (c f(λᵢ, α)), each known by log f and its derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov.errors import InputError

_RESERVED_NAMES = ("c", "remainder")


@dataclass(frozen=True)
class Decay:
    """Your own decay of the spectrum, dᵢ = 1 / (c f(λᵢ, α)).

    Attributes:
        log_f: a function of eigenvalues (m,) and parameters (q,) that returns log f (m,). It
            must treat each eigenvalue alone, be smooth in α, and return NaN where α is not
            allowed. The scale c is not among the parameters.
        start: where the search for α starts. Each entry should have the right order of
            magnitude, since it also sets the step of the numerical derivatives.
        names: the parameters' names; "alpha", or "alpha_1", "alpha_2", ... unless given.
    """

    log_f: Callable[[Floats, Floats], ArrayLike]
    start: ArrayLike
    _: KW_ONLY
    names: Sequence[str] | None = None


class Law(ABC):
    """A decay in the coordinates θ of the search: α, or log α where `logarithmic`."""

    names: tuple[str, ...]
    logarithmic: tuple[bool, ...]

    @abstractmethod
    def log_f(self, eigenvalues: Floats, theta: Floats) -> Floats:
        """log f, shape (m,)."""

    @abstractmethod
    def slopes(self, eigenvalues: Floats, theta: Floats, log_f: Floats) -> Floats:
        """∂ log f / ∂θ, shape (q, m)."""

    @abstractmethod
    def bend(self, eigenvalues: Floats, theta: Floats, slopes: Floats, weights: Floats) -> Floats:
        """Σᵢ wᵢ ∂² log fᵢ / ∂θ∂θᵀ."""

    @abstractmethod
    def starts(self, eigenvalues: Floats, log_power: Floats) -> list[Floats]:
        """Candidates for θ, from the modes that have power."""


class _LogLinear(Law):
    """log f = α g(λ), which makes the profile cost convex."""

    names = ("alpha",)
    logarithmic = (False,)

    def __init__(self, feature: Callable[[Floats], Floats]) -> None:
        self._feature = feature

    def log_f(self, eigenvalues: Floats, theta: Floats) -> Floats:
        return theta[0] * self._feature(eigenvalues)

    def slopes(self, eigenvalues: Floats, theta: Floats, log_f: Floats) -> Floats:
        return self._feature(eigenvalues)[None]

    def bend(self, eigenvalues: Floats, theta: Floats, slopes: Floats, weights: Floats) -> Floats:
        return np.zeros((1, 1))

    def starts(self, eigenvalues: Floats, log_power: Floats) -> list[Floats]:
        feature = self._feature(eigenvalues)
        feature -= feature.mean()
        return [np.array([-(feature @ log_power) / (feature @ feature)])]


class _ExponentialFloor(Law):
    """1/f = exp(αλ) + floor."""

    names = ("alpha", "floor")
    logarithmic = (False, True)

    def log_f(self, eigenvalues: Floats, theta: Floats) -> Floats:
        exponent = theta[0] * eigenvalues
        # np.logaddexp, from parts that NumPy vectorizes.
        gap = np.minimum(np.abs(exponent - theta[1]), 50.0)
        return -np.maximum(exponent, theta[1]) - np.log1p(np.exp(-gap))

    def slopes(self, eigenvalues: Floats, theta: Floats, log_f: Floats) -> Floats:
        floor_share = np.exp(np.maximum(theta[1] + log_f, -100.0))
        return np.stack([eigenvalues * (floor_share - 1), -floor_share])

    def bend(self, eigenvalues: Floats, theta: Floats, slopes: Floats, weights: Floats) -> Floats:
        plain = weights * slopes[1] * (1 + slopes[1])
        mixed = plain * eigenvalues
        return np.array([[mixed @ eigenvalues, -mixed.sum()], [-mixed.sum(), plain.sum()]])

    def starts(self, eigenvalues: Floats, log_power: Floats) -> list[Floats]:
        order = np.argsort(eigenvalues)
        depth = log_power[order[: len(order) // 4 + 1]].mean() - log_power[order[-4:]].mean()
        starts = [
            np.array([1 / square, depth + shift])
            for square in _wavenumber_squares(eigenvalues)
            for shift in (-2.0, 0.0, 2.0)
        ]
        alpha = LAWS["exponential"].starts(eigenvalues, log_power)[0][0]
        lowest = (alpha * eigenvalues).min()
        return starts + [np.array([alpha, lowest + shift]) for shift in (-6.0, -2.0)]


class _Matern(Law):
    """f = (1 - length² λ)^α: flat at large scales, and a power law at small ones."""

    names = ("alpha", "length")
    logarithmic = (True, True)

    def log_f(self, eigenvalues: Floats, theta: Floats) -> Floats:
        return np.exp(theta[0]) * np.log1p(-np.exp(2 * theta[1]) * eigenvalues)

    def slopes(self, eigenvalues: Floats, theta: Floats, log_f: Floats) -> Floats:
        scaled = -np.exp(2 * theta[1]) * eigenvalues
        return np.stack([log_f, 2 * np.exp(theta[0]) * scaled / (1 + scaled)])

    def bend(self, eigenvalues: Floats, theta: Floats, slopes: Floats, weights: Floats) -> Floats:
        first, second = slopes @ weights
        last = 2 * second - (weights * slopes[1]) @ slopes[1] / np.exp(theta[0])
        return np.array([[first, second], [second, last]])

    def starts(self, eigenvalues: Floats, log_power: Floats) -> list[Floats]:
        starts = []
        for square in _wavenumber_squares(eigenvalues, margin=10.0):
            feature = np.log1p(-eigenvalues / square)
            feature -= feature.mean()
            alpha = max(-(feature @ log_power) / (feature @ feature), 0.05)
            starts.append(np.log([alpha, square**-0.5]))
        return starts


class UserLaw(Law):
    """A `Decay`, differentiated numerically."""

    def __init__(self, decay: Decay) -> None:
        self._function = decay.log_f
        self._initial = np.atleast_1d(finite_array(decay.start, "start"))
        count = len(self._initial)
        if not callable(decay.log_f) or self._initial.ndim != 1 or count == 0:
            raise InputError("a Decay needs a function log_f and a list of initial parameters")
        numbered = [f"alpha_{j + 1}" for j in range(count)] if count > 1 else ["alpha"]
        self.names = tuple(numbered if decay.names is None else decay.names)
        if not count == len(self.names) == len(set(self.names) - set(_RESERVED_NAMES)):
            raise InputError(
                f"names must be {count} different names other than {_RESERVED_NAMES}, "
                f"not {decay.names!r}"
            )
        self.logarithmic = (False,) * count
        self._typical = np.where(self._initial == 0, 1.0, np.abs(self._initial))

    def log_f(self, eigenvalues: Floats, theta: Floats) -> Floats:
        values = np.array(self._function(eigenvalues.copy(), theta.copy()), dtype=np.float64)
        if values.shape != eigenvalues.shape:
            raise InputError(
                f"log_f must return one value for each eigenvalue, shape {eigenvalues.shape}, "
                f"not {values.shape}"
            )
        return values

    def slopes(self, eigenvalues: Floats, theta: Floats, log_f: Floats) -> Floats:
        return self._differences(lambda at: self.log_f(eigenvalues, at), theta, 1e-5)

    def bend(self, eigenvalues: Floats, theta: Floats, slopes: Floats, weights: Floats) -> Floats:
        def gradient(at: Floats) -> Floats:
            return self._differences(lambda x: self.log_f(eigenvalues, x) @ weights, at, 1e-4)

        bend = self._differences(gradient, theta, 1e-4)
        return (bend + bend.T) / 2

    def starts(self, eigenvalues: Floats, log_power: Floats) -> list[Floats]:
        if not np.isfinite(self.log_f(eigenvalues, self._initial)).all():
            raise InputError(
                "log_f is not finite at the initial parameters; eigenvalues are negative, and "
                "the constant mode's is zero in every basis but the sine"
            )
        return [self._initial]

    def _differences(
        self, function: Callable[[Floats], Floats], theta: Floats, relative: float
    ) -> Floats:
        steps = relative * np.maximum(np.abs(theta), 0.1 * self._typical)
        changes = [function(theta + step) - function(theta - step) for step in np.diag(steps)]
        return (np.array(changes).T / (2 * steps)).T


def _wavenumber_squares(eigenvalues: Floats, margin: float = 1.0) -> Floats:
    """Two values of k² a decade, across those of the basis."""
    low, high = -eigenvalues[eigenvalues < 0].max() / margin, -eigenvalues.min() * margin
    return np.geomspace(low, high, 2 + math.ceil(2 * math.log10(high / low)))


LAWS: dict[str, Law] = {
    "exponential": _LogLinear(np.negative),
    "powerlaw": _LogLinear(lambda eigenvalues: np.log(-eigenvalues)),
    "exponential-floor": _ExponentialFloor(),
    "matern": _Matern(),
}
