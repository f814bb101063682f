"""Rows that are fitted without one fold of the samples, and judged on it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32, offsets
from sparsecov._core import regression
from sparsecov.errors import NoEstimateError
from sparsecov.linalg.threads import thread_count
from sparsecov.multiscale.collection import padded
from sparsecov.multiscale.departures import Centering, Scaling
from sparsecov.multiscale.ordering import Ordering
from sparsecov.multiscale.parents import Families
from sparsecov.multiscale.prior import FLOOR, USUAL, Knots
from sparsecov.samples.field import Field
from sparsecov.samples.folds import field_folds

# Few long runs keep the held-out samples far from the others in time. A short record needs more.
_FOLD_COUNTS = (4, 16)
_TRIALS_PER_OCTAVE = 300
_TRIALS_PER_LAYER = 60
# The most that a variable's held-out departures may be, in units of its scale.
_MOST_HELD_OUT = 30.0
# Held-out errors are judged by Student's density with so many degrees of freedom.
TAILS = 12.0


def usable_folds(field: Field, deseason: bool, detrend: bool) -> list[Centering]:
    """The contiguous folds that leave a degree of freedom, and can be given their season's mean."""
    for count in _FOLD_COUNTS:
        folds = []
        for kept, held_out in field_folds(field, count):
            if deseason and field.month is not None and field.ensemble is None:
                held_out = held_out[np.isin(field.month[held_out], field.month[kept])]
            fold = Centering(field, deseason, detrend, kept, held_out)
            with suppress(NoEstimateError):
                fold.freedom()
                folds += [fold] if len(held_out) else []
        if folds:
            return folds
    raise NoEstimateError(
        f"{field.n_samples} samples are too few to hold any out once the mean, seasons and trend "
        "are removed, so the prior cannot be tuned; give more samples, or remove less"
    )


def choose_trials(ordering: Ordering, knots: Knots, n_folds: int) -> tuple[Indices32, Indices]:
    """Steps and their folds: as many in each octave, spread evenly over the domain and layers."""
    ends = np.searchsorted(
        np.ceil(knots.octave(np.arange(len(ordering.scale_start) - 1))), range(knots.n_octaves)
    )
    bounds = np.unique([*ordering.scale_start[ends], *ordering.scale_start[-2:]])
    n_layers = ordering.layers.count
    each = _TRIALS_PER_OCTAVE + _TRIALS_PER_LAYER * (n_layers - 1) // (len(bounds) - 1)
    chosen = [
        _spread(low * n_folds, high * n_folds, each)
        for low, high in zip(bounds, bounds[1:], strict=False)
    ]
    steps, folds = np.divmod(np.unique(np.concatenate(chosen)), n_folds)
    return steps.astype(np.int32), folds


def _spread(low: int, high: int, count: int) -> Indices:
    """Even steps would fall in with the period of the folds or layers; golden ones do not."""
    if high - low <= count:
        return np.arange(low, high)
    return low + ((np.arange(count) * (np.sqrt(5) - 1) / 2 % 1) * (high - low)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Trials:
    """The moments that `prepare_trials` stores, of rows with `sizes` parents."""

    moments: Floats
    at: Indices
    sizes: Indices
    restoring: Floats

    @classmethod
    def of(
        cls,
        groups: list[tuple[Centering, Families]],
        samples: Floats,
        slot: Indices32,
        ordering: Ordering,
        scaling: Scaling,
    ) -> Trials:
        """Take each fold with its rows, and the raw `samples` that `slot` finds for a step."""
        sizes = np.concatenate([np.diff(families.start) for _, families in groups])
        at = offsets((2 * sizes + 7) * padded(sizes + 1))
        moments, restoring, done = np.zeros(at[-1]), np.empty(len(sizes)), 0
        for number, (fold, families) in enumerate(groups):
            if not (count := len(families.steps)):
                continue
            members, places = np.unique(
                np.append(families.steps, families.parents), return_inverse=True
            )
            part = fold.whole(samples[slot[members]])
            scale, local = scaling.scale(part, ordering.layer[members]), places.astype(np.int32)
            # A variable that varies only in this fold would swamp each row that it is a parent of.
            held_out = scaling.tempering[number] * np.sqrt(np.mean(part.held_out**2, axis=0))
            scale = np.maximum(scale, held_out / _MOST_HELD_OUT)
            regressors, factors = scaling.regressors(part, scale)
            restoring[done : done + count] = _rounded(factors[local[:count]])
            regression.prepare_trials(
                _rounded(regressors),
                _rounded(scaling.judges(part, scale, number)),
                ordering.sites(members),
                local[:count],
                families.start,
                local[count:],
                ordering.spacing(families.steps),
                at[done:],
                moments,
                thread_count(),
            )
            done += count
        return cls(moments, at, sizes, restoring)

    def scores(self, priors: Floats) -> Floats:
        """Each trial's loss, and its derivatives by the logarithms of its prior's numbers."""
        scores = np.empty((len(self.sizes), 1 + len(USUAL)))
        if len(scores):
            priors = np.column_stack([priors[:, :-1], priors[:, -1] * self.restoring])
            regression.score_trials(
                self.moments, self.at, self.sizes, priors, TAILS, FLOOR, scores, thread_count()
            )
        return scores


def _rounded(values: Floats) -> Floats:
    """Without their last digits, which a change of units moves and the search would magnify."""
    return values.astype(np.float32).astype(np.float64)
