"""From raw samples to the scaled departures that the regressions take."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError
from sparsecov.geometry.layout import Layout
from sparsecov.multiscale.collection import padded
from sparsecov.parallel.tasks import heartbeat
from sparsecov.samples.anomalies import Climatology, freedom_left
from sparsecov.samples.field import ArraySource, Field
from sparsecov.samples.seasons import Seasons

_BLOCK_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class Anomalies:
    """A block of variables, less the climate of the kept samples.

    Attributes:
        kept, held_out: departures (samples, variables).
        freedom: the degrees of freedom of the kept ones.
    """

    mean: Floats
    kept: Floats
    held_out: Floats
    freedom: int
    seasons: Seasons | None = None

    @property
    def seasonal(self) -> Floats:
        """The terms (variables, k) of the seasons and the trend; k is 0 without them."""
        return np.empty((len(self.mean), 0)) if self.seasons is None else self.seasons.terms.T

    @cached_property
    def variance(self) -> Floats:
        return np.einsum("ki,ki->i", self.kept, self.kept) / self.freedom


class _Whole(ArraySource):
    """A source that is only ever asked for all its cells, which spares a copy."""

    def read(self, steps: Indices, cells: Indices) -> Floats:
        return self.values[steps]


@dataclass(frozen=True, eq=False)
class Centering:
    """What to remove from a field's samples, and which of them to estimate it from."""

    field: Field
    deseason: bool
    detrend: bool
    kept: Indices
    held_out: Indices

    def blocks(self, samples: Floats) -> Iterator[tuple[slice, Anomalies]]:
        """Go through raw samples (variables, N) in blocks that fit in cache."""
        count = self.field.n_samples
        length = 64 * max(1, _BLOCK_VALUES // 64 // count)
        for start in range(0, len(samples), length):
            heartbeat()
            place = slice(start, min(start + length, len(samples)))
            # Whole multiples of 64, so that BLAS rounds a variable alike wherever it stands.
            size = place.stop - start
            values = np.zeros((count, -(-size // 64) * 64))
            values[:, :size] = samples[place, :count].T
            yield place, self._anomalies(values, size)

    def freedom(self) -> int:
        """That of the kept samples. Raises what a block of samples would."""
        return self.whole(np.zeros((1, self.field.n_samples))).freedom

    def seasons(self) -> Seasons | None:
        """The months and the epoch that every block's seasons have."""
        return next(self.blocks(np.zeros((1, self.field.n_samples))))[1].seasons

    def empty_seasonal(self, size: int) -> Floats:
        """Room for the `Anomalies.seasonal` of so many variables."""
        return np.empty((size, len(seasons.terms) if (seasons := self.seasons()) else 0))

    def whole(self, samples: Floats) -> Anomalies:
        parts = [part for _, part in self.blocks(samples)]
        mean, kept, held_out = (
            np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("mean", "kept", "held_out")
        )
        return Anomalies(mean, kept, held_out, parts[0].freedom)

    def _anomalies(self, values: Floats, size: int) -> Anomalies:
        if not max(values.max(), -values.min()) < 1e145:
            raise InputError("the squares of the samples overflow; give them in larger units")
        # About the first sample, a constant variable has departures of exactly zero.
        origin = values[self.kept[0]].copy()
        values -= origin
        width = values.shape[1]
        steps, cells = np.arange(len(values)), np.arange(width)
        block = replace(
            self.field, source=_Whole(values), steps=steps, cells=cells, layout=Layout(width)
        )
        kept = block.take(self.kept)
        climate = Climatology.fit(kept, deseason=self.deseason, detrend=self.detrend)
        held_out = (
            climate.anomalies(block.take(self.held_out)) if len(self.held_out) else values[:0]
        )
        return Anomalies(
            (origin + climate.mean)[:size],
            climate.anomalies(kept)[:, :size],
            held_out[:, :size],
            freedom_left(kept.n_samples, climate.rank),
            climate.seasons and climate.seasons.take(slice(size)),
        )


@dataclass(frozen=True, eq=False)
class Scaling:
    """The variables' units, and a filter in time.

    Attributes:
        typical: each layer's mean variance.
        pooling: the weight of that in a variable's squared scale, beside its own variance.
        persistence: the share of each sample that is taken from the next. Samples that are
            correlated in time then weigh as in generalized least squares.
        tempering: for each fold, a factor on its held-out departures; 1 unless they are wild.
    """

    typical: Floats
    pooling: float
    persistence: float = 0.0
    tempering: tuple[float, ...] = ()

    def scale(self, part: Anomalies, layer: Indices) -> Floats:
        return np.sqrt((1 - self.pooling) * part.variance + self.pooling * self.typical[layer])

    def regressors(self, part: Anomalies, scale: Floats) -> tuple[Floats, Floats]:
        """Rows (variables, padded N) whose products are the scaled and filtered second moments.

        With them come factors on the residual variances, which give each variable back half of
        what the filter took from it. Variances then stay near the samples', yet gain in steadiness.
        """
        scaled = part.kept / (np.sqrt(part.freedom) * scale)
        if not self.persistence:
            return _rows(scaled), np.ones(len(scale))
        scaled[1:] -= self.persistence * scaled[:-1]
        scaled[0] *= np.sqrt(1 - self.persistence**2)
        before, after = part.variance / scale**2, np.einsum("ki,ki->i", scaled, scaled)
        return _rows(scaled), np.sqrt((before + 1e-12) / (after + 1e-12))

    def judges(self, part: Anomalies, scale: Floats, fold: int) -> Floats:
        """The same of the held-out samples, which are not filtered."""
        return _rows(self.tempering[fold] * part.held_out / (np.sqrt(len(part.held_out)) * scale))


def _rows(columns: Floats) -> Floats:
    rows = np.zeros((columns.shape[1], padded(len(columns))))
    rows[:, : len(columns)] = columns.T
    return rows
