"""The windows of a record under a fitted model: their fill, and draws of its error."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.gaps.conditioning import Conditional, Mask
from sparsecov.gaps.learning import Fitted
from sparsecov.gaps.record import MARGIN, Record
from sparsecov.gaps.wild_values import wild_values
from sparsecov.linalg.threads import blas_threads
from sparsecov.parallel.pool import on_threads
from sparsecov.parallel.progress import report_count
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import share_out

_log = logging.getLogger(__name__)
Result = TypeVar("Result")

# The errors come from 8 to 32 draws: as many as have this many values in all.
_DRAWN_VALUES = 4_000_000


def completed_window(
    record: Record, fitted: Fitted, steps: slice, check: float | None, hidden: Mask | None = None
) -> tuple[Floats, Mask, Mask]:
    """The series of these steps at their conditional mean; their gaps; and their wild values."""
    climate, times = fitted.mean_at(record, steps), record.times[steps]
    values = record.read(steps) - climate
    if hidden is not None:
        values[hidden] = np.nan
    wild = np.zeros(values.shape, dtype=bool)
    if check is not None:
        wild = wild_values(fitted.model, times, values, check, fitted.noise)
    gaps = np.isnan(values) | wild
    return (
        Conditional(fitted.model, times, gaps, noise=fitted.noise).mean(values) + climate,
        gaps,
        wild,
    )


def drawn_errors(
    fitted: Fitted, times: Floats, gaps: Mask, count: int, seed: list[int]
) -> Iterator[Floats]:
    """Yield `count` draws in blocks (n, k, T), in one order on any number of threads."""
    if not count:
        return
    copies = min(-(-16 // len(times)), count)
    system, done, due = Conditional(fitted.model, times, gaps, copies, fitted.noise), {}, 0
    for first, block in on_threads(
        lambda k: system.errors(np.random.default_rng([*seed, k])), range(0, count, copies)
    ):
        done[first] = block[:, : count - first]
        while due in done:
            yield done.pop(due)
            due += copies


def spread_of(fitted: Fitted, times: Floats, gaps: Mask, count: int, seed: list[int]) -> Floats:
    squares = (
        np.einsum("ikt,ikt->it", each, each)
        for each in drawn_errors(fitted, times, gaps, count, seed)
    )
    return np.sqrt(sum(squares, start=np.zeros(gaps.shape)) / count)


def draw_count(record: Record) -> int:
    length = record.windows[0].stop
    return int(np.clip(_DRAWN_VALUES // (len(record.order) * length) // 8 * 8, 8, 32))


def with_margins(record: Record, steps: slice) -> tuple[slice, slice]:
    """The window with its margins, and its own place among them."""
    low = max(steps.start - MARGIN, 0)
    return slice(low, min(steps.stop + MARGIN, len(record.times))), slice(
        steps.start - low, steps.stop - low
    )


def each_window(record: Record, work: Callable[[int], Result], comm: Comm) -> Iterator[Result]:
    count, step = len(record.windows), rank_count(comm)
    for first in range(0, count, step):
        report_count(_log, "filling windows", first, count)
        with blas_threads(1):
            results = share_out(work, range(first, min(first + step, count)), comm=comm)
        yield from results
