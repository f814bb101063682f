"""The members' departures after an analysis, without perturbed observations.

In the eigenvectors of R⁻¹HBHᵀ, with eigenvalues g, the Kalman filter shrinks a departure by
1 / √(1 + g) (Andrews 1968; Whitaker and Hamill 2002). A gain with R taken γ times removes the share
g / (g + γ) of it, and a few such gains add up to that root.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from sparsecov._arrays import Floats
from sparsecov.analysis.gain import Gain

_ROOT_ERROR = 0.02
# A solve lowers its residual by this factor, and to this share of the most shrunken departure.
_TOLERANCE, _RESIDUAL = 1e-2, 0.03


def root_weights(gain: Gain, observed: Floats) -> Floats:
    """For the departures' `observed` values (N, p), the w for which they lose BHᵀw."""
    if gain.solver == "observation":
        lower = np.tril(gain.dense.lower)
        errors = gain.errors.matvec(np.eye(len(lower)))
        values, vectors = scipy.linalg.eigh(lower @ lower.T, errors, driver="gvd")
        values = np.maximum(values, 1)
        return (observed @ vectors / (values + np.sqrt(values))) @ vectors.T
    total, system = np.zeros(observed.shape), gain.iterative
    largest = system.stiffness[0]
    for factor, weight in zip(*_shifts(2 * largest), strict=True):
        system = system.with_errors(factor * gain.errors)
        tolerance = min(_TOLERANCE, _RESIDUAL / (weight * largest**0.5))
        total += weight * system.weights(observed, tolerance * system.norms(observed))
    return total


def _shifts(largest: float) -> tuple[Floats, Floats]:
    """The fewest γ, with their weights, that give the root for eigenvalues up to `largest`."""
    g = np.geomspace(0.01, max(largest, 3), 200)
    root = 1 / np.sqrt(1 + g)
    for count in range(2, 9):
        factors = np.geomspace(1.3, g[-1], count)
        scale = (root * (1 - root))[:, None]
        shares = g[:, None] / (g[:, None] + factors)
        weights = nnls(shares / scale, 1 / root)[0]
        if np.max(abs((1 - shares @ weights) / root - 1)) < _ROOT_ERROR:
            break
    return factors[weights > 0], weights[weights > 0]
