"""For unknowns that come in some order of steps, each one's nearest earlier ones."""

from __future__ import annotations

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32, offsets
from sparsecov._core import parents as kernel
from sparsecov.geometry.octree import Places, tree_over
from sparsecov.linalg.threads import thread_count

_THINNING, _SMALLEST_TREE = 3, 100

# Which steps touch, in compressed rows, and for each column the layers that have a shore there.
Water = tuple[Indices, Indices32, np.ndarray]


class NearestEarlier:
    """The search of csrc/parents.pyx. By default there is one layer, and no land.

    Args:
        step_at: the step of each (layer, column), or the largest 32-bit integer.
        column: each step's column.
        views: `view_start` and `views`, which say how far each layer is from the others.
    """

    def __init__(
        self,
        places: Places,
        step_at: Indices32,
        column: Indices32,
        views: tuple[Indices, Floats] | None = None,
        water: Water | None = None,
    ) -> None:
        points, nodes, first = places.points, places.nodes, step_at.min(axis=0)
        shore = np.zeros(len(nodes), np.uint64)
        if water is not None:
            kernel.mark_shores(nodes, water[2], shore)
        links = (np.zeros(1, np.int64), np.zeros(1, np.int32)) if water is None else water[:2]
        views = views or (np.arange(2), np.array([[0.0, 1.0, 0.0]]))
        self._world = shore, column, links[0], links[1], views[0], views[1]
        # The early steps search thinner trees, which lack the many columns that come later.
        self._trees: list[tuple[int, tuple[np.ndarray, ...], Indices32]] = []
        end = len(column)
        while True:
            earliest = np.empty(len(nodes), np.int32)
            kernel.summarize(nodes, first, earliest)
            self._trees.append((end, (points, nodes, step_at), earliest))
            if (end := end // _THINNING) < _SMALLEST_TREE:
                break
            kept = np.flatnonzero(first < end)
            points, first, step_at = points[kept], first[kept], np.take(step_at, kept, axis=1)
            nodes = tree_over(points)

    def find(
        self, steps: Indices32, counts: Indices, layer: Indices32, spacing: Floats, wade: np.ndarray
    ) -> tuple[Indices, Indices32]:
        """So many for each of the ascending `steps`, nearest first, in compressed rows.

        Those that `wade` measure distance through the water, and `spacing` is the unit of the
        distances between layers.
        """
        start = offsets(counts)
        found, low = np.empty(start[-1], dtype=np.int32), 0
        for end, tree, earliest in reversed(self._trees):
            high = int(steps.searchsorted(np.int32(end)))
            if start[high] > start[low]:
                own = slice(low, high)
                rows = steps[own], layer[own], spacing[own] ** 2, wade[own].view(np.uint8)
                kernel.find(
                    self._trees[0][1],
                    tree,
                    earliest,
                    *self._world,
                    *rows,
                    start[low : high + 1],
                    found,
                    thread_count(),
                )
            low = high
        if found.min(initial=0) < 0:  # the linked layers have too few earlier unknowns
            start, found = offsets(found >= 0)[start], found[found >= 0]
        return start, found


def nearest_earlier(positions: Floats, count: int) -> tuple[Indices, Indices32, Indices32]:
    """Up to `count` for each of the points (n, 1 to 3), in compressed rows; and the points in an
    order that keeps near ones together."""
    steps, zeros = np.arange(len(positions), dtype=np.int32), np.zeros(len(positions), np.int32)
    places = Places.of(positions, zeros.astype(np.int64))
    along_curve = np.argsort(places.column).astype(np.int32)
    search = NearestEarlier(places, along_curve[None], places.column)
    counts = np.minimum(steps, count).astype(np.int64)
    return *search.find(steps, counts, zeros, np.ones(len(steps)), zeros > 0), along_curve
