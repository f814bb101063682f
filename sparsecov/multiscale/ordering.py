"""The order of the unknowns from coarse to fine, and the pieces in which ranks share it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32, offsets, ranges
from sparsecov._core import maximin
from sparsecov.geometry.layout import Layout
from sparsecov.geometry.octree import SIDE, Places
from sparsecov.linalg.threads import thread_count
from sparsecov.multiscale.layers import Layers

# Scale s holds the columns that are at least SPACING[s] from all earlier ones. Steps of a fourth
# of an octave come close to the exact maximin order, at linear cost.
SCALES_PER_OCTAVE = 4
SPACING = 2.0 * SIDE * 2.0 ** (-np.arange(21 * SCALES_PER_OCTAVE + 2) / SCALES_PER_OCTAVE)
# The scale of a column that lies on an earlier one.
COINCIDENT = len(SPACING)
ABSENT = np.iinfo(np.int32).max

_ORDERING_BLOCKS = 64
# Taken straight along the curve, a row's parents of its own scale all lie on one side. On a smooth
# field it then extrapolates, and a long chain of extrapolations is unstable. So a scale's columns
# are dealt into colours that each cover the domain thinly, which also keeps all chains short.
_COLORS = 32
N_RUNS = (COINCIDENT + 1) * _COLORS
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Ordering:
    """Steps run by scale and colour, then along the Morton curve, then through a column's layers.

    Attributes:
        unknown, column, layer: of each step.
        run_start: the first step of each colour of each scale, and n.
        step_at: the step of each (layer, column), or ABSENT.
    """

    places: Places
    layers: Layers
    unknown: Indices32
    column: Indices32
    layer: np.ndarray
    run_start: Indices
    step_at: Indices32

    @classmethod
    def of(cls, positions: Floats, layers: Layers) -> Ordering:
        places = Places.of(positions, layers.numbers())
        run = _runs(_scales(places))
        by_run = np.argsort(run, kind="stable").astype(np.int32)
        table = np.full((layers.count, len(run)), ABSENT, dtype=np.int32)
        table[layers.numbers(), places.column] = np.arange(len(positions), dtype=np.int32)
        listed = np.take(table[layers.sequence], by_run, axis=1).T
        place, nth = np.nonzero(listed != ABSENT)
        unknown, column, layer = listed[place, nth], by_run[place], layers.sequence[nth]
        table[layer, column] = np.arange(len(unknown), dtype=np.int32)
        start = offsets(np.bincount(run[column], minlength=N_RUNS))
        return cls(places, layers, unknown, column, layer.astype(np.int32), start, table)

    @property
    def size(self) -> int:
        return len(self.unknown)

    @property
    def scale_start(self) -> Indices:
        """The first step of each scale, and n."""
        return self.run_start[::_COLORS].copy()

    def scale(self, steps: np.ndarray) -> Indices:
        return np.searchsorted(self.scale_start, steps, side="right") - 1

    def spacing(self, steps: np.ndarray) -> Floats:
        """In lattice steps. Coincident columns take that of the finest others."""
        finest = self.scale(self.scale_start[COINCIDENT] - 1)
        return SPACING[np.minimum(self.scale(steps), finest)]

    def sites(self, steps: np.ndarray) -> np.ndarray:
        """x, y, z, level and quantity (steps, 5), as the regressions take them."""
        sites = np.empty((len(steps), 5), dtype=np.float32)
        sites[:, :3] = np.take(self.places.points, self.column[steps], axis=0)
        sites[:, 3:] = np.take(self.layers.coordinates, self.layer[steps], axis=0)
        return sites

    def pieces(self, count: int) -> list[Indices]:
        """Cut the Morton curve into at most `count` even pieces, for `steps_of`."""
        filled = np.cumsum(np.bincount(self.places.column))
        cuts = np.unique(np.searchsorted(filled, np.arange(count) * self.size / count, "right"))
        cuts = np.append(cuts, len(filled)).astype(np.int32)
        runs = pairwise(np.unique(self.run_start))
        edges = np.array([low + np.searchsorted(self.column[low:high], cuts) for low, high in runs])
        return [edges[:, piece : piece + 2] for piece in range(len(cuts) - 1)]


def steps_of(*pieces: Indices) -> Indices32:
    """The steps of adjacent pieces. A piece is a run (first, end) in each colour of each scale."""
    if not pieces:
        return np.empty(0, dtype=np.int32)
    return ranges(pieces[0][:, 0], pieces[-1][:, 1] - pieces[0][:, 0]).astype(np.int32)


def _runs(scale: np.ndarray) -> np.ndarray:
    """Each column's scale and colour. Golden steps give neighbours on the curve unlike colours."""
    by_scale, counts = np.argsort(scale, kind="stable"), np.bincount(scale)
    turns = ranges(np.zeros_like(counts), counts) * _GOLDEN
    run = scale * np.uint16(_COLORS)
    run[by_scale] += ((turns - np.floor(turns)) * _COLORS).astype(np.uint16)
    return run


def _scales(places: Places) -> np.ndarray:
    """Each column's scale, starting from the one nearest to the middle."""
    points, root = places.points, places.nodes[0]
    middle = (root["low"] + root["high"]) / 2
    first = int(np.argmin(sum((points[:, axis] - middle[axis]) ** 2 for axis in range(3))))
    blocks = places.blocks(max(len(points) // _ORDERING_BLOCKS, 4096))
    scale = np.empty(len(points), dtype=np.uint8)
    maximin.assign_scales(points, places.nodes, blocks, first, SPACING**2, scale, thread_count())
    return scale


def positions_of(layout: Layout) -> tuple[Floats, str]:
    """The layout's positions, with those in cells running as their coordinates do."""
    positions, unit = layout.positions()
    if unit == "cells":
        grid = layout.quantities[0].places[0]
        x_axis = getattr(grid, "x_axis", 1)
        for axis, dim in enumerate([grid.dims[1 - x_axis], grid.dims[x_axis]]):
            values = grid.coords[dim].values if dim in grid.coords else np.zeros(1)
            if values.dtype.kind in "fiu" and values[0] > values[-1]:
                positions[:, axis] *= -1
    return positions, unit
