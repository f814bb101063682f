"""Samples that repeat each other, with either sign, as the ± pairs of many ensembles do."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsecov._arrays import Floats, Indices
from sparsecov.samples import field

# With more samples than this, a copy in another fold hardly sways a fit.
_MOST_SAMPLES = 2000
_FEWEST_VARIABLES = 8
# Of the gap between two samples, which is 0 for copies and 1 for orthogonal ones.
_EXACT, _CLEAR = 1e-6, 1e-2
# Pairs that have drifted apart count if most samples have one partner this much nearer than others.
_NEARER, _MOST = 0.25, 0.75


def families_of_copies(sketch: Floats) -> Indices | None:
    """For each sample the first of its copies, or None if there are no copies.

    `sketch` (N, m) holds the samples at some scattered variables.
    """
    count = len(sketch)
    if not 4 <= count <= _MOST_SAMPLES:
        return None
    span = np.ptp(sketch, axis=0)
    usable = np.isfinite(span) & (span > 0)
    if np.count_nonzero(usable) < _FEWEST_VARIABLES:
        return None
    heights = (sketch[:, usable] - sketch[:, usable].min(axis=0)) / span[usable]
    departures = heights - heights.mean(axis=0)
    squares = np.einsum("ij,ij->i", departures, departures)
    # Dry days are alike, and yet independent.
    dry = np.mean(heights < 1e-6, axis=1) > 0.6
    first, second, beyond_copies = np.empty((3, count))
    nearest, first_copy = np.empty((2, count), dtype=np.int64)
    samples = np.arange(count)
    for rows in np.array_split(samples, min(count, 1 + count**2 // _room())):
        products = departures[rows] @ departures.T
        gap = 1 - 2 * abs(products) / (squares[rows, None] + squares + 1e-300)
        gap[dry[rows]] = gap[:, dry] = gap[rows - rows[0], rows] = 1
        first[rows], second[rows] = np.partition(gap, 1, axis=1)[:, :2].T
        nearest[rows], first_copy[rows] = gap.argmin(axis=1), (gap < _EXACT).argmax(axis=1)
        beyond_copies[rows] = np.where(gap < _EXACT, 1, gap).min(axis=1)
    # Where one or two patterns make up the field, samples meet by chance.
    partner = np.where((first < _EXACT) & (np.median(beyond_copies) >= _CLEAR), first_copy, samples)
    paired = (first < _NEARER * second) & (second > _CLEAR)
    if np.mean(paired) >= _MOST and count >= 6:
        partner[paired] = nearest[paired]
    if np.array_equal(partner, samples):
        return None
    links = coo_array((np.ones(count), (samples, partner)), shape=(count, count))
    label = connected_components(links, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


def _room() -> int:
    """How many values an array may hold. Several are alive at once, so it is part of a chunk."""
    return field.CHUNK_VALUES // 4


def sketched_cells(n_steps: int, n_cells: int) -> Indices:
    """Up to 2,048 cells, by golden steps so that they fall in with no row's length."""
    count = min(2048, max(_room() // max(n_steps, 1), 16))
    if n_cells <= count:
        return np.arange(n_cells)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * n_cells).astype(np.int64))
