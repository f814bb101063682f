"""Fitting a gridded field on several stencils, and choosing among them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from sparsecov._arrays import Indices
from sparsecov.errors import EstimationError, InputError, warn
from sparsecov.gaps.completion import Gaps, complete_samples
from sparsecov.geometry.graph import STENCILS, require_stencil
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.state_graphs import Coupling, graphs_on
from sparsecov.parallel.collectives import broadcast
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together
from sparsecov.samples.ensembles import Center
from sparsecov.samples.intake.stages import Periodic
from sparsecov.samples.intake.transforming import Transforms
from sparsecov.selection.criteria import Criterion, preferred, require_criterion
from sparsecov.selection.middle_range import middle_correlations, warn_of_middle_range
from sparsecov.selection.newton.fitter import Settings, Solver
from sparsecov.selection.newton.iteration import MAX_ITERATIONS
from sparsecov.selection.newton.sizing import least_factor_entries, require_fit_memory
from sparsecov.selection.plan.assembly import warn_of_changes, with_attrs
from sparsecov.selection.plan.blocks import block_of_each_cell
from sparsecov.selection.plan.region import Plan
from sparsecov.selection.plan.renumbering import Renumbering
from sparsecov.selection.plan.sharing import checkpoint_request, run
from sparsecov.selection.plan.shrinkage import Shrinkage, require_shrinkage
from sparsecov.selection.plan.states import identity_of, require_state_memory, undetermined
from sparsecov.selection.result import Failure, NeighborScan, PrecisionFit


def select_neighbors(
    field: Any,
    neighbors: int | Iterable[int] | Literal["all"] = "all",
    *,
    criterion: Criterion = "bic",
    deseason: bool = False,
    detrend: bool = False,
    periodic: Periodic = "auto",
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
    gaps: Gaps = "drop",
    shrinkage: Shrinkage = 0.0,
    blocks: Any = None,
    level_reach: int = 1,
    cross_neighbors: int = 0,
    check_correlations: bool = False,
    solver: Solver = "auto",
    max_iterations: int = MAX_ITERATIONS,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Comm = None,
) -> NeighborScan:
    """Fit a sparse precision matrix for each stencil, and select one by `criterion`.

    A stencil that fails is reported and never selected. If all fail, the first one's error is
    raised. The options not listed here are those of `fit_precision`.

    Args:
        field: an `xarray.DataArray` or a `Dataset`, which may be lazy, have levels and lie on a
            mesh; or an array (N, ny, nx) that is masked or NaN on land.
        neighbors: any of 0, 4, 8, 12, 20, 24, 28 and 36, in each layer. On a mesh, 4 is its own
            edges, 12 two rings of them and 24 three.
        level_reach: how many levels up and down each cell is joined to.
        cross_neighbors: the stencil that joins a cell to the next levels and to the other
            quantities; 0 is the same cell alone.
        criterion: the least "bic" or "aic"; "first-bic" or "first-aic" for the smallest stencil
            that the next one does not improve on.
        deseason, detrend: remove each calendar month's mean, or a linear trend in time.
        periodic: whether longitude wraps; "auto" decides from the coordinates.
        sample_dims: the dimensions that count samples; time and members by default.
        center: "ensemble" removes from the members of each time their own mean. "all", the
            default, removes one mean of all samples.
        transform: "log" or "log:OFFSET" to model logarithms, or such as {"rain": "log"}.
        gaps: "drop" leaves out each cell that is ever missing; "fill" completes it by a draw.
            The certificate and the likelihood are then those of the completed samples.
        blocks: fit a block-diagonal model, on a tiling (rows, columns) or on the regions of an
            array of integer labels with the grid's shape.
        check_correlations: compare the model's correlations 4 to 10 cells apart with the samples',
            and warn if they differ, as the command does. A model in blocks is not checked.
        comm: MPI ranks, which share the stencils, tiles, blocks, folds or dense Hessian.

    Returns:
        Every stencil's fit. Its `covariance` and `precision` are those of the one selected, in the
        data's units to the powers 2 and −2.

    Raises:
        InputError: if the field or an option cannot be used, or the work cannot fit in memory.
        NoEstimateError: if the samples are too few for every stencil.
        ConvergenceError: if no fit met the tolerances.

    Examples:
        >>> field = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(axis=2)
        >>> scan = sparsecov.select_neighbors(field, [0, 4, 8])
        >>> scan.precision.shape, scan.precision.nnz  # 4 neighbors: 20 cells and 31 edges
        ((20, 20), 82)
    """
    with together(comm):
        settings = Settings(solver, max_iterations)
        require_shrinkage(shrinkage)
        stencils, coupling = stencils_of(neighbors), Coupling(level_reach, cross_neighbors)
        require_criterion(criterion)
    samples = complete_samples(
        field,
        gaps,
        periodic=periodic,
        sample_dims=sample_dims,
        center=center,
        transform=transform,
        checkpoint=checkpoint,
        comm=comm,
    )
    with together(comm):
        if not (layout := samples.layout).quantities:
            raise InputError(
                "stencils need a field on a grid, of shape (N, ny, nx); for other samples, call "
                "fit_precision with a Graph"
            )
        labels = None if blocks is None else block_of_each_cell(blocks, layout)
        _require_memory(layout, labels, stencils[-1], coupling)

    description, arrays = identity_of(layout, coupling)
    anomaly_options = {"deseason": bool(deseason), "detrend": bool(detrend)}
    saved = checkpoint_request(
        checkpoint,
        {
            **anomaly_options,
            "neighbors": stencils,
            "shrinkage": shrinkage if isinstance(shrinkage, str) else float(shrinkage),
            "solver": solver,
            "n_samples": samples.n_samples,
            **description,
        },
        **arrays,
        blocks=labels,
        months=samples.month,
        times=samples.time,
        **({} if samples.ensemble is None else {"ensembles": samples.ensemble}),
    )
    refused = undetermined(samples, stencils, coupling) if shrinkage == 0 else {}
    tried = [count for count in stencils if count not in refused]
    plan = Plan(
        lambda part: graphs_on(part.layout, tried, coupling), True, anomaly_options, settings
    )
    swept = Renumbering(samples)
    labels = None if labels is None else labels[swept.order]
    fitted = run(swept.field, plan, tried, shrinkage, labels, saved, comm) if tried else []
    results = dict(zip(tried, map(swept.restored, fitted), strict=True)) | refused
    centering = {} if samples.ensemble is None else {"center": "ensemble"}
    joints = vars(coupling) if len(layout.layers) > 1 else {}
    record = {**anomaly_options, **centering, **joints, "criterion": criterion}
    scan = _choose(results, criterion, record | samples.record_of_draws())
    warn_of_changes(scan.best, samples.size)
    if check_correlations and scan.covariance.block is None:
        middle = None
        with together(comm):
            if is_root(comm):
                middle = middle_correlations(scan.covariance, samples, **anomaly_options)
        if middle := broadcast(middle, comm):
            warn_of_middle_range(middle)
            return replace(scan, middle_correlations=middle._asdict())
    return scan


def stencils_of(neighbors: Any) -> list[int]:
    if isinstance(neighbors, str) and neighbors == "all":
        return list(STENCILS)
    listed = isinstance(neighbors, Iterable) and not isinstance(neighbors, str)
    counts = list(neighbors) if listed else [neighbors]
    for count in counts or [None]:
        require_stencil(count)
    return sorted({int(count) for count in counts})


def _require_memory(
    layout: Layout, labels: Indices | None, neighbors: int, coupling: Coupling
) -> None:
    """Before any graph is built: the whole grid must fit, or else its largest block."""
    size, variables = layout.size, None
    if labels is not None:
        names, counts = np.unique(labels, return_counts=True)
        size, variables = int(counts.max()), np.flatnonzero(labels == names[counts.argmax()])
    if layout.grid is None:
        largest = layout if variables is None else layout.restricted(variables)
        require_state_memory(largest, neighbors, coupling)
        return
    entries = least_factor_entries(layout.grid, neighbors, variables)
    require_fit_memory(size, size * (1 + neighbors // 2), entries)


def _choose(
    results: dict[int, PrecisionFit | Failure], criterion: str, options: dict[str, Any]
) -> NeighborScan:
    models = [result._figures() for result in results.values()]
    fits: dict[int, PrecisionFit] = {}
    failures: dict[int, EstimationError] = {}
    for count, result in results.items():
        if isinstance(result, Failure):
            failures[count] = result.error
        else:
            fits[count] = with_attrs(result, {**options, "models": models})
    if not fits:
        count, error = next(iter(failures.items()))
        others = ", the fewest tried" if len(failures) > 1 else ""
        raise type(error)(f"with {count} neighbors{others}: {error}", error.last_iterate)
    if failures:
        warn(f"no fit with {', '.join(map(str, failures))} neighbors; the table gives the reasons")
    selected = preferred(fits, criterion)
    return NeighborScan(selected, criterion, fits, failures, models)
