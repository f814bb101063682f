"""The error at the hidden values, and the factor that makes the bars cover them."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsecov._arrays import Floats
from sparsecov.errors import warn
from sparsecov.gaps.learning import Fitted, Lesson
from sparsecov.gaps.record import Record
from sparsecov.gaps.windows import (
    completed_window,
    draw_count,
    spread_of,
)
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import share_out

_BAR, _FEWEST_TO_CALIBRATE = 1.959964, 50


def calibrate(
    record: Record,
    fitted: Fitted,
    lessons: list[Lesson],
    quantity: np.ndarray,
    check: float | None,
    comm: Comm,
) -> tuple[Floats, list[dict[str, Any]]]:
    """The reported cover is that of each half of the hidden values, by the other's factor."""

    def at_hidden(lesson: Lesson) -> Floats:
        values = record.read(lesson.steps)
        mean, gaps, _ = completed_window(record, fitted, lesson.steps, check, lesson.hidden)
        spread = spread_of(
            fitted, record.times[lesson.steps], gaps, draw_count(record), [1, lesson.steps.start]
        )
        rows = np.nonzero(hidden := lesson.hidden & np.isfinite(values))[0]
        noise = 0 * rows if fitted.noise is None else fitted.noise[rows]
        return np.array([rows, abs(mean - values)[hidden], np.sqrt(spread[hidden] ** 2 + noise)])

    rows, missed, spread = np.hstack(share_out(at_hidden, lessons, comm=comm))
    rows, factors, held_out = rows.astype(np.int64), np.ones(len(quantity)), []
    for number, each in enumerate(record.field.layout.quantities):
        own, mine = quantity[rows] == number, quantity == number
        figures: dict[str, Any] = {
            "variable": each.name,
            "n_hidden": int(own.sum()),
            "rms": None,
            "cover": None,
        }
        if own.sum() >= _FEWEST_TO_CALIBRATE:
            ratios = missed[own] / np.maximum(spread[own], 1e-30)
            halves = np.array_split(ratios[np.argsort(record.order[rows[own]], kind="stable")], 2)
            covered = [half <= _BAR * _factor(other) for half, other in (halves, halves[::-1])]
            figures["rms"] = float(np.sqrt(np.mean((missed[own] * record.unit[rows[own]]) ** 2)))
            figures["cover"], factors[mine] = float(np.concatenate(covered).mean()), _factor(ratios)
        elif record.gappy[number]:
            warn(f"too little of {each.name!r} could be held out, so its error bars are unchecked")
        if fitted.noise is not None:
            figures["noise"] = float(np.sqrt(np.mean((fitted.noise * record.unit**2)[mine])))
        held_out.append(figures)
    return factors, held_out


def _factor(ratios: Floats) -> float:
    """The hidden values lie in a few patches, which may be calm: bars narrow only half the way."""
    factor = np.quantile(ratios, 0.95) / _BAR
    return float(max(factor, np.sqrt(factor)))
