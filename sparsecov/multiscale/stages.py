"""The stages of a multiscale fit: pilot, order, parents, samples, prior, rows, certificate."""

from __future__ import annotations

import logging
import os
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, Indices, Indices32, finite_array
from sparsecov.errors import InputError
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import blas_threads
from sparsecov.multiscale.certificate import certified_rows
from sparsecov.multiscale.collection import collect, padded
from sparsecov.multiscale.departures import Centering, Scaling
from sparsecov.multiscale.layers import Layers
from sparsecov.multiscale.ordering import Ordering, positions_of, steps_of
from sparsecov.multiscale.parents import Families, ParentSearch, parent_counts
from sparsecov.multiscale.pilot import choose_pilot, choose_scaling, choose_stretch
from sparsecov.multiscale.prior import Knots
from sparsecov.multiscale.resuming import digest, open_checkpoint
from sparsecov.multiscale.rows import Regressors
from sparsecov.multiscale.share import Rows, Share
from sparsecov.multiscale.still import StillVariables
from sparsecov.multiscale.trials import Trials, choose_trials, usable_folds
from sparsecov.multiscale.tuning import tune_prior
from sparsecov.parallel.collectives import allgather, broadcast
from sparsecov.parallel.ranks import Comm, is_root, rank_count
from sparsecov.parallel.tasks import interruptible, together
from sparsecov.samples.field import Field
from sparsecov.samples.folds import independent_share

logger = logging.getLogger(__name__)

SETTINGS = ("n_parents", "n_folds", "stretch", "persistence", "pooling")
CERTIFICATE = ("variance_ratio", "largest_variance_ratio")

# Pieces do not depend on the ranks, so that a checkpoint resumes on any number of them.
_PIECES, _SMALLEST_PIECE, _LARGEST_PIECE = 240, 256, 1 << 15
# What every rank holds of every variable: its place, its step, and the way between them.
_BYTES_OF_GEOMETRY = 100


def fit_share(
    field: Field,
    n_parents: int,
    deseason: bool,
    detrend: bool,
    positions: ArrayLike | None = None,
    folder: str | os.PathLike[str] | None = None,
    comm: Comm = None,
) -> Share:
    """Fit the model, and leave its rows with the ranks that fitted them. Collective."""
    n_ranks, rank = rank_count(comm), 0 if comm is None else comm.rank
    layout, everything = field.layout, np.arange(field.n_samples)
    with blas_threads(1):
        with together(comm):
            _require_room(field, n_parents, n_ranks)
            points, unit = _points(field, positions)
            still = StillVariables.of(field)
        rows, varying = [], np.delete(np.arange(field.size), still.unknowns)
        if len(still.unknowns):
            rows.append(
                still.rows(Centering(field, deseason, detrend, everything, everything[:0]), comm)
            )
            field, points = field.restrict(varying), points[varying]
        with together(comm):
            layers = Layers.of(field.layout)
            whole = Centering(field, deseason, detrend, everything, everything[:0])
            freedom = whole.freedom()
            folds = usable_folds(field, deseason, detrend)
        stretch, scaling = _pilot(points, layers, whole, folds, n_parents, comm)

        logger.info("ordering %s variables, and finding their parents", f"{field.size:,}")
        with together(comm):
            points *= stretch
            ordering = Ordering.of(points, layers)
            del points
            search, knots = ParentSearch(ordering, field.layout, n_parents), Knots.of(ordering)
            count = max(min(_PIECES, field.size // _SMALLEST_PIECE), field.size // _LARGEST_PIECE)
            pieces = ordering.pieces(max(count, 1))
            pieces = pieces[rank * len(pieces) // n_ranks : (rank + 1) * len(pieces) // n_ranks]
            families = search.families(steps_of(*pieces))
            trial_steps, fold_of = choose_trials(ordering, knots, len(folds))
            mine = np.argsort(fold_of, kind="stable")[rank::n_ranks]
            tried = [
                search.families(trial_steps[mine[fold_of[mine] == k]]) for k in range(len(folds))
            ]
            unknowns, steps, slot = _needed(ordering, [families, *tried])
            del search
        samples = collect(field, unknowns, comm)

        checkpoint = None
        if folder is not None:
            options = {"n_parents": n_parents, "deseason": deseason, "detrend": detrend}
            samples_digest = digest(field, ordering, samples, slot, pieces, families, comm)
            checkpoint = open_checkpoint(folder, {**options, "samples": samples_digest}, comm)
        with together(comm):
            trials = Trials.of(
                list(zip(folds, tried, strict=True)), samples, slot, ordering, scaling
            )
        design = knots.design(ordering.scale(trial_steps), ordering.layer[trial_steps])
        prior = tune_prior(trials, mine, design, knots, checkpoint, comm)
        in_folds, distinct = np.mean([fold.freedom() for fold in folds]), independent_share(field)
        prior = prior.for_all_samples(float(distinct * in_folds), distinct * freedom, n_parents)
        del trials

        with interruptible(comm):
            regressors = Regressors.of(samples, steps, slot, ordering, whole, scaling)

        def fit_rows(least_nugget: float) -> Rows:
            damped = replace(prior, least_nugget=least_nugget)
            return regressors.rows(pieces, families, damped, None if least_nugget else checkpoint)

        regressed, certificate, _ = certified_rows(fit_rows, ordering.unknown, field.layout, comm)

    attrs = {
        "estimator": "multiscale",
        "n_samples": field.n_samples,
        **field.record_of_draws(),
        "n_parameters": layout.size + sum(allgather(len(families.parents), comm)),
        "deseason": bool(deseason),
        "detrend": bool(detrend),
        "center": "all" if field.ensemble is None else "ensemble",
        "n_parents": n_parents,
        "n_folds": len(folds),
        "stretch": float(stretch[-1]),
        "persistence": scaling.persistence,
        "pooling": scaling.pooling,
        **certificate,
        "spacing_unit": unit,
        "prior": prior.table(ordering.places.lattice_step),
    }
    order = np.concatenate([varying[ordering.unknown], still.unknowns], dtype=np.int32)
    return Share(order, layout, attrs, [regressed, *rows], comm, whole.seasons())


def _require_room(field: Field, n_parents: int, n_ranks: int) -> None:
    some = np.linspace(0, field.size - 1, 1000)
    counts = parent_counts(some, field.size, n_parents)
    each = 8.0 * padded(field.n_samples) + 12 * counts.mean() + 100
    require_memory(
        field.size * (_BYTES_OF_GEOMETRY + each / n_ranks) + 16e3 * np.mean(counts**2.0),
        f"each rank's part of the multiscale fit of {field}",
        "run on more nodes, ask for fewer parents, or take a region or fewer samples",
    )


def _points(field: Field, positions: ArrayLike | None) -> tuple[Floats, str]:
    if positions is None:
        if not field.layout.quantities:
            raise InputError(
                "a multiscale model needs to know where the variables lie; give them latitudes "
                "and longitudes as coordinates, or from Python give positions="
            )
        return positions_of(field.layout)
    points = finite_array(positions, "positions")
    points = points[:, None] if points.ndim == 1 else points
    if len(layers := field.layout.layers) == 1:
        place = layers[0].place
        if points.shape[:1] == (np.prod(place.shape),):  # with those of masked and constant cells
            points = points[place.cell]
    if points.ndim != 2 or len(points) != field.size or not 1 <= points.shape[1] <= 3:
        raise InputError(f"positions must have shape ({field.size}, 1 to 3), not {points.shape}")
    return points / 1.0, "units"


def _pilot(
    points: Floats,
    layers: Layers,
    whole: Centering,
    folds: list[Centering],
    n_parents: int,
    comm: Comm,
) -> tuple[Floats, Scaling]:
    """The root chooses the stretch and the scaling, from a few variables that the ranks read."""
    wanted, chosen = np.arange(0), None
    with together(comm):
        if is_root(comm):
            scattered, patches = choose_pilot(points, layers)
            wanted = np.unique(np.concatenate([scattered, *patches]))
    samples = collect(whole.field, wanted, comm)
    with together(comm):
        if is_root(comm):
            stretch = choose_stretch(
                [
                    (points[each], whole.whole(samples[wanted.searchsorted(each)]))
                    for each in patches
                ]
            )
            layer = np.searchsorted(np.cumsum(layers.sizes), scattered, side="right")
            of_scattered = samples[wanted.searchsorted(scattered)]
            chosen = stretch, choose_scaling(of_scattered, layer, whole, folds, n_parents)
    return broadcast(chosen, comm)


def _needed(ordering: Ordering, families: list[Families]) -> tuple[Indices, Indices32, Indices32]:
    """The unknowns in these families, ascending; their steps; and each step's place among them."""
    used = np.zeros(ordering.size, dtype=bool)
    for family in families:
        used[family.steps] = used[family.parents] = True
    step_of = np.full(ordering.size, -1, dtype=np.int32)
    step_of[ordering.unknown[used]] = np.flatnonzero(used)
    unknowns = np.flatnonzero(step_of >= 0)
    steps, slot = step_of[unknowns], np.full(ordering.size, -1, dtype=np.int32)
    slot[steps] = np.arange(len(steps), dtype=np.int32)
    return unknowns, steps, slot
