"""A multiscale model of each cycle's members, with the order, parents and prior of the last."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats
from sparsecov.errors import NoEstimateError
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.directed import DirectedFactor
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import blas_threads
from sparsecov.multiscale.certificate import certified_rows
from sparsecov.multiscale.collection import collect, padded
from sparsecov.multiscale.departures import Centering
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.ordering import Ordering, positions_of
from sparsecov.multiscale.parents import Families, ParentSearch
from sparsecov.multiscale.pilot import choose_pilot, choose_scaling, choose_stretch
from sparsecov.multiscale.prior import Knots, Prior
from sparsecov.multiscale.rows import Regressors
from sparsecov.multiscale.share import Rows
from sparsecov.multiscale.still import StillVariables
from sparsecov.multiscale.trials import Trials, choose_trials, usable_folds
from sparsecov.multiscale.tuning import tune_prior
from sparsecov.samples.copies import families_of_copies, sketched_cells
from sparsecov.samples.field import ArraySource, Field
from sparsecov.samples.folds import independent_share

N_PARENTS = 30
_ROWS_AT_ONCE = 1 << 13
# After the first few cycles the prior is tuned in one of so many, and moves this share of the way.
_TUNING_PERIOD, _TUNING_STEP, _EVALUATIONS = 8, 0.4, 12
_MEMBERS_PER_VARIABLE, _LESS_TAPER = 8, 0.6
_MOST_FOR_EXACT_VARIANCES = 500
_NO_SCALE = 1e-100


@dataclass(frozen=True, eq=False)
class Graph:
    """The order and the parents of the variables that `varying` (n,) marks."""

    varying: NDArray[np.bool_]
    ordering: Ordering
    families: Families


def refit(
    departures: Floats, layout: Layout, graph: Graph | None, terms: Floats | None, age: int
) -> tuple[DirectedFactor, Graph, Floats]:
    """Fit `departures` (N, n), and return the factor, its graph and the `terms` of its prior.

    The last cycle's graph serves if the same variables vary, and its prior, tuned in `age` cycles,
    is the start of this one's. Each layer gets the members' variance, and still variables none.
    """
    count, size = departures.shape
    require_memory(
        size * (16.0 * padded(count) + 12 * N_PARENTS + 200),
        f"the multiscale model of {count} members of {layout}",
        "take a region or fewer members",
    )
    field = Field(ArraySource(departures), np.arange(count), np.arange(size), layout)
    family = families_of_copies(departures[:, sketched_cells(count, size)])
    field = replace(field, span=np.ptp(departures, axis=0), family=family)
    varying = field.spans() > 0
    varying[StillVariables.of(field, quiet=True).unknowns] = False
    if not varying.any():
        raise NoEstimateError("the members are all alike, so nothing can weigh them; perturb them")
    if graph is not None and not np.array_equal(graph.varying, varying):
        graph = None
    with blas_threads(1):
        rows, graph, terms = fit_rows(
            field.restrict(np.flatnonzero(varying)), varying, graph, terms, age
        )
    still = np.flatnonzero(~varying)
    if not len(still):
        arrays = rows.scale, rows.noise, rows.start, rows.parent, rows.weight
        return DirectedFactor(graph.ordering.unknown, *arrays), graph, terms
    order = np.concatenate([np.flatnonzero(varying)[graph.ordering.unknown], still], dtype=np.int32)
    scale, noise, start = (
        np.append(values, np.full(len(still), last))
        for values, last in (
            (rows.scale, _NO_SCALE),
            (rows.noise, 1.0),
            (rows.start, rows.start[-1]),
        )
    )
    return DirectedFactor(order, scale, noise, start, rows.parent, rows.weight), graph, terms


def fit_rows(
    field: Field,
    varying: NDArray[np.bool_],
    graph: Graph | None,
    terms: Floats | None,
    age: int,
    *,
    cycled: bool = True,
) -> tuple[Rows, Graph, Floats]:
    """As `refit`, for a field in memory of only the `varying` variables. Unless they are the
    members of a `cycled` ensemble, the samples are in the order of time."""
    whole = Centering(field, False, False, field.steps, field.steps[:0])
    layers, points = Layers.of(field.layout), positions_of(field.layout)[0]
    folds, (scattered, patches) = usable_folds(field, False, False), choose_pilot(points, layers)
    samples = collect(field, np.arange(field.size), None)
    scaling = choose_scaling(
        samples[scattered], layers.numbers()[scattered], whole, folds, N_PARENTS
    )
    # Held-out members judge a random sample. Members that are many beside the state are better than
    # one: cycling turns them into its growing errors, so they need less pooling and less taper.
    share = independent_share(field)
    trust = min(_MEMBERS_PER_VARIABLE * share * whole.freedom() / field.size, 1.0) * cycled
    pooling = max(scaling.pooling * (1 - trust), 1e-6)
    scaling = replace(scaling, persistence=0.0 if cycled else scaling.persistence, pooling=pooling)
    if graph is None:
        points *= choose_stretch([(points[each], whole.whole(samples[each])) for each in patches])
        ordering, every_step = Ordering.of(points, layers), np.arange(field.size, dtype=np.int32)
        graph = Graph(
            varying, ordering, ParentSearch(ordering, field.layout, N_PARENTS).families(every_step)
        )
    ordering, families, knots = graph.ordering, graph.families, Knots.of(graph.ordering)
    slot, steps = ordering.unknown, np.empty(field.size, dtype=np.int32)
    steps[slot] = families.steps

    if terms is not None and len(terms) != knots.size:
        terms = None
    if terms is None or age in (1, 2, 4) or age % _TUNING_PERIOD == 0:
        tried, fold_of = choose_trials(ordering, knots, len(folds))
        groups = [(fold, families.of_steps(tried[fold_of == k])) for k, fold in enumerate(folds)]
        trials = Trials.of(groups, samples, slot, ordering, scaling)
        design = knots.design(ordering.scale(tried), ordering.layer[tried])
        start = None if terms is None else (terms, _EVALUATIONS)
        found = tune_prior(
            trials, np.argsort(fold_of, kind="stable"), design, knots, None, None, start
        )
        terms = found.terms if terms is None else terms + _TUNING_STEP * (found.terms - terms)
        del trials
    in_folds = share * float(np.mean([fold.freedom() for fold in folds]))
    prior = Prior(knots, terms).for_all_samples(in_folds, share * whole.freedom(), N_PARENTS)
    prior = prior.with_tapers_times(1 - _LESS_TAPER * trust)

    regressors = Regressors.of(samples, steps, slot, ordering, whole, scaling)
    pieces = ordering.pieces(-(-field.size // _ROWS_AT_ONCE))
    rows, _, ratios = certified_rows(
        lambda nugget: regressors.rows(pieces, families, replace(prior, least_nugget=nugget), None),
        slot,
        field.layout,
        None,
        rescaled_anyway=True,
    )
    if (
        field.size <= _MOST_FOR_EXACT_VARIANCES
    ):  # Few variables do not average the draws' error out.
        unit = np.ones(field.size)
        exact = DirectedFactor(
            families.steps, unit, rows.noise, rows.start, rows.parent, rows.weight
        )
        ratios = np.divide(
            *(np.bincount(ordering.layer, v) for v in (exact.variances(), rows.sample_variance))
        )
    return replace(rows, scale=rows.scale / np.sqrt(ratios)[ordering.layer]), graph, terms
