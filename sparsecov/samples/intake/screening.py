"""One pass over the data, to find the steps and cells that cannot be used."""

import hashlib
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparsecov._arrays import Floats, Indices
from sparsecov.errors import InputError, counted, warn
from sparsecov.linalg.memory import require_memory
from sparsecov.parallel.collectives import reduce_in_place
from sparsecov.parallel.ranks import Comm, rank_count
from sparsecov.parallel.tasks import together
from sparsecov.samples.copies import families_of_copies, sketched_cells
from sparsecov.samples.field import Field
from sparsecov.samples.intake.labelled_source import LabelledSource

logger = logging.getLogger(__name__)

# The model file, and the Fortran that reads it, index cells with 32-bit integers.
MAX_CELLS = 2**31 - 1

_BYTES_PER_CELL = 64
_BYTES_PER_STEP = 96
_LEAST_FLAT_CELLS = 16
# A wild sample departs so many times as far as the others. Among few, chance allows more.
_WILD, _WILD_AMONG_FEW, _FEW = 30.0, 1000.0, 6
_USUAL_MARKS = (-999, -999.9, -9999, -99999, -32767, -32768, 9999, 99999, 32767, -99.9, -99.99)


@dataclass(frozen=True, eq=False)
class Census:
    """What each step and each cell holds.

    Attributes:
        per_step, per_cell: how many values are present.
        low, high: each cell's extremes.
        digest: a hash of each step's values, or 0 if none was asked for.
        flat: 1 for a step that has one value in all its cells.
        sketch: each step's values (steps, m) in the `sketched_cells`.
    """

    per_step: Indices
    per_cell: Indices
    low: Floats
    high: Floats
    digest: Indices
    flat: Indices
    sketch: Floats

    def extremes(self, cells: Indices) -> list[Floats]:
        """The `low` and `high` of these cells. One that is never seen gets those of them all."""
        low, high, seen = self.low[cells], self.high[cells], self.per_cell[cells] > 0
        return [np.where(seen, low, low.min()), np.where(seen, high, high.max())]


def require_room(n_steps: int, n_cells: int) -> None:
    """Refuse data too large even to look through."""
    if n_cells > MAX_CELLS:
        raise InputError(
            f"the grid has {n_cells:,} cells, over the limit of {MAX_CELLS:,}; take a region "
            "with --sel"
        )
    require_memory(
        _BYTES_PER_CELL * n_cells + _BYTES_PER_STEP * n_steps,
        f"reading {n_steps:,} samples of {n_cells:,} cells",
        "take a part with --sel",
    )


def take_census(source: LabelledSource, hashed: NDArray[np.bool_], comm: Comm) -> Census:
    """Read everything once, each rank its share of the steps, hashing those that are `hashed`."""
    n_steps, n_cells = math.prod(source.sample_shape), math.prod(source.grid_shape)
    per_step, digest, flat = np.zeros((3, n_steps), dtype=np.int64)
    per_cell = np.zeros(n_cells, dtype=np.int64)
    low, high = np.full(n_cells, np.inf), np.full(n_cells, -np.inf)
    sketched = sketched_cells(n_steps, n_cells)
    sketch = np.zeros((n_steps, len(sketched)))
    mine = np.array_split(np.arange(n_steps), rank_count(comm))[0 if comm is None else comm.rank]
    with together(comm):
        for place, block in source.blocks(mine):
            present = np.isfinite(block)
            per_step[mine[place]] = [np.count_nonzero(row) for row in present]
            per_cell += present.sum(axis=0, dtype=np.int32)
            flat[mine[place]] = _flat_rows(block)
            sketch[mine[place]] = block[:, sketched]
            least, most = _extremes(block)
            if np.isinf(least).any() or np.isinf(most).any():
                least, most = _extremes(np.where(present, block, np.nan))
            np.fmin(low, least, out=low)
            np.fmax(high, most, out=high)
            for row in np.flatnonzero(hashed[mine[place]]):
                digest[mine[place][row]] = _digest(block[row], present[row])
            if place != slice(0, len(mine)):
                progress = {"progress": (place.stop, len(mine))}
                logger.info(
                    "looked through %d of %d samples", place.stop, len(mine), extra=progress
                )
    for total in per_step, per_cell, digest, flat, sketch:
        reduce_in_place(total, "sum", comm)
    reduce_in_place(low, "min", comm)
    reduce_in_place(high, "max", comm)
    return Census(per_step, per_cell, low, high, digest, flat, sketch)


def usable_steps(
    census: Census, name_step: Callable[[int], str], keep_empty: bool = False
) -> NDArray[np.bool_]:
    """Return which steps hold any value, and warn of the others, unless those are kept too."""
    usable = census.per_step > 0
    if not usable.any():
        raise InputError(
            "every value is missing; check the selection and the variable's valid_range, and if "
            "a mask marks the cells to leave out, give --mask-value 0"
        )
    usable |= keep_empty
    if empty := np.count_nonzero(~usable):
        warn(
            f"left out {counted(empty, 'wholly missing step')} of {len(usable):,} "
            f"(the first is {name_step(int(np.argmin(usable)))})"
        )
    flat = np.flatnonzero((census.flat > 0) & (census.per_step >= _LEAST_FLAT_CELLS))
    # Many such steps are what the quantity does, as rain on dry days.
    if 0 < len(flat) <= max(1, len(usable) // 10):
        warn(
            f"kept {counted(len(flat), 'step')} with one value in every cell (the first is "
            f"{name_step(flat[0])}), as if never written; if so, leave such steps out with --sel, "
            "or declare that value as missing"
        )
    return usable


def usable_cells(census: Census, name_step: Callable[[int], str], keep_constant: bool) -> Indices:
    """Return the cells that vary and have no gaps, and warn of the others. Land goes unsaid."""
    complete = census.per_cell == np.count_nonzero(census.per_step)
    gappy = np.count_nonzero((census.per_cell > 0) & ~complete)
    usable = complete & ((census.high > census.low) | keep_constant)
    constant = np.count_nonzero(complete & ~usable)
    worst = int(np.argmin(np.where(census.per_step > 0, census.per_step, np.inf)))
    lacking = np.count_nonzero(census.per_cell) - census.per_step[worst]
    gaps = f"{counted(gappy, 'cell')} with gaps"
    if gappy:
        gaps += f" (the step with most, {name_step(worst)}, lacks {lacking:,})"
    # Members that are to be updated have no such option.
    fill = 'give --gaps fill (gaps="fill" in Python)' if gappy and not keep_constant else ""
    if not usable.any():
        raise InputError(
            f"no cell is usable: there are {counted(constant, 'constant cell')} and {gaps}; "
            f"{fill or 'fill the gaps'}, or choose another period or region with --sel"
        )
    if gappy:
        warn(f"left out {gaps}" + (fill and f"; to keep such cells, {fill}"))
    if constant:
        warn(f"left out {counted(constant, 'constant cell')}")
    warn_of_undeclared_marks(census.low[usable], census.high[usable])
    return np.flatnonzero(usable)


def with_copies_found(
    field: Field, sketches: Mapping[str, Floats], name_step: Callable[[int], str]
) -> Field:
    """Return `field` with its families, and warn of wild samples.

    `sketches` holds each quantity's values (all steps, m) in some cells, under its name or "".
    """
    own = {name: sketch[field.steps] for name, sketch in sketches.items()}
    own = {name: values[:, np.isfinite(values).all(axis=0)] for name, values in own.items()}
    for name, values in own.items():
        # A mark for missing data has its own warning, with the right remedy.
        marks = [v for v in (values.min(initial=0), values.max(initial=0)) if _looks_like_mark(v)]
        ratios = _wildness(values[:, ~np.isin(values, marks).any(axis=0)], field.ensemble)
        wild = np.flatnonzero(ratios > (_WILD if len(ratios) >= _FEW else _WILD_AMONG_FEW))
        if len(wild):
            worst = wild[np.argmax(ratios[wild])]
            others = f", as do {counted(len(wild) - 1, 'other')}" if len(wild) > 1 else ""
            warn(
                f"{name and name + ': '}the sample {name_step(field.steps[worst])} departs "
                f"{ratios[worst]:.2g} times as far as the rest{others}, and will rule the "
                "covariance; if it is a failed run or in other units, leave it out with --sel"
            )
    return replace(field, family=families_of_copies(np.hstack(list(own.values()))))


def _wildness(values: Floats, ensemble: Indices | None) -> Floats:
    """Each sample's departure from its ensemble's median, over that which a tenth exceed."""
    cuts = np.flatnonzero(np.diff([0] if ensemble is None else ensemble)) + 1
    if len(values) < 3 or not values.size:
        return np.zeros(len(values))
    departures = np.concatenate([run - np.median(run, axis=0) for run in np.split(values, cuts)])
    size = np.linalg.norm(departures / (abs(departures).max() or 1), axis=1)
    usual = np.sort(size)[-1 - max(1, len(size) // 10)]
    return size / usual if usual > 0 else np.zeros(len(size))


def _extremes(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(block, axis=0), np.fmax.reduce(block, axis=0)


def _flat_rows(block: np.ndarray) -> NDArray[np.bool_]:
    """Nearly every row is cleared by a few of its values."""
    least, most = _extremes(block[:, :: max(1, block.shape[1] // 61)].T)
    flat = ~(least < most)
    least, most = _extremes(block[flat].T)
    flat[flat] = least == most
    return flat


def _digest(values: np.ndarray, present: np.ndarray) -> int:
    canonical = np.where(present, values, np.inf)
    return int.from_bytes(hashlib.blake2b(canonical.tobytes(), digest_size=7).digest()) + 1


def _looks_like_mark(value: float) -> bool:
    huge = np.isclose(abs(value), [1e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36], rtol=1e-6, atol=0)
    return bool(huge.any() or np.isclose(value, _USUAL_MARKS, rtol=1e-7, atol=0).any())


def warn_of_undeclared_marks(low: Floats, high: Floats) -> None:
    for extremes, extreme in (low, low.min()), (high, high.max()):
        if _looks_like_mark(extreme):
            cells = counted(np.count_nonzero(extremes == extreme), "cell")
            warn(
                f"the value {extreme:g} in {cells} looks like a mark for missing data, but was "
                "used as data; if it is one, declare it as the variable's missing_value or "
                "replace it with NaN"
            )
