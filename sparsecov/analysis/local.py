"""Local optimal interpolation: each variable is analysed with a few observations near it."""

import logging
import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, whole_number
from sparsecov._core import local
from sparsecov.analysis.entries import EntriesByDistance, EntriesByProducts, entries_of
from sparsecov.analysis.observation_space import too_alike
from sparsecov.analysis.places import checked_length, observation_positions, variable_positions
from sparsecov.analysis.problem import ErrorLike, OperatorLike, Problem, dense_matrix
from sparsecov.analysis.result import Analysis
from sparsecov.analysis.selection import REMEDY, Groups, select
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.errors import InputError
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import blas_threads, thread_count
from sparsecov.parallel.tasks import heartbeat

_log = logging.getLogger(__name__)


def local_interpolation(
    covariance: Covariance,
    operator: OperatorLike,
    values: ArrayLike,
    *,
    error_variance: ErrorLike,
    background: ArrayLike | None = None,
    max_observations: int | None = 30,
    radius_km: float | None = None,
    box: int | ArrayLike | None = None,
    positions_km: ArrayLike | None = None,
) -> Analysis:
    """Analyse each variable with its nearest observations alone.

    The variance is the true error variance of this analysis, so it is never below that of
    the exact one. The first five arguments are those of `optimal_interpolation`, but H must
    be a matrix or an `ObservationOperator`.

    Args:
        max_observations: the most that one variable selects, or None for all in the radius.
        radius_km: how far it looks, in chordal distance; by default without limit.
        box: a side in grid cells, or a box number for each variable (n,). The variables of a
            box all use every observation that any of them selects, through one factor.
        positions_km: Cartesian positions (n, d) of the variables, if B has no grid.
    """
    if max_observations is not None:
        max_observations = whole_number(max_observations, "max_observations", minimum=1)
    elif radius_km is None:
        raise InputError("give max_observations or radius_km, or use the exact analysis")
    radius = math.inf if radius_km is None else checked_length(radius_km, "radius_km")
    problem = Problem.of(covariance, operator, values, error_variance, background)
    matrix = problem.sparse_operator("local interpolation")
    positions = variable_positions(covariance, positions_km)
    observed = observation_positions(matrix, positions)
    boxes = None if box is None else _boxes(box, covariance)
    entries = entries_of(covariance, matrix)
    independent = isinstance(problem.errors, DiagonalCovariance)
    errors = problem.errors.diagonal() if independent else dense_matrix(problem.errors)
    increment, explained = np.empty((2, covariance.size))
    done = 0
    for groups in select(positions, observed, radius, max_observations, boxes, entries.batch_size):
        heartbeat()
        results = _analyse(groups, entries, errors, problem.innovation)
        increment[groups.variables], explained[groups.variables] = results
        done += len(groups.variables)
        if done < covariance.size:
            _log.info("local interpolation: %d of %d cells", done, covariance.size)
    variance = np.maximum(covariance.diagonal() - explained, 0)
    return Analysis._of(problem, "local" if box is None else "local-box", increment, variance)


def _analyse(
    groups: Groups,
    entries: EntriesByDistance | EntriesByProducts,
    errors: Floats,
    innovation: Floats,
) -> Floats:
    """Return the increments and the variance removed (2, variables); R is (p,) or (p, p)."""
    chosen, threads = groups.chosen, thread_count()
    results = np.zeros((2, len(groups.variables)))
    if chosen.nnz == 0:
        return results
    counts, sizes = np.diff(chosen.indptr).astype(np.int64), np.diff(groups.starts)
    largest = int(counts.max())
    n_pairs = min(float(counts @ counts), float(np.count_nonzero(np.bincount(chosen.indices))) ** 2)
    require_memory(
        48.0 * (counts @ sizes) + 8.0 * threads * largest**2 + 8 * n_pairs,
        f"local interpolation with {largest} observations at a time",
        REMEDY,
    )
    # Groups overlap, so each pair of observations is evaluated once and looked up after.
    pairs = sp.tril(chosen.T @ chosen, format="csr")
    pairs.sort_indices()
    pair_starts, second = pairs.indptr.astype(np.int64), pairs.indices.astype(np.int64)
    first = np.repeat(np.arange(len(innovation)), np.diff(pair_starts))
    own = chosen[np.repeat(np.arange(len(sizes)), sizes)]
    variables = np.repeat(groups.variables, np.diff(own.indptr))
    cross, system = entries((own.indices.astype(np.int64), variables), (first, second))
    system += errors[first, second] if errors.ndim == 2 else errors[first] * (first == second)
    with blas_threads(1):
        failures = local.analyse_groups(
            groups.starts,
            chosen.indptr.astype(np.int64),
            chosen.indices.astype(np.int64),
            pair_starts,
            second,
            system,
            own.indptr.astype(np.int64),
            cross,
            innovation,
            # The padding keeps the threads off each other's cache lines.
            np.empty((threads, largest * (largest + 1) + 16)),
            results[0],
            results[1],
        )
    if failures:
        raise too_alike()
    return results


def _boxes(box: int | ArrayLike, covariance: Covariance) -> Indices:
    if np.ndim(box) > 0:
        numbers = np.asarray(box)
        if numbers.shape != (covariance.size,) or numbers.dtype.kind not in "iu":
            raise InputError(f"box must be one side, or {covariance.size} whole box numbers")
        return numbers.astype(np.int64)
    side = whole_number(box, "box", minimum=1)
    if covariance.grid is None:
        raise InputError("the covariance has no grid, so give a box number for each variable")
    row, column = np.divmod(covariance.grid.cell, covariance.grid.shape[1])
    return row // side * covariance.grid.shape[1] + column // side
