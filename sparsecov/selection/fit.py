"""The maximum-likelihood precision matrix on one graph."""

from __future__ import annotations

import os
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array, is_labelled, whole_number
from sparsecov.errors import InputError
from sparsecov.geometry.graph import Graph, pattern_of
from sparsecov.geometry.layout import Layout
from sparsecov.parallel.node import shared_node
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import share_out, together
from sparsecov.samples.field import Field
from sparsecov.selection.newton.fitter import Fitter, Settings, Solver
from sparsecov.selection.newton.iteration import MAX_ITERATIONS
from sparsecov.selection.newton.sizing import least_factor_entries, require_fit_memory
from sparsecov.selection.newton.target import Moments
from sparsecov.selection.plan.assembly import assemble, warn_of_changes
from sparsecov.selection.plan.region import Piece, Plan, label_of
from sparsecov.selection.plan.sharing import checkpoint_request, run, warn_of_idle_ranks
from sparsecov.selection.plan.shrinkage import Shrinkage, require_shrinkage
from sparsecov.selection.result import Failure, PrecisionFit


def fit_precision(
    samples: ArrayLike,
    graph: Graph,
    *,
    shrinkage: Shrinkage = 0.0,
    solver: Solver = "auto",
    max_iterations: int = MAX_ITERATIONS,
    checkpoint: str | os.PathLike[str] | None = None,
    comm: Comm = None,
) -> PrecisionFit:
    """Fit the precision matrix that is zero off `graph`, by maximum likelihood.

    Its inverse equals the sample covariance S (about the mean, divisor N) on the diagonal and
    on every edge.

    Args:
        samples: (N, n); with a graph from a grid, also (N, ny, nx).
        shrinkage: a from 0 to 1, to fit (1 - a) S + a diag S; or "cv", to choose it by
            held-out likelihood.
        solver: "cg" is matrix-free, "dense" forms the Hessian, and "auto" takes the faster.
        max_iterations: the most Newton steps.
        checkpoint: a folder in which to save each tile and step, and from which to resume.
        comm: MPI ranks, which share the tiles, the folds or a dense Hessian. All pass the same
            arguments and get the same result.

    Returns:
        The fit, whose sparse `precision` (n, n) is in the data's units to the power −2.

    Raises:
        NoEstimateError: the likelihood has no maximum, as with too few samples.
        ConvergenceError: the tolerances were not met.

    Examples:
        >>> field = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(axis=2)
        >>> graph = sparsecov.Graph.from_grid(np.ones((4, 5), dtype=bool), neighbors=4)
        >>> fit = sparsecov.fit_precision(field, graph)
        >>> np.allclose(fit.covariance.diagonal(), field.var(axis=0).ravel())
        True
    """
    with together(comm):
        settings = Settings(solver, max_iterations)
        require_shrinkage(shrinkage)
        _require_graph(graph)
        field = _field_on(graph, samples)
    pattern = pattern_of(graph)
    saved = checkpoint_request(
        checkpoint,
        {"shrinkage": str(shrinkage), "solver": solver, "n_samples": field.n_samples},
        rows=pattern.rows,
        columns=pattern.pointers,
    )
    plan = Plan(lambda _: [graph], False, {}, settings)
    return _certified(run(field, plan, [graph.neighbors], shrinkage, None, saved, comm)[0], graph)


def fit_precision_to_covariance(
    covariance: Any,
    graph: Graph,
    *,
    n_samples: int,
    mean: ArrayLike | None = None,
    shrinkage: float = 0.0,
    solver: Solver = "auto",
    max_iterations: int = MAX_ITERATIONS,
    comm: Comm = None,
) -> PrecisionFit:
    """As `fit_precision`, from a covariance matrix, which may be singular.

    Args:
        covariance: symmetric (n, n), dense or sparse. Only its diagonal and its entries on the
            graph's edges matter.
        n_samples: the N behind it, of which one degree of freedom is taken to have gone to
            the mean.
        mean: the model's mean (n,); zero by default.

    Returns:
        The fit, whose sparse `precision` (n, n) is in the data's units to the power −2.

    Raises:
        NoEstimateError: if the likelihood has no maximum.
        ConvergenceError: if the tolerances were not met.

    Examples:
        >>> chain = sparsecov.Graph.from_grid(np.ones((1, 3), dtype=bool), neighbors=4)
        >>> sample = [[1.0, 0.5, 0.0], [0.5, 1.0, 0.5], [0.0, 0.5, 1.0]]
        >>> fit = sparsecov.fit_precision_to_covariance(sample, chain, n_samples=50)
        >>> fit.covariance.matvec([1.0, 0.0, 0.0]).round(4)  # the entry off the graph is filled in
        array([1.  , 0.5 , 0.25])
    """
    with together(comm):
        settings = Settings(solver, max_iterations)
        require_shrinkage(shrinkage)
        if isinstance(shrinkage, str):
            raise InputError("cross-validation needs the samples; give shrinkage as a number")
        _require_graph(graph)
        count = whole_number(n_samples, "n_samples", minimum=1)
        center = np.zeros(graph.n) if mean is None else finite_array(mean, "mean", ndim=1)
        if len(center) != graph.n:
            raise InputError(f"mean must have shape ({graph.n},), not {center.shape}")
        values, varies = _on_graph(covariance, graph), np.ones(graph.n, dtype=bool)
        moments = Moments(pattern_of(graph), values, center, count, count - 1, varies)
        moments.require_enough(shrinkage)
        moments.require_semidefinite(shrinkage)
        degenerate = moments.degenerate(shrinkage)

    began, fitter = time.perf_counter(), Fitter(graph, settings, label_of(graph.neighbors))
    if solver == "dense":
        with shared_node(comm):
            solution = fitter.solve(moments, shrinkage, degenerate, comm=comm)
    else:
        if (tiles := fitter.tiles(moments, shrinkage, degenerate, comm=comm)) is None:
            warn_of_idle_ranks(comm)
        [solution] = share_out(
            lambda _: fitter.solve(moments, shrinkage, degenerate, start=tiles), [0], comm=comm
        )
    piece = Piece(np.arange(graph.n), graph, center, solution, time.perf_counter() - began)
    return _certified(
        assemble([piece], Layout.of(graph.grid, graph.n), count, float(shrinkage), None), graph
    )


def _certified(result: PrecisionFit | Failure, graph: Graph) -> PrecisionFit:
    if isinstance(result, Failure):
        raise result.error
    warn_of_changes(result, graph.n)
    return result


def _require_graph(graph: Graph) -> None:
    if not isinstance(graph, Graph):
        raise InputError(
            f"graph must be a Graph, not a {type(graph).__name__}; make one with "
            "Graph.from_grid, from_edges, from_adjacency or from_points"
        )
    entries = 0.0
    if graph.grid is not None and graph.neighbors is not None:
        entries = least_factor_entries(graph.grid, graph.neighbors)
    require_fit_memory(graph.n, graph.n_parameters, entries)


def _field_on(graph: Graph, samples: Any) -> Field:
    layout = Layout.of(graph.grid, graph.n)
    if getattr(samples, "ndim", 2) > 2:
        samples = layout.match_rows(samples)[0] if is_labelled(samples) else layout.pack(samples)
    array = finite_array(samples, "samples", ndim=2)
    if array.shape[1] != graph.n or len(array) == 0:
        raise InputError(
            f"samples must have shape (N, {graph.n}), one row for each sample and one column "
            f"for each variable of the graph, not {array.shape}"
        )
    return Field.from_samples(array, graph.grid)


def _on_graph(covariance: Any, graph: Graph) -> Floats:
    name, pattern = "the covariance matrix", pattern_of(graph)
    if sp.issparse(covariance):
        matrix = sp.csr_array(covariance)
        finite_array(matrix.data, name)
    else:
        matrix = finite_array(covariance, name, ndim=2)
    if matrix.shape != (graph.n, graph.n):
        raise InputError(f"{name} must have shape {graph.n, graph.n}, not {matrix.shape}")
    lower, upper = (
        np.asarray(matrix[ends], dtype=np.float64)
        for ends in ((pattern.rows, pattern.columns), (pattern.columns, pattern.rows))
    )
    if count := np.count_nonzero(lower[pattern.diagonal] <= 0):
        raise InputError(f"{count} variances are not positive; leave those variables out")
    if np.any(np.abs(lower - upper) > 1e-6 * pattern.outer(np.sqrt(lower[pattern.diagonal]))):
        raise InputError(f"{name} is not symmetric; give both of its triangles")
    return (lower + upper) / 2
