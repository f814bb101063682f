"""The checkpoint of a multiscale fit, which knows its samples and its graph by their hash."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov.errors import warn
from sparsecov.multiscale.ordering import Ordering
from sparsecov.multiscale.parents import Families
from sparsecov.parallel.checkpoint import Checkpoint, saved_options
from sparsecov.parallel.collectives import allgather, broadcast
from sparsecov.parallel.ranks import Comm, is_root
from sparsecov.parallel.tasks import together
from sparsecov.samples.field import Field

# Which order of the steps the rows are saved in. That of 0.2.0 has no number.
_ORDER = 2


def open_checkpoint(
    folder: str | os.PathLike[str], options: dict[str, Any], comm: Comm
) -> Checkpoint:
    """Rows of another order are of no use. They are left as they are. Collective."""
    saved = broadcast(saved_options(folder) if is_root(comm) else None, comm)
    if saved.get("estimator") == "multiscale" and "order" not in saved:
        old, folder = folder, Path(folder) / f"order-{_ORDER}"
        warn(
            f"the checkpoint {old} holds rows in the order of version 0.2.0, which can blow up; "
            f"they are fitted again, and saved in {folder}"
        )
    return Checkpoint(folder, {"estimator": "multiscale", "order": _ORDER, **options}, comm)


def digest(
    field: Field,
    ordering: Ordering,
    samples: Floats,
    slot: Indices32,
    pieces: list[Indices],
    families: Families,
    comm: Comm,
) -> str:
    """A hash of the samples, their times and the graph, piece by piece whoever holds them."""
    with together(comm):
        own = [
            _hash(samples[slot[families.steps[rows]]], families.parents[families.entries_of(rows)])
            for rows in map(families.rows_of, pieces)
        ]
    times = [each for each in (field.time, field.month, field.ensemble) if each is not None]
    parts = [_hash(ordering.unknown, ordering.places.points, *times)]
    parts += [each for found in allgather(own, comm) for each in found]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def _hash(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
