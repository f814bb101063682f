"""The directed graph: each variable's parents are its nearest earlier ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsecov._arrays import Indices, Indices32, offsets, ranges
from sparsecov.geometry.connections import connections
from sparsecov.geometry.grid import Grid
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.nearest_earlier import NearestEarlier, Water
from sparsecov.multiscale.ordering import Ordering

_MOST_OVER_MEAN = 3
# So many of the first steps, but at most a quarter of all, get the most parents.
_WIDEST_STEPS = 700
# Parents are sought through the water where a ball that holds them has at most so many cells.
# Larger scales do cross peninsulas.
_MOST_CELLS_WADED = 500


@dataclass(frozen=True, eq=False)
class Families:
    """Some `steps`, and their `parents` from `start` on, nearest first."""

    steps: Indices32
    start: Indices
    parents: Indices32

    def rows_of(self, piece: Indices) -> Indices:
        """The places of a piece's steps, which must be among these, and these ascending."""
        first = self.steps.searchsorted(piece[:, 0].astype(np.int32))
        return ranges(first, piece[:, 1] - piece[:, 0])

    def of_steps(self, steps: Indices32) -> Families:
        """Some of these families, which must be all."""
        rows = steps.astype(np.int64)
        counts = self.start[rows + 1] - self.start[rows]
        return Families(steps, offsets(counts), self.parents[self.entries_of(rows)])

    def entries_of(self, rows: Indices) -> Indices:
        """The places of some rows' parents."""
        return ranges(self.start[rows], self.start[rows + 1] - self.start[rows])


def parent_counts(steps: np.ndarray, size: int, n_parents: int) -> Indices:
    """Counts that fall as the fourth root of the step, with a mean of `n_parents` if many.

    Fine variables are screened by their neighbours, while the few coarse ones carry the distant
    correlations on which an analysis depends.
    """
    if n_parents >= size - 1:
        return steps.astype(np.int64)
    share = np.minimum(0.75 * np.sqrt(np.sqrt(size / (steps + 1.0))), _MOST_OVER_MEAN)
    share[steps < min(_WIDEST_STEPS, size / 4)] = _MOST_OVER_MEAN
    return np.minimum(np.rint(n_parents * share).astype(np.int64), steps)


class ParentSearch:
    def __init__(self, ordering: Ordering, layout: Layout, n_parents: int) -> None:
        self.ordering, self.n_parents = ordering, n_parents
        views = ordering.layers.view_start, ordering.layers.views
        self._search = NearestEarlier(
            ordering.places, ordering.step_at, ordering.column, views, _water(ordering, layout)
        )

    def families(self, steps: Indices32) -> Families:
        ordering = self.ordering
        counts = parent_counts(steps, ordering.size, self.n_parents)
        wade = counts * float(ordering.size) <= _MOST_CELLS_WADED * (steps + 1.0)
        layer, spacing = ordering.layer[steps], ordering.spacing(steps)
        return Families(steps, *self._search.find(steps, counts, layer, spacing, wade))


def _water(ordering: Ordering, layout: Layout) -> Water | None:
    """None if no layer has land."""
    places = [layer.place for layer in layout.layers]
    if all(isinstance(place, Grid) and place.size == np.prod(place.shape) for place in places):
        return None
    beside_land = np.zeros(len(ordering.places.points), dtype=np.uint64)
    joined = [np.empty((0, 2), dtype=np.int32)]
    for number, layer in enumerate(layout.layers):
        if (pairs := connections(layer)) is not None:
            touching = np.bincount(pairs.ravel(), minlength=layer.unknowns.stop)[layer.unknowns]
            # A mesh's cells have any number of neighbours, so each may be beside land.
            shore = touching < (4 if isinstance(layer.place, Grid) else np.inf)
            beside_land[ordering.places.column[layer.unknowns][shore]] |= np.uint64(
                1 << number % 64
            )
            joined.append(ordering.step_at[number][ordering.places.column[pairs]])
    pairs = np.concatenate(joined)
    ends = pairs.ravel(), pairs[:, ::-1].ravel()
    graph = sp.csr_array((np.ones(pairs.size, dtype=bool), ends), (ordering.size,) * 2)
    return graph.indptr.astype(np.int64), np.append(graph.indices, 0).astype(np.int32), beside_land
