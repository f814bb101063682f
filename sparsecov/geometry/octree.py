"""The unknowns' columns on a fine lattice, in a tree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsecov._arrays import Floats, Indices, Indices32
from sparsecov._core import maximin
from sparsecov.errors import InputError

# Lattice steps across the longest side of the domain. Whole numbers make the order independent of
# the positions' units, of rounding in their last digits, and of the order in which they come.
SIDE = 2**20

NODE = np.dtype(
    [("low", "f4", 3), ("high", "f4", 3), ("start", "i4"), ("stop", "i4"), ("right", "i4")]
)


@dataclass(frozen=True, eq=False)
class Places:
    """Columns in Morton order. A column has at most one unknown of each layer.

    Attributes:
        points: their lattice coordinates (columns, 3).
        nodes: the tree of csrc/octree.pxd.
        column: each unknown's column.
        lattice_step: in the positions' unit.
    """

    points: np.ndarray
    nodes: np.ndarray
    column: Indices32
    lattice_step: float

    @classmethod
    def of(cls, positions: Floats, layer: Indices) -> Places:
        """Take positions (n, 1 to 3), and each unknown's layer in ascending order."""
        size, (points, codes, step) = len(positions), on_lattice(positions)
        by_code = np.argsort(codes, kind="stable")
        numbers = _column_numbers(codes[by_code], layer[by_code])
        column, chosen = np.empty(size, dtype=np.int32), np.empty(numbers.max() + 1, dtype=np.int64)
        column[by_code], chosen[numbers] = numbers, np.arange(size)
        points = np.take(points, by_code[chosen], axis=0)
        return cls(points, tree_over(points), column, step)

    def blocks(self, most: int) -> Indices:
        """The highest nodes of at most `most` columns, which cover all."""
        sizes = self.nodes["stop"] - self.nodes["start"]
        split = np.flatnonzero((sizes > most) & (self.nodes["right"] > 0))
        return np.setdiff1d(np.concatenate([[0], split + 1, self.nodes["right"][split]]), split)


def tree_over(points: np.ndarray) -> np.ndarray:
    """The nodes over lattice points in Morton order."""
    codes, nodes = np.empty(len(points), np.uint64), np.empty(len(points) // 6 + 1, dtype=NODE)
    maximin.encode(points, codes)
    while (count := maximin.grow(codes, points, nodes)) > len(nodes):
        nodes = np.empty(count, dtype=NODE)
    return nodes[:count]


def on_lattice(positions: Floats) -> tuple[np.ndarray, np.ndarray, float]:
    """The lattice coordinates (n, 3), their Morton codes, and the lattice step."""
    ends = [(axis.min(), axis.max()) for axis in positions.T]
    step = float(max(high - low for low, high in ends)) / SIDE or 1.0
    if not np.isfinite(step):
        raise InputError("the distances between the positions overflow; give them in larger units")
    points = np.zeros((len(positions), 3), dtype=np.float32)
    for axis, (low, _) in enumerate(ends):
        points[:, axis] = np.minimum(np.rint((positions[:, axis] - low) / step), SIDE)
    codes = np.empty(len(positions), dtype=np.uint64)
    maximin.encode(points, codes)
    return points, codes, step


def _column_numbers(codes: np.ndarray, layer: Indices) -> Indices:
    """Where a layer has several unknowns at one place, as at a pole, each starts a column."""
    new_place = np.concatenate([[True], codes[1:] != codes[:-1]])
    place = np.cumsum(new_place) - 1
    new_run = new_place | np.concatenate([[True], layer[1:] != layer[:-1]])
    if new_run.all():
        return place
    index = np.arange(len(codes))
    repeat = index - np.maximum.accumulate(index * new_run)
    widths = np.maximum.reduceat(repeat, np.flatnonzero(new_place)) + 1
    return (np.cumsum(widths) - widths)[place] + repeat
