"""The localized ensemble: the sample covariance times a taper, whose cutoff is tuned."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sparsecov._arrays import Floats, Indices
from sparsecov.comparison.baselines import require_places, typical_step
from sparsecov.comparison.training import Fitted, Training
from sparsecov.covariance.base import Covariance, transformed_score
from sparsecov.covariance.correlation import SUPPORT_PER_LENGTH, Correlation
from sparsecov.covariance.dense import DenseCovariance
from sparsecov.covariance.tapered import TaperedCovariance
from sparsecov.errors import InputError, warn
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.tasks import heartbeat

_SHORTEST_CUTOFF_IN_STEPS = 3
_MOST_SPARSE_ENTRIES = 20_000_000
_MOST_DENSE_VARIABLES = 20_000
# Keeps a long taper of few samples definite, and changes no analysis.
_NUGGET = 1e-9


def tapered(training: Training) -> Fitted:
    points, unit = require_places(training).positions()
    inner, validation = training.split()
    inner_points = inner.field.layout.positions()[0]
    tree, by_analysis = KDTree(points), training.observing is not None
    may_be_dense = by_analysis and len(points) <= _MOST_DENSE_VARIABLES

    def score(cutoff: float) -> float:
        if not may_be_dense and tree.count_neighbors(tree, cutoff) > _MOST_SPARSE_ENTRIES:
            raise InputError(f"doubling it passes the limit of {_MOST_SPARSE_ENTRIES:,} entries")
        if by_analysis:
            return -experiment.skill_of(partial(tapered_rows, inner, inner_points, cutoff)).error[0]
        return transformed_score(_sparse(inner, inner_points, cutoff), validation)

    if by_analysis:
        experiment = inner.experiment(validation)
    widest = 16 * float(np.linalg.norm(np.ptp(points, axis=0)))
    shortest = _SHORTEST_CUTOFF_IN_STEPS * typical_step(points)
    cutoff = _search(score, shortest, widest, unit, patience=2 if by_analysis else 1)
    entries = int(tree.count_neighbors(tree, cutoff))
    covariance: Covariance
    if may_be_dense and entries > len(points) ** 2 / 20:
        covariance = _dense(training, points, cutoff)
    else:
        covariance = _sparse(training, points, cutoff)
        if by_analysis:
            covariance = TaperedCovariance(
                covariance.matrix + sp.diags_array(_NUGGET * training.variance)
            )
        entries = covariance.matrix.nnz
    return Fitted(covariance, (entries + covariance.size) // 2, {f"cutoff_{unit}": cutoff})


def _search(
    score: Callable[[float], float], shortest: float, widest: float, unit: str, patience: int
) -> float:
    """Double the cutoff until the score has failed to rise `patience` times."""
    scores, best = [score(shortest)], 0
    while (last := shortest * 2 ** (len(scores) - 1)) < widest and len(scores) - best <= patience:
        heartbeat()
        try:
            scores.append(score(2 * last))
        except InputError as error:
            if best == len(scores) - 1:
                warn(f"a cutoff beyond {last:.4g} {unit} might score better, but {error}")
            break
        best = int(np.argmax(scores))
    if not 0 < best < len(scores) - 1:
        return shortest * 2**best
    below, top, above = scores[best - 1 : best + 2]  # the top of their parabola, in log cutoff
    return float(shortest * math.pow(2, best + (above - below) / (2 * (2 * top - below - above))))


def _sparse(part: Training, points: Floats, cutoff: float) -> TaperedCovariance:
    return TaperedCovariance.from_anomalies(part.anomalies, points, cutoff=cutoff, divisor=part.dof)


def _dense(part: Training, points: Floats, cutoff: float) -> DenseCovariance:
    size = len(points)
    require_memory(40.0 * size**2, f"a taper that reaches {cutoff:g}", "take a smaller region")
    matrix, everything = np.empty((size, size)), np.arange(size)
    for rows in np.array_split(everything, -(-size // 256)):
        matrix[rows] = _entries(part, points, cutoff, rows, everything)
    matrix[everything, everything] *= 1 + _NUGGET
    return DenseCovariance(matrix)


def tapered_rows(
    part: Training, points: Floats, cutoff: float, operator: sp.csr_array, columns: Indices
) -> Floats:
    """Some columns of HB, for a B that is never formed."""
    rows = np.unique(operator.indices)
    return operator[:, rows] @ _entries(part, points, cutoff, rows, columns)


def _entries(
    part: Training, points: Floats, cutoff: float, rows: Indices, columns: Indices
) -> Floats:
    taper = Correlation("gaspari-cohn", cutoff / SUPPORT_PER_LENGTH)
    products = part.anomalies[:, rows].T @ part.anomalies[:, columns] / part.dof
    return products * taper(cdist(points[rows], points[columns]))
