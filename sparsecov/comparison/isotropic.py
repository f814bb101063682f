"""One variance, one correlation function and white noise, fitted to a gridded field.

The likelihood is that of compact blocks of cells taken as independent, which is exact for a
grid of one block and costs little for any.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sparsecov._arrays import Floats, Indices
from sparsecov.comparison.baselines import require_grid, typical_step
from sparsecov.comparison.training import Fitted, Training
from sparsecov.covariance.correlation import Correlation
from sparsecov.covariance.isotropic import IsotropicCovariance
from sparsecov.errors import ConvergenceError, InputError
from sparsecov.parallel.tasks import heartbeat

_SHAPES = (("matern", 0.5), ("soar", None), ("matern", 2.5), ("powerlaw", None), ("gaussian", None))
_BLOCK_SIZE = 150
_MOST_BLOCKS = 24
# The factor by which the model's variance may differ from the samples' mean one.
_LEEWAY = 2.0
# Its density needs a dense Cholesky factor.
_MOST_VARIABLES = 20_000


@dataclass(frozen=True, eq=False)
class _Block:
    """The lower triangle of a block's distances, and of its S with off-diagonals doubled."""

    lower: tuple[Indices, Indices]
    distance: Floats
    moments: Floats
    size: int
    trace: float

    @classmethod
    def of(cls, training: Training, points: Floats, cells: Indices) -> _Block:
        rows, columns = lower = np.tril_indices(len(cells))
        anomalies = training.anomalies[:, cells]
        moments = (anomalies.T @ anomalies)[lower] * (1 + (rows != columns)) / training.dof
        distance = cdist(points[cells], points[cells])[lower]
        return cls(lower, distance, moments, len(cells), float(training.variance[cells].sum()))

    def terms(self, correlation: Correlation, nugget: float) -> tuple[float, float]:
        """log det R and tr(R⁻¹S) for R = ρ + nugget I."""
        matrix = np.zeros((self.size, self.size), order="F")
        matrix[self.lower] = correlation(self.distance)
        np.fill_diagonal(matrix, 1 + nugget)
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        if failed:
            return math.inf, 1.0
        logdet = 2 * float(np.log(factor.diagonal()).sum())
        inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
        return logdet, float(inverse[self.lower] @ self.moments)


def isotropic(training: Training) -> Fitted:
    grid = require_grid(training)
    if not (grid.lat_name and grid.lon_name):
        raise InputError("needs a grid with latitude and longitude")
    if grid.size > _MOST_VARIABLES:
        raise InputError(f"its dense factor is limited to {_MOST_VARIABLES:,} variables")
    points = training.field.layout.positions_km()
    blocks = [_Block.of(training, points, cells) for cells in _bisect(points, np.arange(grid.size))]
    searched = blocks[:: math.ceil(len(blocks) / _MOST_BLOCKS)]
    step = typical_step(points)
    candidates = [_search(searched, name, smoothness, step) for name, smoothness in _SHAPES]
    profiles = [_profile(blocks, *candidate) for candidate in candidates]
    best = profiles.index(min(profiles))
    (correlation, nugget), sigma = candidates[best], math.sqrt(profiles[best][1])
    name = correlation.name + (f" {correlation.smoothness}" if correlation.smoothness else "")
    return Fitted(
        IsotropicCovariance(correlation, sigma, nugget=nugget, grid=grid),
        3,
        {"correlation": name, "length_km": correlation.length_km, "sigma": sigma, "nugget": nugget},
    )


def _search(
    blocks: list[_Block], name: str, smoothness: float | None, step: float
) -> tuple[Correlation, float]:
    def model(logs: Floats) -> tuple[Correlation, float]:
        return Correlation(name, step * math.exp(logs[0]), smoothness=smoothness), math.exp(logs[1])

    simplex = np.array([[0.5, -3.0], [1.5, -3.0], [0.5, -6.0]])
    result = minimize(
        lambda logs: _profile(blocks, *model(logs))[0],
        simplex[0],
        method="Nelder-Mead",
        bounds=np.log([(0.02, 1e4), (1e-8, 1e4)]),
        options={"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-5, "maxfev": 1000},
    )
    if not result.success:
        raise ConvergenceError(f"the length of the {name} correlation did not converge")
    return model(result.x)


def _profile(blocks: list[_Block], correlation: Correlation, nugget: float) -> tuple[float, float]:
    """-2 log-likelihood per value, less constants, and the σ² that is profiled out.

    On a smooth field the likelihood would give up the variance to fit the finest scales, so σ² is
    held near the samples'.
    """
    heartbeat()
    terms = [block.terms(correlation, nugget) for block in blocks]
    count = sum(block.size for block in blocks)
    logdet, likeliest = np.sum(terms, axis=0) / count
    matching = sum(block.trace for block in blocks) / count / (1 + nugget)
    variance = min(max(likeliest, matching / _LEEWAY), matching * _LEEWAY)
    if not likeliest > 0:
        return math.inf, variance
    return logdet + math.log(variance) + likeliest / variance, variance


def _bisect(points: Floats, cells: Indices) -> list[Indices]:
    """Halve the cells across their longest extent until the parts are small."""
    if len(cells) <= _BLOCK_SIZE:
        return [cells]
    along = points[cells, np.ptp(points[cells], axis=0).argmax()]
    halves = np.array_split(cells[np.argsort(along, kind="stable")], 2)
    return [part for half in halves for part in _bisect(points, half)]
