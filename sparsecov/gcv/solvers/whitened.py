"""The variational problem of eq. 2.2, with its observation errors made white."""

from typing import Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.analysis.gain import Gain
from sparsecov.analysis.operator import apply_operator
from sparsecov.analysis.problem import Problem
from sparsecov.analysis.signal import signal_of
from sparsecov.covariance.base import Covariance
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.gcv.noise import Whitening
from sparsecov.gcv.penalty import Penalty
from sparsecov.geometry.transforms import logged


class WhitenedProblem:
    """Minimize ‖y - Kx‖² + λxᵀΣ⁻¹x, where K and y include S^(-1/2). Vectors are rows.

    Attributes:
        penalty: the model if it is one; `covariance` is then its pinned form.
        data: y, the whitened innovation.
        free_states, trend: the penalty's null space (m, p), and K times it (m, n).
    """

    def __init__(
        self,
        model: Covariance | Penalty,
        operator: Any,
        values: Any,
        error_variance: Any,
        background: Any,
    ) -> None:
        self.penalty = model if isinstance(model, Penalty) else None
        self.covariance = model._pinned if isinstance(model, Penalty) else model
        errors = 1.0 if error_variance is None else error_variance
        self.original = Problem.of(self.covariance, operator, values, errors, background)
        if error_variance is None and logged(self.original.layout):
            raise InputError(
                "the model holds logarithms, so the observations need a first guess of their "
                "error in their own units; give --sigma-o, or error_variance to gcv.tune"
            )
        self._whitening = Whitening(self.original.errors)
        self._signal = signal_of(self.covariance, self.original.operator)
        self.data = self._whitening.whiten(self.original.innovation)
        self.size = len(self.data)
        self.free_states = np.empty((0, self.covariance.size))
        self.trend = np.empty((0, self.size))
        if self.penalty is not None and len(self.penalty.null_space):
            self.free_states = self.penalty.null_space
            self.trend = self.observe(self.free_states)
        self.nullity = len(self.trend)
        self._trend_basis = np.linalg.qr(self.trend.T)[0].T
        self._require_information()

    def observe(self, states: Floats) -> Floats:
        """Return Kx."""
        return self._whitening.whiten(_apply(self.original.operator, states))

    def adjoint(self, vectors: Floats) -> Floats:
        """Return Kᵀz."""
        return _apply(self.original.operator.T, self._whitening.whiten_adjoint(vectors))

    def signal(self, vectors: Floats) -> Floats:
        """Return Gz = KΣKᵀz."""
        weights = self._whitening.whiten_adjoint(np.atleast_2d(vectors))
        return self._whitening.whiten(self._signal.times(weights)).reshape(vectors.shape)

    def increment(self, lam: float, tolerance: float) -> Floats:
        """The minimizer, by the gain of Σ and λS. The free states take their least squares."""
        original = self.original
        errors = lam * original.errors
        gain = Gain(
            self.covariance, original.operator, errors, solver="iterative", max_iterations=4000
        )
        sides = self._whitening.color(np.vstack([self.detrend(self.data), self._trend_basis]))
        weights = gain.weights(sides, tolerance=tolerance)
        shares = np.linalg.solve(sides[1:] @ weights[1:].T, sides[1:] @ weights[0])
        return self.with_free_states(gain.signal.spread(weights[:1] - shares @ weights[1:])[0])

    def detrend(self, vectors: Floats) -> Floats:
        """Remove what the free states can fit."""
        return vectors - (vectors @ self._trend_basis.T) @ self._trend_basis

    def state_from(self, weights: Floats) -> Floats:
        """The minimizer, from the solution w of the detrended (G + λI)w = y."""
        return self.with_free_states(self.covariance.matvec(self.adjoint(self.detrend(weights))))

    def with_free_states(self, state: Floats) -> Floats:
        """Add the free states that best fit what `state` leaves of the data."""
        if not self.nullity:
            return state
        left = self.data - self.observe(state)
        return state + np.linalg.lstsq(self.trend.T, left)[0] @ self.free_states

    def _require_information(self) -> None:
        if self.size < self.nullity + 2:
            raise NoEstimateError(
                f"tuning needs at least {self.nullity + 2} observations, not {self.size}"
            )
        if self.nullity:
            # A random state shows what an observed one looks like, even if no free one is.
            state = np.random.default_rng(0).standard_normal(self.covariance.size)
            typical = np.linalg.norm(self.observe(state / np.linalg.norm(state)))
            if np.linalg.matrix_rank(self.trend, tol=1e-9 * typical) < self.nullity:
                raise InputError(
                    "the observations do not determine every state that the penalty leaves "
                    "free; observe more widely, or penalize those states"
                )
        if np.linalg.norm(self.detrend(self.data)) <= 1e-13 * np.linalg.norm(self.data):
            raise NoEstimateError(
                "every λ fits the observations exactly, so none is best; check that they are "
                "not the background itself"
            )


def _apply(operator: Any, vectors: Floats) -> Floats:
    return apply_operator(operator, np.atleast_2d(vectors)).reshape(*vectors.shape[:-1], -1)
