"""One rank's rows of the factor, and how the root gets them a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32, Streamed, offsets
from sparsecov.covariance.base import copy_with
from sparsecov.covariance.multiscale import MultiscaleCovariance
from sparsecov.geometry.layout import Layout
from sparsecov.linalg.directed import DirectedFactor
from sparsecov.parallel.leading import Ask, led_by_root
from sparsecov.parallel.ranks import Comm
from sparsecov.samples.seasons import Seasons

Result = TypeVar("Result")
# From the name of one of the arrays of `Rows`, and the steps (low, high), to its values there.
Fetch = Callable[[str, int, int], np.ndarray]

_STEPS_AT_ONCE = 1 << 17


@dataclass(frozen=True, eq=False)
class Rows:
    """The fitted rows of some ascending `steps`."""

    steps: Indices32
    start: Indices
    parent: Indices32
    weight: Floats
    noise: Floats
    scale: Floats
    mean: Floats
    sample_variance: np.ndarray  # in units of the squared scale
    seasonal: Floats  # (steps, k), the terms of the seasons and the trend

    def rescaled(self, factor: Floats) -> Rows:
        """The same correlations, with each step's standard deviation times its `factor` (n,)."""
        own = factor[self.steps]
        weight = self.weight * np.repeat(own, np.diff(self.start)) / factor[self.parent]
        return replace(self, weight=weight, noise=self.noise * own)

    def between(self, name: str, low: int, high: int) -> list[tuple[int, np.ndarray]]:
        """The parts of one array that belong to steps from `low` to `high`, by their first step."""
        values = np.diff(self.start) if name == "n_parents" else getattr(self, name)
        first, end = self.steps.searchsorted(np.array([low, high], dtype=np.int32))
        breaks = first + 1 + np.flatnonzero(np.diff(self.steps[first:end]) > 1)
        rows = np.unique([first, *breaks, end])
        ends = self.start[rows] if name in ("parent", "weight") else rows
        return [
            (int(self.steps[row]), values[a:b])
            for row, a, b in zip(rows, ends, ends[1:], strict=False)
        ]


@dataclass(frozen=True, eq=False)
class Share:
    """A fitted model, of which this rank holds some `rows`."""

    order: Indices32
    layout: Layout
    attrs: dict[str, Any]
    rows: list[Rows]
    comm: Comm
    seasons: Seasons | None = None  # whose terms are in the rows

    def stream(self, use: Callable[[MultiscaleCovariance], Result]) -> Result | None:
        """On the root, call `use` with a model that is fit only to be saved. Collective.

        Its parents and weights are `Streamed` from the ranks, so that none holds them all.
        """
        return self.read(lambda fetch: use(self._model(fetch, lambda each: each)))

    def gather(self) -> MultiscaleCovariance | None:
        """Return the whole model on the root. Collective."""
        return self.read(lambda fetch: self._model(fetch, Streamed.whole))

    def read(self, use: Callable[[Fetch], Result]) -> Result | None:
        """On the root, call `use` with a way to fetch any run of the rows. Collective."""

        def lead(ask: Ask) -> Result:
            return use(lambda name, low, high: _in_order_of_steps(ask((name, low, high))))

        return led_by_root(lead, self._parts, self.comm)

    def _parts(self, request: tuple[str, int, int]) -> list[tuple[int, np.ndarray]]:
        return [part for rows in self.rows for part in rows.between(*request)]

    def _model(self, fetch: Fetch, finish: Callable[[Streamed], Any]) -> MultiscaleCovariance:
        size = len(self.order)

        def blocks(name: str) -> Iterator[np.ndarray]:
            for low in range(0, size, _STEPS_AT_ONCE):
                yield fetch(name, low, min(low + _STEPS_AT_ONCE, size))

        counts, scale, noise, by_step = (
            fetch(name, 0, size) for name in ("n_parents", "scale", "noise", "mean")
        )
        start, mean = offsets(counts), np.empty(size)
        mean[self.order] = by_step
        parent, weight = (
            finish(Streamed(int(start[-1]), np.dtype(kind), blocks(name)))
            for name, kind in (("parent", np.int32), ("weight", np.float64))
        )
        model = MultiscaleCovariance(
            DirectedFactor(self.order, scale, noise, start, parent, weight)
        )
        if seasons := self.seasons:
            seasons = replace(seasons, terms=np.empty((len(seasons.terms), size)))
            seasons.terms[:, self.order] = fetch("seasonal", 0, size).T
        return copy_with(model, mean=mean, seasons=seasons, layout=self.layout, attrs=self.attrs)


def _in_order_of_steps(replies: list[list[tuple[int, np.ndarray]]]) -> np.ndarray:
    """Join each rank's parts from `Rows.between`."""
    parts = dict(part for reply in replies for part in reply)
    ordered = [parts[step] for step in sorted(parts)]
    return ordered[0] if len(ordered) == 1 else np.concatenate(ordered)
