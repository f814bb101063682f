"""What one analysis can leave to the next with the same B: rows of HB, and a whole gain."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Floats
from sparsecov.analysis.signal import Signal, signal_of
from sparsecov.covariance.base import Covariance
from sparsecov.covariance.diagonal import DiagonalCovariance

Made = TypeVar("Made")
_MOST_VALUES = 1 << 24


@dataclass
class _Store:
    covariance: Covariance
    rows: dict[bytes, Floats] = field(default_factory=dict)  # the longest unused first
    gain: tuple[Any, Any] = None, None


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


@contextmanager
def reusing(covariance: Covariance) -> Iterator[None]:
    """Within this, analyses with this very `covariance` share their work."""
    token = _store.set(_Store(covariance))
    try:
        yield
    finally:
        _store.reset(token)


def kept_spread(signal: Signal) -> Floats | None:
    """HB (p, n), with products only for the rows that are new; None if rows are not kept."""
    store = _store_for(signal.covariance, signal.operator)
    room = _MOST_VALUES // max(signal.covariance.size, signal.size)
    if store is None or signal.size > room:
        return None
    keys, rows = _row_keys(signal.operator), store.rows
    if new := [number for number, key in enumerate(keys) if key not in rows]:
        spread = signal_of(signal.covariance, signal.operator[new]).spread(np.eye(len(new)))
        rows.update((keys[number], row.copy()) for number, row in zip(new, spread, strict=True))
    for key in keys:
        rows[key] = rows.pop(key)
    for key in list(islice(rows, max(len(rows) - room, 0))):
        del rows[key]
    return np.array([rows[key] for key in keys])


def kept_gain(
    covariance: Covariance, operator: Any, errors: Covariance, make: Callable[[], Made]
) -> Made:
    """`make()`, or what it gave last time if H and a diagonal R are as they were."""
    store = _store_for(covariance, operator)
    if store is None or not isinstance(errors, DiagonalCovariance):
        return make()
    key = _row_keys(operator), errors.diagonal().tobytes()
    if store.gain[0] != key:
        store.gain = None, None  # so that two factors are never held at once
        store.gain = key, make()
    return store.gain[1]


def _store_for(covariance: Covariance, operator: Any) -> _Store | None:
    store = _store.get()
    return store if store and store.covariance is covariance and sp.issparse(operator) else None


def _row_keys(operator: sp.csr_array) -> list[bytes]:
    entries = np.column_stack([operator.indices, operator.data])
    return [entries[low:high].tobytes() for low, high in pairwise(operator.indptr.tolist())]
