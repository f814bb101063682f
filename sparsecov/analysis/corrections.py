"""Successive corrections (Cressman 1959; Barnes 1964): the baseline that needs no covariance."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sparsecov._arrays import finite_array
from sparsecov.analysis.places import observation_positions
from sparsecov.analysis.problem import OperatorLike, Problem
from sparsecov.analysis.result import Analysis
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.errors import InputError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.quantities import transform_of
from sparsecov.parallel.tasks import heartbeat

_BLOCK_PAIRS = 1 << 22
# Barnes's Gaussian is cut at this many radii, where it is 3e-4.
_BARNES_REACH = 4.0


def successive_corrections(
    grid: Grid,
    operator: OperatorLike,
    values: ArrayLike,
    *,
    background: ArrayLike,
    radii_km: ArrayLike,
    weights: Literal["cressman", "barnes"] = "cressman",
    error_ratio: float = 0.0,
) -> Analysis:
    """Add Σw(y − Hx) / (Σw + error_ratio) to each cell, once for each radius R.

    Args:
        radii_km: one radius for each pass, usually shrinking.
        weights: "cressman", (R² − r²)/(R² + r²) within R; or "barnes", exp(−r²/2R²) within 4R.
        error_ratio: σ_o²/σ_b², the weight that the previous field keeps.

    Returns:
        The `Analysis`, in the form and units of the background. It has no variance.

    Raises:
        InputError: if the shapes disagree, or a value or an option cannot be used.

    Examples:
        >>> grid = sparsecov.Grid.from_mask(np.ones((3, 4)), lat=[44, 45, 46], lon=[0, 1, 2, 3])
        >>> operator = sparsecov.analysis.ObservationOperator.from_grid(grid, [45], [1])
        >>> result = sparsecov.analysis.successive_corrections(
        ...     grid, operator, [2.0], background=np.zeros((3, 4)), radii_km=[100]
        ... )
        >>> result.analysis[1]
        array([2., 2., 2., 0.])
    """
    radii = np.atleast_1d(finite_array(radii_km, "radii_km"))
    if radii.ndim != 1 or not len(radii) or np.any(radii <= 0):
        raise InputError(f"radii_km must list a positive radius for each pass, not {radii_km!r}")
    if weights not in ("cressman", "barnes"):
        raise InputError(f"weights must be cressman or barnes, not {weights!r}")
    if not 0 <= error_ratio < np.inf:
        raise InputError(f"error_ratio must be zero or positive, not {error_ratio}")
    if not isinstance(grid, Grid):
        raise InputError("successive corrections need a Grid, such as a covariance's .grid")
    if transform_of(grid).log:
        raise InputError(f"{weights} cannot work with a log transform; use another method")
    unit = DiagonalCovariance(np.ones(grid.size), grid=grid)
    problem = Problem.of(unit, operator, values, 1.0, background)
    matrix = problem.sparse_operator("the method of successive corrections")
    positions = Layout.of(grid).positions_km()
    observed = KDTree(observation_positions(matrix, positions))
    increment = np.zeros(grid.size)
    for radius in radii:
        residual = problem.innovation - matrix @ increment
        reach = radius * (_BARNES_REACH if weights == "barnes" else 1)
        probes = positions[:: 1 + grid.size // 1000]
        crowd = observed.query_ball_point(probes, reach, return_length=True).max()
        step = max(1, _BLOCK_PAIRS // max(crowd, 1))
        for start in range(0, grid.size, step):
            heartbeat()
            cells = KDTree(positions[start : start + step])
            near = cells.sparse_distance_matrix(observed, reach, output_type="ndarray")
            square = (near["v"] / radius) ** 2
            weight = np.exp(-square / 2) if weights == "barnes" else (1 - square) / (1 + square)
            total = np.bincount(near["i"], weight, cells.n) + error_ratio
            weighted = np.bincount(near["i"], weight * residual[near["j"]], cells.n)
            increment[start : start + step] += weighted / np.where(total > 0, total, np.inf)
    return Analysis._of(problem, weights, increment, None)
