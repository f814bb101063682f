"""The north fold of a tripolar grid, where its last row meets itself running the other way.

A fold is a pair (r, c): the cell at row y and column x is the one at row r - y and column c - x.
If r is even the fold runs along a row, whose two halves are the same cells; if odd, between rows.
"""

import numpy as np

from sparsecov._arrays import Floats, Indices
from sparsecov.geometry.sphere import cartesian_km

NorthFold = tuple[int, int]

# Ocean models copy up to two rows beyond the fold.
_MOST_REPEATED = 2
_LEAST_COLUMNS = 8
# A row's mirror image must lie within this part of a step of where the next row would be.
_TOLERANCE = 0.3


def find_fold(lat: Floats, lon: Floats, periodic: bool) -> NorthFold | None:
    """The fold at either end of coordinates (rows, columns) that have no cyclic columns."""
    last = len(lat) - 1
    if last < 2 or lat.shape[1] < _LEAST_COLUMNS:
        return None
    if fold := _fold_at_end(lat, lon, periodic):
        return fold
    fold = _fold_at_end(lat[::-1], lon[::-1], periodic)
    return fold and (2 * last - fold[0], fold[1])


def distinct_rows(fold: NorthFold, n_rows: int) -> slice:
    """The rows that remain once those beyond the fold are cut."""
    return slice(0, fold[0] // 2 + 1) if fold[0] >= n_rows - 1 else slice(-(-fold[0] // 2), n_rows)


def mirrored(row: Indices, fold: NorthFold, periodic: bool) -> Indices:
    """The numbers (..., columns) of a row as they lie across the fold; -1 where it ends."""
    n_columns = row.shape[-1]
    columns = fold[1] - np.arange(n_columns)
    within = periodic | ((columns >= 0) & (columns < n_columns))
    return np.where(within, row[..., columns % n_columns], -1)


def across_fold(numbers: Indices, fold: NorthFold, periodic: bool, reach: int) -> Indices:
    """The rows of `numbers` (rows, columns) within `reach` of the fold, on both of its sides."""
    numbers = with_copies(numbers, fold, periodic)
    if fold[0] <= 0:
        numbers = numbers[::-1]
    near = numbers[-reach - 1 :]
    beyond = near[::-1][1 - fold[0] % 2 :]
    return np.concatenate([near, mirrored(beyond, fold, periodic)])


def with_copies(numbers: Indices, fold: NorthFold, periodic: bool) -> Indices:
    """`numbers` (rows, columns), where a cell on the fold that has none takes its copy's."""
    if fold[0] % 2:
        return numbers
    numbers, row = numbers.copy(), numbers[fold[0] // 2]
    numbers[fold[0] // 2] = np.where(row < 0, mirrored(row, fold, periodic), row)
    return numbers


def second_copies(cells: Indices, fold: NorthFold, periodic: bool) -> tuple[Indices, Indices]:
    """Those of `cells` (rows, columns) that repeat one with a smaller number, and that one."""
    row = cells[fold[0] // 2]
    other = mirrored(row, fold, periodic)
    second = (other >= 0) & (other < row) & (fold[0] % 2 == 0)
    return row[second], other[second]


def _fold_at_end(lat: Floats, lon: Floats, periodic: bool) -> NorthFold | None:
    from scipy.spatial import KDTree

    n_rows, n_columns = lat.shape
    first = max(0, n_rows - _MOST_REPEATED - 2)
    points = cartesian_km(lat[first:], lon[first:])
    for total in range(2 * len(points) - 1, 1, -1):
        edge = total // 2
        step = points[edge] - points[edge - 1]
        beyond, image = points[edge] + step, points[total - edge - 1]
        reach = _TOLERANCE * np.linalg.norm(step, axis=1)
        asked, known = (np.flatnonzero(np.isfinite(p[:, 0])) for p in (beyond, image))
        if min(len(asked), len(known)) < _LEAST_COLUMNS:
            continue
        distance, nearest = KDTree(image[known]).query(
            beyond[asked], distance_upper_bound=np.nanmax(reach)
        )
        close = distance < reach[asked]
        sums = asked[close] + known[nearest[close]]
        if not len(sums):
            continue
        fold = total + 2 * first, int(np.bincount(sums).argmax())
        other = mirrored(np.arange(n_columns), fold, periodic)
        apart = np.where(other >= 0, np.linalg.norm(beyond - image[other], axis=1), np.nan)
        agreeing, differing = int(np.sum(apart < reach)), int(np.sum(apart >= reach))
        # Next to a pole of an ordinary grid, a few columns agree by chance.
        if agreeing >= max(_LEAST_COLUMNS - 2, 3 * differing):
            return fold
    return None
