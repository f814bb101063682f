"""Where a global grid meets itself: the wrap in longitude, and columns that repeat across it."""

import numpy as np

from sparsecov._arrays import Floats

# Ocean models copy up to two columns to each side of the seam.
_MOST_REPEATED = 4


def eastward(start: Floats, end: Floats) -> Floats:
    """The shortest turn in degrees from one longitude to another, from -180 to 180."""
    return (end - start + 180) % 360 - 180


def distinct_columns(lon: Floats, lat: Floats | None = None) -> slice:
    """Return the columns of `lon` (..., nx) that remain once copies across the seam are cut."""
    lon = np.atleast_2d(lon)
    n_columns = lon.shape[1]
    for count in range(1, min(_MOST_REPEATED, n_columns - 3) + 1):
        tolerance = 0.05 * np.abs(eastward(lon[:, 0], lon[:, 1]))[:, None]
        same = np.abs(eastward(lon[:, :count], lon[:, -count:])) < tolerance
        if lat is not None:
            same &= np.abs(lat[:, :count] - lat[:, -count:]) < tolerance
        if same.all(axis=1).mean() > 0.5:
            # Of two copies, the outer is the halo, which a model may leave unfilled.
            return slice(count // 2, n_columns - (count - count // 2))
    return slice(0, n_columns)


def wraps(lon: Floats) -> bool:
    """Whether most rows of `lon` (..., nx) circle the globe, the seam being one more step."""
    lon = np.atleast_2d(lon)
    if lon.shape[1] < 3:
        return False
    steps = eastward(lon, np.roll(lon, -1, axis=1))
    circles = np.abs(np.abs(steps.sum(axis=1)) - 360) < 1
    beside_seam = np.maximum(np.abs(steps[:, 0]), np.abs(steps[:, -2]))
    return bool(np.mean(circles & (np.abs(steps[:, -1]) < 1.5 * beside_seam)) > 0.5)
