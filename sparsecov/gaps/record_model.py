"""The model of a record with gaps, and the record as it fills it, a window at a time."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, Seed, finite_array, positive_number
from sparsecov._atomic import PathLike
from sparsecov.errors import InputError
from sparsecov.gaps.calibration import calibrate
from sparsecov.gaps.conditioning import Mask
from sparsecov.gaps.learning import Fitted, Learner, Lesson
from sparsecov.gaps.pooled_rows import PooledRows
from sparsecov.gaps.record import Record, hidden_under_other_gaps
from sparsecov.gaps.wild_values import wild_values
from sparsecov.gaps.windows import (
    completed_window,
    draw_count,
    drawn_errors,
    each_window,
    spread_of,
    with_margins,
)
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import blas_threads
from sparsecov.parallel.checkpoint import Checkpoint
from sparsecov.parallel.collectives import broadcast
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import share_out, together
from sparsecov.samples.field import Field

_FIRST_NOISE = 0.05**2
_BYTES_A_VALUE, _BYTES_A_VARIABLE = 300, 1200


@dataclass(frozen=True, eq=False)
class Filled:
    """Some `steps` of the record: `values` and `error` (k, n), `draws` (count, k, n), and which
    observed values were `rejected` (k, n)."""

    steps: slice
    values: Floats
    error: Floats | None
    draws: Floats
    rejected: Mask


@dataclass(frozen=True, eq=False)
class RecordModel:
    """`fitted` is None for a record with nothing to fill.

    Attributes:
        calibration: each variable's factor (n,) on the draws, which makes held-out bars cover.
        held_out: for each quantity, the error and the cover at the hidden values.
    """

    record: Record
    fitted: Fitted | None
    calibration: Floats
    held_out: list[dict[str, Any]]
    summary: dict[str, Any]
    check: float | None = None
    checkpoint: Checkpoint | None = None

    def filled(
        self, n_draws: int = 0, rng: Seed = 0, errors: bool = True, comm: Comm = None
    ) -> Iterator[Filled]:
        """Yield the windows in order, on every rank. Draws of two windows are independent."""
        seed = broadcast(int(np.random.default_rng(rng).integers(2**62)), comm)
        return each_window(self.record, lambda k: self._window(k, n_draws, seed, errors), comm)

    def _window(self, number: int, n_draws: int, seed: int, errors: bool) -> Filled:
        record, steps = self.record, self.record.windows[number]
        seen = record.field.source.read(record.field.steps[steps], record.field.cells)
        if self.fitted is None:
            draws = np.repeat(seen[None], n_draws, axis=0)
            return Filled(steps, seen, 0 * seen if errors else None, draws, np.isnan(seen))
        task = f"window-{number}"
        store = self.checkpoint if errors and not n_draws else None
        if store is not None and (saved := store.load(task)) is not None:
            if {name: each.shape for name, each in saved.items()} != dict.fromkeys(
                ("values", "error", "rejected"), seen.shape
            ):
                raise store.damaged(task)
            return Filled(steps, draws=np.empty((0, *seen.shape)), **saved)
        wide, core = with_margins(record, steps)
        mean, gaps, wild = completed_window(record, self.fitted, wide, self.check)
        values, error = record.in_units(mean[:, core], centred=False), None
        rejected = record.in_units(wild[:, core], centred=True) > 0
        factor, problem = self.calibration[:, None, None], (self.fitted, record.times[wide], gaps)
        if errors:
            spread = spread_of(*problem, draw_count(record), [0, number])[:, core]
            error = record.in_units(spread * factor[:, 0], centred=True)
        parts = [
            each[:, :, core] * factor for each in drawn_errors(*problem, n_draws, [seed, number])
        ]
        if self.fitted.noise is None:  # to the bit
            values = np.where(np.isfinite(seen) & ~rejected, seen, values)
        draws = values + np.concatenate(
            [np.empty((0, *seen.shape)), *(record.in_units(each, centred=True) for each in parts)]
        )
        if store is not None:
            store.save(task, {"values": values, "error": error, "rejected": rejected})
        return Filled(steps, values, error, draws, rejected)


def learn(
    field: Field,
    *,
    noise: float | Sequence[float] | str | None = None,
    check: float | None = None,
    rng: Seed = 0,
    checkpoint: PathLike | None = None,
    comm: Comm = None,
) -> RecordModel:
    """Fit a field in the order of time, whose source gives NaN in its gaps. Collective.

    `noise` is the observed values' standard deviation, one for each quantity, or "auto". `check`
    rejects those that lie so many deviations from what the others predict.
    """
    seed = broadcast(int(np.random.default_rng(rng).integers(2**62)), comm)
    with blas_threads(1):
        with together(comm):
            check = None if check is None else positive_number(check, "check")
            if not field.layout.quantities:
                raise InputError("filling gaps needs a record on a grid or a mesh")
            require_memory(
                field.size * (_BYTES_A_VARIABLE + _BYTES_A_VALUE * min(field.n_samples, 20)),
                f"filling {field}",
                "take a region with --sel",
            )
            pooled = PooledRows.of(field.layout, field.n_samples)
            ordering = pooled.graph.ordering
            record = Record.of(field, ordering)
            quantity = np.array([layer.quantity_number for layer in field.layout.layers])[
                ordering.layer
            ]
            variance = _noise_variance(noise, record, quantity)
            summary: dict[str, Any] = {"share_of_gaps": record.share_of_gaps}
        if not record.share_of_gaps and noise is None and check is None:
            return RecordModel(record, None, np.ones(field.size), [], summary | {"rounds": 0})
        with together(comm):
            lessons, generator = [], np.random.default_rng(seed)
            for steps in record.windows_to_learn_from():
                values = record.read(steps)
                lessons.append(
                    Lesson(
                        steps,
                        values,
                        hidden_under_other_gaps(np.isnan(values), ordering, generator),
                    )
                )
        store = saved = None
        if checkpoint is not None:
            options = {"estimator": "fill", "noise": str(noise), "check": check, "seed": seed}
            store = Checkpoint(checkpoint, {**options, "samples": _digest(record, lessons)}, comm)
            with together(comm):
                saved = store.load("model")
        if store is not None and saved is not None:
            fitted, rounds = _restored(saved, pooled, store)
        else:
            fitted, rounds = _fit(
                record, pooled, lessons, variance, isinstance(noise, str), check, seed, comm
            )
            with together(comm):
                if store is not None and is_root(comm):
                    store.save("model", _arrays_of(fitted, rounds))
        calibration, held_out = calibrate(record, fitted, lessons, quantity, check, comm)
    summary |= {"rounds": rounds, "rows": fitted.rows, "climate": fitted.climate is not None}
    return RecordModel(record, fitted, calibration, held_out, summary, check, store)


def _fit(
    record: Record,
    pooled: PooledRows,
    lessons: list[Lesson],
    noise: Floats | None,
    estimate_noise: bool,
    check: float | None,
    seed: int,
    comm: Comm,
) -> tuple[Fitted, int]:
    def climate_of(fitted: Fitted) -> Floats:
        design, hidden = record.design(), {each.steps.start: each.hidden for each in lessons}
        assert design is not None

        def share(number: int) -> Floats:
            steps = record.windows[number]
            return (
                completed_window(record, fitted, steps, None, hidden.get(steps.start))[0]
                @ design[steps]
            )

        return sum(
            each_window(record, share, comm), start=np.zeros((len(record.order), design.shape[1]))
        )

    learner = Learner(record, pooled, lessons, seed, comm)
    if check is not None:  # Wild values must not shape the model that is to judge them.
        first = learner.first_round(noise).fitted
        found = share_out(
            lambda each: wild_values(
                first.model, record.times[each.steps], each.values, 2 * check, noise
            ),
            lessons,
            comm=comm,
        )
        for lesson, wild in zip(lessons, found, strict=True):
            lesson.values[wild], lesson.hidden[wild] = np.nan, False
    return learner.learn(noise, estimate_noise, climate_of).fitted, learner.rounds


def _noise_variance(noise: Any, record: Record, quantity: np.ndarray) -> Floats | None:
    if noise is None or (isinstance(noise, str) and noise == "auto"):
        return None if noise is None else np.full(len(quantity), _FIRST_NOISE)
    count = len(record.field.layout.quantities)
    sigma = np.zeros(1) if isinstance(noise, str) else finite_array(noise, "noise")
    if sigma.shape not in ((), (count,)) or np.any(sigma <= 0):
        raise InputError(f'noise must be "auto", or one positive standard deviation or {count}')
    return (np.broadcast_to(sigma, count)[quantity] / record.unit) ** 2


def _digest(record: Record, lessons: list[Lesson]) -> str:
    total = hashlib.sha256()
    for array in (
        record.order,
        record.times,
        record.centre,
        record.unit,
        *(each.values for each in lessons),
    ):
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def _arrays_of(fitted: Fitted, rounds: int) -> dict[str, Any]:
    model = fitted.model
    arrays = {"weight": model.weight, "row_noise": model.noise, "in_time": model.in_time}
    optional = {
        "climate": fitted.climate,
        "noise": fitted.noise,
        "rows": fitted.rows,
        "rounds": rounds,
    }
    return arrays | {name: value for name, value in optional.items() if value is not None}


def _restored(
    saved: dict[str, np.ndarray], pooled: PooledRows, store: Checkpoint
) -> tuple[Fitted, int]:
    usual = _arrays_of(Fitted(pooled.model, ""), 0)
    if any(name not in saved or saved[name].shape != np.shape(usual[name]) for name in usual):
        raise store.damaged("model")
    model = replace(
        pooled.model, weight=saved["weight"], noise=saved["row_noise"], in_time=saved["in_time"]
    )
    return Fitted(model, str(saved["rows"]), saved.get("climate"), saved.get("noise")), int(
        saved["rounds"]
    )
