"""Means, seasons and trends, fitted by least squares and removed from samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError, NoEstimateError
from sparsecov.samples.ensembles import departure_chunks, n_ensembles
from sparsecov.samples.field import Field
from sparsecov.samples.seasons import Seasons


@dataclass(frozen=True, eq=False)
class Climatology:
    """A regression of each variable on a constant or calendar months, and perhaps time.

    If the field has ensembles, each loses its own mean instead, and with it seasons and trend.

    Attributes:
        mean: each variable's mean over the training samples.
        rank: the degrees of freedom that the regression uses up.
        members: the steps of the training samples, if they came in ensembles.
        seasons: what a model keeps of the regression, if that depends on the date.
    """

    mean: Floats
    rank: int
    coefficients: Floats
    months: Indices | None
    time_origin_and_scale: tuple[float, float] | None
    members: Indices | None = None
    seasons: Seasons | None = None

    @classmethod
    def fit(cls, field: Field, *, deseason: bool = False, detrend: bool = False) -> Climatology:
        """Fit in one pass over the samples. Seasons and trend are fitted jointly."""
        if field.ensemble is not None:
            mean = np.zeros(field.size)
            for _, chunk in field.chunks():
                mean += chunk.sum(axis=0) / field.n_samples
            return cls(mean, n_ensembles(field), mean[None], None, None, field.steps)
        months, timing = None, None
        if deseason:
            if field.month is None:
                raise InputError(
                    "removing the seasons needs each sample's date, and these samples have "
                    "none that can be read; give them a time axis with CF units, or do not "
                    "ask for deseason"
                )
            months = np.unique(field.month)
        if detrend:
            time = _time(field)
            timing = float(time.mean()), float(time.std()) or 1.0
        design = _design(field, months, timing)
        weights = np.vstack([np.linalg.pinv(design), np.full(field.n_samples, 1 / field.n_samples)])
        sums = np.zeros((len(weights), field.size))
        for place, chunk in field.chunks():
            sums += weights[:, place] @ chunk
        mean, rank = sums[-1].copy(), int(np.linalg.matrix_rank(design))
        seasons = _seasons(field, sums[:-1], mean, months, timing)
        return cls(mean, rank, sums[:-1], months, timing, seasons=seasons)

    def anomaly_chunks(self, field: Field) -> Iterator[Floats]:
        """Yield the departures (k, n) of `field`, which may be held-out samples.

        Held-out ensembles lose their own means, and are scaled back to the members' covariance.
        """
        if self.members is not None:
            yield from departure_chunks(field, ~np.isin(field.steps, self.members))
            return
        design = _design(field, self.months, self.time_origin_and_scale)
        for place, chunk in field.chunks():
            chunk -= design[place] @ self.coefficients
            yield chunk

    def anomalies(self, field: Field) -> Floats:
        """Return all the departures (N, n) of `field`."""
        return np.concatenate(list(self.anomaly_chunks(field)))


def freedom_left(n_samples: int, used: int) -> int:
    if n_samples <= used:
        raise NoEstimateError(
            f"too few samples: the mean, seasons and trend use up all {n_samples}, and leave no "
            "degree of freedom; give more samples, or remove less"
        )
    return n_samples - used


def _seasons(
    field: Field,
    coefficients: Floats,
    mean: Floats,
    months: Indices | None,
    timing: tuple[float, float] | None,
) -> Seasons | None:
    """A trend over steps without dates is not kept, since no date could be set against it."""
    offsets = coefficients[:0] if months is None else coefficients[: len(months)] - mean
    months = np.arange(0) if months is None else months
    if timing is None or field.calendar is None:
        return Seasons(months, None, offsets) if len(months) else None
    start, days = field.calendar
    trend = coefficients[-1] * days / timing[1]
    return Seasons(months, start + timing[0] / days, np.vstack([offsets, trend]))


def _time(field: Field) -> Floats:
    return field.steps.astype(np.float64) if field.time is None else field.time


def _design(field: Field, months: Indices | None, timing: tuple[float, float] | None) -> Floats:
    if months is None or field.month is None:
        design = np.ones((field.n_samples, 1))
    else:
        design = (field.month[:, None] == months).astype(np.float64)
        if not design.any(axis=1).all():
            unseen = np.setdiff1d(field.month, months).tolist()
            raise InputError(
                f"calendar months {unseen} occur only in the held-out samples, so their means "
                "are unknown; use a longer record, or do not ask for deseason"
            )
    if timing is not None:
        design = np.column_stack([design, (_time(field) - timing[0]) / timing[1]])
    return design
