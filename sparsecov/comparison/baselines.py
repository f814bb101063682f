"""The estimators that start from the sample covariance: as it is, cut or shrunk."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from sparsecov._arrays import Floats
from sparsecov.comparison.training import Fitted, Training
from sparsecov.covariance.diagonal import DiagonalCovariance
from sparsecov.covariance.lowrank import LowRankCovariance, leading_modes, principal_modes
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.mesh import Mesh
from sparsecov.parallel.tasks import heartbeat
from sparsecov.samples.ensembles import independent_rows


def diagonal(training: Training) -> Fitted:
    return Fitted(DiagonalCovariance(training.variance), training.field.size)


def sample(training: Training) -> Fitted:
    size = training.field.size
    if training.dof < size:
        raise NoEstimateError(
            f"singular: rank {training.dof:,} for {size:,} variables; give more samples"
        )
    covariance = LowRankCovariance(training.anomalies / math.sqrt(training.dof))
    return Fitted(covariance, _free_entries(size, size))


def ledoit_wolf(training: Training) -> Fitted:
    rows = independent_rows(training.field, training.anomalies)
    covariance = LowRankCovariance.ledoit_wolf(rows, divisor=training.dof)
    count = _free_entries(training.field.size, training.dof) + 1
    return Fitted(covariance, count, {"shrinkage": covariance.attrs["shrinkage"]})


def truncated_svd(training: Training) -> Fitted:
    inner, merit = training.judge()
    modes = principal_modes(inner.anomalies / math.sqrt(inner.dof))
    ranks = np.unique(np.round(2 ** np.arange(0, math.log2(len(modes) + 1), 0.25))).astype(int)
    scores: dict[int, float] = {}
    rank = 1
    for trial in ranks.tolist():
        heartbeat()
        if trial > 4 * rank + 4:
            break
        try:
            scores[trial] = merit(leading_modes(modes, trial))
        except NoEstimateError:
            if not scores:
                raise
            break
        rank = max(scores, key=scores.__getitem__)
    covariance = LowRankCovariance.truncated_svd(training.anomalies, rank, divisor=training.dof)
    size = training.field.size
    return Fitted(covariance, _free_entries(size, rank) + size, {"rank": rank})


def require_grid(training: Training) -> Grid:
    if any(isinstance(each.place, Mesh) for each in training.field.layout.layers):
        raise InputError(
            "needs one quantity at one level on a 2-D grid; for a mesh, use multiscale"
        )
    if training.field.layout.state:
        raise InputError(
            "needs one quantity at one level on a 2-D grid; choose it with --var and --sel"
        )
    if training.field.grid is None:
        raise InputError("needs samples on a grid")
    return training.field.grid


def require_places(training: Training) -> Layout:
    if not training.field.layout.quantities:
        raise InputError("needs samples on a grid or a mesh")
    return training.field.layout


def typical_step(points: Floats) -> float:
    """The median distance to the nearest other place."""
    places = np.unique(points.round(6), axis=0)
    if len(places) < 2:
        raise InputError("needs variables at two places or more")
    return float(np.median(KDTree(places).query(places, [2])[0]))


def _free_entries(size: int, rank: int) -> int:
    """The dimension of the semi-definite matrices of at most this rank."""
    rank = min(rank, size)
    return size * rank - rank * (rank - 1) // 2
