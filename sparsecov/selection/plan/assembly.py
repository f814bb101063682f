"""Joining the regions' solutions into one fit, and saying what was done to the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Indices
from sparsecov.covariance.base import copy_with
from sparsecov.covariance.precision import SparsePrecision
from sparsecov.errors import EstimationError, InputError, warn
from sparsecov.geometry.graph import pattern_of
from sparsecov.geometry.layout import Layout
from sparsecov.samples.seasons import side_by_side
from sparsecov.selection.newton.fitter import Solution
from sparsecov.selection.newton.target import NUGGET
from sparsecov.selection.plan.region import Piece
from sparsecov.selection.result import Failure, PrecisionFit


def assemble(
    pieces: list[Piece],
    layout: Layout,
    n_samples: int,
    shrinkage: float,
    blocks: Indices | None,
    n_ensembles: int = 0,
) -> PrecisionFit | Failure:
    """The block-diagonal model of one graph; it fails if any block has."""
    if not pieces:
        raise InputError("no cell varies once seasons and trends are removed; check the variable")
    neighbors = pieces[0].graph.neighbors
    n_parameters = sum(piece.graph.n_parameters for piece in pieces)
    seconds = sum(piece.seconds for piece in pieces)
    solutions: list[Solution] = []
    for piece in pieces:
        if isinstance(error := piece.outcome, EstimationError):
            if blocks is not None:
                error = type(error)(
                    f"block {blocks[piece.variables[0]]}: {error}", error.last_iterate
                )
            return Failure(neighbors, n_parameters, seconds, error)
        solutions.append(error)

    variables = np.concatenate([piece.variables for piece in pieces])
    order = np.argsort(variables)
    matrices = [
        pattern_of(piece.graph).matrix(solution.values)
        for piece, solution in zip(pieces, solutions, strict=True)
    ]
    precision = matrices[0]
    if len(pieces) > 1:
        precision = sp.block_diag(matrices, format="csc")[order][:, order]
    covariance = SparsePrecision(
        precision,
        mean=np.concatenate([piece.mean for piece in pieces])[order],
        nugget=np.concatenate([solution.nugget for solution in solutions])[order],
        block=None if blocks is None else blocks[variables[order]],
    )
    seasons = side_by_side([piece.seasons for piece in pieces], order)
    fit = PrecisionFit(
        covariance=copy_with(
            covariance, layout=layout.restricted(variables[order]), seasons=seasons
        ),
        neighbors=neighbors,
        n_samples=n_samples,
        n_parameters=n_parameters,
        log_likelihood=sum(solution.log_likelihood for solution in solutions),
        log_det_covariance=sum(solution.log_det_covariance for solution in solutions),
        max_mismatch=max(solution.history[-1].max_mismatch for solution in solutions),
        shrinkage=shrinkage,
        solver="+".join(sorted({solution.solver for solution in solutions})),
        seconds=seconds,
        history=max((solution.history for solution in solutions), key=len),
        n_ensembles=n_ensembles,
    )
    return with_attrs(fit, {**fit._attrs(), "models": [fit._figures()]})


def with_attrs(fit: PrecisionFit, attrs: dict[str, Any]) -> PrecisionFit:
    return replace(fit, covariance=copy_with(fit.covariance, attrs=attrs))


def warn_of_changes(fit: PrecisionFit, n_given: int) -> None:
    model = fit.covariance
    if model.size < n_given:
        warn(
            f"left out {n_given - model.size:,} of {n_given:,} cells that are constant once "
            "means, seasons and trends are removed"
        )
    if count := np.count_nonzero(model.nugget):
        warn(
            f"added a nugget of {NUGGET:g} of their variance to {count:,} of {model.size:,} "
            "variables that are linear combinations of their neighbors (as under sea ice, at a "
            "pole, or in copied cells); the model records it as nugget"
        )
