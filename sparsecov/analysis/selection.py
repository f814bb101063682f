"""Which observations each variable is analysed with: its own nearest, or those of its box."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from sparsecov._arrays import Floats, Indices
from sparsecov.linalg.memory import require_memory
from sparsecov.linalg.threads import thread_count

REMEDY = "lower the number of observations, the radius or the box"


class Groups(NamedTuple):
    """Runs of `variables`, from `starts`, that each use the observations in a row of `chosen`."""

    variables: Indices
    starts: Indices
    chosen: sp.csr_array


def select(
    positions: Floats,
    observed: Floats,
    radius_km: float,
    max_observations: int | None,
    boxes: Indices | None,
    batch_size: int,
) -> Iterator[Groups]:
    """Yield every variable once, in batches that split no box."""
    tree, size = KDTree(observed), len(positions)
    order = np.arange(size) if boxes is None else np.argsort(boxes, kind="stable")
    edges = np.arange(size + 1) if boxes is None else _run_starts(np.diff(boxes[order]) != 0)
    cuts = np.unique(np.searchsorted(edges, [*range(0, size, batch_size), size]))
    for first, last in zip(cuts[:-1], cuts[1:], strict=True):
        variables = order[edges[first] : edges[last]]
        nearest = _nearest(tree, positions[variables], radius_km, max_observations)
        if boxes is None:
            # Neighbors often choose alike, and then one factor serves them all.
            nearest.sort(axis=1)
            starts = _run_starts((nearest[1:] != nearest[:-1]).any(axis=1))
            nearest, rows = nearest[starts[:-1]], np.arange(len(starts))
        else:
            starts = rows = edges[first : last + 1] - edges[first]
        found = nearest < tree.n
        pointers = np.concatenate([[0], np.cumsum(found.sum(axis=1))])[rows]
        chosen = sp.csr_array(
            (np.ones(pointers[-1], dtype=bool), nearest[found], pointers),
            shape=(len(starts) - 1, tree.n),
        )
        chosen.sum_duplicates()
        yield Groups(variables, starts, chosen)


def _nearest(tree: KDTree, points: Floats, radius_km: float, limit: int | None) -> Indices:
    """Each point's observations, padded with the number of observations."""
    workers = thread_count()
    if limit is None:
        limit = tree.query_ball_point(points, radius_km, return_length=True, workers=workers).max()
    count = max(1, min(limit, tree.n))
    require_memory(40.0 * count * len(points), f"selecting {count} observations a cell", REMEDY)
    found = tree.query(points, k=count, distance_upper_bound=radius_km, workers=workers)[1]
    return found.reshape(len(points), count)


def _run_starts(changes: np.ndarray) -> Indices:
    return np.flatnonzero(np.concatenate([[True], changes, [True]]))
