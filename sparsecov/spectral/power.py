"""One pass from samples to the mean square of each mode, which is all that a fit needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecov._arrays import Floats, finite_array
from sparsecov._core import streams
from sparsecov.errors import InputError, NoEstimateError, warn
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.logarithm import Transform
from sparsecov.geometry.quantities import with_transform
from sparsecov.linalg.threads import thread_count
from sparsecov.parallel.tasks import heartbeat
from sparsecov.samples.anomalies import Climatology, freedom_left
from sparsecov.samples.ensembles import Center
from sparsecov.samples.field import ArraySource, Field
from sparsecov.samples.intake.labelled_source import LabelledSource
from sparsecov.samples.intake.screening import warn_of_undeclared_marks
from sparsecov.samples.intake.stages import Periodic, as_field
from sparsecov.samples.intake.transforming import Transforms
from sparsecov.samples.seasons import Seasons
from sparsecov.spectral.basis import Basis
from sparsecov.spectral.doubts import Doubts, Witness, doubts_of

# Small enough that a chunk stays in cache between its subtraction, transform and square.
_CHUNK_VALUES = 1 << 17
_ROUNDING = 1e-30


@dataclass(frozen=True, eq=False)
class _Surveyed(ArraySource):
    mean: Floats


def read_field(
    data: Any,
    periodic: Periodic,
    sample_dims: str | Sequence[str] | None = None,
    center: Center = None,
    transform: Transforms = None,
) -> Field:
    """`as_field`, but a plain array with nothing to leave out is checked as it is averaged."""
    plain = type(data) is np.ndarray and sample_dims is None and transform is None
    if plain and data.ndim == 3 and data.size and _streamable(data):
        values = data.reshape(len(data), -1)
        total, low, high = np.empty((3, values.shape[1]))
        streams.survey(values, total, low, high, thread_count())
        if np.isfinite(total).all() and np.all(low < high):
            warn_of_undeclared_marks(low, high)
            grid = Grid.from_mask(np.ones(data.shape[1:], dtype=bool))
            grid = with_transform(grid, Transform(never_negative=bool(low.min() >= 0)))
            data = Field(
                _Surveyed(values, total / len(data)),
                np.arange(len(data)),
                grid.cell,
                Layout.of(grid),
            )
    return as_field(
        data, periodic=periodic, sample_dims=sample_dims, center=center, transform=transform
    )


@dataclass(frozen=True, eq=False)
class Departures:
    """A field's samples less their mean, with `dof` degrees of freedom.

    Each array that `chunks` yields is the caller's to change, until it asks for the next.
    """

    field: Field
    mean: Floats
    dof: int
    chunks: Callable[[], Iterator[Floats]]
    seasons: Seasons | None = None

    @classmethod
    def of(
        cls,
        field: Field,
        *,
        mean: ArrayLike | None = None,
        deseason: bool = False,
        detrend: bool = False,
    ) -> Departures:
        values = _in_memory(field)
        plain = not (deseason or detrend) and field.ensemble is None
        if mean is not None:
            if not plain:
                raise InputError(
                    'a known mean excludes deseason, detrend and center="ensemble"; give only one'
                )
            center, used = _known_mean(mean, field), 0
        elif isinstance(field.source, _Surveyed) and values is not None and plain:
            center, used = field.source.mean, 1
        elif values is not None and plain:
            center, used = values.mean(axis=0, dtype=np.float64), 1
        else:
            climate = Climatology.fit(field, deseason=deseason, detrend=detrend)
            dof = freedom_left(field.n_samples, climate.rank)
            return cls(
                field, climate.mean, dof, lambda: climate.anomaly_chunks(field), climate.seasons
            )

        def chunks() -> Iterator[Floats]:
            if values is None:
                yield from (np.subtract(chunk, center, out=chunk) for _, chunk in field.chunks())
                return
            length = max(1, _CHUNK_VALUES // field.size)
            buffer = np.empty((length, field.size))
            for start in range(0, field.n_samples, length):
                heartbeat()
                rows = values[start : start + length]
                streams.subtract(rows, center, buffer[: len(rows)], thread_count())
                yield buffer[: len(rows)]

        return cls(field, center, freedom_left(field.n_samples, used), chunks)

    def to_array(self) -> Floats:
        return np.concatenate([chunk.copy() for chunk in self.chunks()])


@dataclass(frozen=True, eq=False)
class Power:
    """Sums of squares over ν: of each mode, and on average of the directions that none reaches.

    A mode with no more power than `rounding` holds only the rounding of double precision.
    """

    departures: Departures
    basis: Basis
    modes: Floats
    unresolved: float
    rounding: float
    doubts: Doubts | None = None

    @classmethod
    def of(cls, departures: Departures, basis: Basis, *, checked: bool = False) -> Power:
        """If `checked`, test what the standard errors assume of the samples, and warn."""
        witness = Witness(departures.field.n_samples) if checked else None
        with np.errstate(over="ignore"):
            squares, unresolved = basis._sums_of_squares(departures.chunks(), witness)
        if not np.isfinite(squares.sum() + unresolved):
            raise InputError("the squares of the samples overflow; give them in larger units")
        if not squares.any():
            raise NoEstimateError("the samples equal their mean, so they give no covariance")
        squares /= departures.dof
        unresolved /= departures.dof * max(basis.size - basis.n_modes, 1)
        offset = departures.mean @ departures.mean / basis.size * basis._white_power
        if doubts := doubts_of(witness, departures.dof) if witness else None:
            warn(f"the samples {doubts.reason}; errors and intervals allow for that")
        rounding = _ROUNDING * (squares.mean() + offset)
        return cls(departures, basis, squares, unresolved, rounding, doubts)

    def by_sample(self, weights: Floats) -> Floats:
        """A second pass: each sample's squared coefficients times `weights` (q, p), as (N, q)."""
        parts = (self.basis._analyze(chunk) ** 2 @ weights.T for chunk in self.departures.chunks())
        return np.concatenate(list(parts))

    @cached_property
    def unresolved_by_sample(self) -> Floats:
        """Each sample's part in `unresolved`, as (N, 1)."""
        rests = map(self.basis._unresolved, self.departures.chunks())
        squares = np.concatenate([np.vecdot(rest, rest) for rest in rests])[:, None]
        return squares / (self.departures.dof * (self.basis.size - self.basis.n_modes))


def _in_memory(field: Field) -> np.ndarray | None:
    """The samples (N, n) without a copy, if they are a whole array."""
    source = field.source
    if isinstance(source, ArraySource):
        values = source.values
    elif isinstance(source, LabelledSource) and source.variable._in_memory:
        whole = source.variable.transpose(*source.samples, *source.grid).values
        if not whole.flags.c_contiguous:
            return None
        values = whole.reshape(math.prod(source.sample_shape), -1)
    else:
        return None
    complete = values.shape == (field.n_samples, field.size) and np.all(np.diff(field.steps) == 1)
    return values if complete and _streamable(values) else None


def _streamable(values: np.ndarray) -> bool:
    flags = values.flags
    return values.dtype in (np.float32, np.float64) and flags.c_contiguous and flags.aligned


def _known_mean(mean: ArrayLike, field: Field) -> Floats:
    center = finite_array(field.layout.match_one(mean, "the mean")[0], "mean")
    if center.shape not in ((), (field.size,)):
        raise InputError(
            f"mean must be a number, a field on the grid or {field.size} values, not an array "
            f"of shape {center.shape}"
        )
    return np.full(field.size, center)
