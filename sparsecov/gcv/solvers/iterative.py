"""Randomized criteria without a matrix: one Lanczos run for each probe serves every λ.

The Krylov spaces of G + λI do not depend on λ. With the tridiagonal T of a run from z,
zᵀf(G)z ≈ ‖z‖² e₁ᵀf(T)e₁, which is Gauss quadrature and equals what CG would give.
"""

import itertools
import math
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh_tridiagonal

from sparsecov._arrays import Floats
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.gcv.criteria import NO_SIGNAL, ResidualSums
from sparsecov.gcv.probes import Probes
from sparsecov.gcv.solvers.whitened import WhitenedProblem
from sparsecov.parallel.tasks import heartbeat

_MAX_STEPS = 2000
# Relative residuals of CG. A probe's form errs by the square of its own, so it may be larger.
_DATA_RESIDUAL = 1e-7
_PROBE_RESIDUAL = 1e-4
# Of ‖G‖. A new direction that is shorter than this is rounding: the run has broken down.
_BREAKDOWN = 1e-14


class IterativeInfluence:
    """Runs Lanczos from the data and all probes at once, as far as the smallest λ yet needs."""

    steps_per_decade = 4
    tolerance = 1e-4

    def __init__(self, problem: WhitenedProblem, probes: Probes) -> None:
        self._problem = problem
        if probes.sketch is not None:
            # G has the leading eigenvectors of every A(λ).
            probes = probes.deflated(self._signal(probes.sketch))
        self._probes = probes
        starts = problem.detrend(np.vstack([problem.data, probes.vectors]))
        self._lengths = np.linalg.norm(starts, axis=1)
        self._current = starts / np.where(self._lengths > 0, self._lengths, 1.0)[:, None]
        self._previous = np.zeros_like(starts)
        self._diagonal: list[Floats] = []
        self._beside: list[Floats] = [np.zeros(len(starts))]
        self._norm = 0.0
        self._advance(10)
        largest = float(self._nodes.max())
        if not largest > 0:
            raise InputError(NO_SIGNAL)
        self.span = min(float(self._diagonal[0][1:].mean()), largest) or largest, largest

    def sums(self, lam: float) -> ResidualSums:
        while not self._converged(lam):
            if len(self._diagonal) >= _MAX_STEPS:
                raise ConvergenceError(f"{_MAX_STEPS} iterations did not solve the analysis")
            self._advance(min(len(self._diagonal) // 4 + 5, _MAX_STEPS - len(self._diagonal)))
        kept = lam / (self._nodes + lam)
        forms = np.vecdot(self._weights, kept)
        trace, error = self._probes.estimate(forms[1:])
        return ResidualSums(
            count=self._problem.size,
            squares=float(self._weights[0] @ kept[0] ** 2),
            trace=trace,
            quadratic=float(forms[0]),
            logdet=self._probes.estimate(np.vecdot(self._weights, np.log(kept))[1:])[0],
            nullity=self._problem.nullity,
            trace_error=error,
        )

    def increment(self, lam: float) -> Floats:
        try:
            return self._problem.increment(lam, _DATA_RESIDUAL)
        except ConvergenceError:
            raise ConvergenceError(
                f"the analysis at λ = {lam:.4g} did not converge; try a larger λ"
            ) from None

    def _signal(self, vectors: Floats) -> Floats:
        return self._problem.detrend(self._problem.signal(self._problem.detrend(vectors)))

    def _converged(self, lam: float) -> bool:
        """CG's residual is the product of the off-diagonals over det(T + λI)."""
        with np.errstate(divide="ignore"):
            residual = np.log(self._beside[1:]).sum(axis=0) - np.log(self._nodes + lam).sum(axis=1)
        return bool(
            residual[0] < math.log(_DATA_RESIDUAL)
            and residual[1:].max() < math.log(_PROBE_RESIDUAL)
        )

    def _advance(self, steps: int) -> None:
        for _ in range(steps):
            heartbeat()
            image = self._signal(self._current) - self._beside[-1][:, None] * self._previous
            diagonal = np.vecdot(image, self._current)
            image -= diagonal[:, None] * self._current
            length = np.linalg.norm(image, axis=1)
            self._norm = max(self._norm, float(diagonal.max()))
            # The quadrature of such a run is exact. Zeros keep it in step with the others.
            ended = length <= _BREAKDOWN * self._norm
            image[ended], length[ended] = 0.0, 0.0
            self._diagonal.append(diagonal)
            self._beside.append(length)
            self._previous = self._current
            self._current = image / np.where(length > 0, length, 1.0)[:, None]
        runs = zip(np.transpose(self._diagonal), np.transpose(self._beside[1:-1]), strict=True)
        nodes, weights = zip(*itertools.starmap(_quadrature, runs), strict=True)
        if np.min(nodes) < -1e-8 * np.max(nodes):
            raise InputError("the covariance is indefinite; use a positive semidefinite model")
        self._nodes = np.maximum(nodes, 0.0)
        self._weights = np.array(weights) * self._lengths[:, None] ** 2


def _quadrature(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """Gauss's nodes and weights: T's eigenvalues, and its eigenvectors' first entries squared."""
    # Divide and conquer can fail on the close copies of an eigenvalue that a long run makes.
    # QR gives the same answer, more slowly.
    for driver in "stevd", "stev":
        with suppress(np.linalg.LinAlgError):
            nodes, vectors = eigh_tridiagonal(
                diagonal, beside, check_finite=False, lapack_driver=driver
            )
            return nodes, vectors[0] ** 2
    raise ConvergenceError(
        "LAPACK found no eigenvalues for a Lanczos run; use another seed or another solver"
    )
