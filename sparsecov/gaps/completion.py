"""How the estimators take gaps: their samples are completed by one draw, given what was seen.

A conditional mean would be smoother than the field, and so lose variance and lengthen correlations.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from sparsecov._atomic import PathLike
from sparsecov.errors import InputError, counted, warn
from sparsecov.gaps.record_model import learn
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.ranks import Comm
from sparsecov.parallel.tasks import together
from sparsecov.samples.ensembles import centered
from sparsecov.samples.field import Field
from sparsecov.samples.intake.stages import as_field

logger = logging.getLogger(__name__)

Gaps = Literal["drop", "fill"]


def keeps_gaps(gaps: Gaps) -> bool:
    if not isinstance(gaps, str) or gaps not in ("drop", "fill"):
        raise InputError(f'gaps must be "drop" or "fill", not {gaps!r}')
    return gaps == "fill"


def complete_samples(
    data: Any, gaps: Gaps, *, checkpoint: PathLike | None = None, comm: Comm = None, **intake: Any
) -> Field:
    """`as_field`, with the gaps dropped or drawn. Collective."""
    field, gappy = observed_samples(data, gaps, comm=comm, **intake)
    return completed(field, checkpoint, comm) if gappy else field


def observed_samples(
    data: Any, gaps: Gaps, *, comm: Comm = None, **intake: Any
) -> tuple[Field, bool]:
    """`as_field` without the steps and cells that tell nothing, and whether gaps remain."""
    if not keeps_gaps(gaps):
        return as_field(data, comm=comm, **intake), False
    field = as_field(data, keep_gaps=True, comm=comm, **intake)
    with together(comm):
        return _informative(field)


def completed(field: Field, checkpoint: PathLike | None = None, comm: Comm = None) -> Field:
    """The field in memory, with one draw in its gaps: the same on any ranks. Collective."""
    with together(comm):
        needed = 8.0 * field.n_samples * field.size
        require_memory(needed, f"completing {field}", "take a region or a shorter period")
    # A hidden folder leaves the checkpoint empty for the estimator that claims it next.
    folder = None if checkpoint is None else Path(checkpoint) / ".gaps"
    model, values = (
        learn(field, checkpoint=folder, comm=comm),
        np.empty((field.n_samples, field.size)),
    )
    for part in model.filled(n_draws=1, errors=False, comm=comm):
        values[part.steps] = part.draws[0]
    share = model.summary["share_of_gaps"]
    logger.info("drew %.3g%% of the samples' values", 100 * share)
    return replace(field.holding(values), span=None, share_drawn=share)


def _informative(field: Field) -> tuple[Field, bool]:
    per_step, per_cell = np.zeros(field.n_samples, np.int64), np.zeros(field.size, np.int64)
    low, high = np.full(field.size, np.inf), np.full(field.size, -np.inf)
    for place, chunk in field.chunks():
        seen = np.isfinite(chunk)
        per_step[place], per_cell = seen.sum(axis=1), per_cell + seen.sum(axis=0)
        low = np.minimum(low, chunk.min(axis=0, where=seen, initial=np.inf))
        high = np.maximum(high, chunk.max(axis=0, where=seen, initial=-np.inf))
    steps = np.flatnonzero(per_step)
    # A cell that is seldom seen may show one value by chance.
    constant = (low == high) & (2 * per_cell > len(steps))
    cells = np.flatnonzero((per_cell > 0) & ~constant)
    if len(steps) < 2 or not len(cells):
        raise InputError("a covariance needs cells that vary over at least 2 times; give more")
    if gappy := bool(per_cell[cells].min() < len(steps)):
        # Once samples are left out or held, their steps no longer tell their distances in time.
        field = replace(field, time=field.steps / 1.0) if field.time is None else field
    if empty := field.n_samples - len(steps):
        warn(f"left out {counted(empty, 'wholly missing step')} of {field.n_samples:,}")
        field = field.take(steps)
        if field.ensemble is not None:  # a time may be left with one member
            field = centered(field, field.ensemble, "ensemble")
    if constant.any():
        warn(f"left out {counted(np.count_nonzero(constant), 'constant cell')}")
    return (field.restrict(cells) if len(cells) < field.size else field), gappy
