"""Samples of many variables, read in chunks so that they need never be in memory together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout

if TYPE_CHECKING:
    import xarray as xr

CHUNK_VALUES = 1 << 24


class Source(Protocol):
    """Storage that a field reads from."""

    def read(self, steps: Indices, cells: Indices) -> Floats:
        """Return a new array (len(steps), len(cells)), reading as little else as it can."""


@dataclass(frozen=True, eq=False)
class ArraySource:
    """Samples (steps, cells) held in memory or in a memory map."""

    values: np.ndarray

    def read(self, steps: Indices, cells: Indices) -> Floats:
        return np.take(self.values[steps], cells, axis=1).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """N samples of n variables, which are complete unless the intake was to keep their gaps.

    Attributes:
        source, steps, cells: the storage, and which of its rows and columns are used.
        layout: where the variables lie.
        time: each sample's time in any linear unit, ascending, or None if there is none.
        month: each sample's calendar month (1 to 12), or None if unknown.
        ensemble: each sample's ensemble, ascending, if each is to lose its own mean; else None.
        family: a number that copies of a sample share, of either sign; None if there are none.
        span: each variable's range over the samples, if the pass that screened them found it.
        calendar: if `time` counts days from a date, that as in `cf.dates.years`, and a year's days.
        share_drawn: the share of the values that were missing, and have been drawn.
        input_rows: for each of the storage's steps, which of the user's fields it is, in their own
            order. None if the quantities' fields had to be paired.
        labels: if gaps were kept, the user's time or other coordinate of the storage's steps.
    """

    source: Source
    steps: Indices
    cells: Indices
    layout: Layout
    time: Floats | None = None
    month: Indices | None = None
    ensemble: Indices | None = None
    family: Indices | None = None
    span: Floats | None = None
    calendar: tuple[float, float] | None = None
    share_drawn: float = 0.0
    input_rows: Indices | None = None
    labels: xr.DataArray | None = None

    @classmethod
    def from_samples(cls, samples: np.ndarray, grid: Grid | None = None) -> Field:
        """Wrap finite samples (N, n)."""
        n_samples, size = samples.shape
        return cls(
            ArraySource(samples), np.arange(n_samples), np.arange(size), Layout.of(grid, size)
        )

    @property
    def grid(self) -> Grid | None:
        return self.layout.grid

    @property
    def n_samples(self) -> int:
        return len(self.steps)

    @property
    def size(self) -> int:
        return len(self.cells)

    @property
    def chunk_length(self) -> int:
        return max(1, CHUNK_VALUES // max(self.size, 1))

    def record_of_draws(self) -> dict[str, float]:
        """What a model's attributes say of the values that were drawn, if any were."""
        return {"share_drawn": self.share_drawn} if self.share_drawn else {}

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield consecutive samples (k, n), the caller's to change, and their place among N."""
        length = self.chunk_length
        for start in range(0, self.n_samples, length):
            place = slice(start, min(start + length, self.n_samples))
            yield place, self.source.read(self.steps[place], self.cells)

    def to_array(self) -> Floats:
        """Return all samples (N, n)."""
        return self.source.read(self.steps, self.cells)

    def spans(self) -> Floats:
        """Each variable's range over the samples."""
        if self.span is not None:
            return self.span
        low, high = np.full(self.size, np.inf), np.full(self.size, -np.inf)
        for _, chunk in self.chunks():
            low, high = np.minimum(low, chunk.min(axis=0)), np.maximum(high, chunk.max(axis=0))
        return high - low

    def holding(self, values: np.ndarray) -> Field:
        """The same samples and variables, with `values` (N, n) in memory as their storage."""
        steps, cells = np.arange(self.n_samples), np.arange(self.size)
        return replace(self, source=ArraySource(values), steps=steps, cells=cells)

    def take(self, samples: Indices) -> Field:
        """The same variables in some of the samples."""
        return replace(
            self,
            steps=self.steps[samples],
            time=None if self.time is None else self.time[samples],
            month=None if self.month is None else self.month[samples],
            ensemble=None if self.ensemble is None else self.ensemble[samples],
            family=None if self.family is None else self.family[samples],
            span=self.span if len(samples) == self.n_samples else None,
        )

    def restrict(self, variables: Indices) -> Field:
        """The same samples of some of the variables, given in ascending order."""
        layout = self.layout.restricted(variables)
        span = None if self.span is None else self.span[variables]
        return replace(self, cells=self.cells[variables], layout=layout, span=span)

    def __repr__(self) -> str:
        return f"Field({self.n_samples} samples of {self.layout})"
